"""The tail of the maximum of a multivariate t in four or more dimensions.

Write the d coordinates as a_j'Z, for unit vectors a_j with a_j'a_k = ρ_jk and a spherical t vector Z.
The event splits by which coordinate is the largest. Let Z lie at an angle θ from a_j, in a direction v
orthogonal to a_j, and let b_k be the part of a_k orthogonal to a_j. Coordinate j is the largest on the cone

    cot θ ≥ max over k of f_k'v,        f_k = b_k / (1 − ρ_jk).

The f_k are the cone's *faces*, and the right-hand side is its *opening* in direction v. As ‖Z‖, θ and v
are independent,

    P(max > c) = P(t > c) · Σ_j E_v P(cot θ ≥ the opening of cone j in direction v | ‖Z‖ cos θ > c).

The conditional probability, the *captured share*, is the same function of the opening for every cone, and
is tabulated once. Only the mean over v uses a fixed point set. The tail is a sum of positive terms, and
singular matrices need no special care.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.stats import qmc

from gpanel._typing import Bools, Floats, Ints
from gpanel.student import survival

PRECISION = 1.2e-3  # the relative standard error aimed at, by an estimate that overstates it

# The point set. Counts are powers of two, at which a Sobol' sequence is balanced.
_FIRST_POINTS = 1_024  # for each cone, in the pass that measures its variance
_BATCHES = 16  # parts of that pass, whose spread gives the variance
_AT_A_TIME = 8_192  # bounds the working arrays of the second pass
_MOST_POINTS = 32_768  # for each cone
_HIGH_DIMENSION = 20  # the stored point sets grow as d², so from here they have fewer points
_MOST_POINTS_HIGH = _MOST_POINTS // 8
_SOBOL_BITS = 30  # the binary digits of SciPy's Sobol' points
_VARIANCE_DECAY = 1.25  # a cone's variance is taken to fall as points^-1.25, faster than with random points

# Few cones average out less of each other's error, and cost less, so they get more points.
_MANY_CONES = 8
_FIRST_POINTS_FEW = 4 * _FIRST_POINTS
_TIGHTENING_FEW = 1.5

# Cotangents x are tabulated by u = x / (|x| + unit), which maps the line onto (−1, 1).
_BINS = 512  # of the histogram of openings
_KNOTS = 128  # fewer than the bins, since each costs an incomplete beta function
_KNOT_PLACES = (np.arange(_KNOTS) + 0.5) / _KNOTS * 2 - 1
_LEAST_SQUARED_UNIT = 0.25  # keeps the table from collapsing onto x = 0 when c is small
_BIN_MARGIN = 1e-3  # keeps u = 1 inside the last bin

_SAME = 1e-11  # coordinates whose correlation is closer than this to 1 count once
_LEAST_MASS = 1e-308  # avoids 0/0 where the tail underflows
_LEAST_VARIANCE = 1e-300  # the same, for the variance aimed at


def cone_tail(near: Floats, df: Floats, corr: Floats, precision: float = PRECISION) -> Callable[[Floats], Floats]:
    """P(max > c) as a function of c, with the relative ``precision`` for c about ``near``.

    ``near``, ``df`` (ν) and c are (matrices,), and ``corr`` (R) is (matrices, d, d). The openings do not
    depend on c, so a search for a quantile pays for the point set only once.
    """
    size = corr.shape[1]
    unit = _cotangent_unit(near, df, size)
    captured = _captured_shares(unit, df, size)
    shares_near = captured(near)

    repeated = np.asarray(np.triu(corr > 1 - _SAME, 1).any(axis=1))
    faces = (_faces(corr, repeated) / unit[:, None, None, None]).astype(np.float32)
    histograms = np.empty((len(corr), _BINS))
    for matrix in range(len(corr)):
        distinct_cones = faces[matrix, ~repeated[matrix]]
        histograms[matrix] = _opening_histogram(distinct_cones, shares_near[matrix], precision)

    def tail(c: Floats) -> Floats:
        shares = shares_near if c is near else captured(c)
        return survival(c, df) * (histograms * shares).sum(axis=1)

    return tail


def _cotangent_unit(c: Floats, df: Floats, size: int) -> Floats:
    """A typical cot θ given that the coordinate exceeds c. The angles that matter narrow as c grows."""
    squared = np.maximum(c, 0.0) ** 2
    typical_square = squared * df / (df + squared) / (size - 1)
    return np.sqrt(np.maximum(typical_square, _LEAST_SQUARED_UNIT))


def _captured_shares(unit: Floats, df: Floats, size: int) -> Callable[[Floats], Floats]:
    """As a function of c, the share of "coordinate > c" inside a cone of each opening: (matrices, bins)."""
    cotangent = unit[:, None] * _KNOT_PLACES / (1 - np.abs(_KNOT_PLACES))
    cosine = cotangent / np.sqrt(1 + cotangent**2)
    # On the sphere x = cot θ has a density ∝ (1 + x²)^(−d/2), and dx/du ∝ (1 − |u|)⁻².
    density = (1 + cotangent**2) ** (-size / 2) / (1 - np.abs(_KNOT_PLACES)) ** 2

    def captured(c: Floats) -> Floats:
        mass = np.repeat(density * _exceedance(c, df, cosine, size), _BINS // _KNOTS, axis=1)
        at_narrower_angles = np.cumsum(mass[:, ::-1], axis=1)[:, ::-1]
        total = np.maximum(at_narrower_angles[:, :1], _LEAST_MASS)
        # An opening stands at the middle of its bin, so it captures half of that bin.
        return (at_narrower_angles - mass / 2) / total

    return captured


def _exceedance(c: Floats, df: Floats, cosine: Floats, size: int) -> Floats:
    """P(‖Z‖ cos θ > c | θ), for cosines (matrices, knots)."""
    # Where c and the cosine differ in sign, the radius does not matter.
    exceeds = np.repeat((c <= 0)[:, None], _KNOTS, axis=1).astype(float)
    rows, columns = np.nonzero((c > 0)[:, None] == (_KNOT_PLACES > 0))
    radius = c[rows] / cosine[rows, columns]
    freedom = df[rows]
    # ‖Z‖²/d is F(d, ν), so P(‖Z‖ > r) is the incomplete beta function I(ν/2, d/2) at ν / (ν + r²).
    beyond = special.betainc(freedom / 2, size / 2, freedom / (freedom + radius**2))
    exceeds[rows, columns] = np.where(c[rows] > 0, beyond, 1 - beyond)
    return exceeds


def _faces(corr: Floats, repeated: Bools) -> Floats:
    """The f_k of every cone, as (matrices, d cones, d − 1 faces, d − 1 coordinates of v).

    ``repeated`` (matrices, d) marks the coordinates that duplicate an earlier one.
    """
    axes = _unit_vectors(corr)
    rivals = _rivals(repeated)
    rho = np.take_along_axis(corr, rivals, axis=2)
    own = axes[:, :, None]
    others = axes[np.arange(len(corr))[:, None, None], rivals]

    # A Householder reflection takes a_j to the first axis, so the other entries of the reflected a_k are b_k.
    # It reflects along a_j ± e_1, with the sign that avoids cancellation.
    side = np.where(own[..., :1] < 0, -1.0, 1.0)
    along_normal = rho[..., None] + side * others[..., :1]
    orthogonal = others[..., 1:] - own[..., 1:] * along_normal / (1 + np.abs(own[..., :1]))
    return orthogonal / np.maximum(1 - rho, _SAME)[..., None]


def _unit_vectors(corr: Floats) -> Floats:
    """The a_j, as the rows of a root A with AA' = R: (matrices, d, d)."""
    values, vectors = np.linalg.eigh(corr)
    # An eigenvector's sign is arbitrary. Fixing it against an irrational vector makes the result repeatable.
    reference = np.sqrt(np.arange(1, corr.shape[1] + 1))
    signs = np.where(reference @ vectors < 0, -1.0, 1.0)
    lengths = np.sqrt(np.maximum(values, 0.0))
    root = vectors * (signs * lengths)[:, None]
    # The first coordinates of the point set are the most even, so they go to the longest axes.
    return root[:, :, ::-1]


