"""Forms that give a result, with one warning that names the units or terms."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from panels import ROOT, assert_same, explicit_design, make_panel, model, truth

from gpanel import DataWarning, IdentificationWarning, InferenceWarning, OptionError

DATA = make_panel(0, n_periods=20, drop=0.05)
FROM_TINY_PANELS = ("With so few clusters", "The confidence set is not reliable")


def once(category, pattern, action):
    with pytest.warns(category, match=pattern) as caught:
        result = action()
    caught = [each for each in caught if not str(each.message).startswith(FROM_TINY_PANELS)]
    assert len(caught) == 1
    assert Path(caught[0].filename).is_relative_to(ROOT / "tests")
    return result


@pytest.mark.parametrize("common", [None, "z"])
@pytest.mark.parametrize(
    ("z", "why"),
    [
        ("id * 0.1 + 1e6", "absorbed"),
        ("t ** 0.5", "absorbed"),
        ("t - id / 3", "absorbed"),
        ("x1 * 0", "absorbed"),
        ("x1 / 3 - 2 * x2 + id", "collinear"),
    ],
)
def test_absorbed_and_collinear_regressors_are_dropped(z, why, common):
    formula = "y ~ x1 + x2 + EntityEffects + TimeEffects"
    res = once(
        IdentificationWarning,
        f"'z' \\({why}",
        lambda: model(DATA.eval(f"z = {z}"), formula + " + z", common=common).fit(),
    )
    expected = model(DATA, formula).fit()
    assert_same(res, expected)
    assert_same(res, expected, variance="adjusted")
    assert res.df_resid == expected.df_resid
    assert res.t_test("x1[g1] = x1[g2]").pvalue == pytest.approx(expected.t_test("x1[g1] = x1[g2]").pvalue)


@pytest.mark.parametrize(
    ("level", "effects"),
    [(0.0, "EntityEffects"), (0.1, "EntityEffects + TimeEffects"), (3.0, "1"), (3.0, "GroupTimeEffects")],
)
@pytest.mark.filterwarnings("ignore:With GroupTimeEffects")
def test_a_regressor_without_variation_in_one_group(level, effects):
    data = DATA.assign(w=DATA["w"].mask(DATA["group"] == 2, level), one=1.0)
    res = once(
        IdentificationWarning,
        r"w\[g2\]",
        lambda: model(data, f"y ~ w + x1 + x2 + {effects}").fit(membership=truth(data)),
    )
    assert list(res.params.index[res.params.isna()]) == list(res.bse.index[res.bse.isna()]) == ["w[g2]"]
    terms = {"slopes": ["one"] * (effects == "1") + ["w", "x1", "x2"]}
    terms["effects"] = [
        name for name, term in (("entity", "Entity"), ("time", "+ Time"), ("group", "Group")) if term in effects
    ]
    design = explicit_design(data.assign(w=data["w"] * (data["group"] != 2)), data["group"], **terms)
    expected = np.linalg.lstsq(design, data["y"], rcond=1e-10)[0]
    assert_allclose(res.params.fillna(0), expected[: len(res.params)], atol=1e-8)
    assert res.t_test("x1[g1] = x1[g2]").pvalue < 1e-4
    with pytest.raises(OptionError, match=r"w\[g2\]"):
        res.t_test("w[g2] = 0")

    # Whatever the other groups' coefficient on w, it is no evidence against group 2.
    steep = data.assign(y=data["y"] + 50 * (data["w"] - level))
    with pytest.warns(IdentificationWarning):
        again = model(steep, f"y ~ w + x1 + x2 + {effects}").fit(membership=truth(data))
    assert_allclose(
        again.membership_cs(bandwidth=2).statistics[2][truth(data) != 2],
        res.membership_cs(bandwidth=2).statistics[2][truth(data) != 2],
        atol=1e-6,
    )
    assert res.reassign().membership.equals(res.membership)


@pytest.mark.parametrize("variance", ["hac", "robust", "adjusted"])
def test_units_without_information_keep_every_group(variance):
    data = DATA.query("id != 4 or t == 2").copy()
    data.loc[data["id"] == 7, ["x1", "x2"]] = [0.1, 1e6 / 3]
    cs = once(IdentificationWarning, "2 units: 4, 7", lambda: model(data).fit().membership_cs(variance=variance))
    assert cs.sets[4] == cs.sets[7] == (1, 2, 3)
    assert cs.pvalues[4] == cs.pvalues[7] == 1
    assert cs.cardinality.min() < 3


@pytest.mark.parametrize("blank", [None, np.nan, pd.NA, "", " ", "nan"])
@pytest.mark.parametrize("key", ["id", "t", "unit"])
def test_a_missing_label_drops_the_row(key, blank):
    data = DATA.astype({key: object})
    data.loc[[3, 50], key] = blank
    res = once(DataWarning, f"'{key}' in 2 rows", lambda: model(data, unit="unit").fit())
    assert_same(res, model(DATA.drop([3, 50]), unit="unit").fit())


def test_labels_that_look_alike_are_kept_apart():
    names = DATA["id"].map(lambda i: {0: "Ohio", 1: "ohio", 2: "Ohio "}.get(i, f"s{i}"))
    res = once(DataWarning, "'Ohio', 'Ohio ', 'ohio'", lambda: model(DATA.assign(id=names)).fit())
    assert len(res.membership) == 18


@pytest.mark.parametrize("twin", ["São\xa0Tomé", "São\tTomé", "Sa\u0303o Tomé"])
def test_labels_that_only_look_the_same(twin):
    names = DATA["id"].map(lambda i: {0: "São Tomé", 1: twin}.get(i, f"s{i}"))
    once(DataWarning, "São Tomé", lambda: model(DATA.assign(id=names)))


def test_a_group_with_one_cluster_has_no_standard_errors():
    groups = truth(DATA).clip(upper=2).mask(lambda s: s.index == 2, 3)
    res = once(InferenceWarning, "Group 3: with only one cluster", lambda: model(DATA).fit(membership=groups))
    assert list(res.group_bse.isna().all(axis=1)) == [False, False, True]
    assert model(DATA).fit(membership=groups, cov_type="robust").bse.notna().all()


def test_a_pandas_shift_is_not_a_lag():
    once(DataWarning, r"w.shift\(\) follows the order", lambda: model(DATA, common="w.shift()"))
    model(DATA, common="w.groupby(id).shift()")


def test_the_log_of_a_negative_number():
    res = once(
        DataWarning, r"np.log\(z\) is undefined", lambda: model(DATA.eval("z = weight - 0.4"), common="np.log(z)").fit()
    )
    assert res.nobs == (DATA["weight"] > 0.4).sum()


def test_a_unit_that_loses_all_its_rows_is_named_in_the_summary():
    data = DATA.assign(y=DATA["y"].mask(DATA["id"] == 5))
    res = model(data).fit()
    assert "the units 5" in " ".join(res.summary().notes)
    assert once(DataWarning, "NaN in", lambda: res.predict(data)).isna().equals(data["y"].isna())
