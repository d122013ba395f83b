"""GroupedPanelGLM, against published figures, statsmodels with dummies, and simulated truths."""

import io
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import PUBLIC_DATA, dummies, explicit_design, make_panel, needs_public_data, truth
from scipy import optimize, special
from statsmodels.discrete.conditional_models import ConditionalLogit

from gpanel import DataError, GroupedPanelGLM, OptionError, load
from gpanel.mixture.likelihood import Derivatives, Likelihood
from gpanel.mixture.parameters import Parameters
from gpanel.regression.glm.families import FAMILIES
from gpanel.regression.glm.rows import Observed
from gpanel.units.likelihoods.evidence import UnitEvidence
from gpanel.units.likelihoods.expansion import UnitLikelihoods
from gpanel.units.likelihoods.model import signed_roots

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")

FORMULA = "y ~ x1 + x2 + EntityEffects"
SLOPES = np.array([[0.0, 0.6], [1.2, -0.4]])
STATSMODELS = {
    "logit": sm.families.Binomial(),
    "probit": sm.families.Binomial(sm.families.links.Probit()),
    "poisson": sm.families.Poisson(),
}


def panel(family, seed=0, slopes=SLOPES, **options):
    data = make_panel(seed, **{"n_units": 30, "n_periods": 40, "n_groups": len(slopes), "drop": 0.1, **options})
    rng = np.random.default_rng(seed)
    data[["x1", "x2", "w"]] = rng.normal(size=(len(data), 3)) * 0.7
    data["size"] = rng.uniform(1, 2, len(data))
    index = (slopes[data["group"] - 1] * data[["x1", "x2"]]).sum(axis=1) + 0.3 * data["w"] + 0.4 * np.sin(data["id"])
    mean = STATSMODELS[family].link.inverse(index)
    return data.assign(
        y=rng.poisson(mean * rng.gamma(4, 0.25, len(data)))
        if family == "poisson"
        else 1 * (rng.random(len(data)) < mean)
    )


def model(data, family, formula=FORMULA, n_groups=2, **options):
    return GroupedPanelGLM.from_formula(formula, data, n_groups, family=family, entity="id", time="t", **options)


def public(name, formula, family, keys, **options):
    data = pd.read_csv(PUBLIC_DATA / f"{name}.csv")
    ours = GroupedPanelGLM.from_formula(
        f"{formula} + EntityEffects", data, 1, family=family, entity=keys[0], time=keys[1]
    )
    return ours.fit(**options)


WORK = "KID1 + KID2 + KID3 + np.log(INCH)"
AGES = "AGE + I(AGE**2)"


@needs_public_data
@pytest.mark.parametrize(
    ("terms", "family", "correction", "expected"),
    [
        (f"{WORK} + {AGES}", "probit", "none", {"KID1": -0.7144667, "KID2": -0.4114554}),
        (f"{WORK} + {AGES}", "probit", None, {"KID1": -0.6308839, "KID2": -0.3635269}),
        (f"lag(LFP) + {WORK} + {AGES}", "probit", None, {"lag(LFP)": 1.0025625, "KID1": -0.4741275}),
        (f"{WORK} + TimeEffects", "probit", "none", {"KID1": -0.676898, "KID3": -0.007045, "np.log(INCH)": -0.234128}),
        ("AGE + I(INCH/1000) + KID1 + KID2 + KID3", "logit", "none", {"KID1": -1.1742997}),
    ],
)
def test_womens_participation_is_as_published(terms, family, correction, expected):
    res = public("participation", f"LFP ~ {terms}", family, ("ID", "TIME"), bias_correction=correction)
    assert_allclose(res.group_params.loc[1, list(expected)], list(expected.values()), atol=1e-4)


@needs_public_data
def test_doctor_visits_and_civil_wars_are_as_published():
    visits = public("doctor_visits", "mdu ~ age + np.log(size) + child", "poisson", ("id", "year"))
    assert_allclose(visits.params, [0.1059867, -0.0112009, 0.0877134], atol=1e-6)
    assert visits.nobs == 17_791
    wars = public("civil_war", "war ~ lagwar + gdp + pop", "probit", ("country", "year"), bias_correction="none")
    assert_allclose(wars.params, [2.973681, -2.828821, -0.207263], atol=1e-4)