def _rivals(repeated: Bools) -> Ints:
    """For each cone j, the coordinates k ≠ j that bound it: (matrices, d, d − 1)."""
    count, size = repeated.shape
    slots = np.arange(size - 1)
    all_but_own = slots + (slots >= np.arange(size)[:, None])
    rivals = np.tile(all_but_own, (count, 1, 1))
    # A repeated coordinate borrows the place of another, which leaves the cone as it is.
    skipped = repeated[np.arange(count)[:, None, None], rivals]
    stand_in = np.take_along_axis(rivals, skipped.argmin(axis=2)[..., None], axis=2)
    return np.where(skipped, stand_in, rivals)


def _opening_histogram(faces: Floats, shares: Floats, precision: float) -> Floats:
    """The distribution of the opening over directions, summed over one matrix's cones: (bins,).

    ``faces`` is (cones, d − 1, d − 1) and ``shares`` is (bins,). A first pass measures each cone's
    variance, and those that need more points then get them.
    """
    n_cones = len(faces)
    if n_cones == 1:
        # A lone cone is the whole space, which is the widest opening.
        return np.eye(1, _BINS)[0]
    first = _FIRST_POINTS
    if n_cones < _MANY_CONES:
        first = _FIRST_POINTS_FEW
        precision = precision / _TIGHTENING_FEW

    directions = _directions(faces.shape[2])
    first_bins = _opening_bins(faces @ directions[:n_cones, :, :first])
    doublings = _doublings(first_bins, shares, precision, most_growth=directions.shape[2] // first)

    histogram = np.zeros(_BINS)
    for cone, n_points in enumerate((first << doublings).tolist()):
        counts = np.bincount(first_bins[:, cone].ravel(), minlength=_BINS)
        for start in range(first, n_points, _AT_A_TIME):
            stop = min(start + _AT_A_TIME, n_points)
            heights = faces[cone] @ directions[cone, :, start:stop]
            counts += np.bincount(_opening_bins(heights).ravel(), minlength=_BINS)
        histogram += counts / (2 * n_points)  # each point serves as v and as −v
    return histogram


def _doublings(first_bins: Ints, shares: Floats, precision: float, most_growth: int) -> Ints:
    """How often to double each cone's points, given the bins (2, cones, points) of the first pass."""
    n_cones = first_bins.shape[1]
    captured = shares.astype(np.float32).take(first_bins, mode="clip")
    batches = np.einsum("mjbi->jb", captured.reshape(2, n_cones, _BATCHES, -1)).astype(float)
    means = batches.sum(axis=1) / _BATCHES
    squares = ((batches - means[:, None]) ** 2).sum(axis=1)
    errors = np.sqrt(squares / (_BATCHES * (_BATCHES - 1)))

    # With n_j times the points and decay r, minimise Σ n_j subject to Σ error_j² · n_j^(−r) = V:
    # n_j = w_j · (Σ w / V)^(1/r), where w_j = error_j^(2/(1 + r)).
    allowed_variance = (precision * means.sum()) ** 2 + _LEAST_VARIANCE
    weights = errors ** (2 / (1 + _VARIANCE_DECAY))
    growth = weights * (weights.sum() / allowed_variance) ** (1 / _VARIANCE_DECAY)
    growth = np.minimum(np.maximum(growth, 1), most_growth)
    return np.log2(growth).round().astype(int)


def _opening_bins(heights: Floats) -> Ints:
    """The bin of the opening in directions v and −v, as (2, ..., points), from f_k'v as (..., faces, points).

    This is the inner loop, so it works in place and in single precision.
    """
    openings = np.empty((2, *heights.shape[:-2], heights.shape[-1]), dtype=np.float32)
    np.maximum.reduce(heights, axis=-2, out=openings[0])
    np.minimum.reduce(heights, axis=-2, out=openings[1])
    np.negative(openings[1], out=openings[1])
    # u = x / (|x| + 1), since the faces are already divided by the unit.
    scale = np.abs(openings)
    scale += 1
    openings /= scale
    # From (−1, 1) to (0, bins).
    openings += 1
    openings *= _BINS / 2 - _BIN_MARGIN
    return openings.astype(np.int32).astype(np.intp)  # faster than the direct cast


@functools.lru_cache(maxsize=2)
def _directions(dimension: int) -> Floats:
    """Fixed points v on the sphere, as (cones, ``dimension``, points).

    Each cone has its own, so that the cones' errors do not add up. They are digital shifts of a Sobol'
    sequence. SciPy's scrambling differs between releases, and results must not.
    """
    n_cones = dimension + 1
    n_points = _MOST_POINTS if dimension < _HIGH_DIMENSION else _MOST_POINTS_HIGH
    sobol = qmc.Sobol(dimension, scramble=False).random(n_points).T
    digits = (sobol * 2**_SOBOL_BITS).astype(np.uint64)
    random_words = np.random.PCG64(0).random_raw((n_cones, dimension, 1))
    shifts = random_words >> np.uint64(64 - _SOBOL_BITS)

    directions = np.empty((n_cones, dimension, n_points), dtype=np.float32)
    for cone, shift in enumerate(shifts):
        # The middle of a cell is never 0, whose normal quantile is infinite.
        uniform = ((digits ^ shift) + 0.5) / 2**_SOBOL_BITS
        normal = special.ndtri(uniform)
        directions[cone] = normal / np.linalg.norm(normal, axis=0)
    return directions
