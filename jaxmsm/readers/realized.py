"""Read a daily measure of variance from a column, from intraday prices, or from highs and lows."""

import sys
from collections.abc import Callable, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arguments import checks_keywords
from jaxmsm.data.measures import Rescaler, by_day, range_variance, realized_variance, rescale_measure
from jaxmsm.data.numbers import sample_numbers
from jaxmsm.data.vocabulary import Role, edge_of, fold, measure_power, subject_of, tokens
from jaxmsm.errors import InputError, keeping_filters
from jaxmsm.readers.columns import ticker_column
from jaxmsm.readers.evidence import MOST_BAR_COLUMNS, find_bars, is_measure
from jaxmsm.readers.layout import Column, Table
from jaxmsm.readers.returns import Contents, Opened, Returns, assemble, last_prices, open_table, read_each, returns_of
from jaxmsm.readers.sources import Source, blaming
from jaxmsm.readers.values import in_date_order
from jaxmsm.text import listing, printable

# The factors that take a daily or yearly variance, in percent or fractions, to percent squared per day.
_UNITS = np.array([1, 1e4, 1 / 252, 1e4 / 252])
_HALVING = 100**2 * np.log(2) / 4  # the variance of a bar whose low is half its high
_POWERS = {"variance": 1, "volatility": 2}
# The values of `measure` that leave the column to be found.
_ANY_COLUMN = ("auto", "rv", *_POWERS)


_SAMPLE_ROWS = 500
_MOSTLY_INSIDE = 0.7


@checks_keywords
def read_realized(
    path: Source,
    measure: str = "auto",
    *,
    column: str | int | Sequence[str | int] | None = None,
    kind: str | None = None,
    units: str | None = None,
    date_column: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    quiet: bool = False,
) -> pd.DataFrame:
    """Read a daily measure of variance from a file, for the `realized` of `fit`.

    Faulty values become NaN, and are counted on stderr.

    Parameters
    ----------
    path : path, open file, folder, or list of paths
        As in `read_returns`.
    measure : str, default "auto"
        "range" for highs and lows, "variance" or "volatility" for columns of those, a column's title, or "intraday" to
        sum squared returns to days. "auto" takes a column, else intraday prices, else ranges.
    column, kind, units, date_column, date_format, decimal, encoding, sheet, quiet
        As in `read_returns`.

    Returns
    -------
    pandas.DataFrame
        Variances in percent squared, labelled as `read_returns` labels its returns.
    """

    def read(file: Any, titles: Any) -> Contents:
        options = {"column": titles, "kind": kind, "units": units}
        opened = open_table(file, date_column, date_format, decimal, encoding, sheet)
        return Contents(_realized_of(opened, None, measure, options, quiet)[1])

    return read_each(path, column, read).returns


def read_contents(
    source: Any,
    *,
    layout: Mapping[str, Any],
    contents: Mapping[str, Any],
    measure: str | None,
    on_unused_ranges: Callable[[], None] | None = None,
    read_measures: Callable[[str], pd.DataFrame] = read_realized,
) -> Contents:
    """Read the returns, realised measures and last prices of a file, a folder or a list of files, in one pass.

    `layout` holds the keywords of `read_returns` that locate the table (date_column, date_format, decimal, encoding
    and sheet), and `contents` those that interpret it (column, kind and units). `measure` is that of `read_realized`,
    the path of a file for `read_measures`, or None. With None, a lone file of bars calls `on_unused_ranges`.
    """
    is_apart = measure is not None and is_measure_file(measure)

    def read(path: Any, titles: Any) -> Contents:
        opened = open_table(path, **layout)
        returns = returns_of(opened, **{**contents, "column": titles})
        if measure is not None and not is_apart:
            return Contents(*_realized_of(opened, returns, measure, {}, quiet=False), last_prices(opened, returns))
        if measure is None and on_unused_ranges is not None and path == source and _has_ranges(opened, returns):
            on_unused_ranges()
        return Contents(returns.frame, None, last_prices(opened, returns))

    found = read_each(source, contents.get("column"), read)
    if is_apart:
        return found._replace(measures=measures_named_like(found.returns, read_measures(str(measure))))
    return found


