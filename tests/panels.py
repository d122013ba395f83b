"""Simulated panels and slow, literal computations for the tests to compare with. No gpanel numerics here."""

import io
import itertools
import tracemalloc
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from gpanel import GPanelWarning, GroupedPanelGLM, GroupedPanelOLS, load

ROOT = Path(__file__).parents[1]
SAVED = ROOT / "tests" / "saved"
PUBLIC_DATA = ROOT.parent / "shared" / "data"
FORMULA = "y ~ x1 + x2 + EntityEffects"
SLOPES = np.array([[-0.8, 0.5], [0.1, -0.6], [0.9, 0.4], [1.7, -0.3], [-1.5, -0.5], [0.2, 1.4]])

needs_public_data = pytest.mark.skipif(
    not PUBLIC_DATA.is_dir(), reason="the public data sets are not beside this clone"
)


def make_panel(seed=0, n_units=18, n_periods=12, n_groups=3, noise=0.5, drop=0.0, nested=False, paths=False):
    """Columns unit, id (the entity), t, y, x1, x2, w, weight, region and the true group."""
    rng = np.random.default_rng(seed)
    owner = np.repeat(np.arange(n_units), rng.integers(1, 4, n_units) if nested else 1)
    shape, group = (len(owner), n_periods), owner % n_groups
    x = rng.normal(size=(3, *shape)) + rng.normal(size=(3, 1, n_periods)) * 0.4 + rng.normal(size=(3, shape[0], 1))
    errors = rng.normal(size=shape)
    for t in range(1, n_periods):
        errors[:, t] += 0.4 * errors[:, t - 1]
        x[:, :, t] += 0.4 * x[:, :, t - 1]
    y = np.einsum("ej,jet->et", SLOPES[group], x[:2]) + 0.1 * x[2] + noise * errors
    y += 0.2 * rng.normal(size=(shape[0], 1)) + 0.1 * rng.normal(size=n_periods)
    if paths:
        y += 2 * rng.normal(size=(n_groups, n_periods))[group]
    by_entity = {"unit": owner, "id": np.arange(shape[0]), "region": np.arange(shape[0]) // 2 % 5, "group": group + 1}
    data = pd.DataFrame({name: np.repeat(values, n_periods) for name, values in by_entity.items()})
    data = data.assign(t=np.tile(np.arange(n_periods) + 1, shape[0]), y=y.ravel(), x1=x[0].ravel(), x2=x[1].ravel())
    data = data.assign(w=x[2].ravel(), weight=rng.uniform(0.3, 3, len(data)))
    return data[rng.random(len(data)) >= drop].reset_index(drop=True)


def model(data, formula=FORMULA, n_groups=3, **options):
    options = {"entity": "id", "time": "t", "eval_env": 1, **options}
    return GroupedPanelOLS.from_formula(formula, data, n_groups, **options)


def truth(data, unit="id"):
    return data.groupby(unit)["group"].first()


def dummies(values):
    return pd.get_dummies(values, dtype=float).to_numpy()


def explicit_design(data, groups, slopes=("x1", "x2"), common=(), effects=()):
    """The interacted regressors, then a full-rank set of dummies."""
    columns = [(data[x] * (groups == g)).to_numpy(float) for g in np.unique(groups) for x in slopes]
    columns += [data[w].to_numpy(float) for w in common]
    cells = {"entity": data["id"], "time": data["t"], "group": groups * 1000 + data["t"]}
    if effects:
        left, values, _ = np.linalg.svd(np.hstack([dummies(cells[name]) for name in effects]), full_matrices=False)
        columns += list(left[:, values > 1e-9].T)
    return np.column_stack(columns)


def least_ssr_of_two_groups(data, effects):
    """By OLS at every split of the entities, with the columns ``effects`` beside each group's slopes."""
    y = data["y"].to_numpy()

    def ssr(labels):
        design = np.hstack([explicit_design(data, np.array([0, *labels])[data["id"]]), effects])
        return np.sum((y - design @ np.linalg.lstsq(design, y, rcond=None)[0]) ** 2)

    return min(ssr(labels) for labels in itertools.product((0, 1), repeat=data["id"].nunique() - 1) if any(labels))


def explicit_ols(data, groups, weights=None, **terms):
    return sm.WLS(
        data["y"].to_numpy(), explicit_design(data, groups, **terms), 1.0 if weights is None else data[weights]
    )


def assert_same(result, expected, rtol=1e-7, **cs_options):
    """The same groups, coefficients, standard errors, sets and p-values, whatever the labels are called."""
    assert list(result.membership) == list(expected.membership)
    assert_allclose(result.params, expected.params, rtol=rtol)
    assert_allclose(result.bse, expected.bse, rtol=rtol)
    ours, theirs = result.membership_cs(**cs_options), expected.membership_cs(**cs_options)
    assert list(ours.sets) == list(theirs.sets)
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=100 * rtol)
    assert_allclose(ours.bandwidth, theirs.bandwidth, rtol=rtol)


