"""Write counties.csv, the simulated county-in-state panel that counties.md describes."""

from pathlib import Path

import numpy as np
import pandas as pd

from gpanel.report.us_states import STATES
from gpanel.simulation.designs import PAPER_SLOPES, autoregress

QUARTERS = pd.period_range("1990Q1", periods=40, freq="Q").astype(str)


def minimum_wage(rng: np.random.Generator) -> np.ndarray:
    """The log of a state's minimum wage: a rise in about one quarter in seven."""
    rises = (rng.random(len(QUARTERS)) < 0.15) * rng.uniform(0.04, 0.2, len(QUARTERS))
    return np.log(rng.uniform(3.35, 4.25)) + np.cumsum(rises)


def simulate() -> pd.DataFrame:
    rng, length = np.random.default_rng(0), len(QUARTERS)
    cycle = 0.03 * autoregress(rng.standard_normal(length), 0.9) + 0.02 * np.tile([-1, 1, 1, -1], length // 4)
    frames = []
    for state in STATES:
        group, noise, lmw = int(rng.integers(4)), 0.02 + 0.04 * rng.chisquare(4) / 4, minimum_wage(rng)
        for county in range(1 if state.postal == "DC" else int(rng.integers(2, 9))):
            lpop = rng.normal(11, 1) + 0.12 * autoregress(rng.standard_normal(length), 0.9)
            total = lpop.mean() - 1 + 0.15 * autoregress(rng.standard_normal(length), 0.8)
            error = noise * autoregress(rng.standard_normal(length), 0.3)
            lemp = np.array(PAPER_SLOPES[group]) @ [lmw, lpop, total] + cycle + error
            lemp += total.mean() - 2.6 + rng.normal(0, 0.2) - lemp.mean()
            keys = {"state": state.name, "county": f"{state.postal}-{county + 1:02d}", "quarter": QUARTERS}
            values = {"lemp": lemp, "lmw": lmw, "lpop": lpop, "lemp_total": total, "true_group": group + 1}
            frames.append(pd.DataFrame(keys | values))
    return pd.concat(frames, ignore_index=True).round(4)


if __name__ == "__main__":
    simulate().to_csv(Path(__file__).with_name("counties.csv"), index=False, lineterminator="\n")
