"""EntityTrends and CommonFactors equal a regression with each entity's own copy of the series."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import (
    PUBLIC_DATA,
    assert_same,
    dummies,
    explicit_design,
    least_ssr_of_two_groups,
    make_panel,
    model,
    needs_public_data,
    truth,
)

import gpanel
from gpanel import DataError, DataWarning, FormulaError, IdentificationWarning, OptionError, datasets

TERMS = [
    "EntityTrends",
    "CommonFactors",
    "EntityTrends + TimeEffects",
    "CommonFactors + EntityTrends + TimeEffects",
]
SHAPES = {"balanced": {}, "unbalanced": {"drop": 0.15}, "nested": {"drop": 0.1, "nested": True}}


def series_of(data, terms, columns):
    series = [np.ones(len(data))]
    if "EntityTrends" in terms:
        series.append(data["t"].to_numpy() - 1.0)
    if "CommonFactors" in terms:
        series += list(data.groupby("t")[list(columns)].transform("mean").to_numpy().T)
    return series


def explicit(data, groups, terms, series, slopes=("x1", "x2"), common=()):
    nuisance = [dummies(data["id"]) * each[:, None] for each in series]
    nuisance += [dummies(data["t"])] * ("TimeEffects" in terms)
    left, values, _ = np.linalg.svd(np.hstack(nuisance), full_matrices=False)
    return np.hstack([explicit_design(data, groups, slopes, common), left[:, values > 1e-9]])


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("terms", TERMS)
@pytest.mark.parametrize("shape", SHAPES)
def test_against_statsmodels(shape, terms, weights):
    data = make_panel(1, n_units=12, n_periods=16, **SHAPES[shape])
    design = explicit(data, data["group"], terms, series_of(data, terms, ["y", "x1", "x2", "w"]), common=["w"])
    theirs = sm.WLS(data["y"].to_numpy(), design, 1.0 if weights is None else data[weights])
    expected = theirs.fit(cov_type="cluster", cov_kwds={"groups": data["id"], "use_correction": False})
    ours = model(data, f"y ~ x1 + x2 + {terms}", unit="unit", common="w", weights=weights)
    res = ours.fit(membership=truth(data, "unit"), debiased=False)
    assert_allclose(res.params, expected.params[:7], rtol=1e-8)
    assert_allclose(res.bse, expected.bse[:7], rtol=1e-8)
    assert_allclose(res.resid, expected.resid, atol=1e-9)
    assert_allclose(res.predict(data), expected.fittedvalues, atol=1e-9)
    assert res.df_resid == expected.df_resid
    # As in fixest, only the entities' constants go uncounted.
    n, clusters = len(data), data["id"].nunique()
    scale = clusters / (clusters - 1) * (n - 1) / (expected.df_resid + clusters - 1)
    assert_allclose(ours.fit(membership=truth(data, "unit")).bse, res.bse * np.sqrt(scale), rtol=1e-8)


@pytest.mark.parametrize("terms", TERMS)
def test_gls_is_least_squares_with_the_ar1_covariance(terms):
    data = make_panel(2, n_units=9, n_periods=40, drop=0.1)
    res = model(data, f"y ~ x1 + x2 + {terms}").fit(membership=truth(data), weighting="gls")
    t, entity = data["t"].to_numpy(), data["id"].to_numpy()
    sigma = res.rho ** np.abs(t[:, None] - t) * (entity[:, None] == entity) / res.unit_weights[entity].to_numpy()
    design = explicit(data, data["group"], terms, series_of(data, terms, ["y", "x1", "x2"]))
    assert res.rho > 0.1
    assert_allclose(res.params, sm.GLS(data["y"].to_numpy(), design, sigma).fit().params[:6], rtol=1e-7)


@pytest.mark.parametrize("terms", TERMS)
def test_the_search_equals_enumeration(terms):
    data = make_panel(3, n_units=7, n_periods=12, n_groups=2, noise=2.0, drop=0.05)
    effects = explicit(data, 0 * data["id"], terms, series_of(data, terms, ["y", "x1", "x2"]))[:, 2:]
    least = least_ssr_of_two_groups(data, effects)
    assert_allclose(model(data, f"y ~ x1 + x2 + {terms}", 2).fit(cov_type="robust").ssr, least, rtol=1e-9)


def test_pooled_cce_on_munnell_matches_plm():
    raw = datasets.munnell()
    data = np.log(raw[["GSP", "P_CAP", "PC", "EMP"]]).assign(UNEMP=raw["UNEMP"], id=raw["STATE"], t=raw["YR"])
    slopes = ["P_CAP", "PC", "EMP", "UNEMP"]
    res = model(data, f"GSP ~ {' + '.join(slopes)} + CommonFactors", 1).fit()
    design = explicit(data, 0 * data["t"], "", series_of(data, "CommonFactors", ["GSP", *slopes]), slopes)
    assert_allclose(res.params, np.linalg.lstsq(design, data["GSP"], rcond=None)[0][:4], atol=1e-9)
    # Two of plm's figures are one unit off in the last digit, from gpanel's and from the explicit regression's alike.
    assert_allclose(res.params, [0.0432375, 0.0363922, 0.8209631, -0.0020925], atol=1e-7)


@needs_public_data
def test_pooled_cce_on_house_prices_matches_plm():
    data = pd.read_csv(PUBLIC_DATA / "house_prices_us.csv")
    res = model(data, "np.log(price) ~ np.log(income) + CommonFactors", 1, entity="state", time="year").fit()
    assert_allclose([res.params.iloc[0], res.ssr], [1.1994065, 6.8850969], atol=6e-8)


@pytest.mark.parametrize("lagged", ["lag(y)", "previous"])
def test_a_lagged_outcome_brings_lags_of_the_means(lagged):
    data = make_panel(4, n_units=8, n_periods=28)
    data["previous"] = data.groupby("id")["y"].shift()
    res = model(data, f"y ~ x1 + {lagged} + CommonFactors", 1).fit()
    rows = data.dropna()
    means = rows.groupby("t")[["y", "x1", "previous"]].mean()
    lags = pd.concat([means.shift(k) for k in range(4)], axis=1).dropna()
    rows = rows[rows["t"].isin(lags.index)]
    series = [np.ones(len(rows)), *lags.loc[rows["t"]].to_numpy().T]
    expected = sm.OLS(rows["y"], explicit(rows, 0 * rows["id"], "", series, ("x1", "previous"))).fit()
    assert_allclose(res.params, expected.params[:2], rtol=1e-8)
    assert (res.nobs, res.df_resid) == (8 * 24, expected.df_resid)
    assert "3 lags" in str(res.summary())


@pytest.mark.parametrize("method", ["kmeans", "mixture", "classo"])
def test_each_entitys_own_trend_changes_nothing(method):
    data = make_panel(5, n_periods=20, drop=0.1)
    trending = data.assign(y=data["y"] + np.sin(data["id"]) * data["t"], t=data["t"] + 1990).sample(
        frac=1, random_state=0
    )
    plain, moved = (
        model(each, "y ~ x1 + x2 + EntityTrends + TimeEffects").fit(method=method) for each in (data, trending)
    )
    assert list(plain.membership) == list(truth(data))
    assert_same(moved, plain, rtol=1e-5)


def test_the_effects_are_each_entitys_intercept_and_trend():
    data = make_panel(6, drop=0.1)
    data = data[(data["id"] != 0) | (data["t"] == 5)]
    res = model(data, "y ~ x1 + EntityTrends", 1).fit()
    rows = data[data["id"] == 3]
    trend, effect = np.polyfit(rows["t"] - 1, rows["y"] - res.params.iloc[0] * rows["x1"], 1)
    assert_allclose(res.entity_effects.loc[3, ["effect", "trend"]], [effect, trend])
    assert res.entity_effects.loc[0].isna().all()
    assert res.df_resid == len(data) - 1 - 2 * 17 - 1
    with pytest.warns(DataWarning, match="no estimated effect"):
        assert res.predict(data.head(1).assign(t=6)).isna().all()


@pytest.mark.parametrize("terms", TERMS[:2])
def test_dropping_singletons_keeps_the_coefficients(terms):
    data = make_panel(6)
    data = data[(data["id"] != 0) | (data["t"] <= 2)]
    kept, dropped = (model(data, f"y ~ x1 + {terms}", 1, drop_singletons=drop).fit() for drop in (False, True))
    assert dropped.nobs == kept.nobs - 2
    assert_allclose(dropped.params, kept.params)


@pytest.mark.parametrize("terms", TERMS[1:3])
def test_select_diagnose_check_save_and_load(terms):
    data = make_panel(7, n_units=24, n_periods=25, noise=0.3)
    res = model(data, f"y ~ x1 + x2 + {terms}", None).select_n_groups([3], method="mixture").best
    assert list(res.membership) == list(truth(data))
    assert len(res.diagnostics().table) == 4
    assert res.coverage_check(3, seed=0).coverage == 1
    res.save(file := io.BytesIO())
    for again in (gpanel.load(file), pickle.loads(pickle.dumps(res))):
        assert_same(again, res)
        assert again.entity_effects.equals(res.entity_effects)
        assert again.predict(data).equals(res.predict(data))
        assert str(again.summary()) == str(res.summary())


def test_a_mean_that_is_only_rounding_is_no_factor():
    data = make_panel(8)
    data["x2"] -= data.groupby("t")["x2"].transform("mean")
    res = model(data, "y ~ x1 + x2 + CommonFactors", 1).fit()
    assert list(res.entity_effects) == ["effect", "mean(y)", "mean(x1)"]


def test_warnings():
    data = make_panel(9)
    with pytest.warns(IdentificationWarning, match="'t'.*absorbed"):
        model(data, "y ~ x1 + t + EntityTrends", 1).fit()
    with pytest.warns(DataWarning, match="A trend rises by one for each period"):
        model(data[data["t"] != 4], "y ~ x1 + EntityTrends")


def test_refusals():
    data = make_panel(9)
    with pytest.raises(DataError, match=r"too few periods for CommonFactors.* 4 coefficients.* 3 usable rows"):
        model(data[data["t"] <= 3], "y ~ x1 + x2 + CommonFactors")
    with pytest.raises(DataError, match="no period has more than one entity"):
        model(data[data["id"] == 0], "y ~ x1 + CommonFactors", 1)
    with pytest.raises(FormulaError, match="GroupTimeEffects does not go with EntityTrends"):
        model(data, "y ~ x1 + EntityTrends + GroupTimeEffects")
    with pytest.raises(DataError, match="EntityTrends needs the order"):
        model(data.assign(t=data["t"].map(dict(enumerate("_abcdefghijkl")))), "y ~ x1 + EntityTrends")
    with pytest.raises(OptionError, match="no counterpart"):
        model(data, "y ~ x1 + EntityTrends", 1).fit().to_linearmodels()


def without_period_means(data, name, level=0.0, dtype=float):
    column = (data[name] + level).astype(dtype)
    return column - column.groupby(data["t"]).transform("mean")


# Columns whose period means, in exact arithmetic, add nothing to the other series; and the means that do add something.
SPANNED_MEANS = {
    "all zero": (lambda d: {name: without_period_means(d, name) for name in ("y", "x1", "x2")}, []),
    "the outcome's": (lambda d: {"y": without_period_means(d, "y")}, ["x1", "x2"]),
    "constant": (lambda d: {"x1": without_period_means(d, "x1") + 50}, ["y", "x2"]),
    "taken out in single precision": (lambda d: {"x1": without_period_means(d, "x1", 300, "float32")}, ["y", "x2"]),
    "proportional": (lambda d: {"x1": d["x1"] + 40, "x2": d["x1"] + without_period_means(d, "x2")}, ["y", "x1"]),
    "a trend": (lambda d: {"x2": without_period_means(d, "x2") + d["t"] / 7}, ["y", "x1"]),
    "none": (lambda d: {"x1": d["x1"] + 1e4, "x2": d["x2"] * 1e-6}, ["y", "x1", "x2"]),
}


@pytest.mark.parametrize("stored", ["float32", "float64"])
@pytest.mark.parametrize("case", SPANNED_MEANS)
def test_single_precision_rounding_is_no_factor(case, stored):
    columns, means = SPANNED_MEANS[case]
    data = make_panel(4, n_units=30, n_periods=16)
    data = data.assign(**columns(data)).astype(dict.fromkeys(["y", "x1", "x2"], "float32"))
    terms = "CommonFactors + EntityTrends"
    res = model(data.astype(dict.fromkeys(["y", "x1", "x2"], stored)), f"y ~ x1 + x2 + {terms}", 1).fit()
    assert list(res.entity_effects.columns) == ["effect", "trend", *(f"mean({name})" for name in means)]
    data = data.astype(float)
    data[["x1", "x2"]] = (data[["x1", "x2"]] - data[["x1", "x2"]].mean()) / data[["x1", "x2"]].std()
    design = explicit(data, 0 * data["id"], terms, series_of(data, terms, means))
    assert_allclose(res.resid, sm.OLS(data["y"].to_numpy(), design).fit().resid, atol=1e-7)
