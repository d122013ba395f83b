"""The rows that a model holds."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from gpanel.exceptions import DataError
from gpanel.intake.frames import InputTable
from gpanel.intake.sample import Sample
from gpanel.linear.products import Products
from gpanel.parallel import one_blas_thread
from gpanel.units.for_mixture import PanelEstimates, panel_estimates
from gpanel.units.weighting import Weighted, apply_weighting


@dataclass(frozen=True, eq=False)
class ModelData:
    """The sample, the user's table if it is still held, and the cross-products."""

    sample: Sample
    source: InputTable | None = None

    @cached_property
    def products(self) -> Products:
        with one_blas_thread():
            return Products.build(self.sample.panel)

    def weighted(self, whiten: bool) -> Weighted:
        with one_blas_thread():
            return apply_weighting(self.sample.panel, whiten)

    def unit_summaries(self, serial: bool) -> PanelEstimates:
        """The units' own slopes on weighted data, which is also whitened if the periods have an order."""
        weighted = self.weighted(serial)
        return panel_estimates(weighted.products, weighted.unit_weights, serial)


def require_data(data: ModelData | None) -> ModelData:
    if data is None:
        raise DataError("This needs the rows of the data, which remove_data() has removed. Fit the model again.")
    return data
