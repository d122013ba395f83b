"""The units' own slopes in a linear model, from the user's regression with a slope for every unit.

No grouping, weighting or whitening of the fit enters, so the claims are the same after every method.
"""

from __future__ import annotations

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.limits import MAX_MIXTURE_LEVELS, check_unit_matrices
from gpanel.linalg import TINY, inverse_roots
from gpanel.panel import Panel
from gpanel.panel.panel import Block
from gpanel.postestimation.claims.errors import UnitErrors
from gpanel.postestimation.claims.normal import NormalSlopes
from gpanel.regression.products import Products
from gpanel.regression.unit_sums import PeriodSums
from gpanel.tuning import FEWEST_SPANS, MOST_SPANS
from gpanel.units.slopes.autocorrelation import Persistence, reml_autocorrelation
from gpanel.units.slopes.biases import correctable
from gpanel.units.slopes.common_part import CommonPart
from gpanel.units.slopes.lag_bias import with_lag_bias
from gpanel.units.slopes.own import estimable_slopes, slopes_to_user
from gpanel.units.slopes.own_lag_bias import own_lag_shifts
from gpanel.units.slopes.regression import OwnRegression
from gpanel.units.slopes.shared_effects import absorbed_directions, informative_rows, noise_share, typical_share
from gpanel.units.slopes.summaries import NoiseModel, summarise

_MOST_NUMBERS = 10_000_000  # in the units' responses to the common part, and in their scores by span
_FEWEST_DIRECTIONS = 20
_UNDETERMINED = 1e-8  # the share of a common regressor that the units' own regressors leave


