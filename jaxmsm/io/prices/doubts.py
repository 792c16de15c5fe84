"""The warnings that reading raised. They travel in the DataFrame's `attrs`, so that a report can repeat them."""

import json
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import pandas as pd

_DOUBTS = "reading_doubts"


def keep_doubts(frame: pd.DataFrame, doubts: Iterable[tuple[Sequence[str], str]]) -> None:
    """Each is the columns that it concerns, and its message. As one string, which pandas copies for free."""
    if doubts := list(doubts):
        frame.attrs[_DOUBTS] = json.dumps(doubts)


def doubts_of(returns: Any, name: Hashable | None) -> list[str]:
    """Those about one series, or without a `name`, all."""
    record = returns.attrs.get(_DOUBTS, "[]") if isinstance(returns, pd.Series | pd.DataFrame) else "[]"
    return [message for names, message in json.loads(record) if name is None or name in names]
