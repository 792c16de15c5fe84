"""Check the arguments of public functions, with a suggestion for whatever is misspelt."""

import inspect
from collections.abc import Callable, Iterable
from difflib import get_close_matches
from functools import wraps
from numbers import Integral
from typing import Any, ParamSpec, TypeVar

from jaxmsm.errors import InputError, UnknownKeyword

P = ParamSpec("P")
R = TypeVar("R")
T = TypeVar("T")


def checks_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Make a function refuse an unknown keyword with the nearest known one, which Python does only from 3.13 on."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    called = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in known:
                advice = suggestion(name, known) or f" It takes: {', '.join(known)}."
                if name == "spec" and "k" in known:
                    advice = " Give a Spec where k goes."
                elif "data" in known and (hasattr(kwargs[name], "iloc") or hasattr(kwargs[name], "columns")):
                    advice += f" Dated data goes in data={{{name!r}: ...}}."
                raise UnknownKeyword(f"{called}() has no keyword {name!r}.{advice}")
        return function(*args, **kwargs)

    return checked


def check_count(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int, or explain the range that it must lie in."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}; got {_brief(value)}.")
    return int(value)


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name} must be one of {', '.join(choices)}; got {_brief(value)}.{suggestion(value, choices)}"
        )
    return value


def suggestion(given: object, known: Iterable[str]) -> str:
    """Give a sentence to end a message with, if one of the known names is spelt nearly like the given one."""
    by_spelling = {name.lower(): name for name in known}
    nearest = get_close_matches(given.lower(), by_spelling, 1) if isinstance(given, str) else []
    return f" Did you mean {by_spelling[nearest[0]]!r}?" if nearest else ""


def check_flag(name: str, value: object) -> bool:
    """Refuse anything but True, False or None, since a string such as "no" would pass for true."""
    if value is None or (getattr(value, "shape", ()) == () and value in (True, False)):
        return bool(value)
    raise InputError(f"{name} must be True or False; got {_brief(value)}.")


def check_type(name: str, value: T, kinds: Any, wanted: str) -> T:
    """Refuse a value that is not of the `kinds`, which `wanted` says in words."""
    if not isinstance(value, kinds):
        raise InputError(f"{name} must be {wanted}; got {_brief(value)}.")
    return value


def _brief(value: object) -> str:
    return f"a {type(value).__name__}" if getattr(value, "shape", ()) else repr(value)
