"""patsy's stateful transforms, with what they learn from the sample held as plain numbers.

patsy's own versions are spoilt by one missing value and keep their state in private attributes.
Here each is a pair: ``learn`` turns the call's arguments into explicit ones, and ``apply`` uses only those.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy

from gpanel._typing import Bools, Floats
from gpanel.exceptions import FormulaError
from gpanel.intake.table.frames import align
from gpanel.limits import MAX_COLUMNS, check_limit

State = dict[str, Any]


@dataclass(frozen=True)
class Transform:
    """``n_series`` is how many leading arguments are data; None means all of them.

    ``bounded`` is set for a spline that has no value outside its knots.
    """

    learn: Callable[..., State]
    apply: Callable[..., Floats]
    n_series: int | None = 1
    bounded: bool = False


def _mean(x: Floats) -> Floats:
    # Summing in sorted order gives the same digits for any order of the rows.
    return np.asarray(np.sort(x, axis=0).mean(axis=0))


def _learn_scale(x: Floats, center: bool = True, rescale: bool = True, ddof: int = 0) -> State:
    mean = _mean(x)
    scale = np.sqrt(_mean((x - mean) ** 2) * len(x) / (len(x) - ddof)) if rescale else np.ones_like(mean)
    if not scale.all():
        raise ValueError("a constant cannot be standardized")
    return {"mean": (mean * center).tolist(), "scale": scale.tolist()}


def _apply_scale(x: Floats, mean: Any, scale: Any) -> Floats:
    return (x - np.asarray(mean)) / np.asarray(scale)


def _check_width(n_columns: int | None) -> None:
    """Refuse a basis before it is built."""
    check_limit(n_columns or 0, MAX_COLUMNS, "The number of columns of a spline", "Use a smaller df.")


def _knots(x: Floats, knots: Any, count: int | None, lower: Any, upper: Any, distinct: bool) -> State:
    _check_width(count if knots is None else np.size(knots))
    lower = float(x.min() if lower is None else lower)
    upper = float(x.max() if upper is None else upper)
    if knots is None:
        if count is None or count < 0:
            raise ValueError("give knots, or a df that is large enough for the spline")
        pool = np.unique(x[(x >= lower) & (x <= upper)]) if distinct else x
        knots = np.percentile(pool, np.linspace(0, 100, count + 2)[1:-1])
    return {"knots": np.asarray(knots, dtype=float).tolist(), "lower_bound": lower, "upper_bound": upper}


def _learn_bs(
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> State:
    _check_width(max(df or 0, degree))
    count = None if df is None else df - degree - include_intercept
    state = _knots(x, knots, count, lower_bound, upper_bound, False)
    return {**state, "df": df, "degree": degree, "include_intercept": include_intercept}


def _constraints(constraints: Any, free_basis: Callable[[], Floats]) -> Any:
    if isinstance(constraints, str) and constraints == "center":
        return [_mean(np.asarray(free_basis())).tolist()]
    return None if constraints is None else np.atleast_2d(constraints).astype(float).tolist()


def _learn_cubic(
    spline: Callable[..., Floats],
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    constraints: Any = None,
) -> State:
    n_constraints = 0 if constraints is None else len(np.atleast_2d(constraints))
    count = None if df is None else df - 2 + n_constraints + (spline is patsy.cc)
    state = _knots(x, knots, count, lower_bound, upper_bound, True)
    return {**state, "df": df, "constraints": _constraints(constraints, lambda: spline(x, **state))}


def _learn_tensor(*bases: Floats, constraints: Any = None) -> State:
    _check_width(math.prod(basis[0].size for basis in bases) - (constraints is not None))
    return {"constraints": _constraints(constraints, lambda: patsy.te(*bases))}


_STANDARDIZE = Transform(_learn_scale, _apply_scale)

TRANSFORMS = {
    "center": Transform(lambda x: _learn_scale(x, rescale=False), _apply_scale),
    "standardize": _STANDARDIZE,
    "scale": _STANDARDIZE,
    "bs": Transform(_learn_bs, patsy.bs, bounded=True),
    "cr": Transform(partial(_learn_cubic, patsy.cr), patsy.cr),
    "cc": Transform(partial(_learn_cubic, patsy.cc), patsy.cc),
    "te": Transform(_learn_tensor, patsy.te, None),
}


class Transforms:
    """The stateful calls of one evaluation, each known by its ``site`` in the formula.

    With ``learn_from``, they learn from those rows into ``states``, or into ``learners`` if the caller wrote them.
    """

    def __init__(
        self, index: pd.Index, states: dict[str, State], learners: dict[str, Any], learn_from: Bools | None
    ) -> None:
        self.index = index
        self.states = states
        self.learners = learners
        self.learn_from = learn_from
        self.n_beyond_knots = 0

    def apply(self, transform: Transform, site: str, *arguments: Any, **options: Any) -> Any:
        series = [_numbers(argument) for argument in arguments[: transform.n_series]]
        stacked = np.column_stack(series)
        usable = np.isfinite(stacked).all(axis=1)
        if self.learn_from is not None:
            sample = [values[usable & self.learn_from] for values in series]
            if not len(sample[0]):
                return np.full(len(usable), np.nan)
            self.states[site] = transform.learn(*sample, *arguments[len(series) :], **options)
        state = self.states[site]
        if transform.bounded:
            beyond = usable & ((series[0] < state["lower_bound"]) | (series[0] > state["upper_bound"]))
            if self.learn_from is not None:
                beyond &= ~self.learn_from  # bounds that exclude a row of the sample are patsy's error
            self.n_beyond_knots += int(beyond.sum())
            usable &= ~beyond
        inputs = [values[usable] for values in series]
        if not usable.any():
            # patsy's splines refuse an empty input, so one made-up row supplies the number of columns.
            inputs = [np.full((1, *values.shape[1:]), state.get("lower_bound", 0.0)) for values in series]
        result = np.asarray(transform.apply(*inputs, **state))
        return self._expand(result, usable, np.isinf(stacked).any(axis=1))

    def apply_own(self, factory: Callable[[], Any], site: str, x: Any, *arguments: Any, **options: Any) -> Any:
        """A stateful transform that the caller wrote, by patsy's protocol."""
        x = align(x, self.index, site)
        usable = pd.DataFrame(x).notna().all(axis=1).to_numpy()
        if self.learn_from is not None:
            learner = self.learners[site] = factory()
            learner.memorize_chunk(x[usable & self.learn_from], *arguments, **options)
            learner.memorize_finish()
        if site not in self.learners:
            raise FormulaError(f"What your stateful transform in {site} learnt is not saved. Fit the model again.")
        result = np.asarray(self.learners[site].transform(x[usable], *arguments, **options), dtype=float)
        return self._expand(result, usable, np.zeros_like(usable))

    def _expand(self, result: Floats, usable: Bools, infinite: Bools) -> Any:
        out = np.full((len(usable), *result.shape[1:]), np.nan)
        out[usable] = result
        out[infinite] = np.inf
        return pd.Series(out, index=self.index) if out.ndim == 1 else out


def _numbers(values: Any) -> Floats:
    if isinstance(values, pd.Series | pd.DataFrame):
        return np.asarray(values.to_numpy(dtype=float, na_value=np.nan))
    return np.asarray(values, dtype=float)
