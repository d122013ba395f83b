"""The ways to sort units into groups. A new one is a function and an entry in ``ESTIMATORS``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.estimation.path_sorting import PathMaximum, pooled_maximum
from gpanel.estimation.regressions import ORDINARY, Regression
from gpanel.grouping.classo import PENALTY_GRID, ClassifierLasso, PenalisedFit
from gpanel.grouping.criteria import CRITERIA, LIKELIHOOD_CRITERIA, Criterion
from gpanel.grouping.kmeans.descent import Landscape
from gpanel.grouping.kmeans.driver import DEFAULT_STARTS, MAX_ITER, SearchReport, search
from gpanel.grouping.kmeans.objectives import build_objective
from gpanel.linear.products import Products
from gpanel.mixture.fit import Maxima
from gpanel.mixture.likelihood import Explorable
from gpanel.mixture.search import Search
from gpanel.units.for_mixture import PanelEstimates, panel_estimates
from gpanel.units.weighting import WEIGHTINGS, Weighting


@dataclass(frozen=True)
class EstimationOptions:
    """The choices that define an estimation, and so repeat it on other data. ``method`` names an estimator.

    For an estimator that sorts first, ``sorting`` is the weighting that the user fixed for that step, if any, and
    ``corrects_lags`` says whether to remove the bias of a lagged outcome.
    """

    method: str = "kmeans"
    n_starts: int = DEFAULT_STARTS
    max_iter: int = MAX_ITER
    seed: int = 0
    penalties: tuple[float, ...] = PENALTY_GRID
    weighting: str | None = None
    jackknife: bool = False
    regression: Regression = ORDINARY
    sorting: str | None = None
    corrects_lags: bool = False

    @property
    def estimator(self) -> Estimator:
        return ESTIMATORS[self.method]

    @property
    def weighting_type(self) -> Weighting:
        return WEIGHTINGS[self.weighting]

    @property
    def reports_likelihood(self) -> bool:
        """Whether the coefficients and their covariance come from the estimator's likelihood."""
        return self.estimator.likelihood and self.regression.exogenous and not self.estimator.sorts_first

    def for_sorting(self, weighting: str | None) -> EstimationOptions:
        """Those of the first step, for an estimator that sorts first."""
        return replace(self, method="mixture", weighting=weighting, jackknife=False, sorting=None)

    def maxima(self, data: Explorable, n_groups: int, rough: bool = False) -> Maxima:
        return Maxima(Search(data, n_groups, self.n_starts, self.max_iter, np.random.default_rng(self.seed), rough))


def _ignore(count: int) -> None:
    """Show no progress."""


@dataclass(frozen=True, eq=False)
class GroupingTask:
    """One panel to sort into ``n_groups``.

    ``labels`` are memberships from outside, if any: the answer, the start or one more start, as the
    estimator uses them. ``tick`` is told of finished steps. ``prepared`` is what the estimator's ``prepare`` made
    of these products, if that is known. With instruments, ``products`` hold fitted values, and ``structural`` the
    actual regressors. A ``rough`` result serves only to compare numbers of groups.

    An estimator that sorts first regresses on the ``unweighted`` products, and sorts on others that have the weighting
    ``sorting``. Without one, the data allows no sorting, and there is one group.
    """

    products: Products
    n_groups: int
    options: EstimationOptions
    labels: Ints | None = None
    tick: Callable[[int], object] = _ignore
    prepared: Any = None
    structural: Products | None = None
    rough: bool = False
    unweighted: Products | None = None
    sorting: str | None = None

    def landscape(self) -> Landscape:
        return Landscape(build_objective(self.products), self.n_groups, self.options.max_iter)


@dataclass(frozen=True, eq=False)
class Classification:
    """Memberships, numbered from 0, and what the estimator that found them has to report.

    ``penalty_path`` holds the Classifier-Lasso's penalties and the SSR at each, as two rows.
    """

    labels: Ints
    converged: bool = True
    search: SearchReport | None = None
    penalised: PenalisedFit | None = None
    penalty_path: Floats | None = None
    mixture: tuple[PanelEstimates, Maxima] | None = None
    paths: PathMaximum | None = None


@dataclass(frozen=True)
class Estimator:
    """An entry of ``ESTIMATORS``.

    Attributes
    ----------
    label
        Its name in summaries and messages.
    keywords
        The options of ``fit`` that only it takes.
    chosen_by
        ``fit(method=name)``, ``fit(name=memberships)``, or ``evaluate``. Only the first numbers its own groups.
    finds_groups
        Whether the data decides the memberships.
    needs_slopes
        Whether it can only tell groups apart by group-specific slopes.
    runs_for_one_group
        Whether it has something to estimate even then.
    weighting
        The weighting that it implies, if any.
    likelihood
        Whether it has a likelihood, which then gives the coefficients, their covariance and the number of groups.
    sorts_first
        Whether that likelihood gives only the probabilities, and the user's own regression the coefficients.
    has_rough
        Whether it is faster when its task is ``rough``.
    prepare
        Does the work that is the same for every number of groups, from the products, unit weights and options.
    """

    label: str
    classify: Callable[[GroupingTask], Classification]
    keywords: tuple[str, ...] = ()
    chosen_by: Literal["method", "keyword", "evaluate"] = "method"
    finds_groups: bool = True
    needs_slopes: bool = False
    runs_for_one_group: bool = False
    weighting: str | None = None
    likelihood: bool = False
    sorts_first: bool = False
    has_rough: bool = False
    prepare: Callable[[Products, Floats | None, EstimationOptions], Any] | None = None

    @property
    def criteria(self) -> dict[str, Criterion]:
        return LIKELIHOOD_CRITERIA if self.likelihood else CRITERIA


