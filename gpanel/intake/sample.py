"""The estimation sample: a panel, with the names that belong to it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import DataError, DataWarning, FormulaError, counted, listing, warn
from gpanel.intake.absorbing import AbsorbedTerm, Categories, absorb, joint_cells, take_out_keys
from gpanel.intake.entity_series import Rows, entity_series
from gpanel.intake.formula.coding import Column, code_instruments, code_terms, lags_in_formula
from gpanel.intake.formula.endogeneity import refuse_endogenous_outside
from gpanel.intake.formula.expressions import Evaluator, attributes
from gpanel.intake.formula.factors import Factor, with_used_levels
from gpanel.intake.formula.lags import LagHistory, Lags
from gpanel.intake.formula.parsing import Specification
from gpanel.intake.formula.precision import rounding_variances
from gpanel.intake.formula.scope import Scope
from gpanel.intake.metadata import ModelMetadata, Recipe, column_blocks
from gpanel.intake.offsets import read_offset
from gpanel.intake.rows import RowFilter, without_singletons
from gpanel.intake.table.columns import require_floats
from gpanel.intake.table.frames import InputTable
from gpanel.intake.table.keys import Keys, read_keys
from gpanel.intake.table.labels import warn_of_look_alikes
from gpanel.intake.table.subset import WholeTime
from gpanel.limits import MAX_CELLS, check_limit
from gpanel.panel import Effects, Panel, Segments
from gpanel.panel.lagged_outcome import with_lags_in_values

_BY_ROW_ORDER = {"shift", "diff", "pct_change", "rolling", "roll", "cumsum", "ffill", "bfill", "interpolate"}
_LARGEST = 1e60  # the confidence set works with fourth powers, which must not overflow


@dataclass(frozen=True, eq=False)
class Sample:
    """``positions`` gives the place in the input, whose index is ``index``, of each row of the panel.

    ``lag_history`` is None if the formula has no lags, or if a saved file holds none. ``offsets`` are those that were
    asked for, in every row of the input.
    """

    panel: Panel
    positions: Ints
    index: pd.Index
    lag_history: LagHistory | None = None
    offsets: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def input_order(self) -> Ints:
        """The panel's rows in the order of the input."""
        return np.argsort(self.positions, kind="stable")

    def to_input_order(self, values: Floats, name: str) -> pd.Series:
        if len(self.positions) < len(self.index):
            order = self.input_order
            return pd.Series(values[order], index=self.index[self.positions[order]], name=name, copy=False)
        out = np.empty(len(values))
        out[self.positions] = values
        return pd.Series(out, index=self.index, name=name, copy=False)


@dataclass(frozen=True, eq=False)
class ModelArguments:
    """What the user asked for, besides the data. ``names`` renames factors in the output."""

    specification: Specification
    formula: str | None
    namespace: Mapping[str, Any]
    entity: Any
    time: Any
    unit: Any
    weights: Any
    missing: str
    drop_singletons: bool
    names: Mapping[str, str]
    absorbed: tuple[AbsorbedTerm, ...] = ()
    whole_time: WholeTime | None = None
    offsets: Mapping[str, Any] = field(default_factory=dict)

    def with_effects(self, effects: Effects) -> ModelArguments:
        return replace(self, specification=replace(self.specification, effects=effects))

    def shown(self, name: str) -> str:
        return self.names.get(name, name)


