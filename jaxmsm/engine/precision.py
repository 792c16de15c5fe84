"""Float64 for the analysis layer, without touching JAX's global setting."""

from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import jax

from jaxmsm.forking import check_not_forked

P = ParamSpec("P")
R = TypeVar("R")


def in_float64(function: Callable[P, R]) -> Callable[P, R]:
    """The setting is per thread, so whatever a thread runs needs this too."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        check_not_forked()
        with jax.enable_x64(True):
            return function(*args, **kwargs)

    return wrapped
