"""Panel regressions with latent groups, and confidence sets for group membership."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

from gpanel import _aliases
from gpanel._version import __version__
from gpanel.exceptions import (
    ConvergenceWarning,
    DataError,
    DataWarning,
    FileFormatError,
    FormulaError,
    GPanelError,
    GPanelWarning,
    IdentificationWarning,
    InferenceWarning,
    OptionError,
)

if TYPE_CHECKING:
    from gpanel import datasets, simulation
    from gpanel.membership.result import MembershipConfidenceSet, compare_sets
    from gpanel.models.estimates import GroupedEstimates, GroupedEstimatesResults
    from gpanel.models.glm import GroupedPanelGLM
    from gpanel.models.glm_results import GroupedPanelGLMResults
    from gpanel.models.ols import GroupedPanelOLS
    from gpanel.models.ols_results import GroupedPanelResults
    from gpanel.models.results import load
    from gpanel.models.selection import GroupSelection
    from gpanel.postestimation.diagnostics.findings import HomogeneityTest
    from gpanel.report.diagnostics import Diagnostics
    from gpanel.report.slope_regression import SlopeRegression
    from gpanel.report.unit_comparison import UnitComparison

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Diagnostics",
    "FileFormatError",
    "FormulaError",
    "GPanelError",
    "GPanelWarning",
    "GroupSelection",
    "GroupedEstimates",
    "GroupedEstimatesResults",
    "GroupedPanelGLM",
    "GroupedPanelGLMResults",
    "GroupedPanelOLS",
    "GroupedPanelResults",
    "HomogeneityTest",
    "IdentificationWarning",
    "InferenceWarning",
    "MembershipConfidenceSet",
    "OptionError",
    "SlopeRegression",
    "UnitComparison",
    "__version__",
    "compare_sets",
    "datasets",
    "load",
    "simulation",
]

# These are imported on first use, as SciPy's subpackages are.
_HOMES = {
    "Diagnostics": "report.diagnostics",
    "GroupSelection": "models.selection",
    "GroupedEstimates": "models.estimates",
    "GroupedEstimatesResults": "models.estimates",
    "GroupedPanelGLM": "models.glm",
    "GroupedPanelGLMResults": "models.glm_results",
    "GroupedPanelOLS": "models.ols",
    "GroupedPanelResults": "models.ols_results",
    "HomogeneityTest": "postestimation.diagnostics.findings",
    "MembershipConfidenceSet": "membership.result",
    "SlopeRegression": "report.slope_regression",
    "UnitComparison": "report.unit_comparison",
    "compare_sets": "membership.result",
    "load": "models.results",
}

_aliases.install()


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(importlib.import_module(f"gpanel.{_HOMES[name]}"), name)
        if name.isidentifier() and importlib.util.find_spec(f"gpanel.{name}"):
            return importlib.import_module(f"gpanel.{name}")
        raise AttributeError(f"module 'gpanel' has no attribute {name!r}")
