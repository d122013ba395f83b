"""Each unit's inner products with the orthonormal regressors Z of the common part γ, gathered block by block."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from gpanel._typing import Floats
from gpanel.linear.unit_sums import SparseSums, has_sparse_sums
from gpanel.panel.panel import Block
from gpanel.stacks import DenseStack, SparseStack, Stack
from gpanel.units.common_part import CommonPart


class CommonProducts:
    """Of ``count`` series. They stay sparse if a unit meets few of the effects, and there are more units than those."""

    def __init__(self, common: CommonPart, count: int) -> None:
        self._common = common
        panel = common.products.panel
        width = len(common.value)
        is_sparse = has_sparse_sums(panel) and panel.n_units * common.products.n_slopes > width
        self._values = None if is_sparse else np.empty((panel.n_units, count, width))
        self._blocks: list[list[Any]] = []

    def add(self, block: Block, w: Floats, series: Floats) -> None:
        """The next block's products of ``series``, given its common regressors ``w``."""
        part = block.panel
        on_regressors = part.units.gram(series, w) @ self._common.system.common_root
        if self._values is None:
            on_effects = SparseSums.of(part, series).matrices
            self._blocks.append([sparse.hstack([on_regressors[:, a], sums]) for a, sums in enumerate(on_effects)])
            return
        self._values[block.units, :, : len(w)] = on_regressors
        if (solver := self._common.products.solver) is not None:
            self._values[block.units, :, len(w) :] = solver.whiten(part.unit_period_sums(series))

    def stack(self) -> Stack:
        """As (units, count, γ)."""
        if self._values is not None:
            return DenseStack(self._values)
        products = self._common.products
        assert products.solver is not None
        basis = block_diag(np.eye(products.columns.n_common), products.solver.whiten(np.eye(products.panel.n_cells)))
        return SparseStack.of([sparse.vstack(blocks) for blocks in zip(*self._blocks, strict=True)], basis)