@pytest.mark.parametrize("family", STATSMODELS)
@pytest.mark.parametrize("effects", [["entity"], ["entity", "time"]])
def test_given_memberships_are_statsmodels_with_dummies(family, effects):
    data = panel(family, nested=True, n_periods=25)
    formula = FORMULA + " + TimeEffects" * (len(effects) - 1)
    options = {"common": "w", "unit": "unit", "weights": "weight", "offset": "size"}
    ours = model(data, STATSMODELS[family], formula, **options)
    res = ours.fit(membership=truth(data, "unit"), bias_correction="none", debiased=False)
    data = data[np.isfinite(res.predict(which="linear"))]
    design = explicit_design(data, data["group"], common=["w"], effects=effects)
    theirs = sm.GLM(data["y"], design, STATSMODELS[family], offset=data["size"], var_weights=data["weight"])
    expected = theirs.fit(cov_type="cluster", cov_kwds={"groups": data["unit"], "use_correction": False}, tol=1e-12)
    assert_allclose(res.params, expected.params.iloc[:5], atol=1e-6)
    assert_allclose(res.bse, expected.bse.iloc[:5], rtol=1e-5)
    assert_allclose(res.fittedvalues[data.index], expected.fittedvalues, atol=1e-5)
    assert res.deviance == pytest.approx(expected.deviance)
    assert res.nobs == len(data)


@pytest.mark.parametrize("family", STATSMODELS)
@pytest.mark.parametrize("dummy", [False, True])
def test_without_effects_it_is_statsmodels_discrete_model(family, dummy):
    data = panel(family).assign(d=lambda d: 1 * (d["w"] > 0))
    kind = {"logit": sm.Logit, "probit": sm.Probit, "poisson": sm.Poisson}[family]
    for cov_type in ("nonrobust", "HC1"):
        res = model(data, family, "y ~ x1 + d", 1).fit(cov_type=cov_type, debiased=False)
        expected = kind.from_formula("y ~ x1 + d", data).fit(disp=False, cov_type=cov_type.replace("1", "0"))
        assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-5)
    assert res.llf == pytest.approx(expected.llf)
    margins, theirs = res.get_margeff(dummy=dummy), expected.get_margeff(dummy=dummy)
    assert_allclose([margins.margeff, margins.margeff_se], [theirs.margeff, theirs.margeff_se], rtol=1e-4)


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_marginal_effects_with_entity_effects_are_those_of_dummies(family):
    data = panel(family, slopes=SLOPES[1:])
    margins = model(data, family, n_groups=1).fit(bias_correction="none", cov_type="unadjusted").get_margeff()
    design = np.hstack([data[["x1", "x2"]], dummies(data["id"])])
    expected = {"logit": sm.Logit, "probit": sm.Probit}[family](data["y"], design).fit(disp=False).get_margeff()
    assert_allclose(margins.margeff, expected.margeff[:2], rtol=1e-5)
    assert_allclose(margins.margeff_se, expected.margeff_se[:2], rtol=5e-3)
    assert "x1[g1]" in str(margins.summary())


@pytest.mark.parametrize("family", ["logit", "probit"])
def test_the_correction_removes_most_of_the_bias_in_a_short_panel(family):
    data = panel(family, slopes=SLOPES[1:], n_units=6000, n_periods=10, drop=0)
    res = model(data, family, FORMULA + " + w + TimeEffects", 1).fit(membership=truth(data))
    slope = res.comparison().iloc[0]
    assert slope["uncorrected"] > 1.2 + 5 * slope["std_err"]
    assert slope["estimate"] == pytest.approx(1.2, abs=3 * slope["std_err"])
    index = data[["x1", "x2"]] @ SLOPES[1] + 0.3 * data["w"] + 0.4 * np.sin(data["id"])
    mean_density = STATSMODELS[family].link.inverse_deriv(index).mean()
    assert res.get_margeff().margeff.iloc[0] / slope["estimate"] == pytest.approx(mean_density, rel=0.02)


