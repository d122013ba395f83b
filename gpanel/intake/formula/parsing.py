"""From the text of a formula to its outcome, terms and effects."""

from __future__ import annotations

import ast
import math
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import patsy
from patsy.parse_formula import parse_formula as parse_tree

from gpanel.exceptions import DataWarning, FormulaError, show, warn
from gpanel.intake.formula.expressions import parse
from gpanel.intake.formula.spelling import translation
from gpanel.limits import MAX_COLUMNS, check_limit
from gpanel.panel import Effects

Term = tuple[str, ...]  # the code of each factor; the intercept has none

TRENDS = "EntityTrends"
FACTORS = "CommonFactors"

# Each keyword's argument of ``Effects.of``.
_EFFECTS = {
    "EntityEffects": "entity",
    "FixedEffects": "entity",
    TRENDS: "entity",
    FACTORS: "entity",
    "TimeEffects": "time",
    "GroupTimeEffects": "group_time",
}
_MOST_WRITTEN = 2 * MAX_COLUMNS
_FRAMES_PER_OPERATOR = 3
_MOST_EXPANDED = 200 * MAX_COLUMNS  # terms that patsy may write out before it merges the repeated ones
_TOKENS = re.compile(r""""[^"]*"|'[^']*'|.""", re.DOTALL)
_EXAMPLE = "as in 'y ~ w + [x1 + x2 ~ z1 + z2 + z3]'"


@dataclass(frozen=True)
class Specification:
    """A parsed formula. ``common`` holds those of ``terms`` that all groups share.

    ``entity_series`` holds ``TRENDS`` and ``FACTORS``, if asked for. They join ``effects`` once the rows are known.
    ``endogenous`` holds those of ``terms`` that ``instruments`` stand in for.
    """

    outcome: str
    terms: tuple[Term, ...]
    common: frozenset[frozenset[str]]
    effects: Effects
    entity_series: tuple[str, ...] = ()
    endogenous: frozenset[frozenset[str]] = frozenset()
    instruments: tuple[Term, ...] = ()

    @property
    def factors(self) -> list[str]:
        return list(dict.fromkeys(code for term in self.terms + self.instruments for code in term))

    def is_common(self, term: Term) -> bool:
        return frozenset(term) in self.common


def parse_formula(formula: Any, common: Any) -> Specification:
    if not isinstance(formula, str):
        raise FormulaError(f"The formula must be text such as 'y ~ x + EntityEffects', not {type(formula).__name__}.")
    formula, bracket = split_instruments(formula)
    outcome, right = _split(formula)
    terms = _terms(right, "the formula")
    shared = _common_terms(common)
    first_spelling = {frozenset(term): term for term in reversed(terms + shared)}
    terms = [first_spelling[key] for key in dict.fromkeys(map(frozenset, terms + shared))]
    for term in terms:
        if len(term) > 1 and set(term) & set(_EFFECTS):
            raise FormulaError(f"Effects cannot be interacted, as in {':'.join(term)}. Use C() for such dummies.")
        if term == (outcome,):
            raise FormulaError(f"The outcome {outcome} is also a regressor. For its past value write lag({outcome}).")
    effects = {_EFFECTS[term[0]]: True for term in terms if len(term) == 1 and term[0] in _EFFECTS}
    entity_series = tuple(keyword for keyword in (TRENDS, FACTORS) if (keyword,) in terms)
    if entity_series and "group_time" in effects:
        raise FormulaError(
            f"GroupTimeEffects does not go with {' or '.join(entity_series)}: the entities' own series would take up "
            "part of their group's path. Use TimeEffects, or leave one of them out."
        )
    specification = Specification(
        outcome=outcome,
        terms=tuple(term for term in terms if not set(term) & set(_EFFECTS)),
        common=frozenset(map(frozenset, shared)),
        effects=Effects.of(**effects),
        entity_series=entity_series,
    )
    return specification if bracket is None else _with_instruments(specification, bracket)


def _with_instruments(specification: Specification, bracket: Bracket) -> Specification:
    """A ``1`` among the instruments is a constant. An exogenous regressor among them adds nothing."""
    endogenous = _terms(f"0 + {bracket.endogenous}", "the endogenous terms")
    instruments = _terms(f"0 + {bracket.instruments}", "the instruments")
    if not endogenous or () in endogenous or any(set(term) & set(_EFFECTS) for term in endogenous + instruments):
        raise FormulaError("Effects and the intercept are exogenous. Write them outside the bracket [x ~ z].")
    outside = set(map(frozenset, _terms(_split(bracket.outside)[1], "the formula")))
    listed = set(map(frozenset, endogenous))
    # In [x*w ~ z*w] the product brings in w, which the instruments or the rest of the formula call exogenous.
    spelled = {frozenset([code]) for code in _summands(_tree(bracket.endogenous, "the endogenous terms"))}
    declared = set(map(frozenset, instruments)) | (outside - spelled)
    margins = {term for term in listed & declared if any(term < other for other in listed)}
    exogenous_factors = frozenset().union(*margins)
    marked = frozenset(listed if any(term <= exogenous_factors for term in listed - margins) else listed - margins)
    if twice := [":".join(term) for term in endogenous if frozenset(term) in marked & outside]:
        raise FormulaError(
            f"{' and '.join(twice)} is both endogenous and exogenous. Write an endogenous term in the bracket alone, "
            "and an exogenous one outside it, as in 'y ~ w + [x + x:w ~ z + z:w]'."
        )
    included = set(map(frozenset, specification.terms)) - marked
    excluded = tuple(term for term in instruments if frozenset(term) not in included)
    return replace(specification, endogenous=marked, instruments=excluded)


