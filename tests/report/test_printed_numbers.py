"""Each cell of the summaries and each mark of the figures, against statsmodels and literal formulas."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import explicit_ols, literal_statistics, make_panel, model, truth
from printed import assert_prints_facts, assert_prints_rows
from scipy import stats

from gpanel import compare_sets

pytestmark = [pytest.mark.usefixtures("one_blas_thread"), pytest.mark.filterwarnings("ignore::gpanel.InferenceWarning")]

NAMES = ["x1[g1]", "x2[g1]", "x1[g2]", "x2[g2]", "x1[g3]", "x2[g3]", "w"]
DATA = make_panel(0, n_units=21, n_periods=24, noise=1.5, drop=0.1)


@pytest.fixture(scope="module")
def res():
    return model(DATA, common="w").fit(membership=truth(DATA), cov_type="robust")


@pytest.fixture(scope="module")
def ols():
    return explicit_ols(DATA, DATA["group"], common=["w"], effects=["entity"]).fit(cov_type="HC1", use_t=True)


def coefficient_table(ols, alpha):
    return np.column_stack([ols.params, ols.bse, ols.tvalues, ols.pvalues, ols.conf_int(alpha)])[: len(NAMES)]


def coefficient_rows(ols, alpha):
    return [[name, *row] for name, row in zip(NAMES, coefficient_table(ols, alpha), strict=True)]


@pytest.mark.parametrize("method", ["summary", "summary2"])
@pytest.mark.parametrize(("alpha", "bounds"), [(0.05, ["[0.025", "0.975]"]), (0.2, ["[0.1", "0.9]"])])
def test_coefficient_table(res, ols, method, alpha, bounds):
    report = getattr(res, method)(alpha)
    assert_prints_rows(report, coefficient_rows(ols, alpha))
    assert ["coef", "std", "err", "t", "P>|t|", *bounds] in [line.split() for line in report.as_text().splitlines()]


def test_coefficient_table_with_normal_tests():
    report = model(DATA, common="w").fit(membership=truth(DATA), cov_type="robust", debiased=False).summary()
    expected = explicit_ols(DATA, DATA["group"], common=["w"], effects=["entity"]).fit(cov_type="HC0", use_t=False)
    assert_prints_rows(report, coefficient_rows(expected, 0.05))
    assert "P>|z|" in report.as_text()


def test_tiny_and_huge_coefficients_keep_their_digits():
    data = DATA.eval("x1 = x1 * 1e9").eval("x2 = x2 / 1e9")
    report = model(data, common="w").fit(membership=truth(data), cov_type="unadjusted").summary()
    plain = explicit_ols(DATA, DATA["group"], common=["w"], effects=["entity"]).fit()
    expected = coefficient_table(plain, 0.05)[:, [0, 1, 4, 5]] * np.array([1e-9, 1e9] * 3 + [1])[:, None]
    cells = {words[0]: words[1:] for words in map(str.split, str(report.tables[1]).splitlines()) if words}
    assert_allclose(np.array([cells[name] for name in NAMES], dtype=float)[:, [0, 1, 4, 5]], expected, rtol=5e-3)


def test_summary2_holds_unrounded_numbers(res, ols):
    table = res.summary2(0.2).tables[1]
    assert list(table.index) == NAMES
    assert list(table.columns) == ["Coef.", "Std.Err.", "t", "P>|t|", "[0.1", "0.9]"]
    assert_allclose(table, coefficient_table(ols, 0.2), rtol=1e-7)


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_head_of_the_fit_summary(method):
    data = make_panel(1, n_units=23, n_periods=30, nested=True)
    data.loc[[3, 40, 77, 200], "x1"] = np.nan
    kept = data.dropna()
    ours = model(data, "y ~ x1 + x2 + EntityEffects + TimeEffects", unit="unit", weights="weight")
    res = ours.fit(membership=truth(data, "unit"))
    full = explicit_ols(kept, kept["group"], "weight", effects=["entity", "time"]).fit()
    levels = explicit_ols(kept, kept["group"], "weight", slopes=(), effects=["entity"]).fit()
    effects = explicit_ols(kept, kept["group"], "weight", slopes=(), effects=["entity", "time"]).fit()
    report = getattr(res, method)()
    entities = data["id"].nunique()
    expected = {
        "Dep. Variable": "y",
        "Method": "Given memberships",
        "Groups": 3,
        "Effects": "entity, time",
        "Weights": "weight",
        "Covariance Type": "clustered",
        "Units": 23,
        "Entities": entities,
        "No. Observations": len(kept),
        "Rows dropped": 4,
        "Df Residuals": int(full.df_resid),
        "SSR": full.ssr,
        "R-squared": full.rsquared,
        "Adj. R-squared": full.rsquared_adj,
        "Within R-squared (entity)": 1 - full.ssr / levels.ssr,
        "Within R-squared (all effects)": 1 - full.ssr / effects.ssr,
    }
    assert_prints_facts(report, expected)
    text = " ".join(report.as_text().split())
    for phrase in ("8 / 8 / 7", f"by id ({entities})", f"t({entities - 1})", "4 rows"):
        assert phrase in text


def literal_set(res, alpha, bandwidth, n_tested, data=DATA):
    """Each unit's group, p-value, cardinality and set, by the SNS rule."""
    rows = data.groupby("id").size().to_numpy()[:, None]
    c = literal_statistics(data, res, bandwidth) * np.sqrt((rows - 1) / rows)
    adjusted = np.minimum(1, n_tested * (res.n_groups - 1) * stats.t.sf(c, rows - 1))
    table = []
    for group, pvalues in zip(res.membership, adjusted, strict=True):
        others = {g: p for g, p in enumerate(pvalues, 1) if g != group}
        members = sorted([group, *(g for g, p in others.items() if p >= alpha)])
        mark = " *" if pvalues[group - 1] * len(rows) / n_tested < alpha else ""
        table.append([group, max(others.values()), len(members), ", ".join(map(str, members)) + mark])
    return pd.DataFrame(table, columns=["group", "pvalue", "cardinality", "set"])


