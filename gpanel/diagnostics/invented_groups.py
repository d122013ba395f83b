"""Signs that a search has found its groups in noise."""

from __future__ import annotations

from gpanel.diagnostics.homogeneity import equal_slopes
from gpanel.exceptions import DataError, InferenceWarning, warn
from gpanel.fitting.model_data import ModelData, require_data
from gpanel.fitting.state import LinearState
from gpanel.intake.metadata import ModelMetadata
from gpanel.parallel import one_blas_thread
from gpanel.tuning import MISLEADS_CRITERION, NO_EVIDENCE_OF_GROUPS
from gpanel.units.for_mixture import PanelEstimates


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
