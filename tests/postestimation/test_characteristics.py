import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from panels import make_panel, model, reloaded, truth
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

from gpanel import DataError, DataWarning, FormulaError, GroupedEstimates, IdentificationWarning, OptionError

DATA = make_panel(n_units=90, n_periods=20, noise=0.1)
_rng = np.random.default_rng(3)
UNITS = pd.DataFrame(
    {
        "income": np.exp(truth(DATA) / 2 + _rng.normal(size=90)),
        "south": _rng.random(90) < truth(DATA) / 4,
        "coast": _rng.choice(["east", "west", "none"], 90),
    }
)
DATA = DATA.join(UNITS, on="id")
SOFT = model(DATA).fit(method="soft")
GIVEN = model(DATA).fit(membership=truth(DATA))


@pytest.mark.parametrize("res", [SOFT, GIVEN])
def test_descriptions_are_those_of_pandas(res):
    table = res.describe_groups(["np.log(income)", "south", "coast", "w"])
    expected = pd.get_dummies(UNITS, dtype=float).rename(
        columns=lambda name: name.replace("_", "[") + "]" * ("_" in name)
    )
    expected = expected.assign(**{"np.log(income)": np.log(UNITS["income"]), "w": DATA.groupby("id")["w"].mean()})
    by_group = expected.drop(columns="income").astype(float).groupby(truth(DATA))
    assert_allclose(table.loc["units", "count"], by_group.size())
    assert_allclose(table.xs("mean", level=1).sort_index(), by_group.mean().T.sort_index(), atol=1e-7)
    assert_allclose(table.xs("std_err", level=1).sort_index(), by_group.sem().T.sort_index(), atol=1e-7)
    assert "its own mean of 'w'" in table.as_text()


def test_units_count_by_their_probabilities():
    res = model(DATA.assign(y=DATA["y"] + 2 * np.sin(np.arange(len(DATA)) ** 2))).fit(method="soft")
    probabilities = res.membership_probabilities
    assert probabilities.max(axis=1).min() < 0.8
    means = [np.average(UNITS["income"], weights=weights) for _, weights in probabilities.items()]
    assert_allclose(res.describe_groups("income").loc["income", "mean"], means)


def test_any_table_that_names_the_units_will_do():
    expected = SOFT.describe_groups("income")
    shuffled = UNITS.sample(frac=1, random_state=0)
    more = pd.concat([UNITS, UNITS.head(2).set_axis(pd.Index([500, 501], name="id"))])
    for data in (shuffled, shuffled.reset_index(), shuffled["income"], more, DATA, DATA.set_index(["id", "t"])):
        assert_allclose(reloaded(SOFT).describe_groups("income", data), expected)
    for data, pattern in ((shuffled.reset_index(drop=True).head(50), "name the units"), (more.tail(2), "none of")):
        with pytest.raises(DataError, match=pattern):
            SOFT.describe_groups("income", data)
    with pytest.raises(DataError, match="needs data="):
        reloaded(SOFT).describe_groups("income")
    with pytest.raises(DataError, match=r"incom.*Did you mean 'income'"):
        SOFT.describe_groups("incom")


def test_nested_units_are_found_from_their_entities():
    data = make_panel(nested=True)
    res = model(data, unit="unit").fit()
    expected = data.groupby("unit")["w"].mean().groupby(res.membership).mean()
    assert_allclose(res.describe_groups("w", data.drop(columns="unit")).loc["w", "mean"], expected)


def test_what_is_left_out_is_said():
    data = DATA.copy()
    data.loc[data["id"] < 6, ["x1", "x2"]] = 0.0
    data.loc[data["id"] == 7, "income"] = np.nan
    res = model(data).fit(method="soft")
    table = res.describe_groups("income")
    assert_allclose(table.loc["units", "count"].sum(), 84)
    assert "income for 1 unit" in table.as_text() and "Left out: 6 units" in table.as_text()
    with pytest.warns(DataWarning, match="1 unit for missing values: 7"):
        assert res.explain_membership("income").nobs == 83
    assert res.crosstab(truth(data)).to_numpy().sum() == 84


@pytest.mark.parametrize("res", [SOFT, GIVEN])
def test_the_logit_is_mnlogit_when_groups_are_far_apart(res):
    formula = "south + np.log(income) + coast"
    theirs = smf.mnlogit(f"group ~ {formula}", UNITS.assign(group=truth(DATA))).fit(disp=False, tol=1e-12)
    for ours in (res.explain_membership(formula), reloaded(res).explain_membership(f"~ {formula}", UNITS)):
        assert list(ours.params.index) == list(theirs.params.index)
        for name in ("params", "bse", "pvalues", "cov_params", "conf_int"):
            own, other = (each() if callable(each) else each for each in (getattr(ours, name), getattr(theirs, name)))
            assert_allclose(own, other, rtol=1e-5, atol=1e-7)
    assert f"{theirs.params.iloc[-1, -1]:.4f}" in ours.summary().as_latex()


