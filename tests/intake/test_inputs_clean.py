"""Ordinary forms of the data give the same result as the clean one."""

from decimal import Decimal

import numpy as np
import pandas as pd
import patsy
import pytest
from key_forms import CALENDARS, LABELS
from linearmodels.panel.data import PanelData
from numpy.testing import assert_allclose
from panels import assert_same, make_panel, model, truth

from gpanel import GroupedPanelOLS

DATA = make_panel(0, n_periods=14, drop=0.08)
DYNAMIC = "y ~ x1 + x2 + lag(w) + EntityEffects + TimeEffects"
CLEAN = model(DATA, DYNAMIC).fit()


@pytest.mark.parametrize("name", CALENDARS)
@pytest.mark.filterwarnings("ignore:The periods of .t. have uneven steps, such as 0 to 1 and 144 to 169")
def test_time(name):
    data = DATA.assign(t=pd.Series(CALENDARS[name]).take(DATA["t"] - 1).set_axis(DATA.index)).sample(
        frac=1, random_state=0
    )
    res = model(data, DYNAMIC).fit()
    assert_same(res, CLEAN)
    assert_allclose(res.time_effects, CLEAN.time_effects, atol=1e-10)
    assert_allclose(res.predict(data).dropna(), res.fittedvalues, atol=1e-10)


@pytest.mark.parametrize("name", LABELS)
def test_labels(name):
    data = DATA.assign(id=LABELS[name](DATA["id"]))
    res = model(data.iloc[::-1], DYNAMIC).fit()
    assert_same(res, CLEAN)
    assert list(res.membership.index) == list(data["id"].unique())
    assert res.membership_cs(units=[data["id"].iloc[0]]).n_tested == 1
    assert model(data, DYNAMIC).fit(membership=res.membership.to_dict()).params.equals(res.params)


def test_keys_and_containers():
    import polars
    import pyarrow

    for data in (
        DATA.set_index("id"),
        DATA.set_index(["region", "t", "id"]),
        DATA.set_index(["id", "t"], drop=False),
        DATA.to_dict("list"),
        polars.from_pandas(DATA),
        polars.from_pandas(DATA).lazy(),
        pyarrow.Table.from_pandas(DATA),
    ):
        assert_same(model(data, DYNAMIC).fit(), CLEAN)
    indexed = DATA.set_index(["id", "t"])
    for data in (indexed, indexed.rename_axis([None, None]), PanelData(indexed)):
        res = GroupedPanelOLS.from_formula(DYNAMIC, data, 3).fit()
        assert_same(res, CLEAN)
        assert_allclose(res.predict(data).dropna(), CLEAN.fittedvalues, atol=1e-10)
    assert_same(GroupedPanelOLS.from_formula(DYNAMIC, indexed.swaplevel(), 3, entity="id").fit(), CLEAN)


def test_residuals_keep_a_duplicated_index_and_the_frame_is_untouched():
    data = DATA.sample(frac=1, random_state=1)
    expected = CLEAN.resid.reindex(data.index).dropna()
    data.index = data.index % 7
    before = data.copy()
    ours = model(data, DYNAMIC)
    pd.testing.assert_frame_equal(data, before)
    data["y"] *= 2  # nor does a later change reach the model
    res = ours.fit()
    assert list(res.resid.index) == list(expected.index % 7)
    assert_allclose(res.resid, expected)
    assert_allclose(res.resid + res.fittedvalues, DATA["y"][expected.index])


@pytest.mark.parametrize("convert", [{}, {"dtype_backend": "pyarrow"}, None], ids=["nullable", "arrow", "object"])
def test_column_types_with_missing_values(convert):
    data = DATA.assign(
        count=DATA["id"] * DATA["t"] % 4, flag=DATA["w"] > 0, kind=np.where(DATA["weight"] > 1, "a", "b")
    )
    typed = data.astype(object) if convert is None else data.convert_dtypes(**convert)
    columns = ["y", "x1", "count", "flag", "kind", "weight"]
    for row, name in enumerate(columns):
        typed.loc[10 * row, name] = pd.NA
    options = {"common": "count + C(count):x2 + flag + kind", "weights": "weight"}
    res, expected = (
        model(rows, "y ~ x1 + EntityEffects", **options).fit(clusters="region")
        for rows in (typed, data.drop(range(0, 60, 10)))
    )
    assert_same(res, expected)
    assert list(res.params.index) == list(expected.params.index)
    assert "6 rows with a missing value" in " ".join(res.summary().notes)


