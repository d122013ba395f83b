"""The model with group-specific slopes, reduced to a few small matrices per unit."""

from __future__ import annotations

import inspect
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from gpanel._typing import Floats
from gpanel.exceptions import DataError
from gpanel.linalg import gram_axes, inverse_roots, is_positive_definite, principal_axes
from gpanel.linear.coupling import Coupling, Deferred
from gpanel.linear.products import Products
from gpanel.linear.unit_sums import DenseSums, SparseSums

_ABSORBED = 1e-9  # the share of a common regressor that the units' own regressors must leave, for it to be estimated
_SMALL_COUPLING = 1_000_000  # numbers up to which B is faster as a dense array
_CG_TOLERANCE = 1e-10  # of the size of the right-hand side
_CG_STEPS = 5_000
# SciPy 1.12 renamed this argument.
_RELATIVE_TOLERANCE = "rtol" if "rtol" in inspect.signature(cg).parameters else "tol"


@dataclass(frozen=True, eq=False)
class SlopeSystem:
    """The sum of squared residuals when unit i has slopes θ_i:

        total + Σ_i (θ_i'A_iθ_i − 2 b_i'θ_i + 2 θ_i'B_iγ) + γ'γ

    γ holds the common coefficients and time effects, on an orthonormal basis of their regressors.

    Attributes
    ----------
    gram, moment, coupling
        A_i, b_i and B_i, stacked over units.
    pooled_loss
        Each unit's share of ``total``: its squared loss in the one-group fit.
    common_root
        Maps the first entries of γ to coefficients on w*; the others are whitened time effects.
    """

    gram: Floats
    moment: Floats
    coupling: Coupling
    pooled_loss: Floats
    common_root: Floats

    @classmethod
    def build(cls, products: Products) -> SlopeSystem:
        """Reduce a model whose time effects, if any, are common."""
        gram = products.gram
        x = products.columns.x
        w = products.columns.w
        y = products.columns.y
        root = np.linalg.inv(np.linalg.cholesky(gram[:, w, w].sum(axis=0))).T
        coupling = Coupling(gram[:, x, w] @ root)
        sums = products.held_sums()
        if products.solver is not None and not products.n_slopes:
            coupling = Coupling(np.empty((len(gram), 0, coupling.shape[2] + products.panel.n_cells)))
        elif products.solver is not None and sums is not None:
            dense = isinstance(sums, np.ndarray)
            held = DenseSums(sums) if isinstance(sums, np.ndarray) else sums
            coupling = Coupling(coupling.explicit, Deferred(held, products.solver))
            n_units, p, width = coupling.shape
            if n_units * p * width <= _SMALL_COUPLING or (dense and width > n_units * p):
                coupling = coupling.made_explicit("the search")
        return cls(gram[:, x, x].copy(), gram[:, x, y].copy(), coupling, gram[:, y, y].copy(), root)

    def common_fit(self) -> Floats:
        """γ in the fit in which every unit has slopes of its own."""
        if not np.prod(self.coupling.shape):
            return np.zeros(self.coupling.shape[2])
        roots = inverse_roots(self.gram)
        n_units, p, width = self.coupling.shape
        inverses = roots.transpose(0, 2, 1) @ roots
        if self.coupling.deferred is not None and isinstance(self.coupling.deferred.sums, SparseSums):
            return self._iterated_common_fit(inverses)
        # With the slopes concentrated out, γ solves (I − C'C)γ = −C'm, for C_i = R_i·B_i and m_i = R_i·b_i.
        target = -self.coupling.transposed(np.einsum("iab,ib->ia", inverses, self.moment))
        if width > n_units * p:
            coupling = (roots @ self.coupling.explicit).reshape(-1, width)
            left = np.eye(len(coupling)) - coupling @ coupling.T
            if is_positive_definite(left - _ABSORBED * np.eye(len(left))):
                return np.asarray(
                    target + np.linalg.solve(left, coupling @ target) @ coupling
                )  # by Woodbury's identity
            taken, axes = principal_axes(coupling)
        else:
            gram = self.coupling.transformed_gram(roots)
            if is_positive_definite((1 - _ABSORBED) * np.eye(width) - gram):
                return np.linalg.solve(np.eye(width) - gram, target)
            taken, axes = gram_axes(gram)
        # What the units' own regressors explain entirely stays at its one-group value.
        gains = np.divide(1.0, 1 - taken, out=np.zeros_like(taken), where=1 - taken > _ABSORBED)
        return np.asarray((axes @ target * gains) @ axes)

    def _iterated_common_fit(self, inverses: Floats) -> Floats:
        """The same by conjugate gradients: (I − ΣB_i'A_i⁺B_i)γ = −ΣB_i'A_i⁺b_i, for the ``inverses`` A_i⁺."""

        def through_slopes(moments: Floats) -> Floats:
            return self.coupling.transposed(np.einsum("iab,ib->ia", inverses, moments))

        width = self.coupling.shape[2]
        system = LinearOperator(
            (width, width), lambda v: v - through_slopes(self.coupling.times(v[None])[0]), dtype=float
        )
        floor = _CG_TOLERANCE * np.sqrt(self.pooled_loss.sum())
        options = {_RELATIVE_TOLERANCE: _CG_TOLERANCE, "atol": floor, "maxiter": _CG_STEPS}
        common, failure = cg(system, -through_slopes(self.moment), **options)
        if failure:
            raise DataError(
                f"The solver for the time or absorbed effects did not converge in {_CG_STEPS:,} steps: the units' own "
                "slopes leave some of them almost undetermined. Use coarser effects, or fit without weighting."
            )
        return np.asarray(common)

    def unit_fits(self) -> tuple[Floats, Floats, Floats]:
        """That fit's slopes, its γ, and the rank of each unit's regression."""
        roots = inverse_roots(self.gram)
        common = self.common_fit()
        moment = np.einsum("iab,ib->ia", roots, self.moment - self.coupling.times(common[None])[0])
        return np.einsum("iab,ia->ib", roots, moment), common, roots.any(axis=2).sum(axis=1)
