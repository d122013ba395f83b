"""Forms that get an error that names the cause."""

import io
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from panels import assert_same, make_panel, model, truth

from gpanel import DataError, FormulaError, GPanelError, GroupedPanelOLS, OptionError

DATA = make_panel(0)
RES = model(DATA).fit()


def changed(column, value, row=7):
    data = DATA.astype({column: object if isinstance(value, str) else float})
    data.loc[row, column] = value
    return data


BAD_MODELS = {
    "repeated pair": (lambda: model(pd.concat([DATA, DATA.iloc[[13]]])), r"id=1, t=2 is repeated.*unit="),
    "entity in two units": (lambda: model(changed("unit", 5), unit="unit"), "id=0 is in unit=5"),
    "decimal comma": (
        lambda: model(DATA.assign(x1=DATA["x1"].map(lambda v: f"{v:.2f}".replace(".", ",")))),
        r"'x1' is text.*,\d\d'.*C\(x1\)",
    ),
    "thousands": (lambda: model(DATA.assign(x1=[f"{1000 + i:,}" for i in DATA.index])), "'x1' is text.*'1,000'"),
    "dot": (lambda: model(changed("x1", ".")), r"'x1' is text.*'\.'"),
    "mostly dots": (lambda: model(DATA.assign(x1=np.where(DATA["t"] < 3, "1.5", "."))), "'x1' is text"),
    "percent": (lambda: model(DATA.assign(x1=DATA["t"].map("{}%".format))), "'x1' is text.*'1%'"),
    "text in a function": (lambda: model(changed("weight", "n/a"), "y ~ np.log(weight)"), "'weight' is text.*'n/a'"),
    "text in a lag": (lambda: model(changed("x1", "."), "y ~ lag(x1)"), "'x1' is text"),
    "text outcome": (lambda: model(changed("y", "-")), "'y' is text"),
    "text weights": (lambda: model(changed("weight", "?"), weights="weight"), "'weight' is text"),
    "word outcome": (lambda: model(DATA.assign(y="yes")), "outcome y.*'yes'"),
    "dates": (lambda: model(DATA.assign(x1=pd.Timestamp(0))), "x1 holds dates"),
    "date objects": (lambda: model(DATA.assign(x1=pd.Timestamp(0).date())), "x1 holds dates"),
    "complex": (lambda: model(DATA.assign(x1=1j)), "complex"),
    "categorical decimals": (lambda: model(DATA.assign(x1=pd.Categorical(DATA["t"].map("{},5".format)))), "'1,5'"),
    "log of zero": (
        lambda: model(changed("weight", 0), "y ~ np.log(weight)"),
        r"np.log\(weight\) is not finite.*-inf in row 7",
    ),
    "centred infinity": (lambda: model(changed("x1", np.inf), "y ~ center(x1)"), "not finite in 1 row"),
    "infinite outcome": (lambda: model(changed("y", np.inf)), "y is not finite"),
    "infinite weight": (lambda: model(changed("weight", np.inf), weights="weight"), "weight is not finite"),
    "infinite time": (lambda: model(changed("t", np.inf)), "'t' holds an infinite"),
    "missing-value code": (lambda: model(changed("x1", 8.9e307)), "x1 reaches"),
    "negative weight": (lambda: model(changed("weight", -1), weights="weight"), "negative.*'weight' is -1 in row 7"),
    "unknown column": (lambda: model(DATA, "y ~ wieght"), "'wieght'.*Did you mean 'weight'"),
    "unknown quoted column": (lambda: model(DATA, "y ~ Q('X1')"), "Did you mean 'x1'"),
    "unknown key": (lambda: model(DATA, entity="ID"), "entity= names 'ID'.*Did you mean 'id'"),
    "unknown effect": (lambda: model(DATA, "y ~ x1 + log(weight)"), "np.log"),
    "two columns of one name": (lambda: model(DATA.rename(columns={"w": "x1"})), "2 columns"),
    "no keys": (lambda: GroupedPanelOLS.from_formula("y ~ x1", DATA, 2), "entity= and time="),
    "swapped keys": (
        lambda: GroupedPanelOLS.from_formula("y ~ x1", DATA.set_index([pd.to_datetime(DATA["t"]), "id"]), 2),
        "Swap",
    ),
    "no rows": (lambda: model(DATA.iloc[:0]), "empty"),
    "no complete rows": (lambda: model(DATA.assign(x2=np.nan)), "empty.*'x2'"),
    "not a table": (lambda: model("panel.csv"), "must be a pandas"),
    "missing, raise": (
        lambda: model(changed("x2", np.nan), missing="raise"),
        "'x2' is missing in 1 row, first in row 7",
    ),
    "more groups than units": (lambda: model(DATA, n_groups=19), "19.*18 units"),
    "more groups than informative units": (
        lambda: model(DATA.eval("x1 = x1 * (id < 2)"), "y ~ x1 + EntityEffects").fit(),
        "only 2 units",
    ),
    "nothing group-specific": (lambda: model(DATA, common="x1 + x2"), "Nothing in the model is group-specific"),
    "nothing left": (lambda: model(DATA, "y ~ region + EntityEffects").fit(), "'region' is absorbed"),
    "no outcome": (lambda: model(DATA, "x1 + x2"), "one outcome"),
    "syntax": (lambda: model(DATA, "y ~ x1 +"), "Cannot parse"),
    "spaces": (lambda: model(DATA, "y ~ odd name"), r"Q\("),
    "interacted effects": (lambda: model(DATA, "y ~ x1:TimeEffects"), "cannot be interacted"),
    "fractional lag": (lambda: model(DATA, "y ~ lag(x1, 0.5)"), "whole number"),
    "misaligned variable": (lambda: model(DATA, "y ~ v", eval_env={"v": DATA["w"].set_axis(DATA.index + 1)}), "index"),
    "text array": (lambda: GroupedPanelOLS(DATA["y"], changed("x1", ".")[["x1"]], 2), "'x1' is text"),
    "short array": (lambda: GroupedPanelOLS(DATA["y"], np.ones((5, 2)), 2), "216 rows"),
}


