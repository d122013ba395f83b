"""Fourteen periods, and the labels of units, in the forms that users bring."""

import datetime as dt

import numpy as np
import pandas as pd

MONTHS = pd.date_range("1990-01-01", periods=14, freq="MS") + pd.offsets.MonthEnd(0)
QUARTERS = pd.period_range("1989Q3", periods=14, freq="Q")
WORDS = [f"{word} season" for word in "qwertyuiopasdf"]

CALENDARS = {
    "float year": 1990 + np.arange(14) / 4,
    "int8": np.arange(14, dtype="int8"),
    "uneven integers": np.arange(14) ** 2,
    "datetime": MONTHS,
    "zoned": MONTHS.tz_localize("America/New_York"),
    "date": MONTHS.date,
    "timedelta": pd.to_timedelta(np.arange(14), "D"),
    "period": QUARTERS,
    "ordered categorical": pd.Categorical(WORDS, ["zero", *WORDS], ordered=True),
    "unordered categorical": pd.Categorical([str(t) for t in range(14)]),
    "digits": [str(t) for t in range(14)],
    "digits and numbers": pd.array([str(t) if t % 2 else t for t in range(14)], dtype=object),
    "1990Q1": QUARTERS.astype(str),
    "1990q1": QUARTERS.strftime("%Yq%q"),
    "Q1 1990": QUARTERS.strftime("Q%q %Y"),
    "1990m1": [f"{d.year}m{d.month}" for d in MONTHS],
    "1990-1": [f"{d.year}-{d.month}" for d in MONTHS],
    "wave 10": [f"wave {t}" for t in range(14)],
    "offsets": [str(d) for d in MONTHS.tz_localize("America/New_York")],
    "dates and text": pd.array([d if d.month % 2 else d.strftime("%d/%m/%Y") for d in MONTHS], dtype=object),
    "new year": [f"01/01/{1990 + t}" for t in range(14)],
    **{
        form: MONTHS.strftime(form)
        for form in (
            "%b %Y",
            "%B %d, %Y",
            "%Y-%m-%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%Y",
            "%d%b%Y",
            "%m/%Y",
            "%Y-%m-%dT%H:%M:%S",
            "%m/%d/%Y %I:%M %p",
        )
    },
}


LABELS = {
    "floats": lambda ids: ids + 0.5,
    "huge integers": lambda ids: ids + 2**60,
    "strings": lambda ids: ids.map(lambda i: f"東京 {i:02d} é"),
    "categorical": lambda ids: ids.astype(pd.CategoricalDtype(range(40, -5, -1))),
    "nullable": lambda ids: ids.astype("Int16"),
    "arrow": lambda ids: ids.map("{:02d}".format).astype("string[pyarrow]"),
    "mixed": lambda ids: ids.map(lambda i: i if i < 9 else f"x{i:02d}"),
    "tuples": lambda ids: ids.map(lambda i: divmod(i, 5)),
    "dates": lambda ids: ids.map(lambda i: dt.date(2000, 1, i + 1)),
}