class LinearSlopes:
    """``has_slope``, ``estimates`` and ``own_errors`` are (units, p). Without ``serial`` the periods have no order.

    ``responses`` hold each slope's response to independent errors that all units share. The second-order part of a
    lag's correction is only rough, so it counts as one such error.
    """

    def __init__(self, products: Products, serial: bool) -> None:
        rows = informative_rows(products.panel)
        if rows.panel is not products.panel:
            products = Products.build(rows.panel)
        self.panel = panel = rows.panel
        check_unit_matrices(panel.n_units, products.n_slopes)
        self.common = common = CommonPart.estimate(products)
        self.to_user = slopes_to_user(panel, products.basis)

        persistence = Persistence()
        if serial:  # the residuals' own autocorrelation is far too low in trending series
            measured = Persistence.given(common)
            persistence = Persistence(max(measured.mean, reml_autocorrelation(common)), measured.spread)
        sums = _Sums(common, self.to_user, _span_length(panel, persistence))
        units = summarise(panel, products.basis, sums.regress, NoiseModel.automatic(panel, persistence))
        self.scores = sums.scores
        self.df = units.df

        on_x = products.basis.unscaled_coefficients(np.einsum("iab,ia->ib", sums.roots, sums.moments))
        self.estimates = common.coefficients(on_x, common.value).slopes
        doubt = np.zeros((*self.estimates.shape, 0))
        if (dynamics := correctable(panel)) is not None:
            shifts, second_order = own_lag_shifts(common, dynamics, on_x, units.measured)
            self.estimates = common.coefficients(on_x + shifts + second_order, common.value).slopes
            doubt = (self.estimates - common.coefficients(on_x + shifts, common.value).slopes)[..., None]
        elif panel.columns.lagged_outcomes:
            units = with_lag_bias(units, panel, common.coefficients(np.median(on_x, axis=0)[None], common.value))

        roots = inverse_roots(units.precision_roots.transpose(0, 2, 1) @ units.precision_roots, 0.0)
        self.has_slope: Bools = sums.estimable & (units.measured & rows.has_rows)[:, None]
        self.own_errors = np.sqrt(((roots @ self.to_user) ** 2).sum(axis=1))
        self.responses = np.zeros((*self.estimates.shape, 0))
        if panel.n_absorbed > MAX_MIXTURE_LEVELS:
            self.own_errors /= 1 - typical_share(panel)
        elif len(common.value):
            self._add_common_errors(sums, units.rank)
        self.responses = np.concatenate([self.responses, doubt], axis=2)

    def evidence(self, place: int, wanted: Bools) -> tuple[Bools, NormalSlopes]:
        """Those of the units wanted that have the slope at this place among the regressors, and the evidence on it."""
        has = self.has_slope[:, place] & wanted
        errors = UnitErrors(self.own_errors[has, place], self.responses[has, place], np.zeros((has.sum(), 0)))
        return has, NormalSlopes(self.estimates[has, place], errors.with_shocks(self.scores[place, has]), self.df[has])

    def _add_common_errors(self, sums: _Sums, rank: Ints) -> None:
        """With Z the orthonormal regressors of γ and Q a unit's own, γ̂ − γ = (I − Σ Z'QQ'Z)⁻¹·Σ Z'e.

        Its variance is clustered by unit, and a unit's Q'y moves by Q'Z times it.
        """
        common = self.common
        products = common.products
        columns = products.columns
        to_orthonormal = sums.roots @ products.basis.scaled_slopes(np.eye(columns.n_slopes))
        coupling = common.products_with(to_orthonormal, products.gram[:, columns.x, columns.w], products.held_sums())
        taken, axes = coupling.principal_axes()
        count = max(_MOST_NUMBERS // self.estimates.size, _FEWEST_DIRECTIONS)

        # The effects take up the share H = Q'ZZ'Q of a unit's noise, which its residuals then lack.
        leverage = coupling.columns(slice(columns.n_common, None)).unit_grams()
        absorbed = absorbed_directions(leverage).transpose(0, 2, 1) @ sums.roots @ self.to_user
        self.has_slope &= (absorbed**2).sum(axis=1) <= _UNDETERMINED * ((sums.roots @ self.to_user) ** 2).sum(axis=1)
        factors = 1 / noise_share(leverage, rank)
        if count < len(axes):
            factors /= noise_share(coupling.rotated(axes[count:]).unit_grams(), rank)
        self.own_errors *= np.sqrt(factors)[:, None]

        taken, axes = taken[:count], axes[:count]
        gains = (1 - taken > _UNDETERMINED) / np.maximum(1 - taken, _UNDETERMINED)
        scores = common.products_with(np.sqrt(factors)[:, None, None], sums.on_common, sums.on_periods.result())
        sizes, vectors = np.linalg.eigh(scores.rotated(axes * gains[:, None]).gram())
        moves = (vectors * np.sqrt(sizes.clip(0))).T @ axes  # independent errors in γ̂, as rows
        on_slopes = -np.einsum("iab,iak->kib", sums.roots, coupling.times(moves.T))
        responses = common.to_original(products.basis.unscaled_coefficients(on_slopes), moves)
        self.responses = responses[:, : self.estimates.size].T.reshape(*self.estimates.shape, len(moves))


class _Sums:
    """What the pass over the rows gathers besides the units' summaries. Q is a unit's orthonormal regressors."""

    def __init__(self, common: CommonPart, to_user: Floats, span_length: int) -> None:
        self.common = common
        self.to_user = to_user
        panel = common.products.panel
        n_kept, p = to_user.shape
        self.span_of = np.searchsorted(panel.used_periods, np.arange(panel.n_periods)) // span_length
        n_spans = int(self.span_of[panel.used_periods[-1]]) + 1 if panel.dated else 0
        self.roots = np.empty((panel.n_units, n_kept, n_kept))
        self.moments = np.empty((panel.n_units, n_kept))  # Q'y
        self.estimable = np.empty((panel.n_units, p), dtype=bool)
        self.scores = np.empty((p, panel.n_units, n_spans))
        self.on_common = np.empty((panel.n_units, 1, common.products.columns.n_common))
        self.on_periods = PeriodSums(panel, 1)

    def regress(self, block: Block) -> tuple[OwnRegression, Floats]:
        part, units = block.panel, block.panel.units
        x, w, gap = self.common.series(part)
        own = OwnRegression(part, self.common.products.basis.scaled_slopes(x), gap, self.common.size)
        self.roots[block.units] = own.roots
        self.moments[block.units] = units.gram(gap[None], own.orthonormal)[:, 0]
        self.estimable[block.units] = estimable_slopes(own, self.to_user)
        self.on_common[block.units] = units.gram(own.residual[None], w)
        self.on_periods.add(block, own.residual[None])
        if n_spans := self.scores.shape[2]:
            cells = units.codes() * np.int64(n_spans) + self.span_of[part.period]
            rows = units.combine((own.roots @ self.to_user).transpose(0, 2, 1), own.orthonormal * own.residual)
            for out, row in zip(self.scores, rows, strict=True):
                out[block.units] = np.bincount(cells, row, len(units) * n_spans).reshape(-1, n_spans)
        return own, gap[None]


def _span_length(panel: Panel, persistence: Persistence) -> int:
    """The periods that are summed, so that the sums are about uncorrelated over time."""
    n_periods = len(panel.used_periods)
    most_spans = np.clip(_MOST_NUMBERS / (panel.n_units * panel.n_slopes + TINY), FEWEST_SPANS, MOST_SPANS)
    for_persistence = min(persistence.bandwidth("qs", n_periods), n_periods / FEWEST_SPANS)
    return max(int(for_persistence), int(np.ceil(n_periods / most_spans)), 1)
