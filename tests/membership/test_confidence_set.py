"""The confidence set, beyond the reference cases."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import literal_statistics, make_panel, model, truth
from printed import prose
from scipy import stats

from gpanel import IdentificationWarning, InferenceWarning, OptionError


@pytest.fixture(scope="module")
def res():
    return model(make_panel(0, n_units=24, n_periods=30, n_groups=4, noise=1.2), n_groups=4).fit()


@pytest.mark.filterwarnings("ignore:With GroupTimeEffects")
@pytest.mark.parametrize("kernel", ["qs", "parzen"])
@pytest.mark.parametrize(
    "effects", ["0", "EntityEffects + TimeEffects", "GroupTimeEffects", "EntityEffects + GroupTimeEffects"]
)
def test_statistics_against_the_formula(effects, kernel):
    data = make_panel(1, drop=0.15, nested=True, paths="Group" in effects)
    fitted = model(data, f"y ~ x1 + x2 + {effects}", common="w", unit="unit", weights="weight").fit()
    expected = literal_statistics(data, fitted, 3.5, "unit", "weight", kernel)
    assert_allclose(fitted.membership_cs(bandwidth=3.5, kernel=kernel).statistics, expected, atol=1e-8)


@pytest.mark.parametrize("layout", ["long", "one long series", "sparse"])
def test_every_route_to_the_kernel_sums(layout):
    data = make_panel(
        2, n_units=60 if layout == "sparse" else 9, n_periods=450, drop={"sparse": 0.97}.get(layout, 0.05)
    )
    if layout == "one long series":
        data = data[(data["id"] == 4) | (data["t"] < 20)]
    data = data.assign(t=data["t"].rank(method="dense"))
    fitted = model(data).fit(membership=truth(data))
    assert_allclose(fitted.membership_cs(bandwidth=30).statistics, literal_statistics(data, fitted, 30), atol=1e-8)


def test_parzen_has_andrews_constant(res):
    assert res.membership_cs(kernel="parzen").bandwidth / res.membership_cs().bandwidth == pytest.approx(
        2.6614 / 1.3221
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"critical_values": "sns"},
        {"beta": 0.01, "variance": "robust"},
        {"simultaneous": False},
        {"variance": "adjusted"},
    ],
    ids=str,
)
@pytest.mark.parametrize("n_groups", [2, 3, 4, 6])
def test_the_attributes_agree(n_groups, options):
    fitted = model(make_panel(3, n_units=24, n_periods=30, n_groups=n_groups, noise=1.6), n_groups=n_groups).fit()
    cs = fitted.membership_cs(0.1, **options)
    sets, pvalues = cs.sets, cs.pvalues  # from bounds and as few integrals as possible
    own = pd.get_dummies(fitted.membership).astype(bool).to_numpy()
    assert ((cs.statistics <= cs.critical_values) | own).equals(cs.contains)
    assert ((cs.group_pvalues >= 0.1) | own).equals(cs.contains)
    assert_allclose(cs.group_pvalues.mask(own).max(axis=1), pvalues, rtol=1e-10)
    assert list(pvalues < 0.1) == list(cs.significant) == list(cs.cardinality == 1)
    assert list(sets) == [tuple(row.index[row]) for _, row in cs.contains.iterrows()]


def test_the_pvalue_is_the_least_alpha_with_one_group(res):
    pvalues = res.membership_cs().pvalues
    for unit, p in pvalues[pvalues.between(1e-6, 0.9)].iloc[:5].items():
        assert res.membership_cs(p * 1.001).significant[unit]
        assert not res.membership_cs(p * 0.999).significant[unit]
    assert pvalues.between(1e-6, 0.9).sum() >= 5


def test_sns_critical_value_and_single_units(res):
    cs = res.membership_cs(critical_values="sns")
    assert_allclose(cs.critical_values, np.sqrt(30 / 29) * stats.t.isf(0.05 / 24 / 3, 29), rtol=1e-8)
    assert (res.membership_cs().critical_values <= cs.critical_values + 1e-9).all(axis=None)
    each, one = res.membership_cs(simultaneous=False), res.membership_cs(units=7)
    assert (each.n_tested, one.n_tested) == (1, 1)
    assert one.pvalues[7] == pytest.approx(each.pvalues[7])
    assert list(res.membership_cs(units=[9, 2, 9]).sets.index) == [9, 2]


def test_covers_bounds_and_separated(res):
    cs = res.membership_cs()
    wide, narrow = cs.cardinality.idxmax(), cs.cardinality.idxmin()
    for group in range(1, 5):
        for unit in (wide, narrow):
            assert cs.covers({**res.membership.to_dict(), unit: group}) == (group in cs.sets[unit])
    bounds, slopes = cs.effect_bounds("x2"), res.group_params["x2"]
    for unit, groups in cs.sets.items():
        assert list(bounds.loc[unit]) == [slopes[list(groups)].min(), slopes[list(groups)].max()]
        assert cs.separated(unit, narrow) == set(groups).isdisjoint(cs.sets[narrow])
    with pytest.raises(OptionError, match="missing the group"):
        cs.covers(res.membership.iloc[1:])
    with pytest.raises(OptionError, match="unknown groups: 0"):
        cs.covers(res.membership - 1)
    with pytest.raises(OptionError, match="'x1'"):
        cs.effect_bounds("x11")


def test_unit_selection_needs_least_loss():
    data = make_panel(4, n_periods=40)
    fitted = model(data).fit(membership=truth(data).mask(lambda s: s.index == 0, 2))
    with pytest.raises(OptionError, match=r"fails for 0\. Call res.reassign"):
        fitted.membership_cs(beta=0.01)
    cs = fitted.reassign().membership_cs(beta=0.01)
    assert_allclose(cs.pvalues, np.minimum(cs.second_step_pvalues + 0.02, 1))
    assert "does not cover" in prose(cs.summary())


def test_unit_selection_can_leave_nothing_to_test():
    cs = model(make_panel(5, n_periods=600, noise=0.1)).fit().membership_cs(beta=0.01, variance="robust")
    assert cs.n_tested == 0
    assert cs.significant.all()
    assert_allclose(cs.pvalues, 0.02)


@pytest.mark.parametrize("options", [{}, {"beta": 0.01}, {"variance": "adjusted"}])
def test_one_group(options):
    cs = model(make_panel(), n_groups=1).fit().membership_cs(**options)
    assert set(cs.sets) == {(1,)}
    assert (cs.pvalues == 0).all()
    assert (cs.statistics <= cs.critical_values).all(axis=None)
    assert "Pinned" in str(cs.summary())


@pytest.mark.parametrize("variance", ["hac", "robust", "adjusted"])
@pytest.mark.parametrize("weights", [None, "weight"])
def test_two_periods_with_entity_effects_never_reject(variance, weights):
    fitted = model(make_panel(6, n_units=40, n_periods=2), "y ~ x1 + EntityEffects", 2, weights=weights).fit()
    with pytest.warns(IdentificationWarning, match="40 units"):
        cs = fitted.membership_cs(variance=variance)
    assert cs.contains.all(axis=None)
    assert (cs.pvalues == 1).all()


def test_one_regressor_has_correlations_of_plus_and_minus_one():
    fitted = model(make_panel(7, n_periods=25, n_groups=4), "y ~ x1 + EntityEffects", 4).fit()
    cs = fitted.membership_cs(epsilon=0)
    single = stats.t.sf(cs.statistics * np.sqrt(24 / 25), 24)
    # The outer groups' rivals lie on one side; an inner group's lie on both, and the tails add up.
    assert_allclose(cs.tail_probabilities, single * [1, 2, 2, 1], rtol=1e-5)


def test_a_moment_without_variance_leaves_the_others_standing():
    data = make_panel(8, n_periods=25)
    twins = model(data, n_groups=None).evaluate([[-0.8, 0.5], [-0.8, 0.5], [0.9, 0.4]])
    with pytest.warns(IdentificationWarning):
        cs = twins.membership_cs(bandwidth=3)
    pair = model(data, n_groups=None).evaluate([[-0.8, 0.5], [0.9, 0.4]]).membership_cs(bandwidth=3)
    assert_allclose(cs.tail_probabilities[2], pair.tail_probabilities[1], rtol=1e-9)


def test_group_paths_warn_unless_units_are_many():
    with pytest.warns(InferenceWarning, match=r"T\*log\(N\)/N"):
        model(make_panel(paths=True), "y ~ GroupTimeEffects").fit().membership_cs()
    data = make_panel(n_units=600, n_periods=8, paths=True)
    assert not any(
        "log(N)" in note for note in model(data, "y ~ x1 + x2 + GroupTimeEffects").fit().membership_cs().notes
    )


@pytest.mark.filterwarnings("ignore:With GroupTimeEffects")
@pytest.mark.parametrize("effects", ["", " + EntityEffects"])
def test_a_period_that_a_group_lacks_is_no_evidence_against_it(effects):
    data = make_panel(9, n_groups=2, paths=True).query("group == 2 or t != 5")
    fitted = model(data, "y ~ x1 + x2 + GroupTimeEffects" + effects, 2).fit(membership=truth(data))
    assert np.isnan(fitted.time_effects.loc[5, 1])
    shifted = data.assign(y=data["y"] + 1000 * (data["t"] == 5))
    again = model(shifted, "y ~ x1 + x2 + GroupTimeEffects" + effects, 2).fit(membership=truth(data))
    assert_allclose(again.membership_cs().statistics, fitted.membership_cs().statistics, atol=1e-7)


def test_cautions_name_the_sign_and_the_remedy():
    rng = np.random.default_rng(1)  # not the stream that made the regressors
    data = make_panel(n_units=30, n_periods=150, noise=0.0)
    calm = data.assign(y=data["y"] + rng.normal(size=len(data)))
    assert model(calm).fit().membership_cs().notes == []
    uneven = data.assign(y=data["y"] + rng.normal(size=len(data)) * 0.2 * (1 + data["id"] % 10))
    for rows, sign in (
        (calm.query("t < 30"), "short series"),
        (uneven, "unequal noise"),
        (make_panel(n_periods=150), "persistent"),
    ):
        (note,) = model(rows).fit().membership_cs().notes
        assert sign in note
        assert "method='soft'" in note
        assert model(rows).fit(weighting="inverse-variance").membership_cs(variance="adjusted").notes == []
    assert "bandwidth (100.0) is large" in model(calm).fit().membership_cs(bandwidth=100).notes[-1]
    noise = calm.assign(y=rng.normal(size=len(data)))
    assert "barely separated" in prose(model(noise).fit().membership_cs().summary())
