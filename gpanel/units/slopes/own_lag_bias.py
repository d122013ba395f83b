"""The bias that a lagged outcome gives a unit's slopes through its own regressors.

The sorting removes the part that comes through the entity effects, as only that differs much between units. A mean
over units needs the rest too. With A = X'X, and C_l the response of lagged outcome l to the errors, it is

    −σ²·A⁻¹·Σ_l [X'C_l·X·A⁻¹·e_l + e_l·tr(A⁻¹·X'C_l·X)]

(Kiviet and Phillips 1993). For a pure autoregression with the coefficient β, that is Kendall's −2β/T.
"""

from __future__ import annotations

import numpy as np

from gpanel._typing import Bools, Floats
from gpanel.linalg import inverse_roots
from gpanel.panel import Panel
from gpanel.panel.lagged_outcome import Dynamics
from gpanel.units.slopes.biases import lag_shifts, stable_lags
from gpanel.units.slopes.common_part import CommonPart

_FURTHEST = 40  # periods over which a shock is followed


def own_lag_shifts(common: CommonPart, dynamics: Dynamics, slopes: Floats, measured: Bools) -> tuple[Floats, Floats]:
    """What to add to the units' ``slopes`` on x*: to first order, and then to second.

    The bias grows by about 3/T for each unit of the lag's coefficient, and is worked out at estimates that are too low.
    So the true one is T/(T − 3) times as large, as in Orcutt and Winokur (1969).
    """
    panel = common.products.panel
    of_effects = lag_shifts(common)
    assert of_effects is not None
    shifts = common.products.basis.unscaled_coefficients(of_effects)
    typical = common.coefficients(np.median((slopes + shifts)[measured], axis=0)[None], common.value)
    shifts = shifts + _through_regressors(common, dynamics, typical.vector[list(dynamics.columns)])
    n_rows = panel.units.lengths / panel.members.lengths
    return shifts, np.median(shifts[measured], axis=0) * 3 / np.maximum(n_rows - 3, 3)[:, None]


def _through_regressors(common: CommonPart, dynamics: Dynamics, lags: Floats) -> Floats:
    """The formula above, at the lagged outcomes' typical coefficients."""
    basis = common.products.basis
    responses = dynamics.responses(stable_lags(lags[None], dynamics))[0, :, : _FURTHEST + 1]
    loadings = basis.matrix[basis.columns.x][:, dynamics.columns]  # e_l, which is 0 for a common lag
    shifts = []
    for own in common.own_regressions():
        units, x = own.panel.units, own.regressors
        roots = inverse_roots(units.gram(x, x))
        inverses = roots.transpose(0, 2, 1) @ roots
        moments = np.zeros(inverses.shape[:2])
        for loading, responded in zip(loadings.T, _responded(own.panel, x, responses), strict=True):
            products = units.gram(x, responded)  # X'C_l·X
            moments += products @ inverses @ loading + np.einsum("iab,iba->i", inverses, products)[:, None] * loading
        variances = own.noisy * own.squares / np.maximum(own.df, 1)
        shifts.append(variances[:, None] * np.einsum("iab,ib->ia", inverses, moments))
    return np.concatenate(shifts)


def _responded(panel: Panel, series: Floats, responses: Floats) -> Floats:
    """C_l times weighted series, as (lagged outcomes, series, rows). A gap counts by its length."""
    roots = 1.0 if panel.root_weights is None else panel.root_weights
    series = series / roots
    keys = panel.entities.codes() * np.int64(panel.n_periods + _FURTHEST) + panel.period
    padded = np.pad(responses, [(0, 0), (0, 1)])
    total = np.zeros((len(responses), *series.shape))
    for back in range(1, min(responses.shape[1], panel.n_rows)):
        distances = np.minimum(keys[back:] - keys[:-back], responses.shape[1])
        total[..., back:] += padded[:, None, distances] * series[:, :-back]
    return np.asarray(total * roots)
