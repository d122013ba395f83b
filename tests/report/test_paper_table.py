"""The table for a paper, and what a summary puts first."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from panels import binary_panel, explicit_ols, glm, make_panel, model, reloaded, truth, two_slopes, with_warnings
from printed import rows_by_format

from gpanel import GroupedEstimates, GroupedPanelOLS, OptionError, datasets

DATA = make_panel(n_units=30, n_periods=20)
OKUN = GroupedPanelOLS.from_formula("change ~ growth + EntityEffects", datasets.okun())


def cells(values, errors, digits=3):
    return [f"{each:.{digits}f}".replace("-", "−") for each in values], [f"({each:.{digits}f})" for each in errors]


def rows_of(table):
    return [[cell.strip() for cell in row] for row in table.tables[0].data]


@pytest.fixture(scope="module")
def fits():
    own = model(DATA).fit()
    return {
        "linear": model(DATA, common="w").fit(method="soft"),
        "paths": model(make_panel(n_units=45, paths=True), "y ~ x1 + x2 + GroupTimeEffects").fit(method="soft"),
        "logit": glm(binary_panel("logit", 40, 80, [0.0, 2.0]), "logit", n_groups=2).fit(),
        "estimates": GroupedEstimates(own.unit_params, own.unit_bse, n_groups=3).fit(),
    }


def test_it_holds_the_numbers_of_statsmodels():
    table = model(DATA, common="w").fit(membership=truth(DATA), cov_type="robust").table({"x1": "First", 2: "Mid"}, 4)
    grouped = explicit_ols(DATA, DATA["group"], common=["w"], effects=["entity"]).fit(cov_type="HC1")
    pooled = smf.ols("y ~ x1 + x2 + w + C(id)", DATA).fit(cov_type="HC1")
    params, bse = np.asarray(grouped.params), np.asarray(grouped.bse)
    first, errors = cells([pooled.params["x1"], *params[:6:2]], [pooled.bse["x1"], *bse[:6:2]], 4)
    common, _ = cells([pooled.params["w"], params[6]], [], 4)
    rows = rows_of(table)
    assert rows[0] == ["", "Pooled", "Group 1", "Mid", "Group 3", "All groups"]
    assert rows[1:3] == [["First", *first, ""], ["", *errors, ""]]
    assert rows[5] == ["w", common[0], "", "", "", common[1]]
    assert rows[-1] == ["Units", "30", "10", "10", "10", ""]
    assert "take the groups as known" in " ".join(table.notes)


def test_the_pooled_column_is_the_fit_with_one_group(fits):
    binary = glm(binary_panel("logit", 40, 80, [0.0, 2.0]), "logit").fit(bias_correction="none")
    for name, one in {"linear": model(DATA, n_groups=1, common="w").fit(method="soft"), "logit": binary}.items():
        (value,), (error,) = cells(one.params[:1], one.bse[:1], 6)
        assert [row[1] for row in rows_of(fits[name].table(decimals=6))[1:3]] == [value, error]


def test_stars_and_pinned_units():
    res = OKUN.fit(method="soft")
    rows = rows_of(res.table(stars=True))
    assert [cell.count("*") for cell in rows[1][2:]] == [sum(p < np.array([0.1, 0.05, 0.01])) for p in res.pvalues]
    pinned = res.membership[res.membership_cs().cardinality == 1].value_counts()
    assert rows[-1] == ["Pinned at 95%", "", str(pinned[1]), str(pinned[2])]


@pytest.mark.parametrize("name", ["linear", "paths", "logit", "estimates"])
def test_a_saved_fit_gives_the_same_table_in_every_format(fits, name):
    table = fits[name].table()
    assert rows_by_format(reloaded(fits[name]).table()) == rows_by_format(table)
    if name != "estimates":
        assert rows_of(reloaded(fits[name], remove_data=True).table())[:3] == rows_of(table)[:3]
    assert not any(word in " ".join(table.notes) for word in ("()", "Use ", "method="))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_within_the_page(fits, tmp_path):
    for name, res in fits.items():
        (tmp_path / f"{name}.tex").write_text(res.table(stars=True).as_latex(standalone=True), encoding="utf-8")
        run = subprocess.run(["pdflatex", "-halt-on-error", name], cwd=tmp_path, capture_output=True, input=b"")
        assert run.returncode == 0
        assert b"Overfull" not in run.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"labels": {"x11": "A"}}, "Did you mean 'x1'"),
        ({"labels": {1: "Same", 2: "Same"}}, "two groups the name"),
        ({"labels": ["A"]}, "must be a dict"),
        ({"decimals": -1}, "decimals"),
        ({"notes": 3}, "notes must be text"),
    ],
)
def test_bad_options(fits, options, message):
    with pytest.raises(OptionError, match=message):
        fits["linear"].table(**options)


def test_a_summary_opens_with_its_cautions_and_keeps_details_back(fits):
    okun = OKUN.fit(method="soft")
    for res in [okun, *fits.values()]:
        brief, full = res.summary(), res.summary(details=True)
        assert len(brief.notes) <= 4 and len(brief.notes) < len(full.notes)
        assert brief.lead == full.lead
        assert not any("Caution" in note for note in full.notes)
    assert okun.summary().as_text().splitlines()[2].startswith("Caution")


def test_the_summary_of_a_set_opens_with_who_is_where():
    cs = OKUN.fit(method="soft").membership_cs()
    names = [", ".join(cs.sets.index[cs.sets == (group,)]) for group in (1, 2)]
    assert cs.summary().lead[:2] == [f"Surely group 1 (9): {names[0]}", f"Surely group 2 (4): {names[1]}"]
    assert cs.summary().lead[2].startswith("Group 1 or 2 (35)")
    pd.testing.assert_series_equal(cs.pinned, cs.cardinality == 1, check_names=False)


def test_plain_fit_warns_only_if_it_chooses_the_number_of_groups():
    ours = model(two_slopes(40, 50, noise=0.3), "y ~ x + EntityEffects", None)
    plain, (message,) = with_warnings(ours.fit)
    named, messages = with_warnings(lambda: ours.fit(method="kmeans"))
    assert "method='soft'" in message and messages == []
    assert with_warnings(ours.select_n_groups)[1] == [message]
    assert with_warnings(model(two_slopes(40, 50, noise=0.3), "y ~ x + EntityEffects", 2).fit)[1] == []
    assert plain.params.equals(named.params)
    assert "k-means" in str(plain.summary()) and "method='soft'" in plain.summary().notes[0]
