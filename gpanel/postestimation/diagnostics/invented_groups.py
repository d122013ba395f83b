"""Signs that a search has found its groups in noise. A summary reports them, with or without the rows."""

from __future__ import annotations

import numpy as np

from gpanel.exceptions import DataError, InferenceWarning, warn
from gpanel.fitting.model_data import ModelData, require_data
from gpanel.fitting.state import LinearState
from gpanel.intake.metadata import ModelMetadata
from gpanel.parallel import one_blas_thread
from gpanel.regression.unit_sums import has_sparse_sums
from gpanel.tuning import MISLEADS_CRITERION, NO_EVIDENCE_OF_GROUPS
from gpanel.units.slopes.equality import equal_slopes
from gpanel.units.slopes.for_mixture import PanelEstimates

_AFFORDABLE_EFFECTS = 1_000


def unit_summaries(data: ModelData, metadata: ModelMetadata) -> PanelEstimates | None:
    """The units' own slopes on whitened data, if the model and the sample allow them."""
    if metadata.endogenous or metadata.effects.group_specific:
        return None
    if not data.products.n_slopes or data.sample.panel.n_units < 2:
        return None
    try:
        return data.unit_summaries(metadata)
    except DataError:
        return None  # the units are too short, or too many periods


def warn_of_invented_groups(state: LinearState) -> None:
    """The penalty of Su, Shi and Phillips does not grow with the noise in the units' own slopes."""
    selection = state.selection
    if selection is None or selection.criterion != "ssp" or 1 in (state.fit.n_groups, len(selection.table)):
        return
    with one_blas_thread():
        summaries = unit_summaries(require_data(state.data), state.fit.metadata)
        if summaries is None:
            return
        pvalue = equal_slopes(summaries).pvalue
    rho = summaries.common.products.panel.rho or summaries.noise.persistence.mean
    signs = []
    if pvalue > NO_EVIDENCE_OF_GROUPS:
        signs.append(f"equal slopes in all units are not rejected at the 1% level (p = {pvalue:.2f})")
    if rho > MISLEADS_CRITERION and not state.fit.rho:
        signs.append(f"the residuals are persistent (autocorrelation {rho:.2f})")
    if signs:
        warn(
            f"The criterion 'ssp' may have found groups in noise: {' and '.join(signs)}. "
            "Choose the number of groups with fit(method='soft').",
            InferenceWarning,
        )


def with_equal_slopes_tested(state: LinearState) -> LinearState:
    """The state, which from now on knows its ``equal_slopes_pvalue`` if it searched for groups and has its rows."""
    fit = state.fit
    searched = fit.options.estimator.finds_groups and fit.n_groups > 1
    if searched and state.equal_slopes_pvalue is None and state.data is not None:
        state.equal_slopes_pvalue = _pvalue(state.data, fit.metadata)
    return state


def _pvalue(data: ModelData, metadata: ModelMetadata) -> float:
    panel = data.sample.panel
    # The test's time grows with the cube of the shared effects. Where a unit meets few, that is far beyond the fit's.
    if has_sparse_sums(panel) and min(panel.n_cells, panel.n_units * panel.n_slopes) > _AFFORDABLE_EFFECTS:
        return np.nan
    with one_blas_thread():
        summaries = unit_summaries(data, metadata)
        return np.nan if summaries is None else equal_slopes(summaries).pvalue
