"""Which return reacts to an event: among a series' own steps, and those still to come."""

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.analysis.intake.calendar import Calendar
from jaxmsm.analysis.intake.timeline import dates_of
from jaxmsm.covariates.clock import MOST_OPENINGS, Clock, wall_seconds
from jaxmsm.covariates.holidays import trading_days_after
from jaxmsm.estimation.sample import UnusableSeries

Shares = Float[np.ndarray, "T columns"]
# Of an event whose timing is unknown, on each of its two possible returns.
_EITHER = 0.7
_DAY, _MONTH = pd.Timedelta(days=1), 30.4


def steps_of(past: pd.Series | None, later: pd.Series) -> pd.Series:
    """Whether each step has a return, by its local time. Later ones without dates get the next trading times."""
    dates = dates_of(later.index)
    known = dates if past is None else dates_of(past.index)
    if known is None or known.isna().all() or (past is None and known.hasnans):
        raise UnusableSeries(
            "events are matched by date, so the returns need dates; give a Series with an index of them."
        )

    undated = int(known.notna()[::-1].argmax())
    calendar = Calendar(known.dropna()[-1000:])
    local = known.dropna().tz_localize(None)
    if past is None:
        step = pd.offsets.BDay() if calendar.period == "D" else pd.Timedelta(days=calendar.typical_days)
        return pd.Series(np.r_[False, later.notna()], local.insert(0, local[0] - step))

    if dates is None or dates.hasnans:
        stamps = local.append(_following(calendar, local, undated + len(later)))
    else:
        stamps = local.append([_following(calendar, local, undated), calendar.in_own_zone(dates).tz_localize(None)])
    rows = past[known.notna()], past.iloc[len(past) - undated :], later
    return pd.Series(~np.isnan(np.concatenate(rows, dtype=float)), stamps)


def _following(calendar: Calendar, local: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    if not count:
        return local[:0]
    if calendar.period == "D" and calendar.typical_days < 2:
        return trading_days_after(local, count)
    if calendar.period in ("D", "W"):
        return local[-1] + pd.to_timedelta(calendar.typical_days * np.arange(1, count + 1), "D")
    if calendar.period is not None:
        months = round(calendar.typical_days / _MONTH) * np.arange(1, count + 1)
        later = pd.DatetimeIndex([local[-1] + pd.DateOffset(months=int(each)) for each in months])
        return later + pd.offsets.MonthEnd(0) if local[-1].day > 24 else later
    seconds = wall_seconds(local)
    return pd.to_datetime(Clock.of(seconds, MOST_OPENINGS).read(seconds)[2].upcoming(count), unit="s")


def reactions(events: pd.DataFrame, kinds: tuple[str, ...], steps: pd.Series) -> Shares:
    """A row for each step. One without a return, such as a holiday, passes its events on to the next."""
    rows = 1 + steps.to_numpy()[1:].nonzero()[0]
    # The step before the first return stands for all that came before, and takes no share.
    rows, calendar = np.r_[rows[:1] - 1, rows], Calendar(steps.index[-1000:])
    ends = calendar.ends(steps.index[rows])
    times = events.index
    timing = events["timing"].to_numpy()
    if calendar.period is None:
        early, late = times, times.where(times != times.normalize(), times + _DAY)
    else:
        weekday = pd.offsets.Day if calendar.period == "D" else pd.offsets.BDay
        early = times.normalize() + weekday(0)
        late = times.normalize() + weekday(1)
    first = ends.searchsorted(early, "right")
    second = ends.searchsorted(late, "right")

    is_either, columns = (timing == "unknown") & (first != second), []
    for kind in kinds:
        is_own = (events["event"] == kind).to_numpy()
        shares = np.zeros(len(rows) + 1)
        shares[np.r_[first[is_own & is_either], second[is_own & is_either]]] = _EITHER
        shares[np.where(timing == "after", second, first)[is_own & ~is_either]] = 1
        shares[0] = 0
        # The day after the first of two possible days is the second, which has its share already.
        columns += [shares[:-1], np.r_[0, shares][:-2] * (shares[:-1] == 0)]

    table = np.zeros((len(steps), len(columns)))
    table[rows] = np.column_stack(columns)
    return table
