"""Evaluating the factors of a formula on the user's table.

A factor is a Python expression, and means what it means to patsy. It is rewritten only for what docs/inputs.md
lists: ``lag`` and ``diff``, transforms that survive missing values, undefined comparisons, and integer overflow.
"""

from __future__ import annotations

import ast
import builtins
import operator
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from gpanel._typing import Bools
from gpanel.exceptions import DataError, FormulaError, GPanelError, show
from gpanel.intake.formula.arithmetic import Comparisons, differ, widened, without_overflow
from gpanel.intake.formula.factors import Categories, Factor, Reading, to_factor
from gpanel.intake.formula.lags import Lags
from gpanel.intake.formula.scope import STANDARD_NAMES, Scope, require_pure
from gpanel.intake.formula.spelling import refuse_caret, translation
from gpanel.intake.formula.transforms import TRANSFORMS, State, Transforms
from gpanel.intake.table.columns import as_floats, holds_booleans, quiet, refuse_numeric_text
from gpanel.intake.table.frames import InputTable, align

_ARITHMETIC = {ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Pow: operator.pow}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_DEEPEST = 200  # operations inside each other, each of which takes a few of Python's 1,000 frames


class UnknownColumnError(DataError):
    """A name in a formula is neither a column nor a variable."""


def parse(code: str) -> ast.Expression:
    try:
        tree = ast.parse(code, mode="eval")
    except (RecursionError, MemoryError):
        raise _too_deep(code) from None
    except SyntaxError:
        hint = translation(code) or ' Write a column name with spaces or symbols as Q("name").'
        raise FormulaError(f"Cannot read the term {code}.{hint}") from None
    level: list[ast.AST] = [tree]
    for _ in range(_DEEPEST):
        if not (level := [child for node in level for child in ast.iter_child_nodes(node)]):
            return tree
    raise _too_deep(code)


def _too_deep(code: str) -> FormulaError:
    return FormulaError(f"The term {code[:40]}... has over {_DEEPEST} steps in a row. Compute it as a column first.")


def attributes(code: str) -> set[str]:
    """The names of the methods and module functions that a factor uses."""
    return {node.attr for node in ast.walk(parse(code)) if isinstance(node, ast.Attribute)}


def has_lags(code: str, namespace: Mapping[str, Any]) -> bool:
    """Whether a factor calls gpanel's ``lag`` or ``diff``."""
    called = {getattr(node.func, "id", "") for node in ast.walk(parse(code)) if isinstance(node, ast.Call)}
    return any(not callable(namespace.get(name)) for name in called & {"lag", "diff"})