def _summands(node: Any) -> list[str]:
    """The factors that are written as terms by themselves."""
    return [code for child in node.args for code in _summands(child)] if node.type in ("~", "+") else [_code(node)]


def _tree(text: str, what: str) -> Any:
    try:
        return parse_tree(text)
    except Exception as error:
        raise _unreadable(text, what, error) from None


def _unreadable(text: str, what: str, error: Exception) -> FormulaError:
    return FormulaError(f"Cannot parse {what}.{translation(text)}\n{error}")


def _split(formula: str) -> tuple[str, str]:
    """The outcome's code, and the right side. The left side is arithmetic, as in R, and not a list of terms."""
    tree = _tree(formula, "the formula")
    if len(tree.args) != 2 or tree.args[0].type == "~":
        raise FormulaError(f"The formula needs exactly one outcome on the left of '~': {show(formula)}.")
    left = tree.args[0]
    if left.type == "PYTHON_EXPR":
        outcome = left.token.extra  # without any outer parentheses
    else:
        outcome = formula.replace("\n", " ")[: tree.token.origin.start].strip()
    outcome = patsy.EvalFactor(outcome).code
    if isinstance(parse(outcome).body, ast.Constant):
        raise FormulaError(f"The formula needs exactly one outcome on the left of '~': {show(formula)}.")
    return outcome, formula[tree.token.origin.end :].strip()


def _common_terms(common: Any) -> list[Term]:
    if isinstance(common, list | tuple) and all(isinstance(item, str) for item in common):
        common = " + ".join(common)
    if common is not None and (not isinstance(common, str) or "~" in common):
        raise FormulaError(f"common= takes terms such as 'w1 + C(region)', without an outcome; got {show(common)}.")
    shared = _terms(f"0 + {common}", "common=") if common and common.strip() else []
    if ("GroupTimeEffects",) in shared:
        raise FormulaError("GroupTimeEffects cannot be common. Use TimeEffects for one path that all groups share.")
    return shared


def _terms(text: str, what: str) -> list[Term]:
    tree = _tree(text, what)
    with _room_for(tree, what):
        check_limit(
            _most_terms(tree), _MOST_EXPANDED, f"The number of terms that {what} expands to", "Use fewer terms."
        )
        try:
            description = patsy.ModelDesc.from_formula(tree)
        except Exception as error:
            raise _unreadable(text, what, error) from None
        vanished = _vanished_arithmetic(tree)
    if vanished:
        warn(
            f"In {what}, operators combine terms and do no arithmetic, so nothing is added by {'; '.join(vanished)}.",
            DataWarning,
        )
    return [tuple(factor.code for factor in term.factors) for term in description.rhs_termlist]


@contextmanager
def _room_for(tree: Any, what: str) -> Iterator[None]:
    """patsy recurses at each operator, so a sum of many terms needs more frames than Python allows by default."""
    depth = 0
    level = [tree]
    while level := [child for node in level for child in node.args]:
        depth += 1
    check_limit(depth, _MOST_WRITTEN, f"The number of terms written in {what}", "Use fewer terms.")
    usual = sys.getrecursionlimit()
    sys.setrecursionlimit(usual + _FRAMES_PER_OPERATOR * depth)
    try:
        yield
    finally:
        sys.setrecursionlimit(usual)


def _most_terms(node: Any) -> int:
    """An upper bound on the number of terms that a node of patsy's tree expands to."""
    counts = [_most_terms(child) for child in node.args]
    if node.type == "*":
        return math.prod(counts) + sum(counts)
    if node.type == ":":
        return math.prod(counts)
    if node.type == "**" and node.args[1].type == "NUMBER" and node.args[1].token.extra.isdigit():
        power = min(int(node.args[1].token.extra), counts[0], 64)
        return counts[0] * sum(math.comb(counts[0], size) for size in range(power))
    return max(sum(counts), 1)


def _vanished_arithmetic(tree: Any) -> list[str]:
    """Each ``x**2``, ``x*x``, ``x:x`` and ``x - z`` that changes nothing by patsy's rules, with what was meant."""
    found = []
    pending = [tree]
    while pending:
        node = pending.pop()
        pending += node.args
        if len(node.args) != 2:
            continue
        left, right = node.args
        one = _code(left)
        other = _code(right)
        if node.type == "**" and one and right.type == "NUMBER":
            found.append(f"{one}**{right.token.extra}: for the power, write I({one}**{right.token.extra})")
        elif node.type in ("*", ":") and one and one == other:
            found.append(f"{one}{node.type}{one}: for the square, write I({one}**2)")
        elif node.type == "-" and other and other not in _codes(left) and other not in _EFFECTS:
            found.append(f"- {other}: for a difference, write I(... - {other})")
    return found


def _code(node: Any) -> str:
    """The code of a single factor, or nothing."""
    return str(patsy.EvalFactor(node.token.extra).code) if node.type == "PYTHON_EXPR" else ""


def _codes(node: Any) -> set[str]:
    return {_code(node)}.union(*map(_codes, node.args))


# The part ``[x ~ z]`` of a formula, which names endogenous terms and their instruments as linearmodels does.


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
