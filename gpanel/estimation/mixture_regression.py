"""From the mixture of a panel's units back to the user's coefficients and their covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linear.coefficients import Coefficients
from gpanel.linear.covariance.base import Covariance
from gpanel.mixture.fit import Maxima, MixtureFit
from gpanel.mixture.parameters import Parameters
from gpanel.units.common_part import CommonPart
from gpanel.units.for_mixture import PanelEstimates
from gpanel.units.summaries import NoiseModel, UnitSummaries


@dataclass(frozen=True, eq=False)
class MixtureRegression:
    """A finished fit, with the covariance of ``coefficients.vector``.

    ``measured`` holds the units' misfits and the noise model behind them, which save the set a pass over the rows.
    """

    coefficients: Coefficients
    covariance: Covariance
    details: MixtureFit
    measured: tuple[UnitSummaries, NoiseModel]
    converged: bool
    left_effects_open: bool


def finish_mixture(data: PanelEstimates, maxima: Maxima, max_iter: int) -> MixtureRegression:
    """Free the rest of γ, number the groups by their slopes, and find the standard errors."""
    optimum = maxima.refined(data.estimates, max_iter)
    optimum = optimum.reordered(_group_order(data, _coefficients(data, optimum.at)))
    at = optimum.at
    details, uncertainty = maxima.conclude(optimum.likelihood, data.first_step, data.units.scale)
    covariance = Covariance(uncertainty.of(*_to_user(data.common, at.centres.shape)), maxima.df)
    measured = replace(data.units, misfits=data.estimates.misfits(at)), data.noise
    return MixtureRegression(
        _coefficients(data, at), covariance, details, measured, optimum.converged, data.left_effects_open
    )


def _coefficients(data: PanelEstimates, at: Parameters) -> Coefficients:
    slopes = data.common.products.basis.unscaled_coefficients(at.centres)
    return data.common.coefficients(slopes, data.common.value + at.common @ data.first_step.axes)


def _to_user(common: CommonPart, shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """The derivatives of ``Coefficients.vector`` in the centres, and in ``common.value``."""
    size = shape[0] * shape[1]
    unit_slopes = common.products.basis.unscaled_coefficients(np.eye(size).reshape(size, *shape))
    on_centres = common.to_original(unit_slopes, np.zeros((size, len(common.value))))
    n_common = common.products.columns.n_common  # the rest of γ is effects, which are no coefficients
    on_common = np.zeros((len(common.value), on_centres.shape[1]))
    on_common[:n_common] = common.to_original(np.zeros((n_common, *shape)), np.eye(n_common, len(common.value)))
    return on_centres.T, on_common.T


def _group_order(data: PanelEstimates, coefficients: Coefficients) -> Ints:
    """By ascending first slope, or by the intercept if that is the only one."""
    products = data.common.products
    kept = np.flatnonzero(products.basis.kept[products.panel.columns.x])
    keys = sorted(kept, key=lambda column: column == products.panel.columns.intercept)
    return np.lexsort(coefficients.slopes.T[keys[::-1]])
