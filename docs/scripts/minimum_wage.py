"""Dzemski and Okui's minimum-wage application, printed beside their table.

    python docs/scripts/minimum_wage.py FOLDER
    python docs/scripts/minimum_wage.py PATH/QCEWindustry_minwage_all.dta [--published-coefficients]

The first form runs it on two real stand-ins among the public data sets, and prints the manual's table. The file is the
paper's own, from Dube, Lester and Reich, at Harvard Dataverse, doi:10.7910/DVN/L4DUZ7. This script has not been run on
that: it is tested on a simulated file of the same layout and size.
"""

from __future__ import annotations

import argparse
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from manual import markdown
from scipy.optimize import linear_sum_assignment

import gpanel
from gpanel.report.us_states import find_state
from gpanel.simulation.designs import PAPER_SLOPES

PUBLISHED = Path(__file__).parents[1] / "published" / "minimum_wage.csv"
COLUMNS = {"lnemp_rest_both": "lemp", "lnMW": "lmw", "lnpop": "lpop", "lnemp_TOT": "lemp_total", "countyreal": "county"}
SAN_FRANCISCO, CALIFORNIA = 99, 6
LAST_YEAR = 2006


def prepare(path: Path) -> pd.DataFrame:
    """The counties with restaurant employment in all 66 quarters, 1990Q1 to 2006Q2."""
    needed = [*COLUMNS, "state_fips", "period", "nonmissing_rest_both"]
    data = pd.read_stata(path, columns=needed, convert_categoricals=False)
    data = data[(data["nonmissing_rest_both"] == 66) & data["period"].between(25, 90)].rename(columns=COLUMNS)
    # One of the original scripts makes San Francisco a state, since it has a minimum wage of its own.
    codes = pd.to_numeric(data["state_fips"]).replace(SAN_FRANCISCO, CALIFORNIA)
    states = {code: find_state(code) for code in codes.unique()}
    if unknown := [code for code, state in states.items() if state is None]:
        raise ValueError(f"state_fips has values that are not states: {unknown}")
    return data.assign(state=codes.map({code: state.name for code, state in states.items() if state}))


def estimate(data: pd.DataFrame, published_coefficients: bool, penalty: float | None) -> gpanel.GroupedPanelResults:
    formula = "lemp ~ lmw + lpop + lemp_total + EntityEffects + TimeEffects"
    model = gpanel.GroupedPanelOLS.from_formula(formula, data, 4, entity="county", time="period", unit="state")
    if published_coefficients:
        return model.evaluate(PAPER_SLOPES)
    lasso = model.fit(method="classo", penalty=penalty)
    print(f"Classifier-Lasso penalty: {lasso.classo.penalty:.4g}")
    # Give each group the number of the published group whose slopes are nearest.
    distances = ((lasso.group_params.to_numpy()[:, None] - np.array(PAPER_SLOPES)) ** 2).sum(axis=2)
    numbers = dict(zip(lasso.group_params.index, linear_sum_assignment(distances)[1] + 1, strict=True))
    return model.fit(membership=lasso.membership.map(numbers)).reassign()


def published() -> pd.DataFrame:
    paper = pd.read_csv(PUBLISHED, dtype={"set": str, "set_sns": str})
    return paper.set_axis([find_state(name).name for name in paper["state"]])


def stand_in(path: Path, outcome: str, entity: str) -> list[str]:
    """A column of the table of stand-ins. They are annual, where the paper's panel is quarterly."""
    data = pd.read_csv(path)
    data = data[data["year"] <= LAST_YEAR].assign(state=lambda rows: [find_state(each).name for each in rows["state"]])
    formula = f"np.log({outcome}) ~ np.log(min_wage) + np.log(state_pop16) + np.log(emp_private)"
    formula += " + EntityEffects + TimeEffects"
    build = partial(gpanel.GroupedPanelOLS.from_formula, formula, data, entity=entity, time="year", unit="state")
    searched = build(n_groups=4).fit(method="kmeans")
    groups = published()["group"][searched.membership.index]
    at_published = build().fit(membership=groups, cov_type="CR2", clusters="state")
    pooled = build(n_groups=1).fit(method="soft")
    slopes = [
        f"{slope:.2f} ({error:.2f})"
        for fit in (at_published, pooled)
        for slope, error in zip(fit.group_params.iloc[:, 0], fit.group_bse.iloc[:, 0], strict=True)
    ]
    counts = pd.crosstab(groups, searched.membership).to_numpy()
    n_same = counts[linear_sum_assignment(counts, maximize=True)].sum()
    n_pinned = searched.membership_cs().pinned.sum()
    return [str(len(groups)), *slopes, str(n_same), str(n_pinned), str(build().fit(method="soft").n_groups)]


