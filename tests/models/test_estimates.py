"""Groups among estimates from elsewhere: known answers, the forms of the input, and what is refused."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from panels import SLOPES, make_panel, reloaded, truth, with_warnings
from scipy import stats
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats.meta_analysis import combine_effects

from gpanel import DataError, GroupedEstimates, OptionError
from gpanel.membership.scores import align_labels

pytestmark = pytest.mark.usefixtures("one_blas_thread")


def estimates(seed, n_units=60, noise=0.25):
    rng = np.random.default_rng(seed)
    units = pd.Index([f"u{place:02d}" for place in range(n_units)], name="firm")
    groups = pd.Series(np.arange(n_units) % 3 + 1, units)
    bse = pd.DataFrame(noise * rng.uniform(0.5, 1.5, (n_units, 2)), units, ["a", "b"])
    return SLOPES[groups - 1] + bse * rng.normal(size=bse.shape), bse, groups


PARAMS, BSE, GROUPS = estimates(0)
COV = {unit: pd.DataFrame(np.diag(row**2), row.index, row.index) for unit, row in BSE.iterrows()}
RESULT = GroupedEstimates(PARAMS, BSE, n_groups=3).fit()


def assert_same(one, other):
    assert_allclose(one.params, other.params, rtol=1e-7)
    assert_allclose(one.bse, other.bse, rtol=1e-6)
    assert_allclose(one.membership_cs().pvalues, other.membership_cs().pvalues, rtol=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_one_group_without_a_spread_is_fixed_effect_meta_analysis(seed):
    rng = np.random.default_rng(seed)
    errors = rng.uniform(0.1, 1, 25)
    effects = 0.7 + errors * rng.normal(size=25)
    res = GroupedEstimates(effects, errors).fit()
    expected = combine_effects(effects, errors**2)
    assert (res.n_groups, res.spread.item()) == (1, 0)
    assert_allclose([res.params.item(), res.bse.item()], [expected.mean_effect_fe, expected.sd_eff_w_fe], rtol=1e-8)
    assert_allclose(res.conf_int().iloc[0], expected.conf_int()[0], rtol=1e-8)
    assert res.bic == pytest.approx(
        -2 * stats.norm.logpdf((effects - expected.mean_effect_fe) / errors).sum() + np.log(25)
    )


def test_the_set_covers_and_the_groups_are_found():
    covered = []
    counts = []
    for seed in range(25):
        params, bse, groups = estimates(seed)
        res = GroupedEstimates(params, bse).fit()
        counts.append(res.n_groups)
        if res.n_groups == 3:
            labels = align_labels(res.membership, res.group_sizes.index, groups, pd.Index([1, 2, 3]))
            cs = res.membership_cs()
            covered.append(cs.covers(groups.map(labels)))
            assert cs.cardinality.mean() < 2
    assert counts.count(3) >= 22
    assert np.mean(covered) >= 0.9


@pytest.mark.parametrize(
    "precision",
    [
        {"bse": BSE.iloc[::-1, ::-1]},
        {"bse": BSE.to_numpy()},
        {"bse": BSE.astype("Float64")},
        {"bse": BSE.to_dict("index")},
        {"cov": dict(reversed(COV.items()))},
        {"cov": {unit: matrix.iloc[::-1, ::-1] for unit, matrix in COV.items()}},
        {"cov": pd.concat(COV)},
        {"cov": np.array(list(COV.values()))},
        {"bse": BSE, "df": np.inf},
    ],
)
def test_every_form_of_the_precision(precision):
    assert_same(GroupedEstimates(PARAMS, n_groups=3, **precision).fit(), RESULT)


def test_order_origin_and_scale_change_nothing():
    scale = np.array([1e7, 1e-7])
    moved = GroupedEstimates((PARAMS.iloc[::-1] + 1e4) * scale, BSE * scale, n_groups=3).fit()
    assert_allclose(moved.group_params / scale - 1e4, RESULT.group_params, atol=1e-6)
    assert_allclose(moved.group_bse / scale, RESULT.group_bse, rtol=1e-5)
    assert_allclose(moved.membership_cs().pvalues[::-1], RESULT.membership_cs().pvalues, rtol=1e-4)


def test_few_degrees_of_freedom_widen_the_sets_and_still_pin_units():
    rng = np.random.default_rng(0)
    groups = np.arange(200) % 2
    params = pd.DataFrame({"b": 7.0 * groups + rng.normal(size=200)})
    bse = pd.DataFrame({"b": np.sqrt(rng.chisquare(4, 200) / 4)})
    few = GroupedEstimates(params, bse, df=4, n_groups=2).fit().membership_cs()
    known = GroupedEstimates(params, bse * 0 + 1, n_groups=2).fit().membership_cs()
    assert few.contains.to_numpy()[np.arange(200), groups].all()
    assert 0.4 < (few.cardinality == 1).mean() < (known.cardinality == 1).mean()


def two_clear_groups():
    rng = np.random.default_rng(0)
    return pd.DataFrame({"b": 2.0 * (np.arange(40) % 2) + 0.2 * rng.normal(size=40)}), pd.DataFrame({"b": [0.2] * 40})


@pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")
@pytest.mark.parametrize("far", [99, 9999, 1e8])
def test_one_far_estimate_leaves_the_groups_alone(far):
    params, bse = two_clear_groups()
    params.iloc[0] = far
    res = GroupedEstimates(params, bse).fit()
    assert_allclose(res.params, [params["b"][2::2].mean(), params["b"][1::2].mean()], atol=1e-3)


def test_an_estimate_that_would_swamp_the_others_in_rounding_is_refused():
    params, bse = two_clear_groups()
    params.iloc[3] = 1e12
    with pytest.raises(DataError, match="further out than most others"):
        GroupedEstimates(params, bse).fit()


def test_one_nearly_exact_estimate_leaves_the_other_group_alone():
    params, bse = two_clear_groups()
    params.iloc[0], bse.iloc[0] = 0.0, 1e-8
    assert GroupedEstimates(params, bse, n_groups=2).fit().bse.iloc[1] == pytest.approx(0.2 / np.sqrt(20), rel=0.05)


def test_rates_with_wald_errors_get_a_warning_with_the_plain_mean():
    rates = np.random.default_rng(0).binomial(200, 0.04, 300).clip(1) / 200
    params, bse = pd.DataFrame({"rate": rates}), pd.DataFrame({"rate": np.sqrt(rates * (1 - rates) / 200)})
    _, caught = with_warnings(GroupedEstimates(params, bse, n_groups=1).fit)
    assert any("correlated with their standard errors" in each and f"{rates.mean():.3g}"[:5] in each for each in caught)


def test_polars_tables_keep_their_names_and_are_matched_by_them():
    polars = pytest.importorskip("polars")
    params, bse = (polars.DataFrame(each.to_dict("list")) for each in (PARAMS, BSE[BSE.columns[::-1]]))
    res = GroupedEstimates(params, bse, n_groups=3).fit()
    assert list(res.params.index) == list(RESULT.params.index)
    assert_allclose(res.bse, RESULT.bse, rtol=1e-6)


@pytest.mark.parametrize(
    "fit",
    [
        lambda rows: smf.ols("y ~ x1 + x2", rows).fit(),
        lambda rows: sm.OLS(rows["y"].to_numpy(), sm.add_constant(rows[["x1", "x2"]].to_numpy())).fit(),
        lambda rows: IV2SLS.from_formula("y ~ 1 + x1 + x2", rows).fit(cov_type="unadjusted", debiased=True),
    ],
    ids=["formula", "arrays", "linearmodels"],
)
def test_from_results(fit):
    data = make_panel(n_periods=40)
    res = GroupedEstimates.from_results({unit: fit(rows) for unit, rows in data.groupby("id")}, ["x1", "x2"]).fit()
    own = [smf.ols("y ~ x1 + x2", rows).fit() for _, rows in data.groupby("id")]
    params = pd.DataFrame([each.params[1:] for each in own])
    assert_same(res, GroupedEstimates(params, cov=[each.cov_params().iloc[1:, 1:] for each in own], df=37).fit())
    assert list(res.membership) == list(truth(data))


def with_cell(frame, value):
    frame = frame.astype(object if isinstance(value, str) else float)
    frame.loc["u07", "b"] = value
    return frame


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"bse": with_cell(BSE, value)}, "1 unit: 'u07', in the term 'b'") for value in (np.nan, 0, -0.2, np.inf)),
        ({"bse": with_cell(BSE, "1,5")}, "'1,5' for 'u07'"),
        ({"params": with_cell(PARAMS, np.nan), "bse": BSE}, "estimate is missing.*'u07'"),
        ({"params": PARAMS.rename({"u08": "u07"}), "bse": BSE}, "repeats the unit 'u07'"),
        ({"bse": BSE.drop("u07")}, "lacks the unit 'u07'"),
        ({"params": PARAMS.drop("u07"), "bse": BSE}, "has the unit 'u07', which params lacks"),
        ({"bse": BSE.rename(columns={"b": "c"})}, "lacks the term 'b' and has the term 'c'"),
        ({"bse": BSE.to_numpy()[1:]}, "shape"),
        ({"cov": COV | {"u07": np.diag([1.0, -1.0])}}, "not positive for 1 unit: 'u07'"),
        ({"cov": COV | {"u07": np.ones((2, 2))}}, "not positive definite for 1 unit: 'u07'"),
        ({"cov": COV | {"u07": np.tri(2)}}, "not symmetric for 1 unit: 'u07'"),
        ({"cov": COV | {"u07": np.eye(3)}}, "unit 'u07' has the shape"),
        ({"cov": COV | {"u07": pd.DataFrame(np.eye(2), list("ac"), list("ac"))}}, "unit 'u07' lacks the term 'b'"),
        ({"cov": pd.concat(COV).drop("u07")}, "lacks the unit 'u07'"),
        ({"bse": BSE, "df": dict.fromkeys(PARAMS.index, 9) | {"u07": 0}}, "df is missing.*'u07'"),
        ({"bse": BSE, "n_groups": 61}, "more groups than the data can fill"),
    ],
)
def test_bad_input_names_the_unit(arguments, message):
    with pytest.raises(DataError, match=message):
        GroupedEstimates(**{"params": PARAMS, **arguments})


@pytest.mark.parametrize("precision", [{}, {"bse": BSE, "cov": COV}])
def test_the_precision_is_given_once(precision):
    with pytest.raises(OptionError, match="once"):
        GroupedEstimates(PARAMS, **precision)


def test_results_that_differ_or_are_none():
    rows = make_panel()
    full = smf.ols("y ~ x1 + x2", rows).fit()
    with pytest.raises(DataError, match="unit 'b' lack the term 'x2'"):
        GroupedEstimates.from_results({"a": full, "b": smf.ols("y ~ x1", rows).fit()})
    with pytest.raises(DataError, match="Unit 'b' has a OLS"):
        GroupedEstimates.from_results({"a": full, "b": full.model})


@pytest.mark.parametrize("again", [reloaded, lambda res: pickle.loads(pickle.dumps(res))])
def test_saving(again):
    res = GroupedEstimates(PARAMS, BSE, df=30).fit()
    loaded = again(res)
    assert str(loaded.summary()) == str(res.summary())
    pd.testing.assert_frame_equal(loaded.membership_cs().to_frame(), res.membership_cs().to_frame())
    assert_same(loaded.model.fit(), res)


@pytest.mark.usefixtures("pyplot")
def test_output():
    assert f"{RESULT.params['a[g2]']:.4f}" in summary_col([RESULT], include_r2=False).as_text()
    assert RESULT.t_test("a[g1] = 0").tvalue.item() == pytest.approx(RESULT.tvalues["a[g1]"])
    assert_allclose(RESULT.unit_bse, BSE)
    drawn = np.concatenate([line.get_xdata() for line in RESULT.plot_units("a").axes[0].lines])
    assert_allclose(np.sort(drawn), np.sort(PARAMS["a"]))
    few = RESULT.membership_cs(units=["u03", "u01"])
    assert_allclose(few.pvalues * 30, RESULT.membership_cs().pvalues[["u03", "u01"]].clip(upper=30), rtol=1e-9)
