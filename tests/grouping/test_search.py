"""The search finds the least-squares optimum."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import (
    PUBLIC_DATA,
    explicit_design,
    literal_residuals,
    literal_statistics,
    make_panel,
    model,
    needs_public_data,
    truth,
)
from printed import prose

from gpanel import ConvergenceWarning, GroupedPanelOLS, OptionError, datasets

pytestmark = pytest.mark.filterwarnings("ignore:Group .* only one cluster", "ignore:The data does not determine")

MODELS = {
    "slopes": ("y ~ 0 + x1 + x2", {"slopes": ["x1", "x2"]}),
    "entity": ("y ~ x1 + x2 + EntityEffects", {"slopes": ["x1", "x2"], "effects": ["entity"]}),
    "two-way": (
        "y ~ x1 + EntityEffects + TimeEffects",
        {"slopes": ["x1"], "common": ["w"], "effects": ["entity", "time"]},
    ),
    "paths": ("y ~ GroupTimeEffects", {"slopes": [], "common": ["w"], "effects": ["group"]}),
    "paths, slopes": ("y ~ x1 + GroupTimeEffects + EntityEffects", {"slopes": ["x1"], "effects": ["entity", "group"]}),
}


def partitions(n_units, n_groups):
    for labels in itertools.product(range(n_groups), repeat=n_units):
        if list(dict.fromkeys(labels)) == list(range(n_groups)):
            yield np.array(labels)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", MODELS)
def test_equals_exhaustive_enumeration(name, seed):
    formula, terms = MODELS[name]
    n_units, n_groups = [(8, 2), (6, 3), (6, 2)][seed]
    data = make_panel(seed, n_units, n_periods=7, noise=2.0, drop=0.12 * seed, nested=seed == 2)
    root, least = np.sqrt(data["weight"].to_numpy()), np.inf
    for labels in partitions(n_units, n_groups):
        design, y = explicit_design(data, labels[data["unit"]], **terms) * root[:, None], data["y"] * root
        least = min(least, ((y - design @ np.linalg.lstsq(design, y, rcond=1e-10)[0]) ** 2).sum())
    ours = model(data, formula, n_groups, unit="unit", common=terms.get("common"), weights="weight")
    assert ours.fit().ssr == pytest.approx(least, rel=1e-9)


@pytest.mark.parametrize(("n_groups", "least"), [(2, 0.71011310), (3, 0.55374627), (4, 0.51268167), (5, 0.48229408)])
def test_munnell_optimum_for_every_seed(n_groups, least):
    formula = "np.log(GSP) ~ np.log(P_CAP) + np.log(PC) + np.log(EMP) + UNEMP + EntityEffects"
    ours = GroupedPanelOLS.from_formula(formula, datasets.munnell(), n_groups, entity="STATE", time="YR")
    assert_allclose([ours.fit(seed=seed).ssr for seed in range(20)], least, rtol=0, atol=5e-9)


@needs_public_data
@pytest.mark.parametrize(("n_groups", "least"), [(2, 424.673725), (3, 398.102618), (4, 381.181553), (5, 367.456872)])
def test_savings_optimum_for_every_seed(n_groups, least):
    formula = "savings ~ lagsavings + cpi + interest + gdp + EntityEffects"
    ours = GroupedPanelOLS.from_formula(
        formula, pd.read_csv(PUBLIC_DATA / "savings.csv"), n_groups, entity="code", time="year"
    )
    assert_allclose([ours.fit(seed=seed).ssr for seed in range(20)], least, rtol=0, atol=5e-7)


@pytest.mark.parametrize("effects", ["EntityEffects", "EntityEffects + TimeEffects", "GroupTimeEffects"])
def test_large_panel_keeps_a_tiny_distinct_group(effects):
    data = make_panel(1, n_units=3000, n_periods=10, n_groups=2, noise=0.2)
    odd = data["id"].isin([5, 700, 1500, 2222, 2900])
    data.loc[odd, "y"] += 6 * data.loc[odd, "x1"]
    data.loc[odd, "group"] = 3
    ours = model(data, f"y ~ x1 + x2 + {effects}", common="w")
    res = ours.fit()
    assert res.search.n_explored < 1000
    assert res.ssr <= ours.fit(start=truth(data)).ssr * (1 + 1e-10)


@pytest.mark.parametrize("seed", range(4))
def test_row_order_changes_nothing(seed):
    data = make_panel(seed, n_units=30, noise=2.5, drop=0.15, nested=True)
    options = {"formula": "y ~ center(x1) + x2 + EntityEffects + TimeEffects", "unit": "unit", "weights": "weight"}
    first, second = (model(rows, **options).fit() for rows in (data, data.sample(frac=1, random_state=seed)))
    pd.testing.assert_series_equal(first.membership, second.membership)
    assert first.params.equals(second.params)
    assert first.bse.equals(second.bse)
    assert first.resid.equals(second.resid.sort_index())
    assert first.membership_cs().to_frame().equals(second.membership_cs().to_frame())


def test_the_units_names_change_nothing_even_in_a_weak_search():
    data = make_panel(3, n_units=60, noise=4.0)
    names = np.random.default_rng(0).permutation(60)
    first, second = (model(rows, n_groups=6).fit(n_starts=1) for rows in (data, data.assign(id=names[data["id"]])))
    assert list(first.membership) == list(second.membership[names])


def test_groups_are_numbered_by_first_slope_or_level():
    data = make_panel(2, noise=0.1)
    res = model(data, "y ~ x2 + x1").fit()
    assert res.group_params["x2"].is_monotonic_increasing
    assert list(res.group_sizes.index) == [1, 2, 3]
    assert 1 <= res.search.n_best <= res.search.n_runs
    levels = data.assign(y=data["y"] / 10 - 5 * data["group"])
    assert list(model(levels, "y ~ 1", common="w").fit().membership) == list(4 - truth(data))
    assert list(model(levels, "y ~ GroupTimeEffects").fit().membership) == list(4 - truth(data))


def test_start_is_one_kmeans_run_that_keeps_labels():
    data = make_panel(4, n_units=30, noise=2.0)
    start = pd.Series(np.random.default_rng(0).choice(["c", "a", "b"], 30))
    expected = model(data).fit(membership=start)
    while not (moved := expected.reassign().membership).equals(expected.membership):
        expected = model(data).fit(membership=moved)
    res = model(data).fit(start=start)
    pd.testing.assert_series_equal(res.membership, expected.membership)
    assert (res.membership != start).any()
    assert res.params.index[0] == "x1[ga]"


def test_as_many_groups_as_units():
    assert list(model(make_panel(n_units=5), n_groups=5).fit().group_sizes) == [1] * 5


def test_identical_units_still_fill_every_group():
    one = make_panel(n_units=1)
    data = pd.concat([one.assign(id=number) for number in range(6)])
    assert (model(data).fit().group_sizes > 0).all()


def test_iteration_limit_is_reported():
    data = make_panel(5, n_units=200, noise=3.0)
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        res = model(data).fit(start=pd.Series(np.arange(200) // 70), max_iter=1)
    assert not res.converged
    assert "iteration limit" in prose(res.summary())


@pytest.mark.parametrize(
    "effects", ["0", "1 + TimeEffects", "EntityEffects + TimeEffects", "EntityEffects + GroupTimeEffects"]
)
def test_evaluate_reproduces_a_fit_in_the_order_given(effects):
    data = make_panel(6, drop=0.1, nested=True, paths="Group" in effects)
    ours = model(data, f"y ~ x1 + x2 + {effects}", common="w", unit="unit")
    fitted = ours.fit()
    res = ours.evaluate(fitted.group_params.iloc[::-1, ::-1].reset_index(drop=True), fitted.common_params)
    assert list(res.membership) == list(4 - fitted.membership)
    assert_allclose(res.resid, fitted.resid, atol=1e-9)
    assert res.df_resid == fitted.df_resid
    assert res.bse.isna().all()
    assert res.conf_int().isna().all(axis=None)
    with pytest.raises(OptionError, match="no standard error"):
        res.t_test("w = 0")


def test_evaluate_may_leave_a_group_empty():
    data = make_panel(7)
    res = model(data, "y ~ x1 + x2 + EntityEffects + TimeEffects", None).evaluate([[0, 0], [50, 50], [1, 0]])
    assert res.group_sizes[2] == 0
    for variance in ("hac", "adjusted"):
        cs = res.membership_cs(variance=variance)
        assert np.isfinite(cs.statistics).all(axis=None)
        assert (cs.statistics[2] > 0).all()
    assert not res.membership_cs(variance="adjusted").contains[2].any()
    assert_allclose(res.membership_cs(bandwidth=3).statistics, literal_statistics(data, res, 3), atol=1e-8)


def test_reassign_moves_units_and_keeps_coefficients():
    data = make_panel(8, drop=0.1)
    wrong = truth(data).mask(lambda s: s.index < 2, 3)
    res = model(data, "y ~ x1 + x2 + EntityEffects + TimeEffects").fit(membership=wrong)
    moved = res.reassign()
    expected = [(literal_residuals(rows, res) ** 2).sum(axis=0).argmin() + 1 for _, rows in data.groupby("id")]
    assert list(moved.membership) == expected != list(res.membership)
    assert moved.params.equals(res.params)
    assert moved.time_effects.equals(res.time_effects)
    assert moved.ssr < res.ssr
