"""At given memberships, the fit is OLS with explicit interactions and dummies."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import PanelOLS
from numpy.testing import assert_allclose
from panels import explicit_design, explicit_ols, make_panel, model, truth
from scipy import stats

from gpanel import GroupedPanelOLS, InferenceWarning, OptionError

TERMS = {"entity": "EntityEffects", "time": "TimeEffects", "group": "GroupTimeEffects"}
EFFECTS = [(), ("entity",), ("time",), ("entity", "time"), ("group",), ("entity", "group")]
SHAPES = {
    "balanced": {},
    "unbalanced": {"drop": 0.2},
    "nested": {"drop": 0.1, "nested": True},
    "long": {"n_units": 9, "n_periods": 40, "drop": 0.1},
}


def close(actual, expected):
    assert_allclose(actual, expected, rtol=1e-8, atol=1e-10 * np.abs(np.asarray(expected)).max())


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("effects", EFFECTS, ids="+".join)
@pytest.mark.parametrize("shape", SHAPES)
def test_against_statsmodels(shape, effects, weights):
    data = make_panel(1, **SHAPES[shape])
    formula = " + ".join(["y ~ 0 + x1 + x2", *(TERMS[name] for name in effects)])
    ours = model(data, formula, unit="unit", common="w", weights=weights)
    explicit, k = explicit_ols(data, data["group"], weights, common=["w"], effects=effects), 7

    def compare(options, **theirs):
        res, expected = ours.fit(membership=truth(data, "unit"), **options), explicit.fit(**theirs)
        close(res.cov_params(), expected.cov_params()[:k, :k])
        return res, expected

    res, expected = compare({"cov_type": "unadjusted"})
    close(res.params, expected.params[:k])
    close(res.resid, expected.resid)
    close(res.fittedvalues, expected.fittedvalues)
    close(res.predict(data), expected.fittedvalues)
    close(res.conf_int(0.1), expected.conf_int(0.1)[:k])
    assert_allclose(res.pvalues, expected.pvalues[:k], rtol=1e-6)
    for name in ("ssr", "df_resid", "df_model", "nobs", "rsquared", "rsquared_adj"):
        close(getattr(res, name), getattr(expected, name))
    compare({"cov_type": "HC1"}, cov_type="HC1")
    compare({"cov_type": "robust", "debiased": False}, cov_type="HC0")
    for clusters in ("id", "region", "t", ["id", "t"], ["region", "t"]):
        keywords = {"groups": data[clusters].to_numpy(), "use_correction": False}
        expected = explicit.fit(cov_type="cluster", cov_kwds=keywords).cov_params()[:k, :k]
        values, vectors = np.linalg.eigh(expected)
        if (data.groupby("group")["region"].nunique() > 1).all():
            indefinite = values[0] < -1e-10 * values[-1]
            with pytest.warns(InferenceWarning, match="negative eigenvalues") if indefinite else nullcontext():
                res = ours.fit(membership=truth(data, "unit"), clusters=clusters, debiased=False)
            close(res.cov_params(), vectors * np.maximum(values, 0) @ vectors.T)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "qs"])
@pytest.mark.parametrize("bandwidth", [None, 4])
def test_driscoll_kraay_against_linearmodels(kernel, bandwidth, weights):
    data = make_panel(2, n_periods=25, drop=0.1)
    indexed = data.set_index(["id", "t"])
    exog = pd.DataFrame(explicit_design(data, data["group"]), index=indexed.index)
    options = {"cov_type": "kernel", "kernel": kernel, "bandwidth": bandwidth}
    expected = PanelOLS(
        indexed["y"], exog, weights=weights and indexed[weights], entity_effects=True, time_effects=True
    ).fit(**options)
    res = model(data, "y ~ x1 + x2 + EntityEffects + TimeEffects", weights=weights).fit(
        membership=truth(data), **options
    )
    close(res.params, expected.params)
    close(res.cov_params(), expected.cov)


def test_grunfeld_standard_error():
    data = sm.datasets.grunfeld.load_pandas().data.query("firm != 'American Steel'")
    formula = "invest ~ capital + EntityEffects + TimeEffects"
    res = GroupedPanelOLS.from_formula(formula, data, 1, entity="firm", time="year").fit()
    assert res.bse["capital[g1]"] == pytest.approx(0.06328129, abs=5e-9)
    assert res.pvalues.iloc[0] == pytest.approx(2 * stats.t.sf(res.tvalues.iloc[0], 9), rel=1e-10)


@pytest.mark.parametrize(
    ("effects", "clusters", "count", "parameters"),
    [
        ("0", "id", 18, 6),
        ("EntityEffects", "id", 18, 6 + 1),
        ("EntityEffects", "region", 5, 6 + 1),
        ("EntityEffects", "t", 12, 6 + 18),
        ("EntityEffects + TimeEffects", "id", 18, 6 + 12),
        ("EntityEffects + TimeEffects", "t", 12, 6 + 18),
        ("EntityEffects + TimeEffects", ["id", "t"], 12, 6 + 1),
        ("GroupTimeEffects", "id", 18, 6 + 36),
    ],
)
def test_small_sample_rule(effects, clusters, count, parameters):
    data = make_panel(3)
    ours, n = model(data, f"y ~ x1 + x2 + {effects}"), len(data)
    plain, corrected = (ours.fit(membership=truth(data), clusters=clusters, debiased=flag) for flag in (False, True))
    close(corrected.cov_params(), plain.cov_params() * count / (count - 1) * (n - 1) / (n - parameters))
    assert corrected.df_resid_inference == count - 1


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("common", ["w", "1 + w"])
@pytest.mark.parametrize("time_effects", [False, True])
def test_intercept_against_linearmodels(common, time_effects, weights):
    data = make_panel(4, drop=0.2).assign(one=1.0)
    data[["y", "x1", "w"]] += [5, 3, -2]
    terms = {"slopes": ["one", "x1"], "common": ["w"]} if common == "w" else {"slopes": ["x1"], "common": ["one", "w"]}
    indexed = data.set_index(["id", "t"])
    exog = pd.DataFrame(explicit_design(data, data["group"], **terms), index=indexed.index)
    expected = PanelOLS(indexed["y"], exog, weights=weights and indexed[weights], time_effects=time_effects)
    expected = expected.fit(cov_type="robust")
    ours = model(data, "y ~ x1" + " + TimeEffects" * time_effects, common=common, weights=weights)
    res = ours.fit(membership=truth(data), cov_type="robust")
    close(res.params, expected.params)
    close(res.cov_params(), expected.cov)
    assert ("Intercept" in res.common_params) == (common != "w")


def test_panels_in_two_unconnected_parts():
    data = make_panel(5).query("(id < 9) == (t < 7)")
    res = model(data, "y ~ x1 + x2 + EntityEffects + TimeEffects").fit(membership=truth(data), cov_type="unadjusted")
    expected = explicit_ols(data, data["group"], effects=("entity", "time")).fit()
    close(res.bse, expected.bse[:6])
    assert res.df_resid == expected.df_resid


def test_many_blocks_give_what_one_does():
    data = make_panel(6, n_units=900, n_periods=30, drop=0.1, nested=True)
    indexed = data.set_index(["id", "t"])
    exog = pd.DataFrame(explicit_design(data, data["group"]), index=indexed.index)
    theirs = PanelOLS(indexed["y"], exog, entity_effects=True, time_effects=True)
    expected = theirs.fit(
        cov_type="clustered", clusters=indexed[["unit", "region"]], debiased=False, auto_df=False, count_effects=False
    )
    ours = model(data, "y ~ x1 + x2 + EntityEffects + TimeEffects", unit="unit")
    res = ours.fit(membership=truth(data, "unit"), clusters=["unit", "region"], debiased=False)
    close(res.params, expected.params)
    close(res.cov_params(), expected.cov)


def test_tests_from_strings():
    data = make_panel(7)
    res = model(data, "y ~ x1 + np.exp(x2 / 9) + EntityEffects").fit(membership=truth(data), cov_type="nonrobust")
    expected = explicit_ols(data.assign(x2=np.exp(data["x2"] / 9)), data["group"], effects=["entity"]).fit()
    rows = np.zeros((2, len(expected.params)))
    rows[0, [0, 2]], rows[1, 1] = [1, -1], 1
    ours, theirs = res.t_test("x1[g1] = x1[g2]"), expected.t_test(rows[:1])
    assert_allclose([ours.tvalue.item(), ours.pvalue], [theirs.tvalue.item(), theirs.pvalue], rtol=1e-7)
    joint, theirs = "x1[g1] = x1[g2], np.exp(x2 / 9)[g1] = 4", expected.f_test((rows, [0, 4]))
    for ours in (res.f_test(joint), res.wald_test(joint), res.f_test((rows[:, :6], [0, 4]))):
        assert_allclose([ours.statistic, ours.pvalue], [theirs.statistic, theirs.pvalue], rtol=1e-7)
    assert_allclose(res.wald_test(joint, use_f=False).statistic, 2 * theirs.statistic)
    assert "c0" in str(res.t_test(np.eye(6)))
    with pytest.raises(OptionError, match=r"x1\[g1\]"):
        res.t_test("x1[g7] = 0")


def test_statsmodels_spelling_of_clusters():
    data = make_panel(8).sample(frac=1, random_state=0)
    expected = model(data).fit(clusters="region").bse
    for groups in (data["region"], data["region"].sort_index(), data["region"].to_numpy(), "region"):
        close(model(data).fit(cov_type="cluster", cov_kwds={"groups": groups}).bse, expected)


def test_without_a_formula():
    data = make_panel(9, drop=0.1, nested=True)
    expected = model(data, "y ~ x1 + x2 + TimeEffects", common="w", unit="unit", weights="weight").fit()
    indexed = sm.add_constant(data.set_index(["unit", "id", "t"]))
    options = {"exog_common": indexed[["w"]], "entity": "id", "time": "t", "unit": "unit", "weights": indexed["weight"]}
    res = GroupedPanelOLS(
        indexed["y"], indexed[["const", "x1", "x2"]].iloc[::-1], 3, time_effects=True, **options
    ).fit()
    close(res.params, expected.params)
    close(res.predict(indexed), expected.fittedvalues)
    assert list(res.params.index[[0, 1, -1]]) == ["const[g1]", "x1[g1]", "w"]

    keys = {"entity": data["id"].to_numpy(), "time": data["t"].to_numpy()}
    bare = GroupedPanelOLS(data["y"].to_numpy(), data[["x1", "x2"]].to_numpy(), 3, entity_effects=True, **keys).fit()
    pd.testing.assert_series_equal(bare.params, model(data).fit().params)
    assert bare.model.endog_names == "y"
