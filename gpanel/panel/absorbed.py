"""Least squares on the dummies of several categorical effects, which are only ever held as sparse matrices.

The search refits the effects for every assignment that it tries. An iterative demeaner, such as pyhdfe's, would pass
over all rows each time. So their Gram matrix is factorised once instead. It falls into blocks where no entity links
two sets of levels, as with region × period effects.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from gpanel._typing import Floats, Ints
from gpanel.limits import MAX_TWO_WAY, check_limit
from gpanel.panel.layout import Layout
from gpanel.parallel import one_blas_thread

REDUNDANT = 1e-10  # a column that keeps less than this share of its squares is spanned by the others
STRIP_ROWS = 384  # enough for fast matrix products
_DENSE_FILL = 8  # a matrix is made dense when at least one cell in so many is filled
_LARGE_BLOCK = 1_000  # levels, beyond which a block's R is not written out


# The inverse root of a large Gram matrix, held as a Cholesky factor in strips of rows.
#
# LAPACK's pivoted Cholesky needs the whole square matrix. Strips hold only its upper half, and each is formed from
# sparse matrices when its turn comes.


def inverse_root(matrix: Floats) -> tuple[Floats, int]:
    """R with RR' a generalised inverse of ``matrix``, and its rank. Each column had the squares 1 to begin with."""
    root = np.zeros(matrix.shape)
    if matrix.diagonal().max() <= REDUNDANT:  # LAPACK takes the first pivot whatever its size
        return root, 0
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=REDUNDANT)
    inverse, _ = lapack.dtrtri(factor[:rank, :rank])
    root[pivots[:rank] - 1, :rank] = np.triu(inverse)  # LAPACK leaves the matrix's own entries below the diagonal
    return root, rank


class _Strip(NamedTuple):
    """Some rows of the factor: the inverse root of their diagonal block, and all that lies to its right."""

    rows: slice
    root: Floats
    right: Floats


@dataclass(frozen=True, eq=False)
class StepwiseRoot:
    """Acts as R with RR' a generalised inverse of H, by forward and backward substitution."""

    strips: list[_Strip]
    rank: int

    @classmethod
    def factorise(cls, upper_rows: Callable[[slice], Floats], size: int) -> StepwiseRoot:
        """``upper_rows`` gives some rows of H, from the first one's diagonal entry on."""
        strips: list[_Strip] = []
        rank = 0
        for start in range(0, size, STRIP_ROWS):
            rows = slice(start, min(start + STRIP_ROWS, size))
            height = rows.stop - start
            left_over = upper_rows(rows)
            for earlier in strips:
                above = earlier.right[:, start - earlier.rows.stop :]
                left_over -= above[:, :height].T @ above
            root, strip_rank = inverse_root(left_over[:, :height])
            strips.append(_Strip(rows, root, root.T @ left_over[:, height:]))
            rank += strip_rank
        return cls(strips, rank)

    def after(self, values: Floats) -> Floats:
        """values·R, for values (series, size)."""
        result = np.array(values, dtype=float)
        for rows, root, right in self.strips:
            result[:, rows] = result[:, rows] @ root
            result[:, rows.stop :] -= result[:, rows] @ right
        return result

    def transposed_after(self, values: Floats) -> Floats:
        """values·R'."""
        result = np.array(values, dtype=float)
        for rows, root, right in reversed(self.strips):
            result[:, rows] = (result[:, rows] - result[:, rows.stop :] @ right.T) @ root.T
        return result


class _Block(NamedTuple):
    """Levels that are connected. Their R is ``root``, with its rows times ``scale``."""

    levels: Ints
    scale: Floats
    root: StepwiseRoot

    def written_out(self) -> Floats:
        return self.root.after(np.diag(self.scale))


