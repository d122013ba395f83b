"""Coefficients at given groups or probabilities, their bias and their covariances."""

from typing import TYPE_CHECKING, Any

from gpanel._aliases import moved

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name != "RegressionVocabulary":  # importing a submodule asks here first, and must not load the models
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return moved(__name__, name)
