"""Test the mixture on real noise, and write each experiment's results to docs/results/real_NAME.csv.

    python docs/scripts/real_panels.py FOLDER [NAME ...] [--draws 500] [--jobs -1]

FOLDER holds the public data sets that docs/appendix/validation.md describes. Then
docs/scripts/experiment_tables.py puts the results into the manual.
"""

from __future__ import annotations

import argparse
import itertools
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gpanel
from gpanel.membership.scores import align_labels
from gpanel.parallel import run_tasks
from gpanel.simulation import MIXTURE, PAPER, WEIGHTED, Design, Placebo, coverage_study

Scores = dict[str, Any]

ONE_GROUP = [[0.5, 0.5]]
SHARED_SHOCKS = ("US states' output", "Savings", "House prices")  # move their real regressors and their outcome alike
LAWS = ("Normal, correlation −0.8", "Lognormal", "t(4)", "Uniform", "Three groups")
NOISY = 0.3  # the median unit's slope standard deviation, in the tests of intervals and of the number of groups


@dataclass(frozen=True)
class Series:
    """A real outcome, two real regressors to shuffle, and whether the method was developed without it."""

    data: pd.DataFrame
    outcome: str
    regressors: list[str]
    keys: dict[str, str]
    held_back: bool = False

    def placebo(self, shuffled: bool = False, **options: Any) -> Placebo:
        return Placebo(
            self.data, self.outcome, regressors=self.regressors if shuffled else None, **self.keys, **options
        )


def public_series(folder: Path, name: str, outcome: str, regressors: list[str], entity: str, **others: Any) -> Series:
    keys = {"entity": entity, "time": "year", "unit": others.pop("unit", entity)}
    return Series(pd.read_csv(folder / f"{name}.csv"), outcome, regressors, keys, **others)


def real_series(folder: Path) -> dict[str, Series]:
    public = partial(public_series, folder)
    returns = gpanel.datasets.french()
    returns = returns[returns["month"].isin(returns["month"].drop_duplicates().nlargest(120))]
    states = {"entity": "STATE", "time": "YR"}
    return {
        "US states' output": Series(gpanel.datasets.munnell(), "np.log(GSP)", ["np.log(PC)", "UNEMP"], states),
        "GDP per head": public("democracy_growth", "lnPGDP", ["Democracy", "ly1"], "country"),
        "Savings": public("savings", "savings", ["cpi", "gdp"], "code"),
        "Portfolio returns": Series(
            returns, "excess", ["lag(excess)", "lag(excess, 2)"], {"entity": "portfolio", "time": "month"}
        ),
        "Teen employment, counties in states": public(
            "county_minwage", "np.log(teen_emp)", ["np.log(minwage)", "np.log(pop)"], "county", unit="state"
        ),
        "House prices": public(
            "house_prices_us", "np.log(price)", ["np.log(income)", "I(np.log(price))"], "state", held_back=True
        ),
        "Real GDP": public("penn_world", "log_rgdpo", ["log_hc", "log_ck"], "id", held_back=True),
        "Crime rates": public("crime", "lcrmrte", ["lprbarr", "lpolpc"], "county", held_back=True),
        "CO₂ intensity": public(
            "co2_intensity", "intens", ["I(intens)", "diff(intens)"], "country_code", held_back=True
        ),
    }


@dataclass(frozen=True)
class Runner:
    """Runs draws with seeds that follow from the experiment's name and each case's."""

    name: str
    n_draws: int
    n_jobs: int

    def seed(self, *case: Any) -> int:
        return zlib.crc32(repr((self.name, *case)).encode())

    def means(self, score: Callable[..., Scores], design: Any, *case: Any) -> Scores:
        rngs = [np.random.default_rng(seed) for seed in np.random.SeedSequence(self.seed(*case)).spawn(self.n_draws)]
        scores = run_tasks(partial(score, design), rngs, n_jobs=self.n_jobs, progress=False, label=self.name)
        return {**pd.DataFrame(scores).astype(float).mean(), "n_draws": self.n_draws}


