"""Carrying out ``classify``."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gpanel.estimation import new_units
from gpanel.exceptions import DataWarning, OptionError, listing, show, warn
from gpanel.fitting.estimates import EstimatesFit, ScaledEstimates
from gpanel.fitting.glm_inputs import check_outcome, read_offsets
from gpanel.fitting.glm_state import GLMState, Offsets, observed_rows
from gpanel.fitting.model_data import require_data
from gpanel.fitting.state import FittedState
from gpanel.glm.rows import Observed
from gpanel.intake.estimates import EstimateTable
from gpanel.intake.new_units import JoinedPanel, join_new_units
from gpanel.mixture.fit import MixtureFit
from gpanel.parallel import one_blas_thread


def classify(state: FittedState, data: Any, variables: Mapping[str, Any], trust: bool) -> pd.DataFrame:
    fit = state.fit
    mixture = fit.require_mixture("classify()")
    fit.options.regression.require("classify()")
    joined = join_new_units(data, state.sample, fit.metadata, variables, trust)
    probabilities = np.full((len(joined.units), fit.n_groups), np.nan)
    probabilities[joined.usable] = 1.0
    if fit.n_groups > 1:
        with one_blas_thread():
            found = _classified(state, mixture, joined)
        probabilities[joined.usable] = found.probabilities[len(fit.units) :]
        _warn_of_outliers(joined.units[joined.usable][found.outliers[len(fit.units) :]])
    return pd.DataFrame(probabilities, joined.units, fit.groups.copy())


def _classified(state: FittedState, mixture: MixtureFit, joined: JoinedPanel) -> new_units.Classified:
    fit = state.fit
    first_step = fit.as_sorted()
    if isinstance(state, GLMState):
        observed = _observed(state, joined)
        return new_units.by_likelihoods(observed, mixture, first_step.coefficients, fit.kept, fit.options.max_iter)
    if fit.metadata.effects.group_specific:
        return new_units.by_paths(joined.panel, require_data(state.data).products, mixture, fit.options.max_iter)
    corrected = fit.options.estimator.sorts_first
    return new_units.by_slopes(joined.panel, mixture, first_step.coefficients, first_step.rho, corrected)


def _observed(state: GLMState, joined: JoinedPanel) -> Observed:
    offsets = state.offsets
    labels = joined.source.index[joined.positions]
    check_outcome(joined.panel.y[-len(labels) :], labels, state.fit.metadata.outcome, state.family)
    if "" in (offsets.offset, offsets.exposure):
        raise OptionError("classify() reads the offset or exposure from its column. Give the model that column's name.")
    if offsets.values is not None:
        new = read_offsets(joined.source, joined.positions, offsets.offset, offsets.exposure, state.family)
        assert new.values is not None
        offsets = Offsets(np.append(offsets.values, new.values))
    return observed_rows(joined.panel, offsets, state.family)


def classify_estimates(fit: EstimatesFit, new: EstimateTable) -> pd.DataFrame:
    old = fit.table
    if set(new.terms) != set(old.terms) and max(len(new.terms), len(old.terms)) > 1:
        raise OptionError(
            f"The new estimates have the terms {show(list(new.terms))}, and the fit {listing(old.terms)}."
        )
    order = new.terms.get_indexer(old.terms).clip(0)
    both = EstimateTable(
        old.units.append(new.units),
        old.terms,
        np.vstack([old.params, new.params[:, order]]),
        np.vstack([old.cov, new.cov[:, order][:, :, order]]),
        np.append(old.df, new.df),
    )
    data = ScaledEstimates(both)
    found = new_units.at_fitted_groups(data.units, fit.mixture, data.scaled(fit.centres), data.scale, None)
    _warn_of_outliers(new.units[found.outliers[len(old.units) :]])
    return pd.DataFrame(found.probabilities[len(old.units) :], new.units, fit.groups.copy())


def _warn_of_outliers(units: pd.Index) -> None:
    if len(units):
        warn(
            f"No group describes {listing(units)}. Their probabilities say only which group is the least far away.",
            DataWarning,
        )
