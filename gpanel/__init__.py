"""Panel regressions with latent groups, and confidence sets for group membership."""

import importlib
import importlib.util
from typing import TYPE_CHECKING, Any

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
    from gpanel.base.results import load
    from gpanel.diagnostics.findings import HomogeneityTest
    from gpanel.diagnostics.report import Diagnostics
    from gpanel.estimates.model import GroupedEstimates
    from gpanel.estimates.results import GroupedEstimatesResults
    from gpanel.membership.comparison import compare_sets
    from gpanel.membership.result import MembershipConfidenceSet
    from gpanel.model import GroupedPanelOLS
    from gpanel.nonlinear.model import GroupedPanelGLM
    from gpanel.nonlinear.results import GroupedPanelGLMResults
    from gpanel.results import GroupedPanelResults
    from gpanel.selection import GroupSelection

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
    "__version__",
    "compare_sets",
    "datasets",
    "load",
    "simulation",
]

# These are imported on first use, as SciPy's subpackages are.
_HOMES = {
    "Diagnostics": "diagnostics.report",
    "GroupSelection": "selection",
    "GroupedEstimates": "estimates.model",
    "GroupedEstimatesResults": "estimates.results",
    "GroupedPanelGLM": "nonlinear.model",
    "GroupedPanelGLMResults": "nonlinear.results",
    "GroupedPanelOLS": "model",
    "GroupedPanelResults": "results",
    "HomogeneityTest": "diagnostics.findings",
    "MembershipConfidenceSet": "membership.result",
    "compare_sets": "membership.comparison",
    "load": "base.results",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name in _HOMES:
            return getattr(importlib.import_module(f"gpanel.{_HOMES[name]}"), name)
        if name.isidentifier() and importlib.util.find_spec(f"gpanel.{name}"):
            return importlib.import_module(f"gpanel.{name}")
        raise AttributeError(f"module 'gpanel' has no attribute {name!r}")
