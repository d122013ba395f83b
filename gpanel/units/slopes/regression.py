"""The variance of Σ z·e from a unit's own regression, made unbiased under an AR(1) working model.

With M the residual maker of the own regression, e its residuals, K the kernel weights, C the working correlation
and ∘ the element-wise product,

    V = (z∘e)'K(z∘e) · z'Cz / z'(K∘MCM)z

The first factor is the usual sandwich. Under the working model its mean is σ²·z'(K∘MCM)z, where it should be
σ²·z'Cz, and the second factor removes that bias. Its degrees of freedom are Satterthwaite's (1946),

    ν = (Σz²)² / (z²)'(K∘K)(z²)
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import inverse_roots, principal_roots
from gpanel.panel import Panel
from gpanel.panel.kernels import Dependence, LagWeights
from gpanel.regression.basis import NEGLIGIBLE
from gpanel.regression.coefficients import project_out


def own_regressors(panel: Panel, series: Floats) -> Floats:
    """Series that are orthonormal within each unit and span ``series`` there; zero where it has fewer."""
    return panel.units.combine(inverse_roots(panel.units.gram(series, series)), series)


class OwnRegression:
    """Each unit's regression of ``gap``, which is y less the common part, on its own x and entity effects.

    Both come residualised. ``size`` is each unit's mean square of the terms that the gap is a difference of.
    Unless ``aligned``, Q is any orthonormal basis, which is much faster to find.

    Attributes
    ----------
    orthonormal
        Series Q with QQ' the projection on the unit's x: the orthonormal ones nearest to x itself.
    roots
        Each unit's matrix that makes Q from x.
    projector, rank
        Q'Q, which is the identity unless the unit's regression is singular, and its trace.
    residual, squares, df
        e, and each unit's e'e and degrees of freedom.
    noisy
        Whether a unit has residual variation to measure its noise by. A constant outcome has none, though the
        common part may leave it residuals.
    """

    def __init__(self, panel: Panel, regressors: Floats, gap: Floats, size: Floats, aligned: bool = True) -> None:
        units = panel.units
        self.panel = panel
        self.regressors = regressors
        roots = (principal_roots if aligned else inverse_roots)(units.gram(regressors, regressors))
        lengths = np.sqrt(np.einsum("iab,iab->ia", roots, roots))
        self.rank = np.count_nonzero(lengths, axis=1)
        if aligned:
            axes = roots / np.where(lengths > 0, lengths, 1.0)[..., None]
            roots = axes.transpose(0, 2, 1) @ roots
            self.projector = axes.transpose(0, 2, 1) @ axes
        else:
            self.projector = (lengths > 0)[..., None] * np.eye(len(regressors))
        self.roots = roots
        self.orthonormal = units.combine(roots, regressors)
        self.residual = project_out(panel, gap[None], self.orthonormal)[0]
        self.squares = units.dot(self.residual, self.residual)
        self.df = units.lengths - self.rank - panel.effects.per_unit(panel)
        self.noisy = (self.df > 0) & (self.squares > NEGLIGIBLE * size * units.lengths) & panel.outcome_varies

    def autocorrelations(self) -> tuple[Floats, Floats]:
        """Each unit's first-order autocorrelation of errors, and the pairs of rows behind it; 0 if it has no noise.

        Residuals of independent errors have the autocovariance −σ²·Σ q_t·q_{t−1}, over the columns q of all that
        was fitted. That is added back.
        """
        panel = self.panel
        fitted = np.vstack([self.orthonormal, panel.effects.entity.orthonormal(panel)])
        leverage = panel.units.dot(panel.lagged(fitted)[0], fitted).sum(axis=0)
        previous, paired = panel.lagged(self.residual)
        products = panel.units.dot(previous, self.residual) * self.df / np.where(self.noisy, self.squares, 1.0)
        pairs = np.where(self.noisy, panel.units.sum(paired), 0.0)
        return np.where(pairs > 0, (products + leverage) / np.maximum(pairs, 1.0), 0.0), pairs


@dataclass(frozen=True, eq=False)
class Kernels:
    """The kernel K, the AR(1) working correlation C, and the element-wise products K∘C and K∘K."""

    kernel: LagWeights
    working: LagWeights
    mixed: LagWeights
    squared: LagWeights

    @classmethod
    def build(cls, kernel: LagWeights, rho: float) -> Kernels:
        working = LagWeights(rho ** np.arange(len(kernel.weights)))
        return cls(kernel, working, kernel * working, kernel * kernel)


class QuadraticForms(NamedTuple):
    """V's three quadratic forms in z, each as (units, a, a) on some series."""

    sandwich: Floats  # (z∘e)'K(z∘e)
    target: Floats  # z'Cz
    expected: Floats  # z'(K∘MCM)z