def set_facts(table, n_tested):
    return {
        "Units tested together": n_tested,
        "Pinned to one group": (table["cardinality"] == 1).sum(),
        "Mean cardinality": table["cardinality"].mean(),
    }


@pytest.mark.parametrize(("simultaneous", "level", "n_tested"), [(True, "90% joint", 21), (False, "90% per unit", 1)])
def test_set_summary(res, simultaneous, level, n_tested):
    cs = res.membership_cs(0.1, critical_values="sns", bandwidth=2.5, simultaneous=simultaneous)
    expected = literal_set(res, 0.1, 2.5, n_tested)
    assert expected["cardinality"].nunique() > 1
    assert_prints_rows(cs.summary(), [["id", "group", "p-value", "cardinality", "set"], *expected.itertuples()])
    facts = {
        "Level": level,
        "Critical values": "SNS",
        "Variance": "HAC",
        "Bandwidth": "2.50 (qs, fixed)",
        "Unit selection": "none",
        "Units": 21,
        "Groups": 3,
    }
    assert_prints_facts(cs.summary(), facts | set_facts(expected, n_tested))
    assert f"{(expected['cardinality'] == 1).sum()} of 21 units" in repr(cs)
    frame = cs.to_frame()
    assert_allclose(frame[["group", "pvalue", "cardinality"]], expected[["group", "pvalue", "cardinality"]], rtol=1e-8)
    assert [", ".join(map(str, groups)) for groups in frame["set"]] == list(expected["set"].str.rstrip(" *"))


def test_set_summary_after_unit_selection(res):
    moved = res.reassign()
    cs = moved.membership_cs(0.1, critical_values="sns", bandwidth=2.5, beta=0.02)
    expected = literal_set(moved, 0.1 - 2 * 0.02, 2.5, cs.n_tested)
    expected.insert(1, "with_cost", np.minimum(1, expected["pvalue"] + 2 * 0.02))
    headings = ["id", "group", "p-value", "2nd-step p", "cardinality", "set"]
    assert_prints_rows(cs.summary(), [headings, *expected.itertuples()])
    assert_prints_facts(cs.summary(), {"Unit selection": "beta = 0.02"})


