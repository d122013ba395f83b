"""Results and models answer to statsmodels' names, with the values of OLS on explicit interactions and dummies."""

import io
import re
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panels import ROOT, SAVED, explicit_design, make_panel, model, truth

import gpanel
from gpanel import DataError, InferenceWarning, OptionError

DATA = make_panel(0, n_units=36, drop=0.1).sample(frac=1, random_state=0).assign(kind=lambda d: d["t"] % 3)
FORMULA = "y ~ x1 + x2 * C(kind)"
NUMBERS = [
    "llf",
    "aic",
    "bic",
    "fvalue",
    "f_pvalue",
    "scale",
    "mse_resid",
    "mse_model",
    "mse_total",
    "ess",
    "centered_tss",
    "uncentered_tss",
    "k_constant",
    "wresid",
    "resid_pearson",
]
MATRICES = ["normalized_cov_params", "eigenvals", "condition_number"]
WHITE = [name for k in range(4) for name in (f"HC{k}_se", f"cov_HC{k}")]
COVARIANCES = {
    "nonrobust": {},
    "HC1": {},
    "HC3": {},
    "cluster": {"cov_kwds": {"groups": DATA["id"]}},
}
EFFECTS = {
    "EntityEffects": "C(id)",
    "TimeEffects": "C(t)",
    "EntityEffects + TimeEffects": "C(id) + C(t)",
    "EntityTrends": "C(id) + C(id):t",
    "GroupTimeEffects": "C(group):C(t)",
    "EntityEffects + GroupTimeEffects": "C(id) + C(group):C(t)",
    "0 | id + region:t": "C(id) + C(region):C(t)",
}


def assert_equal_in(names, ours, theirs):
    for name in names:
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-7, atol=1e-11, err_msg=name)


def pair(cov_type, weights=None, formula=FORMULA, use_t=True):
    options = {"cov_type": cov_type, "use_t": use_t, **COVARIANCES[cov_type]}
    theirs = smf.wls(formula, DATA, weights=DATA[weights] if weights else 1.0).fit(**options)
    return model(DATA, formula, 1, weights=weights).fit(**options), theirs


@pytest.mark.parametrize("formula", [FORMULA, "y ~ 0 + x1 + x2", "y ~ 0 + C(kind) + x1"])
@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("cov_type", COVARIANCES)
def test_one_group_is_statsmodels(cov_type, weights, formula):
    ours, theirs = pair(cov_type, weights, formula)
    assert_equal_in([*NUMBERS, *MATRICES, *WHITE, "bse", "pvalues"], ours, theirs)
    assert_equal_in(["endog", "exog", "nobs", "weights"], ours.model, theirs.model)
    for crit in ("aicc", "hqic"):
        assert ours.info_criteria(crit, dk_params=1) == pytest.approx(theirs.info_criteria(crit, dk_params=1))
    new = DATA.iloc[:9].assign(x1=3.0)
    for arguments, options in (((), {}), ((new,), {"weights": np.arange(1.0, 10)})):
        expected = theirs.get_prediction(*arguments, **options).summary_frame(0.1)
        found = ours.get_prediction(*arguments, **options).summary_frame(0.1)
        assert list(found) == list(expected)
        assert found.index.equals((new if arguments else DATA).index)
        assert_allclose(found, expected)


@pytest.mark.parametrize("use_t", [True, False])
@pytest.mark.parametrize("cov_type", ["nonrobust", "cluster"])
@pytest.mark.parametrize("formula", [FORMULA, "y ~ C(kind, Sum) + x2 + C(region):C(t > 6)"])
def test_tests_of_terms_are_statsmodels(formula, cov_type, use_t):
    ours, theirs = pair(cov_type, formula=formula, use_t=use_t)
    assert_allclose(ours.conf_int(), theirs.conf_int())
    extra = [("first two", np.eye(len(ours.params))[:2])]
    for options in ({}, {"skip_single": True, "combine_terms": ["x2"], "extra_constraints": extra}):
        table, expected = (each.wald_test_terms(scalar=True, **options).table for each in (ours, theirs))
        assert list(table.index) == list(expected.index)
        assert list(table) == list(expected)
        assert_allclose(table.astype(float), expected.astype(float), rtol=1e-7)
    term = re.search(r"C\(kind[^)]*\)", formula)[0]
    tables = (each.t_test_pairwise(term, method=["hs", "bonferroni"]).result_frame for each in (ours, theirs))
    pd.testing.assert_frame_equal(*tables)


