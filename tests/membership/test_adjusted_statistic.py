"""The whole adjusted statistic, W included, computed with dense matrices as docs/method.md states it."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import dummies, kernel_matrix, literal_residuals, make_panel, model, truth
from scipy import linalg, stats
from statsmodels.tools.numdiff import approx_fprime_cs, approx_hess_cs

pytestmark = [pytest.mark.usefixtures("one_blas_thread"), pytest.mark.filterwarnings("ignore::gpanel.InferenceWarning")]

BANDWIDTH = 3.0
MOST_LOST = 0.9


@dataclass
class Unit:
    """One unit's weighted rows: u(g) by column, X clear of the entity dummies, M, K and the distances in time."""

    u: np.ndarray
    x: np.ndarray
    maker: np.ndarray
    kernel: np.ndarray
    distance: np.ndarray
    same_entity: np.ndarray

    @property
    def e(self):
        return self.maker @ self.u[:, 0]

    def working(self, rho):
        return rho**self.distance * self.same_entity


def residual_maker(columns):
    return np.eye(len(columns)) - columns @ np.linalg.pinv(columns)


def dense_unit(rows, res):
    root = np.sqrt(rows[["total_weight"]].to_numpy())
    x = rows[res.group_params.columns].to_numpy() * root
    levels = dummies(rows["id"]) * root * (res.entity_effects is not None)
    periods = rows["t"].to_numpy()
    entities = rows["id"].to_numpy()
    return Unit(
        u=literal_residuals(rows, res, "total_weight"),
        x=residual_maker(levels) @ x,
        maker=residual_maker(np.hstack([x, levels])),
        kernel=kernel_matrix(rows, BANDWIDTH),
        distance=np.abs(periods[:, None] - periods),
        same_entity=entities[:, None] == entities,
    )


def pooled_autocorrelation(units):
    products = []
    for unit in units:
        standardised = unit.e / np.sqrt(np.mean(unit.e**2))
        adjacent = np.triu((unit.distance == 1) & unit.same_entity)
        products.extend(np.outer(standardised, standardised)[adjacent])
    return np.mean(products)


def own_slopes(unit, first_group_slopes, rho):
    """The unit's own OLS slopes, and their precision under the working model."""
    working = unit.working(rho)
    projection = np.linalg.pinv(unit.x)
    variance = unit.e @ unit.e / np.trace(unit.maker @ working)
    slopes = first_group_slopes + projection @ unit.u[:, 0]
    return slopes, np.linalg.inv(variance * projection @ working @ projection.T)


def slope_errors(units, res, rho):
    """S_g for each group, from numerical derivatives of the mixture's likelihood, and the largest share lost."""
    theta = res.group_params.to_numpy()
    own = [own_slopes(unit, theta[0], rho) for unit in units]
    slopes = np.array([each[0] for each in own])
    precisions = np.array([each[1] for each in own])
    sizes = res.group_sizes.to_numpy()

    def densities(vector):
        gaps = slopes[:, None] - vector.reshape(theta.shape)
        return sizes * np.exp(-np.einsum("iga,iab,igb->ig", gaps, precisions, gaps) / 2)

    def log_likelihood(vector):
        return np.log(densities(vector).sum(axis=1)).sum()

    chances = densities(theta) / densities(theta).sum(axis=1, keepdims=True)
    complete = linalg.block_diag(*np.einsum("ig,iab->gab", chances, precisions))
    observed = -approx_hess_cs(theta.ravel(), log_likelihood, epsilon=1e-5)
    lost, directions = linalg.eigh(complete - observed, complete)
    inverse_information = directions @ np.diag(1 / (1 - np.minimum(lost, MOST_LOST))) @ directions.T
    step = inverse_information @ approx_fprime_cs(theta.ravel(), log_likelihood).ravel()
    bound = 2 * (np.outer(step, step) + inverse_information)
    places = np.arange(theta.size).reshape(theta.shape)
    return [bound[np.ix_(place, place)] for place in places], lost.max()


