"""Data generators for grouped panels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from gpanel._typing import Floats, Ints
from gpanel.exceptions import OptionError
from gpanel.models.ols import GroupedPanelOLS
from gpanel.options import choice, flag, number, seed_value, whole
from gpanel.simulation.flaws import mismeasured, skewed, with_feedback

# Wang, Phillips and Su's minimum-wage estimates, as printed by Dzemski and Okui.
PAPER_SLOPES = ((0.55, 0.63, 0.51), (-0.03, 0.60, 0.61), (0.06, 0.34, 0.41), (-0.25, 0.47, 0.53))

# Calibrated once, on one figure of the paper; docs/appendix/experiments.md says how.
REGRESSOR_SD = 0.25

_BURN_IN = 50  # periods in which a lagged outcome forgets that it started from 0
_COMMON_COEFFICIENT = 0.5  # of the size of the paper's slopes
_FACTOR_RHO = 0.8
_ENDOGENEITY = 0.8  # the correlation of the first stage's error with the outcome's
_NOISE_DF = 4  # σ_i = σ · χ²(4)/4, as in the paper's simulations
_T_DF = 5  # the heaviest tails of a t with whole degrees of freedom and a fourth moment
_T_SCALE = ((_T_DF - 2) / _T_DF) ** 0.5  # gives it variance 1


@dataclass(frozen=True, eq=False)
class SimulatedPanel:
    """One draw of a :class:`Design` or a :class:`Placebo`.

    Attributes
    ----------
    data : DataFrame
        The columns ``unit``, ``entity``, ``time``, ``y`` and the regressors.
    membership, noise : Series
        Each unit's true group and error standard deviation.
    unit_params : DataFrame
        Each unit's true slopes.
    """

    data: pd.DataFrame
    membership: pd.Series
    noise: pd.Series
    unit_params: pd.DataFrame | None = None


@dataclass(frozen=True, kw_only=True)
class Design:
    """A data-generating process. The defaults are the first row of the paper's main table.

    The outcome is y = x'θ_g(i) + σ_i · v, where v is an AR(1) of variance 1, as in section 7 of [1]_.
    The paper draws its regressors from a VAR(1) fitted to data that gpanel does not have. The stand-in
    here is a VAR(1) with a diagonal coefficient matrix and independent normal innovations.

    Parameters
    ----------
    n_units, n_periods : int
        N and T. Each unit joins each group with equal probability.
    sigma : float
        The mean of the units' error standard deviations.
    rho : float
        The errors' first-order autocorrelation.
    slopes : sequence of sequences
        One row of coefficients for each group.
    regressor_rho, regressor_sd : float
        Each regressor's autocorrelation and standard deviation.
    noise : {"chi2", "equal"}
        Whether a unit's standard deviation is ``sigma`` · χ²(4)/4, or ``sigma``.
    errors : {"normal", "t5"}
        The innovations' distribution, scaled to variance 1.
    heteroskedastic : bool
        Make half of the error variance proportional to the square of the first regressor.
    rho_spread : float
        Each unit's autocorrelation is uniform on ``rho`` ± ``rho_spread``.
    gaps : float
        The share of rows deleted at random.
    entities_per_unit : float
        Above 1 the panel is nested, with a geometric number of entities of this mean in each unit.
    lagged_outcome : float or sequence of float
        The coefficient of the lagged outcome, or one for each group. The model estimates it by group. 0 omits it.
    entity_effects, time_effects, common : bool
        Add standard normal effects, or a regressor ``w`` with the common coefficient 0.5.
    spread : float
        The standard deviation of each unit's slopes around its group's.
    shared_noise, shared_regressors : float
        In a nested panel, the share of the errors' and the regressors' variance that a unit's entities have in common.
    entity_trends : bool
        Give y and each regressor a linear trend in each entity, whose rise over half the panel has the standard
        deviation ``regressor_sd``.
    common_factor : bool
        Let one AR(1) factor drive y and each regressor, with loadings that differ between entities.
    units_per_region : int
        Above 0, units lie in regions of this size, whose shocks in each period drive y and each regressor.
    instrument_share : float
        Above 0, ``x1`` is endogenous, and the instruments ``z1`` and ``z2`` explain this share of its variance. The
        rest has a correlation of 0.8 with the error.
    feedback : float
        The correlation of ``x1`` with the outcome's error of the period before.
    measurement_error : float
        The share of the observed ``x1``'s variance that is independent noise. The outcome follows the true ``x1``.
    skewed_errors : bool
        Replace each error by its centred square, on a scale that grows with ``x1``.
    path_gap : float, optional
        Give the groups the time paths of :class:`Placebo`, to be fitted with ``GroupTimeEffects``.

    References
    ----------
    .. [1] Dzemski, A. and Okui, R. "Confidence Set for Group Membership".

    Examples
    --------
    >>> from gpanel.simulation import Design
    >>> design = Design(n_units=20, n_periods=30, entity_effects=True)
    >>> design.formula
    'y ~ 0 + x1 + x2 + x3 + EntityEffects'
    >>> design.model(design.simulate(seed=1).data).fit().nobs
    600
    """

    n_units: int = 50
    n_periods: int = 60
    sigma: float = 0.1
    rho: float = 0.0
    slopes: Sequence[Sequence[float]] = PAPER_SLOPES
    regressor_rho: float = 0.9
    regressor_sd: float = REGRESSOR_SD
    noise: Literal["chi2", "equal"] = "chi2"
    errors: Literal["normal", "t5"] = "normal"
    heteroskedastic: bool = False
    rho_spread: float = 0.0
    gaps: float = 0.0
    entities_per_unit: float = 1
    lagged_outcome: float | Sequence[float] = 0.0
    entity_effects: bool = False
    time_effects: bool = False
    common: bool = False
    spread: float = 0.0
    shared_noise: float = 0.0
    shared_regressors: float = 0.0
    entity_trends: bool = False
    common_factor: bool = False
    units_per_region: int = 0
    instrument_share: float = 0.0
    feedback: float = 0.0
    measurement_error: float = 0.0
    skewed_errors: bool = False
    path_gap: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.slopes, pd.DataFrame):
            object.__setattr__(self, "slopes", self.slopes.to_numpy())
        _check_slopes(self.slopes)
        number("spread", self.spread, 0, include_low=True)
        for name in ("shared_noise", "shared_regressors", "instrument_share", "measurement_error"):
            number(name, getattr(self, name), 0, 1, include_low=True)
        whole("n_units", self.n_units, len(self.slopes))
        whole("n_periods", self.n_periods, 2)
        whole("units_per_region", self.units_per_region, 0)
        for name in ("sigma", "regressor_sd"):
            number(name, getattr(self, name), 0)
        for name in ("rho", "regressor_rho", "feedback"):
            number(name, getattr(self, name), -1, 1)
        lag_coefficients(self.lagged_outcome, len(self.slopes))
        flag("skewed_errors", self.skewed_errors)
        if self.path_gap is not None:
            planted_paths(2, number("path_gap", self.path_gap, 0, include_low=True), len(self.slopes))
        number("rho_spread", self.rho_spread, 0, 1 - abs(self.rho), include_low=True)
        number("gaps", self.gaps, 0, 1, include_low=True)
        number("entities_per_unit", self.entities_per_unit, 1, include_low=True)
        if self._is_dynamic and (self.entity_trends or self.common_factor or self.units_per_region):
            raise OptionError("lagged_outcome does not go with entity_trends, common_factor or units_per_region.")
        choice("noise", self.noise, ("chi2", "equal"))
        choice("errors", self.errors, ("normal", "t5"))
        for name in ("heteroskedastic", "entity_effects", "time_effects", "common", "entity_trends", "common_factor"):
            flag(name, getattr(self, name))

    @property
    def group_params(self) -> pd.DataFrame:
        """The true group-specific coefficients."""
        table = slope_table(self.slopes)
        return table.assign(**{"lag(y)": self._lags}) if self._is_dynamic else table

    @property
    def common_params(self) -> dict[str, float] | None:
        """The true common coefficient, if there is one."""
        return {"w": _COMMON_COEFFICIENT} if self.common else None

    @property
    def formula(self) -> str:
        """The correctly specified formula."""
        terms = ["y ~ 0", *self.group_params.columns]
        if self.instrument_share:
            terms[1] = "[x1 ~ z1 + z2]"
        if self.common:
            terms.append("w")
        if self.entity_effects:
            terms.append("EntityEffects")
        if self.time_effects or self.path_gap is not None:
            terms.append("TimeEffects" if self.path_gap is None else "GroupTimeEffects")
        if self.entity_trends:
            terms.append("EntityTrends")
        if self.common_factor:
            terms.append("CommonFactors")
        return " + ".join(terms) + (" | region:time" if self.units_per_region else "")

    def model(self, data: pd.DataFrame) -> GroupedPanelOLS:
        """The correctly specified model for simulated data."""
        keys = {"entity": "entity", "unit": "unit"} if self.entities_per_unit > 1 else {"entity": "unit"}
        options: dict[str, Any] = {**keys, "time": "time", "common": "w" if self.common else None}
        return GroupedPanelOLS.from_formula(self.formula, data, len(self.slopes), eval_env={}, **options)

    def simulate(self, seed: Any = None) -> SimulatedPanel:
        """Draw one panel, from an integer seed or a NumPy ``Generator``. Every group gets at least one unit."""
        rng = generator(seed)
        # The order of the draws decides which panel a seed gives.
        groups = self._groups(rng)
        noise = self._noise_levels(rng)
        entity_counts = rng.geometric(1 / self.entities_per_unit, self.n_units)
        owner = np.repeat(np.arange(self.n_units), entity_counts)  # the unit of each entity
        slopes = np.array(self.slopes, dtype=float)[groups]
        if self.spread:
            slopes += self.spread * rng.standard_normal(slopes.shape)
        x = self._regressors(rng, owner)
        confounders = self._confounders(rng, (1 + len(x), *x.shape[1:]), owner)
        x += self.regressor_sd * confounders[1:]
        errors = self._errors(rng, owner, x[0])
        if self.feedback:
            x[0, :, 1:] = with_feedback(x[0, :, 1:], self.regressor_sd * errors[:, :-1], self.feedback)
        if self.skewed_errors:
            errors = skewed(errors, x[0] / self.regressor_sd)
        instruments = self._make_endogenous(rng, x, errors) if self.instrument_share else x[:0]
        shocks = noise[owner, None] * errors
        shocks[:, -self.n_periods :] += planted_paths(self.n_periods, self.path_gap, len(self.slopes))[groups[owner]]
        y = self._outcome(rng, x, slopes[owner], self._lags[groups[owner]], shocks)
        y += self.regressor_sd * confounders[0]
        if self.measurement_error:
            x[0] = mismeasured(x[0], self.regressor_sd, self.measurement_error, rng)

        data = self._long_table(y, np.concatenate([x, instruments]), owner)
        if self.gaps:
            observed = rng.random(len(data)) >= self.gaps
            data = data[observed].reset_index(drop=True)
        units = pd.Index(np.arange(self.n_units), name="unit")
        return SimulatedPanel(
            data,
            pd.Series(groups + 1, units, name="group"),
            pd.Series(noise, units, name="noise"),
            slope_table(slopes).set_axis(units),
        )

    @property
    def _lags(self) -> Floats:
        return lag_coefficients(self.lagged_outcome, len(self.slopes))

    @property
    def _is_dynamic(self) -> bool:
        return bool(self._lags.any())

    @property
    def _kept_periods(self) -> int:
        """T, and with a lagged outcome one more period that only serves as the first lag."""
        return self.n_periods + self._is_dynamic

    def _groups(self, rng: np.random.Generator) -> Ints:
        """g(i), counted from 0, as (units,)."""
        n_groups = len(self.slopes)
        groups = rng.integers(n_groups, size=self.n_units)
        if len(np.unique(groups)) < n_groups:
            founders = rng.choice(self.n_units, n_groups, replace=False)
            groups[founders] = np.arange(n_groups)
        return groups

    def _noise_levels(self, rng: np.random.Generator) -> Floats:
        """σ_i, as (units,)."""
        if self.noise == "chi2":
            return self.sigma * (rng.chisquare(_NOISE_DF, self.n_units) / _NOISE_DF)
        return self.sigma * np.ones(self.n_units)

    def _regressors(self, rng: np.random.Generator, owner: Ints) -> Floats:
        """x and then any w, as (regressors, entities, periods), with any burn-in at the start."""
        n_regressors = len(self.slopes[0]) + self.common
        burn_in = _BURN_IN if self._is_dynamic else 0
        shocks = rng.standard_normal((n_regressors, len(owner), burn_in + self._kept_periods))
        shocks = _shared_within_units(rng, shocks, owner, self.shared_regressors)
        return self.regressor_sd * autoregress(shocks, self.regressor_rho)

    def _confounders(self, rng: np.random.Generator, shape: tuple[int, ...], owner: Ints) -> Floats:
        """What trends, the factor and regions add to y and then each regressor, as (series, entities, periods)."""
        total = np.zeros(shape)
        by_entity = (*shape[:2], 1)
        if self.entity_trends:
            total += rng.standard_normal(by_entity) * np.linspace(-1, 1, shape[2])
        if self.common_factor:
            # The cross-section means see a factor only if its loadings do not average 0.
            loadings = 1 + rng.standard_normal(by_entity)
            total += loadings * autoregress(rng.standard_normal(shape[2]), _FACTOR_RHO)
        if self.units_per_region:
            region = owner // self.units_per_region
            total += autoregress(rng.standard_normal((shape[0], region.max() + 1, shape[2])), _FACTOR_RHO)[:, region]
        return total

    def _make_endogenous(self, rng: np.random.Generator, x: Floats, errors: Floats) -> Floats:
        """Mix the errors and two instruments into the first regressor, in place, and return the instruments."""
        instruments = autoregress(rng.standard_normal((2, *errors.shape)), self.regressor_rho)
        x[0] = self.regressor_sd * endogenous(x[0] / self.regressor_sd, errors, instruments, self.instrument_share)
        return instruments

    def _outcome(self, rng: np.random.Generator, x: Floats, slopes: Floats, lags: Floats, errors: Floats) -> Floats:
        """y, as (entities, periods), from each entity's slopes and coefficient on the lagged outcome."""
        y = np.einsum("ej,jet->et", slopes, x[: slopes.shape[1]]) + errors
        y += self.common * _COMMON_COEFFICIENT * x[-1]
        # Effects are drawn even when they are off, so that switching them changes no other draw.
        n_entities, n_periods = y.shape
        entity_effects = self.entity_effects * rng.standard_normal((n_entities, 1))
        time_effects = self.time_effects * rng.standard_normal(n_periods)
        y += entity_effects + time_effects
        if self._is_dynamic:
            for t in range(1, n_periods):
                y[:, t] += lags * y[:, t - 1]
        return y

    def _errors(self, rng: np.random.Generator, owner: Ints, first_regressor: Floats) -> Floats:
        """v, of variance 1, as (entities, periods)."""
        if self.errors == "normal":
            shocks = rng.standard_normal(first_regressor.shape)
        else:
            shocks = rng.standard_t(_T_DF, first_regressor.shape) * _T_SCALE
        shocks = _shared_within_units(rng, shocks, owner, self.shared_noise)
        rho = self.rho + self.rho_spread * rng.uniform(-1, 1, self.n_units)[owner]
        errors = autoregress(shocks, rho)
        if not self.heteroskedastic:
            return errors
        conditional_variance = 0.5 + 0.5 * (first_regressor / self.regressor_sd) ** 2
        return errors * np.sqrt(conditional_variance)

    def _long_table(self, y: Floats, x: Floats, owner: Ints) -> pd.DataFrame:
        """One row for each entity and period after the burn-in."""
        kept = self._kept_periods
        columns = {
            "unit": np.repeat(owner, kept),
            "entity": np.repeat(np.arange(len(owner)), kept),
            "time": np.tile(np.arange(kept), len(owner)),
        }
        if self.units_per_region:
            columns["region"] = columns["unit"] // self.units_per_region
        names = ["y", *(f"x{j + 1}" for j in range(len(self.slopes[0])))]
        if self.common:
            names.append("w")
        if self.instrument_share:
            names += ["z1", "z2"]
        for name, series in zip(names, [y, *x], strict=True):
            columns[name] = series[:, -kept:].ravel()
        return pd.DataFrame(columns)