def test_overview_of_a_long_set_summary():
    data = make_panel(2, n_units=105, n_periods=30)
    res = model(data).fit(membership=truth(data))
    text = res.membership_cs(critical_values="sns", bandwidth=2.5).summary().as_text()
    lines = [line.split() for line in text.splitlines()]
    counts = Counter(literal_set(res, 0.05, 2.5, 105, data)["set"])
    assert len(counts) > 3
    for members, count in counts.items():
        assert [*members.split(), str(count), f"{100 * count / 105:.1f}%"] in lines


@pytest.mark.parametrize("same_groups", [True, False])
def test_compared_sets(res, same_groups):
    other = res if same_groups else model(DATA, common="w").fit(membership=4 - truth(DATA))
    backwards = range(20, -1, -1)
    report = compare_sets(
        {
            "joint": res.membership_cs(0.1, critical_values="sns", bandwidth=2.5),
            "single": other.membership_cs(critical_values="sns", bandwidth=4, simultaneous=False, units=backwards),
        }
    )
    joint = literal_set(res, 0.1, 2.5, 21)
    single = literal_set(other, 0.05, 4, 1)
    single_facts = set_facts(single, 1)
    head = [
        ["joint", "single"],
        ["Level", "90% joint", "95% per unit"],
        ["Bandwidth", "2.50 (qs, fixed)", "4.00 (qs, fixed)"],
        *([key, value, single_facts[key]] for key, value in set_facts(joint, 21).items()),
    ]
    body = pd.concat([joint, single.drop(columns="group") if same_groups else single], axis=1)
    assert_prints_rows(report, [*head, *body.itertuples()])


@pytest.fixture(scope="module")
def choice():
    """A selection among one to four groups, and its table from OLS at each fit's groups."""
    data = make_panel(3, n_units=24, n_periods=40)
    table = pd.DataFrame(index=[1, 2, 3, 4])
    fits = []
    for count in table.index:
        groups = data["id"].map(model(data, n_groups=count, common="w").fit().membership)
        fits.append(explicit_ols(data, groups, common=["w"], effects=["entity"]).fit())
    n = len(data)
    table["ssr"] = [each.ssr for each in fits]
    table["n_parameters"] = [n - int(each.df_resid) for each in fits]
    table["ssp"] = np.log(table["ssr"] / n) + 2 / 3 * 2 * table.index / np.sqrt(n)
    charged = table["n_parameters"] + 24
    table["bic"] = table["ssr"] / n + table["ssr"][4] / (n - charged[4]) * charged * np.log(n) / n
    return model(data, n_groups=None, common="w").select_n_groups(table.index, "ssp"), table


def test_selection_table_and_summary(choice):
    selection, expected = choice
    best = expected["ssp"].idxmin()
    assert selection.n_groups == selection.best.n_groups == best
    assert_allclose(selection.table[expected.columns], expected, rtol=1e-9)
    assert_prints_facts(selection.summary(), {"Dep. Variable": "y", "Criterion": "SSP", "Groups chosen": best})
    rows = [[*row, "chosen"] if row.Index == best else row for row in expected.itertuples()]
    assert_prints_rows(selection.summary(), [["groups", "SSR", "parameters", "SSP", "BIC"], *rows])


@pytest.mark.usefixtures("pyplot")
def test_selection_plot(choice):
    selection, expected = choice
    curve, ring = selection.plot().axes[0].lines
    assert_allclose(curve.get_xydata(), expected["ssp"].reset_index(), rtol=1e-9)
    assert_allclose(ring.get_xydata(), [[expected["ssp"].idxmin(), expected["ssp"].min()]], rtol=1e-9)


