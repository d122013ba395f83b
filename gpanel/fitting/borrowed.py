"""A regression at another fit's probabilities, as in ``fit(membership=res)``.

Let s_i be the estimates that sorted unit i, and p_ig its probabilities. The unit's own coefficients b_i in the new
regression may share some of their noise with s_i:

    E[b_i | s_i, group g] = r_g + Γ·s_i,    so    E[b_i | s_i] = Σ_g p_ig·r_g + Γ·s_i

So a regression on x·p_ig alone gives B_g = r_g + Γ·μ_g, where μ is the regression of s on the probabilities. The
groups' coefficients are r_g + Γ·m_g, for their means m_g = Σ_i p_ig·s_i / Σ_i p_ig. Therefore

    β_g = B_g − Γ·(μ_g − m_g)

Γ comes from a second regression, on x·p_ig and x·s_i. Where memberships are certain, μ = m, and β is least squares.

Counting each unit in each group by p_ig would be right only for r_g = 0. Whatever the sorting did not see, such as
another outcome, would be pulled towards the other groups.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.linalg import TINY
from gpanel.mixture.expectations import ProbabilityError
from gpanel.mixture.fit import MixtureFit
from gpanel.panel import Panel
from gpanel.panel.columns import Columns
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.covariance.base import Covariance
from gpanel.regression.kinds import ORDINARY
from gpanel.regression.products import Products, check_size

_COLLINEAR = 1e-8  # of the largest singular value
_MOST_LEVERAGE = 0.99


@dataclass(frozen=True, eq=False)
class _Sorted:
    """The ``probabilities`` (groups, units), and s_i as ``scores`` (k, units) on the k ``axes`` that part the groups.

    A unit that is not ``measured`` in every direction has its expected score in those that it lacks.
    """

    probabilities: Floats
    scores: Floats
    measured: Bools
    axes: Floats

    @classmethod
    def of(cls, mixture: MixtureFit, places: Ints) -> _Sorted:
        """For the mixture's units at these ``places``."""
        units = mixture.units
        assert units is not None
        roots = units.precision_roots
        expected = mixture.probabilities.T @ units.centres
        misfits = units.z_scores - np.einsum("iab,ib->ia", roots, expected)
        estimates = expected + np.einsum("iab,ib->ia", np.linalg.pinv(roots), misfits)

        # Fisher's discriminants, (V + Σ)⁻¹(θ_h − θ_1), at the mean precision.
        precision = np.einsum("iab,iac->bc", roots, roots) / len(roots)
        gaps = (units.centres[1:] - units.centres[0]).T
        discriminants = np.linalg.solve(np.eye(len(precision)) + precision @ units.spread, precision @ gaps)
        axes, sizes, _ = np.linalg.svd(discriminants, full_matrices=False)
        axes = axes[:, sizes > _COLLINEAR * sizes[0]]
        scores = (estimates @ axes)[places].T
        measured = units.rank[places] == units.rank.max()
        return cls(mixture.probabilities[:, places], scores - scores.mean(axis=1, keepdims=True), measured, axes)


class _Interacted:
    """The regression on x times each of the units' ``factors``, of which the first ``n_groups`` are probabilities.

    Attributes
    ----------
    vector, known
        A block of coefficients for each factor, and then the common ones; and whether the data determines each.
    scores
        Each coefficient is Σ_it a_it·y_it. These are each unit's sums of a times the residual.
    """

    def __init__(self, panel: Panel, factors: Floats, n_groups: int) -> None:
        expanded, to_blocks = _expanded(panel, factors, n_groups)
        self._panel = panel
        self._fit = ORDINARY.fit(Products.build(expanded), np.zeros(panel.n_units, dtype=int), 1)
        self._influence = to_blocks @ self._fit.influence
        self.paths = self._fit.coefficients.paths
        self.vector = to_blocks @ np.nan_to_num(self._fit.coefficients.vector)
        self.known = to_blocks @ ~self._fit.coefficients.known == 0
        self.scores = self._sums(lambda part, weights, residual: weights * residual)

    def leverages(self) -> Floats:
        """Each unit's share in the sum of a², as (coefficients, units)."""
        squares = self._sums(lambda part, weights, residual: weights**2)
        return np.asarray(squares / (squares.sum(axis=1, keepdims=True) + TINY))

    def exposure(self, slopes: Floats) -> Floats:
        """Each unit's sums of a·x'``slopes``, as (coefficients, units)."""
        return self._sums(lambda part, weights, residual: weights * (slopes @ part.residualise(part.x)))

    def _sums(self, function: Callable[[Panel, Floats, Floats], Floats]) -> Floats:
        sums = []
        for block, design, residual in self._fit.partialled():
            part = self._panel.block(block.units).panel
            sums.append(part.units.sum(function(part, self._influence @ design, residual)))
        return np.hstack(sums)


