"""Validation of keyword options."""

from __future__ import annotations

import difflib
import functools
import inspect
import math
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import Any, NoReturn, ParamSpec, TypeVar

import numpy as np

from gpanel.exceptions import OptionError, UnavailableError, UnknownOptionError, listing, show

P = ParamSpec("P")
R = TypeVar("R")


def suggestion(name: Any, valid: Iterable[Any]) -> str:
    """A sentence naming the nearest valid names, or nothing."""
    by_text = {str(item).casefold(): item for item in valid}
    near = difflib.get_close_matches(str(name).casefold(), by_text, n=3, cutoff=0.5)
    return f" Did you mean {' or '.join(show(by_text[text]) for text in near)}?" if near else ""


def check_keywords(where: str, given: Iterable[str], valid: Iterable[str]) -> None:
    """Refuse an unknown keyword, listing the valid ones."""
    known = list(valid)
    for name in given:
        if name not in known:
            hint = _keyword_hint(name, known) or suggestion(name, known)
            raise UnknownOptionError(
                f"{where} has no option {name!r}.{hint} Valid options: {', '.join(known) or 'none'}."
            )


def _keyword_hint(name: str, known: list[str]) -> str:
    """For a keyword that other packages have, or that belongs to another call."""
    if name in ("level", "confidence", "conf_level") and "alpha" in known:
        return " Use alpha=, which is one minus the level: alpha=0.05 for 95%."
    if name == "groups" and "n_groups" in known:
        return " The number of groups is n_groups=, and known groups go in fit(membership=)."
    if name not in ("n_groups", "groups") or "n_starts" not in known:
        return ""
    hint = " The number of groups belongs to the model: give n_groups= when you build it."
    if name == "groups" and "clusters" in known:
        hint += " Known groups go in membership=, and clusters in clusters=."
    return hint


def raise_unavailable(owner: Any, name: str, advice: Callable[[str], str | None]) -> NoReturn:
    """For ``__getattr__``. The error is an ``AttributeError`` too, so that ``hasattr`` still works."""
    kind = type(owner)
    if name.startswith("_") or hasattr(kind, name):  # the second is a property that failed
        raise AttributeError(f"{kind.__name__!r} object has no attribute {name!r}")
    members = (member for member in dir(kind) if not member.startswith("_"))
    hint = f" {text}" if (text := advice(name)) else suggestion(name, members)
    raise UnavailableError(f"{kind.__name__} has no {name!r}.{hint}")


def strict_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Make an unknown keyword list the valid ones, which Python's own error does not."""
    valid = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]

    @functools.wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        name = function.__qualname__
        if "." in name and args:  # a method may be inherited, and users know it by the class that they called
            owner = args[0] if isinstance(args[0], type) else type(args[0])
            name = f"{owner.__name__}.{function.__name__}".removesuffix(".__init__")
        check_keywords(f"{name}()", kwargs, valid)
        return function(*args, **kwargs)

    return checked


def choice(name: str, value: Any, valid: Iterable[str | None]) -> Any:
    """``value`` if it is among ``valid``."""
    known = list(valid)
    if not (value is None or isinstance(value, str)) or value not in known:
        raise OptionError(f"{name}={show(value)} is not valid. Choose from {listing(known, len(known))}.")
    return value


def flag(name: str, value: Any) -> bool:
    """``value`` if it is a boolean; the text ``"False"`` would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {show(value)}.")
    return bool(value)


def whole(name: str, value: Any, least: int = 1) -> int:
    """``value`` if it is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{name} must be an integer of at least {least}, not {show(value)}.")
    return int(value)


def number(name: str, value: Any, low: float, high: float = math.inf, *, include_low: bool = False) -> float:
    """``value`` if it lies between the bounds, which are excluded unless ``include_low``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        if low < result < high or (include_low and result == low):
            return result
    interval = f"{'[' if include_low else '('}{low:g}, {high:g})"
    raise OptionError(f"{name} must be a number in {interval}, not {show(value)}.")


def seed_value(seed: Any) -> int:
    """An integer seed. ``None`` is a fixed seed too, so that scripts repeat exactly."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return 0 if seed is None else whole("seed", seed, 0)


def job_count(n_jobs: Any) -> int | None:
    """``n_jobs`` as joblib reads it."""
    if n_jobs is None:
        return None
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise OptionError(f"n_jobs must be None, a positive integer or -1 (all cores), not {show(n_jobs)}.")
    return int(n_jobs)


# statsmodels' summaries take the outcome's name first, and gpanel's were released with ``alpha`` first. Both work.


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
