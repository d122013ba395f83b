"""Maximising the mixture's likelihood: EM from many starts at once, then Newton's method from the best."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpanel._typing import Bools, Floats, Ints
from gpanel.linalg import is_positive_definite
from gpanel.mixture.derivatives import Derivatives
from gpanel.mixture.em import ExpectationMaximisation
from gpanel.mixture.likelihood import Likelihood, Observations, Parameters

_SHORT_RUN = 10  # EM steps for every start
_LONG_RUN = 25  # and further steps for the better ones
_CONTINUED = 4  # one start in so many is continued
_POLISHED = 3  # distinct results that Newton's method refines, at most
_CONTENDER = 2.0  # how far below the best a result of EM may lie and still be refined
_SAMPLE_UNITS = 3_000  # a panel with over twice as many is searched on a sample first
_SAME_OPTIMUM = 0.05  # results of EM that differ by less are taken to be one
_CONVERGED = 1e-10  # twice the gain in log likelihood that a further Newton step promises
_SEARCHED = 1e-5  # the same during the search, which a final climb follows
_ROUGHLY = 1.0
_ROUGH_STEPS = 5  # on all units
_LEAST_CURVATURE = 1e-4  # of the complete-data information, which bounds a step along a flat direction
_LONGEST_STEP = 10.0  # in complete-data standard errors, times √units
_HALVINGS = 30
_STILL_GOOD = 0.05  # an old information matrix serves while each step leaves at most this share of the last gain
_UNSEEN = 1e-12  # a unit with less than this share of the best unit's precision does not know that slope


@dataclass(frozen=True, eq=False)
class Optimum:
    """A local maximum, and whether Newton's method reached it."""

    likelihood: Likelihood
    converged: bool

    @property
    def at(self) -> Parameters:
        return self.likelihood.at

    @property
    def objective(self) -> float:
        return self.likelihood.objective

    def reordered(self, order: Ints) -> Optimum:
        return Optimum(Likelihood(self.likelihood.data, self.at.reordered(order)), self.converged)


