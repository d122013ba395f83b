"""Models with instruments, against linearmodels' IV2SLS with explicit dummies and against literal moments."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from numpy.testing import assert_allclose
from panels import (
    PUBLIC_DATA,
    SLOPES,
    assert_same,
    explicit_design,
    make_panel,
    model,
    needs_public_data,
    truth,
)

import gpanel
from gpanel import DataError, FormulaError, InferenceWarning, OptionError
from gpanel.simulation import MIXTURE, PAPER, Design, Placebo, coverage_study

IV = "y ~ x2 + [x1 ~ z1 + z2] + EntityEffects"
SHAPES = {"balanced": {}, "unbalanced": {"drop": 0.15}, "nested": {"drop": 0.1, "nested": True}}
EFFECTS = {
    "": (),
    "+ EntityEffects": ("entity",),
    "+ TimeEffects": ("time",),
    "+ EntityEffects + TimeEffects": ("entity", "time"),
    "+ EntityEffects + GroupTimeEffects": ("entity", "group"),
}
any_strength = pytest.mark.filterwarnings("ignore:The instruments are weak")


def iv_panel(seed=0, first_stages=((1.0, 0.5), (0.5, 1.0), (1.0, -0.7)), endogeneity=1.0, **options):
    """x1 and y share the shock v. Each group has a first stage of its own."""
    data = make_panel(seed, **options)
    rng = np.random.default_rng(seed + 100)
    group = data["group"] - 1
    z1, z2, z3, v = rng.normal(size=(4, len(data)))
    pi = np.array(first_stages)[group]
    x1 = pi[:, 0] * z1 + pi[:, 1] * z2 + v + 0.3 * data["x2"] + 0.05 * data["t"]
    y = data["y"] + SLOPES[group, 0] * (x1 - data["x1"]) + endogeneity * v
    return data.assign(x1=x1, y=y, z1=z1, z2=z2, z3=z3 + data["x2"], one=1.0)


def explicit_iv(data, endogenous, exogenous, instruments, common=(), effects=(), weights=None, extra=None):
    def interacted(names):
        return explicit_design(data, data["group"], names)

    exog = explicit_design(data, data["group"], exogenous, common, effects)
    exog = exog if extra is None else np.hstack([exog, extra])
    return IV2SLS(data["y"], exog, interacted(endogenous), interacted(instruments), weights=weights and data[weights])


def by_group(values, n_exogenous, n_endogenous, n_groups=3):
    """linearmodels has the exogenous columns first, and the endogenous ones last."""
    values = np.asarray(values)
    exogenous = values[: n_groups * n_exogenous].reshape(n_groups, -1)
    return np.hstack([exogenous, values[len(values) - n_groups * n_endogenous :].reshape(n_groups, -1)])


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("shape", SHAPES)
def test_against_linearmodels(shape, effects, weights):
    data = iv_panel(1, **SHAPES[shape])
    exogenous = ["x2"] if "Entity" in effects or "Time" in effects else ["one", "x2"]
    formula = f"y ~ {'0 + ' * ('one' not in exogenous)} x2 + [x1 ~ z1 + z2] {effects}"
    theirs = explicit_iv(data, ["x1"], exogenous, ["z1", "z2"], ["w"], EFFECTS[effects], weights)
    ours = model(data, formula, unit="unit", common="w", weights=weights)
    for cov_type, options in {"clustered": {"clusters": data["id"]}, "robust": {}, "unadjusted": {}}.items():
        expected = theirs.fit(cov_type=cov_type, **options)
        res = ours.fit(membership=truth(data, "unit"), cov_type=cov_type, debiased=False)
        assert_allclose(res.group_params, by_group(expected.params, len(exogenous), 1), rtol=1e-8)
        assert_allclose(res.group_bse, by_group(expected.std_errors, len(exogenous), 1), rtol=1e-8)
        assert_allclose(res.params["w"], expected.params.iloc[3 * len(exogenous)], rtol=1e-8)
    assert_allclose(res.resid, expected.resids, atol=1e-8)
    assert_allclose(res.predict(data.drop(columns=["z1", "z2"])), data["y"] - expected.resids, atol=1e-8)
    assert res.df_resid == expected.df_resid


@pytest.mark.parametrize("terms", ["| id + region:t", "+ EntityTrends"])
def test_beside_absorbed_effects_and_trends(terms):
    data = iv_panel(2, n_units=30, drop=0.1)
    entities = pd.get_dummies(data["id"], dtype=float).to_numpy()
    others = (
        pd.get_dummies(data["region"] * 100 + data["t"], dtype=float) if "|" in terms else entities * data[["t"]].values
    )
    left, values, _ = np.linalg.svd(np.hstack([entities, others]), full_matrices=False)
    theirs = explicit_iv(data, ["x1"], ["x2"], ["z1", "z2"], extra=left[:, values > 1e-9])
    expected = theirs.fit(cov_type="clustered", clusters=data["id"])
    res = model(data, f"y ~ x2 + [x1 ~ z1 + z2] {terms}").fit(membership=truth(data), debiased=False)
    assert_allclose(res.group_params, by_group(expected.params, 1, 1), rtol=1e-8)
    assert_allclose(res.group_bse, by_group(expected.std_errors, 1, 1), rtol=1e-8)
    assert res.membership_cs().covers(truth(data))


def test_an_endogenous_term_may_be_common():
    data = iv_panel(3)
    exog = explicit_design(data, data["group"], ["x2"], effects=["entity"])
    expected = IV2SLS(data["y"], exog, data["x1"], explicit_design(data, data["group"], ["z1", "z2"])).fit()
    res = model(data, IV, common="x1").fit(membership=truth(data), cov_type="robust", debiased=False)
    assert_allclose(res.params, expected.params.iloc[[0, 1, 2, -1]], rtol=1e-8)
    assert_allclose(res.bse, expected.std_errors.iloc[[0, 1, 2, -1]], rtol=1e-8)


def test_the_classical_first_stage_f_is_that_of_each_groups_own_regression():
    data = iv_panel(4, n_units=30, drop=0.1)
    table = model(data, IV).fit(membership=truth(data)).first_stage
    for group, rows in data.groupby("group"):
        first_stage = sm.OLS.from_formula("x1 ~ z1 + z2 + x2 + C(id)", rows)
        assert_allclose(table.loc[(group, "x1"), "F"], first_stage.fit().f_test("z1, z2").fvalue, rtol=1e-8)


@any_strength
@pytest.mark.parametrize("n_groups", [1, 3])
@pytest.mark.parametrize(
    "effects",
    [*EFFECTS, "+ EntityTrends", "+ EntityTrends + TimeEffects", "| id + pair:t", "| id:half + t", "| region"],
)
def test_the_clustered_f_is_the_first_stages_own_t_squared(effects, n_groups):
    data = iv_panel(4, n_units=36, drop=0.1).eval("pair = id // 2").eval("half = t // 7")
    groups = truth(data) % n_groups + 1
    table = model(data, f"y ~ x2 + [x1 ~ z1] {effects}", n_groups, weights="weight").fit(membership=groups).first_stage
    first_stage = model(data, f"x1 ~ x2 + z1 {effects}", n_groups, weights="weight").fit(membership=groups)
    assert_allclose(table["F_clustered"], first_stage.tvalues.filter(like="z1") ** 2, rtol=1e-7)


def test_the_clustered_f_of_several_instruments_is_that_of_statsmodels():
    data = iv_panel(4, n_units=30, drop=0.1)
    table = model(data, "y ~ x2 + [x1 ~ z1 + z2] + TimeEffects", 1).fit().first_stage
    first_stage = sm.OLS.from_formula("x1 ~ z1 + z2 + x2 + C(t)", data)
    expected = first_stage.fit(cov_type="cluster", cov_kwds={"groups": data["id"]}).f_test("z1, z2").fvalue
    assert_allclose(table["F_clustered"], expected, rtol=1e-8)


def test_with_several_endogenous_terms_the_f_is_conditional():
    data = iv_panel(5, n_units=30)
    table = model(data, "y ~ [x1 + x2 ~ z1 + z2 + z3] + EntityEffects").fit(membership=truth(data)).first_stage
    rows = data[data["group"] == 2]
    for one, other in itertools.permutations(["x1", "x2"]):
        errors = IV2SLS.from_formula(f"{one} ~ C(id) + [{other} ~ z1 + z2 + z3]", rows).fit().resids
        joint = sm.OLS.from_formula("e ~ z1 + z2 + z3 + C(id)", rows.assign(e=errors)).fit().f_test("z1, z2, z3")
        assert_allclose(table.loc[(2, one), "F"], joint.fvalue * 3 / 2, rtol=1e-8)


def test_weak_instruments_warn_and_the_summary_repeats_it():
    data = iv_panel(6, first_stages=[(1, 1), (0.02, 0), (1, 1)])
    with pytest.warns(InferenceWarning, match=r"weak: the first-stage F is \d\.\d for x1 in group 2\. "):
        res = model(data, IV).fit(membership=truth(data))
    text = " ".join(str(res.summary()).split())
    assert "instruments are weak" in text
    assert f"x1[g1] {res.first_stage.iloc[0, 0]:.1f} ({res.first_stage.iloc[0, 1]:.1f})" in text
    assert "ignores that the instruments are weak" not in str(res.membership_cs().summary())
    assert "takes those as known" in " ".join(str(res.membership_cs(variance="hac").summary()).split())


def test_the_moment_leaves_the_unit_out_of_its_first_stage():
    data = iv_panel(7, drop=0.1)
    res = model(data, IV).fit(membership=truth(data))
    names = ["y", "x1", "x2", "z1", "z2"]
    within = data[names] - data.groupby("id")[names].transform("mean")
    theta = res.group_params
    expected = np.empty((18, 3))
    for unit, g in itertools.product(range(18), (1, 2, 3)):
        own = within[data["id"] == unit]
        residual = own["y"] - own[theta.columns] @ theta.loc[g]
        by_rival = []
        for h in {1, 2, 3} - {g}:
            others = within[(data["group"] == h) & (data["id"] != unit)]
            fitted = own.assign(x1=sm.OLS.from_formula("x1 ~ 0 + x2 + z1 + z2", others).fit().predict(own))
            d = residual * (fitted[theta.columns] @ (theta.loc[h] - theta.loc[g]))
            by_rival.append(d.sum() / np.sqrt(((d - d.mean()) ** 2).sum()))
        expected[unit, g - 1] = max(by_rival)
    assert_allclose(res.membership_cs(variance="robust").statistics, expected, rtol=1e-5)


@pytest.mark.parametrize("method", ["kmeans", "mixture"])
@pytest.mark.filterwarnings("ignore:The coefficients depart from")  # in the fit that ignores the endogeneity
def test_the_search_finds_groups_that_ols_misses(method):
    """The units' endogeneity varies across the groups, and so do their first stages."""
    data = iv_panel(8, endogeneity=0.0, n_units=24, n_periods=150, first_stages=[(1, 0.5), (-1, -0.5), (0.3, 1)])
    rng = np.random.default_rng(0)
    shock = rng.normal(size=len(data))
    data["x1"] += 2 * shock
    data["y"] += shock * (2 * SLOPES[data["group"] - 1, 0] + np.where(data["id"] % 2, -1.0, 1.0) * 2)
    data["y"] -= data["x2"] * SLOPES[data["group"] - 1, 1]
    assert (model(data).fit(method=method).membership != truth(data)).any()
    res = model(data, "y ~ [x1 ~ z1 + z2] + x2 + EntityEffects").fit(method=method)
    assert list(res.membership) == list(truth(data))
    assert res.membership_cs().covers(truth(data))


