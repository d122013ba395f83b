"""Standard errors of predictions.

A prediction is x̃'θ̂ plus the effects of y alone, where x̃ is a row's regressors less their own effects. The two parts are
uncorrelated under classical errors. The first takes the fit's covariance. The second takes the classical one, since no
robust formula sees the error in an entity's own effect.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from gpanel._typing import Floats
from gpanel.exceptions import OptionError
from gpanel.fitting.state import FittedState
from gpanel.linear.coefficients import residuals, with_paths
from gpanel.linear.effects_leverage import EffectsLeverage
from gpanel.postestimation.prediction import RowsToPredict, effects_in

_UNSEEN = 1e-9  # a row's loading on a coefficient without a variance, below which it does not depend on it


def prediction_results(state: FittedState, rows: RowsToPredict, mean: Floats, weights: Any, labels: Any) -> Any:
    from statsmodels.regression._prediction import PredictionResults  # slow to import

    fit = state.fit
    design = _design(state, rows)
    covariance = state.cov_params
    variance = np.einsum("at,at->t", np.nan_to_num(covariance) @ design, design)
    variance[(np.abs(design[np.isnan(state.bse)]) > _UNSEEN).any(axis=0)] = np.nan
    if rows.places is not None:
        leverage = EffectsLeverage(state.panel, fit.labels, fit.n_groups)
        entity, period, cells = rows.places
        offset = fit.metadata.effects.time.path_of(rows.labels.clip(0)) * fit.metadata.n_cells
        variance += state.scale * leverage.of_new_rows(entity.clip(0), period.clip(0), cells.clip(0) + offset)
    kind = fit.inference.kind
    # statsmodels takes df_resid here under every covariance that it has.
    own_df = kind is not None and (kind.from_likelihood or kind.few_clusters)
    return PredictionResults(
        mean,
        np.where(np.isnan(mean), np.nan, variance),
        _error_variance(state, rows, weights),
        df=np.nanmin(state.df_params, initial=np.inf) if own_df else fit.df_resid,
        dist="t" if fit.inference.use_t else "norm",
        row_labels=labels,
    )


def _design(state: FittedState, rows: RowsToPredict) -> Floats:
    """x̃ as (coefficients, rows): how each prediction moves with each coefficient, once the effects have adjusted."""
    fit = state.fit
    if rows.places is not None:
        panel = state.panel.with_outcome(np.zeros(state.panel.n_rows))
        solvers = panel.effects.path_solvers(panel, fit.labels, fit.n_groups)
    design = np.empty((len(fit.names), len(rows.labels)))
    for out, direction in zip(design, np.eye(len(fit.shown))[fit.shown], strict=True):
        coefficients = replace(fit.coefficients.with_vector(direction), paths=None)
        out[:] = coefficients.systematic(rows.values, rows.labels)
        if rows.places is not None:
            coefficients = with_paths(panel, fit.labels, coefficients, solvers)
            out += effects_in(rows, panel.effects, residuals(panel, fit.labels, coefficients)[1], coefficients.paths)
    return design


def _error_variance(state: FittedState, rows: RowsToPredict, weights: Any) -> Floats:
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
