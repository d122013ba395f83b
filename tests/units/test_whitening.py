"""GLS, and sets that let a unit's entities be correlated, against dense matrices."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import dummies, explicit_design, kernel_matrix, literal_residuals, make_panel, model, truth
from scipy import linalg, optimize, stats

from gpanel import DataError, OptionError

pytestmark = pytest.mark.usefixtures("one_blas_thread")

TERMS = {
    "0": [],
    "EntityEffects": ["entity"],
    "0 + TimeEffects": ["time"],
    "EntityEffects + TimeEffects": ["entity", "time"],
}


def autoregressive(rows, rho):
    """The covariance of AR(1) errors with innovations of variance 1, on the calendar and by entity."""
    t = rows["t"].to_numpy()
    entity = rows["id"].to_numpy()
    return rho ** np.abs(t[:, None] - t) * (entity[:, None] == entity) / (1 - rho**2)


def whitener(rows, rho, weights):
    return np.linalg.inv(np.linalg.cholesky(autoregressive(rows, rho))) * np.sqrt(np.asarray(weights))


@pytest.mark.parametrize("terms", TERMS)
def test_gls_at_given_groups_is_statsmodels_gls(terms):
    data = make_panel(0, n_periods=14, drop=0.15, nested=True)
    ours = model(data, f"y ~ x1 + x2 + {terms}", common="w", unit="unit", weights="weight")
    res = ours.fit(membership=truth(data, "unit"), weighting="gls", debiased=False)
    assert 0.2 < res.rho < 0.6
    whiten = whitener(data, res.rho, data["weight"] * data["unit"].map(res.unit_weights))
    design = explicit_design(data, data["group"], common=["w"], effects=TERMS[terms])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["id"], "use_correction": False}}
    expected = sm.OLS(whiten @ data["y"], whiten @ design).fit(**options)
    assert_allclose(res.params, expected.params[:7], rtol=1e-8)
    assert_allclose(res.bse, expected.bse[:7], rtol=1e-7)
    assert_allclose([res.ssr, res.df_resid], [expected.ssr, expected.df_resid], rtol=1e-8)
    assert_allclose(res.fittedvalues, design @ expected.params, atol=1e-8)
    assert_allclose(res.predict(data), res.fittedvalues, atol=1e-8)

    own = explicit_design(data, data["unit"], common=["w"], effects=TERMS[terms])
    whiten = whitener(data, res.rho, data["weight"])
    by_unit = data.assign(square=sm.OLS(whiten @ data["y"], whiten @ own).fit().resid ** 2).groupby("unit")
    df = by_unit.size() - 2 - by_unit["id"].nunique() * ("entity" in TERMS[terms])
    assert_allclose(1 / res.unit_weights, by_unit["square"].sum() / df, rtol=1e-7)


def test_gls_with_an_intercept_beside_time_effects():
    data = make_panel(0, drop=0.1).assign(one=1.0)
    res = model(data, "y ~ x1 + x2 + TimeEffects").fit(membership=truth(data), weighting="gls")
    whiten = whitener(data, res.rho, data["id"].map(res.unit_weights))
    design = np.hstack([explicit_design(data, data["group"], ("one", "x1", "x2")), dummies(data["t"])[:, 1:]])
    expected = sm.OLS(whiten @ data["y"], whiten @ design).fit()
    assert_allclose(res.fittedvalues, design @ expected.params, atol=1e-8)
    assert_allclose([res.df_resid, res.ssr], [expected.df_resid, expected.ssr])


@pytest.mark.parametrize("terms", ["0", "EntityEffects"])
def test_rho_maximises_the_restricted_likelihood(terms):
    data = make_panel(1, drop=0.15)

    def deviance(rho):
        """From the likelihood of contrasts that are free of the regressors, which is REML's definition."""
        total = 0.0
        for _, rows in data.groupby("id"):
            design = rows[["x1", "x2"]].assign(level=float(terms != "0")) * np.sqrt(rows[["weight"]].to_numpy())
            contrasts = linalg.null_space(design.T)
            covariance = contrasts.T @ autoregressive(rows, rho) @ contrasts
            y = contrasts.T @ (rows["y"] * np.sqrt(rows["weight"]))
            total += len(y) * np.log(y @ np.linalg.solve(covariance, y)) + np.linalg.slogdet(covariance)[1]
        return total

    expected = optimize.minimize_scalar(deviance, bounds=(-0.95, 0.99), options={"xatol": 1e-8}).x
    res = model(data, f"y ~ x1 + x2 + {terms}", weights="weight").fit(weighting="gls")
    assert res.rho == pytest.approx(expected, abs=2e-4)


