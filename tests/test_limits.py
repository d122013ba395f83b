"""Sizes are checked before the memory is asked for."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from panels import grid, model, plain_panel, within_megabytes

from gpanel import DataError, FormulaError, GroupedEstimates, GroupedPanelGLM
from gpanel.grouping.kmeans.objectives import build_objective

DATA = plain_panel()


@pytest.mark.parametrize("effects", ["GroupTimeEffects", "GroupTimeEffects + EntityEffects"])
@pytest.mark.parametrize(("n_units", "n_periods"), [(100, 100), (200, 600)])
def test_group_paths_on_irregular_dates_are_refused(n_units, n_periods, effects):
    rng = np.random.default_rng(0)
    data = plain_panel(n_units, n_periods)
    data["t"] = np.concatenate([rng.choice(20_000, n_periods, replace=False) for _ in range(n_units)])
    with within_megabytes(300), pytest.raises(DataError, match="Coarsen the dates"):
        model(data, f"y ~ x + {effects}", 2).fit()
    with within_megabytes(300), pytest.raises(DataError, match="Coarsen the dates"):
        model(data, f"y ~ x + {effects}", 2).evaluate([[0.0], [1.0]])


@pytest.mark.usefixtures("pyplot")
def test_a_figure_of_very_many_units():
    data = plain_panel(200_000, 3)
    cs = model(data, "y ~ 0 + x", 2).evaluate([[0.0], [2.0]]).membership_cs(variance="robust")
    with within_megabytes(100):
        cs.plot().savefig(io.BytesIO())


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=50000)",
        "cr(x, df=50000)",
        "cc(x, df=50000)",
        "te(cr(x, df=400), cr(e, df=400))",
        "bs(x, degree=50000)",
        "bs(x, knots=np.linspace(-1, 1, 50000))",
        ":".join(f"I(x > {k / 40})" for k in range(30)),
        "*".join(f"I(x + {k})" for k in range(30)),
    ],
    ids=lambda terms: terms[:20],
)
def test_wide_terms_are_refused_first(terms):
    with within_megabytes(100), pytest.raises(DataError, match="past gpanel's limit"):
        model(DATA, f"y ~ {terms}", 1)


def test_the_adjusted_moments_are_refused_first():
    ours = model(plain_panel(13_000, 3), "y ~ 0 + x", 100).evaluate(np.arange(100.0))
    with pytest.raises(DataError, match=r"adjusted moments.* 520,000,000"):
        ours.membership_cs(variance="adjusted")


@pytest.mark.parametrize("effects", ["TimeEffects", "GroupTimeEffects"])
def test_the_search_knows_how_much_memory_an_assignment_takes(effects):
    data = plain_panel(400, 10)
    objective = build_objective(model(data, f"y ~ x + b + {effects}")._data.products)
    labels = np.random.default_rng(0).integers(8, size=(50, 400))
    tracemalloc.start()
    objective.assess(labels, 8, refit=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 1 / 3 < peak / (8 * len(labels) * objective.footprint(8)) < 3


def test_many_written_terms_run_or_are_refused():
    names = [f"v{place}" for place in range(1_200)]
    data = plain_panel(30, 30).join(pd.DataFrame(np.random.default_rng(0).normal(size=(900, 1_200)), columns=names))
    assert len(model(data, f"y ~ {' + '.join(names[:499])}", 1).fit().params) == 500
    with pytest.raises(DataError, match="past gpanel's limit"):
        model(data, f"y ~ {' + '.join(names)}", 1)
    for formula in (f"y ~ I({' + '.join(names)})", f"{' + '.join(names[:500])} ~ x"):
        with pytest.raises(FormulaError, match="as a column first"):
            model(data, formula, 1)


def test_a_matrix_of_many_terms_for_each_unit_is_refused_first():
    rng = np.random.default_rng(0)
    data = grid(1_000, 30).assign(c=rng.integers(300, size=30_000), y=rng.poisson(3, 30_000))
    linear = model(data, "y ~ C(c) + EntityEffects", 2)
    counts = GroupedPanelGLM.from_formula("y ~ C(c) + EntityEffects", data, 2, family="poisson", entity="id", time="t")
    estimates = pd.DataFrame(rng.normal(size=(2_000, 400)))
    calls = [
        linear.fit,
        lambda: linear.fit(method="soft"),
        counts.fit,
        lambda: GroupedEstimates(estimates, estimates**2),
    ]
    for call in calls:
        with within_megabytes(100), pytest.raises(DataError, match="Units × terms²"):
            call()
