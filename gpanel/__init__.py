"""Panel regressions with latent groups, and confidence sets for group membership.

Build a model, fit it, and ask which memberships the data supports:

>>> from gpanel import GroupedPanelOLS, datasets
>>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
>>> res = model.fit(method="soft")  # it also chooses the number of groups
>>> res.group_params["growth"].round(2).tolist()
[-0.35, -0.1]
>>> print(res.membership_cs().summary().lead[1])
Surely group 2 (4): Montana, North Dakota, South Dakota, Wyoming

``GroupedPanelOLS`` is for linear models, ``GroupedPanelGLM`` for binary and count outcomes, and ``GroupedEstimates``
for estimates that you made for each unit. Their results all have these calls:

``summary()``, ``table()``
    The estimates with any cautions, and the table for a paper.
``membership_cs()``
    For each unit, the groups that the data cannot rule out.
``heterogeneity()``, ``compare_units()``
    What the data shows about slopes, even if there are no groups.
``compare_groups()``
    The groups' means of other variables.
``save()``
    A file that ``gpanel.load`` opens in every later version.
"""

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