def build_sample(source: InputTable, arguments: ModelArguments) -> tuple[Sample, ModelMetadata]:
    keys = read_keys(source, arguments.entity, arguments.time, arguments.unit, arguments.whole_time)
    order = keys.order  # a repeated (entity, time) pair is refused here, before anything else
    weights, weights_name = _read_weights(source, arguments.weights)
    row_filter = RowFilter(source, keys, weights, weights_name)
    evaluator = Evaluator(source, Lags(lambda: keys, record=True), arguments.namespace, Scope(), {}, keys.complete)
    terms, effects = take_out_keys(arguments.absorbed, arguments.specification.effects, keys)
    arguments = arguments.with_effects(effects)
    if effects.time or arguments.specification.entity_series:
        keys.calendar.require_periods("A model with time effects, trends or factors")
    categories = [Categories.read(term, source) for term in terms]
    offsets = {role: read_offset(evaluator, given, role) for role, given in arguments.offsets.items()}
    factors, keep, n_singletons = _factors_and_rows(evaluator, row_filter, arguments, categories, offsets)
    refuse_endogenous_outside(arguments.specification, evaluator, factors)
    if arguments.specification.entity_series:
        effects, keep, n_singletons = _with_entity_series(evaluator, keys, factors, keep, arguments, categories)
        factors = {code: with_used_levels(code, factor, keep) for code, factor in factors.items()}
    effects, categories = absorb(categories, effects, keys, keep)
    arguments = arguments.with_effects(effects)
    columns, outcome, n_slopes = _columns(factors, arguments)
    endogenous, instruments = _instruments(columns, factors, arguments.specification)

    positions = order if len(order) == len(keep) and keep.all() else order[keep[order]]
    if keys.nested:
        positions = positions[np.argsort(keys.unit[positions], kind="stable")]
    in_place = len(positions) == len(keep) and bool((positions[1:] > positions[:-1]).all())
    rows = slice(None) if in_place else positions
    values = _values((*columns, outcome), factors, rows, source, positions)
    if weights is not None:
        weights = np.array(weights[rows])
        _check_range(weights, str(weights_name), source, positions)

    sizes = [len(each.labels) for each in categories]
    entities = Segments.from_codes(keys.entity[rows])
    panel = Panel(
        values=values,
        columns=column_blocks(columns, n_slopes, endogenous, lags_in_formula(columns, outcome, evaluator.dates_read)),
        instruments=_values(instruments, factors, rows, source, positions) if endogenous else None,
        effects=effects,
        rounding=rounding_variances(evaluator, factors, columns, rows, values),
        period=keys.period[rows],
        n_periods=len(keys.calendar.labels),
        entities=entities,
        units=Segments.from_codes(keys.unit[rows]) if keys.nested else entities,
        weights=weights,
        absorbed=joint_cells([each.codes[rows] for each in categories], sizes) if categories else None,
        n_absorbed=sum(sizes),
        dated=keys.calendar.exists,
    )
    panel = with_lags_in_values(panel)
    levels = {code: factor.levels for code, factor in factors.items() if factor.levels is not None}
    key_names = (keys.entities.name, keys.units.name, keys.calendar.labels.name)
    periods = [] if keys.calendar.doubt is None else [keys.calendar.labels]
    absorbed = [level for each in categories for level in each.labels.levels if level.name not in key_names]
    warn_of_look_alikes([keys.entities, *([keys.units] if keys.nested else []), *periods, *levels.values(), *absorbed])
    used_entities = keys.entity[positions[entities.starts]]
    used_units = keys.unit[positions[panel.units.starts]]
    metadata = ModelMetadata(
        formula=arguments.formula,
        outcome=outcome.name,
        recipe=Recipe(columns, levels, evaluator.states, evaluator.scope),
        n_slopes=n_slopes,
        effects=panel.effects,
        weights=weights_name,
        units=keys.units[used_units],
        entities=keys.entities[used_entities],
        owners=panel.members.codes(),
        calendar=keys.calendar,
        lost_entities=keys.entities.delete(used_entities),
        lost_units=keys.units.delete(used_units),
        n_rows=panel.n_rows,
        n_dropped=len(source) - len(row_filter.empty) - panel.n_rows,
        n_singletons=n_singletons,
        absorbed=tuple(each.labels for each in categories),
        endogenous=endogenous,
        instruments=tuple(column.name for column in instruments),
        lagged_outcomes=panel.columns.lagged_outcomes,
    )
    return Sample(panel, positions, source.index, evaluator.lags.history(), offsets), metadata