def _shared_within_units(rng: np.random.Generator, shocks: Floats, owner: Ints, share: float) -> Floats:
    """Replace this share of the variance of shocks (..., entities, periods) by one normal series for each unit."""
    if not share:
        return shocks
    by_unit = rng.standard_normal((*shocks.shape[:-2], owner.max() + 1, shocks.shape[-1]))
    return np.sqrt(1 - share) * shocks + np.sqrt(share) * by_unit[..., owner, :]


def endogenous(regressor: Floats, errors: Floats, instruments: Floats, share: float) -> Floats:
    """The instruments explain ``share`` of it, and its rest follows the errors. All series have variance 1."""
    explained = instruments.sum(axis=0) / np.sqrt(len(instruments))
    rest = _ENDOGENEITY * errors + np.sqrt(1 - _ENDOGENEITY**2) * regressor
    return np.asarray(np.sqrt(share) * explained + np.sqrt(1 - share) * rest)


def generator(seed: Any) -> np.random.Generator:
    return seed if isinstance(seed, np.random.Generator) else np.random.default_rng(seed_value(seed))


def slope_table(slopes: Any) -> pd.DataFrame:
    """Rows of slopes, numbered from 1, under the names x1, x2 and so on."""
    _check_slopes(slopes)
    return pd.DataFrame(np.array(slopes, dtype=float)).rename(index=lambda g: g + 1, columns=lambda j: f"x{j + 1}")


