"""Every model at the edges that users bring: few periods, strong effects, skewed regressors, rare events, noise."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import binary_panel, dynamic_panel, glm, grid, model, with_warnings
from scipy import special

from gpanel import GPanelError, GroupedEstimates

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")

# The slope, the index's level, and the law of x.
EDGES = {
    "noise": (0.0, 0.0, "normal"),
    "strong": (2.0, 0.0, "normal"),
    "skewed": (0.2, -0.5, "lognormal"),
    "rare": (0.5, -2.5, "normal"),
}


def edge_panel(family, n_periods, edge):
    slope, level, law = EDGES[edge]
    rng = np.random.default_rng(0)
    data = grid(300, n_periods)
    x = getattr(rng, law)(size=len(data))
    index = level + slope * x + 0.5 * rng.normal(size=300)[data["id"]]
    draws = {
        "linear": lambda: index + rng.normal(size=len(x)),
        "logit": lambda: rng.binomial(1, special.expit(index)),
        "probit": lambda: rng.binomial(1, special.ndtr(index)),
        "poisson": lambda: rng.poisson(np.exp(index)),
    }
    return data.assign(x=x, y=draws[family]())


@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("n_periods", [2, 3, 6])
@pytest.mark.parametrize("family", ["linear", "logit", "probit", "poisson"])
def test_one_group_is_found_with_its_slope(family, n_periods, edge):
    data = edge_panel(family, n_periods, edge)
    if family == "linear":
        res = model(data, "y ~ x + EntityEffects", 1 if n_periods == 2 else None).fit(method="soft")
    else:
        res = glm(data, family, n_groups=None).select_n_groups([1, 2]).best
    assert res.n_groups == 1
    assert abs(res.params.iloc[0] - EDGES[edge][0]) < 3.5 * res.bse.iloc[0]
    assert "nan" not in str(res.summary()).lower().split()


@pytest.mark.parametrize("family", ["linear", "poisson"])
def test_rare_counts_in_an_event_study_form_no_groups(family):
    data = grid(90, 12)
    adoption = np.array([5, 8, 0])[data["id"] % 3]
    data["ev"] = np.where(adoption > 0, (data["t"] - adoption).clip(-3, 3), -1)
    formula = "y ~ C(ev, Treatment(-1)) + EntityEffects + TimeEffects"
    for seed in range(3):
        data["y"] = np.random.default_rng(seed).poisson(0.2, len(data))
        if family == "linear":
            assert model(data, formula, None).fit(method="soft").n_groups == 1
        else:
            assert glm(data, family, formula, None).select_n_groups([1, 2, 3]).best.n_groups == 1


def test_groups_that_the_data_does_not_hold_are_never_vague_in_silence():
    for seed in range(4):
        res, caught = with_warnings(glm(binary_panel("logit", 100, 4, [1.0], seed), "logit", n_groups=2).fit)
        assert caught or res.bse.max() < 5


def test_shrunk_slopes_do_not_depend_on_a_common_regressors_origin():
    rng = np.random.default_rng(0)
    data = grid(40, 10).assign(x=rng.normal(size=400))
    data["y"] = (1 + 0.3 * rng.normal(size=40)[data["id"]]) * data["x"] + 0.1 * data["t"] + rng.normal(size=400)
    near, far = (
        model(data.assign(year=data["t"] + k), "y ~ x", 1, common="year").fit(method="soft") for k in (0, 2000)
    )
    assert_allclose(far.shrunk_params["x"], near.shrunk_params["x"], rtol=1e-4)


def test_units_that_cannot_be_placed_neither_count_nor_share_the_level():
    rng = np.random.default_rng(0)
    data = grid(50, 12)
    data["post"] = 1.0 * ((data["id"] < 20) & (data["t"] > 5))
    data["y"] = data["post"] * (data["id"] % 2) * 2 + rng.normal(size=len(data)) / 2
    res = model(data, "y ~ post + EntityEffects + TimeEffects", 2).fit(method="soft")
    cs = res.membership_cs()
    assert list(cs.to_frame()["placed"]) == [True] * 20 + [False] * 30
    assert_allclose(cs.pvalues[:20], res.membership_cs(units=range(20)).pvalues)


def test_a_long_run_has_no_row_for_a_change():
    data = dynamic_panel(40, 20, [0.5])
    res = model(data, "y ~ lag(y) + x + I(x - lag(x)) + EntityEffects", 1).fit(method="soft")
    assert not any("x - x" in str(name) for name in res.long_run().index)


def test_a_test_of_groups_that_coincide_says_so():
    params = pd.DataFrame({"b": np.zeros(30)})
    res = GroupedEstimates(params + np.linspace(-0.1, 0.1, 30)[:, None], params + 1, n_groups=2).fit()
    with pytest.raises(GPanelError, match="coincide"):
        res.wald_test("b[g1] = b[g2]")


def test_a_label_is_no_formula_in_a_spreadsheet(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    data = dynamic_panel(10, 8, [0.0]).replace({"id": {0: "=1+1"}}).astype({"id": str})
    model(data, "y ~ x + EntityEffects", 1).fit(method="soft").shrunk_params.to_excel(tmp_path / "units.xlsx")
    cells = [cell for row in openpyxl.load_workbook(tmp_path / "units.xlsx").active for cell in row]
    assert {cell.data_type for cell in cells if "1+1" in str(cell.value)} == {"s"}


def test_paths_of_a_constant_outcome_are_refused():
    with pytest.raises(GPanelError, match="does not vary"):
        model(grid(20, 6).assign(y=1.0), "y ~ GroupTimeEffects", None).fit(method="soft")
