"""The adjusted variance: the paper's numerator over a variance that is estimated from noise alone.

    D(g,h) = Σd / √(V + W),        W = (X'z)' S_g (X'z)

V is the variance of the noise's part, from the unit's own regression. W is that of the error in θ̂_g, whose mean square
S_g comes from :func:`slope_error`. This goes beyond Dzemski and Okui's paper; docs/method.md has the reasons.

The nearest group is defined by the fitted slopes, so their error does not count for it. In W's place stands the
variance that the moment gets from the regressors, since a unit's slopes need not be those of any group.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import TINY, inverse_roots
from gpanel.membership.paper.moments import ROUNDING, FitToTest, Moments, VarianceOptions
from gpanel.mixture.one_step import slope_error
from gpanel.panel.kernels import LagWeights
from gpanel.regression.basis import Basis, slope_basis
from gpanel.regression.products import Products
from gpanel.tuning import MAX_AUTOCORRELATION
from gpanel.units.evidence import Evidence, distance_evidence
from gpanel.units.slopes.autocorrelation import Persistence, pooled_autocorrelation
from gpanel.units.slopes.common_part import CommonPart
from gpanel.units.slopes.lag_bias import with_lag_bias
from gpanel.units.slopes.own import UnitSlopes
from gpanel.units.slopes.regression import Kernels, OwnRegression, Sandwich, own_regressors
from gpanel.units.slopes.summaries import NoiseModel, TestedRows, slopes_at

_BLIND = 1e-10  # a sandwich whose mean is below this share of its target sees nothing of the contrast
_NULL_CORRELATION = 1e-12  # Q'CQ is of order 1, so a smaller eigenvalue is a regressor that the unit lacks


class _PairMoments(NamedTuple):
    """The first five are by unit, group g and rival h. The last two are the arguments of :func:`slope_error`."""

    totals: Floats  # Σd
    variance: Floats  # V
    df: Floats  # ν
    exposure: Floats  # X'z
    signal: Floats  # the centred squares and lagged products of the moment's fitted part, for the nearest group
    precision_roots: Floats
    misfits: Floats


class FitInLevels(FitToTest):
    """Least squares on data that was not whitened."""

    def adjusted_evidence(self, options: VarianceOptions) -> Evidence:
        basis = slope_basis(self.panel)
        own = UnitSlopes(self.panel, self.labels, self.coefficients, options.serial)
        kernels = Kernels.build(options.lags, pooled_autocorrelation(own.regressions()) if options.serial else 0.0)
        parts = self.map_blocks(lambda moments, _: _pair_moments(moments, basis, kernels, options.nearest))
        pairs = _PairMoments(*map(np.concatenate, zip(*parts, strict=True)))
        if options.nearest:
            further = _long_run_variance(pairs.signal, options.serial)
        else:
            slope_mse = slope_error(pairs.precision_roots, pairs.misfits, self.labels)  # S_g
            further = (pairs.exposure @ slope_mse * pairs.exposure).sum(axis=3)  # W
        return Evidence.from_pairs(pairs.totals, np.where(pairs.variance > 0, pairs.variance + further, 0.0), pairs.df)


def _pair_moments(moments: Moments, basis: Basis, kernels: Kernels, nearest: bool) -> _PairMoments:
    units = moments.panel.units
    own = moments.own_regression(basis.apply(moments.panel)[basis.columns.x])
    noise = _NoiseVariance(moments, Sandwich(own, kernels, moments.dependence))
    shape = (len(units), moments.n_groups, moments.n_groups)
    totals = np.zeros(shape)
    variance = np.zeros(shape)
    df = np.ones(shape)
    exposure = np.zeros((*shape, basis.columns.n_slopes))
    signal = np.zeros((*shape, 2 * nearest))
    for g in range(moments.n_groups):
        residual, contrasts = moments.against(g)
        others = moments.others(g)
        totals[:, g, others] = units.dot(contrasts, residual).T
        exposure[:, g, others] = units.gram(contrasts, own.regressors)
        if nearest:
            totals[:, g, others] -= units.dot(contrasts, contrasts).T / 2
            signal[:, g, others] = _autocovariances(moments, (residual - own.residual - contrasts / 2) * contrasts)
        for h, contrast in zip(others, contrasts, strict=True):
            if h < g and not {g, h} & set(moments.incomplete):
                # z(g,h) = −z(h,g), and V and ν are even in z.
                variance[:, g, h] = variance[:, h, g]
                df[:, g, h] = df[:, h, g]
            else:
                variance[:, g, h], df[:, g, h] = noise.of(contrast)
    return _PairMoments(totals, variance, df, exposure, signal, *noise.standardised())


class _NoiseVariance:
    """V and ν of any contrast, for a block's units."""

    def __init__(self, moments: Moments, sandwich: Sandwich) -> None:
        self.moments = moments
        self.sandwich = sandwich
        self.span = _span(moments, sandwich.own)
        self.forms = sandwich.forms(self.span)

    def of(self, z: Floats) -> tuple[Floats, Floats]:
        """V and ν of one contrast for each unit; V is 0 where the unit gives no evidence."""
        units = self.moments.panel.units
        coordinates = units.gram(z[None], self.span)[:, 0]
        sandwich, target, expected = (np.einsum("iab,ia,ib->i", form, coordinates, coordinates) for form in self.forms)
        length = units.dot(z, z)
        has_contrast = length > ROUNDING * self.moments.size * units.lengths
        real = self.sandwich.own.noisy & has_contrast & (expected > _BLIND * target)
        variance = np.where(real, sandwich * target / np.where(real, expected, 1.0), 0.0)
        df = length**2 / np.where(real, self.sandwich.concentration(z[None])[:, 0], 1.0)
        return variance, np.clip(df, 1.0, self.sandwich.most_df)

    def standardised(self) -> tuple[Floats, Floats]:
        """The roots and misfits of :func:`slope_error`; zero for a unit whose noise is unknown."""
        sandwich = self.sandwich
        own = sandwich.own
        units = own.panel.units
        # Under the working model e'e has the mean σ²·tr(MCM), and Q'u the variance σ²·Q'CQ.
        precision = np.where(own.noisy, np.maximum(sandwich.trace, 0.0) / np.where(own.noisy, own.squares, 1.0), 0.0)
        covariance = sandwich.own_correlation
        if self.moments.dependence.by_unit:
            covariance = covariance * self._excess(precision)[:, None, None]
        whiten = inverse_roots(covariance, _NULL_CORRELATION) * np.sqrt(precision)[:, None, None]
        gaps = self.moments.net_outcome - self.moments.fitted
        misfits = units.gram(gaps, own.orthonormal) @ whiten.transpose(0, 2, 1)
        return whiten @ units.gram(own.orthonormal, own.regressors), misfits

    def _excess(self, precision: Floats) -> Floats:
        """How far each unit's sandwich exceeds the working model, which knows nothing of shared shocks."""
        found = np.einsum("iaa->i", self.forms.sandwich) * precision
        return np.maximum(found / np.maximum(np.einsum("iaa->i", self.forms.expected), _BLIND), 1.0)


