"""Average marginal effects of a binary or count model, by group.

A group's effect of a regressor is the mean of Δ(η) over its rows, where Δ = θ·f(η), or for a dummy the change in the
mean from 0 to 1. A row that an effect fits exactly has Δ = 0, and counts. The estimated entity effects bias that mean,
and the bias is removed if that of the slopes was (Fernández-Val and Weidner 2016).
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from gpanel._typing import Floats
from gpanel.exceptions import OptionError
from gpanel.fitting.state import GLMState
from gpanel.linalg import TINY
from gpanel.parallel import one_blas_thread
from gpanel.regression.glm.bias import BiasTerms
from gpanel.regression.glm.rows import Copies
from gpanel.regression.glm.solver import solve_effects, working_fit
from gpanel.regression.ols import places


class _Margins:
    """The fit's copies at its coefficients, and how their index moves with each coefficient."""

    def __init__(self, state: GLMState) -> None:
        fit = state.fit
        whole = state.panel
        varying = state.varying()
        probabilities = fit.probabilities
        self.totals = probabilities @ whole.units.sum(np.ones(whole.n_rows) if whole.weights is None else whole.weights)
        self.copies = copies = Copies.of(varying.observed, probabilities[:, varying.units])
        observed = copies.observed
        self.by_group = fit.coefficients.by_group
        self.index = solve_effects(
            observed, copies.groups, fit.coefficients, observed.start(), fit.options.max_iter
        ).index
        self.terms = BiasTerms.at(copies, self.index, fit.n_lags or 0)
        self.is_corrected = fit.n_lags is not None
        scores, information = observed.family.derivatives(observed.panel.y, self.index)
        self.regression = working_fit(
            observed, copies.groups, copies.n_groups, self.index, np.maximum(information, TINY)
        )
        self.dispersion = 1.0
        if not observed.family.is_binary:
            self.dispersion = float(observed.weights @ scores**2 / self.terms.information.sum())

    def of(self, column: int, is_dummy: bool) -> tuple[Floats, Floats, Floats]:
        """For each group: the effect, its derivatives in the coefficients, and its variance from the entity effects."""
        copies, terms = self.copies, self.terms
        panel = copies.observed.panel
        entities = panel.entities
        in_group = copies.groups == np.arange(copies.n_groups)[:, None]
        of_entities = panel.members.spread(in_group) / self.totals[:, None]
        values, slopes, curvatures, direct = copies.observed.weights * self._rows(column, is_dummy)
        # How the mean moves with an entity's effect, over that effect's information.
        response = entities.sum(slopes) / (entities.sum(terms.information) + TINY)
        left = slopes - entities.spread(response) * terms.information
        second_order = (curvatures - entities.spread(response) * terms.information * terms.curvature) / 2
        bias = terms.of_entities * entities.sum(second_order + left * terms.earlier_scores) * self.is_corrected
        derivatives = self._through_index(slopes, in_group / self.totals[:, None])
        own = places(panel.columns, copies.n_groups)[:, column]
        derivatives[np.arange(copies.n_groups), own] += of_entities @ entities.sum(direct)
        variances = self.dispersion * of_entities**2 @ (terms.of_entities * entities.sum(slopes) ** 2)
        return of_entities @ (entities.sum(values) - bias), derivatives, variances

    def _rows(self, column: int, is_dummy: bool) -> Floats:
        """Δ, its first two derivatives in η, and its derivative in the term's own coefficient at a fixed η."""
        family = self.copies.observed.family
        panel = self.copies.observed.panel
        coefficient = panel.units.spread(self.by_group[self.copies.groups, column])
        if not is_dummy:
            density = family.density(self.index)
            first, second = family.density_slopes(self.index)
            return np.array(
                [coefficient * density, coefficient * density * first, coefficient * density * second, density]
            )
        x = panel.values[column]
        ends = self.index + coefficient * np.array([1 - x, -x])
        densities = family.density(ends)
        parts = (family.mean(ends), densities, densities * family.density_slopes(ends)[0], densities * [1 - x, -x])
        return np.array([with_dummy - without for with_dummy, without in parts])

    def _through_index(self, slopes: Floats, shares: Floats) -> Floats:
        """Σ slope·dη/dβ in each group, where the effects follow β."""
        fit = self.regression
        assert fit.panel.root_weights is not None
        scaled = slopes / fit.panel.root_weights
        by_copy = np.hstack(
            [block.panel.units.dot(design, scaled[block.rows]) for block, design, _ in fit.partialled()]
        )
        known, kept = fit.coefficients.known, fit.inverse.any(axis=0)
        derivatives = np.zeros((len(shares), len(known)))
        on_scores = (shares @ by_copy.T @ fit.inverse)[:, kept]
        derivatives[:, known] = np.linalg.solve(fit.influence[np.ix_(known, kept)].T, on_scores.T).T
        return derivatives


def marginal_effects(state: GLMState, dummy: bool) -> tuple[pd.Series, pd.Series, Floats]:
    """The effects, their standard errors and degrees of freedom, for each group and term but the intercept."""
    fit = state.fit
    panel = state.panel
    columns = [place for place in np.flatnonzero(fit.kept).tolist() if place != panel.columns.intercept]
    if not columns:
        raise OptionError("get_margeff() needs a regressor, and the model has none.")
    with one_blas_thread():
        margins = _Margins(state)
        parts = [margins.of(place, dummy and bool(np.isin(panel.values[place], (0, 1)).all())) for place in columns]
    effects, derivatives, variances = (np.stack(each, axis=1) for each in zip(*parts, strict=True))
    own = places(panel.columns, fit.n_groups)[:, columns]
    variances += np.einsum("gka,ab,gkb->gk", derivatives, np.nan_to_num(state.covariance.matrix), derivatives)
    effects[np.isnan(fit.coefficients.vector[own])] = np.nan
    variances[np.isnan(np.diag(state.covariance.matrix)[own])] = np.nan
    names = [f"{fit.metadata.regressors[place]}[g{group}]" for group in fit.groups for place in columns]
    df = (
        state.covariance.t_df(np.eye(len(fit.shown))[own.ravel()]) if fit.inference.use_t else np.full(own.size, np.inf)
    )
    return pd.Series(effects.ravel(), names), pd.Series(np.sqrt(variances).ravel(), names), df
