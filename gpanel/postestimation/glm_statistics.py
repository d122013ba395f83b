"""Residuals and the null likelihood of a binary or count model."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import optimize

from gpanel.fitting.state import GLMState


def null_log_likelihood(state: GLMState) -> float:
    """With a constant and any offset alone, on the rows that the fit's likelihood counts."""
    observed = state.varying().observed
    mean = np.average(observed.panel.y, weights=observed.weights)
    start = observed.offset - observed.offset.mean() + observed.family.link(np.array(mean))
    best = optimize.minimize_scalar(lambda level: -observed.log_likelihood(start + level))
    return observed.log_likelihood_and_deviance(start + best.x)[0]


def response_residuals(state: GLMState, means: pd.Series) -> pd.Series:
    """y − μ, from the fitted ``means`` in the input's order."""
    return (-means + state.panel.y[state.sample.input_order]).rename("resid")


def pearson_residuals(state: GLMState, means: pd.Series) -> pd.Series:
    """√w·(y − μ)/√Var(μ). A row that an effect fits exactly has no variance, and a residual of 0."""
    variances = means * (1 - means) if state.family.is_binary else means
    weights = 1.0 if state.panel.weights is None else state.panel.weights[state.sample.input_order]
    residuals = response_residuals(state, means)
    return (residuals * np.sqrt(weights / variances.mask(residuals == 0, 1.0))).rename("resid_pearson")
