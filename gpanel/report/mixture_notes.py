"""What a summary says of a mixture's spread, peaks and outliers, and of whitening."""

from __future__ import annotations

import itertools

import numpy as np

from gpanel.exceptions import listing
from gpanel.fitting.base import BaseFit
from gpanel.fitting.checks import outlier_note
from gpanel.fitting.grouped_fit import LinearFit
from gpanel.mixture.fit import MixtureFit
from gpanel.report.render import number
from gpanel.tuning import LEAST_PEAK


def mixture_notes(fit: BaseFit) -> list[str]:
    if (mixture := fit.mixture) is None:
        return []
    notes = [
        _spread_note(fit, mixture),
        _precision_note(mixture),
        _peaks_note(fit, mixture),
        outlier_note(fit),
        _lone_units_note(fit),
    ]
    return list(filter(None, notes))


def _spread_note(fit: BaseFit, mixture: MixtureFit) -> str:
    terms = fit.slope_terms
    if not fit.has_spread_model:
        return ""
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
        return (
            f"Caution: the fitted density of the slopes has one clear peak, so these {fit.n_groups} groups may only "
            "describe one skewed or overlapping distribution."
        )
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