def _columns(factors: dict[str, Factor], arguments: ModelArguments) -> tuple[tuple[Column, ...], Column, int]:
    """The regressors, the outcome, and how many of the regressors are group-specific."""
    specification = arguments.specification
    own, shared = code_terms(specification, factors)
    columns = tuple(
        replace(column, name=arguments.shown(column.name), term=tuple(map(arguments.shown, column.term)))
        for column in own + shared
    )
    return columns, Column(arguments.shown(specification.outcome), ((specification.outcome, 0),)), len(own)


def _instruments(
    columns: tuple[Column, ...], factors: dict[str, Factor], specification: Specification
) -> tuple[tuple[int, ...], tuple[Column, ...]]:
    """The positions of the endogenous ``columns``, and their instruments."""
    endogenous = tuple(place for place, each in enumerate(columns) if frozenset(each.term) in specification.endogenous)
    instruments = tuple(code_instruments(specification, factors))
    if len(instruments) < len(endogenous):
        raise FormulaError(
            f"The model has fewer instruments than endogenous terms: {counted(len(instruments), 'instrument')} for "
            f"{listing([columns[place].name for place in endogenous])}. Each endogenous column needs one that is not "
            "itself a regressor."
        )
    return endogenous, instruments


def _values(
    columns: tuple[Column, ...], factors: dict[str, Factor], rows: Ints | slice, source: InputTable, positions: Ints
) -> Floats:
    check_limit(len(positions) * len(columns), 4 * MAX_CELLS, "Rows × columns", "Use fewer terms or rows.")
    values = np.empty((len(columns), len(positions)))
    for column, out in zip(columns, values, strict=True):
        column.build(factors, rows, out)
        _check_range(out, column.name, source, positions)
    return values


def _with_entity_series(
    evaluator: Evaluator,
    keys: Keys,
    factors: dict[str, Factor],
    complete: Bools,
    arguments: ModelArguments,
    categories: list[Categories],
) -> tuple[Effects, Bools, int]:
    """The effects with their trends and factors, the rows that stay, and the number of singletons dropped.

    The factors' means are over all complete rows. A period that lacks their lags leaves the sample.
    """
    specification = arguments.specification
    regressors, outcome, _ = _columns(factors, arguments)
    columns = (*regressors, outcome)
    positions = keys.order[complete[keys.order]]
    values = _values(columns, factors, positions, evaluator.source, positions)
    rounding = rounding_variances(evaluator, factors, columns, positions, values)
    lags = lags_in_formula(regressors, outcome, evaluator.dates_read)
    names = [column.name for column in columns]
    rows = Rows(values, names, keys.entity[positions], keys.period[positions], rounding, lags)
    part = entity_series(specification.entity_series, rows, keys.calendar)
    effects = replace(specification.effects, entity=part)
    usable = complete & ~np.isnan(part.series[0, keys.period])
    cells = [each.codes for each in categories]
    keep = without_singletons(usable, keys, effects, cells) if arguments.drop_singletons else usable
    return effects, keep, int(np.count_nonzero(usable) - np.count_nonzero(keep))


def _read_weights(source: InputTable, weights: Any) -> tuple[Floats | None, str | None]:
    if weights is None:
        return None, None
    column = source.resolve(weights, "weights")
    return require_floats(column, str(column.name), "The weights column"), str(column.name)


