"""A model given as separate outcome and regressor arrays, restated as a table and a specification."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Floats
from gpanel.exceptions import DataError, listing
from gpanel.intake.formula.parsing import Specification, Term
from gpanel.intake.table.columns import require_floats
from gpanel.intake.table.frames import InputTable, align, to_pandas
from gpanel.panel import Effects


def _named(values: Any, index: pd.Index, what: str, prefix: str) -> dict[str, Floats]:
    if values is None:
        return {}
    table = align(values, index, what)
    frame = table.to_frame(0 if table.name is None else table.name) if table.ndim == 1 else table
    unnamed = list(frame.columns) == list(range(frame.shape[1]))
    names = [f"{prefix}{j + 1}" if unnamed else str(name) for j, name in enumerate(frame.columns)]
    if len(set(names)) < len(names):
        raise DataError(f"{what} repeats the column names {listing(sorted({n for n in names if names.count(n) > 1}))}.")
    return {name: require_floats(frame.iloc[:, j], name, f"{what}'s column") for j, name in enumerate(names)}


def from_arrays(
    endog: Any, exog: Any, exog_common: Any, effects: Effects
) -> tuple[InputTable, Specification, dict[str, str]]:
    """The table, the specification, and the names to show for its factors. No constant is added."""
    arrays = [to_pandas(values) for values in (endog, exog, exog_common)]
    indexes = (values.index for values in arrays if isinstance(values, pd.Series | pd.DataFrame))
    if np.ndim(arrays[0]) == 0:
        raise DataError("endog must hold one value for each row. For a formula, use GroupedPanelOLS.from_formula.")
    index = next(indexes, pd.RangeIndex(len(arrays[0])))
    outcome = _named(endog, index, "endog", "y")
    if len(outcome) != 1:
        raise DataError(f"endog must be one column; it has {len(outcome)}.")
    if getattr(arrays[0], "name", None) is None and list(outcome) == ["y1"] and np.ndim(arrays[0]) == 1:
        outcome = {"y": outcome["y1"]}
    own = _named(exog, index, "exog", "x")
    shared = _named(exog_common, index, "exog_common", "w")
    for name in own.keys() & shared.keys():
        if not np.array_equal(own[name], shared[name], equal_nan=True):
            raise DataError(f"exog and exog_common both have a column {name!r}, with different values. Rename one.")
    regressors = {**own, **shared}
    if outcome.keys() & regressors.keys():
        raise DataError(f"The outcome and a regressor are both named {listing(outcome)}. Rename one.")

    constant = next((name for name, values in regressors.items() if (values == 1).all()), None)
    codes = {name: f"Q({name!r})" for name in (*outcome, *regressors)}
    terms: dict[str, Term] = {name: () if name == constant else (codes[name],) for name in regressors}
    common = frozenset(frozenset(terms[name]) for name in shared)
    specification = Specification(codes[next(iter(outcome))], tuple(terms.values()), common, effects)
    names = {code: name for name, code in codes.items()} | ({} if constant is None else {"Intercept": constant})
    return InputTable(pd.DataFrame({**outcome, **regressors}, index=index, copy=False)), specification, names