@pytest.mark.parametrize("method", ["kmeans", "mixture"])
def test_invariances(method):
    data = iv_panel(9, n_periods=30, drop=0.1)
    formula = IV + " + TimeEffects"
    expected = model(data, formula).fit(method=method)
    assert_same(model(data.sample(frac=1, random_state=0), formula).fit(method=method), expected, rtol=1e-5)
    mixed = data.assign(z1=1e3 * (data["z1"] + data["z2"]) + 7, z2=data["z2"] / 50)
    assert_same(model(mixed, formula).fit(method=method), expected, rtol=1e-5)
    shifted = model(data.assign(y=data["y"] + 5 * data["x1"]), formula).fit(method=method)
    assert list(shifted.membership) == list(expected.membership)
    assert_allclose(shifted.group_params["x1"], expected.group_params["x1"] + 5, rtol=1e-5)


@pytest.mark.parametrize("method", ["kmeans", "mixture"])
def test_selection_saving_and_other_options(method):
    data = iv_panel(10, first_stages=[(1.0, 0.5)] * 3, n_units=30, n_periods=40)
    res = model(data, IV, None).fit(method=method)
    assert list(res.membership.map(dict(zip(res.membership, truth(data), strict=True)))) == list(truth(data))
    assert res.n_groups == 3
    res.save(file := io.BytesIO())
    loaded = gpanel.load(file)
    assert_same(loaded, res)
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.predict(data), res.fittedvalues)
    subset = res.membership_cs(units=[3, 1], variance="robust").statistics
    assert_allclose(subset, res.membership_cs(variance="robust").statistics.loc[[3, 1]])
    assert list(res.diagnostics().table.index) == ["No serial correlation", "Units are uncorrelated"]


