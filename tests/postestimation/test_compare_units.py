"""Claims about units, against published figures, regressions with dummies, and planted slopes."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panels import (
    PUBLIC_DATA,
    binary_panel,
    dynamic_panel,
    glm,
    grid,
    make_panel,
    model,
    needs_public_data,
    reloaded,
    within_megabytes,
)
from scipy import optimize, stats
from statsmodels.stats.meta_analysis import combine_effects

from gpanel import DataError, GroupedEstimates, GroupedPanelOLS, OptionError, datasets

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")

TWO_WAY = "y ~ x1 + x2 + EntityEffects + TimeEffects"
DATA = make_panel(3, n_units=20, n_periods=25, drop=0.1)


def given(estimates, errors):
    estimates = pd.Series(estimates, name="b", dtype=float)
    return GroupedEstimates(estimates, pd.Series(errors, estimates.index), n_groups=1).fit()


def public(name):
    return pd.read_csv(PUBLIC_DATA / name)


@pytest.mark.parametrize(("formula", "effects"), [(TWO_WAY, "C(id) + C(t)"), ("y ~ x1 + x2", "C(id)")])
def test_own_slopes_are_those_of_the_regression_with_a_slope_for_every_unit(formula, effects):
    expected = smf.wls(f"y ~ 0 + {effects} + C(id):x1 + C(id):x2 + w", DATA, weights=DATA["weight"]).fit().params
    res = model(DATA, formula, common="w", weights="weight").fit()
    assert_allclose(res.compare_units("x1").to_frame()["estimate"], expected.filter(like=":x1"), rtol=1e-8)
    if "Intercept" in res.group_params:
        assert_allclose(res.compare_units("Intercept").to_frame()["estimate"], expected[:20], rtol=1e-8)


def test_errors_include_that_of_the_time_effects():
    rng = np.random.default_rng(0)
    data = grid(12, 400)
    data["x"] = 5 * rng.normal(size=400)[data["t"]] + rng.normal(size=len(data))
    data["y"] = data["x"] + rng.normal(size=len(data))
    expected = smf.ols("y ~ C(id) + C(t) + C(id):x", data).fit().bse.filter(like=":x")
    ours = model(data, "y ~ x + EntityEffects + TimeEffects", 1).fit()
    assert expected.mean() > 1.5 * ours.unit_bse["x"].mean()
    assert ours.compare_units().to_frame()["std_err"].mean() == pytest.approx(expected.mean(), rel=0.3)


def test_the_claims_do_not_depend_on_the_method_the_names_or_the_scale():
    expected = model(DATA, TWO_WAY).fit().compare_units("x1").to_frame()
    for res in (model(DATA, TWO_WAY, 2).fit(method="soft"), reloaded(model(DATA, TWO_WAY, 1).fit(weighting="gls"))):
        assert_allclose(res.compare_units("x1").to_frame(), expected, rtol=1e-8)
    other = DATA.assign(id=-DATA["id"], x1=DATA["x1"] / 100).sample(frac=1, random_state=0)
    moved = model(other, TWO_WAY).fit().compare_units("x1").to_frame()[::-1]
    assert_allclose(moved, expected * [100, 100, 100, 100, 1, 1, 100, 100, 100], rtol=1e-5)


def test_intervals_thresholds_and_ranks_agree():
    units = given([-3, 0.1, 0, 2.3, 2.4, 9], 0.9).compare_units()
    frame = units.to_frame()
    assert_allclose(frame["upper"] - frame["estimate"], 0.9 * stats.norm.isf(0.025 / 6))
    assert (list(units.above(0)), list(units.below(0)), list(units.above(0, fdr=0.05))) == ([4, 5], [0], [3, 4, 5])
    assert (list(units.above("average")), list(units.below("average"))) == ([5], [0])
    assert (list(units.top(2).surely), list(units.top(2).possibly)) == ([5], [5, 4, 3, 1, 2])
    assert (list(units.bottom(1).surely), list(units.bottom(1).possibly)) == ([], [0, 2, 1])
    assert frame.loc[0, "rank_lower"] == 1 + sum(units.differ(0, other) for other in range(1, 6)) == 4


@pytest.mark.parametrize("n_units", [30, 300, 2500])
def test_every_route_to_ranks_holds_the_truth_and_beats_bonferroni(n_units):
    rng = np.random.default_rng(n_units)
    truth, errors = np.linspace(30, 0, n_units), rng.uniform(0.5, 1.5, n_units)
    estimates = truth + errors * rng.normal(size=n_units)
    frame = given(estimates, errors).compare_units().to_frame()
    assert ((frame["rank_lower"] <= frame.index + 1) & (frame.index + 1 <= frame["rank_upper"])).all()
    statistics = (estimates[:, None] - estimates) / np.hypot(errors[:, None], errors)
    bonferroni = (statistics > stats.norm.isf(0.05 / (n_units * (n_units - 1)))).sum()
    assert (frame["rank_lower"] - 1).sum() >= bonferroni * (1 if n_units < 2000 else 0.95)


def test_equal_slopes_are_seldom_told_apart():
    draws = np.random.default_rng(0).normal(size=(100, 8))
    assert np.mean([given(each, 1.0).compare_units().to_frame()["rank_lower"].max() > 1 for each in draws]) <= 0.1


def test_memory_is_linear_in_the_units():
    res = given(np.random.default_rng(0).normal(size=20_000), 0.1)
    with within_megabytes(50):
        res.compare_units().to_frame()


def test_the_spread_is_paule_and_mandels_and_the_mean_is_unweighted():
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.2, 1, 40)
    estimates = rng.normal(size=40) + errors * rng.normal(size=40)
    found = given(estimates, errors).heterogeneity().loc["b"]
    assert found["spread"] ** 2 == pytest.approx(combine_effects(estimates, errors**2).tau2, rel=1e-4)
    assert (found["mean"], found["std_err"]) == pytest.approx((estimates.mean(), stats.sem(estimates)))


def test_estimates_that_agree_too_well_still_leave_room_for_a_spread():
    found = given(np.linspace(-0.5, 0.5, 20), 1.0).heterogeneity().loc["b"]
    assert found["spread"] == found["spread_lower"] == 0 < found["spread_upper"]


def test_the_average_is_not_the_pooled_slope_when_x_varies_with_the_slope():
    rng = np.random.default_rng(0)
    slopes = rng.normal(1, 0.4, 100)
    data = grid(100, 30)
    data["x"] = np.exp(slopes)[data["id"]] * rng.normal(size=len(data))
    data["y"] = slopes[data["id"]] * data["x"] + rng.normal(size=len(data))
    res = model(data, "y ~ x + EntityEffects", 1).fit(method="soft")
    assert res.params.iloc[0] > slopes.mean() + 0.15
    for each in (res, reloaded(res, remove_data=True)):
        assert each.average_params().loc["x", "estimate"] == pytest.approx(slopes.mean(), abs=0.02)
        assert f"{res.heterogeneity().loc['x', 'spread_upper']:.4f}" in str(each.summary())


def test_shared_shocks_widen_the_mean():
    rng = np.random.default_rng(0)
    data = grid(40, 200).assign(x=lambda rows: rng.normal(size=200)[rows["t"]])
    data["y"] = data["x"] + rng.normal(size=200)[data["t"]] + rng.normal(size=len(data))
    found = model(data, "y ~ x + EntityEffects", 1).fit().heterogeneity().loc["x"]
    assert found["std_err"] == pytest.approx(1 / np.sqrt(200), rel=0.25)


def test_a_lags_bias_is_removed_from_the_units_own_slopes():
    res = model(dynamic_panel(1500, 16, [0.5]), "y ~ lag(y) + x + EntityEffects", 1).fit()
    assert res.unit_params["lag(y)"].mean() < 0.44
    assert_allclose(res.heterogeneity()["mean"], [0.5, 1], atol=0.02)


def test_explaining_slopes_is_weighted_least_squares():
    rng = np.random.default_rng(0)
    traits = pd.DataFrame({"unit": range(60), "z": rng.normal(size=60), "error": rng.uniform(0.2, 1, 60)})
    traits["b"] = 2 * traits["z"] + rng.normal(size=60) / 2 + traits["error"] * rng.normal(size=60)
    traits.loc[5, "z"] = np.nan
    ours = given(traits["b"], traits["error"]).explain_slopes("z", traits)
    expected = smf.wls("b ~ z", traits, weights=1 / (traits["error"] ** 2 + ours.spread**2)).fit(cov_type="HC2")
    assert expected.scale == pytest.approx(1, rel=1e-4)
    assert_allclose(ours.params, expected.params, rtol=1e-6)
    assert_allclose(ours.bse, expected.bse, rtol=1e-6)
    assert "Left out: 1 unit" in str(ours.summary())


def test_a_logits_interval_inverts_the_units_likelihood():
    data = binary_panel("logit", 12, 200, [0.5, 1.5])
    frame = glm(data, "logit", "y ~ x").fit().compare_units(simultaneous=False).to_frame()
    rows = data[data["id"] == 1]

    def log_likelihood(slope):
        return sm.GLM(rows["y"], np.ones(200), sm.families.Binomial(), offset=slope * rows["x"]).fit().llf

    best = smf.logit("y ~ x", rows).fit(disp=0)
    level = best.llf - stats.chi2.isf(0.05, 1) / 2
    bounds = [optimize.brentq(lambda b: log_likelihood(b) - level, best.params["x"], end) for end in (-1, 5)]
    assert_allclose(frame.loc[1, ["estimate", "lower", "upper"]], [best.params["x"], *bounds], rtol=0.03)


def test_a_unit_that_is_separated_has_one_finite_bound_and_a_constant_one_has_no_slope():
    data = binary_panel("logit", 20, 30, [1.0])
    data["y"] = np.select([data["id"] == 0, data["id"] == 1], [data["x"] > data["x"][:30].median(), 0], data["y"])
    units = glm(data, "logit").fit().compare_units()
    frame = units.to_frame()
    assert frame.loc[0, "estimate"] == frame.loc[0, "upper"] == np.inf
    assert 0 in units.above(0) and np.isfinite(frame.loc[0, ["lower", "shrunk"]]).all()
    assert frame.loc[1].isna().all()
    with pytest.raises(DataError, match="no slope of their own"):
        units.differ(1, 2)


def test_a_short_logit_shows_the_mean_and_spread_of_its_slopes():
    slopes = np.random.default_rng(1).normal(1, 0.7, 1500)  # the seed 0 would repeat the entity effects
    found = glm(binary_panel("logit", 1500, 10, slopes), "logit").fit().heterogeneity().loc["x"]
    assert found["lower"] < slopes.mean() < found["upper"]
    assert 0.3 < found["spread_lower"] < slopes.std() < found["spread_upper"] < 1


@pytest.mark.parametrize(
    ("formula", "term", "message"),
    [
        (TWO_WAY, None, "Name one of 'x1', 'x2'"),
        (TWO_WAY, "x3", "not a group-specific term"),
        (TWO_WAY, "w", "All units share its coefficient"),
        ("y ~ GroupTimeEffects", None, "no group-specific slope"),
        ("y ~ [x1 ~ x2] + EntityEffects", None, "instruments"),
    ],
)
def test_what_cannot_be_compared_says_why(formula, term, message):
    with pytest.raises(OptionError, match=message):
        model(DATA, formula, 2, common="w").fit().compare_units(term)


def test_discoveries_are_benjamini_and_hochbergs():
    res = model(make_panel(1, n_units=60, noise=1.4), n_groups=3).fit(method="soft")
    cs = res.membership_cs()
    tails = cs.tail_probabilities.mask(np.eye(3, dtype=bool)[res.membership - 1]).max(axis=1).sort_values()
    count = np.flatnonzero(tails <= 0.1 * np.arange(1, 61) / 60).max() + 1
    assert cs.significant.sum() < count < 60
    assert cs.discoveries(0.1).equals(res.membership[sorted(tails.index[:count])])


def test_the_set_says_what_limits_it():
    def said(spread, error):
        rng = np.random.default_rng(0)
        estimates = pd.Series(np.arange(400) % 2 + np.hypot(spread, error) * rng.normal(size=400))
        return " ".join(
            GroupedEstimates(estimates, estimates * 0 + error, n_groups=2).fit().membership_cs().summary().notes
        )

    assert "the spread within groups" in said(0.35, 0.02)
    assert "noise. About 2 times the rows" in said(0.0, 0.33)
    assert "limits" not in said(0.0, 0.1)


@pytest.mark.usefixtures("pyplot")
def test_the_figures_show_the_units_that_are_surely_below():
    states = model(datasets.munnell(), "diff(UNEMP) ~ diff(np.log(GSP)) + EntityEffects", 1, entity="STATE", time="YR")
    units = states.fit().compare_units()
    for figure in (units.plot(0), units.plot_map(0)):
        labels = [each.get_text() for each in figure.axes[0].get_legend().get_texts()]
        assert f"Below 0 ({len(units.below(0))})" in labels


@needs_public_data
def test_pisa_ranks_are_as_published():
    scores = public("pisa2018.csv").set_index("jurisdiction")
    res = GroupedEstimates(scores["math_score"], scores["math_se"], n_groups=1).fit()
    own, joint = (res.compare_units(simultaneous=each).to_frame() for each in (False, True))
    assert list(own.loc["United Kingdom", ["rank_lower", "rank_upper"]]) == [7, 23]
    assert 5 <= joint.loc["United Kingdom", "rank_lower"] <= 7 and joint.loc["United Kingdom", "rank_upper"] == 24
    assert 488 <= (joint["rank_lower"] - 1).sum() < 500


@needs_public_data
def test_most_pairs_of_stocks_differ():
    data = public("stock_returns.csv.gz").melt(["date", "market"], var_name="id", value_name="y")
    units = model(data, "y ~ market + EntityEffects", 1, time="date").fit().compare_units()
    assert 140 <= sum(units.differ(*pair) for pair in itertools.combinations(data["id"].unique(), 2)) < 160


@needs_public_data
def test_the_mean_income_elasticity_of_gasoline():
    formula = "lgaspcar ~ lincomep + lrpmg + lcarpcap + EntityEffects"
    res = model(public("gasoline.csv"), formula, None, entity="country", time="year").fit(method="soft")
    assert res.params.iloc[0] == pytest.approx(0.662, abs=5e-4)
    assert res.average_params().iloc[0, 0] == pytest.approx(0.350, abs=5e-4)


@needs_public_data
def test_the_schools_spread_is_that_of_a_mixed_model():
    data = public("exam.csv")
    expected = np.sqrt(smf.mixedlm("normexam ~ standLRT", data, groups="school").fit().cov_re.iloc[0, 0])
    res = GroupedPanelOLS.from_formula("normexam ~ 1", data, entity="school", common="standLRT").fit(method="soft")
    assert (res.spread.iloc[0], res.heterogeneity()["spread"].iloc[0]) == pytest.approx((expected, expected), abs=0.01)
    units = res.compare_units()
    assert 16 <= len(units.above("average")) + len(units.below("average")) <= 18
