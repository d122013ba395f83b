"""Factorisations of Gram matrices that may be singular."""

from __future__ import annotations

import numpy as np

from gpanel._typing import Bools, Floats

# A column is collinear when the columns before it leave less than this share of its sum of squares.
COLLINEAR = 1e-11
TINY = 1e-300  # keeps 0/0 at 0, and the logarithm of an exact fit finite

_SQUARED_ROUNDING = 1e-24  # what rounding can leave of a sum of squares of about 1
_REGULAR = 1e-8  # a ratio of eigenvalues that is safely above COLLINEAR
_WELL_CONDITIONED = 1e-6  # squared singular values above this survive a Gram matrix with ten digits
_MANY_MATRICES = 64  # from here, a factorisation across all of them beats one LAPACK call each
_NO_SHARE = 1e-14  # a squared singular value that is rounding, where the largest is at most 1
_RELATIVE_RIDGE = 1e-12  # of the trace: above rounding, and below the share that counts as collinear
_ABSOLUTE_RIDGE = 1e-20  # makes a matrix of zeros invertible too


def ordered_cholesky(gram: Floats, floors: Floats, noise: Floats | None = None) -> tuple[Floats, Bools]:
    """The Cholesky factor of the columns whose pivot, taken in order, exceeds its floor; and which they are.

    ``gram`` is (k, k) and ``floors`` (k,). The factor is (kept, kept) and the mask (k,).
    ``noise`` is the Gram matrix of the columns' rounding errors, if the data has any. A pivot is the sum of squares
    of a combination c of the columns, and must then also exceed c'·noise·c.
    """
    # LAPACK is faster, and serves whenever no column has to go.
    try:
        factor = np.linalg.cholesky(gram)
        pivots = np.diag(factor) ** 2
        if (pivots > floors).all() and (noise is None or (pivots > floors + _rounding(factor, noise)).all()):
            return factor, np.ones(len(gram), dtype=bool)
    except np.linalg.LinAlgError:
        pass
    factor = np.zeros_like(gram)
    kept = np.zeros(len(gram), dtype=bool)
    for j in range(len(gram)):
        column = gram[j:, j] - factor[j:, :j] @ factor[j, :j]
        pivot = column[0]
        if pivot > floors[j]:
            factor[j:, j] = column / np.sqrt(pivot)
            kept[j] = True
            so_far = np.ix_(kept, kept)
            if noise is not None and pivot <= floors[j] + _rounding(factor[so_far], noise[so_far])[-1]:
                factor[j:, j] = 0.0
                kept[j] = False
    return factor[np.ix_(kept, kept)], kept


def _rounding(factor: Floats, noise: Floats) -> Floats:
    """c'·noise·c for each column, with c the column less its regression on the earlier ones."""
    combinations = np.diag(factor)[:, None] * np.linalg.inv(factor)
    return np.asarray((combinations @ noise * combinations).sum(axis=1))


def inverse_roots(grams: Floats, floor: float = _SQUARED_ROUNDING) -> Floats:
    """For Gram matrices A (..., k, k), matrices R with R'R = A⁺; null directions give rows of zeros.

    The series behind A are on a scale where their sum of squares over the panel is about 1, and
    ``floor`` is the size of rounding on that scale.
    """
    if grams.ndim != 3 or len(grams) < _MANY_MATRICES:
        return principal_roots(grams, floor)
    with np.errstate(all="ignore"):
        roots = inverse_cholesky(np.ascontiguousarray(grams.transpose(1, 2, 0)))
        # The traces of A and A⁻¹ bound its largest and smallest eigenvalues.
        clearly_regular = np.einsum("abi,abi->i", roots, roots) * (np.einsum("iaa->i", grams) * _REGULAR + floor) < 1
    roots = np.ascontiguousarray(roots.transpose(2, 0, 1))
    if not clearly_regular.all():
        roots[~clearly_regular] = principal_roots(grams[~clearly_regular], floor)
    return roots


