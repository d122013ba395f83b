"""Probabilities for new units, with the groups held as they were fitted.

Each function takes a panel of the fit's units and then the new ones. A short series does not show its own noise well,
so the new units' noise is measured as the fit measured it: by borrowing from all the others.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.estimation.path_sorting import maxima_of_positions
from gpanel.glm.rows import Observed, keep_rows, varying_rows
from gpanel.glm.solver import solve
from gpanel.glm.sorting import UnitEvidence
from gpanel.glm.unit_likelihoods import UnitLikelihoods
from gpanel.linear.coefficients import Coefficients, best_groups
from gpanel.linear.products import Products
from gpanel.mixture.estimates import UnitEstimates
from gpanel.mixture.fit import MixtureFit
from gpanel.mixture.likelihood import Likelihood, Observations
from gpanel.mixture.parameters import Parameters
from gpanel.mixture.precision_shares import log_precisions, shares_at
from gpanel.mixture.shares import Shares
from gpanel.mixture.spread import spread_of
from gpanel.panel import Panel
from gpanel.paths.em import Point, climb, from_probabilities
from gpanel.paths.noise import Noise
from gpanel.paths.positions import Positions
from gpanel.paths.series import UnitSeries
from gpanel.stacks import DenseStack
from gpanel.units.autocorrelation import Persistence
from gpanel.units.common_part import CommonPart
from gpanel.units.for_mixture import exogenous_slopes, without_biases
from gpanel.units.summaries import NoiseModel, slopes_at
from gpanel.units.weighting import apply_weighting, weighted_panel

_CONVERGED = 1e-5  # the gain at which EM stops


class Classified(NamedTuple):
    """For all units of the panel: their probabilities as (units, groups), and whether no group describes them."""

    probabilities: Floats
    outliers: Bools


def at_fitted_groups(
    data: Observations, mixture: MixtureFit, centres: Floats, scale: Floats, z: Floats | None
) -> Classified:
    """For ``centres`` in the coordinates of ``data``, whose slopes are the user's times ``scale``.

    ``z`` holds the units' log precisions, standardised as the fit's were.
    """
    sizes = mixture.spread * scale
    spread = spread_of(mixture.spread_correlation * np.outer(sizes, sizes))
    shares = Shares.constant(mixture.shares)
    if mixture.units is not None and mixture.units.by_precision and z is not None:
        shares = shares_at(mixture.units.logits, z)
    likelihood = Likelihood(data, Parameters(centres, spread, np.zeros(0), shares))
    return Classified(likelihood.probabilities.T, likelihood.outliers)


def by_slopes(panel: Panel, mixture: MixtureFit, centres: Coefficients, rho: float, corrected: bool) -> Classified:
    """From the units' own slopes, given the common coefficients and time effects of the ``centres``."""
    panel = weighted_panel(panel, apply_weighting(replace(panel, rho=rho), whiten=False).unit_weights, rho)
    common = CommonPart.estimate(Products.build(panel))
    labels = best_groups(panel, np.zeros(panel.n_units, dtype=int), centres)
    units = slopes_at(panel, centres, labels, NoiseModel.automatic(panel, Persistence.given(common)), common)
    units = without_biases(units, common) if corrected else units
    z_scores = units.misfits[:, 0]
    # The first group's centre is the origin, and L_i·θ_g is by how much a unit's misfit in group g differs.
    gaps = (z_scores[:, None] - units.misfits).transpose(0, 2, 1).reshape(z_scores.size, -1)
    from_first = np.linalg.lstsq(units.precision_roots.reshape(z_scores.size, -1), gaps, rcond=None)[0].T
    nothing = DenseStack.empty(*z_scores.shape)
    estimates = UnitEstimates(units.precision_roots, z_scores, units.df, units.rank * 1.0, nothing, np.zeros(0))
    z = log_precisions(estimates, exogenous_slopes(panel, common.products.basis.kept), len(mixture.outliers))
    return at_fitted_groups(estimates, mixture, from_first, units.scale, z)


def by_likelihoods(
    whole: Observed, mixture: MixtureFit, centres: Coefficients, kept: Bools, max_iter: int
) -> Classified:
    """For a binary or count outcome. A unit whose outcome never varies goes by the groups' shares."""
    observed, _, units = keep_rows(whole, varying_rows(whole.panel, whole.family))
    pooled = solve(observed, np.zeros(len(units), dtype=int), 1, observed.start(), max_iter)
    columns = np.flatnonzero(kept[whole.panel.columns.x])
    evidence = UnitEvidence.gather(UnitLikelihoods.around(observed, pooled.index, columns))
    departures = (centres.slopes - pooled.fit.coefficients.slopes)[:, columns]
    likelihoods = evidence.likelihoods
    z = evidence.log_precisions(n_fitted=int((units < len(mixture.outliers)).sum()))
    found = at_fitted_groups(evidence, mixture, departures @ np.linalg.inv(likelihoods.to_user), likelihoods.scale, z)
    probabilities = np.tile(mixture.shares, (whole.panel.n_units, 1))
    probabilities[units] = found.probabilities
    return Classified(probabilities, np.isin(np.arange(len(probabilities)), units[found.outliers]))


def by_paths(panel: Panel, fitted: Products, mixture: MixtureFit, max_iter: int) -> Classified:
    """From the units' positions among the time paths, which the ``fitted`` units alone decide."""
    start = from_probabilities(Noise.white(UnitSeries.of(fitted), 1.0), mixture.probabilities.T)
    point, _ = climb(start, max_iter, _CONVERGED)
    noise = replace(point.noise, data=UnitSeries.of(replace(fitted, panel=panel)))
    is_fitted = np.arange(panel.n_units) < fitted.panel.n_units
    positions = Positions.of(Point(point.means, noise, point.shares), in_paths=is_fitted)
    known = Positions(positions.estimates.take(is_fitted), positions.centres, positions.probabilities[:, is_fitted])
    at = maxima_of_positions(known, max_iter).refined(known.estimates, max_iter, log_precisions(known.estimates)).at
    z = log_precisions(positions.estimates, n_fitted=fitted.panel.n_units)
    if at.shares.vary and z is not None:
        at = replace(at, shares=shares_at(at.shares.logits, z))
    likelihood = Likelihood(positions.estimates, at)
    return Classified(likelihood.probabilities.T, likelihood.outliers)
