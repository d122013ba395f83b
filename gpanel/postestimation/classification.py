"""Carrying out ``classify``."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools
from gpanel.exceptions import DataWarning, OptionError, listing, show, warn
from gpanel.fitting.base import BaseFit
from gpanel.intake.estimate_table import EstimateTable
from gpanel.parallel import one_blas_thread
from gpanel.units.given import GivenEstimates


def classify(fit: BaseFit, rows: Any, units: pd.Index, usable: Bools) -> pd.DataFrame:
    """The probabilities of new ``units``. The ``rows`` hold the fit's own units, and then those that are ``usable``."""
    with one_blas_thread():
        found = fit.require_sorting("classify()").classify(rows)
    new = slice(len(fit.units), None)
    if len(outliers := units[usable][found.outliers[new]]):
        warn(
            f"No group describes {listing(outliers)}. Their probabilities say only which group is the least far away.",
            DataWarning,
        )
    probabilities = np.full((len(units), fit.n_groups), np.nan)
    probabilities[usable] = found.probabilities[:, new].T
    return pd.DataFrame(probabilities, units, fit.groups.copy())


def join_estimates(old: EstimateTable, new: EstimateTable, moderated: bool) -> GivenEstimates:
    if set(new.terms) != set(old.terms) and max(len(new.terms), len(old.terms)) > 1:
        raise OptionError(
            f"The new estimates have the terms {show(list(new.terms))}, and the fit {listing(old.terms)}."
        )
    order = new.terms.get_indexer(old.terms).clip(0)
    params = np.vstack([old.params, new.params[:, order]])
    cov = np.vstack([old.cov, new.cov[:, order][:, :, order]])
    return GivenEstimates(params, cov, np.append(old.df, new.df), moderated)
