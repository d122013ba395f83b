"""The Classifier-Lasso."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import PUBLIC_DATA, make_panel, model, needs_public_data, truth
from scipy.optimize import minimize

from gpanel import DataError, GPanelWarning, IdentificationWarning
from gpanel.grouping.classo import ClassifierLasso
from gpanel.grouping.convex_step import ConvexStep


@pytest.mark.parametrize("seed", range(8))
def test_convex_step_against_a_general_solver(seed):
    rng, n_units, p, width = np.random.default_rng(seed), 6, 2, 2 * (seed % 2)
    x, y = rng.normal(size=(n_units, 8, p)) * [1, 3], rng.normal(size=(n_units, 8))
    y += np.einsum("itp,ip->it", x, rng.normal(size=(n_units, p)))
    common = np.linalg.qr(rng.normal(size=(n_units * 8, 2)))[0][:, :width].reshape(n_units, 8, width)
    y -= common @ np.einsum("itm,it->m", common, y)
    x[0, :, 1] = 0  # a unit whose own regression is singular
    costs = rng.uniform(0, 3, n_units) * 4 ** (seed // 2)
    costs[1] *= seed % 3 > 0
    roots = np.linalg.qr(x, mode="r") * (np.arange(p) < np.linalg.matrix_rank(x)[:, None])[..., None]
    problem = ConvexStep.build(roots, np.einsum("itp,it->ip", x, y), x.transpose(0, 2, 1) @ common, (y**2).sum())
    solved = problem.solve(costs, problem.solve(2 * costs, problem.origin()) if seed > 3 else problem.origin())
    point, offsets = solved.point, problem.offsets(solved)

    def objective(v, smoothing=0.0):
        delta = v[p + width :].reshape(n_units, p)
        errors = y - np.einsum("itp,ip->it", x, v[:p] + delta) - common @ v[p : p + width]
        return (errors**2).sum() / 2 + costs @ np.sqrt((delta**2).sum(axis=1) + smoothing**2)

    general = np.zeros(p + width + n_units * p)
    for smoothing in 10.0 ** -np.arange(7):
        general = minimize(objective, general, (smoothing,), "BFGS", "3-point", options={"gtol": 1e-8}).x
    ours = np.concatenate([point, offsets.ravel()])
    assert objective(ours) <= objective(general) + 1e-9
    assert_allclose(ours, general, atol=2e-3)


def test_one_group_minimises_the_stated_objective():
    data = make_panel(0, n_units=5, n_periods=10)
    fit = model(data, n_groups=1, common="w").fit(method="classo", penalty=0.8).classo
    within = data[["y", "x1", "x2", "w"]] - data.groupby("id")[["y", "x1", "x2", "w"]].transform("mean")
    assert fit.tuning == pytest.approx(0.8 * within["y"].var() * 10 ** (-1 / 3))
    y, x, w = within["y"].to_numpy(), within[["x1", "x2"]].to_numpy(), within["w"].to_numpy()

    def objective(v):
        slopes = v[2:].reshape(5, 2)
        errors = y - (x * slopes[data["id"]]).sum(axis=1)
        errors -= w * (w @ errors) / (w @ w)
        return np.mean(errors**2) + fit.tuning * np.sqrt(((slopes - v[:2]) ** 2).sum(axis=1) + 1e-14).mean()

    ours = np.concatenate([fit.group_params.iloc[0], fit.unit_params.to_numpy().ravel()])
    assert objective(ours) <= minimize(objective, ours + 0.05, method="BFGS").fun + 1e-7


@pytest.mark.parametrize(
    "effects", ["1", "EntityEffects", "EntityEffects + TimeEffects", "EntityEffects + GroupTimeEffects"]
)
def test_recovers_groups_and_reports_ols_there(effects):
    data = make_panel(1, n_units=24, n_periods=30, noise=0.3, drop=0.1, nested=True)
    data.loc[data["unit"] == 0, "x2"] = 0.0
    ours = model(data, f"y ~ x1 + x2 + {effects}", common="w", unit="unit")
    res = ours.fit(method="classo")
    assert list(res.membership)[1:] == list(truth(data, "unit"))[1:]
    assert_allclose(res.params, ours.fit(membership=res.membership).params, rtol=1e-10)
    assert res.classo.ssr_by_penalty[res.classo.penalty] == pytest.approx(res.classo.ssr_by_penalty.min())
    assert res.classo.ssr_by_penalty.min() == pytest.approx(res.ssr)
    assert_allclose(res.classo.group_params[["x1", "x2"]], res.group_params[["x1", "x2"]], atol=0.15)


def test_fused_units_sit_on_their_centre():
    res = model(make_panel(2, n_periods=30)).fit(method="classo", penalty=2.0)
    fit = res.classo
    assert fit.fused.any()
    assert_allclose(fit.unit_params[fit.fused], fit.group_params.loc[res.membership[fit.fused]])


@pytest.mark.filterwarnings("ignore:Group .* only one cluster")
def test_never_returns_fewer_groups():
    data = make_panel(3, n_groups=1, noise=0.0)
    with pytest.warns(IdentificationWarning, match="empty"):
        res = model(data.assign(y=data["x1"]), n_groups=3).fit(method="classo", penalty=1)
    assert (res.group_sizes > 0).all()


def test_needs_slopes():
    with pytest.raises(DataError, match="slopes"):
        model(make_panel(), "y ~ GroupTimeEffects").fit(method="classo")


def test_it_converges_where_most_units_have_no_slope_of_their_own():
    data = make_panel(n_units=50, n_periods=11)
    data["post"] = ((data["id"] < 21) & (data["t"] > 3 + data["id"] % 5)) * 1.0
    with pytest.warns(GPanelWarning) as caught:
        res = model(data, "y ~ post + EntityEffects + TimeEffects", 4).fit(method="classo", max_iter=100)
    assert res.converged
    assert not any("iteration" in str(each.message) for each in caught)


@needs_public_data
def test_it_converges_where_spare_groups_make_the_objective_flat():
    data = pd.read_csv(PUBLIC_DATA / "castle.csv")
    laws = model(data, "l_homicide ~ post + EntityEffects + TimeEffects", 7, entity="state", time="year")
    lasso = ClassifierLasso(laws._data.products)
    assert all(lasso.fit(7, penalty, 300, lambda count: None).converged for penalty in (0.33, 0.56, 0.93))
