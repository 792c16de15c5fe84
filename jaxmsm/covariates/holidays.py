"""The trading days ahead, from the weekends and yearly holidays that a series' own dates show."""

from itertools import product

import numpy as np
import pandas as pd
from dateutil.easter import easter

_YEARS_JUDGED, _LEAST_CLOSINGS, _TIMES_FOR_NEW = 12, 2, 3


def _rules(days: pd.DatetimeIndex) -> list[pd.Index]:
    """For each way of fixing a holiday, a number that a day shares with its like in other years."""
    easters = pd.DatetimeIndex([easter(year) for year in range(days.year.min(), days.year.max() + 1)])
    from_easter = (days - easters[days.year - days.year.min()]).days
    date, weekday = 100 * days.month + days.day, 10 * days.month + days.day_of_week
    return [
        date,
        10 * weekday + (days.day - 1) // 7,
        10 * weekday + (days.days_in_month - days.day) // 7,
        from_easter,
        10 * date + days.day_of_week,  # A date's holiday, moved off a weekend.
    ]


def trading_days_after(traded: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex:
    """A day is a holiday if the market has always been closed on its like, or was the last three times."""
    traded, last = traded.normalize(), traded[-1].normalize()
    weekdays = traded[-200:].day_of_week.unique() if len(traded) > 20 else range(5 if last.day_of_week < 5 else 7)
    first = max(traded[0], last - pd.DateOffset(years=_YEARS_JUDGED))
    days = pd.date_range(first, last + pd.Timedelta(days=8 * count // len(weekdays) + 21))
    days = days[days.day_of_week.isin(weekdays)]

    is_past, is_holiday = days <= last, np.zeros(len(days), bool)
    is_closed = ~days.isin(traded)
    for times, rule in product((len(days), _TIMES_FOR_NEW), _rules(days)):
        # A closing that another rule has explained is no evidence for this one.
        past = pd.DataFrame({"like": rule, "closed": is_closed, "unexplained": is_closed & ~is_holiday})[is_past]
        recent = past.groupby("like").tail(times).groupby("like")
        holds = recent["closed"].all() & (recent["unexplained"].sum() >= _LEAST_CLOSINGS)
        is_holiday |= rule.isin(holds.index[holds])
    return days[~is_past & ~is_holiday][:count]
