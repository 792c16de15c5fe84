"""Join new returns to a fit's history: drop what it already has, check the rest, and label it alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, Int, PyTree
from pandas.tseries.api import guess_datetime_format

from jaxmsm.analysis.intake import resemblance
from jaxmsm.analysis.intake.calendar import Calendar
from jaxmsm.analysis.intake.series import as_series
from jaxmsm.analysis.intake.timeline import check_order, dates_of, is_ordinal
from jaxmsm.errors import DataWarning, InputError, silenced, warn
from jaxmsm.estimation.gaps import stale_prices
from jaxmsm.estimation.sample import check_finite
from jaxmsm.frames import as_pandas
from jaxmsm.io.prices.series.conversion import describe_date

# How far back the checks look, so that an update's cost ignores the length of the history.
_MEMORY = 1000


class NothingNew(InputError):
    """The fit has every one of the returns already."""


class Continuation(NamedTuple):
    returns: pd.Series  # those that the history lacks
    replaces: int = 0  # of the history's last rows, which were missing, and whose returns have come late


class Observed(NamedTuple):
    returns: pd.Series
    given: Mapping[str, PyTree] = {}  # by keyword, what came with them: arrays with a row for each
    pending: Mapping[str, pd.DataFrame] = {}  # and dated tables that also speak of the steps after them

    def rows(self, chosen: Any) -> "Observed":
        return Observed(
            self.returns.iloc[chosen], jax.tree.map(lambda values: values[chosen], self.given), self.pending
        )


def _joined(pieces: Sequence[Observed]) -> Observed:
    given = jax.tree.map(lambda *parts: np.concatenate(parts), *(piece.given for piece in pieces))
    returns = pd.concat([piece.returns for piece in pieces]) if pieces[1:] else pieces[0].returns.copy()
    return Observed(returns, given, pieces[-1].pending)


@dataclass(frozen=True, eq=False)
class History:
    """A fit's data, in pieces so that an update need not copy them."""

    pieces: Sequence[Observed]

    @property
    def first(self) -> pd.Series:
        """The returns that were fitted, with any that came before a save."""
        return self.pieces[0].returns

    def whole(self) -> Observed:
        return _joined(self.pieces)

    def tail(self, count: int) -> Observed:
        parts: list[Observed] = []
        for piece in reversed(self.pieces):
            parts.insert(0, piece.rows(slice(-count, None)))
            if (count := count - len(piece.returns)) <= 0:
                break
        return _joined(parts) if parts[1:] else parts[0]

    def extended(self, later: Observed) -> Self:
        *earlier, last = self.pieces
        if earlier and len(last.returns) < _MEMORY:
            return type(self)((*earlier, _joined([last, later])))
        return type(self)((*earlier, last, later))

    def continuation(self, new_returns: Any, zeros: str = "keep") -> Continuation:
        """`zeros` is how the fit scores them."""
        later = as_new_returns(new_returns)
        if later.empty:
            return Continuation(later)
        check_finite(later.to_numpy())
        earlier = self.tail(_MEMORY + len(later)).returns
        known, given = _dates_of_both(earlier.index, later.index)
        if known is not None and given is not None:
            (fresh, replaces), proven = _by_date(earlier, later, known, given)
        else:
            (fresh, replaces), proven = _by_label(earlier, later, known, getattr(self.first.index, "freq", None))
        if not proven:
            resemblance.check_name(earlier.name, later.name)
        resemblance.check_units(earlier.to_numpy(), fresh.to_numpy())
        stale = stale_prices(np.r_[earlier, fresh], only_at_end=True) or stale_prices(fresh.to_numpy())
        if stale and zeros != "missing":
            warn(stale, DataWarning)
        alike = fresh.index.nlevels == earlier.index.nlevels
        names = earlier.index.names if alike else fresh.index.names
        return Continuation(fresh.rename(earlier.name).rename_axis(names), replaces)


def as_new_returns(given: Any) -> pd.Series:
    given = as_pandas(given)
    return as_series([given] if np.ndim(given) == 0 else given, checked=False)


def continued(returns: pd.Series, new_returns: Any) -> pd.Series:
    """The returns, with those of the new ones that they lack."""
    later, replaces = History([Observed(returns)]).continuation(new_returns)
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


def _late(history: Float[np.ndarray, " T"], rows: Int[np.ndarray, " n"], given: pd.Series) -> tuple[int, int]:
    """How many of these the fit has already, and how many of its last rows the others replace.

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
            f"The fit has no return for {len(dropped):,} of the earlier dates that the new returns cover, such as "
            f"{describe_date(dropped.index[-1])}, where they have {dropped.iloc[-1]:.6g}. It goes on without them; fit "
            "again to use them.",
            DataWarning,
        )
    return seen, len(history) - int(rows[seen]) if is_awaited.any() else 0


def _by_date(
    earlier: pd.Series, later: pd.Series, known: pd.DatetimeIndex, given: pd.DatetimeIndex
) -> tuple[Continuation, bool]:
    """The new rows, and whether shared values prove that they continue this series."""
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
    resemblance.check_shared(shared[np.isfinite(shared)], again, history)
    seen, replaces = _late(history, rows, overlap.where(new_keys[:seen] >= old_keys[0]))
    undated = history[len(known) - int(known.notna()[::-1].argmax()) :]
    if len(undated) and seen < len(later) and not replaces:
        after = later.to_numpy()[seen : seen + len(undated)]
        if resemblance.agree(undated[: len(after)], after, history):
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
    """Dates, written as `index` writes its own. `last` is the date of its last label."""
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
    """Like `_by_date`, when either side has no dates. `step` is the frequency of the fit's dates, if any."""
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
        if are_gaps or resemblance.agree(shared, later.to_numpy()[rows >= 0], history):
            count = int(np.sum(new <= old[-1]))
            seen, replaces = _late(history, rows[:count], later.where(new >= old[0]).iloc[:count])
        else:
            placed = False
            warn(
                f"The new returns are labelled from {new[0]}, and the fit has other values up to {old[-1]}. They are "
                "taken as later returns; pass an array if they are.",
                DataWarning,
            )
        if seen == len(later):
            raise NothingNew(
                f"The new returns end at {new[-1]}, but the fit already runs to {old[-1]}; pass later ones."
            )
    elif not placed and (seen := resemblance.repeated_count(history, later.to_numpy())):
        warn(f"The first {seen:,} of the new returns repeat the fit's last, so they were left out.", DataWarning)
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
