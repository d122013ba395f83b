"""Whether the groups that a search found could be noise. A summary says so, with or without the rows."""

from __future__ import annotations

import numpy as np

from gpanel.diagnostics.homogeneity import equal_slopes
from gpanel.diagnostics.invented_groups import unit_summaries
from gpanel.fitting.model_data import ModelData
from gpanel.fitting.state import LinearState
from gpanel.intake.metadata import ModelMetadata
from gpanel.linear.unit_sums import has_sparse_sums
from gpanel.parallel import one_blas_thread

_AFFORDABLE_EFFECTS = 1_000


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
