"""The dated tables that go with the returns: regressors, events and implied volatility."""

import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmsm.cli.notices import notice
from jaxmsm.cli.options import Data
from jaxmsm.errors import InputError
from jaxmsm.io.prices.events import read_events
from jaxmsm.io.prices.regressors import read_implied, read_regressors
from jaxmsm.io.prices.series.conversion import describe_date
from jaxmsm.io.text import listing

_TABLES: dict[str, tuple[Callable[[str, Sequence[str] | None], pd.DataFrame], str]] = {
    "x": (read_regressors, "the regressors"),
    "implied": (read_implied, "the implied volatility"),
    "variance_x": (read_regressors, "the variance's regressors"),
}


def _calendars(data: Data) -> Iterator[tuple[str | None, str]]:
    """The name, if any, and the path of each."""
    for text in data.events or ():
        named = None if Path(text).expanduser().is_file() else re.fullmatch(r"(\w+)=(.+)", text)
        yield (named[1], named[2]) if named else (None, text)


def companion_paths(data: Data) -> list[str | None]:
    return [*(getattr(data, keyword) for keyword in _TABLES), *(path for _, path in _calendars(data))]


def read_companions(data: Data) -> dict[str, Any]:
    """By the keywords of `fit`."""
    found: dict[str, Any] = {"events": _events(data)}
    for keyword, (read, what) in _TABLES.items():
        path = getattr(data, keyword)
        columns = getattr(data, f"{keyword}_column")
        flag = keyword.replace("_", "-")
        if path is None and columns:
            raise InputError(f"--{flag}-column chooses from the table that --{flag} names; give both.")
        found[keyword] = table = None if path is None else read(path, columns)
        if table is not None:
            notice(f"Read {path}: {what} {listing(list(table))}, on {len(table):,} dates.")
    return found


def _events(data: Data) -> Any:
    calendars = list(_calendars(data))
    names = {name for name, _ in calendars}
    if len(calendars) > 1 and (None in names or len(names) < len(calendars)):
        raise InputError("Give each calendar its own name, as in --events earnings=FILE --events fomc=FILE.")

    tables = {}
    for name, path in calendars:
        tables[name] = table = read_events(path)
        span = " to ".join(describe_date(date) for date in table["date"].iloc[[0, -1]])
        timings = table.get("timing", pd.Series()).value_counts()
        timing = ", ".join(f"{count:,} {timing}" for timing, count in timings.items()) or "each on its own date"
        notice(f"Read {path}: {len(table):,} events; {span}; {timing}.")
    return tables.get(None, tables or None)
