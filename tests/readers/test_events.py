"""Test calendars of events, and implied volatility, as vendors and people write them."""

import io

import pandas as pd
import pytest

import jaxmsm
from jaxmsm.errors import InputError
from jaxmsm.readers import read_implied

DATES = ["2024-01-25", "2024-04-23", "2024-07-30"]
TIMINGS = ["after", "before", "unknown"]


def read(text, **options):
    return jaxmsm.read_events(io.BytesIO(text.encode()), **options)


@pytest.mark.parametrize(
    "text",
    [
        "ticker,date,timing\nA,2024-01-25,after\nA,2024-04-23,before\nA,2024-07-30,unknown\n",
        "Symbol;Report Date;When\r\nA;30.07.2024;\r\nA;23.04.2024;BMO\r\nA;25.01.2024;AMC\r\n",
        "A 2024-01-25 after\nA 2024-04-23 before\nA 2024-07-30 unknown\n",
        "ticker,date,timing\nA,25-01-2024,after\nA,23-04-2024,before\nA,30-07-2024,unknown\n",
        "A,2024-01-25,amc\nA,2024-04-23,bmo\nA,2024-07-30,--\n",
        "Earnings calendar\n\nsymbol,name,fiscalDateEnding,reportedDate,estimate,reportTime\n"
        "A,Agate Inc,2023-12-31,2024-01-25,1.2,post-market\nA,Agate Inc,2024-03-31,2024-04-23,1.3,pre-market\n"
        "A,Agate Inc,2024-06-30,2024-07-30,1.1,\nSource: a vendor\n",
        'Symbol,Company,Earnings Date,Call Time\nA,Agate,"Jan 25, 2024",After Market Close\n'
        'A,Agate,"Apr 23, 2024",Before Market Open\nA,Agate,"Jul 30, 2024",Time Not Supplied\n',
        "ticker,date,time\nA,2024-01-25,4:30 PM\nA,2024-04-23,07:00\nA,2024-07-30,TBD\n",
        "ticker,Earnings Date\nA,2024-01-25 16:05:00-05:00\nA,2024-04-23 06:00:00-04:00\nA,2024-07-30 00:00:00-04:00\n",
    ],
)
def test_layouts_give_one_calendar(text):
    table = read(text)
    assert list(table) == ["date", "ticker", "timing"]
    assert (table.date.dt.strftime("%F").tolist(), table.timing.tolist(), set(table.ticker)) == (DATES, TIMINGS, {"A"})


@pytest.mark.parametrize(
    "text",
    [
        "date\n" + "\n".join(DATES),
        "\n".join(DATES),
        "date\nJan 25, 2024\nApr 23, 2024\nJul 30, 2024",
        "25 Jan 2024\n23 Apr 2024\n30 Jul 2024",
        "# meetings\n20240125\n20240423\n20240730",
    ],
)
def test_a_list_of_dates_is_a_calendar(text):
    pd.testing.assert_frame_equal(read(text), pd.DataFrame({"date": pd.to_datetime(DATES)}), check_dtype=False)


def test_a_ticker_that_spells_a_missing_value_or_a_timing_stays_a_ticker():
    tickers = ["NA", "PM", "AMC", "AMAT"]
    assert read("ticker,date\n" + "".join(f"{name},2024-01-25\n" for name in tickers)).ticker.tolist() == tickers


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ticker,date,timing\nA,2024-01-25,after\nA,2024-04-23,lunch\n", "Row 3: 'lunch' is no timing"),
        ("ticker,date\nA,2024-01-25\nA,2024-02-26\nA,2024-02-27\nA,2024-02-31\n", "2024-02-31"),
        ("ticker,date\nA,2024-01-25\n,2024-04-23\n", "Row 3: the event has no ticker"),
        ("ticker,price\nA,1.5\nB,2.5\n", "No column of dates"),
        ("from,to\n2024-01-25,2024-01-26\n2024-04-23,2024-04-24\n", "date_column"),
        ("date\n01/02/2024\n05/06/2024\n", "date-format"),
        ("", "empty"),
    ],
)
def test_bad_calendars_are_refused_by_their_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_the_outside_calendars_are_read_whole(shared):
    for name in ("stocks/earnings.csv", "events/fomc.csv"):
        expected = pd.read_csv(shared / "data" / name, parse_dates=["date"]).sort_values("date", kind="stable")
        table = jaxmsm.read_events(shared / "data" / name)
        pd.testing.assert_frame_equal(table, expected.reset_index(drop=True), check_dtype=False, check_like=True)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("Date,Open,High,Low,Close", "13,15,12,{}"),
        ("DATE,VIX Open,VIX High,VIX Low,VIX Close", "13,15,12,{}"),
        ("observation_date,VIXCLS", "{}"),
        ("date,close,implied", "4800,{}"),
    ],
)
def test_implied_volatility_is_read_as_a_level(header, cells):
    text = "\n".join([header, *(f"2024-01-{day},{cells.format(day - 1.5)}" for day in (16, 15))])
    assert read_implied(io.BytesIO(text.encode()), None).squeeze().tolist() == [13.5, 14.5]


def test_an_ambiguous_table_of_implied_volatility_names_its_own_option():
    with pytest.raises(InputError, match="Choose with --implied-column, from: Bid, Ask"):
        read_implied(io.BytesIO(b"Date,Bid,Ask\n2024-01-15,13,14\n2024-01-16,14,15"), None)
