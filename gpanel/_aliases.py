"""Import paths of earlier releases, which keep working though their modules have moved.

The table holds every module that defined a class or function which users are given or were shown.
"""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# From each released module to those that now hold its names. An empty entry is only the folder of other entries.
ALIASES: dict[str, tuple[str, ...]] = {
    "base": (),
    "base.model": ("models.base",),
    "base.panel_results": ("models.panel_results",),
    "base.reporting": ("models.reporting",),
    "base.results": ("models.results",),
    "coverage": (),
    "coverage.scores": ("membership.scores",),
    "diagnostics": (),
    "diagnostics.findings": ("postestimation.diagnostics.findings",),
    "diagnostics.report": ("report.diagnostics",),
    "estimates": (),
    "estimates.model": ("models.estimates",),
    "estimates.results": ("models.estimates",),
    "estimation": (),
    "estimation.search": (),
    "estimation.search.driver": ("grouping.kmeans.driver",),
    "fitting.classo_estimates": ("postestimation.classo_estimates",),
    "fitting.diagnosis": ("postestimation.diagnostics.findings",),
    "fitting.views": ("postestimation.classo_estimates",),
    "membership.comparison": ("membership.result",),
    "model": ("models.ols",),
    "nonlinear": (),
    "nonlinear.margins": ("report.margins",),
    "nonlinear.model": ("models.glm",),
    "nonlinear.results": ("models.glm_results",),
    "regression": ("models.vocabulary",),  # now a package with another job, which asks this table for what it lacks
    "results": ("models.ols_results", "models.results"),
    "selection": ("models.selection",),
    "simulation.outcomes": ("membership.scores",),
    "us_states": ("report.us_states",),
}


def moved(module: str, name: str) -> Any:
    """What ``name`` meant in that released ``module``, given in full."""
    if not name.startswith("__"):
        if f"{module}.{name}".removeprefix("gpanel.") in ALIASES:
            return importlib.import_module(f"{module}.{name}")
        for home in ALIASES[module.removeprefix("gpanel.")]:
            if hasattr(found := importlib.import_module(f"gpanel.{home}"), name):
                return getattr(found, name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


class _Finder:
    """It comes last among Python's finders, so a real module always wins."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if not name.startswith("gpanel.") or name.removeprefix("gpanel.") not in ALIASES:
            return None
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True)

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's default serves."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: moved(module.__name__, name)
        homes = ALIASES[module.__name__.removeprefix("gpanel.")]
        names = [name for home in homes for name in vars(importlib.import_module(f"gpanel.{home}"))]
        vars(module)["__all__"] = [name for name in names if not name.startswith("_")]


def install() -> None:
    sys.meta_path.append(_Finder())