def test_the_jackknife_and_the_bootstrap_use_the_instruments():
    data = iv_panel(11, n_units=60, n_periods=20)
    given = {"membership": truth(data)}
    whole, early, late = (model(rows, IV).fit(**given) for rows in (data, data.query("t <= 10"), data.query("t > 10")))
    corrected = model(data, IV).fit(bias_correction="jackknife", **given)
    assert_allclose(corrected.params, 2 * whole.params - (early.params + late.params) / 2, rtol=1e-8)
    assert_allclose(model(data, IV).fit(cov_type="bootstrap", n_boot=100, **given).bse, whole.bse, rtol=0.25)


@any_strength
def test_a_group_without_instruments_is_never_rejected():
    data = iv_panel(12)
    data.loc[data["group"] == 2, ["z1", "z2"]] = 0.0
    with pytest.warns(gpanel.IdentificationWarning, match=r"x1\[g2\]"):
        res = model(data, IV).fit(membership=truth(data))
    with pytest.warns(gpanel.IdentificationWarning, match="never reject"):
        assert all(2 in groups for groups in res.membership_cs().sets)


@pytest.mark.parametrize("share", [0.5, 0.002])
def test_coverage_on_simulated_and_real_noise(share):
    simulated = Design(
        slopes=[[1.0], [0.0]], n_units=30, n_periods=30, sigma=0.25, regressor_rho=0.0, instrument_share=share
    )
    real = Placebo(gpanel.datasets.munnell(), "np.log(GSP)", entity="STATE", time="YR", instrument_share=share)
    for design in (simulated, real):
        table = coverage_study(design, {"mixture": MIXTURE, "default": PAPER}, n_draws=20, seed=0, progress=False).table
        assert table["coverage"].min() >= 0.85
        assert (table.loc["mixture", "cardinality"] < 1.7) == (share == 0.5)


