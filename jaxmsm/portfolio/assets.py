"""Put several assets' returns on one calendar, and check that their rows can be compared."""

import re
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float, Int

from jaxmsm.data.calendar import Calendar, dates_of, is_ordinal, step_ends
from jaxmsm.data.checks import sparse_spacing
from jaxmsm.data.series import panel_members
from jaxmsm.data.table import Table
from jaxmsm.errors import DataWarning, InputError, Message, warn
from jaxmsm.frames import as_pandas
from jaxmsm.text import describe_date, listing

_MIN_SHARED = 10
_SLACK_DAYS = 4  # a long weekend
# Two assets must share this fraction of their returns in a common period. Different holidays leave far more.
_MIN_SHARED_FRACTION = 0.3


class Aligned(NamedTuple):
    index: pd.Index
    rows: Mapping[Hashable, Int[np.ndarray, " own"]]  # where each asset's own dates lie in it

    def table(self, columns: Mapping[Hashable, Any]) -> Float[np.ndarray, "T N"]:
        values = np.full((len(self.index), len(self.rows)), np.nan)
        for position, (name, rows) in enumerate(self.rows.items()):
            values[rows, position] = columns[name]
        return values


def _keys(name: Hashable, index: pd.Index) -> pd.Index:
    """Build keys that are equal for the same day on two exchanges, whatever their time zones."""
    dates = dates_of(index)
    keys = index if dates is None or dates.hasnans else Calendar(dates).keys(dates)
    if (dates is None and not is_ordinal(index)) or keys.hasnans or not keys.is_unique:
        raise InputError(f"{name} cannot be matched with the other assets: give each of its returns a date of its own.")
    if isinstance(keys, pd.DatetimeIndex):
        return (keys if keys.tz is None else keys.tz_convert("UTC")).as_unit("ns")
    return keys


def align(members: Mapping[Hashable, pd.Series | Table]) -> Aligned:
    """Find the union of the assets' dates. Each date takes its label from the first asset that has it."""
    indexes = {name: series.index for name, series in members.items()}
    first, *others = indexes.values()
    if all(first.equals(index) for index in others):
        return Aligned(first, dict.fromkeys(members, np.arange(len(first))))
    keys = {name: _keys(name, index) for name, index in indexes.items()}
    kinds = {str(own.dtype): name for name, own in keys.items()}
    if len(kinds) > 1:
        raise InputError(
            f"{listing(list(kinds.values()))} differ in their spacing or kind of dates; give all the same."
        )
    head, *later = keys.values()
    codes, ordered = head.append(later).factorize(sort=True)
    earliest = np.unique(codes, return_index=True)[1]
    if len({str(index.dtype) for index in indexes.values()}) == 1:
        labels = first.append(others)[earliest]
    else:
        labels = ordered.to_timestamp() if isinstance(ordered, pd.PeriodIndex) else ordered
    return Aligned(labels, {name: ordered.get_indexer(own) for name, own in keys.items()})


def rows_among(dates: pd.Index, series: Table) -> Int[np.ndarray, " own"]:
    """Find where a series' rows lie among a portfolio's dates. One that they lack gives -1."""
    if dates[: len(series)].equals(series.index):
        return np.arange(len(series))
    aligned = align({"The portfolio": pd.Series(0.0, dates), "The market": series})
    places = np.full(len(aligned.index), -1)
    places[aligned.rows["The portfolio"]] = np.arange(len(dates))
    return places[aligned.rows["The market"]]


def _edge_of(label: Any, days: pd.DatetimeIndex, is_last: bool) -> Any:
    """Turn a month or a year into the first or the last of its days that some dates cover. Leave any other label."""
    if isinstance(label, str) and re.fullmatch(r"(19|20)\d\d(-0[1-9]|-1[0-2]|Q[1-4])?", label):
        label = pd.Period(label)
    if not isinstance(label, pd.Period):
        return label
    first, last = max(label.start_time, days[0]), min(label.end_time.normalize(), days[-1])
    return label.start_time if first > last else last if is_last else first


def rows_before(index: pd.Index, label: Any, what: str, inclusive: bool) -> int:
    """Count a portfolio's rows before a date, or up to and including it. One well outside them is refused."""
    dates = dates_of(index)
    if dates is None or dates.hasnans:
        if label not in index or not index.is_unique:
            raise InputError(f"The returns have no dates, so {what} must be one of their labels; got {label!r}.")
        return int(index.get_loc(label)) + inclusive

    label = _edge_of(label, dates.tz_localize(None).normalize(), inclusive)
    given = dates_of(pd.Index([label])) if np.ndim(label) == 0 else None
    if given is None or given.hasnans:
        raise InputError(f"{what} must be a date such as '2020-03-16'; got {label!r}.")
    spacing = Calendar(dates[-1000:])
    is_instant = spacing.period is None and given[0] != given[0].normalize()
    moment = (spacing.in_own_zone(given) if is_instant and given.tz else given).tz_localize(None)[0]
    ends = step_ends(index, dates)
    if spacing.period == "W":
        # A week's last return is Friday's.
        ends -= pd.to_timedelta((ends.day_of_week.to_numpy() - 4).clip(0), "D")
    slack = pd.Timedelta(days=max(_SLACK_DAYS, spacing.typical_days))
    if not ends[0] - slack <= moment <= ends[-1].normalize() + slack:
        raise InputError(
            f"{what} is {describe_date(moment)}, outside the portfolio's dates, which run from "
            f"{describe_date(index[0])} to {describe_date(index[-1])}."
        )
    if not is_instant:
        ends, moment = ends.normalize(), moment.normalize()
    return int(np.sum(ends <= moment if inclusive else ends < moment))