def test_small_stata_types_are_computed_in_float64():
    small = DATA.assign(age=(DATA["id"] * DATA["t"] % 90).astype("int8"), x1=DATA["x1"].astype("float32"))
    formula = "y ~ np.exp(x1 / 3) + x2 + I(age ** 2) + EntityEffects"
    assert_same(model(small, formula).fit(), model(small.astype(float), formula).fit(), rtol=1e-12)
    assert_same(model(DATA.assign(x1=DATA["x1"].map(Decimal)), DYNAMIC).fit(), CLEAN)


def test_boolean_outcome():
    expected = model(DATA.assign(y=(DATA["y"] > 0) * 1.0)).fit()
    assert_same(model(DATA.assign(y=DATA["y"] > 0)).fit(), expected)
    assert_same(model(DATA, "I(y > 0) ~ x1 + x2 + EntityEffects").fit(), expected)


def test_unused_columns_and_empty_rows_do_not_matter():
    data = DATA.assign(junk=np.nan, text="1,5", infinite=np.inf).reindex(range(-2, len(DATA) + 3))
    res = model(data, missing="raise").fit()
    assert_same(res, model(DATA).fit())
    assert res.membership.index.dtype.kind == "i"
    assert not any("dropped" in note for note in res.summary().notes)


@pytest.mark.parametrize(
    "term",
    [
        "center(w)",
        "standardize(w, ddof=1)",
        "I(w > 0)",
        "np.where(w > 0, 1, 2)",
        "C(w > 0)",
        "bs(w, df=4)",
        "C(np.sign(w))",
    ],
)
def test_a_missing_value_drops_its_row_whatever_the_term(term):
    holes = DATA.copy()
    holes.loc[3, "w"], holes.loc[DATA["w"].idxmax(), "y"] = np.nan, np.nan
    assert_same(*(model(rows, "y ~ x1 + x2", common=term).fit() for rows in (holes, holes.dropna())))


def test_a_term_may_fill_its_own_missing_values():
    holes = DATA.assign(w=DATA["w"].mask(DATA["t"] == 3))
    assert model(holes, common="w.fillna(0)").fit().nobs == len(DATA)


def test_zero_weights_leave_the_sample():
    data = DATA.assign(weight=DATA["weight"] * (DATA.index % 9 > 0))
    assert_same(model(data, weights="weight").fit(), model(data.query("weight > 0"), weights="weight").fit())


@pytest.mark.parametrize("k", [1, 3, -1])
def test_lags_follow_the_calendar_and_come_before_dropping(k):
    data = DATA.assign(y=DATA["y"].mask(DATA["t"] == 5), w=DATA["w"].mask(DATA.index % 31 == 0)).query(
        "id > 3 or t > 2"
    )
    earlier = data[["id", "t", "w"]].assign(t=data["t"] + k).rename(columns={"w": "past"})
    by_hand = data.merge(earlier, how="left").assign(up=lambda d: (d["past"] > 0).astype(float).mask(d["past"].isna()))
    for term, column in ((f"lag(w, {k})", "past"), (f"lag(w > 0, k={k})", "up"), (f"lag(C(w > 0), {k})", "up")):
        assert_same(model(data, common=term).fit(), model(by_hand, common=column).fit())


def test_a_period_without_complete_rows_stays_a_gap():
    blanked, removed = DATA.assign(y=DATA["y"].mask(DATA["t"] == 5)), DATA.query("t != 5")
    gap, closed = (model(rows).fit().membership_cs(bandwidth=4).statistics for rows in (blanked, removed))
    assert np.abs(gap - closed).max(axis=None) > 0.01


