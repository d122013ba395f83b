"""A new estimator, covariance, criterion, variance or critical value is one entry in its registry."""

import inspect
from dataclasses import fields, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import make_panel, model
from scipy import stats

from gpanel import GroupedPanelOLS, OptionError
from gpanel.fitting.covariances import COVARIANCES, CovarianceType
from gpanel.fitting.estimators import ESTIMATORS, Estimator, Partition
from gpanel.fitting.fit_options import FitKeywords
from gpanel.grouping.criteria import CRITERIA, Criterion
from gpanel.membership.paper.variances import VARIANCES, Variance
from gpanel.membership.tails.critical_values import CRITICAL_VALUES, BonferroniTails
from gpanel.regression.covariance.base import Covariance

DATA = make_panel(n_units=36, n_periods=30)


def deal_in_turn(task):
    return Partition(np.arange(task.products.panel.n_units) % task.n_groups)


def test_a_new_estimator(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "deal", Estimator("Dealt in turn", deal_in_turn))
    res = model(DATA, n_groups=2).fit(method="deal")
    assert res.membership[::2].nunique() == res.membership[1::2].nunique() == 1
    assert "Dealt in turn" in str(res.summary())
    assert model(DATA).select_n_groups(range(1, 6), method="deal").n_groups == 3
    with pytest.raises(OptionError, match="'deal'"):
        model(DATA).fit(method="unknown")
    with pytest.raises(OptionError, match="n_starts= belongs to method='kmeans'"):
        model(DATA).fit(method="deal", n_starts=3)


def test_a_new_covariance(monkeypatch):
    def quarter(estimate, options):
        return Covariance(np.eye(len(estimate.reported.vector)) / 4, df=7)

    monkeypatch.setitem(COVARIANCES, "half", CovarianceType("one half each", quarter, aliases=("0.5",)))
    res = model(DATA).fit(cov_type="0.5")
    assert res.cov_type == "half"
    assert_allclose(res.conf_int()[1] - res.params, stats.t(7).ppf(0.975) / 2)
    assert "Standard errors are one half each; tests use t(7)." in " ".join(res.summary().notes)
    with pytest.raises(OptionError, match="clusters= belongs to cov_type='clustered'"):
        model(DATA).fit(cov_type="half", clusters="region")


@pytest.mark.usefixtures("pyplot")
def test_a_new_criterion(monkeypatch):
    monkeypatch.setitem(CRITERIA, "two", Criterion("Taste for two", lambda fits: np.abs(fits.n_groups - 2.0)))
    selection = model(DATA).select_n_groups(range(1, 5), criterion="two")
    assert selection.n_groups == 2
    assert list(selection.table["two"]) == [1, 0, 1, 2]
    assert "The least value of the Taste for two wins" in str(selection.summary())
    assert "The Taste for two chose" in str(selection.best.summary())
    assert selection.plot().axes[0].get_ylabel() == "Taste for two"


def test_a_new_variance_and_new_critical_values(monkeypatch):
    def fourfold(fit, options):
        evidence = VARIANCES["hac"].evidence(fit, options)
        return replace(evidence, statistics=evidence.statistics / 2)

    class NeverReject(BonferroniTails):
        label = "Timid"

        def at_least(self, tail):
            return np.ones_like(super().at_least(tail))

    monkeypatch.setitem(VARIANCES, "fourfold", Variance("Fourfold", fourfold, note="A toy variance."))
    monkeypatch.setitem(CRITICAL_VALUES, "timid", NeverReject)
    res = model(DATA).fit()
    cs = res.membership_cs(variance="fourfold", critical_values="timid")
    assert_allclose(2 * cs.statistics, res.membership_cs().statistics)
    assert (cs.cardinality == 3).all()
    assert all(text in str(cs.summary()) for text in ("Fourfold", "Timid", "A toy variance."))


def test_select_n_groups_has_the_defaults_of_fit():
    parameters = inspect.signature(GroupedPanelOLS.fit).parameters
    defaults = {name: parameter.default for name, parameter in parameters.items() if name != "self"}
    assert defaults == {field.name: field.default for field in fields(FitKeywords)}
