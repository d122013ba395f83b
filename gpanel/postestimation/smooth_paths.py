"""Levels and slopes that vary over time, as in ``y ~ bs(year, df=6)`` or ``y ~ x + x:bs(year, df=6)``.

A column is a product of factors of time and of other factors, its carrier. The columns of one carrier add up to a
path: the slope of that carrier in each period, or the level if the carrier is empty.
"""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from gpanel._typing import Bools, Floats
from gpanel.exceptions import OptionError, listing, show, silenced
from gpanel.fitting.state import LinearState
from gpanel.intake.formula.coding import Column
from gpanel.intake.formula.expressions import parse
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.newdata import NewRows

LEVEL = "level"

_GRID_POINTS = 101  # along a variable that is not the calendar
_DIGITS = 7  # to which an undetermined direction must leave a point of the path alone

_Parts = tuple[tuple[str, Any], ...]


@dataclass(frozen=True, eq=False)
class Path:
    """One term's values and the half-widths of their intervals, as points × groups.

    A ``centred`` path is known only up to a constant, and is shown around its mean.
    """

    term: str
    values: pd.DataFrame
    margins: pd.DataFrame
    centred: bool


def smooth_paths(state: LinearState, term: str | None, alpha: float) -> list[Path]:
    """The path of ``term``, or of every term that has one."""
    metadata = state.fit.metadata
    grid = _grid(state)
    of_time = {code for code in _codes(metadata) if _variables(code, metadata) == {grid.name}}
    columns = metadata.recipe.columns
    time_parts = [tuple(part for part in column.parts if part[0] in of_time) for column in columns]
    carriers = [frozenset(column.parts) - set(parts) for column, parts in zip(columns, time_parts, strict=True)]
    varying = {
        _name(tuple(part for part in column.parts if part in carrier), metadata): carrier
        for column, carrier, parts, kept in zip(columns, carriers, time_parts, state.fit.kept, strict=True)
        if parts and kept
    }
    if metadata.effects.time or metadata.effects.entity.count > 1:
        varying.pop(LEVEL, None)  # such effects take up more of a level than a constant
    if not varying:
        raise OptionError(f"The effects absorb the terms in {show(grid.name)}, so there is no path to plot.")
    if term is not None and (not isinstance(term, str) or term not in varying):
        raise OptionError(f"term={show(term)} has no path. Choose from {listing(list(varying))}.")

    basis, complete = _evaluate(time_parts, grid, metadata)
    paths = []
    for name in varying if term is None else [term]:
        belongs = np.array([carrier == varying[name] for carrier in carriers])
        centred = not varying[name] and bool(metadata.effects)
        values, margins = _path(state, basis[:, complete].T * belongs, centred, alpha)
        tables = (pd.DataFrame(each, grid[complete], state.fit.groups.copy()) for each in (values, margins))
        paths.append(Path(name, next(tables), next(tables), centred))
    return paths


def _codes(metadata: ModelMetadata) -> list[str]:
    return list(dict.fromkeys(code for column in metadata.recipe.columns for code, _ in column.parts))


