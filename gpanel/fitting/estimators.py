"""The ways to sort units into groups. A new one is a function and an entry in ``ESTIMATORS``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gpanel._typing import Floats, Ints
from gpanel.grouping.classo import PENALTY_GRID, ClassifierLasso, PenalisedFit
from gpanel.grouping.criteria import CRITERIA, LIKELIHOOD_CRITERIA, Criterion
from gpanel.grouping.kmeans.descent import Landscape
from gpanel.grouping.kmeans.driver import SearchReport, search
from gpanel.grouping.kmeans.objectives import build_objective
from gpanel.mixture.search import Budget
from gpanel.regression.kinds import ORDINARY, Regression
from gpanel.regression.products import Products
from gpanel.regression.soft_step import SoftRegression
from gpanel.tuning import DEFAULT_STARTS, MAX_ITER
from gpanel.units.slopes.for_mixture import panel_estimates
from gpanel.units.slopes.model import SlopeUnits
from gpanel.units.slopes.weighting import WEIGHTINGS, WHITENED, Weighting


@dataclass(frozen=True)
class EstimationOptions:
    """The choices that define an estimation, and so repeat it on other data. ``method`` names an estimator.

    ``weighting`` is that of the regression. For the soft estimator, ``sorting`` is the weighting that the user fixed
    for its first step, if any, and ``corrects_lags`` says whether to remove the bias of a lagged outcome.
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
        """Whether the coefficients and their covariance come from the mixture's likelihood."""
        return self.method == "mixture" and self.regression.exogenous

    @property
    def budget(self) -> Budget:
        return Budget(self.n_starts, self.max_iter, self.seed)


def _ignore(count: int) -> None:
    """Show no progress."""


@dataclass(frozen=True, eq=False)
class GroupingTask:
    """The cross-products of one panel, to be split into ``n_groups``. With instruments they hold fitted values.

    ``labels`` are memberships from outside, if any: the answer, the start or one more start, as the estimator uses
    them. ``tick`` is told of finished steps. A ``rough`` result serves only to compare numbers of groups.
    """

    products: Products
    options: EstimationOptions
    labels: Ints | None = None
    tick: Callable[[int], object] = _ignore
    n_groups: int = 1
    rough: bool = False

    def landscape(self) -> Landscape:
        return Landscape(build_objective(self.products), self.n_groups, self.options.max_iter)


@dataclass(frozen=True, eq=False)
class Partition:
    """Memberships, numbered from 0, and what the estimator that found them has to report.

    ``penalty_path`` holds the Classifier-Lasso's penalties and the SSR at each, as two rows. ``ssr`` and
    ``n_parameters`` are known where numbers of groups are compared.
    """

    labels: Ints
    converged: bool = True
    search: SearchReport | None = None
    penalised: PenalisedFit | None = None
    penalty_path: Floats | None = None
    ssr: float | None = None
    n_parameters: int | None = None

    def renumbered(self, order: Ints) -> Partition:
        """With group ``order[g]`` as group g."""
        penalised = self.penalised and self.penalised.renumbered(order)
        return replace(self, labels=np.argsort(order)[self.labels], penalised=penalised)


@dataclass(frozen=True)
class Estimator:
    """An entry of ``ESTIMATORS``.

    Attributes
    ----------
    label
        Its name in summaries and messages.
    partition
        Puts each unit in one group. It is None for the estimators that give probabilities, by :func:`fit_soft`.
    keywords
        The options of ``fit`` that only it takes.
    chosen_by
        ``fit(method=name)``, ``fit(name=memberships)``, ``fit(membership=results)``, or ``evaluate``. Only the first
        numbers its own groups.
    finds_groups
        Whether the data decides the memberships.
    needs_slopes
        Whether it can only tell groups apart by group-specific slopes.
    runs_for_one_group
        Whether it has something to estimate even then.
    weighting
        The weighting that it implies, if any.
    has_rough
        Whether it is faster when its task is ``rough``.
    """

    label: str
    partition: Callable[[GroupingTask], Partition] | None
    keywords: tuple[str, ...] = ()
    chosen_by: Literal["method", "keyword", "results", "evaluate"] = "method"
    finds_groups: bool = True
    needs_slopes: bool = False
    runs_for_one_group: bool = False
    weighting: str | None = None
    has_rough: bool = False

    @property
    def criteria(self) -> dict[str, Criterion]:
        return LIKELIHOOD_CRITERIA if self.partition is None else CRITERIA