@pytest.mark.parametrize("name", BAD_MODELS)
def test_bad_models(name):
    action, pattern = BAD_MODELS[name]
    with pytest.raises((DataError, FormulaError), match=pattern):
        action()


def test_numeric_codes_are_fine_inside_c_and_words_need_none():
    data = DATA.assign(code=(DATA["t"] % 2).astype(str), word=np.where(DATA["t"] % 2, "odd", "even"))
    assert_same(model(data, common="C(code)").fit(), model(data, common="word").fit())


@pytest.mark.parametrize(
    ("labels", "pattern"),
    [
        ([f"{t % 4 + 1:02d}/{t // 4 + 2:02d}/1990" for t in range(12)], "day first or month first"),
        ([f"spring {letter}" for letter in "abcdefghijkl"], "'spring a'"),
        ([f"{t + 13}/01/90" for t in range(12)], "four-digit year"),
        ([f"1990.{t + 1}" for t in range(12)], "year and a month"),
        ([*map(str, range(11)), "total"], "'total'"),
        (pd.Categorical([str(t) for t in range(12)]).as_ordered(), "alphabetical"),
    ],
)
def test_time_without_a_certain_order_fails_only_when_the_order_is_needed(labels, pattern):
    data = DATA.assign(t=pd.Series(labels).take(DATA["t"] - 1).set_axis(DATA.index))
    res = model(data).fit()
    assert_same(res, RES, variance="robust")
    for action in (
        res.membership_cs,
        lambda: res.membership_cs(variance="adjusted"),
        lambda: model(data, "y ~ lag(x1)"),
        lambda: model(data).fit(cov_type="kernel"),
        lambda: model(data).fit(bias_correction="jackknife"),
    ):
        with pytest.raises(DataError, match=f"'t' has no certain order.*{pattern}.*pd.to_datetime"):
            action()


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        *[({"alpha": alpha}, r"alpha must be a number in \(0, 1\)") for alpha in (0, 1, 5, np.nan, "0.05", True)],
        *[({"beta": beta}, "beta.*alpha/3") for beta in (-0.01, 0.05 / 3, 0.1)],
        ({"units": [1, 99]}, "unknown units.*99"),
        ({"units": []}, "empty"),
        ({"units": truth(DATA) == 1}, "mask"),
        ({"variance": "HAC"}, "'hac', 'robust', 'adjusted'"),
        ({"critical_values": "t"}, "'mvt', 'sns'"),
        ({"kernel": "bartlett"}, "'qs', 'parzen'"),
        ({"bandwidth": -1}, "bandwidth"),
        ({"bandwidth": "auto"}, "'andrews', 'as-printed'"),
        ({"bandwidth": 3, "variance": "robust"}, "no bandwidth"),
        ({"epsilon": -0.1}, "epsilon"),
        ({"simultaneous": "no"}, "True or False"),
        ({"varience": "hac"}, "Did you mean 'variance'.*Valid options: alpha"),
    ],
)
def test_bad_set_options(options, pattern):
    with pytest.raises(OptionError, match=pattern):
        RES.membership_cs(**options)


@pytest.mark.parametrize(
    ("options", "pattern"),
    [
        ({"membership": truth(DATA).drop(4)}, "missing the group of 1 unit: 4"),
        ({"membership": truth(DATA).mask(lambda s: s.index == 4)}, "missing the group of 1 unit: 4"),
        ({"membership": truth(DATA).clip(upper=2)}, "2 groups.*n_groups=3"),
        ({"membership": list(truth(DATA))}, "dict, or a Series"),
        ({"membership": DATA["group"]}, "for each row.*groupby"),
        ({"start": DATA.set_index("id")["t"]}, "more than one group"),
        ({"start": truth(DATA), "method": "classo"}, "only one"),
        ({"method": "em"}, "'kmeans', 'classo'"),
        ({"penalty": 1}, "classo"),
        ({"method": "classo", "penalty": 0}, "penalty"),
        ({"cov_type": "HAC"}, "'clustered', 'CR2', 'robust'"),
        ({"cov_type": "robust", "clusters": "id"}, "belongs to cov_type='clustered'"),
        ({"clusters": ["id", "t", "region"]}, "one or two"),
        ({"cov_kwds": {"group": "id"}}, "Did you mean 'groups'"),
        ({"n_starts": 0}, "n_starts"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"seed": 1.5}, "seed"),
        ({"weighting": True}, "inverse-variance"),
        ({"cluster": "id"}, "Did you mean 'clusters'"),
    ],
)
def test_bad_fit_options(options, pattern):
    with pytest.raises(OptionError, match=pattern):
        model(DATA).fit(**options)


