"""Run the simulation experiments, and write each one's results to docs/results/NAME.csv.

    python docs/scripts/experiments.py [NAME ...] [--draws 500] [--jobs -1]

Then docs/scripts/experiment_tables.py puts the results into the manual.
"""

from __future__ import annotations

import argparse
import itertools
import warnings
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gpanel
from gpanel import simulation
from gpanel.simulation import MIXTURE, PAPER, SOFT, WEIGHTED, CoverageStudy, Design, Method

Study = Callable[[Design, dict[str, Method]], CoverageStudy]

# Every departure starts from the hardest row of the main table, with entity effects added.
HARD = Design(rho=0.5, sigma=0.2, entity_effects=True)
DEPARTURES = {
    "Entity effects alone": HARD,
    "Conditional heteroskedasticity": replace(HARD, heteroskedastic=True),
    "t(5) errors": replace(HARD, errors="t5"),
    "Unit-specific ρ, from 0.2 to 0.8": replace(HARD, rho_spread=0.3),
    "Equal noise levels": replace(HARD, noise="equal"),
    "Gaps: a fifth of rows deleted": replace(HARD, gaps=0.2),
    "Nesting: 3 entities a unit on average, T = 30": replace(HARD, entities_per_unit=3, n_periods=30),
    "Lagged outcome (0.5), ρ = 0": replace(HARD, lagged_outcome=0.5, rho=0.0),
    "Time effects and a common term": replace(HARD, time_effects=True, common=True),
    "Lagged outcome (0.5), ρ = 0.5": replace(HARD, lagged_outcome=0.5),
    "Lagged outcome (0.9), ρ = 0, T = 15": replace(HARD, lagged_outcome=0.9, rho=0.0, n_periods=15),
    "Short series: T = 15": replace(HARD, n_periods=15),
    "Very persistent errors: ρ = 0.9": replace(HARD, rho=0.9),
    "Few units: N = 16": replace(HARD, n_units=16),
    "Two groups that barely differ, T = 30": simulation.weak_separation_design(-0.25, 50, 30),
    "8 entities a unit share 30% of the noise and 70% of x, T = 30, σ = 0.1": replace(
        HARD, entities_per_unit=8, n_periods=30, sigma=0.1, shared_noise=0.3, shared_regressors=0.7
    ),
    "A spread of 0.06, σ = 0.1, ρ = 0": replace(HARD, spread=0.06, sigma=0.1, rho=0.0),
    "A spread of 0.06, σ = 0.1": replace(HARD, spread=0.06, sigma=0.1),
    "A spread of 0.06": replace(HARD, spread=0.06),
    "Lagged outcome (0.9), ρ = 0, T = 12, σ = 0.3, 8 entities a unit": replace(
        HARD, lagged_outcome=0.9, rho=0.0, n_periods=12, sigma=0.3, entities_per_unit=8
    ),
}
PLAIN = Design(rho=0.5, sigma=0.1, entity_effects=True)
SPECIFICATIONS = {
    "A trend in each entity": replace(PLAIN, entity_trends=True),
    "A common factor": replace(PLAIN, common_factor=True),
    "Region × period shocks, 10 units a region, T = 30": replace(PLAIN, units_per_region=10, n_periods=30),
    "Region × period shocks, 5 units a region, T = 30": replace(PLAIN, units_per_region=5, n_periods=30),
    "Endogenous x1, instruments explain 50% of it": replace(PLAIN, instrument_share=0.5),
    "Endogenous x1, instruments explain 0.2% of it": replace(PLAIN, instrument_share=0.002),
}
BOTH = {"paper": PAPER, "recommended": WEIGHTED}


def from_truth(**options: Any) -> Method:
    return Method(start="truth", cs=options)


def keys_of(design: Design) -> dict[str, float]:
    return {key: getattr(design, key) for key in ("rho", "sigma", "n_units", "n_periods")}


def main_table(study: Study) -> Iterator[pd.DataFrame]:
    """The main table, with the quintiles and the choice of ε."""
    for design in simulation.main_designs():
        methods = {
            "hac": from_truth(),
            "robust": from_truth(variance="robust"),
            "oracle": Method(start="oracle"),
            **BOTH,
        }
        if design.sigma == 0.2 and design.rho != 0.25:
            log_n = float(np.log(design.n_units))
            values = {"0": 0.0, "0.05": 0.05, "log2": log_n**-2, "log1.5": log_n**-1.5}
            methods |= {name: from_truth(epsilon=value) for name, value in values.items()}
        result = study(design, methods)
        yield result.table.join(result.by_noise_quintile().add_prefix("quintile_")).assign(**keys_of(design))


def mixture(study: Study) -> Iterator[pd.DataFrame]:
    """The designs of the main table, from a real search."""
    for design in simulation.main_designs():
        yield study(design, {"mixture": MIXTURE}).table.assign(**keys_of(design))


def soft(study: Study) -> Iterator[pd.DataFrame]:
    for design in simulation.main_designs():
        yield study(design, {"soft": SOFT}).table.assign(**keys_of(design))


def estimated_group(study: Study) -> Iterator[pd.DataFrame]:
    for design in simulation.main_designs():
        if design.rho != 0.25:
            result = study(design, {"hac": Method(start="truth", test_estimate=True)})
            yield result.table.assign(**keys_of(design), bandwidth_median=result.draws["bandwidth"].median())


