"""Generated formulas mean what they mean to patsy and statsmodels."""

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from generated import examples
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from panels import dummies, make_panel, model, truth

pytestmark = pytest.mark.usefixtures("one_blas_thread")


def with_categories(data):
    rng = np.random.default_rng(1)
    return data.assign(
        a=rng.choice(["low", "mid", "high"], len(data)),
        k=rng.choice([10, 2, 7], len(data)),
        flag=rng.random(len(data)) < 0.5,
        **{"net sales": rng.normal(size=len(data))},
    )


DATA = with_categories(make_panel(0, n_units=14, n_periods=30, n_groups=2))

# A formula takes one spelling of each variable, so that its columns are seldom collinear.
SPELLINGS = [
    ["x1", "center(x1)", "standardize(x1)", "I(x1 ** 2)", "I(x1 > 0)", "np.abs(x1 - w)", "I(x1 * 2 + 1)"],
    ["weight", "np.log(weight)", "bs(weight, df=3)", "Q('net sales')", "np.where(weight > 1, x2, 0)"],
    ["a", "C(a)", "C(a, Sum)", "C(a, Treatment('mid'))", "C(a, levels=['mid', 'low', 'high'])", "I(a == 'low')"],
    ["flag", "C(k)", "C(k, Poly)", "C(k, Helmert)", "C(k, Diff)", "k"],
]
TEMPLATES = [
    "{0}",
    "{0} + {1} + {2}",
    "{0}:{1}",
    "{0}*{1}",
    "{0}/{1}",
    "{0} + {1}:{2}",
    "{0}:{1} + {0}:{2}",
    "({0} + {1}):{2}",
    "({0} + {1} + {2})**2",
    "{0}*{1} - {0}",
    "{0}*{1} + {2} - {0}:{1}",
    "{0}+{1} + {0}",
    "{0}:{1} + {1}:{0} + {3}",
]


@st.composite
def right_sides(draw):
    factors = [draw(st.sampled_from(options)) for options in draw(st.permutations(SPELLINGS))]
    return draw(st.sampled_from(TEMPLATES)).format(*factors) + draw(st.sampled_from(["", " + 1", " - 1", " + 0"]))


def has_full_rank(columns):
    return np.linalg.matrix_rank(columns, tol=1e-6) == columns.shape[1]


@examples(60)
@given(st.sampled_from(["y", "np.tanh(y)", "I(y - w)"]), right_sides())
def test_one_group_is_statsmodels_ols(outcome, terms):
    y, design = patsy.dmatrices(f"{outcome} ~ {terms}", DATA, return_type="dataframe")
    assume(has_full_rank(design))
    expected = sm.OLS(y, design).fit()
    res = model(DATA, f"{outcome} ~ {terms}", 1).fit(cov_type="unadjusted")
    assert list(res.group_params.columns) == list(design.columns)
    assert_allclose(res.params, expected.params, rtol=1e-6, atol=1e-9)
    assert_allclose(res.bse, expected.bse, rtol=1e-6)
    # Three rows lack most levels and have other means, so the coding must come from the fit.
    assert_allclose(res.predict(DATA.iloc[:3]), expected.fittedvalues[:3], atol=1e-8)


@examples(25)
@given(right_sides(), st.sampled_from(["{} + TimeEffects", "TimeEffects + {}"]))
def test_groups_and_effects_are_interactions_and_dummies(terms, template):
    design = patsy.dmatrix(terms, DATA)
    interacted = np.hstack([design * dummies(DATA["group"])[:, [g]] for g in range(2)])
    columns = np.column_stack([interacted, DATA["w"], dummies(DATA["t"])[:, 1:]])
    assume(has_full_rank(columns) and "Intercept" in design.design_info.column_names)
    res = model(DATA, "y ~ " + template.format(terms), 2, common="w").fit(membership=truth(DATA))
    expected = sm.OLS(DATA["y"], columns).fit()
    assert_allclose(res.fittedvalues, expected.fittedvalues, atol=1e-8)
    assert res.df_resid == expected.df_resid


