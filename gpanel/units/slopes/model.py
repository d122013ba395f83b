"""The unit model for a linear panel: each unit's own slopes, on weighted and perhaps whitened data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.mixture.covariance import CentreErrors
from gpanel.mixture.fit import Maxima, Mixture, find_maxima
from gpanel.mixture.parameters import Parameters
from gpanel.mixture.precision_shares import log_precisions
from gpanel.mixture.search import Budget, Effort
from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.panel import Panel
from gpanel.regression.coefficients import Coefficients, best_groups, partition_order, slope_order
from gpanel.regression.products import Products
from gpanel.regression.two_stage import two_stage
from gpanel.stacks import DenseStack
from gpanel.units.evidence import Evidence, distance_evidence
from gpanel.units.slopes.autocorrelation import Persistence
from gpanel.units.slopes.biases import correctable
from gpanel.units.slopes.common_part import CommonPart
from gpanel.units.slopes.for_mixture import PanelEstimates, exogenous_slopes, without_biases
from gpanel.units.slopes.lag_bias import with_lag_bias
from gpanel.units.slopes.shared_effects import with_private_effects
from gpanel.units.slopes.summaries import NoiseModel, TestedRows, UnitSummaries, slopes_at
from gpanel.units.slopes.weighting import apply_weighting, weighted_panel
from gpanel.units.sorting import Classified, Sorting


@dataclass(frozen=True, eq=False)
class SlopeSorting(Sorting[Panel]):
    """A sorting by the units' own slopes.

    Attributes
    ----------
    weighting, rho, unit_weights
        How the data was weighted.
    autocorrelation
        That of the residuals of the units' own regressions on these data; None for a mixture saved before format 4.
    corrected
        Whether the units' slopes were cleared of the biases of :func:`without_biases`.
    measured
        The units' misfits and the noise model behind them, which save the set a pass over the rows. It is not saved.
    """

    needs_rows = True

    weighting: str
    rho: float
    unit_weights: Floats | None
    autocorrelation: float | None
    corrected: bool
    measured: tuple[UnitSummaries, NoiseModel] | None = None

    def evidence(self, rows: TestedRows | None) -> Evidence:
        assert rows is not None
        panel, labels, noise = rows
        # Absorbed effects are refitted for each test, which the mixture's own summaries do not allow for.
        if self.measured is not None and panel.absorbed is None and noise.acts_like(self.measured[1], panel):
            units = self.measured[0]
        else:
            units = self._summaries(panel, labels, noise, CommonPart.estimate(Products.build(panel)))
        if not self.corrected or correctable(panel) is None:
            units = with_lag_bias(units, panel, self.centres)
        return distance_evidence(units, *self.mixture.allowance(units.scale))

    def classify(self, rows: Panel) -> Classified:
        """From the units' own slopes, given the common coefficients and time effects of the ``centres``."""
        panel = weighted_panel(rows, apply_weighting(rows, self.rho).unit_weights, self.rho)
        common = CommonPart.estimate(Products.build(panel))
        labels = best_groups(panel, np.zeros(panel.n_units, dtype=int), self.centres)
        units = self._summaries(panel, labels, NoiseModel.automatic(panel, Persistence.given(common)), common)

        # The first group's centre is the origin, and L_i·θ_g is by how much a unit's misfit in group g differs.
        z_scores = units.misfits[:, 0]
        gaps = (z_scores[:, None] - units.misfits).transpose(0, 2, 1).reshape(z_scores.size, -1)
        from_first = np.linalg.lstsq(units.precision_roots.reshape(z_scores.size, -1), gaps, rcond=None)[0].T
        nothing = DenseStack.empty(*z_scores.shape)
        estimates = UnitEstimates(units.precision_roots, z_scores, units.df, units.rank * 1.0, nothing, np.zeros(0))
        z = log_precisions(estimates, exogenous_slopes(panel, common.products.basis.kept), len(self.mixture.outliers))
        return self._at_fitted_groups(estimates, from_first, units.scale, z)

    def _summaries(self, panel: Panel, labels: Ints, noise: NoiseModel, common: CommonPart) -> UnitSummaries:
        units = slopes_at(panel, self.centres, labels, noise, common)
        return without_biases(units, common) if self.corrected else units


@dataclass(frozen=True, eq=False)
class SlopeUnits:
    """The units' estimates ``data``, from the cross-products ``weighted``, whose rows have the ``unit_weights``.

    Weights that count as known, as in a bootstrap draw, are None.
    """

    data: PanelEstimates
    weighted: Products
    weighting: str
    unit_weights: Floats | None
    corrected: bool
    budget: Budget

    def search(self, n_groups: int, effort: Effort) -> Maxima:
        return find_maxima(self.data.for_search, n_groups, effort, self.budget)

    def sort(self, candidate: Maxima) -> Mixture:
        mixture = candidate.refined(self.data.estimates, self.budget.max_iter, self.data.log_precisions)
        panel = self.weighted.panel
        if panel.columns.endogenous:
            return mixture.renumbered(
                partition_order(panel, mixture.probabilities.argmax(axis=0), self.centres(mixture))
            )
        kept = self.data.common.products.basis.kept
        return mixture.renumbered(slope_order(panel, kept, _coefficients(self.data, mixture.at)))

    def errors(self, mixture: Mixture) -> CentreErrors:
        common = self.data.common
        uncertainty = mixture.uncertainty(self.data.first_step)
        to_user = _to_user(common, mixture.at.centres.shape)
        return CentreErrors(uncertainty, *to_user, common.products.panel.n_slopes, mixture.maxima.df)

    def conclude(self, mixture: Mixture, errors: CentreErrors) -> SlopeSorting:
        data, at = self.data, mixture.at
        fit = mixture.conclude(errors.uncertainty, data.units.scale)
        products = data.common.products
        columns = products.panel.columns
        kept = products.basis.kept[columns.x]
        to_user = errors.on_centres[columns.x][kept, : at.centres.shape[1]].T
        origin = _coefficients(data, at).slopes[0, kept] - at.centres[0] @ to_user
        return SlopeSorting(
            mixture=fit.with_user_scale(to_user, origin),
            centres=self.centres(mixture),
            weighting=self.weighting,
            rho=self.weighted.panel.rho,
            unit_weights=self.unit_weights,
            autocorrelation=data.noise.persistence.mean,
            corrected=self.corrected,
            measured=(replace(data.units, misfits=data.estimates.misfits(at)), data.noise),
        )

    def centres(self, mixture: Mixture) -> Coefficients:
        """With instruments the mixture gives only the groups, and 2SLS on the weighted data the coefficients."""
        panel = self.weighted.panel
        labels = mixture.probabilities.argmax(axis=0)
        if panel.columns.endogenous:
            return two_stage(self.weighted, labels, len(mixture.probabilities)).coefficients
        centres = _coefficients(self.data, mixture.at)
        return with_private_effects(panel, labels, centres) if self.data.left_effects_open else centres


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