def departures(study: Study) -> Iterator[pd.DataFrame]:
    for name, design in DEPARTURES.items():
        yield study(design, BOTH).table.assign(design=name)


def mixture_departures(study: Study) -> Iterator[pd.DataFrame]:
    for name, design in DEPARTURES.items():
        yield study(design, {"mixture": MIXTURE}).table.assign(design=name)


def specifications(study: Study) -> Iterator[pd.DataFrame]:
    for name, design in SPECIFICATIONS.items():
        methods = {"mixture": MIXTURE, **({"default": Method()} if design.instrument_share else {})}
        yield study(design, methods).table.assign(design=name)


def regularisation(study: Study) -> Iterator[pd.DataFrame]:
    methods = {f"{epsilon:g}": from_truth(epsilon=epsilon) for epsilon in (0.0, 0.01, 0.05)}
    methods["sns"] = from_truth(critical_values="sns")
    for kappa, n, t in itertools.product((0.0, 0.1, 0.2), (50, 100), (60, 120)):
        table = study(simulation.regularisation_design(kappa, n, t), methods).table
        yield table.assign(kappa=kappa, n_units=n, n_periods=t)


def weak_separation(study: Study) -> Iterator[pd.DataFrame]:
    for exponent, n, t in itertools.product((0.25, 0.0, -0.25), (50, 100, 200), (30, 60, 120)):
        design = simulation.weak_separation_design(exponent, n, t)
        table = study(design, {"robust": from_truth(variance="robust")}).table
        yield table.assign(exponent=exponent, n_units=n, n_periods=t)


def two_step(study: Study) -> Iterator[pd.DataFrame]:
    """Among units whose one-step set has several groups, how many sets unit selection shrinks and enlarges."""
    grid = list(itertools.product(("mvt", "sns"), (0.0, 0.005, 0.01)))
    methods = {f"{kind} {beta}": from_truth(variance="robust", critical_values=kind, beta=beta) for kind, beta in grid}
    for multiple in (0.25, 1.0, 4.0):
        result = study(simulation.two_step_design(multiple), methods)
        for kind, beta in grid:
            before, after = (result.unit_sizes(f"{kind} {b}")["cardinality"] for b in (0.0, beta))
            change = (after - before)[before > 1]
            shares = {"success": (change < 0).mean(), "failure": (change > 0).mean(), "open_sets": len(change)}
            yield result.table.loc[[f"{kind} {beta}"]].assign(
                critical_values=kind, noise_multiple=multiple, beta=beta, **shares
            )


def tracking(options: argparse.Namespace) -> Iterator[pd.DataFrame]:
    """What coverage_check() reports on 8 panels of a design, to set beside that design's real coverage."""
    for rho, sigma, t in ((0.0, 0.1, 120), (0.0, 0.1, 60), (0.0, 0.2, 60), (0.5, 0.1, 60), (0.5, 0.2, 60)):
        design, rows = Design(rho=rho, sigma=sigma, n_periods=t), []
        for (name, method), seed in itertools.product({"paper": PAPER, "mixture": MIXTURE}.items(), range(8)):
            results = design.model(design.simulate(seed).data).fit(**method.fit)
            check = results.coverage_check(max(options.draws // 10, 2), seed=seed, n_jobs=options.jobs, **method.cs)
            rows.append({"method": name, "coverage": check.coverage, "cardinality": check.cardinality})
        yield pd.DataFrame(rows).set_index("method").assign(rho=rho, sigma=sigma, n_units=50, n_periods=t)


def calibration(study: Study) -> Iterator[pd.DataFrame]:
    """The naive set's coverage in the first row of the main table, by the regressors' standard deviation."""
    for sd in (0.2, 0.225, 0.25, 0.275, 0.3):
        yield study(Design(regressor_sd=sd), {"robust": from_truth(variance="robust")}).table.assign(regressor_sd=sd)


STUDIES = {
    "main": main_table,
    "mixture": mixture,
    "soft": soft,
    "estimated_group": estimated_group,
    "departures": departures,
    "mixture_departures": mixture_departures,
    "specifications": specifications,
    "regularisation": regularisation,
    "weak_separation": weak_separation,
    "two_step": two_step,
    "calibration": calibration,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "names", nargs="*", metavar="NAME", help=f"any of {', '.join(STUDIES)}, tracking; by default all"
    )
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--output", type=Path, default=Path(__file__).parents[1] / "results")
    options = parser.parse_args()
    if unknown := set(options.names) - {*STUDIES, "tracking"}:
        parser.error(f"unknown experiments: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", gpanel.GPanelWarning)

    for name in options.names or [*STUDIES, "tracking"]:
        # Each design gets its own seed, from the experiment's name and its place in it.
        seeds = itertools.count(zlib.crc32(name.encode()))

        def study(design: Design, methods: dict[str, Method], seeds: Iterator[int] = seeds) -> CoverageStudy:
            return simulation.coverage_study(
                design, methods, n_draws=options.draws, seed=next(seeds), n_jobs=options.jobs
            )

        done = []
        for table in tracking(options) if name == "tracking" else STUDIES[name](study):
            done.append(table)
            pd.concat(done).to_csv(options.output / f"{name}.csv", float_format="%.5g")
        print(f"{name}: {len(done)} tables written")


if __name__ == "__main__":
    main()
