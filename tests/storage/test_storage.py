"""Saving, loading, pickling and removing the data."""

import copy
import io
import json
import pickle
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from key_forms import CALENDARS, LABELS
from numpy.testing import assert_allclose
from panels import SAVED, make_panel, model, reloaded

import gpanel
from gpanel import DataError, FileFormatError, FormulaError
from gpanel.storage import files

DATA = make_panel(0, n_periods=14, drop=0.05, nested=True)
RICH = "y ~ center(x1) + x2 + EntityEffects + TimeEffects"


def assert_equivalent(one, other, data):
    assert str(one.summary()) == str(other.summary())
    pd.testing.assert_frame_equal(one.cov_params(), other.cov_params())
    pd.testing.assert_series_equal(one.membership, other.membership)
    pd.testing.assert_series_equal(one.resid, other.resid)
    pd.testing.assert_series_equal(one.predict(data), other.predict(data))
    pd.testing.assert_frame_equal(one.membership_cs().to_frame(), other.membership_cs().to_frame())
    pd.testing.assert_frame_equal(pd.DataFrame(one.time_effects), pd.DataFrame(other.time_effects))


FITS = {
    "rich": lambda: model(
        DATA, RICH, unit="unit", common="lag(w) + bs(weight, df=4) + C(t % 3):x1", weights="weight"
    ).fit(clusters=["region", "t"]),
    "weighted": lambda: model(DATA, RICH).fit(
        weighting="inverse-variance", bias_correction="jackknife", cov_type="kernel"
    ),
    "classo": lambda: model(DATA, RICH, None, unit="unit").fit(method="classo", penalty=1.0).reassign(),
    "paths": lambda: model(DATA.query("group > 1 or t != 3"), "y ~ x1 + x2 + GroupTimeEffects").fit(
        cov_type="unadjusted"
    ),
    "evaluated": lambda: model(DATA, RICH).evaluate(pd.DataFrame(np.eye(3, 2), list("abc"), ["center(x1)", "x2"])),
}


@pytest.mark.filterwarnings("ignore::gpanel.GPanelWarning")
@pytest.mark.parametrize(
    "again", [reloaded, copy.deepcopy, lambda res: pickle.loads(pickle.dumps(res))], ids=["file", "copy", "pickle"]
)
@pytest.mark.parametrize("name", FITS)
def test_round_trip(name, again):
    res = FITS[name]()
    assert_equivalent(again(res), res, DATA.iloc[5:200])


@pytest.mark.parametrize(("calendar", "labels"), list(zip(list(CALENDARS)[:13], list(LABELS) * 2, strict=False)))
def test_labels_and_indexes_keep_their_types(calendar, labels):
    data = DATA.assign(
        id=LABELS[labels](DATA["unit"]), t=pd.Series(CALENDARS[calendar]).take(DATA["t"] - 1).set_axis(DATA.index)
    )
    data = data.drop_duplicates(["id", "t"])
    res = model(data.set_index(data["t"].rename("when")), RICH).fit()
    loaded = reloaded(res)
    pd.testing.assert_series_equal(loaded.membership, res.membership)
    pd.testing.assert_series_equal(loaded.time_effects, res.time_effects)
    pd.testing.assert_series_equal(loaded.predict(data), res.predict(data))
    assert list(loaded.resid.index) == list(res.resid.index)


def test_a_loaded_model_can_be_fitted_again():
    res = model(DATA.set_index(["id", "t"]), RICH).fit()
    assert_equivalent(reloaded(res).model.fit(), res, DATA)


def test_the_callers_function_is_asked_for_and_constants_are_kept():
    names = {"log": lambda v: np.tanh(v), "power": 2, "xp": np, "cuts": [0.1]}
    res = model(
        DATA, "y ~ log(x1) + xp.abs(x2) + I(w ** power) + bs(weight - 1, knots=cuts, degree=1)", eval_env=names
    ).fit()
    function, expected = names["log"], res.fittedvalues
    names.update(log=np.sin, power=3)
    assert_allclose(res.predict(DATA), expected)
    assert_allclose(copy.deepcopy(res).predict(DATA), expected)
    for other in (reloaded(res), pickle.loads(pickle.dumps(res))):
        with pytest.raises(FormulaError, match=r"your own 'log'.*variables="):
            other.predict(DATA)
        assert_allclose(other.predict(DATA, variables={"log": function}), expected)