def floored_inverse_roots(matrices: Floats, floors: Floats) -> Floats:
    """R with R'R = A⁻¹, for symmetric A (count, k, k) whose eigenvalues are first raised to their ``floors``."""
    stack = np.ascontiguousarray(matrices.transpose(1, 2, 0))
    with np.errstate(all="ignore"):
        above_floor = np.isfinite(inverse_cholesky(stack - np.eye(len(stack))[..., None] * floors)).all(axis=(0, 1))
        roots = np.ascontiguousarray(inverse_cholesky(stack).transpose(2, 0, 1))
    values, vectors = np.linalg.eigh(matrices[~above_floor])
    roots[~above_floor] = (
        vectors.transpose(0, 2, 1) / np.sqrt(np.maximum(values, floors[~above_floor, None]))[..., None]
    )
    return roots


def principal_roots(grams: Floats, floor: float = _SQUARED_ROUNDING) -> Floats:
    """R with R'R = A for each of the ``grams``, with the rows of R along the eigenvectors of A."""
    values, vectors = np.linalg.eigh(grams)
    largest = values[..., -1:]
    nonzero = values > COLLINEAR * largest + floor
    safe_values = np.where(nonzero, values, 1.0)
    scale = np.where(nonzero, 1.0 / np.sqrt(safe_values), 0.0)
    return np.swapaxes(vectors, -1, -2) * scale[..., None]


def inverse_cholesky(matrices: Floats) -> Floats:
    """Lower triangular R with R'R = A⁻¹, for matrices on the first two axes, (k, k, count).

    For many small matrices this is far faster than a LAPACK call each. One that is not positive definite gives NaN.
    """
    roots = np.zeros(matrices.shape)
    for j in range(len(matrices)):
        if j == 0:
            roots[0, 0] = 1 / np.sqrt(matrices[0, 0])
            continue
        earlier = roots[:j, :j]
        row = np.einsum("abi,bi->ai", earlier, matrices[:j, j])  # of the Cholesky factor
        roots[j, j] = 1 / np.sqrt(matrices[j, j] - np.einsum("ai,ai->i", row, row))
        roots[j, :j] = np.einsum("ai,abi->bi", row, earlier) * -roots[j, j]
    return roots


def combined(weights: Floats, arrays: Floats) -> Floats:
    """``weights`` (count, k) times ``arrays`` (k, ...). It is ``np.tensordot``, whose overhead is larger than this."""
    return (weights @ arrays.reshape(len(arrays), -1)).reshape(len(weights), *arrays.shape[1:])


def is_positive_definite(matrix: Floats) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def with_ridge(grams: Floats, reference: Floats | None = None) -> Floats:
    """Make Gram matrices (..., k, k) invertible by a ridge far below their size, or the size of ``reference``."""
    size = np.einsum("...aa->...", grams if reference is None else reference)
    ridged = np.array(grams, dtype=float)
    np.einsum("...aa->...a", ridged)[...] += np.asarray(_RELATIVE_RIDGE * size + _ABSOLUTE_RIDGE)[..., None]
    return ridged


def solve_vectors(matrices: Floats, vectors: Floats) -> Floats:
    """Solve a stack of systems (..., k, k) with one right-hand side (..., k) each."""
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def principal_axes(matrix: Floats) -> tuple[Floats, Floats]:
    """For a matrix of norm at most 1: its squared singular values above 0, descending, and their right vectors."""
    if len(matrix) >= matrix.shape[1]:
        return gram_axes(matrix.T @ matrix)
    values, vectors = gram_axes(matrix @ matrix.T)
    if len(values) == len(matrix) and values.min(initial=1.0) > _WELL_CONDITIONED:
        return values, vectors @ matrix / np.sqrt(values)[:, None]
    _, singular, axes = np.linalg.svd(matrix, full_matrices=False)
    return singular[singular**2 > _NO_SHARE] ** 2, axes[singular**2 > _NO_SHARE]


def gram_axes(gram: Floats) -> tuple[Floats, Floats]:
    """A matrix's principal axes and their sizes, from its Gram matrix."""
    values, vectors = np.linalg.eigh(gram)
    return values[values > _NO_SHARE][::-1], vectors.T[values > _NO_SHARE][::-1]


def diagonal_blocks(matrix: Floats, count: int) -> Floats:
    size = len(matrix) // count
    return np.asarray(matrix.reshape(count, size, count, size)[np.arange(count), :, np.arange(count)])
