"""Reading new rows the way the estimation sample was read: for predictions, and for units that a fit has not seen."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import DataError, DataWarning, counted, listing, show, warn
from gpanel.intake.absorbing import joint_cells
from gpanel.intake.formula.coding import Column
from gpanel.intake.formula.expressions import Evaluator, attributes
from gpanel.intake.formula.factors import Factor
from gpanel.intake.formula.lags import LagHistory, LagsFromFit
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.offsets import read_offset
from gpanel.intake.sample import Sample
from gpanel.intake.table.calendar import NO_TIME, read_calendar
from gpanel.intake.table.columns import require_floats
from gpanel.intake.table.frames import InputTable
from gpanel.intake.table.keys import Keys, read_keys, row_numbers
from gpanel.intake.table.labels import encode, factorize, is_blank, recode
from gpanel.panel import Panel, Segments
from gpanel.panel.entity_parts import EntitySeries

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
_NO_EFFECT = "The fit has no effect for them, so leave those rows out."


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
        """The regressors with the outcome as a last column, and which rows are complete."""
        name = self.metadata.outcome
        code = f"Q({name!r})" if self.metadata.formula is None else name
        return self._build((*self.metadata.recipe.columns, Column(name, ((code, 0),))), variables, trust)

    def evaluator(self, variables: Mapping[str, Any], trust: bool) -> Evaluator:
        recipe = self.metadata.recipe
        scope = replace(recipe.scope, trusted=True) if trust else recipe.scope
        namespace = {**scope.namespace(), **variables}
        return Evaluator(self.source, self._lags, namespace, scope, recipe.states, None)

    def _build(self, columns: tuple[Column, ...], variables: Mapping[str, Any], trust: bool) -> tuple[Floats, Bools]:
        recipe = self.metadata.recipe
        evaluator = self.evaluator(variables, trust)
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
        if labels.name == NO_TIME:
            return row_numbers(self.column(self.metadata.entities))
        level = self._unnamed_level(labels)
        if labels.name not in self.source and level is not None:
            return self.source.level(level)
        return self.source.column(labels.name, "The model")

    def keys(self) -> Keys:
        """Keys on a calendar that holds the fit's periods too, so that a gap in the new data stays a gap."""
        entity, entities = encode(self.column(self.metadata.entities))
        calendar = self.metadata.calendar
        time = self.column(self.metadata.calendar.labels)
        if not calendar.exists:
            period = time.to_numpy()
            longest = max(len(calendar.labels), period.max() + 1)
            calendar = replace(calendar, labels=pd.RangeIndex(longest, name=NO_TIME))
            return Keys(entity, period, entity, entities, calendar, entities)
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


@dataclass(frozen=True, eq=False)
class JoinedPanel:
    """The fit's units and then the new ones. Of the new ``units``, those that are ``usable`` have rows in ``panel``.

    ``positions`` gives the place of each such row in the ``source``, and ``offsets`` follow its rows.
    """

    panel: Panel
    units: pd.Index
    usable: Bools
    source: InputTable
    positions: Ints
    offsets: Mapping[str, Floats]


def join_new_units(
    data: Any,
    sample: Sample,
    metadata: ModelMetadata,
    variables: Mapping[str, Any],
    trust: bool,
    offsets: Mapping[str, str],
) -> JoinedPanel:
    old = sample.panel
    new = NewRows(data, metadata, sample.lag_history)
    entity, time, unit = map(new.column, (metadata.entities, metadata.calendar.labels, metadata.units))
    keys = read_keys(
        new.source, entity, time if metadata.calendar.exists else NO_TIME, unit if metadata.nested else None
    )
    values, complete = new.series(variables, trust)
    complete &= keys.complete
    found = {role: read_offset(new.evaluator(variables, trust), code, role) for role, code in offsets.items()}
    for offset in found.values():
        complete &= ~np.isnan(offset)
    weights = None if metadata.weights is None else _weights(new.source, metadata.weights)
    if weights is not None:
        complete &= weights > 0
    old_period, period, n_periods = _periods(new, old, complete)
    complete &= period >= 0
    cells = _absorbed(new, complete) if metadata.absorbed else None

    rows = keys.order[complete[keys.order]]
    rows = rows[np.argsort(keys.unit[rows], kind="stable")]
    usable = np.bincount(keys.unit[rows], minlength=len(keys.units)) > 0
    if not usable.any():
        raise DataError("The new data has no row with the outcome and every regressor.")
    if not usable.all():
        warn(f"These units have no complete row, and get NaN: {listing(keys.units[~usable])}.", DataWarning)

    def continued(segments: Segments, codes: Ints) -> Segments:
        return Segments.from_lengths(np.append(segments.lengths, Segments.from_codes(codes[rows]).lengths))

    panel = replace(
        old,
        values=np.hstack([old.values, values[:, rows]]),
        period=np.append(old_period, period[rows]),
        n_periods=n_periods,
        entities=continued(old.entities, keys.entity),
        units=continued(old.units, keys.unit),
        weights=None if old.weights is None or weights is None else np.append(old.weights, weights[rows]),
        absorbed=None if old.absorbed is None or cells is None else np.hstack([old.absorbed, cells[:, rows]]),
    )
    return JoinedPanel(panel, keys.units.rename(metadata.units.name), usable, new.source, rows, found)


def _weights(source: InputTable, name: str) -> Floats:
    weights = require_floats(source.column(name, "The model's weights="), name, "The weights column")
    if (invalid := (weights < 0) | np.isinf(weights)).any():
        raise DataError(f"The weight {show(name)} is negative or infinite in {source.row(int(invalid.argmax()))}.")
    return np.nan_to_num(weights)


def _periods(new: NewRows, old: Panel, needed: Bools) -> tuple[Ints, Ints, int]:
    """Those of the fit's rows and of the new ones, and their number. Only a model without dated effects gains any."""
    calendar = new.metadata.calendar.labels
    if not (old.effects.time or isinstance(old.effects.entity, EntitySeries)):
        keys = new.keys()
        return keys.calendar.labels.get_indexer(calendar)[old.period], keys.period, len(keys.calendar.labels)
    period = new.positions(calendar, calendar[:0], needed, _NO_EFFECT)
    if (unseen := needed & ~np.isin(period, old.used_periods)).any():
        raise DataError(
            f"The fit has no rows in the periods {listing(calendar[np.unique(period[unseen])])}. {_NO_EFFECT}"
        )
    return old.period, period, old.n_periods


def _absorbed(new: NewRows, complete: Bools) -> Ints:
    terms = new.metadata.absorbed
    codes = [new.cells(term, complete, _NO_EFFECT) for term in terms]
    if (unseen := complete & (np.min(codes, axis=0) < 0)).any():
        row = new.source.row(int(unseen.argmax()))
        raise DataError(f"In {row} of the new data, an absorbed level is missing or was never seen. {_NO_EFFECT}")
    return joint_cells(codes, [len(term) for term in terms])
