"""Choose the columns to read, and name their series."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.errors import InputError
from jaxmsm.io.dates import looks_like_count_of_time
from jaxmsm.io.layout import Column, Table
from jaxmsm.io.text import listing
from jaxmsm.io.vocabulary import Role, fold, subject_of, tokens


class Choice(NamedTuple):
    columns: dict[str, Column]  # by series name
    tickers: pd.Series | None  # of each row, in a long table
    guessed: bool


def ask_for_column(reason: str, columns: Sequence[Column]) -> InputError:
    return InputError(
        f"{reason} Choose with --column (column= in Python), from: {listing([c.label for c in columns])}."
    )


def choose(table: Table, wanted: Sequence[str]) -> Choice:
    """`wanted` may mix titles ("Open"), series ("GOOGL") and positions ("5")."""
    ticker = _ticker_column(table)
    numeric = [column for column in table.columns if column.numeric and column is not ticker]
    if not numeric:
        raise InputError("No column of numbers was found; the file should hold prices or returns.")
    titled = [column for name in wanted for column in _matching(name, numeric)]
    subjects = [name for name in wanted if not _matching(name, numeric)]
    chosen = list(dict.fromkeys(titled)) or _preferred(numeric)
    named = _name(chosen)
    tickers = None if ticker is None else _spelled_alike(ticker.cells.astype(str))
    if tickers is not None and len(chosen) > 1:
        raise ask_for_column("A table with a ticker on each row needs one column of values.", chosen)
    available = list(named) if tickers is None else tickers.unique().tolist()
    kept = []
    for name in subjects:
        matches = [each for each in available if each == name] or [
            each for each in available if fold(each) == fold(name)
        ]
        if not matches:
            known = dict.fromkeys([*available, *(column.title for column in numeric if column.title)])
            raise InputError(f"There is no column of numbers or series {name!r}; there are: {listing(list(known))}.")
        kept += matches
    if kept and tickers is not None:
        tickers = tickers[tickers.isin(kept)]
    elif kept:
        named = {name: named[name] for name in kept}
    return Choice(named, tickers, not wanted)


def _spelled_alike(tickers: pd.Series) -> pd.Series:
    """A second spelling of one ticker would split its series in two."""
    spellings: dict[str, str] = {}
    for row, ticker in tickers.drop_duplicates().items():
        other = spellings.setdefault(fold(ticker).strip(". "), ticker)
        if other != ticker:
            raise InputError(
                f"Row {row}: {ticker!r} is nearly the same name as {other!r} above; spell them alike, or apart."
            )
    return tickers


def _matching(name: str, columns: Sequence[Column]) -> list[Column]:
    return (
        [column for column in columns if name in (column.title, column.label)]
        or [column for column in columns if fold(name) in (fold(column.title).strip("<>"), fold(column.label))]
        or [column for column in columns if name == str(column.position + 1)]
    )


def _ticker_column(table: Table) -> Column | None:
    """The column that tells the series of a long table apart."""
    if table.dates is None:
        return next((column for column in table.columns if column.role is Role.TICKER and not column.numeric), None)
    repeats = table.dates.duplicated().sum()
    for column in sorted(table.columns, key=lambda column: column.role is not Role.TICKER):
        if column.role is Role.TICKER or (repeats and not column.numeric and column.role is Role.UNKNOWN):
            few = 2 * column.cells.nunique() <= len(column.cells) and (column.cells != "").all()
            separates = pd.concat([table.dates, column.cells], axis=1).duplicated().sum() < repeats / 2
            if few and (
                separates or not (repeats or column.numeric) or (column.cells.nunique() == 1 and not column.numeric)
            ):
                return column
    return None


def _preferred(numeric: list[Column]) -> list[Column]:
    values = [column for column in numeric if not _is_bookkeeping(column)]
    if not values:
        raise ask_for_column("No column holds prices or returns.", numeric)
    roles = Counter(column.role for column in values)
    best = min(roles)
    if len(values) == 1 or _are_tickers(values):
        return values
    if best >= Role.UNKNOWN:
        if 2 * roles[Role.OTHER] >= len(values):
            raise ask_for_column("No column is titled as a close, a price or a return.", numeric)
        return values
    chosen = [column for column in values if column.role is best]
    if all(column.subject for column in chosen):
        # Each subject gets its own best column, since some may lack an adjusted close.
        ranked = sorted((c for c in values if c.subject and c.role <= max(best, Role.PRICE)), key=lambda c: -c.role)
        return sorted({column.subject: column for column in ranked}.values(), key=lambda column: column.position)
    if all(subject_of(column.title) for column in chosen) and not roles[Role.OTHER]:
        # "Gold price" beside "Oil" is a panel; "Close" beside "SMA" is not.
        return [column for column in values if column.role is best or column.role >= Role.UNKNOWN]
    return chosen


def _is_bookkeeping(column: Column) -> bool:
    """A volume, or a second time stamp."""
    stamps = column.role is Role.DATE and all(
        looks_like_count_of_time(str(cell), True) for cell in column.cells.head(20)
    )
    return stamps or (fold(column.title).startswith("volum") and column.role is Role.OTHER)


def _are_tickers(columns: list[Column]) -> bool:
    """Among tickers, LOW and NAV are companies too."""
    symbols = [c for c in columns if c.role is Role.UNKNOWN and re.fullmatch(r"[A-Z0-9.^=-]{1,8}", c.title)]
    spelled_out = any({"close", "price", "last", "return", "returns"} & set(tokens(column.title)) for column in columns)
    return 2 * len(symbols) > len(columns) and not spelled_out


def _name(chosen: list[Column]) -> dict[str, Column]:
    def short(column: Column) -> str:
        return column.subject or (subject_of(column.title) if column.role < Role.UNKNOWN else "")

    if len(chosen) == 1:
        return {chosen[0].subject or chosen[0].label: chosen[0]}
    names = [short(column) or column.label for column in chosen]
    if len(set(names)) < len(names):
        names = [column.label for column in chosen]
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        positions = [str(column.position + 1) for column in chosen if column.label == repeated[0]]
        raise InputError(
            f"Columns {listing(positions)} are all titled {repeated[0]!r}. Choose one by number with --column."
        )
    return dict(zip(names, chosen, strict=True))


def look_like_bars(values: pd.DataFrame) -> bool:
    """Whether untitled columns are one asset's open, high, low and close, rather than a panel."""
    rows = values.iloc[:200, :8].dropna().to_numpy()
    if len(rows) < 5:
        return False
    for first in range(rows.shape[1] - 3):
        bars = rows[:, first : first + 4]
        order = np.argsort(bars.mean(0))
        low, one, other, high = bars[:, order].T
        crossing = (one < other).any() and (one > other).any()
        if (
            crossing
            and (low > 0).all()
            and (low <= np.minimum(one, other)).all()
            and (high >= np.maximum(one, other)).all()
            and np.median(high / low) < 1.15
        ):
            return True
    return False
