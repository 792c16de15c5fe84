"""Read percent log returns from a file as people download it, from a folder of such files, or from an example."""

import os
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxmsm import limits
from jaxmsm.arguments import check_choice, check_flag, check_type, checks_keywords
from jaxmsm.data.calendar import Calendar
from jaxmsm.data.numbers import column_numbers, sample_numbers
from jaxmsm.data.series import SPANNED, keep_warnings, record_spans
from jaxmsm.data.vocabulary import Role, is_unnamed, match_labels, role_of, subject_of
from jaxmsm.errors import DataWarning, InputError, Message, captured, emit, keeping_filters, warn
from jaxmsm.readers.columns import Choice, choose
from jaxmsm.readers.evidence import likely_splits
from jaxmsm.readers.layout import Column, Table, find_table, joined_blocks
from jaxmsm.readers.reshaping import reshape
from jaxmsm.readers.sources import Source, blaming, origin_of, read_grid
from jaxmsm.readers.values import KINDS, Reading, guess_kind, guess_units, parse_series, percent_log_returns, to_returns
from jaxmsm.text import describe_date, listing, printable

_RECENT = 100
_ENDINGS = re.compile(r"(\.(csv|tsv|txt|dat|prn|xls[xm]?|parquet|pq))?(\.(gz|bz2|xz|zip))?$", re.IGNORECASE)
# These lie beside price files but hold no prices: hidden and temporary files, notes, and our own output.
_NO_DATA = re.compile(
    r"^[.~]|~$|^(readme|license|thumbs\.db|desktop\.ini)|\.(json|html?|md|png|svg|pdf|py|r|ipynb|sh|log|bak|tmp|lock)$",
    re.IGNORECASE,
)
_PRICE_COLUMNS = {"sp500": "Adj Close", "nasdaq": "Adj Close", "wti": "DCOILWTICO"}