def test_the_design_makes_ols_biased_and_2sls_not():
    design = Design(slopes=[[1.0]], n_units=300, sigma=0.25, noise="equal", instrument_share=0.5)
    data = design.simulate(0).data
    assert_allclose(design.model(data).fit().params, 1.0, atol=0.05)
    assert_allclose(sm.OLS(data["y"], data["x1"]).fit().params, 1 + 0.8 * np.sqrt(0.5), atol=0.05)


@pytest.mark.parametrize(
    ("formula", "instruments"),
    [
        ("y ~ [x1 ~ z1 + z2] + x2 - 1", "z1, z2"),
        ("y~[x1~z1+x2+lag(z2)]+x2|id", "z1, lag(z2)"),
        ("y ~ I(x2.values[:]) + [x1 + x1:w ~ z1 + z1:w + bs(z2, knots=[0], degree=1)]", "z1, z1:w, bs("),
        ("y ~ x2 + [x1 ~ C(z1 > 0)] + EntityEffects", "C(z1 > 0)[False], C(z1 > 0)[True]"),
    ],
)
@any_strength
def test_spellings(formula, instruments):
    res = model(iv_panel(), formula, 1).fit()
    assert f"Instruments: {instruments}" in " ".join(str(res.summary()).split())


def test_a_missing_instrument_drops_its_row():
    data = iv_panel()
    assert model(data.assign(z1=data["z1"].mask(data.index < 3)), IV, 1).fit().nobs == len(data) - 3


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ [x1 + x2 ~ z1]", FormulaError, "fewer instruments than endogenous terms: 1 instrument for 'x1'"),
        ("y ~ x2 + [x1 ~ x2]", FormulaError, "fewer instruments than endogenous terms: 0"),
        ("y ~ [x1 ~ region] + EntityEffects", DataError, "fewer instruments.*account for 'region'"),
        ("y ~ [x1 + x2 ~ z1 + I(2 * z1)]", DataError, "fewer instruments.*account for"),
        ("y ~ [x1 ~ z1] + [x2 ~ z2]", FormulaError, "one bracket"),
        ("y ~ [x1 ~ ]", FormulaError, "instruments right of it"),
        ("y ~ w:[x1 ~ z1]", FormulaError, "interactions inside"),
        ("y ~ [x1 ~ z1]*w", FormulaError, "interactions inside"),
        ("y ~ x1 + [x1 ~ z1]", FormulaError, "both endogenous and exogenous"),
        ("y ~ x1:w + [x1 ~ z1]", FormulaError, "x1:w is endogenous"),
        ("y ~ [x1 ~ z1 + x1]", FormulaError, "x1 cannot be an instrument"),
        ("y ~ [x1 ~ y]", FormulaError, "y cannot be an instrument"),
        ("y ~ [x1 ~ z1 + EntityEffects]", FormulaError, "outside the bracket"),
        ("y ~ x2 | id | x1 ~ z1", FormulaError, "in a bracket"),
    ],
)
def test_bad_formulas(formula, error, message):
    with pytest.raises(error, match=message):
        model(iv_panel(), formula).fit()


