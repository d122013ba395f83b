"""Average marginal effects of a binary or count model, by group.

A group's effect of a variable is the mean of Δ(η) over its rows. Δ is f(η) times the derivative of the index, or the
change in the mean between two values. A row whose outcome an infinite effect fits has Δ = 0, and counts. The estimated
entity effects bias that mean, and the bias is removed if that of the slopes was (Fernández-Val and Weidner 2016).

Its error has two parts: that of the coefficients, with the effects following them, and that of the effects. An entity's
residuals sum to about 0, so they cannot show the error in its effect if they are correlated. A clustered covariance
therefore takes the clusters as sampled, and measures how their Δ differ.
"""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.exceptions import DataError, GPanelError, InferenceWarning, OptionError, warn
from gpanel.fitting.model_data import require_data
from gpanel.fitting.state import GLMState, MarginTable
from gpanel.intake.variables import ByColumn, Change, Variables, changes_of_columns, has_plain_terms
from gpanel.linalg import TINY
from gpanel.panel.effects import is_nested
from gpanel.parallel import one_blas_thread
from gpanel.regression.coefficients import residuals
from gpanel.regression.glm.bias import BiasTerms
from gpanel.regression.glm.rows import Copies
from gpanel.regression.glm.solver import solve_effects, working_panel
from gpanel.regression.ols import least_squares, places
from gpanel.regression.products import Products

_KINDS = [(by, dummy) for by in ("variable", "column") for dummy in (False, True)]


def marginal_effects(state: GLMState, by: str, dummy: bool) -> MarginTable:
    if by == "variable" and has_plain_terms(state.fit.metadata):
        by = "column"
    if _key(by, dummy) in state.known_margins:
        return state.known_margins[_key(by, dummy)]
    if by == "variable" and (state.data is None or state.data.source is None):
        table = marginal_effects(state, "column", dummy)
        warn(
            "These effects are by column: each regressor moves while the others stay, even those made from the same "
            "variable. Effects by variable need your table, which this result does not hold. Fit the model again.",
            InferenceWarning,
        )
        return table
    with one_blas_thread():
        changes = _changes(state, by, dummy)
        return _Margins(state).table(changes)


def with_margins(state: GLMState) -> GLMState:
    """The state with every table that it can give, for when the user's table is gone."""
    if state.data is None or state.known_margins:
        return state
    known = {}
    with one_blas_thread():
        margins = _Margins(state)
        for by, dummy in _KINDS:
            if by == "column" or not (has_plain_terms(state.fit.metadata) or state.data.source is None):
                with suppress(GPanelError):  # get_margeff() says why a table is lacking, and saving need not
                    known[_key(by, dummy)] = margins.table(_changes(state, by, dummy))
    return replace(state, known_margins=known)


def _key(by: str, dummy: bool) -> str:
    return f"{by}, dummy" if dummy else by


def _changes(state: GLMState, by: str, dummy: bool) -> Iterable[Change]:
    data = require_data(state.data)
    if by == "column":
        return changes_of_columns(data.sample, state.fit.metadata, dummy)
    assert data.source is not None
    try:
        return list(Variables(data.source, data.sample, state.fit.metadata).changes(dummy))
    except GPanelError as error:
        raise DataError(f"{error} So there are no effects by variable. Use get_margeff(by='column').") from error


