"""The public interface, and the results of a spread of models, as plain data. Run it to freeze a release."""

import dataclasses
import inspect
import json
import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from panels import make_panel, model, truth

import gpanel
from gpanel import simulation

# Options of make_panel, the formula, options of the model, options of fit.
TWO_WAY = "y ~ x1 + x2 + EntityEffects + TimeEffects"
OWN_PATHS = "y ~ x1 + x2 + EntityEffects + GroupTimeEffects"
INSTRUMENTED = "y ~ x2 + [x1 ~ z] + EntityEffects + TimeEffects"
MIXTURE = {"method": "mixture"}
SOFT = {"method": "soft"}
DYNAMIC = "y ~ lag(y) + x1 + x2 + EntityEffects"
MODELS = {
    "no effects": ({}, "y ~ x1 + x2", {}, {}),
    "no constant": ({}, "y ~ 0 + x1 + x2", {}, {"cov_type": "unadjusted"}),
    "common intercept": ({}, "y ~ x1 + x2 + TimeEffects", {"common": "1 + w"}, {"cov_type": "robust"}),
    "entity effects": ({}, "y ~ x1 + x2 + EntityEffects", {}, {"debiased": False}),
    "two-way, unbalanced": ({"drop": 0.15}, TWO_WAY, {"common": "w"}, {"clusters": "region"}),
    "nested, weighted": ({"nested": True, "drop": 0.1}, TWO_WAY, {"unit": "unit", "weights": "weight"}, {}),
    "inverse-variance": ({"drop": 0.1}, TWO_WAY, {"common": "w"}, {"weighting": "inverse-variance"}),
    "group paths": ({"paths": True}, "y ~ x1 + x2 + GroupTimeEffects", {"common": "w"}, {"cov_type": "kernel"}),
    "group paths, unbalanced": ({"paths": True, "drop": 0.1, "n_periods": 40}, OWN_PATHS, {}, {}),
    "lasso": ({}, TWO_WAY, {}, {"method": "classo", "penalty": [0.2, 1.0]}),
    "jackknife": ({}, DYNAMIC, {}, {"bias_correction": "jackknife"}),
    "bootstrap": ({}, "y ~ x1 + x2 + EntityEffects", {}, {"cov_type": "bootstrap", "n_boot": 8, "seed": 3}),
    "transforms": ({}, "y ~ center(x1) + x2", {"common": "bs(w, df=4) + C(region)"}, {"cov_type": "HC1"}),
    "five groups": ({"n_groups": 5, "n_units": 20}, "y ~ x1 + x2 + EntityEffects", {}, {}),
    "CR2": ({"drop": 0.1}, TWO_WAY, {}, {"cov_type": "CR2"}),
    "HC3": ({"drop": 0.1}, TWO_WAY, {"drop_singletons": True}, {"cov_type": "HC3", "use_t": False}),
    "absorbed": ({"n_units": 40, "drop": 0.1}, "y ~ x1 + x2 | id + region:t", {"common": "w"}, {}),
    "trends": ({}, "y ~ x1 + x2 + EntityTrends", {}, {}),
    "factors": ({}, "diff(y) ~ diff(x1) + diff(x2) + EntityEffects + CommonFactors", {}, {}),
    "instruments": ({}, INSTRUMENTED, {"common": "w"}, {}),
    "gls": ({"nested": True, "drop": 0.1}, TWO_WAY, {"unit": "unit", "common": "w"}, {"weighting": "gls"}),
    "mixture": ({"n_units": 45}, "y ~ x1 + x2", {}, MIXTURE),
    "mixture, two-way": ({"n_units": 45, "drop": 0.1, "noise": 2.0}, TWO_WAY, {"common": "w"}, MIXTURE),
    "mixture, nested": ({"n_units": 30, "nested": True}, TWO_WAY, {"unit": "unit", "weights": "weight"}, MIXTURE),
    "mixture, absorbed": ({"n_units": 60}, "y ~ x1 + x2 | id + region:t", {}, MIXTURE),
    "mixture, instruments": ({"n_units": 45}, INSTRUMENTED, {}, MIXTURE),
    "soft, two-way": ({"n_units": 45, "drop": 0.1, "noise": 2.0}, TWO_WAY, {"common": "w"}, SOFT),
    "soft, nested": ({"n_units": 30, "nested": True}, TWO_WAY, {"unit": "unit", "weights": "weight"}, SOFT),
    "soft, lag": ({"n_units": 45}, DYNAMIC, {}, SOFT),
    "soft, instruments": ({"n_units": 45}, INSTRUMENTED, {}, SOFT),
}
SETS = {
    "default": {},
    "sns": {"critical_values": "sns", "kernel": "parzen", "bandwidth": "as-printed", "alpha": 0.1},
    "robust": {"variance": "robust", "beta": 0.01},
    "some units": {"units": [1, 4], "bandwidth": 3.0, "simultaneous": False},
    "adjusted": {"variance": "adjusted"},
    "by unit": {"variance": "hac", "cluster": "unit"},
    "nearest": {"target": "nearest"},
}
RESULTS = """params bse tvalues pvalues membership group_sizes entity_effects time_effects unit_weights nobs df_resid
    df_model df_resid_inference ssr rsquared rsquared_adj rsquared_within df_params llf bic rho first_stage
    membership_probabilities spread""".split()  # noqa: SIM905
