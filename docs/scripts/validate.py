"""Set the soft estimator beside Bonhomme and Manresa's groups, in docs/appendix/validation.md.

    python docs/scripts/validate.py FOLDER

FOLDER holds the public data sets that the page describes.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import pandas as pd
from manual import fill, markdown

import gpanel
from gpanel import GroupedPanelOLS


def income_soft(folder: Path) -> str:
    data = pd.read_csv(folder / "income_democracy.csv")
    options = {"common": "lag_democracy + lag_income", "entity": "country", "time": "year"}
    model = GroupedPanelOLS.from_formula("democracy ~ GroupTimeEffects", data, 4, **options)
    fits = {
        "Least squares, clustered": model.fit(),
        "Least squares, bootstrap": model.fit(cov_type="bootstrap", n_jobs=-1),
        "Soft": model.fit(method="soft"),
    }
    rows = [
        ["Published, fixed-T", "0.302 (0.108)", "0.082 (0.012)", "–", "–"],
        ["Published, bootstrap", "0.302 (0.140)", "0.082 (0.017)", "–", "–"],
    ]
    for name, res in fits.items():
        cs = res.membership_cs()
        cells = [f"{value:.3f} ({error:.3f})" for value, error in zip(res.params, res.bse, strict=True)]
        sizes = ", ".join(map(str, sorted(res.group_sizes, reverse=True)))
        rows.append([name, *cells, sizes, f"{cs.cardinality.mean():.2f}; {cs.significant.sum()} pinned"])
    soft = fits["Soft"].membership
    names = {1: "High democracy", 2: "Low democracy", 3: "Early transition", 4: "Late transition"}
    crossed = pd.crosstab(data.groupby("country")["group_g4"].first().map(names), soft)
    return "\n\n".join(
        [
            markdown(["Estimator", "Lagged democracy", "Lagged income", "Groups' sizes", "Mean set size"], rows),
            markdown(["Published group", *(f"Soft group {g}" for g in crossed)], crossed.reset_index().to_numpy()),
        ]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", gpanel.GPanelWarning)
    fill("appendix/validation.md", "income_soft", income_soft(folder))


if __name__ == "__main__":
    main()
