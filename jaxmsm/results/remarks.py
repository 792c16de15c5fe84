"""Warnings that a result keeps, so that its report can show them long after they were raised."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence

import pandas as pd

from jaxmsm.errors import JaxmsmWarning, warn
from jaxmsm.text import describe_date

_UPDATE = "In the update to "
_KEPT = 20


def with_new(notes: Sequence[str], messages: Iterable[str]) -> tuple[str, ...]:
    """The notes, and then each message that none of them holds."""
    kept = list(notes)
    for message in messages:
        if not any(message in note for note in kept):
            kept.append(message)
    return tuple(kept)


def with_update(notes: Sequence[str], messages: Iterable[str], dates: pd.Index) -> tuple[str, ...]:
    """The notes, with the warnings of an update to the last of the dates. A daily job's oldest make room."""
    messages = [message for message in dict.fromkeys(messages) if message not in notes]
    of_updates = [note for note in notes if note.startswith(_UPDATE) and not note.endswith(tuple(messages))]
    latest = [f"{_UPDATE}{describe_date(dates[-1])}: {message}" for message in messages]
    return (*(note for note in notes if not note.startswith(_UPDATE)), *of_updates[-_KEPT:], *latest)


def by_cause(labelled: Iterable[tuple[str, str]]) -> list[list[tuple[str, str]]]:
    """Labels with their messages, grouped where those differ only in their numbers."""
    groups = defaultdict(list)
    for label, message in labelled:
        groups[re.sub("[^ a-zA-Z]|e-", "", message)].append((label, message))
    return list(groups.values())


def warn_once(cautions: Iterable[tuple[type[JaxmsmWarning], str, str]]) -> None:
    """From each one's category, label and message, one warning for each cause."""
    by_category = defaultdict(list)
    for category, label, message in cautions:
        by_category[category].append((label, message))
    for category, labelled in by_category.items():
        for (label, message), *others in by_cause(labelled):
            warn(f"{label}: {message}" + (f" Likewise for {len(others)} more." if others else ""), category)