def _keep_labels(task: GroupingTask) -> Classification:
    assert task.labels is not None
    return Classification(task.labels)


def _descend_from_labels(task: GroupingTask) -> Classification:
    """One k-means run, as in the simulations of Dzemski and Okui, section 7."""
    assert task.labels is not None
    landscape = task.landscape()
    start = task.labels[None].copy()
    _, costs = landscape.assess(start)
    run = landscape.descend(landscape.refill(start, costs))
    return Classification(run.labels[0], bool(run.converged[0]))


def _search(task: GroupingTask) -> Classification:
    """Least squares over coefficients and memberships: the k-means estimator of Dzemski and Okui, section 2."""
    labels, report = search(
        build_objective(task.products),
        task.n_groups,
        n_starts=task.options.n_starts,
        max_iter=task.options.max_iter,
        rng=np.random.default_rng(task.options.seed),
        hint=task.labels,
        tick=task.tick,
        rough=task.rough,
    )
    return Classification(_park_uninformative(task.products, labels, task.n_groups), report.converged, report)


def _park_uninformative(products: Products, labels: Ints, n_groups: int) -> Ints:
    """Put units that fit every group alike in the largest one, so that no seed decides their group."""
    informative = products.informative
    sizes = np.bincount(labels[informative], minlength=n_groups)
    if informative.all() or not sizes.all():
        return labels
    # Of groups of equal size, take that of the first unit, which does not depend on their numbers.
    largest = labels[informative][sizes[labels[informative]].argmax()]
    return np.where(informative, labels, largest)


def _classifier_lasso(task: GroupingTask) -> Classification:
    options = task.options
    lasso = ClassifierLasso(task.products)
    fits = [lasso.fit(task.n_groups, penalty, options.max_iter, task.tick) for penalty in options.penalties]
    # At one number of groups, both information criteria rank the penalties as the SSR does.
    landscape = task.landscape()
    ssr, _ = landscape.assess(np.array([fit.labels for fit in fits]))
    best = fits[int(np.argmax(ssr <= ssr.min() + landscape.tolerance))]
    return Classification(best.labels, best.converged, penalised=best, penalty_path=np.array([options.penalties, ssr]))


def _unit_estimates(products: Products, unit_weights: Floats | None, options: EstimationOptions) -> PanelEstimates:
    return panel_estimates(products, unit_weights, corrected=options.estimator.sorts_first)


def _mixture(task: GroupingTask) -> Classification:
    # Only a bootstrap draw comes unprepared, and it holds the weights fixed.
    data = task.prepared or _unit_estimates(task.products, None, task.options)
    maxima = task.options.maxima(data.for_search, task.n_groups, task.rough)
    return Classification(
        maxima.best.likelihood.probabilities.argmax(axis=0), maxima.best.converged, mixture=(data, maxima)
    )


def _prepare_sorting(products: Products, unit_weights: Floats | None, options: EstimationOptions) -> Any:
    if products.panel.effects.group_specific:
        return pooled_maximum(products, options.max_iter)
    return _unit_estimates(products, unit_weights, options)


def _sort(task: GroupingTask) -> Classification:
    """By the units' own slopes, or by their whole series if each group has a time path."""
    if not task.products.panel.effects.group_specific:
        return _mixture(task)
    options = task.options
    pooled = task.prepared or pooled_maximum(task.products, options.max_iter)
    maximum = PathMaximum.find(pooled, task.n_groups, options.n_starts, options.seed)
    return Classification(maximum.labels, paths=maximum)


_MIXTURE = Estimator(
    "Mixture",
    _mixture,
    keywords=("n_starts",),
    needs_slopes=True,
    runs_for_one_group=True,
    weighting="gls",
    likelihood=True,
    has_rough=True,
    prepare=_unit_estimates,
)

ESTIMATORS: dict[str, Estimator] = {
    "kmeans": Estimator("Least squares", _search, keywords=("n_starts",), has_rough=True),
    "classo": Estimator(
        "Classifier-Lasso",
        _classifier_lasso,
        keywords=("penalty",),
        needs_slopes=True,
        runs_for_one_group=True,
    ),
    "mixture": _MIXTURE,
    "soft": replace(
        _MIXTURE,
        label="Soft least squares",
        classify=_sort,
        needs_slopes=False,
        weighting=None,
        sorts_first=True,
        prepare=_prepare_sorting,
    ),
    "membership": Estimator("Given memberships", _keep_labels, chosen_by="keyword", finds_groups=False),
    "start": Estimator("k-means from a start", _descend_from_labels, chosen_by="keyword"),
    "evaluate": Estimator("Given coefficients", _keep_labels, chosen_by="evaluate", finds_groups=False),
}