@examples(20)
@given(
    st.integers(1, 3),
    st.sampled_from(["lag({0}, {1})", "lag({0}, k={1})", "np.abs(lag({0}, {1}))", "lag({0}, {1}):w"]),
    st.sampled_from(["x1", "y"]),
    st.sets(st.integers(0, len(DATA) - 1), max_size=10),
)
def test_lags_are_the_entitys_own_earlier_periods(steps, template, name, holes):
    data = DATA.drop(holes).sample(frac=1, random_state=0)
    earlier = data[["id", "t", name]].rename(columns={name: "earlier"}).assign(t=data["t"] + steps)
    term = template.format(name, steps)
    by_hand = term.replace(f"lag({name}, {steps})", "earlier").replace(f"lag({name}, k={steps})", "earlier")
    expected = smf.ols(f"y ~ {by_hand}", data.merge(earlier, on=["id", "t"])).fit()
    res = model(data, f"y ~ {term}", 1).fit()
    assert res.nobs == expected.nobs
    assert_allclose(res.params, expected.params, rtol=1e-8)


# Each column's types, with the plain type that statsmodels is given in their place.
STORAGE = {
    "x1": {"float64": float, "float32": float, "Float64": float, "float64[pyarrow]": float},
    "k": {"int64": int, "int8": int, "uint8": int, "Int16": int, "int32[pyarrow]": int, "category": "category"},
    "flag": {"bool": bool, "boolean": bool, "bool[pyarrow]": bool, "int8": int},
    "a": {"object": object, "string": object, "string[pyarrow]": object, "category": object},
}
TYPED_SPELLINGS = [
    ["x1", "I(x1 ** 2)", "np.where(x1.isna(), 0, x1 > 0)", "x1.fillna(0)"],
    ["k", "C(k)", "C(k.astype(str).str.len())", "I(k.astype(int) ** 3)", "I(k.astype(int) & 2)"],
    ["flag", "I(flag & (w > 0))", "C(flag)"],
    ["a", "C(a.astype(object).fillna(''))", "C(a, Sum)"],
]


@examples(80)
@given(st.data())
def test_any_column_types_give_statsmodels_sample_fit_and_predictions(data):
    stored = DATA.assign(x1=DATA["x1"].mask(DATA.index % 11 == 0), a=DATA["a"].mask(DATA.index % 13 == 0))
    types = {name: data.draw(st.sampled_from(list(options)), label=name) for name, options in STORAGE.items()}
    stored = stored.astype(types)
    plain = stored.astype({name: STORAGE[name][kind] for name, kind in types.items()})
    plain["a"] = plain["a"].where(plain["a"].notna(), None)
    factors = [data.draw(st.sampled_from(options)) for options in data.draw(st.permutations(TYPED_SPELLINGS))]
    terms = data.draw(st.sampled_from(TEMPLATES)).format(*factors) + data.draw(st.sampled_from(["", " + 0"]))

    expected = smf.ols(f"y ~ {terms}", plain).fit()
    assume(has_full_rank(expected.model.exog))
    res = model(stored, f"y ~ {terms}", 1).fit()
    assert list(res.resid.index) == list(expected.resid.index)
    assert_allclose(
        [res.ssr, res.rsquared, res.df_model], [expected.ssr, expected.rsquared, expected.df_model], rtol=1e-7
    )
    rows = expected.resid.index[:3]
    assert_allclose(res.predict(stored.loc[rows]), expected.fittedvalues[rows], atol=1e-7)


# Each absorbed term, with its dummies.
ABSORBED = {
    "id": "C(id)",
    "t": "C(t)",
    "region^t": "C(region):C(t)",
    "C(region) : late": "C(region):late",
    "late": "late",
    "late ^ region": "late:C(region)",
    'Q("region")': "C(region)",
}


@examples(60)
@given(right_sides(), st.lists(st.sampled_from(list(ABSORBED)), min_size=1, max_size=2, unique=True), st.booleans())
@pytest.mark.filterwarnings("ignore::gpanel.IdentificationWarning")
def test_what_follows_a_bar_is_dummies(terms, absorbed, spaced):
    data = DATA.assign(late=DATA["t"] > 20)
    if absorbed[0].startswith("late"):
        terms += " + I(t**2 % 7)"  # after a true-or-false term, the bar would mean "or"
    design = patsy.dmatrix(terms, data)
    assume(has_full_rank(design))
    columns = np.hstack([design, *(patsy.dmatrix(f"0 + {ABSORBED[term]}", data) for term in absorbed)])
    res = model(data, f"y ~ {terms}{' | ' if spaced else '|'}{' + '.join(absorbed)}", 1).fit(cov_type="unadjusted")
    assert_allclose(res.fittedvalues, columns @ np.linalg.lstsq(columns, data["y"], rcond=1e-10)[0], atol=1e-7)
    assert res.df_resid == len(data) - np.linalg.matrix_rank(columns, tol=1e-6)
