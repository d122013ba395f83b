"""Carrying out ``homogeneity_test`` and ``diagnostics``."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from gpanel._typing import Floats
from gpanel.exceptions import DataError, OptionError, listing
from gpanel.fitting.bias_checks import lagged_terms
from gpanel.fitting.model_data import ModelData, require_data
from gpanel.fitting.state import GLMState, LinearState
from gpanel.intake.metadata import ModelMetadata
from gpanel.panel import Panel
from gpanel.panel.entity_parts import EntitySeries
from gpanel.parallel import one_blas_thread
from gpanel.postestimation.diagnostics import dependence, serial
from gpanel.postestimation.diagnostics.homogeneity import pesaran_yamagata
from gpanel.postestimation.diagnostics.invented_groups import unit_summaries
from gpanel.postestimation.diagnostics.recurrence import recurring_correlation
from gpanel.regression.covariance.shared_regressors import period_level_regressors
from gpanel.regression.glm.rows import Copies
from gpanel.regression.glm.solver import solve_effects
from gpanel.regression.kinds import regression_for
from gpanel.regression.soft_step import SoftRegression
from gpanel.tuning import RHO_BOUNDS
from gpanel.units.slopes.common_part import CommonPart
from gpanel.units.slopes.equality import Test, equal_slopes
from gpanel.units.slopes.for_mixture import PanelEstimates
from gpanel.units.slopes.own import UnitSlopes

LEVEL = 0.05  # at which a diagnostic's advice changes

EQUAL_SLOPES = "Slopes are equal across all units"
EQUAL_WITHIN = "Slopes are equal within groups"
NO_SERIAL = "No serial correlation"
ENTITIES = "A unit's entities are uncorrelated"
UNITS = "Units are uncorrelated"


@dataclass(frozen=True)
class HomogeneityTest:
    """A test that all units have the same slopes. See :meth:`GroupedPanelOLS.homogeneity_test`.

    Attributes
    ----------
    kind : str
        ``"robust"``, ``"pesaran-yamagata"``, or ``"by term"`` for a binary or count model or given estimates.
    statistic, pvalue : float
        The robust χ², or Pesaran and Yamagata's Δ with its two-sided p-value. By term, it is the normal score of the
        least p-value, which is then multiplied by the number of terms.
    adjusted, adjusted_pvalue : float or None
        Their Δ with the small-sample variance.
    """

    kind: str
    statistic: float
    pvalue: float
    adjusted: float | None = None
    adjusted_pvalue: float | None = None

    def __str__(self) -> str:
        text = f"Test of equal slopes ({self.kind}): statistic {self.statistic:.3f}, p-value {self.pvalue:.3f}"
        if self.adjusted is None:
            return text
        return f"{text}; adjusted {self.adjusted:.3f}, p-value {self.adjusted_pvalue:.3f}"


@dataclass(frozen=True)
class Finding:
    """One diagnostic: its null hypothesis, its result, and what to do.

    ``replaces_cd`` marks the test between units that stands in for Pesaran's CD, where that is biased.
    """

    hypothesis: str
    statistic: float
    pvalue: float
    advice: str
    replaces_cd: bool = False

    @property
    def rejects(self) -> bool:
        return self.pvalue < LEVEL


def homogeneity_test(data: ModelData, metadata: ModelMetadata, kind: str) -> HomogeneityTest:
    regression_for(metadata.columns).require("homogeneity_test()")
    if metadata.effects.group_specific:
        raise OptionError(
            "The homogeneity test compares the units' own regressions, and a unit cannot estimate a time path of "
            "its own. Test the model with TimeEffects in place of GroupTimeEffects."
        )
    if not data.products.n_slopes or data.sample.panel.n_units < 2:
        raise DataError("The homogeneity test needs group-specific slopes that vary, and at least two units.")
    with one_blas_thread():
        if kind == "robust":
            return HomogeneityTest(kind, *equal_slopes(data.unit_summaries(metadata)))
        delta, adjusted = pesaran_yamagata(data.products)
    pvalue, adjusted_pvalue = 2 * stats.norm.sf(np.abs([delta, adjusted]))
    return HomogeneityTest(kind, delta, float(pvalue), adjusted, float(adjusted_pvalue))


def diagnose(state: LinearState) -> tuple[list[Finding], float]:
    """The diagnostics that the model and the sample allow, and Pesaran's CD."""
    fit = state.fit
    with one_blas_thread():
        summaries = unit_summaries(require_data(state.data), fit.metadata)
        own = UnitSlopes(state.panel, fit.labels, fit.uncorrected, serial=fit.metadata.calendar.doubt is None)
        errors = state.residuals()
        cd = dependence.pesaran_cd(dependence.UnitSeries(state.panel, state.panel.weigh(errors)))
        panel, innovations = _innovations(state, summaries, own, errors)
        findings = [
            *_slope_findings(state, summaries),
            *_serial_findings(state, own, weighted=summaries is not None),
            *_entity_findings(state, panel, innovations),
            *_unit_findings(state, panel, innovations, cd, own_slopes=summaries is not None),
        ]
    return findings, np.nan if cd is None else cd.statistic