def measures_named_like(returns: pd.DataFrame, measures: pd.DataFrame) -> pd.DataFrame:
    """Rename each column of `measures`, such as "AAPL rv", after the column of `returns` that its title names."""

    def series(title: str) -> str:
        words = tokens(title)
        cuts = [(words[:n], words[n:]) for n in range(1, len(words))]
        rests = [own for cut in cuts for own, other in (cut, cut[::-1]) if measure_power(" ".join(other))]
        found = [by_words[tuple(own)] for own in (words, *rests) if tuple(own) in by_words]
        return title if title in returns or not found else found[0]

    by_words = {tuple(tokens(name)): name for name in returns}
    renamed = measures.rename(columns=series)
    return renamed if renamed.columns.is_unique else measures


def is_measure_file(measure: str) -> bool:
    """Say whether `measure` is the path of a file, and not a keyword or a column's title."""
    return measure not in ("auto", "range", "intraday") and Path(measure).expanduser().is_file()


def _has_ranges(opened: Opened, returns: Returns) -> bool:
    name = next(iter(returns.values))
    return returns.kind == "prices" and _bars(opened, returns, name) is not None


@keeping_filters()
def _realized_of(
    opened: Opened, returns: Returns | None, measure: str, options: dict[str, Any], quiet: bool
) -> tuple[pd.DataFrame | None, pd.DataFrame]:
    """Read the measure from an opened table. Return the matching returns, if the file has any, and the measure."""
    ticker = ticker_column(opened.table)
    numeric = [column for column in opened.table.columns if column.numeric and column is not ticker]
    titled = _measure_columns(numeric, measure)
    if returns is None and measure in _ANY_COLUMN and _holds_only_measures(numeric, titled, measure):
        titled = numeric
    if returns is None and len(titled) < len(numeric):
        returns = returns_of(opened, **options, quiet=True)
    frame = None if returns is None else returns.frame
    with blaming(opened.origin):
        if titled:
            table, source = _from_columns(opened, returns, titled, _POWERS.get(measure))
        elif returns is None or measure not in ("auto", "range", "intraday"):
            raise InputError(
                f"There is no measure {measure!r}. Use range, intraday, or the title of a column of realised variance "
                f"or volatility, from: {listing([column.label for column in numeric])}."
            )
        elif measure == "intraday" or (measure == "auto" and _is_intraday(returns.frame.index)):
            table = realized_variance(returns.frame)
            frame = by_day(returns.frame)
            source = "squared returns, summed to days"
        else:
            table, source = _from_ranges(opened, returns), "highs and lows"
    faulty = table == 0
    if returns is not None and frame is not None:
        for name in table:
            own = frame[name].dropna()
            measures = table.loc[own.index, name]
            odd = rescale_measure(own.to_numpy(), measures.to_numpy(), Rescaler()).implausible
            if odd.any():
                volumes = _volumes(opened, returns, name).reindex(own.index)
                faulty.loc[own.index, name] |= odd & ~_is_borne_out(measures, volumes)
    table = table.mask(faulty)
    if not table.notna().to_numpy().any():
        raise InputError(
            f"{opened.origin}: No usable measure comes from the {source}: all values are flat, zero or missing."
        )
    if not quiet:
        left_out = int(faulty.to_numpy().sum())
        fault = f"; left out {left_out:,} that were zero, flat, upside down or bad ticks" if left_out else ""
        account = f"Read {opened.origin}: {table.count().sum():,} realised variances from {source}{fault}."
        print(printable(account), file=sys.stderr)
    return frame, table


def _measure_columns(numeric: list[Column], measure: str) -> list[Column]:
    """Select the columns that `measure` names, or else those that are titled as a realised measure."""
    if measure in ("range", "intraday"):
        return []
    named = [column for column in numeric if fold(measure) in (fold(column.title), fold(column.label))]
    if named or measure not in _ANY_COLUMN:
        return named
    if len(numeric) == 1 and measure != "auto":
        return numeric
    return [column for column in numeric if measure_power(column.title)]