@pytest.mark.parametrize(
    "call",
    [
        lambda res: res.model.fit(method="classo"),
        lambda res: res.model.evaluate(res.group_params),
        lambda res: res.model.homogeneity_test(),
        lambda res: res.unit_params,
        lambda res: res.reassign(),
        lambda res: res.coverage_check(),
        lambda res: res.to_linearmodels(),
        lambda res: res.membership_cs(target="nearest"),
        lambda res: res.membership_cs(variance="robust", beta=0.01),
    ],
)
def test_what_rests_on_ols_is_refused_by_name(call):
    data = iv_panel()
    with pytest.raises(OptionError, match="does not go with instruments"):
        call(model(data, IV).fit(membership=truth(data)))


@needs_public_data
def test_published_figures():
    crime = pd.read_csv(PUBLIC_DATA / "crime.csv")
    formula = "lcrmrte ~ lprbconv + lprbpris + lavgsen + ldensity + [lprbarr + lpolpc ~ ltaxpc + lmix] | county + year"
    with pytest.warns(InferenceWarning, match="weak"):
        res = model(crime, formula, 1, entity="county", time="year").fit()
    assert_allclose(res.params.iloc[-2:], [-0.566412, 0.650406], atol=5e-7)

    savings = pd.read_csv(PUBLIC_DATA / "savings_pgmm.csv")
    formula = "dy ~ 0 + dcpi + dinterest + dgdp + [dlag ~ 1 + z]"
    with pytest.warns(InferenceWarning, match="weak"):
        res = model(savings, formula, 2, entity="code").fit(membership=savings.groupby("code")["pgmm_group"].first())
    assert_allclose(res.group_params["dlag"], [0.431871, 0.794317], atol=5e-7)


@needs_public_data
@pytest.mark.parametrize("method", ["kmeans", "mixture"])
def test_the_groups_of_pagfls_simulated_panel(method):
    data = pd.read_csv(PUBLIC_DATA / "pagfl_pgmm_sim.csv")
    res = model(data, "y ~ [x1 + x2 ~ z1 + z2 + z3] + EntityEffects", None, entity="i").fit(method=method)
    assert list(res.membership) == list(truth(data, "i").map({2: 1, 3: 2, 1: 3}))
    # PAGFL's slopes come from first differences, so they agree only within sampling error.
    theirs = np.array([[-0.21, -0.90], [0.60, 1.70], [0.79, 0.45]])
    assert (np.abs(res.group_params - theirs) < 3 * res.group_bse).all(axis=None)
