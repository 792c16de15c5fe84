"""The keywords of public functions: a misspelt one gets a suggestion, and the rest can be passed on."""

import inspect
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from jaxmsm.errors import UnknownKeyword
from jaxmsm.limits import suggestion

P = ParamSpec("P")
R = TypeVar("R")

# None is a choice for these, as in prior=None, so "auto" is what leaves them to a preset or a default.
_MAY_BE_AUTO = ("preset", "mean", "dist", "leverage", "prior", "cov_type")


def checks_keywords(function: Callable[P, R]) -> Callable[P, R]:
    """Python suggests a keyword only from 3.13 on, and never lists them."""
    known = [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]
    called = function.__qualname__.removesuffix(".__init__").rpartition(".")[2]

    @wraps(function)
    def checked(*args: P.args, **kwargs: P.kwargs) -> R:
        for name in kwargs:
            if name not in known:
                advice = suggestion(name, known) or f" It takes: {', '.join(known)}."
                raise UnknownKeyword(f"{called}() has no keyword {name!r}.{advice}")
        return function(*args, **kwargs)

    return checked


def passed_on(arguments: Mapping[str, Any], *own: str) -> dict[str, Any]:
    """A function's `locals()` as it begins, less its `own` arguments and any that are left to "auto"."""
    left_open = [name for name in _MAY_BE_AUTO if isinstance(arguments.get(name), str) and arguments[name] == "auto"]
    return {name: value for name, value in arguments.items() if name not in (*own, *left_open)}
