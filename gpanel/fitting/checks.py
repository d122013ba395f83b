"""What the user must be told about a model before it is fitted, and about a fit after."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Ints
from gpanel.exceptions import (
    ConvergenceWarning,
    DataError,
    IdentificationWarning,
    InferenceWarning,
    counted,
    listing,
    show,
    warn,
)
from gpanel.fitting.base import BaseFit
from gpanel.fitting.estimators import Estimator
from gpanel.fitting.panel_fits import LinearFit, PanelFit, vector_names
from gpanel.intake.metadata import ModelMetadata
from gpanel.limits import MAX_COEFFICIENTS, check_limit
from gpanel.panel import Panel
from gpanel.regression.coefficients import Coefficients
from gpanel.regression.products import Products
from gpanel.tuning import MANY_SINGLETONS, WEAK_INSTRUMENTS

_COINCIDE = 1e-3  # groups whose densities agree so closely in every unit are one


def check_group_count(n_groups: int, units: pd.Index, n_slopes: int, n_common: int = 0) -> None:
    if n_groups > len(units):
        raise DataError(
            f"n_groups={n_groups} is more groups than the data can fill: it has {counted(len(units), 'unit')} "
            f"of {units.name!r}."
        )
    size = n_groups * n_slopes + n_common
    check_limit(size, MAX_COEFFICIENTS, "The number of coefficients", "Use fewer groups, or make terms common.")


def check_model(metadata: ModelMetadata, n_groups: int) -> None:
    """What can be refused without looking at the values."""
    check_group_count(n_groups, metadata.units, metadata.n_slopes, metadata.columns.n_common)
    if n_groups > 1 and not metadata.n_slopes and not metadata.effects.group_specific:
        raise DataError(
            f"Nothing in the model is group-specific, so {n_groups} groups would all be alike. Take a term out "
            "of common=, add a regressor or GroupTimeEffects, or use n_groups=1."
        )


def check_variation(panel: Panel) -> None:
    """Refuse absorbed effects that fit every row."""
    has_intercept = panel.columns.intercept is not None
    solver = None if panel.absorbed is None else panel.effects.pooled_solver(panel, centred=has_intercept)
    if solver is not None and panel.effects.n_parameters(panel, [solver]) + has_intercept >= panel.n_rows:
        raise DataError(
            f"The effects ({', '.join(panel.effects.labels)}) leave no variation: they fit all {panel.n_rows:,} rows "
            "exactly. Absorb coarser effects, whose levels each hold several entities."
        )


def check_instruments(products: Products, metadata: ModelMetadata) -> None:
    """Refuse a model whose effects and exogenous regressors leave too few instruments."""
    endogenous = [metadata.regressors[place] for place in metadata.endogenous if products.basis.kept[place]]
    if not endogenous:
        return
    reduced_form = products.reduced_form
    usable = reduced_form.basis.kept[reduced_form.panel.columns.x][-len(metadata.instruments) :]
    if usable.sum() < len(endogenous):
        raise DataError(
            f"The model has fewer instruments than endogenous terms: {counted(int(usable.sum()), 'instrument')} for "
            f"{listing(endogenous)}, since the effects or other columns account for "
            f"{listing(np.array(metadata.instruments, dtype=object)[~usable])}."
        )


def check_fitted_values(searched: Products, products: Products, metadata: ModelMetadata) -> None:
    x = metadata.columns.x
    if (lost := products.basis.kept[x] & ~searched.basis.kept[x]).any():
        raise DataError(
            f"The instruments do not move {listing(np.array(metadata.regressors[x], dtype=object)[lost])} apart from "
            "the other regressors, so its coefficient is not identified."
        )


def no_slopes(metadata: ModelMetadata) -> str:
    """Why a model has no group-specific term that varies, as the end of a sentence."""
    terms = metadata.regressors[metadata.columns.x]
    if not (terms and metadata.effects):
        return "the model has none that varies."
    cause = " Time effects absorb a regressor that is the same for all units." if metadata.effects.time else ""
    effects = ", ".join(metadata.effects.labels)
    return f"the model has none that varies: its effects ({effects}) absorb {listing(terms)}.{cause}"


def check_searchable(products: Products, metadata: ModelMetadata, n_groups: int, estimator: Estimator) -> None:
    """Refuse a search for groups that the data cannot tell apart."""
    if n_groups == 1:
        return
    metadata.effects.check_size(products.panel, n_groups)
    if not products.n_slopes and not metadata.effects.group_specific:
        raise DataError(
            f"Nothing group-specific is left in the model: {listing(metadata.regressors[metadata.columns.x])} "
            "is absorbed by the effects. Add a regressor that varies, or use n_groups=1."
        )
    if not products.n_slopes and estimator.needs_slopes:
        raise DataError(
            f"The {estimator.label} tells groups apart by group-specific slopes, and the model has none. "
            "Use method='kmeans'."
        )
    informative = int(products.informative.sum())
    if n_groups > informative and estimator.finds_groups:
        raise DataError(
            f"n_groups={n_groups} is more groups than the data can fill: the group-specific terms vary in only "
            f"{counted(informative, 'unit')}."
        )


def warn_of_dropped(products: Products, metadata: ModelMetadata) -> None:
    basis = products.basis
    names = np.array(metadata.regressors, dtype=object)
    reasons = (
        (basis.absorbed, "absorbed by the effects" if metadata.effects else "without variation"),
        (~basis.absorbed, "collinear with other regressors"),
    )
    found = [f"{listing(names[mask & ~basis.kept])} ({why})" for mask, why in reasons if (mask & ~basis.kept).any()]
    if found:
        warn(f"Dropped from the model: {'; '.join(found)}.", IdentificationWarning)


def warn_of_singletons(panel: Panel) -> None:
    """An entity whose effect fits its only row adds nothing to the estimates, but counts as a cluster."""
    singletons = panel.entities.lengths <= panel.effects.entity.count
    if singletons.mean() >= MANY_SINGLETONS:
        warn(
            f"{singletons.sum():,} of {len(singletons):,} entities are fitted exactly by their own effects. They carry "
            "no information, but count as clusters and observations, which makes standard errors and tests too "
            "favourable. Build the model with drop_singletons=True.",
            InferenceWarning,
        )


def check_jackknife(
    uncorrected: Coefficients, reported: Coefficients, metadata: ModelMetadata, groups: pd.Index
) -> None:
    lost = uncorrected.known & np.isnan(reported.vector)
    if lost.any():
        names = vector_names(metadata, groups)
        raise DataError(
            f"The jackknife needs every coefficient in both halves of the panel, but one half does not determine "
            f"{listing(names[lost])}. Drop that term, or fit without bias_correction."
        )


def coinciding_groups(fit: BaseFit) -> list[tuple[int, int]]:
    """Groups with the same slopes have probabilities in the ratio of their shares, for every unit."""
    if fit.mixture is None:
        return []
    densities = fit.mixture.probabilities / fit.mixture.shares[:, None]
    pairs = itertools.combinations(range(fit.n_groups), 2)
    return [(g, h) for g, h in pairs if np.allclose(densities[h], densities[g], rtol=_COINCIDE)]


def _spare_groups(fit: BaseFit) -> pd.Index:
    if fit.mixture is None:
        return fit.groups[:0]
    repeats = np.isin(np.arange(fit.n_groups), [second for _, second in coinciding_groups(fit)])
    return fit.groups[repeats | (fit.group_sizes().to_numpy() == 0)]


def weak_instruments_note(fit: LinearFit) -> str:
    """What to say of groups with a low first-stage F, or nothing."""
    table = fit.first_stage_table()
    if table is None or not (weak := table.min(axis=1)[lambda least: least < WEAK_INSTRUMENTS]).size:
        return ""
    listed = ", ".join(f"{value:.1f} for {term} in group {show(group)}" for (group, term), value in weak.items())
    return (
        f"The instruments are weak: the first-stage F is {listed}. Below {WEAK_INSTRUMENTS:g}, coefficients lean "
        "towards OLS and their intervals are not reliable. The adjusted variance of membership_cs() allows for that."
    )


def deviant_units(fit: BaseFit, positions: Ints | slice, alpha: float) -> Bools:
    """Those too far from every group, in any direction. The set's own tests look only towards the other groups."""
    mixture = fit.mixture
    if mixture is None or mixture.fit_pvalues is None or fit.n_groups == 1:
        return np.zeros(len(fit.labels[positions]), dtype=bool)
    pvalues = mixture.fit_pvalues[positions]
    return np.asarray((pvalues < alpha / len(pvalues)) & ~mixture.outliers[positions])


