"""Reading estimates that were made elsewhere, with their variances. Every error names the unit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Bools, Floats, Ints
from gpanel.exceptions import DataError, OptionError, counted, listing, show
from gpanel.intake.table.frames import to_pandas
from gpanel.intake.table.labels import plain_index
from gpanel.limits import MAX_COLUMNS, check_limit, check_unit_matrices

_ASYMMETRY = 1e-6  # of a correlation, which allows for single precision
_SINGULAR = 1e-13  # an eigenvalue of a correlation matrix that is rounding


@dataclass(frozen=True, eq=False)
class EstimateTable:
    """Each unit's ``params`` as (units, p), their ``cov`` as (units, p, p), and its ``df``, which may be infinite."""

    units: pd.Index
    terms: pd.Index
    params: Floats
    cov: Floats
    df: Floats

    @property
    def bse(self) -> Floats:
        return np.sqrt(np.einsum("iaa->ia", self.cov))

    def check(self) -> None:
        self.refuse(~np.isfinite(self.params), "The estimate is missing or not finite")
        variances = np.einsum("iaa->ia", self.cov)
        self.refuse(~(np.isfinite(variances) & (variances > 0)), "The variance is missing, infinite or not positive")
        correlations = self.cov / self.bse[:, None] / self.bse[..., None]
        self.refuse(~np.isfinite(correlations.sum(axis=2)), "A covariance is missing or not finite")
        asymmetry = np.abs(correlations - correlations.swapaxes(1, 2)).max(axis=(1, 2))
        self.refuse(asymmetry > _ASYMMETRY, "The covariance matrix is not symmetric")
        least = np.linalg.eigvalsh(correlations)[:, 0]
        self.refuse(least < _SINGULAR, "The covariance matrix is not positive definite")
        self.refuse(~(self.df > 0), "df is missing or not positive")

    def refuse(self, bad: Bools, problem: str) -> None:
        """``bad`` marks units, or units and terms."""
        if bad.any():
            units = self.units[bad.reshape(len(bad), -1).any(axis=1)]
            terms = f", in the term {listing(self.terms[bad.any(axis=0)])}" if bad.ndim == 2 else ""
            raise DataError(f"{problem} for {counted(len(units), 'unit')}: {listing(units)}{terms}. Mend or drop it.")


def read_estimates(params: Any, bse: Any, cov: Any, df: Any) -> EstimateTable:
    if (bse is None) == (cov is None):
        raise OptionError("Give the precision of the estimates once: standard errors in bse, or covariances in cov.")
    frame = _as_frame(_with_labels(params), "params")
    if frame.empty:
        raise DataError("params is empty. It needs a row for each unit and a column for each term.")
    units = _labels(frame.index, "params", "unit")
    units = units.rename(units.name or "unit")
    terms = _labels(frame.columns, "params", "term")
    if len(set(map(str, terms))) < len(terms):
        raise DataError(f"params has terms that print alike: {listing(terms)}.")
    check_limit(len(terms), MAX_COLUMNS, "The number of terms", "Group the units by fewer.")
    check_unit_matrices(len(units), len(terms))

    errors = None if bse is None else _aligned(bse, units, terms, "bse", "unit")
    matrices = _covariances(cov, units, terms) if errors is None else _diagonal(errors)
    table = EstimateTable(units, terms, _numbers(frame, "params"), matrices, _degrees_of_freedom(df, units))
    if errors is not None:
        table.refuse(~(errors > 0), "The standard error is missing or not positive")
    table.check()
    return table


def read_results(results: Any, terms: Any) -> tuple[pd.DataFrame, dict[Any, pd.DataFrame], pd.Series]:
    """``params``, ``cov`` and ``df`` from a mapping of units to statsmodels' or linearmodels' results."""
    if not isinstance(results, Mapping | pd.Series) or not len(results):
        raise OptionError("results must be a dict from each unit to its fitted results, and hold at least one.")
    read = [_read_result(unit, result) for unit, result in results.items()]
    units = plain_index(list(results.keys()), results.index.name if isinstance(results, pd.Series) else None)
    if terms is None:
        terms = dict.fromkeys(term for params, _, _ in read for term in params.index)
    terms = [terms] if isinstance(terms, str) else list(terms)
    for unit, (params, _, _) in zip(units, read, strict=True):
        if absent := [term for term in terms if term not in params.index]:
            raise DataError(
                f"The results of unit {show(unit)} lack the term {listing(absent)}; they have {listing(params.index)}. "
                "Name in terms= those that every unit has."
            )
    table = pd.DataFrame([params[terms].to_numpy() for params, _, _ in read], units, terms)
    matrices = {unit: cov.loc[terms, terms] for unit, (_, cov, _) in zip(units, read, strict=True)}
    return table, matrices, pd.Series([df for _, _, df in read], units)


def _read_result(unit: Any, result: Any) -> tuple[pd.Series, pd.DataFrame, float]:
    try:
        params = result.params
        cov = result.cov_params() if hasattr(result, "cov_params") else result.cov
        names = params.index if isinstance(params, pd.Series) else getattr(result, "param_names", None)
        names = result.model.exog_names if names is None else names
        df = getattr(result, "df_resid_inference", None) or getattr(result, "df_resid", np.inf)
        return pd.Series(np.asarray(params), names), pd.DataFrame(np.asarray(cov), names, names), float(df)
    except (AttributeError, TypeError, ValueError) as error:
        raise DataError(
            f"Unit {show(unit)} has a {type(result).__name__}, not fitted results of statsmodels or linearmodels with "
            f"one vector of coefficients ({error})."
        ) from None


