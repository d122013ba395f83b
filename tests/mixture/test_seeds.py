"""No conclusion of the mixture hangs on the seed of its search."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import model, plain_panel, with_warnings

from gpanel import GroupedPanelOLS, datasets

pytestmark = pytest.mark.usefixtures("one_blas_thread")


def assert_seeds_agree(ours, n_seeds):
    def conclusions(seed):
        res = ours.fit(method="mixture", seed=seed, progress=False)
        return list(res.membership_cs().sets), res.bse

    (sets, bse), *others = with_warnings(lambda: [conclusions(seed) for seed in range(n_seeds)])[0]
    for other_sets, other_bse in others:
        assert other_sets == sets
        assert_allclose(other_bse, bse, rtol=0.02)


@pytest.mark.parametrize(
    ("terms", "since"), [("momentum", "1900-01-01"), ("size + value", "2002-04-01")], ids=["readme", "tutorial"]
)
def test_the_manuals_examples(terms, since):
    data = datasets.french().query(f"month >= '{since}'")
    formula = f"excess ~ market + {terms} + EntityEffects"
    assert_seeds_agree(GroupedPanelOLS.from_formula(formula, data, entity="portfolio", time="month"), 10)


@pytest.mark.parametrize("seed", range(20))
def test_panels_with_small_groups(seed):
    """Two groups of two to six units beside a large one."""
    rng = np.random.default_rng(seed)
    small = rng.integers(2, 7, 2)
    groups = np.repeat([0, 1, 2], [30 - small.sum(), *small])
    data = plain_panel(30, 20, seed).assign(w=rng.normal(size=600))
    slopes = rng.normal(size=(3, 2))[groups][data["id"]]
    data["y"] = slopes[:, 0] * data["x"] + slopes[:, 1] * data["w"] + rng.uniform(0.5, 1.5, 30)[data["id"]] * data["e"]
    assert_seeds_agree(model(data, "y ~ x + w + EntityEffects", 3), 10)
