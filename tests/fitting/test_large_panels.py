"""The shortcuts that only large or regular panels take give what the general code gives."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import SLOPES, assert_same, binary_panel, glm, make_panel, model

from gpanel import GPanelWarning, limits, linalg
from gpanel.grouping.kmeans import driver, links
from gpanel.grouping.kmeans import many_units as boundary
from gpanel.grouping.kmeans.objectives import build_objective
from gpanel.mixture import search as mixture_search
from gpanel.panel import Layout, Panel, on_demand
from gpanel.regression import slope_system
from gpanel.simulation import Design

pytestmark = pytest.mark.usefixtures("one_blas_thread")

TWO_WAY = "y ~ x1 + x2 + EntityEffects + TimeEffects"
WIDE = Design(n_units=6_500, n_periods=12, sigma=0.06, rho=0.25, entity_effects=True, time_effects=True, common=True)


@pytest.mark.parametrize("fit", [{}, {"weighting": "gls"}, {"method": "mixture"}], ids=str)
@pytest.mark.parametrize(
    "effects", ["EntityEffects + TimeEffects", "TimeEffects", "0 + TimeEffects", "EntityTrends + TimeEffects"]
)
@pytest.mark.parametrize("long_series", [200, 0])
def test_one_entity_stands_for_a_balanced_panel(monkeypatch, long_series, effects, fit):
    monkeypatch.setattr("gpanel.panel.effects._LONG_SERIES", long_series)
    data = make_panel(0, n_units=30, n_periods=20, nested=True)
    data = data.assign(weight=1 + data["id"] % 3, y=data["y"].mask(data["t"] == 7))
    options = {"unit": "unit", "common": "w", "weights": "weight"}
    quick = model(data, f"y ~ x1 + x2 + {effects}", **options).fit(**fit)
    quick.bse, quick.membership_cs()
    assert quick._state.panel.prototype is not None
    monkeypatch.setattr(Layout, "prototype", None)
    general = model(data, f"y ~ x1 + x2 + {effects}", **options).fit(**fit)
    assert_same(quick, general, rtol=1e-5)
    assert_allclose(quick.time_effects, general.time_effects, atol=1e-6)


@pytest.mark.parametrize("fit", [{}, {"method": "mixture"}, {"method": "classo", "penalty": 0.5}], ids=str)
def test_deferred_time_effects_and_small_chunks_change_nothing(monkeypatch, fit):
    data = make_panel(1, n_units=30, n_periods=15, drop=0.1)
    expected = model(data, TWO_WAY, common="w").fit(**fit)
    monkeypatch.setattr(slope_system, "_SMALL_COUPLING", 0)
    monkeypatch.setattr(limits, "_CHUNK_NUMBERS", 1)
    monkeypatch.setattr(limits, "_LEAST_CHUNK", 7)
    assert_same(model(data, TWO_WAY, common="w").fit(**fit), expected, rtol=1e-5)


def test_roots_across_many_matrices_are_those_of_lapack():
    factors = np.random.default_rng(0).normal(size=(100, 3, 5))
    factors[:10, 2] = factors[:10, 0]
    factors[10:15] = 0
    grams = factors @ factors.transpose(0, 2, 1)
    roots = linalg.inverse_roots(grams)
    assert_allclose(roots.transpose(0, 2, 1) @ roots, np.linalg.pinv(grams, 1e-11, hermitian=True), atol=1e-9)
    values, vectors = np.linalg.eigh(grams)
    roots = linalg.floored_inverse_roots(grams, np.full(100, 0.5))
    expected = vectors / np.maximum(values, 0.5)[:, None] @ vectors.transpose(0, 2, 1)
    assert_allclose(roots.transpose(0, 2, 1) @ roots, expected, atol=1e-9)


@pytest.mark.parametrize("most_refitted", [1_000, 0])
def test_very_many_units_reach_the_optimum_of_the_full_search(monkeypatch, most_refitted):
    monkeypatch.setattr(boundary, "_MOST_REFITTED", most_refitted)
    ours = WIDE.model(WIDE.simulate(0).data)
    res = ours.fit()
    assert res.converged
    assert res.reassign().membership.equals(res.membership)
    monkeypatch.setattr(driver, "KMEANS_MANY_UNITS", 10**9)
    assert res.ssr == pytest.approx(ours.fit().ssr, rel=1e-6)


def test_the_mixture_on_a_sample_first_reaches_the_same_maximum(monkeypatch):
    ours = WIDE.model(WIDE.simulate(1).data)
    res = ours.fit(method="mixture")
    monkeypatch.setattr(mixture_search, "SEARCH_SAMPLE_UNITS", 10**9)
    assert_allclose(res.params, ours.fit(method="mixture").params, atol=1e-6)


@pytest.mark.parametrize("method", ["kmeans", "mixture"])
@pytest.mark.filterwarnings("ignore:The criterion chose", "ignore:Group .* of the mixture coincides")
def test_selection_on_very_many_units_is_that_of_full_searches(method):
    design = replace(WIDE, slopes=[[0.0], [1.0], [2.0]], n_periods=30, common=False)
    ours = design.model(design.simulate(2).data)
    selection = ours.select_n_groups(range(1, 6), method=method)
    in_full = pd.concat([ours.select_n_groups([count], method=method).table for count in range(1, 6)])
    assert selection.n_groups == in_full[selection.criterion].idxmin()
    assert_allclose(selection.table.iloc[:, 0], in_full.iloc[:, 0], rtol=1e-3)
    assert selection.table.iloc[selection.n_groups - 1, 0] == in_full.iloc[selection.n_groups - 1, 0]


@pytest.mark.parametrize("family", ["poisson", "probit"])
@pytest.mark.parametrize(
    ("effects", "n_periods"), [("EntityEffects + TimeEffects", 60), ("EntityEffects", 8), ("1", 8)]
)
@pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")
def test_rows_made_on_demand_give_what_held_ones_do(monkeypatch, family, effects, n_periods):
    data = binary_panel("probit", 60, n_periods, [0.3, 1.2]).assign(weight=lambda rows: 1 + rows["id"] % 3)

    def figures():
        res = glm(data, family, f"y ~ x + {effects}", 2, weights="weight", offset="x / 10").fit()
        return np.concatenate([res.params, res.bse, [res.llf], res.get_margeff().margeff_se])

    held = figures()
    monkeypatch.setattr(on_demand, "MOST_HELD_ROWS", 0)
    monkeypatch.setattr(Panel, "_cuts", lambda panel, _, cuts=Panel._cuts: cuts(panel, panel.n_rows // 3))
    assert_allclose(figures(), held, rtol=1e-5)


def test_the_mixtures_set_is_the_same_from_its_own_summaries_and_from_the_rows():
    res = model(make_panel(2, n_units=30, n_periods=20, drop=0.1), TWO_WAY, common="w").fit(method="mixture")
    state = res._state
    forgotten = replace(state, fit=replace(state.fit, sorting=replace(state.fit.sorting, measured=None)))
    assert_allclose(res.model._results(forgotten).membership_cs().statistics, res.membership_cs().statistics, rtol=1e-8)


def test_group_paths_by_classes_of_periods(monkeypatch):
    data = make_panel(3, n_units=24, n_periods=10, paths=True).query("t > id % 4")
    ours = model(data, "y ~ x1 + EntityEffects + GroupTimeEffects")
    expected = ours.fit()
    monkeypatch.setattr(links, "_MOST_PRODUCTS", 0)
    assert ours.fit().ssr == pytest.approx(expected.ssr, rel=1e-10)
    assert expected.reassign().membership.equals(expected.membership)


def test_group_paths_by_a_system_of_entities(monkeypatch):
    data = make_panel(3, n_units=10, n_periods=40, noise=5, paths=True, drop=0.2, nested=True)
    ours = model(data, "y ~ x1 + EntityEffects + GroupTimeEffects", unit="unit")
    labels = np.random.default_rng(0).integers(3, size=(5, 10))
    by_class = build_objective(ours._data.products).assess(labels, 3, refit=True)
    monkeypatch.setattr(links, "_FEW_CLASSES", 0)
    objective = build_objective(ours._data.products)
    assert isinstance(objective.links, links.LinksByEntity)
    for found, expected in zip(objective.assess(labels, 3, refit=True), by_class, strict=True):
        assert_allclose(found, expected, rtol=1e-5)


def staggered(n_units=150, n_periods=60, length=8):
    """Each unit has a window of the calendar. No unit links the periods before 30 to the later ones."""
    data = make_panel(0, n_units=n_units, n_periods=n_periods, drop=0.05)
    first = data["id"] * 7 % (n_periods - length)
    in_window = (data["t"] > first) & (data["t"] <= first + length)
    return data[in_window & ((first < 26) == (data["t"] < 30))]


def use_dense_arrays(monkeypatch):
    monkeypatch.setattr("gpanel.regression.unit_sums._SPARSE_FILL", np.inf)
    monkeypatch.setattr("gpanel.regression.unit_sums._SMALL_STACK", np.inf)
    monkeypatch.setattr("gpanel.panel.effects._LONG_SERIES", np.inf)


def everything(res, data):
    prediction = res.get_prediction(data[::-3])
    return [
        res.params,
        res.bse,
        res.time_effects,
        res.membership_cs().pvalues,
        res.df_resid,
        prediction.predicted_mean,
        prediction.se_mean,
        res.diagnostics().table["statistic"],
    ]


@pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")
@pytest.mark.parametrize(
    "fit",
    [{"cov_type": "HC3"}, {"weighting": "gls", "cov_type": "HC2"}, {"method": "mixture"}, {"method": "soft"}],
    ids=str,
)
@pytest.mark.parametrize(
    ("data", "effects"),
    [
        (staggered(), "EntityEffects + TimeEffects"),
        (staggered(), "TimeEffects"),
        (make_panel(n_units=12, n_periods=70, drop=0.1), "EntityEffects + TimeEffects"),
        (make_panel(n_units=12, n_periods=70, drop=0.1), "EntityTrends + TimeEffects"),
        (make_panel(n_units=12, n_periods=70, drop=0.1), "TimeEffects"),
    ],
    ids=["staggered", "staggered without entity effects", "long", "long with trends", "long without entity effects"],
)
def test_sparse_and_banded_arrays_give_what_dense_ones_do(monkeypatch, data, effects, fit):
    monkeypatch.setattr("gpanel.panel.effects._LONG_SERIES", 0)
    monkeypatch.setattr(slope_system, "_SMALL_COUPLING", 0)
    monkeypatch.setattr("gpanel.regression.unit_sums._SMALL_STACK", 0)
    ours = model(data, f"y ~ x1 + x2 + {effects}", common="w", weights="weight")
    lean = everything(ours.fit(**fit), data)
    use_dense_arrays(monkeypatch)
    dense = model(data, f"y ~ x1 + x2 + {effects}", common="w", weights="weight")
    for found, expected in zip(lean, everything(dense.fit(**fit), data), strict=True):
        assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


@pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")
def test_given_coefficients_sort_a_staggered_panel_as_dense_arrays_do(monkeypatch):
    monkeypatch.setattr("gpanel.regression.unit_sums._SMALL_STACK", 0)
    lean = model(staggered(), TWO_WAY).evaluate(SLOPES[:3]).membership
    use_dense_arrays(monkeypatch)
    assert lean.equals(model(staggered(), TWO_WAY).evaluate(SLOPES[:3]).membership)


def test_an_entitys_series_are_orthonormal_in_pieces_and_where_they_depend_on_each_other(monkeypatch):
    monkeypatch.setattr("gpanel.panel.entity_parts._PIECE_NUMBERS", 200)
    data = make_panel(n_units=20, n_periods=15, drop=0.1)
    data = data[(data["id"] > 2) | (data["t"] < 4)]
    with pytest.warns(GPanelWarning):
        res = model(data, "y ~ x1 + EntityTrends + CommonFactors", 1, weights="weight").fit()
    panel = res._state.panel
    part = panel.effects.entity
    series = part.orthonormal(panel)
    projectors = panel.entities.gram(series, series)
    assert_allclose(np.trace(projectors, axis1=1, axis2=2), np.minimum(panel.entities.lengths, part.count))
    assert_allclose(projectors @ projectors, projectors, atol=1e-12)
    assert_allclose(part.remove(panel, part.series[:, panel.period]), 0, atol=1e-10)


@pytest.mark.parametrize("fit", [{}, {"method": "soft"}, {"method": "classo", "penalty": 0.5}], ids=str)
@pytest.mark.parametrize("effects", ["EntityEffects + TimeEffects", "TimeEffects"])
def test_period_sums_that_are_not_held_and_stacks_in_factors_change_nothing(monkeypatch, effects, fit):
    data = make_panel(n_units=40, n_periods=20, drop=0.1, nested=True)
    options = {"formula": f"y ~ x1 + x2 + {effects}", "common": "w", "unit": "unit", "weights": "weight"}
    held = model(data, **options).fit(**fit)
    monkeypatch.setattr("gpanel.fitting.model_data._MOST_HELD", 0)
    monkeypatch.setattr("gpanel.regression.unit_sums._SMALL_STACK", 0)
    monkeypatch.setattr("gpanel.stacks._PART_UNITS", 7)
    monkeypatch.setattr("gpanel.stacks._UNITS_PER_COLUMN", 0)
    assert_same(model(data, **options).fit(**fit), held, rtol=1e-6)
