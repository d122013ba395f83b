"""Summaries and figures claim no group for a unit that the data cannot place, and none at all with one group."""

import numpy as np
import pandas as pd
import pytest
from panels import PUBLIC_DATA, model, needs_public_data, reloaded, two_slopes
from printed import assert_prints_facts, assert_prints_rows

from gpanel import GroupedEstimates, GroupedPanelOLS, compare_sets
from gpanel.report.us_states import STATES

pytestmark = [pytest.mark.usefixtures("pyplot"), pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")]

NAMES = [state.postal for state in STATES]
CONSTANT = NAMES[3:40:4]
TWO_WAY = "y ~ x + EntityEffects + TimeEffects"


def states(n_groups=2):
    """Forty states in two clear groups. In ten of them x does not vary."""
    data = two_slopes(40, 120, noise=0.2).assign(id=lambda d: d["id"].map(dict(enumerate(NAMES))))
    constant = data["id"].isin(CONSTANT)
    data.loc[constant, "x"] = 1.0
    data.loc[constant, "y"] = 0.2 * data["e"]
    return model(data, TWO_WAY, n_groups)


def legend(figure):
    return [text.get_text() for text in (figure.legends or [figure.axes[0].get_legend()])[0].get_texts()]


def is_grey(colours):
    colours = np.asarray(colours)[..., :3]
    return (np.ptp(colours, axis=-1) < 1e-9) & (colours[..., 0] < 0.9)


@pytest.mark.parametrize(
    "options", [{}, {"method": "mixture"}, {"method": "classo", "penalty": 0.5}, {"weighting": "gls"}], ids=str
)
def test_they_are_counted_apart_after_every_estimator(options):
    res = states().fit(**options)
    for cs in (res.membership_cs(), reloaded(res).membership_cs()):
        assert_prints_facts(cs.summary(), {"Units": 40, "Pinned to one group": 30, "Cannot be placed": 10})
        assert {row[0] for row in cs.summary().tables[-1].full.rows if row[1] == "none"} == set(CONSTANT)
        assert "30 of 40 units pinned to one group; 10 cannot be placed" in repr(cs)
        assert cs.to_frame()["group"].equals(res.membership)
    assert_prints_facts(res.membership_cs(units=NAMES[7:2:-1]).summary(), {"Units": 5, "Cannot be placed": 2})
    assert "placed" not in str(res.membership_cs(units=NAMES[:3]).summary())


def test_they_are_drawn_apart():
    res = states().fit()
    cs = res.membership_cs()
    figure = cs.plot()
    assert {label.get_text() for label in figure.axes[0].get_yticklabels()[30:]} == set(CONSTANT)
    assert list(is_grey(figure.axes[0].images[0].get_array()).all(axis=1)) == [False] * 30 + [True] * 10
    assert "Cannot be placed (10)" in legend(figure)

    figure = res.plot_units()
    (ax,) = figure.axes
    assert {label.get_text() for label in ax.get_yticklabels()[30:]} == set(CONSTANT)
    assert [each.get_segments()[0][1, 1] for each in ax.collections[1::2]][-1] == 29.5
    assert legend(figure) == ["Group 1", "Group 2", "No own slope (10)"]


@pytest.mark.parametrize("kind", ["group", "pvalue", "cardinality"])
def test_they_are_grey_on_every_map(kind):
    import geopandas
    from shapely import box

    cs = states().fit().membership_cs()
    tiles = cs.plot_map(kind)
    assert list(is_grey([patch.get_facecolor() for patch in tiles.axes[0].patches])) == [n in CONSTANT for n in NAMES]
    shapes = geopandas.GeoDataFrame(index=NAMES[::-1], geometry=[box(i, 0, i + 1, 1) for i in range(51)])
    drawn = cs.plot_map(kind, geodata=shapes)
    colours = np.concatenate([each.get_facecolors() for each in drawn.axes[0].collections])
    assert list(is_grey(colours)) == [name in CONSTANT for name in shapes.index]
    assert legend(tiles)[-2:] == legend(drawn)[-2:] == ["Cannot be placed (10)", "No data"]


def test_among_many_units_they_have_a_block_of_their_own():
    data = two_slopes(150, 120, noise=0.2)
    data.loc[data["id"] >= 110, ["x", "y"]] = 0.0
    cs = model(data, "y ~ x + EntityEffects", 2).fit().membership_cs()
    labels = [label.get_text() for label in cs.plot().axes[0].get_yticklabels()]
    assert labels == ["Group 1\n55 units", "Group 2\n55 units", "Cannot be placed\n40 units"]
    assert_prints_rows(cs.summary(), [["1", 55, "36.7%"], ["2", 55, "36.7%"], ["cannot be placed", 40, "26.7%"]])


@needs_public_data
def test_states_that_never_passed_a_castle_law():
    data = pd.read_csv(PUBLIC_DATA / "castle.csv")
    ours = GroupedPanelOLS.from_formula("l_homicide ~ post | state + year", data, 2, entity="state", time="year")
    cs = ours.fit(method="classo", penalty=0.5).membership_cs()
    assert_prints_facts(cs.summary(), {"Cannot be placed": 29})
    assert is_grey([patch.get_facecolor() for patch in cs.plot_map().axes[0].patches]).sum() == 29


@pytest.mark.parametrize("fitted", ["least squares", "mixture", "estimates"])
def test_one_group_has_nothing_to_classify(fitted):
    if fitted == "estimates":
        estimates = pd.Series(np.random.default_rng(0).normal(size=40), NAMES[:40], name="effect")
        res = GroupedEstimates(estimates, pd.Series(1.0, estimates.index), n_groups=1).fit()
    else:
        res = states(1).fit(method="mixture" if fitted == "mixture" else "kmeans")
    cs = res.membership_cs()
    assert (cs.pvalues == 0).all()
    for report in (cs.summary(), cs.summary(title="Mine"), compare_sets([cs, cs])):
        assert report.as_text().splitlines()[2] == "With one group there is nothing to classify."
        assert not any(boast in report.as_text() for boast in ("0.000", "placed", "confidence,"))
    assert_prints_facts(cs.summary(), {"Pinned to one group": "n/a"})
    assert_prints_rows(compare_sets([cs, cs]), [["Pinned to one group", "n/a", "n/a"]])
    assert "nothing to classify" in repr(cs)
    assert "pinned" not in repr(cs)
    (ax,) = cs.plot().axes
    assert "nothing to classify" in ax.texts[0].get_text()
    assert not ax.lines
    for kind in ("group", "pvalue", "cardinality"):
        assert "nothing to classify" in cs.plot_map(kind).axes[0].get_legend().get_title().get_text()


def test_one_group_beside_two():
    report = compare_sets({"one": states(1).fit().membership_cs(), "two": states().fit().membership_cs()})
    assert_prints_rows(report, [["Pinned to one group", "n/a", 30], ["Cannot be placed", "n/a", 10]])
    assert any(note.startswith("one: With one group there is nothing to classify") for note in report.notes)
