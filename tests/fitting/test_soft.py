"""method="soft": against ordinary fits, a panel with a copy of each unit for each group, and finite differences."""

import io
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from panels import PUBLIC_DATA, SLOPES, explicit_design, make_panel, model, needs_public_data, truth

from gpanel import DataError, GroupedPanelOLS, OptionError, datasets, load
from gpanel.simulation import Design

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")

TWO_WAY = "y ~ x1 + x2 + EntityEffects + TimeEffects"
IV = "y ~ [x1 ~ z1 + z2] + x2 + EntityEffects + TimeEffects"
MODELS = {
    "no effects": ("y ~ x1 + x2", {}),
    "two-way, common, weighted": (TWO_WAY, {"common": "w", "weights": "weight"}),
    "trends": ("y ~ x1 + x2 + EntityEffects + EntityTrends", {}),
    "factors": ("y ~ x1 + x2 + EntityEffects + CommonFactors", {}),
    "absorbed": ("y ~ x1 + x2 + EntityEffects | region:t", {}),
    "instruments": (IV, {"common": "w"}),
}
COVARIANCES = ["clustered", "CR2", "robust", "HC3", "unadjusted", "kernel"]


def panel(noise=0.5, seed=0, **options):
    data = make_panel(seed, **{"n_units": 36, "n_periods": 16, "noise": noise, "drop": 0.1, **options})
    rng = np.random.default_rng(seed)
    return data.assign(z1=data["x1"] + rng.normal(size=len(data)), z2=data["x1"] + rng.normal(size=len(data)))


@pytest.mark.parametrize("cov_type", COVARIANCES)
@pytest.mark.parametrize("name", MODELS)
def test_one_group_is_the_ordinary_fit(name, cov_type):
    formula, options = MODELS[name]
    ours = model(panel(), formula, 1, **options)
    soft, ordinary = ours.fit(method="soft", cov_type=cov_type), ours.fit(cov_type=cov_type)
    assert_allclose(soft.params, ordinary.params, rtol=1e-9)
    assert_allclose(soft.conf_int(), ordinary.conf_int(), rtol=1e-8)
    assert_allclose(soft.resid, ordinary.resid, atol=1e-9)


@needs_public_data
@pytest.mark.parametrize(
    ("name", "formula", "keys"),
    [
        ("county_minwage", "np.log(teen_emp) ~ np.log(minwage) + np.log(pop) + TimeEffects", ("county", "year")),
        ("house_prices_us", "np.log(price) ~ np.log(income) + CommonFactors", ("state", "year")),
        ("castle", "l_homicide ~ post + TimeEffects", ("state", "year")),
        ("grunfeld", "inv ~ value + capital", ("firm", "year")),
        ("savings", "savings ~ cpi + interest + gdp", ("code", "year")),
        ("democracy_growth", "lnPGDP ~ Democracy + TimeEffects", ("country", "year")),
        ("income_democracy", "democracy ~ lag_income + TimeEffects", ("country", "year")),
        ("penn_world", "diff(log_rgdpo) ~ log_hc + log_ck + log_ngd", ("id", "year")),
        ("co2_intensity", "intens ~ bs(year, df=6)", ("country_code", "year")),
        ("crime", "lcrmrte ~ lprbconv + lavgsen + [lprbarr + lpolpc ~ ltaxpc + lmix]", ("county", "year")),
        ("participation", "LFP ~ KID1 + KID2 + np.log(INCH)", ("ID", "TIME")),
        ("civil_war", "war ~ gdp + pop", ("country", "year")),
    ],
)
def test_one_group_is_the_ordinary_fit_on_real_panels(name, formula, keys):
    data = pd.read_csv(PUBLIC_DATA / f"{name}.csv")
    ours = GroupedPanelOLS.from_formula(f"{formula} + EntityEffects", data, 1, entity=keys[0], time=keys[1])
    assert_allclose(ours.fit(method="soft", clusters=keys[0]).conf_int(), ours.fit().conf_int(), rtol=1e-8)


def test_one_group_needs_no_regression_for_each_unit():
    ours = model(panel(n_periods=3, drop=0), n_groups=1)
    res = ours.fit(method="soft")
    assert_allclose(res.bse, ours.fit().bse)
    assert res.spread is None
    assert "does not allow each unit a regression" in " ".join(str(res.summary()).split())
    with pytest.raises(DataError, match="Make some terms common"):
        model(panel(n_periods=3, drop=0)).fit(method="soft")


@pytest.mark.parametrize("name", MODELS)
def test_groups_far_apart_give_the_fit_at_their_memberships(name):
    formula, options = MODELS[name]
    data = panel(noise=0.02, n_periods=200)
    ours = model(data, formula, **options)
    soft = ours.fit(method="soft", debiased=False)
    given = ours.fit(membership=soft.membership, debiased=False)
    assert pd.crosstab(soft.membership, truth(data)).gt(0).sum().eq(1).all()
    assert_allclose(soft.params, given.params, atol=1e-6)
    assert_allclose(soft.bse, given.bse, rtol=1e-4)