def test_a_function_that_shadows_a_built_in_one_is_asked_for_too():
    res = model(DATA, "y ~ center(x1) + abs(x2)", eval_env={"center": lambda v: v**3, "abs": np.tanh}).fit()
    with pytest.raises(FormulaError, match="your own 'center'"):
        reloaded(res).predict(DATA)
    assert_allclose(reloaded(res).predict(DATA, variables={"center": lambda v: v**3}), res.fittedvalues)


def test_remove_data_removes_the_rows():
    data = make_panel(1, n_units=240, n_periods=240)
    ours = model(data, RICH, common="bs(w, df=4) + outside", eval_env={"outside": data["weight"]})
    res = ours.fit(weighting="inverse-variance")
    cs, text, new = res.membership_cs(), str(res.summary()), data.iloc[:9].assign(outside=data["weight"])
    expected = res.predict(new)
    small = reloaded(res, remove_data=True)
    assert len(res.resid) == len(data)
    res.remove_data()
    for each in (res, small):
        assert len(pickle.dumps(each)) < 8 * len(data) / 4
        assert str(each.summary()) == text
        assert_allclose(each.predict(new), expected)
        for action in (lambda each=each: each.resid, each.membership_cs, each.reassign, each.model.fit):
            with pytest.raises(DataError, match="remove_data"):
                action()
    assert len(pickle.dumps(cs)) < 8 * len(data) / 4
    assert ours.fit().nobs == len(data)


def rewritten(res, change):
    res.save(original := io.BytesIO())
    with zipfile.ZipFile(original) as source, zipfile.ZipFile(file := io.BytesIO(), "w") as target:
        for name in source.namelist():
            target.writestr(name, change(name, source.read(name)))
    return file