@pytest.mark.parametrize("variance", ["hac", "adjusted"])
@pytest.mark.parametrize("effects", ["1", "TimeEffects", "EntityEffects", "EntityEffects + TimeEffects"])
@pytest.mark.parametrize(
    "change", ["x1 = x1 * 1e8\nx2 = x2 / 1e8", "w = w * 1e-8\ny = y * 1e8", "x1 = x1 + 1e6\nw = w - 1e6\ny = y + 1e6"]
)
def test_scale_and_level(change, effects, variance):
    options = {"weighting": "inverse-variance"} if variance == "adjusted" else {}
    res, expected = (
        model(rows, f"y ~ x1 + x2 + {effects}", common="w").fit(**options) for rows in (DATA.eval(change), DATA)
    )
    assert res.membership.equals(expected.membership)
    slopes = ~res.params.index.str.startswith("Intercept")
    assert_allclose(res.tvalues[slopes], expected.tvalues[slopes], rtol=1e-6)
    assert_allclose(
        res.membership_cs(variance=variance).pvalues, expected.membership_cs(variance=variance).pvalues, rtol=1e-6
    )


def test_odd_names_and_the_callers_own_functions_and_variables():
    def doubled(values):
        return factor * values

    factor, outside = 2.0, DATA["x2"].to_numpy()  # noqa: F841
    data = DATA.rename(columns={"x1": "odd name", "w": "lag", "y": "größe"}).drop(columns="x2").assign(C=1)
    formula = 'größe ~ I(doubled(Q("odd name")) / factor) + outside + lag(lag) + EntityEffects + TimeEffects'
    assert_same(GroupedPanelOLS.from_formula(formula, data, 3, entity="id", time="t").fit(), CLEAN)


@pytest.mark.parametrize(
    "terms",
    [
        "x1 * C(kind)",
        "0 + kind + x1:x2",
        "C(kind, Treatment('b')):x1 + C(count, Sum)",
        "kind:C(count) + I(w > 0)",
        "C(count, Poly) + C(kind, levels=['c', 'a', 'b'])",
        "bs(x1, df=5) + cr(x2, df=3, constraints='center')",
        "0 + cc(x1, df=4) + bs(x2, knots=[0.1], degree=2):w",
        "te(cr(x1, df=3), cc(x2, df=3), constraints='center')",
        "center(x1) + scale(x2):kind",
    ],
)
def test_terms_are_coded_and_predicted_as_patsy_does(terms):
    data = DATA.assign(kind=np.array(list("abc"))[DATA.index % 3], count=DATA["t"] % 4)
    design = patsy.dmatrix(terms, data, return_type="dataframe")
    coefficients = np.linalg.lstsq(design, data["y"], rcond=None)[0]
    res = model(data, f"y ~ {terms}", 1).fit()
    assert list(res.group_params.columns) == list(design.columns)
    assert_allclose(res.params, coefficients, atol=1e-9)
    assert_allclose(res.predict(data.iloc[:5]), design.iloc[:5] @ coefficients, atol=1e-9)


@pytest.mark.filterwarnings("ignore::gpanel.IdentificationWarning", "ignore::gpanel.InferenceWarning")
@pytest.mark.parametrize("seed", range(25))
def test_random_formulas_labels_and_missing_patterns(seed):
    rng = np.random.default_rng(seed)
    data = make_panel(seed + 100, n_periods=14, nested=bool(seed % 2), drop=rng.uniform(0, 0.2))
    slopes = rng.choice(["x1", "x2", "x1:x2", "np.abs(w)", "center(weight)"], rng.integers(1, 4), replace=False)
    effects = [name for name in ("EntityEffects", "TimeEffects", "GroupTimeEffects") if rng.random() < 0.4]
    options = {
        "formula": " + ".join(["y ~ 1", *slopes, *effects]),
        "unit": "unit",
        "common": "x1:w + x2:w",
        "weights": "weight",
    }
    holes = data.copy()
    for name in ("y", "x1", "x2", "w", "weight"):
        holes.loc[rng.random(len(data)) < 0.02, name] = np.nan
    messy = holes.assign(
        id=LABELS[rng.choice(list(LABELS)[:3])](data["id"]), unit=LABELS[rng.choice(list(LABELS))](data["unit"])
    )
    messy["t"] = pd.Series(CALENDARS[rng.choice(list(CALENDARS))]).take(data["t"] - 1).set_axis(data.index)
    res = model(messy.sample(frac=1, random_state=seed), **options).fit()
    assert_same(res, model(holes.dropna(), **options).fit())
    assert res.ssr <= model(holes, **options).fit(membership=truth(data, "unit")).ssr * (1 + 1e-10)
