"""Summaries can be edited as statsmodels' can, and what is added stays text."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from panels import make_panel, model
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col
from statsmodels.iolib.table import SimpleTable

from gpanel import OptionError

FORMATS = ["as_text", "as_html", "as_latex", "as_csv"]
RISKY = "<i>&_%"


@pytest.fixture(scope="module")
def res():
    return model(make_panel(0, n_units=36), common="w").fit()


def outputs(summary):
    texts = {name: getattr(summary, name)() for name in FORMATS}
    assert RISKY not in texts["as_html"] + texts["as_latex"]
    return texts.values()


def test_tables_and_notes_of_a_summary(res):
    summary = res.summary()
    summary.tables[1][1][0].data = "Wage"
    del summary.tables[1][2]
    summary.tables[1].title = "Slopes"
    summary.tables.append(
        SimpleTable([[1.23456, RISKY]], ["Left", "Right"], ["Stub"], "Mine", data_fmts=["%.2f", "%s"])
    )
    summary.extra_txt += f"\nAdded {RISKY}"
    for text in outputs(summary):
        assert all(
            part in text for part in ("Wage", "Slopes", "Mine", "Left", "Stub", "1.23", "Added", "Standard errors")
        )
        assert not any(part in text for part in ("x1[g1]", "x2[g1]", "1.2345"))
    summary.extra_txt = None
    del summary.tables[0]
    assert not any(part in text for text in outputs(summary) for part in ("Standard errors", "R-squared"))
    assert "x2[g1]" in str(res.summary())


def test_statsmodels_own_additions(res):
    summary = res.summary()
    other = sm.OLS(np.arange(9.0) ** 2, np.arange(9.0)).fit()
    summary.add_table_params(other._results, xname=["trend"])
    assert f"\ntrend {other.params[0]:.4f}" in "\n".join(" ".join(line.split()) for line in str(summary).splitlines())


@pytest.mark.parametrize(("use_t", "letter"), [(True, "t"), (False, "z")])
def test_adding_the_coefficients_of_a_grouped_fit(res, use_t, letter):
    other = res.get_robustcov_results("HC1", use_t=use_t)
    summary = res.summary()
    summary.add_table_params(other, alpha=0.1)
    head, *rows = summary.tables[-1].data
    assert head[3:6] == [letter, f"P>|{letter}|", "[0.05"]
    assert [row[0] for row in rows] == list(other.params.index)
    printed = np.array([row[1:] for row in rows], dtype=float)[:, [0, 1, 4]]
    np.testing.assert_allclose(printed, np.c_[other.params, other.bse, other.conf_int(0.1)[0]], atol=5.1e-4)
    assert all(text.count("x2[g3]") == 2 for text in outputs(summary))


def test_adding_a_grouped_fit_to_a_second_summary(res):
    summary = res.summary2()
    summary.add_base(res)
    assert str(summary).count("x2[g3]") == 2


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_arguments_in_statsmodels_order(res, method):
    summary = getattr(res, method)
    names = ["A", "B", "C"]
    assert str(summary("Output")) == str(summary(yname="Output")) != str(summary())
    assert str(summary("Output", alpha=0.1)) == str(summary(0.1, yname="Output"))
    assert str(summary(None, names)) == str(summary(xname=names))
    assert str(summary("Output", names, "Mine", 0.1)) == str(summary(0.1, yname="Output", xname=names, title="Mine"))
    assert "[0.05" in str(summary(0.1))
    with pytest.raises(TypeError, match="yname"):
        summary("Output", yname="Other")


def test_tables_and_notes_of_a_second_summary(res):
    summary = res.summary2()
    summary.add_dict({"Sample": "Counties", "Share": 0.123456})
    summary.add_df(pd.DataFrame({"Count": [7], RISKY: [0.98765]}, ["Row"]), float_format="%.2f")
    summary.tables.append(SimpleTable([["Simple"]]))
    summary.tables[1] = summary.tables[1].drop(index="x2[g1]", columns="t").rename(index={"x1[g1]": "Wage"})
    summary.tables[1].loc["w", "Coef."] = 42.0
    summary.add_text("First")
    summary.extra_txt.append(f"Second {RISKY}")
    summary.add_title("Retitled")
    for text in outputs(summary):
        parts = (
            "Counties",
            "0.1235",
            "Count",
            "Row",
            "0.99",
            "Simple",
            "Wage",
            "42.0000",
            "First",
            "Second",
            "Retitled",
        )
        assert not [part for part in parts if part not in text]
        assert "x2[g1]" not in text
    del summary.tables[0]
    assert all("std err" in text and "Wage" in text and "R-squared" not in text for text in outputs(summary))


def test_other_names(res):
    text = str(res.summary(yname="Jobs", xname=["Wage", "People", "Trend"], slim=True))
    assert all(part in text for part in ("Jobs", "Wage[g3]", "People[g1]", "\nTrend ", "R-squared"))
    assert "Df Residuals" not in text
    summary = res.summary2(xname=list("abcdefg"), float_format="%.1f")
    assert list(summary.tables[1].index) == list("abcdefg")
    assert f" {res.params.iloc[0]:.1f} " in str(summary)
    with pytest.raises(OptionError, match="xname has 2 names"):
        res.summary(xname=["a", "b"])


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="needs pdflatex and pdftotext")
def test_a_label_can_be_referred_to(res, tmp_path):
    short = res.summary2().as_latex(label="tab:my_fit", standalone=True)
    long = res.membership_cs().summary().as_latex(label="tab:sets")
    ending = long + r"See \ref{tab:my_fit} and \ref{tab:sets}. \end{document}"
    (tmp_path / "paper.tex").write_text(short.replace(r"\end{document}", ending), encoding="utf-8")
    for _ in range(2):
        subprocess.run(
            ["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, check=True, capture_output=True, input=b""
        )
    text = subprocess.run(
        ["pdftotext", "paper.pdf", "-"], cwd=tmp_path, check=True, capture_output=True, text=True
    ).stdout
    assert "See 1 and 2." in text
    assert "Table 2: Confidence Set" in text


def test_a_label_is_a_plain_key(res):
    assert r"\label{tab:fit}" in res.summary2().as_latex(label="tab:fit")
    with pytest.raises(OptionError, match="no LaTeX key"):
        res.summary2().as_latex(label="a}b")


def test_other_packages_fill_their_f_and_aic_rows(res):
    assert f"{res.fvalue:.3f}" in Stargazer([res]).render_html()
    assert f"{res.aic:.2f}" in str(summary_col([res], info_dict={"AIC": lambda each: f"{each.aic:.2f}"}))
