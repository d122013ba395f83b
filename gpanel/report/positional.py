"""statsmodels' summaries take the outcome's name first, and gpanel's were released with ``alpha`` first. Both work."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar

from gpanel.exceptions import OptionError

R = TypeVar("R")


def in_statsmodels_order(last: str) -> Callable[[Callable[..., R]], Callable[..., R]]:
    """If a method's first argument is text or None, read them as ``yname, xname, title, alpha`` and then ``last``."""
    names = ("yname", "xname", "title", "alpha", last)

    def decorate(method: Callable[..., R]) -> Callable[..., R]:
        @functools.wraps(method)
        def reordered(self: Any, *args: Any, **keywords: Any) -> R:
            if not args or not (args[0] is None or isinstance(args[0], str)):
                return method(self, *args, **keywords)
            if len(args) > len(names):
                raise OptionError(f"{method.__name__}() takes at most {len(names)} arguments: {', '.join(names)}.")
            return method(self, **dict(zip(names, args, strict=False)), **keywords)

        return reordered

    return decorate
