"""The model: a logit, probit or Poisson panel whose units fall into latent groups."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from gpanel.exceptions import InferenceWarning, OptionError, silenced, warn
from gpanel.fitting import checks
from gpanel.fitting.borrowed_inputs import AS_KNOWN
from gpanel.fitting.glm import GLMFitter
from gpanel.fitting.glm_checks import glm_cautions
from gpanel.fitting.glm_inputs import (
    GLMOptions,
    Offsets,
    check_specification,
    given_offsets,
    read_family,
    read_glm_options,
    statsmodels_family,
    total_offset,
)
from gpanel.fitting.model_data import require_data
from gpanel.fitting.state import GLMState, PanelState
from gpanel.intake.sample import ModelArguments
from gpanel.intake.table.frames import InputTable
from gpanel.models.base import PanelModel
from gpanel.models.glm_results import GroupedPanelGLMResults
from gpanel.models.results import GroupedResults
from gpanel.models.selection import GroupSelection, selection_of
from gpanel.postestimation.claims.homogeneity import homogeneity_by_term
from gpanel.postestimation.diagnostics.findings import HomogeneityTest
from gpanel.regression.glm.families import Family


class GroupedPanelGLM(PanelModel[GroupedPanelGLMResults]):
    """A panel model for a binary or count outcome, in which each unit takes the slopes of one latent group.

    Most users build it with :meth:`from_formula`. This constructor takes arrays and adds no constant.

    Parameters
    ----------
    endog, exog, n_groups, **options
        As in :class:`GroupedPanelOLS`, without group time effects.
    family, offset, exposure
        As in :meth:`from_formula`.

    Examples
    --------
    >>> from gpanel import GroupedPanelGLM, datasets
    >>> data = datasets.french().query("month >= '2000'").assign(gain=lambda rows: rows["excess"] > 0)
    >>> model = GroupedPanelGLM.from_formula(
    ...     "gain ~ market + EntityEffects", data, n_groups=2, family="logit", entity="portfolio", time="month"
    ... )
    >>> res = model.fit()
    >>> res.params.round(2).to_dict()
    {'market[g1]': 0.3, 'market[g2]': 0.73}
    """

    _results_type = GroupedPanelGLMResults
    _family: Family
    _offsets: Offsets

    def __init__(
        self,
        endog: Any,
        exog: Any,
        n_groups: int | None = None,
        *,
        family: Any,
        offset: Any = None,
        exposure: Any = None,
        **options: Any,
    ) -> None:
        self._family = read_family(family)
        super().__init__(endog, exog, n_groups, **options)
        self._read_likelihood(offset, exposure)

    @classmethod
    def from_formula(  # type: ignore[override]
        cls,
        formula: str,
        data: Any,
        n_groups: int | None = None,
        *,
        family: Any,
        offset: Any = None,
        exposure: Any = None,
        **options: Any,
    ) -> GroupedPanelGLM:
        """Build the model from a patsy formula.

        Parameters
        ----------
        formula, data, n_groups, **options
            As in :meth:`GroupedPanelOLS.from_formula`: ``entity``, ``time``, ``unit``, ``common``, ``subset``,
            ``weights`` and the rest. The effects may be ``EntityEffects`` and ``TimeEffects``.
        family : {"logit", "probit", "poisson"} or statsmodels' family
            The first two need an outcome of 0 and 1. Poisson takes any outcome that is not negative, and assumes only
            that its mean is right.
        offset : str, number or array, optional
            A term of the index whose coefficient is 1: a column, or an expression such as ``"np.log(pop)"``. A row in
            which it is missing is dropped, like any other incomplete row.
        exposure : str, number or array, optional
            For a count, what its mean is proportional to, such as a population. Its log is an offset.

        Returns
        -------
        GroupedPanelGLM

        Examples
        --------
        >>> from gpanel import GroupedPanelGLM, datasets
        >>> model = GroupedPanelGLM.from_formula(
        ...     "I(1 * (excess > 0)) ~ market + EntityEffects", datasets.french(), family="probit",
        ...     entity="portfolio", time="month",
        ... )
        >>> model.exog_names
        ['market']
        """
        chosen = read_family(family)
        model = super().from_formula(formula, data, n_groups, **options)
        model._family = chosen
        model._read_likelihood(offset, exposure)
        return model

    @property
    def family(self) -> Any:
        """The family, as statsmodels' object."""
        return statsmodels_family(self._family)

    def fit(
        self,
        *,
        membership: Any = None,
        bias_correction: Literal["none"] | None = None,
        bandwidth: int | None = None,
        cov_type: str = "clustered",
        clusters: Any = None,
        **options: Any,
    ) -> GroupedPanelGLMResults:
        """Sort the units by their likelihoods, and solve the score equations with each counted by its probabilities.

        With one group this is the ordinary fixed-effects estimator. Without ``n_groups``, the BIC chooses among 1 to 8.

        Parameters
        ----------
        membership : Series or dict, optional
            Each unit's group. The fit is then maximum likelihood at these memberships, and has no set.
        bias_correction : {None, "none"}
            Estimated effects bias a logit or probit, and any model with a lagged outcome, by order 1/T. By default a
            short binary panel has those effects integrated out, which for a logit is the conditional likelihood. Any
            other bias is taken off in one step. ``"none"`` gives plain maximum likelihood.
        bandwidth : int, optional
            The lags in that step, for regressors that follow past outcomes. By default it is half the root of T, from
            1 to 4, if the model has a lagged outcome. With 0, a static model gets that step too, as in R's bife.
        cov_type : {"clustered", "robust", "unadjusted"}
            All include the doubt about the memberships. Only the first allows for serial correlation, and the last
            does not allow for overdispersion.
        clusters : str, array or a pair of them, optional
            What to cluster by; by default the unit.
        **options
            ``debiased``, ``use_t``, ``n_starts``, ``max_iter``, ``seed``, ``n_jobs`` and ``progress``, as in
            :meth:`GroupedPanelOLS.fit`.

        Returns
        -------
        GroupedPanelGLMResults

        Examples
        --------
        >>> from gpanel import GroupedPanelGLM, datasets
        >>> data = datasets.french().query("month >= '2000'").assign(gain=lambda rows: rows["excess"] > 0)
        >>> model = GroupedPanelGLM.from_formula(
        ...     "gain ~ market + EntityEffects", data, n_groups=2, family="logit", entity="portfolio", time="month"
        ... )
        >>> res = model.fit()
        >>> res.group_sizes.to_dict()
        {1: 4, 2: 26}
        """
        if isinstance(membership, GroupedResults):
            raise OptionError(f"The correction for misplaced units holds only in a linear model. {AS_KNOWN}")
        named = {"membership": membership, "bias_correction": bias_correction, "bandwidth": bandwidth}
        checked = read_glm_options({**named, "cov_type": cov_type, "clusters": clusters, **options}, "fit()")
        return self._checked(self._fitter(checked).fit(self.n_groups))

    def select_n_groups(self, candidates: Iterable[int] | None = None, **fit_options: Any) -> GroupSelection:
        """Fit several numbers of groups, by default 1 to 8, and choose one by the mixture's BIC.

        Parameters
        ----------
        candidates : iterable of int, optional
            The numbers to try.
        **fit_options
            Passed to :meth:`fit`.

        Returns
        -------
        GroupSelection

        Examples
        --------
        >>> from gpanel import GroupedPanelGLM, datasets
        >>> data = datasets.french().query("month >= '2000'").assign(gain=lambda rows: rows["excess"] > 0)
        >>> model = GroupedPanelGLM.from_formula(
        ...     "gain ~ market + EntityEffects", data, n_groups=2, family="logit", entity="portfolio", time="month"
        ... )
        >>> model.select_n_groups([1, 2]).table["bic"].round().to_dict()
        {1: 128.0, 2: 135.0}
        """
        if fit_options.get("membership") is not None:
            raise OptionError("membership= fixes the number of groups, so there is nothing to select.")
        options = read_glm_options(fit_options, "select_n_groups()")
        return selection_of(self._checked(self._fitter(options).select(candidates)), partial(self._fit_with, options))

    def homogeneity_test(self) -> HomogeneityTest:
        """Test that all units have the same group-specific coefficients. If they do, there are no groups to find.

        It joins the tests that :meth:`GroupedPanelGLMResults.heterogeneity` gives for each term.

        Returns
        -------
        HomogeneityTest

        Examples
        --------
        >>> from gpanel import GroupedPanelGLM, datasets
        >>> data = datasets.french().query("month >= '2000'").assign(gain=lambda rows: rows["excess"] > 0)
        >>> model = GroupedPanelGLM.from_formula(
        ...     "gain ~ market + EntityEffects", data, n_groups=2, family="logit", entity="portfolio", time="month"
        ... )
        >>> print(f"p = {model.homogeneity_test().pvalue:.3f}")
        p = 0.000
        """
        with silenced():
            pooled = self._fitter(read_glm_options({}, "homogeneity_test()")).fit(1)
        return homogeneity_by_term(pooled)

    def _fit_with(self, options: GLMOptions, n_groups: int) -> GroupedPanelGLMResults:
        results = self._checked(self._fitter(options).fit(n_groups))
        results.model.n_groups = n_groups
        return results

    def _fitter(self, options: GLMOptions) -> GLMFitter:
        return GLMFitter(require_data(self._data), self._metadata, self._family, self._offsets, options)

    def _checked(self, state: GLMState) -> GroupedPanelGLMResults:
        checks.warn_of_fit(state.fit)
        for note in glm_cautions(state):
            warn(note, InferenceWarning)
        return self._results(state)

    def _read(self, source: InputTable, arguments: ModelArguments, n_groups: int | None) -> None:
        """The sample has to wait for the offsets, since a missing one drops its row."""
        self._unread = (source, arguments, n_groups)

    def _read_likelihood(self, offset: Any, exposure: Any) -> None:
        source, arguments, n_groups = self._unread
        del self._unread
        given = given_offsets(offset, exposure, self._family)
        super()._read(source, replace(arguments, offsets=given), n_groups)
        data = require_data(self._data)
        check_specification(data.sample, self._metadata, self._family)
        names = {role: each if isinstance(each, str) else "" for role, each in given.items()}
        self._offsets = Offsets(total_offset(data.sample.offsets, source, data.sample.positions), **names)
        self._data = replace(data, sample=replace(data.sample, offsets={}))

    def _results(self, state: PanelState) -> GroupedPanelGLMResults:
        assert isinstance(state, GLMState)
        results = super()._results(state)
        results.model._family = state.family
        results.model._offsets = state.offsets
        return results
