"""The data generators, and small seeded coverage studies."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gpanel import OptionError, datasets, simulation
from gpanel.membership.coverage_check import DataGenerator
from gpanel.simulation import PAPER, RECOMMENDED, WEIGHTED, Design, Method, coverage_study


def errors_of(design, panel):
    data = panel.data
    slopes = design.group_params.loc[panel.membership[data["unit"]]].to_numpy()
    return (data["y"] - (data[["x1", "x2", "x3"]].to_numpy() * slopes).sum(axis=1)) / panel.noise[
        data["unit"]
    ].to_numpy()


@pytest.mark.parametrize("options", [{}, {"errors": "t5"}, {"heteroskedastic": True}], ids=str)
def test_the_generator_has_the_stated_moments(options):
    design = Design(n_units=3000, rho=0.5, sigma=0.2, **options)
    panel = design.simulate(0)
    errors, x = errors_of(design, panel), panel.data["x1"]
    assert_allclose([errors.std(), errors[panel.data["time"] == 0].std(), x.std() / 0.25], 1, atol=0.05)
    assert_allclose([errors.autocorr(), x.autocorr()], [0.49, 0.885], atol=0.02)
    assert_allclose([panel.noise.mean(), panel.noise.std()], [0.2, 0.2 / 2**0.5], rtol=0.05)
    assert (errors.kurt() > 0.5) == bool(options)
    assert_allclose(panel.membership.value_counts(normalize=True), 0.25, atol=0.03)


def test_the_model_of_a_design_recovers_its_coefficients():
    options = {
        "gaps": 0.1,
        "entities_per_unit": 2,
        "lagged_outcome": 0.4,
        "entity_effects": True,
        "time_effects": True,
        "common": True,
    }
    design = Design(sigma=0.001, **options)
    panel = design.simulate(1)
    res = design.model(panel.data).fit(start=panel.membership)
    assert_allclose(res.group_params, design.group_params, atol=2e-3)
    assert res.common_params["w"] == pytest.approx(0.5, abs=1e-3)
    assert panel.data["entity"].nunique() > 60


def test_the_papers_designs():
    assert len(set(simulation.main_designs())) == 36
    assert np.linalg.matrix_rank(simulation.regularisation_design(0, 50, 60).slopes) == 1
    # The distances that the paper prints for T = 60.
    distances = [
        np.linalg.norm(np.subtract(*simulation.weak_separation_design(e, 50, 60).slopes)) for e in (0.25, 0, -0.25)
    ]
    assert_allclose(distances, [0.43, 0.16, 0.06], atol=0.01)
    with pytest.raises(OptionError, match="rho"):
        Design(rho=1)


def test_coverage_needs_the_variance_and_the_bonferroni_step():
    methods = {
        "weighted": WEIGHTED,
        "paper": PAPER,
        "hac": Method(start="oracle"),
        "no serial correlation": Method(start="oracle", cs={"variance": "robust"}),
    }
    study = coverage_study(
        Design(n_units=40, n_periods=100, rho=0.5, sigma=0.2), methods, n_draws=150, seed=0, progress=False
    )
    table = study.table
    # 0.90 is three Monte Carlo standard errors below the nominal level.
    assert table.loc["weighted", "coverage"] >= 0.90
    assert table.loc["weighted", "cardinality"] < 3
    assert table.loc["hac", "coverage"] >= 0.80
    assert table.loc["no serial correlation", "coverage"] < 0.5
    assert table.loc["paper", "coverage"] < table.loc["weighted", "coverage"]
    assert table["naive"].max() < 0.1
    share = table.loc["paper", "coverage"]
    assert table.loc["paper", "coverage_se"] == pytest.approx(np.sqrt(share * (1 - share) / 149))
    assert study.by_noise_quintile().loc["weighted"].is_monotonic_increasing


def test_labels_are_aligned_to_the_truth():
    design = Design(n_units=20, n_periods=40, sigma=0.002)
    table = coverage_study(design, {"a": PAPER, "b": Method(fit={"method": "classo", "penalty": 0.5})}, n_draws=3).table
    assert table.loc["a", "naive"] == table.loc["a", "coverage"] == 1
    assert table.loc["a", "error"] < 0.01
    assert table.loc["b", "error"] < 0.2


def test_the_check_recovers_noise_levels_and_serial_correlation():
    design = Design(n_units=400, rho=0.5, gaps=0.1, entity_effects=True)
    panel = design.simulate(2)
    res = design.model(panel.data).fit(membership=panel.membership)
    world = DataGenerator.of(res._state)
    assert np.median(world.noise_levels / panel.noise) == pytest.approx(1, abs=0.03)
    assert world.panel.rho == pytest.approx(0.5, abs=0.02)


def test_the_check_keeps_what_entities_and_periods_share():
    design = Design(rho=0.6, entities_per_unit=4, noise="equal", shared_noise=0.4, entity_effects=True)
    panel = design.simulate(2)
    world = DataGenerator.of(design.model(panel.data).fit(method="mixture")._state)
    errors = panel.data.assign(e=world.draw(np.random.default_rng(0))[2])
    by_cell = errors.groupby(["unit", "time"])["e"]
    assert by_cell.first().corr(by_cell.last()[by_cell.size() > 1]) == pytest.approx(0.4, abs=0.08)
    assert errors["e"].corr(errors.groupby("entity")["e"].shift()) == pytest.approx(0.6, abs=0.05)


def test_a_placebo_is_the_outcome_plus_known_groups():
    data = datasets.munnell().sort_values(["STATE", "YR"])
    design = simulation.Placebo(data, "np.log(GSP)", entity="STATE", time="YR", slope_sd=0.3)
    errors = []
    for seed in range(60):
        draw = design.simulate(seed)
        slopes = draw.unit_params.loc[draw.data["unit"]].to_numpy()
        noise = draw.data["y"] - (slopes * draw.data[["x1", "x2"]]).sum(axis=1)
        assert np.allclose(noise, design.scale * np.log(data["GSP"]))
        errors.append(design.model(draw.data).fit(membership=draw.membership).unit_params - draw.unit_params)
    assert np.median(np.std(errors, axis=0)) == pytest.approx(0.3, rel=0.1)


def test_a_placebo_hands_real_regressors_to_other_units():
    data = datasets.munnell()
    design = simulation.Placebo(data, "UNEMP", entity="STATE", time="YR", regressors=["np.log(PC)", "EMP"])
    drawn = design.simulate(0).data.pivot(index="time", columns="unit", values="x2")
    real = data.pivot(index="YR", columns="STATE", values="EMP")
    correlations = np.corrcoef(drawn.T, real.T)[:48, 48:]
    assert np.allclose(correlations.max(axis=1), 1)
    assert sorted(correlations.argmax(axis=1)) == list(range(48))
    assert (correlations.argmax(axis=1) != np.arange(48)).all()


def test_a_nested_placebo_hands_a_units_entities_those_of_one_other_unit_in_turn():
    sizes = [2, 3, 5, 4]
    owner = np.repeat(np.arange(4), sizes)
    real = np.random.default_rng(0).normal(size=(len(owner), 12))
    data = pd.DataFrame({"e": np.repeat(np.arange(14), 12), "t": np.tile(np.arange(12), 14), "x": real.ravel()})
    data = data.assign(u=owner[data["e"]], noise=np.random.default_rng(1).normal(size=len(data)))
    design = simulation.Placebo(data, "noise", entity="e", unit="u", time="t", regressors=["x"], slopes=[[0], [1]])
    drawn = design.simulate(0).data.pivot(index="entity", columns="time", values="x1")
    source = np.corrcoef(drawn, real)[:14, 14:].argmax(axis=1)
    donors = []
    for unit, size in enumerate(sizes):
        donors.append(owner[source[owner == unit][0]])
        assert list(source[owner == unit]) == list(np.resize(np.flatnonzero(owner == donors[-1]), size))
    assert sorted(donors) == [0, 1, 2, 3]
    assert (np.array(donors) != np.arange(4)).all()


def test_a_placebos_outcome_sees_the_callers_variables():
    factor = 4  # noqa: F841 (the outcome's expression reads it)
    plain = simulation.Placebo(datasets.munnell(), "UNEMP", entity="STATE", time="YR")
    scaled = simulation.Placebo(datasets.munnell(), "I(factor * UNEMP)", entity="STATE", time="YR")
    assert scaled.scale == pytest.approx(plain.scale / 4)


@pytest.mark.filterwarnings("ignore:Group .* only one cluster")
@pytest.mark.parametrize(
    ("design", "method", "works"),
    [
        (Design(n_periods=120), PAPER, True),
        (Design(rho=0.5, sigma=0.2), WEIGHTED, True),
        (Design(rho=0.5, sigma=0.2), PAPER, False),
    ],
)
def test_the_check_tracks_the_real_coverage(design, method, works):
    real = coverage_study(design, method, n_draws=80, seed=1, progress=False)
    fits = [design.model(design.simulate(seed).data).fit(**method.fit) for seed in range(8)]
    checks = [res.coverage_check(10, seed=seed, **method.cs) for seed, res in enumerate(fits)]
    coverage = np.mean([check.coverage for check in checks])
    assert np.mean([check.cardinality for check in checks]) == pytest.approx(real.cardinality, rel=0.1)
    if works:
        assert coverage == pytest.approx(real.coverage, abs=0.06)
    else:
        assert coverage == pytest.approx(real.coverage, abs=0.2)
    assert "truth of the draws is the mixture" in " ".join(checks[0].summary().notes)


@pytest.mark.parametrize("how", ["classo", "start", "membership", "evaluate"])
def test_the_check_repeats_every_kind_of_fit(how):
    design = Design(n_units=24, sigma=0.01, common=True, entities_per_unit=2, time_effects=True)
    panel = design.simulate(3)
    ours, named = design.model(panel.data), panel.membership.map("group {}".format)
    res = {
        "classo": lambda: ours.fit(method="classo", penalty=0.3).reassign(),
        "start": lambda: ours.fit(start=named),
        "membership": lambda: ours.fit(membership=named),
        "evaluate": lambda: ours.evaluate(design.group_params, design.common_params),
    }[how]()
    assert res.coverage_check(3, units=[1, 2, 3]).table[["coverage", "naive", "n_tested"]].iloc[0].tolist() == [1, 1, 3]


def test_the_weighted_procedure_is_not_presented_as_recommended():
    design = Design(n_units=24)
    default = coverage_study(design, n_draws=2, seed=1)
    named = coverage_study(design, {"paper": PAPER, "mine": RECOMMENDED}, n_draws=2, seed=1)
    assert RECOMMENDED is WEIGHTED
    assert default.table.loc["recommended"].equals(named.table.loc["mine"])
    for study, name in ((default, "weighted"), (named, "mine")):
        assert [row[0] for row in study.summary().tables[0].full.rows] == ["paper", name]
        assert study.notes[0].startswith(f"'{name}' is weighted least squares")
        assert "SOFT" in study.notes[0]
    assert "'recommended', which is not a recommendation" in default.notes[1]
    assert coverage_study(design, PAPER, n_draws=2, seed=1).notes == []


def test_a_designs_slopes_may_be_a_table():
    table = Design().group_params[:2]
    assert Design(slopes=table).simulate(0).data.equals(Design(slopes=table.to_numpy()).simulate(0).data)
