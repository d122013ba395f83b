"""Reading columns that describe the units of a fit, from the fit's own table or from another."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import DataError, FormulaError, OptionError, listing, show
from gpanel.intake.formula.coding import code_terms
from gpanel.intake.formula.expressions import Evaluator
from gpanel.intake.formula.factors import Factor, to_factor, with_used_levels
from gpanel.intake.formula.lags import Lags
from gpanel.intake.formula.parsing import parse_formula
from gpanel.intake.formula.scope import Scope
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.sample import Sample
from gpanel.intake.table.columns import require_floats
from gpanel.intake.table.frames import InputTable, to_pandas
from gpanel.intake.table.keys import Keys, read_keys
from gpanel.intake.table.labels import factorize, recode
from gpanel.limits import MAX_COLUMNS, check_limit

_OUTCOME = "_latent_group_"  # what stands left of ~ while the terms are parsed


@dataclass(frozen=True, eq=False)
class UnitValues:
    """Each unit's mean over its rows, as units × columns; NaN where it has none. Some columns were ``averaged``."""

    table: pd.DataFrame
    averaged: list[str]


class UnitRows:
    """A table whose rows belong to the units of a fit. ``unit`` gives each row's, or −1."""

    def __init__(self, source: InputTable, unit: Ints, units: pd.Index, metadata: ModelMetadata | None) -> None:
        self.source = source
        self.unit = unit
        self.units = units
        self._metadata = metadata

    @classmethod
    def of_fit(cls, source: InputTable, sample: Sample, metadata: ModelMetadata) -> UnitRows:
        unit = np.full(len(source), -1)
        unit[sample.positions] = sample.panel.units.codes()
        return cls(source, unit, metadata.units, metadata)

    @classmethod
    def of_table(cls, data: Any, units: pd.Index, metadata: ModelMetadata | None) -> UnitRows:
        """The units are in a column or index level of their name, or follow from the entities, or are the index."""
        data = to_pandas(data)
        source = InputTable(data.to_frame() if isinstance(data, pd.Series) else data)
        if units.name is not None and units.name in source:
            unit = _places(source.column(units.name), units)
        elif metadata is not None and metadata.entities.name in source:
            unit = recode(_places(source.column(metadata.entities.name), metadata.entities), metadata.owners)
        elif _is_of_units(source.index, units):
            unit = _places(source.level(0), units)
        else:
            raise DataError(f"data must name the units, in a column or an index called {show(units.name)}.")
        if (unit < 0).all():
            raise DataError(f"data has none of the fit's units, which are {listing(units, 5)}.")
        return cls(source, unit, units, metadata)

    def variables(self, columns: Any, namespace: Mapping[str, Any]) -> UnitValues:
        """Of columns or expressions. A category gives its share for each level, and a boolean its share of True."""
        names = list(columns) if isinstance(columns, Iterable) and not isinstance(columns, str) else [columns]
        if not names:
            raise OptionError("columns is empty. Name at least one characteristic of the units.")
        series: dict[str, Floats] = {}
        for name in names:
            factor = with_used_levels(str(name), self._factor(name, namespace), self.unit >= 0)
            series |= {label: np.where(factor.missing, np.nan, values) for label, values in _columns(str(name), factor)}
        return self._by_unit(series)

    def design(self, formula: Any, namespace: Mapping[str, Any]) -> UnitValues:
        """The columns of a formula's right side, from the rows that have them all."""
        if not isinstance(formula, str):
            raise FormulaError(f"The formula must be text such as 'south + np.log(income)', not {show(formula)}.")
        left, _, right = formula.rpartition("~")
        if left.strip() not in ("", "group"):
            raise FormulaError(
                f"The outcome is the latent group or the slope, so write only the terms: {show(right.strip())}."
            )
        specification = parse_formula(f"{_OUTCOME} ~ {right}", None)
        if specification.effects or specification.entity_series or specification.instruments:
            raise FormulaError("The formula takes characteristics of the units, and no effects or instruments.")
        evaluator = self._evaluator(namespace)
        factors = {code: evaluator.evaluate(code) for code in specification.factors}
        complete = (self.unit >= 0) & ~np.any([self.unit < 0, *(each.missing for each in factors.values())], axis=0)
        if not complete.any():
            raise DataError(f"No unit has a value for every term of {show(right.strip())}.")
        factors = {code: with_used_levels(code, factor, complete) for code, factor in factors.items()}
        series = {}
        for column in code_terms(specification, factors)[0]:
            values = np.empty(len(self.unit))
            column.build(factors, slice(None), values)
            series[column.name] = np.where(complete, values, np.nan)
        if not series:
            raise FormulaError("The formula has no terms.")
        return self._by_unit(series)

    def numbers(self, name: Any, namespace: Mapping[str, Any]) -> Floats:
        """One numeric column or expression, in each row."""
        if name in self.source:
            values = require_floats(self.source.column(name), str(name), "The column")
        else:
            factor = self._evaluator(namespace).evaluate(str(name), "numeric")
            if factor.levels is not None or factor.values.shape[1] != 1:
                raise DataError(f"{show(name)} must be one numeric column.")
            values = np.where(factor.missing, np.nan, factor.values[:, 0])
        self._require_finite(str(name), values)
        return values

    def _factor(self, name: Any, namespace: Mapping[str, Any]) -> Factor:
        if name in self.source or not isinstance(name, str):
            return to_factor(str(name), self.source.column(name, "columns"), "as it is", str(name))
        return self._evaluator(namespace).evaluate(name)

    def _evaluator(self, namespace: Mapping[str, Any]) -> Evaluator:
        return Evaluator(self.source, Lags(self.keys), namespace, Scope(), {}, self.unit >= 0)

    def keys(self) -> Keys:
        if self._metadata is None:
            raise FormulaError("lag() and diff() need a panel, and these are estimates.")
        return read_keys(self.source, self._metadata.entities.name, self._metadata.calendar.labels.name, None)

    def _by_unit(self, series: dict[str, Floats]) -> UnitValues:
        for name, values in series.items():
            self._require_finite(name, values)
        known = self.unit >= 0
        by_unit = pd.DataFrame({name: values[known] for name, values in series.items()}).groupby(self.unit[known])
        lowest = by_unit.min()
        varies = by_unit.max() > lowest
        means = by_unit.mean().where(varies, lowest)  # a constant stays exactly what it was
        table = means.reindex(range(len(self.units))).set_axis(self.units)
        return UnitValues(table, list(varies.columns[varies.any()]))

    def _require_finite(self, name: str, values: Floats) -> None:
        infinite: Bools = np.isinf(values) & (self.unit >= 0)
        if infinite.any():
            row = self.source.row(int(infinite.argmax()))
            raise DataError(f"{name} is infinite in {row}. Correct that, or set it to NaN to leave it out.")


def _places(column: pd.Series, labels: pd.Index) -> Ints:
    codes, found = factorize(column)
    return recode(codes, labels.get_indexer(found))


def _is_of_units(index: pd.Index, units: pd.Index) -> bool:
    """Whether an index without the units' name may hold their labels. Row numbers would pass for numbered units."""
    if index.nlevels > 1:
        return False
    if index.name is not None:
        return units.name in (None, "unit")
    return index.equals(units) or not pd.api.types.is_integer_dtype(index)


def _columns(name: str, factor: Factor) -> list[tuple[str, Any]]:
    if factor.levels is None:
        count = factor.values.shape[1]
        return [(f"{name}[{place}]" if count > 1 else name, factor.values[:, place]) for place in range(count)]
    if factor.levels.dtype == bool and len(factor.levels) == 2:
        return [(name, factor.values)]
    check_limit(len(factor.levels), MAX_COLUMNS, f"The number of levels of {name}", "Use coarser categories.")
    return [(f"{name}[{level}]", factor.values == place) for place, level in enumerate(factor.levels)]
