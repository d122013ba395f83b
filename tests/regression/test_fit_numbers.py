"""Effects, predictions, measures of fit and reference distributions, against regressions with explicit dummies."""

from itertools import combinations_with_replacement

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from linearmodels import PanelOLS
from numpy.testing import assert_allclose
from panels import dummies, explicit_design, explicit_ols, make_panel, model, reloaded, truth
from scipy import stats

pytestmark = pytest.mark.usefixtures("one_blas_thread")

DATA = make_panel(0, n_units=21, n_periods=14, drop=0.1)
TERMS = {"entity": "EntityEffects", "time": "TimeEffects", "group": "GroupTimeEffects"}
EFFECTS = [("entity",), ("time",), ("entity", "time"), ("group",)]

each_weighting = pytest.mark.parametrize("weights", [None, "weight"])


def fit(effects, weights=None, **options):
    formula = " + ".join(["y ~ 0 + x1 + x2", *(TERMS[name] for name in effects)])
    return model(DATA, formula, common="w", weights=weights).fit(membership=truth(DATA), **options)


def dummy_regression(effects, weights):
    """Slopes by group, the common coefficient, and the effects; beside entity effects, time effects average 0."""
    weight = DATA[weights].to_numpy() if weights else np.ones(len(DATA))
    cells = {"entity": DATA["id"], "time": DATA["t"], "group": DATA["t"] * 10 + DATA["group"]}
    blocks = [dummies(cells[name]) for name in effects]
    design = np.hstack([explicit_design(DATA, DATA["group"], common=["w"]), *blocks])
    params = sm.WLS(DATA["y"].to_numpy(), design, weight).fit().params
    found = dict(zip(effects, np.split(params[7:], [blocks[0].shape[1]]), strict=False))
    if len(effects) == 2:
        level = np.average(blocks[1] @ found["time"], weights=weight)
        found = {"entity": found["entity"] + level, "time": found["time"] - level}
    if "group" in found:
        found["group"] = found["group"].reshape(-1, 3)
    return params[:6].reshape(3, 2), params[6], found


@each_weighting
@pytest.mark.parametrize("effects", EFFECTS, ids="+".join)
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_effects_are_the_coefficients_of_the_dummies(effects, weights):
    res = fit(effects, weights)
    *_, expected = dummy_regression(effects, weights)
    assert (res.entity_effects is None) == ("entity" not in effects)
    assert (res.time_effects is None) == (effects == ("entity",))
    for name, values in expected.items():
        ours = res.entity_effects if name == "entity" else res.time_effects
        assert list(ours.index) == sorted(set(DATA["id" if name == "entity" else "t"]))
        assert_allclose(ours, values, atol=1e-9)


@pytest.mark.parametrize("effects", EFFECTS, ids="+".join)
@pytest.mark.parametrize("group", [None, 1, 2, 3])
@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_predictions_for_new_regressors(effects, group):
    slopes, common, found = dummy_regression(effects, "weight")
    new = DATA.sample(60, random_state=0).eval("x1 = x1 + 2").eval("w = -w").drop(columns="y")
    groups = new["group"].to_numpy() if group is None else np.full(len(new), group)
    systematic = (new[["x1", "x2"]] * slopes[groups - 1]).sum(axis=1) + common * new["w"]
    places = {"entity": new["id"], "time": new["t"] - 1, "group": (new["t"] - 1, groups - 1)}
    total = systematic + sum(found[name][places[name]] for name in effects)

    res = fit(effects, "weight")
    pd.testing.assert_series_equal(res.predict(new, group=group), total.rename("y"), rtol=1e-8)
    assert_allclose(res.predict(new, group=group, effects=False), systematic, rtol=1e-8)


def test_a_new_unit_is_predicted_in_the_group_of_that_label():
    labels = truth(DATA).map({1: "c", 2: "a", 3: "b"})
    res = model(DATA, common="w").fit(membership=labels)
    slopes, common, _ = dummy_regression(["entity"], None)
    new = pd.DataFrame({"id": [999], "t": [1], "x1": [2.0], "x2": [-3.0], "w": [0.5]})
    predicted = [res.predict(new, group=label, effects=False).item() for label in "cab"]
    assert_allclose(predicted, slopes @ [2, -3] + 0.5 * common, rtol=1e-8)


@each_weighting
def test_within_rsquared_against_linearmodels(weights):
    indexed = DATA.set_index(["id", "t"])
    exog = pd.DataFrame(explicit_design(DATA, DATA["group"], common=["w"]), index=indexed.index)
    expected = PanelOLS(indexed["y"], exog, weights=weights and indexed[weights], entity_effects=True).fit()
    assert fit(["entity"], weights).rsquared_within == pytest.approx(expected.rsquared_within, rel=1e-10)


