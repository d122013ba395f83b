"""Generated periods, written in each text form of docs/inputs.md, are put in the order of time."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from generated import examples
from hypothesis import assume, given
from hypothesis import strategies as st
from panels import model

from gpanel import DataError

MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]


def ascending(values):
    return st.lists(values, min_size=3, max_size=10, unique=True).map(sorted)


def parts_of_years(count):
    """(year, part) pairs within three years, so that both decide the order."""
    return st.integers(1900, 2050).flatmap(
        lambda first: ascending(st.tuples(st.integers(first, first + 2), st.integers(1, count)))
    )


def days(start):
    return ascending(st.integers(0, 800).map(lambda count: start + dt.timedelta(count)))


COUNTS = ascending(st.integers(0, 12) | st.integers(100, 120))
DAYS = st.dates(dt.date(1900, 1, 1), dt.date(2050, 1, 1)).flatmap(days)
# A day past the twelfth settles which number is the month.
TELLING_DAYS = DAYS.filter(lambda dates: any(date.day > 12 for date in dates))

FORMS = {
    "9": (COUNTS, str),
    "wave 3": (COUNTS, "wave {}".format),
    "1990Q1": (parts_of_years(4), "{0[0]}Q{0[1]}".format),
    "Q1 1990": (parts_of_years(4), "Q{0[1]} {0[0]}".format),
    "1990m1": (parts_of_years(12), "{0[0]}m{0[1]}".format),
    "1990-01": (parts_of_years(12), "{0[0]}-{0[1]:02d}".format),
    "Jan 1990": (parts_of_years(12), lambda period: f"{MONTHS[period[1] - 1]} {period[0]}"),
    "31jan1990": (DAYS, lambda date: f"{date.day:02d}{MONTHS[date.month - 1].lower()}{date.year}"),
    "1990-01-31": (DAYS, dt.date.isoformat),
    "31/01/1990": (TELLING_DAYS, "{:%d/%m/%Y}".format),
    "01/31/1990": (TELLING_DAYS, "{:%m/%d/%Y}".format),
}


def panel_over(labels):
    """Six entities in shuffled rows; ``previous`` is x in the period before."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(6, len(labels)))
    previous = np.column_stack([np.zeros(6), x[:, :-1]])
    data = pd.DataFrame({"id": np.repeat(range(6), len(labels)), "t": labels * 6, "x": x.ravel()})
    data["previous"] = previous.ravel()
    data["y"] = rng.normal(size=len(data))
    return data.sample(frac=1, random_state=0)


@pytest.mark.filterwarnings("ignore::gpanel.DataWarning")  # the steps between the periods are uneven
@pytest.mark.parametrize("form", FORMS)
@examples(12)
@given(st.data())
def test_text_periods_are_put_in_order(form, source):
    periods, write = FORMS[form]
    labels = [write(period) for period in source.draw(periods)]
    data = panel_over(labels)
    res = model(data, "y ~ 0 + lag(x) + TimeEffects", 1).fit()
    assert list(res.time_effects.index) == labels[1:]
    later = data[data["t"] != labels[0]]
    centred = later["previous"] - later.groupby("t")["previous"].transform("mean")
    assert res.params.item() == pytest.approx(centred @ later["y"] / (centred @ centred), rel=1e-8)


@examples(15)
@given(ascending(st.tuples(st.integers(1990, 1991), st.integers(1, 12), st.integers(1, 12))))
def test_dates_with_two_possible_orders_are_refused(dates):
    assume(dates != sorted(dates, key=lambda date: (date[0], date[2], date[1])))
    data = panel_over([f"{day:02d}/{month:02d}/{year}" for year, month, day in dates])
    with pytest.raises(DataError, match="'t'"):
        model(data, "y ~ lag(x)", 1).fit()
