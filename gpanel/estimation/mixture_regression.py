"""From the mixture of a panel's units back to the user's coefficients and their covariance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.linear.coefficients import Coefficients
from gpanel.linear.covariance.base import Covariance
from gpanel.linear.products import Products
from gpanel.mixture.covariance import Uncertainty
from gpanel.mixture.fit import Maxima, MixtureFit
from gpanel.mixture.parameters import Parameters
from gpanel.units.common_part import CommonPart
from gpanel.units.for_mixture import PanelEstimates
from gpanel.units.summaries import NoiseModel, UnitSummaries


@dataclass(frozen=True, eq=False)
class MixtureErrors:
    """The mixture's errors in the user's terms. Group g is the likelihood's group ``order[g]``."""

    uncertainty: Uncertainty
    on_centres: Floats
    on_common: Floats
    order: Ints

    def influence(self) -> Floats:
        """Each unit's share in the error of the coefficients, as (units, coefficients)."""
        return self.uncertainty.influence(self.on_centres, self.on_common)

    def influence_on_expectations(self, values: Floats) -> Floats:
        """The same for Σ_i Σ_g p_ig·v_ig, with ``values`` as (count, groups, units)."""
        return self.uncertainty.influence_on_expectations(each[np.argsort(self.order)] for each in values)

    def beyond_local(self, count: int) -> Floats:
        """The covariance that rival centres add to the first ``count`` coefficients."""
        return self.uncertainty.beyond_local(self.on_centres[:count])


@dataclass(frozen=True, eq=False)
class MixtureRegression:
    """A finished fit, with the covariance of ``coefficients.vector``.

    ``measured`` holds the units' misfits and the noise model behind them, which save the set a pass over the rows.
    ``errors`` is as large as the panel, so it is kept only until the fit has been compared with least squares.
    """

    coefficients: Coefficients
    covariance: Covariance
    details: MixtureFit
    measured: tuple[UnitSummaries, NoiseModel]
    converged: bool
    left_effects_open: bool
    errors: MixtureErrors | None

    def renumbered(self, order: Ints) -> MixtureRegression:
        """With group ``order[g]`` as group g."""
        places = self.coefficients.places_after(order)
        units, noise = self.measured
        errors = self.errors
        return replace(
            self,
            coefficients=self.coefficients.renumbered(order),
            covariance=self.covariance.reordered(places),
            details=self.details.renumbered(order),
            measured=(replace(units, misfits=units.misfits[:, order]), noise),
            errors=errors
            and MixtureErrors(
                errors.uncertainty, errors.on_centres[places], errors.on_common[places], errors.order[order]
            ),
        )


def finish_mixture(data: PanelEstimates, maxima: Maxima, max_iter: int) -> MixtureRegression:
    """Free the rest of γ, number the groups by their slopes, and find the standard errors."""
    optimum = maxima.refined(data.estimates, max_iter, data.log_precisions)
    optimum = optimum.reordered(slope_order(data.common.products, _coefficients(data, optimum.at)))
    at = optimum.at
    details, uncertainty = maxima.conclude(optimum.likelihood, data.first_step, data.units.scale)
    errors = MixtureErrors(uncertainty, *_to_user(data.common, at.centres.shape), np.arange(len(at.centres)))
    covariance = Covariance(uncertainty.of(errors.on_centres, errors.on_common), maxima.df)
    measured = replace(data.units, misfits=data.estimates.misfits(at)), data.noise
    coefficients = _coefficients(data, at)
    columns = data.common.products.panel.columns
    kept = data.common.products.basis.kept[columns.x]
    to_user = errors.on_centres[columns.x][kept, : at.centres.shape[1]].T
    details = details.with_user_scale(to_user, coefficients.slopes[0, kept] - at.centres[0] @ to_user)
    return MixtureRegression(
        coefficients, covariance, details, measured, optimum.converged, data.left_effects_open, errors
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


def slope_order(products: Products, coefficients: Coefficients) -> Ints:
    """The groups by ascending first slope, or by the intercept if that is the only one."""
    kept = np.flatnonzero(products.basis.kept[products.panel.columns.x])
    keys = sorted(kept, key=lambda column: column == products.panel.columns.intercept)
    return np.lexsort(coefficients.slopes.T[keys[::-1]])
