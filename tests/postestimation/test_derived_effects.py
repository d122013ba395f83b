import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import explicit_design, make_panel, model, reloaded, truth
from statsmodels.stats._delta_method import NonlinearDeltaCov

from gpanel import GroupedEstimates, GroupedPanelGLM, InferenceWarning, OptionError
from gpanel.simulation import Design

DESIGN = Design(
    n_units=40, n_periods=30, slopes=[[1.0], [-0.5]], lagged_outcome=[0.3, 0.6], regressor_sd=1.0, regressor_rho=0.5,
    sigma=0.3, noise="equal", entity_effects=True,
)  # fmt: skip
SIMULATED = DESIGN.simulate(0)
DATA = SIMULATED.data.rename(columns={"unit": "id", "time": "t"})


def given(formula, data=DATA, **options):
    return model(data, formula + " + EntityEffects", 2, **options).fit(
        membership=SIMULATED.membership.rename_axis("id")
    )


def by_statsmodels(res, function):
    delta = NonlinearDeltaCov(
        lambda b: np.array(function(pd.Series(b, res.params.index))), res.params.to_numpy(), res.cov_params().to_numpy()
    )
    return np.column_stack([delta.predicted(), delta.se_vectorized()])


def test_the_delta_method_is_statsmodels_own():
    data = make_panel()
    res = model(data).fit(membership=truth(data))
    dummies = sm.OLS(data["y"].to_numpy(), explicit_design(data, data["group"], effects=["entity"])).fit()
    unadjusted = model(data).fit(membership=truth(data), cov_type="unadjusted")
    theirs = dummies._get_wald_nonlinear(lambda b: np.array([b[0] / b[1], np.exp(b[2])]))
    ours = unadjusted.delta_method(lambda b: {"ratio": b["x1[g1]"] / b["x2[g1]"], "growth": np.exp(b["x1[g2]"])})
    assert list(ours.index) == ["ratio", "growth"]
    assert_allclose(ours[["estimate", "std_err"]].T, [theirs.predicted(), theirs.se_vectorized()], rtol=1e-6)
    assert_allclose(ours[["lower", "upper"]], theirs.conf_int(use_t=True, df=dummies.df_resid), rtol=1e-6)
    assert_allclose(res.delta_method(lambda b: b, alpha=0.1)[["lower", "upper"]], res.conf_int(0.1), rtol=1e-9)


def test_the_delta_method_names_what_is_wrong():
    res = model(make_panel()).fit()
    for function, pattern in (("x1", "function"), (lambda b: b["x1"], r"x1\[g1\]"), (lambda b: "a", "number")):
        with pytest.raises(OptionError, match=pattern):
            res.delta_method(function)
    with pytest.warns(InferenceWarning, match="compares groups"):
        res.delta_method(lambda b: b["x1[g1]"] - b["x1[g2]"])


def test_long_run_effects_sum_all_lags():
    res = given("y ~ lag(y) + lag(y, 2) + x1 + lag(x1)", common="lag(x1, 2)")

    def effects(b):
        sums = [b[f"x1[g{g}]"] + b[f"lag(x1)[g{g}]"] + b["lag(x1, 2)"] for g in (1, 2)]
        return [each / (1 - b[f"lag(y)[g{g}]"] - b[f"lag(y, 2)[g{g}]"]) for g, each in enumerate(sums, 1)]

    found = res.long_run()
    assert list(found.index) == ["x1[g1]", "x1[g2]"]
    assert_allclose(found[["estimate", "std_err"]], by_statsmodels(res, effects), rtol=1e-6)
    res.remove_data()
    assert_allclose(reloaded(res).long_run(), found)


@pytest.mark.parametrize(
    "formula",
    [
        "diff(y) ~ lag(y) + lag(diff(y)) + lag(x1) + diff(x1)",
        "y - lag(y) ~ lag(y) + lag(y, 2) + x1 + lag(x1)",
        "y ~ lag(y) + diff(lag(y)) + x1 + diff(x1)",
        "y ~ I(100 * lag(y)) + center(lag(y, 2)) + x1 + lag(x1)",
        "y ~ before + lag(y, 2) + x1 + lag(x1)",
    ],
)
def test_the_long_run_is_the_same_however_the_model_is_written(formula):
    data = DATA.assign(before=DATA.groupby("id")["y"].shift())
    assert_allclose(given(formula, data).long_run(), given("y ~ lag(y) + lag(y, 2) + x1 + lag(x1)").long_run())