def at_probabilities(products: Products, mixture: MixtureFit, places: Ints) -> tuple[Coefficients, Covariance]:
    """The panel's units are those at ``places`` in the ``mixture``. The covariance is clustered by unit."""
    panel = products.panel
    units = _Sorted.of(mixture, places)
    probabilities, scores = units.probabilities, units.scores
    n_groups, p = len(probabilities), panel.n_slopes
    own, controls = slice(n_groups * p), slice(n_groups * p, (n_groups + len(scores)) * p)
    plain = _Interacted(panel, probabilities, n_groups)
    controlled = _Interacted(panel, np.vstack([probabilities, scores]), n_groups)
    gamma = controlled.vector[controls].reshape(-1, p)

    # μ and m are sums over the units' scores, in which each unit counts as it does in the regression.
    weights = _unit_weights(panel)
    to_mu = np.linalg.pinv(probabilities * np.sqrt(weights), _COLLINEAR).T * np.sqrt(weights)
    totals = (probabilities * weights * units.measured).sum(axis=1, keepdims=True)
    per_probability = weights * units.measured / (totals + TINY)
    to_m = probabilities * per_probability
    mu, m = to_mu @ scores.T, to_m @ scores.T
    vector = plain.vector.copy()
    vector[own] -= ((mu - m) @ gamma).ravel()

    # Each unit's share in the error at given probabilities: through B, μ, m and Γ.
    beside_mu = gamma.T @ (scores - mu.T @ probabilities)
    beside_m = gamma.T @ (scores - m[..., None])  # as (groups, p, units)
    through_means = to_m[:, None] * beside_m - to_mu[:, None] * beside_mu
    direct = plain.scores.copy()
    direct[own] += through_means.reshape(n_groups * p, -1) - np.kron(mu - m, np.eye(p)) @ controlled.scores[controls]

    # The derivatives of r and of Γ·m in each p_ig carry the mixture's error. At a rival maximum, m is its centres.
    r = plain.vector[own].reshape(n_groups, p) - mu @ gamma
    of_r, of_m = np.zeros((2, len(vector), *mixture.probabilities.shape))
    for g in range(n_groups):
        of_r[:, g, places] = -plain.exposure(r[g])
        of_m[g * p : (g + 1) * p, g, places] = beside_m[g] * per_probability[g]
    on_centres = np.zeros((len(vector), n_groups * len(units.axes)))
    on_centres[own] = np.kron(np.eye(n_groups), (units.axes @ gamma).T)
    error = ProbabilityError(mixture)
    influence, rest = error.by_unit(of_r + of_m)
    rest += error.of_rivals(of_r, on_centres)

    # A residual is too small by its unit's leverage, as in HC2. The degrees of freedom are Satterthwaite's.
    leverages = plain.leverages()
    df = 1 / ((leverages**2).sum(axis=1) + TINY) - 1
    influence[:, places] += direct / np.sqrt(1 - leverages.clip(max=_MOST_LEVERAGE))
    covariance = Covariance(influence @ influence.T + rest, panel.n_units - 1, coefficient_df=df.clip(TINY))
    coefficients = Coefficients.from_vector(np.where(plain.known, vector, np.nan), n_groups, p)
    return replace(coefficients, paths=plain.paths), covariance


def _expanded(panel: Panel, factors: Floats, n_groups: int) -> tuple[Panel, Floats]:
    """The panel with x times each of the units' ``factors``, and the map from its coefficients to theirs.

    The probabilities sum to 1. So a group-specific constant keeps its first column whole, as the effects expect.
    """
    columns = panel.columns
    p, n_slopes = columns.n_slopes, len(factors) * columns.n_slopes
    check_size(panel, n_slopes + columns.n_common + 1)
    values = np.vstack([*(panel.x * panel.units.spread(factor) for factor in factors), panel.values[columns.shared]])
    to_blocks = np.eye(n_slopes + columns.n_common)
    intercept = None if columns.intercept is None else n_slopes
    if columns.has_group_intercept:
        intercept = 0
        values[0] = panel.x[0]
        to_blocks[: n_groups * p : p, 0] = 1.0
    blocks = Columns(n_slopes, columns.n_common, intercept)
    return replace(panel, values=values, columns=blocks, rounding=None), to_blocks


def _unit_weights(panel: Panel) -> Floats:
    """Each unit's shares in the variation of the group-specific regressors."""
    squares = panel.units.sum(panel.residualise(panel.x) ** 2)
    return np.asarray((squares / (squares.sum(axis=1, keepdims=True) + TINY)).sum(axis=0))
