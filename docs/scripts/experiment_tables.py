"""Put the results of the scripts of experiments into the manual, and draw their figure.

python docs/scripts/experiment_tables.py
"""

from __future__ import annotations

import matplotlib.pyplot as plt
import pandas as pd
from manual import DOCS, fill, markdown

from gpanel.report.canvas import BLUE, GREY, VERMILION, open_frame

KEYS = ["rho", "sigma", "n_units", "n_periods"]
SYMBOLS = {
    "rho": "ρ",
    "sigma": "σ",
    "n_units": "N",
    "n_periods": "T",
    "kappa": "κ",
    "exponent": "e",
    "beta": "β",
    "noise_multiple": "Noise",
    "critical_values": "Critical values",
    "design": "Design",
    "series": "Series",
    "gap": "Gap",
    "slope": "Slope",
    "claim": "Claim",
    "shape": "N × T",
    "regressor_sd": "Standard deviation",
}
PROCEDURES = {"paper": "Paper", "recommended": "Weighted", "mixture": "Mixture"}


def results(name: str, keys: list[str]) -> dict[str, pd.DataFrame]:
    table = pd.read_csv(DOCS / "results" / f"{name}.csv", dtype={"method": str})
    return {method: rows.set_index(keys) for method, rows in table.groupby("method", sort=False)}


def published(name: str, keys: list[str]) -> pd.DataFrame:
    return pd.read_csv(DOCS / "published" / f"{name}.csv", index_col=keys)


def two(values: pd.Series, digits: int = 2) -> pd.Series:
    return values.map(lambda value: "–" if pd.isna(value) else f"{value:.{digits}f}")


def beside(ours: pd.Series, theirs: pd.Series, digits: int = 2) -> pd.Series:
    return two(ours, digits) + " (" + two(theirs.reindex(ours.index)) + ")"


def table(columns: dict[str, pd.Series]) -> str:
    frame = pd.DataFrame(columns, index=next(iter(columns.values())).index).reset_index()
    rows = [
        [f"{value:g}" if isinstance(value, float) else value for value in row] for row in frame.itertuples(index=False)
    ]
    return markdown([SYMBOLS.get(name, name) for name in frame.columns], rows)


def at_100(cells: dict[str, pd.Series]) -> str:
    """The table of the designs with 100 units."""
    return table({heading: column.xs(100, level="n_units") for heading, column in cells.items()})


def paper_tables(ours: dict[str, pd.DataFrame]) -> dict[str, str]:
    paper = published("main", KEYS)
    hac = ours["hac"]
    main = {
        "HAC": beside(hac["coverage"], paper["coverage_hac"]),
        "Non-HAC": beside(ours["robust"]["coverage"], paper["coverage_robust"]),
        "Naive": beside(hac["naive"], paper["naive"]),
        "Size of the HAC set": beside(hac["cardinality"], paper["cardinality_hac"]),
    }
    quintiles = published("quintiles", KEYS)
    headings = {"quintile_1": "Quietest", "quintile_3": "Middle", "quintile_5": "Noisiest"}
    epsilon = published("epsilon", KEYS)
    choices = {
        f"ε = {value}": beside(ours[method]["coverage"][ours["0"].index], epsilon[f"coverage_{value}"])
        for value, method in {"0": "0", "0.01": "hac", "0.05": "0.05"}.items()
    }
    kept = results("estimated_group", KEYS)["hac"]["estimate_kept"]
    return {
        "main": at_100(main),
        "quintiles": at_100({heading: beside(hac[name], quintiles[name]) for name, heading in headings.items()}),
        "epsilon": at_100(choices),
        "estimated": at_100({"Not rejected": beside(kept, published("estimated_group", KEYS)["estimate_kept"], 3)}),
    }


