"""Groups are numbered by their first slope. Everything that belongs to a group must follow it there."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import make_panel, model

from gpanel import GroupedEstimates, GroupedPanelGLM

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")

# All groups have the same slope on w. With w first, chance decides their order, and it differs between the two steps.
TIED_FIRST = "y ~ w + x1 + x2 + EntityEffects"
APART_FIRST = "y ~ x1 + w + x2 + EntityEffects"
TERMS = ["x1", "x2", "w"]


def linear(seed, formula):
    return model(make_panel(seed, n_units=60, n_periods=16, noise=1.5), formula).fit(method="soft")


def with_paths(seed, formula):
    data = make_panel(seed, n_units=45, n_periods=12, noise=2.0, paths=True)
    return model(data, f"{formula} + GroupTimeEffects").fit(method="soft")


def counts(seed, formula):
    data = make_panel(seed, n_units=45, n_periods=20, noise=0.0)
    data["y"] = np.random.default_rng(seed).poisson(np.exp(data["y"] / 3))
    return GroupedPanelGLM.from_formula(formula, data, 3, family="poisson", entity="id", time="t").fit()


def estimates(seed, formula):
    own = model(make_panel(seed, n_units=60, n_periods=16, noise=1.5), formula, 1).fit()
    return GroupedEstimates(own.unit_params, own.unit_bse, n_groups=3).fit()


@pytest.mark.parametrize("fit", [linear, with_paths, counts, estimates])
def test_swapping_terms_only_renumbers_the_groups(fit):
    n_cycles = 0
    for seed in range(8):
        tied = fit(seed, TIED_FIRST)
        apart = fit(seed, APART_FIRST)
        assert tied.group_params["w"].is_monotonic_increasing
        assert tied.membership.equals(tied.membership_probabilities.idxmax(axis=1).rename("group"))

        order = np.argsort(tied.group_params["x1"].to_numpy())
        n_cycles += (order != np.arange(3)).all()
        assert_allclose(tied.group_params[TERMS].iloc[order], apart.group_params[TERMS], atol=1e-3)
        assert_allclose(tied.group_bse[TERMS].iloc[order], apart.group_bse[TERMS], rtol=0.02)
        assert_allclose(tied.membership_probabilities.iloc[:, order], apart.membership_probabilities, atol=0.02)
        statistics = tied.membership_cs().statistics.iloc[:, order]
        assert_allclose(statistics, apart.membership_cs().statistics, rtol=0.05, atol=0.05)
    assert n_cycles  # only a cycle tells a permutation from its inverse


def test_the_regression_can_put_the_sortings_groups_in_a_cycle():
    """The sorting is weighted and the regression is not, so only the second follows the noisy units' slopes on w."""
    n_cycles = 0
    for seed in range(8):
        data = make_panel(seed, n_units=60, n_periods=20, noise=0.3)
        data["y"] += 4.0 * (data["id"] >= 45) * np.random.default_rng(seed).normal(size=len(data))
        tied = model(data, TIED_FIRST).fit(method="soft", weighting="gls")
        apart = model(data, APART_FIRST).fit(method="soft", weighting="gls")
        centres = tied.comparison()["sorting"].filter(like="w[")
        n_cycles += (np.argsort(centres.to_numpy()) != np.arange(3)).all()

        assert tied.membership.equals(tied.membership_probabilities.idxmax(axis=1).rename("group"))
        order = np.argsort(tied.group_params["x1"].to_numpy())
        assert_allclose(tied.group_bse[TERMS].iloc[order], apart.group_bse[TERMS], rtol=1e-3)
        assert_allclose(tied.membership_cs().statistics.iloc[:, order], apart.membership_cs().statistics, atol=0.02)
    assert n_cycles