def _variables(code: str, metadata: ModelMetadata) -> set[Any]:
    """The columns that a factor reads; none if it reads other rows too."""
    nodes = list(ast.walk(parse(code)))
    calls = [node for node in nodes if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
    functions = {ast.unparse(call.func) for call in calls}
    if functions & {"lag", "diff"}:
        return set()
    scope = metadata.recipe.scope
    names = {node.id for node in nodes if isinstance(node, ast.Name)}
    quoted = {ast.unparse(call.args[0])[1:-1] for call in calls if ast.unparse(call.func) == "Q"}
    return (names - functions - set(scope.namespace()) - scope.external - {"np"}) | quoted


def _grid(state: LinearState) -> pd.Index:
    """The periods, if a factor depends on time alone; or else the range of the variable that has a spline."""
    metadata = state.fit.metadata
    calendar = metadata.calendar
    codes = _codes(metadata)
    if any(_variables(code, metadata) == {calendar.labels.name} for code in codes):
        calendar.require_order("A plot over time")
        return calendar.labels if state.data is None else calendar.labels[state.panel.used_periods]
    ranges = {}
    for code in codes:
        call = parse(code).body
        learnt = metadata.recipe.states.get(f"{code}@0", {})
        if "knots" in learnt and isinstance(call, ast.Call) and isinstance(call.args[0], ast.Name):
            ranges[call.args[0].id] = (learnt["lower_bound"], learnt["upper_bound"])
    if len(ranges) != 1:
        found = f"It has splines in {listing(list(ranges))}" if ranges else "It has none"
        raise OptionError(
            f"plot_paths() needs terms in the time column {show(calendar.labels.name)}, or splines in one other "
            f"column, as in 'y ~ bs(year, df=6)' or 'y ~ x + x:bs(year, df=6)'. {found}."
        )
    ((name, (lower, upper)),) = ranges.items()
    return pd.Index(np.linspace(lower, upper, _GRID_POINTS), name=name)


def _name(carrier: _Parts, metadata: ModelMetadata) -> str:
    """The name of the carrier's own column, if the model has one."""
    if not carrier:
        return LEVEL
    for column in metadata.recipe.columns:
        if set(column.parts) == set(carrier):
            return column.name
    words = []
    for code, pick in carrier:
        if isinstance(pick, int):
            words.append(f"{code}[{pick}]" if pick else code)
        else:
            words.append(f"{code}[{', '.join(map(str, metadata.recipe.levels[code][np.flatnonzero(pick)]))}]")
    return ":".join(words)


def _evaluate(time_parts: list[_Parts], grid: pd.Index, metadata: ModelMetadata) -> tuple[Floats, Bools]:
    """Each column's factors of time on the grid, and the points where all of them are defined."""
    columns = tuple(Column(name, parts) for name, parts in zip(metadata.regressors, time_parts, strict=True))
    only_time = replace(metadata, recipe=replace(metadata.recipe, columns=columns))
    with silenced():  # periods beyond the knots had no rows
        return NewRows(grid.to_frame(index=False), only_time, None).regressors({}, trust=False)


def _path(state: LinearState, weights: Floats, centred: bool, alpha: float) -> tuple[Floats, Floats]:
    """``weights @ coefficients`` for each group, with its margin; NaN where the group's rows do not determine it."""
    fit = state.fit
    coefficients = fit.coefficients
    columns = fit.metadata.columns
    known = coefficients.known
    values = np.full((len(weights), fit.n_groups), np.nan)
    margins = values.copy()
    for g in range(fit.n_groups):
        in_group = np.arange(fit.n_groups) == g
        contrasts = np.hstack([np.kron(in_group, weights[:, columns.x]), weights[:, columns.w]])
        free = coefficients.free.get(g, np.zeros((1, columns.n_slopes)))[:, columns.x]
        points = _determined(weights[:, columns.x] @ free.T, centred)
        if not points.any():
            continue
        contrasts = (contrasts[points] - centred * contrasts[points].mean(axis=0)) * known
        used = contrasts.any(axis=0)
        values[points, g] = contrasts[:, used] @ coefficients.vector[used]
        variance = (contrasts[:, used] @ state.covariance.matrix[np.ix_(used, used)] * contrasts[:, used]).sum(axis=1)
        distribution = stats.t(state.covariance.t_df(contrasts)) if fit.inference.use_t else stats.norm()
        margins[points, g] = distribution.isf(alpha / 2) * np.sqrt(variance.clip(0))
    return values, margins


def _determined(moves: Floats, centred: bool) -> Bools:
    """The points that no free direction moves; for a centred path, the largest set that they move alike."""
    moves = np.round(moves / np.maximum(np.abs(moves).max(axis=0), 1.0), _DIGITS) + 0.0
    kinds, counts = np.unique(moves, axis=0, return_counts=True)
    return np.asarray((moves == (kinds[counts.argmax()] if centred else 0.0)).all(axis=1))
