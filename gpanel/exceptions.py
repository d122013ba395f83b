"""gpanel's errors and warnings."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any


class GPanelError(ValueError):
    """Base class of gpanel's errors."""


class DataError(GPanelError):
    """The data cannot be read as a panel, or cannot support the model."""


class FormulaError(GPanelError):
    """A formula cannot be parsed or evaluated."""


class OptionError(GPanelError):
    """An option has an invalid value, or options conflict."""


class UnknownOptionError(OptionError, TypeError):
    """A keyword is not an option of the function called."""


class UnavailableError(OptionError, AttributeError):
    """An object has no such member. It says which one to use, or why there is none."""


class FileFormatError(GPanelError):
    """A file is damaged, is not a saved result, or comes from a newer gpanel."""


class GPanelWarning(UserWarning):
    """Base class of gpanel's warnings."""


class DataWarning(GPanelWarning):
    """Something in the data was set aside or looks unintended."""


class IdentificationWarning(GPanelWarning):
    """The data does not determine a coefficient or a membership."""


class ConvergenceWarning(GPanelWarning):
    """An iteration stopped at its limit, or a choice lies at the edge of its candidates."""


class InferenceWarning(GPanelWarning):
    """A standard error or confidence set rests on a condition that the data does not meet."""


PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep

_SILENCED: ContextVar[bool] = ContextVar("gpanel_silenced", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Drop gpanel's warnings in this thread; ``warnings.catch_warnings`` is not thread-safe."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


def warn(message: str, category: type[GPanelWarning]) -> None:
    """Issue a warning that points at the user's line."""
    if _SILENCED.get():
        return

    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(PACKAGE_FOLDER):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def show(value: Any) -> str:
    """A label as the user would type it."""
    if isinstance(value, tuple):
        return "(" + ", ".join(map(show, value)) + ")"
    return repr(str(value)) if isinstance(value, str) else str(value)


def listing(values: Iterable[Any], most: int = 10) -> str:
    """The first few labels, for a message."""
    items = list(values)
    text = ", ".join(show(item) for item in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    """``"1 row"``, ``"2 rows"``."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
