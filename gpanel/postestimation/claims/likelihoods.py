"""The evidence on the units' own slopes in a binary or count model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np
from scipy import optimize, special, stats

from gpanel._typing import Bools, Floats
from gpanel.linalg import TINY, solve_vectors
from gpanel.mixture.em import OneNormal
from gpanel.postestimation.claims.curves import KNOTS, Curves
from gpanel.postestimation.claims.evidence import Marginal, SlopeEvidence, SpreadEstimate
from gpanel.student import survival, upper_quantile
from gpanel.tuning import LONGEST_GUESS_MOVE, WIDER_LAW
from gpanel.units.likelihoods.evidence import UnitEvidence

_KNOT_VARIANCE = 0.25  # of a slope's effect on the index, where the unit says nothing
_LAW_ROUNDS = 100
_PROFILE_STEPS = 3
_SMALL_GAIN = 0.1  # in log likelihood, up to which a Newton step's promise is taken at its word
_DEEP = 30.0  # so far below its top, a curve needs no precision
_MODE_STEPS = 8
_SETTLED = 0.05  # a step in a unit's slopes, in standard errors
_LEAST_SPREAD = 1e-3  # of the median width. It stands for 0
_MOST_STEPS = 20
_TOLERANCE = 1e-3  # of a spread, relative to itself, and of a gain in log likelihood


class Tracer:
    """Traces each unit's likelihood along one slope.

    Its other slopes follow, under a normal law that keeps them finite.
    """

    def __init__(self, evidence: UnitEvidence, place: int) -> None:
        self.evidence = evidence
        self.place = place
        likelihoods = evidence.likelihoods
        self.scale = likelihoods.scale[place]
        to_own = np.eye(len(likelihoods.columns))
        to_own[:, place] = likelihoods.to_user[:, place] * self.scale  # an intercept is the level at x = 0
        self.to_own = to_own
        self.from_own = np.linalg.inv(to_own)

    def for_each_unit(self) -> Curves:
        """The law is widened, so that it hardly moves a unit that departs from it.

        A likelihood ratio from n rows is too large by a share of order 1/n (Bartlett 1937), taken as (p + 1)/n.
        """
        mean, covariance = self._law
        n_rows = self.evidence.likelihoods.panel.units.lengths
        return self._trace(mean, WIDER_LAW**2 * covariance).moved(0.0, 1 / (1 + (len(mean) + 1) / n_rows))

    def for_all_units(self) -> Curves:
        return self._trace(*self._law)

    @cached_property
    def _law(self) -> tuple[Floats, Floats]:
        """The normal law of all units' slopes. Free slopes would each bias the curve, as an entity's effect does."""
        units = self.evidence.approximation
        moments = np.einsum("iab,ia->ib", units.precision_roots, units.z_scores)
        law = OneNormal.start(units.precision)
        for _ in range(_LAW_ROUNDS):
            law = law.updated(units.precision, moments)
        return law.mean, np.linalg.inv(law.precision)

    def _trace(self, mean: Floats, covariance: Floats) -> Curves:
        place = self.place
        mean = mean @ self.to_own
        covariance = self.to_own.T @ covariance @ self.to_own
        others = np.arange(len(mean)) != place
        of_others = np.zeros_like(covariance)
        of_others[np.ix_(others, others)] = np.linalg.inv(covariance[np.ix_(others, others)])

        # The knots are laid around a mode that is finite.
        precision = of_others + np.diag(~others) / (covariance[place, place] + _KNOT_VARIANCE)
        mode = np.tile(mean, (len(self.evidence), 1))
        for _ in range(_MODE_STEPS):
            _, scores, information = self._expand(mode, mean, precision)
            steps = solve_vectors(information, scores)
            lengths = np.linalg.norm(steps @ self.from_own, axis=1, keepdims=True)
            mode = mode + steps / np.maximum(lengths / LONGEST_GUESS_MOVE, 1.0)
            if (steps * scores).sum(axis=1).max() < _SETTLED**2:
                break
        responses = np.linalg.inv(information)[:, place]
        widths = np.sqrt(responses[:, place])

        values, slopes = np.empty((2, len(mode), len(KNOTS)))
        middle = len(KNOTS) // 2
        for knots in (range(middle, len(KNOTS)), range(middle - 1, -1, -1)):
            at, last = mode, 0.0
            for knot in knots:
                at = at + (KNOTS[knot] - last) * responses / widths[:, None]
                floor = None if knot == middle else values[:, middle] - _DEEP
                values[:, knot], slopes[:, knot], at = self._profile(at, mean, of_others, floor)
                last = KNOTS[knot]
        return Curves.through(mode[:, place] / self.scale, widths / self.scale, values, slopes * widths[:, None])

    @np.errstate(over="ignore", invalid="ignore")
    def _profile(
        self, at: Floats, mean: Floats, precision: Floats, floor: Floats | None
    ) -> tuple[Floats, Floats, Floats]:
        """The value and its derivative at the best other slopes, and those slopes. Values below ``floor`` are rough."""
        others = np.flatnonzero(np.arange(len(mean)) != self.place)
        steps = np.zeros_like(at)
        for _ in range(_PROFILE_STEPS):
            values, scores, information = self._expand(at, mean, precision)
            if len(others):
                block = np.nan_to_num(information[:, others][:, :, others], posinf=0.0, neginf=0.0)
                steps[:, others] = np.nan_to_num(np.linalg.pinv(block, hermitian=True) @ scores[:, others, None])[
                    ..., 0
                ]
                steps /= np.maximum(
                    np.linalg.norm(steps @ self.from_own, axis=1, keepdims=True) / LONGEST_GUESS_MOVE, 1.0
                )
            gains = (steps * scores).sum(axis=1) / 2
            at = at + steps
            if not ((gains > _SMALL_GAIN) & (floor is None or values + 2 * gains > floor)).any():
                break
        trusted = np.minimum(_SMALL_GAIN / (gains + TINY), 1.0)
        slopes = scores[:, self.place] - trusted * (information[:, self.place] * steps).sum(axis=1)
        return values + trusted * gains, slopes, at

    @np.errstate(over="ignore", invalid="ignore")  # far out, a count's mean overflows. The curve is cut off there
    def _expand(self, at: Floats, mean: Floats, precision: Floats) -> tuple[Floats, Floats, Floats]:
        """ℓ/φ plus the log of the normal law, with its score and information."""
        found = self.evidence.likelihoods.expand(at @ self.from_own)
        factors = self.evidence.dispersion.factors
        pulls = (at - mean) @ precision
        values = found.values / factors - (pulls * (at - mean)).sum(axis=1) / 2
        scores = found.scores @ self.from_own.T / factors[:, None] - pulls
        information = self.from_own @ found.information @ self.from_own.T / factors[:, None, None]
        if self.evidence.likelihoods.exact:  # a probit's integrated likelihood need not be concave
            sizes, axes = np.linalg.eigh(information)
            information = axes * sizes.clip(0)[:, None] @ axes.swapaxes(1, 2)
        return values, scores, information + precision


class LikelihoodSlopes(SlopeEvidence):
    """Curves are traced on first use: ``own`` for claims on single units, and ``joint`` for their distribution.

    ``common_variance`` is that of the mean slope in the fit, which knows the shocks and effects that units share.
    """

    is_unbiased = False

    def __init__(
        self, own: Callable[[], Curves], joint: Callable[[], Curves], df: Floats, common_variance: tuple[float, float]
    ) -> None:
        self._own = cache(own)
        self._joint = cache(joint)
        self.df = df
        self.common_variance = common_variance

    def __len__(self) -> int:
        return len(self.df)

    @cached_property
    def estimates(self) -> Floats:  # type: ignore[override]
        curves = self._own()
        return np.asarray(curves.centres + curves.widths * curves.top[0])

    @cached_property
    def errors(self) -> Floats:  # type: ignore[override]
        curves = self._own()
        with np.errstate(divide="ignore"):
            return np.asarray(curves.widths / np.sqrt(curves.top[2]))

    @cached_property
    def anchors(self) -> Floats:  # type: ignore[override]
        """An estimate that is far out moves in, by at most one on the scale of the signed root."""
        curves = self._own()
        is_near = np.abs(curves.top[0]) < 1
        return np.where(is_near, self.estimates, curves.centres.clip(*curves.bounds(np.ones(len(self)))))

    def reach(self, critical: float) -> tuple[Floats, Floats]:
        lower, upper = self._own().bounds(upper_quantile(special.ndtr(-critical), self.df))
        return self.anchors - lower, upper - self.anchors

    def tails(self, value: float) -> Floats:
        return survival(self._own().signed_roots(value), self.df)

    def less_average(self) -> LikelihoodSlopes:
        """The error in the mean flattens each curve, as it would widen a normal one."""
        ones = np.ones((len(self), 1))
        spread = self.spread(ones, 0.5).estimate
        mean = self._profile(ones, spread, np.array([self.middle()]))[1]
        information = self.marginal(ones @ mean, spread).information
        of_noise = (information * (1 - spread**2 * information)).sum() / information.sum() ** 2
        moved = self._own().moved(-mean[0], 1 / (1 + of_noise / self._own().widths ** 2))
        return LikelihoodSlopes(lambda: moved, lambda: self._joint().moved(-mean[0]), self.df, self.common_variance)

    def marginal(self, means: Floats, spread: float) -> Marginal:
        return Marginal(*self._joint().integrated(means, max(spread, self._least_spread))[1:])

    def middle(self) -> float:
        return float(np.median(self._joint().centres))

    def least_variance(self) -> tuple[float, float]:
        return self.common_variance

    def spread(self, design: Floats, alpha: float) -> SpreadEstimate:
        """By the profile likelihood of normal slopes. Its ratio is scaled down if the scores vary more than it says."""
        curves = self._joint()
        least = self._least_spread
        start = np.linalg.lstsq(design, curves.centres, rcond=None)[0]

        @cache
        def profile(spread: float) -> float:
            value, start[:] = self._profile(design, spread, start)
            return value

        largest = 2 * np.hypot(curves.centres.std(), np.median(curves.widths))
        options = {"xatol": _TOLERANCE * largest}
        best = optimize.minimize_scalar(lambda each: -profile(each), bounds=(least, largest), options=options).x
        best = max(least, best, key=profile)
        scores, information = self.marginal(design @ self._profile(design, best, start)[1], best)
        excess = max((scores**2 - information).var() / (2 * np.mean(information**2) + TINY), 1.0)
        level = profile(best) - excess * stats.f.isf(alpha, 1, len(self) - design.shape[1]) / 2

        def solve(end: float) -> float:
            return float(optimize.brentq(lambda each: profile(each) - level, best, end, rtol=_TOLERANCE))

        lower = 0.0 if profile(least) >= level else solve(least)
        ends = (largest * 2.0**power for power in range(_MOST_STEPS // 4))
        end = next((each for each in ends if profile(each) < level), None)
        pvalue = stats.chi2.sf(2 * (profile(best) - profile(least)) / excess, 1) / 2 if best > least else 1.0
        return SpreadEstimate(float(best) * (best > least), lower, np.inf if end is None else solve(end), float(pvalue))

    @cached_property
    def _least_spread(self) -> float:
        return float(_LEAST_SPREAD * np.median(self._joint().widths))

    def _profile(self, design: Floats, spread: float, start: Floats) -> tuple[float, Floats]:
        """The restricted log likelihood at this spread, and the coefficients of the design."""
        curves = self._joint()
        longest = max(spread, 2 * np.median(curves.widths))
        for _ in range(_MOST_STEPS):
            values, scores, information = curves.integrated(design @ start, max(spread, self._least_spread))
            gram = design.T * information @ design
            step = np.linalg.solve(gram, scores @ design)
            start = start + step / max(np.abs(design @ step).mean() / longest, 1.0)
            if (gain := scores @ design @ step / 2) < 10 * _TOLERANCE:
                break
        return float(values.sum() + gain - np.linalg.slogdet(gram)[1] / 2), start


def of_units(curves: Curves, chosen: Bools) -> Curves:
    return replace(
        curves, **{name: getattr(curves, name)[chosen] for name in ("centres", "widths", "values", "slopes")}
    )
