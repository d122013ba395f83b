"""Who is in each group: the units' characteristics and their paths, a logit of the group, and other groupings."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import comb

from gpanel._typing import Bools, Floats
from gpanel.exceptions import DataError, DataWarning, IdentificationWarning, OptionError, counted, listing, show, warn
from gpanel.fitting.base import BaseFit, BaseState
from gpanel.fitting.state import PanelState
from gpanel.intake.arguments import by_unit
from gpanel.intake.characteristics import UnitRows, UnitValues
from gpanel.intake.table.calendar import read_calendar
from gpanel.intake.table.labels import encode, plain_index
from gpanel.linalg import TINY
from gpanel.mixture.membership_logit import membership_logit

_LEAST_UNITS = 0.5  # the expected members below which a group has no mean
_LEAST_FOR_ERROR = 1.5  # and no standard error
_COLLINEAR = 1e-7  # the share of a column's size that the earlier ones must leave


def unit_rows(state: BaseState, data: Any, what: str) -> UnitRows:
    """The rows of ``data``, or else those of the fit."""
    if not isinstance(state, PanelState):
        if data is None:
            raise OptionError(f"{what} needs data=, a table with a row for each unit.")
        return UnitRows.of_table(data, state.fit.units, None)
    metadata = state.fit.metadata
    if data is not None:
        return UnitRows.of_table(data, metadata.units, metadata)
    if state.data is None or state.data.source is None:
        raise DataError(f"{what} needs data=, since a loaded result, or one without rows, does not hold your table.")
    return UnitRows.of_fit(state.data.source, state.sample, metadata)


def group_means(fit: BaseFit, values: UnitValues) -> pd.DataFrame:
    """Groups as columns: the expected number of units, then each mean and its standard error.

    With weights p and n = (Σp)²/Σp², the variance is n/(n − 1)·Σp²(x − mean)²/(Σp)². For known groups that is s²/n.
    """
    probabilities = (fit.probabilities * fit.placed).T
    rows = {("units", "count"): probabilities.sum(axis=0)}
    for name, column in values.table.items():
        weights = probabilities * column.notna().to_numpy()[:, None]
        x = column.fillna(0).to_numpy()[:, None]
        totals = weights.sum(axis=0)
        weights = weights / (totals + TINY)
        means = (weights * x).sum(axis=0)
        variances = (weights**2 * (x - means) ** 2).sum(axis=0) / (1 - (weights**2).sum(axis=0)).clip(TINY)
        rows[str(name), "mean"] = np.where(totals >= _LEAST_UNITS, means, np.nan)
        rows[str(name), "std_err"] = np.where(totals >= _LEAST_FOR_ERROR, np.sqrt(variances), np.nan)
    index = pd.MultiIndex.from_tuples(rows, names=["variable", "statistic"])
    return pd.DataFrame(list(rows.values()), index, fit.groups.copy())


def mean_paths(state: PanelState, column: Any, data: Any, namespace: Mapping[str, Any]) -> pd.DataFrame:
    """Periods × groups. A unit counts once in a period, however many entities it has."""
    fit = state.fit
    rows = unit_rows(state, data, "plot_groups()")
    calendar = fit.metadata.calendar
    calendar.require_periods("A plot over time")
    if data is None:
        period = np.full(len(rows.unit), -1)
        period[state.sample.positions] = state.sample.panel.period
    else:
        period, calendar = read_calendar(rows.source.column(calendar.labels.name, "The model"))
    calendar.require_order("A plot over time")
    table = pd.DataFrame({"period": period, "unit": rows.unit, "value": rows.numbers(column, namespace)})
    cells = table[(period >= 0) & (rows.unit >= 0)].dropna().groupby(["period", "unit"])["value"].mean()
    if cells.empty:
        raise DataError(f"{show(column)} is missing in every row.")
    periods, units = (cells.index.get_level_values(level) for level in ("period", "unit"))
    weights = pd.DataFrame((fit.probabilities * fit.placed).T[units], periods, fit.groups.copy())
    totals = weights.groupby("period").sum()
    paths = weights.mul(cells.to_numpy(), axis=0).groupby("period").sum() / totals.where(totals >= _LEAST_UNITS)
    return paths.set_axis(calendar.labels[paths.index])


@dataclass(frozen=True, eq=False)
class Explanation:
    """``params`` is terms × all groups but the ``base``, and ``covariance`` follows it group by group."""

    params: pd.DataFrame
    covariance: Floats
    base: Any
    n_units: int
    n_unplaced: int
    is_latent: bool


def sorted_units(fit: BaseFit) -> Bools:
    """Those that the data can place, and that some group describes."""
    return fit.placed if fit.mixture is None else fit.placed & ~fit.mixture.outliers


def explain(fit: BaseFit, design: UnitValues) -> Explanation:
    if fit.n_groups == 1:
        raise OptionError("explain_membership() needs at least two groups. With one, there is nothing to explain.")
    mixture = None if fit.options.method == "membership" else fit.require_units("explain_membership()")
    placed = sorted_units(fit)
    missing = design.table.isna().any(axis=1).to_numpy()
    if (lost := placed & missing).any():
        warn(
            f"The logit leaves out {counted(int(lost.sum()), 'unit')} for missing values: {listing(fit.units[lost])}.",
            DataWarning,
        )
    used = placed & ~missing
    _require_full_rank(design.table[used])
    logit = membership_logit(fit.probabilities, design.table.to_numpy().T, used, mixture)
    params = pd.DataFrame(logit.coefficients.T, design.table.columns, fit.groups[1:])
    if params.isna().any(axis=None):
        warn(
            f"The coefficients of {listing(params.index[params.isna().any(axis=1)])} are infinite for some groups, and "
            "are given as NaN. Some values of those terms rule a group out, as far as the data shows. Use fewer "
            "terms, or coarser categories.",
            IdentificationWarning,
        )
    return Explanation(params, logit.covariance, fit.groups[0], int(used.sum()), int((~placed).sum()), bool(mixture))


def _require_full_rank(table: pd.DataFrame) -> None:
    if len(table) <= table.shape[1]:
        raise DataError(f"The formula has {counted(table.shape[1], 'column')}, and only {counted(len(table), 'unit')}.")
    values = table.to_numpy()
    left = np.abs(np.diag(np.linalg.qr(values, mode="r")))
    if (collinear := left <= _COLLINEAR * np.linalg.norm(values, axis=0)).any():
        raise DataError(
            f"{show(table.columns[collinear.argmax()])} is the same for all units, or follows from the terms before "
            "it. Leave it out of the formula."
        )


def cross_fits(fit: BaseFit, other: BaseFit) -> pd.DataFrame:
    """:func:`cross_counts` with another fit, whose empty groups keep their columns."""
    counts = cross_counts(fit, other.membership()[other.placed])
    return counts.reindex(columns=other.groups.rename("other"), fill_value=0)


def cross_counts(fit: BaseFit, other: Any) -> pd.DataFrame:
    """The fit's groups as rows, and those of ``other`` as columns, over the units that both have."""
    if isinstance(other, Mapping):
        other = pd.Series(list(other.values()), index=plain_index(other, fit.units.name))
    if not isinstance(other, pd.Series):
        raise OptionError(f"crosstab() takes other results, or a Series or dict by unit, not {type(other).__name__}.")
    names = other.index.get_level_values(fit.units.name) if fit.units.name in other.index.names else other.index
    shared = fit.placed & fit.units.isin(names[other.notna().to_numpy()])
    if not shared.any():
        raise DataError(
            f"The two groupings have no unit in common. Index the other one by {show(fit.units.name)}, whose labels "
            f"are {listing(fit.units, 5)}."
        )
    codes, labels = encode(by_unit(other, fit.units[shared], "other", fit.rows_unlike_units))
    counts = np.zeros((fit.n_groups, len(labels)), dtype=np.int64)
    np.add.at(counts, (fit.labels[shared][codes >= 0], codes[codes >= 0]), 1)
    return pd.DataFrame(counts, fit.groups.copy(), labels.rename("other" if other.name is None else other.name))


def adjusted_rand_index(counts: Floats) -> float:
    """Hubert and Arabie (1985), from the pairs of units that share a cell, a row and a column."""
    both, rows, columns = (comb(each, 2).sum() for each in (counts, counts.sum(axis=1), counts.sum(axis=0)))
    if both == rows == columns:
        return 1.0
    by_chance = rows * columns / comb(counts.sum(), 2)
    return float((both - by_chance) / ((rows + columns) / 2 - by_chance))