class Evaluator:
    """Evaluates factors on all rows of the input, in their order.

    With ``learn_from`` set, stateful transforms learn from those rows and the caller's names are
    recorded in ``scope``; without it, ``states`` and ``scope`` are only read.

    Attributes
    ----------
    undefined
        The factors that made NaN out of numbers.
    columns_read
        The columns that each factor was computed from.
    dates_read
        Those columns and the caller's own series, each with the number of periods that the factor looks back on it.
    """

    def __init__(
        self,
        source: InputTable,
        lags: Lags,
        namespace: Mapping[str, Any],
        scope: Scope,
        states: dict[str, State],
        learn_from: Bools | None,
    ) -> None:
        self.source = source
        self.lags = lags
        self.namespace = namespace
        self.scope = scope
        self.states = states
        self.learn_from = learn_from
        self.undefined: list[str] = []
        self.columns_read: dict[str, dict[Any, pd.Series]] = {}
        self.dates_read: dict[str, set[tuple[str, int]]] = {}
        self.beyond_knots: dict[str, int] = {}

    def evaluate(self, code: str, reading: Reading = "as it is") -> Factor:
        tree = parse(code)
        if not self.scope.trusted:
            require_pure(code, tree)
        if not self.scope.integers_as_floats:
            refuse_caret(code, tree)
        run, value = self._first_evaluation(code, reading)
        self.columns_read[code] = run.columns
        self.dates_read[code] = run.dates
        if run.made_nan:
            self.undefined.append(code)
        if run.transforms.n_beyond_knots:
            self.beyond_knots[code] = run.transforms.n_beyond_knots
        factor = to_factor(code, value, reading, str(next(iter(run.columns))) if len(run.columns) == 1 else code)
        for assumed in run.comparisons.other_outcomes():
            other = _Evaluation(self, code, reading, run.integers_as_floats, None, assumed).value()
            factor = replace(factor, missing=factor.missing | differ(_bare(value), _bare(other), run.comparisons.rows))
        return factor

    def value(self, code: str) -> Any:
        """What an expression gives, before it is read as numbers or categories."""
        return self._first_evaluation(code, "as it is")[1]

    def on_columns(self, values: Mapping[Any, Any]) -> Evaluator:
        """An evaluator that keeps what this one has learnt, for the table with other values in some columns."""
        lags = Lags(lambda: self.lags.keys)
        return Evaluator(self.source.with_columns(values), lags, self.namespace, self.scope, self.states, None)

    def evaluate_like(self, code: str, original: Factor) -> Factor:
        """The factor, or else ``original`` if these values give none of its shape."""
        try:
            factor = self.evaluate(code)
        except ValueError:
            return original  # it takes only exact values, as a look-up does
        return factor if factor.values.shape == original.values.shape else original

    def _first_evaluation(self, code: str, reading: Reading) -> tuple[_Evaluation, Any]:
        run = _Evaluation(self, code, reading, self.scope.integers_as_floats, self.learn_from, {})
        try:
            return run, run.value()
        except FormulaError as error:
            if run.integers_as_floats or not any(column.dtype.kind in "iu" for column in run.columns.values()):
                raise
            # Some arithmetic refuses integers, such as a negative power or a choice on pd.NA.
            run = _Evaluation(self, code, reading, True, self.learn_from, {})
            try:
                return run, run.value()
            except FormulaError:
                raise error from error.__cause__

    def is_column(self, name: Any) -> bool:
        """A name that was a variable in the fit stays one, even if new data has a column of that name."""
        scope = self.scope
        was_variable = name in scope.constants or name in scope.numpy_names or name in scope.objects
        return name in self.source and not (self.learn_from is None and was_variable)

    def variable(self, name: str, code: str, called: bool = False) -> Any:
        if name in self.namespace:
            if self.learn_from is not None:
                self.scope.record(name, self.namespace[name], len(self.source))
            return quiet(self.namespace[name])
        if name in self.scope.external:
            raise FormulaError(
                f"The formula uses your own {show(name)}, which this result does not hold. Pass it again: "
                f"predict(data, variables={{{show(name)}: {name}}})."
            )
        if name in STANDARD_NAMES:
            return STANDARD_NAMES[name]
        # A bare name such as id or type is far likelier to be a missing column than Python's function.
        if self.scope.trusted and hasattr(builtins, name) and (called or name in ("len", "sum", "all", "any")):
            return getattr(builtins, name)
        if hint := translation(code):
            raise FormulaError(f"The term {code} is not in gpanel's spelling.{hint}")
        hint = f" For NumPy's function, write np.{name}." if isinstance(vars(np).get(name), np.ufunc) else ""
        raise UnknownColumnError(self.source.unknown(name, "The formula") + hint)


def _bare(value: Any) -> Any:
    return value.data if isinstance(value, Categories) else value


def _delayed(node: ast.expr) -> ast.Lambda:
    return ast.Lambda(ast.arguments([], [], None, [], [], None, []), node)


