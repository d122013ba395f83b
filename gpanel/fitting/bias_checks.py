"""What the user must be told of biases in the coefficients: from lagged outcomes, and from weighting or whitening."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gpanel.exceptions import InferenceWarning, listing, show, warn
from gpanel.fitting.panel_fits import LinearFit, vector_names
from gpanel.panel import Panel
from gpanel.panel.effects import is_nested
from gpanel.panel.lagged_outcome import lag_multiples
from gpanel.tuning import DOUBTFUL_SEPARATION, FEW_PATH_UNITS, PLAINLY_APART, SERIAL_DESPITE_LAG
from gpanel.units.paths.model import PathSorting

_MOST_LISTED = 4


def lagged_terms(fit: LinearFit) -> list[str]:
    return [fit.metadata.regressors[place] for place in fit.metadata.lagged_outcomes if fit.kept[place]]


def warn_of_lags(fit: LinearFit, panel: Panel) -> None:
    for note in (_explosive_jackknife(fit, panel), uncorrected_note(fit), _absorbed_note(fit, panel), root_note(fit)):
        if note:
            warn(note, InferenceWarning)


def _explosive_jackknife(fit: LinearFit, panel: Panel) -> str:
    """The jackknife can overshoot where the outcome is persistent."""
    lags = list(fit.metadata.lagged_outcomes)
    if not (fit.options.jackknife and lags):
        return ""
    totals = pd.Series(fit.coefficients.by_group[:, lags] @ lag_multiples(panel), fit.groups)
    if not len(explosive := totals[totals >= 1]):
        return ""
    return (
        f"After the jackknife, the sum of the outcome's lags is {_by_group(explosive)}. From 1 on, the outcome is "
        "explosive and has no long-run effects. The correction assumes a stationary outcome, and is not reliable here."
    )


def _by_group(values: pd.Series) -> str:
    return ", ".join(f"{value:.3f} in group {show(group)}" for group, value in values.items())


def uncorrected_note(fit: LinearFit) -> str:
    """What to say if the correction for a lagged outcome was due and could not be made, or nothing."""
    metadata = fit.metadata
    exogenous = [place for place in metadata.lagged_outcomes if fit.kept[place] and place not in metadata.endogenous]
    if not (fit.options.corrects_lags and exogenous and metadata.effects.entity) or fit.lag_roots is not None:
        return ""
    cause = "does not hold with instruments"
    if fit.options.regression.exogenous:
        cause = "needs each lagged outcome to be the same linear function of earlier outcomes in all rows"
    return (
        f"The coefficients keep the bias of order 1/T that comes with a lagged outcome ({listing(lagged_terms(fit))}). "
        f"The formula for its correction {cause}. Use bias_correction='jackknife', or 'none' to accept the bias."
    )


def _absorbed_note(fit: LinearFit, panel: Panel) -> str:
    if not (fit.options.corrects_lags and lagged_terms(fit)) or panel.absorbed is None:
        return ""
    entities = panel.entities.codes()
    if not any(is_nested(cells, entities) for cells in panel.absorbed):
        return ""
    return (
        "Absorbed effects that lie within entities bias the coefficient of a lagged outcome, and the correction allows "
        "only for each entity's own effects. Use bias_correction='jackknife', or 'none' to accept the bias."
    )


def root_note(fit: LinearFit) -> str:
    """What to say where the corrected equations have no stable root, or nothing."""
    if (roots := fit.lag_roots) is None:
        return ""
    notes = []
    if not roots.solved.all():
        notes.append(
            f"The correction for the lagged outcome has no stable root in group {listing(fit.groups[~roots.solved])}. "
            "The coefficients are those that come closest to one, and their standard errors are only a rough guide."
        )
    if len(explosive := pd.Series(roots.largest_root, fit.groups)[roots.solved & (roots.largest_root >= 1)]):
        notes.append(
            f"The correction for the lagged outcome has no stable root: the outcome's persistence is "
            f"{_by_group(explosive)}. From 1 on, shocks never die out, and there are no long-run effects."
        )
    advice = (
        "The outcome may have a unit root, or units may have trends of their own: try differences, or EntityTrends."
    )
    return " ".join([*notes, advice]) if notes else ""


def serial_note(fit: LinearFit) -> str:
    """What to say if a lagged outcome leaves the soft estimator's residuals autocorrelated, or nothing."""
    r = fit.sorting.autocorrelation if fit.sorting is not None and fit.is_soft else None
    if r is None or not lagged_terms(fit) or abs(r) < SERIAL_DESPITE_LAG + 2 / np.sqrt(fit.metadata.n_rows):
        return ""
    return (
        f"Caution: the residuals are autocorrelated ({r:.2f}) in spite of the lagged outcome. That biases the "
        "coefficients however long the series are, and the set can cover less often than stated. Add a further lag."
    )


def departure_note(fit: LinearFit) -> str:
    """What to say if weighting or whitening changed the slopes, or nothing."""
    departure = fit.departure
    if fit.whitening_departed and not fit.is_soft and (departure is None or not departure.departs.any()):
        return (
            "The units' whitened slopes depart from those of least squares, as when an effect builds up over time. "
            "Groups can then be missed. fit(method='soft') sorts the units in levels."
        )
    if departure is None or not departure.departs.any() or (fit.is_soft and fit.n_groups == 1):
        return ""
    tested = fit.tested
    names = vector_names(fit.metadata, fit.groups)
    places = np.flatnonzero(departure.departs)
    gaps = [
        f"{names[place]} {tested.coefficients.vector[place]:.3g} against {departure.least_squares[place]:.3g}"
        for place in places[:_MOST_LISTED]
    ]
    if len(places) > len(gaps):
        gaps.append(f"and {len(places) - len(gaps)} more")
    listed = "; ".join(gaps)
    how = "Whitening and weighting change" if tested.rho else "Weighting changes"
    causes = (
        f"{how} what is estimated if regressors are lagged, mismeasured or slow to act, if errors are skewed, or if "
        "slopes differ between quiet and noisy units."
    )
    if not fit.is_soft:
        return (
            f"The coefficients depart from those of least squares at the same groups by more than chance: {listed}. "
            f"{causes} fit(method='soft') reports the regression as you wrote it; see also comparison()."
        )
    return (
        f"The sorting's centres depart from the coefficients by more than chance: {listed}. {causes} The groups and "
        "the set describe the centres. Where groups overlap, the coefficients lean towards them."
    )


def warn_of_departure(fit: LinearFit) -> None:
    """The soft estimator reports least squares, so its summary's caution is enough."""
    if not fit.is_soft and (note := departure_note(fit)):
        warn(note, InferenceWarning)


# Whether groups that were sorted by their time paths can be told from slices of one continuous distribution.


def separation_note(fit: LinearFit) -> str:
    """What to say if they cannot, or nothing."""
    if not isinstance(fit.sorting, PathSorting) or fit.sorting.separation is None:
        return ""
    separation = fit.sorting.separation
    smallest = int(fit.group_sizes().min())
    is_small = smallest <= FEW_PATH_UNITS and (separation < PLAINLY_APART or smallest <= 1)
    if separation >= DOUBTFUL_SEPARATION and not is_small:
        return ""
    sign = f"the nearest two groups are {separation:.1f} standard errors apart for the median unit"
    if is_small:
        sign += f", and the smallest has {smallest} of the units"
    return (
        f"Caution: {sign}. Units that merely drift apart can be split like that, so the groups may not be the real "
        "ones. Read them as a summary of a continuous distribution, or fit fewer."
    )
