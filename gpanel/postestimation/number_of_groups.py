"""Carrying out ``test_n_groups``."""

from __future__ import annotations

import numpy as np
import pandas as pd

from gpanel.exceptions import DataError
from gpanel.fitting.base import BaseFit
from gpanel.mixture.bootstrap_test import GroupsTest
from gpanel.mixture.fit import Maxima
from gpanel.parallel import one_blas_thread, progress_bar
from gpanel.tuning import NULL_DRAWS

_LEAST_UNITS = 3  # for each group of the alternative


def tests_of_groups(fit: BaseFit, seed: int, progress: bool | None) -> pd.DataFrame:
    """For each number up to one more than the fit's."""
    mixture = fit.require_units("test_n_groups()")
    assert mixture.units is not None
    units = mixture.units.estimates.take((mixture.units.rank > 0) & ~mixture.outliers)
    counts = range(1, min(fit.n_groups + 1, len(units) // _LEAST_UNITS - 1) + 1)
    if not counts:
        raise DataError(f"test_n_groups() needs at least {2 * _LEAST_UNITS} units that say something of their group.")
    budget = fit.options.budget._replace(seed=0)
    rows = []
    with one_blas_thread(), progress_bar(progress, "Testing the number of groups", len(counts) * NULL_DRAWS) as bar:
        for count in counts:
            null = Maxima(budget.search(units, count)).with_spread.at
            rows.append(GroupsTest.around(units, null).run(np.random.default_rng([seed, count]), bar.update))
    table = pd.DataFrame(rows, pd.Index(counts, name="n_groups"), ["statistic", "pvalue"])
    return table.assign(statistic=table["statistic"].clip(0))
