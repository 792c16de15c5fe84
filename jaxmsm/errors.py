"""The errors and warnings that jaxmsm raises on purpose."""

import inspect
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_subject = ContextVar("subject", default="")
# Python has one list of warning filters, and two threads that each save and restore it leave it changed.
_filters_lock = threading.RLock()


class InputError(ValueError):
    """Bad data, parameters or options. The message names the cause and the remedy."""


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
def naming(prefix: str) -> Iterator[None]:
    """Start each warning raised inside with `prefix`."""
    token = _subject.set(prefix)
    try:
        yield
    finally:
        _subject.reset(token)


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


def warn(message: str, category: type[JaxmsmWarning]) -> None:
    """Warn at the line that called into the package, however deep the cause was found."""
    frame, level, package = inspect.currentframe(), 1, os.path.dirname(__file__) + os.sep
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(_subject.get() + message, category, stacklevel=level)
