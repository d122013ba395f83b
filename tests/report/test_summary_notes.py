"""What a fit's summary says of groups in noise, of units that cannot be placed, and of instruments."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from panels import model, plain_panel, reloaded, truth, two_slopes
from printed import assert_prints_facts, prose

from gpanel import IdentificationWarning
from gpanel.postestimation.diagnostics import invented_groups as evidence_of_groups

pytestmark = pytest.mark.usefixtures("one_blas_thread")

FORMULA = "y ~ x + EntityEffects"
NOISE = plain_panel(60, 20)
GROUPS = two_slopes(60, 20, noise=0.5)


def notes(res):
    return prose(res.summary())


@pytest.mark.filterwarnings("ignore::gpanel.IdentificationWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weighting": "gls"},
        {"method": "classo", "penalty": 0.5},
        {"method": "mixture"},
        {"start": {unit: unit % 3 for unit in range(60)}},
    ],
    ids=["kmeans", "gls", "classo", "mixture", "start"],
)
def test_groups_in_noise_get_a_caution(options):
    ours = model(NOISE, FORMULA, 3)
    res = ours.fit(**options)
    first = res.summary().lead[0]
    assert "does not reject equal slopes" in first
    assert f"(p = {ours.homogeneity_test().pvalue:.3f})" in first
    assert res.summary2().lead[0] == first
    removed = ours.fit(**options)
    removed.remove_data()
    for each in (removed, reloaded(ours.fit(**options)), reloaded(ours.fit(**options), remove_data=True)):
        assert str(each.summary()) == str(res.summary())


def test_the_caution_survives_another_covariance_and_reassignment():
    res = model(NOISE, FORMULA, 3).fit()
    assert all("may be noise" in notes(each) for each in (res.get_robustcov_results("HC1"), res.reassign()))


def test_no_caution_for_real_groups_or_without_a_search():
    given = model(NOISE, FORMULA, 2).fit(membership=truth(GROUPS))
    for res in (model(GROUPS, FORMULA, 2).fit(), model(NOISE, FORMULA, 1).fit(), given):
        assert "noise" not in notes(res)


def test_a_model_that_allows_no_test_says_so():
    res = model(NOISE, "y ~ x + GroupTimeEffects", 2).fit()
    assert "cannot check" in notes(res)
    assert notes(reloaded(res, remove_data=True)) == notes(res)


def test_slopes_are_tested_once_and_not_by_fit(monkeypatch):
    calls = []
    test = evidence_of_groups.equal_slopes
    monkeypatch.setattr(evidence_of_groups, "equal_slopes", lambda data: calls.append(data) or test(data))
    res = model(NOISE, FORMULA, 3).fit()
    assert not calls
    res.summary()
    reloaded(res).summary()
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("options", "how"),
    [
        ({}, "is arbitrary"),
        ({"method": "classo", "penalty": 0.5}, "is arbitrary"),
        ({"method": "mixture"}, "goes by the groups' shares"),
        ({"membership": truth(GROUPS)}, "does not come from the data"),
    ],
)
def test_units_that_cannot_be_placed_are_counted_apart(options, how):
    data = two_slopes(60, 30, noise=0.3)
    data.loc[data["id"].isin([3, 8, 9]), "x"] = 1.0
    res = model(data, FORMULA, 2).fit(**options)
    for each in (res, reloaded(res, remove_data=True)):
        assert_prints_facts(each.summary(), {"Units by group": "29 / 28", "Cannot be placed": 3})
        (unplaced,) = [
            note for note in each.summary().notes if "3 units, which every group fits alike: 3, 8, 9." in note
        ]
        assert f"{how}." in unplaced
    assert "cannot place" not in notes(model(data, FORMULA, 1).fit())


@pytest.mark.parametrize(("fixed", "effects"), [("id", "EntityEffects"), ("t", "EntityEffects + TimeEffects")])
def test_when_no_endogenous_term_is_left(fixed, effects):
    data = GROUPS.assign(s=np.sin(GROUPS[fixed]), z=np.random.default_rng(1).normal(size=len(GROUPS)))
    with pytest.warns(IdentificationWarning, match="'s'"):
        res = model(data, f"y ~ x + [s ~ z] + {effects}", 2).fit(membership=truth(data))
    plain = model(data, f"y ~ x + {effects}", 2).fit(membership=truth(data))
    assert_allclose([res.params, res.bse], [plain.params, plain.bse])
    for each in (res, reloaded(res)):
        assert "No endogenous term is left after dropping 's'" in notes(each)
        assert not any(words in str(each.summary()) for words in ("2SLS", "Instrumented:", "First-stage"))


def test_when_one_of_two_endogenous_terms_is_left():
    data = GROUPS.assign(s=np.sin(GROUPS["id"]), z=GROUPS["x"] + np.random.default_rng(1).normal(size=len(GROUPS)))
    with pytest.warns(IdentificationWarning, match="'s'"):
        res = model(data, "y ~ [s + x ~ z + I(z**3)] + EntityEffects", 2).fit(membership=truth(data))
    assert "2SLS at these groups, with a first stage for each. Instrumented: x." in notes(res)