def test_the_logit_of_overlapping_groups_is_bakk_and_kuhas():
    rng = np.random.default_rng(0)
    z = rng.normal(size=1500)
    group = rng.random(1500) < stats.logistic.cdf(1.5 * z)
    b = pd.Series(2.0 * group + rng.normal(size=1500))
    res = GroupedEstimates(b, pd.Series(1.0, b.index), n_groups=2).fit()
    assert not res.spread.any()
    ours = res.explain_membership("z", pd.DataFrame({"z": z}))

    def loss(vector):
        share = stats.logistic.cdf(vector[2] + vector[3] * z)
        return -np.log((1 - share) * stats.norm.pdf(b - vector[0]) + share * stats.norm.pdf(b - vector[1])).sum()

    centres = res.params.to_numpy()
    best = optimize.minimize(lambda beta: loss(np.r_[centres, beta]), [0, 1], tol=1e-10).x
    assert_allclose(ours.params[2], best, atol=1e-5)
    second = approx_hess(np.r_[centres, best], loss)
    share = stats.logistic.ppf(res.membership_probabilities[2].mean())
    first = np.linalg.inv(approx_hess(np.r_[centres, share], lambda vector: loss(np.r_[vector, 0])))[:2, :2]
    inverse = np.linalg.inv(second[2:, 2:])
    covariance = inverse + inverse @ second[2:, :2] @ first @ second[:2, 2:] @ inverse
    assert_allclose(ours.bse[2], np.sqrt(np.diag(covariance)), rtol=0.05)
    assigned = smf.logit("g ~ z", pd.DataFrame({"g": res.membership - 1, "z": z})).fit(disp=False)
    assert abs(ours.params.loc["z", 2] - 1.5) < 2 * ours.bse.loc["z", 2] < 1.5 - assigned.params["z"]


@pytest.mark.parametrize("res", [SOFT, GIVEN])
def test_an_infinite_coefficient_is_named_and_the_rest_stand(res):
    units = UNITS.assign(island=(truth(DATA) != 3) & UNITS["south"])
    with pytest.warns(IdentificationWarning, match="island"):
        logit = res.explain_membership("island + np.log(income)", units)
    assert np.isnan(logit.params.loc["island[T.True]", 3])
    assert logit.params.isna().to_numpy().sum() == logit.bse.isna().to_numpy().sum() == 1


def test_the_logit_refuses_what_it_cannot_do():
    for res, formula, error, pattern in (
        (model(DATA).fit(), "south", OptionError, r"explain_membership\(\).*'kmeans'"),
        (model(DATA, n_groups=1).fit(), "south", OptionError, "two groups"),
        (SOFT, "y ~ south", FormulaError, "only the terms"),
        (SOFT, "south + EntityEffects", FormulaError, "no effects"),
        (SOFT, "income + I(2 * income)", DataError, "follows from"),
        (SOFT, "np.log(1 * south)", DataError, "infinite"),
        (SOFT, "C(id)", DataError, "only 90 units"),
    ):
        with pytest.raises(error, match=pattern):
            res.explain_membership(formula)


def test_crosstab_counts_as_pandas_and_scores_pair_by_pair():
    table = SOFT.crosstab(UNITS["south"].astype(int) + (truth(DATA) == 1))
    other = UNITS["south"].astype(int) + (truth(DATA) == 1)
    assert_allclose(table, pd.crosstab(SOFT.membership, other))
    pairs = np.array(list(itertools.combinations(range(90), 2))).T
    ours, theirs = (np.equal(*each.to_numpy()[pairs]) for each in (SOFT.membership, other))
    by_chance = ours.mean() * theirs.mean()
    index = ((ours & theirs).mean() - by_chance) / ((ours.mean() + theirs.mean()) / 2 - by_chance)
    assert_allclose(table.adjusted_rand_index, index)
    assert f"{index:.3f}" in repr(table)
    assert SOFT.crosstab(GIVEN).adjusted_rand_index == SOFT.crosstab(dict(4 - truth(DATA))).adjusted_rand_index == 1
    assert "Left out: 80 units" in SOFT.crosstab(other.head(10)).as_text()
    with pytest.raises(DataError, match="no unit in common"):
        SOFT.crosstab({"a": 1})


def test_every_table_prints_in_every_form():
    odd = UNITS.rename(columns={"income": "a & <b>"})
    table = SOFT.describe_groups(["a & <b>"], odd)
    error = f"({table.iloc[2, 0]:.4f})"
    assert all(error in text for text in (table.as_text(), table.as_html(), table.as_latex(), table.as_csv()))
    assert "a &amp; &lt;b&gt;" in table.as_html() and r"a \& " in table.as_latex(label="tab:groups")
    assert f"({table.iloc[2, 0]:.2f})" in str(table.summary(decimals=2))
    for frame in (SOFT.average_params().loc[["x1"]], SOFT.shrunk_params, SOFT.comparison()):
        assert f"{frame.iloc[0, 0]:.4f}" in frame.as_latex()
