"""The derivatives of the likelihood of the units' estimates, as ``DensityDerivatives`` asks for them.

With w = (ν + k)/(ν + q), u = L'm and P = L'L, all standardised by Ω, a group's log density has the gradient w·u in θ_g,
½·h·(w·(a'u)² − a'Pa) in the weight of an axis a of Σ, and w·F'm in γ. So u and P are held on those axes, of which the
first p are the slopes. Arrays have the units last, where NumPy is fast for few groups and slopes.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from gpanel._typing import Floats
from gpanel.limits import chunks
from gpanel.linalg import combined

_WIDEST_RANGE = 1e3  # of the mean precision over the median
_LEAST_UNITS = 1e-3  # of a typical unit's precision, so that an empty group's slopes still have a scale


class StudentDerivatives:
    """Of the ``StudentDensities`` given. ``scores`` are each unit's in θ and Σ, as (parameters, units).

    Unless ``in_spread``, Σ is held, and has no entries anywhere.
    """

    def __init__(self, densities: Any, probabilities: Floats, in_spread: bool) -> None:
        self._densities = densities
        self._data = data = densities.data
        self._times_h = data.times_spread_weights
        self._p = p = len(densities.columns)
        axes = densities.at.spread.axes
        self._on_axes = on_axes = slice(None if in_spread else 0)
        has_more_axes = in_spread and len(axes) > p
        self._columns = columns = combined(axes, densities.columns) if has_more_axes else densities.columns
        self._probabilities = probabilities
        self._counted = probabilities.sum(axis=0)  # 0 for an outlier
        self._denominators = data.df + densities.distances  # ν + q
        self._weights = (data.df + data.rank) / self._denominators  # w
        self._normal_scores = np.einsum("bai,gai->gbi", columns, densities.misfits)  # u
        self._precision_diagonal = np.einsum("bai,bai->bi", columns, columns)
        self._expected_weights = probabilities * self._weights
        self._on_spread_precision = self._times_h(self._precision_diagonal[on_axes])

        # Each unit's scores in θ and Σ.
        self._weighted_scores = self._expected_weights[:, None] * self._normal_scores
        squares = np.einsum("gbi,gbi->bi", self._weighted_scores[:, on_axes], self._normal_scores[:, on_axes])
        on_spread = (self._times_h(squares) - self._counted * self._on_spread_precision) / 2
        self.scores = np.concatenate([self._weighted_scores[:, :p].reshape(-1, len(data)), on_spread])

    @cached_property
    def _on_shift(self) -> Floats:
        """Each unit's score in a shift of its misfit."""
        return np.asarray(np.einsum("gi,gai->ai", self._expected_weights, self._densities.misfits))

    @cached_property
    def gradient(self) -> Floats:
        if not len(self._densities.at.common):
            return np.asarray(self.scores.sum(axis=1))
        on_common = self._through_shifts(self._on_shift) - self._data.common_information * self._densities.at.common
        return np.concatenate([self.scores.sum(axis=1), on_common])

    def scores_along(self, directions: Floats) -> Floats:
        own, common = np.split(directions, [len(self.scores)])
        scores = self.scores.T @ own
        if len(common):
            on_shift = self._unstandardised(self._on_shift).T[:, None]
            for units, on_common in self._data.on_common.parts(self._p * common.shape[1]):
                scores[units] += (on_shift[units] @ on_common.times(common))[:, 0]
        return np.asarray(scores)

    def weighted_scores(self, weights: Floats) -> Floats:
        u = self._normal_scores
        by_group = (weights * self._weights).swapaxes(0, 1)
        on_centres = (by_group @ u[:, : self._p].swapaxes(1, 2)).swapaxes(0, 1).reshape(len(weights), -1)
        squares = (by_group @ self._times_h(u[:, self._on_axes] ** 2).swapaxes(1, 2)).sum(axis=0)
        parts = [on_centres, (squares - weights.sum(axis=1) @ self._on_spread_precision.T) / 2]
        if len(self._densities.at.common):
            parts.append(self._through_shifts(np.einsum("gki,gai->kai", by_group, self._densities.misfits)))
        return np.hstack(parts)

    def of_probabilities(self, weights: Floats) -> Floats:
        """Σ_i weight_i·p_ig·(the unit's score in group g, less its mean over the groups)."""
        counted = weights * self._probabilities
        weighted = weights * self._weighted_scores
        totals = weighted[:, : self._p].sum(axis=2)
        on_centres = (np.eye(len(totals))[:, :, None] * totals).reshape(len(totals), -1)
        on_axes = self._on_axes
        squares = np.einsum("gbi,gbi->gb", self._times_h(weighted[:, on_axes]), self._normal_scores[:, on_axes])
        on_spread = (squares - counted @ self._on_spread_precision.T) / 2
        gradient = np.hstack([on_centres, on_spread]) - counted @ self.scores.T
        if not len(self._densities.at.common):
            return np.asarray(gradient)
        on_shift = counted[:, None] * (self._weights[:, None] * self._densities.misfits - self._on_shift)
        return np.hstack([gradient, self._through_shifts(on_shift)])

    @cached_property
    def information(self) -> Floats:
        others = slice(0, len(self.scores))
        common = slice(others.stop, None)
        information = np.zeros((len(self.gradient), len(self.gradient)))
        information[others, others] = self.scores @ self.scores.T - self.second_moments()
        if len(self._densities.at.common):
            information[:, common] = self._on_common[0]
            information[common, others] = information[others, common].T
            information[common, common] += np.diag(self._data.common_information)
        return information

    @cached_property
    def scale(self) -> Floats:
        """The diagonal of the information if memberships were known and errors normal."""
        precision = self._precision_diagonal
        parts = [
            (self._probabilities @ precision[: self._p].T + _LEAST_UNITS * self._typical_precision()).ravel(),
            np.einsum("bi,bi->b", self._on_spread_precision, self._on_spread_precision) / 2,
            self._on_common[1] + self._data.common_information if len(self._densities.at.common) else np.empty(0),
        ]
        return np.concatenate(parts)

    def _typical_precision(self) -> Floats:
        """The mean, unless a few nearly exact units make that up."""
        precision = self._precision_diagonal[: self._p]
        means = precision.mean(axis=1)
        is_usual = precision >= means[:, None] / _WIDEST_RANGE
        for place in np.flatnonzero(2 * np.count_nonzero(is_usual, axis=1) <= precision.shape[1]):
            if (known := precision[place] > 0).any():
                means[place] = min(means[place], _WIDEST_RANGE * np.median(precision[place][known]))
        return np.asarray(means)

    def second_moments(self) -> Floats:
        """All units' total of the posterior mean of Hessian + score·score', in θ and Σ."""
        return np.asarray(sum(map(self._second_moments, chunks(len(self._data), 2 * self._normal_scores[..., 0].size))))

    def _unstandardised(self, on_shift: Floats) -> Floats:
        """Scores (..., p, units) in a shift of the misfit before it is standardised."""
        roots = self._densities.roots
        return on_shift if roots is None else np.einsum("aci,...ai->...ci", roots, on_shift)

    def _through_shifts(self, on_shift: Floats) -> Floats:
        """The units' total of the scores in γ that those make."""
        return self._data.on_common.totals_with(self._unstandardised(on_shift))

    def _within_groups(self, units: slice) -> tuple[Floats, Floats, Floats]:
        """−½·dq and each group's score in (θ_g, Σ), as (groups, p + axes, units); and −2·p_ig·dw/dq."""
        u = self._normal_scores[..., units]
        minus_half_dq = np.concatenate([u[:, : self._p], self._times_h(u[:, self._on_axes] ** 2 / 2, units)], axis=1)
        scores = self._weights[:, None, units] * minus_half_dq
        scores[:, self._p :] -= self._on_spread_precision[:, units] / 2
        return minus_half_dq, scores, 2 * self._expected_weights[:, units] / self._denominators[:, units]

    def _second_moments(self, units: slice) -> Floats:
        p = self._p
        minus_half_dq, scores, weight_slope = self._within_groups(units)
        expected_scores = self._probabilities[:, None, units] * scores
        by_group = expected_scores @ scores.swapaxes(1, 2)
        by_group += weight_slope[:, None] * minus_half_dq @ minus_half_dq.swapaxes(1, 2)

        # The terms in P come from the curvature of q and of log|Ω|.
        precision = np.einsum("bai,dai->bdi", *[self._columns[..., units]] * 2)
        weighted = self._weighted_scores[..., units]
        of_slopes = precision[:p, :p].reshape(p * p, -1)
        by_group[:, :p, :p] -= (self._expected_weights[:, units] @ of_slopes.T).reshape(-1, p, p)
        precision = self._times_h(precision[:, self._on_axes], units)
        weighted = weighted[:, self._on_axes]
        by_group[:, :p, p:] -= (weighted.transpose(1, 0, 2) @ precision[:p].transpose(1, 2, 0)).transpose(1, 2, 0)
        precision = precision[self._on_axes]
        u = self._normal_scores[:, self._on_axes, units]
        products = self._times_h(np.einsum("gbi,gdi->bdi", weighted, u), units)
        of_spread = np.einsum("bdi,bdi->bd", precision, self._counted[units] / 2 * precision - products)

        moments = np.zeros((len(self.scores), len(self.scores)))
        spread = slice(len(by_group) * p, None)
        for g, of_group in enumerate(by_group):
            moments[g * p : (g + 1) * p, g * p : (g + 1) * p] = of_group[:p, :p]
        moments[: spread.start, spread] = by_group[:, :p, p:].reshape(spread.start, len(precision))
        moments[spread, : spread.start] = moments[: spread.start, spread].T
        moments[spread, spread] = by_group[:, p:, p:].sum(axis=0) + of_spread
        return moments

    @cached_property
    def _on_common(self) -> tuple[Floats, Floats]:
        """The units' total of the information's columns for γ, and of the squares of the standardised F."""
        _, p, count = self._data.on_common.shape
        roots = self._densities.roots
        information = np.zeros((len(self.scores) + count, count))
        squares = self._data.common_squares if roots is None else np.zeros(count)
        for units, on_common in self._data.on_common.parts(p * max(count, len(self.scores))):
            if roots is not None:
                on_common = on_common.after(np.ascontiguousarray(roots[..., units].transpose(2, 0, 1)))
                squares += on_common.column_squares()
            with_others, with_itself = self._on_shift_information(units)
            information[:-count] += on_common.totals_with(with_others)
            information[-count:] += on_common.gram(np.ascontiguousarray(with_itself.T))
        return information, squares

    def _on_shift_information(self, units: slice) -> tuple[Floats, Floats]:
        """Each unit's information between (θ, Σ) and a shift of its misfit, and in that shift itself."""
        p = self._p
        minus_half_dq, scores, weight_slope = self._within_groups(units)
        misfits = self._densities.misfits[..., units]
        columns = self._columns[..., units]
        weights = self._expected_weights[:, units]
        on_shift = self._on_shift[:, units]

        factors = weight_slope[:, None] * minus_half_dq + weights[:, None] * scores
        with_others = self.scores[:, None, units] * on_shift
        for g in range(len(misfits)):
            with_others[g * p : (g + 1) * p] += weights[g] * columns[:p] - factors[g, :p, None] * misfits[g]
        with_spread = with_others[len(misfits) * p :]
        with_spread -= np.einsum("gdi,gai->dai", factors[:, p:], misfits)
        totals = self._times_h(self._weighted_scores[:, self._on_axes, units].sum(axis=0), units)
        with_spread += totals[:, None] * columns[self._on_axes]

        scaled = (weight_slope + weights * self._weights[:, units])[:, None] * misfits
        with_itself = on_shift[:, None] * on_shift - np.einsum("gai,gci->aci", scaled, misfits)
        with_itself += np.eye(p)[..., None] * weights.sum(axis=0)
        return with_others, with_itself
