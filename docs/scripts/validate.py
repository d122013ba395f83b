"""Compute gpanel's side of docs/validation.md, and write it into that page.

    python docs/scripts/validate.py FOLDER

FOLDER holds the public data sets that the page describes.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from manual import DOCS, fill, markdown

import gpanel
from gpanel import GroupedPanelOLS

HIGH_EFFORT = 128
SAVINGS = "savings ~ lagsavings + cpi + interest + gdp + EntityEffects"
GROWTH = "lnPGDP ~ Democracy + ly1 + EntityEffects + GroupTimeEffects"
MUNNELL = "np.log(GSP) ~ np.log(P_CAP) + np.log(PC) + np.log(EMP) + UNEMP + EntityEffects"


def income(folder: Path) -> str:
    data = pd.read_csv(folder / "income_democracy.csv")
    published = pd.read_csv(DOCS / "published" / "income_democracy.csv", index_col="n_groups")

    def model(n_groups: int | None, effects: str = "") -> GroupedPanelOLS:
        keys = {"entity": "country", "time": "year", "common": "lag_democracy + lag_income"}
        return GroupedPanelOLS.from_formula("democracy ~ GroupTimeEffects" + effects, data, n_groups, **keys)

    bic, rows = model(None).select_n_groups(published.index, "bic", n_starts=HIGH_EFFORT).table["bic"], []
    for g, paper in published.iterrows():
        efforts = [None] if g <= 10 else [None, HIGH_EFFORT]
        fits = [[model(g).fit(seed=seed, n_starts=effort) for seed in range(10)] for effort in efforts]
        hits = " and ".join(str(sum(res.ssr < paper["ssr"] + 5e-4 for res in each)) for each in fits)
        best = min(fits[-1], key=lambda res: res.ssr)
        cells = [f"{best.params[name]:.3f} / {paper[name]:.3f}" for name in ("lag_democracy", "lag_income")]
        rows.append([g, f"{best.ssr:.3f} / {paper['ssr']:.3f}", hits, f"{bic[g]:.5f} / {paper['bic']:.3f}", *cells])
    groups = pd.crosstab(model(4).fit().membership, data.groupby("country")["group_g4"].first())
    within = ", ".join(f"{model(g, ' + EntityEffects').fit().ssr:.3f}" for g in range(1, 6))
    return (
        markdown(["G", "SSR", "Seeds of 10 that reach it", "BIC", "Lagged democracy", "Lagged income"], rows)
        + f"\n\nAt G = 4, {groups.max(axis=1).sum()} of the 90 countries are in their published group. "
        f"With entity effects as well, the objectives for G = 1 to 5 are {within}; "
        "the published ones are 17.517, 12.859, 10.400, 9.221, 8.174."
    )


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


def lasso(folder: Path) -> str:
    cases = (
        (
            "savings",
            SAVINGS,
            "code",
            1.5485,
            [[0.6952103, -0.1601680, -0.1490145, 0.2892251], [0.6938863, 0.1967192, 0.1225496, 0.1126528]],
        ),
        ("democracy_growth", GROWTH, "country", None, [[2.151397, 1.032752], [-0.9355893, 0.9793272]]),
    )
    rows, notes = [], []
    for name, formula, entity, penalty, published in cases:
        data = pd.read_csv(folder / f"{name}.csv")
        model, groups = (
            GroupedPanelOLS.from_formula(formula, data, 2, entity=entity, time="year"),
            data.groupby(entity)["classo_group"].first(),
        )
        ours = model.fit(membership=groups, bias_correction="jackknife").params
        rows += [
            [name, f"`{term}`", f"{value:.7f}", theirs]
            for (term, value), theirs in zip(ours.items(), np.ravel(published), strict=True)
        ]
        chosen = model.select_n_groups(range(1, 6), method="classo", penalty=penalty).n_groups
        agree = int((model.fit(method="classo", penalty=penalty).membership == groups).sum())
        setting = f"the penalty {penalty}" if penalty else "the default grid of penalties"
        notes.append(
            f"- `{name}`, with {setting}: the criterion selects G = {chosen} "
            f"from 1 to 5. At G = 2, {max(agree, len(groups) - agree)} of {len(groups)} countries are in Stata's group."
        )
    return (
        markdown(["Data", "Jackknifed coefficient at Stata's groups", "gpanel", "Stata"], rows)
        + "\n\n"
        + "\n".join(notes)
    )


def optima(folder: Path) -> str:
    cases = (
        (
            "Munnell",
            MUNNELL,
            gpanel.datasets.munnell(),
            "STATE",
            "YR",
            (0.71011310, 0.55374627, 0.51268167, 0.48229408),
        ),
        (
            "savings",
            SAVINGS,
            pd.read_csv(folder / "savings.csv"),
            "code",
            "year",
            (424.673725, 398.102618, 381.181553, 367.456872),
        ),
    )
    rows = []
    for name, formula, data, entity, time, known in cases:
        for g, least in enumerate(known, 2):
            model = GroupedPanelOLS.from_formula(formula, data, g, entity=entity, time=time)
            rows.append([name, g, f"{max(model.fit(seed=seed).ssr for seed in range(20)):.9g}", least])
    return markdown(["Data", "G", "gpanel's worst SSR over 20 seeds", "Least known"], rows)


def specifications(folder: Path) -> str:
    def fit(name: str, formula: str, entity: str, time: str = "year", groups: str = "") -> pd.Series:
        data = gpanel.datasets.munnell() if name == "munnell" else pd.read_csv(folder / f"{name}.csv")
        model = GroupedPanelOLS.from_formula(formula, data, entity=entity, time=time)
        return model.fit(
            membership=data.groupby(entity)[groups].first() if groups else dict.fromkeys(data[entity], 1)
        ).params

    crime = "lcrmrte ~ lprbconv + lprbpris + lavgsen + ldensity + [lprbarr + lpolpc ~ ltaxpc + lmix] | county + year"
    savings = "dy ~ 0 + dcpi + dinterest + dgdp + [dlag ~ 1 + z]"
    cases = {
        "House prices, pooled CCE (plm)": (
            fit("house_prices_us", "np.log(price) ~ np.log(income) + CommonFactors", "state"),
            ["1.1994065"],
        ),
        "Munnell, pooled CCE (plm)": (
            fit("munnell", MUNNELL.replace("EntityEffects", "CommonFactors"), "STATE", "YR"),
            ["0.0432375", "0.0363922", "0.8209631", "-0.0020925"],
        ),
        "Crime, two-way 2SLS (plm)": (fit("crime", crime, "county").iloc[-2:], ["-0.566412", "0.650406"]),
        "Savings, 2SLS at the published groups (linearmodels)": (
            fit("savings_pgmm", savings, "code", "t", "pgmm_group").filter(like="dlag"),
            ["0.431871", "0.794317"],
        ),
    }
    rows = [
        [name, f"`{term}`", f"{value:.{len(theirs.split('.')[1])}f}", theirs]
        for name, (params, reference) in cases.items()
        for (term, value), theirs in zip(params.items(), reference, strict=True)
    ]
    return markdown(["Model (reference)", "Term", "gpanel", "Reference"], rows)


def derived(folder: Path) -> str:
    def cells(table: pd.DataFrame) -> pd.Series:
        return table["estimate"].map("{:.3f}".format) + table["std_err"].map(" ({:.3f})".format)

    keys = {"entity": "country", "time": "year", "common": "lag_democracy + lag_income"}
    data = pd.read_csv(folder / "income_democracy.csv")
    democracy = GroupedPanelOLS.from_formula("democracy ~ GroupTimeEffects", data, 4, **keys).fit(
        cov_type="bootstrap", progress=False
    )
    savings = GroupedPanelOLS.from_formula(SAVINGS, pd.read_csv(folder / "savings.csv"), 2, entity="code", time="year")
    effect = democracy.long_run().loc["lag_income"]
    draws = democracy.bootstrap_params.eval("lag_income / (1 - lag_democracy)")
    rows = [
        ["Democracy", "`lag_income`", cells(democracy.long_run())["lag_income"], "0.118 (0.021, fixed-T)"],
        [
            "The same, draw by draw",
            "`lag_income`",
            f"{effect['estimate']:.3f} ({draws.std():.3f})",
            "0.118 (0.038, bootstrap)",
        ],
    ]
    rows += [["Savings", f"`{name}`", cell, "–"] for name, cell in cells(savings.fit(method="soft").long_run()).items()]

    castle = pd.read_csv(folder / "castle.csv")
    castle["event"] = (castle["year"] - castle["effyear"]).clip(-3, 3).fillna(-1).astype(int)
    laws = GroupedPanelOLS.from_formula("l_homicide ~ post | state + year", castle, entity="state", time="year")
    formula = "l_homicide ~ C(event, Treatment(-1)) | state + year"
    study = GroupedPanelOLS.from_formula(formula, castle, laws.fit(method="soft").n_groups, entity="state", time="year")
    study.fit(method="soft").plot_event_study("event").savefig(DOCS / "figures" / "castle.png", dpi=110)
    return markdown(["Outcome", "Regressor", "Long-run effect", "Published"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    warnings.simplefilter("ignore", gpanel.GPanelWarning)
    for section in (specifications, derived, optima, lasso, income, income_soft):
        content = section(folder)
        print(content, end="\n\n")
        fill("validation.md", section.__name__, content)


if __name__ == "__main__":
    main()