def moment(unit, g, h, rho, slope_error):
    """D and its degrees of freedom."""
    z = unit.u[:, g] - unit.u[:, h]
    working = unit.working(rho)
    sandwich = (z * unit.e) @ unit.kernel @ (z * unit.e)
    v = sandwich * (z @ working @ z) / (z @ (unit.kernel * (unit.maker @ working @ unit.maker)) @ z)
    w = (unit.x.T @ z) @ slope_error @ (unit.x.T @ z)
    df = (z @ z) ** 2 / (z**2 @ unit.kernel**2 @ z**2)
    return unit.u[:, g] @ z / np.sqrt(v + w), np.clip(df, 1, np.trace(unit.maker))


def assert_matches_dense(data, res, weights):
    """Compare every table of the set, and return the largest share of information lost."""
    unit_weights = 1.0 if res.unit_weights is None else data["unit"].map(res.unit_weights)
    data = data.assign(total_weight=unit_weights * (data[weights] if weights else 1.0))
    units = [dense_unit(rows, res) for _, rows in data.groupby("unit")]
    rho = pooled_autocorrelation(units)
    errors, lost = slope_errors(units, res, rho)

    rivals = res.n_groups - 1
    found = np.array(
        [[moment(unit, g, h, rho, errors[g]) for g, h in permutations(range(res.n_groups), 2)] for unit in units]
    ).reshape(len(units), res.n_groups, rivals, 2)
    tails = stats.t.sf(found[..., 0], found[..., 1])
    decisive = np.take_along_axis(found, tails.argmin(axis=2)[..., None, None], axis=2)[:, :, 0]
    q = np.minimum(1, rivals * tails.min(axis=2))
    estimated = dummies(res.membership).astype(bool)

    cs = res.membership_cs(0.1, variance="adjusted", bandwidth=BANDWIDTH)
    assert_allclose(cs.statistics, decisive[..., 0], rtol=1e-6)
    assert_allclose(cs.critical_values, stats.t.isf(0.1 / len(units) / rivals, decisive[..., 1]), rtol=1e-6)
    assert_allclose(cs.tail_probabilities, q, rtol=1e-5)
    assert_allclose(cs.group_pvalues, np.minimum(1, len(units) * q), rtol=1e-5)
    assert_allclose(cs.pvalues, np.minimum(1, len(units) * np.where(estimated, 0, q).max(axis=1)), rtol=1e-5)
    assert (cs.contains.to_numpy() == (estimated | (len(units) * q >= 0.1))).all()
    return lost


@pytest.mark.parametrize("weighting", [{}, {"weighting": "inverse-variance"}], ids=["plain", "inverse-variance"])
@pytest.mark.parametrize(
    ("effects", "n_groups", "weights", "shape"),
    [
        ("0", 2, None, {}),
        ("EntityEffects", 3, None, {"drop": 0.1}),
        ("EntityEffects + TimeEffects", 3, "weight", {"drop": 0.1, "nested": True}),
    ],
    ids=["balanced", "gaps", "nested"],
)
def test_adjusted_set_against_dense_matrices(effects, n_groups, weights, shape, weighting):
    data = make_panel(0, n_units=21, n_periods=20, n_groups=n_groups, noise=1.5, **shape)
    ours = model(data, f"y ~ x1 + x2 + {effects}", n_groups, common="w", unit="unit", weights=weights)
    assert_matches_dense(data, ours.fit(**weighting), weights)


def test_the_information_lost_is_capped_where_groups_overlap():
    data = make_panel(0, n_units=24, n_periods=20, n_groups=2, noise=1.5)
    halves = truth(data) + 2 * (np.arange(24) >= 12)
    res = model(data, n_groups=4, unit="unit").fit(membership=halves)
    assert assert_matches_dense(data, res, None) > MOST_LOST
