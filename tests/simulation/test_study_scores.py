"""A coverage study's numbers, against the same panels fitted and scored one at a time."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from printed import assert_prints_rows

from gpanel.simulation import Design, Method, coverage_study

pytestmark = pytest.mark.filterwarnings("ignore::gpanel.InferenceWarning")

SLOPES = np.array([[1.0], [0.0], [0.5]])
N_UNITS = 30
N_DRAWS = 8
# A level of one half lets some draws miss the truth.
METHODS = {
    "search": Method(fit={"n_starts": 4}, cs={"alpha": 0.5}, test_estimate=True),
    "truth": Method(start="truth", cs={"alpha": 0.5, "simultaneous": False}, test_estimate=True),
    "oracle": Method(start="oracle", cs={"alpha": 0.5, "bandwidth": 2.0}, test_estimate=True),
}


def score(design, panel, method):
    """One draw's scores, and the size of each unit's set."""
    ours = design.model(panel.data)
    labels = (1, 2, 3)
    if method.start == "search":
        res = ours.fit(**method.fit)
        labels = max(
            permutations(labels), key=lambda order: (np.take(order, panel.membership - 1) == res.membership).sum()
        )
    else:
        res = ours.fit(start=panel.membership) if method.start == "truth" else ours.evaluate(SLOPES)
    cs = res.membership_cs(**method.cs)
    true_groups = np.take(labels, panel.membership - 1)
    covered = [group in members for group, members in zip(true_groups, cs.sets, strict=True)]
    joint = method.cs.get("simultaneous", True)
    sizes = cs.sets.map(len)
    scores = {
        "coverage": all(covered) if joint else np.mean(covered),
        "cardinality": sizes.mean(),
        "naive": list(res.membership) == list(true_groups),
        "bandwidth": cs.bandwidth,
        "n_tested": N_UNITS if joint else 1,
        "estimate_kept": np.mean([cs.statistics[g][i] <= cs.critical_values[g][i] for i, g in res.membership.items()]),
        "squared_error": np.sum((res.group_params.loc[list(labels)].to_numpy() - SLOPES) ** 2) / np.sum(SLOPES**2),
    }
    return scores, sizes


@pytest.fixture(scope="module")
def replayed():
    """The study, the scores that each method should get, and its units' set sizes and noise levels."""
    panels = []

    class RecordingDesign(Design):
        def simulate(self, seed=None):
            panels.append(super().simulate(seed))
            return panels[-1]

    design = RecordingDesign(n_units=N_UNITS, n_periods=40, slopes=SLOPES.tolist(), sigma=0.1, regressor_rho=0.3)
    study = coverage_study(design, METHODS, n_draws=N_DRAWS, seed=0, n_jobs=1)
    scores = {}
    units = {}
    for name, method in METHODS.items():
        draws, sizes = zip(*(score(design, panel, method) for panel in panels), strict=True)
        scores[name] = pd.DataFrame(list(draws), dtype=float)
        units[name] = pd.DataFrame(
            {
                "draw": np.repeat(range(N_DRAWS), N_UNITS),
                "cardinality": np.concatenate(sizes),
                "noise": np.concatenate([panel.noise for panel in panels]),
            }
        )
    return study, scores, units


def standard_error(values):
    return np.std(values, ddof=1) / np.sqrt(N_DRAWS)


def test_scores_of_each_draw(replayed):
    study, scores, _ = replayed
    assert study.n_draws == N_DRAWS
    for name, expected in scores.items():
        assert_allclose(study.draws.loc[name][expected.columns], expected, rtol=1e-9)
    assert (pd.concat(scores).nunique() > 1).all()


@pytest.mark.parametrize("name", METHODS)
def test_means_and_their_standard_errors(replayed, name):
    study, scores, _ = replayed
    row = study.table.loc[name]
    for column, values in scores[name].drop(columns="squared_error").items():
        assert_allclose(row[[column, f"{column}_se"]], [values.mean(), standard_error(values)], atol=1e-12)
    assert row["error"] == pytest.approx(np.sqrt(scores[name]["squared_error"].mean()))


def test_the_standard_error_of_the_root_follows_the_delta_method(replayed):
    study, scores, _ = replayed
    squares = scores["search"]["squared_error"]
    assert study.table["error_se"]["search"] == pytest.approx(standard_error(squares) / (2 * np.sqrt(squares.mean())))
    assert study.table["error_se"]["oracle"] == 0


def test_the_headline_numbers_are_the_first_methods(replayed):
    study, scores, _ = replayed
    first = scores["search"]
    assert study.coverage == pytest.approx(first["coverage"].mean())
    assert study.coverage_se == pytest.approx(standard_error(first["coverage"]))
    assert study.cardinality == pytest.approx(first["cardinality"].mean())


def test_sizes_by_unit_and_by_noise(replayed):
    study, _, units = replayed
    for name, expected in units.items():
        assert_allclose(study.unit_sizes(name)[expected.columns], expected)
        quintiles = expected.sort_values("noise")["cardinality"].to_numpy().reshape(5, -1)
        assert_allclose(study.by_noise_quintile().loc[name], quintiles.mean(axis=1))


def test_summary(replayed):
    study, scores, _ = replayed
    shown = ["coverage", "cardinality", "naive", "bandwidth"]
    rows = [
        [name, *(f"{draws[column].mean():.3f} ({standard_error(draws[column]):.3f})" for column in shown)]
        for name, draws in scores.items()
    ]
    assert_prints_rows(study.summary(), [["method", *shown], *rows])
    assert f"{N_DRAWS} simulated panels" in " ".join(study.summary().notes)