def _factors_and_rows(
    evaluator: Evaluator,
    row_filter: RowFilter,
    arguments: ModelArguments,
    categories: list[Categories],
    offsets: Mapping[str, Floats],
) -> tuple[dict[str, Factor], Bools, int]:
    """The factors, the rows that enter the sample, and the number of singletons that were dropped."""
    specification = arguments.specification
    factors = _evaluate(evaluator, specification)
    gaps = {arguments.shown(code): factor.missing for code, factor in factors.items()}
    gaps |= {":".join(each.labels.names): each.codes < 0 for each in categories}
    gaps |= {role: np.isnan(values) for role, values in offsets.items()}
    if arguments.whole_time is not None and evaluator.lags.history() is not None:
        _refuse_lags_into_gaps(evaluator, factors)
    complete = row_filter.complete(gaps, raise_if_missing=arguments.missing == "raise")
    keep = complete
    if arguments.drop_singletons and not specification.entity_series:  # those decide later what a singleton is
        keep = without_singletons(complete, row_filter.keys, specification.effects, [each.codes for each in categories])
    n_singletons = int(np.count_nonzero(complete) - np.count_nonzero(keep))
    if (evaluator.states or evaluator.scope.objects) and not keep.all():
        # Transforms such as center() must see what they would see in the data without those rows.
        evaluator.learn_from = keep
        factors = _evaluate(evaluator, specification)
        keep = keep & ~np.any([factor.missing for factor in factors.values()], axis=0)

    row_filter.warn_of_missing_labels()
    row_filter.warn_of_lost_units(complete, gaps)
    _warn_of_undefined(
        [code for code in dict.fromkeys(evaluator.undefined) if code not in factors or factors[code].missing.any()]
    )
    _warn_of_row_order(factors)
    if evaluator.lags.history() is not None:
        row_filter.keys.calendar.warn_of_uneven_steps()
    return {code: with_used_levels(code, factor, keep) for code, factor in factors.items()}, keep, n_singletons


def _evaluate(evaluator: Evaluator, specification: Specification) -> dict[str, Factor]:
    factors = {code: evaluator.evaluate(code) for code in specification.factors}
    outcome = factors[specification.outcome] = evaluator.evaluate(specification.outcome, "numeric")
    if outcome.levels is not None or outcome.values.shape[1] != 1:
        held = "several columns" if outcome.levels is None else f"categories such as {listing(outcome.levels[:3])}"
        raise DataError(f"The outcome {specification.outcome} must be one numeric column, but it holds {held}.")
    return factors


def _refuse_lags_into_gaps(evaluator: Evaluator, factors: dict[str, Factor]) -> None:
    """Name the subset as the cause, if it has removed every period that a lag looks back on."""
    periods = np.unique(evaluator.lags.keys.period)
    periods = periods[periods >= 0]
    if len(periods) == len(evaluator.lags.keys.calendar.labels):
        return
    for code, factor in factors.items():
        steps = {steps for _, steps in evaluator.dates_read[code]}
        if factor.missing.all() and not all(np.isin(periods - step, periods).any() for step in steps):
            raise DataError(
                f"The sample is empty: {code} is missing in every row, since subset removes the periods that it needs. "
                "They stay on the calendar, and lags do not reach their rows. Make the lag a column first, or pass "
                "data.loc[subset] as the data to count only the periods that remain."
            )


def _warn_of_undefined(codes: list[str]) -> None:
    if codes:
        warn(
            f"{', '.join(codes)} is undefined for some values, such as the log of a negative number. "
            "Those rows were dropped as missing.",
            DataWarning,
        )


def _warn_of_row_order(codes: Iterable[str]) -> None:
    found = [code for code in codes if (used := attributes(code)) & _BY_ROW_ORDER and "groupby" not in used]
    if found:
        warn(
            f"{', '.join(found)} follows the order of the rows and runs from one entity into the next. "
            "lag() and diff() stay within an entity and follow the calendar.",
            DataWarning,
        )


def _check_range(values: Floats, name: str, source: InputTable, positions: Ints) -> None:
    size = max(values.max(), -values.min())
    if not np.isfinite(size):
        bad = np.flatnonzero(~np.isfinite(values))
        raise DataError(
            f"{name} is not finite in {counted(len(bad), 'row')}: it is {values[bad[0]]} in "
            f"{source.row(positions[bad[0]])}. An infinite value often comes from the log of 0 or a division "
            "by 0. Correct those rows, or set them to NaN to drop them."
        )
    if size > _LARGEST or 0 < size < 1 / _LARGEST:
        raise DataError(
            f"{name} reaches {size:g} in size, too extreme to compute with. Rescale it, or set the value "
            "to NaN if it is a code for missing data."
        )