class _Margins:
    """The fit's copies at its coefficients, and how their index moves with each coefficient."""

    def __init__(self, state: GLMState) -> None:
        self.state = state
        fit, whole = state.fit, state.panel
        varying = state.varying()
        self.copies = copies = Copies.of(varying.observed, fit.probabilities[:, varying.units])
        observed = copies.observed
        self.rows = np.flatnonzero(varying.kept)[copies.rows]
        self.row_groups = observed.panel.units.spread(copies.groups)

        # A positive count that its own effect fits says nothing, and has no Δ of 0 either.
        is_counted = varying.kept | (whole.y == 0) | observed.family.is_binary
        self.counted = is_counted * (1.0 if whole.weights is None else whole.weights)
        self.totals = fit.probabilities @ whole.units.sum(self.counted) + TINY

        self.index = solve_effects(observed, copies.groups, fit.coefficients, fit.options.max_iter).index
        self.terms = BiasTerms.at(copies, self.index, fit.n_lags or 0)
        self.scores = observed.weights * observed.family.derivatives(observed.panel.y, self.index)[0]
        self.regression = least_squares(
            Products.build(working_panel(observed, self.index)), copies.groups, copies.n_groups
        )

    def table(self, changes: Iterable[Change]) -> MarginTable:
        fit, covariance = self.state.fit, self.state.covariance
        found = {}
        for change in changes:
            moved = [place for place in {**change.to, **(change.origin or {})} if fit.kept[place]]
            if change.origin is not None:
                moved = [place for place in moved if np.any(change.to.get(place, 0) != change.origin.get(place, 0))]
            if not moved:
                continue
            for group, label in enumerate(fit.groups):
                own = places(fit.metadata.columns, fit.n_groups)[group, moved]
                effect, variance = self._of(change, group)
                if np.isnan(fit.coefficients.vector[own]).any():
                    effect = np.nan
                if np.isnan(np.diag(covariance.matrix)[own]).any():
                    variance = np.nan
                df = covariance.t_df(np.eye(len(fit.shown))[own]).min() if fit.inference.use_t else np.inf
                found[group, f"{change.name}[g{label}]"] = (effect, np.sqrt(variance), df)
        if not found:
            raise OptionError("get_margeff() needs a regressor, and the model has none.")
        keys = sorted(found, key=lambda key: key[0])
        return MarginTable([name for _, name in keys], *np.array([found[key] for key in keys]).T.copy())

    def _of(self, change: Change, group: int) -> tuple[float, float]:
        """The group's effect and its variance."""
        terms, observed = self.terms, self.copies.observed
        entities = observed.panel.entities
        shares = observed.weights * (self.row_groups == group) / self.totals[group]
        in_rows, on_columns = self._rows(change, group)
        values, slopes, curvatures = shares * in_rows

        effect = values.sum()
        if self.state.fit.is_corrected:
            # How the mean moves with an entity's effect, over that effect's information.
            response = entities.spread(entities.sum(slopes) / (entities.sum(terms.information) + TINY))
            left = slopes - response * terms.information
            second_order = (curvatures - response * terms.information * terms.curvature) / 2
            effect -= terms.of_entities @ entities.sum(second_order + left * terms.earlier_scores)

        derivatives = self._through_index(slopes)
        own = places(observed.panel.columns, self.copies.n_groups)[group]
        for place, direct in on_columns.items():
            derivatives[own[place]] += shares @ direct
        of_slopes = float(derivatives @ np.nan_to_num(self.state.covariance.matrix) @ derivatives)
        return effect, self._with_effects(of_slopes, derivatives, values, slopes, group)

    def _rows(self, change: Change, group: int) -> tuple[Floats, ByColumn]:
        """Δ with its first two derivatives in η, and its derivatives in the coefficients at a fixed η."""
        family = self.copies.observed.family
        coefficients = self.state.fit.coefficients.by_group[group]

        def on_index(moves: ByColumn) -> Floats:
            return np.asarray(sum(coefficients[place] * each[self.rows] for place, each in moves.items()))

        if change.origin is None:
            density = family.density(self.index)
            in_rows = (
                on_index(change.to) * density * np.array([np.ones_like(density), *family.density_slopes(self.index)])
            )
            return in_rows, {place: density * each[self.rows] for place, each in change.to.items()}
        in_rows = np.zeros((3, len(self.index)))
        on_columns: ByColumn = {}
        for sign, moves in ((1, change.to), (-1, change.origin)):
            end = self.index + on_index(moves) * (self.row_groups == group)
            density = family.density(end)
            in_rows += sign * np.array([family.mean(end), density, density * family.density_slopes(end)[0]])
            for place, each in moves.items():
                on_columns[place] = on_columns.get(place, 0.0) + sign * density * each[self.rows]
        return in_rows, on_columns

    def _through_index(self, slopes: Floats) -> Floats:
        """Σ slope·dη/dβ, where the effects follow β."""
        fit = self.regression
        scaled = slopes / fit.panel.root_weights
        totals = sum(design @ scaled[block.rows] for block, design, _ in fit.partialled())
        known, kept = fit.coefficients.known, np.diag(fit.inverse) > 0
        derivatives = np.zeros(len(known))
        derivatives[known] = np.linalg.solve(fit.influence[np.ix_(known, kept)].T, (fit.inverse @ totals)[kept])
        return derivatives

    def _with_effects(self, of_slopes: float, derivatives: Floats, values: Floats, slopes: Floats, group: int) -> float:
        """The variance ``of_slopes``, with that of the effects and the covariance of the two."""
        state, working = self.state, self.regression.panel
        if not working.effects:
            return of_slopes
        assert working.weights is not None
        # A row's score moves the mean, through the effects, by the projection of slope/information on them.
        bare = working.without_regressors().with_outcome(slopes / working.weights)
        one_group = np.zeros(bare.n_units, dtype=int)
        projected = (
            bare.y - residuals(bare, one_group, least_squares(Products.build(bare), one_group, 1).coefficients)[0]
        )
        if state.fit.inference.cov_type == "unadjusted":
            return of_slopes + float(working.weights @ projected**2)

        whole = state.panel
        weights = derivatives @ self.regression.influence
        on_slopes = np.concatenate([weights @ design for _, design, _ in self.regression.partialled()])
        parts = np.array(
            [
                np.bincount(self.rows, self.scores * each, whole.n_rows)
                for each in (on_slopes / working.root_weights, projected)
            ]
        )
        if state.fit.inference.cov_type == "robust":
            return _combined(of_slopes, parts @ parts.T)
        clusters = state.clusters or (whole.units.codes(),)
        if whole.effects.entity or any(is_nested(whole.period, codes) for codes in clusters):
            shares = self.counted * whole.units.spread(state.fit.probabilities[group]) / self.totals[group]
            parts[1] += np.bincount(self.rows, values, whole.n_rows) - shares * values.sum()
        return max(_combined(of_slopes, _clustered(parts, codes)) for codes in clusters)


def _clustered(parts: Floats, codes: Ints) -> Floats:
    totals = np.array([np.bincount(codes, each) for each in parts])
    return np.asarray(totals @ totals.T * totals.shape[1] / max(totals.shape[1] - 1, 1))


def _combined(of_slopes: float, moments: Floats) -> float:
    """From the second moments of both parts. The first has the fit's own variance, and keeps its correlation."""
    return float(of_slopes + moments[1, 1] + 2 * moments[0, 1] * np.sqrt(of_slopes / (moments[0, 0] + TINY)))
