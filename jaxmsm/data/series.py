"""Turn users' data into labelled float series, with what a reader recorded about them."""

import base64
import json
import zlib
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool

from jaxmsm.data.calendar import check_order, dates_of
from jaxmsm.data.checks import UnusableSeries
from jaxmsm.data.table import Table
from jaxmsm.errors import InputError, Message, captured
from jaxmsm.frames import as_pandas

# Keys of a DataFrame's `attrs`. Each holds one string, which pandas can copy for free, compare, and write to Parquet.


SPANNED = "spanned_rows"  # NaNs on dates that only other series have: a return spans them, so they are not steps
_WARNINGS = "reading_warnings"  # kept so that a report can repeat them


def record_spans(is_spanned: pd.DataFrame) -> str:
    """Encode which rows of each series a return spans, as a string for the `SPANNED` attribute."""
    index = is_spanned.index
    labels = index.as_unit("ns").asi8 if isinstance(index, pd.DatetimeIndex) else index.to_numpy(np.int64)
    steps = np.diff(labels, prepend=0)
    gaps = np.packbits(is_spanned.to_numpy().T, axis=1)
    return json.dumps({"names": list(is_spanned), "steps": _pack(steps), "gaps": _pack(gaps)})


def _pack(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes(), 1)).decode()


@lru_cache(maxsize=1)
def _unpack(record: str) -> tuple[pd.Index, dict[Hashable, np.ndarray]]:
    parts = json.loads(record)
    steps, gaps = (zlib.decompress(base64.b64decode(parts[key])) for key in ("steps", "gaps"))
    rows = np.frombuffer(gaps, np.uint8).reshape(len(parts["names"]), -1)
    return pd.Index(np.frombuffer(steps, np.int64).cumsum()), dict(zip(parts["names"], rows, strict=True))


class _Spans:
    """These are the NaNs that the reader inserted to align a panel. Any other NaN is a missing return."""

    def __init__(self, record: str, index: pd.Index, dates: pd.DatetimeIndex | None) -> None:
        labels, self.gaps = _unpack(record)
        self.rows = labels.get_indexer(index if dates is None else dates.tz_localize(None).as_unit("ns").asi8)
        if (self.rows < 0).any() and len(index) == len(labels):
            self.rows = np.arange(len(labels))  # Relabelled, but whole.

    def _unpacked(self, bits: np.ndarray) -> np.ndarray:
        return np.unpackbits(bits).astype(bool)[self.rows] & (self.rows >= 0)

    def of(self, name: Hashable, returns: np.ndarray) -> Bool[np.ndarray, " T"]:
        """Mark them in one series."""
        absent = np.isnan(returns)
        if not absent.any():
            return absent
        if name in self.gaps:
            return absent & self._unpacked(self.gaps[name])
        # A renamed series is known by its gaps: the most that any one series of the panel explains.
        fitting = (found for found in map(self._unpacked, self.gaps.values()) if not (found & ~absent).any())
        return max(fitting, key=np.sum, default=np.zeros(len(returns), bool))


def keep_warnings(frame: pd.DataFrame, raised: Iterable[tuple[Sequence[str], Message]]) -> None:
    """Record each warning with the columns that it concerns, as one string, which pandas copies for free."""
    if entries := [(names, message.encode()) for names, message in raised]:
        frame.attrs[_WARNINGS] = json.dumps(entries)


def reading_warnings(returns: Any, name: Hashable | None = None) -> list[Message]:
    """List the warnings that a reader raised about one series, or without a `name`, about any."""
    record = returns.attrs.get(_WARNINGS, "[]") if isinstance(returns, pd.Series | pd.DataFrame) else "[]"
    return [Message.decode(entry) for names, entry in json.loads(record) if name is None or name in names]


def _warnings_by_name(panel: pd.DataFrame) -> dict[Hashable, list[Message]]:
    found = defaultdict(list)
    for names, entry in json.loads(panel.attrs.get(_WARNINGS, "[]")):
        for name in names:
            found[name].append(Message.decode(entry))
    return found


