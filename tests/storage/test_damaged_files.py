"""A file can neither lie about its sizes nor write to a table."""

import io
import json
import zipfile

import numpy as np
import pytest
from panels import model, plain_panel, within_megabytes

import gpanel
from gpanel import FileFormatError, FormulaError

DATA = plain_panel()


def members_of(res, **options):
    res.save(file := io.BytesIO(), **options)
    with zipfile.ZipFile(file) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def load(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return gpanel.load(file)


def as_bytes(array):
    np.save(member := io.BytesIO(), array)
    return member.getvalue()


@pytest.fixture(scope="module", params=[False, True], ids=["with rows", "without"])
def members(request):
    ours = model(DATA, "y ~ x + lag(a) + EntityEffects + TimeEffects", 2, common="b", weights=DATA["t"])
    res = ours.fit(method="classo", penalty=0.5, weighting="inverse-variance", cov_type="CR2")
    return members_of(res, remove_data=request.param)


def test_an_array_that_declares_more_than_it_holds(members):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(member := io.BytesIO(), header)
    with within_megabytes(100), pytest.raises(FileFormatError, match="declares the shape"):
        load({**members, "arrays/0.npy": member.getvalue()})


def test_any_array_of_the_wrong_shape(members):
    accepted = []
    for name in filter(lambda name: name.endswith(".npy"), members):
        array = np.load(io.BytesIO(members[name]))
        for wrong in (np.stack([array, array]), array[:-1] if array.ndim and len(array) else None):
            try:
                if wrong is not None:
                    load({**members, name: as_bytes(wrong)})
                    accepted.append((name, wrong.shape))
            except FileFormatError:
                pass
    assert accepted == []


def test_codes_out_of_range(members):
    name = json.loads(members["gpanel.json"])["fit"]["labels"]["$array"]
    with pytest.raises(FileFormatError, match="labels"):
        load({**members, name: as_bytes(np.full(30, 2))})


@pytest.mark.parametrize(
    "term", ["np.multiply(x, 0, out=x.values)", "np.multiply(x, 0, x.values)", "x.fillna(0, inplace=True)"]
)
def test_a_saved_term_that_writes_is_refused(term):
    members = members_of(model(DATA, "y ~ np.abs(x)", 1).fit())
    members["gpanel.json"] = members["gpanel.json"].replace(b'"np.abs(x)"', json.dumps(term).encode())
    with pytest.raises(FormulaError, match="trust=True"):
        load(members).predict(DATA)