def _with_labels(values: Any) -> Any:
    """A polars or Arrow table in pandas. It has no index, so a single column of text names its rows."""
    converted = to_pandas(values)
    if converted is values or not isinstance(converted, pd.DataFrame):
        return converted
    text = [name for name, column in converted.items() if not pd.api.types.is_numeric_dtype(column)]
    return converted.set_index(text[0]) if len(text) == 1 else converted


def _as_frame(values: Any, what: str) -> pd.DataFrame:
    """A mapping goes from each unit to its row. Columns without names are called x1, x2 and so on."""
    try:
        if isinstance(values, Mapping):
            rows = [pd.Series(row) for row in values.values()]
            frame = pd.DataFrame(rows).set_axis(plain_index(values))
        else:
            frame = pd.DataFrame(values)
    except (TypeError, ValueError):
        raise OptionError(f"{what} must be a table with a row for each unit and a column for each term.") from None
    if not isinstance(values, pd.DataFrame) and list(frame.columns) == list(range(frame.shape[1])):
        return frame.rename(columns=lambda place: f"x{place + 1}")
    return frame


def _labels(labels: pd.Index, what: str, noun: str) -> pd.Index:
    labels = plain_index(labels, labels.name)
    if labels.hasnans:
        raise DataError(f"{what} has a {noun} without a label, in position {int(labels.isna().argmax())}.")
    if not labels.is_unique:
        raise DataError(f"{what} repeats the {noun} {listing(labels[labels.duplicated()].unique())}.")
    return labels


def _places(given: pd.Index, wanted: pd.Index, what: str, noun: str) -> Ints:
    """Where each label of ``params`` stands among the ``given`` ones, which must be the same."""
    given = _labels(given, what, noun)
    places = given.get_indexer(wanted)
    problems = [f"lacks the {noun} {listing(wanted[places < 0])}"] if (places < 0).any() else []
    if len(extra := given.delete(places[places >= 0])):
        problems.append(f"has the {noun} {listing(extra)}, which params lacks")
    if problems:
        raise DataError(f"{what} {' and '.join(problems)}.")
    return np.asarray(places)


def _aligned(values: Any, rows: pd.Index, columns: pd.Index, what: str, row_noun: str) -> Floats:
    """A table by its labels, or an array by position. The name of a single Series does not matter."""
    converted = _with_labels(values)
    frame = _as_frame(converted, what)
    has_labels = isinstance(values, pd.DataFrame | pd.Series | Mapping) or frame.index.name is not None
    if has_labels:
        frame = frame.iloc[_places(frame.index, rows, what, row_noun)]
    is_foreign_column = converted is not values and len(columns) == 1
    if (isinstance(converted, pd.DataFrame) and not is_foreign_column) or (has_labels and len(columns) > 1):
        frame = frame.iloc[:, _places(frame.columns, columns, what, "term")]
    if frame.shape != (len(rows), len(columns)):
        raise DataError(f"{what} has the shape {frame.shape}, where params needs {(len(rows), len(columns))}.")
    return _numbers(frame.set_axis(rows), what)


def _numbers(frame: pd.DataFrame, what: str) -> Floats:
    numeric = frame.apply(pd.to_numeric, errors="coerce")
    is_text = (numeric.isna() & frame.notna()).to_numpy()
    if is_text.any():
        row, column = np.argwhere(is_text)[0]
        raise DataError(f"{what} has {show(frame.iloc[row, column])} for {show(frame.index[row])}, which is no number.")
    return np.array(numeric.astype("Float64").to_numpy(float, na_value=np.nan))


def _diagonal(errors: Floats) -> Floats:
    matrices = np.zeros((*errors.shape, errors.shape[1]))
    np.einsum("iaa->ia", matrices)[:] = errors**2
    return matrices


def _covariances(cov: Any, units: pd.Index, terms: pd.Index) -> Floats:
    """From a matrix for each unit: in a mapping, stacked in a frame indexed by unit and term, or in an array."""
    cov = to_pandas(cov)
    if isinstance(cov, pd.DataFrame) and cov.index.nlevels == 2:
        cov = {unit: block.droplevel(0) for unit, block in cov.groupby(level=0, observed=True)}
    if isinstance(cov, pd.DataFrame):
        raise OptionError("cov needs a matrix for each unit: a dict of them, or a frame indexed by unit and term.")
    if isinstance(cov, Mapping | pd.Series):
        listed = [matrix for _, matrix in cov.items()]
        matrices = [listed[place] for place in _places(plain_index(list(cov.keys())), units, "cov", "unit")]
    else:
        matrices = list(cov) if np.iterable(cov) else []
    if len(matrices) != len(units):
        raise DataError(f"cov has {counted(len(matrices), 'matrix', 'matrices')} for {counted(len(units), 'unit')}.")
    return np.array([_matrix(matrix, terms, unit) for unit, matrix in zip(units, matrices, strict=True)])


def _matrix(matrix: Any, terms: pd.Index, unit: Any) -> Floats:
    if (converted := _with_labels(matrix)) is not matrix and isinstance(converted, pd.DataFrame):
        is_square = converted.index.name is None and len(converted) == converted.shape[1]
        matrix = converted.set_axis(converted.columns) if is_square else converted
    in_order = not isinstance(matrix, pd.DataFrame) or (matrix.index.equals(terms) and matrix.columns.equals(terms))
    values = np.atleast_2d(matrix)
    if in_order and values.dtype.kind in "fiu" and values.shape == (len(terms), len(terms)):
        return values.astype(float)  # the common case, without the cost of a frame for each unit
    return _aligned(values if in_order else matrix, terms, terms, f"The covariance of unit {show(unit)}", "term")


def _degrees_of_freedom(df: Any, units: pd.Index) -> Floats:
    if df is None or np.isscalar(df):
        df = np.full(len(units), np.inf if df is None else df)
    return _aligned(df, units, pd.Index(["df"]), "df", "unit")[:, 0]
