"""Short binary panels, where the entity effects bias the slopes most."""

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.datasets import wage_panel
from numpy.testing import assert_allclose
from panels import binary_panel, glm, grid, truth, with_warnings
from scipy import integrate, optimize, stats
from statsmodels.discrete.conditional_models import ConditionalLogit

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning", "ignore:Dropped .* groups")


@pytest.mark.parametrize("n_periods", [2, 3, 6])
def test_one_group_is_the_conditional_logit(n_periods):
    data = binary_panel("logit", 200, n_periods, [2.0])
    expected = ConditionalLogit(data["y"], data[["x"]], groups=data["id"]).fit(method="newton", disp=0)
    res = glm(data, "logit").fit(cov_type="unadjusted")
    assert_allclose(res.params, expected.params, rtol=1e-6)
    assert_allclose(res.bse, expected.bse, rtol=5e-3)


def test_marriage_rises_with_time():
    men = wage_panel.load().rename(columns={"nr": "id", "year": "t", "married": "y"})
    ends = men[men["t"].isin([1980, 1987])].assign(x=lambda rows: 1 * (rows["t"] == 1987))
    assert glm(ends, "logit").fit().params.iloc[0] == pytest.approx(2.69, abs=0.005)
    assert glm(men, "logit", "y ~ exper + EntityEffects", 2).fit().params.max() > 0.5


def test_a_probit_maximises_the_integrated_likelihood():
    data = binary_panel("probit", 40, 3, [2.0])
    y, x = (data[name].to_numpy().reshape(-1, 3) for name in "yx")
    moves = np.ptp(y, axis=1) > 0
    effects = np.linspace(-40, 40, 2001)[:, None, None]

    def loss(slope):
        p = stats.norm.cdf(effects + slope * x[moves])
        seen = np.where(y[moves], p, 1 - p).prod(axis=2)
        moving = 1 - p.prod(axis=2) - (1 - p).prod(axis=2)
        return -np.log(integrate.trapezoid(seen, axis=0) / integrate.trapezoid(moving, axis=0)).sum()

    expected = optimize.minimize_scalar(loss, bounds=(0.1, 8), method="bounded").x
    assert glm(data, "probit").fit().params.iloc[0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_strong_slopes_of_known_groups_in_three_periods(family):
    data = binary_panel(family, 6000, 3, [-1.0, 3.0])
    assert_allclose(glm(data, family, n_groups=2).fit(membership=truth(data)).params, [-1, 3], rtol=0.1)


def test_groups_that_are_well_apart_in_four_periods():
    assert_allclose(
        glm(binary_panel("logit", 3000, 4, [-2.0, 2.0]), "logit", n_groups=2).fit().params, [-2, 2], rtol=0.1
    )


def test_a_lag_in_a_very_short_panel_gets_a_warning():
    _, caught = with_warnings(glm(binary_panel("logit", 500, 4, [2.0]), "logit", "y ~ lag(y) + x + EntityEffects").fit)
    assert any("removes only part of the bias" in each for each in caught)


def test_the_likelihood_is_at_its_maximum_after_a_correction():
    ours = glm(binary_panel("probit", 200, 5, [1.0]), "probit")
    assert ours.fit().params.iloc[0] < 0.9 * ours.fit(bias_correction="none").params.iloc[0]
    assert ours.fit().llf == pytest.approx(ours.fit(bias_correction="none").llf)


def test_a_missing_exposure_drops_its_row_and_an_offset_may_be_an_expression():
    rng = np.random.default_rng(0)
    data = grid(20, 5).assign(x=rng.normal(size=100), pop=rng.uniform(1, 3, 100), y=rng.poisson(3, 100))
    data.loc[7, "pop"] = np.nan
    rows = data.dropna()
    expected = sm.GLM.from_formula("y ~ x", rows, family=sm.families.Poisson(), exposure=rows["pop"]).fit()
    by_exposure = glm(data, "poisson", "y ~ x", exposure="pop").fit()
    assert_allclose(by_exposure.params, expected.params, rtol=1e-6)
    assert_allclose(glm(data, "poisson", "y ~ x", offset="np.log(pop)").fit().params, expected.params, rtol=1e-6)
    assert_allclose(by_exposure.predict(rows, exposure=1), expected.fittedvalues / rows["pop"], rtol=1e-6)