@dataclass(frozen=True, eq=False)
class AbsorbedSolver:
    """A matrix R with RR' a generalised inverse of H, the Gram matrix of the transformed dummies.

    R is ``root``, but for the ``large`` blocks. A redundant level gets the effect 0. ``constant`` is the direction of
    the constant among the coordinates, if that is left to an intercept.
    """

    root: Any
    large: Sequence[_Block]
    rank: int
    constant: Floats | None = None

    @classmethod
    def build(cls, layout: Layout, levels: Floats, centred: bool = False) -> AbsorbedSolver:
        """``levels`` are orthonormal series that span each entity's own effects. See also :class:`PeriodSolver`."""
        gram = dummy_gram(layout)
        links = entity_links(layout, levels)
        # NumPy and SciPy each bring a pool of threads, and the two slow each other down when they take turns.
        with one_blas_thread():
            blocks = [_factorise(members, gram, links[rows]) for members, rows in _blocks(gram, links)]
        # A level that meets no other has the root 1/√H, and there can be very many of them.
        diagonal = gram.diagonal()
        left = diagonal - np.asarray(links.power(2).sum(axis=0)).ravel()
        alone = left > REDUNDANT * diagonal
        for block in blocks:
            alone[block.levels] = False
        rank = int(alone.sum()) + sum(block.root.rank for block in blocks)
        small = [block for block in blocks if len(block.levels) <= _LARGE_BLOCK]
        large = [block for block in blocks if len(block.levels) > _LARGE_BLOCK]
        solver = cls(_assemble(small, np.flatnonzero(alone), left), large, rank)
        if not centred or len(levels):
            return solver
        constant = solver.whiten(layout.period_sums(layout.weigh(np.ones((1, layout.n_rows))))[0, 0])
        return replace(solver, rank=solver.rank - 1, constant=constant / np.linalg.norm(constant))

    def whiten(self, sums: Floats) -> Floats:
        """Turn inner products with the dummies (last axis) into ones with an orthonormal basis of them."""
        flat = sums.reshape(-1, sums.shape[-1])
        coordinates = np.asarray(flat @ self.root)
        for levels, scale, root in self.large:
            coordinates[:, levels] = root.after(flat[:, levels] * scale)
        return self._without_constant(coordinates).reshape(sums.shape)

    def unwhiten(self, coordinates: Floats) -> Floats:
        """Turn coefficients on that basis into effects."""
        flat = self._without_constant(coordinates.reshape(-1, coordinates.shape[-1]))
        effects = np.asarray(self.root @ flat.T).T
        for levels, scale, root in self.large:
            effects[:, levels] = root.transposed_after(flat[:, levels]) * scale
        return effects.reshape(coordinates.shape)

    def solve(self, sums: Floats) -> Floats:
        """The least-squares effects of series with these sums."""
        return self.unwhiten(self.whiten(sums))

    def inner_products(self, sums: Sequence[Any]) -> Floats:
        """For sparse matrices of sums (units, cells), each unit's Gram matrix of them after :meth:`whiten`."""
        coordinates = [sparse.csr_matrix(matrix @ self.root) for matrix in sums]
        gram = np.array([[np.asarray(a.multiply(b).sum(axis=1))[:, 0] for a in coordinates] for b in coordinates]).T
        for block, root in zip(self.large, self._large_roots, strict=True):
            in_block = np.stack([matrix[:, block.levels] @ root for matrix in sums], axis=1)
            gram += in_block @ in_block.transpose(0, 2, 1)
        if self.constant is not None:
            effects = replace(self, constant=None).unwhiten(self.constant)
            on_constant = np.array([matrix @ effects for matrix in sums]).T
            gram -= on_constant[:, :, None] * on_constant[:, None]
        return gram

    def inverse_entries(self, first: Ints, second: Ints) -> Floats:
        """Those of the matrix that :meth:`solve` applies, for these pairs of levels."""
        entries = np.array(self._small_inverse[first, second]).ravel()
        for block, inverse in zip(self.large, self._large_inverses, strict=True):
            places = np.full(self.root.shape[0], -1)
            places[block.levels] = np.arange(len(block.levels))
            inside = (places[first] >= 0) & (places[second] >= 0)
            entries[inside] = inverse[places[first[inside]], places[second[inside]]]
        if self.constant is not None:
            effects = replace(self, constant=None).unwhiten(self.constant)
            entries -= effects[first] * effects[second]
        return entries

    def solve_sparse(self, sums: Any) -> Any:
        """:meth:`solve` for a sparse matrix of sums. Where all blocks are small, the result is sparse too."""
        if self.constant is not None:
            return self.solve(sums.toarray())
        solved = sums @ self._small_inverse
        for block, inverse in zip(self.large, self._large_inverses, strict=True):
            solved = solved.toarray() if sparse.issparse(solved) else solved
            solved[:, block.levels] = sums[:, block.levels] @ inverse
        return solved

    @cached_property
    def _small_inverse(self) -> Any:
        return self.root @ self.root.T

    @cached_property
    def _large_inverses(self) -> list[Floats]:
        return [root @ root.T for root in self._large_roots]

    @cached_property
    def _large_roots(self) -> list[Floats]:
        """A unit meets few levels, so for many units a few rows of R cost less than a substitution each."""
        return [block.written_out() for block in self.large]

    def _without_constant(self, coordinates: Floats) -> Floats:
        if self.constant is None:
            return coordinates
        return coordinates - np.outer(coordinates @ self.constant, self.constant)