def _innovations(
    state: LinearState, summaries: PanelEstimates | None, own: UnitSlopes, errors: Floats
) -> tuple[Panel, Floats]:
    """Whitened residuals for the tests between series, where serial correlation would pass for correlation.

    Those of the units' own weighted regressions are best. With unweighted time effects, the noisy units' errors
    reach all the quiet ones.
    """
    if summaries is not None:
        common = summaries.common
        return common.products.panel, np.concatenate([each.residual for each in common.own_regressions()])
    panel = replace(state.panel, rho=float(np.clip(own.persistence.mean, 0.0, RHO_BOUNDS[1])))
    return panel, panel.residualise(errors)


def _finding(hypothesis: str, test: Test | None, if_rejected: str, otherwise: str = "Nothing to do.") -> list[Finding]:
    if test is None or np.isnan(test.pvalue):
        return []
    return [Finding(hypothesis, *test, if_rejected if test.pvalue < LEVEL else otherwise)]


def _slope_findings(state: LinearState, summaries: PanelEstimates | None) -> list[Finding]:
    fit = state.fit
    if summaries is None:
        return []
    findings = _finding(
        EQUAL_SLOPES,
        equal_slopes(summaries),
        "Slopes differ between units, in groups or continuously.",
        "There may be no groups at all. fit(method='soft') can choose one group.",
    )
    if fit.mixture is None:
        advice = (
            "Fit more groups, or use fit(method='soft'), which allows a spread, or membership_cs(target='nearest')."
        )
    else:
        advice = "The groups are an approximation. The default set allows for a spread of slopes within them."
    within = equal_slopes(summaries, fit.labels, searched=fit.options.method != "membership")
    return findings + _finding(EQUAL_WITHIN, within, advice)


def _serial_findings(state: LinearState, own: UnitSlopes, weighted: bool) -> list[Finding]:
    if not own.serial:
        return []
    fit = state.fit
    advice = fit.options.weighting_type.on_serial_correlation
    if fit.is_soft and fit.sorting is not None:
        advice = "The clustered standard errors and the default set allow for that."
    elif fit.metadata.effects.group_specific and fit.options.regression.exogenous:
        advice = "Use fit(method='soft'), whose standard errors and set allow for it."
    elif not weighted and fit.options.regression.exogenous:
        advice = "Clustered standard errors allow for that. The units are too short for a set that does."
    if lagged_terms(fit):
        advice = (
            "That biases the coefficient on a lagged outcome, however long the series. Add further lags of the outcome "
            "and the regressors, until none is left."
        )
        return _finding(NO_SERIAL, _serial_at_coefficients(state), advice)
    regressions = own.regressions()
    if weighted and state.panel.effects.time and fit.unit_weights is None:
        # Unweighted time effects would give all the quiet units the same errors.
        regressions = CommonPart.estimate(require_data(state.data).weighted(whiten=False).products).own_regressions()
    test = serial.in_own_regressions(regressions) or _serial_at_coefficients(state)
    return _finding(NO_SERIAL, test, advice)


def _serial_at_coefficients(state: LinearState) -> Test | None:
    """At the fit's groups, and at coefficients that are free of a lag's bias; None if there are no such."""
    fit = state.fit
    data = require_data(state.data)
    regression = fit.options.regression
    step = SoftRegression(data.products, regression, corrects_lags=True).at(fit.probabilities)
    is_biased = set(fit.metadata.lagged_outcomes) - set(fit.metadata.endogenous) and fit.metadata.effects.entity
    if is_biased and (step.lag_roots is None or not step.lag_roots.solved.all()):
        return None
    return serial.at_coefficients(data.sample.panel, step.reported, fit.probabilities, step.influences(None).known)


