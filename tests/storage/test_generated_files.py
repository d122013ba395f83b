"""Saved files keep generated labels, and damage to one never changes a result silently."""

import datetime as dt
import io

import numpy as np
import pandas as pd
import pytest
from generated import examples
from hypothesis import given
from hypothesis import strategies as st
from panels import make_panel, model, truth

import gpanel

N_UNITS = 12
DATA = make_panel(0, n_units=N_UNITS, n_periods=12, n_groups=2)
FORMULA = "y ~ center(x1) + x2 + EntityEffects + TimeEffects"

# The brackets keep text from being blank or "nan", which a key takes for missing.
TEXT = st.text(st.characters(exclude_categories=["Cs"]), max_size=4).map("<{}>".format)
INSTANTS = st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2100, 1, 1))
LABELS = {
    "integer": st.integers(-(2**63), 2**63 - 1),
    "float": st.floats(allow_nan=False, allow_infinity=False),
    "text": TEXT,
    "date": INSTANTS.map(dt.datetime.date),
    "timestamp": INSTANTS.map(pd.Timestamp),
    "zoned": INSTANTS.map(lambda instant: pd.Timestamp(instant, tz="UTC").tz_convert("Europe/Paris")),
    "period": INSTANTS.map(lambda instant: pd.Period(instant, "M")),
    "tuple": st.tuples(TEXT, st.integers(0, 3)),
}
INDEXES = {
    "plain": lambda labels: labels,
    "categorical": pd.CategoricalIndex,
    "two levels": lambda labels: pd.MultiIndex.from_arrays([labels, range(len(labels))], names=[labels.name, None]),
    "range": lambda labels: pd.RangeIndex(3 * len(labels), 0, -3, name=labels.name),
}


def saved(res):
    file = io.BytesIO()
    res.save(file)
    return file.getvalue()


def assert_same_result(loaded, res, data):
    for name in ("params", "membership", "group_sizes", "entity_effects", "time_effects", "resid"):
        pd.testing.assert_series_equal(getattr(loaded, name), getattr(res, name), check_exact=True)
    pd.testing.assert_frame_equal(loaded.cov_params(), res.cov_params(), check_exact=True)
    pd.testing.assert_series_equal(loaded.predict(data), res.predict(data), check_exact=True)
    assert str(loaded.summary()) == str(res.summary())


@pytest.mark.filterwarnings("ignore::gpanel.DataWarning")  # two labels may differ only by case
@pytest.mark.parametrize("kind", LABELS)
@examples(6)
@given(st.data(), st.sampled_from(list(INDEXES)), st.sampled_from([None, "row", 7]), st.booleans())
def test_labels_and_indexes_survive(kind, source, index, name, categorical):
    drawn = source.draw(st.lists(LABELS[kind], min_size=N_UNITS, max_size=N_UNITS, unique=True))
    labels = pd.Index(drawn, name=name, tupleize_cols=False)
    column = labels.take(DATA["id"])
    data = DATA.assign(id=pd.Categorical(column) if categorical else column).set_axis(INDEXES[index](column))
    res = model(data, FORMULA, 2).fit(membership=dict(zip(labels, np.array(["a", "b"])[truth(DATA) - 1], strict=True)))
    loaded = gpanel.load(io.BytesIO(saved(res)))
    assert_same_result(loaded, res, data)
    assert set(loaded.membership.index) == set(drawn)
    assert list(loaded.resid.index) == list(data.index)


@pytest.fixture(scope="module")
def res():
    return model(DATA, FORMULA, 2, weights="weight").fit()


@pytest.fixture(scope="module")
def content(res):
    return saved(res)


@examples(50)
@given(source=st.data())
def test_a_truncated_file_is_refused(content, source):
    lost = source.draw(st.integers(1, 30) | st.integers(1, len(content)))
    with pytest.raises(gpanel.FileFormatError):
        gpanel.load(io.BytesIO(content[:-lost]))


@examples(200)
@given(source=st.data(), mask=st.integers(1, 255), damage=st.sampled_from(["change", "delete", "insert"]))
def test_a_damaged_file_is_refused_or_unharmed(res, content, source, mask, damage):
    place = source.draw(st.sampled_from(range(len(content))))
    damaged = bytearray(content)
    if damage == "change":
        damaged[place] ^= mask
    elif damage == "delete":
        del damaged[place : place + mask]
    else:
        damaged.insert(place, mask)
    try:
        loaded = gpanel.load(io.BytesIO(damaged))
    except gpanel.FileFormatError:
        return
    assert_same_result(loaded, res, DATA)
