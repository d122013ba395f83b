"""Figures show the right data, on given axes or their own."""

import subprocess
import sys
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import make_panel, model

from gpanel import DataError, DataWarning, OptionError
from gpanel.report.us_states import STATES

DATA = make_panel(0, n_periods=20, noise=1.0)
pytestmark = pytest.mark.usefixtures("pyplot")


def set_for(labels):
    return model(DATA.assign(id=DATA["id"].map(dict(enumerate(labels))))).fit().membership_cs()


def test_every_figure_draws_on_given_axes_with_labels_as_text(pyplot):
    data = make_panel(1, paths=True).assign(
        id=lambda d: d["id"].map(r"$\bad{}$".format), t=lambda d: d["t"].astype(str)
    )
    data = data.rename(columns={"x1": r"$\no$", "t": r"$\t{$"})
    ours = model(data, r'y ~ Q(r"$\no$") + x2 + TimeEffects', time=r"$\t{$")
    res = ours.fit(membership=data.groupby("id")["group"].first().map(r"$\g{}$".format))
    tiles = set_for([state.name for state in STATES])
    for draw in (
        res.membership_cs().plot,
        res.plot_coefficients,
        res.plot_time_effects,
        ours.select_n_groups([1], "bic").plot,
        tiles.plot_map,
    ):
        figure, ax = pyplot.subplots()
        assert draw(ax=ax) is figure
        assert ax.has_data()
        figure.canvas.draw()
        draw().canvas.draw()


def test_membership_plot_shows_the_sets():
    cs = model(DATA).fit().membership_cs()
    (ax,) = cs.plot().axes
    units = [int(label.get_text()) for label in ax.get_yticklabels()]
    assert ((ax.images[0].get_array().min(axis=2) < 1) == cs.contains.loc[units].to_numpy()).all()
    zero, one = ax.get_xticks()[[-3, -1]]
    assert_allclose((ax.lines[0].get_xdata() - zero) / (one - zero), cs.pvalues[units], atol=1e-12)


def assert_labels_apart(ax):
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))


@pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")
@pytest.mark.parametrize("n_groups", [2, 5, 12])
def test_p_values_are_read_off_a_scale_beside_the_sets(n_groups):
    cs = model(DATA, n_groups=n_groups).fit().membership_cs(critical_values="sns")
    ax = cs.plot().axes[0]
    assert_labels_apart(ax)
    zero, half, one = ax.get_xticks()[n_groups:]
    assert ax.images[0].get_extent()[1] < zero < one < ax.get_xlim()[1]
    assert half == pytest.approx((zero + one) / 2)
    points, level = ((np.asarray(line.get_xdata()) - zero) / (one - zero) for line in ax.lines[:2])
    names = [label.get_text() for label in ax.get_yticklabels()]
    assert_allclose(points, cs.pvalues.rename(str)[names], atol=1e-12)
    assert_allclose(level, 0.05)


def test_the_coefficient_panels_widen_for_many_groups():
    data = make_panel(0, n_units=60, n_periods=10)
    res = model(data, n_groups=20).fit(membership={unit: unit % 20 + 10 for unit in range(60)}, cov_type="robust")
    for ax in res.plot_coefficients().axes:
        assert_labels_apart(ax)


def test_many_units_are_not_named():
    (ax,) = model(make_panel(n_units=5000)).fit().membership_cs().plot().axes
    assert len(ax.get_yticklabels()) == 3


def test_coefficients_and_paths():
    res = model(make_panel(paths=True), "y ~ x1 + x2 + GroupTimeEffects").fit()
    (ax,) = res.plot_coefficients("x2", alpha=0.1).axes
    intervals = [collection.get_segments()[0][:, 1] for collection in ax.collections]
    assert_allclose(intervals, res.conf_int(0.1).filter(like="x2", axis=0))
    assert_allclose([line.get_ydata() for line in res.plot_time_effects().axes[0].lines], res.time_effects.T)
    with pytest.raises(OptionError, match="no time effects"):
        model(DATA).fit().plot_time_effects()


@pytest.mark.parametrize("kind", ["group", "pvalue", "cardinality"])
def test_tile_maps_by_name_code_or_fips(kind):
    spellings = (
        [s.name.upper() for s in STATES],
        [s.postal for s in STATES],
        [s.fips for s in STATES],
        [f"{s.fips:02d}" for s in STATES],
    )
    fills = [
        [patch.get_facecolor() for patch in set_for(labels).plot_map(kind).axes[0].patches] for labels in spellings
    ]
    assert len(fills[0]) == 51
    assert all(each == fills[0] for each in fills)
    if kind != "pvalue":
        values = set_for(range(18)).to_frame().eval("2 * group + (cardinality > 1)" if kind == "group" else kind)
        assert len(set(zip(values, fills[0], strict=False))) == values.nunique() == len(set(fills[0][:18])) > 1


def test_maps_of_other_places():
    import geopandas
    from shapely import box

    cs = set_for([f"place {i:02d}" for i in range(18)])
    with pytest.raises(DataError, match=r"'place 00'.*geodata="):
        cs.plot_map()
    shapes = geopandas.GeoDataFrame({"name": cs.sets.index[::-1]}, geometry=[box(i, 0, i + 1, 1) for i in range(18)])
    shades = (2 * cs.membership + cs.pinned)[::-1]
    for figure in (cs.plot_map(geodata=shapes, on="name"), cs.plot_map(geodata=shapes.set_index("name"))):
        colours = np.concatenate([each.get_facecolors() for each in figure.axes[0].collections])
        assert (
            len(set(zip(map(tuple, colours), shades, strict=True)))
            == len(set(map(tuple, colours)))
            == shades.nunique()
            > 3
        )
    with pytest.warns(DataWarning, match="'place 17'"):
        cs.plot_map("pvalue", geodata=shapes.iloc[1:], on="name")
    with pytest.raises(DataError, match="on="):
        cs.plot_map(geodata=shapes)


def test_without_matplotlib_the_error_names_the_extra():
    script = """
import sys
sys.modules["matplotlib"] = None
import gpanel
data = gpanel.datasets.counties()
cs = gpanel.GroupedPanelOLS.from_formula("lemp ~ lmw", data, 2, entity="county", time="quarter").fit().membership_cs()
print(cs.summary())
cs.plot()
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "Confidence Set" in run.stdout
    assert "ImportError: Figures need matplotlib, which comes with the extra gpanel[plot]" in run.stderr


def test_every_state_has_a_tile_of_its_own_on_the_map():
    places = {state.postal: (state.column, state.row) for state in STATES}
    assert len(set(places.values())) == 51
    assert all(0 <= column <= 10 and 0 <= row <= 7 for column, row in places.values())
    for west, east in [("WA", "ID"), ("CA", "UT"), ("KS", "VA"), ("OH", "NJ")]:
        assert places[west][0] < places[east][0]
    for north, south in [("WA", "OR"), ("ND", "TX"), ("ME", "FL")]:
        assert places[north][1] < places[south][1]