def appendix_tables() -> dict[str, str]:
    keys = ["kappa", "n_units", "n_periods"]
    paper = published("regularisation", keys)
    regularisation = {
        "SNS" if method == "sns" else f"ε = {method}": beside(rows["coverage"], paper[f"coverage_{method}"])
        for method, rows in results("regularisation", keys).items()
    }
    keys = ["exponent", "n_units", "n_periods"]
    weak, weak_paper = results("weak_separation", keys)["robust"], published("weak_separation", keys)
    keys = ["critical_values", "noise_multiple", "beta"]
    steps_paper = published("two_step", keys)
    steps = pd.concat(results("two_step", keys).values()).loc[steps_paper.index]
    headings = {"coverage": "Coverage", "n_tested": "N̂", "success": "Share shrunk", "failure": "Share enlarged"}
    return {
        "regularisation": at_100(regularisation),
        "weak": at_100({name.title(): beside(weak[name], weak_paper[name]) for name in ("coverage", "error")}),
        "two_step": table({heading: beside(steps[name], steps_paper[name]) for name, heading in headings.items()}),
        "calibration": table({"Naive coverage": two(results("calibration", ["regressor_sd"])["robust"]["naive"])}),
    }


def with_size(rows: pd.DataFrame) -> pd.Series:
    cells = two(rows["coverage"], 3) + " (" + two(rows["cardinality"]) + ")"
    return cells.where(rows["coverage"].notna(), "–")


def by_procedure(ours: dict[str, pd.DataFrame]) -> dict[str, pd.Series]:
    return {label: with_size(ours[name].reindex(ours["mixture"].index)) for name, label in PROCEDURES.items()}


def procedure_tables(ours: dict[str, pd.DataFrame]) -> dict[str, str]:
    overall = []
    for name, label in {"hac": "Paper, started at the true groups", **PROCEDURES, "soft": "Soft"}.items():
        coverage = ours[name]["coverage"]
        size = ours[name]["cardinality"].mean()
        overall.append([label, f"{coverage.min():.3f}", f"{coverage.mean():.3f}", sum(coverage < 0.93), f"{size:.2f}"])
    departures = results("departures", ["design"]) | results("mixture_departures", ["design"])
    return {
        "overall": markdown(
            ["Procedure", "Least coverage", "Mean coverage", "Designs below 0.93", "Mean set size"], overall
        ),
        "departures": table(by_procedure(departures)),
        "tracking": tracking_table(ours),
    }


def tracking_table(ours: dict[str, pd.DataFrame]) -> str:
    rows = []
    for name, checks in results("tracking", KEYS).items():
        for (rho, sigma, n, t), each in checks.groupby(KEYS):
            real = ours[name].loc[rho, sigma, n, t]
            found = each["coverage"]
            check = f"{found.mean():.2f} ({found.min():.2f} to {found.max():.2f})"
            sizes = f"{real['cardinality']:.2f} / {each['cardinality'].mean():.2f}"
            rows.append([PROCEDURES[name], f"{rho:g}", sigma, t, f"{real['coverage']:.2f}", check, sizes])
    return markdown(
        ["Procedure", "ρ", "σ", "T", "Real coverage", "Check: mean (range)", "Set size, real / check"], rows
    )


