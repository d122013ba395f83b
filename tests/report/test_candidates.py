import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import FORMULA, make_panel, model

from gpanel import GroupedPanelGLM, GroupedPanelOLS, OptionError, datasets

DATA = make_panel(n_units=30, noise=0.2)


@pytest.mark.filterwarnings("ignore:.*edge of the candidates")
@pytest.mark.parametrize("options", [{}, {"method": "soft", "cov_type": "robust"}])
def test_each_candidate_is_the_fit_with_that_number(options):
    selection = model(DATA, common="w").select_n_groups(range(1, 4), **options)
    assert list(selection.results) == [1, 2, 3]
    assert selection.results[selection.n_groups] is selection.best
    compared = pickle.loads(pickle.dumps(selection)).compare()
    assert list(compared.params.index) == [*(f"{x}[g{g}]" for x in ("x1", "x2") for g in (1, 2, 3)), "w"]
    for count, res in selection.results.items():
        direct = model(DATA, n_groups=count, common="w").fit(**options)
        assert_allclose(res.bse, direct.bse)
        assert_allclose(compared.params[count].dropna()[direct.params.index], direct.params)
        assert list(compared.sizes[count].dropna()) == list(direct.group_sizes)
        assert f"({direct.bse.iloc[-1]:.4f})" in compared.as_latex()
    assert_allclose(compared.moves[3], pd.crosstab(selection.results[2].membership, selection.results[3].membership))
    assert f"adjusted Rand index {compared.moves[3].adjusted_rand_index:.3f}" in str(compared)


def test_only_candidates_can_be_asked_for():
    binary = DATA.assign(y=1 * (DATA["y"] + 2 * DATA["w"] > 0))
    logit = GroupedPanelGLM.from_formula(FORMULA, binary, family="logit", entity="id", time="t")
    selection = logit.select_n_groups([1])
    assert_allclose(selection.compare().params[1], selection.best.params)
    with pytest.raises(KeyError, match="candidates"):
        selection.results[2]
    with pytest.raises(OptionError, match="tried: 1"):
        selection.compare([1, 2])


@pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")
def test_the_table_names_its_sample_and_a_group_without_units():
    selection = GroupedPanelOLS.from_formula(
        "diff(UNEMP) ~ diff(output) + EntityEffects",
        datasets.munnell().eval("output = log(GSP)"),
        entity="STATE",
        time="YR",
    ).select_n_groups([1, 2, 3], method="soft")
    text = " ".join(str(selection.compare()).split())
    assert "The outcome is diff(UNEMP), with 768 observations. Effects: entity" in text
    assert "clustered by STATE" in text
    assert selection.results[3].group_sizes.min() == 0
    assert "0 units" in text
    assert "0 units" not in str(selection.compare([1, 2]))
