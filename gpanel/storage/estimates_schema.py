"""The part of the saved document that belongs to grouped estimates."""

from __future__ import annotations

from gpanel.estimation.estimators import EstimationOptions
from gpanel.fitting.base import BaseState
from gpanel.fitting.estimates import EstimatesFit
from gpanel.intake.estimates import EstimateTable
from gpanel.storage.labels import read_index, write_index
from gpanel.storage.schema import Entry, pick, read_groups, read_inference, write_groups
from gpanel.storage.validation import check_array, check_groups

_TABLE = ("params", "cov", "df")
_PLAN = ("method", "n_starts", "max_iter")


def write_estimates_fit(state: BaseState) -> Entry:
    fit = state.fit
    assert isinstance(fit, EstimatesFit)
    table = fit.table
    return {
        "model": {"units": write_index(table.units), "terms": write_index(table.terms), **pick(table, _TABLE)},
        "fit": {**write_groups(fit), "centres": fit.centres, "plan": pick(fit.options, _PLAN)},
    }


def read_estimates_fit(document: Entry) -> BaseState:
    model = document["model"]
    entry = document["fit"]
    table = EstimateTable(read_index(model["units"]), read_index(model["terms"]), **pick(model, _TABLE))
    options = EstimationOptions(**pick(entry["plan"], _PLAN))
    fit = EstimatesFit(**read_groups(entry), options=options, table=table, centres=entry["centres"])
    n_units = len(table.units)
    p = len(table.terms)
    check_array("params", table.params, "f", n_units, p)
    check_array("cov", table.cov, "f", n_units, p, p)
    check_array("df", table.df, "f", n_units)
    check_array("centres", fit.centres, "f", len(fit.mixture.shares), p)
    table.check()
    state = BaseState(fit, *read_inference(document))
    check_groups(state)
    return state
