"""Carrying out ``select_n_groups``."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Floats
from gpanel.estimation.estimators import Classification, GroupingTask
from gpanel.estimation.path_sorting import BY_PATHS
from gpanel.estimation.pipeline import classify
from gpanel.exceptions import ConvergenceWarning, OptionError, listing, show, warn
from gpanel.fitting.base import SelectionTable, numbered
from gpanel.fitting.fit_options import group_count
from gpanel.fitting.fitter import Fitter
from gpanel.fitting.path_number import contending_path_bics, path_table
from gpanel.fitting.state import FittedState
from gpanel.grouping.criteria import Candidates, Criterion, price_of_a_group
from gpanel.grouping.kmeans.driver import are_very_many
from gpanel.linear.ols import least_squares
from gpanel.linear.products import Products
from gpanel.mixture.fit import Maxima, contending_bics, leave_nothing_to_explain
from gpanel.options import choice
from gpanel.parallel import one_blas_thread, run_tasks, run_until

MOST_BY_DEFAULT = 8

_SMOOTH_FROM = 128  # units; with fewer, a rough search can end far from the optimum


def select(
    fitter: Fitter, candidates: Iterable[int] | None = None, criterion: str | None = None, shows_table: bool = True
) -> FittedState:
    """The fit at the number of groups that the criterion chooses.

    Where no table is shown, losers may be fitted roughly, or not at all.
    """
    options = fitter.options
    counts = candidate_counts(candidates, fitter.products)
    criterion = _criterion(criterion, options.estimation.estimator.criteria, fitter.products)
    tasks = [fitter.task(count) for count in counts]
    if fitter.sorting == BY_PATHS:
        found, table, values = _compare_paths(fitter, counts)
    else:
        found, table = _compare(fitter, tasks, criterion, shows_table)
        values = _contending_values(table[criterion], found)
    if table[criterion].isna().any():
        raise OptionError(
            f"criterion={criterion!r} needs residual degrees of freedom, and {counts[-1]} groups leave none."
        )
    place = int(np.argmin(values))
    result, departure = fitter.estimate(tasks[place], found[place])
    if (in_levels := fitter.in_levels(departure)) is not None:
        return select(in_levels, counts, criterion, shows_table)
    warn_of_choice(counts[: len(found)], place, [each.converged for each in found], fitter.products)
    best = fitter.finish(result, departure, numbered(counts[place]))
    return replace(best, selection=SelectionTable(criterion, table))


def _compare(
    fitter: Fitter, tasks: list[GroupingTask], criterion: str, shows_table: bool
) -> tuple[list[Classification], pd.DataFrame]:
    """Each candidate's groups, and their table."""
    options = fitter.options
    margin = _screening_margin(fitter, criterion, shows_table)
    first = [replace(task, rough=margin is not None) for task in tasks]
    running: dict[str, Any] = {"n_jobs": options.n_jobs, "progress": options.progress, "label": "Numbers of groups"}
    if options.estimation.estimator.likelihood and not shows_table:
        found = run_until(classify, first, _has_passed_the_best, **running)
    else:
        found = run_tasks(classify, first, **running)
    counts = [task.n_groups for task in tasks[: len(found)]]
    fits = [_fit_for_table(fitter, each, count) for each, count in zip(found, counts, strict=True)]
    only_rough = np.array([task.rough for task in first[: len(found)]])
    while True:
        table = _table(fitter, counts, found, fits)
        values = _contending_values(table[criterion], found)
        contends = values <= values.min() + (margin or 0.0)
        if options.estimation.estimator.likelihood:
            # A rough likelihood can be far from its maximum, so the leader's lead over fewer groups is checked too.
            contends[:-1] |= contends[1:]
        if not (contends & only_rough).any():
            return found, table
        for place in np.flatnonzero(contends & only_rough):
            with one_blas_thread():
                found[place] = classify(tasks[place])
            fits[place] = _fit_for_table(fitter, found[place], counts[place])
        only_rough &= ~contends


def _has_passed_the_best(found: Sequence[Classification]) -> bool:
    maxima = [each.mixture[1] for each in found if each.mixture]
    return len(maxima) == len(found) and leave_nothing_to_explain(maxima)


