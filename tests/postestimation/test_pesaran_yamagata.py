"""Pesaran and Yamagata's Δ counts the columns that are partialled out of each unit."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import dummies, make_panel, model, plain_panel

pytestmark = pytest.mark.usefixtures("one_blas_thread")


def literal_delta(data, regressors, partialled):
    """Δ and the adjusted Δ, with ``partialled`` giving the columns to take out of a unit's rows."""
    units = []
    for _, rows in data.groupby("unit"):
        columns = partialled(rows)
        maker = np.eye(len(rows)) - columns @ np.linalg.pinv(columns)
        units.append((maker @ rows[regressors].to_numpy(), maker @ rows["y"].to_numpy(), np.trace(maker)))
    xs, ys, dfs = zip(*units, strict=True)
    pooled = np.linalg.lstsq(np.vstack(xs), np.concatenate(ys), rcond=None)[0]
    weights = [df / ((y - x @ pooled) ** 2).sum() for x, y, df in units]
    grams = np.array([w * x.T @ x for w, x in zip(weights, xs, strict=True)])
    own = np.array([np.linalg.lstsq(x, y, rcond=None)[0] for x, y, _ in units])
    gaps = own - np.linalg.solve(grams.sum(axis=0), np.einsum("iab,ib->a", grams, own))
    k, df = len(regressors), np.mean(dfs)
    centred = np.sqrt(len(units)) * (np.einsum("ia,iab,ib->", gaps, grams, gaps) / len(units) - k)
    return centred / np.sqrt([2 * k, 2 * k * (df - k - 1) / (df + 1)])


def by_entity(*names):
    return lambda rows: np.hstack([dummies(rows["id"]) * rows[[name]].to_numpy() for name in names])


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    ("effects", "partialled"),
    [
        ("+ 1", lambda rows: np.zeros((len(rows), 1))),
        ("+ 0", lambda rows: np.zeros((len(rows), 1))),
        ("+ EntityEffects", by_entity("one")),
        ("+ EntityTrends", by_entity("one", "t")),
        ("+ CommonFactors", by_entity("one", "mean_y", "mean_x1", "mean_x2")),
        ("| id:season", lambda rows: dummies(4 * rows["id"] + rows["season"])),
        ("| id + unit:season", lambda rows: np.hstack([dummies(rows["id"]), dummies(rows["season"])])),
    ],
)
def test_delta_against_each_units_dense_regression(effects, partialled, nested):
    data = make_panel(2, n_periods=20, drop=0.1, nested=nested).eval("season = t % 4").assign(one=1.0)
    data = data.join(data.groupby("t")[["y", "x1", "x2"]].transform("mean").add_prefix("mean_"))
    test = model(data, f"y ~ x1 + x2 {effects}", unit="unit").homogeneity_test("pesaran-yamagata")
    expected = literal_delta(data, ["x1", "x2"] + ["one"] * (effects == "+ 1"), partialled)
    assert_allclose([test.statistic, test.adjusted], expected, rtol=1e-7)


@pytest.mark.parametrize(
    "effects", ["", "+ CommonFactors", "+ EntityTrends + TimeEffects", "| id:season + t", "| id + region:t"]
)
def test_equal_slopes_give_a_standard_statistic(effects):
    panels = (plain_panel(200, 15, seed).eval("season = t % 3").eval("region = id // 10") for seed in range(20))
    adjusted = [model(data, f"y ~ x {effects}").homogeneity_test("pesaran-yamagata").adjusted for data in panels]
    assert abs(np.mean(adjusted)) < 3 / np.sqrt(20)
    assert 0.5 < np.std(adjusted) < 1.5
