"""The mixture of whole series, against dense matrices and SciPy's multivariate t."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import make_panel, model
from scipy import optimize, stats

from gpanel.simulation import Design
from gpanel.units.paths.em import Means, Point, climb, fit_means
from gpanel.units.paths.noise import Noise
from gpanel.units.paths.positions import _regressions
from gpanel.units.paths.search import one_group, search
from gpanel.units.paths.series import UnitSeries


def series(entity_effects, drop, **options):
    data = make_panel(n_units=24, n_periods=6, n_groups=2, noise=1.5, drop=drop, paths=True, **options)
    formula = "y ~ x1 + GroupTimeEffects" + " + EntityEffects" * entity_effects
    return UnitSeries.of(model(data, formula, common="w", unit="unit")._data.products), data


@pytest.mark.parametrize("drop", [0.0, 0.2])
@pytest.mark.parametrize("entity_effects", [False, True])
def test_the_density_is_a_multivariate_t(entity_effects, drop):
    data, rows = series(entity_effects, drop)
    noise = Noise(data, np.array([np.arctanh(0.6), np.log(3.0) * (not entity_effects), np.log(1.7), np.log(5.0)]))
    means = Means(np.array([[0.3]]), np.array([0.2]), np.arange(6.0)[None])
    point = Point(means, noise, np.ones(1))
    seen = np.broadcast_to(data.seen, (24, 6))
    periods = [frame["t"].to_numpy() for _, frame in rows.groupby("unit")]
    scatters = [(0.6 ** np.abs(t[:, None] - t)) / (1 - 0.36) for t in periods]
    level = 2.0 / max(np.linalg.inv(scatter).sum() for scatter in scatters)
    for unit, scatter in enumerate(scatters):
        errors = point.residuals[0, unit, seen[unit]]
        contrasts = np.diff(np.eye(len(errors)), axis=0) if entity_effects else np.eye(len(errors))
        law = stats.multivariate_t(shape=1.7 * contrasts @ (scatter + level) @ contrasts.T, df=5)
        assert point.logs[0, unit] == pytest.approx(law.logpdf(contrasts @ errors))


@pytest.mark.parametrize("drop", [0.0, 0.2])
@pytest.mark.parametrize("entity_effects", [False, True])
def test_no_general_optimiser_improves_on_the_maximum(entity_effects, drop):
    data, _ = series(entity_effects, drop)
    best, converged = climb(search(one_group(data, 100), 2, 16, np.random.default_rng(0)), 1000, 1e-9)

    def loss(move):
        slopes, common, paths, noise, share = np.split(move, [2, 3, 15, 19])
        means = Means(
            best.means.slopes + slopes[:, None], best.means.common + common, best.means.paths + paths.reshape(2, 6)
        )
        shares = best.shares + np.tanh(share) * [0.1, -0.1]
        return -Point(means, best.noise.with_vector(best.noise.vector + noise), shares).objective

    assert converged
    assert optimize.minimize(loss, np.zeros(20)).fun > -best.objective - 1e-3


def test_a_units_series_is_its_period_effects_beside_its_entities():
    data, frame = series(True, 0.2, nested=True)
    frame = frame.query("unit == 0")
    assert frame["id"].nunique() > 1
    design = np.eye(6)[frame["t"] - 1], frame["id"].to_numpy()[:, None] == frame["id"].unique()
    effects = np.linalg.lstsq(np.hstack(design), frame["x1"], rcond=None)[0][:6]
    assert abs(
        np.corrcoef(data.values[0, 0, data.seen[0]], effects[data.periods[0, data.seen[0]]])[0, 1]
    ) == pytest.approx(1, abs=1e-9)


def test_the_noise_does_not_collapse_onto_single_units():
    """Here 4 · 99 rows gain more from s → 0 than 12 units lose at ν = 2, so the likelihood has no maximum."""
    data = UnitSeries.of(
        model(make_panel(n_units=16, n_periods=100), "y ~ EntityEffects + GroupTimeEffects")._data.products
    )
    pooled = one_group(data, 100)
    noise = pooled.noise.with_vector(pooled.noise.vector - [0, 0, 3, 10])
    start = Point(Means(np.zeros((4, 0)), np.zeros(0), data.values[-1, :4]), noise, np.full(4, 0.25))
    end, converged = climb(start, 1000, 1e-5)
    assert converged
    assert end.noise.variance > 0.1 * pooled.noise.variance


@pytest.mark.parametrize("entity_effects", ["", " + EntityEffects"])
def test_the_paths_of_few_long_series_are_those_of_the_full_system(monkeypatch, entity_effects):
    data = make_panel(n_units=12, n_periods=50, drop=0.15, paths=True)
    series = UnitSeries.of(model(data, "y ~ x1 + GroupTimeEffects" + entity_effects)._data.products)
    noise = Noise.white(series, 1.0).with_vector(np.array([0.5, 1.0, 0.0, 2.0]))
    weights = np.random.default_rng(0).uniform(size=(2, 12))
    by_units = Point(fit_means(noise, weights), noise, np.full(2, 0.5))
    monkeypatch.setattr("gpanel.units.paths.whitening._FEW_UNITS", np.inf)
    assert by_units.logs == pytest.approx(Point(fit_means(noise, weights), noise, np.full(2, 0.5)).logs)


def test_many_long_series_of_unequal_noise_converge_in_few_steps():
    design = Design(n_units=400, n_periods=100, slopes=[[1.0], [0.0]], rho=0.25, entity_effects=True, path_gap=1)
    data = UnitSeries.of(design.model(design.simulate(0).data)._data.products)
    assert climb(one_group(data, 25), 1, 0.01)[1]


def test_a_unit_is_placed_among_paths_that_were_fitted_without_it():
    rows = make_panel(n_units=12, n_periods=30, n_groups=2, noise=1.5, paths=True)
    data = UnitSeries.of(model(rows, "y ~ GroupTimeEffects")._data.products)
    point, _ = climb(search(one_group(data, 100), 2, 16, np.random.default_rng(0)), 1000, 1e-9)
    roots, z_scores, _, _ = _regressions(point, True)
    coordinates = []
    for unit in range(12):
        without = Point(fit_means(point.noise, point.weights * (np.arange(12) != unit)), point.noise, point.shares)
        first, second = without.whitened[:, unit]
        coordinates.append((first - second) @ first / ((first - second) @ (first - second)))
    ratios = z_scores[:, 0] / roots[:, 0, 0] / coordinates  # the coordinate's unit of length is arbitrary
    assert_allclose(ratios, ratios[0], rtol=1e-4)  # EM stops with weights that are one step ahead of the paths