def match_names(
    what: str, given: Sequence[tuple[Hashable, Any]], names: Sequence[Hashable], lack: str
) -> dict[Hashable, Any]:
    """Key values by the assets' names, which are also matched as text, as a file or a command line gives them."""
    known: dict[Hashable, Hashable] = {str(name): name for name in names} | {name: name for name in names}
    if unknown := [label for label, _ in given if label not in known and str(label) not in known]:
        raise InputError(f"The {what} name {listing(unknown)}, with {lack}. The assets are {listing(names)}.")
    found = [known[label if label in known else str(label)] for label, _ in given]
    if repeated := [name for name, count in Counter(found).items() if count > 1]:
        raise InputError(f"The {what} name {listing(repeated)} twice.")
    return dict(zip(found, (value for _, value in given), strict=True))


def given_members(new_rows: Any, names: Sequence[Hashable]) -> dict[Hashable, Any]:
    """Split new rows into the later returns of each asset that has any."""
    new_rows = as_pandas(new_rows)
    if isinstance(new_rows, list | tuple | Mapping) and not new_rows:
        return {}
    if isinstance(new_rows, pd.Series):
        # One row of a table, as `frame.iloc[-1]` gives.
        new_rows = new_rows.to_frame().T
    elif not hasattr(new_rows, "items") and np.ndim(new_rows) in (1, 2):
        values = np.atleast_2d(new_rows)
        if values.shape[1] != len(names):
            raise InputError(f"The new rows have {values.shape[1]} columns, for {len(names)} assets.")
        new_rows = dict(zip(names, values.T, strict=True))
    return match_names("new rows", list(panel_members(new_rows).items()), names, "no model in this portfolio")


def new_members(
    members: Mapping[Hashable, Any], names: Sequence[Hashable], failed: Sequence[Hashable]
) -> dict[Hashable, Any]:
    """Give the new returns of the fitted assets. Unless they have dates, one with no column is missing beside them."""
    given = {name: member for name, member in members.items() if name not in failed}
    if not members:
        return {}
    if not given:
        raise InputError("The new rows have no asset with a fitted model.")
    sizes = {np.size(member) for member in given.values()}
    if len(sizes) > 1 and not all(hasattr(member, "iloc") for member in given.values()):
        raise InputError("The new returns differ in length; give them dates, or mark the missing ones with NaN.")
    like = max(given.values(), key=np.size)
    if not np.size(like) or (hasattr(like, "iloc") and dates_of(like.index) is not None):
        return given
    if absent := [name for name in names if name not in members and name not in failed]:
        message = "The new rows have no returns for {names}, which are missing on those dates."
        warn("assets_absent", DataWarning, message, names=absent)
    gaps = pd.Series(np.nan, like.index) if hasattr(like, "iloc") else np.full(np.size(like), np.nan)
    return given | dict.fromkeys(absent, gaps)


def check_overlap(returns: pd.DataFrame) -> None:
    seen = returns.notna().to_numpy()
    shared = (seen & (seen.sum(1) > 1)[:, None]).sum(0)
    if len(shared) > 1 and shared.min() < _MIN_SHARED:
        raise InputError(
            f"{returns.columns[shared.argmin()]} shares {shared.min()} dates with the other assets, too few to tell "
            "its correlations. Put one date's returns in one row, or leave it out."
        )


def calendar_warnings(returns: pd.DataFrame) -> Iterator[Message]:
    """Yield a warning if the assets' dates line up too badly for the joint risk to be right."""
    names, seen = returns.columns, returns.notna().to_numpy()
    alive = np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1]
    counts = seen.T.astype(np.float32)
    shared, while_alive = counts @ counts.T, counts @ alive.astype(np.float32)
    at_once = np.minimum(while_alive, while_alive.T)
    interleaved = (at_once >= 2 * _MIN_SHARED) & (shared < _MIN_SHARED_FRACTION * at_once)
    count, groups = scipy.sparse.csgraph.connected_components(shared >= _MIN_SHARED)

    if interleaved.any():
        first, second = np.argwhere(interleaved)[0]
        yield Message(
            "dates_interleaved",
            DataWarning,
            "{first} and {second} have returns in the same period, but share only {count:.0f} rows, so their "
            "correlation is unknown and the risk is wrong. Put one date's returns in one row: give all the same time "
            "of day and zone, as index.normalize() does.",
            first=names[first],
            second=names[second],
            count=shared[first, second],
        )
    elif count > 1:
        yield Message(
            "dates_disjoint",
            DataWarning,
            "{first} share too few dates with {second} to tell their correlations, so the risk of holding both groups "
            "is wrong. Give them a common period.",
            first=list(names[groups == 0]),
            second=list(names[groups != 0]),
        )
    elif sparse := {name: step for name, own in zip(names, seen.T, strict=True) if (step := sparse_spacing(own))}:
        yield Message(
            "spacing_differs",
            DataWarning,
            "The spacing of {names} differs from the other assets': a return every {spacing} rows, each taken to cover "
            "one. That overstates its risk and understates its correlations. Sum all the returns to one spacing, or "
            "leave it out.",
            names=list(sparse),
            spacing=next(iter(sparse.values())),
        )
