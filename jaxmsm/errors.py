"""The errors and warnings that jaxmsm raises on purpose. Bad input is an `InputError`, which is a `ValueError`."""

import contextlib
import inspect
import os
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

__all__ = [
    "ApproximationWarning",
    "ConvergenceWarning",
    "DataWarning",
    "InputError",
    "JaxmsmWarning",
    "PriceLevelWarning",
    "ShortSampleWarning",
    "UnknownKeyword",
    "ZeroReturnsWarning",
]

T = TypeVar("T")

_subject = ContextVar("subject", default="")
_listener: ContextVar[list[str] | None] = ContextVar("listener", default=None)
_withheld: ContextVar[list[tuple[type["JaxmsmWarning"], str]] | None] = ContextVar("withheld", default=None)
# Python has one list of warning filters, and two threads that each save and restore it leave it changed.
_filters_lock = threading.RLock()


class InputError(ValueError):
    """Bad data, parameters or options. The message names the cause and the remedy."""


class UnknownKeyword(InputError, TypeError):
    """A keyword that the function does not have. The message suggests the nearest one."""


class JaxmsmWarning(UserWarning):
    """Base of every warning from this package."""


class ApproximationWarning(JaxmsmWarning):
    """A result rests on the least accurate filter."""


class ConvergenceWarning(JaxmsmWarning):
    """An optimiser stopped short of a maximum."""


class DataWarning(JaxmsmWarning):
    """The data may not be what it seems: out of order, in other units, or with an unadjusted split."""


class PriceLevelWarning(JaxmsmWarning):
    """The input looks like prices where returns belong."""


class ShortSampleWarning(JaxmsmWarning):
    """The sample is too short to identify the model."""


class ZeroReturnsWarning(JaxmsmWarning):
    """Exact zero returns left the likelihood without an interior maximum."""


@contextmanager
def _setting(variable: ContextVar[Any], value: T) -> Iterator[T]:
    token = variable.set(value)
    try:
        yield value
    finally:
        variable.reset(token)


def naming(prefix: str) -> AbstractContextManager[str]:
    """Start each warning raised inside with `prefix`."""
    return _setting(_subject, prefix)


@contextmanager
def overheard(shared: bool = False) -> Iterator[list[str]]:
    """Collect the warnings raised inside. They are still raised, but an outer listener gets them only if `shared`."""
    heard: list[str] = []
    with _setting(_listener, heard):
        yield heard
    if shared and (outer := _listener.get()) is not None:
        outer += heard


def muted() -> AbstractContextManager[list[tuple[type[JaxmsmWarning], str]]]:
    """Collect the warnings inside, in place of raising them."""
    return _setting(_withheld, [])


@contextmanager
def keeping_filters() -> Iterator[None]:
    """One thread at a time, for code that saves and restores the warning filters, as pandas often does."""
    with _filters_lock:
        yield


@contextmanager
def silenced() -> Iterator[None]:
    """Ignore another library's warnings."""
    with keeping_filters(), warnings.catch_warnings(action="ignore"):
        yield


def is_out_of_memory(error: BaseException) -> bool:
    """Say whether an error is a failed allocation. XLA reports one only in the text of a general error."""
    text = str(error) if isinstance(error, RuntimeError | ValueError) and not isinstance(error, InputError) else ""
    return isinstance(error, MemoryError) or bool(re.search("RESOURCE_EXHAUSTED|out.of.memory", text, re.IGNORECASE))


def warn(message: str, category: type[JaxmsmWarning]) -> None:
    """Warn at the line that called into the package, however deep the cause was found."""
    message = _subject.get() + message
    if (withheld := _withheld.get()) is not None:
        withheld.append((category, message))
        return
    if (heard := _listener.get()) is not None:
        heard.append(message)

    frame = inspect.currentframe()
    level = 1
    package = os.path.dirname(__file__) + os.sep
    while frame is not None and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
