"""``coverage_check``: a coverage study whose truth is the user's own fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Floats, Ints
from gpanel.exceptions import DataError, OptionError, silenced
from gpanel.fitting.fit_options import FitKeywords, FitOptions, read_fit_options
from gpanel.fitting.linear import LinearFitter, evaluate
from gpanel.fitting.model_data import ModelData, require_data
from gpanel.fitting.panel_fits import LinearFit
from gpanel.fitting.state import LinearState
from gpanel.intake.sample import Sample
from gpanel.membership.build import membership_cs, procedure_for
from gpanel.membership.procedure import Procedure
from gpanel.membership.scores import CoverageStudy, DrawScores, align_labels, score
from gpanel.options import check_keywords, job_count, seed_value, whole
from gpanel.panel import Panel
from gpanel.parallel import run_tasks
from gpanel.regression.coefficients import Coefficients, best_groups
from gpanel.regression.covariance.base import CovarianceOptions
from gpanel.tuning import RHO_BOUNDS
from gpanel.units.slopes.own import UnitSlopes

_FROM_MIXTURE = (
    "The truth of the draws is the mixture fitted to your data, since least squares makes groups look better "
    "separated than they are. Each draw takes the memberships from its probabilities, with any spread of slopes."
)
_FROM_FIT = (
    "The draws take the fitted groups and coefficients as the truth. A fit that splits noise looks better "
    "separated than the truth is, so the real coverage can be lower than this."
)
_ERRORS = (
    "They keep the regressors as observed, even a lagged outcome. Their errors are the units' own residuals, "
    "whitened, resampled in blocks of periods that all entities share, and given their persistence back."
)


# A fit as a data-generating process that keeps the data's own noise.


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


@dataclass(frozen=True, eq=False)
class _Check:
    """One draw: simulate from the generator, estimate as the user did, and score the set."""

    generator: DataGenerator
    sample: Sample
    fit: LinearFit
    procedure: Procedure
    units: Any

    def __call__(self, seed: np.random.SeedSequence) -> dict[str, DrawScores]:
        labels, mean, errors = self.generator.draw(np.random.default_rng(seed))
        data = ModelData(replace(self.sample, panel=self.sample.panel.with_outcome(mean + errors)))
        units = self.fit.metadata.units
        truth = pd.Series(self.fit.groups[labels], index=units)
        state = self._estimate(data, truth)
        found = state.fit
        if self.procedure.target == "nearest":
            nearest = best_groups(state.tested_panel.with_outcome(mean), found.labels, found.tested.coefficients)
            truth = pd.Series(found.groups[nearest], index=units)
        else:
            truth = truth.map(align_labels(found.membership(), found.groups, truth, self.fit.groups))
        noise = pd.Series(self.generator.noise_levels, index=units)
        return {"this fit": score(membership_cs(state, self.procedure, self.units), truth, noise)}

    def _estimate(self, data: ModelData, truth: pd.Series) -> LinearState:
        """Fixed memberships are searched for, or there would be nothing to check."""
        fit = self.fit
        estimator = fit.options.estimator
        if estimator.chosen_by == "evaluate":
            slopes = fit.by_group(fit.params)
            common = pd.Series(fit.params, fit.names).iloc[slopes.size :]
            return evaluate(data, fit.metadata, fit.n_groups, slopes, common)
        method = fit.options.method if estimator.finds_groups else "kmeans"
        estimation = replace(fit.options, method=method, jackknife=False, corrects_lags=False, seed=0)
        start = truth if estimation.estimator.chosen_by == "keyword" else None
        options = FitOptions(estimation, CovarianceOptions("unadjusted"), membership=start, progress=False)
        state = LinearFitter(data, fit.metadata, options).fit(fit.n_groups)
        return state.reassigned() if fit.reassigned else state


def coverage_check(
    state: LinearState, n_draws: int, cs_options: Mapping[str, Any], seed: Any, n_jobs: Any, progress: bool | None
) -> CoverageStudy:
    state.fit.options.regression.require("coverage_check()")
    valid = [field.name for field in fields(Procedure)]
    check_keywords("coverage_check()", cs_options, ["n_draws", "seed", "n_jobs", "progress", *valid, "units"])
    seeds = np.random.SeedSequence(seed_value(seed)).spawn(whole("n_draws", n_draws, 2))
    options = dict(cs_options)
    units = options.pop("units", None)
    procedure = procedure_for(state, **options)
    with silenced():
        membership_cs(state, procedure, units)  # any bad option fails here, not in a worker
        truth = _stand_in_for_truth(state)
    check = _Check(DataGenerator.of(truth), state.sample, state.fit, procedure, units)
    scores = run_tasks(check, seeds, n_jobs=job_count(n_jobs), progress=progress, label="Checking coverage")
    notes = [_FROM_FIT if truth.fit.mixture is None else _FROM_MIXTURE, _ERRORS]
    return CoverageStudy(scores, f"Coverage Check, Nominal Level {1 - procedure.alpha:g}", notes)


def _stand_in_for_truth(state: LinearState) -> LinearState:
    """The mixture in place of a search, where the model allows it. Groups that the user chose stand."""
    fit = state.fit
    if fit.mixture is not None or fit.options.estimator.chosen_by != "method":
        return state
    options = read_fit_options(FitKeywords(method="mixture", progress=False), fit.options.regression)
    try:
        return LinearFitter(require_data(state.data), fit.metadata, options).fit(fit.n_groups)
    except (DataError, OptionError):
        return state