@checks_keywords
def read_returns(
    path: Source | Sequence[str | os.PathLike[str]],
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
    """Read a file of prices or returns, as people download it.

    It says on stderr what it read. Each keyword overrides a guess.

    Parameters
    ----------
    path : path, open file, folder, or list of paths
        Delimited text, gzip, zip, xlsx or Parquet; "-" is standard input. A folder or a list has a file for each asset,
        with its own calendar and layout, whose name the column takes. A bad one is left out, with a warning.
    column : str, int or list, optional
        Titles, names of series or files, or positions from 1. By default the adjusted close, else the close.
    kind : "prices", "log" or "simple", optional
        What the values are.
    units : "percent" or "fraction", optional
        The units of a file of returns.
    date_column, date_format : str, optional
        The title or position of the date column, and a strptime pattern for its cells.
    decimal : "." or ",", optional
        The decimal mark.
    encoding, sheet : str, optional
        The encoding of a text file, and the sheet of a workbook.
    quiet : bool, default False
        Whether to say nothing on stderr. Warnings are still raised.

    Returns
    -------
    pandas.DataFrame
        Log returns in percent, by date, with a column for each series.

    Examples
    --------
    >>> file = io.StringIO("Date,Close\\n2024-01-02,100\\n2024-01-03,101\\n2024-01-04,99.5")
    >>> jaxmsm.read_returns(file).round(3)
                Close
    date
    2024-01-03  0.995
    2024-01-04 -1.496
    """

    def read(file: Any, titles: Any) -> Contents:
        opened = open_table(file, date_column, date_format, decimal, encoding, sheet)
        return Contents(returns_of(opened, titles, kind, units, quiet).frame)

    return read_each(path, column, read).returns


class Opened(NamedTuple):
    """Hold a file's table, so that the file is read only once. Standard input cannot be read twice."""

    origin: str
    table: Table
    delimiter: str | None
    decimal: str | None
    notes: tuple[str, ...]

    def numbers(self, column: Column) -> pd.Series:
        """Parse a column's numbers as they are written, indexed by row number."""
        others = [other.cells for other in self.table.columns if other.numeric and other is not column]
        return column_numbers(column.cells, others, self.delimiter, self.decimal, column.label)


class Returns(NamedTuple):
    """Hold percent log returns, with the columns and values that they came from."""

    frame: pd.DataFrame
    choice: Choice
    values: dict[str, pd.Series]  # each series' prices or returns, by row number
    kind: str


def open_table(
    path: Source,
    date_column: str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Opened:
    """Read a file and find its table. The options are those of `read_returns`."""
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    for option, value in (("date_format", date_format), ("encoding", encoding), ("sheet", sheet)):
        check_type(option, value, str | None, "text")
    if check_type("date_column", date_column, str | int | None, "a title or a position") is not None:
        date_column = str(date_column)
    origin = origin_of(path)
    with blaming(origin):
        grid = read_grid(path, encoding, sheet)
    with blaming(origin), keeping_filters():
        grid = reshape(grid)
        if date_column is None and (table := joined_blocks(grid, date_format)):
            notes = (*grid.notes, "each series goes with its own column of dates")
            return Opened(origin, table, grid.delimiter, decimal, notes)
        return Opened(origin, find_table(grid, date_column, date_format), grid.delimiter, decimal, tuple(grid.notes))


class Preview(NamedTuple):
    """Hold what the files beside some prices need to know of them. By default, nothing is known."""

    names: Sequence[str] = ()
    ticker: str | None = None  # of a lone file's only series: its own name, or else the file's
    is_in_utc: bool = False  # they are intraday, and stated their offsets


def preview(source: Any, layout: Mapping[str, Any], column: Any) -> Preview:
    """Look at a price file, or at the first of several. Its faults are left to be reported when it is read."""
    paths = files_of(source) if source is not None else []
    # A pipe can be read only once.
    for path in filter(Path.is_file, paths):
        with suppress(InputError), captured(mute=True):
            table = open_table(path, **layout).table
            dates = pd.DatetimeIndex([] if table.dates is None else table.dates).unique().sort_values()
            is_in_utc = table.has_zone and Calendar(dates[-1000:]).period is None
            if is_several(source):
                return Preview(list(map(name_of, paths)), None, is_in_utc)
            choice = choose(table, wanted_columns(column))
            names = list(choice.columns if choice.tickers is None else choice.tickers.unique())
            ticker = name_of(path) if is_unnamed(names[0]) else names[0]
            return Preview(names, ticker if len(names) == 1 else None, is_in_utc)
    return Preview()


@keeping_filters()
def returns_of(
    opened: Opened, column: Any = None, kind: str | None = None, units: str | None = None, quiet: bool = False
) -> Returns:
    """Convert an opened table to percent log returns, and say on stderr what was read."""
    for option, value, choices in (("kind", kind, KINDS), ("units", units, limits.UNITS)):
        if value is not None:
            check_choice(option, value, choices)
    quiet = check_flag("quiet", quiet)
    wanted = wanted_columns(column)
    origin, table = opened[:2]
    with blaming(origin), captured() as raised:
        choice = choose(table, wanted)
        reading = parse_series(table, choice, opened.decimal, opened.delimiter)
        series, chosen = reading.series, list(choice.columns.values())
        guessed = kind is None and not reading.simple_fractions
        kind = kind or ("simple" if reading.simple_fractions else guess_kind(series, chosen))
        if kind == "prices":
            units = None
        elif units is None:
            units = "fraction" if reading.simple_fractions else guess_units(series, chosen, table.dates)
        returns = {name: to_returns(name, x, table.dates, kind, units) for name, x in series.items()}
        frame = assemble(returns, series, table.dates)
    if not quiet:
        holds = _describe_kind(kind, units, guessed)
        notes = [*opened.notes, *choice.notes, *reading.notes]
        print(
            printable(f"Read {origin}: {_describe_reading(frame, table, choice, series, holds, notes)}"),
            file=sys.stderr,
        )
    if kind == "prices":
        if frame.isna().to_numpy().any():
            frame.attrs[SPANNED] = record_spans(frame.isna())
        with captured() as splits:
            _warn_of_splits(origin, returns, reading, choice, table.dates)
        raised += splits
    keep_warnings(frame, ((each.arguments.get("columns", list(frame)), each) for each in raised))
    return Returns(frame, choice, series, kind)


def last_prices(opened: Opened, returns: Returns) -> dict[str, float]:
    """Return each series' last traded price. A plain close is preferred to the adjusted close beside it."""
    if returns.kind != "prices":
        return {}
    found = {}
    for name, values in returns.values.items():
        latest = values.dropna().iloc[-_RECENT:]
        if latest.empty:
            continue
        found[name] = float(latest.iloc[-1])
        read = returns.choice.column_of(name)
        own = (read.subject, subject_of(read.title), Role.CLOSE)
        plain = [x for x in opened.table.columns if x.numeric and (x.subject, subject_of(x.title), x.role) == own]
        if read.role is Role.ADJUSTED and len(plain) == 1:
            traded = sample_numbers(plain[0].cells[latest.index].to_frame())[-1, 0]
            if traded > 0:
                found[name] = float(traded)
    return found


def assemble(returns: dict[str, pd.Series], series: dict[str, pd.Series], dates: pd.Series | None) -> pd.DataFrame:
    """Join series that are indexed by row number into one table, indexed by date or else by position."""
    columns = {}
    for name, values in returns.items():
        rows = values.index
        index = pd.Index(series[name].index.get_indexer(rows)) if dates is None else pd.DatetimeIndex(dates[rows])
        columns[name] = values.set_axis(index)
    frame = pd.concat(columns, axis=1, sort=True).rename_axis(None if dates is None else "date")
    if not frame.notna().to_numpy().any():
        raise InputError("There are no returns: the data is too short or all missing. A return needs two prices.")
    return frame


def _warn_of_splits(
    origin: str, returns: dict[str, pd.Series], reading: Reading, choice: Choice, dates: pd.Series | None
) -> None:
    found = {}
    for name, values in returns.items():
        if choice.column_of(name).role is Role.ADJUSTED:
            continue
        for split in likely_splits(values, partial(reading.opening_gaps, name)):
            when = f"in row {split.row}" if dates is None else f"on {describe_date(dates[split.row])}"
            found[f"a {split.ratio} split of {name!r} {when}"] = name
    if found:
        warn(
            "unadjusted_split",
            DataWarning,
            "{file}: The prices jump as if by {splits}, and these are not adjusted closes. Unless the move was real, "
            "download adjusted prices, or set that return to NaN.",
            file=printable(origin),
            splits=list(found),
            columns=list(found.values()),
        )


def _describe_kind(kind: str, units: str | None, guessed: bool) -> str:
    if kind == "prices":
        return kind
    text = f"{kind} returns in {'percent' if units == 'percent' else 'fractions'}"
    return f"{text} (a guess; see --kind and --units)" if guessed else text


def _describe_reading(
    frame: pd.DataFrame, table: Table, choice: Choice, series: dict[str, pd.Series], holds: str, notes: list[str]
) -> str:
    """Describe what was read and what was skipped, for the line on stderr."""
    titles = list(dict.fromkeys(column.title or column.label for column in choice.columns.values()))
    shown = ", ".join(map(repr, titles[:5])) + (f" and {len(titles) - 5} more" if len(titles) > 5 else "")
    counts = frame.count()
    count = f"{counts.max():,}" if counts.min() == counts.max() else f"{counts.min():,} to {counts.max():,}"
    span = "no dates, so taken as oldest first"
    if table.dates is not None:
        span = " to ".join(describe_date(stamp) for stamp in frame.index[[0, -1]])
    first = next(iter(choice.columns.values()))
    rows = len(first.cells) * len(series) if choice.tickers is None else len(choice.tickers)
    skipped = {
        "missing values": sum(values.isna().sum() for values in series.values()),
        "repeated dates": rows - sum(map(len, series.values())),
        "title, note or blank rows": table.other_rows,
    }
    parts = (
        *notes,
        f"{'columns' if len(titles) > 1 else 'column'} {shown} as {holds}",
        f"{len(series)} series of {count} percent log returns" if len(series) > 1 else f"{count} percent log returns",
        span,
        "skipped " + (", ".join(f"{n:,} {what}" for what, n in skipped.items() if n) or "no rows"),
    )
    return "; ".join(filter(None, parts)) + "."


class Contents(NamedTuple):
    """Hold what was read from a file, or from several files."""

    returns: pd.DataFrame
    measures: pd.DataFrame | None = None
    last_prices: Mapping[str, float] = {}
    unread: Mapping[str, str] = {}  # the cause, by the name of each bad file


def is_several(source: Any) -> bool:
    """Say whether a source is a folder or a list of files, and not a single file."""
    if isinstance(source, str | os.PathLike):
        return os.path.isdir(os.path.expanduser(source))
    return (
        isinstance(source, Iterable)
        and not isinstance(source, bytes | Mapping | pd.DataFrame)
        and not hasattr(source, "read")
    )


def files_of(source: Any) -> list[Path]:
    """List the files of a folder or a list. A folder's data files come in name order, without its subfolders."""
    files = []
    for given in [source] if isinstance(source, str | os.PathLike) else source:
        if not isinstance(given, str | os.PathLike):
            raise InputError(f"A list of files must hold their paths; got {type(given).__name__}.")
        path = Path(given).expanduser()
        inside = sorted(path.iterdir()) if path.is_dir() else None
        files += [path] if inside is None else [x for x in inside if not x.is_dir() and not _NO_DATA.search(x.name)]
    return list(dict.fromkeys(files))


def name_of(path: Path) -> str:
    """Name a series after its file, without the endings."""
    name = os.fsencode(path.name).decode(errors="replace")
    return _ENDINGS.sub("", name) or name


def on_days(table: pd.DataFrame) -> pd.DataFrame:
    """Drop the times from daily stamps, since one vendor stamps a day at midnight and another at its close."""
    days = table.index.tz_localize(None).normalize()
    return table.set_axis(days) if days.is_unique else table


def _as_asset(path: Path, contents: Contents) -> Contents:
    """Prepare one file's contents for joining: index them by day, and name a lone series after the file."""
    if not isinstance(contents.returns.index, pd.DatetimeIndex):
        raise InputError(f"{path}: It has no dates, so it cannot be matched with the other files.")
    names = dict.fromkeys(contents.returns, name_of(path)) if contents.returns.shape[1] == 1 else {}
    returns, measures = (x if x is None else on_days(x).rename(columns=names) for x in contents[:2])
    return Contents(returns, measures, {names.get(name, name): x for name, x in contents.last_prices.items()})


def _joined(parts: Sequence[Contents]) -> Contents:
    returns = pd.concat([part.returns for part in parts], axis=1, sort=True).rename_axis("date")
    # A return that is missing in an asset's own file counts as a time step. Another file's date does not.
    steps = [own.notna() | (SPANNED not in own.attrs) for own in (part.returns for part in parts)]
    is_spanned = ~pd.concat([own.reindex(returns.index, fill_value=False) for own in steps], axis=1)
    returns.attrs = {SPANNED: record_spans(is_spanned)} if is_spanned.any(axis=None) else {}

    measures = [part.measures for part in parts if part.measures is not None]
    prices = {name: price for part in parts for name, price in part.last_prices.items()}
    return Contents(returns, pd.concat(measures, axis=1, sort=True) if measures else None, prices)


def wanted_columns(column: Any) -> list[str]:
    check_type("column", column, Iterable | int | None, "a title, a position, or a list of them")
    return [] if column is None else [str(column)] if isinstance(column, str | int) else list(map(str, column))


def read_each(source: Any, column: Any, read: Callable[[Any, Any], Contents]) -> Contents:
    """Call `read(path, titles)` on a lone file, or on each of several files and join the results.

    `column` may name files, which selects them. Its other entries are titles, and are passed on.
    """
    if not is_several(source):
        return read(source, column)
    wanted = wanted_columns(column)
    files = files_of(source)
    names = set(map(name_of, files))
    named = match_labels(wanted, names)
    # A title such as "Close" is not the file close.csv, unless it is spelled so.
    named = {label: name for label, name in named.items() if label == name or role_of(label) is Role.UNKNOWN}
    files = [path for path in files if name_of(path) in named.values()] or files
    if not files:
        raise InputError(f"{source} holds no files of prices." if source else "The list of files is empty.")

    parts: dict[Path, Contents] = {}
    causes: dict[Path, str] = {}
    kept: list[tuple[list[str], Message]] = []
    for path in files:
        try:
            with captured() as raised:
                parts[path] = _as_asset(path, read(path, [title for title in wanted if title not in named]))
            kept += [(list(parts[path].returns), message) for message in raised]
        except InputError as error:
            causes[path] = str(error)

    counts = Counter(name for part in parts.values() for name in part.returns)
    for path in list(parts):
        if repeated := [name for name in parts[path].returns if counts[name] > 1]:
            causes[path] = f"{path}: Another file also gives {listing(repeated)}; rename or remove one."
            del parts[path]
    if not parts:
        raise InputError("No file could be read. " + " ".join(list(causes.values())[:5]))

    contents = _joined(list(parts.values()))
    for cause in causes.values():
        emit(message := Message("file_left_out", DataWarning, "Left out {cause}", cause=printable(cause)))
        kept.append(([], message))
    keep_warnings(contents.returns, kept)
    unread = {name_of(path): cause for path, cause in causes.items() if name_of(path) not in contents.returns}
    return contents._replace(unread=unread)


def example_table(name: str) -> pd.DataFrame:
    """Load an example's whole table. Its file is read directly if possible, since importing `arch` takes seconds."""
    check_choice("example", name, tuple(_PRICE_COLUMNS))
    package = find_spec("arch")
    path = Path((package and package.origin) or "").parent / "data" / name / f"{name}.csv.gz"
    if package is None or not path.is_file():
        return import_module(f"arch.data.{name}").load()
    table = pd.read_csv(path, index_col="Date", na_values=".")
    return table.set_axis(pd.to_datetime(table.index, format="%m/%d/%Y"))


@checks_keywords
def load_example(name: str) -> pd.Series:
    """Load one of the example series that come with `arch`.

    Parameters
    ----------
    name : "sp500", "nasdaq" or "wti"
        The S&P 500 or the Nasdaq Composite from 1999 to 2018, or crude oil from 1986 to 2019.

    Returns
    -------
    pandas.Series
        Daily log returns in percent, by date.
    """
    prices = example_table(name)[_PRICE_COLUMNS[name]]
    return percent_log_returns(prices).rename(name).rename_axis("date")
