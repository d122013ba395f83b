"""A program written against a released version keeps working, with the same results."""

import functools
import importlib
import json
import re

import numpy as np
import pytest
import released
from numpy.testing import assert_allclose
from panels import ROOT

FROZEN = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted((ROOT / "tests" / "release").glob("*.json"))
}

# The default is now None, which means "hac" for every fit that 0.1.0 could make. The frozen results check that.
DECIDED_BY_THE_FIT = [["variance", "KEYWORD_ONLY", "'hac'"]]

# What the changelog lists as corrected: patterns for the model and the result, and which of its flat values.
ALL = slice(None)
CORRECTED = {
    "0.2.0": [
        (".*", "diagnostics", slice(0, 4)),  # the two tests of equal slopes
        ("other calls", "homogeneity: robust", ALL),
        ("factors", "diagnostics", slice(-2, None)),  # the test between units
        ("instruments", "first_stage", slice(1, None, 2)),  # F_clustered
        ("jackknife", "unit_bse|diagnostics", ALL),  # the noise beside a lagged outcome
        ("mixture.*", "(default|sns|some units|adjusted): (contains|pvalues|statistics)", ALL),  # the allowance
        ("mixture, two-way", "bse|tvalues|pvalues|conf_int|wald|prediction errors", ALL),  # its groups overlap
        ("mixture, instruments", "(?!membership$|group_sizes|nobs|df_).*", ALL),  # the weights
        ("other calls", "mixture's selection", slice(4, 8)),  # two groups, which now have correlated slopes
    ],
    "0.3.0": [
        ("group paths.*|(soft, )?instruments", "diagnostics", slice(0, 2)),  # the test of serial correlation
        ("soft, time paths", "membership_probabilities|pvalues", ALL),  # the sorting by components
        ("(?!group paths|(soft, )?instruments).*", "diagnostics", slice(4, 6)),
        # The allowances for the centres and the spread, which no longer depend on the optimiser:
        ("(mixture|soft).*", "(default|sns|some units|adjusted): (contains|pvalues|statistics)", ALL),
        ("mixture(, two-way)?|soft, (two-way|lag)", "bse|tvalues|pvalues|conf_int|wald|prediction errors", ALL),
        ("estimates|logit|probit|poisson", "bse|contains|pvalues", ALL),
        ("tables", "comparison", slice(1, None, 5)),
        ("tables", "long_run", np.arange(24) % 4 > 0),  # all but the estimates
        ("tables", "average_params", np.arange(12) % 4 > 0),
        ("tables", "logit's errors", ALL),
    ],
}


def still_promised(version, name, key, size):
    kept = np.ones(size, dtype=bool)
    for models, keys, values in [row for since, rows in CORRECTED.items() if since >= version for row in rows]:
        if re.fullmatch(models, name) and re.fullmatch(keys, key):
            kept[values] = False
    return kept


def assert_accepts(function, promised):
    """Every released parameter stands as it did, and any new one is optional."""
    now = released.arguments(function)
    positional = [parameter for parameter in promised if parameter[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert [parameter for parameter in promised if parameter not in now + DECIDED_BY_THE_FIT] == []
    assert [name for name, kind, default in now if [name, kind, default] not in promised and default is None] == []


def entries(part):
    return [(version, name) for version, frozen in FROZEN.items() for name in frozen[part]]


@functools.cache
def results(name):
    return released.results(name)


@pytest.mark.parametrize(("version", "path"), entries("interface"))
def test_names_and_arguments(version, path):
    module, _, name = path.rpartition(".")
    item = getattr(importlib.import_module(module), name)
    promised = FROZEN[version]["interface"][path]
    if promised["arguments"] is not None:
        assert_accepts(item, promised["arguments"])
    for member, arguments in promised["members"].items():
        assert hasattr(item, member) or member in item.__dataclass_fields__
        if arguments is not None:
            assert_accepts(getattr(item, member), arguments)


@pytest.mark.parametrize(("version", "name"), entries("results"))
def test_results(version, name):
    now = results(name)
    for key, promised in FROZEN[version]["results"][name].items():
        if promised is None:
            assert now[key] is None, key
            continue
        assert now[key]["labels"] == promised["labels"], key
        # Tails in four dimensions or more are integrated on a point set, which rounding can rotate when the matrix is
        # singular. Version 0.1.0 itself moves them by up to 9e-4 if y changes in its last digit.
        is_rough = name in released.ITERATED or (name == "five groups" and key.endswith(": pvalues"))
        tolerance = 1e-3 if is_rough else 1e-7
        if version >= "0.3.0" and not is_rough and re.match("mixture|soft|tables|estimates", name):
            tolerance = 1e-5  # EM works in single precision, whose rounding differs between builds of NumPy
        kept = still_promised(version, name, key, len(promised["values"]))
        ours, theirs = (np.array(each["values"], dtype=float)[kept] for each in (now[key], promised))
        if name.endswith("absorbed") and key == "entity_effects":
            # Rounding picks the level of each region that is set to 0. Entities 2k and 2k + 1 share a region.
            ours, theirs = ours[::2] - ours[1::2], theirs[::2] - theirs[1::2]
        assert_allclose(ours, theirs, rtol=tolerance, atol=1e-12, err_msg=key)
