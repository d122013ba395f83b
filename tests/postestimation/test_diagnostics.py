"""Units' own slopes, the homogeneity tests and the diagnostics."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panels import PUBLIC_DATA, make_panel, model, needs_public_data, plain_panel, truth, with_warnings
from printed import prose
from scipy import stats

from gpanel import GroupedPanelOLS, OptionError, datasets
from gpanel.simulation import Design, Placebo

pytestmark = pytest.mark.usefixtures("one_blas_thread")

PRODUCTION = "np.log(GSP) ~ np.log(P_CAP) + np.log(PC) + np.log(EMP) + UNEMP + EntityEffects"
EQUAL = "Slopes are equal across all units"
WITHIN = "Slopes are equal within groups"
SERIAL = "No serial correlation"
ENTITIES = "A unit's entities are uncorrelated"
UNITS = "Units are uncorrelated"


def public(name, formula, entity, n_groups=1):
    return GroupedPanelOLS.from_formula(
        formula, pd.read_csv(PUBLIC_DATA / f"{name}.csv"), n_groups, entity=entity, time="year"
    )


@pytest.mark.parametrize("effects", ["1", "EntityEffects + TimeEffects", "EntityEffects + GroupTimeEffects"])
def test_unit_params_are_each_units_own_ols(effects):
    data = make_panel(0, drop=0.1, nested=True).eval("x1 = x1 + 50")
    res = model(data, f"y ~ x1 + x2 + {effects}", common="w", unit="unit", weights="weight").fit(
        membership=truth(data, "unit")
    )
    data["net"] = data["y"] - res.params["w"] * data["w"]
    if res.time_effects is not None:
        paths = res.time_effects
        data["net"] -= data["t"].map(paths) if paths.ndim == 1 else paths.to_numpy()[data["t"] - 1, data["group"] - 1]
    formula = "net ~ x1 + x2" + " + C(id)" * (effects != "1")
    for unit, rows in data.groupby("unit"):
        expected = smf.wls(formula, rows, weights=rows["weight"]).fit().params
        assert_allclose(res.unit_params.loc[unit], expected[res.unit_params.columns], rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"method": "mixture"}], ids=str)
@pytest.mark.parametrize(
    "changes", [{}, {"heteroskedastic": True}, {"entities_per_unit": 4, "shared_noise": 0.5}], ids=str
)
def test_unit_bse_have_the_size_of_the_errors(changes, options):
    design = Design(n_units=200, rho=0.6, entity_effects=True, shared_regressors=0.7, **changes)
    panel = design.simulate(0)
    res = design.model(panel.data).fit(**options)
    assert 0.85 < ((res.unit_params - panel.unit_params) / res.unit_bse).to_numpy().std() < 1.15


@pytest.mark.usefixtures("pyplot")
def test_the_figure_of_units():
    res = model(make_panel()).fit(method="mixture")
    first, second = res.plot_units().axes
    units = [int(label.get_text()) for label in first.get_yticklabels()]
    assert_allclose(np.concatenate([line.get_xdata() for line in second.lines]), res.unit_params.loc[units, "x2"])
    intervals = np.concatenate([each.get_segments() for each in second.collections[::2]])
    assert (np.ptp(intervals[..., 0], axis=1) / 2 > 1.96 * res.unit_bse.loc[units, "x2"]).all()
    assert_allclose([each.get_segments()[0][0, 0] for each in second.collections[1::2]], res.group_params["x2"])
    with pytest.raises(OptionError, match="one term"):
        res.plot_units(ax=first)


@needs_public_data
@pytest.mark.parametrize(
    ("name", "formula", "entity", "expected"),
    [
        ("penn_world", "diff(log_rgdpo) ~ log_hc + log_ck + log_ngd + EntityEffects", "id", [6.32778, 6.69384]),
        ("savings", "savings ~ lagsavings + cpi + interest + gdp + EntityEffects", "code", [3.58320, 4.62589]),
    ],
)
def test_delta_is_that_of_xthst(name, formula, entity, expected):
    test = public(name, formula, entity).homogeneity_test(kind="pesaran-yamagata")
    assert_allclose([test.statistic, test.adjusted], expected, atol=1e-5)


@pytest.mark.parametrize(("effects", "expected"), [("", 30.368501), (" + TimeEffects", -1.557853)])
def test_cd_is_that_of_plm(effects, expected):
    res = GroupedPanelOLS.from_formula(PRODUCTION + effects, datasets.munnell(), 1, entity="STATE", time="YR").fit()
    assert res.diagnostics().cd == pytest.approx(expected, abs=1e-6)
    assert res.diagnostics().table.loc[UNITS, "pvalue"] < 0.001


@needs_public_data
def test_cd_on_other_data():
    houses = public("house_prices_us", "np.log(price) ~ np.log(income) + EntityEffects", "state").fit()
    assert houses.diagnostics().table.loc[UNITS, "statistic"] == pytest.approx(47.877480, abs=1e-6)
    assert public("grunfeld", "inv ~ value + capital + EntityEffects", "firm").fit().diagnostics().cd == pytest.approx(
        4.661192, abs=1e-6
    )
    own = public("grunfeld", "inv ~ value + capital", "firm", 10)
    each_firm = own.fit(membership={firm: firm for firm in range(1, 11)}, cov_type="robust")
    assert each_firm.diagnostics().cd == pytest.approx(5.340053, abs=1e-6)


def test_only_the_robust_test_keeps_its_level_on_real_noise():
    design = Placebo(datasets.munnell(), "np.log(GSP)", entity="STATE", time="YR", slopes=[[0.5, 0.5]])
    models = [design.model(design.simulate(seed).data) for seed in range(30)]
    assert np.mean([each.homogeneity_test().pvalue < 0.05 for each in models]) <= 0.1
    assert np.mean([each.homogeneity_test("pesaran-yamagata").pvalue < 0.05 for each in models]) > 0.8


def mean_pvalue(design, n_draws=40):
    return np.mean([design.model(design.simulate(seed).data).homogeneity_test().pvalue for seed in range(n_draws)])


def test_the_robust_test_counts_trends_once():
    """Uniform p-values average 0.5. With the set's margin for trends, they average 0.86 here."""
    assert mean_pvalue(Placebo(datasets.munnell(), "np.log(GSP)", entity="STATE", time="YR", slopes=[[0.5, 0.5]])) < 0.8


