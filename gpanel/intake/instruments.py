"""The part ``[x ~ z]`` of a formula, which names endogenous terms and their instruments as linearmodels does."""

from __future__ import annotations

import re
from typing import NamedTuple

from gpanel.exceptions import FormulaError

_TOKENS = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)
_EXAMPLE = "as in 'y ~ w + [x1 + x2 ~ z1 + z2 + z3]'"


class Bracket(NamedTuple):
    """The text on each side of the bracket's ``~``, and the formula with a ``1`` in the bracket's place."""

    endogenous: str
    instruments: str
    outside: str


def split_instruments(formula: str) -> tuple[str, Bracket | None]:
    """The formula with the endogenous terms in the bracket's place, and the bracket."""
    found = _brackets(formula)
    if not found:
        return formula, None
    if len(found) > 1:
        raise FormulaError(f"Put all endogenous terms and all instruments in one bracket, {_EXAMPLE}.")
    start, tilde, stop = found[0]
    before = formula[:start]
    after = formula[stop + 1 :]
    bracket = Bracket(formula[start + 1 : tilde].strip(), formula[tilde + 1 : stop].strip(), f"{before}1{after}")
    if not all(bracket):
        raise FormulaError(
            f"The bracket needs endogenous terms left of its '~' and instruments right of it, {_EXAMPLE}."
        )
    if "~" not in before or before.rstrip()[-1] not in "~+" or after.lstrip()[:1] not in "+-":
        raise FormulaError(
            f"The bracket must be added to the right side of the formula, {_EXAMPLE}. Write interactions inside it: "
            "[x + x:w ~ z + z:w]."
        )
    return f"{before}({bracket.endogenous}){after}", bracket


def _brackets(formula: str) -> list[tuple[int, int, int]]:
    """The places of the "[", "~" and "]" of each outermost bracket that is not Python's indexing."""
    found = []
    depth = 0
    start = tilde = None
    for token in _TOKENS.finditer(formula):
        place = token.start()
        if token[0] in ("(", "[", "{"):
            indexes = re.search(r"[\w)\]]\s*$", formula[:place])
            if depth == 0 and token[0] == "[" and not indexes:
                start = place
            depth += 1
        elif token[0] in (")", "]", "}"):
            depth -= 1
            if depth == 0:
                if start is not None and tilde is not None:
                    found.append((start, tilde, place))
                start = tilde = None
        elif token[0] == "~" and depth == 1 and tilde is None:
            tilde = place
    return found
