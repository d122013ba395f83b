"""The derivatives of the mixture's likelihood.

With w = (ν + k)/(ν + q), u = L'm and P = L'L, all standardised by Ω, a group's log density has the gradient w·u in θ_g,
½(w·u² − diag P) in Σ, and w·F'm in γ. By Louis (1982), a unit's Hessian is the posterior mean of its Hessians in each
group, plus the posterior variance of its scores.

Arrays have the units on their last axis, where NumPy is fast for few groups and slopes.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from gpanel._typing import Floats
from gpanel.limits import chunks
from gpanel.mixture.likelihood import PRIOR_UNITS, Likelihood

_LEAST_UNITS = 1e-3  # of a typical unit's precision, so that an empty group's slopes still have a scale


class Derivatives:
    """Of the objective at one point, in the order of ``Parameters.vector``."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.at = likelihood.at
        self.data = data = likelihood.data
        self._columns = columns = likelihood.standardised.columns
        self._chances = chances = likelihood.chances.T
        self._room = data.df + likelihood.distances.T  # ν + q
        self._weights = (data.df + data.rank) / self._room  # w
        self._pulls = np.einsum("bai,gai->gbi", columns, likelihood.misfits)  # u
        self._precision_diagonal = np.einsum("bai,bai->bi", columns, columns)
        self._pull_weights = chances * self._weights

        # Each unit's scores in θ, π and Σ, and in a shift of its misfit.
        on_centres = self._pull_weights[:, None] * self._pulls
        on_spread = (np.einsum("gbi,gbi->bi", on_centres, self._pulls) - self._precision_diagonal) / 2
        self._scores = np.concatenate([on_centres.reshape(-1, len(data)), chances, on_spread])
        self._on_shift = np.einsum("gi,gai->ai", self._pull_weights, likelihood.misfits)

    @cached_property
    def gradient(self) -> Floats:
        shares = np.exp(self.at.log_shares)
        on_common = np.tensordot(self._on_raw_shift, self.data.exposure, 2) - self.data.information * self.at.common
        gradient = np.concatenate([self._scores.sum(axis=1), on_common])
        gradient[self.at.slices[1]] += PRIOR_UNITS - self._n_counted * shares
        return gradient

    def scores_along(self, directions: Floats) -> Floats:
        """Each unit's score times ``directions`` (parameters, count), as (units, count)."""
        _, logits, _, common = self.at.slices
        shifts = np.tensordot(self.data.exposure, directions[common], 1)
        scores = self._scores.T @ directions[: common.start] + np.einsum("ia,iak->ik", self._on_raw_shift, shifts)
        return np.asarray(scores - np.exp(self.at.log_shares) @ directions[logits])

    @cached_property
    def information(self) -> Floats:
        """The observed information."""
        _, logits, _, common = self.at.slices
        information = np.zeros((common.stop, common.stop))
        others = slice(0, common.start)
        for units in chunks(len(self.data), 2 * self._pulls[..., 0].size):
            scores = self._scores[:, units]
            information[others, others] += scores @ scores.T - self._second_moments(units)
        if len(self.at.common):
            information[:, common] = self._on_common[0]
            information[common, others] = information[others, common].T
        # What all units' densities have in common: the normalisation of π, its prior, and the term in γ alone.
        shares = np.exp(self.at.log_shares)
        information[logits, logits] += self._n_counted * (np.diag(shares) - np.outer(shares, shares))
        information[common, common] += np.diag(self.data.information)
        return information

    @cached_property
    def complete_information(self) -> Floats:
        """The diagonal of the information if memberships were known and errors normal: each parameter's scale."""
        precision = self._precision_diagonal
        parts = [
            (self._chances @ precision.T + precision.mean(axis=1) * _LEAST_UNITS).ravel(),
            self._chances.sum(axis=1) + PRIOR_UNITS,
            np.einsum("bi,bi->b", precision, precision) / 2,
            self._on_common[1] + self.data.information if len(self.at.common) else np.empty(0),
        ]
        return np.concatenate(parts)

    @property
    def _n_counted(self) -> float:
        return len(self.data) + PRIOR_UNITS * len(self._chances)

    @cached_property
    def _on_raw_shift(self) -> Floats:
        """The score in a shift of the misfit before it is standardised, as (units, p)."""
        roots = self.likelihood.standardised.roots
        return (self._on_shift if roots is None else np.einsum("aci,ai->ci", roots, self._on_shift)).T

    def _within_groups(self, units: slice) -> tuple[Floats, Floats, Floats]:
        """−½·dq and each group's score in (θ_g, Σ), as (groups, 2p, units); and −2·dw/dq times the chance."""
        pulls = self._pulls[..., units]
        minus_half_dq = np.concatenate([pulls, pulls**2 / 2], axis=1)
        scores = self._weights[:, None, units] * minus_half_dq
        scores[:, pulls.shape[1] :] -= self._precision_diagonal[:, units] / 2
        return minus_half_dq, scores, 2 * self._pull_weights[:, units] / self._room[:, units]

    def _second_moments(self, units: slice) -> Floats:
        """These units' total of the posterior mean of Hessian + score·score', in θ, π and Σ."""
        centres, logits, spread, _ = self.at.slices
        n_groups, p = self.at.centres.shape
        minus_half_dq, scores, bend = self._within_groups(units)
        chances = self._chances[:, units]
        expected_scores = chances[:, None] * scores
        # The first term comes from w's dependence on q, and those in P from the curvature of q and of log|Ω|.
        by_group = bend[:, None] * minus_half_dq @ minus_half_dq.swapaxes(1, 2) + expected_scores @ scores.swapaxes(
            1, 2
        )
        precision = np.einsum("bai,dai->bdi", *[self._columns[..., units]] * 2)
        flat_precision = precision.reshape(p * p, -1).T
        weighted_pulls = expected_scores[:, :p]
        by_group[:, :p, :p] -= (self._pull_weights[:, units] @ flat_precision).reshape(n_groups, p, p)
        by_group[:, :p, p:] -= (weighted_pulls.transpose(1, 0, 2) @ precision.transpose(1, 2, 0)).transpose(1, 2, 0)
        pull_products = np.einsum("gbi,gdi->bdi", weighted_pulls, self._pulls[..., units])

        upper = np.zeros((spread.stop, spread.stop))
        totals = expected_scores.sum(axis=2)
        for g in range(n_groups):
            own = slice(g * p, (g + 1) * p)
            upper[own, own] = by_group[g, :p, :p]
            upper[own, logits.start + g] = totals[g, :p]
        upper[centres, spread] = by_group[:, :p, p:].reshape(-1, p)
        upper[logits, logits] = np.diag(chances.sum(axis=1))
        upper[logits, spread] = totals[:, p:]
        upper[spread, spread] = by_group[:, p:, p:].sum(axis=0)
        upper[spread, spread] += np.einsum("bdi,bdi->bd", precision, precision / 2 - pull_products)
        return np.asarray(np.triu(upper) + np.triu(upper, 1).T)

    @cached_property
    def _on_common(self) -> tuple[Floats, Floats]:
        """The units' total of the information's columns for γ, and of the squares of the standardised F."""
        p = len(self.at.spread)
        count = len(self.at.common)
        roots = self.likelihood.standardised.roots
        information = np.zeros((len(self._scores) + count, count))
        squares = np.zeros(count)
        for units in chunks(len(self.data), p * max(count, len(self._scores))):
            exposure = self.data.exposure[units]
            if roots is not None:
                exposure = np.ascontiguousarray(roots[..., units].transpose(2, 0, 1)) @ exposure
            flat = exposure.transpose(1, 0, 2).reshape(-1, count)
            with_others, with_itself = self._on_shift_information(units)
            information[:-count] += with_others.reshape(len(with_others), -1) @ flat
            information[-count:] += np.tensordot(
                exposure, np.ascontiguousarray(with_itself.T) @ exposure, ((0, 1), (0, 1))
            )
            squares += np.einsum("ik,ik->k", flat, flat)
        return information, squares

    def _on_shift_information(self, units: slice) -> tuple[Floats, Floats]:
        """Each unit's information between (θ, π, Σ) and a shift of its misfit, and in that shift itself."""
        p = len(self.at.spread)
        minus_half_dq, scores, bend = self._within_groups(units)
        misfits = self.likelihood.misfits[..., units]
        columns = self._columns[..., units]
        pull_weights = self._pull_weights[:, units]
        on_shift = self._on_shift[:, units]

        factors = bend[:, None] * minus_half_dq + pull_weights[:, None] * scores
        centres, logits, spread, _ = self.at.slices
        with_others = self._scores[:, None, units] * on_shift
        for g, on_centre in enumerate(np.split(with_others[centres], len(misfits))):
            on_centre -= factors[g, :p, None] * misfits[g]
            on_centre += pull_weights[g] * columns
        with_others[logits] -= pull_weights[:, None] * misfits
        with_others[spread] -= np.einsum("gdi,gai->dai", factors[:, p:], misfits)
        with_others[spread] += np.einsum("gi,gdi->di", pull_weights, self._pulls[..., units])[:, None] * columns

        scaled = (bend + pull_weights * self._weights[:, units])[:, None] * misfits
        with_itself = on_shift[:, None] * on_shift - np.einsum("gai,gci->aci", scaled, misfits)
        with_itself += np.eye(p)[..., None] * pull_weights.sum(axis=0)
        return with_others, with_itself