@needs_public_data
def test_the_robust_test_is_near_its_level_on_nested_real_noise():
    data = pd.read_csv(PUBLIC_DATA / "county_minwage.csv")
    design = Placebo(data, "np.log(teen_emp)", entity="county", time="year", unit="state", slopes=[[0.5, 0.5]])
    assert mean_pvalue(design) == pytest.approx(0.5, abs=0.15)


def test_true_nulls_are_seldom_rejected():
    design = Design(
        n_units=30, n_periods=30, slopes=[[1, 0], [0, 1]], entities_per_unit=3, entity_effects=True, time_effects=True
    )
    tables = [design.model(design.simulate(seed).data).fit().diagnostics().table for seed in range(30)]
    rates = (pd.concat(tables)["pvalue"] < 0.05).groupby(level=0).mean()
    assert rates[EQUAL] == 1
    assert rates[[WITHIN, SERIAL, ENTITIES, UNITS]].max() <= 0.15


@pytest.mark.parametrize(
    ("changes", "hypothesis", "remedy"),
    [
        ({"spread": 0.1}, WITHIN, "target='nearest'"),
        ({"rho": 0.5}, SERIAL, "method='soft'"),
        ({"entities_per_unit": 4, "shared_noise": 0.3}, ENTITIES, "cluster='unit'"),
    ],
)
@pytest.mark.filterwarnings("ignore:Group .* only one cluster")
def test_a_false_null_is_rejected_and_repeated_under_the_set(changes, hypothesis, remedy):
    design = Design(entity_effects=True, **changes)
    ours = design.model(design.simulate(0).data)
    res = ours.fit()
    assert res.diagnostics().table.loc[hypothesis, "pvalue"] < 0.001
    assert any(hypothesis in note and remedy in note for note in res.membership_cs().summary().lead)
    assert hypothesis not in prose(ours.fit(method="mixture").membership_cs().summary())


def test_loadings_that_average_zero_are_seen_after_time_effects():
    data = plain_panel(40, 30)
    rng = np.random.default_rng(3)
    data["y"] += rng.normal(size=40)[data["id"]] * rng.normal(size=31)[data["t"]]
    assert model(data, "y ~ x + EntityEffects + TimeEffects", 1).fit().diagnostics().table.loc[UNITS, "pvalue"] < 0.001


@pytest.mark.parametrize(
    ("formula", "n_periods", "rows"),
    [
        ("y ~ GroupTimeEffects", 12, [SERIAL, UNITS]),
        ("y ~ x1 + x2 + EntityEffects", 3, [SERIAL, UNITS]),
        ("y ~ x1 + x2 + EntityEffects", 2, []),
        ("y ~ 1", 12, [EQUAL, WITHIN, SERIAL, UNITS]),
    ],
)
def test_tests_that_cannot_be_made_have_no_row(formula, n_periods, rows):
    res = model(make_panel(n_periods=n_periods), formula, 2).fit()
    assert [name for name in res.diagnostics().table.index if rows or name != UNITS] == rows
    assert "Diagnostics" in str(res.diagnostics().summary())


def test_the_papers_criterion_warns_where_it_invents_groups():
    res, messages = with_warnings(lambda: model(plain_panel(200, 50), "y ~ x + EntityEffects", None).fit())
    assert res.n_groups > 1
    assert any("equal slopes in all units are not rejected" in text and "method='soft'" in text for text in messages)
    assert model(plain_panel(200, 50), "y ~ x + EntityEffects", None).fit(method="mixture").n_groups == 1

    ours = GroupedPanelOLS.from_formula(PRODUCTION, datasets.munnell(), entity="STATE", time="YR")
    assert any("residuals are persistent" in text for text in with_warnings(ours.fit)[1])
    clean = plain_panel(40, 50).eval("y = 3 * (id % 2) * x + e")
    assert with_warnings(lambda: model(clean, "y ~ x + EntityEffects", None).fit(method="kmeans"))[1] == []


@pytest.mark.parametrize(("n_units", "n_periods"), [(30, 7), (15, 20)])
def test_the_robust_p_value_is_uniform_when_time_effects_rest_on_few_units(n_units, n_periods):
    design = Design(
        n_units=n_units, n_periods=n_periods, slopes=[[0.5, 0.5]], noise="equal", entity_effects=True, time_effects=True
    )
    pvalues = np.array([design.model(design.simulate(seed).data).homogeneity_test().pvalue for seed in range(150)])
    assert pvalues.mean() == pytest.approx(0.5, abs=0.08)  # three standard errors
    assert np.mean(pvalues < 0.05) <= 0.1


def test_the_pvalue_of_cd_allows_for_serial_correlation():
    """Between independent AR(1) series, CD has the variance (1 + ρ²)/(1 − ρ²) in place of 1."""
    design = Design(n_units=40, n_periods=600, slopes=[[0.5]], rho=0.8, noise="equal", entity_effects=True)
    row = design.model(design.simulate(0).data).fit().diagnostics().table.loc[UNITS]
    variance = (row["statistic"] / stats.norm.isf(row["pvalue"] / 2)) ** 2
    assert variance == pytest.approx(1.64 / 0.36, rel=0.15)