class _Evaluation(ast.NodeTransformer):
    """One evaluation of one factor. Its ``visit`` methods route the expression through its other methods."""

    def __init__(
        self,
        evaluator: Evaluator,
        code: str,
        reading: Reading,
        integers_as_floats: bool,
        learn_from: Bools | None,
        assumed: Mapping[int, bool],
    ) -> None:
        self.evaluator = evaluator
        self.source = evaluator.source
        self.code = code
        self.integers_as_floats = integers_as_floats
        self.comparisons = Comparisons(len(self.source), assumed)
        self.transforms = Transforms(self.source.index, evaluator.states, evaluator.scope.objects, learn_from)
        self.columns: dict[Any, pd.Series] = {}
        self.dates: set[tuple[str, int]] = set()
        self._steps_back = {0}
        self.made_nan = False
        self._tree = parse(code)
        self._names: dict[str, Any] = {}
        # In an outcome such as `employed - lag(employed)`, booleans are numbers, as in R.
        self._counts_booleans = reading == "numeric" and isinstance(self._tree.body, ast.BinOp)

    def value(self) -> Any:
        """The factor as a Series or DataFrame on the data's index, bare or in ``C()``."""
        is_bare_name = isinstance(self._tree.body, ast.Name)
        value = self._lookup(self._tree.body.id, copy=False) if is_bare_name else self._run()  # type: ignore[attr-defined]
        data = _bare(value)
        if np.ndim(data) == 0:
            hint = self.source.unknown(self.code, "The formula") if is_bare_name else ""
            raise FormulaError(f"The term {self.code} gives {show(data)}, not one value for each row. {hint}".strip())
        table = align(data, self.source.index, f"The term {self.code}")
        return replace(value, data=table) if isinstance(value, Categories) else table

    def _run(self) -> Any:
        self._own_names = {node.arg for node in ast.walk(self._tree) if isinstance(node, ast.arg)}
        self._own_names |= {
            node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
        }
        compiled = compile(ast.fix_missing_locations(self.visit(self._tree)), "<formula>", "eval")
        try:
            with np.errstate(invalid="call", divide="ignore", over="ignore", call=self._note_nan):
                return eval(compiled, self._names)
        except GPanelError:
            raise
        except Exception as error:
            for name, series in self.columns.items():
                refuse_numeric_text(series, name)
            raise FormulaError(
                f"Cannot evaluate the term {self.code}: {type(error).__name__}: {error}.{translation(self.code)}"
            ) from error

    def _note_nan(self, *_: Any) -> None:
        self.made_nan = True

    # Rewriting

    def _call(self, function: Any, *arguments: ast.expr, keywords: list[ast.keyword] | None = None) -> ast.Call:
        name = f"__gpanel{len(self._names)}"
        self._names[name] = function
        return ast.Call(ast.Name(name, ast.Load()), list(arguments), keywords or [])

    def visit_Name(self, node: ast.Name) -> ast.AST:
        return node if node.id in self._own_names else self._call(partial(self._lookup, node.id))

    def visit_Attribute(self, node: ast.Attribute | ast.Subscript) -> ast.AST:
        """A column of the caller's own table or matrix, as in ``df.x`` or ``df["x"]``, is a variable too."""
        owner = getattr(node.value, "id", None)
        part = node.attr if isinstance(node, ast.Attribute) else ast.unparse(node.slice).strip("'")
        self.generic_visit(node)
        if owner is None or getattr(self.evaluator.namespace.get(owner), "ndim", 0) != 2:
            return node
        return self._call(partial(self._noted, f"{owner}.{part}"), node)

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        return self.visit_Attribute(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        function = _ARITHMETIC.get(type(node.op))
        return node if function is None else self._call(partial(self._arithmetic, function), node.left, node.right)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        self.generic_visit(node)
        function = _COMPARISONS.get(type(node.ops[0]))
        if function is None or len(node.ops) > 1:
            return node
        return self._call(partial(self.comparisons.compare, len(self._names), function), node.left, *node.comparators)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        function = node.func
        site = f"{self.code}@{node.col_offset}"
        special = self._special(function, site)
        arguments = [self.visit(argument) for argument in node.args]
        keywords = [self.visit(keyword) for keyword in node.keywords]
        if special is not None:
            if isinstance(special, partial) and special.func in (self._lag, self._diff):
                # Delayed, since new data may lack the columns whose earlier values the fit remembers.
                arguments[:1] = map(_delayed, arguments[:1])
                keywords = [ast.keyword("x", _delayed(each.value)) if each.arg == "x" else each for each in keywords]
            return self._call(special, *arguments, keywords=keywords)
        if isinstance(function, ast.Name) and function.id not in self._own_names:
            # Only a variable can be called, even if a column has the same name.
            function = self._call(partial(self.evaluator.variable, function.id, self.code, called=True))
        elif (
            isinstance(function, ast.Attribute)
            and function.attr == "fillna"
            and isinstance(function.value, ast.Compare)
        ):
            self.generic_visit(function.value)  # the user says what an undefined comparison gives
        else:
            function = self.visit(function)
        return self._call(without_overflow, function, *arguments, keywords=keywords)

    def _special(self, function: ast.expr, site: str) -> Callable[..., Any] | None:
        """gpanel's version of a formula function, unless the caller has defined their own of that name."""
        evaluator = self.evaluator
        if isinstance(function, ast.Attribute) and isinstance(function.value, ast.Name):
            name = function.attr if function.value.id == "patsy" else ""
        else:
            name = function.id if isinstance(function, ast.Name) else ""
            own = evaluator.namespace.get(name)
            if name in evaluator.scope.external or (callable(own) and own is not getattr(patsy.builtins, name, None)):
                factory = getattr(evaluator.variable(name, self.code), "__patsy_stateful_transform__", None)
                return factory and partial(self.transforms.apply_own, factory, site)
        if name in TRANSFORMS:
            return partial(self.transforms.apply, TRANSFORMS[name], site)
        plain: dict[str, Callable[..., Any]] = {
            "lag": partial(self._lag, site),
            "diff": partial(self._diff, site),
            "C": Categories,
            "Q": self._lookup,
            "I": lambda x: x,
        }
        return plain.get(name)

    # What the rewritten expression calls

    def _lookup(self, name: Any, copy: bool = True) -> Any:
        """A column in 64 bits, or else a variable. An expression gets a copy, which it cannot spoil for the caller."""
        if not self.evaluator.is_column(name):
            return self._noted(name, self.evaluator.variable(name, self.code))
        self.dates |= {(name, steps) for steps in self._steps_back}
        column = self.columns[name] = self.source.column(name)
        if column.dtype.kind in "iu" and not self.integers_as_floats:
            column = widened(column)
        elif not holds_booleans(column) and (values := as_floats(column)) is not None:
            column = pd.Series(values, index=column.index, name=name, copy=False)
        return column.copy() if copy else column

    def _noted(self, name: str, value: Any) -> Any:
        """The caller's value, which counts as a variable if it has an entry for each row."""
        if getattr(value, "shape", None) == (len(self.source),):
            self.dates |= {(name, steps) for steps in self._steps_back}
        return value

    def _arithmetic(self, function: Callable[[Any, Any], Any], *operands: Any) -> Any:
        if self._counts_booleans:
            operands = tuple(map(_boolean_as_number, operands))
        return without_overflow(function, *operands)

    def _argument(self, x: Any, *steps: int) -> Any:
        """The value of a delayed argument, whose variables count as read so many periods further back."""
        outer = self._steps_back
        self._steps_back = {before + step for before in outer for step in steps}
        try:
            return x() if callable(x) else x
        finally:
            self._steps_back = outer

    def _lag(self, site: str, x: Any, k: Any = 1) -> Any:
        k = _whole_periods(k)
        lags = self.evaluator.lags
        try:
            value = self._argument(x, k)
        except UnknownColumnError:
            if not lags.remembers(site):
                raise
            value = None
        table = None if value is None else pd.DataFrame(align(_bare(value), self.source.index, "lag()'s argument"))
        undefined = self.comparisons.rows
        shifted = lags.shift(site, table, k, undefined).set_axis(self.source.index)
        self.comparisons.rows = undefined | np.append(undefined, False)[lags.earlier(k)]
        data = shifted.iloc[:, 0] if shifted.shape[1] == 1 else shifted
        if data.ndim == 1 and self.integers_as_floats and data.dtype.kind in "iu":
            data = data.astype(float)
        return replace(value, data=data) if isinstance(value, Categories) else data

    def _diff(self, site: str, x: Any, k: Any = 1) -> Any:
        """x less ``lag(x, k)``."""
        now = align(self._argument(x, 0, _whole_periods(k)), self.source.index, "diff()'s argument")
        return _boolean_as_number(now) - _boolean_as_number(self._lag(site, now, k))


def _whole_periods(k: Any) -> int:
    if isinstance(k, bool) or not isinstance(k, Integral):
        raise FormulaError(
            f"lag(x, k) needs one whole number of periods, not {show(k)}. For several, write lag(x, 1) + lag(x, 2)."
        )
    return int(k)


def _boolean_as_number(value: Any) -> Any:
    return value.astype("Int64") if isinstance(value, pd.Series) and holds_booleans(value) else value
