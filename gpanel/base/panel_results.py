"""What the results of every model of a panel have, besides groups and coefficients."""

from __future__ import annotations

import pandas as pd

from gpanel.base.results import GroupedResults
from gpanel.fitting.grouped_fit import GroupedFit
from gpanel.fitting.state import FittedState
from gpanel.postestimation.comparison import comparison


class PanelResults(GroupedResults):
    """Effects, and the comparison with the pooled model."""

    _state: FittedState

    @property
    def common_params(self) -> pd.Series:
        """The coefficients that all groups share."""
        return self.params.iloc[self.n_groups * len(self._fit.slope_terms) :]

    @property
    def entity_effects(self) -> pd.Series | pd.DataFrame | None:
        """One effect for each entity, or None if the model has none. They carry the overall level.

        With ``EntityTrends`` or ``CommonFactors`` they are entities × series; NaN for an entity with too few rows.
        """
        return self._state.entity_effects()

    @property
    def time_effects(self) -> pd.Series | pd.DataFrame | None:
        """One effect for each period, as periods × groups under ``GroupTimeEffects``, or None.

        Beside an intercept or entity effects, their weighted mean over the rows is 0.
        """
        return self._fit.time_effects()

    def comparison(self) -> pd.DataFrame:
        """The coefficients beside those of simpler estimators, to show what each step of the fit changed.

        Returns
        -------
        DataFrame
            A row for each of ``params``, with its ``estimate`` and ``std_err``. ``pooled`` is the same model with one
            group and no correction. The other columns are there if they apply: ``uncorrected`` is the estimate
            before a bias correction, ``sorting`` is the centre in the soft estimator's first step, and ``unweighted``
            is least squares at the groups of the mixture or of a weighted fit.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> res = GroupedPanelOLS.from_formula(
        ...     "diff(UNEMP) ~ diff(100 * np.log(GSP)) + EntityEffects", datasets.munnell(), entity="STATE", time="YR"
        ... ).fit(method="soft")
        >>> list(res.comparison().columns)
        ['estimate', 'std_err', 'pooled', 'sorting']
        """
        return comparison(self._state, self._has_correction())

    def _has_correction(self) -> bool:
        return self._fit.options.jackknife or self._fit.lag_roots is not None

    @property
    def _fit(self) -> GroupedFit:
        return self._state.fit
