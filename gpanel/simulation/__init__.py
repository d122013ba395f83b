"""Simulated panels, the designs of Dzemski and Okui's paper, and coverage studies.

A study runs methods. ``SOFT`` is the one for new work, ``MIXTURE`` is its first step alone, ``PAPER`` is the paper's,
and ``WEIGHTED`` is weighted least squares with the adjusted variance. ``RECOMMENDED`` is an earlier name of
``WEIGHTED``, and no recommendation.
"""

from gpanel.membership.scores import CoverageStudy
from gpanel.simulation.designs import Design, SimulatedPanel
from gpanel.simulation.paper import (
    main_designs,
    regularisation_design,
    two_step_design,
    weak_separation_design,
)
from gpanel.simulation.placebo import Placebo
from gpanel.simulation.study import MIXTURE, PAPER, RECOMMENDED, SOFT, WEIGHTED, Method, coverage_study

__all__ = [
    "MIXTURE",
    "PAPER",
    "RECOMMENDED",
    "SOFT",
    "WEIGHTED",
    "CoverageStudy",
    "Design",
    "Method",
    "Placebo",
    "SimulatedPanel",
    "coverage_study",
    "main_designs",
    "regularisation_design",
    "two_step_design",
    "weak_separation_design",
]
