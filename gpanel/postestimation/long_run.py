"""Long-run effects: where the outcome settles after a regressor changes for good.

For y_t = Σ_l ρ_l·y_{t−l} + Σ_k β_k·x_{t−k} + …, that is Σβ / (1 − Σρ). In error-correction form, where the outcome is a
change and its lagged level has the coefficient α, it is Σβ / (−α).
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpanel._typing import Floats
from gpanel.exceptions import InferenceWarning, OptionError, listing, show, warn
from gpanel.fitting.state import LinearState
from gpanel.intake.formula.coding import Column
from gpanel.intake.formula.steady_state import canonical, differenced, settled
from gpanel.panel.lagged_outcome import lag_filter
from gpanel.postestimation.derived import Derived
from gpanel.tuning import LONG_RUN_CORRECTION

_NEARLY_ONE = 0.1  # a lag that was standardised apart from the outcome differs from it in scale by about 1/T


class _Lag(NamedTuple):
    """A settled lagged outcome is this ``multiple`` of the outcome, or of the level whose change the outcome is."""

    multiple: float
    of_level: bool


def long_run(state: LinearState, alpha: float) -> Derived:
    fit = state.fit
    constant, on_lags = _denominator(state)
    sums = _numerators(state)
    # Where each group's coefficient on each regressor stands among ``params``.
    places = np.cumsum(fit.shown) - 1
    regressors = fit.metadata.columns.terms(fit.n_groups)
    groups = np.full(len(regressors), -1)
    groups[: fit.coefficients.slopes.size] = np.repeat(np.arange(fit.n_groups), fit.metadata.n_slopes)

    def on_params(weights: Floats, group: int) -> Floats:
        counted = fit.shown & np.isin(groups, (group, -1))
        return np.bincount(places[counted], weights[regressors[counted]], len(fit.names))

    names, above, below = [], [], []
    is_common = {name: not (weights + np.abs(on_lags))[fit.metadata.columns.x].any() for name, weights in sums.items()}
    for group, label in (*enumerate(fit.groups), (-1, None)):
        for name in (name for name in sums if is_common[name] == (group < 0)):
            names.append(name if group < 0 else f"{name}[g{label}]")
            above.append(on_params(sums[name], group))
            below.append(on_params(on_lags, group))
    return _ratios(state, names, np.array(above), constant, np.array(below), alpha)


def _ratios(
    state: LinearState, names: list[str], above: Floats, constant: float, below: Floats, alpha: float
) -> Derived:
    """above·θ / (constant − below·θ), for each row."""
    params = state.fit.params

    def combined(weights: Floats) -> Floats:
        return np.where((weights != 0) @ np.isnan(params), np.nan, weights @ np.nan_to_num(params))

    gaps = Derived.from_jacobian(state, names, constant - combined(below), below)
    unstable = gaps.estimates <= 0
    cautions = []
    if unstable.any():
        cautions.append(
            f"The outcome never settles, so there is no long-run effect for {listing(gaps.names[unstable])}: the "
            "coefficients of its lags imply that a shock does not die out. The estimates are NaN."
        )
    if (doubtful := ~unstable & (gaps.frame(alpha)["lower"].to_numpy() <= 0)).any():
        cautions.append(
            f"The intervals for {listing(gaps.names[doubtful])} are not reliable. The data does not rule out that "
            "shocks never die out, and the long-run effect would then be infinite."
        )
    if state.fit.is_corrected:
        before = constant - below @ np.nan_to_num(state.fit.uncorrected.vector[state.fit.shown])
        if (fragile := ~unstable & (before > LONG_RUN_CORRECTION * gaps.estimates)).any():
            cautions.append(
                f"The correction of the lags' bias multiplies {listing(gaps.names[fragile])} by up to "
                f"{(before / gaps.estimates)[fragile].max():.1f}, since it takes their sum close to 1. Such an effect "
                "rests on that correction more than on the data. Set it beside the one from bias_correction='none'."
            )
    for caution in cautions:
        warn(caution, InferenceWarning)
    denominators = np.where(unstable, np.nan, gaps.estimates)
    estimates = combined(above) / denominators
    jacobian = np.nan_to_num((above + estimates[:, None] * below) / denominators[:, None])
    return replace(Derived.from_jacobian(state, names, estimates, jacobian), cautions=tuple(cautions))


def _denominator(state: LinearState) -> tuple[float, Floats]:
    """1 or 0, and the weight of each regressor's coefficient in what is taken from it."""
    fit = state.fit
    lags = {place: _lag(state, place) for place in fit.metadata.lagged_outcomes if fit.kept[place]}
    if not lags:
        raise OptionError(
            f"long_run() needs a lagged outcome among the regressors, such as lag({fit.metadata.outcome}). "
            "Without one, a long-run effect is the sum of a regressor's lags, which delta_method() gives."
        )
    corrects_errors = any(lag.of_level for lag in lags.values())
    weights = np.zeros(len(fit.kept))
    for place, lag in lags.items():
        # A level that has settled no longer changes.
        weights[place] = lag.multiple * (lag.of_level == corrects_errors)
    return 1.0 - corrects_errors, weights


def _lag(state: LinearState, place: int) -> _Lag:
    """From the formula if that is plain, and otherwise from the values."""
    metadata = state.fit.metadata
    column = metadata.recipe.columns[place]
    if metadata.formula is not None and len(column.parts) == 1 and column.parts[0][1] == 0:
        code = column.parts[0][0]
        if canonical(code) in (canonical(metadata.outcome), differenced(metadata.outcome)):
            return _Lag(1.0, canonical(code) != canonical(metadata.outcome))
        if differenced(code) == canonical(metadata.outcome):
            return _Lag(0.0, False)
    found = lag_filter(state.sample.panel, place)
    if found is None:
        raise OptionError(
            f"long_run() needs the outcome's lags to enter linearly, and {show(column.name)} does not. Write the "
            "effect at the values that interest you in delta_method()."
        )
    multiple = float(found.weights.sum())
    return _Lag(1.0 if not found.exact and abs(multiple - 1) < _NEARLY_ONE else multiple, found.cumulates)


def _numerators(state: LinearState) -> dict[str, Floats]:
    """For each settled regressor, 1 for every one of its lags. The change in such a regressor settles at 0."""
    fit = state.fit
    metadata = fit.metadata
    members: dict[frozenset[tuple[str, Any]], list[int]] = {}
    for place, column in enumerate(metadata.recipe.columns):
        if column.parts and fit.kept[place] and place not in metadata.lagged_outcomes:
            members.setdefault(frozenset((canonical(code), pick) for code, pick in column.parts), []).append(place)
    sums = {}
    for parts, places in members.items():
        in_levels = frozenset((differenced(code) or code, pick) for code, pick in parts)
        if in_levels == parts or in_levels not in members:
            sums[_settled_name(metadata.recipe.columns[places[0]])] = np.bincount(places, minlength=len(fit.kept)) * 1.0
    if not sums:
        raise OptionError("long_run() needs a regressor besides the outcome's lags, and the model has none.")
    return sums


def _settled_name(column: Column) -> str:
    name = column.name
    for code, _ in column.parts:
        if "lag" in code:
            name = name.replace(code, canonical(code) if differenced(code) else settled(code))
    return name