@dataclass(frozen=True)
class Search:
    """The settings of a search. A ``rough`` one serves only to compare numbers of groups on many units."""

    data: Observations
    n_groups: int
    n_starts: int
    max_iter: int
    rng: np.random.Generator
    rough: bool = False

    def optima(self) -> tuple[list[Optimum], list[Optimum]]:
        """The maxima found with Σ = 0, and with Σ free; the best first."""
        if len(self.data) > 2 * _SAMPLE_UNITS:
            exact, spread = replace(self, data=self.data.sample(_SAMPLE_UNITS)).optima()
            shows_spread = spread[0].objective > exact[0].objective + _CONTENDER
            exact = self._from_sample(exact, spread_free=False)
            spread = self._from_sample(spread if shows_spread else exact[:1], spread_free=True)
        else:
            exact, spread = self._from_starts()
        if spread[0].objective < exact[0].objective and not self.rough:
            spread.insert(0, self.climb(exact[0].at, spread_free=True))
        return exact, spread

    def _from_starts(self) -> tuple[list[Optimum], list[Optimum]]:
        p = self.data.position.shape[1]
        origin = Parameters(
            np.zeros((self.n_groups, p)), np.zeros(self.n_groups), np.zeros(p), 0 * self.data.information
        )
        exact = self._refine(self._explore(origin), spread_free=False)
        if len(origin.common) and self.n_groups > 1:
            # The starts held γ where the units' own regressions put it, and those may know little of it.
            moved = (self.data.exposure @ exact[0].at.common) ** 2
            if moved.mean() > 1:
                exact = self._refine(self._explore(exact[0].at), spread_free=False, known=exact)
        # Σ = 0 is often a local maximum, with centres on the most precise units, so the starts hold a positive Σ.
        wide = replace(exact[0].at, spread=self._typical_spread(exact[0].likelihood))
        return exact, self._refine(self._explore(wide), spread_free=True)

    def _from_sample(self, optima: list[Optimum], spread_free: bool) -> list[Optimum]:
        """Climb on all units from those of a sample's maxima that could still win."""
        share = _SAMPLE_UNITS / len(self.data)
        # On all units, a sample's maximum falls short of theirs by about a χ² over twice that share.
        reach = len(optima[0].at.vector) / share
        found: list[Optimum] = []
        for point in sorted((Likelihood(self.data, each.at) for each in optima), key=lambda each: -each.objective):
            in_reach = all(point.objective + reach > each.objective and not self.rough for each in found)
            if in_reach and not any(_same_centres(point.at, each.likelihood, share) for each in found):
                found.append(self.climb(point.at, spread_free))
        return sorted(found, key=lambda each: -each.objective)

    def _typical_spread(self, exact: Likelihood) -> Floats:
        """A Σ to start from: the typical squared distance of a unit's own slopes from its centre."""
        columns = exact.standardised.columns
        misfits = exact.misfits[exact.chances.argmax(axis=1), :, np.arange(len(self.data))]
        pulls = np.einsum("bai,ia->ib", columns, misfits)
        precision = np.einsum("bai,bai->ib", columns, columns)
        known = precision > _UNSEEN * precision.max(axis=0)
        return np.array(
            [np.median((u[seen] / p[seen]) ** 2) for u, p, seen in zip(pulls.T, precision.T, known.T, strict=True)]
        )

    def _refine(self, starts: list[Parameters], spread_free: bool, known: list[Optimum] | None = None) -> list[Optimum]:
        found = list(known or ())
        for start in starts:
            if not any(_same_centres(start, each.likelihood) for each in found):
                optimum = self.climb(start, spread_free)
                if all(abs(optimum.objective - each.objective) > _SEARCHED for each in found):
                    found.append(optimum)
        return sorted(found, key=lambda each: -each.objective)

    def _explore(self, held: Parameters) -> list[Parameters]:
        """The best distinct results of EM, with Σ and γ held."""
        em = ExpectationMaximisation(self.data, held)
        centres = em.seeds(self.n_starts if self.n_groups > 1 else 1, self.n_groups, self.rng)
        centres, log_shares, values = em.run(centres, np.full(centres.shape[:2], -np.log(self.n_groups)), _SHORT_RUN)
        better = np.argsort(-values, kind="stable")[: -(-len(values) // _CONTINUED)]
        centres, log_shares, values = em.run(centres[better], log_shares[better], _LONG_RUN)
        order = np.argsort(-values, kind="stable")
        distinct = order[(np.diff(values[order], prepend=np.inf) < -_SAME_OPTIMUM)]
        chosen = distinct[values[distinct] > values.max() - _CONTENDER][:_POLISHED]
        return [replace(held, centres=centres[start], logits=log_shares[start]) for start in chosen]

    def climb(self, start: Parameters, spread_free: bool) -> Optimum:
        if self.rough and len(self.data) > 2 * _SAMPLE_UNITS:
            return replace(climb(self.data, start, spread_free, _ROUGH_STEPS, _ROUGHLY), converged=True)
        return climb(self.data, start, spread_free, self.max_iter, _ROUGHLY if self.rough else _SEARCHED)


def _same_centres(start: Parameters, optimum: Likelihood, share: float = 1.0) -> bool:
    """Whether each centre of either is within a standard error of one of the other's, on a ``share`` of the data."""
    columns = optimum.standardised.columns.reshape(len(start.spread), -1)
    precision = share * columns @ columns.T / len(start.centres)
    gaps = start.centres[:, None] - optimum.at.centres
    distances = np.einsum("gha,ab,ghb->gh", gaps, precision, gaps)
    return bool(max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1)


def free_parameters(at: Parameters, gradient: Floats, spread_free: bool) -> Bools:
    """All but one logit, which only fixes their level, and but the entries of Σ that press against 0."""
    _, logits, spread, _ = at.slices
    free = np.ones(len(gradient), dtype=bool)
    free[logits.start] = False
    free[spread] = spread_free & ((at.spread > 0) | (gradient[spread] > 0))
    return free


def climb(
    data: Observations, start: Parameters, spread_free: bool, max_iter: int, tolerance: float = _CONVERGED
) -> Optimum:
    """Newton's method, with negative curvature reversed, steps halved until they gain, and Σ kept at 0 or above."""
    current = Likelihood(data, start)
    spread = start.slices[2]
    dear_information = len(start.common) > spread.stop or len(data) > _SAMPLE_UNITS
    curvature = None
    promised = np.inf
    for _ in range(max_iter):
        derivatives = Derivatives(current)
        last_promised = promised
        if curvature is not None and dear_information:
            step, promised = _newton_step(derivatives, curvature, spread_free)
        if curvature is None or not dear_information or promised > _STILL_GOOD * last_promised:
            curvature = derivatives
            step, promised = _newton_step(derivatives, curvature, spread_free)
        for _ in range(_HALVINGS):
            vector = current.at.vector + step
            vector[spread] = vector[spread].clip(0)
            trial = Likelihood(data, current.at.with_vector(vector))
            if promised < tolerance or trial.objective > current.objective:
                break
            step /= 2
        else:
            return Optimum(current, True)  # no step gains more than rounding
        if promised < tolerance:
            return Optimum(trial if trial.objective > current.objective - _CONVERGED else current, True)
        current = trial
    return Optimum(current, False)


def _newton_step(here: Derivatives, curvature: Derivatives, spread_free: bool) -> tuple[Floats, float]:
    """The step from ``here`` with the information of ``curvature``, and twice the gain that it promises."""
    spread = here.at.slices[2]
    scale = curvature.complete_information**-0.5
    gradient = here.gradient * scale
    information = curvature.information * scale * scale[:, None]
    free = free_parameters(here.at, gradient, spread_free)
    step = _solve_free(gradient, information, free)
    if (blocked := (here.at.spread == 0) & (step[spread] < 0)).any():
        free[spread] &= ~blocked
        step = _solve_free(gradient, information, free)
    shortening = min(1.0, _LONGEST_STEP * np.sqrt(len(here.data)) / (np.linalg.norm(step) + 1e-300))
    return step * scale * shortening, float(step @ gradient)


def _solve_free(gradient: Floats, information: Floats, free: Bools) -> Floats:
    matrix = information[np.ix_(free, free)]
    step = np.zeros(len(gradient))
    if is_positive_definite(matrix - _LEAST_CURVATURE * np.eye(len(matrix))):
        step[free] = np.linalg.solve(matrix, gradient[free])
    else:
        values, vectors = np.linalg.eigh(matrix)
        step[free] = vectors @ (gradient[free] @ vectors / np.maximum(np.abs(values), _LEAST_CURVATURE))
    return step
