"""A binary or count model's part of the saved document: that of a panel regression, and ``likelihood``."""

from __future__ import annotations

from dataclasses import fields

from gpanel.fitting.glm_state import GLMState, LikelihoodDetails, Offsets
from gpanel.glm.families import FAMILIES
from gpanel.glm.signed_roots import PairTests
from gpanel.storage.panel_schema import read_panel_fit, write_panel_fit
from gpanel.storage.schema import Entry, pick
from gpanel.storage.validation import check_array

_DETAILS = ("family", "n_lags", "n_rows", "n_entities", "log_likelihood", "deviance", "dispersion")
_TESTS = ("roots", "variances", "df")
_OFFSETS = ("values", "offset", "exposure")


def write_glm_fit(state: GLMState) -> Entry:
    parts = {"tests": pick(state.details.tests, _TESTS), "offsets": pick(state.offsets, _OFFSETS)}
    return {**write_panel_fit(state), "likelihood": {**pick(state.details, _DETAILS), **parts}}


def read_glm_fit(document: Entry) -> GLMState:
    linear = read_panel_fit(document)
    fit = linear.fit
    entry = document["likelihood"]
    tests = entry["tests"] and PairTests(**pick(entry["tests"], _TESTS))
    offsets = Offsets(**pick(entry["offsets"], _OFFSETS))
    if entry["family"] not in FAMILIES or (tests is None) != (fit.mixture is None or fit.n_groups == 1):
        raise ValueError("likelihood does not agree with the rest of the file")
    for values in tests or ():
        check_array("tests", values, "f", len(fit.labels), fit.n_groups, fit.n_groups)
    check_array("offsets", offsets.values, "f", fit.metadata.n_rows, optional=True)
    shared = {field.name: getattr(linear, field.name) for field in fields(linear)}
    return GLMState(**shared, details=LikelihoodDetails(**pick(entry, _DETAILS), tests=tests), offsets=offsets)