def test_a_lag_that_was_standardised_by_itself_counts_once():
    data = DATA.assign(before=DATA.groupby("id")["y"].shift()).dropna()
    for name in ("y", "before"):
        data[name] = data.groupby("id")[name].transform(lambda each: (each - each.mean()) / each.std())
    res = given("y ~ before + x1", data)
    assert_allclose(res.long_run()["estimate"], res.group_params["x1"] / (1 - res.group_params["before"]))


def test_a_long_run_effect_that_all_groups_share_has_one_row():
    res = given("y ~ x1", DATA.assign(w=np.sin(np.arange(len(DATA)))), common="lag(y) + w")
    assert list(res.long_run().index) == ["x1[g1]", "x1[g2]", "w"]
    assert_allclose(res.long_run().loc["w", "estimate"], res.params["w"] / (1 - res.params["lag(y)"]))


def test_an_outcome_that_never_settles_has_no_long_run():
    explosive = DATA.assign(y=DATA["y"] + 1.3 ** DATA["t"] * (DATA["id"] + 1))
    with pytest.warns(InferenceWarning, match="never settles"):
        assert given("y ~ lag(y) + x1", explosive).long_run().isna().all(axis=None)
    noisy = DATA.assign(y=DATA["y"].cumsum()).query("t < 5")
    res = model(noisy, "y ~ lag(y) + x1", 1).fit(cov_type="unadjusted")
    with pytest.warns(InferenceWarning, match="not reliable|never settles") as caught:
        table = res.long_run(alpha=1e-9)
    assert str(caught[0].message)[:15] in table.rename(columns=str.title).as_latex()


def test_long_run_refuses_where_it_has_no_meaning():
    binary = DATA.assign(y=1 * (DATA["y"] > DATA["y"].median()))
    logit = GroupedPanelGLM.from_formula("y ~ lag(y) + x1", binary, 1, family="logit", entity="id", time="t")
    for res, pattern in (
        (given("y ~ x1"), "needs a lagged outcome"),
        (given("y ~ lag(y)"), "besides"),
        (given("y ~ lag(y) + lag(y):x1"), "linearly"),
        (logit.fit(), "linear model"),
        (GroupedEstimates(np.arange(5.0), np.ones(5)).fit(), "formula"),
    ):
        with pytest.raises(OptionError, match=rf"long_run\(\).*{pattern}"):
            res.long_run()


def test_averages_count_only_the_units_that_inform_them():
    data = make_panel(n_units=30)
    data.loc[data["id"].isin([0, 3, 6, 1]), "x2"] = 0.1
    res = model(data, common="w").fit(membership=truth(data))
    found = res.average_params()
    for term in ("x1", "x2"):
        groups = truth(data)[data.groupby("id")[term].nunique() > 1]
        slopes = groups.map(res.group_params[term])
        names = [f"{term}[g{g}]" for g in (1, 2, 3)]
        shares = groups.value_counts(normalize=True).sort_index().to_numpy()
        variance = shares @ res.cov_params().loc[names, names] @ shares + slopes.var(ddof=0) / len(slopes)
        assert_allclose(found.loc[term, ["estimate", "std_err"]], [slopes.mean(), np.sqrt(variance)])
    assert_allclose(found.loc["w"], [res.params["w"], res.bse["w"], *res.conf_int().loc["w"]])
    res.remove_data()
    assert_allclose(reloaded(res).average_params(), found)


