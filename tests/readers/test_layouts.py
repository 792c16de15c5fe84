"""Test tables that are not a row per date under plain titles. Every input is made here."""

import bz2
import calendar
import io
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmsm
from jaxmsm.data.series import as_series
from jaxmsm.errors import InputError

seeds = st.integers(0, 999)


def prices(seed, dates, start=80):
    walk = np.random.default_rng(seed).normal(0, 0.012, len(dates)).cumsum()
    return pd.Series(start * np.exp(walk), pd.DatetimeIndex(dates, name="Date")).round(2)


DAYS = pd.bdate_range("2021-01-04", periods=90)
CLOSE = prices(0, DAYS)


def read(content, **options):
    content = content if isinstance(content, str) else content.to_csv()
    return jaxmsm.read_returns(io.StringIO(content), **options)


def assert_is(returns, levels):
    expected, found = 100 * np.log(levels).diff().iloc[1:], as_series(returns)
    assert list(found.index.normalize()) == list(expected.index)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.slow
@given(
    seed=seeds,
    header=st.sampled_from(
        ["titles", "name over dates", "name over prices", "name as the dates' title", "with volume"]
    ),
    gap=st.booleans(),
    spelling=st.sampled_from(["%Y-%m-%d", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d"]),
    newest_first=st.booleans(),
)
def test_each_price_goes_with_its_own_dates(seed, header, gap, spelling, newest_first):
    rng, blocks, truth = np.random.default_rng(seed), [], {}
    for number, name in enumerate(["AAA", "BBB", "CCC"]):
        truth[name] = own = prices(
            seed + number, DAYS[rng.integers(20) :][rng.random(90)[: 90 - 20].argsort()[:60]].sort_values()
        )
        rows = [[f"{date:{spelling}}", price] for date, price in own.items()][:: -1 if newest_first else 1]
        top = {
            "titles": [["Date", name]],
            "name over dates": [[name, ""], ["Date", "PX_LAST"]],
            "name over prices": [["", name], ["Date", "Close"]],
            "name as the dates' title": [[name, ""]],
            "with volume": [[name, "", ""], ["Date", "Close", "Volume"]],
        }[header]
        rows = [[*row, rng.integers(1e5, 1e7)][: len(top[0])] for row in rows[: 60 - 9 * (number == seed % 3)]]
        truth[name] = own.iloc[len(own) - len(rows) :] if newest_first else own.iloc[: len(rows)]
        blocks += [pd.DataFrame(top + rows, dtype=object), *[pd.DataFrame([""])] * gap]
    if header == "name as the dates' title" and spelling == "%Y%m%d":
        return  # Nothing marks those digits as dates.
    frame = read(pd.concat(blocks, axis=1).to_csv(index=False, header=False))
    assert list(frame) == list(truth)
    for name, levels in truth.items():
        assert_is(frame[name], levels)


def test_a_second_date_that_only_describes_the_row_splits_nothing():
    later = (DAYS + pd.offsets.BDay(2)).strftime("%F")
    for table in (
        pd.DataFrame({"Close": CLOSE, "Settlement date": later, "Volume": np.arange(90) % 7 * 1000 + 10}),
        pd.DataFrame({"Close": CLOSE, "Expiry": "2021-12-17", "Strike": 80}),
    ):
        assert_is(read(table), CLOSE)


def test_a_bad_cell_among_several_calendars_is_named_by_its_date():
    rows = [
        f"{day:%F},{CLOSE[day]},{day + pd.Timedelta(days=7):%F},{CLOSE[day] if n != 5 else 'x'}"
        for n, day in enumerate(DAYS)
    ]
    with pytest.raises(InputError, match="Row dated 2021-01-18, column 'B'"):
        read("Date,A,Date,B\n" + "\n".join(rows))


MONTHS = [list(calendar.month_abbr[1:]), list(calendar.month_name[1:]), [f"{n}月" for n in range(1, 13)]]
MONTHS += [["Jan", "Feb", "Mär", "Apr", "Mai", "Jun", "Jul", "Aug", "Sep", "Okt", "Nov", "Dez"], list(range(1, 13))]


def by_month(levels, keys, months):
    table = levels.groupby([*(getattr(levels.index, key.lower()) for key in keys), levels.index.month]).first()
    return table.unstack().set_axis(months, axis=1).rename_axis(keys)


@pytest.mark.parametrize("months", MONTHS)
def test_a_grid_of_months_is_one_series(months):
    daily, monthly = (
        prices(1, pd.bdate_range("2020", "2021-12-31")),
        prices(2, pd.date_range("2001", "2019-12", freq="MS")),
    )
    assert_is(read(by_month(daily, ["Year", "Day"], months)), daily)
    assert_is(read(by_month(monthly, ["Year"], months).assign(Annual=5.5)[::-1]), monthly)
    if isinstance(months[0], str):
        assert_is(read(by_month(monthly, ["Year"], months).reset_index().iloc[:, ::-1].to_csv(index=False)), monthly)
        assert_is(read(by_month(monthly, ["Year"], months).T.rename_axis("Month")), monthly)
        pages = [
            f"Rates in {year}\n{by_month(daily[year:year], ['Day'], months).to_csv()}" for year in ("2020", "2021")
        ]
        assert_is(read("\n".join(pages)), daily)


def test_a_grid_that_cannot_be_read_is_named():
    daily = prices(1, pd.bdate_range("2020", "2020-12-31"))
    weeks = pd.DataFrame(daily.to_numpy()[:250].reshape(-1, 5), daily.index[:250:5], calendar.day_abbr[:5])
    days = by_month(daily, ["Day"], MONTHS[0])
    for table, cause in ((days, "days by months, and no year"), (days.T, "months by days"), (weeks, "by weekdays")):
        with pytest.raises(InputError, match=cause):
            read(table)
    futures = pd.DataFrame({month: prices(n, DAYS) for n, month in enumerate(["Mar", "Jun", "Sep", "Dec"])})
    assert list(read(futures)) == ["Mar", "Jun", "Sep", "Dec"]


@pytest.mark.parametrize("titles", [["M1", "M2", "M3"], [f"Q{n}" for n in range(1, 6)], list(map(str, range(1, 32)))])
def test_numbered_series_are_no_calendar(titles):
    table = pd.DataFrame({title: prices(n, DAYS, 9 * n + 5) for n, title in enumerate(titles)})
    years = pd.Index(range(1930, 2020), name="Year")
    for labelled in (table, table.set_axis(years)) if len(titles) < 31 else [table]:
        assert list(read(labelled)) == titles


@given(
    title=st.sampled_from(["gvkey", "Firm", "銘柄", ""]),
    width=st.sampled_from([1, 4, 6]),
    by_date=st.booleans(),
    place=st.integers(0, 2),
)
def test_whole_numbers_that_tell_rows_apart_are_tickers(title, width, by_date, place):
    truth = {f"{code:0{width}d}": prices(code, DAYS) for code in (7, 2021, 9984)}
    table = pd.concat(truth, names=["code"]).rename("Close").reset_index()
    table = table.sort_values("Date", kind="stable") if by_date else table
    order = ["Date", "Close"]
    order.insert(place if title else min(place, 1), "code")
    frame = read(table[order].rename(columns={"code": title}).to_csv(index=False))
    assert list(frame) == list(truth)
    assert_is(frame.iloc[:, -1], truth[frame.columns[-1]])


def test_hours_are_no_tickers():
    table = pd.DataFrame({"Date": DAYS[:15].repeat(6), "Hour": np.tile(range(10, 16), 15), "Price": CLOSE.to_numpy()})
    with pytest.raises(InputError, match="same date"):
        read(table.to_csv(index=False))


@given(
    first=st.sampled_from(
        ["1900-01-01", "1962-01-02", "1969-11-03", "1970-01-01", "1971-06-01", "1973-01-02", "2021-01-04"]
    ),
    unit=st.sampled_from(["s", "ms", "us", "ns"]),
    title=st.sampled_from(["timestamp", "t", ""]),
    hour=st.sampled_from([0, 14.5]),
    newest_first=st.booleans(),
)
def test_epochs_of_any_age_are_dates(first, unit, title, hour, newest_first):
    levels = prices(3, pd.bdate_range(first, periods=150))
    counts = (levels.index + pd.Timedelta(hours=hour)).as_unit(unit).asi8
    table = levels.set_axis(pd.Index(counts, name=title)).rename("close")
    assert_is(read(table[::-1] if newest_first else table), levels)


def test_an_unknown_count_of_time_that_falls_is_refused():
    with pytest.raises(InputError, match="newest row came first"):
        read(CLOSE.set_axis(pd.Index(738_001 + np.arange(90), name="date")).rename("close")[::-1])


@pytest.mark.parametrize("price", ["Price", "Unit Price", "Close", "NAV per share"])
@pytest.mark.parametrize(
    "amount", ["Market Value", "Adj Mkt Value", "Closing Fund Value", "Market Capitalisation", "总市值"]
)
def test_the_value_of_all_the_units_is_no_price(price, amount):
    units = 12_000 * np.where(np.arange(90) < 40, 1, 2.2)
    assert_is(read(pd.DataFrame({amount: (CLOSE * units).round(2), price: CLOSE})), CLOSE)


@pytest.mark.parametrize(("other", "title"), [("VIX Close", "Return"), ("oil_price", "spx_ret"), ("Close", "log_ret")])
def test_returns_are_not_pushed_out_by_a_price_of_something_else(other, title):
    returns = (100 * np.log(CLOSE).diff()).round(4)
    with pytest.raises(InputError, match=f"Either '{other}' or '{title}'"):
        read(pd.DataFrame({title: returns, other: prices(5, DAYS, 20)}))
    for own in (returns, returns.shift(-1)):
        assert_is(read(pd.DataFrame({title: own, other: CLOSE})), CLOSE)


@pytest.mark.slow
@given(
    seed=seeds,
    titles=st.sampled_from(["{} Yr", "{}Y", "{} Month", "Bund {}J", "tenor_{}", "Zero {}"]),
    count=st.integers(3, 10),
    slope=st.floats(-0.05, 0.1),
)
def test_the_maturities_of_a_curve_are_no_bar(seed, titles, count, slope):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(90, 3)).cumsum(0) * [0.04, 0.02, 0.01] + [4, slope, 0]
    shape = np.linspace(-1, 1, count)
    curve = factors @ [1 + 0 * shape, shape * count / 2, shape**2] + rng.normal(0, 0.004, (90, count)).cumsum(0)
    table = pd.DataFrame(curve, CLOSE.index, [titles.format(n + 1) for n in range(count)]).round(3)
    assert list(read(f"# Exported: 2021-06-01\n{table.to_csv()}")) == list(table)


@pytest.mark.parametrize("level", range(1, 10))
def test_bzip2_at_every_level(level):
    assert_is(jaxmsm.read_returns(io.BytesIO(bz2.compress(CLOSE.to_csv().encode(), level))), CLOSE)


@pytest.mark.slow
def test_reading_in_threads_leaves_the_warning_filters_alone():
    def both(_):
        return jaxmsm.read_returns(io.StringIO(text), quiet=True), jaxmsm.read_realized(io.StringIO(text), quiet=True)

    text = pd.DataFrame({"High": 1.01 * CLOSE, "Low": 0.99 * CLOSE, "Close": CLOSE}).to_csv()
    both(0)
    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(both, range(24)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before