def test_the_soft_fit_is_a_weighted_fit_on_copies_of_the_units():
    data = panel("logit", n_periods=20, n_units=60, drop=0)
    res = model(data, "logit", common="w").fit(bias_correction="none")
    probabilities = res.membership_probabilities
    assert probabilities.max(axis=1).min() < 0.7
    parts = [data.assign(copy=g, id=data["id"] + 1000 * g, p=data["id"].map(probabilities[g])) for g in probabilities]
    long = pd.concat(parts, ignore_index=True)
    design = explicit_design(long, long["copy"], common=["w"], effects=["entity"])
    expected = sm.GLM(long["y"], design, STATSMODELS["logit"], var_weights=long["p"]).fit(tol=1e-12)
    assert_allclose(res.params, expected.params.iloc[:5], atol=1e-5)


@pytest.mark.parametrize("family", STATSMODELS)
def test_short_series_give_the_true_slopes_with_wider_errors_than_known_groups(family):
    data = panel(family, n_units=3000, n_periods=12, drop=0)
    ours = model(data, family, common="w")
    res = ours.fit()
    assert (np.abs(res.params - [*SLOPES.ravel(), 0.3]) < 3.5 * res.bse).all()
    assert (res.bse / ours.fit(membership=truth(data)).bse).iloc[:4].mean() > 1.1
    assert res.membership_cs().covers(truth(data))


@pytest.mark.parametrize("family", STATSMODELS)
def test_it_finds_the_number_of_groups_and_pins_long_series(family):
    for slopes in (SLOPES[:1], SLOPES):
        data = panel(family, slopes=slopes, n_periods=200)
        selection = model(data, family, FORMULA + " + TimeEffects", common="w").select_n_groups([1, 2, 3])
        assert selection.n_groups == len(slopes)
    cs = selection.best.membership_cs()
    assert cs.covers(truth(data))
    assert cs.cardinality.mean() < 1.4
    assert "chosen" in str(selection.summary())


def evidence_of(data, family):
    rows = model(data, family)._data.sample.panel
    observed = Observed(rows, np.zeros(rows.n_rows), FAMILIES[family])
    return UnitEvidence.gather(UnitLikelihoods.around(observed, np.zeros(rows.n_rows), np.arange(2)))


def test_a_units_likelihood_is_close_to_the_conditional_logits():
    data = panel("logit", n_periods=12, drop=0).groupby("id").filter(lambda rows: 0 < rows["y"].mean() < 1)
    likelihoods = evidence_of(data, "logit").likelihoods
    values = [
        likelihoods.expand(np.tile(theta * likelihoods.scale, (data["id"].nunique(), 1))).values for theta in SLOPES
    ]
    exact = []
    for _, rows in data.groupby("id"):
        index = rows[["x1", "x2"]].to_numpy() @ SLOPES.T
        totals = [index[list(chosen)].sum(axis=0) for chosen in itertools.combinations(range(12), rows["y"].sum())]
        exact.append(np.diff(rows["y"] @ index - special.logsumexp(totals, axis=0))[0])
    assert_allclose(values[1] - values[0], exact, atol=0.06)


@pytest.mark.parametrize("family", STATSMODELS)
def test_the_sortings_gradient_and_the_signed_root_match_numerical_ones(family):
    units = evidence_of(panel(family), family)
    centres = SLOPES * units.likelihoods.scale
    at = Parameters.at_centres(centres, 0)
    numerical = optimize.approx_fprime(
        at.vector[:4], lambda v: Likelihood(units, at.with_vector(np.r_[v, at.vector[4:]])).objective, 1e-5
    )
    assert_allclose(Derivatives(Likelihood(units, at)).gradient[:4], numerical, atol=0.02)

    grid = np.linspace(-1.5, 2.5, 161)
    values = np.array(
        [units.likelihoods.expand(np.tile(centres[0] + t * (centres[1] - centres[0]), (30, 1))).values for t in grid]
    )
    expected = np.sign(grid[values.argmax(axis=0)]) * np.sqrt(
        2 * (values.max(axis=0) - values[60]) / units.dispersion.factors
    )
    found = signed_roots(units, centres, np.zeros((2, 2)), np.zeros((2, 2, 2)))
    assert_allclose(found.roots[:, 0, 1], expected, atol=0.15)


