"""The bias that a lagged outcome gives each unit's own slopes. It differs with the unit's T, and could pass for groups.

With A_i the Gram matrix of the unit's regressors, it is −σ_i²·A_i⁺ times Σ_d h_i(d)·r(d) of
:mod:`gpanel.panel.dynamics`. r depends on the unit's lag coefficients, and its own estimates of those are too noisy.
So it takes their posterior means under one normal law for all units' slopes, which EM fits. No grouping enters.
"""

from __future__ import annotations

import numpy as np

from gpanel._typing import Floats
from gpanel.linalg import TINY, inverse_roots, with_ridge
from gpanel.linear.basis import slope_basis
from gpanel.mixture.one_normal import EM_ROUNDS, OneNormal
from gpanel.panel import Panel
from gpanel.panel.dynamics import Dynamics, hat_sums
from gpanel.tuning import LARGEST_LAG_BIAS
from gpanel.units.common_part import CommonPart
from gpanel.units.weighting import noise_variances


def correctable(panel: Panel) -> Dynamics | None:
    """The dynamics, if the units' own slopes include a lagged outcome's, and the formula for their bias holds."""
    if panel.rho or not panel.effects.entity or not panel.columns.lagged_outcomes:
        return None
    dynamics = Dynamics.of(panel, slope_basis(panel).kept)
    return dynamics if dynamics is not None and min(dynamics.columns) < panel.n_slopes else None


def lag_shifts(common: CommonPart) -> Floats | None:
    """What to add to the units' own coefficients on ``Basis.scaled_slopes``, as (units, p); None if nothing."""
    products = common.products
    panel = products.panel
    basis = products.basis
    if (dynamics := correctable(panel)) is None:
        return None
    squares, df, noisy = np.hstack([(own.squares, own.df, own.noisy) for own in common.own_regressions()])
    variances = noise_variances(squares, df, noisy > 0, float(common.size), pooled=False)
    gram = common.system.gram
    precisions = gram / variances[:, None, None]
    # A unit without noise of its own has no bias, though it borrows a variance.
    hats = panel.members.sum(hat_sums(panel, dynamics.reach), axis=0) * (noisy > 0)[:, None]
    loadings = basis.matrix[basis.columns.x][:, dynamics.columns]  # of the lagged outcomes in x*, and 0 if common
    centre = common.coefficients(np.zeros((1, products.n_slopes)), common.value).vector[list(dynamics.columns)]
    scores = np.einsum("iab,ib->ia", precisions, common.system.unit_fits()[0])  # V_i⁻¹·b_i

    # A lag that hardly varies would get a shift without bound, and such units could then pass for a group.
    lag_errors = np.einsum(
        "al,iab,bl->il", loadings, np.linalg.inv(with_ridge(precisions, precisions.mean(axis=0))), loadings
    )
    largest = LARGEST_LAG_BIAS * np.sqrt(panel.members.lengths[:, None] / (lag_errors + TINY))

    law = OneNormal.start(precisions)
    for _ in range(EM_ROUNDS):
        responses = dynamics.responses(_stable(centre + law.posterior_means @ loadings, dynamics))
        corrections = np.einsum("id,ild->il", hats, responses).clip(-largest, largest) @ loadings.T
        law = law.updated(precisions, scores + corrections)
    roots = inverse_roots(gram)
    shifts = variances[:, None] * np.einsum("ica,icb,ib->ia", roots, roots, corrections)
    return np.linalg.solve(basis.unscaled_coefficients(np.eye(products.n_slopes)).T, shifts.T).T


def _stable(lags: Floats, dynamics: Dynamics) -> Floats:
    """Explosive coefficients move to the nearest with a unit root."""
    filters, divisor = dynamics.filters.sum(axis=1), dynamics.divisor.sum()
    excess = (lags @ filters - divisor).clip(0)
    return np.asarray(lags - excess[:, None] * filters / (filters @ filters + TINY))
