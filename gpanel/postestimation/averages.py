"""Slopes averaged over units: Σ_g π_g·θ_g, for the groups' shares π among the units that inform each slope.

With known groups its variance is π'·Var(θ̂)·π + Σ_g π_g·(θ_g − average)²/N. Where groups overlap, the errors in θ̂ and
π̂ largely cancel, since the data shows the mean far better than its split. The mixture's information says by how much.
"""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats
from gpanel.exceptions import OptionError
from gpanel.fitting.base import BaseState
from gpanel.linalg import TINY
from gpanel.mixture.covariance import local_covariance
from gpanel.mixture.fit import MixtureFit
from gpanel.postestimation.derived import Derived
from gpanel.tuning import PRIOR_UNITS

_NO_SHARE = 1e-9


def group_averages(state: BaseState) -> Derived:
    fit = state.fit
    terms = fit.slope_terms
    if not terms:
        raise OptionError("average_params() averages group-specific slopes, and the model has none. See params.")
    counts = fit.probabilities @ state.informs()
    n_units = counts.sum(axis=0)
    shares = np.where(counts > _NO_SHARE * n_units, counts, 0.0) / (n_units + TINY)
    slopes = fit.by_group(fit.params).to_numpy()
    averages = np.where(n_units > 0, np.where(shares > 0, shares * slopes, 0.0).sum(axis=0), np.nan)
    deviations = np.nan_to_num(slopes - averages)

    common = slice(slopes.size, None)
    jacobian = np.eye(len(fit.names))[slopes.size - len(terms) :]
    jacobian[: len(terms), : slopes.size] = np.hstack([np.diag(each) for each in shares])
    at_known_shares = Derived.from_jacobian(
        state, terms + fit.names[common], np.append(averages, fit.params[common]), jacobian
    )
    if fit.n_groups == 1:
        return at_known_shares
    variances, df = at_known_shares.variances.copy(), at_known_shares.df.copy()
    from_slopes = variances[: len(terms)]
    total = from_slopes + (shares * deviations**2).sum(axis=0) / (n_units + TINY)
    if fit.mixture is not None:
        total += _from_overlap(fit.require_units("average_params()"), shares, deviations, from_slopes)
    if fit.inference.use_t:
        # Satterthwaite's rule. The part that comes from the shares rests on all units.
        weights = (from_slopes / (total + TINY)).clip(0, 1)
        most = np.maximum(n_units - 1, 1)
        combined = 1 / (weights**2 / df[: len(terms)] + (1 - weights) ** 2 / most)
        df[: len(terms)] = np.minimum(combined, np.maximum(most, df[: len(terms)]))
    variances[: len(terms)] = total
    return Derived(at_known_shares.names, at_known_shares.estimates, variances, df)


def _from_overlap(mixture: MixtureFit, shares: Floats, deviations: Floats, from_slopes: Floats) -> Floats:
    """The mixture's variance of each average, less what the formula for known groups makes of its errors.

    It is 0 for groups that are far apart. Where the reported slopes are the more precise, it is scaled to them.
    """
    units = mixture.units
    assert units is not None
    likelihood = units.likelihood(units.shares, mixture.probabilities, mixture.outliers)
    covariance = local_covariance(likelihood)
    centres, _, _, logits = likelihood.at.slices
    gradients = np.zeros((len(covariance), shares.shape[1]))
    # Where the shares depend on a covariate, a unit's expected slopes do, and their mean has an error of its own.
    prior = np.exp(units.shares.logs)[..., None] * (shares / mixture.shares[:, None])[:, None]  # (groups, units, terms)
    expected = np.einsum("gik,gk->ik", prior, deviations)
    on_logits = np.einsum("gik,ji->gjk", prior * (deviations[:, None] - expected), units.covariates)
    gradients[logits] = on_logits.reshape(-1, shares.shape[1]) / len(expected)
    if units.to_user is not None:
        gradients[centres] = (shares[:, None] * units.to_user).reshape(-1, shares.shape[1])
    joint = np.einsum("ak,ab,bk->k", gradients, covariance, gradients) + expected.var(axis=0) / len(expected)
    on_centres = gradients[centres]
    from_centres = np.einsum("ak,ab,bk->k", on_centres, covariance[centres, centres] + units.widening, on_centres)
    n_units = np.count_nonzero((units.rank > 0) & ~mixture.outliers) + PRIOR_UNITS * len(shares)
    from_shares = (shares * deviations**2).sum(axis=0) / n_units
    ratios = np.divide(from_slopes, from_centres, out=np.ones(len(joint)), where=from_centres > from_slopes)
    return np.asarray(ratios * (joint - from_centres - from_shares))
