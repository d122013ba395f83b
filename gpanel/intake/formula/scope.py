"""The names in a formula that are not columns: what they mean, and what of them can be saved."""

from __future__ import annotations

import ast
import builtins
import sys
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gpanel.exceptions import PACKAGE_FOLDER, FormulaError, OptionError, show

_CONTRASTS = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
_PYTHON = (
    "abs",
    "bool",
    "dict",
    "float",
    "int",
    "list",
    "max",
    "min",
    "object",
    "pow",
    "range",
    "round",
    "str",
    "tuple",
)

STANDARD_NAMES: dict[str, Any] = {
    "np": np,
    **{name: getattr(patsy, name) for name in _CONTRASTS},
    **{name: getattr(builtins, name) for name in _PYTHON},
}

# Attributes, of NumPy or of a column, that only compute. NumPy's ufuncs are allowed besides.
_PURE = frozenset(
    [
        "abs",
        "add",
        "astype",
        "between",
        "clip",
        "column_stack",
        "contains",
        "datetime64",
        "day",
        "days",
        "div",
        "dt",
        "e",
        "endswith",
        "eq",
        "fillna",
        "ge",
        "gt",
        "inf",
        "isin",
        "isna",
        "isnull",
        "le",
        "lower",
        "lt",
        "month",
        "mul",
        "nan",
        "nan_to_num",
        "ne",
        "notna",
        "notnull",
        "pi",
        "pow",
        "quarter",
        "round",
        "select",
        "startswith",
        "str",
        "strip",
        "sub",
        "timedelta64",
        "upper",
        "values",
        "where",
        "year",
        "zfill",
    ]
)


def caller_namespace(eval_env: Any) -> Mapping[str, Any]:
    """The variables of the code that called gpanel, or of a frame ``eval_env`` levels above it."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, bool) or not isinstance(eval_env, int) or eval_env < 0:
        raise OptionError(f"eval_env must be a mapping of names or a number of frames, not {show(eval_env)}.")
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(PACKAGE_FOLDER):
        frame = frame.f_back
    for _ in range(eval_env):
        frame = frame.f_back or frame
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _plain(value: Any) -> Any:
    """``value`` as JSON would hold it; raises TypeError for anything else."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufU"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    raise TypeError


def _restore(kind: str, value: Any) -> Any:
    """A constant in the container that it came in."""
    if kind.startswith(("datetime64", "timedelta64")):
        return np.array(value, dtype=np.int64).astype(kind)[()]
    containers: dict[str, Any] = {"array": np.array, "tuple": tuple, "plain": lambda value: value}
    return containers[kind](value)


@dataclass(frozen=True, eq=False)
class Scope:
    """The caller's names that a formula used, as they were when the model was built.

    Attributes
    ----------
    constants
        Numbers, text and short lists, with the kind of container that each came in.
    numpy_names
        Names of NumPy itself (as ``""``) or of its ufuncs.
    objects
        The caller's own functions and objects. They are never saved.
    external
        Every name that is neither of the first two; a prediction needs each supplied or still held.
    trusted
        False if the formula came from a file.
    integers_as_floats
        Whether integer columns reach an expression as floats, as they did in fits saved in format 1.
    """

    constants: dict[str, tuple[str, Any]] = field(default_factory=dict)
    numpy_names: dict[str, str] = field(default_factory=dict)
    objects: dict[str, Any] = field(default_factory=dict)
    external: set[str] = field(default_factory=set)
    trusted: bool = True
    integers_as_floats: bool = False

    def record(self, name: str, value: Any, n_rows: int) -> None:
        if value is np or (isinstance(value, np.ufunc) and getattr(np, value.__name__, None) is value):
            self.numpy_names[name] = value.__name__ if isinstance(value, np.ufunc) else ""
            return
        is_data = isinstance(value, pd.Series | pd.DataFrame | list | tuple | np.ndarray)
        if is_data and getattr(value, "shape", None) != () and len(value) == n_rows:
            self.external.add(name)  # rows of this sample, which say nothing about new ones
            return
        if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "mM":
            # A date or duration is its count of ticks, with the dtype that says what a tick is.
            self.constants[name] = (str(value.dtype), value.astype(np.int64).tolist())
            return
        try:
            kind = "array" if isinstance(value, np.ndarray) else "tuple" if isinstance(value, tuple) else "plain"
            self.constants[name] = (kind, _plain(value))
        except TypeError:
            self.external.add(name)
            self.objects[name] = value.copy() if isinstance(value, dict | pd.Series) else value

    def namespace(self) -> dict[str, Any]:
        names = {name: _restore(kind, value) for name, (kind, value) in self.constants.items()}
        for name, attribute in self.numpy_names.items():
            names[name] = getattr(np, attribute, None) if attribute else np
            if attribute and not isinstance(names[name], np.ufunc):
                raise FormulaError(f"The formula uses {show(attribute)}, which is not a NumPy ufunc.")
        return {**names, **self.objects}

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle holds a function by its name, which may mean another function when it is read.
        return Scope, (self.constants, self.numpy_names, {}, self.external, self.trusted, self.integers_as_floats)

    def __deepcopy__(self, memo: dict[int, Any]) -> Scope:
        return replace(self)


def require_pure(code: str, tree: ast.AST) -> None:
    """Refuse a term from a file if evaluating it could do more than arithmetic."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute):
            harmless = _only_computes(node.attr)
        elif isinstance(node, ast.Name):
            harmless = not node.id.startswith("__")
        elif isinstance(node, ast.Call):
            harmless = not _writes_in_place(node)
        else:
            harmless = not isinstance(node, ast.Lambda | ast.comprehension | ast.NamedExpr | ast.JoinedStr)
        if not harmless:
            raise FormulaError(
                f"The saved formula's term {code} is more than plain arithmetic, and gpanel does not run code "
                "from a file unasked. If you trust the file, pass trust=True to predict."
            )


def works_by_row(tree: ast.AST, scope: Scope) -> bool:
    """Whether a term certainly reaches other rows only through gpanel's own functions, such as ``lag``."""
    return not any(
        (isinstance(node, ast.Attribute) and not _only_computes(node.attr))
        or (isinstance(node, ast.Name) and node.id in scope.objects)
        or isinstance(node, ast.Subscript)
        for node in ast.walk(tree)
    )


def _only_computes(attribute: str) -> bool:
    return attribute in _PURE or isinstance(vars(np).get(attribute), np.ufunc)


def _writes_in_place(call: ast.Call) -> bool:
    """Whether a call has, or could hide, an argument that makes NumPy or pandas overwrite an array."""
    if any(keyword.arg in (None, "out", "inplace", "copy") for keyword in call.keywords):
        return True
    ufunc = vars(np).get(getattr(call.func, "attr", ""))
    has_output = isinstance(ufunc, np.ufunc) and len(call.args) > ufunc.nin
    return has_output or any(isinstance(argument, ast.Starred) for argument in call.args)
