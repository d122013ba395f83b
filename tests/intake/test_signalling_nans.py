"""R's NA is a signalling NaN, and is missing like any other: quietly."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panels import model, plain_panel

from gpanel import DataWarning, GroupedPanelOLS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

DATA = plain_panel().assign(w=lambda d: np.exp(d["e"] / 2).astype(np.float32).astype(float))
GAPS = np.arange(len(DATA)) % 17 == 3
CLEAN = DATA[~GAPS]


def with_na(values, dtype="f8"):
    values = np.array(values, dtype=dtype)
    values.view(dtype.replace("f", "u"))[GAPS] = {"f8": 0x7FF00000000007A2, "f4": 0xFF8007A2}[dtype]
    return values


STORAGE = {
    "float64": with_na,
    "float32": lambda v: with_na(v, "f4"),
    "object": lambda v: pd.Series(with_na(v).tolist(), dtype=object),
    "nullable": lambda v: pd.arrays.FloatingArray(with_na(v), np.zeros_like(GAPS)),
    "nullable32": lambda v: pd.arrays.FloatingArray(with_na(v, "f4"), np.zeros_like(GAPS)),
    "arrow": lambda v: pd.arrays.ArrowExtensionArray(pa.array(with_na(v), from_pandas=False)),
    "arrow32": lambda v: pd.arrays.ArrowExtensionArray(pa.array(with_na(v, "f4"), from_pandas=False)),
}


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("term", ["w", "np.log(w)", "I(2 * w)", "center(w):x"])
def test_in_a_term_and_in_new_data(storage, term):
    data = DATA.assign(w=STORAGE[storage](DATA["w"]))
    expected = smf.ols(f"y ~ {term}", CLEAN).fit()
    res = model(data, f"y ~ {term}", 1).fit()
    assert_allclose(res.params, expected.params)
    assert_allclose(res.predict(data), expected.fittedvalues.reindex(DATA.index))


@pytest.mark.parametrize("storage", STORAGE)
def test_in_weights_and_arrays(storage):
    w = STORAGE[storage](DATA["w"])
    res = model(DATA, "y ~ x", 1, weights=w).fit()
    assert_allclose(res.params, smf.wls("y ~ x", CLEAN, weights=CLEAN["w"]).fit().params)
    res = GroupedPanelOLS(DATA["y"], w, 1, entity=DATA["id"], time=DATA["t"]).fit()
    assert_allclose(res.params, smf.ols("y ~ 0 + w", CLEAN).fit().params)


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("key", ["id", "t"])
def test_in_a_key(storage, key):
    with pytest.warns(DataWarning, match="missing label"):
        res = model(DATA.assign(**{key: STORAGE[storage](DATA[key])}), f"y ~ x | {key}", 1).fit()
    assert_allclose(res.params.iloc[-1], smf.ols(f"y ~ x + C({key})", CLEAN).fit().params["x"])


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("np.log(v)", with_na(DATA["w"])),
        ("np.log(v)", with_na(DATA["w"]).tolist()),
        ("np.log(v)", pd.Series(with_na(DATA["w"]))),
        ("np.log(v.w)", DATA.assign(w=with_na(DATA["w"]))),
    ],
    ids=["array", "list", "series", "table"],
)
def test_in_the_callers_variable(term, value):
    res = model(DATA, f"y ~ {term}", 1, eval_env={"v": value}).fit()
    assert_allclose(res.params, smf.ols("y ~ np.log(w)", CLEAN).fit().params)


def test_the_callers_table_keeps_its_bits():
    data = DATA.assign(w=with_na(DATA["w"]))
    model(data, "y ~ np.log(w) + np.sqrt(v.w)", 1, eval_env={"v": data})
    assert data["w"].to_numpy().tobytes() == with_na(DATA["w"]).tobytes()


def test_a_negative_number_beside_it_still_warns():
    with pytest.warns(DataWarning, match="log of a negative number"):
        model(DATA.assign(w=with_na(DATA["w"] - 0.4)), "y ~ np.log(w)", 1)
