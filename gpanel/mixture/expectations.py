"""How the error in a fitted mixture reaches sums over its probabilities. It needs only what a saved fit holds."""

from __future__ import annotations

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.mixture.covariance import local_errors
from gpanel.mixture.fit import MixtureFit
from gpanel.mixture.likelihood import Derivatives


class ProbabilityError:
    """The sums are Σ_i Σ_g p_ig·v_ig, for each of some ``values`` (count, groups, units)."""

    def __init__(self, mixture: MixtureFit) -> None:
        units = mixture.units
        assert units is not None
        likelihood = units.likelihood(units.shares, mixture.probabilities, mixture.outliers)
        self._at = likelihood.at
        self._derivatives = Derivatives(likelihood)
        self._local, self._influence = local_errors(self._derivatives)
        self._widening = units.widening

    def of_sums(self, values: Floats) -> Floats:
        """Their covariance."""
        gradients = self._derivatives.of_expectations(values)
        return np.asarray(gradients @ self._local @ gradients.T + self._through_rivals(gradients))

    def by_unit(self, values: Floats) -> tuple[Floats, Floats]:
        """Each unit's share in their error as (count, units), and the local covariance that those leave out."""
        gradients = self._derivatives.of_expectations(values)
        rest = self._local - self._influence.T @ self._influence
        return gradients @ self._influence.T, gradients @ rest @ gradients.T

    def of_rivals(self, values: Floats, on_centres: Floats) -> Floats:
        """The covariance that rival maxima add to the sums plus ``on_centres`` times the centres."""
        gradients = self._derivatives.of_expectations(values)
        gradients[:, self._at.slices[0]] += on_centres
        return self._through_rivals(gradients)

    def of_shares(self, used: Bools) -> Floats:
        """The variance of each group's mean π_ig over the units ``used``."""
        n_groups = len(self._at.centres)
        shares = self._at.shares
        pi = np.broadcast_to(np.exp(shares.logs), (n_groups, len(used)))[:, used]
        z = np.broadcast_to(shares.covariates, (len(shares.covariates), len(used)))[:, used]
        # ∂π_g/∂β_h = π_g·(δ_gh − π_h)·z
        on_logits = np.einsum("gi,ghi,ki->ghk", pi, np.eye(n_groups)[..., None] - pi, z).reshape(n_groups, -1)
        logits = self._at.slices[3]
        local = on_logits @ self._local[logits, logits] @ on_logits.T
        gradients = self._derivatives.of_expectations(np.eye(n_groups)[..., None] * used)
        return np.asarray(np.diag(local + self._through_rivals(gradients)) / used.sum() ** 2)

    def _through_rivals(self, gradients: Floats) -> Floats:
        on_centres = gradients[:, self._at.slices[0]]
        return np.asarray(on_centres @ self._widening @ on_centres.T)