class Sandwich:
    """The parts of V and ν for a block's units.

    No T×T matrix is formed. With l the columns of the entity effects, and M = I − QQ' − ll',

        MCM = C − (QH' + HQ') − (lh' + hl'),        H = CQ − Q(Q'CQ)/2 − l(l'CQ),        h = Cl − l(l'Cl)/2

    C and the last term are block-diagonal by entity, so one series can stand for all entities' columns of l.

    Attributes
    ----------
    own_correlation
        Q'CQ.
    trace
        tr(MCM). Under the working model, e'e has the mean σ² times this.
    """

    def __init__(self, own: OwnRegression, kernels: Kernels, dependence: Dependence) -> None:
        self.own = own
        self.kernels = kernels
        self.dependence = dependence
        panel = own.panel
        entities = panel.entities
        smooth = dependence.within_entities.apply
        q = own.orthonormal
        smooth_q = smooth(kernels.working, q)
        self.own_correlation = panel.units.gram(q, smooth_q)
        self._q_partners = smooth_q - panel.units.combine(self.own_correlation, q) / 2  # H
        self._levels = panel.effects.entity.orthonormal(panel)
        smooth_levels = smooth(kernels.working, self._levels)

        def on_levels(series: Floats) -> Floats:
            return entities.combine(entities.gram(series, self._levels), self._levels)

        self._q_partners -= on_levels(smooth_q)
        self._level_partners = smooth_levels - on_levels(smooth_levels) / 2  # h
        fitted = panel.units.dot(q, self._q_partners).sum(axis=0)
        fitted += panel.units.dot(self._levels, self._level_partners).sum(axis=0)
        self.trace = panel.units.lengths - 2 * fitted

    def forms(self, span: Floats) -> QuadraticForms:
        """The forms on series that lie in the span of the unit's x."""
        own = self.own
        kernel = self.kernels.kernel
        gram = self.dependence.gram
        by_entity = self.dependence.within_entities.gram
        # z'(K∘(q·h'))z = (z∘q)'K(z∘h), for each pair of columns.
        fitted = sum(gram(kernel, span * q, span * h) for q, h in zip(own.orthonormal, self._q_partners, strict=True))
        for level, partner in zip(self._levels, self._level_partners, strict=True):
            fitted = fitted + by_entity(kernel, span * level, span * partner)
        expected = by_entity(self.kernels.mixed, span) - fitted - np.swapaxes(fitted, 1, 2)
        on_own = own.panel.units.gram(span, own.orthonormal)
        target = on_own @ self.own_correlation @ on_own.transpose(0, 2, 1)
        return QuadraticForms(gram(kernel, span * own.residual), target, expected)

    def concentration(self, series: Floats) -> Floats:
        """(z²)'(K∘K)(z²) for each series z, as (units, series)."""
        return np.einsum("iaa->ia", self.dependence.gram(self.kernels.squared, series * series))

    @property
    def most_df(self) -> Floats:
        """The degrees of freedom that ν cannot exceed."""
        return np.maximum(np.minimum(self.own.df, self.dependence.n_terms - self.dependence.by_unit), 1.0)