SET_RESULTS = ["contains", "pvalues", "statistics", "bandwidth", "n_tested"]


def plain(value):
    """Numbers as a flat list, with any labels as text."""
    if value is None:
        return None
    values = [float(f"{number:.12g}") for number in np.ravel(np.asarray(value, dtype=float))]
    axes = value.axes if isinstance(value, pd.Series | pd.DataFrame) else []
    return {"values": values, "labels": " | ".join(" ".join(map(str, axis)) for axis in axes)}


def fit_results(res, data):
    found = {name: getattr(res, name) for name in RESULTS}
    found["conf_int"] = res.conf_int(0.1)
    found["resid"] = res.resid.iloc[::40]
    found["predict"] = res.predict(data).iloc[::40]
    return found


def model_results(name):
    panel_options, formula, model_options, fit_options = MODELS[name]
    data = make_panel(**{"seed": 7, "n_periods": 30, "noise": 1.0, **panel_options})
    data["z"] = data["x1"] + np.random.default_rng(1).normal(size=len(data))
    res = model(data, formula, panel_options.get("n_groups", 3), **model_options).fit(**fit_options)
    found = fit_results(res, data)
    second_slope = "diff(x2)" if name == "factors" else "x2"
    found["wald"] = res.wald_test(f"{second_slope}[g1] = 0, {second_slope}[g2] = 0").pvalue
    found["diagnostics"] = res.diagnostics().table[["statistic", "pvalue"]]
    found["prediction errors"] = res.get_prediction().se_mean[::40]
    instrumented = formula == INSTRUMENTED
    if not instrumented:
        found |= {"unit_params": res.unit_params, "unit_bse": res.unit_bse}
    for case, options in SETS.items():
        refused = ("robust", "nearest") if instrumented else ("adjusted",) if "GroupTimeEffects" in formula else ()
        if case not in refused:
            cs = (res if instrumented else res.reassign()).membership_cs(**options)
            found |= {f"{case}: {part}": getattr(cs, part) for part in SET_RESULTS}
    return found


def other_results():
    data = make_panel(seed=8, n_periods=30, noise=1.0)
    two_way = model(data, TWO_WAY, None, common="w")
    fits = {
        "membership": two_way.fit(membership=truth(data) * 10),
        "start": two_way.fit(start=truth(data)),
        "evaluate": two_way.evaluate([[-1.0, 0.5], [0.0, -0.5], [1.0, 0.5]], [0.1]),
        "selected": two_way.fit(),
    }
    found = {f"{how}: {name}": value for how, res in fits.items() for name, value in fit_results(res, data).items()}
    found["selection"] = two_way.select_n_groups(range(1, 5)).table
    found["mixture's selection"] = two_way.select_n_groups(range(1, 5), method="mixture").table
    for kind in ("robust", "pesaran-yamagata"):
        found[f"homogeneity: {kind}"] = two_way.homogeneity_test(kind).statistic
    design = simulation.Design(n_units=24, n_periods=60, entity_effects=True)
    found["study"] = simulation.coverage_study(design, n_draws=3, seed=1).table
    return found


def sorted_results(res):
    cs = res.membership_cs()
    found = {name: getattr(res, name) for name in ("params", "bse", "membership", "membership_probabilities")}
    return found | {"contains": cs.contains, "pvalues": cs.pvalues}


