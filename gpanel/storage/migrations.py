"""Bringing the document of an older format up to the present one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

Document = dict[str, Any]


def _from_1(document: Document) -> None:
    model = document["model"]
    model |= {"n_singletons": 0, "absorbed": [], "endogenous": [], "instruments": []}
    # The levels and transforms of such a fit were learnt from integers that had been made floats.
    model["integers_as_floats"] = True
    fit = document["fit"]
    fit |= {"rho": 0.0, "mixture": None, "first_stage": None}
    fit["plan"]["weighting"] = None if fit["unit_weights"] is None else "inverse-variance"
    fit["inference"]["group_clusters"] = None
    document["covariance"]["satterthwaite"] = None
    has_intercept = any(not parts for _, parts in model["columns"])
    document["statistics"]["has_level"] = has_intercept or model["entity_effects"] or model["time_effects"] != "none"
    document["statistics"]["log_jacobian"] = None
    model["columns"] = [[name, parts, _term(name, parts, model["formula"])] for name, parts in model["columns"]]
    if document["rows"] is not None:
        document["rows"] |= {"rounding": None, "lag_history": None, "absorbed": None, "instruments": None}


def _term(name: str, parts: list[Any], formula: str | None) -> list[str]:
    """A model from arrays has a term for each column."""
    return [code if formula is not None else name for code, _ in parts]


def _from_2(document: Document) -> None:
    document["kind"] = "GroupedPanelOLS"
    model = document["model"]
    fit = document["fit"]
    fit |= dict.fromkeys(("informative", "pooled", "departure", "sorting", "lag_roots", "path_errors"))
    fit["whitening_departed"] = False
    fit["plan"] |= {"sorting": None, "corrects_lags": False}
    document["covariance"] |= {"coefficient_df": None, "draws": None}
    document["statistics"] |= {"net_ss": None, "equal_slopes_pvalue": None, "varies": None}
    document["prediction"] = None
    calls = (f"lag({model['outcome']})", f"lag({model['outcome']},")
    names = [name for name, _, _ in model["columns"]]
    model["lagged_outcomes"] = [place for place, name in enumerate(names) if any(call in name for call in calls)]
    if (mixture := fit["mixture"]) is not None:
        mixture["spread_variance"] = np.diag(mixture["spread_variance"])
        mixture |= {"spread_correlation": np.eye(len(mixture["spread"])), "n_peaks": None, "units": None}
        mixture["outliers"] = np.zeros(len(fit["labels"]), dtype=bool)


def _from_3(document: Document) -> None:
    """Each sorting gets its own fields. Format 3 filled in those of a soft fit's slopes for all of them."""
    fit = document["fit"]
    if document["selection"] is not None:
        document["selection"]["overruled"] = False
    fit["shared_regressors"] = []
    document["distributions"] = None
    if (mixture := fit["mixture"]) is not None:
        mixture |= dict.fromkeys(("group_spreads", "tail_df", "fit_pvalues"))
        mixture["units"] = mixture["units"] and {**mixture["units"], "own_variances": None}
    if document["kind"] == "GroupedEstimates":
        fit["moderated"] = False
        return
    sorting = fit["sorting"]
    if document["kind"] == "GroupedPanelGLM":
        likelihood = document["likelihood"]
        likelihood["entity_effects"] = document["statistics"]["entity_effects"]
        likelihood["margins"] = {}
        likelihood["correction"] = None if likelihood["n_lags"] is None else {"integrated": False, "overshot": False}
        if sorting is not None:
            sorting |= {"dispersion": likelihood["dispersion"], "tests": likelihood["tests"], "exact": False}
        return
    document["statistics"]["one_law_notes"] = None
    fit["sorting_error"] = sorting and sorting["error"]
    if sorting is not None and sorting["weighting"] == "paths":
        _paths_from_3(sorting, fit["mixture"])
    elif sorting is not None:
        sorting["corrected"] = True
    elif fit["mixture"] is not None:
        weighting = {"weighting": "gls", "rho": fit["rho"], "unit_weights": fit["unit_weights"]}
        fit["sorting"] = {"centres": fit["uncorrected"], "autocorrelation": None, "corrected": False, **weighting}


def _paths_from_3(sorting: Document, mixture: Document) -> None:
    """The mixture becomes that of the units' positions, of which one group has none."""
    evidence = sorting["evidence"]
    sorting |= {"tested": evidence, "separation": evidence and evidence["separation"]}
    spread = np.zeros((0, 0)) if evidence is None else mixture["units"]["spread"]
    sizes = np.sqrt(np.diag(spread))
    mixture["spread"] = sizes
    mixture["spread_correlation"] = np.divide(spread, np.outer(sizes, sizes), out=np.eye(len(sizes)), where=spread != 0)
    mixture["spread_variance"] = spread if evidence is None else evidence["spread"]
    mixture["slope_error"] = spread[None] if evidence is None else evidence["centre_errors"]


_STEPS: dict[int, Callable[[Document], None]] = {1: _from_1, 2: _from_2, 3: _from_3}


def upgrade(document: Document, version: int) -> Document:
    """Change the document, in place, to format ``version``."""
    while document["version"] < version:
        _STEPS[document["version"]](document)
        document["version"] += 1
    return document
