"""The eigenvalues of X'X, each to its own relative precision however unlike the regressors' sizes are."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack, solve_triangular

from gpanel._typing import Floats
from gpanel.linear.ols import LeastSquares


def gram_eigenvalues(regression: LeastSquares) -> Floats:
    """In descending order, for the coefficients that the data determines.

    An eigensolver errs by a share of the largest eigenvalue, which can exceed the smallest. So this takes a root of
    (X'X)⁻¹ from the fit's well-conditioned basis, and its singular values by Jacobi's method (Drmač and Veselić 2008).
    """
    kept = regression.inverse.any(axis=0)
    if not kept.any():
        return np.empty(0)
    factor = np.linalg.cholesky(regression.inverse[np.ix_(kept, kept)])
    root = solve_triangular(factor, regression.influence[np.ix_(regression.coefficients.known, kept)].T, lower=True)
    # LAPACK's options F, N, N, N, N: rows and columns of any scale, no vectors, and no small value set to 0.
    values, _, _, work, _, _ = lapack.dgejsv(root, joba=2, jobu=3, jobv=3, jobr=0, jobp=0)
    return np.asarray(np.sort(values * (work[0] / work[1])) ** -2.0)
