"""The number of groups: the one loop over candidates, and the mixture's rule for choosing among them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Floats, Ints
from gpanel.exceptions import ConvergenceWarning, OptionError, listing, show, warn
from gpanel.grouping.criteria import Criterion
from gpanel.intake.arguments import read_membership
from gpanel.intake.metadata import ModelMetadata
from gpanel.limits import MAX_GROUPS, check_limit
from gpanel.mixture.fit import Maxima
from gpanel.mixture.ladder import Ladder, contending_bics
from gpanel.mixture.search import Effort
from gpanel.options import choice, whole
from gpanel.parallel import progress_bar, run_tasks
from gpanel.regression.products import Products
from gpanel.tuning import CLOSE_BIC, MOST_BY_DEFAULT, ROUGH_SLACK

_LABEL = "Numbers of groups"

Searcher = Callable[[int, Effort], Any]  # from a number of groups to a candidate


@dataclass(frozen=True, eq=False)
class Rule:
    """How a driver compares its candidates.

    Attributes
    ----------
    rank
        From the candidates by number of groups to their table, and to a value for each of its rows. The least wins.
    margin
        How near the lead a rough search must come to earn a full one; None if all get a full one at once.
    ladder
        If no table is shown, what finds the winner without trying every number.
    is_noise
        Whether any groups are only the shape of the noise. It is asked if several groups win, and one then stands.
    """

    criterion: str
    rank: Callable[[Mapping[int, Any]], tuple[pd.DataFrame, Floats]]
    margin: float | None = None
    ladder: Callable[[Searcher, Sequence[int]], Ladder] | None = None
    is_noise: Callable[[], bool] | None = None


@dataclass(frozen=True, eq=False)
class Choice:
    """The number that the criterion chose, each candidate's figures, and those ``stopped`` at the iteration limit.

    If it was ``overruled``, the criterion preferred several groups that the noise can explain, and one was taken.
    """

    n_groups: int
    criterion: str
    table: pd.DataFrame
    stopped: Sequence[int] = ()
    overruled: bool = False


@dataclass(frozen=True, eq=False)
class GroupNumbers:
    """The ``counts`` of groups to fit, ascending. Without a ``rule`` there is just one."""

    counts: Sequence[int]
    rule: Rule | None = None
    n_jobs: int | None = None
    progress: bool | None = False

    def choose(self, search: Searcher) -> tuple[Any, Choice | None]:
        """The winning candidate, and how it was chosen."""
        rule = self.rule
        if rule is None:
            return search(self.counts[0], Effort.FULL), None
        if rule.ladder is None:
            found = self._search_all(search, rule)
        else:
            with progress_bar(self.progress, _LABEL, len(self.counts)) as bar:
                found = rule.ladder(search, self.counts).climb(bar.update)
        table, values = rule.rank(found)
        chosen = int(table.index[values.argmin()])
        overruled = chosen > 1 and 1 in found and rule.is_noise is not None and rule.is_noise()
        if overruled:
            chosen = 1
            found[1] = search(1, Effort.FULL)
        stopped = [count for count in table.index if count != chosen and not found[count].converged]
        return found[chosen], Choice(chosen, rule.criterion, table, [] if overruled else stopped, overruled)

    def _search_all(self, search: Searcher, rule: Rule) -> dict[int, Any]:
        first = partial(_searched, search, Effort.FULL if rule.margin is None else Effort.ROUGH)
        results = run_tasks(first, self.counts, n_jobs=self.n_jobs, progress=self.progress, label=_LABEL)
        found = dict(zip(self.counts, results, strict=True))
        only_rough = set() if rule.margin is None else set(found)
        while only_rough:
            table, values = rule.rank(found)
            unsettled = sorted(only_rough.intersection(table.index[values <= values.min() + rule.margin]))
            if not unsettled:
                break
            for count in unsettled:
                found[count] = search(count, Effort.FULL)
            only_rough.difference_update(unsettled)
        return found


def _searched(search: Searcher, effort: Effort, n_groups: int) -> Any:
    return search(n_groups, effort)


def mixture_rule(
    shows_table: bool,
    is_noise: Callable[[], bool] | None = None,
    trusts_exact_fits: bool = False,
    has_very_many_units: bool = False,
) -> Rule:
    """The BIC of the mixture. In a table of very many units, the numbers far from the lead get a rough search."""
    if shows_table:
        return Rule("bic", _rank_mixtures, CLOSE_BIC + ROUGH_SLACK if has_very_many_units else None, is_noise=is_noise)
    return Rule("bic", _rank_mixtures, ladder=partial(Ladder, trusts_exact_fits=trusts_exact_fits), is_noise=is_noise)


def _rank_mixtures(found: Mapping[int, Maxima]) -> tuple[pd.DataFrame, Floats]:
    table = pd.DataFrame([each.figures for each in found.values()], pd.Index(list(found), name="n_groups"))
    return table, contending_bics(list(found.values()))


def group_count(n_groups: Any, name: str = "n_groups") -> int:
    count = whole(name, n_groups)
    check_limit(count, MAX_GROUPS, "The number of groups", "Use fewer groups.")
    return count


def default_candidates(n_informative: int) -> list[int]:
    return list(range(1, int(np.clip(n_informative // 2, np.clip(n_informative, 1, 2), MOST_BY_DEFAULT)) + 1))


def candidate_counts(candidates: Any, n_informative: int) -> list[int]:
    if candidates is None:
        return default_candidates(n_informative)
    listed = candidates if isinstance(candidates, Iterable) else ()
    counts = sorted({group_count(count, "Each candidate") for count in listed})
    if not counts:
        raise OptionError(f"candidates must list numbers of groups, such as range(1, 6); got {show(candidates)}.")
    return counts


def read_criterion(name: Any, criteria: Mapping[str, Criterion], products: Products) -> str:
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


def warn_of_choice(choice: Choice | None, n_informative: int) -> None:
    if choice is None:
        return
    chosen = choice.n_groups
    counts = choice.table.index
    could_be_more = chosen == counts[-1] and chosen < n_informative
    could_be_fewer = chosen == counts[0] and chosen > 1
    if len(counts) > 1 and (could_be_more or could_be_fewer):
        warn(
            f"The criterion chose {chosen} groups, at the edge of the candidates {counts[0]} to {counts[-1]}. "
            "Widen them with select_n_groups(candidates).",
            ConvergenceWarning,
        )
    if choice.stopped:
        warn(
            f"The fits with {listing(choice.stopped)} groups stopped at the iteration limit. Raise max_iter.",
            ConvergenceWarning,
        )


def given_groups(membership: Any, metadata: ModelMetadata, name: str, n_groups: int | None) -> tuple[Ints, pd.Index]:
    """The labels and groups of the option ``name``, whose number must be any that the model has."""
    labels, groups = read_membership(membership, metadata, name)
    if n_groups not in (None, len(groups)):
        raise OptionError(f"{name} has {len(groups)} groups in the sample, but the model has n_groups={n_groups}.")
    return labels, groups