def peak_caution(fit: BaseFit) -> str:
    if fit.mixture is None or fit.mixture.n_peaks != 1 or fit.n_groups == 1 or not fit.has_spread_model:
        return ""
    return (
        f"Caution: the fitted density of the slopes has one clear peak, so these {fit.n_groups} groups may only "
        "describe one skewed or overlapping distribution."
    )


def outlier_note(fit: BaseFit) -> str:
    """What to say of the units that the mixture set aside, or nothing."""
    if fit.mixture is None or not fit.mixture.outliers.any():
        return ""
    outliers = fit.units[fit.mixture.outliers]
    in_regression = ", but counts in the regression" if fit.is_soft else ""
    return (
        f"No fitted group describes {counted(len(outliers), 'outlying unit')}: {listing(outliers)}. An outlier has no "
        f"say in the mixture's centres{in_regression}. It is listed with the nearest group, and its set holds every "
        "group."
    )


def warn_of_search(fit: BaseFit) -> None:
    if note := outlier_note(fit):
        warn(note, InferenceWarning)
    if (
        fit.informative is not None
        and fit.informative.sum() == 1 < len(fit.units)
        and fit.options.estimator.finds_groups
    ):
        warn(
            f"The group-specific terms vary in only one unit, {listing(fit.units[fit.informative])}. So there is one "
            "group, and its coefficients are that unit's own.",
            IdentificationWarning,
        )
    if not fit.converged:
        warn(
            f"The estimation stopped at its iteration limit (max_iter={fit.options.max_iter}) and did not "
            "converge. Raise max_iter.",
            ConvergenceWarning,
        )
    if len(spare := _spare_groups(fit)):
        warn(
            f"Group {listing(spare)} of the mixture coincides with another, or is no unit's most probable group: the "
            "data supports fewer groups. With n_groups=None, the mixture chooses their number.",
            IdentificationWarning,
        )


def warn_of_fit(fit: PanelFit) -> None:
    if names := fit.undetermined:
        warn(
            f"The data does not determine {listing(names)}: within the group, the regressor has no variation "
            "of its own. It is reported as NaN.",
            IdentificationWarning,
        )
    warn_of_search(fit)


def warn_of_linear_fit(fit: LinearFit) -> None:
    warn_of_fit(fit)
    if note := weak_instruments_note(fit):
        warn(note, InferenceWarning)
    if fit.penalised is not None and fit.penalised.refilled:
        warn(
            f"The Classifier-Lasso left {counted(fit.penalised.refilled, 'group')} empty; each took the unit "
            "nearest to it. Try another penalty or fewer groups.",
            IdentificationWarning,
        )
