"""The model: a panel regression whose units fall into latent groups."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, Literal

from gpanel.exceptions import OptionError
from gpanel.fitting.fit_options import (
    DEFAULT_COV_TYPE,
    DEFAULT_METHOD,
    FitKeywords,
    FitOptions,
    read_fit_options,
    warn_of_unstated_method,
)
from gpanel.fitting.linear import LinearFitter, Selecting, evaluate
from gpanel.fitting.model_data import require_data
from gpanel.models.base import PanelModel
from gpanel.models.ols_results import GroupedPanelResults
from gpanel.models.results import GroupedResults
from gpanel.models.selection import GroupSelection, selection_of
from gpanel.options import choice, strict_keywords
from gpanel.postestimation.diagnostics.findings import HomogeneityTest, homogeneity_test
from gpanel.postestimation.diagnostics.invented_groups import warn_of_invented_groups
from gpanel.regression.kinds import regression_for


class GroupedPanelOLS(PanelModel[GroupedPanelResults]):
    """A linear panel model in which each unit takes the coefficients of one of ``n_groups`` latent groups.

    Most users build it with :meth:`from_formula`. This constructor takes arrays and adds no constant.

    Parameters
    ----------
    endog : Series, DataFrame, PanelData or array
        The outcome.
    exog : DataFrame, PanelData, array or None
        Regressors with group-specific coefficients. A column of ones is the intercept.
    n_groups : int, optional
        The number of groups. If None, :meth:`fit` selects it.
    exog_common : DataFrame, PanelData or array, optional
        Regressors whose coefficient all groups share.
    entity_effects, time_effects, group_time_effects : bool
        Whether to add an effect for each entity, each period, or each group in each period.
    entity, time, unit, weights : str or array, optional
        Index levels of ``endog``, or one value for each row. See :meth:`from_formula`.
    missing : {"drop", "raise"}
        What to do with a row that has a missing value.
    drop_singletons : bool
        Drop each row that an entity or time effect of its own fits exactly.

    Examples
    --------
    >>> from gpanel import GroupedPanelOLS, datasets
    >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
    >>> res = model.fit(method="soft")
    >>> res.params.round(2).to_dict()
    {'growth[g1]': -0.35, 'growth[g2]': -0.1}
    """

    _results_type = GroupedPanelResults

    @strict_keywords
    def fit(
        self,
        *,
        method: Literal["kmeans", "soft", "mixture", "classo"] = DEFAULT_METHOD,
        membership: Any = None,
        start: Any = None,
        penalty: float | Iterable[float] | None = None,
        weighting: Literal["inverse-variance", "gls"] | None = None,
        bias_correction: Literal["none", "jackknife"] | None = None,
        cov_type: str = DEFAULT_COV_TYPE,
        clusters: Any = None,
        debiased: bool = True,
        use_t: bool | None = None,
        kernel: Literal["bartlett", "parzen", "qs"] | None = None,
        bandwidth: float | None = None,
        n_boot: int | None = None,
        cov_kwds: Mapping[str, Any] | None = None,
        n_starts: int | None = None,
        max_iter: int | None = None,
        seed: Any = None,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> GroupedPanelResults:
        """Estimate the coefficients, the effects and the memberships.

        Parameters
        ----------
        method : {"kmeans", "soft", "mixture", "classo"}
            ``"soft"`` is the one to use for new work. It sorts the units by a mixture of their own slopes, and then
            runs your regression with each unit counted in each group by its probability. ``"mixture"`` reports that
            mixture's own centres, on whitened data. ``"kmeans"`` is least squares over coefficients and memberships,
            and ``"classo"`` the Classifier-Lasso followed by OLS.
        membership : Series, dict or results, optional
            Each unit's group. The fit is then OLS at these memberships, and keeps their labels. Given the results of
            a fit with probabilities, it estimates this model for that fit's groups. It then corrects for the units
            that are misplaced, and its standard errors include the sorting.
        start : Series or dict, optional
            Memberships to start one k-means run from. It keeps their labels.
        penalty : float or sequence of float, optional
            The constant c in the Classifier-Lasso's λ = c · var(y) · T^(−1/3), or several to choose
            among. By default, ten from 0.04 to 4.3.
        weighting : {None, "inverse-variance", "gls"}
            Weight each unit by the inverse of the residual variance of its own regression. ``"gls"`` first
            whitens the data for AR(1) errors, which needs strictly exogenous regressors; beside a lagged outcome it
            does so only if the residuals are autocorrelated. The mixture implies it. For the soft estimator it fixes
            how the units are sorted, and leaves the regression unweighted.
        bias_correction : {None, "none", "jackknife"}
            For models with a lagged outcome. By default the soft estimator removes the bias of order 1/T by its
            formula, and other methods keep it. ``"none"`` always keeps it. ``"jackknife"`` reports half-panel
            jackknife coefficients, which also serve regressors that respond to past shocks.
        cov_type : {"clustered", "CR2", "robust", "unadjusted", "kernel", "bootstrap"}
            ``"CR2"`` is clustered, and corrected for groups with few clusters.
            ``"kernel"`` is Driscoll–Kraay. All reflect misclassification under the soft estimator, and otherwise only
            ``"bootstrap"`` does.
            The mixture has standard errors of its own that do, and takes no other but the bootstrap: leave
            ``cov_type`` out for it.
            statsmodels' ``"cluster"``, ``"HC0"`` to ``"HC3"`` and ``"nonrobust"`` work too.
        clusters : str, array or a pair of them, optional
            The columns to cluster by; by default the entity, or for the soft estimator the unit. An array has a value
            for each row of the data, of the ``subset``, or of the rows used.
            A Series is matched by its index.
        debiased : bool
            Apply the small-sample correction and use the t distribution. If False, neither.
        use_t : bool, optional
            Use the t distribution or the normal, whatever ``debiased`` says.
        kernel : {"bartlett", "parzen", "qs"}, optional
            For Driscoll–Kraay; by default Bartlett's.
        bandwidth : float, optional
            For Driscoll–Kraay, the number of lags; by default ⌊4 (T/100)^(2/9)⌋.
        n_boot : int, optional
            Bootstrap draws; by default 200.
        cov_kwds : dict, optional
            statsmodels' way to pass ``groups``, ``use_correction`` and ``maxlags``.
        n_starts : int, optional
            Starts of the search, and descents in each of its rounds; by default 32.
        max_iter : int, optional
            The limit on the steps of one descent, or on the Classifier-Lasso's cycles; by default 1,000.
        seed : int or Generator, optional
            Seeds the search and the bootstrap. The default is a fixed seed.
        n_jobs : int, optional
            joblib workers for the bootstrap, for ``select_n_groups``, and for choosing the number of groups by least
            squares or the Classifier-Lasso. Results do not depend on it.
        progress : bool, optional
            Show a progress bar. By default one appears after two seconds, in a terminal or a notebook.

        Returns
        -------
        GroupedPanelResults

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> res = model.fit(method="soft")
        >>> res.group_sizes.to_dict()
        {1: 39, 2: 9}
        >>> res.params.round(2).to_dict()
        {'growth[g1]': -0.35, 'growth[g2]': -0.1}
        """
        keywords = FitKeywords(
            method=method,
            membership=membership,
            start=start,
            penalty=penalty,
            weighting=weighting,
            bias_correction=bias_correction,
            cov_type=cov_type,
            clusters=clusters,
            debiased=debiased,
            use_t=use_t,
            kernel=kernel,
            bandwidth=bandwidth,
            n_boot=n_boot,
            cov_kwds=cov_kwds,
            n_starts=n_starts,
            max_iter=max_iter,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        options = read_fit_options(keywords, regression_for(self._metadata.columns))
        if isinstance(membership, GroupedResults):
            return self._results(self._fitter(options).at_probabilities_of(membership._fit, self.n_groups))
        selects = self.n_groups is None and options.membership is None
        state = self._fitter(options).fit(Selecting() if selects else self.n_groups)
        if selects:
            warn_of_unstated_method(keywords)
        warn_of_invented_groups(state)
        return self._results(state)

    @strict_keywords
    def evaluate(self, group_params: Any, common_params: Any = None) -> GroupedPanelResults:
        """Results at coefficients that were estimated elsewhere.

        The effects are estimated and each unit joins its best group, which may leave a group empty.
        Standard errors are NaN.

        Parameters
        ----------
        group_params : DataFrame or array
            One row for each group, in the order to keep, and one column for each term.
        common_params : Series, dict or array, optional
            Required if the model has common terms.

        Returns
        -------
        GroupedPanelResults

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula(
        ...     "excess ~ 0 + market", datasets.french(), entity="portfolio", time="month"
        ... )
        >>> int(model.evaluate([[0.7], [1.2]]).membership["Utils"])
        1
        """
        state = evaluate(require_data(self._data), self._metadata, self.n_groups, group_params, common_params)
        return self._results(state)

    def select_n_groups(
        self,
        candidates: Iterable[int] | None = None,
        criterion: Literal["ssp", "bic"] | None = None,
        **fit_options: Any,
    ) -> GroupSelection:
        """Fit several numbers of groups and choose one by an information criterion.

        Parameters
        ----------
        candidates : iterable of int, optional
            By default 1 to 8, or to half the number of units if that is less.
        criterion : {"ssp", "bic"}, optional
            That of Su, Shi and Phillips, or of Bonhomme and Manresa. The default is ``"ssp"``, which
            charges only for slopes. With ``GroupTimeEffects``, or no group-specific slope, it is ``"bic"``.
            The soft estimator and the mixture have a BIC of their own, and no other criterion.
        **fit_options
            Passed to :meth:`fit`.

        Returns
        -------
        GroupSelection

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())
        >>> selection = model.select_n_groups([1, 2, 3], method="soft")
        >>> selection.n_groups
        2
        >>> selection.table["bic"].round().to_dict()
        {1: 190.0, 2: 176.0, 3: 184.0}
        """
        keywords = FitKeywords.from_mapping(fit_options, "select_n_groups()")
        options = read_fit_options(keywords, regression_for(self._metadata.columns))
        if options.membership is not None:
            raise OptionError("membership= and start= fix the number of groups, so there is nothing to select.")
        state = self._fitter(options).fit(Selecting(candidates, criterion, shows_table=True))
        warn_of_unstated_method(keywords)
        warn_of_invented_groups(state)
        return selection_of(self._results(state), partial(self._fit_with, options))

    def _fitter(self, options: FitOptions) -> LinearFitter:
        return LinearFitter(require_data(self._data), self._metadata, options)

    def _fit_with(self, options: FitOptions, n_groups: int) -> GroupedPanelResults:
        results = self._results(self._fitter(options).fit(n_groups))
        results.model.n_groups = n_groups
        return results

    @strict_keywords
    def homogeneity_test(self, kind: Literal["robust", "pesaran-yamagata"] = "robust") -> HomogeneityTest:
        """Test that all units have the same slopes. If they do, there are no groups to find.

        Parameters
        ----------
        kind : {"robust", "pesaran-yamagata"}
            The robust test compares the units' own slopes on whitened data with their variances. Pesaran and
            Yamagata's (2008) Δ assumes independent errors, and rejects far too often under serial correlation.

        Returns
        -------
        HomogeneityTest

        Examples
        --------
        >>> from gpanel import GroupedPanelOLS, datasets
        >>> model = GroupedPanelOLS.from_formula(
        ...     "excess ~ market + EntityEffects", datasets.french(), entity="portfolio", time="month"
        ... )
        >>> model.homogeneity_test().pvalue < 0.001
        True
        """
        choice("kind", kind, ("robust", "pesaran-yamagata"))
        return homogeneity_test(require_data(self._data), self._metadata, kind)