def test_parts_of_the_covariance():
    ours, theirs = pair("cluster")
    r = np.random.default_rng(0).normal(size=(3, len(ours.params)))
    for options in (
        {"column": 2},
        {"column": [3, 1]},
        {"r_matrix": r},
        {"r_matrix": r[0]},
        {"r_matrix": r, "other": r[:2]},
    ):
        assert_allclose(ours.cov_params(**options), theirs._results.cov_params(**options))
    assert ours.cov_params(column="x1[g1]") == pytest.approx(theirs.bse["x1"] ** 2)
    for options in ({"column": 99}, {"column": "x9"}, {"r_matrix": [1, 2]}, {"other": r}):
        with pytest.raises(OptionError):
            ours.cov_params(**options)


@pytest.mark.parametrize("cov_type", COVARIANCES)
def test_given_memberships_are_explicit_interactions(cov_type):
    options = {"cov_type": cov_type, "use_t": True, **COVARIANCES[cov_type]}
    ours = model(DATA, "y ~ x1", common="w").fit(membership=truth(DATA), **options)
    theirs = smf.ols("y ~ C(group) + C(group):x1 + w", DATA).fit(**options)
    assert_equal_in(NUMBERS, ours, theirs)
    assert_allclose(ours.get_prediction(DATA).summary_frame(), theirs.get_prediction(DATA).summary_frame())
    in_group_2 = theirs.get_prediction(DATA.assign(group=2)).se_mean
    assert_allclose(ours.get_prediction(DATA, group=2).se_mean, in_group_2)
    expected = theirs.wald_test_terms(scalar=True).table.loc[["C(group):x1", "w"]]
    assert_allclose(ours.wald_test_terms().table.loc[["x1", "w"]].astype(float), expected.astype(float))
    pairs = ours.t_test_pairwise("x1").result_frame
    assert list(pairs.index) == ["g2-g1", "g3-g1", "g3-g2"]
    assert pairs.loc["g3-g1", "t"] == pytest.approx(theirs.t_test("C(group)[3]:x1 = C(group)[1]:x1").tvalue.item())


def test_pairs_of_levels_in_each_group():
    res = model(DATA, "y ~ x1 + C(kind)").fit(membership=truth(DATA))
    table = res.t_test_pairwise("C(kind)", factor_labels=list("abc")).result_frame
    assert len(table) == 9
    assert table.loc["c-b[g2]", "coef"] == pytest.approx(
        res.params["C(kind)[T.2][g2]"] - res.params["C(kind)[T.1][g2]"]
    )
    with pytest.raises(OptionError, match="no term 'x9'"):
        res.t_test_pairwise("x9")


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("effects", EFFECTS)
def test_effects_are_explicit_dummies(effects, weights):
    ours = model(DATA, f"y ~ x1 + {effects}", common="w", weights=weights)
    res = ours.fit(membership=truth(DATA), cov_type="unadjusted")
    intercepts = "C(group)" if effects == "TimeEffects" else "1"
    formula = f"y ~ C(group):x1 + w + {intercepts} + {EFFECTS[effects]}"
    theirs = smf.wls(formula, DATA, weights=DATA[weights] if weights else 1.0).fit()
    assert_equal_in(NUMBERS, res, theirs)
    assert_allclose(res.get_prediction().summary_frame(), theirs.get_prediction().summary_frame(), atol=1e-8)
    new = DATA.iloc[:20].assign(x1=2.0)
    assert_allclose(res.get_prediction(new).summary_frame(), theirs.get_prediction(new).summary_frame(), atol=1e-8)
    for name in ("HC0_se", "HC2_se", "HC3_se"):
        if np.isfinite(getattr(theirs, name)).all() and "region" not in effects:  # some cells of that hold one row
            assert getattr(res, name)["w"] == pytest.approx(pd.Series(getattr(theirs, name), theirs.params.index)["w"])


