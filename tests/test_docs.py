"""The manual's code runs, its links hold, and its scripts work."""

import contextlib
import re
import runpy
import subprocess
import sys

import nbformat
import numpy as np
import pandas as pd
import pytest
from nbclient import NotebookClient
from panels import PUBLIC_DATA, ROOT, needs_public_data

import gpanel
from gpanel import datasets
from gpanel.report.us_states import STATES, find_state
from gpanel.simulation.designs import PAPER_SLOPES

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md")), *sorted(DOCS.glob("appendix/*.md"))]
DISCUSSED_WARNINGS = {"example-long-run.md": "shocks never die out"}


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run_script(path, *arguments):
    run = subprocess.run([sys.executable, path, *arguments], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run.stdout


@pytest.mark.usefixtures("pyplot")
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_code_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    discussed = DISCUSSED_WARNINGS.get(page.name)
    with pytest.warns(gpanel.GPanelWarning, match=discussed) if discussed else contextlib.nullcontext():
        for block in code_of(page):
            exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_point_at_files_and_generated_tables_are_filled(page):
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\(([\w./-]+)[#)]", text):
        assert (page.parent / target).exists(), target
    assert "-->\n<!-- end" not in text


def test_the_reference_lists_every_public_name():
    page = (DOCS / "reference.md").read_text(encoding="utf-8")
    for module in (gpanel, gpanel.datasets, gpanel.simulation):
        for name in module.__all__:
            item = getattr(module, name)
            if callable(item) and not (isinstance(item, type) and issubclass(item, Exception)):
                assert f"~{module.__name__}.{name}\n" in page


def test_the_index_lists_every_member_of_the_results():
    listed = re.findall(r"~gpanel\.\w+Results\.(\w+)", (DOCS / "reference.md").read_text(encoding="utf-8"))
    members = {*dir(gpanel.GroupedPanelResults), *dir(gpanel.GroupedPanelGLMResults)}
    assert sorted(listed) == sorted(name for name in members if not name.startswith("_"))


def test_the_readme_shows_the_quick_start_and_its_output(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert code_of(ROOT / "README.md")[0] in (DOCS / "quickstart.py").read_text(encoding="utf-8")
    assert run_script(DOCS / "quickstart.py").split() == re.search(r"```text\n(.*?)```", readme, re.DOTALL)[1].split()
    assert (tmp_path / "groups.png").stat().st_size > 10_000


def test_one_version_everywhere():
    assert f"\nversion: {gpanel.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert re.search(r"## (\d.*)", (DOCS / "changelog.md").read_text(encoding="utf-8"))[1] == gpanel.__version__


def test_the_tutorial_runs(tmp_path):
    notebook = nbformat.read(DOCS / "tutorial.ipynb", as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    assert "Durbl" in (tmp_path / "portfolios.tex").read_text(encoding="utf-8")


def test_the_experiments_script(tmp_path):
    run_script(DOCS / "scripts" / "experiments.py", "calibration", "--draws", "2", "--jobs", "1", "--output", tmp_path)
    assert list(pd.read_csv(tmp_path / "calibration.csv")) == list(pd.read_csv(DOCS / "results" / "calibration.csv"))


@needs_public_data
def test_the_real_noise_script(tmp_path):
    run_script(
        DOCS / "scripts" / "real_panels.py", PUBLIC_DATA, "nearest", "--draws", "2", "--jobs", "1", "--output", tmp_path
    )
    written, kept = (pd.read_csv(folder / "real_nearest.csv") for folder in (tmp_path, DOCS / "results"))
    assert list(written) == list(kept)
    assert list(written["series"]) == list(kept["series"])


@pytest.fixture(scope="module")
def minimum_wage_file(tmp_path_factory):
    """A simulated file with the original's layout: 1,380 counties to keep, in the paper's groups."""
    rng = np.random.default_rng(0)
    paper = pd.read_csv(DOCS / "published" / "minimum_wage.csv")
    groups = {find_state(name).fips: group for name, group in zip(paper["state"], paper["group"], strict=True)}
    fips = np.resize([state.fips for state in STATES], 1500)
    shape = (1500, 70)
    x = rng.normal(size=(3, *shape)) * 0.1 + [[[1.5]], [[11]], [[10]]]
    slopes = np.array(PAPER_SLOPES)[[groups[code] - 1 for code in fips]]
    y = (
        np.einsum("cj,jct->ct", slopes, x)
        + rng.normal(size=(1500, 1))
        + rng.normal(size=70)
        + 0.05 * rng.normal(size=shape)
    )
    y[1380:, 30] = np.nan
    counties = {
        "countyreal": fips * 1000 + np.arange(1500) // 51,
        "state_fips": np.where(np.arange(1500) == 4, 99, fips).astype("int8"),
        "nonmissing_rest_both": np.where(np.arange(1500) < 1380, 66, 65).astype("int8"),
    }
    data = pd.DataFrame({name: np.repeat(values, 70) for name, values in counties.items()})
    data["period"] = np.tile(np.arange(23, 93), 1500).astype("float32")
    for name, values in zip(["lnemp_rest_both", "lnMW", "lnpop", "lnemp_TOT"], [y, *x], strict=True):
        data[name] = values.ravel().astype("float32")
    path = tmp_path_factory.mktemp("data") / "simulated.dta"
    data.to_stata(path, write_index=False)
    return path


@pytest.mark.parametrize("options", [[], ["--published-coefficients"]], ids=["classo", "published"])
def test_the_minimum_wage_script(minimum_wage_file, options):
    output = run_script(DOCS / "scripts" / "minimum_wage.py", minimum_wage_file, *options)
    assert "1,380 counties in 51 states" in output
    assert "91,080" in output
    assert "Groups equal to the paper's: 51 of 51" in output
    assert re.search(r"Florida .* 0\.049 +4 .* 0\.074 +3, 4", output)


def test_the_county_file_is_what_its_generator_makes():
    made = runpy.run_path(ROOT / "datasets" / "make_counties.py")["simulate"]()
    pd.testing.assert_frame_equal(datasets.counties(), made, check_dtype=False)
    assert made["county"].nunique() == 222


def test_the_real_data_sets():
    from linearmodels.datasets import french

    wide, long = french.load(), datasets.french().set_index(["portfolio", "month"])
    assert np.allclose(long.loc["Utils", "excess"], 100 * (wide["Utils"] - wide["RF"]))
    assert np.allclose(long.loc["S1V1", "size"], 100 * wide["SMB"])
    assert set(datasets.munnell()["STATE"]) == {state.name for state in STATES} - {
        "Alaska",
        "Hawaii",
        "District of Columbia",
    }


@needs_public_data
def test_the_manual_shows_what_the_minimum_wage_script_finds_on_the_stand_ins():
    table = run_script(DOCS / "scripts" / "minimum_wage.py", PUBLIC_DATA)
    assert "Pooled slope" in table
    assert table in (DOCS / "evidence.md").read_text(encoding="utf-8")
