"""A prediction is NaN just where the rows of the fit do not determine the sum of its effects."""

import io
import json
import zipfile

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import model, plain_panel, reloaded, with_warnings

import gpanel
from gpanel import DataError, DataWarning

pytestmark = pytest.mark.usefixtures("one_blas_thread")

RNG = np.random.default_rng(0)
GRID = plain_panel(24, 12).assign(group=lambda d: d["id"] % 2 + 1, weight=10 ** RNG.uniform(-2, 2, 288))
GRID["firm"] = GRID["id"] // 12 * 3 + RNG.integers(0, 3, len(GRID))
GRID["shop"] = GRID["id"] // 12 * 2 + RNG.integers(0, 2, len(GRID))
GRID["region"] = GRID["id"] // 6
COHORTS = GRID.query("(id < 12) == (t <= 6)")
ONE_SHARED_PERIOD = GRID.query("((id < 12) == (t <= 6)) or t == 6")
NEW = GRID.assign(x=RNG.normal(size=len(GRID)), firm=RNG.integers(0, 6, len(GRID)), region=RNG.integers(0, 4, 288))

# The rows of the fit, the effects, and their dummies.
CASES = {
    "workers and firms": (GRID, "| id + firm", "C(id) + C(firm)"),
    "two absorbed terms": (GRID, "| shop + firm", "C(shop) + C(firm)"),
    "three terms": (GRID, "| id + firm + t", "C(id) + C(firm) + C(t)"),
    "a move to another region": (GRID, "| id + region:t", "C(id) + C(region):C(t)"),
    "cohorts": (COHORTS, "+ EntityEffects + TimeEffects", "C(id) + C(t)"),
    "cohorts within groups": (COHORTS, "+ EntityEffects + GroupTimeEffects", "C(id) + C(group):C(t)"),
    "a link that ties levels but not trends": (
        ONE_SHARED_PERIOD,
        "+ EntityTrends + TimeEffects",
        "C(id) + C(id):t + C(t)",
    ),
}


def fit(data, effects, weights=None, **options):
    ours = model(data, f"y ~ 0 + x {effects}", 2, weights=weights)
    return ours.fit(membership=GRID.groupby("id")["group"].first(), cov_type="unadjusted", **options)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize("case", CASES)
def test_against_the_row_space_of_the_dummies(case, weights):
    data, effects, dummies = CASES[case]
    old, new = np.split(patsy.dmatrix(f"C(group):x + {dummies}", pd.concat([data, NEW])), [len(data)])
    _, values, directions = np.linalg.svd(old, full_matrices=False)
    span = directions[values > 1e-8].T
    determined = np.abs(new - new @ span @ span.T).max(axis=1) < 1e-8
    assert 0 < determined.sum() < len(NEW)
    theirs = sm.WLS(data["y"].to_numpy(), old @ span, data[weights] if weights else 1.0).fit()
    expected = theirs.get_prediction(new @ span, weights=1.0).summary_frame().where(pd.Series(determined), axis=0)

    res = fit(data, effects, weights)
    for each in (res, reloaded(res), reloaded(res, remove_data=True), reloaded(reloaded(res, remove_data=True))):
        with pytest.warns(DataWarning, match=f"NaN in {(~determined).sum()} rows.*not connected"):
            assert_allclose(each.predict(NEW), expected["mean"], atol=1e-8)
        with pytest.warns(DataWarning, match="not connected"):
            assert_allclose(each.get_prediction(NEW).summary_frame(), expected, atol=1e-7)
        assert_allclose(each.predict(data), theirs.fittedvalues, atol=1e-8)
        assert each.predict(NEW, effects=False).notna().all()


def test_whitening_links_nothing():
    res = fit(COHORTS, "+ EntityEffects + TimeEffects", weighting="gls")
    with pytest.warns(DataWarning, match="not connected"):
        assert list(res.predict(NEW).dropna().index) == list(COHORTS.index)


def test_a_long_chain_of_single_links_is_connected():
    entity = np.repeat(np.arange(600), 3)
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": entity, "t": 2 * entity + np.tile([0, 1, 2], 600), "y": rng.normal(size=1800)})
    data = pd.concat([data, data.assign(id=data["id"] + 600)]).assign(x=rng.normal(size=3600))
    res = model(data, "y ~ x + EntityEffects + TimeEffects", 1).fit()
    far = res.predict({"id": 0, "t": 1200, "x": 0.0})
    assert far.item() == pytest.approx(res.entity_effects[0] + res.time_effects[1200])


def test_an_entity_keeps_its_level_on_another_groups_path():
    res = fit(GRID, "+ EntityEffects + GroupTimeEffects")
    expected = GRID["id"].map(res.entity_effects) + GRID["t"].map(res.time_effects[2]) + res.params["x[g2]"] * GRID["x"]
    assert_allclose(res.predict(GRID, group=2), expected)


def as_format_2(res, **options):
    res.save(original := io.BytesIO(), **options)
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(file := io.BytesIO(), "w") as target:
        document = json.loads(source.read("gpanel.json")) | {"version": 2}
        del document["prediction"], document["statistics"]["net_ss"], document["statistics"]["equal_slopes_pvalue"]
        for name in source.namelist():
            target.writestr(name, json.dumps(document) if name == "gpanel.json" else source.read(name))
    return gpanel.load(file)


def test_an_older_file_checks_its_rows_or_says_that_it_cannot():
    res = fit(GRID, "| id + firm")
    with pytest.warns(DataWarning, match="NaN in 1 row"):
        assert as_format_2(res).predict({"id": 0, "firm": 5, "x": 1.0}).isna().all()
    without_rows = as_format_2(res, remove_data=True)
    with pytest.warns(DataWarning, match="cannot be found"):
        assert_allclose(without_rows.predict(GRID), res.fittedvalues)
    connected = as_format_2(fit(GRID, "+ EntityEffects + TimeEffects"), remove_data=True)
    assert with_warnings(lambda: connected.predict(NEW))[1] == []
    with pytest.raises(DataError, match="effects=False"):
        connected.get_prediction(NEW)
