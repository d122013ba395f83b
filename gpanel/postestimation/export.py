"""The same regression as a linearmodels ``PanelOLS`` fit."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpanel.exceptions import OptionError
from gpanel.fitting.panel_fits import vector_names
from gpanel.fitting.state import LinearState
from gpanel.regression.ols import interact


def to_panel_ols(state: LinearState) -> Any:
    from linearmodels import PanelOLS  # slow to import, and needed nowhere else

    fit = state.fit
    fit.options.regression.require("to_linearmodels()")
    if fit.options.weighting_type.whitens:
        raise OptionError(
            "PanelOLS cannot whiten, so it cannot reproduce a GLS or mixture fit. For OLS at these groups, call "
            "model.fit(membership=res.membership).to_linearmodels()."
        )
    if fit.is_soft and (fit.n_groups > 1 or fit.lag_roots is not None):
        raise OptionError(
            "PanelOLS can neither count a unit in several groups nor correct for a lagged outcome, so it cannot "
            "reproduce this fit. For OLS at these groups, call model.fit(membership=res.membership).to_linearmodels()."
        )
    panel = state.panel
    effects = panel.effects
    if effects.entity.count > 1 or panel.absorbed is not None:
        raise OptionError("to_linearmodels() has no counterpart of EntityTrends, CommonFactors or absorbed effects.")
    index = _panel_index(state)
    regressors = panel.values[panel.columns.regressors]
    columns = interact(regressors, panel.columns, panel.units.spread(fit.labels), fit.n_groups)
    used = fit.coefficients.known & columns.any(axis=1)
    cells = pd.DataFrame({"group_time": effects.time.cells(panel, fit.labels)[0]}, index=index)
    model = PanelOLS(
        pd.Series(panel.y, index=index, name=fit.metadata.outcome),
        pd.DataFrame(columns[used].T, index=index, columns=vector_names(fit.metadata, fit.groups)[used]),
        weights=None if panel.weights is None else pd.Series(panel.weights, index=index),
        entity_effects=bool(effects.entity),
        time_effects=bool(effects.time) and not effects.group_specific,
        other_effects=cells if effects.group_specific else None,
    )
    kind = fit.inference.kind
    counterpart = None if kind is None or fit.reassigned else kind.in_linearmodels
    cov_type = counterpart or "clustered"
    options = {"cluster_entity": True} if cov_type == "clustered" else {}
    results = model.fit(cov_type=cov_type, debiased=fit.inference.use_t, **options)
    if counterpart:
        # No option of linearmodels gives Stata's small-sample rule, and one table must not show two
        # different standard errors for one coefficient.
        results._deferred_cov = partial(np.array, state.covariance.matrix[np.ix_(used, used)])
    return results


def _panel_index(state: LinearState) -> pd.MultiIndex:
    metadata = state.fit.metadata
    periods = metadata.calendar.labels
    if periods.dtype.kind not in "iufM" or not periods.is_monotonic_increasing:
        periods = pd.RangeIndex(len(periods), name=periods.name)  # linearmodels takes only numbers and dates
    index = pd.MultiIndex([metadata.entities, periods], [state.panel.entities.codes(), state.panel.period])
    return index.remove_unused_levels().set_names([metadata.entities.name, periods.name])
