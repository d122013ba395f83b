"""Every case of the independent implementation, at its stated tolerance."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import ROOT

from gpanel import GroupedPanelOLS
from gpanel.membership.tails.maxt import max_t_tail

FOLDER = ROOT / "tests" / "reference"
PANELS = json.loads((FOLDER / "cases.json").read_text())
CASES = [(name, case) for name, panel in PANELS.items() for case in panel["sets"]]


def model_of(name):
    panel = PANELS[name]
    return GroupedPanelOLS.from_formula(panel["formula"], pd.read_csv(FOLDER / f"{name}.csv"), **panel["model"])


@pytest.mark.parametrize("name", PANELS)
def test_estimates(name):
    panel, model = PANELS[name], model_of(name)
    res = model.fit(membership=panel["membership"])
    assert_allclose(res.group_params, panel["group_params"], rtol=1e-9)
    assert_allclose(res.common_params, panel["common_params"], rtol=1e-9)
    assert_allclose(res.ssr, panel["ssr"], rtol=1e-10)
    assert model.fit(start=panel["membership"]).membership.to_dict() == panel["membership"]
    assert res.reassign().membership.to_dict() == panel["membership"]


@pytest.mark.filterwarnings("ignore:Group .* only one cluster")
@pytest.mark.parametrize("name", PANELS)
def test_search_does_no_worse_than_the_fixed_point(name):
    assert model_of(name).fit().ssr <= PANELS[name]["ssr"] * (1 + 1e-10)


@pytest.mark.parametrize(("name", "case"), CASES)
def test_sets(name, case):
    panel = PANELS[name]
    wanted, n_groups = panel["sets"][case], panel["model"]["n_groups"]
    expected = pd.read_csv(FOLDER / f"{name}.expected.csv", dtype={"set": str}).query("case == @case").set_index("unit")
    cs = model_of(name).fit(membership=panel["membership"]).membership_cs(**wanted["options"])
    tolerance = 1e-5 if n_groups <= 4 else 5e-3

    assert cs.n_tested == wanted["n_tested"]
    assert_allclose(cs.bandwidth, wanted["bandwidth"], rtol=1e-9)
    assert cs.sets.to_dict() == {unit: tuple(map(int, text.split())) for unit, text in expected["set"].items()}
    assert_allclose(cs.pvalues, expected["pvalue"], rtol=tolerance)
    assert_allclose(cs.statistics, expected.filter(like="statistic_"), rtol=0, atol=1e-7)
    assert_allclose(cs.tail_probabilities, expected.filter(like="tail_"), rtol=tolerance)


@pytest.mark.parametrize("dimension", [2, 3, 4, 5, 7, 9])
def test_tail_of_the_maximum(dimension):
    rows = [json.loads(line) for line in (FOLDER / "max_t_tail.jsonl").read_text().splitlines()]
    rows = [row for row in rows if len(row["corr"]) == dimension]
    c, df, corr, tail = (np.array([row[key] for row in rows], dtype=float) for key in ("c", "df", "corr", "tail"))
    assert len(rows) == 30
    assert_allclose(max_t_tail(c, df, corr), tail, rtol=1e-5 if dimension <= 3 else 5e-3)
