"""How a model's regressors change when one variable does, through every term that holds it.

A variable is a column of the user's table, or a call of ``lag`` or ``diff``, whose value moves apart from the present.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats
from gpanel.exceptions import DataError
from gpanel.intake.formula.expressions import Evaluator, parse
from gpanel.intake.formula.factors import Factor
from gpanel.intake.formula.lags import LagHistory, Lags, take
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.sample import Sample
from gpanel.intake.table.columns import as_floats
from gpanel.intake.table.frames import InputTable
from gpanel.intake.table.keys import Keys
from gpanel.intake.table.labels import recode

_STEP = 1e-6  # of a numerical derivative, in standard deviations
_LARGEST_STEP = 1e-4  # of a positive value, so that its logarithm stays smooth
_JUMP = 1e3  # a slope on one side that is so many times the other's is a threshold being crossed

ByColumn = dict[int, Floats]  # from a regressor's place to a value for each row of the panel


class Change(NamedTuple):
    """The regressors' derivatives ``to``; or, with an ``origin``, their moves to the two ends of a comparison."""

    name: str
    to: ByColumn
    origin: ByColumn | None = None


def changes_of_columns(sample: Sample, metadata: ModelMetadata, dummy: bool) -> Iterator[Change]:
    for place, column in enumerate(metadata.recipe.columns):
        x = sample.panel.values[place]
        if column.parts and dummy and np.isin(x, (0, 1)).all():
            yield Change(column.name, {place: 1 - x}, {place: -x})
        elif column.parts:
            yield Change(column.name, {place: np.ones(len(x))})


def has_plain_terms(metadata: ModelMetadata) -> bool:
    """Whether each regressor is a numeric variable by itself."""
    recipe = metadata.recipe
    codes = [column.parts[0][0] for column in recipe.columns if len(column.parts) == 1]
    is_alone = all(len(column.parts) <= 1 for column in recipe.columns) and not recipe.levels
    return metadata.formula is None or (is_alone and all(_is_variable(parse(code).body) for code in codes))


def _called(node: ast.AST) -> str:
    return getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""


def _is_variable(node: ast.AST) -> bool:
    return isinstance(node, ast.Name) or _called(node) in ("lag", "diff", "Q")


class _HeldLags(Lags):
    """Each call keeps the value that it had in the fit, unless it is among those ``set``."""

    def __init__(self, keys: Keys, history: LagHistory, differences: set[str], values: Mapping[str, Any]) -> None:
        super().__init__(lambda: keys)
        self.fitted = history
        self.differences = differences
        self.values = values
        self.seen: dict[str, pd.DataFrame] = {}

    def shift(self, site: str, argument: pd.DataFrame | None, steps: int, undefined: Bools) -> pd.DataFrame:
        then = self.fitted.values[site]
        held = take(then, self.earlier(steps))
        if site in self.differences:
            held = then.astype(float) - held.astype(float)
        self.seen[site] = held
        value = pd.DataFrame(self.values[site]) if site in self.values else held
        if site in self.differences:  # diff() takes what this returns from its argument
            assert argument is not None
            return pd.DataFrame(argument.astype(float).to_numpy() - value.to_numpy())
        return value


@dataclass
class _Variable:
    """The factors that read it, and the places of its calls if it is no column."""

    codes: list[str]
    sites: list[str]


