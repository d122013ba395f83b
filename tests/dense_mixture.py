"""The mixture from each unit's b_i and V_i themselves, by SciPy's multivariate t and numerical derivatives."""

import numpy as np
from panels import SLOPES
from scipy import special, stats

from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.stacks import DenseStack


def small_problem(seed, n_units=30, n_common=0, spread=0.3, unequal=False):
    rng = np.random.default_rng(seed)
    roots = rng.uniform(1, 5, (n_units, 1, 1)) * (np.eye(2) + 0.3 * rng.normal(size=(n_units, 2, 2)))
    slopes = SLOPES[np.arange(n_units) % 2] + spread * rng.normal(size=(n_units, 2))
    z_scores = (roots @ slopes[..., None])[..., 0] + rng.normal(size=(n_units, 2))
    on_common = DenseStack(rng.normal(size=(n_units, 2, n_common)))
    df = rng.uniform(5, 30, n_units)
    information = rng.uniform(1, 3, n_common)
    spread_weights = rng.lognormal(size=n_units) if unequal else None
    return UnitEstimates(roots, z_scores, df, np.full(n_units, 2.0), on_common, information, spread_weights)


def unit_log_likelihoods(data, at):
    """The standardised slopes L·b have the density of b over |L|."""
    log_shares = np.broadcast_to(
        special.log_softmax(at.shares.logits @ at.shares.covariates, axis=0), (len(at.centres), len(data))
    )
    values = []
    for i, roots in enumerate(data.precision_roots):
        own = np.linalg.solve(roots, data.z_scores[i] - data.on_common.values[i] @ at.common)
        shape = np.linalg.inv(roots.T @ roots) + at.spread.matrix * (
            1 if data.spread_weights is None else data.spread_weights[i]
        )
        densities = stats.multivariate_t.logpdf(own - at.centres, shape=shape, df=data.df[i])
        values.append(special.logsumexp(log_shares[:, i] + densities) - np.linalg.slogdet(roots)[1])
    return np.array(values)