def planted_paths(n_periods: int, gap: float | None, n_groups: int) -> Floats:
    """0, s − ½ and sin(2πs)/2 for s from 0 to 1, times ``gap``, as (groups, periods)."""
    if gap is None:
        return np.zeros((n_groups, n_periods))
    s = np.linspace(0, 1, n_periods)
    paths = gap * np.array([0 * s, s - 0.5, np.sin(2 * np.pi * s) / 2])
    if n_groups > len(paths):
        raise OptionError(f"path_gap= plants at most {len(paths)} paths, and slopes has {n_groups} rows.")
    return paths[:n_groups]


def lag_coefficients(given: Any, n_groups: int) -> Floats:
    """One for each group, from one for all or one for each."""
    values = list(given) if np.ndim(given) else [given] * n_groups
    if len(values) != n_groups:
        raise OptionError(f"lagged_outcome must be one number, or one for each of the {n_groups} groups.")
    return np.array([number("lagged_outcome", value, -1, 1) for value in values], dtype=float)


def _check_slopes(slopes: Any) -> None:
    rows_alike = isinstance(slopes, np.ndarray) or len({np.shape(row) for row in slopes}) == 1
    if not (rows_alike and np.ndim(slopes) == 2 and np.isfinite(slopes).all()):
        raise OptionError("slopes must have one row of finite numbers for each group, all of one length.")


def autoregress(shocks: Floats, rho: Floats | float) -> Floats:
    """Stationary AR(1) series of variance 1 along the last axis, from shocks of variance 1.

    v_0 = e_0, and v_t = ρ · v_t−1 + √(1 − ρ²) · e_t.
    """
    series = np.moveaxis(shocks, -1, 0).copy()
    series[1:] *= np.sqrt(1 - np.square(rho))
    for t in range(1, len(series)):
        series[t] += rho * series[t - 1]
    return np.moveaxis(series, 0, -1)
