"""Summaries in every format, and other packages' table makers."""

import csv
import io
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from linearmodels.panel import compare
from numpy.testing import assert_allclose
from panels import make_panel, model, truth
from statsmodels.iolib import summary, summary2

from gpanel import OptionError, compare_sets

HOSTILE = [
    "<script>x</script>",
    "a & b_c",
    "50% #1",
    r"\end{tabular}",
    "$x^2$ ~",
    "=1+1",
    "@cmd",
    "-a--b",
    "[1]",
    "*",
    'say "hi", ok',
    "São Tomé",
    "two\nlines",
    "{|}",
]
NAME = "<b>&95% $_{^"


@pytest.fixture(scope="module")
def reports():
    data = make_panel(0, n_units=120, n_periods=20)
    groups = data["group"].map({1: "<i>", 2: "=a_b", 3: "10%"})
    data = data.assign(
        **{NAME: data["id"].map(lambda i: HOSTILE[i] if i < len(HOSTILE) else f"u{i:03d}"), "<y_$>": data["y"]}
    )
    ours = model(data, 'Q("<y_$>") ~ x1 + I(x2 ** 3) + I(w < 0) + EntityEffects', entity=NAME)
    res = ours.fit(membership=groups.groupby(data[NAME]).first())
    cs = res.membership_cs()
    return {
        "fit": res.summary(title=NAME),
        "fit2": res.summary2(),
        "set": cs.summary(max_units=None),
        "sets": compare_sets({NAME: cs, "SNS": res.reassign().membership_cs(critical_values="sns", beta=0.01)}),
        "selection": ours.select_n_groups([3]).summary(),
        "check": res.coverage_check(2).summary(),
    }


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_labels_stay_text_in_html(reports):
    for report in reports.values():
        assert isinstance(report, summary.Summary | summary2.Summary)
        assert Page(report._repr_html_()).tags <= {"div", "p", "b", "table", "thead", "tbody", "tr", "th", "td"}
        assert NAME not in report.as_html()
    assert set(HOSTILE) <= set(Page(reports["set"].as_html()).texts)
    assert "<script>" not in reports["set"].tables[1].as_html()


def test_labels_stay_text_in_csv(reports):
    for report in reports.values():
        for row in csv.reader(io.StringIO(report.as_csv())):
            for cell in row:
                assert not cell.startswith(("=", "@", "+"))
                assert not cell.startswith("-") or float(cell) <= 0
    first = [row[0] for row in csv.reader(io.StringIO(reports["set"].tables[1].as_csv()))]
    assert {"'=1+1", 'say "hi", ok', "São Tomé"} <= set(first)
    assert len(first) == 121


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex and pdftotext")
def test_latex_compiles_over_several_pages(reports, tmp_path):
    for name, report in reports.items():
        (tmp_path / f"{name}.tex").write_text(report.as_latex(standalone=True), encoding="utf-8")
        subprocess.run(
            ["pdflatex", "-halt-on-error", f"{name}.tex"], cwd=tmp_path, check=True, capture_output=True, input=b""
        )
    text = subprocess.run(
        ["pdftotext", "-layout", "set.pdf", "-"], cwd=tmp_path, check=True, capture_output=True, text=True
    ).stdout
    assert text.count("\f") >= 3
    for label in [*HOSTILE[:10], "u119", "With 95% confidence"]:
        assert label in text


def test_the_text_holds_the_numbers():
    res = model(make_panel(1, n_periods=30).eval("x2 = x2 * 1e9")).fit()
    cs, rows = (
        res.membership_cs(0.1),
        {line.split()[0]: line.split()[1:] for line in str(res.summary()).splitlines() if line},
    )
    for name in res.params.index:
        expected = [res.params[name], res.bse[name], res.tvalues[name]]
        assert_allclose([float(cell) for cell in rows[name][:3]], expected, rtol=5e-3)
    assert res.summary2().tables[1]["Coef."].equals(res.params.rename("Coef."))
    assert "conditional on the memberships" in " ".join(res.summary().notes)
    header, units = cs.summary().tables
    assert units.data[1] == [
        "0",
        str(res.membership[0]),
        f"{cs.pvalues[0]:.3f}",
        str(cs.cardinality[0]),
        ", ".join(map(str, cs.sets[0])),
    ]
    for fact in ("90% joint", "MVT", "HAC", f"{cs.bandwidth:.2f}", "Pinned to one group"):
        assert fact in str(header)
    assert "<table" in res._repr_html_()
    assert "<table" in cs._repr_html_()


def test_ten_thousand_units_stay_readable():
    report = model(make_panel(2, n_units=10_000)).fit().membership_cs().summary()
    assert len(str(report).splitlines()) < 80
    assert report.as_html().count("<tr>") < 60
    assert sum(int(row[1].replace(",", "")) for row in report.tables[1].data[1:]) == 10_000
    assert report.as_csv().count("\n") > 10_000
    assert report.as_latex().count(r"\\") > 10_000


def test_sets_side_by_side():
    res = model(make_panel(3, n_periods=30)).fit()
    first, second = res.membership_cs(), res.membership_cs(critical_values="sns", units=range(17, -1, -1))
    row = compare_sets([first, second]).tables[1].data[3]
    assert [row[0], row[2], row[5]] == ["2", f"{first.pvalues[2]:.3f}", f"{second.pvalues[2]:.3f}"]
    with pytest.raises(OptionError, match="same units"):
        compare_sets([first, res.membership_cs(units=[1])])


@pytest.fixture(scope="module")
def pair():
    data = make_panel(4)
    return [model(data, n_groups=2).fit(), model(data, common="w").fit()]


def assert_shows(text, pair, digits):
    for res in pair:
        for name in res.params.index:
            assert name in text
            assert f"{res.params[name]:.{digits}f}" in text
            assert f"({res.bse[name]:.{digits}f})" in text


def test_summary_col(pair):
    assert_shows(str(summary2.summary_col(pair, stars=True, info_dict={"N": lambda res: res.nobs})), pair, 4)


def test_stargazer(pair):
    from stargazer.stargazer import Stargazer

    assert_shows(Stargazer(pair).render_html(), pair, 3)


def test_maketables(pair):
    maketables = pytest.importorskip("maketables")
    assert_shows(maketables.ETable(pair, cat_template="").df.to_string(), pair, 3)
    assert f"{pair[1].params['w']:.3f}" in maketables.ETable(pair).make(type="tex")
    assert pair[0].params.index.name is None


@pytest.mark.parametrize(
    "effects", ["1", "TimeEffects", "EntityEffects + TimeEffects", "EntityEffects + GroupTimeEffects"]
)
def test_to_linearmodels(effects):
    data = make_panel(5, drop=0.1, nested=True).assign(t=lambda d: d["t"].astype(str))
    res = model(data, f"y ~ x1 + x2 + {effects}", common="w", unit="unit", weights="weight").fit(
        membership=truth(data, "unit")
    )
    theirs = res.to_linearmodels()
    assert list(theirs.params.index) == list(res.params.index)
    assert_allclose(theirs.params, res.params, rtol=1e-6)
    assert_allclose(theirs.resid_ss * data["weight"].mean(), res.ssr, rtol=1e-6)  # its weights average 1
    assert "x1[g3]" in str(compare({"one": theirs, "two": res.reassign().to_linearmodels()}))
