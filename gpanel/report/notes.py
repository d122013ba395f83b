"""What a summary says of the soft estimator's steps, of the mixture, of biases and of the pooled regression."""

from __future__ import annotations

import itertools

import numpy as np

from gpanel.exceptions import listing
from gpanel.fitting.base import BaseFit
from gpanel.fitting.bias_checks import (
    departure_note,
    lagged_terms,
    root_note,
    separation_note,
    serial_note,
    uncorrected_note,
)
from gpanel.fitting.checks import outlier_note, peak_caution
from gpanel.fitting.panel_fits import LinearFit, PanelFit
from gpanel.mixture.fit import MixtureFit
from gpanel.report.findings import as_caution
from gpanel.report.render import number
from gpanel.tuning import LEAST_PEAK
from gpanel.units.paths.model import PathSorting

_HEAVY_TAILS = "Within groups, the slopes may have heavy tails. The set allows for that."
_UNSORTED = "The data does not allow each unit a regression of its own, so the spread of slopes is not estimated."
_MOST_POOLED = 6  # terms in the line that gives the pooled estimate


def bias_cautions(fit: LinearFit) -> list[str]:
    notes = filter(
        None, (departure_note(fit), uncorrected_note(fit), root_note(fit), serial_note(fit), separation_note(fit))
    )
    return list(map(as_caution, notes))


def soft_notes(fit: LinearFit) -> list[str]:
    if not fit.is_soft:
        return []
    unsorted = _UNSORTED if fit.sorting is None else ""
    return list(filter(None, (_regression_note(fit), _lag_note(fit), unsorted, _lumpy_note(fit))))


def sorting_notes(fit: LinearFit) -> list[str]:
    return [_sorting_note(fit)] if fit.is_soft and fit.sorting is not None else []


def _regression_name(fit: LinearFit) -> str:
    return "2SLS" if fit.is_instrumented else "least squares"


def _regression_note(fit: LinearFit) -> str:
    regression = _regression_name(fit)
    if not fit.names:
        return "time_effects holds the groups' whole paths, and time_effects_bse their errors."
    if fit.n_groups == 1:
        return f"With one group, the fit is ordinary {regression}."
    return f"The coefficients are {regression}, with each unit counted in each group by its probability."


def _lag_note(fit: LinearFit) -> str:
    lags = ", ".join(lagged_terms(fit))
    if fit.lag_roots is not None:
        return (
            f"The bias of order 1/T that comes with a lagged outcome ({lags}) is then removed, following Dhaene and "
            "Jochmans (2016). That needs serially uncorrelated errors, and other regressors that do not respond to "
            "past shocks."
        )
    if lags and fit.metadata.effects.entity and not (fit.options.corrects_lags or fit.options.jackknife):
        return f"The coefficients keep the bias of order 1/T that comes with a lagged outcome ({lags})."
    return ""


def _sorting_note(fit: LinearFit) -> str:
    sorting = fit.sorting
    assert sorting is not None
    if isinstance(sorting, PathSorting):
        apart = ""
        if sorting.separation is not None:
            apart = f" The nearest two groups are {sorting.separation:.1f} standard errors apart."
        return f"Units were sorted by the shape of their whole series.{apart}"
    if sorting.rho:
        return f"Units were sorted on data whitened for AR(1) errors, with rho = {sorting.rho:.3f}."
    if fit.whitening_departed:
        return "Units were sorted in levels, since whitening the data changed the slopes."
    if lagged_terms(fit):
        return "Units were sorted in levels, since the model has a lagged outcome."
    return "Units were sorted in levels."


def _lumpy_note(fit: LinearFit) -> str:
    weights = fit.tested.unit_weights
    if weights is None or len(weights) == 1 or np.ptp(weights) > 0:
        return ""
    return (
        "The outcome is binary or mostly constant, so the sorting gave all units one noise level. GroupedPanelGLM has "
        "models for binary and count outcomes."
    )


def pooled_notes(fit: LinearFit) -> list[str]:
    """Unless the fit is that regression."""
    options = fit.options
    is_pooled = fit.n_groups == 1 and not (options.weighting or options.jackknife or fit.lag_roots)
    return [] if is_pooled else pooled_note(fit, _regression_name(fit))