def copies(data, res):
    """A copy of each entity for each group, with its own effect, weighted by the probability."""
    probabilities = res.membership_probabilities
    parts = [
        data.assign(copy=group, id=data["id"] + 1000 * group, p=data["id"].map(probabilities[group]))
        for group in probabilities
    ]
    return pd.concat(parts, ignore_index=True)


def test_the_coefficients_are_weighted_least_squares_on_copies_of_the_units():
    data = panel(noise=2.0)
    res = model(data, TWO_WAY, common="w", weights="weight").fit(method="soft")
    assert res.membership_probabilities.max(axis=1).min() < 0.7
    long = copies(data, res)
    design = explicit_design(long, long["copy"], common=["w"], effects=["entity", "time"])
    expected = sm.WLS(long["y"], design, long["p"] * long["weight"]).fit()
    assert_allclose(res.params, expected.params.iloc[:7], atol=1e-8)


def test_with_instruments_they_are_two_stage_least_squares_on_those_copies():
    data = panel(noise=2.0)
    res = model(data, IV).fit(method="soft")
    long = copies(data, res)
    exogenous = explicit_design(long, long["copy"], ["x2"], effects=["entity", "time"])
    endogenous, instruments = (explicit_design(long, long["copy"], names) for names in (["x1"], ["z1", "z2"]))
    expected = IV2SLS(long["y"], exogenous, endogenous, instruments, weights=long["p"]).fit().params
    assert_allclose(res.group_params["x1"], expected.iloc[-3:], atol=1e-7)
    assert_allclose(res.group_params["x2"], expected.iloc[:3], atol=1e-7)


def overlapping(n_units=400, **options):
    settings = {"regressor_sd": 1.0, "regressor_rho": 0.0, "sigma": 1.0, "noise": "equal", "n_periods": 12}
    return Design(**{"slopes": [[0.0], [0.8]], "n_units": n_units, "entity_effects": True, **settings, **options})


def test_the_standard_errors_match_the_spread_of_the_estimates_where_groups_overlap():
    design = overlapping()
    models = [design.model(design.simulate(seed).data) for seed in range(60)]
    fits = [each.fit(method="soft", n_starts=4) for each in models]
    spread = np.std([res.params for res in fits], axis=0)
    assert_allclose(np.mean([res.bse for res in fits], axis=0), spread, rtol=0.25)
    assert_allclose(np.mean([res.params for res in fits], axis=0), [0.0, 0.8], atol=0.015)
    assert (models[0].fit(membership=fits[0].membership).bse < 0.7 * fits[0].bse).all()


@pytest.mark.parametrize(
    "options", [{"cov_type": "robust"}, {"cov_type": "CR2"}, {"cov_type": "bootstrap", "n_boot": 60}]
)
def test_every_covariance_includes_the_error_of_the_sorting(options):
    design = overlapping()
    ours = design.model(design.simulate(1).data)
    ratio = ours.fit(method="soft", n_starts=4, **options).bse / ours.fit(method="soft", n_starts=4).bse
    assert ratio.between(0.8, 1.7).all()


def test_errors_by_period_see_a_regressor_and_shocks_that_all_units_share():
    rng = np.random.default_rng(0)
    data = panel(noise=0.2, n_units=60, n_periods=40, drop=0)
    data["x2"] = rng.normal(size=41)[data["t"]]
    data["y"] += rng.normal(size=41)[data["t"]]
    res = model(data).fit(method="soft", clusters="id")
    for options in ({}, {"cov_type": "kernel"}, {"clusters": "t"}):
        assert (model(data).fit(method="soft", **options).group_bse["x2"] > 3 * res.group_bse["x2"]).all()


def test_a_small_group_has_its_own_degrees_of_freedom():
    data = panel(noise=0.02, n_periods=200, drop=0)
    data = data[(data["group"] != 1) | (data["id"] < 12)]
    ours = model(data)
    soft = ours.fit(method="soft")
    assert_allclose(soft.df_params, [3, 3, 11, 11, 11, 11], rtol=0.05)
    assert_allclose((soft.bse / ours.fit().bse).iloc[:2], np.sqrt(4 / 3 * 27 / 28), rtol=0.01)
    assert soft.t_test("x1[g1] = 0").df_denom == soft.df_params.iloc[0]
    assert soft.f_test("x1[g2] = 0, x2[g2] = 0").df_denom == soft.df_params.iloc[2:4].min()


def test_a_nested_panel_is_clustered_by_unit():
    ours = model(panel(nested=True), n_groups=1, unit="unit")
    assert_allclose(ours.fit(method="soft").bse, ours.fit(clusters="unit").bse)
    assert_allclose(ours.fit(method="soft", clusters="id").bse, ours.fit().bse)


