"""A few principal components of the units' series, and each unit's scores on them.

A unit cannot estimate a path of its own, but G paths lie in a space of G − 1 dimensions. So its series is regressed on
the leading components F, together with its regressors:

    y_i = mean path + F'λ_i + X_i·θ_i + W_i·γ + e_i

Its (λ_i, θ_i) are then estimates like any others, with e_i as their noise. Real units also drift apart along the
components, and the mixture's spread takes that up. No grouping enters here, and nothing is random.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.linalg import TINY, inverse_roots, with_ridge
from gpanel.mixture.covariance import FirstStep
from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.stacks import DenseStack
from gpanel.tuning import (
    FEWEST_COMPONENTS,
    MOST_COMPONENTS,
    PATH_NOISE_PRIOR_DF,
    RHO_BOUNDS,
    SEARCH_PATH_DF,
)
from gpanel.units.paths.series import UnitSeries
from gpanel.units.slopes.moderation import moderate_levels

_MOST_ROUNDS = 50
_SETTLED = 1e-3  # the last round's relative change in the residuals' squares
_ROUNDING = 1e-12  # of the largest variance
_LEAST_NOISE = 0.1  # of the last component's variance. It stands in where the components leave no residuals


@dataclass(frozen=True, eq=False)
class Components:
    """The mean ``path``, the ``components`` as (k, periods), and the mean coefficients on (x*, w*)."""

    path: Floats
    components: Floats
    coefficients: Floats
    least_noise: float

    @classmethod
    def of(cls, data: UnitSeries) -> Components:
        """By alternating least squares. λ_i and θ_i count as random, which fills gaps and keeps short series sane."""
        p = data.columns.n_slopes
        regressors = data.values[:, :-1]
        coefficients = np.zeros(regressors.shape[1])
        counts = np.broadcast_to(data.seen, data.values[:, -1].shape).sum(axis=0)
        path = data.values[:, -1].sum(axis=0) / counts
        filled = data.values[:, -1] - data.as_seen(path[None, None])[:, 0]
        weights = np.ones(len(data))
        slope_variances = np.mean(filled**2) / (np.mean(regressors[:, :p] ** 2, axis=(0, 2)) + TINY)
        squares = np.inf
        for _ in range(_MOST_ROUNDS):
            shift = weights @ filled / weights.sum()
            path = path + shift
            components, noise, least_noise = _principal(filled - shift, weights, data)
            found = cls(path, components, coefficients, least_noise)

            design, net = found.design(data), found.net_outcome(data)
            prior = np.append(np.ones(len(components)), slope_variances)
            posterior = np.linalg.inv(design @ design.swapaxes(1, 2) + np.diag(noise / (prior + TINY)))
            if len(coefficients):
                means = _mean_paths(regressors, weights, data)
                step = _common_step(regressors - data.as_seen(means), design, posterior, net, weights)
                coefficients = coefficients + step
                path = path - step @ means[0]
                net = cls(path, components, coefficients, least_noise).net_outcome(data)
            effects = (posterior @ (design @ net[..., None]))[..., 0]
            residuals = net - (effects[:, None] @ design)[:, 0]
            filled = residuals + effects[:, : len(components)] @ components
            slope_variances = np.mean(effects**2 + noise * np.einsum("iaa->ia", posterior), axis=0)[len(components) :]

            # A few very noisy units must not make the components, and neither must a few very quiet ones.
            sizes = (filled**2).mean(axis=1)
            weights = (data.rank > 0) / (sizes + (sizes.mean() if data.is_lumpy else np.median(sizes)) + least_noise)
            before, squares = squares, float((residuals**2).sum())
            if abs(squares - before) <= _SETTLED * squares:
                break
        return cls(path, components, coefficients, least_noise)

    def design(self, data: UnitSeries) -> Floats:
        """Each unit's own regressors, F and then x*, as (units or 1, k + p, periods)."""
        components = data.as_seen(self.components[None])
        if not data.columns.n_slopes:
            return components
        shape = (len(data), *self.components.shape)
        return np.concatenate([np.broadcast_to(components, shape), data.values[:, data.columns.x]], axis=1)

    def net_outcome(self, data: UnitSeries) -> Floats:
        fitted = self.coefficients @ data.values[:, :-1] + data.as_seen(self.path[None, None])[:, 0]
        return np.asarray(data.values[:, -1] - fitted)


def _mean_paths(series: Floats, weights: Floats, data: UnitSeries) -> Floats:
    """Of series (units, count, periods), as (1, count, periods)."""
    totals = weights @ np.broadcast_to(data.seen, series[:, 0].shape)
    return np.asarray(np.tensordot(weights, series, 1) / (totals + TINY))[None]


def _common_step(regressors: Floats, design: Floats, posterior: Floats, net: Floats, weights: Floats) -> Floats:
    """Generalised least squares of ``net`` on the regressors, beside the units' random effects."""
    partialled = regressors - regressors @ design.swapaxes(1, 2) @ posterior @ design
    gram = np.tensordot(weights, partialled @ regressors.swapaxes(1, 2), 1)
    return np.asarray(np.linalg.solve(with_ridge(gram), weights @ (partialled @ net[..., None])[..., 0]))


