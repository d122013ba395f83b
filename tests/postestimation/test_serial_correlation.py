"""The diagnostic of serial correlation keeps its size, and finds what is there."""

import numpy as np
import pandas as pd
import pytest
from panels import PUBLIC_DATA, autoregression, dynamic_panel, glm, grid, model, needs_public_data

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")


def pvalue(res):
    return res.diagnostics().table.loc["No serial correlation", "pvalue"]


@pytest.mark.parametrize(("terms", "lag"), [("x", 0.0), ("lag(y) + x", 0.5)])
def test_size_and_power(terms, lag):
    def rejections(rho, n_draws):
        panels = (dynamic_panel(100, 8, [lag], seed, rho) for seed in range(n_draws))
        return np.mean([pvalue(model(data, f"y ~ {terms} + EntityEffects", 1).fit()) < 0.05 for data in panels])

    assert rejections(0.0, 40) <= 0.125
    assert rejections(0.5, 5) == 1


@needs_public_data
def test_the_spanish_firms_are_serially_correlated():
    data = pd.read_csv(PUBLIC_DATA / "spanish_firms.csv")
    ours = model(data, "y ~ n + k + i + EntityEffects + TimeEffects", 1, entity="firm", time="year")
    assert pvalue(ours.fit()) < 1e-6


def test_a_logit_with_persistent_errors_is_told_that_its_slopes_are_too_large():
    rng = np.random.default_rng(0)
    x, errors = (autoregression(rng, 200, 10, 0.9) for _ in range(2))
    res = glm(grid(200, 10).assign(x=x, y=1 * (x + 1.8 * errors > 0)), "logit").fit()
    assert pvalue(res) < 1e-4
    assert "too large" in str(res.diagnostics().summary())
