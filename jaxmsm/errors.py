"""The errors and warnings that jaxmsm raises on purpose. Bad input is an `InputError`, which is a `ValueError`."""

import contextlib
import inspect
import os
import re
import threading
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from dataclasses import dataclass, field
from datetime import date
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

from jaxmsm.text import describe_date, listing, printable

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


_KEPT_FROM_UPDATES = 20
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
def keeping_filters() -> Iterator[None]:
    """Let one thread at a time into code that saves and restores the warning filters, as pandas often does."""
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


def _plain(value: Any) -> Any:
    """Convert an argument to JSON's types, so that a message equals its saved copy."""
    if isinstance(value, list | tuple):
        return tuple(map(_plain, value))
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    return describe_date(value) if isinstance(value, date) else str(value)


@dataclass(frozen=True, init=False)
class Message:
    """A warning or a note, as a record. Code decides by `code` and `arguments`, and only `str` gives its words.

    The template is filled as `str.format` does, and a list is shown by its first few items. A message with no category
    is a note: a result keeps it, but it is never raised.
    """

    code: str
    category: type[JaxmsmWarning] | None
    template: str = field(compare=False)
    arguments: dict[str, Any] = field(hash=False)
    series: str | None = None
    update: str | None = field(default=None, compare=False)  # the last date of the update that raised it
    others: int = field(default=0, compare=False)  # the further series that it stands for

    def __init__(self, code: str, category: type[JaxmsmWarning] | None, template: str, /, **arguments: Any) -> None:
        plain = {name: _plain(value) for name, value in arguments.items()}
        vars(self).update(code=code, category=category, template=template, arguments=plain)

    def changed(self, **fields: Any) -> Self:
        """Copy it with other values of some fields."""
        other = copy(self)
        vars(other).update(fields)
        return other

    def about(self, series: object) -> Self:
        """Say which series or fit it concerns, before any that it names already."""
        return self.changed(series=str(series) if self.series is None else f"{series}: {self.series}")

    @property
    def text(self) -> str:
        """Its sentences, without the series or the date."""
        shown = {name: listing(x) if isinstance(x, tuple) else x for name, x in self.arguments.items()}
        return self.template.format_map(shown)

    def __str__(self) -> str:
        update = "" if self.update is None else f"In the update to {self.update}: "
        series = "" if self.series is None else f"{self.series}: "
        return series + update + self.text + (f" Likewise for {self.others} more." if self.others else "")

    def encode(self) -> dict[str, Any]:
        """Give its fields for JSON, with its text in place of the template."""
        fields = {name: getattr(self, name) for name in ("code", "series", "update", "arguments", "text")}
        return fields | {"category": self.category and self.category.__name__}

    @classmethod
    def decode(cls, entry: Mapping[str, Any]) -> Self:
        """Read what `encode` gave. The saved text is never used as a template, which could reach any attribute."""
        category = next((kind for kind in _CATEGORIES if kind.__name__ == entry["category"]), None)
        literal = str(entry["text"]).replace("{", "{{").replace("}", "}}")
        message = cls(str(entry["code"]), category, literal, **entry["arguments"])
        return message.changed(series=entry["series"], update=entry["update"])


class _Collector(NamedTuple):
    messages: list[Message]
    series: object
    mute: bool


_CATEGORIES: tuple[type[JaxmsmWarning], ...] = (JaxmsmWarning, *JaxmsmWarning.__subclasses__())
_collectors: ContextVar[tuple[_Collector, ...]] = ContextVar("collectors", default=())


@contextmanager
def captured(*, series: object = None, mute: bool = False) -> Iterator[list[Message]]:
    """Collect the warnings inside. They then pass outwards, naming any `series`, unless `mute` stops them here."""
    collector = _Collector([], series, mute)
    token = _collectors.set((collector, *_collectors.get()))
    try:
        yield collector.messages
    finally:
        _collectors.reset(token)


def emit(*messages: Message) -> None:
    """Raise those that are warnings, at the line that called into the package, however deep the cause was found."""
    package = os.path.dirname(__file__) + os.sep
    for message in messages:
        if message.category is None:
            continue
        for collector in _collectors.get():
            if collector.series is not None and message.series is None:
                message = message.about(collector.series)
            collector.messages.append(message)
            if collector.mute:
                break
        else:
            frame, level = inspect.currentframe(), 1
            while frame is not None and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
                frame, level = frame.f_back, level + 1
            warnings.warn(printable(str(message)), message.category, stacklevel=level)


def warn(code: str, category: type[JaxmsmWarning], template: str, /, **arguments: Any) -> None:
    """Make a `Message`, and raise it."""
    emit(Message(code, category, template, **arguments))


def by_code(messages: Iterable[Message]) -> list[list[Message]]:
    """Group messages by their cause, in the order of each cause's first."""
    groups = defaultdict(list)
    for message in messages:
        groups[message.code].append(message)
    return list(groups.values())


def emit_once_each(messages: Iterable[Message]) -> None:
    """Raise one warning for each cause, however many series or fits share it."""
    for first, *others in by_code(messages):
        elsewhere = {message.series for message in others} - {first.series}
        emit(first.changed(others=len(elsewhere)))


def with_update(kept: Sequence[Message], raised: Iterable[Message], last_date: object) -> tuple[Message, ...]:
    """Add an update's warnings to those that a result keeps. A daily job's oldest make room."""
    of_fit = [message for message in kept if message.update is None]
    latest = [each.changed(update=describe_date(last_date)) for each in dict.fromkeys(raised) if each not in of_fit]
    earlier = [message for message in kept if message.update is not None and message not in latest]
    return (*of_fit, *earlier[-_KEPT_FROM_UPDATES:], *latest)
