"""Whatever gpanel tells a user to do must work on the model that it was said of."""

import re

import numpy as np
import pytest
from panels import autoregression, grid, model, with_warnings

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")

CALL = re.compile(r"(?<![\w.])(?:res\.)?([a-z_]+)\(((?:\w+=(?:'[\w-]+'|\[[^\]]*\]|\w+),? ?)*)\)")
OPTION = re.compile(r"(?<![\w(])(\w+='[\w-]+')")
TERMS = re.compile(r"Add (TimeEffects|CommonFactors)(?: or (CommonFactors))?")
OF_SETS = ("variance", "target", "cluster", "critical_values")


def flawed_panel():
    """Slopes that vary, persistent errors, and shocks that hit units unequally: every diagnostic rejects."""
    rng = np.random.default_rng(0)
    data = grid(40, 24).assign(x=autoregression(rng, 40, 24, 0.7), unit=lambda rows: rows["id"] // 2)
    data["market"] = rng.normal(size=24)[data["t"]]
    shocks = rng.normal(1, 1, 40)[data["id"]] * rng.normal(size=24)[data["t"]]
    slopes = rng.normal(1, 0.7, 40)[data["id"]]
    y = slopes * (data["x"] + data["market"]) + shocks + 2 * autoregression(rng, 40, 24, 0.8)
    return data.assign(y=y, event=1 * (y > 1), z=data["x"] + rng.normal(size=len(data)))


MODELS = {
    "static": ("y ~ x + EntityEffects", {}),
    "two-way": ("y ~ x + EntityEffects + TimeEffects", {}),
    "shared regressor": ("y ~ market + EntityEffects", {}),
    "dynamic": ("y ~ lag(y) + x + EntityEffects", {}),
    "paths": ("y ~ x + GroupTimeEffects", {}),
    "probability": ("event ~ x + EntityEffects", {}),
    "instruments": ("y ~ [x ~ z] + EntityEffects", {}),
    "nested": ("y ~ x + EntityEffects", {"unit": "unit"}),
}


def all_that_is_said(ours, method):
    def texts():
        res = ours.fit(method=method)
        return res, [str(each.summary()) for each in (res, res.diagnostics(), res.membership_cs())]

    (res, printed), caught = with_warnings(texts)
    advice = res.diagnostics().table["advice"].tolist()
    return res, " ".join(" ".join([*printed, *advice, *caught]).split())


@pytest.mark.parametrize("method", ["kmeans", "soft"])
@pytest.mark.parametrize("name", MODELS)
def test_every_piece_of_advice_runs(name, method):
    formula, options = MODELS[name]
    data = flawed_panel()
    ours = model(data, formula, 2, **options)
    res, text = all_that_is_said(ours, method)
    calls = {match for match in CALL.findall(text) if hasattr(res, match[0]) or hasattr(ours, match[0])}
    for option in OPTION.findall(CALL.sub("", text)):
        calls.add(("membership_cs" if option.split("=")[0] in OF_SETS else "fit", option))
    terms = {term for match in TERMS.findall(text) for term in match if term}
    assert calls or terms or method == "soft"  # the recommended call may need no advice
    for call, arguments in calls:
        keywords = eval(f"dict({arguments})")
        if call == "fit":
            ours.fit(**{"method": method, **keywords, **({"n_boot": 5} if "bootstrap" in arguments else {})})
        else:
            getattr(res if hasattr(res, call) else ours, call)(**keywords)
    for term in terms:
        model(data, f"{formula} + {term}", 2, **options).fit(method=method)
