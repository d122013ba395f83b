"""What every model of a panel has: reading a table and a formula, and handing out results."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Generic, Literal, TypeVar

import numpy as np

from gpanel._typing import Floats
from gpanel.fitting.checks import check_model
from gpanel.fitting.group_number import group_count
from gpanel.fitting.model_data import ModelData, require_data
from gpanel.fitting.state import PanelState
from gpanel.intake.absorbing import absorbed_terms
from gpanel.intake.arrays import from_arrays
from gpanel.intake.clusters import SubsetTable
from gpanel.intake.formula.bar import refuse_stray_bars, split_at_bar
from gpanel.intake.formula.expressions import Evaluator, has_lags
from gpanel.intake.formula.lags import Lags
from gpanel.intake.formula.parsing import parse_formula
from gpanel.intake.formula.scope import Scope, caller_namespace
from gpanel.intake.metadata import ModelMetadata
from gpanel.intake.sample import ModelArguments, build_sample
from gpanel.intake.table.calendar import NO_TIME
from gpanel.intake.table.frames import InputTable
from gpanel.intake.table.keys import key_columns, read_keys
from gpanel.intake.table.subset import Subset, WholeTime
from gpanel.models.results import GroupedResults
from gpanel.options import choice, flag, strict_keywords
from gpanel.panel import Effects

Results = TypeVar("Results", bound=GroupedResults)
Model = TypeVar("Model", bound="PanelModel[Any]")


class PanelModel(Generic[Results]):
    """A subclass adds ``fit``, and names the class of its results."""

    _results_type: type[Results]
    n_groups: int | None
    _metadata: ModelMetadata
    _data: ModelData | None

    @strict_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        n_groups: int | None = None,
        *,
        exog_common: Any = None,
        entity_effects: bool = False,
        time_effects: bool = False,
        group_time_effects: bool = False,
        entity: Any = None,
        time: Any = None,
        unit: Any = None,
        weights: Any = None,
        missing: Literal["drop", "raise"] = "drop",
        drop_singletons: bool = False,
    ) -> None:
        effects = Effects.of(
            entity=flag("entity_effects", entity_effects),
            time=flag("time_effects", time_effects),
            group_time=flag("group_time_effects", group_time_effects),
        )
        source, terms, names = from_arrays(endog, exog, exog_common, effects)
        self._read(
            source,
            ModelArguments(terms, None, {}, entity, time, unit, weights, missing, drop_singletons, names),
            n_groups,
        )

    @classmethod
    @strict_keywords
    def from_formula(
        cls: type[Model],
        formula: str,
        data: Any,
        n_groups: int | None = None,
        *,
        entity: Any = None,
        time: Any = None,
        unit: Any = None,
        common: str | None = None,
        absorb: str | None = None,
        subset: Any = None,
        weights: Any = None,
        missing: Literal["drop", "raise"] = "drop",
        drop_singletons: bool = False,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> Model:
        """Build the model from a patsy formula.

        Parameters
        ----------
        formula : str
            Its terms have group-specific coefficients. ``EntityEffects``, ``TimeEffects`` and
            ``GroupTimeEffects`` add effects. ``EntityTrends`` gives each entity a linear trend, and
            ``CommonFactors`` its own response to shared shocks. ``lag(x, k)`` and ``diff(x, k)`` work within an
            entity, on the calendar. Left of ``~``, arithmetic is computed. ``[x ~ z1 + z2]`` adds an endogenous
            ``x`` with its instruments.
        data : DataFrame
            One row for each entity and period, in any order. A polars or Arrow table or linearmodels'
            ``PanelData`` also serves. It is never changed.
        n_groups : int, optional
            The number of groups. If None, :meth:`fit` selects it.
        entity, time : str, optional
            The columns or index levels that identify a time series and a period. By default, a
            two-level (entity, time) index. Leave ``time`` out if the rows have none, as with pupils in schools.
        unit : str, optional
            What belongs to a group, if it holds several entities: the state of each county.
        common : str, optional
            Terms whose coefficient all groups share, whether or not the formula lists them too.
            ``"1"`` makes the intercept common.
        absorb : str, optional
            Categorical effects that all groups share, such as ``"industry + region:year"``. Columns after a ``|`` in
            the formula mean the same.
        subset : boolean mask or index labels, optional
            Use only ``data.loc[subset]``, as statsmodels does. Lags do not reach the other rows, and a period that
            is removed between two others stays on the calendar as a gap.
        weights : str, optional
            Observation weights, proportional to the inverse of the error variance.
        missing : {"drop", "raise"}
            What to do with a row that has a missing value.
        drop_singletons : bool
            Drop each row that an effect of its own fits exactly. Such rows leave the coefficients
            as they are, but count as observations and clusters.
        eval_env : int or mapping
            Where names that are not columns are found: so many frames above the caller, or a mapping.

        Returns
        -------
        GroupedPanelOLS

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula(
        ...     "lemp ~ lmw + lpop + lemp_total + EntityEffects + TimeEffects",
        ...     datasets.counties(), n_groups=4, entity="county", time="quarter", unit="state",
        ... )
        >>> model.exog_names
        ['lmw', 'lpop', 'lemp_total']
        """
        source = InputTable(data)
        whole_time = None
        if subset is not None:
            chosen = Subset.read(source, subset)
            periods = key_columns(source, entity, time)[1]
            whole_time = None if periods.name == NO_TIME else WholeTime(periods, chosen.keep)
            source = chosen.table()
            entity, time, unit, weights = chosen.arguments((entity, time, unit, weights))
        namespace = caller_namespace(eval_env)
        # What a '|' means depends on the values beside it. Nothing that this evaluator learns is kept.
        lags = Lags(lambda: read_keys(source, entity, time, unit, whole_time))
        trial = Evaluator(source, lags, namespace, Scope(), {}, np.ones(len(source), dtype=bool))
        regression, after_bar = split_at_bar(formula, trial)
        absorbed = absorbed_terms(after_bar, absorb)
        terms = parse_formula(regression, common)
        refuse_stray_bars(terms.factors, trial)
        if whole_time is not None:
            lagged = any(has_lags(code, namespace) for code in (terms.outcome, *terms.factors))
            whole_time = replace(whole_time, has_lags=lagged)
        model = cls.__new__(cls)
        model._read(
            source,
            ModelArguments(
                terms,
                formula,
                namespace,
                entity,
                time,
                unit,
                weights,
                missing,
                drop_singletons,
                {},
                absorbed,
                whole_time,
            ),
            n_groups,
        )
        return model

    @property
    def formula(self) -> str | None:
        """The formula, if the model was built from one."""
        return self._metadata.formula

    @property
    def endog_names(self) -> str:
        """The name of the outcome."""
        return self._metadata.outcome

    @property
    def exog_names(self) -> list[str]:
        """The names of the regressors: the group-specific ones, then the common ones."""
        return self._metadata.regressors

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._metadata.n_rows

    @property
    def endog(self) -> Floats:
        """The outcome in the rows used, in the input's order."""
        sample = require_data(self._data).sample
        return sample.panel.y[sample.input_order]

    @property
    def exog(self) -> Floats:
        """The regressors in the rows used, with a column for each of ``exog_names``, and none for groups or effects."""
        sample = require_data(self._data).sample
        return sample.panel.values[sample.panel.columns.regressors, sample.input_order].T

    @property
    def weights(self) -> Floats:
        """The observation weights of the rows used; 1 if there are none."""
        sample = require_data(self._data).sample
        return np.ones(self.nobs) if sample.panel.weights is None else sample.panel.weights[sample.input_order]

    def __repr__(self) -> str:
        metadata = self._metadata
        return (
            f"<{type(self).__name__} of {metadata.outcome}: n_groups={self.n_groups}, "
            f"{len(metadata.units):,} units, {metadata.n_rows:,} rows>"
        )

    def _read(self, source: InputTable, arguments: ModelArguments, n_groups: int | None) -> None:
        choice("missing", arguments.missing, ("drop", "raise"))
        flag("drop_singletons", arguments.drop_singletons)
        self.n_groups = None if n_groups is None else group_count(n_groups)
        sample, self._metadata = build_sample(source, arguments)
        if (whole := arguments.whole_time) is not None:  # fit() may be given clusters for the rows of the whole table
            source = SubsetTable(source, whole.column.index, whole.keep)
        self._data = ModelData(sample, source)
        check_model(self._metadata, self.n_groups or 1)

    def _results(self, state: PanelState) -> Results:
        """Results with a copy of the model, which holds the same rows as the state does."""
        model = copy.copy(self)
        model._data = state.data
        return self._results_type(model, state)

    @classmethod
    def _from_file(cls, state: PanelState, n_groups: int | None) -> Results:
        model = cls.__new__(cls)
        model.n_groups = n_groups
        model._metadata = state.fit.metadata
        return model._results(state)
