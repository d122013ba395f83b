"""Absorbed effects equal a regression with their dummies."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import assert_same, dummies, explicit_design, least_ssr_of_two_groups, make_panel, model, truth

import gpanel
from gpanel import DataError, DataWarning, FormulaError, OptionError
from gpanel.regression import slope_system
from gpanel.regression.basis import slope_basis
from gpanel.units.slopes import for_mixture, summaries
from gpanel.units.slopes.shared_effects import with_refitted_effects

pytestmark = pytest.mark.filterwarnings("ignore:.*each absorbed effect rests on")

SHAPES = {"balanced": {}, "unbalanced": {"drop": 0.2}, "nested": {"drop": 0.1, "nested": True}}
ABSORBED = [
    "id + region:t",
    "region:t",
    "id + t + shift",
    "id + region:t + industry:t",
    "shift + industry",
    "unit:late + t",
]


def panel(seed=1, **options):
    """Regions hold whole entities, industries cut across them, and shifts change from row to row."""
    data = make_panel(seed, **options)
    rng = np.random.default_rng(seed)
    data["region"] = data["unit"] // 6
    data["industry"] = data["id"].map(lambda entity: "abcd"[entity * 7 // 3 % 4])
    data["shift"] = rng.integers(5, size=len(data))
    data["late"] = data["t"] > 6
    data["y"] += np.sin(3 * data["region"] * data["t"]) + 0.2 * data["shift"]
    return data


def effect_columns(data, absorbed, trends=False):
    blocks = [dummies(data.groupby(term.split(":")).ngroup()) for term in absorbed.split(" + ")]
    blocks += [dummies(data["id"]) * data[["t"]].to_numpy()] * trends
    left, values, _ = np.linalg.svd(np.hstack(blocks), full_matrices=False)
    return left[:, values > 1e-9]


def explicit(data, groups, absorbed, common=(), trends=False):
    """The slopes come first. The constants of the groups but the first follow, where they are not absorbed."""
    constants = dummies(groups)[:, 1:] if "id" not in absorbed and "unit" not in absorbed else np.empty((len(data), 0))
    return np.hstack([explicit_design(data, groups, common=common), constants, effect_columns(data, absorbed, trends)])


def slopes_of(series):
    return series[~series.index.str.startswith("Intercept")]


@pytest.fixture(params=["dense", "sparse"])
def either_form(request, monkeypatch):
    """Small problems take a dense shortcut, so they must be sent the other way too."""
    if request.param == "sparse":
        monkeypatch.setattr(slope_system, "_SMALL_COUPLING", 0)


@pytest.fixture(params=["small blocks", "large blocks"])
def either_size(request, monkeypatch):
    """Many connected levels are factorised in strips, and their root is not written out."""
    if request.param == "large blocks":
        monkeypatch.setattr("gpanel.panel.absorbed.STRIP_ROWS", 5)
        monkeypatch.setattr("gpanel.panel.absorbed._LARGE_BLOCK", 8)


@pytest.mark.usefixtures("either_size")
@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("absorbed", ABSORBED)
@pytest.mark.parametrize("shape", SHAPES)
def test_against_statsmodels(shape, absorbed, weights):
    data = panel(**SHAPES[shape])
    design = explicit(data, data["group"], absorbed, ["w"])
    theirs = sm.WLS(data["y"].to_numpy(), design, 1.0 if weights is None else data[weights])
    expected = theirs.fit(cov_type="cluster", cov_kwds={"groups": data["id"], "use_correction": False})
    ours = model(data, "y ~ x1 + x2", absorb=absorbed, unit="unit", common="w", weights=weights)
    res = ours.fit(membership=truth(data, "unit"), debiased=False)
    assert_allclose(slopes_of(res.params), expected.params[:7], rtol=1e-8)
    assert_allclose(slopes_of(res.bse), expected.bse[:7], rtol=1e-8)
    assert_allclose(res.resid, expected.resid, atol=1e-9)
    assert_allclose(res.predict(data), expected.fittedvalues, atol=1e-9)
    assert res.df_resid == expected.df_resid


@pytest.mark.filterwarnings("ignore::gpanel.InferenceWarning")
@pytest.mark.parametrize("absorbed", ABSORBED)
@pytest.mark.parametrize("clusters", ["id", "region", "t"])
def test_the_small_sample_rule_is_that_of_fixest(absorbed, clusters):
    data = panel(drop=0.1)
    ours = model(data, f"y ~ x1 + x2 | {absorbed}", 1)
    ratio = slopes_of(ours.fit(clusters=clusters).bse / ours.fit(clusters=clusters, debiased=False).bse)
    cells = [data.groupby(term.split(":"))[clusters].nunique() for term in absorbed.split(" + ")]
    k = 2 + 1 + sum(len(each) - 1 for each in cells if each.max() > 1)
    n, c = len(data), data[clusters].nunique()
    assert_allclose(ratio**2, c / (c - 1) * (n - 1) / (n - k))


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("absorbed", ABSORBED[:4])
def test_gls_is_least_squares_with_the_ar1_covariance(absorbed):
    data = panel(2, n_periods=20, drop=0.1)
    trends = "shift" in absorbed
    formula = f"y ~ x1 + x2 {'+ EntityTrends' * trends} | {absorbed}"
    res = model(data, formula).fit(membership=truth(data), weighting="gls")
    t, entity = data["t"].to_numpy(), data["id"].to_numpy()
    sigma = res.rho ** np.abs(t[:, None] - t) * (entity[:, None] == entity) / res.unit_weights[entity].to_numpy()
    expected = sm.GLS(data["y"].to_numpy(), explicit(data, data["group"], absorbed, trends=trends), sigma).fit()
    assert res.rho
    assert_allclose(slopes_of(res.params), expected.params[:6], rtol=1e-7)


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("absorbed", ["id + region:t", "id + t + shift", "region:t"])
def test_the_search_equals_enumeration(absorbed):
    data = panel(3, n_units=8, n_periods=10, n_groups=2, noise=2.0, drop=0.05)
    data["region"] = data["id"] // 4
    effects = effect_columns(data, absorbed)
    least = least_ssr_of_two_groups(data, effects)
    assert_allclose(model(data, f"y ~ 0 + x1 + x2 | {absorbed}", 2).fit(cov_type="robust").ssr, least, rtol=1e-9)


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("intercept", ["0 +", "EntityEffects +", ""])
@pytest.mark.parametrize("options", [{}, {"weighting": "inverse-variance"}, {"cov_type": "CR2"}], ids=str)
def test_absorbing_equals_common_dummies(options, intercept):
    """The time effects' own solver and dense common columns share no code with the sparse one."""
    data = panel(4, n_periods=20, drop=0.1)
    formula = f"y ~ {intercept} x1 + x2 + TimeEffects"
    data[["s1", "s2", "s3", "s4"]] = dummies(data["shift"])[:, 1:]
    expected = model(data, formula, common="s1 + s2 + s3 + s4").fit(**options)
    res = model(data.sample(frac=1, random_state=0), formula, absorb="shift").fit(**options)
    assert list(res.membership) == list(expected.membership)
    assert_allclose(slopes_of(res.params), slopes_of(expected.params)[:6], rtol=1e-7)
    assert_allclose(slopes_of(res.bse), slopes_of(expected.bse)[:6], rtol=1e-7)
    assert_allclose(res.resid.sort_index(), expected.resid, atol=1e-8)
    assert_allclose(res.membership_cs().pvalues, expected.membership_cs().pvalues, rtol=1e-5)
    shifts = res.absorbed_effects["shift"]
    assert_allclose(shifts[1:] - shifts[0], expected.common_params, atol=1e-8)
    assert_allclose(np.diff(res.time_effects), np.diff(expected.time_effects), atol=1e-8)