@each_weighting
@pytest.mark.parametrize("effects", [("entity", "time"), ("entity", "group")], ids="+".join)
def test_within_rsquared_counts_what_time_effects_explain(effects, weights):
    full = explicit_ols(DATA, DATA["group"], weights, common=["w"], effects=effects).fit()
    levels = explicit_ols(DATA, DATA["group"], weights, slopes=(), effects=["entity"]).fit()
    assert fit(effects, weights).rsquared_within == pytest.approx(1 - full.ssr / levels.ssr, rel=1e-10)


@each_weighting
@pytest.mark.parametrize("effects", [*EFFECTS, ("entity", "group")], ids="+".join)
def test_rsquared_within_all_effects(effects, weights):
    full = explicit_ols(DATA, DATA["group"], weights, common=["w"], effects=effects).fit()
    alone = explicit_ols(DATA, DATA["group"], weights, slopes=(), effects=effects).fit()
    res = fit(effects, weights)
    for each in (res, reloaded(res, remove_data=True)):
        assert each.rsquared_within_all == pytest.approx(1 - full.ssr / alone.ssr, rel=1e-10)


@pytest.mark.parametrize(
    ("effects", "columns"),
    [("+ EntityTrends", "C(id) + C(id):t"), ("| id + region:t", "C(id) + C(region):C(t)"), ("| region", "C(region)")],
)
def test_rsquared_within_trends_and_absorbed_effects(effects, columns):
    res = model(DATA, f"y ~ x1 {effects}", 1).fit()
    design = patsy.dmatrix(columns, DATA)
    left = DATA["y"] - design @ np.linalg.lstsq(design, DATA["y"], rcond=1e-10)[0]
    expected = 1 - res.ssr / (left @ left)
    assert res.rsquared_within_all == pytest.approx(expected, rel=1e-10)
    assert f"Within R-squared (all effects): {expected:.4f}" in " ".join(str(res.summary()).split())


def test_within_rsquared_needs_entity_effects():
    assert np.isnan(fit(["time"]).rsquared_within)
    assert np.isnan(fit([]).rsquared_within_all)


def test_tables_by_group_hold_each_groups_own_numbers():
    res = fit(["entity"], cov_type="robust")
    expected = explicit_ols(DATA, DATA["group"], common=["w"], effects=["entity"]).fit(cov_type="HC1")
    for ours, values in ((res.group_params, expected.params), (res.group_bse, expected.bse)):
        assert list(ours.index) == [1, 2, 3]
        assert list(ours.columns) == ["x1", "x2"]
        assert_allclose(ours, values[:6].reshape(3, 2), rtol=1e-8)
    assert res.common_params.to_dict() == pytest.approx({"w": expected.params[6]}, rel=1e-8)
    assert_allclose(res.tvalues, expected.tvalues[:7], rtol=1e-8)


def test_group_sizes_count_units_not_entities():
    data = make_panel(1, n_units=23, nested=True)
    res = model(data, unit="unit").fit(membership=truth(data, "unit"))
    assert res.group_sizes.to_dict() == {1: 8, 2: 8, 3: 7}


def assert_tests_use(res, df):
    """Every test and interval takes the t or F distribution with ``df`` degrees of freedom."""
    ratios = res.params / res.bse
    assert res.df_resid_inference == df
    assert_allclose(res.pvalues, 2 * stats.t.sf(ratios.abs(), df), rtol=1e-9)
    margin = stats.t.ppf(0.95, df) * res.bse
    assert_allclose(res.conf_int(0.1), np.column_stack([res.params - margin, res.params + margin]), rtol=1e-9)
    assert_allclose(res.t_test("w = 0").pvalue, 2 * stats.t.sf(abs(ratios["w"]), df), rtol=1e-9)
    names = ["x1[g2]", "w"]
    wald = res.params[names] @ np.linalg.solve(res.cov_params().loc[names, names], res.params[names])
    assert_allclose(res.f_test("x1[g2] = 0, w = 0").pvalue, stats.f.sf(wald / 2, 2, df), rtol=1e-9)
    assert f"t({df})" in " ".join(res.summary().notes)


@pytest.mark.parametrize(
    ("options", "df"),
    [
        ({"cov_type": "clustered"}, 21 - 1),
        ({"cov_type": "clustered", "clusters": "t"}, 14 - 1),
        ({"cov_type": "robust"}, len(DATA) - 7 - 21),
        ({"cov_type": "unadjusted"}, len(DATA) - 7 - 21),
        ({"cov_type": "kernel"}, 14 - 1),
        ({"cov_type": "bootstrap", "n_boot": 8, "seed": 0}, 21 - 1),
    ],
    ids=["clustered", "by period", "robust", "unadjusted", "kernel", "bootstrap"],
)
def test_degrees_of_freedom(options, df):
    assert_tests_use(fit(["entity"], **options), df)