def test_the_sorting_and_its_set_are_the_mixtures():
    ours = model(panel(noise=1.0), TWO_WAY)
    soft, mixture = ours.fit(method="soft", weighting="gls"), ours.fit(method="mixture")
    assert_allclose(soft.membership_probabilities, mixture.membership_probabilities)
    assert_allclose(soft.membership_cs().pvalues, mixture.membership_cs().pvalues)
    assert_allclose(soft.comparison()["sorting"], mixture.params)
    assert_allclose(mixture.comparison()["unweighted"], soft.params)
    assert soft.rho == mixture.rho
    assert ours.fit(method="soft", weighting="inverse-variance").rho is None


def test_groups_are_numbered_by_the_regression_and_not_by_the_sorting():
    for seed in range(8):
        data = panel(noise=1.0, seed=seed)
        res = model(data, "y ~ w + x1 + x2 + EntityEffects").fit(method="soft")
        assert res.group_params["w"].is_monotonic_increasing
        table = res.comparison().filter(like="x1", axis=0)
        assert_allclose(table["sorting"], table["estimate"], atol=0.3)
        assert res.membership_cs().rejected.sum() <= 1


def test_row_order_scale_and_seed_change_nothing():
    data = panel(noise=1.0)
    res = model(data, TWO_WAY, None).fit(method="soft")
    changed = data.sample(frac=1, random_state=1).assign(x2=lambda d: 1000 * d["x2"], y=lambda d: d["y"] / 10 + 5)
    other = model(changed, TWO_WAY, None).fit(method="soft", seed=7)
    assert_allclose(other.group_params * [10, 10_000], res.group_params, atol=1e-4)
    assert_allclose(other.group_bse * [10, 10_000], res.group_bse, rtol=1e-2)