def test_overdispersed_persistent_counts_do_not_pass_for_groups():
    data = panel("poisson", slopes=SLOPES[:1], n_units=200, n_periods=30, drop=0)
    rng = np.random.default_rng(1)
    x, shocks = np.cumsum(rng.normal(size=(2, 200, 30)), axis=2).reshape(2, -1) / 5
    data = data.assign(x1=x, y=rng.poisson(np.exp(2 + shocks)))
    assert model(data, "poisson", "y ~ x1 + EntityEffects").select_n_groups([1, 2, 3]).n_groups == 1


def test_units_that_never_vary_are_counted_and_get_every_group():
    data = panel("logit")
    data.loc[data["id"] < 2, "y"] = data["id"]
    res = model(data, "logit").fit()
    assert res.nobs == (data["id"] >= 2).sum()
    assert res.membership_cs().cardinality.iloc[:2].tolist() == [2, 2]
    assert_allclose(res.fittedvalues[data["id"] < 2], data["y"][data["id"] < 2])
    assert_allclose(res.params, model(data[data["id"] >= 2], "logit").fit().params, atol=1e-8)
    assert "2 of 30 entities" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("family", STATSMODELS)
def test_row_order_scale_and_seed_change_nothing(family):
    data = panel(family)
    res = model(data, family).fit()
    changed = data.sample(frac=1, random_state=1).assign(x2=lambda d: 1000 * d["x2"] + 5)
    changed["y"] *= 1e6 if family == "poisson" else 1
    other = model(changed, family).fit(seed=3)
    assert_allclose(other.group_params * [1, 1000], res.group_params, atol=0.02 * res.bse.min())
    assert_allclose(other.membership_cs().pvalues, res.membership_cs().pvalues, atol=0.03)


def test_exposure_is_a_log_offset_and_predictions_use_it():
    data = panel("poisson")
    res = model(data, "poisson", exposure="size").fit()
    direct = model(data, "poisson", offset=np.log(data["size"])).fit()
    assert_allclose(res.params, direct.params)
    assert_allclose(res.predict(data.assign(size=2 * data["size"])), 2 * res.fittedvalues)
    assert_allclose(direct.predict(data, offset=np.log(data["size"])), res.fittedvalues)
    with pytest.raises(OptionError, match="needs offset="):
        direct.predict(data)


@pytest.mark.parametrize("family", STATSMODELS)
def test_a_fit_saves_loads_and_plots(family):
    data = panel(family)
    data.loc[data["id"] == 0, "y"] = 0
    res = model(data, family, "y ~ lag(y) + x1 + x2 + EntityEffects + TimeEffects", offset="w").fit()
    res.save(file := io.BytesIO())
    res.save(light := io.BytesIO(), remove_data=True)
    for loaded in (load(file), load(light), pickle.loads(pickle.dumps(res))):
        assert str(loaded.summary()) == str(res.summary())
        assert loaded.membership_cs().pvalues.equals(res.membership_cs().pvalues)
        assert_allclose(loaded.predict(data).dropna(), res.fittedvalues)
    assert_allclose(load(file).get_margeff().summary_frame(), res.get_margeff().summary_frame())
    assert_allclose(load(file).model.fit().params, res.params)
    assert res.plot_coefficients().axes
    assert res.membership_cs().plot().axes
    assert "Pinned" in str(res.membership_cs().summary())


@pytest.mark.parametrize("family", STATSMODELS)
def test_separation_names_its_regressor(family):
    data = panel(family)
    data["lucky"] = 1.0 * ((data["y"] == 0) & (data["t"] % 7 == 0))
    with pytest.raises(DataError, match="Separation: 'lucky' predicts"):
        model(data, family, FORMULA + " + lucky", 1).fit()
    data["lucky"] = np.where(data["group"] == 1, data["lucky"], data["t"] % 7 == 0)
    with pytest.raises(DataError, match=r"Separation: 'lucky\[g1\]' predicts"):
        model(data, family, FORMULA + " + lucky").fit(membership=truth(data))