class Variables:
    """The variables of a formula, on the ``source`` that it was fitted to."""

    def __init__(self, source: InputTable, sample: Sample, metadata: ModelMetadata) -> None:
        self.source = source
        self.sample = sample
        self.metadata = metadata
        self.columns = metadata.recipe.columns
        self.codes = list(dict.fromkeys(code for column in self.columns for code, _ in column.parts))
        self.variables: dict[str, _Variable] = {}
        self.differences: set[str] = set()
        self.calls: dict[str, pd.DataFrame] = {}
        for code in self.codes:
            self._find(code, parse(code).body)
        self.factors = self._evaluate(self.codes, {}, {})
        for place, values in self._built(self.factors, self.codes).items():
            fitted = sample.panel.values[place]
            if not np.allclose(values, fitted, rtol=1e-6, atol=1e-6 * np.abs(fitted).max()):
                raise DataError(f"The table no longer gives the values of {self.columns[place].name} that were fitted.")

    def changes(self, dummy: bool) -> Iterator[Change]:
        """In the order of the regressors."""
        of_variables = {name: self._of_variable(name, dummy) for name in self.variables}
        given: set[str] = set()
        for code in self.codes:
            if code in self.metadata.recipe.levels:
                yield from self._of_levels(code)
                continue
            read = [name for name, variable in self.variables.items() if code in variable.codes]
            moving = [name for name in read if (found := of_variables[name]) and self._moves(found, code)]
            is_shared = any(len(self.variables[name].codes) > 1 for name in moving)
            width = self.factors[code].values.shape[1]
            if not (moving and (is_shared or width > 1 or _is_variable(parse(code).body))):
                yield from (self._of_factor(code, pick, dummy) for pick in range(width))
            yield from (change for name in moving if name not in given and (change := of_variables[name]))
            given.update(moving)

    def _find(self, code: str, node: ast.AST) -> None:
        called = _called(node)
        name = site = None
        history = self.sample.lag_history
        if called in ("lag", "diff") and history is not None:
            name, site = ast.unparse(node), f"{code}@{getattr(node, 'col_offset', 0)}"
            if site not in history.values:
                name = site = None
            elif called == "diff":
                self.differences.add(site)
        elif called == "Q" and isinstance(node, ast.Call) and isinstance(node.args[0], ast.Constant):
            name = str(node.args[0].value)
        elif isinstance(node, ast.Name):
            name = node.id
        if name is not None and (site is not None or name in self.source):
            variable = self.variables.setdefault(name, _Variable([], []))
            if code not in variable.codes:
                variable.codes.append(code)
            if site is not None:
                variable.sites.append(site)
            return
        for child in ast.iter_child_nodes(node):
            if not (called and child is getattr(node, "func", None)):
                self._find(code, child)

    def _evaluate(self, codes: list[str], columns: Mapping[str, Any], calls: Mapping[str, Any]) -> dict[str, Factor]:
        """The factors, with other values in some ``columns`` and ``calls``."""
        recipe, history = self.metadata.recipe, self.sample.lag_history
        lags: Lags = Lags(self._keys)
        if history is not None:
            lags = _HeldLags(self._keys(), history, self.differences, calls)
        source = self.source.with_columns(columns)
        evaluator = Evaluator(source, lags, recipe.scope.namespace(), recipe.scope, recipe.states, None)
        factors = {}
        for code in codes:
            levels = recipe.levels.get(code)
            factor = evaluator.evaluate(code, "numeric" if levels is None else "categorical")
            if levels is not None:
                factor = replace(factor, values=recode(factor.values, levels.get_indexer(factor.levels)))
            factors[code] = factor
        if isinstance(lags, _HeldLags):
            self.calls |= lags.seen
        return factors

    def _keys(self) -> Keys:
        past = self.sample.lag_history
        assert past is not None
        return Keys(past.entity, past.period, past.entity, past.entities, self.metadata.calendar, past.entities)

    def _built(self, factors: Mapping[str, Factor], codes: list[str]) -> ByColumn:
        """The regressors that hold any of these factors."""
        built = {}
        for place, column in enumerate(self.columns):
            if any(code in codes for code, _ in column.parts):
                built[place] = np.empty(len(self.sample.positions))
                column.build({**self.factors, **factors}, self.sample.positions, built[place])
        return built

    def _moved(self, factors: Mapping[str, Factor]) -> ByColumn:
        """How far the regressors move if these factors replace the fit's."""
        before = self._built({}, list(factors))
        return {place: after - before[place] for place, after in self._built(factors, list(factors)).items()}

    def _at(self, name: str, values: Any, codes: list[str]) -> ByColumn:
        sites = self.variables[name].sites
        return self._moved(self._evaluate(codes, {} if sites else {name: values}, dict.fromkeys(sites, values)))

    def _moves(self, change: Change, code: str) -> bool:
        return any(place in change.to and change.to[place].any() for place in self._built({}, [code]))

    def _values(self, name: str) -> pd.Series | None:
        sites = self.variables[name].sites
        if not sites:
            return self.source.column(name)
        return self.calls[sites[0]].iloc[:, 0] if self.calls[sites[0]].shape[1] == 1 else None

    def _category_of(self, code: str) -> str | None:
        """The variable whose own values are this factor's levels."""
        node = parse(code).body
        if _called(node) == "C" and isinstance(node, ast.Call) and node.args:
            node = node.args[0]
        read = [name for name, variable in self.variables.items() if code in variable.codes]
        return read[0] if _is_variable(node) and len(read) == 1 else None

    def _of_variable(self, name: str, dummy: bool) -> Change | None:
        """None for a category, whose levels are compared. A category that is cut from a number stays as it is."""
        levels = self.metadata.recipe.levels
        codes = self.variables[name].codes
        series = self._values(name)
        values = None if series is None else as_floats(series)
        if values is None or any(code in levels and self._category_of(code) == name for code in codes):
            return None
        used = values[self.sample.positions]
        if dummy and np.isin(used, (0, 1)).all():
            return Change(name, *(self._at(name, np.full(len(values), end), codes) for end in (1.0, 0.0)))

        numeric = [code for code in codes if code not in levels]
        steps = np.full(len(values), _STEP * (used.std() or 1.0))
        if (used > 0).all():
            steps = np.minimum(steps, _LARGEST_STEP * np.abs(values))
        above, below = (self._at(name, values + sign * steps, numeric) for sign in (1, -1))
        steps = steps[self.sample.positions]
        return Change(
            name,
            {place: _central(above[place], -below[place], self.sample.panel.values[place]) / steps for place in above},
        )

    def _of_factor(self, code: str, pick: int, dummy: bool) -> Change:
        """Regressors are linear in a factor, so their derivative is the change from 0 to 1."""
        factor = self.factors[code]
        is_picked = np.arange(factor.values.shape[1]) == pick
        ends = (replace(factor, values=np.where(is_picked, end, factor.values)) for end in (1.0, 0.0))
        to, origin = (self._moved({code: end}) for end in ends)
        name = code if len(is_picked) == 1 else f"{code}[{pick}]"
        if dummy and np.isin(factor.values[self.sample.positions, pick], (0, 1)).all():
            return Change(name, to, origin)
        return Change(name, {place: to[place] - origin[place] for place in to})

    def _of_levels(self, code: str) -> Iterator[Change]:
        """Each level against the base, which is the one without a dummy, or else the first."""
        levels = self.metadata.recipe.levels[code]
        name = self._category_of(code)
        codings = np.array([pick for column in self.columns for part, pick in column.parts if part == code])
        base = int(np.argmin(codings.any(axis=0)))

        def at(level: int) -> ByColumn:
            if name is not None and len(self.variables[name].codes) > 1:
                return self._at(name, np.full(len(self.source), levels[level]), self.variables[name].codes)
            return self._moved({code: replace(self.factors[code], values=np.full(len(self.source), level))})

        origin = at(base)
        for level in range(len(levels)):
            if level != base:
                yield Change(f"{code}[T.{levels[level]}]", at(level), origin)


def _central(above: Floats, below: Floats, regressor: Floats) -> Floats:
    """The mean of the regressor's changes on two sides. Where one is undefined or a jump, the other stands for both."""
    usual = _STEP * regressor.std()
    is_above_wrong = np.isnan(above) | (np.abs(above) > _JUMP * (np.abs(below) + usual))
    is_below_wrong = np.isnan(below) | (np.abs(below) > _JUMP * (np.abs(above) + usual))
    return np.select([is_above_wrong, is_below_wrong], [below, above], (above + below) / 2)