def _compare_paths(fitter: Fitter, counts: list[int]) -> tuple[list[Classification], pd.DataFrame, Floats]:
    """The penalty comes from fits with many groups, so the default candidates are fitted whatever was asked for."""
    options = fitter.options
    every = range(1, max(*counts, *default_candidates(int(fitter.products.informative.sum()))) + 1)
    tasks = [fitter.task(count) for count in every]
    found = run_tasks(classify, tasks, n_jobs=options.n_jobs, progress=options.progress, label="Numbers of groups")
    maxima = {count: each.paths for count, each in zip(every, found, strict=True) if each.paths}
    table = path_table(maxima).loc[counts]
    return [found[count - 1] for count in counts], table, contending_path_bics(table, maxima)


def _contending_values(values: pd.Series, found: Sequence[Classification]) -> Floats:
    maxima = [each.mixture[1] for each in found if each.mixture]
    return contending_bics(maxima) if maxima else values.to_numpy()


def _screening_margin(fitter: Fitter, criterion: str, shows_table: bool) -> float | None:
    """How near the lead a rough search must come to earn a full one; None if all candidates get one at once."""
    estimation = fitter.options.estimation
    panel = fitter.products.panel
    if not estimation.estimator.has_rough or panel.effects.group_specific:
        return None
    if are_very_many(panel.n_units, estimation.n_starts):
        return 0.0
    if shows_table or criterion != "ssp" or panel.n_units < _SMOOTH_FROM:
        return None
    return price_of_a_group(fitter.products.n_slopes, panel.n_rows) / 2


def _fit_for_table(fitter: Fitter, found: Classification, n_groups: int) -> Any:
    return found.mixture[1] if found.mixture else least_squares(fitter.searched, found.labels, n_groups)


def default_candidates(n_informative: int) -> list[int]:
    return list(range(1, int(np.clip(n_informative // 2, np.clip(n_informative, 1, 2), MOST_BY_DEFAULT)) + 1))


def candidate_counts(candidates: Any, products: Products) -> list[int]:
    if candidates is None:
        return default_candidates(int(products.informative.sum()))
    listed = candidates if isinstance(candidates, Iterable) else ()
    counts = sorted({group_count(count, "Each candidate") for count in listed})
    if not counts:
        raise OptionError(f"candidates must list numbers of groups, such as range(1, 6); got {show(candidates)}.")
    return counts


def _criterion(name: Any, criteria: Mapping[str, Criterion], products: Products) -> str:
    suitable = [key for key, entry in criteria.items() if products.n_slopes or not entry.needs_slopes]
    if name is None:
        # A criterion that charges nothing for a group's time path would always take the most groups.
        own_paths = products.panel.effects.group_specific
        return next(key for key in suitable if not (own_paths and criteria[key].needs_slopes))
    if choice("criterion", name, criteria) not in suitable:
        raise OptionError(
            f"criterion={name!r} penalises group-specific slopes, and the model has none. Use {listing(suitable)}."
        )
    return str(name)


def likelihood_table(counts: Sequence[int], fits: Sequence[Maxima]) -> pd.DataFrame:
    rows = [(fit.log_likelihood, fit.n_parameters, fit.has_spread, fit.bic) for fit in fits]
    return pd.DataFrame(rows, pd.Index(counts, name="n_groups"), ["loglik", "n_parameters", "spread", "bic"])


def _table(fitter: Fitter, counts: Sequence[int], found: Sequence[Classification], fits: Any) -> pd.DataFrame:
    estimator = fitter.options.estimation.estimator
    table = pd.DataFrame(index=pd.Index(counts, name="n_groups"))
    if estimator.likelihood:
        table = likelihood_table(counts, fits)
    else:
        fits = Candidates.from_fits(fits)
        table["ssr"] = fits.ssr
        table["n_parameters"] = fits.n_parameters
    for name, criterion in estimator.criteria.items():
        table[name] = criterion.values(fits)
    if "penalty" in estimator.keywords:
        table["penalty"] = [np.nan if each.penalised is None else each.penalised.penalty for each in found]
    return table


def warn_of_choice(counts: Sequence[int], place: int, converged: Sequence[bool], products: Products) -> None:
    chosen = counts[place]
    could_be_more = chosen == counts[-1] and chosen < products.informative.sum()
    could_be_fewer = chosen == counts[0] and chosen > 1
    if len(counts) > 1 and (could_be_more or could_be_fewer):
        warn(
            f"The criterion chose {chosen} groups, at the edge of the candidates {counts[0]} to {counts[-1]}. "
            "Widen them with select_n_groups(candidates).",
            ConvergenceWarning,
        )
    if stopped := [count for count, done in zip(counts, converged, strict=True) if not done and count != chosen]:
        warn(
            f"The fits with {listing(stopped)} groups stopped at the iteration limit. Raise max_iter.",
            ConvergenceWarning,
        )
