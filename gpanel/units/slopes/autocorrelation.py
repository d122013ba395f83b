"""The errors' autocorrelation: that of the residuals, and one AR(1) coefficient by restricted likelihood (REML).

Residual autocorrelations are far too low in short, trending series, because the regression takes the trend out of
them. REML is the likelihood of what the regression leaves, and has no such bias. With each entity's variance
concentrated out, and P the Prais–Winsten transformation at ρ,

    −2·ℓ(ρ) = Σ_entities [df·log SSR − 2·log|P|] + Σ_units log|Z'P'PZ|

where Z holds the unit's x and entity effects, and SSR is that of its own regression on whitened data.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from gpanel._typing import Floats
from gpanel.linalg import TINY, inverse_cholesky
from gpanel.panel import Panel, Segments
from gpanel.panel.kernels import andrews_bandwidth
from gpanel.panel.lagged_outcome import lag_multiples
from gpanel.regression.basis import NEGLIGIBLE
from gpanel.tuning import MAX_AUTOCORRELATION, RHO_BOUNDS, ROWS_FOR_RHO, SERIAL_DESPITE_LAG, UNITS_FOR_RHO
from gpanel.units.slopes.common_part import CommonPart
from gpanel.units.slopes.regression import OwnRegression

_TOLERANCE = 1e-4  # on atanh(ρ)


@dataclass(frozen=True)
class Persistence:
    """The mean of the units' autocorrelations, and their standard deviation beyond sampling error."""

    mean: float = 0.0
    spread: float = 0.0

    @classmethod
    def of(cls, regressions: Iterable[OwnRegression]) -> Persistence:
        """The units' autocorrelations are bounded, so no single series can move the result far."""
        values, pairs = np.hstack([own.autocorrelations() for own in regressions])
        if not pairs.any():
            return cls()
        mean = np.average(values, weights=pairs)
        variance = np.average((values - mean) ** 2 - 1 / np.maximum(pairs, 1), weights=pairs)
        return cls(float(mean), float(np.sqrt(max(variance, 0.0))))

    @classmethod
    def given(cls, common: CommonPart) -> Persistence:
        """In the regressions with that common part. So many units give both figures to about ±0.01."""
        return cls.of(common.own_regressions(common.representatives(n_rows=100_000, least_units=1_000)))

    def bandwidth(self, kernel: str, rows_per_entity: float) -> float:
        """Andrews' rule, for the more persistent units."""
        return andrews_bandwidth(kernel, min(abs(self.mean) + self.spread, MAX_AUTOCORRELATION), rows_per_entity)


def pooled_autocorrelation(regressions: Iterable[OwnRegression]) -> float:
    """The first-order autocorrelation of the residuals, each unit's scaled to variance 1; it keeps their bias."""
    products = pairs = 0.0
    for own in regressions:
        units = own.panel.units
        previous, paired = own.panel.lagged(own.residual)
        products += (units.dot(previous, own.residual) * units.lengths)[own.noisy] @ (1 / own.squares[own.noisy])
        pairs += units.sum(paired)[own.noisy].sum()
    return float(np.clip(products / pairs, -MAX_AUTOCORRELATION, MAX_AUTOCORRELATION)) if pairs else 0.0


def reml_autocorrelation(common: CommonPart) -> float:
    """0 where the units' own regressions leave nothing to estimate it from.

    With a lagged outcome it is usually 0 as well; see :func:`_most_with_lag`.
    """
    is_dynamic = bool(common.products.panel.columns.lagged_outcomes)
    lowest, highest = (0.0, _most_with_lag(common)) if is_dynamic else RHO_BOUNDS
    if lowest == highest or not (likelihood := _RestrictedLikelihood(common)).informative:
        return 0.0
    bounds = np.arctanh([lowest, highest])
    best = optimize.minimize_scalar(
        lambda z: likelihood.deviance(np.tanh(z)), bounds=bounds, method="bounded", options={"xatol": _TOLERANCE}
    )
    at_bound = np.abs(bounds - best.x) < 10 * _TOLERANCE
    return (lowest, highest)[int(at_bound.argmax())] if at_bound.any() else float(np.tanh(best.x))