def _keep_labels(task: GroupingTask) -> Partition:
    assert task.labels is not None
    return Partition(task.labels)


def _descend_from_labels(task: GroupingTask) -> Partition:
    """One k-means run, as in the simulations of Dzemski and Okui, section 7."""
    assert task.labels is not None
    landscape = task.landscape()
    start = task.labels[None].copy()
    _, costs = landscape.assess(start)
    run = landscape.descend(landscape.refill(start, costs))
    return Partition(run.labels[0], bool(run.converged[0]))


def _search(task: GroupingTask) -> Partition:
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
    return Partition(_park_uninformative(task.products, labels, task.n_groups), report.converged, report)


def _park_uninformative(products: Products, labels: Ints, n_groups: int) -> Ints:
    """Put units that fit every group alike in the largest one, so that no seed decides their group."""
    informative = products.informative
    sizes = np.bincount(labels[informative], minlength=n_groups)
    if informative.all() or not sizes.all():
        return labels
    # Of groups of equal size, take that of the first unit, which does not depend on their numbers.
    largest = labels[informative][sizes[labels[informative]].argmax()]
    return np.where(informative, labels, largest)


def _classifier_lasso(task: GroupingTask) -> Partition:
    options = task.options
    lasso = ClassifierLasso(task.products)
    fits = [lasso.fit(task.n_groups, penalty, options.max_iter, task.tick) for penalty in options.penalties]
    # At one number of groups, both information criteria rank the penalties as the SSR does.
    landscape = task.landscape()
    ssr, _ = landscape.assess(np.array([fit.labels for fit in fits]))
    best = fits[int(np.argmax(ssr <= ssr.min() + landscape.tolerance))]
    return Partition(best.labels, best.converged, penalised=best, penalty_path=np.array([options.penalties, ssr]))


ESTIMATORS: dict[str, Estimator] = {
    "kmeans": Estimator("Least squares", _search, keywords=("n_starts",), has_rough=True),
    "classo": Estimator(
        "Classifier-Lasso",
        _classifier_lasso,
        keywords=("penalty",),
        needs_slopes=True,
        runs_for_one_group=True,
    ),
    "mixture": Estimator("Mixture", None, keywords=("n_starts",), needs_slopes=True, weighting=WHITENED),
    "soft": Estimator("Soft least squares", None, keywords=("n_starts",)),
    "membership": Estimator("Given memberships", _keep_labels, chosen_by="keyword", finds_groups=False),
    "probabilities": Estimator("Another fit's probabilities", _keep_labels, chosen_by="results"),
    "start": Estimator("k-means from a start", _descend_from_labels, chosen_by="keyword"),
    "evaluate": Estimator("Given coefficients", _keep_labels, chosen_by="evaluate", finds_groups=False),
}


def slope_units(
    weighted: Products, searched: Products, weighting: str, unit_weights: Floats | None, options: EstimationOptions
) -> SlopeUnits:
    """The units' own slopes in the ``searched`` products. With instruments, those are not the ``weighted`` ones."""
    corrected = options.method == "soft"  # biases that differ between units would reach its regression
    data = panel_estimates(searched, unit_weights, corrected=corrected)
    return SlopeUnits(data, weighted, weighting, unit_weights, corrected, options.budget)


def soft_regression(products: Products, options: EstimationOptions) -> SoftRegression:
    return SoftRegression(products, options.regression, options.jackknife, options.corrects_lags)