def _holds_only_measures(numeric: list[Column], titled: list[Column], measure: str) -> bool:
    """Say whether every column is a measure, as in a table by ticker. Under "auto", the values must prove it."""
    untitled = [column for column in numeric if column not in titled]
    if not untitled or 2 * sum(column.role is Role.UNKNOWN for column in untitled) <= len(untitled):
        return False
    samples = sample_numbers(pd.concat([column.cells.head(_SAMPLE_ROWS) for column in untitled], axis=1))
    if measure != "auto" and not titled:
        return not (samples < 0).any()
    return bool(np.mean([is_measure(values) for values in samples.T]) > 0.8)


def _is_intraday(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex) and 3 * index.tz_localize(None).normalize().nunique() < len(index)


def _volumes(opened: Opened, returns: Returns, name: str) -> pd.Series:
    """Return the trading volumes of a series, or an empty series if the file has none."""
    close = returns.choice.column_of(name)
    own = [column for column in opened.table.columns if column.numeric and column.subject == close.subject]
    found = [column for column in own if fold(column.title).strip("<>").startswith(("volum", "vol."))]
    if len(found) != 1:
        return pd.Series(dtype=float)
    cells = found[0].cells[returns.values[name].index]
    volumes = pd.Series(sample_numbers(cells.to_frame())[:, 0], cells.index)
    return assemble({name: volumes.fillna(0)}, returns.values, opened.table.dates)[name]


def _is_borne_out(measures: pd.Series, volumes: pd.Series) -> pd.Series:
    """Mark the real crashes. Unlike bad ticks, they have heavy volume or aftershocks, and do not halve the price."""
    usual, usual_volume = (x.rolling(20, 5).median().shift() for x in (measures, volumes))
    following = measures[::-1].rolling(3, 1).median().shift()[::-1]
    has_aftershocks = (following > 3 * usual) & (measures < 100 * following)
    is_heavy = (usual_volume > 0) & (volumes > 2 * usual_volume)
    return (has_aftershocks | is_heavy) & (measures > usual) & (measures < _HALVING)


def _labelled(opened: Opened, returns: Returns, measures: dict[str, pd.Series]) -> pd.DataFrame:
    filled = {name: values.fillna(-1) for name, values in measures.items()}
    return assemble(filled, returns.values, opened.table.dates).reindex(returns.frame.index).replace(-1, np.nan)


def _bars(opened: Opened, returns: Returns, name: str) -> tuple[Column, Column, Column] | None:
    close = returns.choice.column_of(name)
    return _bar_columns(opened.table, close, returns.values[name].index)


def _from_ranges(opened: Opened, returns: Returns) -> pd.DataFrame:
    """Compute each bar's variance from its high and low. A faulty bar gets zero."""
    measures = {}
    parsed: dict[Column, pd.Series] = {}
    for name, prices in returns.values.items():
        if returns.kind != "prices" or (bar := _bars(opened, returns, name)) is None:
            raise InputError(
                f"No highs and lows were found for {name!r}. A measure needs those, a column of realised variance or "
                "volatility, or intraday prices."
            )
        parsed |= {column: opened.numbers(column) for column in bar if column not in parsed}
        high, low, close = (parsed[column][prices.dropna().index] for column in bar)
        # A close that is further outside its bar than the bar is wide shows that one of them is wrong.
        astray = (close > 2 * high - low) | (close < 2 * low - high)
        adjustment = prices.dropna() / close.where(close > 0)
        variance = range_variance(high * adjustment, low * adjustment, prices.dropna()).mask(astray)
        measures[name] = variance.fillna(0).where(high.notna() & low.notna())
    return _labelled(opened, returns, measures)


