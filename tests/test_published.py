"""Published results on public data sets."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import PUBLIC_DATA, ROOT, needs_public_data

from gpanel import GroupedPanelOLS
from gpanel.exceptions import InferenceWarning

pytestmark = needs_public_data

PUBLISHED = pd.read_csv(ROOT / "docs" / "published" / "income_democracy.csv", index_col="n_groups")


def income(n_groups, effects="GroupTimeEffects"):
    data, common = pd.read_csv(PUBLIC_DATA / "income_democracy.csv"), "lag_democracy + lag_income"
    return GroupedPanelOLS.from_formula(
        f"democracy ~ {effects}", data, n_groups, entity="country", time="year", common=common
    )


def with_groups(name, formula, entity):
    data = pd.read_csv(PUBLIC_DATA / f"{name}.csv")
    model = GroupedPanelOLS.from_formula(formula, data, 2, entity=entity, time="year")
    return model, data.groupby(entity)["classo_group"].first()


@pytest.mark.parametrize("n_groups", range(1, 11))
def test_income_objective_in_nine_of_ten_seeds(n_groups):
    model = income(n_groups)
    assert sum(model.fit(seed=seed).ssr < PUBLISHED["ssr"][n_groups] + 5e-4 for seed in range(10)) >= 9


def as_printed(values):
    """The published table rounds to four decimals and then to three: its own objectives at G = 3 and 8
    give a BIC of 0.04147 and 0.03449, which it prints as 0.042 and 0.035."""
    return (np.rint(np.asarray(values) * 10_000) + 5) // 10 / 1000


def test_income_table():
    selection = income(None).select_n_groups(range(1, 16), "bic", n_starts=64)
    assert selection.n_groups == 10
    assert (selection.table["ssr"] < PUBLISHED["ssr"] + 5e-4).all()
    assert_allclose(as_printed(selection.table["bic"]), PUBLISHED["bic"])
    for n_groups in range(1, 11):
        expected = PUBLISHED.loc[n_groups, ["lag_democracy", "lag_income"]]
        assert_allclose(as_printed(income(n_groups).fit().common_params), expected)


def test_income_four_groups():
    published = pd.read_csv(PUBLIC_DATA / "income_democracy.csv").groupby("country")["group_g4"].first()
    assert np.count_nonzero(pd.crosstab(income(4).fit().membership, published)) == 4


def test_income_with_entity_effects():
    ssr = [income(g, "GroupTimeEffects + EntityEffects").fit().ssr for g in range(1, 6)]
    assert_allclose(ssr, [17.517, 12.859, 10.400, 9.221, 8.174], rtol=0, atol=5e-4)


def test_savings():
    model, groups = with_groups("savings", "savings ~ lagsavings + cpi + interest + gdp + EntityEffects", "code")
    selection = model.select_n_groups(range(1, 6), method="classo", penalty=1.5485)
    assert selection.n_groups == 2
    agree = (selection.best.membership == groups).sum()
    assert max(agree, 56 - agree) >= 54
    expected = [[0.6952103, -0.1601680, -0.1490145, 0.2892251], [0.6938863, 0.1967192, 0.1225496, 0.1126528]]
    assert_allclose(model.fit(membership=groups, bias_correction="jackknife").group_params, expected, rtol=0, atol=1e-6)


def test_democracy_and_growth():
    model, groups = with_groups(
        "democracy_growth", "lnPGDP ~ Democracy + ly1 + EntityEffects + GroupTimeEffects", "country"
    )
    expected = [[2.151397, 1.032752], [-0.9355893, 0.9793272]]
    with pytest.warns(InferenceWarning, match="1.033 in group 1.*explosive"):
        res = model.fit(membership=groups, bias_correction="jackknife")
    assert_allclose(res.group_params, expected, rtol=0, atol=1e-5)