def _span(moments: Moments, own: OwnRegression) -> Floats:
    """Orthonormal series that span every contrast: the G − 1 contrasts themselves, if they are the fewer."""
    if moments.n_groups > len(own.orthonormal) or moments.incomplete:
        return own.orthonormal
    units = moments.panel.units
    size = units.spread(np.sqrt(moments.size * units.lengths) + TINY)
    return own_regressors(moments.panel, (moments.fitted[1:] - moments.fitted[0]) / size)


def _autocovariances(moments: Moments, series: Floats) -> Floats:
    """Each centred series' sums of products at lags 0 and 1, as (units, series, 2)."""
    centred = moments.centred(series)
    lags = np.arange(moments.panel.n_periods)
    at_zero, to_one = (
        np.einsum("iaa->ia", moments.dependence.gram(LagWeights((lags <= reach) * 1.0), centred)) for reach in (0, 1)
    )
    return np.stack([at_zero, (to_one - at_zero) / 2], axis=2)


def _long_run_variance(autocovariances: Floats, serial: bool) -> Floats:
    """Those series' long-run variances, as AR(1) series with the mean of their autocorrelations."""
    squares, lagged = np.moveaxis(autocovariances, -1, 0)
    varies = squares > 0
    r = np.clip(np.mean(lagged[varies] / squares[varies]), 0.0, MAX_AUTOCORRELATION) if serial and varies.any() else 0.0
    return np.asarray(squares * (1 + r) / (1 - r))


# The adjusted test after GLS or the mixture, which compares each unit's own slopes with the groups'.


class WhitenedFit(FitInLevels):
    """Least squares on whitened data, or a sorting by the units' own slopes."""

    moderated = True

    def adjusted_evidence(self, options: VarianceOptions) -> Evidence:
        if options.nearest or self.coefficients.free:
            return super().adjusted_evidence(options)
        noise = NoiseModel(options.lags, options.persistence, self.by_unit)
        if self.sorting is not None:
            return self.sorting.evidence(TestedRows(self.panel, self.labels, noise))
        units = slopes_at(self.panel, self.coefficients, self.labels, noise)
        units = with_lag_bias(units, self.panel, self.coefficients)
        slope_mse = slope_error(units.precision_roots, units.misfits, self.labels)
        return distance_evidence(units, np.zeros_like(slope_mse[0]), slope_mse)

    def persistence(self) -> Persistence:
        """After a sorting it is measured as the mixture measured it. A loaded fit must do that again."""
        if self.sorting is None:
            return super().persistence()
        if self.sorting.measured is None:
            return Persistence.given(CommonPart.estimate(Products.build(self.panel)))
        return self.sorting.measured[1].persistence
