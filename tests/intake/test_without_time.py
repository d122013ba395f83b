"""Rows without a time, such as pupils in schools."""

import pytest
from numpy.testing import assert_allclose
from panels import glm, make_panel, model, reloaded

from gpanel import DataError

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")

DATA = (
    make_panel(2, n_periods=25, noise=1, drop=0.3, nested=True)
    .drop(columns="t")
    .assign(event=lambda rows: 1 * (rows["y"] > 0))
)
FITS = {
    "soft": lambda data: model(data, time=None, common="w").fit(method="soft"),
    "nested": lambda data: model(data, time=None, unit="unit").fit(method="soft"),
    "mixture": lambda data: model(data, "y ~ x1 + x2", time=None).fit(method="mixture"),
    "kmeans": lambda data: model(data, time=None, subset=data["x1"] < 3).fit(),
    "logit": lambda data: glm(data, "logit", "event ~ x1 + x2 + EntityEffects", 2, time=None).fit(),
}


@pytest.mark.parametrize("name", FITS)
def test_the_order_of_the_rows_does_not_matter(name):
    res, other = FITS[name](DATA), reloaded(FITS[name](DATA.sort_values("y")))
    assert_allclose(other.conf_int(), res.conf_int(), rtol=1e-4)
    assert_allclose(other.membership_cs().pvalues, res.membership_cs().pvalues, rtol=1e-2, atol=1e-8)
    assert_allclose(other.compare_units("x1").to_frame(), res.compare_units("x1").to_frame(), rtol=1e-4)
    assert_allclose(other.predict(DATA), res.predict(DATA), rtol=1e-4, atol=1e-6)
    assert "No serial correlation" not in res.diagnostics().table.index
    assert "no time" in str(res.summary()) + str(res.membership_cs().summary())


def test_new_units_are_classified():
    res = FITS["soft"](DATA)
    assert_allclose(res.classify(DATA[DATA["id"] < 5]), res.membership_probabilities[:5], atol=0.02)


@pytest.mark.parametrize(
    "action",
    [
        *(
            lambda term=term: model(DATA, f"y ~ x1 + {term}", time=None)
            for term in ("lag(y)", "diff(x2)", "TimeEffects", "GroupTimeEffects", "EntityTrends", "CommonFactors")
        ),
        *(
            lambda options=options: model(DATA, time=None).fit(**options)
            for options in ({"cov_type": "kernel"}, {"weighting": "gls"}, {"bias_correction": "jackknife"})
        ),
        lambda: model(DATA, time=None).fit().plot_groups("w"),
    ],
)
def test_what_needs_a_calendar_says_so(action):
    with pytest.raises(DataError, match="no time column"):
        action()