def real_noise_tables() -> dict[str, str]:
    def read(name: str, key: str = "series") -> pd.DataFrame:
        return pd.read_csv(DOCS / "results" / f"real_{name}.csv", index_col=key)

    sets = read("sets")
    starred = {name: f"{name} \\*" for name in sets.query("held_back").index}
    simulated = dict(list(sets.query("not shuffled").groupby("method")))
    shuffled = with_size(sets.query("shuffled"))
    columns = by_procedure(simulated) | {"Mixture, real regressors": shuffled}

    intervals = read("intervals")
    selection = read("selection").pivot(columns="truth", values="right")
    homogeneity = read("homogeneity").query("not shuffled")
    inference = {
        "Intervals": intervals.query("calendar_share == 0")["coverage"].drop("overlap"),
        "Calendar slope": intervals.query("calendar_share > 0")["first_slope"],
        "Three groups": selection["three"],
        "One group": selection["one"],
        "Continuous": selection["continuous"],
        "Robust test": homogeneity["robust"],
        "Δ test": homogeneity["pesaran-yamagata"],
    }
    nearest = read("nearest")
    fits = {"Mixture": "mixture_", "GLS": "gls_"}
    diagnostics = read("diagnostics", "design").drop(columns="n_draws").T.rename_axis("Null hypothesis")
    shapes = read("shapes", "law").rename_axis("Slopes").groupby("series", sort=False)
    estimates = read("estimates", "n_units")
    return {
        "shapes": table({name: two(rows["groups_right"]) + " / " + two(rows["peaks_right"]) for name, rows in shapes}),
        "estimates": table(
            {
                "Mean standard error": two(estimates["error"]),
                "Set": with_size(estimates),
                "Three groups found": two(estimates["three"]),
            }
        ),
        "real_sets": table({label: cells.rename(starred) for label, cells in columns.items()}),
        "real_inference": table({label: two(shares).rename(starred) for label, shares in inference.items()}),
        "nearest": table(
            {
                label: with_size(nearest.rename(columns=lambda name, fit=fit: name.removeprefix(fit)))
                for label, fit in fits.items()
            }
        ),
        "diagnostics": table({design: two(shares) for design, shares in diagnostics.items()}),
    }


def soft_tables() -> dict[str, str]:
    def read(name: str, *keys: str) -> pd.DataFrame:
        return pd.read_csv(DOCS / "results" / f"soft_{name}.csv", index_col=list(keys))

    def intervals(rows: pd.DataFrame, kind: str) -> pd.Series:
        return two(rows[f"{kind}_mean"]) + " (" + two(rows[f"{kind}_least"]) + ")"

    real = dict(list(read("real", "series").groupby("method")))
    found = read("real_numbers", "series").pivot(columns="truth", values="right")
    dynamic = read("dynamic", "design", "version").rename_axis(["(Lag, slope) by group; N × T", "Panel"])
    flaws = dict(list(read("flaws", "design").groupby("method")))
    on_real_noise = {
        "Set": with_size(real["soft"]),
        "Mixture's set": with_size(real["mixture"]),
        "Set in levels": with_size(real["levels"]),
        "Intervals": intervals(real["soft"], "slope"),
        "Three groups": two(found["three"]),
        "One group": two(found["one"]),
        "One, in levels": two(found["one_in_levels"]),
    }
    with_lags = {
        "Lag's bias": two(dynamic["lag_bias"], 3),
        "Lag's intervals": intervals(dynamic, "lag"),
        "Slope's intervals": intervals(dynamic, "slope"),
        "Set": with_size(dynamic),
    }
    with_flaws = {
        "Bias": two(flaws["soft"]["slope_bias"], 3),
        "Intervals": beside(flaws["soft"]["slope_mean"], flaws["soft"]["slope_least"]),
        "Set": with_size(flaws["soft"]),
        "Sorted in levels": two(flaws["soft"]["in_levels"]),
        "Mixture's bias": two(flaws["mixture"]["slope_bias"], 3),
        "Its intervals": beside(flaws["mixture"]["slope_mean"], flaws["mixture"]["slope_least"]),
        "It warns": two(flaws["mixture"]["warns"]),
    }
    return {
        "soft_real": table(on_real_noise),
        "soft_dynamic": table(with_lags),
        "soft_flaws": table(with_flaws),
        "soft_numbers": table({"Number of groups right": two(read("numbers", "design")["right"])}),
    }


