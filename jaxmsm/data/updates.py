"""Join new returns to a fit's: drop those that it has, check that the rest continue it, and label them alike."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from pandas.tseries.api import guess_datetime_format

from jaxmsm.data.calendar import Calendar, check_order, dates_of, is_ordinal
from jaxmsm.data.checks import check_finite, stale_prices
from jaxmsm.data.series import as_series
from jaxmsm.data.table import Table, last_rows
from jaxmsm.data.vocabulary import fold, subject_of
from jaxmsm.errors import DataWarning, InputError, emit, silenced, warn
from jaxmsm.frames import as_pandas
from jaxmsm.text import describe_date

Values = Float[np.ndarray, " _n"]

# As shares of a typical return: what rounded or readjusted prices explain, and what no revision does.
_ROUNDING, _ANOTHER_SERIES = 0.02, 0.25
_RECENT = 250
# Percent and fractions differ by 100. Markets have fallen quiet by 7, and stayed wild by 15 for a few days.
_QUIETEST, _WILDEST = 15, 20
_SHORT_RUN = 3

# How far back the checks look, so that an update's cost ignores the length of the history.
_MEMORY = 1000


def check_name(known: Hashable, given: Hashable) -> None:
    """Warn if the new returns are named after another asset. Titles such as "Close" name none."""
    subjects = [fold(subject_of(name)) if isinstance(name, str) else "" for name in (known, given)]
    first, second = ("" if subject.startswith("column ") else subject for subject in subjects)
    if first and second and first != second:
        warn(
            "other_name",
            DataWarning,
            "The fit is of {known!r}, but the new returns are named {given!r}, and share no dates that show them to "
            "be one series. If they are, rename them.",
            known=known,
            given=given,
        )


def _root_mean_square(values: Values) -> float:
    present = values[~np.isnan(values)]
    return float(np.sqrt(np.mean(present**2))) if len(present) else 0.0


def disagreement(known: Values, given: Values, history: Values) -> Values:
    """Compute the absolute difference of each pair of returns, relative to a typical return."""
    return np.abs(known - given) / (max(_root_mean_square(known), _root_mean_square(history[-20:])) or 1.0)


def agree(known: Values, given: Values, history: Values) -> bool:
    gaps = disagreement(known, given, history)
    return bool(np.isfinite(gaps).any() and np.nanmax(gaps) <= _ROUNDING)


def check_shared(known: Values, given: pd.Series, history: Values) -> None:
    """Warn or raise if new returns differ from the fit's. `given` is labelled by the dates that both have."""
    gaps = disagreement(known, given.to_numpy(), history)
    if not (gaps > _ROUNDING).any():
        return
    worst = int(np.nanargmax(gaps))
    example = (
        f"on {describe_date(given.index[worst])} the fit has {known[worst]:.6g} and the new returns have "
        f"{given.iloc[worst]:.6g}"
    )
    differing = int((gaps > _ROUNDING).sum())
    # One revised value among many that agree is still the same series.
    if _root_mean_square(gaps) <= _ANOTHER_SERIES or 4 * differing <= np.isfinite(gaps).sum():
        warn(
            "returns_revised",
            DataWarning,
            "{count:,} of the {shared:,} shared dates were revised: {example}. The fit keeps its own; fit again to use "
            "the revisions.",
            count=differing,
            shared=len(gaps),
            example=example,
        )
        return
    ratio = _root_mean_square(given.to_numpy()) / (_root_mean_square(known) or np.inf)
    rescaled = ratio > 0 and 1.9 < abs(np.log10(ratio)) < 2.1
    cause = "They are in other units: percent against fractions" if rescaled else "Is this another series"
    raise InputError(
        f"The new returns differ from the fit's on the dates that they share: {example}. {cause}"
        f"{'.' if rescaled else '?'} If the data was revised, fit again."
    )


