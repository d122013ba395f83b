"""Known groups planted on real noise."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpanel._typing import Floats, Ints
from gpanel.exceptions import DataError, OptionError
from gpanel.intake.formula.parsing import parse_formula
from gpanel.intake.formula.scope import caller_namespace
from gpanel.intake.sample import ModelArguments, build_sample
from gpanel.intake.table.frames import InputTable
from gpanel.linalg import TINY, inverse_roots
from gpanel.models.ols import GroupedPanelOLS
from gpanel.options import flag, number, strict_keywords
from gpanel.panel import Panel
from gpanel.regression.products import Products
from gpanel.simulation.designs import SimulatedPanel, autoregress, endogenous, generator, planted_paths, slope_table
from gpanel.simulation.flaws import mismeasured, skewed, with_feedback

PLACEBO_SLOPES = ((1.0, 0.0), (0.0, 0.0), (0.4, 0.9))

_REGRESSOR_RHO = 0.8
_CALIBRATION_DRAWS = 100


class Placebo:
    """A design whose error term is a real outcome, so that the truth is known and the noise is real.

    Each draw is y = x'θ_g + s·(the outcome), with the groups in equal shares, to be fitted with entity and time
    effects. The simulated regressors are independent normal AR(1) series with coefficient 0.8 and variance 1.
    In a nested panel a unit's entities share the first, and half the variance of the others.

    Parameters
    ----------
    data : DataFrame
        Any panel.
    outcome : str
        The column that serves as noise, or an expression such as ``"np.log(GSP)"``.
    entity, time, unit : str, optional
        As in :meth:`GroupedPanelOLS.from_formula`.
    regressors : sequence of str, optional
        Real regressors to use instead, one for each slope. They are scaled to a variance of 1 within entities,
        and each draw hands every unit the series of another.
    slopes : sequence of sequences
        One row of coefficients for each group.
    slope_sd : float
        s gives the median unit's own OLS slopes this standard deviation across draws.
    spread : float
        The standard deviation of each unit's slopes around its group's.
    calendar_share : float
        The share of the first simulated regressor's variance that all units have in common.
    instrument_share : float
        Above 0, ``x1`` follows the real noise and has two simulated instruments, as in :class:`Design`.
    feedback : float
        The correlation of ``x1`` with the outcome's error of the period before.
    measurement_error : float
        The share of the observed ``x1``'s variance that is independent noise. The outcome follows the true ``x1``.
    skewed_errors : bool
        Replace each error by its centred square, on a scale that grows with ``x1``.
    path_gap : float, optional
        Plant time paths instead: 0, u − ½ and sin(2πu)/2 for u from 0 to 1, times this gap, to be fitted with
        ``GroupTimeEffects``. s then gives the median unit's noise a standard deviation of 1, after two-way demeaning.
        There are no regressors unless you give ``slopes``, with a row for each path.

    Attributes
    ----------
    scale : float
        s.

    Examples
    --------
    >>> from gpanel import datasets
    >>> from gpanel.simulation import Placebo
    >>> design = Placebo(datasets.munnell(), "np.log(GSP)", entity="STATE", time="YR")
    >>> design.simulate(seed=1).membership.value_counts().tolist()
    [16, 16, 16]
    """

    common_params = None

    @strict_keywords
    def __init__(
        self,
        data: Any,
        outcome: str,
        *,
        entity: Any = None,
        time: Any = None,
        unit: Any = None,
        regressors: Sequence[str] | None = None,
        slopes: Sequence[Sequence[float]] = PLACEBO_SLOPES,
        slope_sd: float = 0.2,
        spread: float = 0.0,
        calendar_share: float = 0.0,
        instrument_share: float = 0.0,
        feedback: float = 0.0,
        measurement_error: float = 0.0,
        skewed_errors: bool = False,
        path_gap: float | None = None,
    ) -> None:
        self.path_gap = None if path_gap is None else number("path_gap", path_gap, 0, include_low=True)
        only_paths = path_gap is not None and slopes is PLACEBO_SLOPES
        self.group_params = slope_table([[], [], []] if only_paths else slopes)
        self.spread = number("spread", spread, 0, include_low=True)
        self.calendar_share = number("calendar_share", calendar_share, 0, 1, include_low=True)
        self.instrument_share = number("instrument_share", instrument_share, 0, 1, include_low=True)
        self.feedback = number("feedback", feedback, -1, 1)
        self.measurement_error = number("measurement_error", measurement_error, 0, 1, include_low=True)
        self.skewed_errors = flag("skewed_errors", skewed_errors)
        names = [regressors] if isinstance(regressors, str) else list(regressors or ())
        if names and calendar_share:
            raise OptionError("calendar_share= shapes simulated regressors, so it does not go with regressors=.")
        if only_paths and (calendar_share or instrument_share or feedback or measurement_error or skewed_errors):
            raise OptionError("With path_gap= there is no regressor to change, unless you give slopes=.")
        terms = parse_formula(f"{outcome} ~ {' + '.join([*names, 'EntityEffects', 'TimeEffects'])}", None)
        arguments = ModelArguments(terms, None, caller_namespace(0), entity, time, unit, None, "drop", False, {})
        sample, metadata = build_sample(InputTable(data), arguments)
        metadata.calendar.require_order("A placebo design")
        self._panel = panel = sample.panel
        self._units = metadata.units.rename("unit")
        self._nested = metadata.nested
        if names and panel.n_slopes != self.group_params.shape[1]:
            raise OptionError(f"regressors must give one column for each of the {self.group_params.shape[1]} slopes.")
        if len(self._units) < len(self.group_params):
            raise DataError(f"The data has fewer units than the {len(self.group_params)} groups.")
        self._real = _standardised_grid(panel, metadata.regressors) if names else None

        products = Products.build(panel.without_regressors())
        noise = products.basis.apply(products.panel)[-1]
        levels = np.sqrt(panel.units.dot(noise, noise) / panel.units.lengths)
        self._paths = planted_paths(panel.n_periods, self.path_gap, len(self.group_params))
        if path_gap is None:
            self.scale = number("slope_sd", slope_sd, 0) / _positive(self._median_slope_sd(noise))
        else:
            self.scale = 1 / _positive(float(np.median(levels)))
        self._noise_levels = self.scale * levels
        self._standardised_noise = self.scale * noise / panel.units.spread(self._noise_levels + TINY)

    @property
    def formula(self) -> str:
        """The correctly specified formula."""
        terms = list(self.group_params.columns)
        if self.instrument_share:
            terms[0] = f"[{terms[0]} ~ z1 + z2]"
        return "y ~ " + " + ".join(
            [*terms, "EntityEffects", "TimeEffects" if self.path_gap is None else "GroupTimeEffects"]
        )

    def model(self, data: pd.DataFrame) -> GroupedPanelOLS:
        """The correctly specified model for a draw."""
        keys: dict[str, Any] = {"entity": "entity", "unit": "unit"} if self._nested else {"entity": "unit"}
        return GroupedPanelOLS.from_formula(
            self.formula, data, len(self.group_params), time="time", eval_env={}, **keys
        )

    def simulate(self, seed: Any = None) -> SimulatedPanel:
        """Draw one panel, from an integer seed or a NumPy ``Generator``."""
        rng = generator(seed)
        panel = self._panel
        groups = rng.permutation(panel.n_units) % len(self.group_params)
        x = self._regressors(rng)
        slopes = self.group_params.to_numpy()[groups]
        slopes = slopes + self.spread * rng.standard_normal(slopes.shape)
        instruments = {}
        if self.instrument_share:
            instruments = {name: self._draw(rng, panel.entities.codes()) for name in ("z1", "z2")}
            stacked = np.array(list(instruments.values()))
            x[0] = endogenous(x[0], self._standardised_noise, stacked, self.instrument_share)
        if self.feedback:
            x[0] = with_feedback(x[0], panel.lagged(self._standardised_noise)[0], self.feedback)
        y = (panel.units.spread(slopes.T) * x).sum(axis=0) + self.scale * panel.y
        y += self._paths[panel.units.spread(groups), panel.period]
        if self.skewed_errors:
            noise = self._standardised_noise
            y += panel.units.spread(self._noise_levels) * (skewed(noise, x[0]) - noise)
        if self.measurement_error:
            x[0] = mismeasured(x[0], 1.0, self.measurement_error, rng)
        keys = {"unit": self._units[panel.units.codes()], "entity": panel.entities.codes(), "time": panel.period}
        data = pd.DataFrame({**keys, "y": y, **dict(zip(self.group_params.columns, x, strict=True)), **instruments})
        return SimulatedPanel(
            data,
            membership=pd.Series(groups + 1, self._units, name="group"),
            noise=pd.Series(self._noise_levels, self._units, name="noise"),
            unit_params=pd.DataFrame(slopes, self._units, self.group_params.columns),
        )

    def _regressors(self, rng: np.random.Generator) -> Floats:
        """x as (regressors, rows)."""
        panel = self._panel
        if self._real is not None:
            return self._real[:, self._donors(rng)[panel.entities.codes()], panel.period]

        x = np.array([self._draw(rng, panel.units.codes()) for _ in self.group_params.columns]).reshape(
            -1, panel.n_rows
        )
        if self._nested:
            for series in x[1:]:
                series[:] = (series + self._draw(rng, panel.entities.codes())) / np.sqrt(2)
        if self.calendar_share:
            x[0] = np.sqrt(1 - self.calendar_share) * x[0] + np.sqrt(self.calendar_share) * self._draw(
                rng, 0 * panel.period
            )
        return x

    def _draw(self, rng: np.random.Generator, owner: Ints) -> Floats:
        """One simulated series for each owner of rows."""
        series = autoregress(rng.standard_normal((owner.max() + 1, self._panel.n_periods)), _REGRESSOR_RHO)
        return series[owner, self._panel.period]

    def _donors(self, rng: np.random.Generator) -> Ints:
        """The entity whose regressors each entity gets. A unit's entities take those of one unit, in turn."""
        members = self._panel.members
        # Each unit gets those of the next in a random circle. Its own could be correlated with its noise.
        circle = rng.permutation(len(members))
        donor = members.spread(np.roll(circle, -1)[np.argsort(circle)])
        place = np.arange(len(donor)) - members.spread(members.starts)
        return np.asarray(members.starts[donor] + place % members.lengths[donor])

    def _median_slope_sd(self, noise: Floats) -> float:
        """The median unit's standard deviation of its own slopes, if ``noise`` were the whole outcome."""
        panel = self._panel
        rng = np.random.default_rng(0)
        slopes = []
        for _ in range(_CALIBRATION_DRAWS):
            x = panel.residualise(self._regressors(rng))
            roots = inverse_roots(panel.units.gram(x, x))
            slopes.append(roots.transpose(0, 2, 1) @ roots @ panel.units.gram(x, noise[None]))
        return float(np.median(np.sqrt(np.var(slopes, axis=0).mean(axis=(1, 2)))))


def _positive(noise_level: float) -> float:
    if not noise_level > 0:
        raise DataError("The outcome has no noise left in most units once entity and time effects are taken out.")
    return noise_level


def _standardised_grid(panel: Panel, names: Sequence[str]) -> Floats:
    """The regressors as (regressors, entities, periods), with an entity's missing periods interpolated."""
    deviations = panel.within[panel.columns.x]
    sizes = deviations.std(axis=1)
    if not sizes.all():
        raise DataError(f"The regressor {names[int(sizes.argmin())]} does not vary within entities.")
    periods = np.arange(panel.n_periods)
    rows_by_entity = np.split(np.arange(panel.n_rows), panel.entities.bounds[1:-1])
    return np.array(
        [
            [np.interp(periods, panel.period[rows], series[rows]) for rows in rows_by_entity]
            for series in deviations / sizes[:, None]
        ]
    )
