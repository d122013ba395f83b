"""method="soft" under GroupTimeEffects."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import PUBLIC_DATA, dummies, explicit_design, grid, make_panel, model, needs_public_data, truth
from scipy import linalg, stats

from gpanel import GroupedPanelOLS, InferenceWarning, OptionError, datasets, load
from gpanel.membership.scores import align_labels
from gpanel.mixture.unit_estimates import Misfits
from gpanel.simulation import SOFT, Design, Placebo, coverage_study
from gpanel.units.evidence import conditional_evidence
from gpanel.units.paths.components import Components
from gpanel.units.paths.series import UnitSeries

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")

PATHS = "y ~ x1 + x2 + EntityEffects + GroupTimeEffects"
MODELS = {
    "paths alone": ("y ~ GroupTimeEffects", {}),
    "common slopes": ("y ~ x1 + x2 + GroupTimeEffects", {"common": "x1 + x2"}),
    "group slopes, entity effects, weights": (PATHS, {"common": "w", "weights": "weight"}),
    "a lag": ("y ~ lag(y) + x1 + x2 + EntityEffects + GroupTimeEffects", {}),
    "nested": (PATHS, {"unit": "unit"}),
}


def panel(noise=0.3, seed=0, **options):
    data = make_panel(seed, **{"n_units": 45, "noise": noise, "drop": 0.1, "paths": True, **options})
    return data.assign(z=data["x1"] + np.random.default_rng(seed).normal(size=len(data)))


def on_states(gap, **options):
    return Placebo(datasets.munnell(), "np.log(GSP)", entity="STATE", time="YR", path_gap=gap, **options)


@pytest.mark.parametrize("name", MODELS)
def test_groups_far_apart_give_the_fit_at_their_memberships(name):
    formula, options = MODELS[name]
    data = panel(nested=name == "nested", n_periods=20)
    data["y"] += 10 * np.sin(data["group"] * data["t"])
    ours = model(data, formula, **options)
    soft = ours.fit(method="soft", debiased=False, bias_correction="none", clusters="id")
    given = ours.fit(membership=soft.membership, debiased=False)
    assert pd.crosstab(soft.membership, truth(data, "unit")).gt(0).sum().eq(1).all()
    assert_allclose(soft.params, given.params, atol=1e-5)
    assert_allclose(soft.bse, given.bse, rtol=1e-3)
    assert_allclose(soft.time_effects, given.time_effects, atol=1e-4)
    assert soft.membership_cs().cardinality.mean() < 1.2


@pytest.mark.parametrize("name", MODELS)
def test_one_group_is_the_ordinary_fit(name):
    formula, options = MODELS[name]
    ours = model(panel(nested=name == "nested"), formula, 1, **options)
    soft, ordinary = ours.fit(method="soft", bias_correction="none", clusters="id"), ours.fit()
    assert_allclose(soft.conf_int(), ordinary.conf_int(), rtol=1e-8)
    assert_allclose(soft.time_effects, ordinary.time_effects, atol=1e-9)
    assert (soft.membership_cs().cardinality == 1).all()


@pytest.mark.parametrize("effects", [["group"], ["entity", "group"]])
def test_the_fit_is_weighted_least_squares_on_copies_of_the_units(effects):
    data = panel(noise=3.0)
    formula = "y ~ x1 + x2 + GroupTimeEffects" + " + EntityEffects" * (len(effects) - 1)
    res = model(data, formula, common="w", weights="weight").fit(method="soft")
    probabilities = res.membership_probabilities
    assert probabilities.max(axis=1).min() < 0.8
    parts = [data.assign(copy=g, id=data["id"] + 1000 * g, p=data["id"].map(probabilities[g])) for g in probabilities]
    long = pd.concat(parts, ignore_index=True).query("p > 0")
    design = explicit_design(long, long["copy"], common=["w"], effects=effects)
    expected = sm.WLS(long["y"], design, long["p"] * long["weight"]).fit()
    assert_allclose(res.params, expected.params.iloc[:7], atol=1e-6)


def test_the_paths_errors_are_the_clustered_ones_where_groups_are_certain():
    data = panel(drop=0, n_periods=8)
    data["y"] += 20 * np.sin(data["group"] * data["t"])
    res = model(data, "y ~ x1 + x2 + GroupTimeEffects").fit(method="soft")
    groups = data["id"].map(res.membership)
    design = np.hstack([dummies(groups * 100 + data["t"]), explicit_design(data, groups)])
    clustered = {"groups": data["id"], "use_correction": False}
    expected = sm.OLS(data["y"], design).fit(cov_type="cluster", cov_kwds=clustered)
    assert_allclose(res.time_effects.T.to_numpy().ravel(), expected.params.iloc[:24], atol=1e-6)
    assert_allclose(res.time_effects_bse.T.to_numpy().ravel(), expected.bse.iloc[:24] * np.sqrt(15 / 14), rtol=1e-4)


def test_the_paths_errors_include_misclassification():
    settings = {"slopes": [[1.0], [1.0]], "sigma": 1.0, "noise": "equal", "regressor_sd": 1.0, "entity_effects": True}
    design = Design(n_units=400, n_periods=6, path_gap=3.0, **settings)
    errors, stated = [], []
    for seed in range(40):
        drawn = design.simulate(seed)
        res = design.model(drawn.data).fit(method="soft", n_starts=8)
        steep = res.time_effects.iloc[-1].idxmax()
        errors.append(res.time_effects[steep].iloc[-1] - 1.5)
        stated.append(res.time_effects_bse[steep].iloc[-1])
    assert abs(np.mean(errors)) < 0.05
    assert np.mean(stated) == pytest.approx(np.std(errors), rel=0.3)
    assert np.mean(stated) > 1.15 * np.sqrt(5 / 6 / 200)  # what known memberships would give


def test_a_lagged_outcome_is_corrected():
    settings = {"slopes": [[1.0]] * 3, "sigma": 1.0, "noise": "equal", "regressor_sd": 1.0, "entity_effects": True}
    design = Design(n_units=900, n_periods=10, path_gap=12.0, lagged_outcome=0.5, **settings)
    table = design.model(design.simulate(0).data).fit(method="soft").comparison().filter(like="lag", axis=0)
    assert table["estimate"].mean() == pytest.approx(0.5, abs=0.025)
    assert table["uncorrected"].mean() < 0.43


def test_it_finds_planted_paths_on_real_noise_and_none_where_there_are_none():
    for gap, expected in ((0, 1), (20, 3)):
        design = on_states(gap)
        drawn = design.simulate(0)
        selection = design.model(drawn.data).select_n_groups(method="soft")
        assert selection.n_groups == expected
    res = selection.best
    labels = align_labels(res.membership, res.group_sizes.index, drawn.membership, design.group_params.index)
    assert res.membership_cs().covers(drawn.membership.map(labels))
    assert "separation" in str(selection.summary())


def test_many_groups_that_are_plainly_apart_are_all_found():
    rng = np.random.default_rng(0)
    data = make_panel(n_units=70, n_groups=1)
    data["y"] = 4 * rng.normal(size=(7, 13))[data["id"] % 7, data["t"]] + rng.normal(size=len(data))
    assert model(data, "y ~ GroupTimeEffects", None).fit(method="soft").n_groups == 7


def test_the_set_covers_on_real_noise_and_warns_where_groups_are_close():
    study = coverage_study(on_states(12), SOFT, n_draws=12, seed=0)
    assert study.coverage > 0.9
    assert study.cardinality < 1.8
    design = on_states(6)
    with pytest.warns(InferenceWarning, match="not reliable: the nearest two groups"):
        design.model(design.simulate(0).data).fit(method="soft").membership_cs()


def test_the_conditional_test_has_its_t_law_whatever_the_other_directions_show():
    n_units, df, centres = 20_000, 3.0, np.array([[0.0, 0, 0], [2, 1, -1]])
    rng = np.random.default_rng(0)
    roots = np.tile(np.eye(3) + 0.3 * rng.normal(size=(3, 3)), (n_units, 1, 1))
    spreads = rng.lognormal(size=(n_units, 1, 1)) * np.array([[1, 0.5, 0], [0.5, 2, 0], [0, 0, 0.1]])
    shapes = np.linalg.inv(roots.swapaxes(1, 2) @ roots) + spreads
    draws = stats.multivariate_t(np.zeros(3), df=df).rvs(n_units, random_state=rng)
    scores = np.einsum("iab,ib->ia", np.linalg.cholesky(shapes), draws)
    misfits = np.einsum("iab,igb->iga", roots, scores[:, None] - centres)
    units = Misfits(roots, misfits, np.full(n_units, df), np.ones(n_units, dtype=bool))
    evidence = conditional_evidence(units, np.full(n_units, 3.0), spreads, np.zeros((2, 3, 3)), most_df=np.inf)
    assert (evidence.df == df + 2).all()
    assert stats.kstest(evidence.statistics[:, 0], stats.t(df + 2).cdf).pvalue > 0.01
    assert np.mean(evidence.statistics[:, 0] > stats.t.isf(0.005, df + 2)) == pytest.approx(0.005, abs=0.0015)


@pytest.mark.parametrize("in_proportion", [True, False])
def test_drift_grows_with_a_units_noise_only_where_the_data_shows_it(in_proportion):
    rng = np.random.default_rng(0)
    data = grid(150, 30)
    noise = rng.lognormal(0, 0.6, 150)
    trends = rng.normal(size=150) * (noise if in_proportion else 1)
    data["y"] = trends[data["id"]] * data["t"] / 10 + noise[data["id"]] * rng.normal(size=len(data))
    data["y"] += 6 * np.sin(data["t"] * (1 + data["id"] % 3) / 3)
    res = model(data, "y ~ EntityEffects + GroupTimeEffects").fit(method="soft")
    weights = res._fit.mixture.units.spread_weights
    growth = np.polyfit(np.log(noise**2), np.log(weights), 1)[0]
    assert growth > 0.5 if in_proportion else growth < 0.25


def test_persistent_noise_of_unequal_size_leaves_the_sets_small():
    settings = {"slopes": [[0.5], [1.0], [0.75]], "rho": 0.5, "sigma": 1.0, "regressor_sd": 1.0}
    study = coverage_study(Design(n_units=100, n_periods=30, path_gap=6, **settings), SOFT, n_draws=8, seed=0)
    assert study.coverage > 0.85
    assert study.cardinality < 1.75


def test_row_order_scale_names_and_seed_change_nothing():
    data = panel(noise=2.0)
    res = model(data, PATHS).fit(method="soft")
    changed = data.sample(frac=1, random_state=1).assign(y=lambda d: d["y"] / 100 + 5, id=lambda d: -d["id"])
    other = model(changed, PATHS).fit(method="soft", seed=5)
    assert_allclose(100 * other.params, res.params, atol=2e-3)
    assert_allclose(100 * other.time_effects_bse, res.time_effects_bse, rtol=0.02)
    assert_allclose(other.membership_cs().pvalues.iloc[::-1], res.membership_cs().pvalues, atol=0.03)


def test_units_with_one_row_or_no_noise_do_no_harm():
    data = panel(drop=0)
    exact = data.query("id < 3").assign(id=lambda d: d["id"] + 100, y=0.0)
    alone = data.query("id == 4 and t == 3").assign(id=200)
    res = model(pd.concat([data, exact, alone]), PATHS).fit(method="soft")
    assert pd.crosstab(res.membership.iloc[:45], truth(data)).gt(0).sum().eq(1).all()
    assert res.membership_cs().cardinality[200] == 3
    assert np.isfinite(res.time_effects_bse).all(axis=None)


def test_a_fit_predicts_plots_saves_and_loads():
    data = panel(noise=2.0)
    res = model(data, PATHS).fit(method="soft")
    assert_allclose(res.predict(data), res.fittedvalues, atol=1e-9)
    assert len(res.plot_time_effects().axes[0].collections) == 3
    res.save(file := io.BytesIO())
    res.save(light := io.BytesIO(), remove_data=True)
    for loaded in (load(file), load(light)):
        assert str(loaded.summary()) == str(res.summary())
        assert loaded.time_effects_bse.equals(res.time_effects_bse)
        assert loaded.membership_cs().pvalues.equals(res.membership_cs().pvalues)
    assert_allclose(
        load(file).get_robustcov_results("robust").bse, model(data, PATHS).fit(method="soft", cov_type="robust").bse
    )


def test_the_other_calls_work_or_refuse_by_name():
    ours = model(panel(), PATHS)
    res = ours.fit(method="soft")
    assert res.spread is None
    assert ours.fit().time_effects_bse is None
    assert res.coverage_check(2).coverage == 1
    assert len(res.diagnostics().table)
    papers = res.membership_cs(variance="hac")
    assert papers.covers(truth(panel()))
    assert papers.cardinality.mean() < 2.5
    assert (ours.fit(method="soft", cov_type="bootstrap", n_boot=8).bse / res.bse).between(1 / 3, 3).all()
    assert res.membership_cs(units=[1, 2]).n_tested == 2
    with pytest.raises(OptionError, match="weighting='gls'"):
        ours.fit(method="soft", weighting="gls")
    with pytest.raises(OptionError, match="does not go with instruments"):
        model(panel(), "y ~ [x1 ~ z] + GroupTimeEffects").fit(method="soft")
    with pytest.raises(OptionError, match="variance='hac'"):
        res.membership_cs(target="nearest")


@needs_public_data
def test_countries_that_never_change_do_not_take_over_the_democracy_panel():
    data = pd.read_csv(PUBLIC_DATA / "income_democracy.csv")
    options = {"common": "lag_democracy + lag_income", "entity": "country", "time": "year"}
    ours = GroupedPanelOLS.from_formula("democracy ~ GroupTimeEffects", data, 4, **options)
    fits = [ours.fit(method="soft", seed=seed) for seed in range(3)]
    assert all(res.membership.equals(fits[0].membership) for res in fits)
    never_change = data.groupby("country")["democracy"].std() == 0
    assert fits[0].group_sizes.min() > 1
    assert fits[0].membership[never_change].nunique() < 4


@needs_public_data
def test_countries_where_life_expectancy_fell_are_not_with_china():
    data = pd.read_csv(PUBLIC_DATA / "life_expectancy.csv")
    ours = model(data, "lifeExp ~ GroupTimeEffects + EntityEffects", None, entity="country", time="year")
    res, other = (ours.fit(method="soft", seed=seed) for seed in (0, 1))
    assert res.membership["Zimbabwe"] == res.membership["Botswana"] != res.membership["China"]
    assert res.membership_cs().sets.equals(other.membership_cs().sets)


@pytest.mark.parametrize("n_periods", [2, 3, 6])
@pytest.mark.parametrize("formula", ["y ~ GroupTimeEffects", "y ~ EntityEffects + GroupTimeEffects"])
def test_white_noise_has_one_group(formula, n_periods):
    data = grid(100, n_periods).assign(y=np.random.default_rng(0).normal(size=100 * n_periods))
    assert model(data, formula, None).fit(method="soft").n_groups == 1


@pytest.mark.parametrize("noise", [0.2, 1.0])
def test_a_continuum_of_paths_gets_a_caution(noise):
    rng = np.random.default_rng(0)
    data = grid(80, 30)
    data["y"] = 4 / (1 + np.exp((rng.uniform(5, 25, 80)[data["id"]] - data["t"]) / 2)) + noise * rng.normal(size=2400)
    res = model(data, "y ~ EntityEffects + GroupTimeEffects", None).fit(method="soft")
    assert res.n_groups == 1 or "may not be the real ones" in " ".join(res.membership_cs().cautions)


@pytest.mark.parametrize("size", [3, 30])
def test_a_unit_that_no_path_describes_is_marked(size):
    data = grid(60, 20)
    data["y"] = 3 * np.sin(data["t"] * (1 + data["id"] % 2) / 3) + np.random.default_rng(0).normal(size=1200) / 2
    data.loc[data["id"] == 7, "y"] = size * (-1) ** np.arange(20)
    cs = model(data, "y ~ GroupTimeEffects", 2).fit(method="soft").membership_cs()
    assert list(cs.rejected[cs.rejected].index) == [7]


def test_the_components_of_a_balanced_panel_span_the_paths_and_gaps_hardly_move_them():
    rng = np.random.default_rng(0)
    paths = rng.normal(size=(3, 15))
    data = grid(300, 15).assign(x=rng.normal(size=4500))
    data["y"] = paths[data["id"] % 3, data["t"]] + 2 * data["x"] + 0.1 * rng.normal(size=4500)
    for rows in (data, data[rng.random(4500) > 0.3]):
        found = Components.of(UnitSeries.of(model(rows, "y ~ x + GroupTimeEffects", common="x")._data.products))
        assert linalg.subspace_angles(found.components[:2].T, (paths[1:] - paths[0]).T).max() < 0.05


@pytest.mark.parametrize("formula", ["y ~ GroupTimeEffects", "y ~ EntityEffects + GroupTimeEffects"])
def test_without_group_slopes_the_units_have_none_either(formula):
    res = model(panel(), formula, common="w").fit(method="soft")
    assert res.unit_bse.shape == res.unit_params.shape == (45, 0)
    with pytest.raises(OptionError, match="there are none"):
        res.plot_units()
