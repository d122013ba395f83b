"""The groups' means of other variables, and their shares, free of the bias from misclassification.

Let p_ig be the unit's probabilities. If a variable z is unrelated to the unit's estimates once its group is given, then

    E[z_i | the unit's data] = Σ_g p_ig·μ_g

So the regression of z on the probabilities estimates the groups' means μ. Its residuals are uncorrelated with anything
that the fit computed. The error in the mixture's parameters ψ therefore adds a variance of its own, J·Var(ψ̂)·J'.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special, stats

from gpanel._typing import Bools, Floats
from gpanel.exceptions import IdentificationWarning, OptionError, listing, warn
from gpanel.fitting.base import BaseFit
from gpanel.intake.characteristics import UnitValues
from gpanel.linalg import TINY
from gpanel.mixture.expectations import ProbabilityError
from gpanel.postestimation.characteristics import sorted_units

SHARE = "share"

_COLUMNS = ["estimate", "std_err", "lower", "upper", "pvalue"]
_LEAST_UNITS = 1.5  # the expected members below which a group has no mean
_COLLINEAR = 1e-8  # of the probabilities' largest singular value
_MOST_LEVERAGE = 0.99


def compare_groups(fit: BaseFit, values: UnitValues, alpha: float) -> pd.DataFrame:
    """Rows for each variable and group, and then for the groups' shares."""
    if fit.n_groups == 1:
        raise OptionError("compare_groups() needs at least two groups. With one, explain_slopes() is the call to use.")
    if SHARE in values.table:
        raise OptionError(f"The groups' own shares are called {SHARE!r}. Write 'I({SHARE})' for your variable.")
    error = None if fit.options.method == "membership" else ProbabilityError(fit.require_units("compare_groups()"))
    used = sorted_units(fit)
    blocks = {
        str(name): _means(fit.probabilities, column.to_numpy(dtype=float), used, error, alpha)
        for name, column in values.table.items()
    }
    if unknown := [name for name, block in blocks.items() if np.isnan(block[:, 0]).any()]:
        warn(
            f"The means of {listing(unknown)} are NaN in some groups, which coincide or have fewer than two units with "
            "a value.",
            IdentificationWarning,
        )
    blocks[SHARE] = _shares(fit.probabilities, used, error, alpha)
    index = pd.MultiIndex.from_product([list(blocks), fit.groups], names=["variable", "group"])
    return pd.DataFrame(np.vstack(list(blocks.values())), index, _COLUMNS)


def _means(probabilities: Floats, z: Floats, used: Bools, error: ProbabilityError | None, alpha: float) -> Floats:
    """With HC2 errors and Satterthwaite's degrees of freedom, so that known groups give s²/n and Welch's test."""
    used = used & ~np.isnan(z)
    design = probabilities * used
    weights = np.linalg.pinv(design, _COLLINEAR).T  # μ̂ = weights·z
    is_known = (design.sum(axis=1) >= _LEAST_UNITS) & np.isclose((weights * design).sum(axis=1), 1.0)
    z = np.where(used, z, 0.0)
    means = weights @ z
    leverages = (weights * design).sum(axis=0).clip(max=_MOST_LEVERAGE)
    residuals = (z - means @ design) / np.sqrt(1 - leverages)
    covariance = (weights * residuals**2) @ weights.T
    if error is not None:
        covariance += error.of_sums(weights[:, None] * means[:, None])  # dμ̂ = −weights·(dp'μ)

    variances = np.diag(covariance)
    df = ((weights**2).sum(axis=1) ** 2 / ((weights**4).sum(axis=1) + TINY) - 1).clip(1)
    margins = stats.t.isf(alpha / 2, df) * np.sqrt(variances)
    pvalue = _pvalue(means[is_known], covariance[np.ix_(is_known, is_known)], df[is_known], np.abs(z).max())
    rows = np.column_stack([means, np.sqrt(variances), means - margins, means + margins, np.full(len(means), pvalue)])
    return np.where(is_known[:, None], rows, np.nan)


def _pvalue(means: Floats, covariance: Floats, df: Floats, size: float) -> float:
    """Of equal means, by a Wald test. A variable of the ``size`` given may vary by rounding alone."""
    count = len(means) - 1
    if count < 1:
        return np.nan
    contrasts = np.eye(count + 1)[1:] - np.eye(count + 1)[0]
    gaps = contrasts @ means
    rounding = (_COLLINEAR * size) ** 2 + TINY
    statistic = gaps @ np.linalg.solve(contrasts @ covariance @ contrasts.T + rounding * np.eye(count), gaps) / count
    shares = (np.diag(covariance) + rounding) / (np.trace(covariance) + rounding * len(means))
    return float(stats.f.sf(statistic, count, 1 / (shares**2 / df).sum()))


def _shares(probabilities: Floats, used: Bools, error: ProbabilityError | None, alpha: float) -> Floats:
    """The intervals are normal ones for the log odds."""
    shares = probabilities[:, used].mean(axis=1)
    errors = np.sqrt(shares * (1 - shares) / used.sum() if error is None else error.of_shares(used))
    margins = stats.norm.isf(alpha / 2) * errors / (shares * (1 - shares) + TINY)
    log_odds = special.logit(shares.clip(TINY, 1 - np.finfo(float).eps))
    bounds = special.expit([log_odds - margins, log_odds + margins])
    return np.column_stack([shares, errors, *bounds, np.full(len(shares), np.nan)])
