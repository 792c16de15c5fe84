"""A calendar of events: their dates, and any tickers and timings."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from jaxmsm.errors import InputError, keeping_filters
from jaxmsm.frames import as_pandas
from jaxmsm.io.prices.cells.dates import looks_like_time, parse_dates
from jaxmsm.io.prices.cells.numbers import is_missing
from jaxmsm.io.prices.cells.vocabulary import Role, role_of, tokens, words_of
from jaxmsm.io.prices.files.grid import Grid, cell_text
from jaxmsm.io.prices.files.sources import Source, read_grid
from jaxmsm.io.prices.reader import blaming, origin_of
from jaxmsm.io.prices.tables.layout import named_column, sample_columns
from jaxmsm.io.prices.tables.rows import is_date
from jaxmsm.io.text import listing
from jaxmsm.keywords import checks_keywords

_TIMINGS = {
    "unknown": words_of("unknown unspecified unconfirmed tns tbd tba not"),
    "after": words_of("after amc post postmarket afterhours aftermarket pm evening ac"),
    "before": words_of("before bmo pre premarket am morning bo during dmh dmt intraday"),
}
_TIMING_TITLES = words_of("timing time hour when session")
_SYMBOLS = words_of("ticker symbol tic")
_ANNOUNCED = words_of("report reported announce announced announcement earnings event rdq")
_NOT_ANNOUNCED = words_of("fiscal period quarter end ending")
# An announcement from this hour of the exchange's day on comes after the close.
_CLOSE = 16
_ZONE = r"(:\d\d(?:\.\d+)?|\d ?[AP]M)\s*(?:[A-Z]{1,4}T|UTC|Z|[-+]\d\d:?\d\d)$"


@checks_keywords
def read_events(
    path: Source,
    *,
    date_column: str | int | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    """Read a calendar of events, such as earnings, for the `events` of `fit`.

    Parameters
    ----------
    path : path or file
        In any format that `read_returns` takes, with a row for each event.
    date_column : str or int, optional
        A title, or a position from 1. By default the column of dates, or of several, that of the announcement.
    date_format, encoding, sheet : str, optional
        As in `read_returns`.

    Returns
    -------
    DataFrame
        With `date`, in local time, and `ticker` and `timing` if the file has them. A timing is "after" for an event
        after the close, "before" for one before it, or "unknown".
    """
    with blaming(origin_of(path)), keeping_filters():
        return _events(read_grid(path, encoding, sheet), date_column, date_format)


def _events(grid: Grid, date_column: str | int | None, date_format: str | None) -> pd.DataFrame:
    cells = grid.cells.astype(object).map(cell_text).replace(_ZONE, r"\1", regex=True)
    found = sample_columns(grid._replace(cells=cells), date_format)
    head = grid.header or found.head
    candidates = found.dated if date_column is None else [named_column(head, str(date_column))]
    if not candidates and is_date(" ".join(found.head[-1]), date_format):
        # Bare dates, which a space or a comma of their own may have split.
        cells = cells.agg(" ".join, axis=1).str.strip().to_frame()
        grid, candidates = grid._replace(cells=cells, header=None), [0]
        found = sample_columns(grid, date_format)
    if not candidates:
        raise InputError("No column of dates was found; the file should hold a date for each event.")

    start = next((n for n, row in enumerate(found.head) if _is_event(row, candidates[0], date_format)), 0)
    above = grid.header or [row for row in found.head[:start] if row[candidates[0]]]
    titles = above[-1] if above else [""] * cells.shape[1]
    dated = _announcement(candidates, titles)

    # A note or a repeated header has no digit where the date belongs, or stands alone in its row.
    body = cells.iloc[start:]
    is_alone = ((body != "").sum(axis=1) <= 1) & ~body[dated].str.match(r"\W*\d").astype(bool)
    notes = [row for row, cell in body[dated][is_alone].items() if not is_date(cell, date_format)]
    body = body.drop(notes)
    body = body[~body[0].str.startswith("#") & (body != titles).any(axis=1)]
    dates = parse_dates(body[dated], date_format)
    if len(bad := dates.index[dates.isna()]):
        raise InputError(
            f"Row {bad[0]}: cannot read {body[dated][bad[0]][:60]!r} as a date. Fix the cell, or give --date-format."
        )

    others = {position: titles[position] for position in body if position not in candidates}
    named = {"ticker": _ticker_column(body, others), "timing": _timing_column(body, others)}
    columns = {name: body[position] for name, position in named.items() if position is not None}
    return _checked(pd.DataFrame({"date": dates} | columns))


def _is_event(row: list[str], dated: int, date_format: str | None) -> bool:
    cell = row[dated]
    return not re.match(r"#|\w+:", cell) and (is_date(cell, date_format) or bool(re.fullmatch(r"[\d.]{5,}", cell)))


def _announcement(candidates: list[int], titles: list[str]) -> int:
    """A calendar may also give the end of each quarter."""
    words = [set(tokens(titles[position])) for position in candidates]
    scores = [bool(_ANNOUNCED & own) - bool(_NOT_ANNOUNCED & own) for own in words]
    best = [position for position, score in zip(candidates, scores, strict=True) if score == max(scores)]
    if len(best) > 1:
        names = [titles[position] or f"column {position + 1}" for position in best]
        raise InputError(f"Any of {listing(names)} could hold the events' dates; choose with date_column=.")
    return best[0]


def _ticker_column(body: pd.DataFrame, titles: dict[int, str]) -> int | None:
    def is_likely(position: int) -> bool:
        if titles[position]:
            return role_of(titles[position]) is Role.TICKER and "name" not in tokens(titles[position])
        cells = body[position]
        return cells.str.fullmatch(r"[A-Z][A-Z.\-^=]*").mean() > 0.9 and cells.map(_timing).isna().any()

    likely = sorted(filter(is_likely, titles), key=lambda position: not _SYMBOLS & set(tokens(titles[position])))
    return next(iter(likely), None)


def _timing_column(body: pd.DataFrame, titles: dict[int, str]) -> int | None:
    titled = [position for position, title in titles.items() if _TIMING_TITLES & set(tokens(title))]
    untitled = (position for position in titles if role_of(titles[position]) is not Role.TICKER)
    telling = (position for position in untitled if body[position].map(_timing).isin(["before", "after"]).mean() > 0.5)
    return next(iter(titled), next(telling, None))


def _timing(cell: Any) -> str | None:
    """None if it cannot be told."""
    if pd.isna(cell) or is_missing(text := str(cell).strip()):
        return "unknown"
    if looks_like_time(text) and (hour := re.match(r"\d+", text)):
        hours = int(hour[0])
        if half := re.search(r"(?i)\d\s*([ap])\.?m", text):
            hours = hours % 12 + 12 * (half[1].lower() == "p")
        return "after" if hours >= _CLOSE else "before"
    words = set(tokens(text))
    return next((timing for timing, marks in _TIMINGS.items() if words & marks), None)


def _checked(table: pd.DataFrame) -> pd.DataFrame:
    dates = table["date"]
    if "timing" in table:
        timings = table["timing"].map({cell: _timing(cell) for cell in table["timing"].dropna().unique()})
        if len(odd := table["timing"][timings.isna() & table["timing"].notna()]):
            raise InputError(f"Row {odd.index[0]}: {odd.iloc[0]!r} is no timing; write before, after or unknown.")
        table["timing"] = timings.fillna("unknown").astype(object)
    elif (has_time := dates != dates.dt.normalize()).any():
        table["timing"] = np.where(has_time, np.where(dates.dt.hour >= _CLOSE, "after", "before"), "unknown")
    if "ticker" in table and len(blank := table.index[table["ticker"].isna() | (table["ticker"] == "")]):
        raise InputError(f"Row {blank[0]}: the event has no ticker; fill it in, or remove it.")
    return table.sort_values("date", kind="stable", ignore_index=True)


def as_event_table(given: Any) -> pd.DataFrame:
    """From dates, or a table like `read_events`'s whose dates may be its index, or a mapping of tickers to either."""
    given = as_pandas(given)
    if isinstance(given, pd.DataFrame) and str(given.index.name).lower() in ("date", "ticker", "timing"):
        given = given.reset_index(drop=given.index.name in given)
    if isinstance(given, Mapping) and "date" in given:
        given = pd.DataFrame(given)
    elif isinstance(given, Mapping) and given:
        tables = [as_event_table(dates).assign(ticker=ticker) for ticker, dates in given.items()]
        given = pd.concat(tables).fillna({"timing": "before"})
    if isinstance(given, pd.Series) and given.dtype == bool:
        given = given.index[given]
    if not isinstance(given, pd.DataFrame):
        given = pd.DataFrame({"date": pd.Series(list(given) if is_list_like(given) else [given], dtype=object)})
    table = given.rename(columns=lambda title: str(title).lower())
    if "date" not in table and not isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        raise InputError(f"A table of events needs a column named date; it has: {listing(list(given))}.")

    dates = (table["date"] if "date" in table else table.index.to_series()).reset_index(drop=True)
    if dates.dtype.kind != "M" and len(dates):
        dates = _parsed(dates)
    if dates is None or dates.isna().any():
        raise InputError(
            "events must hold dates, with none missing, such as ['2024-01-31']. To read a file, use read_events."
        )
    columns = {name: table[name].to_numpy() for name in ("ticker", "timing") if name in table}
    return _checked(pd.DataFrame({"date": pd.DatetimeIndex(dates).tz_localize(None).as_unit("ns")} | columns))


def _parsed(cells: pd.Series) -> pd.Series | None:
    """In local time, or None unless all are dates."""
    if not all(is_date(str(cell), None) for cell in cells):
        return None
    return parse_dates(cells.map(lambda cell: re.sub(_ZONE, r"\1", str(cell))), None)