def test_complete_separation_is_found_too():
    data = panel("logit").assign(y=lambda d: 1 * (d["x1"] > 0))
    with pytest.raises(DataError, match="Separation: 'x1'"):
        model(data, "logit", n_groups=1).fit()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda d: model(d.assign(y=2 * d["y"]), "logit"), DataError, "0 or 1.*it is 2"),
        (lambda d: model(d.assign(y=d["y"] - 1), "poisson"), DataError, "not negative"),
        (lambda d: model(d.assign(y=d["id"] % 2), "logit").fit(), DataError, "does not vary"),
        (lambda d: model(d, "gaussian"), OptionError, "'logit'"),
        (lambda d: model(d, sm.families.Binomial(sm.families.links.CLogLog())), OptionError, "link CLogLog"),
        (lambda d: model(d, "logit", exposure="size"), OptionError, "scales a count"),
        (lambda d: model(d, "poisson", exposure="w"), DataError, "finite and positive"),
        (lambda d: model(d, "logit", "y ~ x1 + GroupTimeEffects"), OptionError, "linear model"),
        (lambda d: model(d, "logit", "y ~ [x1 ~ x2]"), OptionError, "instrument belongs"),
        (lambda d: model(d, "logit", "y ~ x1 + EntityTrends"), OptionError, "EntityTrends"),
        (lambda d: model(d, "logit", "y ~ x1 | region:t"), OptionError, "absorbed"),
        (lambda d: model(d, "logit").fit(weighting="gls"), OptionError, "weighting= belongs to the linear model"),
        (lambda d: model(d, "logit").fit(method="classo"), OptionError, "linear model"),
        (lambda d: model(d, "logit").fit(cov_type="CR2"), OptionError, "linear model"),
        (lambda d: model(d, "logit").fit(max_iter=2), DataError, "did not converge"),
        (lambda d: model(d, "logit").fit(membership=truth(d)).membership_cs(), OptionError, "no set"),
        (lambda d: model(d, "logit").fit().unit_params, OptionError, "often infinite"),
        (lambda d: model(d, "logit", common="x1 + x2"), DataError, "Nothing in the model is group-specific"),
    ],
)
def test_bad_input_names_its_cause(call, error, words):
    with pytest.raises(error, match=words):
        call(panel("logit"))


def test_a_model_without_regressors_has_no_marginal_effects():
    with pytest.raises(OptionError, match="needs a regressor"):
        model(panel("poisson"), "poisson", "y ~ 1").fit().get_margeff()


def test_the_correction_removes_the_bias_of_time_effects_among_few_units():
    data = panel("logit", slopes=np.array([[1.0, 0.0]]), n_units=8, n_periods=400, drop=0)
    ours = model(data, "logit", "y ~ x1 + TimeEffects", 1)
    exact = ConditionalLogit(data["y"], data[["x1"]], groups=data["t"]).fit(disp=False).params["x1"]
    assert ours.fit(bias_correction="none").params["x1[g1]"] > 1.12 * exact
    assert ours.fit().params["x1[g1]"] == pytest.approx(exact, rel=0.03)


def test_the_set_allows_for_the_spread_and_the_centres_error():
    data = panel("poisson", n_units=40, n_periods=60, drop=0)
    rng = np.random.default_rng(0)
    slopes = (1.5 * (data["group"] - 1) + 0.2 * rng.normal(size=40)[data["id"]]).to_numpy()
    data["y"] = rng.poisson(np.exp(3 + slopes * data["x1"]))
    res = model(data, "poisson", "y ~ x1 + EntityEffects").fit()
    assert res.spread["x1"] > 0.1

    # A unit's signed root is that of its own Poisson regression, against one with the group's slope as an offset.
    mixture = res._state.fit.mixture
    labels = res.membership.to_numpy() - 1
    centres = res.comparison()["sorting"].to_numpy()
    expected = []
    for label, (_, rows) in zip(labels, data.groupby("id"), strict=True):
        own = sm.Poisson(rows["y"], sm.add_constant(rows["x1"])).fit(disp=False)
        held = sm.Poisson(rows["y"], np.ones(len(rows)), offset=centres[label] * rows["x1"]).fit(disp=False)
        root = np.sign(own.params["x1"] - centres[label]) * np.sqrt(2 * (own.llf - held.llf)) * (-1) ** label
        variance = np.linalg.inv(-own.model.hessian(np.append(held.params, centres[label])))[1, 1]
        allowance = mixture.spread_variance[0, 0] + mixture.slope_error[label, 0, 0]
        expected.append(root / np.sqrt(1 + allowance / variance))
    assert_allclose(res.membership_cs().statistics.to_numpy()[np.arange(40), labels], expected, rtol=0.03, atol=0.03)
