"""A fit as a data-generating process that keeps the data's own noise."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.fitting.state import LinearState
from gpanel.linear.coefficients import Coefficients
from gpanel.panel import Panel
from gpanel.tuning import RHO_BOUNDS
from gpanel.units.slopes import UnitSlopes


@dataclass(frozen=True, eq=False)
class DataGenerator:
    """Groups and coefficients that stand for the truth, and innovations to resample.

    Attributes
    ----------
    panel
        The rows, with the errors' autocorrelation as its ``rho``.
    probabilities, spread
        Each unit's probability of each group, and a square root of the slopes' covariance within a group.
    innovations
        The whitened residuals of the units' own regressions, scaled up for what those fitted.
    serial
        Whether the periods have an order.
    """

    panel: Panel
    coefficients: Coefficients
    probabilities: Floats
    spread: Floats
    innovations: Floats
    serial: bool

    @classmethod
    def of(cls, state: LinearState) -> DataGenerator:
        fit = state.fit
        serial = fit.metadata.calendar.doubt is None
        panel = state.sample.panel
        coefficients, _, rho, _ = fit.tested
        if not rho:
            persistence = UnitSlopes(panel, fit.labels, coefficients, serial).persistence
            rho = float(np.clip(persistence.mean, *RHO_BOUNDS))
        panel = replace(panel, rho=rho)
        regressions = UnitSlopes(panel, fit.labels, coefficients, serial).regressions()
        innovations = [
            own.residual * own.panel.units.spread(np.sqrt(own.panel.units.lengths / np.maximum(own.df, 1)))
            for own in regressions
        ]
        spread = np.zeros((panel.n_slopes, panel.n_slopes))
        if fit.mixture is not None and fit.has_spread_model:
            kept = fit.kept[panel.columns.x]
            variances, axes = np.linalg.eigh(fit.mixture.spread_correlation)
            correlation_root = axes * np.sqrt(variances.clip(0)) @ axes.T
            spread[np.ix_(kept, kept)] = fit.mixture.spread[:, None] * correlation_root
        return cls(panel, coefficients, fit.probabilities, spread, np.concatenate(innovations), serial)

    @property
    def noise_levels(self) -> Floats:
        units = self.panel.units
        return np.sqrt(units.dot(self.innovations, self.innovations) / units.lengths / (1 - self.panel.rho**2))

    def draw(self, rng: np.random.Generator) -> tuple[Ints, Floats, Floats]:
        """Each unit's group, the outcome's mean given the regressors, and its errors."""
        panel = self.panel
        labels = (rng.random(panel.n_units) > self.probabilities.cumsum(axis=0)[:-1]).sum(axis=0)
        row_labels = panel.units.spread(labels)
        mean = self.coefficients.systematic(panel.values, row_labels)
        mean += panel.effects.time.predict(self.coefficients.paths, panel.effect_cells, row_labels)
        departures = self.spread @ rng.standard_normal((panel.n_slopes, panel.n_units))
        # A mixture's spread refers to centred regressors where a group-specific level allows that.
        x = panel.x
        if panel.columns.has_group_intercept:
            x = np.vstack([x[0], *(each - np.average(each, weights=panel.weights) for each in x[1:])])
        mean += (panel.units.spread(departures) * x).sum(axis=0)
        return labels, mean, panel.unweigh(self.innovations[self._resampled_rows(rng)])

    def _resampled_rows(self, rng: np.random.Generator) -> Ints:
        """Blocks of consecutive periods, the same for all entities, so that what they share stays shared.

        An entity that lacks a drawn period takes the row at that distance from its first, counted round its rows.
        """
        panel = self.panel
        entities = panel.entities
        n_periods = len(panel.used_periods)
        length = round(n_periods ** (1 / 3)) if self.serial else 1
        starts = rng.integers(n_periods, size=-(-n_periods // length))
        drawn = (starts[:, None] + np.arange(length)).ravel() % n_periods
        position = np.searchsorted(panel.used_periods, panel.period)
        distance = drawn[position] - entities.spread(position[entities.starts])
        return np.asarray(entities.spread(entities.starts) + distance % entities.spread(entities.lengths))