def test_the_soft_average_is_that_of_known_groups_when_they_are_far_apart():
    data = make_panel(n_units=60, n_periods=30, noise=0.1)
    soft = model(data).fit(method="soft")
    shares = soft.group_sizes.to_numpy() / 60
    slopes = soft.membership.map(soft.group_params["x1"])
    variance = shares @ soft.cov_params().iloc[::2, ::2] @ shares + slopes.var(ddof=0) / 60
    assert_allclose(soft.average_params().loc["x1", ["estimate", "std_err"]], [slopes.mean(), variance**0.5], rtol=1e-5)
    one = model(data[data["group"] == 1], n_groups=1).fit(method="soft")
    assert_allclose(one.average_params(), np.column_stack([one.params, one.bse, one.conf_int()]))


def test_overlapping_groups_leave_the_average_as_precise_as_a_mean():
    rng = np.random.default_rng(0)
    estimates = pd.Series(2.0 * (rng.random(400) < 0.5) + rng.normal(size=400))
    res = GroupedEstimates(estimates, pd.Series(1.0, estimates.index), n_groups=2).fit()
    found = res.average_params().iloc[0]
    assert_allclose(found[["estimate", "std_err"]], [estimates.mean(), estimates.sem()], rtol=0.1)
    assert found["std_err"] < 0.8 * res.bse.min()


def test_shrunk_slopes_are_the_posterior_means():
    rng = np.random.default_rng(1)
    errors = pd.Series(rng.uniform(0.2, 1.5, 200), name="b")
    estimates = 8.0 * (np.arange(200) % 2) + rng.normal(size=200) + errors * rng.normal(size=200)
    res = GroupedEstimates(estimates, errors).fit()
    assert res.n_groups == 2
    prior = res.membership_probabilities @ res.group_params["b"]
    weights = res.spread["b"] ** 2 / (res.spread["b"] ** 2 + errors**2)
    assert 0 < weights.min() < 0.5
    assert_allclose(res.shrunk_params["b"], prior + weights * (estimates - prior))


@pytest.mark.parametrize("formula", ["y ~ x1 + x2 + EntityEffects + TimeEffects", "y ~ I(x1 + 5) + x2"])
def test_shrunk_slopes_beat_own_and_pooled_ones(formula):
    design = Design(
        n_units=150, n_periods=15, slopes=[[1.0, 0.5]], spread=0.3, regressor_sd=1, regressor_rho=0.3, sigma=1
    )
    panel = design.simulate(2)
    res = model(panel.data, formula, 1, entity="unit", time="time").fit(method="soft")
    shrunk, own, pooled = (
        np.mean((panel.unit_params.to_numpy() - each.to_numpy()[:, -2:]) ** 2)
        for each in (res.shrunk_params, res.unit_params, res.group_params)
    )
    assert shrunk < 0.7 * min(own, pooled)
    assert_allclose(res.shrunk_params.mean(), res.group_params.iloc[0], atol=0.1)
    assert_allclose(reloaded(res).shrunk_params, res.shrunk_params)


def test_shrunk_slopes_follow_a_change_of_scale_and_of_order():
    data = make_panel(n_units=40, n_groups=2)
    data["y"] += data["x1"] * np.sin(data["id"]) / 3
    res = model(data, n_groups=2).fit(method="soft")
    assert res.spread.any()
    other = model(data.assign(x1=-data["x1"] / 100), "y ~ x2 + x1 + EntityEffects", 2).fit(method="soft")
    assert_allclose(other.shrunk_params[["x1", "x2"]] / [-100, 1], res.shrunk_params, atol=1e-5)


def test_shrunk_slopes_need_a_mixture_of_slopes():
    data = make_panel(paths=True)
    for res in (model(data).fit(), model(data, "y ~ x1 + x2 + GroupTimeEffects").fit(method="soft")):
        with pytest.raises(OptionError, match="shrunk_params"):
            res.shrunk_params.sum()


def test_the_bootstrap_keeps_its_draws():
    data = make_panel()
    res = model(data).fit(cov_type="bootstrap", n_boot=15)
    assert_allclose(res.bootstrap_params.cov(), res.cov_params())
    assert list(res.bootstrap_params.columns) == list(res.params.index)
    assert reloaded(res).bootstrap_params.equals(res.bootstrap_params)
    with pytest.raises(OptionError, match=r"bootstrap_params.*cov_type='bootstrap'"):
        model(data).fit().bootstrap_params.sum()
