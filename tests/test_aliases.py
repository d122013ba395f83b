"""Import paths of earlier releases lead to the same objects as today's."""

import importlib
import pickle

import pytest

import gpanel
from gpanel._aliases import ALIASES


@pytest.mark.parametrize("old", [old for old, homes in ALIASES.items() if homes])
def test_an_old_module_has_the_public_names_of_its_new_homes(old):
    module = importlib.import_module(f"gpanel.{old}")
    for home in ALIASES[old]:
        new = importlib.import_module(f"gpanel.{home}")
        own = [name for name, item in vars(new).items() if getattr(item, "__module__", "") == new.__name__]
        assert own
        assert all(getattr(module, name) is getattr(new, name) for name in own if name[0] != "_")


def test_the_usual_forms_of_import():
    from gpanel.model import GroupedPanelOLS
    from gpanel.nonlinear.results import GroupedPanelGLMResults

    from gpanel.regression import RegressionVocabulary

    assert GroupedPanelOLS is gpanel.GroupedPanelOLS
    assert GroupedPanelGLMResults is gpanel.GroupedPanelGLMResults
    assert issubclass(gpanel.GroupedPanelResults, RegressionVocabulary)
    assert pickle.loads(b"cgpanel.model\nGroupedPanelOLS\n.") is gpanel.GroupedPanelOLS


def test_a_name_that_never_existed_is_an_ordinary_error():
    with pytest.raises(ImportError, match="nothing"):
        from gpanel.model import nothing  # noqa: F401
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("gpanel.nonlinear.nothing")
