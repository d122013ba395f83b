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
    "design": "Design",
    "series": "Series",
    "gap": "Gap",
    "slope": "Slope",
    "claim": "Claim",
    "shape": "N × T",
}
PROCEDURES = {"paper": "Dzemski and Okui", "soft": "Soft"}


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
    return {"main": at_100(main)}


def with_size(rows: pd.DataFrame) -> pd.Series:
    cells = two(rows["coverage"], 3) + " (" + two(rows["cardinality"]) + ")"
    return cells.where(rows["coverage"].notna(), "–")


def procedure_tables(ours: dict[str, pd.DataFrame]) -> dict[str, str]:
    overall = []
    for name, label in PROCEDURES.items():
        coverage = ours[name]["coverage"]
        size = ours[name]["cardinality"].mean()
        overall.append([label, f"{coverage.min():.3f}", f"{coverage.mean():.3f}", sum(coverage < 0.93), f"{size:.2f}"])
    headings = ["Procedure", "Least coverage", "Mean coverage", "Designs below 0.93", "Mean set size"]
    return {"overall": markdown(headings, overall)}


def soft_tables() -> dict[str, str]:
    def read(name: str, *keys: str) -> pd.DataFrame:
        return pd.read_csv(DOCS / "results" / f"soft_{name}.csv", index_col=list(keys))

    def intervals(rows: pd.DataFrame, kind: str) -> pd.Series:
        return two(rows[f"{kind}_mean"]) + " (" + two(rows[f"{kind}_least"]) + ")"

    real = dict(list(read("real", "series").groupby("method")))
    found = read("real_numbers", "series").pivot(columns="truth", values="right")
    dynamic = read("dynamic", "version", "design").loc["Unbalanced"].rename_axis("(Lag, slope) by group; N × T")
    flaws = dict(list(read("flaws", "design").groupby("method")))
    on_real_noise = {
        "Set": with_size(real["soft"]),
        "Dzemski and Okui's set": with_size(results("real_sets", ["shuffled", "series"])["paper"].loc[False]),
        "Intervals": intervals(real["soft"], "slope"),
        "Three groups": two(found["three"]),
        "One group": two(found["one"]),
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
    }
    return {
        "soft_real": table(on_real_noise),
        "soft_dynamic": table(with_lags),
        "soft_flaws": table(with_flaws),
    }


def path_tables() -> dict[str, str]:
    sets = pd.read_csv(DOCS / "results" / "paths_sets.csv", index_col="series")
    starred = {name: f"{name} \\*" for name in sets.query("held_back").index}
    by_gap = dict(list(sets.groupby("gap")))
    found = pd.read_csv(DOCS / "results" / "paths_numbers.csv", index_col="series").pivot(columns="gap", values="right")
    real = {
        "Gap 12": with_size(by_gap[12]),
        "Gap 6": with_size(by_gap[6]),
        "Gap 6: covers or warns": two(by_gap[6]["either"]),
        **{f"G right, gap {gap}": two(found[gap]) for gap in (12, 0)},
    }
    laws = results("paths_laws", ["design"])
    switches = {"all": "Set", "equal_drift": "With equal drift", "unconditional": "Without conditioning"}
    return {
        "paths_laws": table({label: with_size(laws[name]) for name, label in switches.items()}),
        "paths_real": table({label: cells.rename(starred) for label, cells in real.items()}),
    }


def glm_tables() -> dict[str, str]:
    sets = pd.read_csv(DOCS / "results" / "glm_sets.csv").query("not design.str.contains('one regressor')")
    sets = sets.set_index(["design", "shape"])
    return {"glm_simulated": table({"Set": with_size(sets), "Intervals": beside(sets["intervals"], sets["least"])})}


def unit_tables() -> dict[str, str]:
    rows = pd.concat(
        pd.read_csv(DOCS / "results" / f"units_{name}.csv").assign(Noise=name.title()) for name in ("real", "simulated")
    )
    by_noise = rows.groupby("Noise")
    names = {"intervals": "Joint intervals", "ranks": "Ranks", "shrunk": "Shrunk", "mean": "Mean", "spread": "Spread"}
    columns = {label: beside(by_noise[name].mean(), by_noise[name].min()) for name, label in names.items()}
    columns["False discoveries"] = beside(by_noise["fdr"].mean(), by_noise["fdr"].max())
    return {"units_coverage": table(columns)}


def edge_tables() -> dict[str, str]:
    others = pd.read_csv(DOCS / "results" / "edges_others.csv", index_col=0)
    return {"edges_others": table({"Share of draws": two(others["share"])})}


def group_tables() -> dict[str, str]:
    def read(name: str, *keys: str) -> pd.DataFrame:
        return pd.read_csv(DOCS / "results" / f"{name}.csv", index_col=list(keys))

    def shares(name: str, key: str, **headings: str) -> str:
        return table({heading: two(read(name, key)[column]) for column, heading in headings.items()})

    gains = read("corrections_gains", "correction").rename_axis("Correction")
    with_and_without = {"With it": two(gains["on"]), "Without it": two(gains["off"])}
    return {
        "groups_spreads": shares("groups_spreads", "design", coverage="Set covers", pinned="Pinned", right="G right"),
        "corrections": table({"Design": gains["design"], "Measure": gains["measure"], **with_and_without}),
    }


def reporting_tables() -> dict[str, str]:
    means = pd.read_csv(DOCS / "results" / "reporting_means.csv", index_col="design")
    headings = {
        "misplaced": "Misplaced",
        "difference": "Corrected step",
        "plain": "Plain step",
        "means": "Means covered",
        "shares": "Shares covered",
    }
    events = pd.read_csv(DOCS / "results" / "reporting_events.csv", index_col=["design", "gap"])
    studies = {
        "Misplaced": two(events["misplaced"]),
        "Given": two(events["y_given"]),
        "Same outcome": beside(events["y"], events["y_assigned"]),
        "Another": beside(events["z"], events["z_assigned"]),
    }
    return {
        "reporting_means": table({heading: two(means[name]) for name, heading in headings.items()}),
        "reporting_events": table(studies),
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
        ax.plot(paper["cardinality"], paper["coverage"], "x", color=VERMILION, label=PROCEDURES["paper"])
        ax.plot(soft["cardinality"], soft["coverage"], "o", color=BLUE, markersize=4.5, label="Soft")
        ax.set(title=f"ρ = {rho:g}", xlabel="Mean set size, of 4 groups", xlim=(1, 4), ylim=(0, 1.03))
        open_frame(ax)
    panels[0].set_ylabel("Coverage, simulated")
    panels[0].legend(frameon=False, loc="lower left")
    figure.savefig(DOCS / "figures" / "coverage.png", dpi=130)


def main() -> None:
    ours = results("main", KEYS) | results("soft", KEYS)
    fill("appendix/experiments.md", "main", paper_tables(ours)["main"])
    tables = procedure_tables(ours) | soft_tables() | path_tables() | glm_tables()
    tables |= reporting_tables() | edge_tables() | unit_tables() | group_tables()
    for name, content in tables.items():
        fill("appendix/coverage.md", name, content)
    draw(ours)


if __name__ == "__main__":
    main()
