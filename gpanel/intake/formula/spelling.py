"""Formulas in the spelling of Stata or R: saying what gpanel calls the same thing."""

from __future__ import annotations

import ast
import re

from gpanel.exceptions import FormulaError

_NAME = r"([A-Za-z_]\w*)"
_START = r"(?<![\w.])"

# A pattern of another program, and gpanel's spelling of what it matched.
_TRANSLATIONS = (
    (rf"{_START}[Ll]\.{_NAME}", r"lag(\1)"),
    (rf"{_START}[Ll](\d+)\.{_NAME}", r"lag(\2, \1)"),
    (rf"{_START}[Ll]\(\d+/\d+\)\.{_NAME}", r"lag(\1, 1) + lag(\1, 2), with one term for each lag"),
    (rf"{_START}[Ff]\.{_NAME}", r"lag(\1, -1)"),
    (rf"{_START}[Ff](\d+)\.{_NAME}", r"lag(\2, -\1)"),
    (rf"{_START}[Dd]\.{_NAME}", r"diff(\1)"),
    (rf"{_START}i\.{_NAME}", r"C(\1)"),
    (rf"{_START}ib(\d+)\.{_NAME}", r"C(\2, Treatment(\1))"),
    (r"(?:[ci]\.)?(\w+)\s*##\s*(?:[ci]\.)?(\w+)", r"\1*\2"),
    (r"(?:[ci]\.)?(\w+)\s*#\s*(?:[ci]\.)?(\w+)", r"\1:\2"),
    (rf"{_START}c\.{_NAME}", r"\1"),
    (rf"{_START}(?:as\.factor|factor|i)\({_NAME}\)", r"C(\1)"),
    (
        rf"{_START}(?:lag|l)\({_NAME},\s*(\d+)\s*:\s*(\d+)\)",
        r"lag(\1, \2) + ... + lag(\1, \3), with one term for each lag",
    ),
    (rf"{_START}l\({_NAME},\s*(\d+)\)", r"lag(\1, \2)"),
    (rf"{_START}(?:f|lead)\({_NAME}\)", r"lag(\1, -1)"),
    (rf"{_START}(?:f|lead)\({_NAME},\s*(\d+)\)", r"lag(\1, -\2)"),
    (rf"{_START}d\({_NAME}\)", r"diff(\1)"),
    (rf"{_START}poly\({_NAME},\s*\d+\)", r"\1 + I(\1**2), and so on"),
    (rf"{_NAME}\s*\^\s*([\d.]+)", r"I(\1**\2)"),
    (r"\)\s*\^\s*([\d.]+)", r")**\1"),
    (r"(?:(?<=~)|(?<=\+)|^)\s*\.\s*(?=$|[-+])", "each regressor by name, as in y ~ x1 + x2"),
)


def translation(text: str) -> str:
    """Sentences that give gpanel's spelling of whatever foreign syntax ``text`` holds, or nothing."""
    hints = [
        f" For '{found[0].strip()}', write {found.expand(spelling)}."
        for pattern, spelling in _TRANSLATIONS
        if (found := re.search(pattern, text))
    ]
    return "".join(hints)


def refuse_caret(code: str, tree: ast.AST) -> None:
    """Python would read the power ``x^2`` as an exclusive or, and compute it for integers without complaint."""
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and isinstance(node.right, ast.Constant):
            exponent = node.right.value
            if exponent != 1:  # x ^ 1 is the usual way to negate a 0/1 column
                power = ast.unparse(ast.BinOp(node.left, ast.Pow(), node.right)).replace(" ** ", "**")
                raise FormulaError(f"In the term {code}, ^ is not a power. Write I({power}).")
