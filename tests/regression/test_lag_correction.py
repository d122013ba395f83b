"""The correction for lagged outcomes, against its equations in dense matrices and against the truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import PUBLIC_DATA, model, needs_public_data
from scipy import optimize

from gpanel import GroupedPanelOLS, InferenceWarning

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")


def dynamic_panel(lags, slopes=(0.5,), n_units=60, n_periods=14, seed=0, drop=0.0, trends=False):
    """``lags`` has a row for each group."""
    rng = np.random.default_rng(seed)
    group = np.arange(n_units) % len(lags)
    first, second = np.array(lags, dtype=float)[group].T
    x, errors = rng.normal(size=(2, n_units, n_periods + 40))
    y = np.array(slopes)[group, None] * x + errors + rng.normal(size=(n_units, 1))
    y += trends * 0.1 * rng.normal(size=(n_units, 1)) * np.arange(n_periods + 40)
    for t in range(2, y.shape[1]):
        y[:, t] += first * y[:, t - 1] + second * y[:, t - 2]
    columns = {"y": y[:, 40:], "y1": y[:, 39:-1], "y2": y[:, 38:-2], "x": x[:, 40:]}
    index = pd.MultiIndex.from_product([range(n_units), range(n_periods)], names=["id", "t"])
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index).reset_index()
    data["weight"] = rng.uniform(0.5, 2, n_units)[data["id"]]
    return data[rng.random(len(data)) >= drop].reset_index(drop=True)


def dense_moments(data, probabilities, coefficients, path, trends, weighted):
    """By entity: the equations of each group's (y1, y2, x), and those of the time effects."""
    n_periods = data["t"].max() + 1
    shift = np.eye(n_periods, k=-1)
    moments = []
    for entity, rows in data.groupby("id"):
        t = rows["t"].to_numpy()
        own = np.vander(t, 1 + trends)
        maker = np.eye(len(t)) - own @ np.linalg.pinv(own)
        regressors = rows[["y1", "y2", "x"]].to_numpy()
        by_group, on_path = [], np.zeros(n_periods)
        for p, theta in zip(probabilities.loc[entity], coefficients, strict=True):
            e = maker @ (rows["y"].to_numpy() - regressors @ theta - path[t])
            inverse = np.linalg.inv(np.eye(n_periods) - theta[0] * shift - theta[1] * shift @ shift)
            traces = [np.trace(maker @ (power @ inverse)[np.ix_(t, t)]) for power in (shift, shift @ shift)]
            by_group.append(p * (regressors.T @ e - e @ e / np.trace(maker) * np.array([*traces, 0])))
            on_path[t] += p * e
        moments.append(np.concatenate([*by_group, on_path]) * (rows["weight"].iloc[0] if weighted else 1))
    return np.array(moments)


@pytest.mark.parametrize(
    ("n_groups", "time", "trends", "common", "weighted"),
    [
        (1, False, False, False, False),
        (1, True, True, False, True),
        (2, True, False, False, True),
        (2, False, False, True, False),
    ],
)
def test_the_root_is_that_of_a_general_solver(n_groups, time, trends, common, weighted):
    data = dynamic_panel([(0.3, 0.2), (0.5, -0.1)], (0.0, 1.0), n_units=30, drop=0.1, trends=trends)
    formula = "y ~ y1 + y2 + x + EntityEffects" + " + TimeEffects" * time + " + EntityTrends" * trends
    options = {"common": "y1 + y2" if common else None, "weights": "weight" if weighted else None}
    res = model(data, formula, n_groups, **options).fit(method="soft", debiased=False)
    size = len(res.params)
    n_free = (13 - trends) * time  # the entities' own effects absorb the rest of the path
    # Where each group's three coefficients stand in the results.
    places = np.array([[2, 3, 0], [2, 3, 1]]) if common else np.arange(size).reshape(n_groups, 3)
    combine = np.zeros((places.size + 14, size + n_free))
    combine[np.arange(places.size), places.ravel()] = 1
    combine[places.size : places.size + n_free, size:] = np.eye(n_free)

    def by_entity(vector):
        path = np.append(vector[size:], np.zeros(14 - n_free))
        return dense_moments(data, res.membership_probabilities, vector[places], path, trends, weighted) @ combine

    start = np.append(res.comparison()["uncorrected"], np.zeros(n_free))
    root = optimize.fsolve(lambda vector: by_entity(vector).sum(axis=0), start, xtol=1e-12)
    assert_allclose(res.params, root[:size], atol=1e-8)
    if n_groups == 1:
        jacobian = optimize.approx_fprime(root, lambda vector: by_entity(vector).sum(axis=0), 1e-7)
        influence = np.linalg.solve(jacobian, by_entity(root).T)[:size]
        # The fit leaves out what the error in the time effects does to e'e, which is of a smaller order.
        assert_allclose(res.bse, np.linalg.norm(influence, axis=1), rtol=5e-3 if time else 1e-5)


@pytest.mark.parametrize("effects", ["", " + TimeEffects", " + EntityTrends", " | region:t"])
def test_it_removes_the_bias_in_a_large_short_panel_with_gaps(effects):
    data = dynamic_panel([(0.4, 0.2)], n_units=4000, n_periods=10, drop=0.1).eval("region = id // 5")
    table = model(data, f"y ~ y1 + y2 + x + EntityEffects{effects}", 1).fit(method="soft").comparison()
    assert_allclose(table["estimate"], [0.4, 0.2, 0.5], atol=3.5 * table["std_err"].max())
    assert table["std_err"].max() < 0.03
    assert table["uncorrected"].iloc[0] < 0.32


