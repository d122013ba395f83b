"""The rows that a model holds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from gpanel.exceptions import DataError, counted, show
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.sample import Sample
from gpanel.intake.table.frames import InputTable
from gpanel.panel import Panel
from gpanel.parallel import one_blas_thread
from gpanel.regression.products import Products
from gpanel.units.slopes.for_mixture import PanelEstimates, panel_estimates
from gpanel.units.slopes.weighting import Weighted, apply_weighting, structural_autocorrelation
from gpanel.units.slopes.whitening_check import whitening_hides_differences

_MOST_HELD = 5_000_000  # period sums. The model keeps its cross-products, and most fits need these only briefly


@dataclass(frozen=True, eq=False)
class ModelData:
    """The sample, the user's table if it is still held, and the cross-products."""

    sample: Sample
    source: InputTable | None = None

    @cached_property
    def products(self) -> Products:
        with one_blas_thread():
            return Products.build(self.sample.panel, most_held=_MOST_HELD)

    def weighted(self, whiten: bool, softly: bool = False) -> Weighted:
        """If ``softly``, the probabilities of a sorting of these rows will weight the user's regression."""
        with one_blas_thread():
            if whiten and softly and self.sample.panel.instruments is not None:
                return apply_weighting(self.sample.panel, structural_autocorrelation(self.products))
            return apply_weighting(self.sample.panel, None if whiten else 0.0, self.products)

    def unit_summaries(self, metadata: ModelMetadata) -> PanelEstimates:
        """The units' own slopes on weighted data, which is also whitened if that leaves them what they are."""
        require_varying_outcome(self.sample.panel, metadata, "This test")
        serial = metadata.calendar.doubt is None
        weighted = self.weighted(serial)
        if whitening_hides_differences(self.products, weighted.products.panel.rho):
            weighted = self.weighted(whiten=False)
        return panel_estimates(weighted.products, weighted.unit_weights, serial, unbiased=True)


def require_varying_outcome(panel: Panel, metadata: ModelMetadata, what: str) -> None:
    """Own slopes that are exactly 0 in most units are no sample of any law."""
    is_long = panel.units.lengths > panel.members.lengths + 1
    n_constant = int((is_long & ~panel.outcome_varies).sum())
    if 2 * n_constant > is_long.sum():
        raise DataError(
            f"{what} needs each unit's noise, but the outcome {show(metadata.outcome)} is constant in {n_constant:,} "
            f"of {counted(panel.n_units, 'unit')}. Use GroupedPanelGLM for a binary or count outcome, or "
            "fit(method='kmeans') without weighting=, which does not weigh units by their noise."
        )


def require_data(data: ModelData | None) -> ModelData:
    if data is None:
        raise DataError("This needs the rows of the data, which remove_data() has removed. Fit the model again.")
    return data
