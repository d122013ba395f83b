"""plot_paths draws the linear combinations that t_test and predict give."""

import io

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from panels import make_panel, model, truth

import gpanel
from gpanel import IdentificationWarning, OptionError

pytestmark = pytest.mark.usefixtures("pyplot")

DATA = make_panel(0, n_units=30, n_periods=20, paths=True)
PERIODS = np.arange(1, 21)
SPLINE = np.asarray(patsy.bs(DATA["t"], df=4))[:20]


def drawn(axes, group):
    """A group's line, and the upper edge of its band."""
    x, y = axes.lines[group].get_data()
    edge = pd.DataFrame(axes.collections[group].get_paths()[0].vertices).groupby(0)[1].max()
    return np.asarray(x), np.asarray(y), edge.to_numpy()


def contrast(res, weights):
    return pd.DataFrame(weights).reindex(columns=res.params.index, fill_value=0.0).to_numpy(float)


@pytest.mark.parametrize("options", [{}, {"cov_type": "CR2"}, {"debiased": False}], ids=str)
def test_levels_and_slopes_with_their_intervals(options):
    formula = "y ~ bs(t, df=4) + x1 + x1:bs(t, df=4) + x2 + EntityEffects"
    res = model(DATA, formula).fit(membership=truth(DATA), **options)
    level, slope = res.plot_paths(alpha=0.1).axes
    assert (level.get_ylabel(), slope.get_ylabel()) == ("y, less its mean", "Slope of x1")
    for g in range(3):
        on_level = {f"bs(t, df=4)[{k}][g{g + 1}]": SPLINE[:, k] - SPLINE[:, k].mean() for k in range(4)}
        on_slope = {f"x1:bs(t, df=4)[{k}][g{g + 1}]": SPLINE[:, k] for k in range(4)} | {f"x1[g{g + 1}]": 1.0}
        for axes, weights in ((level, on_level), (slope, on_slope)):
            x, y, upper = drawn(axes, g)
            assert list(x) == list(PERIODS)
            assert_allclose(y, contrast(res, weights) @ res.params)
            middle = res.t_test(contrast(res, weights)[[7]])
            assert_allclose(upper[7], middle.conf_int(alpha=0.1)[0, 1])


def test_a_level_without_effects_is_the_prediction_and_survives_saving():
    res = model(DATA, "y ~ t + I(t**2) + x1", common="np.log(t)").fit()
    res.save(file := io.BytesIO(), remove_data=True)
    (axes,) = gpanel.load(file).plot_paths("level").axes
    expected = res.predict(pd.DataFrame({"t": PERIODS, "x1": 0.0}), group=2)
    assert_allclose(drawn(axes, 1)[1], expected)


def test_a_spline_in_another_column_than_the_dates():
    data = DATA.assign(year=DATA["t"] + 1990.0, t=pd.to_datetime((DATA["t"] + 1990).astype(str), format="%Y"))
    res = model(data, "y ~ 0 + x1:cr(year, df=4)").fit(method="mixture")
    (axes,) = res.plot_paths().axes
    x, y, _ = drawn(axes, 0)
    assert (x[0], x[-1], axes.get_ylabel()) == (1991, 2010, "Slope of x1")
    assert_allclose(y, res.predict(pd.DataFrame({"year": x, "x1": 1.0}), group=1))


def test_a_path_stops_where_its_group_has_no_rows():
    data = DATA[(DATA["group"] != 1) | (DATA["t"] > 10)]
    with pytest.warns(IdentificationWarning):
        res = model(data, "y ~ bs(t, knots=[5, 10, 15], degree=1) + EntityEffects").fit(membership=truth(data))
    y = res.plot_paths().axes[0].lines[0].get_ydata()
    assert np.isnan(y[:9]).all()
    own = res.fittedvalues[data["id"] == 0]
    assert_allclose(np.diff(y[10:]), np.diff(own))


def test_refusals(pyplot):
    with pytest.raises(OptionError, match=r"needs terms in the time column 't'.*It has none"):
        model(DATA).fit().plot_paths()
    res = model(DATA, "y ~ x1 * t").fit()
    with pytest.raises(OptionError, match=r"'x2' has no path. Choose from 'level', 'x1'"):
        res.plot_paths("x2")
    with pytest.raises(OptionError, match="One axes holds one path"):
        res.plot_paths(ax=pyplot.subplots()[1])
    with pytest.warns(IdentificationWarning), pytest.raises(OptionError, match="effects absorb the terms"):
        model(DATA, "y ~ x1 + bs(t, df=4) + EntityTrends").fit().plot_paths()
