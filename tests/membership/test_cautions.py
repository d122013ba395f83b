"""A set that cannot be trusted says so, and one that can stays quiet."""

import numpy as np
import pytest
from panels import model, truth, two_slopes, with_warnings
from printed import prose

from gpanel import GroupedPanelOLS, compare_sets, datasets

pytestmark = pytest.mark.usefixtures("one_blas_thread")


PRODUCTION = "np.log(GSP) ~ np.log(P_CAP) + np.log(PC) + np.log(EMP) + UNEMP + EntityEffects"


def figure_text(figure):
    return " ".join(text.get_text() for text in figure.axes[0].texts)


@pytest.fixture(scope="module")
def munnell():
    return GroupedPanelOLS.from_formula(PRODUCTION, datasets.munnell(), 3, entity="STATE", time="YR").fit()


@pytest.mark.parametrize("options", [{}, {"kernel": "parzen"}, {"bandwidth": "as-printed"}, {"variance": "adjusted"}])
def test_an_automatic_bandwidth_is_capped(munnell, options):
    cs, messages = with_warnings(lambda: munnell.membership_cs(**options))
    assert cs.bandwidth == pytest.approx(17 / 3)
    assert any("capped at 5.7" in message for message in messages)
    assert cs.statistics.equals(munnell.membership_cs(**{**options, "bandwidth": cs.bandwidth}).statistics)
    assert cs.significant.sum() < 10


def test_a_bandwidth_that_the_user_gives_stands(munnell):
    cs, messages = with_warnings(lambda: munnell.membership_cs(bandwidth=50))
    assert cs.bandwidth == 50
    assert not any("capped" in message for message in messages)
    assert any("can be much too small" in caution for caution in cs.cautions)


def test_short_series_of_independent_noise():
    data = two_slopes(500, 8)
    contains = model(data, "y ~ x + EntityEffects", 2).fit().membership_cs().contains
    assert (~contains.to_numpy()[np.arange(500), truth(data) - 1]).sum() <= 3
    quiet = model(two_slopes(500, 8, noise=0.05), "y ~ x + EntityEffects", 2).fit()
    assert quiet.membership_cs(variance="adjusted").significant.sum() > 200


@pytest.mark.usefixtures("pyplot")
def test_cautions_reach_every_output(munnell):
    cs = munnell.membership_cs()
    (capped,) = [caution for caution in cs.cautions if "capped" in caution]
    assert capped in cs.to_frame().attrs["cautions"]
    assert capped in cs.summary().lead
    assert f"auto: {capped}" in compare_sets({"auto": cs, "fixed": munnell.membership_cs(bandwidth=4)}).notes
    for text in (figure_text(cs.plot()), figure_text(cs.plot_map("pvalue")), repr(cs)):
        assert "the bandwidth was capped" in text


@pytest.mark.usefixtures("pyplot")
@pytest.mark.parametrize("variance", ["adjusted", "hac"])
def test_units_that_no_group_describes_are_marked(variance):
    formula = "excess ~ market + size + value + EntityEffects"
    ours = GroupedPanelOLS.from_formula(formula, datasets.french(), 4, entity="portfolio", time="month")
    res = ours.fit(weighting="inverse-variance")
    cs, messages = with_warnings(lambda: res.membership_cs(variance=variance))
    expected = [unit for unit, group in cs.membership.items() if cs.group_pvalues.loc[unit, group] < 0.05]
    assert len(expected) >= 12
    assert list(cs.rejected.index[cs.rejected]) == expected
    assert [row[0] for row in cs.summary().tables[-1].data if row[-1].endswith("*")] == expected
    for text in (messages[0], prose(cs.summary()), figure_text(cs.plot())):
        assert f"no fitted group describes {len(expected)} units" in text


@pytest.mark.usefixtures("pyplot")
def test_clean_panels_seldom_warn():
    def whole_job(seed):
        res = model(two_slopes(40, 100, seed=seed), "y ~ x + lag(x) + EntityEffects + TimeEffects", 2).fit()
        res.t_test("x[g2] = 1")
        res.summary()
        return res.membership_cs()

    outcomes = [with_warnings(lambda seed=seed: whole_job(seed)) for seed in range(20)]
    quiet = [cs for cs, messages in outcomes if not messages]
    assert len(quiet) >= 17  # a test at 5% rejects some unit's own group in about one panel of twenty
    assert "Caution" not in figure_text(quiet[0].plot())


def test_a_bandwidth_from_no_adjacent_rows_is_flagged():
    """Each entity has every second period, and the calendar has them all."""
    res = model(two_slopes(40, 200, 0.3).query("(id // 2 + t) % 2 == 0"), "y ~ x + EntityEffects", 2).fit()
    for options, is_flagged in (({}, True), ({"bandwidth": 4}, False)):
        cs, _ = with_warnings(lambda options=options: res.membership_cs(**options))
        assert any("two adjacent periods" in caution for caution in cs.cautions) == is_flagged