def stand_ins(folder: Path) -> str:
    paper = published()
    slopes = [f"{row[0]:.2f}" for row in PAPER_SLOPES]
    columns = {
        "": [
            "States",
            *(f"Slope in their group {group}" for group in range(1, 5)),
            "Pooled slope",
            "States that k-means puts in their group",
            "States that their set then pins",
            "Groups that the soft estimator finds",
        ],
        "Dzemski and Okui": [str(len(paper)), *slopes, "–", "–", str((paper["cardinality"] == 1).sum()), "–"],
        "Food services, by state": stand_in(folder / "state_year_food_services.csv", "emp_food", "state"),
        "Leisure, by metropolitan area": stand_in(folder / "metro_year_leisure.csv", "emp_leisure", "area"),
    }
    return markdown(list(columns), list(zip(*columns.values(), strict=True)))


def beside_published(sets: dict[str, gpanel.MembershipConfidenceSet]) -> pd.DataFrame:
    paper = published()
    columns = {("group", "ours"): sets["baseline"].membership, ("group", "paper"): paper["group"]}
    for name, suffix in (("baseline", ""), ("SNS", "_sns"), ("two-step", None)):
        columns[name, "p"] = sets[name].pvalues
        columns[name, "set"] = sets[name].sets.map(lambda groups: ", ".join(map(str, groups)))
        if suffix is not None:
            columns[name, "paper p"], columns[name, "paper set"] = paper["pvalue" + suffix], paper["set" + suffix]
    return pd.DataFrame(columns)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("path", type=Path, help="the folder of public data sets, or QCEWindustry_minwage_all.dta")
    parser.add_argument("--published-coefficients", action="store_true", help="skip the Classifier-Lasso")
    parser.add_argument("--penalty", type=float, help="by default, chosen from a grid")
    parser.add_argument("--bandwidth", type=float, help="by default Andrews' rule; the paper reports 21.37")
    options = parser.parse_args()
    if options.path.is_dir():
        warnings.simplefilter("ignore", gpanel.GPanelWarning)  # the manual discusses them
        print(stand_ins(options.path))
        return
    if not options.path.is_file():
        parser.error(f"there is no file {options.path}")

    data = prepare(options.path)
    print(f"{data['county'].nunique():,} counties in {data['state'].nunique()} states (the paper: 1,380 in 51)")
    results = estimate(data, options.published_coefficients, options.penalty)
    print(results.summary())
    bandwidth = "andrews" if options.bandwidth is None else options.bandwidth
    sets = {
        "baseline": results.membership_cs(bandwidth=bandwidth),
        "SNS": results.membership_cs(bandwidth=bandwidth, critical_values="sns"),
        "two-step": results.membership_cs(bandwidth=bandwidth, beta=0.01),
    }
    table = beside_published(sets)
    print(table.to_string(float_format="{:.3f}".format))
    print(f"Bandwidth: {sets['baseline'].bandwidth:.2f} (the paper: 21.37)")
    print(f"States left after unit selection: {sets['two-step'].n_tested} (the paper: 50)")
    print(f"Groups equal to the paper's: {(table['group', 'ours'] == table['group', 'paper']).sum()} of {len(table)}")
    same = table["baseline", "set"] == table["baseline", "paper set"]
    print(f"Baseline sets equal to the paper's: {same.sum()} of {len(table)}")


if __name__ == "__main__":
    main()
