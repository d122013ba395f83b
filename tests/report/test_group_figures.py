import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import make_panel, model, reloaded, truth

from gpanel import DataError, OptionError

DATA = make_panel(n_units=30, drop=0.1)
DATA["event"] = (DATA["t"] - 4 - DATA["id"] % 4).clip(-3, 3)
DATA["treated"] = 1 * (DATA["id"] % 5 > 0)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def lines(figure):
    return {line.get_label(): line for line in figure.axes[0].lines if not line.get_label().startswith("_")}


def test_an_event_study_draws_each_groups_coefficients_about_the_base():
    res = model(DATA, "y ~ C(event, Treatment(-1)) + x1 + EntityEffects").fit(membership=truth(DATA))
    figure = res.plot_event_study("event", alpha=0.1)
    drawn = lines(figure)
    names = [f"C(event, Treatment(-1))[T.{level}][g2]" for level in (-3, -2, 0, 1, 2, 3)]
    assert_allclose(drawn["Group 2 (n = 10)"].get_xydata().T, [range(-3, 4), np.insert(res.params[names], 2, 0)])
    assert_allclose(drawn["Base, set to 0"].get_xydata(), [[-1, 0]])
    bars = np.array(figure.axes[0].collections[1].get_segments())[:, :, 1]
    assert_allclose(np.delete(bars, 2, axis=0), res.conf_int(0.1).loc[names])
    assert figure.axes[0].get_xlabel() == "event"


def test_an_event_study_takes_an_interaction_or_a_common_term():
    res = model(DATA, "y ~ x1 + EntityEffects", common="C(event):x2").fit(membership=truth(DATA))
    assert_allclose(lines(res.plot_event_study("C(event):x2"))["All groups"].get_ydata(), res.common_params)


def test_an_event_study_needs_one_categorical_term():
    res = model(DATA, "y ~ C(event) + C(event):x2 + x1 + EntityEffects").fit(membership=truth(DATA))
    assert len(lines(res.plot_event_study("C(event)"))) == 4
    for term, pattern in (("x1", "names none"), ("event", "names 2")):
        with pytest.raises(OptionError, match=pattern):
            res.plot_event_study(term)


def test_groups_are_drawn_by_their_mean_paths():
    res = model(DATA).fit()
    expected = DATA.groupby(["t", DATA["id"].map(res.membership)])["w"].mean().unstack()
    for figure in (res.plot_groups("w"), reloaded(res).plot_groups("w * 1", DATA.sample(frac=1, random_state=0))):
        assert_allclose(np.transpose([line.get_ydata() for line in lines(figure).values()]), expected)
    with pytest.raises(DataError, match="numeric"):
        res.plot_groups("C(region)")


def test_a_unit_counts_once_and_by_its_probability():
    data = make_panel(n_units=30, nested=True, noise=2.0)
    res = model(data, unit="unit").fit(method="soft")
    weights = res.membership_probabilities
    expected = data.groupby(["t", "unit"])["w"].mean().unstack() @ weights / weights.sum()
    assert_allclose(np.transpose([line.get_ydata() for line in lines(res.plot_groups("w")).values()]), expected)
