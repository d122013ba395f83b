"""The number of groups, where the soft estimator sorts by time paths.

Real units share shocks and drift apart, so any further group raises the likelihood by more than the BIC charges for it.
That gain hardly falls once the real groups are found. So it is measured on fits with many groups, and a group must
gain a multiple of it: the slope heuristic of Birgé and Massart (2007). Groups that are plainly apart are kept anyway.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from gpanel._typing import Floats
from gpanel.fitting.group_number import Rule
from gpanel.paths.model import PathMaximum
from gpanel.tuning import FEW_PATH_UNITS, PLAINLY_APART, SPARE_GAIN_MULTIPLE

_LAST_STEPS = 5


def path_rule(counts: Sequence[int]) -> Rule:
    """It chooses among ``counts``, but needs fits for all numbers from 1, and for many."""
    return Rule("bic", partial(_rank_paths, counts))


def _rank_paths(counts: Sequence[int], maxima: Mapping[int, PathMaximum]) -> tuple[pd.DataFrame, Floats]:
    table = _path_table(maxima).loc[counts]
    return table, _contending_bics(table, maxima)


def _path_table(maxima: Mapping[int, PathMaximum]) -> pd.DataFrame:
    """For numbers of groups from 1 without a gap. ``bic`` has the larger of the two penalties."""
    log_likelihoods = np.array([each.point.log_likelihood for each in maxima.values()])
    n_parameters = np.array([each.n_parameters for each in maxima.values()])
    penalties = n_parameters * np.log(np.count_nonzero(maxima[1].point.noise.data.rank))
    gains = np.diff(log_likelihoods)
    if len(spare_gains := gains[max(len(gains) - _LAST_STEPS, min(len(gains) // 2, 2)) :]) > 1:
        price = 2 * SPARE_GAIN_MULTIPLE * np.median(spare_gains)
        penalties = penalties[0] + np.maximum(penalties - penalties[0], price * np.arange(len(maxima)))
    columns = {
        "loglik": log_likelihoods,
        "n_parameters": n_parameters,
        "separation": [each.separation for each in maxima.values()],
        "bic": penalties - 2 * log_likelihoods,
    }
    return pd.DataFrame(columns, pd.Index(list(maxima), name="n_groups"))


def _contending_bics(table: pd.DataFrame, maxima: Mapping[int, PathMaximum]) -> Floats:
    """Infinite below the most groups that are plainly apart, and where one unit has a group of its own."""
    counts = table.index.to_numpy()
    smallest = np.array([maxima[count].smallest_group for count in counts])
    is_plain = (table["separation"].to_numpy() >= PLAINLY_APART) & (smallest > FEW_PATH_UNITS)
    passed_over = (counts < counts[is_plain].max(initial=0)) | ((smallest <= 1) & (counts > 1))
    return np.where(passed_over & ~passed_over.all(), np.inf, table["bic"])
