"""Whether the units' slopes differ by more than their own noise would make them, whatever its law.

The mixture takes a unit's slopes to be about normal. A slope that rests on a few rows, as in an event study, has the
law of those rows instead. If that is skewed or discrete, its lumps pass for groups. Real groups also make each unit's
own regression fit better than it does once its residuals are shuffled over its rows, and lumps do not.

With e the residuals of the one-group fit, and s² their typical variance, a unit's gain is its likelihood ratio

    f = (rows/2)·log[(e'e + s²) / (SSR of e on its own regressors + s²)]

where s² keeps an exact fit finite. The sum of f over units is compared with its mean and variance under shuffling.
"""

from __future__ import annotations

import numpy as np
from scipy import stats

from gpanel._typing import Floats
from gpanel.linalg import TINY
from gpanel.panel import Panel
from gpanel.regression.ols import least_squares
from gpanel.regression.products import Products
from gpanel.tuning import BEYOND_SHUFFLING, FEW_ROWS_LEVERAGE, NORMAL_NOISE_LEVEL
from gpanel.units.slopes.regression import own_regressors

_BATCH = 10  # shuffles between two looks at the verdict
_MOST_SHUFFLES = 400
_SETTLED = 4.0  # simulation errors between the statistic and its threshold
_NO_VARIANCE = 1e-12
_SAMPLED_ROWS = 40_000  # of a larger panel, which settle a clear case
_SAMPLED_UNITS = 200  # at least
_CLEARLY = 0.8
_CLEAR_GAIN = BEYOND_SHUFFLING + _SETTLED


def looks_like_noise(panel: Panel) -> bool:
    """True if the slopes rest on few rows of noise that is not normal, and differ no more than under shuffling."""
    step = panel.n_rows // _SAMPLED_ROWS
    if step > 1 and panel.n_units >= step * _SAMPLED_UNITS:
        sample = _blocks(panel.take_units(np.arange(0, panel.n_units, step)))
        # Neither verdict would change with the other units: they only add to the evidence of a gain.
        if _leverage(sample) < _CLEARLY * FEW_ROWS_LEVERAGE or _CLEAR_GAIN < _standardised_gain(sample) < np.inf:
            return False
    blocks = _blocks(panel)
    if _leverage(blocks) <= FEW_ROWS_LEVERAGE:
        return False
    if stats.jarque_bera(np.concatenate([each.residuals for each in blocks])).pvalue > NORMAL_NOISE_LEVEL:
        return False
    return _standardised_gain(blocks) < BEYOND_SHUFFLING


def _blocks(panel: Panel) -> list[_Shuffled]:
    products = Products.build(panel)
    pooled = least_squares(products, np.zeros(panel.n_units, dtype=int), 1)
    typical = pooled.ssr() / max(pooled.df_resid, 1) + TINY
    blocks = []
    for block, _, residuals in pooled.partialled():
        regressors = own_regressors(block.panel, products.basis.apply(block.panel)[products.columns.x])
        blocks.append(_Shuffled(block.panel, regressors, residuals, typical))
    return blocks


def _leverage(blocks: list[_Shuffled]) -> float:
    """The mean of the rows', each weighted by itself."""
    leverages = np.concatenate([(each.regressors**2).sum(axis=0) for each in blocks])
    return float(leverages @ leverages / (leverages.sum() + TINY))


def _standardised_gain(blocks: list[_Shuffled]) -> float:
    """The sum of f, in standard deviations from its mean under shuffling; infinite if shuffling changes nothing."""
    rng = np.random.default_rng(0)  # the user's seed must not decide a conclusion
    observed = sum(each.gains(each.residuals).sum() for each in blocks)
    sums = np.zeros((2, sum(each.panel.n_units for each in blocks)))
    for count in range(1, _MOST_SHUFFLES + 1):
        gains = np.concatenate([each.gains(each.shuffled(rng)) for each in blocks])
        sums += gains, gains**2
        if count % _BATCH:
            continue
        means, squares = sums / count
        variance = (squares - means**2).sum() * count / (count - 1)
        if variance <= _NO_VARIANCE * squares.sum():
            return np.inf  # with two rows, every order fits alike
        statistic = (observed - means.sum()) / np.sqrt(variance)
        if abs(statistic - BEYOND_SHUFFLING) > _SETTLED / np.sqrt(count):
            break
    return float(statistic)


class _Shuffled:
    """A block's weighted ``residuals``, and its units' orthonormal ``regressors``."""

    def __init__(self, panel: Panel, regressors: Floats, residuals: Floats, typical: float) -> None:
        self.panel = panel
        self.regressors = regressors
        self.residuals = residuals
        self.typical = typical

    def gains(self, residuals: Floats) -> Floats:
        units = self.panel.units
        total = units.dot(residuals, residuals)
        left = (total - (units.dot(self.regressors, residuals) ** 2).sum(axis=0)).clip(0)
        return np.asarray(units.lengths / 2 * np.log((total + self.typical) / (left + self.typical)))

    def shuffled(self, rng: np.random.Generator) -> Floats:
        """Within entities. Without entity effects a unit's level is evidence too, so all rows are shuffled."""
        panel = self.panel
        if not panel.effects.entity:
            return rng.permutation(self.residuals)
        entities = panel.entities
        moved = self.residuals[np.argsort(entities.codes() + rng.random(panel.n_rows), kind="stable")]
        levels = panel.effects.entity.orthonormal(panel)
        return np.asarray(moved - entities.combine(entities.gram(moved[None], levels), levels)[0])