def test_driscoll_kraay_counts_only_periods_with_rows():
    data = DATA.assign(y=DATA["y"].mask(DATA["t"] == 1))
    assert_tests_use(model(data, common="w").fit(membership=truth(data), cov_type="kernel"), 13 - 1)


def test_the_bootstrap_counts_units_not_entities():
    data = make_panel(1, n_units=24, nested=True)
    ours = model(data, common="w", unit="unit")
    assert_tests_use(ours.fit(membership=truth(data, "unit"), cov_type="bootstrap", n_boot=8, seed=0), 24 - 1)


def test_without_the_correction_tests_are_normal():
    res = fit(["entity"], debiased=False)
    keywords = {"groups": DATA["id"].to_numpy(), "use_correction": False}
    explicit = explicit_ols(DATA, DATA["group"], common=["w"], effects=["entity"])
    expected = explicit.fit(cov_type="cluster", cov_kwds=keywords, use_t=False)
    assert not res.use_t
    assert_allclose(res.pvalues, expected.pvalues[:7], rtol=1e-6)
    assert_allclose(res.conf_int(), expected.conf_int()[:7], rtol=1e-8)


def test_two_bootstrap_draws_are_two_of_the_possible_resamples():
    data = make_panel(2, n_units=6, n_groups=1)
    res = model(data, "y ~ 0 + x1 + x2", 1).fit(cov_type="bootstrap", n_boot=2, seed=0)
    units = [rows[["x1", "x2", "y"]].to_numpy() for _, rows in data.groupby("id")]
    resamples = [np.vstack(chosen) for chosen in combinations_with_replacement(units, 6)]
    slopes = np.array([np.linalg.lstsq(rows[:, :2], rows[:, 2], rcond=None)[0] for rows in resamples])
    gaps = slopes[:, None] - slopes
    covariances = gaps[..., :, None] * gaps[..., None, :] / 2
    assert (res.bse > 0).all()
    assert np.isclose(covariances, res.cov_params().to_numpy(), rtol=1e-8, atol=0).all(axis=(2, 3)).any()


@pytest.mark.parametrize("cov_type", ["clustered", "robust", "kernel"])
def test_exported_errors_against_statsmodels(cov_type):
    explicit = explicit_ols(DATA, DATA["group"], "weight", common=["w"], effects=["entity", "time"])
    n = len(DATA)
    if cov_type == "clustered":
        expected = explicit.fit(cov_type="cluster", cov_kwds={"groups": DATA["id"], "use_correction": False})
        correction = 21 / 20 * (n - 1) / (n - 7 - 14)
    elif cov_type == "kernel":
        keywords = {"time": DATA["t"].to_numpy() - 1, "maxlags": 3, "use_correction": False}
        expected = explicit.fit(cov_type="hac-groupsum", cov_kwds=keywords)
        correction = n / expected.df_resid
    else:
        expected = explicit.fit(cov_type="HC1")
        correction = 1
    options = {"kernel": "bartlett", "bandwidth": 3} if cov_type == "kernel" else {}
    exported = fit(["entity", "time"], "weight", cov_type=cov_type, **options).to_linearmodels()
    assert_allclose(exported.params, expected.params[:7], rtol=1e-6)
    assert_allclose(exported.std_errors, expected.bse[:7] * np.sqrt(correction), rtol=1e-8)


def test_after_the_bootstrap_the_export_has_linearmodels_own_errors():
    indexed = DATA.set_index(["id", "t"])
    exog = pd.DataFrame(explicit_design(DATA, DATA["group"], common=["w"]), index=indexed.index)
    expected = PanelOLS(indexed["y"], exog, entity_effects=True).fit(cov_type="clustered", cluster_entity=True)
    exported = fit(["entity"], cov_type="bootstrap", n_boot=4, seed=0).to_linearmodels()
    assert_allclose(exported.std_errors, expected.std_errors, rtol=1e-8)


@pytest.mark.filterwarnings("ignore:Group .* only one cluster")
def test_a_coefficient_without_a_standard_error_leaves_the_others_whole():
    data = make_panel(0)
    res = model(data).fit(membership=truth(data).replace(3, 2).mask(truth(data).index == 0, 3))
    lacking = res.params.index.str.endswith("[g3]")
    assert (res.cov_params().isna().to_numpy() == (lacking[:, None] | lacking)).all()
