"""Coding a formula's terms as columns, the way patsy does."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gpanel._typing import Floats, Ints
from gpanel.exceptions import FormulaError
from gpanel.intake.formula.factors import Factor
from gpanel.intake.formula.parsing import Specification, Term
from gpanel.limits import MAX_COLUMNS, check_limit
from gpanel.panel import Effects


@dataclass(frozen=True)
class Column:
    """A regressor: the product of ``parts``.

    Each part is a factor's code with either the position of one of its numeric columns, or the value
    that each of its levels takes. ``term`` names the factors of the formula's term that it belongs to.
    """

    name: str
    parts: tuple[tuple[str, int | tuple[float, ...]], ...]

    term: tuple[str, ...] = ()

    @property
    def term_name(self) -> str:
        return ":".join(self.term) or self.name

    def build(self, factors: Mapping[str, Factor], rows: Ints | slice, out: Floats) -> None:
        if not self.parts:
            out[:] = 1.0
        for index, (code, pick) in enumerate(self.parts):
            values = factors[code].values
            part = values[:, pick][rows] if isinstance(pick, int) else np.array(pick)[values[rows]]
            with np.errstate(over="ignore", invalid="ignore"):
                out[:] = out * part if index else part


def code_terms(specification: Specification, factors: Mapping[str, Factor]) -> tuple[list[Column], list[Column]]:
    """The group-specific and the common columns.

    patsy chooses the contrasts and the names, for all terms together, from one made-up row. The
    columns are then plain data, which can be counted before they are built and saved without patsy.
    """
    _check_width(specification.terms, factors)
    if not specification.terms:
        return [], []
    row: dict[str, Any] = {}
    for code in specification.factors:
        factor = factors[code]
        if factor.levels is None:
            row[code] = np.zeros((1, factor.values.shape[1]))
        else:
            levels = factor.levels.tolist()
            row[code] = patsy.builtins.C(pd.Series(levels[:1], dtype=object), factor.contrast, levels)
    terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in _coding_order(specification, factors)]
    try:
        (info,) = patsy.design_matrix_builders([terms], lambda: iter([row]), patsy.EvalEnvironment([]))
    except (patsy.PatsyError, ValueError, IndexError) as error:
        raise FormulaError(f"Cannot code the formula's categorical terms: {error}") from None

    names = iter(info.column_names)
    own: list[Column] = []
    shared: list[Column] = []
    for term, codings in info.term_codings.items():
        codes = tuple(f.name() for f in term.factors)
        target = shared if specification.is_common(codes) else own
        for coding in codings:
            choices = [_choices(f.name(), factors, coding.contrast_matrices.get(f)) for f in coding.factors]
            # The first factor varies fastest.
            target += [Column(next(names), parts[::-1], codes) for parts in itertools.product(*choices[::-1])]
    # The intercept goes first, or nowhere if the effects absorb it.
    own, shared = (
        sorted((c for c in side if c.parts or not specification.effects.absorbs_intercept), key=lambda c: bool(c.parts))
        for side in (own, shared)
    )
    check_limit(len(own) + len(shared), MAX_COLUMNS, "The number of columns", "Use fewer terms.")
    return own, shared


def code_instruments(specification: Specification, factors: Mapping[str, Factor]) -> list[Column]:
    """The instruments' columns. Dummies come as a full set, and the estimation drops what other columns span."""
    return code_terms(Specification(specification.outcome, specification.instruments, frozenset(), Effects()), factors)[
        0
    ]


def _coding_order(specification: Specification, factors: Mapping[str, Factor]) -> list[Term]:
    """The terms, with group-specific ones before the common ones that they compete with.

    Among terms with the same numeric factors and equally many in all, patsy gives the first its full set of
    dummies. That must not depend on whether the formula lists a common term as well.
    """
    rivals: dict[tuple[frozenset[str], int], list[int]] = {}
    for place, term in enumerate(specification.terms):
        numeric = frozenset(code for code in term if factors[code].levels is None)
        rivals.setdefault((numeric, len(term)), []).append(place)
    ordered = list(specification.terms)
    for places in rivals.values():
        terms = sorted((specification.terms[place] for place in places), key=specification.is_common)
        for place, term in zip(places, terms, strict=True):
            ordered[place] = term
    return ordered


def _choices(code: str, factors: Mapping[str, Factor], contrast: Any) -> list[tuple[str, Any]]:
    if contrast is None:
        return [(code, position) for position in range(factors[code].values.shape[1])]
    return [(code, tuple(values)) for values in np.asarray(contrast.matrix, dtype=float).T.tolist()]


def _check_width(terms: Sequence[Term], factors: Mapping[str, Factor]) -> None:
    """With the lower terms that it implies, an interaction has a column for each of its cells."""

    def width(factor: Factor) -> int:
        return factor.values.shape[1] if factor.levels is None else len(factor.levels)

    for term in terms:
        check_limit(
            math.prod(width(factors[code]) for code in term) - 1,  # one may be the intercept
            MAX_COLUMNS,
            f"The number of columns of the term {':'.join(term)}",
            "For entity or period dummies use EntityEffects or TimeEffects; if it holds numbers, convert it.",
        )
    check_limit(len(terms) - 1, MAX_COLUMNS, "The number of columns", "Use fewer terms.")


# The regressors whose formula reads the outcome's variables at an earlier date, as ``lag(y):d`` does.
#
# With those that :mod:`gpanel.panel.lagged_outcome` finds by their values, they are the model's lagged outcomes. This
# one rule serves whitening, sets, warnings and summaries.


def lags_in_formula(
    columns: Sequence[Column], outcome: Column, dates_read: Mapping[str, Iterable[tuple[str, int]]]
) -> tuple[int, ...]:
    """``dates_read`` gives each factor's variables, with how many periods back it reads them."""

    def dates(column: Column) -> list[tuple[str, int]]:
        return [each for code, _ in column.parts for each in dates_read[code]]

    latest = dict(sorted(dates(outcome), key=lambda each: -each[1]))
    earlier = [{name for name, back in dates(column) if back > latest.get(name, back)} for column in columns]
    return tuple(place for place, names in enumerate(earlier) if names and names == set(latest))
