"""Standard errors of predictions.

A prediction is x̃'θ̂ plus the effects of y alone, where x̃ is a row's regressors less their own effects. The two parts are
uncorrelated under classical errors. The first takes the fit's covariance. The second takes the classical one, since no
robust formula sees the error in an entity's own effect.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from gpanel._typing import Floats
from gpanel.exceptions import DataError, OptionError
from gpanel.fitting.state import LinearState
from gpanel.linear.effects_leverage import EffectsLeverage
from gpanel.linear.regressor_effects import RegressorEffects
from gpanel.panel import Panel
from gpanel.postestimation.prediction import RowsToPredict, effects_in

_DESIGN_CELLS = 2**21  # numbers in one block of the interacted regressors
_UNSEEN = 1e-9  # a row's loading on a coefficient without a variance, below which it does not depend on it


def prediction_results(state: LinearState, rows: RowsToPredict, mean: Floats, weights: Any, labels: Any) -> Any:
    from statsmodels.regression._prediction import PredictionResults  # slow to import

    fit = state.fit
    variance = np.zeros(len(mean))
    of_columns = None
    if rows.places is not None:
        known = _regressor_effects(state)
        panel = state.outlined_panel() if fit.metadata.effects.time else None
        of_columns = list(_effects_of_columns(state, known, panel))
        variance += state.scale * _leverage(state, rows, known, panel)
    covariance = np.nan_to_num(state.cov_params)
    has_no_variance = np.isnan(state.bse)
    step = _DESIGN_CELLS // max(len(covariance), 1)
    for part in (slice(start, start + step) for start in range(0, len(mean), step)):
        design = _design(state, rows.take(part), of_columns)
        unknown = (np.abs(design[has_no_variance]) > _UNSEEN).any(axis=0)
        variance[part] += np.where(unknown, np.nan, np.einsum("at,at->t", covariance @ design, design))
    kind = fit.inference.kind
    # statsmodels takes df_resid here under every covariance that it has.
    own_df = kind is not None and (kind.from_likelihood or not state.covariance.has_one_df)
    return PredictionResults(
        mean,
        np.where(np.isnan(mean), np.nan, variance),
        _error_variance(state, rows, weights),
        df=np.nanmin(state.df_params, initial=np.inf) if own_df else fit.df_resid,
        dist="t" if fit.inference.use_t else "norm",
        row_labels=labels,
    )


def _design(state: LinearState, rows: RowsToPredict, of_columns: list[tuple[Floats, Floats | None]] | None) -> Floats:
    """The interacted regressors less any effects ``of_columns``, as (coefficients, rows)."""
    fit = state.fit
    n_slopes = fit.metadata.n_slopes
    in_group = rows.labels == np.arange(fit.n_groups)[:, None]
    own = (in_group[:, None] * rows.values[:n_slopes]).reshape(-1, len(rows.labels))
    design = np.vstack([own, rows.values[n_slopes:]])[fit.shown]
    for out, (of_entities, paths) in zip(design, of_columns or (), strict=bool(of_columns)):
        out -= effects_in(rows, fit.metadata.effects, of_entities, paths)
    return design


def _regressor_effects(state: LinearState) -> RegressorEffects:
    if state.regressor_effects is None:
        raise DataError(
            "The error in the effects is not known: this result was saved after remove_data() by gpanel 0.2.0 or "
            "earlier. Pass effects=False, or fit the model again."
        )
    return state.regressor_effects


def _effects_of_columns(
    state: LinearState, known: RegressorEffects, panel: Panel | None
) -> Iterator[tuple[Floats, Floats | None]]:
    """The entity effects and the paths of each interacted regressor. Only the paths need a ``panel``."""
    fit = state.fit
    metadata = fit.metadata
    effects = metadata.effects
    n_slopes = metadata.n_slopes
    for place in np.flatnonzero(fit.shown):
        if place < fit.n_groups * n_slopes:
            group, slope = divmod(place, n_slopes)
            of_entities = (known.entities[slope].T * (fit.labels[metadata.owners] == group)).T
        else:
            of_entities = known.entities[place - (fit.n_groups - 1) * n_slopes]
        if panel is None or known.paths is None:
            yield of_entities, None
        else:
            shared = effects.time.predict(known.paths[place], panel.effect_cells, panel.units.spread(fit.labels))
            yield of_entities - effects.entity.fit(panel, np.asarray(shared)), known.paths[place]


def _leverage(state: LinearState, rows: RowsToPredict, known: RegressorEffects, panel: Panel | None) -> Floats:
    """The variance of each row's effects, for errors of variance 1."""
    assert rows.places is not None
    fit = state.fit
    effects = fit.metadata.effects
    entity, period, cells = (each.clip(0) for each in rows.places)
    on_levels = np.reshape([effects.entity.predict(level, entity, period) for level in known.levels], (-1, len(entity)))
    if panel is None:
        return np.asarray((on_levels**2).sum(axis=0))
    offset = effects.time.path_of(rows.labels.clip(0)) * fit.metadata.n_cells
    return EffectsLeverage(panel, fit.labels, fit.n_groups).of_new_rows(entity, cells + offset, on_levels)


def _error_variance(state: LinearState, rows: RowsToPredict, weights: Any) -> Floats:
    """That of one observation. A unit that the fit did not see gets the units' mean."""
    fit = state.fit
    variance = np.full(len(rows.labels), state.scale / (1 - fit.rho**2))
    if fit.unit_weights is not None:
        by_unit = 1 / fit.unit_weights
        variance *= np.append(by_unit, by_unit.mean())[rows.units()]
    if weights is None:
        return variance
    weights = np.asarray(weights, dtype=float)
    if weights.shape not in ((), variance.shape) or (weights <= 0).any():
        raise OptionError(f"weights must be positive: one number, or one for each of the {len(variance):,} rows.")
    return np.asarray(variance / weights)
