"""Trading days and hours that the stamps do not show plainly."""

import numpy as np
import pandas as pd
import pytest
from conftest import TRUTH

import jaxmsm
from jaxmsm.errors import DataWarning
from jaxmsm.results.fit import fitted_of


def session(zone, opens, closes, step="30min"):
    """Bars of weekdays, through a change of the clock, each with the number of its trading day."""
    days = pd.bdate_range("2021-03-01", "2021-04-16")
    offsets = pd.timedelta_range(pd.Timedelta(hours=opens), pd.Timedelta(hours=closes), freq=step)
    times = pd.DatetimeIndex([day + offset for day in days for offset in offsets]).tz_localize(zone)
    return pd.Series(np.arange(len(days)).repeat(len(offsets)) ** 0.5, times), days


@pytest.mark.parametrize(
    "market",
    [
        ("Australia/Sydney", 10, 16),
        ("Pacific/Auckland", 10, 16.5),
        ("Asia/Tokyo", 8.5, 15),
        ("America/New_York", 4, 19.5),
        ("America/Chicago", -7, 15.5),
        ("Europe/London", 8, 16.5),
    ],
)
@pytest.mark.parametrize("shown", ["local", "UTC", "bare"])
def test_a_session_is_one_day_in_any_zone(market, shown):
    returns, days = session(*market)
    returns = {"local": returns, "UTC": returns.tz_convert("UTC"), "bare": returns.tz_convert(None)}[shown]
    found = jaxmsm.realized_variance(returns)
    assert list(found.index) == list(days)
    np.testing.assert_allclose(found, np.arange(len(days)) * len(returns) / len(days))


def test_sessions_that_no_rule_dates_are_flagged():
    day, night = session("Asia/Shanghai", 9, 15)[0], session("Asia/Shanghai", 21, 26.5)[0]
    with pytest.warns(DataWarning, match="split between two dates"):
        jaxmsm.realized_variance(pd.concat([day, night]).sort_index())


def seasonal(times, sizes):
    returns = pd.Series(np.random.default_rng(0).normal(0, sizes), times)
    return jaxmsm.fit(returns, k=3, seasonal=True, fixed=TRUTH)


@pytest.mark.parametrize(("before", "after"), [(16, 13), (13, 16)])
@pytest.mark.parametrize("since", ["2021-03-01", "2021-04-13", "2021-04-27"])
def test_forecasts_follow_new_trading_hours(before, after, since):
    times = pd.date_range("2021-01-04", "2021-05-01", freq="30min")
    times = times[(times.day_of_week < 5) & (times.hour >= 10) & (times.hour < np.where(times < since, before, after))]
    bars = 2 * (after - 10)
    volatility = seasonal(times, np.where(times.strftime("%R") == "10:00", 6, 1)).forecast(3 * bars).volatility
    assert np.flatnonzero(volatility.iloc[0] > 2.5 * volatility.iloc[0].median()).tolist() == [0, bars, 2 * bars]


def test_holidays_and_half_days_do_not_change_the_hours():
    times = pd.date_range("2020-10-01", "2021-01-05", freq="h")
    half, closed = times.strftime("%m%d").isin(["1224", "1231"]), times.strftime("%m%d").isin(["1225", "0101"])
    times = times[(times.day_of_week < 5) & ~closed & (times.hour >= 10) & (times.hour < np.where(half, 13, 16))]
    clock = fitted_of(seasonal(times, np.ones(len(times)))).states["seasonal"].clock
    upcoming = pd.to_datetime(clock.upcoming(30), unit="s")
    assert upcoming.day.tolist() == np.repeat([5, 6, 7, 8, 11], 6).tolist()


@pytest.mark.parametrize("loud", [9, 15, 21])
def test_each_of_a_days_openings_has_its_own_factor(loud):
    times = pd.date_range("2021-01-04", periods=4000, freq="h")
    times = times[times.hour.isin([9, 10, 11, 15, 16, 17, 21, 22, 23]) & (times.day_of_week < 5)]
    factors = seasonal(times, np.where(times.hour == loud, 5, 1)).seasonal_factor["2021-06-16":"2021-06-16"]
    np.testing.assert_allclose(factors, np.where(factors.index.hour == loud, 5, 1), rtol=0.3)
