"""The ordinary fit with one group and no correction, which a paper's table sets beside the groups."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from gpanel.exceptions import silenced
from gpanel.fitting.bootstrap import Estimate
from gpanel.fitting.covariances import COVARIANCES, covariance_of
from gpanel.fitting.estimators import EstimationOptions
from gpanel.fitting.model_data import ModelData
from gpanel.regression.covariance.base import Covariance, CovarianceOptions
from gpanel.regression.glm.rows import Observed
from gpanel.regression.glm.step import LikelihoodStep


def linear_covariance(data: ModelData, estimation: EstimationOptions, options: CovarianceOptions) -> Covariance:
    """Of the fit's own kind. Where that is the bootstrap or the mixture's, it is clustered by unit."""
    panel = data.sample.panel
    kind = COVARIANCES[options.cov_type]
    if kind.resamples or kind.from_likelihood:
        options = replace(options, cov_type="clustered", clusters=(panel.units.codes(),))
    fit = estimation.regression.fit(data.products, np.zeros(panel.n_units, dtype=int), 1)
    with silenced():
        return covariance_of(Estimate(estimation, fit, fit.coefficients), options)


def glm_covariance(observed: Observed, options: CovarianceOptions, max_iter: int) -> Covariance:
    step = LikelihoodStep.run(observed, np.ones((1, observed.panel.n_units)), observed.start(), None, max_iter)
    with silenced():
        return step.covariance(options, None)
