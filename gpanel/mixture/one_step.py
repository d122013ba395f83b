"""How far the estimated group slopes may be from the true ones, misclassification included.

Least squares pushes the slopes of overlapping groups apart, and its conditional standard errors do not
show it. A unit's own slopes are about normal around its group's, so together the units form a mixture,
whose maximum likelihood has no such bias. One Newton step estimates the distance to that maximum. The
observed information, which is what known memberships would give less what their uncertainty takes away
(Louis 1982), gives the maximum's variance. With b the step and I that information, the bound is

    S = 2(bb' + I⁻¹).

It enters the term W of the adjusted variance in docs/method.md, and is no part of Dzemski and Okui's procedure.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax

from gpanel._typing import Floats, Ints
from gpanel.linalg import diagonal_blocks, inverse_roots
from gpanel.mixture.parameters import Parameters
from gpanel.mixture.unit_estimates import StudentDensities, UnitEstimates
from gpanel.tuning import MOST_MISSING

_NO_INFORMATION = 1e-200  # information has no fixed scale, so the absolute floor only catches zeros


def slope_error(precision_roots: Floats, misfits: Floats, labels: Ints) -> Floats:
    """S_g as (groups, p, p), from the arrays of :class:`Misfits` and the memberships; 0 for an empty group."""
    n_groups, p = misfits.shape[1:]
    units = UnitEstimates.independent(precision_roots, misfits[:, 0])
    at = Parameters.at_centres(np.zeros((n_groups, p)), 0)
    densities = StudentDensities(units, at, units.standardised(at.spread.matrix, at.common), misfits.transpose(1, 2, 0))
    with np.errstate(divide="ignore"):
        probabilities = softmax(np.log(np.bincount(labels, minlength=n_groups))[:, None] + densities.logs, axis=0)
    derivatives = densities.derivatives(probabilities)

    # In the coordinates of ``roots``, the information under known memberships is the identity.
    complete = np.tensordot(probabilities, units.precision, 1)
    roots = block_diag(*inverse_roots(complete, _NO_INFORMATION))
    centres = slice(0, n_groups * p)
    observed, axes = np.linalg.eigh(roots @ derivatives.information[centres, centres] @ roots.T)
    variance = roots.T @ (axes / np.clip(observed, 1 - MOST_MISSING, 1.0)) @ axes.T @ roots
    step = variance @ derivatives.gradient[centres]
    # The two errors are correlated in an unknown way, and (a + b)² ≤ 2a² + 2b².
    return 2 * diagonal_blocks(variance + np.outer(step, step), n_groups)