@pytest.mark.usefixtures("either_form")
@pytest.mark.parametrize("intercept", ["0 +", "EntityEffects +", ""])
@pytest.mark.parametrize("options", [{"method": "mixture"}, {"weighting": "gls"}], ids=str)
def test_absorbing_a_copy_of_the_periods_equals_time_effects(options, intercept, monkeypatch):
    """But for the allowance for leverage, which time effects do without."""
    monkeypatch.setattr(for_mixture, "noise_share", lambda _, rank: np.ones(len(rank)))
    monkeypatch.setattr(summaries, "with_refitted_effects", lambda own, gaps, *_: (own, gaps))
    data = panel(4, n_periods=20, drop=0.1).assign(year=lambda d: d["t"])
    res = model(data, f"y ~ {intercept} x1 + x2 | year").fit(**options)
    expected = model(data, f"y ~ {intercept} x1 + x2 + TimeEffects").fit(**options)
    assert_same(res, expected, rtol=1e-6)
    assert_allclose(res.resid, expected.resid, atol=1e-7)


@pytest.mark.usefixtures("either_size")
def test_the_set_refits_the_effects_for_each_move():
    data = panel(5, drop=0.1)
    state = model(data, "y ~ x1 + x2 | id + region:t + shift").fit(membership=truth(data))._state
    rows, fit = state.panel, state.fit
    own, gaps = summaries.regression_at(rows, fit.coefficients, slope_basis(rows))
    _, refitted = with_refitted_effects(own, gaps, fit.labels, rows.effects.pooled_solver(rows))
    effects = effect_columns(data, "id + region:t + shift")
    for unit, group in itertools.product((0, 7), range(3)):
        moved = (data["id"] == unit).to_numpy()
        x = data[["x1", "x2"]].to_numpy()
        gap = data["y"] - (x * fit.coefficients.slopes[np.where(moved, group, data["group"] - 1)]).sum(axis=1)
        expected = (gap - effects @ (effects.T @ gap))[moved]
        q = own.orthonormal[:, moved]
        assert_allclose(q @ refitted[group, moved], q @ expected, atol=1e-9)


