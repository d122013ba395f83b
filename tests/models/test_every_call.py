"""Every kind of result answers every call, or says why it cannot."""

import inspect
import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panels import binary_panel, glm, make_panel, model, reloaded, truth, with_warnings
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

import gpanel
from gpanel import GPanelError, GroupedEstimates, OptionError

DATA = make_panel(n_units=30, n_periods=30, noise=1.0).assign(era=lambda rows: rows["t"] // 11)
BINARY = DATA.assign(y=1 * (DATA["y"] > 2 * np.random.default_rng(0).logistic(size=len(DATA))))
UNITS = DATA.groupby("id")[["w", "weight"]].mean()
KINDS = [gpanel.GroupedPanelResults, gpanel.GroupedPanelGLMResults, gpanel.GroupedEstimatesResults]
MEMBERS = sorted({name for kind in KINDS for name in dir(kind) if not name.startswith("_")})
FORMULA = "y ~ x1 + x2 + EntityEffects"


def estimates():
    own = model(DATA).fit()
    return GroupedEstimates(own.unit_params, own.unit_bse)


FITS = {
    "soft": lambda: model(DATA).fit(method="soft"),
    "one group": lambda: model(DATA, n_groups=1).fit(method="soft"),
    "k-means": lambda: model(DATA).fit(),
    "mixture": lambda: model(DATA).fit(method="mixture"),
    "lasso": lambda: model(DATA).fit(method="classo", penalty=0.5),
    "given": lambda: model(DATA).fit(membership=truth(DATA)),
    "borrowed": lambda: model(DATA).fit(membership=model(DATA).fit(method="soft")),
    "evaluated": lambda: model(DATA).evaluate([[-1.0, 0.5], [0.0, -0.5], [1.0, 0.5]]),
    "paths": lambda: model(make_panel(n_units=30, paths=True), "y ~ x1 + x2 + GroupTimeEffects").fit(method="soft"),
    "no rows": lambda: reloaded(model(DATA).fit(method="soft"), remove_data=True),
    "logit": lambda: glm(BINARY, "logit", FORMULA, 2).fit(),
    "logit, no rows": lambda: reloaded(glm(BINARY, "logit", FORMULA, 2).fit(), remove_data=True),
    "estimates": lambda: estimates().fit(),
}


def arguments(res):
    """For each call that needs any."""
    res.save(file := io.BytesIO())
    new = (DATA[DATA["id"] < 2].eval("id = id + 100").assign(y=lambda rows: 1 * (rows["y"] > 0)),)
    if isinstance(res, gpanel.GroupedEstimatesResults):
        new = (res.unit_params.head(2).rename(str), res.unit_bse.head(2).rename(str))
    return {
        **dict.fromkeys(["t_test", "f_test", "wald_test"], ("x1[g1] = 0",)),
        **dict.fromkeys(["compare_f_test", "compare_lr_test"], (model(DATA, n_groups=1).fit(),)),
        **dict.fromkeys(["describe_groups", "compare_groups", "explain_membership", "explain_slopes"], ("w", UNITS)),
        **dict.fromkeys(["compare_units", "t_test_pairwise", "plot_groups", "plot_event_study"], ("x1",)),
        "classify": new,
        "crosstab": (truth(DATA),),
        "delta_method": (lambda params: params.iloc[0] ** 2,),
        "info_criteria": ("aic",),
        "load": (file,),
        "save": (io.BytesIO(),),
    }


@pytest.mark.usefixtures("pyplot")
@pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")
@pytest.mark.parametrize("kind", FITS)
def test_every_member_works_or_says_why_not(kind):
    res = FITS[kind]()
    given = arguments(res)
    keywords = {"coverage_check": {"n_draws": 2}, "explain_slopes": {"term": "x1"}}
    refusals = {}
    for name in sorted(MEMBERS, key="remove_data".__eq__):
        try:
            member = getattr(res, name)
            if inspect.ismethod(member):
                member(*given.get(name, ()), **keywords.get(name, {}))
        except GPanelError as error:
            refusals[name] = str(error)
    assert not {"summary", "summary2", "table", "params", "save", "describe_groups", "crosstab"} & set(refusals)
    assert [name for name, reason in refusals.items() if len(reason.split()) < 8] == []
    assert [name for name, reason in refusals.items() if "has no option" in reason] == []


def test_every_method_has_an_example():
    models = [gpanel.GroupedPanelOLS, gpanel.GroupedPanelGLM, gpanel.GroupedEstimates]
    lacking = [
        f"{kind.__name__}.{name}"
        for kind in [*KINDS, *models, gpanel.MembershipConfidenceSet, gpanel.GroupSelection]
        for name, method in inspect.getmembers(kind, inspect.isroutine)
        if name[0] != "_" and callable(method) and ">>>" not in method.__doc__ and "Refused" not in method.__doc__
    ]
    assert lacking == []


def test_near_misses_name_the_right_call():
    res = FITS["soft"]()
    cs = res.membership_cs()
    hints = {
        "belongs to the model": lambda: res.model.fit(n_groups=2),
        "Use alpha=": lambda: res.membership_cs(level=0.95),
        "membership=": lambda: res.model.fit(groups=truth(DATA)),
        "'kernel'": lambda: res.model.fit(cov_type="HAC"),
        "is in membership": lambda: res.groups,
        r"summary\(\).as_latex": lambda: cs.as_latex,
        "only for a binary or count model": lambda: res.get_margeff,
    }
    for hint, call in hints.items():
        with pytest.raises(OptionError, match=hint):
            call()
    assert not hasattr(res, "groups")
    assert "use alpha=0.05" in with_warnings(lambda: res.membership_cs(0.95))[1][0]


@pytest.mark.parametrize("family", ["logit", "probit", "poisson"])
def test_a_glm_has_the_statistics_of_statsmodels(family):
    data = DATA.assign(y=np.random.default_rng(0).poisson(np.exp(DATA["y"] / 4))) if family == "poisson" else BINARY
    res = glm(data, family, FORMULA, offset="w").fit(bias_correction="none")
    theirs = smf.glm("y ~ x1 + x2 + C(id)", data, family=res.family, offset=data["w"]).fit(tol=1e-12)
    null = sm.GLM(data["y"], np.ones(len(data)), family=res.family, offset=data["w"]).fit(tol=1e-12)
    assert_allclose([res.aic, res.bic, res.llnull], [theirs.aic, theirs.bic_llf, null.llf], rtol=1e-8)
    assert_allclose(res.prsquared, 1 - theirs.llf / null.llf, rtol=1e-6)
    assert_allclose([res.resid_response, res.resid_pearson], [theirs.resid_response, theirs.resid_pearson], atol=1e-5)
    assert_allclose(res.summary2().tables[1]["Coef."], theirs.params[["x1", "x2"]], rtol=1e-5)


def test_residuals_follow_the_rows_and_are_zero_where_an_effect_fits_exactly():
    data = BINARY.assign(y=BINARY["y"] * (BINARY["id"] > 0)).sample(frac=1, random_state=0)
    res = glm(data, "logit", FORMULA).fit()
    assert_allclose(res.resid_response + res.fittedvalues, data["y"], atol=1e-12)
    assert list(res.resid_pearson == 0) == list(data["id"] == 0)
    share = data.loc[data["id"] > 0, "y"].mean()
    assert_allclose(res.llnull, -res.nobs * stats.bernoulli.entropy(share))


def test_table_packages_take_marginal_effects():
    from stargazer.stargazer import Stargazer

    effects = FITS["logit"]().get_margeff()
    texts = [str(summary_col([effects], float_format="%.3f")), Stargazer([effects]).render_html()]
    texts.append(pytest.importorskip("maketables").ETable([effects], cat_template="").df.to_string())
    for text in texts:
        assert all(f"({error:.3f})" in text for error in effects.margeff_se)


def test_the_homogeneity_test_of_the_other_models():
    assert glm(binary_panel("logit", 40, 80, [0.0, 1.5]), "logit").homogeneity_test().pvalue < 0.001
    assert glm(binary_panel("logit", 40, 80, [1.0]), "logit").homogeneity_test().pvalue > 0.05
    rng = np.random.default_rng(0)
    errors = pd.Series(rng.uniform(0.5, 1.5, 50), name="effect")
    values = 1.2 * errors * rng.normal(size=50)
    cochran = (((values - np.average(values, weights=errors**-2)) / errors) ** 2).sum()
    assert_allclose(GroupedEstimates(values, errors).homogeneity_test().pvalue, stats.chi2.sf(cochran, 49), rtol=0.02)


def test_estimates_select_their_number_of_groups_as_fit_does():
    selection, res = estimates().select_n_groups(range(1, 6)), estimates().fit()
    assert selection.n_groups == res.n_groups == selection.table["bic"].idxmin() == 3
    assert_allclose(selection.best.params, res.params, rtol=1e-4)
    assert_allclose(selection.results[2].bic, selection.table.loc[2, "bic"], rtol=1e-6)
    assert "chosen" in str(selection.summary()) and "x1[g3]" in str(selection.compare([2, 3]))


def test_the_nearest_group_of_an_estimate_is_a_test_against_the_midpoint():
    values = pd.Series(np.linspace(-3, 3, 40), name="effect")
    res = GroupedEstimates(values, 0 * values + 0.2, n_groups=2).fit()
    cs = with_warnings(lambda: res.membership_cs(target="nearest"))[0]
    expected = np.minimum(40 * stats.norm.sf(abs(values - res.params.mean()) / 0.2), 1)
    assert_allclose(cs.pvalues, expected, atol=1e-3)
