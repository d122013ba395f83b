"""What a ``|`` in a formula means: absorbed effects follow, as in fixest, or it is Python's "or", as in patsy.

It is "or" only if patsy reads it as part of one factor, and that factor joins true-or-false values.
"""

from __future__ import annotations

import ast
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from patsy.parse_formula import parse_formula as parse_tree

from gpanel.exceptions import DataWarning, FormulaError, GPanelError, warn
from gpanel.intake.absorbing import column_names, split_outside_brackets
from gpanel.intake.formula.expressions import Evaluator, parse
from gpanel.intake.table.columns import as_floats, holds_booleans


def split_at_bar(formula: Any, evaluator: Evaluator) -> tuple[Any, str | None]:
    """The regression, and the text of its absorbed effects if it has any."""
    if not isinstance(formula, str):
        return formula, None
    text = formula.replace("\n", " ").strip()  # as patsy has it, so that its positions hold
    *before, effects = split_outside_brackets(text, "|")
    regression = "|".join(before)
    if len(split_outside_brackets(regression, "~")) == 1:
        return formula, None
    if regression.rstrip().endswith("~"):
        raise FormulaError("No term stands between '~' and '|'. For effects alone, write 'y ~ 1 | firm'.")
    instrumented, *instruments = split_outside_brackets(effects, "~")
    if instruments and instrumented.rstrip()[-1:] not in "+:*":
        raise FormulaError("Instruments stand in a bracket before the '|', as in 'y ~ w + [x ~ z] | firm'.")
    factor = _factor_at(text, len(regression))
    either = _as_or(factor)
    if either is None:
        return regression.rstrip(), effects
    # Columns of 0 and 1 make ordinary effects, so they count as true or false only where no effect can be meant.
    could_be_effect = column_names(ast.unparse(either.right)) is not None
    if not _joins_truths(either, evaluator, zeros_and_ones=not could_be_effect):
        return regression.rstrip(), effects
    _warn_if_effects(factor, effects, evaluator)
    return formula, None


def refuse_stray_bars(factors: Iterable[str], evaluator: Evaluator) -> None:
    """On integers, Python would compute ``(1 | firm)`` or ``age | firm | year`` bit by bit, without complaint."""
    for code in factors:
        if len(split_outside_brackets(code, "|")) == 1:
            continue
        either = _as_or(code)
        if either is not None and (
            isinstance(either.right, ast.Constant) or _joins_truths(either, evaluator, zeros_and_ones=True)
        ):
            continue
        raise FormulaError(
            f"Cannot read the '|' in {code}, which does not stand between true-or-false columns. Absorbed effects "
            "follow a single '|' at the end of the formula, outside any brackets, as in 'y ~ x | firm + year'. "
            f"For Python's operator, write I({code})."
        )


def _factor_at(formula: str, place: int) -> str:
    """The code of the factor that patsy finds at this place, or nothing if it cannot parse the formula."""
    try:
        pending = [parse_tree(formula)]
    except Exception:
        return ""
    while pending:
        node = pending.pop()
        if node.type == "PYTHON_EXPR" and node.token.origin.start <= place < node.token.origin.end:
            return str(node.token.extra).strip()
        pending += node.args
    return ""


def _as_or(code: str) -> ast.BinOp | None:
    """The factor's outermost operation, if that is ``|``. In ``x > 0 | firm`` it is the comparison."""
    try:
        node = parse(code).body
    except FormulaError:
        return None
    return node if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr) else None


def _joins_truths(node: ast.expr, evaluator: Evaluator, zeros_and_ones: bool) -> bool:
    """Each operand is judged alone, since pandas makes booleans of ``flag ^ year`` and ``age | flag``."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr | ast.BitXor | ast.BitAnd):
        return all(_joins_truths(side, evaluator, zeros_and_ones) for side in (node.right, node.left))
    try:
        value = evaluator.value(ast.unparse(node))
    except GPanelError:
        return False  # such as 1 or EntityEffects; a mistake is reported when the term is evaluated for the fit
    if not isinstance(value, pd.Series):
        return False
    return holds_booleans(value) or (zeros_and_ones and value.dtype.kind in "iu" and value.dropna().isin([0, 1]).all())


def _warn_if_effects(factor: str, effects: str, evaluator: Evaluator) -> None:
    """Warn if several columns follow an "or", and every one of them would make an effect."""
    terms = [column_names(term) for term in split_outside_brackets(effects, "+")]
    names = [name for term in terms for name in term or ()]
    if None in terms or len(names) < 2 or not all(name in evaluator.source for name in names):
        return
    numbers = (as_floats(evaluator.source.column(name)) for name in names)
    if all(values is None or np.array_equal(values, np.rint(values), equal_nan=True) for values in numbers):
        warn(
            f"The '|' in {factor} stands between true-or-false values, so it means \"or\", and nothing is absorbed. "
            f"If you mean that, write I({factor}). For effects, pass absorb={effects.strip()!r}.",
            DataWarning,
        )