def sets(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    for name, each in series.items():
        for shuffled in (False, True):
            others = {} if shuffled else {"paper": PAPER, "recommended": WEIGHTED}
            options = {"n_draws": runner.n_draws, "seed": runner.seed(name, shuffled), "n_jobs": runner.n_jobs}
            study = coverage_study(each.placebo(shuffled), {**others, "mixture": MIXTURE}, **options)
            for method, row in study.table.iterrows():
                case = {"series": name, "held_back": each.held_back, "shuffled": shuffled, "method": method}
                yield {**case, **row[["coverage", "cardinality"]], "n_draws": runner.n_draws}


class _WithTerm(Placebo):
    """A placebo design that is fitted with one more term."""

    term = ""

    @property
    def formula(self) -> str:
        return f"{super().formula} + {self.term}"


def specifications(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    for name in ("US states' output", "House prices"):
        each = series[name]
        designs = {}
        for term in ("EntityTrends", "CommonFactors"):
            designs[f"`{term}`"] = design = _WithTerm(each.data, each.outcome, **each.keys)
            design.term = term
        for share in (0.5, 0.005):
            designs[f"Instruments explain {100 * share:g}% of x1"] = each.placebo(instrument_share=share)
        for label, design in designs.items():
            options = {"n_draws": runner.n_draws, "seed": runner.seed(name, label), "n_jobs": runner.n_jobs}
            row = coverage_study(design, MIXTURE, **options).table.iloc[0]
            yield {"series": name, "design": label, **row[["coverage", "cardinality"]], "n_draws": runner.n_draws}


def _interval_scores(design: Design | Placebo, rng: np.random.Generator) -> Scores:
    panel = design.simulate(rng)
    res = design.model(panel.data).fit(method="mixture", progress=False)
    groups = align_labels(res.membership, res.group_sizes.index, panel.membership, design.group_params.index)
    truth = design.group_params.set_axis(groups).sort_index().to_numpy()
    lower, upper = res.conf_int().to_numpy().T.reshape(2, *truth.shape)
    covered = (lower <= truth) & (truth <= upper)
    return {"coverage": covered.mean(), "first_slope": covered[:, 0].mean()}


def intervals(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    for name, each in series.items():
        for share in (0.0, 0.9):
            design = each.placebo(slope_sd=NOISY, calendar_share=share)
            yield {"series": name, "calendar_share": share, **runner.means(_interval_scores, design, name, share)}
    overlapping = Design(rho=0.5, sigma=0.2, entity_effects=True, noise="equal")
    yield {"series": "overlap", "calendar_share": 0.0, **runner.means(_interval_scores, overlapping)}


def _selection_scores(design: Placebo, rng: np.random.Generator) -> Scores:
    res = design.model(design.simulate(rng).data).select_n_groups(method="mixture", progress=False).best
    return {"right": res.n_groups == len(design.group_params) and res.spread.any() >= (design.spread > 0)}


def selection(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """With two fifths of the draws, and a tenth for continuous slopes."""
    cases = {
        "three": ({}, 0.4),
        "one": ({"slopes": ONE_GROUP}, 0.4),
        "continuous": ({"slopes": ONE_GROUP, "spread": 0.4}, 0.1),
    }
    for name, each in series.items():
        for truth, (options, share) in cases.items():
            fewer = replace(runner, n_draws=max(round(share * runner.n_draws), 2))
            design = each.placebo(slope_sd=NOISY, **options)
            yield {"series": name, "truth": truth, **fewer.means(_selection_scores, design, name, truth)}


def _slopes(law: str, n_units: int, rng: np.random.Generator) -> np.ndarray:
    shape = (n_units, 2)
    laws: dict[str, Callable[[], np.ndarray]] = {
        "Normal, correlation −0.8": lambda: rng.multivariate_normal([0, 0], [[0.25, -0.2], [-0.2, 0.25]], n_units),
        "Lognormal": lambda: rng.lognormal(0, 0.5, shape),
        "t(4)": lambda: 0.4 * rng.standard_t(4, shape),
        "Uniform": lambda: rng.uniform(0, 2, shape),
        "Three groups": lambda: np.array([[1, 0], [0, 0], [0.4, 0.9]])[rng.permutation(n_units) % 3],
    }
    return laws[law]()


def _shape_scores(law: str, design: Design | Placebo, rng: np.random.Generator) -> Scores:
    data = design.simulate(rng).data
    codes, units = pd.factorize(data["unit"])
    data["y"] += (_slopes(law, len(units), rng)[codes] * data[["x1", "x2"]]).sum(axis=1)
    res = design.model(data).select_n_groups(method="mixture", progress=False).best
    truth = 3 if law == "Three groups" else 1
    return {"groups_right": res.n_groups == truth, "peaks_right": res.n_peaks == truth}


def shapes(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """Two slopes from each law, with a fifth of the draws. The median unit's have a standard error of 0.15."""
    simulated = Design(n_units=100, n_periods=45, slopes=ONE_GROUP, regressor_sd=1.0, sigma=1.0, noise="equal")
    designs: dict[str, Design | Placebo] = {"Simulated, 100 × 45": simulated}
    designs |= {
        name: series[name].placebo(slopes=ONE_GROUP, slope_sd=0.15) for name in ("GDP per head", "House prices")
    }
    fewer = replace(runner, n_draws=max(runner.n_draws // 5, 2))
    for (name, design), law in itertools.product(designs.items(), LAWS):
        yield {"series": name, "law": law, **fewer.means(partial(_shape_scores, law), design, name, law)}


def _estimate_scores(n_units: int, error: float, rng: np.random.Generator) -> Scores:
    groups = pd.Series(np.arange(n_units) % 3 + 1)
    errors = error * rng.uniform(0.5, 1.5, (n_units, 2))
    params = np.array([[1, 0], [0, 0], [0.4, 0.9]])[groups - 1] + errors * rng.standard_normal(errors.shape)
    res = gpanel.GroupedEstimates(params, errors, n_groups=3).fit()
    labels = align_labels(res.membership, res.group_sizes.index, groups, pd.Index([1, 2, 3]))
    cs = res.membership_cs()
    return {
        "coverage": cs.covers(groups.map(dict(zip((1, 2, 3), labels, strict=True)))),
        "cardinality": cs.cardinality.mean(),
        "three": gpanel.GroupedEstimates(params, errors).fit().n_groups == 3,
    }


def estimates(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """GroupedEstimates on simulated normal estimates, since no real ones have known variances."""
    for n_units, error in ((30, 0.15), (100, 0.25)):
        scores = runner.means(partial(_estimate_scores, n_units), error, n_units)
        yield {"n_units": n_units, "error": error, **scores}


def _homogeneity_scores(design: Placebo, rng: np.random.Generator) -> Scores:
    model = design.model(design.simulate(rng).data)
    return {kind: model.homogeneity_test(kind).pvalue < 0.05 for kind in ("robust", "pesaran-yamagata")}


def homogeneity(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    for name, each in series.items():
        for shuffled in (False, True):
            fewer = replace(runner, n_draws=max(runner.n_draws // 5, 2)) if shuffled else runner
            design = each.placebo(shuffled, slopes=ONE_GROUP)
            scores = fewer.means(_homogeneity_scores, design, name, shuffled)
            if shuffled and name in SHARED_SHOCKS:
                design = _WithTerm(each.data, each.outcome, regressors=each.regressors, slopes=ONE_GROUP, **each.keys)
                design.term = "CommonFactors"
                scores["robust_with_factors"] = fewer.means(_homogeneity_scores, design, name, "factors")["robust"]
            yield {"series": name, "shuffled": shuffled, **scores}


def _diagnostic_scores(design: Design, rng: np.random.Generator) -> Scores:
    return dict(design.model(design.simulate(rng).data).fit(progress=False).diagnostics().table["pvalue"] < 0.05)


def diagnostics(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """On simulated noise, since no real series is known to meet these null hypotheses."""
    plain = Design(slopes=ONE_GROUP, n_periods=30, entity_effects=True)
    designs = {
        "Entity effects": plain,
        "Both effects, nested, with gaps": replace(plain, time_effects=True, entities_per_unit=3, gaps=0.2),
        "Both effects, N = 200, T = 8": replace(plain, time_effects=True, n_units=200, n_periods=8),
        "Both effects, ρ = 0.7": replace(plain, time_effects=True, entities_per_unit=2, rho=0.7),
    }
    for name, design in designs.items():
        yield {"design": name, **runner.means(_diagnostic_scores, design, name)}


def _nearest_scores(design: Placebo, rng: np.random.Generator) -> Scores:
    panel = design.simulate(rng)
    model = design.model(panel.data)
    scores = {}
    for name, options in {"mixture": {"method": "mixture"}, "gls": {"weighting": "gls"}}.items():
        res = model.fit(progress=False, **options)
        # The regressors are independent and alike, so expected loss goes by plain distance.
        distances = ((panel.unit_params.to_numpy()[:, None] - res.group_params.to_numpy()) ** 2).sum(axis=2)
        cs = res.membership_cs(target="nearest")
        scores[f"{name}_coverage"] = cs.covers(pd.Series(distances.argmin(axis=1) + 1, index=res.membership.index))
        scores[f"{name}_cardinality"] = cs.cardinality.mean()
    return scores


def nearest(series: dict[str, Series], runner: Runner) -> Iterator[Scores]:
    """Three groups fitted to slopes that are normal, with a standard deviation of 0.4."""
    for name in ("GDP per head", "Portfolio returns"):
        design = series[name].placebo(slopes=ONE_GROUP * 3, spread=0.4)
        yield {"series": name, **runner.means(_nearest_scores, design, name)}


def run(
    functions: list[Callable[..., Iterator[Scores]]],
    prefix: str,
    description: str,
    draws: int = 500,
    extend: Callable[[Path, dict[str, Series]], dict[str, Series]] = lambda folder, series: series,
) -> None:
    """The command line of a script of experiments, which may ``extend`` the real series."""
    experiments = {each.__name__: each for each in functions}
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(experiments)}; by default all")
    parser.add_argument("--draws", type=int, default=draws)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--seeds", default="", help="any text: for development, with other seeds and fewer series")
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "results")
    options = parser.parse_args()
    if unknown := set(options.names) - set(experiments):
        parser.error(f"unknown experiments: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", gpanel.GPanelWarning)
    series = extend(options.folder, real_series(options.folder))
    series = {name: each for name, each in series.items() if not (options.seeds and each.held_back)}
    for name in options.names or experiments:
        rows = []
        for row in experiments[name](series, Runner(name + options.seeds, options.draws, options.jobs)):
            rows.append(row)
            pd.DataFrame(rows).to_csv(options.output / f"{prefix}_{name}.csv", index=False, float_format="%.5g")
        print(f"{name}: {len(rows)} rows written")


if __name__ == "__main__":
    run(
        [sets, specifications, intervals, selection, shapes, estimates, homogeneity, diagnostics, nearest],
        "real",
        __doc__,
    )