def test_every_way_of_writing_the_dynamics_gives_the_same_fit():
    data = dynamic_panel([(0.4, 0.2)])

    def params(formula):
        return (
            model(data.assign(level=100 * data["y1"] + 3), f"{formula} + x + EntityEffects", 1)
            .fit(method="soft")
            .params
        )

    first, second, slope = params("y ~ lag(y) + lag(y, 2)")
    assert_allclose(params("diff(y) ~ lag(y) + lag(y, 2)"), [first - 1, second, slope], atol=1e-8)
    assert_allclose(params("diff(y) ~ lag(y) + lag(diff(y))"), [first + second - 1, -second, slope], atol=1e-8)
    assert_allclose(params("y ~ lag(y) + lag(diff(y))"), [first + second, -second, slope], atol=1e-8)
    assert_allclose(params("y ~ level + lag(y, 2)"), [first / 100, second, slope], atol=1e-8)


def test_none_turns_it_off_and_the_jackknife_replaces_it():
    ours = model(dynamic_panel([(0.5, 0)]), "y ~ y1 + x + EntityEffects", 1)
    for correction in ("none", "jackknife"):
        soft = ours.fit(method="soft", bias_correction=correction)
        assert_allclose(soft.conf_int(), ours.fit(bias_correction=correction).conf_int())
    assert_allclose(ours.fit(bias_correction="none").params, ours.fit().params)


def test_a_model_without_entity_effects_has_no_such_bias():
    ours = model(dynamic_panel([(0.5, 0)]), "y ~ y1 + x", 1)
    assert_allclose(ours.fit(method="soft").params, ours.fit().params)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ lag(y) + lag(y):x + EntityEffects", "same linear function"),
        ("y ~ lag(y) + [x ~ z] + EntityEffects", "does not hold with instruments"),
        ("y ~ lag(y) + x + EntityEffects | id:half", "lie within entities"),
    ],
)
def test_it_says_where_its_formula_does_not_hold(formula, cause):
    data = dynamic_panel([(0.5, 0)]).eval("half = t // 7")
    with pytest.warns(InferenceWarning, match=cause):
        model(data.assign(z=data["x"] ** 3), formula, 1).fit(method="soft")


def test_it_says_where_there_is_no_root():
    """A random walk of six periods has none about half the time."""
    verdicts = []
    for seed in range(10):
        data = dynamic_panel([(0.0, 0)], (0.0,), n_periods=7, seed=seed)
        data["y"] = data["x"].groupby(data["id"]).cumsum()
        res = model(data, "y ~ lag(y) + EntityEffects", 1).fit(method="soft")
        y = data["y"].to_numpy().reshape(60, 7)
        now, before = (part - part.mean(axis=1, keepdims=True) for part in (y[:, 1:], y[:, :-1]))
        grid = np.linspace(0, 2, 2001)
        errors = now.ravel() - grid[:, None] * before.ravel()
        moments = errors @ before.ravel() + (errors**2).sum(axis=1) / 5 * np.polyval(np.arange(1, 6) / 6, grid)
        verdicts.append(moments.min() > 0)
        assert verdicts[-1] == ("come closest" in " ".join(str(res.summary()).split()))
        nearest = moments.argmin() if verdicts[-1] else (moments < 0).argmax()
        assert res.params.iloc[0] == pytest.approx(grid[nearest], abs=2e-3)
        assert np.isfinite(res.bse).all()
    assert 0 < sum(verdicts) < 10


def test_it_says_where_the_root_is_explosive():
    with pytest.warns(InferenceWarning, match="no stable root: the outcome's persistence is 1.05"):
        model(dynamic_panel([(1.05, 0)], n_units=600), "y ~ y1 + x + EntityEffects", 1).fit(method="soft")


def test_short_and_long_series_do_not_pass_for_groups():
    data = dynamic_panel([(0.7, 0)], n_units=600, n_periods=40)
    data = data[(data["id"] % 2 == 0) | (data["t"] < 8)]
    ours = model(data, "y ~ y1 + x + EntityEffects", None)
    res = ours.select_n_groups([1, 2], method="soft").best
    assert res.n_groups == 1
    assert res.spread["y1"] < 0.03
    assert res.comparison()["sorting"].iloc[0] == pytest.approx(0.7, abs=0.02)


def test_serial_correlation_beside_a_lag_is_a_caution():
    res = model(dynamic_panel([(1.2, -0.5)], n_periods=40), "y ~ y1 + x + EntityEffects", 1).fit(method="soft")
    assert "Add a further lag" in " ".join(str(res.summary()).split())


@needs_public_data
def test_both_groups_of_savers_are_as_persistent_as_published():
    formula = "savings ~ lagsavings + cpi + interest + gdp + EntityEffects"
    ours = GroupedPanelOLS.from_formula(
        formula, pd.read_csv(PUBLIC_DATA / "savings.csv"), 2, entity="code", time="year"
    )
    assert ours.fit(method="soft").group_params["lagsavings"].between(0.6, 0.8).all()