def pooled_note(fit: PanelFit, estimator: str) -> list[str]:
    if fit.pooled is None:
        return []
    metadata = fit.metadata
    places = [place for place in np.flatnonzero(~np.isnan(fit.pooled)) if place != metadata.columns.intercept]
    if not places:
        return []
    values = [f"{metadata.regressors[place]} {number(fit.pooled[place])}" for place in places[:_MOST_POOLED]]
    more = "; comparison() has the rest" if len(places) > _MOST_POOLED else ""
    return [f"Pooled {estimator}, with one group and no correction, gives: {', '.join(values)}{more}."]


def mixture_notes(fit: BaseFit) -> list[str]:
    if (mixture := fit.mixture) is None:
        return []
    notes = [
        _spread_note(fit, mixture),
        "" if mixture.tail_df is None else _HEAVY_TAILS,
        _precision_note(mixture),
        _peaks_note(fit, mixture),
    ]
    return list(filter(None, notes))


def unusual_units_notes(fit: BaseFit) -> list[str]:
    return [] if fit.mixture is None else [outlier_note(fit), _lone_units_note(fit)]


def _spread_note(fit: BaseFit, mixture: MixtureFit) -> str:
    terms = fit.slope_terms
    if not fit.has_spread_model:
        return ""
    if mixture.group_spreads is not None:
        by_term = zip(terms, mixture.group_spreads.T, strict=True)
        spreads = (f"{term}[g{g}] {number(v)}" for term, row in by_term for g, v in zip(fit.groups, row, strict=True))
        return (
            f"The groups differ in their spread, the standard deviation of their units' slopes: {', '.join(spreads)}."
        )
    if not mixture.spread.any():
        where = "in all units" if fit.n_groups == 1 else "within each group"
        return f"The BIC finds no spread: slopes are taken to be equal {where}."
    spread = ", ".join(f"{term} {number(value)}" for term, value in zip(terms, mixture.spread, strict=True))
    note = f"Slopes also vary within groups, with these standard deviations (the spread): {spread}."
    if fit.n_groups == 1:
        means = "weighted averages" if fit.is_soft else "means"
        note = (
            f"Slopes vary between units without forming groups. The coefficients are their {means}, and their "
            f"standard deviations (the spread) are: {spread}."
        )
    correlations = [
        f"{terms[a]} and {terms[b]} {value:.2f}"
        for a, b in itertools.combinations(range(len(terms)), 2)
        if (value := mixture.spread_correlation[a, b])
    ]
    return f"{note} Their correlations are: {'; '.join(correlations)}." if correlations else note


def _precision_note(mixture: MixtureFit) -> str:
    if mixture.units is None or not mixture.units.shares.vary:
        return ""
    return "Units with noisier estimates are more common in some groups. The probabilities allow for that."


def _peaks_note(fit: BaseFit, mixture: MixtureFit) -> str:
    if mixture.n_peaks in (None, fit.n_groups) or not fit.has_spread_model:
        return ""
    if mixture.n_peaks == 1:
        return peak_caution(fit)
    return (
        f"The fitted density of the slopes has {mixture.n_peaks} clear peaks for {fit.n_groups} groups. Some groups "
        f"overlap, or hold under {LEAST_PEAK:.0%} of the units."
    )


def _lone_units_note(fit: BaseFit) -> str:
    is_alone = np.bincount(fit.labels)[fit.labels] == 1
    if fit.n_groups == 1 or not is_alone.any():
        return ""
    return f"Alone in a group, and so more likely an outlier than a type: {listing(fit.units[is_alone])}."


def whitening_notes(fit: LinearFit) -> list[str]:
    if not fit.options.weighting_type.whitens:
        return []
    lags = listing(fit.metadata.regressors[place] for place in fit.metadata.lagged_outcomes)
    if lags and not fit.rho:
        return [
            f"The data was weighted but not whitened, since the lagged outcome ({lags}) and serial correlation can "
            "stand in for each other. Coefficients keep their bias of order 1/T, and need uncorrelated errors."
        ]
    notes = ["The data was whitened, so the SSR and R-squared are those of the whitened data."]
    if lags:
        notes.append(
            f"Caution: the errors are serially correlated in spite of the lagged outcome ({lags}). Its coefficient "
            "and rho can stand in for each other, so a further lag may describe the data better."
        )
    return notes


def shared_regressor_notes(fit: PanelFit) -> list[str]:
    if not (names := [fit.metadata.regressors[place] for place in fit.inference.shared if fit.kept[place]]):
        return []
    fact = f"all units share {listing(names, 4)}, so a shock that they share moves all their slopes alike."
    if " and " in fit.inference.detail:
        return [f"The clusters are by period too, since {fact}"]
    return [f"Caution: {fact} These standard errors do not allow for that, as too few periods are left to show it."]