def _principal(series: Floats, weights: Floats, data: UnitSeries) -> tuple[Floats, float, float]:
    """The leading components, scaled to scores of variance 1; the variance that they leave; and its floor.

    Their number is where the variances drop most (Ahn and Horenstein 2013), but at least ``FEWEST_COMPONENTS``.
    """
    series = series - series.mean(axis=1, keepdims=True) * data.has_levels
    weighted = series * np.sqrt(weights / weights.sum())[:, None]
    is_long = weighted.shape[1] > len(weighted)
    variances, vectors = np.linalg.eigh(weighted @ weighted.T if is_long else weighted.T @ weighted)
    variances, vectors = variances[::-1].clip(0), vectors.T[::-1]
    available = max(int((variances > _ROUNDING * variances[0]).sum()), 1)
    candidates = variances[: min(MOST_COMPONENTS, available // 2 + 1) + 1].clip(_ROUNDING * variances[0] + TINY)
    steepest = int((candidates[:-1] / candidates[1:]).argmax()) + 1 if available > FEWEST_COMPONENTS else 0
    count = min(max(steepest, FEWEST_COMPONENTS), available)
    components = vectors[:count] @ weighted if is_long else vectors[:count] * np.sqrt(variances[:count, None])
    components *= np.sign(components[np.arange(count), np.abs(components).argmax(axis=1)])[:, None]
    n_left = data.rank.mean() - count
    if n_left < 1 or count == available:
        least = float(_LEAST_NOISE * variances[count - 1] + TINY)
        return components, least, least
    return components, float(variances[count:].sum() / n_left), float(_ROUNDING * variances[0])


@dataclass(frozen=True, eq=False)
class Scores:
    """The units' (λ_i, θ_i) as ``estimates``, with the error in γ; each one's noise level; and its autocorrelation."""

    estimates: UnitEstimates
    first_step: FirstStep
    noise: Floats
    autocorrelation: float

    @classmethod
    def of(cls, data: UnitSeries, components: Components) -> Scores:
        design = components.design(data)
        grams = design @ design.swapaxes(1, 2)
        sizes = np.sqrt(np.einsum("iaa->a", grams) / len(grams)) + TINY
        roots = inverse_roots(grams / np.outer(sizes, sizes), _ROUNDING) / sizes
        orthonormal = roots @ design
        rank = np.minimum(roots.any(axis=2).sum(axis=1), data.rank)

        common = data.values[:, data.columns.w]
        series = np.concatenate([common, components.net_outcome(data)[:, None]], axis=1)
        along = series @ orthonormal.swapaxes(1, 2)
        left = series - along @ orthonormal
        df = data.rank - rank
        noise = _noise_levels((left[:, -1] ** 2).sum(axis=1), df, components.least_noise, data.is_lumpy)

        # Beside the scores, the residuals know γ. Its axes make their information diagonal.
        scaled = left / np.sqrt(noise)[:, None, None]
        information, axes = np.linalg.eigh(np.tensordot(scaled[:, :-1], scaled[:, :-1], ((0, 2), (0, 2))))
        gradients = (scaled[:, :-1] @ scaled[:, -1, :, None]).swapaxes(1, 2)
        errors = np.sqrt(noise)[:, None, None]
        along = along.swapaxes(1, 2) / errors
        estimates = UnitEstimates(
            roots @ grams / errors,
            along[..., -1],
            np.full(len(data), SEARCH_PATH_DF),
            rank,
            DenseStack(along[..., :-1] @ axes),
            information.clip(0),
        )
        first_step = FirstStep(axes.T, DenseStack(gradients - gradients.mean(axis=0)))
        return cls(estimates, first_step, noise, _autocorrelation(scaled[:, -1], orthonormal, df > 0, data))


def _noise_levels(squares: Floats, df: Floats, least: float, is_lumpy: bool) -> Floats:
    """Shrunk towards the typical level. A lumpy outcome's would say how often it moved, so all units then get one."""
    measured = df > 0
    if not measured.any():
        return np.full(len(df), least)
    if is_lumpy:
        return np.full(len(df), max(squares[measured].sum() / df.sum(), least))
    own = np.maximum(squares / np.maximum(df, 1), least)
    own *= moderate_levels(own, np.maximum(df, 1), measured).factors
    return np.asarray((df * own + PATH_NOISE_PRIOR_DF * np.median(own[measured])) / (df + PATH_NOISE_PRIOR_DF))


def _autocorrelation(residuals: Floats, orthonormal: Floats, measured: Bools, data: UnitSeries) -> float:
    """With what the fitted series take off it added back, as in :meth:`OwnRegression.autocorrelations`."""
    if not measured.any():
        return 0.0
    pairs = (data.seen[:, 1:] & data.seen[:, :-1]).sum(axis=1)
    leverage = (orthonormal[..., 1:] * orthonormal[..., :-1]).sum(axis=(1, 2))
    leverage = leverage + data.has_levels * pairs / data.seen.sum(axis=1)
    df = data.rank - orthonormal.any(axis=2).sum(axis=1)
    products = (residuals[:, 1:] * residuals[:, :-1]).sum(axis=1) * df / ((residuals**2).sum(axis=1) + TINY)
    n_pairs = np.broadcast_to(pairs, len(df))[measured].sum()
    return float(np.clip((products + leverage)[measured].sum() / max(n_pairs, 1), *RHO_BOUNDS))