def _from_columns(
    opened: Opened, returns: Returns | None, columns: list[Column], power: int | None
) -> tuple[pd.DataFrame, str]:
    """Read measures from columns, in percent squared per day. Also return a description of those columns."""

    def variances(column: Column) -> pd.Series:
        values = opened.numbers(column)
        if (values < 0).any():
            row = (values < 0).idxmax()
            raise InputError(f"Row {row}, {column.label!r}: {values[row]:.6g} is negative, which a variance never is.")
        return values ** (power or measure_power(column.title) or 1)

    if returns is None:
        series = {column.subject or column.label: variances(column) for column in columns}
        if (ticker := ticker_column(opened.table)) is not None and ticker.cells.nunique() > 1:
            series = {str(name): rows for name, rows in variances(columns[0]).groupby(ticker.cells, sort=False)}
        series = {name: in_date_order(name, values, opened.table.dates) for name, values in series.items()}
        table, typical = assemble(series, series, opened.table.dates), 1.0
    else:
        own = {
            name: [c for c in columns if c.subject == name or fold(name) in fold(c.title)] for name in returns.values
        }
        if returns.choice.tickers is None and len(own) > 1 and not all(own.values()):
            raise InputError(
                f"The measures {listing([c.label for c in columns])} do not name each series; choose one with --column."
            )
        chosen = {name: (found or columns)[0] for name, found in own.items()}
        columns = list(dict.fromkeys(chosen.values()))
        parsed = {column: variances(column) for column in columns}
        table = _labelled(
            opened, returns, {name: parsed[column][returns.values[name].index] for name, column in chosen.items()}
        )
        # One ordinary day is added, since a short file's own returns may all be tiny.
        typical = (np.nansum(returns.frame**2) + 1) / (returns.frame.count().sum() + 1) / 2
    middle = np.nanmedian(table[table > 0]) if (table > 0).to_numpy().any() else 1.0
    units = _UNITS[:2] if returns is None else _UNITS
    nearest = units[np.abs(np.log(middle * units / typical)).argmin()]
    return table * nearest, listing([f"column {c.label!r}" for c in columns])


def _bar_columns(table: Table, close: Column, rows: pd.Index) -> tuple[Column, Column, Column] | None:
    """Find the high, the low and the close between them. That differs from `close` if only `close` is adjusted."""
    own = [column for column in table.columns if column.numeric and column.subject == close.subject]
    subject = fold(subject_of(close.title))
    edges = {column: edge_of(column.title) or ("", "") for column in own}
    if len(own) > MOST_BAR_COLUMNS:
        own = [column for column in own if subject in (edges[column][1], fold(subject_of(column.title)))]
    if not 3 <= len(own) <= MOST_BAR_COLUMNS:
        return None
    numbers = sample_numbers(pd.concat([column.cells[rows[-_SAMPLE_ROWS:]] for column in own], axis=1))
    samples = dict(zip(own, numbers.T, strict=True))
    highs, lows = ([column for column in own if edges[column][0] == edge] for edge in ("high", "low"))
    plain = [column for column in own if column.role in (Role.CLOSE, Role.PRICE)]
    closes = [close, *(column for column in plain if fold(subject_of(column.title)) == subject)]
    if not (highs and lows) and (bars := find_bars(dict(enumerate(numbers.T)))):
        highs = [own[bars.high]]
        lows = [own[bars.low]]
        closes = [close, *([] if bars.close is None else [own[bars.close]])]

    def rank(bar: tuple[Column, Column, Column]) -> tuple[bool, bool, float]:
        """Rank a bar: prefer an unadjusted close, since an adjusted one leaves older bars, and then a narrow one."""
        high, low, middle = (samples[column] for column in bar)
        known = (low > 0) & (high > 0) & (middle > 0)
        if not known.any() or np.mean(((low <= middle) & (middle <= high))[known]) < _MOSTLY_INSIDE:
            return False, False, 0.0
        return (
            True,
            ("adj" in fold(bar[0].title)) == (bar[2].role is Role.ADJUSTED),
            -np.median((high / np.where(known, low, 1))[known]),
        )

    best = max(product(highs, lows, closes), key=rank, default=None)
    return best if best is not None and rank(best)[0] else None