def _most_with_lag(common: CommonPart) -> float:
    """The largest ρ for a model with a lagged outcome; 0 unless its residuals are clearly autocorrelated.

    ρ and the lag's coefficient β can swap and fit about as well. Least squares gives b, and residuals with the
    autocorrelation r. If nothing else moves the outcome, then in large samples β + ρ = b + r and β·ρ = r/b. Holding ρ
    to the smaller solution leaves the larger to the lag.
    """
    panel = common.representatives(ROWS_FOR_RHO, UNITS_FOR_RHO)
    r = pooled_autocorrelation(common.own_regressions(panel))
    if r < SERIAL_DESPITE_LAG + 2 / np.sqrt(panel.n_rows):
        return 0.0
    one_group = common.coefficients(np.zeros((1, common.products.n_slopes)), common.value).vector
    on_lags = np.nan_to_num(one_group[list(panel.columns.lagged_outcomes)])
    b = np.clip((on_lags * lag_multiples(panel)).sum(), r, 1.0)
    middle = (b + r) / 2
    return float(middle - np.sqrt(max(middle**2 - r / b, 0.0)))


class _RestrictedLikelihood:
    """A whitened row is s·(v_t − c·v_{t−1}), where c and s depend only on ρ and on the distance between the two rows.

    So each entity's products of v_t and v_{t−1} at each distance give its whitened Gram matrix for every ρ.
    """

    def __init__(self, common: CommonPart) -> None:
        panel = common.representatives(ROWS_FOR_RHO, UNITS_FOR_RHO)
        own = common.own_regression(panel)
        entities = panel.entities
        self.members = panel.members
        self.n_effects = panel.effects.entity.count
        # The unit's residuals and orthonormal regressors span the same as y and x, and are well conditioned.
        self._gather(panel, np.vstack([panel.effects.entity.orthonormal(panel), own.orthonormal, own.residual]))
        self.missing_directions = (np.eye(len(own.orthonormal)) - own.projector).transpose(1, 2, 0)
        # A unit's slopes cost its entities degrees of freedom in proportion to their rows.
        rows = entities.lengths - panel.effects.entity.ranks(panel)
        df = rows * panel.members.spread(own.df / np.maximum(panel.members.sum(rows), 1))
        has_noise = entities.dot(own.residual, own.residual) > NEGLIGIBLE * common.size * entities.lengths
        self.usable = (df > 0) & has_noise
        self.df = df[self.usable]
        self.usable_units = panel.members.sum(self.usable * 1) > 0
        self.informative = bool((self.df > 1).any())

    def _gather(self, panel: Panel, series: Floats) -> None:
        """Sum the products over cells, each of which is one entity's rows at one distance; 0 for its first row."""
        distance = np.diff(panel.period, prepend=0)
        distance[panel.entities.starts] = 0
        key = panel.entities.codes() * panel.n_periods + distance
        order = np.argsort(key, kind="stable")
        cells = Segments.from_codes(key[order])
        pairs = np.vstack([series, np.roll(series, 1, axis=1)]).take(order, axis=1)
        products = cells.gram(pairs, pairs).transpose(1, 2, 0)
        now = slice(0, len(series))
        before = slice(len(series), None)
        self.products = np.array(
            [products[now, now], products[now, before] + products[before, now], products[before, before]]
        )
        entity, self.distance = np.divmod(key[order[cells.starts]], panel.n_periods)
        self.cell_rows = cells.lengths
        self.entities = Segments.from_codes(entity)

    def deviance(self, rho: float) -> float:
        """−2·ℓ(ρ), up to a constant. Arrays have the entities or units last."""
        carry = np.where(self.distance > 0, rho**self.distance, 0.0)
        squared_scale = (1 - rho**2) / (1 - carry**2)
        weights = squared_scale * np.array([np.ones_like(carry), -carry, carry**2])
        gram = self.entities.sum(np.einsum("kabc,kc->abc", self.products, weights))
        by_entity = -self.entities.sum(self.cell_rows * np.log(squared_scale))  # −2·log|P|
        for _ in range(self.n_effects):
            pivot = np.where(gram[0, 0] > 0, gram[0, 0], 1.0)  # an entity with few rows lacks some effects
            by_entity += np.log(pivot)
            gram = gram[1:, 1:] - gram[1:, :1] * gram[:1, 1:] / pivot

        by_unit = self.members.sum(gram)
        root = inverse_cholesky(by_unit[:-1, :-1] + self.missing_directions)
        slopes = np.einsum("kai,ki->ai", root, np.einsum("kbi,bi->ki", root, by_unit[:-1, -1]))
        to_residual = self.members.spread(np.vstack([-slopes, np.ones(slopes.shape[1])]))
        ssr = np.einsum("ai,ai->i", np.einsum("abi,bi->ai", gram, to_residual), to_residual)
        log_determinants = -2 * np.log(np.einsum("aai->ai", root)[:, self.usable_units]).sum()
        return float(self.df @ np.log(ssr[self.usable].clip(TINY)) + by_entity[self.usable].sum() + log_determinants)
