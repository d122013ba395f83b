"""Coverage studies: many draws of a design, each through the public interface."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from gpanel.exceptions import OptionError
from gpanel.membership.scores import CoverageStudy, DrawScores, align_labels, score
from gpanel.models.ols import GroupedPanelOLS
from gpanel.models.ols_results import GroupedPanelResults
from gpanel.options import choice, job_count, seed_value, strict_keywords, whole
from gpanel.parallel import run_tasks
from gpanel.simulation.designs import Design, SimulatedPanel
from gpanel.simulation.placebo import Placebo


@dataclass(frozen=True, kw_only=True)
class Method:
    """One way to get from a simulated panel to a confidence set.

    Parameters
    ----------
    start : {"search", "truth", "oracle"}
        Estimate as a user would; start k-means at the true groups, as the paper does; or use the true
        coefficients. After a search, the labels are matched to the true ones.
    fit, cs : dict
        Options of ``fit`` and of ``membership_cs``.
    test_estimate : bool
        Also score ``estimate_kept``: the share of units whose estimated group passes its own test.
    """

    start: Literal["search", "truth", "oracle"] = "search"
    fit: Mapping[str, Any] = field(default_factory=dict)
    cs: Mapping[str, Any] = field(default_factory=dict)
    test_estimate: bool = False

    def __post_init__(self) -> None:
        choice("start", self.start, ("search", "truth", "oracle"))
        if self.start == "oracle" and self.fit:
            raise OptionError("start='oracle' estimates nothing, so it takes no fit options.")


PAPER = Method()
SOFT = Method(fit={"method": "soft"})
MIXTURE = Method(fit={"method": "mixture"})
WEIGHTED = Method(fit={"weighting": "inverse-variance"}, cs={"variance": "adjusted"})
RECOMMENDED = WEIGHTED  # a released name, from before the mixture

_ABOUT_WEIGHTED = (
    "is weighted least squares with the adjusted variance. Its sets can cover far less often than stated when a unit's "
    "entities share shocks, or slopes vary within groups. For new work use fit(method='soft'), which a study runs "
    "as simulation.SOFT."
)
_EARLIER_NAME = "In table and draws, 'weighted' has its earlier name 'recommended', which is not a recommendation."


@strict_keywords
def coverage_study(
    design: Design | Placebo,
    methods: Method | Mapping[str, Method] | None = None,
    *,
    n_draws: int = 500,
    seed: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CoverageStudy:
    """Measure the coverage and size of confidence sets on simulated panels.

    Parameters
    ----------
    design : Design or Placebo
        What to simulate.
    methods : Method or dict of Method, optional
        What to run on each draw. ``SOFT`` is the one for new work. By default, ``PAPER`` and ``WEIGHTED``, which is
        weighted least squares with the adjusted variance, and can cover far too seldom on real noise. Its row of
        ``table`` keeps the earlier name ``"recommended"``, which is not a recommendation.
    n_draws : int
        The number of panels.
    seed : int or Generator, optional
        Each draw has its own stream, so results do not depend on ``n_jobs`` or on the joblib backend.
    n_jobs : int, optional
        joblib workers.
    progress : bool, optional
        Show a progress bar. By default one appears after two seconds.

    Returns
    -------
    CoverageStudy

    Examples
    --------
    >>> from gpanel.simulation import PAPER, SOFT, Design, coverage_study
    >>> study = coverage_study(Design(rho=0.5), {"paper": PAPER, "soft": SOFT}, n_draws=3, seed=1)
    >>> list(study.table.index)
    ['paper', 'soft']
    """
    printed = {}
    if methods is None:
        methods = {"paper": PAPER, "recommended": WEIGHTED}
        printed = {"recommended": "weighted"}
    named = dict(methods) if isinstance(methods, Mapping) else {"method": methods}
    if (
        not isinstance(design, Design | Placebo)
        or not named
        or not all(isinstance(each, Method) for each in named.values())
    ):
        raise OptionError("coverage_study takes a Design or a Placebo, and a Method or a dict of them.")
    seeds = np.random.SeedSequence(seed_value(seed)).spawn(whole("n_draws", n_draws, 2))
    draw = partial(_draw, design, named)
    scored = run_tasks(draw, seeds, n_jobs=job_count(n_jobs), progress=progress, label="Simulating")
    weighted = [printed.get(name, name) for name, method in named.items() if method == WEIGHTED]
    notes = [f"'{name}' {_ABOUT_WEIGHTED}" for name in weighted]
    if printed:
        notes.append(_EARLIER_NAME)
    return CoverageStudy(scored, "Coverage Study", notes, printed)


def _draw(
    design: Design | Placebo, methods: Mapping[str, Method], seed: np.random.SeedSequence
) -> dict[str, DrawScores]:
    panel = design.simulate(np.random.default_rng(seed))
    true_params = design.group_params
    model = design.model(panel.data)
    scored = {}
    fits: dict[str, tuple[GroupedPanelResults, pd.Series]] = {}
    for name, method in methods.items():
        key = repr((method.start, method.fit))
        if key not in fits:
            fits[key] = _fit(design, model, panel, method)
        results, labels = fits[key]
        cs = results.membership_cs(**method.cs)
        draw = scored[name] = score(cs, panel.membership.map(labels), panel.noise)
        gaps = results.group_params.loc[labels].reindex(columns=true_params.columns).to_numpy() - true_params.to_numpy()
        if true_params.size:
            draw.scores["squared_error"] = float((gaps**2).sum() / (true_params.to_numpy() ** 2).sum())
        if method.test_estimate:
            pvalues = cs.group_pvalues
            own = pvalues.to_numpy()[np.arange(len(pvalues)), pvalues.columns.get_indexer(cs.membership)]
            draw.scores["estimate_kept"] = float((own >= cs.alpha).mean())
    return scored


def _fit(
    design: Design | Placebo, model: GroupedPanelOLS, panel: SimulatedPanel, method: Method
) -> tuple[GroupedPanelResults, pd.Series]:
    """The fit, and its label for each true group."""
    groups = design.group_params.index
    options = {"progress": False, **method.fit}
    if method.start == "search":
        results = model.fit(**options)
        return results, align_labels(results.membership, results.group_sizes.index, panel.membership, groups)
    if method.start == "truth":
        return model.fit(start=panel.membership, **options), groups.to_series()
    return model.evaluate(design.group_params, design.common_params), groups.to_series()
