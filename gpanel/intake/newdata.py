"""Reading new rows for prediction, the way the estimation sample was read."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import DataError, DataWarning, counted, listing, show, warn
from gpanel.intake.calendar import read_calendar
from gpanel.intake.expressions import Evaluator, attributes
from gpanel.intake.factors import Factor
from gpanel.intake.formula import Column
from gpanel.intake.frames import InputTable
from gpanel.intake.keys import Keys
from gpanel.intake.labels import encode, factorize, is_blank, recode
from gpanel.intake.lags import LagHistory
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.new_lags import LagsFromFit

# Calls whose value in one row depends on the other rows.
_ACROSS_ROWS = frozenset(
    [
        "average",
        "cumsum",
        "cut",
        "diff",
        "groupby",
        "max",
        "mean",
        "median",
        "min",
        "nanmean",
        "nanstd",
        "pct_change",
        "percentile",
        "qcut",
        "quantile",
        "rank",
        "rolling",
        "shift",
        "std",
        "sum",
        "var",
    ]
)


class NewRows:
    """New data, matched to the labels of a fitted model."""

    def __init__(self, data: Any, metadata: ModelMetadata, history: LagHistory | None) -> None:
        self.source = InputTable(data)
        self.metadata = metadata
        self._lags = LagsFromFit(self.keys, metadata.calendar, history)

    def regressors(self, variables: Mapping[str, Any], trust: bool) -> tuple[Floats, Bools]:
        """The regressors as (columns, rows), and the rows where all of them are present."""
        return self._build(self.metadata.recipe.columns, variables, trust)

    def series(self, variables: Mapping[str, Any], trust: bool) -> tuple[Floats, Bools]:
        """The same with the outcome as a last column."""
        name = self.metadata.outcome
        code = f"Q({name!r})" if self.metadata.formula is None else name
        return self._build((*self.metadata.recipe.columns, Column(name, ((code, 0),))), variables, trust)

    def _build(self, columns: tuple[Column, ...], variables: Mapping[str, Any], trust: bool) -> tuple[Floats, Bools]:
        recipe = self.metadata.recipe
        scope = replace(recipe.scope, trusted=True) if trust else recipe.scope
        namespace = {**scope.namespace(), **variables}
        evaluator = Evaluator(self.source, self._lags, namespace, scope, recipe.states, None)
        codes = dict.fromkeys(code for column in columns for code, _ in column.parts)
        factors = {
            code: self._matched(code, evaluator.evaluate(code, "categorical" if code in recipe.levels else "numeric"))
            for code in codes
        }
        self._lags.report()
        _warn_beyond_knots(evaluator.beyond_knots)
        _warn_across_rows(list(codes))
        complete = ~np.any([np.zeros(len(self.source), dtype=bool), *(f.missing for f in factors.values())], axis=0)
        values = np.empty((len(columns), len(self.source)))
        for column, out in zip(columns, values, strict=True):
            column.build(factors, slice(None), out)
            if not np.isfinite(out[complete]).all():
                row = self.source.row(int((complete & ~np.isfinite(out)).argmax()))
                raise DataError(f"{column.name} is not finite in {row} of the new data.")
        return np.where(complete, values, 0.0), complete

    def has(self, labels: pd.Index) -> bool:
        return labels.name in self.source or self._unnamed_level(labels) is not None

    def positions(self, labels: pd.Index, lost: pd.Index, rows: Bools, remedy: str) -> Ints:
        """Each row's place in ``labels``; -1 if its label is missing or among those that lost all their rows."""
        codes, found = factorize(self.column(labels))
        places = labels.get_indexer(found)
        wanted = np.bincount(codes[rows & (codes >= 0)], minlength=len(found)) > 0
        unknown = found[wanted & (places < 0) & ~found.isin(lost)]
        if len(unknown):
            raise DataError(
                f"The new data's {show(labels.name)} has values that the fit never saw: {listing(unknown)}. {remedy}"
            )
        return recode(codes, places)

    def cells(self, labels: pd.MultiIndex, rows: Bools, remedy: str) -> Ints:
        """Each row's place among the combinations ``labels``; -1 if a label is missing or the fit lacks that one."""
        codes = [self.positions(level, level[:0], rows, remedy) for level in labels.levels]
        return np.asarray(pd.MultiIndex.from_arrays(labels.codes).get_indexer(pd.MultiIndex.from_arrays(codes)))

    def _unnamed_level(self, labels: pd.Index) -> int | None:
        if self.source.index.nlevels == 2 and labels.name in ("entity", "time"):
            return int(labels.name == "time")
        return None

    def column(self, labels: pd.Index) -> pd.Series:
        level = self._unnamed_level(labels)
        if labels.name not in self.source and level is not None:
            return self.source.level(level)
        return self.source.column(labels.name, "The model")

    def keys(self) -> Keys:
        """Keys on a calendar that holds the fit's periods too, so that a gap in the new data stays a gap."""
        entity, entities = encode(self.column(self.metadata.entities))
        calendar = self.metadata.calendar
        time = self.column(self.metadata.calendar.labels)
        codes, found = factorize(time)
        places = calendar.labels.get_indexer(found)
        if (places < 0).any():
            both = pd.Series([*found, *calendar.labels], name=time.name)
            if isinstance(time.dtype, pd.CategoricalDtype) and both.isin(time.dtype.categories).all():
                both = both.astype(time.dtype)
            places, calendar = read_calendar(both)
        return Keys(entity, recode(codes, places), entity, entities, calendar, entities)

    def _matched(self, code: str, factor: Factor) -> Factor:
        levels = self.metadata.recipe.levels.get(code)
        if levels is None and factor.levels is None:
            return factor
        if levels is None and factor.missing.all():
            return Factor(np.full((len(self.source), 1), np.nan), factor.missing)  # a column of None has no type
        if levels is None or factor.levels is None:
            then, now = ("numeric", "categorical") if levels is None else ("categorical", "numeric")
            raise DataError(f"The term {code} was {then} in the fit, but is {now} in the new data.")
        places = levels.get_indexer(factor.levels)
        used = np.bincount(factor.values[~factor.missing], minlength=len(places)) > 0
        unknown = used & (places < 0) & ~is_blank(factor.levels)
        if unknown.any():
            raise DataError(f"The term {code} has levels that the fit never saw: {listing(factor.levels[unknown])}.")
        codes = recode(factor.values, places)
        return replace(factor, values=codes, missing=factor.missing | (codes < 0), levels=levels)


def _warn_beyond_knots(counts: Mapping[str, int]) -> None:
    if counts:
        found = "; ".join(f"{code} in {counted(count, 'row')}" for code, count in counts.items())
        warn(
            f"A B-spline has no value outside the knots that the fit's sample gave it, so the prediction is NaN "
            f"for {found}. Set lower_bound= and upper_bound= in the formula to widen them.",
            DataWarning,
        )


def _warn_across_rows(codes: list[str]) -> None:
    found = [code for code in codes if attributes(code) & _ACROSS_ROWS]
    if found:
        warn(
            f"{', '.join(found)} depends on other rows and is computed afresh on the new data. center(), "
            "standardize() and lag() carry over from the fit.",
            DataWarning,
        )
