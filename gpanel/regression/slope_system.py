"""The model with group-specific slopes, reduced to a few small matrices per unit."""

from __future__ import annotations

import inspect
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from gpanel._typing import Floats, Ints
from gpanel.exceptions import DataError
from gpanel.limits import chunks
from gpanel.linalg import gram_axes, inverse_roots, is_positive_definite, principal_axes
from gpanel.panel.effects import Solver
from gpanel.regression.products import Products
from gpanel.regression.unit_sums import DenseSums, SparseSums, totals_of

_ABSORBED = 1e-9  # the share of a common regressor that the units' own regressors must leave, for it to be estimated
_SMALL_COUPLING = 1_000_000  # numbers up to which B is faster as a dense array
_CG_TOLERANCE = 1e-10  # of the size of the right-hand side
_CG_STEPS = 5_000
# SciPy 1.12 renamed this argument.
_RELATIVE_TOLERANCE = "rtol" if "rtol" in inspect.signature(cg).parameters else "tol"


# B: each unit's inner products of x* with an orthonormal basis of all that the groups share.


class Deferred(NamedTuple):
    """B's columns for the shared effects of a large panel, which are ``solver.whiten(sums)`` but are never formed."""

    sums: SparseSums | DenseSums
    solver: Solver


@dataclass(frozen=True, eq=False)
class Coupling:
    """B as (units, p, width): the ``explicit`` columns, and then any ``deferred`` ones."""

    explicit: Floats
    deferred: Deferred | None = None

    @property
    def shape(self) -> tuple[int, int, int]:
        n_units, p, width = self.explicit.shape
        return n_units, p, width + (self.deferred.sums.shape[2] if self.deferred else 0)

    def totals(self, members: Floats) -> Floats:
        """ΣB_i over each group: indicators (starts, groups, units) give (starts, groups, p, width)."""
        if self.deferred is None:
            return totals_of(self.explicit, members)
        on_effects = self.deferred.solver.whiten(totals_of(self.deferred.sums, members))
        if not self.explicit.size:
            return on_effects
        return np.concatenate([totals_of(self.explicit, members), on_effects], axis=-1)

    def times(self, common: Floats) -> Floats:
        """B_i·γ: values of γ (starts, width) give (starts, units, p)."""
        n_units, p, width = self.explicit.shape
        if self.deferred is not None and not width:
            return self.deferred.sums.against(self.deferred.solver.unwhiten(common))
        shift = (common[:, :width] @ self.explicit.reshape(n_units * p, width).T).reshape(len(common), n_units, p)
        if self.deferred is not None:
            shift += self.deferred.sums.against(self.deferred.solver.unwhiten(common[:, width:]))
        return shift

    def transposed(self, values: Floats) -> Floats:
        """ΣB_i'v_i: (units, p) gives (width,)."""
        total = np.einsum("ia,iam->m", values, self.explicit)
        if self.deferred is None:
            return np.asarray(total)
        return np.concatenate([total, self.deferred.solver.whiten(self.deferred.sums.transposed(values))])

    def transformed_gram(self, roots: Floats) -> Floats:
        """Σ(R_i·B_i)'(R_i·B_i) for matrices ``roots`` (units, p, p), with no copy of B."""
        parts = [self.explicit]
        if self.deferred is not None:
            parts.append(self.deferred.sums.dense("the common part"))
        n_units, p, width = self.shape

        def of_units(units: slice) -> Floats:
            flat = (roots[units] @ np.concatenate([part[units] for part in parts], axis=2)).reshape(-1, width)
            return flat.T @ flat

        gram = reduce(np.add, map(of_units, chunks(n_units, p * width)))
        if self.deferred is not None:
            effects = slice(self.explicit.shape[2], None)
            gram[:, effects] = self.deferred.solver.whiten(gram[:, effects])
            gram[effects] = self.deferred.solver.whiten(gram[effects].T).T
        return gram

    def take(self, units: Ints, weights: Floats) -> Coupling:
        deferred = self.deferred and Deferred(self.deferred.sums.take(units, weights), self.deferred.solver)
        return Coupling(self.explicit[units] * weights[:, None, None], deferred)

    def without_columns(self) -> Coupling:
        return Coupling(self.explicit[:, :, :0])

    def made_explicit(self, purpose: str) -> Coupling:
        if self.deferred is None:
            return self
        sums, solver = self.deferred
        return Coupling(np.concatenate([self.explicit, solver.whiten(sums.dense(purpose))], axis=2))

    def compressed(self) -> Coupling:
        """With no more columns than rows, if all are explicit; the fit depends on B only through BB'."""
        n_units, p, width = self.shape
        if width <= n_units * p or self.deferred is not None:
            return self
        triangle = np.asarray(np.linalg.qr(self.explicit.reshape(-1, width).T, mode="r"))
        return replace(self, explicit=triangle.T.reshape(n_units, p, -1))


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
        """γ by conjugate gradients: (I − ΣB_i'A_i⁺B_i)γ = −ΣB_i'A_i⁺b_i, for the ``inverses`` A_i⁺."""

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
        """The slopes and γ of the fit in which each unit has its own slopes, and the rank of each unit's regression."""
        roots = inverse_roots(self.gram)
        common = self.common_fit()
        moment = np.einsum("iab,ib->ia", roots, self.moment - self.coupling.times(common[None])[0])
        return np.einsum("iab,ia->ib", roots, moment), common, roots.any(axis=2).sum(axis=1)
