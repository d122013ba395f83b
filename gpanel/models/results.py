"""What the results of every model have: coefficients and tests, groups, figures, and loading."""

from __future__ import annotations

import importlib
import os
from collections.abc import Sequence
from types import SimpleNamespace
from typing import IO, TYPE_CHECKING, Any, NoReturn

import pandas as pd
from statsmodels.base.wrapper import ResultsWrapper

from gpanel._typing import Floats
from gpanel.fitting.base import BaseFit, BaseState
from gpanel.options import number, raise_unavailable, strict_keywords
from gpanel.postestimation import hypotheses
from gpanel.postestimation.unit_tables import UnitTables
from gpanel.report import plots
from gpanel.report.unit_plot import unit_slopes_plot
from gpanel.storage import files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HINTS = {
    "groups": "Each unit's group is in membership, their number in n_groups, and their coefficients in group_params.",
    "labels_": "Each unit's group is in membership.",
    "std_errors": "The standard errors are in bse.",
    "as_latex": "Use .table().as_latex() for a paper, or .summary().as_latex().",
}
_KINDS = {"GroupedPanelResults": "a linear regression on a panel", "GroupedPanelGLMResults": "a binary or count model"}


class GroupedResults(ResultsWrapper):
    """A subclass adds ``summary``, ``membership_cs``, ``save`` and ``_unit_tables``."""

    # stargazer recognises results by the base class. Nothing is wrapped, so its forwarding is switched off.
    __getattribute__ = object.__getattribute__
    __dir__ = object.__dir__

    def __init__(self, model: Any, state: BaseState) -> None:
        self.model = model
        self._state = state
        # statsmodels' table makers read coefficient names from the model, so each result has a copy of its own.
        model.data = SimpleNamespace(param_names=state.fit.names, xnames=state.fit.names, ynames=model.endog_names)

    # Coefficients and tests

    @property
    def params(self) -> pd.Series:
        """Each group's coefficients in turn, then the common ones; NaN where the data does not determine one."""
        return self._named(self._fit.params)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of ``params``."""
        return self._named(self._state.bse)

    @property
    def tvalues(self) -> pd.Series:
        """Coefficients over their standard errors."""
        return self._named(self._state.tvalues)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for the hypotheses that each coefficient is 0."""
        return self._named(self._state.pvalues)

    @strict_keywords
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals at level 1 − ``alpha``, in columns 0 and 1.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> print(res.conf_int(0.1).round(2))
                       0     1
        growth[g1] -0.37 -0.33
        growth[g2] -0.14 -0.05
        """
        lower, upper = self._state.interval(number("alpha", alpha, 0, 1))
        return pd.DataFrame({0: self._named(lower), 1: self._named(upper)})

    @strict_keywords
    def cov_params(self, r_matrix: Any = None, column: Any = None, *, other: Any = None) -> Any:
        """The covariance V of ``params``, or a part of it.

        Parameters
        ----------
        r_matrix, other : array, optional
            Give ``r_matrix @ V @ other.T``; ``other`` is ``r_matrix`` by default.
        column : int, str or sequence of them, optional
            The positions or names of the coefficients to keep. A single one gives its variance.

        Returns
        -------
        DataFrame, array or float

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> print(res.cov_params().round(4))
                    growth[g1]  growth[g2]
        growth[g1]      0.0001      0.0000
        growth[g2]      0.0000      0.0006
        """
        return hypotheses.covariance_part(self._state, r_matrix, column, other)

    @property
    def df_resid_inference(self) -> float:
        """The degrees of freedom of the t and F tests: clusters less one, by default.

        Under ``cov_type="CR2"`` or ``method="soft"`` each hypothesis has its own, and this is their upper bound. See
        ``df_params``.
        """
        return self._state.covariance.df

    @property
    def df_params(self) -> pd.Series:
        """The degrees of freedom of each coefficient's t test and interval."""
        return self._named(self._state.df_params)

    @property
    def cov_type(self) -> str:
        """The kind of covariance; ``"none"`` after ``evaluate``."""
        return self._fit.inference.cov_type

    @property
    def use_t(self) -> bool:
        """Whether tests use the t distribution, rather than the normal."""
        return self._fit.inference.use_t

    @strict_keywords
    def t_test(self, r_matrix: Any, *, use_t: bool | None = None) -> Any:
        """Test each linear restriction, given as text such as ``"x[g1] = x[g2]"``, R, or (R, q).

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> test = res.t_test("growth[g1] = -0.3")
        >>> print(f"t = {test.tvalue.item():.1f}, p = {test.pvalue.item():.3f}")
        t = -4.9, p = 0.000
        """
        return hypotheses.t_test(self._state, r_matrix, use_t)

    @strict_keywords
    def wald_test(self, r_matrix: Any, *, use_f: bool | None = None, scalar: bool = True) -> Any:
        """Test linear restrictions jointly, by F, or by χ² if ``use_f`` is False.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> print(f"p = {res.wald_test('growth[g2] = 0', scalar=True).pvalue:.3f}")
        p = 0.009
        """
        return hypotheses.wald_test(self._state, r_matrix, use_f, scalar)

    @strict_keywords
    def f_test(self, r_matrix: Any) -> Any:
        """Test linear restrictions jointly, by F.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> print(f"p = {res.f_test('growth[g2] = 0').pvalue:.3f}")
        p = 0.009
        """
        return self.wald_test(r_matrix, use_f=True)

    # Groups and units

    @property
    def group_params(self) -> pd.DataFrame:
        """Group-specific coefficients, as groups × terms."""
        return self._fit.by_group(self.params.to_numpy())

    @property
    def group_bse(self) -> pd.DataFrame:
        """The standard errors of ``group_params``, as groups × terms."""
        return self._fit.by_group(self.bse.to_numpy())

    @property
    def method(self) -> str:
        """How the groups were found: the ``method`` of ``fit``, or ``"membership"``, ``"start"`` or ``"evaluate"``.

        After ``fit(membership=res)`` it is ``"probabilities"``.
        """
        return self._fit.options.method

    @property
    def n_groups(self) -> int:
        """The number of groups."""
        return len(self._fit.groups)

    @property
    def membership(self) -> pd.Series:
        """Each unit's group; its most probable one, if the fit has probabilities."""
        return self._fit.membership()

    @property
    def group_sizes(self) -> pd.Series:
        """The number of units in each group."""
        return self._fit.group_sizes()

    @property
    def membership_probabilities(self) -> pd.DataFrame | None:
        """Each unit's probability of each group, from the soft estimator or the mixture; None for other methods."""
        fit = self._fit
        if fit.mixture is None:
            return None
        return pd.DataFrame(fit.mixture.probabilities.T, fit.units.copy(), fit.groups.copy(), copy=True)

    @property
    def spread(self) -> pd.Series | None:
        """Each slope's standard deviation within a group, from the soft estimator or the mixture; otherwise None.

        It is 0 where the BIC prefers slopes that are equal within groups. That of an intercept refers to the level at
        the regressors' means.
        """
        mixture = self._fit.mixture if self._fit.has_spread_model else None
        return None if mixture is None else pd.Series(mixture.spread, self._fit.slope_terms, name="spread", copy=True)

    @property
    def spread_correlation(self) -> pd.DataFrame | None:
        """The correlations between slopes within a group, where the fit has a ``spread``; otherwise None.

        They are 0 unless the BIC prefers correlated slopes.
        """
        mixture = self._fit.mixture if self._fit.has_spread_model else None
        terms = self._fit.slope_terms
        return None if mixture is None else pd.DataFrame(mixture.spread_correlation, terms, terms, copy=True)

    @property
    def n_peaks(self) -> int | None:
        """The number of peaks in the fitted density of the units' estimates, where the fit has probabilities.

        Groups that share one peak may only describe a skewed or heavy-tailed distribution of slopes. Results saved by
        version 0.2.0 have no count.
        """
        return None if self._fit.mixture is None else self._fit.mixture.n_peaks

    @property
    def converged(self) -> bool:
        """False if the estimation stopped at its iteration limit."""
        return self._fit.converged

    @property
    def unit_params(self) -> pd.DataFrame:
        """Each unit's own slopes. A panel's take the fit's common part and whitening as given; NaN where singular."""
        return self._unit_tables().params

    @property
    def unit_bse(self) -> pd.DataFrame:
        """The standard errors of ``unit_params``, as units × terms.

        A panel's allow for serial correlation and for shocks that a unit's entities share. In short series they are
        shrunk towards those that the other units' noise implies.
        """
        return self._unit_tables().bse

    # Output

    @strict_keywords
    def plot_coefficients(
        self, terms: Sequence[str] | str | None = None, *, alpha: float = 0.05, ax: Any = None
    ) -> Figure:
        """Group coefficients with their intervals: a panel for each of ``terms``, or all on the axes ``ax``.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> figure = res.plot_coefficients()  # figure.savefig("name.pdf") writes it
        """
        low, high = (self._fit.by_group(bound.to_numpy()) for _, bound in self.conf_int(alpha).items())
        return plots.coefficients(self.group_params, low, high, terms, alpha, ax)

    @strict_keywords
    def plot_units(self, terms: Sequence[str] | str | None = None, *, alpha: float = 0.05, ax: Any = None) -> Figure:
        """Each unit's own slopes with their intervals, against its group's: a panel for each of ``terms``.

        With the axes ``ax``, name one term. A unit's own slope on a lagged outcome keeps its downward bias, so most
        units lie left of a group's corrected slope.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> figure = res.plot_units()  # figure.savefig("name.pdf") writes it
        """
        units = self._unit_tables()
        margins = units.margins(number("alpha", alpha, 0, 1))
        return unit_slopes_plot(units.params, margins, self.membership, self.group_params, terms, alpha, ax)

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | IO[bytes]) -> Any:
        """Read results that ``save`` wrote, as :func:`gpanel.load` does.

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> import io
        >>> res.save(file := io.BytesIO())  # or a path, such as "fit.gpanel"
        >>> type(res).load(file).params.round(2).to_dict()
        {'growth[g1]': -0.35, 'growth[g2]': -0.1}
        """
        return load(fname)

    if not TYPE_CHECKING:  # or a type checker would take any name for a member

        def __getattr__(self, name: str) -> NoReturn:
            raise_unavailable(self, name, self._lacks)

    def _lacks(self, name: str) -> str | None:
        """What to use in place of a member that these results lack, or why they lack it."""
        if name in _HINTS:
            return _HINTS[name]
        if name in ("select_n_groups", "homogeneity_test"):
            return f"It belongs to the model: use res.model.{name}()."
        package = importlib.import_module("gpanel")
        owners = [models for kind, models in _KINDS.items() if hasattr(getattr(package, kind), name)]
        return f"It has a meaning only for {' and for '.join(owners)}." if owners else None

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.model.endog_names}: {self.n_groups} groups; see .summary()>"

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())

    def _unit_tables(self) -> UnitTables:
        raise NotImplementedError

    @property
    def _fit(self) -> BaseFit:
        return self._state.fit

    def _named(self, values: Floats) -> pd.Series:
        return pd.Series(values, index=self._fit.names, dtype=float)


def load(path: str | os.PathLike[str] | IO[bytes]) -> Any:
    """Read results that ``save`` wrote. No code in the file is run.

    Parameters
    ----------
    path : path or binary file
        The saved results.

    Returns
    -------
    GroupedPanelResults, GroupedPanelGLMResults or GroupedEstimatesResults

    Raises
    ------
    FileFormatError
        If the file is damaged, is not a saved result, or has a newer format than this gpanel knows.

    Examples
    --------
    >>> from gpanel import GroupedPanelOLS, datasets
    >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
    >>> res = model.fit(method="soft")
    >>> import io
    >>> from gpanel import load
    >>> res.save(file := io.BytesIO())  # or a path, such as "fit.gpanel"
    >>> load(file).params.round(2).to_dict()
    {'growth[g1]': -0.35, 'growth[g2]': -0.1}
    """
    kind, state, n_groups = files.load(path)
    return getattr(importlib.import_module("gpanel"), kind)._from_file(state, n_groups)
