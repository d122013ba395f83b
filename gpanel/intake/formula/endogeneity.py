"""Refusing a regressor or an instrument that is computed from an endogenous variable.

A variable counts with its date, so that ``I(x**2)`` and ``diff(x)`` are endogenous with ``x``, and ``lag(x)`` is not.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping

import numpy as np

from gpanel._typing import Bools, Ints
from gpanel.exceptions import FormulaError
from gpanel.intake.formula.expressions import Evaluator, attributes, parse
from gpanel.intake.formula.factors import Factor
from gpanel.intake.formula.parsing import Specification, Term
from gpanel.intake.formula.scope import works_by_row

# A variable, and how many periods back it is read. Where only a factor's own code knows that, the code stands in.
Dated = tuple[str, int | str]

_TRIAL_ROWS = 4  # each costs two evaluations of the factor
_SAME = 1e-9  # of a factor's size: the rounding of a sum from which the row's own value is taken again


def refuse_endogenous_outside(
    specification: Specification, evaluator: Evaluator, factors: Mapping[str, Factor]
) -> None:
    """Raise if an exogenous term or an instrument holds the variables that make a term of the bracket endogenous."""
    endogenous = [term for term in specification.terms if frozenset(term) in specification.endogenous]
    if not endogenous:
        return
    exogenous = [term for term in specification.terms if term not in endogenous]
    causes = [*endogenous, (specification.outcome,)]
    suspects = {name for cause in causes for code in cause for name in evaluator.columns_read[code]}
    by_factor = {code: _variables(code, evaluator, factor, suspects) for code, factor in factors.items()}

    def variables(*terms: Term) -> set[Dated]:
        return {variable for term in terms for code in term for variable in by_factor[code]}

    for term in specification.instruments:
        for cause in causes:
            # Other dates may cancel what is endogenous, as Blundell and Bond's differences cancel an entity effect.
            names = {name for name, _ in variables(cause)}
            if variables(cause) == {each for each in variables(term) if each[0] in names}:
                raise FormulaError(
                    f"{':'.join(term)} cannot be an instrument, since {':'.join(cause)} is endogenous. Use a lag or "
                    "another variable. If you hold it to be exogenous all the same, make it a column first."
                )
    for cause in endogenous:
        # Of x:w or I(x / w), it is x that is endogenous if w is a regressor by itself or part of an instrument.
        plain = [term for term in exogenous if len(term) == 1 and (term[0] in cause or term[0].isidentifier())]
        latest = _latest(variables(cause))
        culprits = latest - variables(*plain, *specification.instruments) or latest
        for term in exogenous:
            if culprits <= variables(term):
                raise FormulaError(
                    f"{':'.join(term)} is endogenous, since {':'.join(cause)} is. Move it into the bracket, and give "
                    "it an instrument, as in [x + I(x**2) + x:w ~ z + I(z**2) + z:w]. If you hold it to be exogenous "
                    "all the same, make it a column first."
                )


def _latest(variables: set[Dated]) -> set[Dated]:
    """Each variable at its latest known date: what is endogenous in ``diff(x)`` is ``x``, and not its lag."""
    dates: dict[str, int | str] = {}
    for name, date in sorted(variables, key=lambda each: (isinstance(each[1], str), each[1])):
        dates.setdefault(name, date)
    return set(dates.items())


def _variables(code: str, evaluator: Evaluator, factor: Factor, suspects: set[str]) -> set[Dated]:
    """What the factor reads. Of code that gpanel cannot follow, the use of the columns ``suspects`` is tried out."""
    found: set[Dated] = set(evaluator.dates_read[code])
    if not works_by_row(parse(code), evaluator.scope):
        for name in [name for name, date in found if date == 0]:
            if name in suspects:
                own_row, other_rows = _reach(name, code, evaluator, factor)
            else:  # no column that could be changed, as the caller's own series is not
                other_rows = "shift" in attributes(code)
                own_row = not other_rows
            if other_rows:
                found.add((name, code))
                if not own_row:
                    found.remove((name, 0))
    return found or {(ast.unparse(parse(code)), 0)}


def _reach(name: str, code: str, evaluator: Evaluator, factor: Factor) -> tuple[bool, bool]:
    """Whether a change of the column in a row changes the factor in that row, and whether in others.

    Only a trial tells ``x.groupby(firm).shift()`` or a mean of the other firms from a function of the row's own x.
    """
    column = evaluator.source.column(name)
    ranks = column.factorize(sort=True)[0]
    extremes = (int(np.argmax(ranks == 0)), int(ranks.argmax()))
    before = evaluator.on_columns({}).evaluate_like(code, factor).values.reshape(len(column), -1)
    tolerance = _SAME * np.abs(before[np.isfinite(before)]).max(initial=0)

    def moved(rows: Ints, to: int) -> Bools:
        taken = np.arange(len(column))
        taken[rows] = to
        after = evaluator.on_columns({name: column.array.take(taken)}).evaluate_like(code, factor).values
        same = np.isclose(after.reshape(before.shape), before, rtol=0, atol=tolerance, equal_nan=True)
        return np.asarray(~same.all(axis=1))

    # Evenly spaced rows could all lie in one period.
    shuffled = np.random.default_rng(0).permutation(len(column))
    changed, unchanged = np.array_split(shuffled, 2)
    single = shuffled[~factor.missing[shuffled]][:_TRIAL_ROWS]
    own_row = any(moved(row, to)[row] for row in single for to in extremes)
    return own_row, any(moved(changed, to)[unchanged].any() for to in extremes)