def test_gls_has_the_likelihood_and_predictions_of_its_covariance():
    data = make_panel(1, n_units=12, n_periods=30, drop=0.1)
    res = model(data).fit(membership=truth(data), weighting="gls", cov_type="unadjusted")
    t, entity = data["t"].to_numpy(), data["id"].to_numpy()
    sigma = res.rho ** np.abs(t[:, None] - t) * (entity[:, None] == entity) / res.unit_weights[entity].to_numpy()
    theirs = sm.GLS(data["y"], explicit_design(data, data["group"], effects=["entity"]), sigma).fit()
    assert_equal_in(["llf", "aic"], res, theirs)
    prediction = res.get_prediction(data)
    assert_allclose(prediction.se_mean, theirs.get_prediction().se_mean)
    assert_allclose(prediction.var_resid, theirs.scale * np.diag(sigma))


def test_the_mixtures_criteria_are_those_that_chose_it():
    selection = model(DATA).select_n_groups([3], method="mixture")
    res, row = selection.best, selection.table.iloc[0]
    assert_allclose([res.llf, res.bic, res.aic], [row["loglik"], row["bic"], 2 * (row["n_parameters"] - row["loglik"])])
    assert res.fvalue == pytest.approx(res.f_test(np.eye(6)).fvalue)
    with pytest.raises(OptionError, match="mixture"):
        res.get_robustcov_results("cluster")


def test_too_few_clusters_give_no_f():
    res = model(DATA).fit(membership=truth(DATA), clusters="region")
    assert np.isnan([res.fvalue, res.f_pvalue]).all()


@pytest.mark.parametrize("fit", [{}, {"weighting": "gls"}, {"bias_correction": "jackknife"}], ids=str)
def test_another_covariance_is_that_of_fitting_again(fit):
    ours = model(DATA, "y ~ x1 + x2 + EntityEffects + TimeEffects")
    res = ours.fit(**fit)
    before = res.bse
    for cov_type, keywords in {
        "HC1": {},
        "cluster": {"groups": DATA["t"]},
        "kernel": {"maxlags": 2},
        "CR2": {},
    }.items():
        other = res.get_robustcov_results(cov_type, **keywords)
        assert str(other.summary()) == str(ours.fit(cov_type=cov_type, cov_kwds=keywords, **fit).summary())
    assert res.bse.equals(before)
    assert not res.get_robustcov_results(use_t=False).use_t


def test_nested_fits():
    small, large = (
        model(DATA, f"y ~ {terms}").fit(membership=truth(DATA), cov_type="unadjusted") for terms in ("x1", "x1 + w")
    )
    theirs = [smf.ols(f"y ~ C(group) * ({terms})", DATA).fit() for terms in ("x1", "x1 + w")]
    assert_allclose(large.compare_f_test(small), theirs[1].compare_f_test(theirs[0]))
    assert_allclose(large.compare_lr_test(small), theirs[1].compare_lr_test(theirs[0]))
    with pytest.raises(OptionError, match="fewer parameters"):
        small.compare_f_test(large)
    with pytest.warns(InferenceWarning, match="fixed in advance"):
        model(DATA).fit().compare_f_test(model(DATA, n_groups=1).fit())


@pytest.mark.parametrize("form", ["series", "array", "labels", "nullable"])
def test_subset(form):
    mask = DATA["t"] > 3
    subset = {
        "series": mask.sort_index(),
        "array": mask.to_numpy(),
        "labels": DATA.index[mask],
        "nullable": mask.astype("boolean"),
    }[form]
    res = model(DATA, "y ~ center(x1)", 1, subset=subset, weights=DATA["weight"].to_numpy()).fit()
    expected = smf.wls("y ~ center(x1)", DATA[mask], weights=DATA["weight"][mask]).fit()
    assert_allclose(res.params, expected.params)
    pd.testing.assert_series_equal(res.resid, expected.resid, check_names=False)


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("t > 3", "boolean mask"),
        ([-5], "index lacks"),
        (DATA["t"] > 99, "keeps no row"),
        ((DATA["t"] > 3) * 1, "mask of 0 and 1"),
        ([True, False], "one value for each"),
        ((DATA["t"] > 3).astype("boolean").mask(DATA["t"] == 1), "missing values"),
    ],
)
def test_a_bad_subset(subset, message):
    with pytest.raises(DataError, match=message):
        model(DATA, subset=subset)