def test_other_bad_arguments():
    ours = model(DATA, common="w")
    for action, pattern in (
        (lambda: model(DATA, n_groups=2.5), "n_groups"),
        (lambda: model(DATA, missing="none"), "'drop', 'raise'"),
        (lambda: ours.select_n_groups([]), "candidates"),
        (lambda: ours.select_n_groups([1, 2], "aic"), "'ssp', 'bic'"),
        (lambda: ours.select_n_groups([1, 2], starts=3), "n_starts"),
        (lambda: ours.evaluate(np.ones((3, 2))), "common_params.*'w'"),
        (lambda: ours.evaluate(np.ones((2, 3)), [1]), "'x1', 'x2'"),
        (lambda: ours.evaluate(np.ones((2, 2)), [1]), "n_groups=3"),
        (lambda: ours.evaluate(RES.group_params[["x1"]], {"w": 1}), "lacks 'x2'"),
        (lambda: ours.evaluate(RES.group_params * np.nan, {"w": 1}), "not finite"),
        (lambda: model(changed("region", np.nan)).fit(clusters="region"), "'region' is missing"),
        (lambda: RES.predict(DATA.assign(id=99)), "never saw: 99"),
        (lambda: RES.predict(DATA.drop(columns="x2")), "'x2'"),
        (lambda: RES.coverage_check(varience="hac"), "variance"),
    ):
        with pytest.raises(GPanelError, match=pattern):
            action()


@pytest.mark.parametrize(
    ("formula", "n_groups", "pattern"),
    [
        ("y ~ C(row)", 2, "term C.row. is 39,999"),
        ("y ~ C(t):C(part)", 2, "columns"),
        ("y ~ x1", 101, "groups is 101"),
        ("y ~ x1 + GroupTimeEffects", 2, "cross-products"),
    ],
)
def test_limits_come_before_the_memory(formula, n_groups, pattern):
    data = make_panel(n_units=200, n_periods=200).assign(row=np.arange(40_000), part=lambda d: d["id"] % 150)
    keys = {"entity": "row", "time": data["row"] * 2} if "Time" in formula else {}
    tracemalloc.start()
    with pytest.raises(DataError, match=f"{pattern}.*limit"):
        model(data, formula, n_groups, **keys).fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6


def spreadsheet():
    months = pd.date_range("1990-01-01", periods=12, freq="MS") + pd.offsets.MonthEnd(0)
    return DATA.assign(id=DATA["id"].map("Zürich {:02d}".format), t=months[DATA["t"] - 1])


@pytest.mark.parametrize(
    ("written", "read", "pattern"),
    [
        ({"encoding": "utf-8-sig", "date_format": "%d/%m/%Y"}, {}, None),
        ({"encoding": "utf-16", "sep": "\t", "date_format": "%b %Y"}, {"encoding": "utf-16", "sep": "\t"}, None),
        (
            {"encoding": "cp1252", "sep": ";", "decimal": ",", "date_format": "%d.%m.%Y"},
            {"encoding": "cp1252", "sep": ";", "decimal": ","},
            None,
        ),
        ({"sep": ";", "decimal": ","}, {"sep": ";"}, "decimal="),
        ({"sep": ";"}, {}, "sep="),
        ({"date_format": "%d-%b-%y"}, {}, "four-digit year"),
    ],
)
def test_csv_files(written, read, pattern):
    spreadsheet().to_csv(file := io.BytesIO(), index=False, **written)
    data = pd.read_csv(io.BytesIO(file.getvalue()), **read)
    if pattern is None:
        assert_same(model(data).fit(), RES)
    else:
        with pytest.raises(DataError, match=pattern):
            model(data).fit().membership_cs()


def test_excel_and_stata_files(tmp_path):
    spreadsheet().to_excel(tmp_path / "a.xlsx", index=False)
    spreadsheet().to_excel(tmp_path / "title.xlsx", index=False, startrow=2)
    spreadsheet().astype({"id": "category"}).to_stata(tmp_path / "a.dta", convert_dates={"t": "tm"}, version=118)
    assert_same(model(pd.read_excel(tmp_path / "a.xlsx")).fit(), RES)
    assert_same(model(pd.read_stata(tmp_path / "a.dta")).fit(), RES)
    with pytest.raises(DataError, match="skiprows"):
        model(pd.read_excel(tmp_path / "title.xlsx"))