def repeated_count(history: Values, new: Values) -> int:
    """Count the leading new values that repeat the end of the history, judging by the values alone."""
    present = np.flatnonzero(np.abs(history) > 0)
    if not len(present):
        return 0
    last = present[-1]
    for match in np.flatnonzero(np.isclose(new, history[last], rtol=1e-9, atol=0))[::-1][:50]:
        shared = min(match, last) + 1
        run = new[match + 1 - shared : match + 1]
        moves = np.unique(run[np.abs(run) > 0])
        # Round values can recur by coincidence.
        is_distinctive = len(moves) >= 5 or (np.abs(moves - moves.round(8)) > 1e-13).any()
        if is_distinctive and np.allclose(
            run, history[last + 1 - shared : last + 1], rtol=1e-9, atol=0, equal_nan=True
        ):
            return int(min(len(new), match + len(history) - last))
    return 0


def check_units(history: Values, new: Values) -> None:
    """Warn if the new returns seem to be in other units. Very few are also tested with those just before."""
    before, after = (np.abs(values[np.abs(values) > 0]) for values in (history, new))
    if len(before) < 20 or not len(after):
        return
    usual = sorted((np.median(before), np.median(before[-_RECENT:])))
    for sizes in map(np.sort, (after, np.append(before, after)[-max(_SHORT_RUN, len(after)) :])):
        count = len(sizes)
        middle, large = sizes[(count - 1) // 2], sizes[int(np.ceil(0.8 * (count - 1)))]
        # The probability that a market four times calmer than usual moves so little, every time.
        probability = min(1.0, 2 * large / usual[0]) ** count
        small = count > 1 and probability < 2e-3 and np.median(sizes) < usual[0] / _QUIETEST
        if small or middle > usual[1] * _WILDEST * 12 ** (1 / count**2):
            warn(
                "other_units",
                DataWarning,
                "The new returns are typically {size:.3g} in size, against {usual:.3g} in the fit. Unless the market "
                "really did that, they are in other units: {cause}.",
                size=np.median(sizes),
                usual=usual[not small],
                cause="fractions where the fit has percent" if small else "percent for fractions, or prices",
            )
            return


class NothingNew(InputError):
    """The fit has every one of the returns already."""


class Continuation(NamedTuple):
    returns: pd.Series  # those that the history lacks
    replaces: int = 0  # of the history's last rows, which were missing, and whose returns have come late


def as_new_returns(given: Any) -> pd.Series:
    given = as_pandas(given)
    return as_series([given] if np.ndim(given) == 0 else given, checked=False)


def continuation(history: Sequence[Table], new_returns: Any, zeros: str = "keep") -> Continuation:
    """Find which of the new returns a history lacks, and check them. `zeros` is how the fit scores a zero."""
    later = as_new_returns(new_returns)
    if later.empty:
        return Continuation(later)
    check_finite(later.to_numpy())
    earlier = last_rows(history, _MEMORY + len(later)).series
    known, given = _dates_of_both(earlier.index, later.index)
    if known is not None and given is not None:
        (fresh, replaces), proven = _by_date(earlier, later, known, given)
    else:
        (fresh, replaces), proven = _by_label(earlier, later, known, getattr(history[0].index, "freq", None))

    if not proven:
        check_name(earlier.name, later.name)
    check_units(earlier.to_numpy(), fresh.to_numpy())
    stale = stale_prices(np.r_[earlier, fresh], only_at_end=True) or stale_prices(fresh.to_numpy())
    if stale and zeros != "missing":
        emit(stale)
    alike = fresh.index.nlevels == earlier.index.nlevels
    names = earlier.index.names if alike else fresh.index.names
    return Continuation(fresh.rename(earlier.name).rename_axis(names), replaces)


def continued(returns: pd.Series, new_returns: Any) -> pd.Series:
    """Extend a series by those of the new returns that it lacks."""
    later, replaces = continuation([Table.of(returns)], new_returns)
    return returns.copy() if later.empty else pd.concat([returns.iloc[: len(returns) - replaces], later])


def _holds_text(index: pd.Index) -> bool:
    return index.nlevels == 1 and index.dropna().inferred_type == "string"


def _dates_of_both(known: pd.Index, given: pd.Index) -> tuple[pd.DatetimeIndex | None, pd.DatetimeIndex | None]:
    dates = dates_of(known)
    if dates is not None and dates.isna().all():
        return dates, None
    if dates is not None and _holds_text(known) and _holds_text(given):
        # Together, so that the fit's dates settle the order of day and month.
        both = dates_of(known.append(given))
        if both is not None and both[len(known) :].notna().any():
            return both[: len(known)], both[len(known) :]
    return dates, dates_of(given)


def _count_seen_and_replaced(
    history: Float[np.ndarray, " T"], rows: Int[np.ndarray, " n"], given: pd.Series
) -> tuple[int, int]:
    """Count the given returns that the fit already has, and the last rows of the fit that the rest replace.

    `rows` places each in the history, or is -1. A late return is taken only if the fit has seen none after it: an
    earlier gap may be one that the user made, as for a split.
    """
    present = np.flatnonzero(~np.isnan(history))
    is_lacking = given.notna().to_numpy() & ((rows < 0) | np.isnan(history[rows]))
    is_awaited = is_lacking & (rows > present.max(initial=0))
    seen = int(is_awaited.argmax()) if is_awaited.any() else len(given)
    dropped = given.iloc[:seen][(is_lacking & (given != 0).to_numpy())[:seen]]
    if len(dropped):
        warn(
            "returns_too_late",
            DataWarning,
            "The fit has no return for {count:,} of the earlier dates that the new returns cover, such as {date}, "
            "where they have {value:.6g}. It goes on without them; fit again to use them.",
            count=len(dropped),
            date=describe_date(dropped.index[-1]),
            value=dropped.iloc[-1],
        )
    return seen, len(history) - int(rows[seen]) if is_awaited.any() else 0


def _by_date(
    earlier: pd.Series, later: pd.Series, known: pd.DatetimeIndex, given: pd.DatetimeIndex
) -> tuple[Continuation, bool]:
    """Find the new returns by date, and say whether shared values prove that they continue this series."""
    if given.hasnans:
        raise InputError(f"The new return at position {given.isna().argmax()} has no date; give all or none a date.")
    calendar = Calendar(known.dropna())
    history = earlier.to_numpy()
    given = calendar.in_own_zone(given)
    check_order(later.index, given)
    calendar.check_spacing(given)
    old_keys = calendar.keys(calendar.dates)
    new_keys = calendar.keys(given)
    seen = int(np.sum(new_keys <= old_keys[-1]))
    places = pd.Series(np.flatnonzero(known.notna()), old_keys)
    rows = places[~places.index.duplicated(keep="last")].reindex(new_keys[:seen], fill_value=-1).to_numpy()
    shared = np.where(rows >= 0, history[rows], np.nan)
    overlap = pd.Series(later.to_numpy()[:seen], given[:seen])
    again = overlap[np.isfinite(shared)]
    check_shared(shared[np.isfinite(shared)], again, history)
    seen, replaces = _count_seen_and_replaced(history, rows, overlap.where(new_keys[:seen] >= old_keys[0]))
    undated = history[len(known) - int(known.notna()[::-1].argmax()) :]
    if len(undated) and seen < len(later) and not replaces:
        after = later.to_numpy()[seen : seen + len(undated)]
        if agree(undated[: len(after)], after, history):
            seen += len(after)
        elif seen or calendar.steps_to(given) < len(undated) + 0.5:
            raise InputError(
                f"The fit has {len(undated)} undated returns after {describe_date(calendar.dates[-1])}, and the new "
                "ones give other values for those dates. Pass only later ones, or fit again."
            )
    if seen == len(later):
        raise NothingNew(
            f"The new returns end at {describe_date(given[-1])}, but the fit already runs to "
            f"{describe_date(calendar.dates[-1])}; pass later ones."
        )
    if not len(again) and not replaces:
        calendar.check_join(given[seen:], len(undated))
    fresh = later.iloc[seen:]
    both_text = _holds_text(earlier.index) and _holds_text(later.index)
    if not both_text and not 1 < earlier.index.nlevels == later.index.nlevels:
        fresh = fresh.set_axis(_labels_like(earlier.index, given[seen:], calendar.dates[-1]))
    return Continuation(fresh, replaces), bool((again.abs() > 0).any())


def _labels_like(index: pd.Index, dates: pd.DatetimeIndex, last: pd.Timestamp) -> pd.Index:
    """Convert dates to the type and format of `index`, whose last label has the date `last`."""
    if isinstance(index, pd.DatetimeIndex):
        return dates
    if isinstance(index, pd.PeriodIndex):
        return dates.to_period(index.freq)
    if isinstance(index, pd.MultiIndex):
        levels = [index.get_level_values(level) for level in range(index.nlevels)]
        return pd.MultiIndex.from_arrays(
            [x[-1:].repeat(len(dates)) if dates_of(x) is None else _labels_like(x, dates, last) for x in levels]
        )
    label = index.dropna()[-1]
    if isinstance(label, str):
        with silenced():
            guesses = [guess_datetime_format(label, dayfirst=first) for first in (False, True)]
        pattern = next((guess for guess in guesses if guess and last.strftime(guess) == label), None)
        return dates.astype(str) if pattern is None else dates.strftime(pattern)
    if index.dtype.kind in "iu":
        return dates.strftime("%Y%m%d").astype(int)
    return pd.Index(dates.to_pydatetime() if hasattr(label, "hour") else dates.date, dtype=object)


def _by_label(
    earlier: pd.Series, later: pd.Series, known: pd.DatetimeIndex | None, step: Any
) -> tuple[Continuation, bool]:
    """Find the new returns by label, when either side has no dates. `step` is the fit's date frequency, if any."""
    old, new, history = earlier.index, later.index, earlier.to_numpy()
    check_order(new, dates_of(new))
    comparable = known is None and is_ordinal(old) and new.dtype.kind == old.dtype.kind and old.is_unique
    # Labels from 0 or 1 are what any fresh series gets, so they place nothing.
    placed = comparable and not (new.dtype.kind in "iu" and new[0] in (0, 1))
    seen = replaces = 0
    if placed and new[0] <= old[-1]:
        rows = old.get_indexer(new)
        shared = history[rows[rows >= 0]]
        are_gaps = len(shared) > 0 and np.isnan(shared).all()
        if are_gaps or agree(shared, later.to_numpy()[rows >= 0], history):
            count = int(np.sum(new <= old[-1]))
            seen, replaces = _count_seen_and_replaced(history, rows[:count], later.where(new >= old[0]).iloc[:count])
        else:
            placed = False
            warn(
                "labels_overlap",
                DataWarning,
                "The new returns are labelled from {first}, and the fit has other values up to {last}. They are taken "
                "as later returns; pass an array if they are.",
                first=new[0],
                last=old[-1],
            )
        if seen == len(later):
            raise NothingNew(
                f"The new returns end at {new[-1]}, but the fit already runs to {old[-1]}; pass later ones."
            )
    elif not placed and (seen := repeated_count(history, later.to_numpy())):
        message = "The first {count:,} of the new returns repeat the fit's last, so they were left out."
        warn("returns_repeated", DataWarning, message, count=seen)
    fresh = later.iloc[seen:]
    if placed or fresh.empty:
        return Continuation(fresh, replaces), bool(seen)
    return Continuation(fresh.set_axis(_next_labels(old, fresh.index, known, step))), bool(seen)


def _next_labels(old: pd.Index, given: pd.Index, known: pd.DatetimeIndex | None, step: Any) -> pd.Index:
    count = len(given)
    if known is None:
        return pd.RangeIndex(old[-1] + 1, old[-1] + 1 + count) if old.dtype.kind in "iu" else given
    if isinstance(old, pd.PeriodIndex) and old[-1] is not pd.NaT:
        return pd.period_range(old[-1], periods=count + 1)[1:]
    if isinstance(old, pd.DatetimeIndex) and step is not None and old[-1] is not pd.NaT:
        dates = pd.date_range(old[-1], periods=count + 1, freq=step, unit=old.unit)
        return dates[dates > old[-1]][:count]
    # Without a frequency the new dates are unknown, and a missing label says so.
    if isinstance(old, pd.MultiIndex):
        return pd.MultiIndex(old.levels, np.full((old.nlevels, count), -1))
    return pd.Index([None] * count, dtype="Int64" if old.dtype.kind in "iu" else old.dtype)
