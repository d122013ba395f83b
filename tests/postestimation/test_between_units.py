"""The test between units after factors, trends and time effects, and what the diagnostics say of it."""

import numpy as np
import pytest
from panels import make_panel, model, plain_panel

pytestmark = pytest.mark.usefixtures("one_blas_thread")

UNITS = "Units are uncorrelated"
FACTORS = "y ~ x + CommonFactors"


def draw(seed, n_units, n_periods, factors=0, hidden=0.0, shared_x=0.0, unequal=0.0, gaps=0.0):
    """``factors`` move x and y. A ``hidden`` one moves y alone, with loadings that average zero."""
    data = plain_panel(n_units, n_periods, seed)
    rng = np.random.default_rng([seed, 1])
    unit, period = data["id"], data["t"] - 1
    x = data["x"] + shared_x * rng.normal(size=n_periods)[period]
    error = data["e"] * np.exp(unequal * rng.normal(size=n_units))[unit]
    for factor in rng.normal(size=(factors, n_periods)):
        x += rng.normal(0.5, 1, n_units)[unit] * factor[period]
        error += rng.normal(1, 1, n_units)[unit] * factor[period]
    error += hidden * rng.normal(size=n_units)[unit] * rng.normal(size=n_periods)[period]
    return data.assign(x=x, y=x + error)[rng.random(len(data)) >= gaps]


def results(formula, n_draws, *shape, **options):
    fits = (model(draw(seed, *shape, **options), formula, 1).fit() for seed in range(n_draws))
    return np.array([fit.diagnostics().table.loc[UNITS, ["statistic", "pvalue"]] for fit in fits], dtype=float).T


@pytest.mark.parametrize(
    ("formula", "shape", "options"),
    [
        (FACTORS, (100, 30), {}),
        (FACTORS, (20, 150), {"factors": 1}),
        (FACTORS, (60, 30), {"factors": 1, "unequal": 0.5, "gaps": 0.15}),
        ("y ~ x + EntityTrends + TimeEffects", (100, 20), {}),
        ("y ~ x + EntityEffects + TimeEffects", (100, 30), {"shared_x": 3.0}),
    ],
    ids=["factors", "long", "unbalanced", "trends", "a regressor that units share"],
)
def test_independent_units_give_a_standard_statistic(formula, shape, options):
    statistics, pvalues = results(formula, 30, *shape, **options)
    assert abs(statistics.mean()) < 3 / np.sqrt(30)
    assert np.mean(pvalues < 0.05) <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / 30)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FACTORS, {"factors": 4}),
        (FACTORS, {"factors": 1, "hidden": 1.0}),
        ("y ~ x + EntityTrends + TimeEffects", {"hidden": 0.5}),
    ],
)
def test_a_remaining_factor_is_found(formula, options):
    assert results(formula, 5, 100, 30, **options)[1].max() < 0.05


def test_halves_too_short_for_the_factors_have_no_test_and_no_note():
    found = model(draw(0, 50, 7), FACTORS + " + TimeEffects", 1).fit().diagnostics()
    assert UNITS not in found.table.index
    assert "CD" not in str(found)


@pytest.mark.parametrize(
    ("effects", "cause"),
    [
        ("+ EntityEffects", None),
        ("| id + region:t", None),
        ("| region", None),
        ("| id + t", "Time effects"),
        ("+ CommonFactors", "Common factors"),
    ],
)
def test_the_note_describes_only_a_test_that_is_shown(effects, cause):
    note = model(make_panel(n_units=40, n_periods=20), f"y ~ x1 + x2 {effects}").fit().diagnostics().summary().notes[-1]
    if cause is None:
        assert note == "Rejected means at the 5% level."
    else:
        assert f"{cause} bias Pesaran's CD" in note


@pytest.mark.parametrize("lag", ["lag(y)", "before"])
def test_serial_correlation_beside_a_lagged_outcome_calls_for_lags_and_not_for_whitening(lag):
    data = plain_panel(60, 60)
    y = data["y"].to_numpy().reshape(60, 60).copy()
    for t in range(2, 60):
        y[:, t] += 1.2 * y[:, t - 1] - 0.6 * y[:, t - 2]
    data = data.assign(y=y.ravel(), before=lambda d: d.groupby("id")["y"].shift()).dropna()
    row = model(data, f"y ~ {lag} + x + EntityEffects", 1).fit().diagnostics().table.loc["No serial correlation"]
    assert row["pvalue"] < 0.001
    assert "further lags" in row["advice"]
    assert "whiten" not in row["advice"]