def sums_by(raw: Floats, cells: Ints, bounds: Ints, n_cells: int) -> Any:
    """The totals of one series in each of ``cells`` (terms, rows), for each run of rows between ``bounds``.

    The sparse matrix may hold a total in several pieces, until its ``sum_duplicates`` is called.
    """
    shape = (len(bounds) - 1, n_cells)
    return sparse.csr_matrix((np.repeat(raw, len(cells)), cells.T.flatten(), bounds * len(cells)), shape=shape)


def effect_sums(layout: Layout, raw: Floats, bounds: Ints) -> Any:
    """The sums of ``raw`` at each level of the layout's own effects, with each total in one piece."""
    totals = sums_by(raw, layout.effect_cells, bounds, layout.n_cells)
    totals.sum_duplicates()
    return totals


def dummy_gram(layout: Layout) -> Any:
    """The Gram matrix of the weighted and whitened dummies."""
    roots = np.ones(layout.n_rows) if layout.root_weights is None else layout.root_weights
    if not layout.rho and len(layout.effect_cells) == 1:
        return sparse.diags(np.bincount(layout.effect_cells[0], roots**2, layout.n_cells)).tocsr()
    dummies = effect_sums(layout, roots, np.arange(layout.n_rows + 1))
    if layout.rho:
        carry, scale = layout.prais_winsten
        dummies = sparse.diags([scale, -(carry * scale)[1:]], [0, -1], format="csr") @ dummies
    return (dummies.T @ dummies).tocsr()


def entity_links(layout: Layout, levels: Floats) -> Any:
    """U with H = D'D − U'U: the dummies' inner products with each entity's own orthonormal effects."""
    by_level = [effect_sums(layout, level, layout.entities.bounds) for level in layout.weigh_transposed(levels)]
    return sparse.vstack([sparse.csr_matrix((0, layout.n_cells)), *by_level], format="csr")


def _blocks(gram: Any, links: Any) -> Iterator[tuple[Ints, Ints]]:
    """Each set of several levels that rows or entities connect, and its rows of ``links``."""
    anchors = links.indices[links.indptr[:-1]]
    ends = (np.repeat(anchors, np.diff(links.indptr)), links.indices)
    graph = sparse.csr_matrix((np.ones(links.nnz), ends), shape=gram.shape) + abs(gram)
    count, block_of = connected_components(graph, directed=False)
    members, rows = (
        np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes, minlength=count))[:-1])
        for codes in (block_of, block_of[anchors])
    )
    return ((own, own_rows) for own, own_rows in zip(members, rows, strict=True) if len(own) > 1)


def _factorise(members: Ints, gram: Any, links: Any) -> _Block:
    """One block of H = ``gram`` − U'U, from its rows ``links`` of U."""
    check_limit(
        len(members),
        MAX_TWO_WAY,
        "The number of absorbed levels that are all connected through rows or entities",
        "Absorb coarser effects, or ones that lie within regions.",
    )
    # A redundant level is left with the rounding errors of those before it, which are small beside a heavy one.
    gram = gram[members]
    squares = gram[:, members].diagonal()
    order = np.argsort(squares, kind="stable")
    levels = members[order]
    scale = squares[order] ** -0.5
    gram = gram[order][:, levels].tocsr()
    by_level = links[:, levels].T.tocsr()
    if np.prod(by_level.shape, dtype=float) <= _DENSE_FILL * by_level.nnz:
        by_level = by_level.toarray()

    def upper_rows(rows: slice) -> Floats:
        right = slice(rows.start, None)
        taken = by_level[rows] @ by_level[right].T
        strip = gram[rows, right].toarray()
        strip -= taken.toarray() if sparse.issparse(taken) else taken
        strip *= scale[rows, None] * scale[right]
        return np.asarray(strip)

    return _Block(levels, scale, StepwiseRoot.factorise(upper_rows, len(levels)))


def _assemble(blocks: list[_Block], alone: Ints, diagonal: Floats) -> Any:
    """R, from these blocks and from the levels that stand ``alone``."""
    size = len(diagonal)
    if size**2 <= _DENSE_FILL * sum(len(block.levels) ** 2 for block in blocks):
        dense = np.zeros((size, size))
        dense[alone, alone] = diagonal[alone] ** -0.5
        for block in blocks:
            dense[np.ix_(block.levels, block.levels)] = block.written_out()
        return dense
    rows = np.concatenate([alone, *(np.repeat(block.levels, len(block.levels)) for block in blocks)])
    columns = np.concatenate([alone, *(np.tile(block.levels, len(block.levels)) for block in blocks)])
    values = np.concatenate([diagonal[alone] ** -0.5, *(block.written_out().ravel() for block in blocks)])
    filled = values != 0
    return sparse.csr_matrix((values[filled], (rows[filled], columns[filled])), shape=(size, size))
