"""The driver of least squares and the Classifier-Lasso: put each unit in one group, and fit at those groups."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from gpanel._typing import Floats
from gpanel.exceptions import OptionError
from gpanel.fitting.estimators import GroupingTask, Partition
from gpanel.fitting.group_number import Choice, GroupNumbers, Rule
from gpanel.grouping.criteria import CRITERIA, Candidates, price_of_a_group
from gpanel.grouping.kmeans.driver import are_very_many
from gpanel.mixture.search import Effort
from gpanel.regression.coefficients import Coefficients, partition_order, with_paths
from gpanel.regression.jackknife import jackknife
from gpanel.regression.ols import LeastSquares, least_squares
from gpanel.regression.products import Products
from gpanel.tuning import KMEANS_SMOOTH_FROM


@dataclass(frozen=True, eq=False)
class PartitionFit:
    """The ``partition``, the regression at it, and the coefficients to report after any jackknife."""

    partition: Partition
    regression: LeastSquares
    reported: Coefficients
    choice: Choice | None


def fit_partition(task: GroupingTask, products: Products, numbers: GroupNumbers) -> PartitionFit:
    """The groups come from the ``task``, and the coefficients from ``products``. With instruments the two differ."""
    found, choice = numbers.choose(partial(_search, task, numbers.rule is not None))
    options = task.options
    n_groups = numbers.counts[0] if choice is None else choice.n_groups
    regress = partial(options.regression.fit, n_groups=n_groups)
    fit = regress(products, found.labels)

    if options.estimator.chosen_by == "method":
        order = partition_order(products.panel, found.labels, fit.coefficients)
        if (order != np.arange(n_groups)).any():
            found = found.renumbered(order)
            fit = regress(products, found.labels)

    reported = fit.coefficients
    if options.jackknife:
        corrected = jackknife(fit, lambda half, units: regress(half, fit.labels[units]))
        reported = with_paths(products.panel, fit.labels, reported.with_vector(corrected))
    return PartitionFit(found, fit, reported, choice)


def _search(task: GroupingTask, is_compared: bool, n_groups: int, effort: Effort) -> Partition:
    estimator = task.options.estimator
    assert estimator.partition is not None
    if n_groups == 1 and not (estimator.runs_for_one_group and task.products.n_slopes):
        found = Partition(np.zeros(task.products.panel.n_units, dtype=int))
    else:
        found = estimator.partition(replace(task, n_groups=n_groups, rough=effort.is_rough))
    if not is_compared:
        return found
    fit = least_squares(task.products, found.labels, n_groups)
    return replace(found, ssr=fit.ssr(), n_parameters=fit.n_parameters)


def partition_rule(task: GroupingTask, criterion: str, shows_table: bool) -> Rule:
    """Where no table is shown, a number of groups that is far from the lead gets only a rough search."""
    options = task.options
    panel = task.products.panel
    margin = None
    if options.estimator.has_rough and not panel.effects.group_specific:
        if are_very_many(panel.n_units, options.n_starts):
            margin = 0.0
        elif not shows_table and criterion == "ssp" and panel.n_units >= KMEANS_SMOOTH_FROM:
            margin = price_of_a_group(task.products.n_slopes, panel.n_rows) / 2
    return Rule(criterion, partial(_rank, task, criterion), margin=margin)


def _rank(task: GroupingTask, criterion: str, found: Mapping[int, Partition]) -> tuple[pd.DataFrame, Floats]:
    panel = task.products.panel
    ssr = np.array([each.ssr for each in found.values()])
    n_parameters = np.array([each.n_parameters for each in found.values()])
    fits = Candidates(np.array(list(found)), ssr, n_parameters, task.products.n_slopes, panel.n_units, panel.n_rows)
    table = pd.DataFrame({"ssr": ssr, "n_parameters": n_parameters}, pd.Index(list(found), name="n_groups"))
    for name, each in CRITERIA.items():
        table[name] = each.values(fits)
    if "penalty" in task.options.estimator.keywords:
        table["penalty"] = [np.nan if each.penalised is None else each.penalised.penalty for each in found.values()]
    if table[criterion].isna().any():
        raise OptionError(
            f"criterion={criterion!r} needs residual degrees of freedom, and {max(found)} groups leave none."
        )
    return table, table[criterion].to_numpy()