def path_tables() -> dict[str, str]:
    sets = pd.read_csv(DOCS / "results" / "paths_sets.csv", index_col="series")
    starred = {name: f"{name} \\*" for name in sets.query("held_back").index}
    by_gap = dict(list(sets.groupby("gap")))
    found = pd.read_csv(DOCS / "results" / "paths_numbers.csv", index_col="series").pivot(columns="gap", values="right")
    real = {
        "Gap 20": with_size(by_gap[20]),
        "Gap 12": with_size(by_gap[12]),
        "Gap 6": with_size(by_gap[6]),
        "Gap 6: covers or warns": two(by_gap[6]["either"]),
        **{f"G right, gap {gap}": two(found[gap]) for gap in (20, 12, 0)},
    }
    simulated = pd.read_csv(DOCS / "results" / "paths_simulated.csv", index_col=["design", "gap"])
    intervals = {"slopes": "Group slopes", "common": "Common slope", "paths": "Paths"}
    laws = results("paths_laws", ["design"])
    switches = {"all": "Set", "equal_drift": "With equal drift", "unconditional": "Without conditioning"}
    none = pd.read_csv(DOCS / "results" / "paths_none.csv", index_col=["design", "shape"])
    return {
        "paths_laws": table({label: with_size(laws[name]) for name, label in switches.items()}),
        "paths_none": table({"One group": two(none["one"]), "One group or a caution": two(none["either"])}),
        "paths_real": table({label: cells.rename(starred) for label, cells in real.items()}),
        "paths_simulated": table(
            {
                "Entity effects": simulated["entity_effects"].map({True: "Yes", False: "No"}),
                "Set": with_size(simulated),
                **{label: two(simulated[name]) for name, label in intervals.items()},
            }
        ),
    }


def glm_tables() -> dict[str, str]:
    sets, found = (
        pd.read_csv(DOCS / "results" / f"glm_{name}.csv", index_col=["design", "shape"]) for name in ("sets", "numbers")
    )
    columns = {
        "Set": with_size(sets),
        "Intervals": two(sets["intervals"]) + " (" + two(sets["least"]) + ")",
        "Two groups found": two(found["two"].reindex(sets.index)),
        "One group found": two(found["one"].reindex(sets.index)),
    }
    real = pd.read_csv(DOCS / "results" / "glm_real.csv", index_col="design")
    return {
        "glm_simulated": table(columns),
        "glm_real": table({"Set": with_size(real), "One group found": two(real["one_group"])}),
    }


def unit_tables() -> dict[str, str]:
    rows = pd.concat(pd.read_csv(DOCS / "results" / f"units_{name}.csv") for name in ("real", "simulated"))
    rows["design"] += rows["held_back"].eq(True).map({True: " \\*", False: ""})
    by_design = rows.groupby("design", sort=False)
    names = {"intervals": "Joint intervals", "ranks": "Ranks", "shrunk": "Shrunk", "mean": "Mean", "spread": "Spread"}
    columns = {label: beside(by_design[name].mean(), by_design[name].min()) for name, label in names.items()}
    return {
        "units_coverage": table(
            columns | {"False discoveries": beside(by_design["fdr"].mean(), by_design["fdr"].max())}
        )
    }


def edge_tables() -> dict[str, str]:
    binary = pd.read_csv(DOCS / "results" / "edges_binary.csv", index_col=["n_periods", "slope"])
    binary["cell"] = two(binary["ratio"]) + " (" + two(binary["covered"]) + ")"
    cells = {
        f"{family.capitalize()}{'' if effects else ', effects of 0'}": rows["cell"]
        for (family, effects), rows in binary.groupby(["family", "effects"], sort=False)
    }
    others, tests = (
        pd.read_csv(DOCS / "results" / f"edges_{name}.csv", index_col=0) for name in ("others", "diagnostics")
    )
    return {
        "edges_binary": table(cells),
        "edges_others": table({"Share of draws": two(others["share"])}),
        "edges_diagnostics": table({name: two(tests[name]) for name in tests.columns.drop("n_draws")}),
    }


