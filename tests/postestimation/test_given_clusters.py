"""Clusters may be given for the rows of the data, of its subset, or for those used."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from panels import make_panel, model, reloaded

from gpanel import DataError, OptionError

DATA = make_panel(3, n_units=60).sample(frac=1, random_state=1)
DATA["site"] = np.random.default_rng(0).integers(0, 25, len(DATA))
DATA["x1"] = DATA["x1"].mask(np.arange(len(DATA)) % 11 == 0)
CHOSEN = (DATA["t"] > 2).to_numpy()
FORMS = {
    "array": lambda rows: rows["site"].to_numpy(),
    "list": lambda rows: rows["site"].tolist(),
    "tuple": lambda rows: tuple(rows["site"]),
    "categorical": lambda rows: pd.Categorical(rows["site"]),
    "series": lambda rows: rows["site"],
    "frame": lambda rows: rows[["site"]],
}


def tables(data):
    return data, data[CHOSEN], data[CHOSEN].dropna()


def reference(groups):
    used = tables(DATA)[2]
    ols = sm.OLS(used["y"], sm.add_constant(used["x1"]))
    return ols.fit(cov_type="cluster", cov_kwds={"groups": used[groups].to_numpy()}).bse


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("index", [DATA.index, DATA["id"].rename(None)], ids=["unique", "repeated"])
def test_each_length_in_each_form(form, index):
    data = DATA.set_axis(index)
    ours = model(data, "y ~ x1", 1, subset=CHOSEN)
    for rows in tables(data):
        values = FORMS[form](rows)
        for res in (
            ours.fit(clusters=values),
            ours.fit(cov_type="cluster", cov_kwds={"groups": values}),
            ours.fit().get_robustcov_results("cluster", groups=values),
        ):
            assert_allclose(res.bse, reference("site"))


def test_two_clusterings_of_any_lengths():
    ours = model(DATA, "y ~ x1", 1, subset=CHOSEN)
    whole, _, used = tables(DATA)
    for clusters in (used[["site", "id"]].to_numpy(), [whole["site"].to_numpy(), used["id"]], (used["site"], "id")):
        assert_allclose(ours.fit(clusters=clusters).bse, ours.fit(clusters=["site", "id"]).bse)


def test_a_series_goes_by_its_labels_and_a_loaded_fit_takes_values():
    _, subset, used = tables(DATA)
    res = model(subset, "y ~ x1", 1).fit()
    for each in (res, reloaded(res)):
        for values in (used["site"].sort_values(), DATA["site"].sort_index(), used["site"].to_numpy()):
            assert_allclose(each.get_robustcov_results("cluster", groups=values).bse, reference("site"))


def test_values_that_match_no_rows():
    whole, subset, used = tables(DATA)
    ours = model(DATA, "y ~ x1", 1, subset=CHOSEN)
    lengths = f"{len(whole)} rows of the data or the {len(subset)} rows of the subset or the {len(used)} rows used"
    with pytest.raises(DataError, match=lengths):
        ours.fit(clusters=np.arange(50))
    with pytest.raises(OptionError, match="a value for each"):
        ours.fit(clusters=list(range(50)))
    with pytest.raises(DataError, match="index that does not match"):
        ours.fit(clusters=used["site"].reset_index(drop=True))
