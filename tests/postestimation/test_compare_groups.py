"""The groups' means of other variables, and other regressions at a fit's probabilities."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import binary_panel, glm, grid, make_panel, model, plain_panel, reloaded, truth, two_slopes, with_warnings
from scipy import stats

from gpanel import OptionError

SLOPE = "y ~ x + EntityEffects"


@pytest.fixture(scope="module")
def overlapping():
    """About 15% of the units are misplaced. The outcome z has slopes of 0 and 2, and half of the same noise."""
    data = two_slopes(3000, 20, noise=2.1)
    data["z"] = 2 * (data["id"] % 2) * data["x"] + data["e"] + np.random.default_rng(1).normal(size=len(data))
    return data, model(data, SLOPE, 2).fit(method="soft")


def test_known_groups_give_the_plain_means_and_welchs_test():
    data = two_slopes(25, 10)
    res = model(data, SLOPE, 2).fit(membership=truth(data))
    samples = [rows.groupby("id")["e"].mean() for _, rows in data.groupby("group")]
    table = res.compare_groups("e").loc["e"]
    assert_allclose(table["estimate"], [each.mean() for each in samples])
    assert_allclose(table[["lower", "upper"]], [stats.ttest_1samp(each, 0).confidence_interval() for each in samples])
    assert_allclose(table["pvalue"], stats.ttest_ind(*samples, equal_var=False).pvalue)


def test_means_are_free_of_the_bias_from_misplaced_units(overlapping):
    data, res = overlapping
    groups = truth(data)
    units = (groups + np.random.default_rng(2).normal(size=len(groups))).to_frame("v")
    assert 0.12 < (res.membership != groups).mean() < 0.2
    table = res.compare_groups("v", units)
    regression = sm.OLS(units["v"], res.membership_probabilities).fit(cov_type="HC2")
    assert_allclose(table.loc["v", "estimate"], regression.params)
    assert (table.loc["v", "std_err"].to_numpy() > regression.bse.to_numpy()).all()
    assert (abs(table["estimate"] - [1, 2, 0.5, 0.5]) < 3 * table["std_err"]).all()
    assert np.diff(res.describe_groups("v", units).loc["v", "mean"]) < 0.7
    pd.testing.assert_frame_equal(reloaded(res).compare_groups("v", units), table)


def test_another_outcome_is_free_of_that_bias(overlapping):
    data, res = overlapping
    other = model(data, "z ~ x + EntityEffects", None)
    corrected = other.fit(membership=res)
    assert (abs(corrected.params - [0, 2]) < 3 * corrected.bse).all()
    assert (corrected.bse < 0.1).all()
    assigned = other.fit(membership=res.membership)
    assert (abs(assigned.params - [0, 2]) > 4 * assigned.bse).all()


def test_the_same_regression_repeats_the_fit_and_its_errors(overlapping):
    data, res = overlapping
    again = model(data, SLOPE, None).fit(membership=res)
    assert (abs(again.params - res.params) < 0.2 * res.bse).all()
    assert_allclose(again.bse, res.bse, rtol=0.15)


def test_errors_include_rival_centres_where_groups_only_slice_a_spread():
    data = plain_panel(80, 15)
    data["y"] += 0.5 * data["x"] * np.random.default_rng(0).normal(size=80)[data["id"]]
    ours = model(data, SLOPE, 3)
    res, _ = with_warnings(lambda: ours.fit(method="soft"))
    assert_allclose(ours.fit(membership=res).bse, res.bse, rtol=0.25)


@pytest.mark.parametrize("effects", ["EntityEffects + TimeEffects", "TimeEffects", "1"])
def test_groups_that_are_certain_give_least_squares(effects):
    data = make_panel(n_units=150, n_periods=20, noise=0.2)
    res = model(data, "y ~ x1 + x2 + EntityEffects + TimeEffects", common="w").fit(method="soft")
    other = model(data, f"y ~ x1 + x2 + {effects}", common="w")
    borrowed, known = other.fit(membership=res), other.fit(membership=res.membership)
    assert_allclose(borrowed.params, known.params, atol=1e-6)
    assert_allclose(borrowed.bse, known.bse, rtol=0.03)
    assert_allclose(borrowed.predict(data), known.predict(data), atol=1e-5)


def test_it_follows_labels_and_scales_and_survives_a_file():
    data = make_panel(n_units=60, n_periods=15, noise=2.0, drop=0.05)
    res = model(data).fit(method="soft")
    part = data[data["id"] > 6]
    one = model(part, "w ~ x1 + EntityEffects", weights="weight").fit(membership=res)
    changed = part.sample(frac=1, random_state=0).eval("x1 = 100 * x1")
    other = model(changed, "w ~ x1 + EntityEffects", weights="weight").fit(membership=reloaded(res, remove_data=True))
    assert_allclose([100 * other.params, 100 * other.bse], [one.params, one.bse], rtol=1e-7)
    assert one.membership.equals(res.membership.loc[7:])
    assert str(reloaded(one).summary()) == str(one.summary())
    assert "include the error in the grouping" in " ".join(one.table().notes)


def test_a_coefficient_that_a_group_does_not_determine_is_nan():
    data = two_slopes(40, 30, noise=0.3).assign(only=lambda rows: rows["e"] * (rows["id"] % 2))
    res = model(data, SLOPE, 2).fit(method="soft")
    params = model(data, "y ~ x + only + EntityEffects", None).fit(membership=res).params
    assert list(params.index[params.isna()]) == ["only[g1]"]


def test_what_it_refuses():
    data = two_slopes(30, 20, noise=0.5)
    ours = model(data, SLOPE, 2)
    res = ours.fit(method="soft")
    more = pd.concat([data, grid(31, 20).tail(20).assign(x=np.arange(20.0), y=1.0)])
    nested = make_panel(nested=True)
    refused = {
        "the same unit=": lambda: model(nested).fit(membership=model(nested, unit="unit").fit(method="soft")),
        "needs a fit with probabilities": lambda: ours.fit(membership=ours.fit()),
        "several groups": lambda: ours.fit(membership=model(data, SLOPE, 1).fit(method="soft")),
        "n_groups=3": lambda: model(data, SLOPE, 3).fit(membership=res),
        "no probabilities for 30": lambda: model(more, SLOPE, 2).fit(membership=res),
        "another cov_type": lambda: ours.fit(membership=res, cov_type="robust"),
        "GroupTimeEffects": lambda: model(data, "y ~ x + GroupTimeEffects", 2).fit(membership=res),
        "only in a linear model": lambda: glm(binary_panel("logit", 30, 20, [1.0]), "logit").fit(membership=res),
        "another fit's": lambda: ours.fit(membership=res).membership_cs(),
        "only covariance": lambda: ours.fit(membership=res).get_robustcov_results("HC1"),
    }
    for message, call in refused.items():
        with pytest.raises(OptionError, match=message):
            call()