def test_a_random_walk_reaches_the_upper_bound():
    data = make_panel(0, n_units=60, n_periods=20, noise=0.0)
    steps = pd.Series(np.random.default_rng(5).normal(size=len(data))) + data["id"] % 3
    assert model(data.assign(y=data["y"] + steps.groupby(data["id"]).cumsum())).fit(weighting="gls").rho == 0.99


def unit_kernel(rows, bandwidth):
    return kernel_matrix(rows.assign(id=0), bandwidth)


@pytest.mark.parametrize("target", ["true", "nearest"])
@pytest.mark.parametrize(("variance", "bandwidth"), [("hac", 3.0), ("robust", 1e-9)])
def test_the_papers_variance_by_unit(variance, bandwidth, target):
    data = make_panel(2, n_periods=20, drop=0.1, nested=True)
    res = model(data, unit="unit").fit(membership=truth(data, "unit"))
    options = {"bandwidth": bandwidth} if variance == "hac" else {}
    cs = res.membership_cs(variance=variance, cluster="unit", target=target, critical_values="sns", **options)
    for unit, rows in data.groupby("unit"):
        u = literal_residuals(rows, res)
        n_periods = rows["t"].nunique()
        for g in range(3):
            d = u[:, [g]] * (u[:, [g]] - u) if target == "true" else (u[:, [g]] ** 2 - u**2) / 2
            d = pd.DataFrame(np.delete(d, g, axis=1))
            centred = (d - d.groupby(rows["id"].to_numpy()).transform("mean")).to_numpy()
            statistic = (d.sum() / np.sqrt(np.diag(centred.T @ unit_kernel(rows, bandwidth) @ centred))).max()
            tail = 2 * stats.t.sf(statistic * np.sqrt(1 - 1 / n_periods), n_periods - 1)
            assert_allclose(cs.tail_probabilities.iloc[unit, g], min(tail, 1), rtol=1e-6)


def test_the_adjusted_variance_by_unit(monkeypatch):
    monkeypatch.setattr("gpanel.membership.paper.adjusted.slope_error", lambda *_: np.zeros((3, 2, 2)))
    monkeypatch.setattr("gpanel.membership.paper.adjusted.pooled_autocorrelation", lambda *_: 0.4)
    data = make_panel(2, n_periods=20, noise=2.0, drop=0.1, nested=True)
    res = model(data, unit="unit").fit(membership=truth(data, "unit"))
    found = res.membership_cs(variance="adjusted", cluster="unit", bandwidth=3.0).tail_probabilities
    expected = np.ones(found.shape)
    for unit, rows in data.groupby("unit"):
        u = literal_residuals(rows, res)
        own = np.hstack([rows[["x1", "x2"]], dummies(rows["id"])])
        maker = np.eye(len(rows)) - own @ np.linalg.pinv(own)
        e = maker @ u[:, 0]
        kernel = unit_kernel(rows, 3.0)
        working = autoregressive(rows, 0.4)
        for g, h in np.argwhere(~np.eye(3, dtype=bool)):
            z = u[:, g] - u[:, h]
            variance = (z * e) @ kernel @ (z * e) * (z @ working @ z) / (z @ (kernel * (maker @ working @ maker)) @ z)
            df = np.clip((z @ z) ** 2 / (z**2 @ kernel**2 @ z**2), 1, min(np.trace(maker), rows["t"].nunique() - 1))
            expected[unit, g] = min(expected[unit, g], 2 * stats.t.sf(u[:, g] @ z / np.sqrt(variance), df))
    assert_allclose(found, expected, rtol=1e-6)


def test_defaults_follow_the_fit():
    ours = model(make_panel(n_periods=20, nested=True), unit="unit")
    for options, expected in [
        ({}, ("hac", "entity")),
        ({"weighting": "inverse-variance"}, ("hac", "entity")),
        ({"weighting": "gls"}, ("adjusted", "unit")),
        ({"weighting": "gls", "method": "classo", "penalty": 0.5}, ("adjusted", "unit")),
        ({"method": "mixture"}, ("adjusted", "unit")),
    ]:
        res = ours.fit(**options)
        procedure = res.membership_cs().procedure
        assert (procedure.variance, procedure.cluster) == expected
        assert res.membership_cs(variance="hac", cluster="entity").procedure.variance == "hac"


def test_what_cannot_be_whitened_is_refused():
    data = make_panel()
    with pytest.raises(OptionError, match="GroupTimeEffects"):
        model(data, "y ~ x1 + GroupTimeEffects").fit(weighting="gls")
    with pytest.raises(DataError, match="order of the periods"):
        model(data.assign(t=data["t"].map(lambda t: "abcdefghijklm"[t]))).fit(method="mixture")
    with pytest.raises(OptionError, match="cannot whiten"):
        model(data).fit(weighting="gls").to_linearmodels()
