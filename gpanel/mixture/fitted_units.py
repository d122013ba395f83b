"""The units' estimates and the mixture's maximum, kept for the questions that users ask after a fit."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.linalg import solve_vectors
from gpanel.mixture.likelihood import Likelihood
from gpanel.mixture.parameters import Parameters, Shares, spread_of
from gpanel.mixture.unit_estimates import NORMAL_DF, UnitEstimates
from gpanel.stacks import DenseStack, among


@dataclass(frozen=True, eq=False)
class FittedUnits:
    """All in the mixture's own coordinates, with the common parameters held at their estimates.

    Attributes
    ----------
    precision_roots, z_scores, df, rank, spread_weights
        As in :class:`UnitEstimates`.
    centres, spread, own_variances
        As in :class:`Parameters`.
    logits, covariates
        As in :class:`Shares`.
    widening
        The covariance that rival maxima add to the centres, as (groups·p, groups·p).
    to_user, origin
        Coordinates c stand for the user's slopes ``origin + c @ to_user``. Those among time paths stand for none.
    """

    precision_roots: Floats
    z_scores: Floats
    df: Floats
    rank: Floats
    centres: Floats
    spread: Floats
    logits: Floats
    covariates: Floats
    widening: Floats
    to_user: Floats | None = None
    origin: Floats | None = None
    own_variances: Floats | None = None
    spread_weights: Floats | None = None

    @classmethod
    def of(cls, final: Likelihood, widening: Floats) -> FittedUnits:
        units = final.data.approximation
        at = final.at
        z_scores = units.standardised(np.zeros_like(at.spread.matrix), at.common).z_scores.T
        point = (at.centres, at.spread.matrix, at.shares.logits, at.shares.covariates)
        fitted = cls(units.precision_roots, z_scores, units.df, units.rank, *point, widening)
        return replace(fitted, own_variances=at.own_variances, spread_weights=units.spread_weights)

    def among(self, places: Ints, n_units: int) -> FittedUnits:
        """With these units at their ``places`` among ``n_units``. The others say nothing."""
        placed = partial(among, places=places, count=n_units)
        covariates = self.covariates
        if self.shares.vary:
            covariates = np.vstack([np.ones(n_units), placed(covariates[1])])
        return replace(
            self,
            precision_roots=placed(self.precision_roots),
            z_scores=placed(self.z_scores),
            df=placed(self.df, default=NORMAL_DF),
            rank=placed(self.rank),
            covariates=covariates,
        )

    @property
    def shares(self) -> Shares:
        return Shares(self.logits, self.covariates)

    @property
    def estimates(self) -> UnitEstimates:
        no_common = (DenseStack.empty(*self.z_scores.shape), np.zeros(0))
        return UnitEstimates(self.precision_roots, self.z_scores, self.df, self.rank, *no_common, self.spread_weights)

    def likelihood(self, shares: Shares, probabilities: Floats, left_out: Bools) -> Likelihood:
        """For its derivatives. It takes ``probabilities`` (groups, units), since a fit may know them more exactly."""
        likelihood = Likelihood(
            self.estimates, Parameters(self.centres, spread_of(self.spread), np.zeros(0), shares, self.own_variances)
        )
        likelihood.probabilities = probabilities
        likelihood.outliers = left_out
        return likelihood

    def posterior_means(
        self, slopes: Floats, probabilities: Floats, outliers: Bools, own_level: bool = False
    ) -> Floats:
        """Each unit's posterior mean around the groups' ``slopes`` (groups, p), on the user's scale.

            Σ_g p_ig·[slopes_g + Σ_g·(V_i + Σ_g)⁻¹·(b_i − slopes_g)]

        No group describes an outlier, so it keeps its own b_i.

        With ``own_level``, the first slope is an intercept beside common terms. Its level depends on their estimates,
        so the mixture's is moved to that of ``slopes``.
        """
        assert self.to_user is not None and self.origin is not None
        roots = self.precision_roots
        centres = np.linalg.solve(self.to_user.T, (slopes - self.origin).T).T
        centres = np.where(np.isnan(centres), self.centres, centres)
        shift = np.zeros(centres.shape[1])
        if own_level:
            shift[0] = probabilities.mean(axis=1) @ (centres - self.centres)[:, 0]
        means = probabilities.T @ (centres - shift)
        misfits = self.z_scores - np.einsum("iab,ib->ia", roots, means)
        moves = np.zeros_like(means)
        for group, (own, centre) in enumerate(zip(probabilities, centres - shift, strict=True)):
            spread = self.spread if self.own_variances is None else np.diag(self.own_variances[group])
            scatter = np.eye(len(spread)) + roots @ spread @ roots.swapaxes(1, 2)
            scores = np.einsum("iab,ia->ib", roots, solve_vectors(scatter, self.z_scores - roots @ centre))
            moves += own[:, None] * scores @ spread
        moves[outliers] = np.einsum("iab,ib->ia", np.linalg.pinv(roots[outliers]), misfits[outliers])
        return np.asarray(self.origin + (means + shift + moves) @ self.to_user)
