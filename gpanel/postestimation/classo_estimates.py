"""The Classifier-Lasso's penalised estimates, as labelled tables."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from gpanel.fitting.panel_fits import LinearFit


@dataclass(frozen=True, eq=False)
class ClassoEstimates:
    """The Classifier-Lasso's estimates, before the OLS step.

    Attributes
    ----------
    penalty, tuning : float
        The constant c that was used, and λ = c · var(y) · T^(−1/3).
    group_params : DataFrame
        The penalised group centres, as groups × terms.
    unit_params : DataFrame
        Each unit's penalised slopes.
    fused : Series
        Whether a unit's slopes equal its group's exactly. The others joined the nearest group.
    ssr_by_penalty : Series
        The SSR after the OLS step, for each penalty tried.
    """

    penalty: float
    tuning: float
    group_params: pd.DataFrame
    unit_params: pd.DataFrame
    fused: pd.Series
    ssr_by_penalty: pd.Series


def classo_estimates(fit: LinearFit) -> ClassoEstimates | None:
    penalised = fit.penalised
    if penalised is None or fit.penalty_path is None:
        return None
    penalties, ssr = fit.penalty_path
    units = fit.metadata.units
    kept = fit.kept[fit.metadata.columns.x]
    return ClassoEstimates(
        penalty=penalised.penalty,
        tuning=penalised.tuning,
        group_params=pd.DataFrame(penalised.centres[:, kept], index=fit.groups.copy(), columns=fit.slope_terms),
        unit_params=pd.DataFrame(penalised.unit_slopes[:, kept], index=units.copy(), columns=fit.slope_terms),
        fused=pd.Series(penalised.fused, index=units.copy(), name="fused", copy=True),
        ssr_by_penalty=pd.Series(ssr, index=pd.Index(penalties, name="penalty"), name="ssr", copy=True),
    )