def as_series(returns: Any, checked: bool = True) -> pd.Series:
    """Copy returns to a float64 Series, so that later changes to the input cannot affect a result.

    `checked=False` leaves the order to a caller that knows more about the dates.
    """
    returns = as_pandas(returns)
    if isinstance(returns, pd.DataFrame) and returns.shape[1] == 1:
        returns = returns.iloc[:, 0]
    try:
        values = _floats(returns)
    except (TypeError, ValueError) as error:
        raise UnusableSeries(f"returns must be numbers ({error}). To read a file, use read_returns.") from error
    if values.ndim == 2 and values.shape[1] == 1:
        values = values[:, 0]
    if values.ndim != 1:
        raise UnusableSeries(f"returns must be one series; got shape {values.shape}. For several, use fit_many.")
    if not isinstance(returns, pd.Series):
        return pd.Series(values)
    dates = dates_of(returns.index)
    if checked:
        check_order(returns.index, dates)
    series = pd.Series(values, returns.index, name=returns.name)
    if SPANNED not in returns.attrs or not series.hasnans:
        return series
    return series[~_Spans(returns.attrs[SPANNED], series.index, dates).of(series.name, values)]


def as_column(values: Any) -> pd.Series:
    """Convert data that comes with the returns to a Series. A scalar becomes one row, and a boolean 0 or 1."""
    is_flag = pd.api.types.is_bool_dtype(getattr(values, "dtype", None))
    return as_series([values] if np.ndim(values) == 0 else values * 1.0 if is_flag else values, checked=False)


def _floats(returns: Any) -> np.ndarray:
    if getattr(getattr(returns, "dtype", None), "kind", "f") in "McmbUS":
        raise TypeError(f"got {returns.dtype}")
    if isinstance(returns, pd.Series | pd.DataFrame):
        return returns.to_numpy(float, copy=True, na_value=np.nan)
    return np.ma.array(returns, dtype=float, copy=True).filled(np.nan)


def _checked_panel(panel: Any) -> Any:
    panel = as_pandas(panel)
    if isinstance(panel, pd.DataFrame) and not panel.columns.is_unique:
        raise InputError(
            f"The panel has two columns named {panel.columns[panel.columns.duplicated()][0]!r}; rename one."
        )
    if not isinstance(panel, Mapping) and getattr(panel, "ndim", None) != 2:
        raise InputError(
            "panel must be a DataFrame, a mapping of names to series, or a 2-D array with a column per series."
        )
    if not (len(panel) if isinstance(panel, Mapping) else panel.shape[1]):
        raise InputError("The panel is empty; give at least one series.")
    return panel


def panel_members(panel: Any) -> dict[Hashable, Any]:
    panel = _checked_panel(panel)
    if isinstance(panel, pd.DataFrame | Mapping):
        return {name: as_pandas(panel[name]) for name in panel}
    return dict(enumerate(np.asanyarray(panel).T))


class Member(NamedTuple):
    """This is one series of a panel, as it came in."""

    table: Table  # of its returns alone, which has no rows if they could not be read
    error: UnusableSeries | None
    warnings: Sequence[Message]  # that a file's reader raised about it


def read_panel(panel: Any) -> dict[Hashable, Member]:
    """Copy each series of a panel, as `as_series` would. A table of numbers is copied and checked as one array."""
    panel = _checked_panel(panel)
    if type(panel) is np.ndarray and panel.dtype.kind in "fiu":
        panel = pd.DataFrame(panel, copy=False)
    if not isinstance(panel, pd.DataFrame):
        return {name: _member(name, given) for name, given in panel_members(panel).items()}

    is_number = np.array([kind.kind in "fiu" for kind in panel.dtypes])
    numbers, index = panel if is_number.all() else panel.loc[:, is_number], panel.index.copy(deep=True)
    rows = iter(np.array(numbers.to_numpy(float, na_value=np.nan).T, order="C"))
    try:
        check_order(index, dates := dates_of(index))
    except UnusableSeries:
        is_number[:] = False
    spans = _Spans(panel.attrs[SPANNED], index, dates) if SPANNED in panel.attrs and is_number.any() else None
    raised = _warnings_by_name(panel)

    members = {}
    for name, is_whole in zip(panel, is_number, strict=True):
        if not is_whole:
            members[name] = _member(name, panel[name])
            continue
        table = Table(name, index, next(rows))
        if spans is not None and (spanned := spans.of(name, table.returns)).any():
            table = Table(name, index[~spanned], table.returns[~spanned])
        members[name] = Member(table, None, raised.get(name, ()))
    return members


def _member(name: Hashable, given: Any) -> Member:
    try:
        series = as_series(given)
    except UnusableSeries as error:
        return Member(Table.of(pd.Series(dtype=float, name=name)), error, ())
    return Member(Table(name, series.index, series.to_numpy()), None, reading_warnings(given, name))


@contextmanager
def about(name: Hashable) -> Iterator[None]:
    """Add the name of a panel's series to the errors and warnings raised in this context."""
    try:
        with captured(series=str(name)):
            yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