def diagnose_glm(state: GLMState) -> list[Finding]:
    """A lagged outcome's bias would pass for serial correlation, so such a model has no test."""
    fit = state.fit
    if fit.metadata.lagged_outcomes or fit.metadata.calendar.doubt:
        return []
    varying = state.varying()
    with one_blas_thread():
        copies = Copies.of(varying.observed, fit.probabilities[:, varying.units])
        index = solve_effects(copies.observed, copies.groups, fit.coefficients, fit.options.max_iter).index
        test = serial.in_scores(copies, index)
    advice = "A count's slopes keep their meaning. Clustered standard errors and the set allow for that."
    if state.family.is_binary:
        advice = "The slopes keep their meaning. Clustered standard errors and the set allow for that."
    if state.family.is_binary and fit.metadata.effects.entity:
        advice = (
            "The entity effects then take up part of the noise, so the slopes are too large in size, and their "
            "intervals cover too seldom. Report ratios of slopes, or get_margeff()."
        )
    return _finding(NO_SERIAL, test, advice)


def _entity_findings(state: LinearState, panel: Panel, innovations: Floats) -> list[Finding]:
    if not (state.panel.nested and panel.dated):
        return []
    if state.fit.options.reports_likelihood or state.fit.is_soft:
        advice = "This method's default standard errors and set allow for that."
    else:
        advice = f"Use membership_cs(cluster='unit'), and fit(clusters={state.fit.metadata.units.name!r})."
    return _finding(ENTITIES, dependence.entity_correlation(panel, innovations), advice)


def _unit_findings(
    state: LinearState, panel: Panel, innovations: Floats, cd: Test | None, own_slopes: bool
) -> list[Finding]:
    if not panel.dated:
        return []
    if panel.absorbed is not None:
        return []  # such effects correlate the residuals of the units that share them, and no test here allows for it
    biased = "If the shared shocks also move the regressors, the slopes are biased."
    on_factors = _fitted_by_factors(state, panel)
    if on_factors is not None:
        advice = f"Some units share shocks that the common factors do not remove. {biased}"
    elif panel.effects.group_specific:
        advice = f"Shocks hit units unequally, beyond their groups' paths, so the groups are an approximation. {biased}"
    elif panel.effects.time:
        advice = f"Shocks hit units unequally, beyond the time effects. Add CommonFactors. {biased}"
    else:
        return _finding(UNITS, cd, f"{_on_shared_shocks(state)} {biased}")
    paths = panel.effects.time.path_of(state.fit.labels)
    test = recurring_correlation(panel, innovations, paths, own_slopes, on_factors)
    return [replace(finding, replaces_cd=True) for finding in _finding(UNITS, test, advice)]


def _on_shared_shocks(state: LinearState) -> str:
    fit = state.fit
    shared = [fit.metadata.regressors[place] for place in period_level_regressors(state.sample.panel)]
    if not shared:
        return "Add TimeEffects or CommonFactors, or measures of what the units share."
    cause = f"Time effects would absorb {listing(shared)}, which all units share."
    keys = [fit.metadata.units.name, fit.metadata.calendar.labels.name]
    if f"{keys[1]} (" in fit.inference.detail or fit.inference.cov_type == "kernel":
        return f"{cause} The standard errors allow for shared shocks."
    return f"{cause} Use fit(clusters={keys!r}), or add measures of the shocks."


def _fitted_by_factors(state: LinearState, panel: Panel) -> Floats | None:
    """What any common factors add to the entity effects and trends, weighted as ``panel`` is."""
    part = panel.effects.entity
    if not (isinstance(part, EntitySeries) and "factors" in part.description):
        return None
    coefficients, labels = state.fit.uncorrected, state.fit.labels
    gap = coefficients.gaps(panel, labels)
    gap -= panel.effects.time.predict(coefficients.paths, panel.effect_cells, panel.units.spread(labels))
    means = part.orthonormal(panel)[[name not in ("effect", "trend") for name in part.names]]
    if not len(means):
        return np.zeros(panel.n_rows)
    return panel.entities.combine(panel.entities.gram(panel.weigh(gap)[None], means), means)[0]
