"""The ladder finds what a full search of every number of groups finds, with fewer searches."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import binary_panel, glm, grid, model

from gpanel.mixture.fit import find_maxima
from gpanel.mixture.ladder import Ladder, contending_bics, count_spare_groups
from gpanel.mixture.search import Budget, Effort
from gpanel.mixture.unit_estimates import UnitEstimates
from gpanel.units import shuffling

pytestmark = [pytest.mark.usefixtures("one_blas_thread"), pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")]

BUDGET = Budget(32, 1_000, 0)
COUNTS = range(1, 9)
SLOPES = {
    "one spread": lambda rng: rng.multivariate_normal([0, 0], [[0.25, -0.2], [-0.2, 0.25]], 150),
    "seven in a line, whose gains come late": lambda rng: np.arange(140)[:, None] % 7 * 1.0,
    "groups with a spread": lambda rng: np.eye(3)[np.arange(150) % 3, :2] * 2 + 0.2 * rng.normal(size=(150, 2)),
    "one wide group": lambda rng: np.append(np.zeros(70), 1.5 + 0.5 * rng.normal(size=30))[:, None],
    "a group too small for a sample": lambda rng: np.repeat([[0, 0], [1, 1], [1, -0.5]], [1_400, 600, 15], axis=0),
}


def estimates(name, seed=0):
    rng = np.random.default_rng(seed)
    slopes = SLOPES[name](rng)
    precisions = rng.uniform(5, 8, (len(slopes), 1))
    roots = precisions[..., None] * np.eye(slopes.shape[1])
    return UnitEstimates.independent(roots, precisions * slopes + rng.normal(size=slopes.shape), 40.0)


def climbed(units):
    searches = []

    def search(count, effort):
        searches.append((count, effort))
        return find_maxima(units, count, effort, BUDGET)

    return Ladder(search, COUNTS, trusts_exact_fits=False).climb(lambda: None), searches


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("name", SLOPES)
def test_the_winner_is_that_of_full_searches(name, seed):
    units = estimates(name, seed)
    in_full = [find_maxima(units, count, Effort.FULL, BUDGET) for count in COUNTS]
    found, _ = climbed(units)
    ours, expected = contending_bics(list(found.values())), contending_bics(in_full)
    assert ours.argmin() == expected.argmin()
    assert ours.min() == expected.min()


def test_a_flat_likelihood_ends_the_ladder_early():
    found, searches = climbed(estimates("one spread"))
    assert max(found) <= 5
    assert all(count <= 3 for count, effort in searches if effort == Effort.FULL)


def test_a_glance_is_within_its_slack_of_the_full_search():
    rng = np.random.default_rng(0)
    slopes = np.eye(3)[np.arange(4_000) % 3, :2]
    units = UnitEstimates.independent(np.tile(4 * np.eye(2), (4_000, 1, 1)), 4 * slopes + rng.normal(size=(4_000, 2)))
    glance, full = (find_maxima(units, 3, effort, BUDGET) for effort in (Effort.GLANCE, Effort.FULL))
    assert glance.effort == Effort.GLANCE
    assert full.bic < glance.bic < full.bic + glance.slack


@pytest.mark.parametrize("n_groups", [3, 4, 5])
def test_groups_beyond_the_true_ones_are_spare(n_groups):
    maxima = find_maxima(estimates("groups with a spread"), n_groups, Effort.FULL, BUDGET)
    assert count_spare_groups(maxima) == n_groups - 3


def test_a_binary_model_chooses_what_its_table_does():
    ours = glm(binary_panel("logit", 80, 30, [0.0, 2.0]), "logit", n_groups=None)
    res, selection = ours.fit(), ours.select_n_groups(range(1, 6))
    assert res.n_groups == selection.n_groups == 2
    assert_allclose(res.bse, selection.best.bse, rtol=1e-12)
    pd.testing.assert_frame_equal(res.membership_cs().to_frame(), selection.best.membership_cs().to_frame())


@pytest.mark.parametrize("gap", [0.0, 2.0])
def test_a_sample_gives_the_verdict_on_noise_that_all_units_give(gap, monkeypatch):
    rng = np.random.default_rng(0)
    data = grid(1_000, 8).assign(x=lambda rows: 1.0 * (rows["t"] == 4))
    data["y"] = rng.poisson(0.3, len(data)) + gap * data["x"] * (data["id"] % 2)
    panel = model(data, "y ~ x + EntityEffects")._data.sample.panel
    assert shuffling.looks_like_noise(panel) == (gap == 0)
    monkeypatch.setattr(shuffling, "_SAMPLED_ROWS", 2_000)
    assert shuffling.looks_like_noise(panel) == (gap == 0)