def test_a_policy_that_phases_in_is_sorted_in_levels():
    design = overlapping(90, slopes=[[0.0]], n_periods=30, rho=0.8, sigma=0.2, time_effects=True)
    data = design.simulate(0).data
    start = np.where(data["unit"] < 60, 8 + data["unit"] // 5, 99)
    data["x1"] = 1.0 * (data["time"] >= start)
    data["y"] += data["unit"] % 2 * ((data["time"] - start + 1) / 5).clip(0, 1)
    res = GroupedPanelOLS.from_formula(design.formula, data, entity="unit", time="time").fit(method="soft")
    assert res.n_groups == 2
    assert (res.membership.iloc[:60] == 1 + np.arange(60) % 2).mean() > 0.95
    assert_allclose(res.params, [0, 0.85], atol=0.12)
    assert "whitening the data changed the slopes" in " ".join(str(res.summary(details=True)).split())


def test_the_correction_for_skew_lowers_the_bias_where_groups_overlap(monkeypatch):
    design = overlapping(4000, slopes=[[0.5], [1.0], [1.5]], n_periods=30, skewed_errors=True)
    ours = design.model(design.simulate(0).data)

    def bias():
        return abs(ours.fit(method="soft", weighting="inverse-variance").params.mean() - 1)

    corrected = bias()
    monkeypatch.setattr("gpanel.units.slopes.for_mixture.skew_shifts", lambda common: None)
    assert corrected < 0.7 * bias()


@pytest.mark.parametrize("formula", [TWO_WAY, IV, "y ~ lag(y) + x1 + x2 + EntityEffects"])
def test_a_fit_predicts_saves_and_loads(formula):
    data = panel(noise=1.0)
    res = model(data, formula).fit(method="soft")
    assert_allclose(res.predict(data).dropna(), res.fittedvalues, atol=1e-9)
    errors = res.get_prediction().se_mean
    assert_allclose(res.get_prediction(data).se_mean[data.index.isin(res.resid.index)], errors)
    assert (errors < res.get_prediction().se_obs).all()
    res.save(file := io.BytesIO())
    res.save(light := io.BytesIO(), remove_data=True)
    for loaded in (load(file), load(light), pickle.loads(pickle.dumps(res))):
        assert str(loaded.summary()) == str(res.summary())
        pd.testing.assert_frame_equal(loaded.comparison(), res.comparison())
    assert_allclose(load(file).membership_cs().pvalues, res.membership_cs().pvalues, atol=1e-7)
    direct = model(data, formula).fit(method="soft", cov_type="kernel")
    assert_allclose(load(file).get_robustcov_results("kernel").bse, direct.bse, rtol=1e-7)


def test_a_binary_outcome_has_one_noise_level_and_is_pointed_to_its_own_model():
    data = panel().assign(y=lambda d: 1.0 * (d["y"] > 0))
    assert "GroupedPanelGLM" in str(model(data).fit(method="soft").summary())
    assert "GroupedPanelGLM" not in str(model(panel()).fit(method="soft").summary())


def test_the_other_calls_work_or_refuse_by_name():
    res = model(panel(), TWO_WAY).fit(method="soft")
    assert res.coverage_check(3).coverage == 1
    assert len(res.diagnostics().table) == 4
    long = panel(n_periods=100)
    nearest = model(long, TWO_WAY).fit(method="soft").membership_cs(target="nearest")
    assert nearest.covers(truth(long))
    assert nearest.significant.mean() > 0.5
    assert res.unit_params.shape == (36, 2)
    with pytest.raises(OptionError, match="count a unit in several groups"):
        res.to_linearmodels()
    with pytest.raises(OptionError, match="soft estimator"):
        res.compare_f_test(model(panel(), TWO_WAY, 1).fit())


def test_okuns_law_has_two_groups_beside_the_pooled_slope():
    formula = "diff(UNEMP) ~ diff(100 * np.log(GSP)) + EntityEffects"
    keys = {"entity": "STATE", "time": "YR"}
    res = GroupedPanelOLS.from_formula(formula, datasets.munnell(), **keys).fit(method="soft")
    pooled = GroupedPanelOLS.from_formula(formula, datasets.munnell(), 1, **keys).fit().params.iloc[0]
    assert res.group_sizes.tolist() == [39, 9]
    assert_allclose(res.comparison()["pooled"], pooled)
    assert f"{pooled:.4f}" in str(res.summary())


def test_persistent_instruments_do_not_pull_overlapping_groups_together():
    design = Design(
        n_units=3000,
        n_periods=10,
        slopes=[[0.0], [1.0]],
        sigma=1.0,
        noise="equal",
        regressor_rho=0.9,
        regressor_sd=1.0,
        entity_effects=True,
        instrument_share=0.5,
    )
    fits = [design.model(design.simulate(seed).data).fit(method="soft") for seed in range(8)]
    assert_allclose(np.mean([res.params for res in fits], axis=0), [0.0, 1.0], atol=0.06)
    assert abs(fits[0].rho) < 0.1  # that of the errors, though least-squares residuals have 0.9


@pytest.mark.parametrize("instrument", ["x2", "np.sin(id)"])
def test_an_instrument_that_adds_nothing_is_refused_as_in_the_ordinary_fit(instrument):
    ours = model(panel(), f"y ~ [x1 ~ I(2 * {instrument})] + x2 + EntityEffects")
    with pytest.raises(DataError) as ordinary:
        ours.fit()
    with pytest.raises(DataError, match=re.escape(str(ordinary.value))):
        ours.fit(method="soft")


def test_with_instruments_a_unit_has_no_slopes_of_its_own_to_shrink_or_classify():
    data = panel()
    res = model(data, IV).fit(method="soft")
    with pytest.raises(OptionError, match=r"shrunk_params.*instruments"):
        _ = res.shrunk_params
    with pytest.raises(OptionError, match=r"classify.*instruments"):
        res.classify(data.assign(id=data["id"] + 1000))


def test_the_summary_cautions_where_one_unit_holds_a_groups_information():
    data = panel()
    assert "a few clusters" not in " ".join(str(model(data).fit(method="soft").summary()).split())
    wide = data["id"] == 0
    data["y"] += wide * 99 * data["x1"] * SLOPES[data.loc[wide, "group"].iloc[0] - 1, 0]
    data["x1"] *= np.where(wide, 100, 1)
    assert "a few clusters hold nearly all the information on 'x1[g" in " ".join(
        str(model(data).fit(method="soft").summary()).split()
    )


def test_reassigning_allows_the_papers_unit_selection():
    res = model(panel(noise=2.5, n_units=300), TWO_WAY).fit(method="soft")
    with pytest.raises(OptionError, match="reassign"):
        res.membership_cs(variance="robust", beta=0.01)
    moved = res.reassign()
    assert_allclose(moved.params, res.params)
    assert 0 < moved.membership_cs(variance="robust", beta=0.01).n_tested <= 300


def test_the_coverage_of_groups_that_differ_only_in_their_level_can_be_checked():
    data = panel(noise=0.1)
    res = model(data.assign(y=10 * data["group"] + data["w"]), "y ~ 1").fit(method="soft")
    assert res.coverage_check(3, seed=0, progress=False).table.loc["this fit", "coverage"] == 1


def test_entity_trends_leave_the_errors_no_trend_to_allow_for(monkeypatch):
    left = []
    monkeypatch.setattr(
        "gpanel.units.slopes.summaries.trend_variance", lambda parts, *_: left.append(parts.trend_left) or 0.0
    )
    model(panel(), "y ~ x1 + x2 + EntityTrends", weights="weight").fit(method="soft")
    assert_allclose(np.concatenate(left), 0.0)