def test_damaged_foreign_and_newer_files():
    res = model(DATA).fit()
    res.save(file := io.BytesIO())
    whole = file.getvalue()
    place = whole.index(DATA["y"].to_numpy()[3:5].tobytes())
    flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
    for content in (b"", whole[: len(whole) // 2], whole[:-5], flipped, pickle.dumps(res)):
        with pytest.raises(FileFormatError, match="truncated or damaged"):
            gpanel.load(io.BytesIO(content))
    with pytest.raises(FileFormatError, match=r"version 99.*Upgrade"):
        gpanel.load(rewritten(res, lambda name, content: re.sub(rb'"version": \d+', b'"version": 99', content)))


def test_a_file_runs_no_code(tmp_path):
    res, marker = model(DATA, "y ~ np.abs(x1)").fit(), tmp_path / "marker.npy"

    def with_objects(name, content):
        np.save(member := io.BytesIO(), np.array([{}]), allow_pickle=True)
        return member.getvalue() if name.endswith(".npy") else content

    with pytest.raises(FileFormatError):
        gpanel.load(rewritten(res, with_objects))
    for code in (f"np.save({str(marker)!r}, x1)", f"x1.to_csv({str(marker)!r})", f"open({str(marker)!r}, 'w')"):
        edited = rewritten(
            res, lambda name, content, code=code: content.replace(b'"np.abs(x1)"', json.dumps(code).encode())
        )
        with pytest.raises(gpanel.GPanelError):
            gpanel.load(edited).predict(DATA)
    assert not marker.exists()
    unusual = model(DATA, "y ~ np.sinc(x1)").fit()
    with pytest.raises(FormulaError, match="trust=True"):
        reloaded(unusual).predict(DATA)
    assert_allclose(reloaded(unusual).predict(DATA, trust=True), unusual.fittedvalues)


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    res, path = model(DATA).fit(), tmp_path / "fit.gpanel"
    res.save(path)
    before = path.read_bytes()

    def fail(stream, document):
        stream.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(files, "write_archive", fail)
    with pytest.raises(OSError, match="disk full"):
        res.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("path", sorted(SAVED.glob("format*.gpanel")), ids=lambda path: path.stem)
def test_files_of_every_released_format_open(path):
    res, expected = gpanel.load(path), json.loads(path.with_suffix(".json").read_text())
    for name in ("params", "bse", "membership"):
        assert_allclose(getattr(res, name), expected[name], rtol=1e-12)
    assert_allclose(res.predict(pd.DataFrame(expected["new_rows"]), effects=False), expected["predictions"], rtol=1e-10)
    assert f"{res.params.iloc[0]:.4f}" in str(res.summary())
    effects = pd.DataFrame(res.time_effects).iloc[:, 0]
    assert list(map(str, effects.index)) == list(expected["time_effects"])
    assert_allclose(effects, list(expected["time_effects"].values()))
    if "pvalues" in expected:
        # This file's p-values come from a bandwidth past the cap, which must now be asked for.
        bandwidth = 5.603713158490049 if path.stem == "format1" else "andrews"
        assert_allclose(res.membership_cs(bandwidth=bandwidth).pvalues, expected["pvalues"], rtol=1e-5)
        assert_allclose(res.resid, expected["resid"], atol=1e-10)
    if "df_params" in expected:
        assert_allclose(res.df_params, expected["df_params"], rtol=1e-10)
    if "probabilities" in expected:
        assert_allclose(res.membership_probabilities, expected["probabilities"], rtol=1e-12)
    if "first_stage" in expected:
        assert_allclose(res.first_stage, expected["first_stage"], rtol=1e-12)
    if "penalised" in expected:
        assert_allclose(res.classo.group_params, expected["penalised"])


def test_a_file_of_grouped_estimates_opens():
    res = gpanel.load(SAVED / "estimates_format3.gpanel")
    expected = json.loads((SAVED / "estimates_format3.json").read_text())
    for name in ("params", "bse", "membership_probabilities", "spread"):
        assert_allclose(getattr(res, name), expected[name], rtol=1e-12)
    assert_allclose(res.membership_cs().pvalues, expected["pvalues"], rtol=1e-7)


def test_the_current_format_has_a_fixture():
    assert (SAVED / f"format{files.FORMAT_VERSION}.gpanel").exists()


@pytest.mark.parametrize("absent", [pd.NA, pd.NaT])
def test_a_missing_label_in_the_index_stays_missing(absent):
    data = DATA.set_axis(pd.Index([("row", absent), *(("row", n) for n in range(1, len(DATA)))], tupleize_cols=False))
    index = reloaded(model(data).fit()).resid.index
    assert list(index[:2]) == [("row", None), ("row", 1)]


@pytest.mark.parametrize("path", sorted(SAVED.glob("tables*.gpanel")), ids=lambda path: path.stem)
def test_files_give_the_tables_that_follow_a_fit(path):
    res, expected = gpanel.load(path), json.loads(path.with_suffix(".json").read_text())
    units = pd.DataFrame({"z": expected.pop("z")}, res.membership.index)
    tables = {
        "params": lambda: res.params,
        "bse": lambda: res.bse,
        "pvalues": lambda: res.membership_cs().pvalues,
        "average": res.average_params,
        "logit": lambda: res.explain_membership("z", units).conf_int(),
        "shrunk": lambda: res.shrunk_params,
        "draws": lambda: res.bootstrap_params,
        "path_errors": lambda: res.time_effects_bse,
        "means": lambda: res.compare_groups("z", units),
        "pooled": lambda: [float(row[1].strip("( )").replace("−", "-")) for row in res.table().tables[0].data[1:3]],
    }
    for name, values in expected.items():
        assert_allclose(tables[name](), values, rtol=1e-5)


def test_an_older_mixture_gives_what_it_can_and_refuses_the_rest():
    res = gpanel.load(SAVED / "format2_mixture.gpanel")
    units = pd.DataFrame({"z": 1.0}, res.membership.index)
    assert_allclose(res.describe_groups("z", units).iloc[0], res.membership_probabilities.sum())
    for call in (lambda: res.shrunk_params, lambda: res.explain_membership("z", units), res.average_params):
        with pytest.raises(gpanel.OptionError, match="Fit the model again"):
            call()
