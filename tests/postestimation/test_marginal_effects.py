"""Average marginal effects, against statsmodels and against differences of predictions."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panels import autoregression, glm, grid, reloaded

from gpanel import OptionError


def counts(seed=0, n_units=60, n_periods=8, shock=0.0):
    rng = np.random.default_rng(seed)
    data = grid(n_units, n_periods)
    data = data.assign(
        x=rng.normal(size=len(data)), age=rng.uniform(2, 6, len(data)), c=rng.choice(list("pqr"), len(data))
    )
    index = 0.3 * data["x"] + shock * autoregression(rng, n_units, n_periods, 0.9) - shock**2 / 2
    return data.assign(y=rng.poisson(3 * np.exp(index)), weight=rng.uniform(1, 2, len(data)))


@pytest.mark.parametrize("effects", ["EntityEffects", "TimeEffects"])
def test_the_effects_own_error_counts_as_in_statsmodels(effects):
    data = counts()
    dummies = "C(id)" if effects == "EntityEffects" else "C(t)"
    expected = smf.poisson(f"y ~ 0 + {dummies} + x", data).fit(disp=0).get_margeff()
    ours = glm(data, "poisson", f"y ~ 0 + x + {effects}").fit(cov_type="unadjusted").get_margeff(at="overall")
    assert_allclose(ours.margeff, expected.margeff[-1], rtol=1e-6)
    assert_allclose(ours.margeff_se, expected.margeff_se[-1], rtol=1e-4)


def test_a_variable_acts_through_every_term_that_holds_it():
    data = counts()
    res = glm(data, "poisson", "y ~ age + I(age**2) + x:age + c + c:x + EntityEffects").fit()

    def mean(**changes):
        return res.predict(data.assign(**changes)).mean()

    expected = {
        "age[g1]": (mean(age=data["age"] + 1e-5) - mean(age=data["age"] - 1e-5)) / 2e-5,
        "x[g1]": (mean(x=data["x"] + 1e-5) - mean(x=data["x"] - 1e-5)) / 2e-5,
        "c[T.q][g1]": mean(c="q") - mean(c="p"),
        "c[T.r][g1]": mean(c="r") - mean(c="p"),
    }
    for result in (res, reloaded(res), reloaded(res, remove_data=True)):
        assert result.get_margeff().margeff.to_dict() == pytest.approx(expected, rel=1e-5)
    assert "I(age ** 2)[g1]" in res.get_margeff(by="column").margeff
    with pytest.raises(OptionError, match="must be 'overall'"):
        res.get_margeff(at="mean")


def test_the_scale_of_the_weights_does_not_matter():
    data = counts()
    one, other = (glm(data.assign(weight=data["weight"] * k), "poisson", weights="weight").fit() for k in (1, 100))
    assert_allclose(one.get_margeff().margeff_se, other.get_margeff().margeff_se, rtol=1e-6)


def test_intervals_cover_with_a_persistent_shock():
    effects = [glm(counts(seed, 100, shock=0.7), "poisson").fit().get_margeff() for seed in range(60)]
    errors = [(each.margeff.iloc[0] - 0.9 * np.exp(0.045)) / each.margeff_se.iloc[0] for each in effects]
    assert np.mean(np.abs(errors) < 1.98) >= 0.9