def test_they_survive_saving_without_rows():
    res = model(DATA, weights="weight").fit(weighting="gls")
    res.save(file := io.BytesIO(), remove_data=True)
    assert_equal_in(["llf", "aic", "fvalue", "scale", "ess"], gpanel.load(file), res)


def test_a_file_of_format_1_has_them_too():
    res = gpanel.load(SAVED / "format1.gpanel")
    n = res.nobs
    weights = (res.wresid / res.resid) ** 2
    assert res.llf == pytest.approx(-n / 2 * (np.log(2 * np.pi * res.ssr / n) + 1) + np.log(weights).sum() / 2)
    assert res.wald_test_terms().table["df_constraint"].sum() == len(res.params)


def test_every_name_of_regression_results_works_or_is_explained():
    ours, theirs = pair("nonrobust")
    page = (ROOT / "docs" / "switching.md").read_text(encoding="utf-8")
    explained = page[page.index("## Names without a counterpart") :]
    for name in dir(theirs):
        assert name.startswith("_") or hasattr(ours, name) or f"`{name}`" in explained, name


@pytest.mark.parametrize("name", ["AIC", "Bic", "AICc", "HQIC"])
def test_criteria_in_any_case(name):
    ours, theirs = pair("nonrobust")
    assert ours.info_criteria(name) == pytest.approx(theirs.info_criteria(name))


def test_covariances_in_any_case():
    ours, theirs = pair("nonrobust")
    assert_allclose(ours.get_robustcov_results("hc3").bse, theirs.get_robustcov_results("hc3").bse)


def eigenvalues_below(gram, bound):
    """By Sylvester's law, the negative pivots of the shifted matrix, in exact arithmetic."""
    left = gram - np.eye(len(gram), dtype=object) * Fraction(bound)
    for k in range(len(gram)):
        left[k + 1 :] -= np.outer(left[k + 1 :, k] / left[k, k], left[k])
    return (np.diag(left) < 0).sum()


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1e9, 5e9), (1e14, 0), (1, 1e6)])
def test_eigenvalues_of_regressors_of_unlike_sizes(scale, shift):
    data = DATA.assign(x2=DATA["x2"] * scale + shift, one=1.0)
    res = model(data, "y ~ x1 + x2", common="w").fit(membership=truth(data))
    design = np.vectorize(Fraction)(explicit_design(data, data["group"], ("one", "x1", "x2"), ["w"]))
    gram = design.T @ design
    assert len(res.eigenvals) == 10
    for below, value in enumerate(res.eigenvals[::-1]):
        assert eigenvalues_below(gram, value * (1 - 1e-7)) <= below < eigenvalues_below(gram, value * (1 + 1e-7))
    assert res.condition_number == pytest.approx(np.sqrt(res.eigenvals[0] / res.eigenvals[-1]))


@pytest.mark.parametrize("name", ["clustered", "cluster", "robust"])
def test_the_mixture_refuses_another_covariance_by_name(name):
    ours = model(DATA)
    res = ours.fit(method="mixture")
    assert res.cov_type == ours.select_n_groups([3], method="mixture").best.cov_type == "mixture"
    for call in (
        lambda: ours.fit(method="mixture", cov_type=name),
        lambda: ours.select_n_groups(method="mixture", cov_type=name),
        lambda: res.get_robustcov_results(name),
    ):
        with pytest.raises(OptionError, match=rf"cov_type='{name}' does not go.*method='soft'"):
            call()


def test_with_instruments_the_mixtures_errors_are_clustered_as_asked():
    data = DATA.assign(z=DATA["x1"] + np.random.default_rng(0).normal(size=len(DATA)))
    res = model(data, "y ~ x2 + [x1 ~ z] + EntityEffects").fit(method="mixture", cov_type="clustered")
    assert "Standard errors are clustered by id" in " ".join(res.summary().notes)