def table_results():
    data = make_panel(seed=9, n_units=60, n_periods=20, noise=2.0)
    res = model(data[data["id"] >= 5], DYNAMIC).fit(**SOFT)
    logit = res.explain_membership("weight")
    found = {name: getattr(res, name)() for name in ("comparison", "long_run", "average_params")}
    found |= {"describe_groups": res.describe_groups(["w"]), "logit": logit.params, "logit's errors": logit.bse}
    return found | {"shrunk_params": res.shrunk_params, "classify": res.classify(data[data["id"] < 5])}


def paper_results():
    data = make_panel(seed=13, n_units=60, n_periods=20, noise=2.5)
    res = model(data).fit(**SOFT)
    other = model(data, "w ~ x1 + EntityEffects").fit(membership=res)
    found = {"compare_groups": res.compare_groups("weight"), "heterogeneity": res.heterogeneity()}
    return found | {"params": other.params, "bse": other.bse}


def estimates_results():
    own = model(make_panel(seed=10, n_units=60, noise=1.0)).fit()
    return sorted_results(gpanel.GroupedEstimates(own.unit_params, own.unit_bse).fit())


def path_results():
    res = model(make_panel(seed=11, n_units=45, noise=1.0, paths=True), OWN_PATHS).fit(**SOFT)
    return sorted_results(res) | {"paths": res.time_effects, "paths' errors": res.time_effects_bse}


def glm_results(family):
    data = make_panel(seed=12, n_units=45, n_periods=60, noise=0.0)
    rng = np.random.default_rng(12)
    counts = rng.poisson(np.exp(data["y"] / 4))
    data["y"] = counts if family == "poisson" else 1 * (data["y"] + rng.logistic(size=len(data)) > 0)
    res = gpanel.GroupedPanelGLM.from_formula(TWO_WAY, data, 3, family=family, entity="id", time="t").fit()
    return sorted_results(res) | {"predict": res.predict(data).iloc[::40], "effects": res.get_margeff().margeff}


# These sortings stop at a looser tolerance than the linear model's.
ITERATED = {"soft, time paths": path_results}
ITERATED |= {family: partial(glm_results, family) for family in ("logit", "probit", "poisson")}
OTHERS = {"other calls": other_results, "tables": table_results, "estimates": estimates_results, **ITERATED}
OTHERS["tables for a paper"] = paper_results


def results(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gpanel.GPanelWarning)
        found = OTHERS[name]() if name in OTHERS else model_results(name)
    return {key: plain(value) for key, value in found.items()}


def arguments(function):
    """Each parameter's name, kind and default."""
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters]


def members(kind):
    """The public names that gpanel gives a class, with the arguments of those that are methods."""
    names = {name for base in kind.__mro__ if base.__module__.startswith("gpanel") for name in vars(base)}
    found = {field.name: None for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else {}
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(kind, name)
        found[name] = arguments(member) if inspect.isfunction(member) or inspect.ismethod(member) else None
    return found


def interface():
    """Functions by the name that the manual gives them; classes also by the module that defines them."""
    res = model(make_panel(n_periods=30)).fit(method="classo", penalty=0.5)
    handed_out = [res.classo, model(make_panel()).fit().search, res.summary(), res.summary2()]
    handed_out += [res.summary().tables[0], res.membership_cs().procedure]
    models = (gpanel.GroupedPanelOLS, gpanel.GroupedPanelGLM, gpanel.GroupedEstimates)
    built_by_users = (*models, simulation.Design, simulation.Method, simulation.Placebo)
    named = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (gpanel, gpanel.datasets, simulation)
        for name in module.__all__
    }
    for kind in [*filter(inspect.isclass, named.values()), *map(type, handed_out)]:
        named[f"{kind.__module__}.{kind.__name__}"] = kind
    return {
        path: {
            "arguments": arguments(item) if inspect.isfunction(item) or item in built_by_users else None,
            "members": members(item) if inspect.isclass(item) else {},
        }
        for path, item in named.items()
    }


if __name__ == "__main__":
    frozen = {"interface": interface(), "results": {name: results(name) for name in [*MODELS, *OTHERS]}}
    with Path(sys.argv[1]).open("x", encoding="utf-8") as file:
        json.dump(frozen, file, separators=(",", ":"))
        file.write("\n")