@pytest.mark.usefixtures("pyplot")
def test_coefficient_plot(res, ols):
    expected = pd.DataFrame(coefficient_table(ols, 0.2)[:, [0, 4, 5]], index=NAMES)
    panels = res.plot_coefficients(alpha=0.2).axes
    assert [ax.get_title() for ax in panels] == ["x1", "x2"]
    assert "80%" in panels[0].get_ylabel()
    for ax in panels:
        groups = {label.get_position()[0]: label.get_text() for label in ax.get_xticklabels()}
        points = [line.get_xydata()[0] for line in ax.lines if len(line.get_xydata()) == 1]
        bars = [collection.get_segments()[0] for collection in ax.collections]
        assert len(points) == 3
        for (place, value), bar in zip(points, bars, strict=True):
            assert (bar[:, 0] == place).all()
            assert_allclose([value, *bar[:, 1]], expected.loc[f"{ax.get_title()}[g{groups[place]}]"], rtol=1e-8)


@pytest.mark.usefixtures("pyplot")
def test_time_path_plot_draws_the_means_of_each_group():
    data = make_panel(4, n_units=23, paths=True).eval("t = 1990 + 5 * t")
    ax = model(data, "y ~ GroupTimeEffects").fit(membership=truth(data)).plot_time_effects().axes[0]
    assert [line.get_label() for line in ax.lines] == ["Group 1 (n = 8)", "Group 2 (n = 8)", "Group 3 (n = 7)"]
    for line, (_, rows) in zip(ax.lines, data.groupby("group"), strict=True):
        assert_allclose(line.get_xydata(), rows.groupby("t")["y"].mean().reset_index(), rtol=1e-9)


@pytest.mark.usefixtures("pyplot")
def test_membership_plot(res):
    ax = res.membership_cs(0.1, critical_values="sns", bandwidth=2.5).plot().axes[0]
    units = [int(label.get_text()) for label in ax.get_yticklabels()]
    assert sorted(units) == list(range(21))
    expected = literal_set(res, 0.1, 2.5, 21).loc[units]
    brightness = np.asarray(ax.images[0].get_array()).mean(axis=2)
    assert list(brightness.argmin(axis=1) + 1) == list(expected["group"])
    assert [", ".join(map(str, np.flatnonzero(row < 1) + 1)) for row in brightness] == list(
        expected["set"].str.rstrip(" *")
    )
    zero, one = ax.get_xticks()[[-3, -1]]
    points, level = ax.lines
    assert_allclose((points.get_xdata() - zero) / (one - zero), expected["pvalue"], atol=1e-9)
    assert_allclose((np.array(level.get_xdata()) - zero) / (one - zero), 0.1)


@pytest.mark.parametrize("kind", ["group", "cardinality", "pvalue"])
@pytest.mark.usefixtures("pyplot")
def test_each_tile_has_the_colour_that_the_legend_gives_its_value(res, kind):
    states = "WY WV WI WA VT VA UT TX TN SD SC RI PA OR OK OH NY NV NM NJ NH".split()  # noqa: SIM905
    data = DATA.assign(id=DATA["id"].map(dict(enumerate(states))))
    cs = model(data, common="w").fit(membership=truth(data)).membership_cs(0.1, critical_values="sns", bandwidth=2.5)
    ax = cs.plot_map(kind).axes[0]
    legend = ax.get_legend()
    meaning = {
        patch.get_facecolor(): text.get_text()
        for patch, text in zip(legend.get_patches(), legend.get_texts(), strict=True)
    }
    shown = {}
    for tile in ax.patches:
        (label,) = (text for text in ax.texts if tile.get_bbox().contains(*text.get_position()))
        shown[label.get_text()] = meaning[tile.get_facecolor()]

    literal = literal_set(res, 0.1, 2.5, 21)
    values = literal[kind]
    if kind == "group":
        values = np.where(literal["cardinality"] == 1, "Surely ", "Perhaps ") + values.astype(str)
    if kind == "pvalue":
        classes = ["below 0.01", "0.01 to 0.05", "0.05 to 0.1", "0.1 to 0.5", "0.5 to 1"]
        values = pd.cut(values, [0, 0.01, 0.05, 0.1, 0.5, np.inf], right=False, labels=classes)
    assert [shown.pop(state) for state in states] == list(values.astype(str))
    assert set(shown.values()) == {"No data"}