def group_tables() -> dict[str, str]:
    def read(name: str, *keys: str) -> pd.DataFrame:
        return pd.read_csv(DOCS / "results" / f"{name}.csv", index_col=list(keys))

    def shares(name: str, key: str, **headings: str) -> str:
        return table({heading: two(read(name, key)[column]) for column, heading in headings.items()})

    gains = read("corrections_gains", "correction").rename_axis("Correction")
    with_and_without = {"With it": two(gains["on"]), "Without it": two(gains["off"])}
    return {
        "groups_spreads": shares("groups_spreads", "design", coverage="Set covers", pinned="Pinned", right="G right"),
        "groups_laws": shares(
            "groups_laws", "design", groups="Groups found", caution="Caution", told="One group, a caution or a note"
        ),
        "groups_others": shares("groups_others", "claim", share="Share of draws"),
        "groups_tests": shares("groups_tests", "claim", share="Rejected at 5%"),
        "corrections": table({"Design": gains["design"], "Measure": gains["measure"], **with_and_without}),
    }


def specification_tables() -> dict[str, str]:
    simulated = results("specifications", ["design"])
    columns = {
        "Mixture": simulated["mixture"],
        "Plain `fit()`": simulated["default"].reindex(simulated["mixture"].index),
    }
    real = pd.read_csv(DOCS / "results" / "real_specifications.csv", index_col="design")
    return {
        "coverage": table({label: with_size(rows) for label, rows in columns.items()}),
        "real": table({series: with_size(rows) for series, rows in real.groupby("series", sort=False)}),
    }


def reporting_tables() -> dict[str, str]:
    def read(name: str) -> pd.DataFrame:
        return pd.read_csv(DOCS / "results" / f"reporting_{name}.csv", index_col=0)

    intervals, shrinkage, held_out = map(read, ("intervals", "shrinkage", "held_out"))
    headings = {
        "misplaced": "Misplaced",
        "long_run": "Long run",
        "average": "Average",
        "logit": "Logit",
        "assigned": "Ordinary logit",
    }
    errors = pd.concat([shrinkage.rename("Simulated, with a spread of {:g}".format), held_out]).rename_axis("Panel")
    return {
        "reporting_intervals": table({heading: two(intervals[name]) for name, heading in headings.items()}),
        "reporting_shrinkage": table(
            {name.title(): two(errors[name] / errors["own"]) for name in ("shrunk", "pooled")}
        ),
    }


def draw(ours: dict[str, pd.DataFrame]) -> None:
    figure, panels = plt.subplots(1, 3, figsize=(9, 3.4), sharex=True, sharey=True, layout="constrained")
    for ax, rho in zip(panels, (0.0, 0.25, 0.5), strict=True):
        paper, soft = (ours[name].loc[rho] for name in ("paper", "soft"))
        ax.plot(
            [paper["cardinality"], soft["cardinality"]],
            [paper["coverage"], soft["coverage"]],
            color="#DDDDDD",
            linewidth=0.8,
        )
        ax.axhline(0.95, color=GREY, linestyle="--", linewidth=0.8, label="Nominal level")
        ax.plot(paper["cardinality"], paper["coverage"], "x", color=VERMILION, label="Paper's procedure")
        ax.plot(soft["cardinality"], soft["coverage"], "o", color=BLUE, markersize=4.5, label="Soft")
        ax.set(title=f"ρ = {rho:g}", xlabel="Mean set size, of 4 groups", xlim=(1, 4), ylim=(0, 1.03))
        open_frame(ax)
    panels[0].set_ylabel("Coverage, simulated")
    panels[0].legend(frameon=False, loc="lower left")
    figure.savefig(DOCS / "figures" / "coverage.png", dpi=130)


def main() -> None:
    ours = results("main", KEYS) | results("mixture", KEYS) | results("soft", KEYS)
    for page, tables in (
        ("experiments.md", paper_tables(ours) | appendix_tables()),
        ("procedures.md", procedure_tables(ours) | real_noise_tables() | soft_tables() | path_tables() | glm_tables()),
        ("procedures.md", specification_tables() | reporting_tables() | edge_tables() | unit_tables() | group_tables()),
    ):
        for name, content in tables.items():
            fill(page, name, content)
    draw(ours)


if __name__ == "__main__":
    main()
