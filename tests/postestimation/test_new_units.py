import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import make_panel, model, reloaded, truth
from scipy import stats

from gpanel import DataError, DataWarning, GroupedEstimates, GroupedPanelGLM, GroupedPanelOLS, OptionError

DATA = make_panel(n_units=120, n_periods=15, n_groups=2, noise=2.5, drop=0.05)
COPIES = DATA[DATA["id"] < 12].assign(id=lambda rows: rows["id"] + 1000)


def assert_like_the_originals(res, copies, atol):
    """A copy of a unit is the one case in which the answer is known."""
    found = res.classify(copies)
    expected = res.membership_probabilities.loc[found.index - 1000]
    assert expected.max(axis=1).min() < 0.97
    assert_allclose(found, expected, atol=atol)


@pytest.mark.parametrize(
    ("formula", "options", "method"),
    [
        ("y ~ x1 + x2 + EntityEffects", {}, "soft"),
        ("y ~ x1 + x2", {"weights": "weight"}, "soft"),
        ("y ~ x1 + x2 + EntityEffects + TimeEffects", {"common": "w"}, "mixture"),
        ("y ~ x1 + x2 + lag(y) + EntityEffects", {}, "soft"),
        ("y ~ x1 + x2 + EntityTrends", {}, "soft"),
        ("y ~ x1 + x2 + EntityEffects | region^t", {}, "soft"),
    ],
)
def test_a_copy_of_a_unit_gets_its_probabilities(formula, options, method):
    res = model(DATA, formula, 2, **options).fit(method=method)
    assert_like_the_originals(res, COPIES, 0.05)
    assert_allclose(reloaded(res).classify(COPIES.sample(frac=1, random_state=0)), res.classify(COPIES), atol=1e-8)


def test_so_does_one_in_a_nested_panel_or_from_arrays():
    data = make_panel(n_units=80, n_groups=2, noise=3.0, nested=True)
    copies = data[data["unit"] < 10].assign(id=lambda rows: rows["id"] + 1000, unit=lambda rows: rows["unit"] + 1000)
    assert_like_the_originals(model(data, n_groups=2, unit="unit").fit(method="soft"), copies, 0.05)
    indexed = DATA.set_index(["id", "t"])
    res = GroupedPanelOLS(indexed["y"], indexed[["x1", "x2"]], 2, entity_effects=True).fit(method="soft")
    assert_like_the_originals(res, COPIES.set_index(["id", "t"]), 0.05)


@pytest.mark.parametrize(("family", "effects"), [("logit", " + EntityEffects"), ("poisson", "")])
def test_so_does_one_with_a_binary_or_count_outcome(family, effects):
    data = make_panel(n_units=120, n_periods=20, n_groups=2, noise=0.0)
    rng = np.random.default_rng(0)
    counts = rng.poisson(data["weight"] * np.exp(data["y"] / 4 - 1))
    data["y"] = counts if family == "poisson" else 1 * (data["y"] + rng.logistic(size=len(data)) > 0)
    options = {"family": family, "exposure": "weight" if family == "poisson" else None, "entity": "id", "time": "t"}
    res = GroupedPanelGLM.from_formula("y ~ x1 + x2" + effects, data, 2, **options).fit()
    copies = data[data["id"] < 12].assign(id=lambda rows: rows["id"] + 1000)
    assert_like_the_originals(res, copies, 0.05)
    with pytest.raises(DataError, match="needs an outcome"):
        res.classify(copies.assign(y=-1))


def test_new_units_find_their_time_path():
    data = make_panel(n_units=90, noise=0.5, paths=True, drop=0.1)
    res = model(data[data["id"] < 60], "y ~ x1 + x2 + EntityEffects + GroupTimeEffects").fit(method="soft")
    found = res.classify(data[data["id"] >= 60])
    assert (found.idxmax(axis=1) == truth(data).loc[60:]).all()
    assert found.max(axis=1).min() > 0.99


def test_the_probabilities_of_held_out_units_are_calibrated():
    data = make_panel(seed=1, n_units=900, n_periods=12, n_groups=2, noise=3.0)
    found = model(data[data["id"] < 400], n_groups=2).fit(method="soft").classify(data[data["id"] >= 400])
    right = found.idxmax(axis=1) == truth(data).loc[400:]
    assert 0.7 < right.mean() < 0.95
    assert abs(right.mean() - found.max(axis=1).mean()) < 3 * right.sem()


def test_new_periods_need_a_model_without_time_effects():
    later = COPIES.assign(t=COPIES["t"] + 100)
    res = model(DATA, n_groups=2).fit(method="soft")
    assert_allclose(res.classify(later), res.classify(COPIES), atol=0.01)
    with pytest.raises(DataError, match="never saw: 101"):
        model(DATA, "y ~ x1 + x2 + TimeEffects", 2).fit(method="soft").classify(later)


def test_new_estimates_follow_bayes_rule():
    b = pd.Series(np.tile([0.0, 3.0], 40) + np.random.default_rng(0).normal(size=80), name="b")
    res = GroupedEstimates(b, pd.Series(1.0, b.index), n_groups=2).fit()
    assert_allclose(res.classify(b, pd.Series(1.0, b.index)), res.membership_probabilities, atol=1e-9)
    shares = (res.membership_probabilities.sum() + 1) / 82
    joint = shares * stats.norm.pdf(2.0, res.params, np.hypot(2.0, res.spread["b"]))
    assert_allclose(
        res.classify(pd.Series({"new": 2.0}), pd.Series({"new": 2.0})).iloc[0], joint / joint.sum(), atol=0.01
    )


def test_odd_units_are_named():
    res = model(DATA, n_groups=2).fit(method="soft")
    with pytest.warns(DataWarning, match="no complete row.*1000"):
        found = res.classify(COPIES.assign(y=COPIES["y"].where(COPIES["id"] > 1000)))
    assert list(found.isna().all(axis=1)) == [True] + [False] * 11
    with pytest.warns(DataWarning, match="No group describes 1003"):
        res.classify(COPIES.assign(y=COPIES["y"] + 500 * COPIES["x1"] * (COPIES["id"] == 1003)))
    one_row = res.classify(COPIES.head(1))
    assert_allclose(one_row.iloc[0], res.membership_probabilities.mean(), atol=0.01)


def test_classify_refuses_what_it_cannot_do():
    with pytest.raises(OptionError, match=r"classify\(\).*method='soft'"):
        model(DATA, n_groups=2).fit().classify(COPIES)
    res = model(DATA, n_groups=2).fit(method="soft")
    with pytest.raises(DataError, match="'y'"):
        res.classify(COPIES.drop(columns="y"))
    res.remove_data()
    with pytest.raises(DataError, match="remove_data"):
        res.classify(COPIES)
