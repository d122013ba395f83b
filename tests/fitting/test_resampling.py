"""The jackknife and the bootstrap."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import explicit_ols, make_panel, model, plain_panel, truth

from gpanel import DataError
from gpanel.simulation import Design


@pytest.mark.parametrize("effects", [["entity"], ["entity", "time"], ["entity", "group"]], ids="+".join)
def test_jackknife_against_three_regressions(effects):
    data = make_panel(0, n_units=30, n_periods=13, drop=0.1)
    formula = (
        "y ~ x1 + x2 + EntityEffects"
        + {"entity": "", "time": " + TimeEffects", "group": " + GroupTimeEffects"}[effects[-1]]
    )
    res = model(data, formula, common="w").fit(membership=truth(data), bias_correction="jackknife")
    first = data.groupby("id")["t"].transform("min")
    in_first_half = data["t"] < first + (data.groupby("id")["t"].transform("max") - first + 1) // 2
    full, early, late = (
        explicit_ols(rows, rows["group"], common=["w"], effects=effects).fit().params[:7]
        for rows in (data, data[in_first_half], data[~in_first_half])
    )
    assert_allclose(res.params, 2 * full - (early + late) / 2, rtol=1e-8)
    assert_allclose(res.predict(data), res.fittedvalues, atol=1e-10)


def test_jackknife_removes_nickell_bias_and_leaves_the_set_alone():
    design = Design(
        n_units=600,
        n_periods=20,
        lagged_outcome=0.5,
        entity_effects=True,
        slopes=[[-1.0], [1.0]],
        regressor_rho=0,
        regressor_sd=0.1,
        noise="equal",
    )
    ours = design.model(design.simulate(0).data)
    plain, corrected = ours.fit(), ours.fit(bias_correction="jackknife")
    assert plain.group_params["lag(y)"].mean() < 0.475
    assert corrected.group_params["lag(y)"].mean() == pytest.approx(0.5, abs=0.015)
    assert corrected.membership_cs().statistics.equals(plain.membership_cs().statistics)


def test_jackknife_names_a_term_that_a_half_lacks():
    with pytest.raises(DataError, match="'late'"):
        model(make_panel().eval("late = (t > 9) * 1.0"), common="late").fit(bias_correction="jackknife")


def test_bootstrap_is_near_clustered_errors_when_groups_are_plain():
    ours = model(make_panel(1, n_units=90, n_periods=20), "y ~ x1 + x2 + EntityEffects + TimeEffects", common="w")
    res = ours.fit(cov_type="bootstrap", n_starts=4)
    assert_allclose(res.bse, ours.fit().bse, rtol=0.25)
    assert "not conditional" in " ".join(res.summary().notes)


def test_bootstrap_reflects_misclassification():
    ours = model(make_panel(2, n_units=100, n_periods=8, n_groups=2, noise=4.0), n_groups=2)
    assert (ours.fit(cov_type="bootstrap", n_boot=60, n_starts=4).bse / ours.fit().bse).mean() > 1.5


def test_bootstrap_aligns_labels_that_the_first_slope_would_swap():
    data = make_panel(3, n_units=40, n_periods=20, n_groups=2)
    data["y"] += np.random.default_rng(0).normal(size=len(data)) * 0.1 - 0.1 * data["w"]
    res = model(data, "y ~ w + x1 + x2 + EntityEffects", 2).fit(cov_type="bootstrap", n_boot=40, n_starts=4)
    assert res.bse.max() < 0.06


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "classo", "penalty": 1.0}, {"weighting": "inverse-variance", "bias_correction": "jackknife"}],
    ids=str,
)
def test_bootstrap_is_seeded(options):
    ours = model(make_panel(4, n_units=30))
    first, again, other = (ours.fit(cov_type="bootstrap", n_boot=5, seed=seed, **options).bse for seed in (1, 1, 2))
    assert first.equals(again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("stagger", [30, 3])
def test_the_jackknife_halves_each_entitys_own_span(stagger):
    data = plain_panel(2000, 61)
    series = data["e"].to_numpy().reshape(2000, 61).copy()
    for t in range(1, 61):
        series[:, t] += 0.5 * series[:, t - 1]
    aligned = data.assign(y=series.ravel()).query("t > 50")
    staggered = aligned.assign(t=aligned["t"] + aligned["id"] % stagger)
    fits = [
        model(each, "y ~ lag(y) + EntityEffects", 1).fit(bias_correction="jackknife") for each in (aligned, staggered)
    ]
    assert_allclose(fits[1].params, fits[0].params)
    assert_allclose(fits[1].params, 0.5, atol=0.04)
