"""Weights must not come from the errors that they weigh, nor from rows or units that fit exactly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import model, plain_panel, two_slopes, with_warnings

from gpanel import DataError

WEIGHTED = [{"method": "mixture"}, {"weighting": "gls"}, {"weighting": "inverse-variance"}]


def binary(n_units, n_periods, base, seed=0):
    """A linear probability model with the slope 0.1."""
    rng = np.random.default_rng(seed)
    data = plain_panel(n_units, n_periods, seed).assign(x=rng.uniform(0, 2, n_units * n_periods))
    chance = base * rng.uniform(0.2, 1.8, n_units)[data["id"]] + 0.1 * data["x"]
    return data.assign(y=1.0 * (rng.random(len(data)) < chance))


@pytest.mark.parametrize("options", WEIGHTED)
@pytest.mark.parametrize("endogeneity", [0.8, -0.8])
def test_instrumented_slopes_stay_unbiased(endogeneity, options):
    """Weights from least-squares residuals give a bias of 0.09, which is five of the errors below."""
    data = plain_panel(1600, 10).rename(columns={"x": "z"})
    data["x"] = data["z"] + endogeneity * data["e"] + 0.6 * np.random.default_rng(1).normal(size=len(data))
    data["y"] = (1 + 2 * (data["id"] % 2)) * data["x"] + data["e"]
    res = model(data, "y ~ [x ~ z] + EntityEffects", 2).fit(**options)
    assert (res.bse < 0.02).all()
    assert abs((res.params - [1, 3]).mean()) < 0.03


@pytest.mark.parametrize("options", WEIGHTED)
@pytest.mark.parametrize("base", [0.01, 0.3])
def test_a_binary_outcome_gets_the_ordinary_slope(base, options):
    ours = model(binary(400, 10, base), "y ~ x + EntityEffects", 1)
    ordinary = ours.fit()
    res, _ = with_warnings(lambda: ours.fit(**options))
    assert res.params.item() == pytest.approx(ordinary.params.item(), abs=ordinary.bse.item() / 2)
    assert res.bse.item() == pytest.approx(ordinary.bse.item(), rel=0.3)


def test_a_binary_outcome_makes_no_groups():
    res, _ = with_warnings(
        lambda: model(binary(300, 8, 0.05), "y ~ x + EntityEffects + TimeEffects", None).fit(method="mixture")
    )
    assert res.n_groups == 1


@pytest.mark.parametrize("effects", ["EntityEffects", "EntityEffects + TimeEffects"])
@pytest.mark.parametrize("level", [0.0, 7.5])
def test_an_outcome_that_is_mostly_constant_is_refused_by_name(effects, level):
    data = plain_panel(60, 8)
    data["union"] = data["y"].where(data["id"] < 20, level)
    with pytest.raises(DataError, match="'union' is constant in 40 of 60 units"):
        with_warnings(lambda: model(data, f"union ~ x + {effects}", None).fit(method="mixture"))


@pytest.mark.parametrize("alone", ["id < 8 and t > 3", "id % 9 == 0 and t % 2 == 0"])
@pytest.mark.parametrize("seed", range(2))
def test_rows_that_an_effect_fits_exactly_change_nothing(alone, seed):
    data = plain_panel(72, 12, seed)
    data["industry"] = np.where(data.eval(alone), 100 + data["id"], data["id"] % 8)
    kept, dropped = (
        with_warnings(
            lambda drop=drop: model(data, "y ~ x | id + industry:t", None, drop_singletons=drop).fit(method="mixture")
        )[0]
        for drop in (False, True)
    )
    assert kept.n_groups == dropped.n_groups == 1
    assert_allclose([kept.params, kept.bse], [dropped.params, dropped.bse], rtol=1e-6)


@pytest.mark.parametrize("formula", ["y ~ x | id + industry:t", "y ~ 0 + x | industry:t"])
def test_a_unit_that_is_always_alone_has_no_slope_and_no_group(formula):
    data = two_slopes(60, 20, 0.3)
    data["industry"] = np.where(data["id"] == 59, 99, data["id"] % 5)
    res, _ = with_warnings(lambda: model(data, formula, 2).fit(method="mixture"))
    assert_allclose(res.membership_probabilities.loc[59], res.membership_probabilities.drop(59).mean(), atol=0.005)
    assert res.unit_params.loc[59].isna().all()
    assert with_warnings(res.membership_cs)[0].sets[59] == (1, 2)


@pytest.mark.parametrize("effects", ["EntityEffects", "EntityEffects + TimeEffects"])
@pytest.mark.parametrize("n_groups", [None, 1])
def test_one_treated_unit_is_one_group(effects, n_groups):
    data = plain_panel()
    data["x"] = 1.0 * data.eval("id == 3 and t > 10")
    res, messages = with_warnings(lambda: model(data, f"y ~ x + {effects}", n_groups).fit(method="mixture"))
    assert res.n_groups == 1
    assert any("vary in only one unit, 3" in message for message in messages)
    assert not any("n_groups=2" in message or "fewer groups" in message for message in messages)
