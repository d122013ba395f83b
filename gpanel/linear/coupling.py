"""B: each unit's inner products of x* with an orthonormal basis of all that the groups share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.limits import chunks
from gpanel.linear.unit_sums import DenseSums, SparseSums, totals_of
from gpanel.panel.effects import Solver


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