def kernel_matrix(rows, bandwidth, kernel="qs"):
    """K for one unit's rows: block-diagonal by entity, in calendar distance."""
    t, entity = rows["t"].to_numpy(), rows["id"].to_numpy()
    x = np.abs(t[:, None] - t) / bandwidth
    if kernel == "parzen":
        weights = np.select([x <= 0.5, x <= 1], [1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3])
    else:
        z = np.where(x == 0, 1, 6 * np.pi * x / 5)
        weights = np.where(x == 0, 1, 3 / z**2 * (np.sin(z) / z - np.cos(z)))
    return weights * (entity[:, None] == entity)


def literal_residuals(rows, res, weights=None):
    """u(g) for one unit's rows, one column for each group."""
    weight = pd.Series(1.0, rows.index) if weights is None else rows[weights]
    base = rows["y"] - rows[res.common_params.index] @ res.common_params
    columns = []
    for g, slopes in res.group_params.iterrows():
        u = base - rows[slopes.index] @ slopes
        if res.time_effects is not None:
            u -= rows["t"].map(res.time_effects[g] if res.time_effects.ndim == 2 else res.time_effects)
        if res.entity_effects is not None:
            u -= (u * weight).groupby(rows["id"]).transform("sum") / weight.groupby(rows["id"]).transform("sum")
        columns.append(u * np.sqrt(weight))
    return np.column_stack(columns)


def literal_statistics(data, res, bandwidth, unit="id", weights=None, kernel="qs"):
    table = []
    for _, rows in data.groupby(unit):
        u, matrix = literal_residuals(rows, res, weights), kernel_matrix(rows, bandwidth, kernel)
        table.append([])
        for g in range(u.shape[1]):
            d = pd.DataFrame(np.delete(u[:, [g]] * (u[:, [g]] - u), g, axis=1))
            centred = (d - d.groupby(rows["id"].to_numpy()).transform("mean")).to_numpy()
            table[-1].append((d.sum() / np.sqrt(np.diag(centred.T @ matrix @ centred))).max())
    return np.array(table)


def two_slopes(n_units, n_periods, noise=1.0, seed=0):
    data = plain_panel(n_units, n_periods, seed)
    return data.assign(y=data["id"] % 2 * data["x"] + noise * data["e"], group=data["id"] % 2 + 1)


def grid(n_units, n_periods):
    """The keys id and t of a balanced panel."""
    return pd.DataFrame({"id": np.repeat(np.arange(n_units), n_periods), "t": np.tile(np.arange(n_periods), n_units)})


def plain_panel(n_units=30, n_periods=20, seed=0):
    """Keys id and t, independent normal x and e, text categories a and b, and y = x + e."""
    rng = np.random.default_rng(seed)
    n_rows = n_units * n_periods
    data = pd.DataFrame(
        {
            "id": np.repeat(np.arange(n_units), n_periods),
            "t": np.tile(np.arange(1, n_periods + 1), n_units),
            "x": rng.normal(size=n_rows),
            "e": rng.normal(size=n_rows),
            "a": rng.choice(["p", "q", "r"], n_rows),
            "b": rng.choice(["u", "v"], n_rows),
        }
    )
    return data.assign(y=data["x"] + data["e"])


def with_warnings(action):
    """The action's result, and the text of each of gpanel's warnings, whatever the filters say."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = action()
    return result, [str(each.message) for each in caught if issubclass(each.category, GPanelWarning)]


def reloaded(res, **options):
    res.save(file := io.BytesIO(), **options)
    return load(file)


@contextmanager
def within_megabytes(limit):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[1] < limit * 1e6
    finally:
        tracemalloc.stop()


def glm(data, family, formula="y ~ x + EntityEffects", n_groups=1, **options):
    options = {"entity": "id", "time": "t", "eval_env": 1, **options}
    return GroupedPanelGLM.from_formula(formula, data, n_groups, family=family, **options)


def binary_panel(family, n_units, n_periods, slopes, seed=0):
    """The units take the ``slopes`` in turn, and their effects are correlated with x."""
    rng = np.random.default_rng(seed)
    data = grid(n_units, n_periods)
    effects = rng.normal(size=n_units)[data["id"]]
    x = rng.normal(size=len(data)) + effects / 2
    group = data["id"] % len(slopes)
    errors = (rng.normal if family == "probit" else rng.logistic)(size=len(data))
    return data.assign(x=x, group=group + 1, y=1 * (np.array(slopes)[group] * x + effects + errors > 0))


def autoregression(rng, n_units, n_periods, rho):
    """Stationary series of variance 1, in the order of ``grid``."""
    series = rng.normal(size=(n_units, n_periods))
    for t in range(1, n_periods):
        series[:, t] = rho * series[:, t - 1] + np.sqrt(1 - rho**2) * series[:, t]
    return series.ravel()


def dynamic_panel(n_units, n_periods, lags, seed=0, rho=0.0, slopes=(1.0,)):
    """y = lag·lag(y) + slope·x + effect + error, after a run-in. The units take ``lags`` and ``slopes`` in turn."""
    rng = np.random.default_rng(seed)
    length = n_periods + 50
    x, y = (autoregression(rng, n_units, length, each).reshape(n_units, length) for each in (0.5, rho))
    y += np.resize(slopes, n_units)[:, None] * x + rng.normal(size=(n_units, 1))
    for t in range(1, length):
        y[:, t] += np.resize(lags, n_units) * y[:, t - 1]
    return grid(n_units, n_periods).assign(x=x[:, 50:].ravel(), y=y[:, 50:].ravel())
