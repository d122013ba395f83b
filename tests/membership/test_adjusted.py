"""The weighted fit and the adjusted variance, against dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import assert_same, dummies, explicit_ols, kernel_matrix, literal_residuals, make_panel, model, truth
from scipy import stats

from gpanel import DataError, OptionError
from gpanel.membership.paper import adjusted
from gpanel.mixture.one_step import slope_error


@pytest.mark.parametrize("effects", [["entity"], ["entity", "time"]], ids="+".join)
def test_weights_are_inverse_variances_of_the_units_own_regressions(effects):
    data = make_panel(0, drop=0.1, nested=True)
    data.loc[data["unit"] == 3, "weight"] *= 1e-5  # so that one unit meets the floor
    formula = "y ~ x1 + x2 + EntityEffects" + " + TimeEffects" * ("time" in effects)
    res = model(data, formula, common="w", unit="unit", weights="weight").fit(weighting="inverse-variance")
    errors = explicit_ols(data, data["unit"], "weight", common=["w"], effects=effects).fit().wresid
    by_unit = data.assign(square=errors**2).groupby("unit")
    variance = by_unit["square"].sum() / (by_unit.size() - 2 - by_unit["id"].nunique())
    assert_allclose(1 / res.unit_weights, variance.clip(lower=0.01 * variance.median()), rtol=1e-8)
    assert variance[3] < 0.01 * variance.median()
    data["both"] = data["weight"] * data["unit"].map(res.unit_weights)
    assert_same(res, model(data, formula, common="w", unit="unit", weights="both").fit())


@pytest.mark.parametrize(("n_groups", "n_periods"), [(2, 20), (3, 20), (3, 430)])
@pytest.mark.parametrize("effects", ["0", "EntityEffects + TimeEffects"])
def test_sandwich_against_dense_matrices(effects, n_groups, n_periods, monkeypatch):
    monkeypatch.setattr(adjusted, "slope_error", lambda loadings, misfits, labels: np.zeros((n_groups, 2, 2)))
    data = make_panel(1, 6 if n_periods > 99 else 12, n_periods, n_groups, 1.5, drop=0.1, nested=n_periods < 99)
    ours = model(data, f"y ~ x1 + x2 + {effects}", n_groups, common="w", unit="unit", weights="weight")
    res = ours.fit(membership=truth(data, "unit"))
    units, products, pairs = [], 0.0, 0
    for _, rows in data.groupby("unit"):
        u, own = literal_residuals(rows, res, "weight"), rows[["x1", "x2"]].to_numpy()
        own = np.hstack([own, dummies(rows["id"])]) if "Entity" in effects else own
        own = own * np.sqrt(rows[["weight"]].to_numpy())
        maker = np.eye(len(rows)) - own @ np.linalg.pinv(own)
        e, adjacent = maker @ u[:, 0], (np.diff(rows["t"]) == 1) & (np.diff(rows["id"]) == 0)
        products, pairs = products + (e[1:] * e[:-1])[adjacent].sum() / np.mean(e**2), pairs + adjacent.sum()
        units.append((rows, u, maker, e))

    expected = np.ones((len(units), n_groups))
    for i, (rows, u, maker, e) in enumerate(units):
        t, entity, kernel = rows["t"].to_numpy(), rows["id"].to_numpy(), kernel_matrix(rows, 3.0)
        working = (products / pairs) ** np.abs(t[:, None] - t) * (entity[:, None] == entity)
        for g, h in np.argwhere(~np.eye(n_groups, dtype=bool)):
            z = u[:, g] - u[:, h]
            variance = (z * e) @ kernel @ (z * e) * (z @ working @ z) / (z @ (kernel * (maker @ working @ maker)) @ z)
            df = np.clip((z @ z) ** 2 / (z**2 @ kernel**2 @ z**2), 1, np.trace(maker))
            expected[i, g] = min(expected[i, g], (n_groups - 1) * stats.t.sf(u[:, g] @ z / np.sqrt(variance), df))
    assert_allclose(res.membership_cs(variance="adjusted", bandwidth=3.0).tail_probabilities, expected, rtol=1e-6)


def test_slope_error_is_twice_the_usual_variance_for_distant_groups():
    rng, labels = np.random.default_rng(0), np.arange(40) % 2
    own = rng.normal(size=(40, 1)) + 50 * labels[:, None]
    centres = np.array([own[labels == g].mean(axis=0) for g in range(2)])
    assert_allclose(slope_error(np.ones((40, 1, 1)), own[:, None] - centres, labels).ravel(), 2 / 20)


def test_slope_error_sees_the_displacement_of_overlapping_groups():
    rng = np.random.default_rng(0)
    own = rng.normal(size=(20_000, 1)) + np.where(np.arange(20_000) % 2, 1.0, -1.0)[:, None]
    labels = (own[:, 0] > 0).astype(int)
    centres = np.array([own[labels == g].mean(axis=0) for g in range(2)])
    found = slope_error(np.ones((20_000, 1, 1)), own[:, None] - centres, labels).ravel()
    assert_allclose(np.sqrt(found / 2), np.abs(centres.ravel()) - 1, rtol=0.25)


def test_a_subset_gets_the_same_statistics():
    res = model(make_panel(2, n_periods=30)).fit(weighting="inverse-variance")
    every, some = res.membership_cs(variance="adjusted"), res.membership_cs(variance="adjusted", units=[5, 2])
    assert some.statistics.equals(every.statistics.loc[[5, 2]])
    assert "simulation" in " ".join(some.summary().notes)


def test_unsupported_combinations_are_refused():
    paths = model(make_panel(paths=True), "y ~ x1 + GroupTimeEffects")
    with pytest.raises(OptionError, match="GroupTimeEffects"):
        paths.fit(weighting="inverse-variance")
    with pytest.raises(OptionError, match="GroupTimeEffects"):
        paths.fit().membership_cs(variance="adjusted")
    with pytest.raises(OptionError, match="beta"):
        model(make_panel()).fit().membership_cs(variance="adjusted", beta=0.01)
    with pytest.raises(DataError, match="more rows"):
        model(make_panel(n_periods=3)).fit(weighting="inverse-variance")
