"""The number of groups."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import make_panel, model, plain_panel

from gpanel import ConvergenceWarning, OptionError


def white_noise(data):
    """The BIC's penalty is sized for errors without serial correlation, and for T well above N."""
    return np.random.default_rng(1).normal(size=len(data))


DATA = make_panel(0, n_units=15, n_periods=80, noise=0).assign(y=lambda d: d["y"] + white_noise(d))


@pytest.mark.parametrize("criterion", ["ssp", "bic"])
@pytest.mark.parametrize("options", [{}, {"method": "classo", "penalty": 0.5}], ids=["kmeans", "classo"])
def test_finds_three_groups(criterion, options):
    selection = model(DATA, n_groups=None).select_n_groups(range(1, 6), criterion, **options)
    assert selection.n_groups == 3
    assert selection.best.params.equals(model(DATA).fit(**options).params)
    assert "chosen" in selection.summary().tables[1].data[3]


def test_criteria_follow_their_formulas():
    table = model(DATA, common="w").select_n_groups([1, 2, 3, 4]).table
    groups, n = np.arange(1, 5), 1200
    ssr = np.array([model(DATA, n_groups=g, common="w").fit().ssr for g in groups])
    counted = 2 * groups + 1 + 15 + 15
    assert_allclose(table["ssp"], np.log(ssr / n) + 2 / 3 * 2 * groups / np.sqrt(n))
    assert_allclose(table["bic"], ssr / n + ssr[-1] / (n - counted[-1]) * counted * np.log(n) / n)


def test_no_number_given():
    res = model(DATA, n_groups=None).fit()
    assert res.n_groups == 3
    assert "chose the number of groups" in " ".join(res.summary().notes)
    paths = model(
        make_panel(1, n_units=90, noise=0.3, paths=True).assign(
            y=lambda d: 3 * np.sin(d["t"] * d["group"]) + white_noise(d)
        ),
        "y ~ GroupTimeEffects + EntityEffects",
        None,
    )
    assert paths.fit().n_groups == 3
    with pytest.raises(OptionError, match="'bic'"):
        paths.select_n_groups([1, 2], "ssp")


@pytest.mark.parametrize("candidates", [[1, 2], [3, 4, 5]])
def test_a_choice_at_the_edge_warns(candidates):
    with pytest.warns(ConvergenceWarning, match="edge"):
        model(DATA).select_n_groups(candidates)


def test_one_group_is_no_edge():
    assert model(make_panel(2, n_periods=60, n_groups=1)).select_n_groups([1, 2, 3]).n_groups == 1


@pytest.mark.filterwarnings("error::gpanel.InferenceWarning")
def test_a_single_candidate_is_no_choice_to_warn_of():
    assert model(make_panel(0, n_units=36, n_periods=30)).select_n_groups([3], method="kmeans").n_groups == 3


@pytest.mark.parametrize(("n_units", "noise"), [(150, 0.5), (150, 3.0), (900, 1.0)])
def test_fit_makes_the_choice_of_the_full_table(n_units, noise):
    ours = model(make_panel(1, n_units=n_units, n_periods=40, noise=noise), n_groups=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        assert ours.fit().params.equals(ours.select_n_groups().best.params)


@pytest.mark.parametrize("effects", ["EntityEffects + GroupTimeEffects", "GroupTimeEffects"])
@pytest.mark.parametrize("n_paths", [1, 2])
def test_group_paths_are_charged_for(n_paths, effects):
    data = plain_panel(60, 20)
    paths = 2 * np.random.default_rng(1).normal(size=(n_paths, 21))
    data["y"] += paths[data["id"] % n_paths, data["t"]]
    selection = model(data, f"y ~ x + {effects}", None).select_n_groups(range(1, 6))
    assert (selection.criterion, selection.n_groups) == ("bic", n_paths)
