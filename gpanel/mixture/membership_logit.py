"""A multinomial logit of the latent group on the units' characteristics z_i (Bakk and Kuha 2018).

With each unit's densities f_ig held at the fit's, it maximises

    Σ_i log Σ_g π_ig·f_ig,    π_ig ∝ exp(z_i'β_g),    β_1 = 0

Up to a factor that no β moves, f_ig is the fit's probability over the group's mean share. With H the information on
β, and C its block with the fit's parameters ψ, the covariance is H⁻¹ + H⁻¹·C·Var(ψ̂)·C'·H⁻¹.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from gpanel._typing import Bools, Floats
from gpanel.mixture.covariance import local_covariance
from gpanel.mixture.fit import MixtureFit
from gpanel.mixture.likelihood import Derivatives
from gpanel.mixture.parameters import Shares, multinomial_variance

_RIDGE = 1e-8  # on coefficients of covariates of size 1. It keeps a maximum at infinity in reach
_UNBOUNDED = 100.0  # such a coefficient's standard error, from which the data does not bound it
_SOLVED = 1e-9  # the size of the gradient


@dataclass(frozen=True, eq=False)
class LogitFit:
    """β for all groups but the first, as (groups − 1, k), and the covariance of its entries.

    Both are NaN for a coefficient that is infinite at the maximum.
    """

    coefficients: Floats
    covariance: Floats


class _Point:
    """The likelihood at β, for ``densities`` (groups, units) and ``z`` (k, units)."""

    def __init__(self, vector: Floats, densities: Floats, z: Floats) -> None:
        self.shares = Shares(np.vstack([np.zeros(len(z)), vector.reshape(-1, len(z))]), z)
        with np.errstate(divide="ignore"):
            joint = self.shares.logs + np.log(densities)
        by_unit = np.logaddexp.reduce(joint)
        self.posterior = np.exp(joint - by_unit)
        self.loss = _RIDGE * vector @ vector / 2 - by_unit.sum()
        self.gradient = _RIDGE * vector - self.shares.scores(self.posterior).sum(axis=1)[len(z) :]

    @property
    def information(self) -> Floats:
        z = self.shares.covariates
        missing = multinomial_variance(self.posterior, z)
        whole = multinomial_variance(np.exp(self.shares.logs), z) - missing
        return np.asarray(whole[len(z) :, len(z) :] + _RIDGE * np.eye(len(self.gradient)))


def membership_logit(probabilities: Floats, z: Floats, used: Bools, mixture: MixtureFit | None) -> LogitFit:
    """From ``probabilities`` (groups, units), and ``z`` (k, units) of full rank on the units ``used``.

    Without a ``mixture`` the groups are known, and this is the ordinary multinomial logit.
    """
    n_groups = len(probabilities)
    densities = (probabilities / (1.0 if mixture is None else mixture.shares[:, None]))[:, used]
    # In these coordinates the covariates are uncorrelated and of size 1.
    triangle = np.asarray(np.linalg.qr(z[:, used].T / np.sqrt(used.sum()), mode="r"))
    to_user = np.kron(np.eye(n_groups - 1), np.linalg.inv(triangle))
    standardised = np.linalg.solve(triangle.T, np.where(used, z, 0.0))

    def at(vector: Floats) -> _Point:
        return _Point(vector, densities, standardised[:, used])

    def loss_and_gradient(vector: Floats) -> tuple[float, Floats]:
        point = at(vector)
        return point.loss, point.gradient

    vector = optimize.minimize(
        loss_and_gradient,
        np.zeros(len(to_user)),
        jac=True,
        hess=lambda vector: at(vector).information,
        method="trust-exact",
        options={"gtol": _SOLVED},
    ).x
    point = at(vector)
    values, axes = np.linalg.eigh(point.information)
    is_flat = values < _UNBOUNDED**-2
    covariance = axes[:, ~is_flat] / values[~is_flat] @ axes[:, ~is_flat].T
    if mixture is not None:
        from_fit = _from_first_step(mixture, Shares(point.shares.logits, standardised), point.posterior, used)
        covariance = covariance + covariance @ from_fit @ covariance
    moved = np.linalg.norm(to_user @ axes[:, is_flat], axis=1) > np.linalg.norm(to_user, axis=1) / _UNBOUNDED
    unknown = np.where(moved, np.nan, 0.0)
    coefficients = (to_user @ vector + unknown).reshape(n_groups - 1, -1)
    return LogitFit(coefficients, to_user @ covariance @ to_user.T + unknown + unknown[:, None])


def _from_first_step(mixture: MixtureFit, shares: Shares, posterior: Floats, used: Bools) -> Floats:
    """C·Var(ψ̂)·C'."""
    units = mixture.units
    assert units is not None
    first = units.likelihood(units.shares, mixture.probabilities, mixture.outliers)
    centres, _, _, logits = first.at.slices
    psi = slice(0, logits.start)
    variance = local_covariance(first)[psi, psi]
    variance[centres, centres] += units.widening
    probabilities = mixture.probabilities.copy()
    probabilities[:, used] = posterior
    information = Derivatives(units.likelihood(shares, probabilities, ~used)).information
    cross = information[logits.start + len(shares.covariates) :, psi]
    return np.asarray(cross @ variance @ cross.T)
