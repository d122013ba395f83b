"""The part of the saved document that every kind of results has, field by field.

Every key is spelt out rather than taken from a class, so that renaming an attribute cannot change
the format. To change the format, raise ``FORMAT_VERSION`` and add a step to :mod:`migrations`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpanel.fitting.base import BaseFit, BaseState, Inference
from gpanel.fitting.group_number import Choice
from gpanel.mixture.fit import MixtureFit
from gpanel.mixture.fitted_units import FittedUnits
from gpanel.regression.covariance.base import Covariance, Satterthwaite
from gpanel.storage.labels import read_index, write_index

FORMAT_NAME = "gpanel-results"
FORMAT_VERSION = 4

Entry = dict[str, Any]

_GROUPS = ("labels", "informative", "converged")
_INFERENCE = ("cov_type", "detail", "use_t", "group_clusters")
_MIXTURE = (
    "shares",
    "outliers",
    "spread",
    "spread_correlation",
    "n_peaks",
    "log_likelihood",
    "n_parameters",
    "bic",
    "group_spreads",
    "tail_df",
    "fit_pvalues",
)
_ALLOWANCE = ("spread_variance", "slope_error")
_UNITS = (
    "precision_roots",
    "z_scores",
    "df",
    "rank",
    "centres",
    "spread",
    "logits",
    "covariates",
    "widening",
    "to_user",
    "origin",
    "own_variances",
)
_OPTIONAL_UNITS = ("spread_weights",)
_SATTERTHWAITE = ("own", "shared")


def pick(source: Any, keys: Sequence[str]) -> Any:
    """The named attributes of an object or entries of a dict; None for None."""
    if source is None:
        return None
    return {key: source[key] if isinstance(source, dict) else getattr(source, key) for key in keys}


def write_groups(fit: BaseFit) -> Entry:
    parts: Entry = {
        "inference": pick(fit.inference, _INFERENCE),
        "mixture": fit.mixture and _write_mixture(fit.mixture),
    }
    parts["shared_regressors"] = list(fit.inference.shared)
    return {**pick(fit, _GROUPS), "groups": write_index(fit.groups), **parts}


def read_groups(entry: Entry) -> Entry:
    """The arguments of :class:`BaseFit`, but its options and its sorting."""
    return {
        **pick(entry, _GROUPS),
        "groups": read_index(entry["groups"]),
        "inference": Inference(**pick(entry["inference"], _INFERENCE), shared=tuple(entry["shared_regressors"])),
    }


def _write_mixture(mixture: MixtureFit) -> Entry:
    by_unit = np.ascontiguousarray(mixture.probabilities.T)
    units = pick(mixture.units, (*_UNITS, *_OPTIONAL_UNITS))
    return {**pick(mixture, _MIXTURE + _ALLOWANCE), "probabilities": by_unit, "units": units}


def read_mixture(entry: Entry) -> MixtureFit:
    saved = entry["units"]
    units = saved and FittedUnits(**pick(saved, _UNITS), **{key: saved.get(key) for key in _OPTIONAL_UNITS})
    return MixtureFit(entry["probabilities"].T, **pick(entry, _MIXTURE + _ALLOWANCE), units=units)


def write_inference(state: BaseState) -> Entry:
    covariance = state.covariance
    parts = pick(covariance.satterthwaite, _SATTERTHWAITE)
    degrees = {"df": np.array(covariance.df), "satterthwaite": parts, "coefficient_df": covariance.coefficient_df}
    entry: Entry = {"covariance": {"matrix": covariance.matrix, "draws": covariance.draws, **degrees}}
    entry["distributions"] = state.known_distributions
    entry["pooled_covariance"] = _write_pooled(state.pooled_covariance)
    if state.selection is None:
        return {**entry, "selection": None}
    columns = {name: values.to_numpy() for name, values in state.selection.table.reset_index().items()}
    return {**entry, "selection": {**pick(state.selection, ("criterion", "overruled")), "table": columns}}


def _write_pooled(covariance: Covariance | None) -> Entry | None:
    if covariance is None:
        return None
    return {"matrix": covariance.matrix, "df": covariance.t_df(np.eye(len(covariance.matrix)))}


def read_pooled(document: Entry) -> Covariance | None:
    """The key is optional."""
    entry = document.get("pooled_covariance")
    return entry and Covariance(entry["matrix"], float(entry["df"].max(initial=0.0)), coefficient_df=entry["df"])


def read_inference(document: Entry) -> tuple[Covariance, Choice | None]:
    entry = document["covariance"]
    parts = pick(entry["satterthwaite"], _SATTERTHWAITE)
    satterthwaite = parts and Satterthwaite(**parts)
    covariance = Covariance(
        entry["matrix"], float(entry["df"]), satterthwaite, **pick(entry, ("coefficient_df", "draws"))
    )
    if (selection := document["selection"]) is None:
        return covariance, None
    table = pd.DataFrame(selection["table"]).set_index("n_groups")
    n_groups = len(read_index(document["fit"]["groups"]))
    return covariance, Choice(n_groups, selection["criterion"], table, overruled=selection["overruled"])
