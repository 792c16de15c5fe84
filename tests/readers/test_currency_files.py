"""Test the reading of assets' calendars and currencies, and of exchange rates."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmsm.data.currencies import Currencies
from jaxmsm.errors import DataWarning, InputError, captured
from jaxmsm.readers import read_assets, read_rates

ASSETS = {"NA": ["XTKS", "JPY"], "007": ["XLON", "GBp"], "Gold 999": ["17:00 America/New_York", None]}
DOLLARS = {"USD": 1.0, "JPY": 0.008, "EUR": 1.25, "GBP": 1.6}


def assets(text, *names):
    return read_assets(io.StringIO(text), names).T.to_dict("list")


def prices(source, base="USD"):
    """Give the last price of each currency in the base, as a portfolio would take it."""
    table = read_rates(io.StringIO(source) if isinstance(source, str) else source, base)
    with captured(mute=True):
        rates = Currencies.of({"fx": table, "base": base}, []).rates
    return pytest.approx({code: own.iloc[-1] for code, own in rates.items()})


@given(
    titles=st.sampled_from(
        [("asset", "calendar", "currency"), ("Ticker", "Exchange", "CCY"), ("Name", "MIC code", "Trading Currency")]
    ),
    extra=st.lists(st.sampled_from(["Sector", "Market cap", "Base currency", "ISIN"]), unique=True),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    above=st.sampled_from(["", "Société's assets\n\n"]),
    order=st.randoms(use_true_random=False),
)
def test_any_list_of_assets_reads_alike(titles, extra, separator, encoding, above, order):
    table = pd.DataFrame([[f"{name} ", *own] for name, own in ASSETS.items()], columns=titles)
    cells = {"Sector": "Oil, gas", "Market cap": 12.5, "Base currency": "USD", "ISIN": "GB00"}
    table = table.assign(**{title: cells[title] for title in extra})
    text = above + table[order.sample(list(table), table.shape[1])].to_csv(sep=separator, index=False) + "\n\n"
    assert read_assets(io.BytesIO(text.encode(encoding))).T.to_dict("list") == ASSETS


def test_assets_may_lack_a_column_or_a_header_or_repeat():
    assert assets("symbol;ccy\nA;€\nB;N/A\nA;EUR") == {"A": [None, "EUR"], "B": [None, None]}
    assert assets("A XNYS\nB XTKS") == {"A": ["XNYS", None], "B": ["XTKS", None]}
    assert assets("ticker,name,ccy\n^N225,nikkei,JPY", "Nikkei") == {"Nikkei": [None, "JPY"]}


def test_assets_in_a_workbook(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"price": np.arange(9.0)}).to_excel(book, sheet_name="other")
        pd.DataFrame({"code": [7203], "market": ["XTKS"]}).to_excel(book, sheet_name="assets")
    assert read_assets(tmp_path / "a.xlsx").T.to_dict("list") == {"7203": ["XTKS", None]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("asset,currency\nBP,GBp\nBP,GBP", "Row 3: BP has the currency GBP, and GBp"),
        ("asset,calendar\nA,XNYS\nA,XTKS", "A has the calendar"),
        ("asset,currency\nA,$", "Row 2: '.' is not one currency"),
        ("asset,currency\nA,USD\n,JPY", "Row 3 has no name"),
        ("asset,sector\nA,Oil", "calendar or currency"),
        ("asset,currency\n", "a row for each asset"),
        ("asset,price ccy,local ccy\nA,USD,JPY", "Either 'price ccy' or 'local ccy'"),
    ],
)
def test_a_bad_list_of_assets_is_refused_by_name(text, cause):
    with pytest.raises(InputError, match=cause):
        assets(text)


@pytest.mark.parametrize(
    "text",
    [
        "date,JPY,EUR\n2024-01-02,0.008,N/A\n2024-01-03,ND,1.25",
        "Datum;USD/JPY;EUR/USD\n15.01.2024;125,0;1,25\n12.01.2024;120,5;1,2",
        "DATE,DEXJPUS,DEXUSEU\n2024-01-02,125,1.25\n2024-01-03,.,.",
        "date,JPY=X,EUR=X\n2024-01-02,125,0.8",
        "date,JPY Curncy,EUR Curncy\n2024-01-02,125,1.25",
        "date,JPY per USD,USD per EUR\n2024-01-02,125,1.25",
        "date,EURJPY,eurusd\n2024-01-02,156.25,1.25",
        "date,EXR.D.JPY.EUR.SP00.A,EXR.D.USD.EUR.SP00.A\n2024-01-02,156.25,1.25",
        "date,currency,rate\n2024-01-02,JPY,0.008\n2024-01-02,EUR,1.25",
        "date,ccy,rate\n2024-01-02,JPY,0.007\n2024-01-03,jpy,0.008\n2024-01-03,Eur,1.25",
        "date,currency,units per USD\n2024-01-02,JPY,125\n2024-01-02,EUR,0.8",
        "date,pair,open,close\n2024-01-02,USDJPY,1,125\n2024-01-02,EURUSD=X,1,1.25",
        "date,to,from,rate\n2024-01-02,JPY,USD,125\n2024-01-02,USD,EUR,1.25",
        "Price,Close,Close,Open,Open\nTicker,JPY=X,EURUSD=X,JPY=X,EURUSD=X\nDate,,,,\n"
        + "".join(f"2024-01-0{day},125,1.25,9,9\n" for day in (2, 3, 4)),
    ],
    ids=lambda text: text[:40],
)
def test_rates_keep_their_direction(text):
    assert prices(text) == {"JPY": 0.008, "EUR": 1.25}


@given(base=st.sampled_from(list(DOLLARS)), chain=st.permutations(list(DOLLARS)), flips=st.integers(0, 7))
def test_any_chain_of_pairs_gives_every_currency_in_any_base(base, chain, flips):
    pairs = [chain[n : n + 2][:: 1 if flips >> n & 1 else -1] for n in range(3)]
    table = pd.DataFrame({a + b: DOLLARS[a] / DOLLARS[b] for a, b in pairs}, pd.bdate_range("2024-01-15", periods=3))
    assert prices(table.to_csv(), base) == {c: own / DOLLARS[base] for c, own in DOLLARS.items() if c != base}


def test_a_folder_has_a_file_for_each_currency(tmp_path):
    bars = "Date,Open,High,Low,Close,Adj Close,Volume\n2024-01-02,1,200,1,{0},{0},0"
    files = {
        "GBP.csv": "date,close\n2024-01-03,1.6",
        "EURUSD=X.csv": bars.format(1.25),
        "USD_JPY Historical Data.csv": bars.format(125),
        "CHF.csv": "observation_date,DEXSZUS\n2024-01-03,0.8",
        "usdcad_d.csv": "date,CAD\n2024-01-03,1.25",
        "other.csv": "date,close\n2024-01-03,7",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    with pytest.warns(DataWarning, match="other.csv: No currency is named"):
        assert prices(tmp_path) == {"GBP": 1.6, "EUR": 1.25, "JPY": 0.008, "CHF": 1.25, "CAD": 0.8}


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("fx_usd.csv", "date,JPY\n2024-01-03,0.008"),
        ("JPY.csv", "date,USD\n2024-01-03,0.008"),
        ("JPY.csv", "date,per USD,source\n2024-01-03,125,BOJ"),
        ("USDJPY.csv", "date,close,currency\n2024-01-03,125,JPY"),
    ],
)
def test_a_files_name_and_its_titles_agree_on_the_direction(name, text, tmp_path):
    (tmp_path / name).write_text(text)
    assert prices(tmp_path / name) == {"JPY": 0.008}


def test_rates_per_euro_need_firm_evidence():
    text = "Date,USD,JPY,CYP,DKK,\n2024-01-03,1.25,156.25,N/A,{},\n2024-01-02,1.2,150,N/A,7.45,"
    assert prices(text.format(7.5)) == {"EUR": 1.25, "JPY": 0.008, "DKK": 1.25 / 7.5}
    assert list(read_rates(io.StringIO(text.format(7.5)), "EUR")) == ["EURUSD", "EURJPY", "EURDKK"]
    assert list(read_rates(io.StringIO(text.format(9.5)), "EUR")) == ["USD", "JPY", "DKK"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("JPY,EUR\n0.008,1.25\n0.009,1.2", "no column of dates"),
        ("date,close\n2024-01-02,1.25", "No currency is named"),
        ("date,base,currency,rate\n2024-01-02,USD,JPY,125", "which way"),
        ("date,currency,bid,ask\n2024-01-02,EUR,1.2,1.3", "which of bid, ask"),
        ("date,currency,unit,rate\n2024-01-02,JPY,100,0.8", "several units"),
        ("date,currency,rate\n2024-01-02,EUR,1.2\n2024-01-02,EUR,1.3", "same date"),
    ],
)
def test_doubtful_rates_are_refused_by_name(text, cause):
    with pytest.raises(InputError, match=cause):
        prices(text)


def test_the_reference_files(shared):
    data = shared / "data"
    assert read_assets(data / "world_assets.csv").loc["kospi"].tolist() == ["XKRX", "KRW"]
    ecb = read_rates(data / "vendor" / "ecb-eurofxref-hist.csv", "USD")
    assert ecb.JPYUSD["2025-05-09"] == pytest.approx(1.1252 / 163.36)
    assert read_rates(data / "world" / "fx", "USD").JPY["2000-01-04"] == 0.00970026