@pytest.mark.parametrize("log_weight_sd", [0.0, 4.0])
def test_redundant_levels_are_counted_among_very_many_of_very_different_weight(log_weight_sd):
    """With entity effects, each of two connected effects has one redundant level, and a coarser copy adds none."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(itertools.product(range(600), range(20)), columns=["id", "t"])
    data["firm"] = rng.permutation(len(data)) % 1_200
    data["task"] = rng.permutation(len(data)) % 150
    data["sector"] = data["firm"] // 40
    data["weight"] = np.exp(log_weight_sd * rng.standard_normal(1_200))[data["firm"]]
    data[["x1", "y"]] = rng.standard_normal((len(data), 2))
    res = model(data, "y ~ x1 | id + firm + task + sector", 1, weights="weight").fit()
    assert res.df_resid == len(data) - 1 - 600 - 1_199 - 149
    for level in ("id", "firm", "task"):
        means = (res.resid * data["weight"]).groupby(data[level]).sum() / data["weight"].groupby(data[level]).sum()
        assert_allclose(means, 0.0, atol=1e-7)


def test_other_procedures_warn_of_many_levels():
    ours = model(panel(6, n_periods=30), absorb="region:t")
    with pytest.warns(gpanel.InferenceWarning, match=r"about 6\.0 units.*soft"):
        ours.fit().membership_cs()
    assert not any("absorbed" in text for text in ours.fit(method="mixture").membership_cs().cautions)
    pairs = model(panel(6).assign(region=lambda d: d["id"] // 2), absorb="region:t").fit(weighting="gls")
    assert any("about 2.0 units" in text and "coarser" in text for text in pairs.membership_cs().cautions)


def test_a_large_panel_is_searched_on_samples():
    data = panel(5, n_units=1200, n_periods=10, noise=0.1)
    res = model(data, "y ~ x1 + x2 | id + region:t + shift").fit()
    assert res.search.n_explored < 1200
    assert (res.membership == truth(data)).mean() > 0.995
    assert res.ssr <= res.model.fit(membership=truth(data)).ssr * (1 + 1e-12)


@pytest.mark.parametrize(
    ("formula", "absorb"),
    [
        ("y ~ x1 + x2 | id + region:t", None),
        ("y ~ x1 + x2 | id + t ^ region", None),
        ("y ~ x1 + x2 + TimeEffects | C(id)", ['Q("region"):t', "region"]),
    ],
)
def test_spellings(formula, absorb):
    data = panel()
    res = model(data, formula, absorb=absorb).fit()
    assert_same(res, model(data, absorb="region:t").fit())
    assert len(res.absorbed_effects) == 1
    assert res.model.formula == formula


def test_the_keys_are_entity_and_time_effects():
    data = panel()
    res = model(data, "y ~ x1 + x2 | id + t + region").fit()
    assert str(res.summary()) == str(model(data, "y ~ x1 + x2 + EntityEffects + TimeEffects").fit().summary())


def test_a_bar_between_true_or_false_columns_is_still_or():
    data = panel().assign(a=lambda d: d["x1"] > 1)
    assert "a | late[T.True]" in model(data, "y ~ x2 + a | late").exog_names
    assert "x1.isna() | late[T.True]" in model(data, "y ~ x2 + x1.isna() | late").exog_names
    assert list(model(data, "y ~ x2 | late").fit().absorbed_effects) == ["late"]


def test_other_estimators_and_tools():
    data = panel(6, n_periods=24, noise=0.3)
    ours = model(data, "y ~ x1 + x2 | id + region:t + shift")
    res = ours.fit()
    assert list(res.membership) == list(ours.fit(method="classo").membership) == list(truth(data))
    assert_allclose(ours.evaluate(res.group_params).ssr, res.ssr)
    assert ours.select_n_groups(range(1, 6), method="mixture").n_groups == 3
    assert_allclose(ours.fit(bias_correction="jackknife").params, res.params, atol=0.05)
    assert (ours.fit(cov_type="bootstrap", n_boot=10).bse / res.bse).between(1 / 3, 3).all()
    assert list(res.diagnostics().table.index)[-1] == "No serial correlation"
    assert res.coverage_check(3, seed=0).coverage == 1


def test_save_load_and_pickle():
    data = panel(7).assign(t=lambda d: pd.to_datetime((d["t"] + 2000).astype(str), format="%Y"))
    res = model(data, "y ~ x1 + x2 | id + industry:t + shift").fit()
    res.save(file := io.BytesIO())
    for again in (gpanel.load(file), pickle.loads(pickle.dumps(res))):
        assert_same(again, res)
        assert again.absorbed_effects["industry:t"].equals(res.absorbed_effects["industry:t"])
        assert again.predict(data).equals(res.predict(data))
        assert str(again.summary()) == str(res.summary())


def test_missing_levels_and_singletons():
    data = panel(8)
    data["shift"] = data["shift"].where(data.index > 2, [np.nan, 8, 9] + [0] * (len(data) - 3))
    kept, dropped = (model(data, absorb="shift", drop_singletons=drop).fit() for drop in (False, True))
    assert (kept.nobs, dropped.nobs) == (len(data) - 1, len(data) - 3)
    assert_allclose(dropped.params, kept.params)
    with pytest.raises(DataError, match="'shift' is missing in 1 row"):
        model(data, absorb="shift", missing="raise")


def test_predictions_for_levels_that_the_fit_lacks():
    data = panel(9)
    absent = (data["region"] == 0) & (data["t"] == 3)
    res = model(data[~absent], absorb="region:t").fit()
    with pytest.warns(DataWarning, match="no estimated effect"):
        assert list(res.predict(data).isna()) == list(absent)
    with pytest.raises(DataError, match="'region' has values that the fit never saw"):
        res.predict(data.assign(region=99))


def test_refusals(monkeypatch):
    data = panel()
    with pytest.raises(DataError, match="leave no variation"):
        model(data, absorb="unit:t").fit()
    with pytest.raises(DataError, match=r"An absorbed effect names 'regoin'.*region"):
        model(data, "y ~ x1 | regoin:t")
    with pytest.raises(FormulaError, match=r"Cannot absorb 'id\[t\]'.*EntityTrends"):
        model(data, "y ~ x1 | id[t]")
    with pytest.raises(FormulaError, match="GroupTimeEffects does not go with absorbed"):
        model(data, "y ~ x1 + GroupTimeEffects | shift")
    with pytest.raises(OptionError, match="no counterpart"):
        model(data, absorb="shift").fit().to_linearmodels()
    monkeypatch.setattr(slope_system, "_SMALL_COUPLING", 0)
    monkeypatch.setattr(slope_system, "_CG_STEPS", 1)
    with pytest.raises(DataError, match="did not converge"):
        model(data, absorb="region:t").fit(weighting="gls")


@pytest.mark.parametrize("effects", ["EntityEffects", "EntityEffects + TimeEffects", "GroupTimeEffects"])
def test_other_effects_are_not_reported_as_absorbed(effects):
    assert model(make_panel(0, paths=True), f"y ~ x1 + x2 + {effects}").fit().absorbed_effects == {}
