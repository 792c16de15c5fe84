"""Test the reading of funds' and brokers' exports. Every input is made here."""

import io

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmsm.errors import DataWarning, InputError
from jaxmsm.readers import amounts_in_text, read_values, read_weights

NAMES = ["AAA", "BRK-B", "LOW"]
WEIGHTS = {"AAA": 0.5, "BRK-B": 0.3, "LOW": 0.15}


def read(text, names=NAMES, **options):
    return read_weights(io.StringIO(text), names, **options).to_dict()


@pytest.mark.parametrize(
    "text",
    [
        "NA,0.75\n7203,-0.25",
        "\ufeffname;weight\r\nNA;0,75\r\n\r\n7203;-0,25\r\n",
        "NA,7203\n0.75,-0.25",
        ",NA,7203\nweight,75%,(25%)",
        ",0\nNA,0.75\n7203,-0.25",
        "weight\tticker\n0.75\tNA\n-0.25\t7203",
        "Holdings\nTicker,Name,Price,Weight (%)\nNA,One,12.5,75\n7203,Two,3,-25",
        "asset,value\nNA,0.75\n7203,-0.25",
        "asset,position\nNA,0.75\n7203,-0.25",
        "# mine\nasset,my portfolio\nNA,0.75\n# hedge\n7203,-0.25",
    ],
)
def test_tables_of_weights(text):
    assert read(text, ["NA", "7203"]) == {"NA": 0.75, "7203": -0.25}


COLUMNS = {
    "Name": ["Total Aaa SE", "Pacer Cash Cows", "Low Average Media", "Prime Money Market Fund", ""],
    "Quantity": ["1,000", "1,500", "300", "5,000", ""],
    "Last Price": ["50.00", "20.00", "50.00", "1.00", ""],
    "Cost Basis": ["41,000.50", "9,000.00", "22,000.00", "", "72,000.50"],
    "Day Change %": ["1.20%", "-0.40%", "0.10%", "", "0.50%"],
    "Account Type": ["Cash"] * 4 + [""],
    "Currency": ["USD"] * 4 + [""],
    "As of": ["01/02/2024"] * 4 + [""],
    "Benchmark Weight": ["10.00", "20.00", "30.00", "0.00", "60.00"],
}
AMOUNTS = {
    "Weight": ["0.50", "0.30", "0.15", "0.05", "1.00"],
    "Weight (%)": ["50.00", "30.00", "15.00", "5.00", "100.00"],
    "Gewichtung": ["50.00", "30.00", "15.00", "5.00", "100.00"],
    "% of Net Assets": ["50.00%", "30.00%", "15.00%", "5.00%", "100.00%"],
    "Percent Of Account": ["50.00", "30.00", "15.00", "5.00", ""],
    "Market Value ($)": ["$50,000.00", "$30,000.00", "$15,000.00", "$5,000.00", "$100,000.00"],
}


@given(
    others=st.lists(st.sampled_from(list(COLUMNS)), unique=True),
    amount=st.sampled_from(list(AMOUNTS)),
    separator=st.sampled_from(",;\t|"),
    cash=st.sampled_from(["Cash", "CASH_USD", "Cash & Cash Investments", "Barmittel", "Pending Activity"]),
    total=st.sampled_from([None, "Total", "Account Total", "Summe", ""]),
    frame=st.booleans(),
    order=st.randoms(use_true_random=False),
)
def test_any_export_gives_the_same_weights(others, amount, separator, cash, total, frame, order):
    if "Value" in amount and "Benchmark Weight" in others:
        others.remove("Benchmark Weight")
    columns = {"Symbol": ["AAA ", "brk.b", "LOW", cash, total], amount: AMOUNTS[amount]}
    table = pd.DataFrame(columns | {title: COLUMNS[title] for title in others})[: 5 - (total is None)]
    if total == "" and not AMOUNTS[amount][-1]:
        table = table[:4]
    if separator == ";":
        table = table.map(lambda cell: cell.translate(str.maketrans(".,", ",.")) if cell[-1:] not in "bB" else cell)
    text = table[order.sample(list(table), len(table.columns))].to_csv(sep=separator, index=False)
    if frame:
        title = f"The Fund\nNet assets{separator}100000\nTop holding{separator}AAA\n\n"
        text = f'{title}{text}\n"Holdings are subject to change, as of 2024."\n'
    assert read(text) == pytest.approx(WEIGHTS)


@pytest.mark.parametrize(
    "text",
    [
        "Ticker,Side,Weight\nAAA,Long,90%\nBRK-B,SHORT,30%\nLOW,Long,40%",
        "Ticker,L/S,Weight\nAAA,L,90\nBRK-B,S,30\nLOW,L,40",
        "Ticker,Side,Weight\nAAA,Buy,0.9\nBRK-B,Sell,-0.3\nLOW,Buy,0.4",
        "Ticker,Quantity,Market Value\nAAA,9,900.00\nBRK-B,-3,300.00\nLOW,4,400.00",
        "Ticker,Qty,Price\nAAA,9,100.5\nBRK-B,(3),100.5\nLOW,4,100.5",
        "Ticker,Weight\nLong positions,\nAAA,0.9\nLOW,0.4\nTotal long,1.3\nShort positions,\nBRK-B,0.3",
        "Longs\nTicker,Weight\nAAA,0.9\nLOW,0.4\n\nShorts\nTicker,Weight\nBRK-B,0.3",
        "Ticker,Type,Term,Weight\nAAA,Cash,Short,0.9\nBRK-B,Short,Long,0.3\nLOW,Margin,Short,0.4",
        "Ticker,Value,% of Account\nAAA,900,100%\nBRK-B,-300,-300%\nLOW,400,400%",
        "Account,Ticker,Value\n1,AAA,500\n2,AAA,400\n1,BRK-B,-300\n2,LOW,400",
    ],
)
def test_a_short_is_negative_however_it_is_marked(text):
    assert read(text) == pytest.approx({"AAA": 0.9, "BRK-B": -0.3, "LOW": 0.4})


@pytest.mark.parametrize(
    "row",
    ["ZZZ,Vanguard Total Bond,Bonds", "FCFS,FirstCash Holdings,Equity", "ESZ4,Cash settled,Futures", ",Unlisted Co,"],
)
def test_an_unknown_holding_is_never_taken_for_cash_or_a_total(row):
    start = "Ticker,Name,Class,Weight\nAAA,A,Equity,0.5\nBRK-B,B,Equity,0.3\nLOW,L,Equity,0.15\n"
    for text in (f"{start}{row},0.05", f"{start}\nOther holdings\nTicker,Name,Class,Weight\n{row},0.05"):
        assert list(read(text).values()) == [0.5, 0.3, 0.15, 0.05]
    assert list(read("X,0.1\nA,0.5\nB,0.4", ["A", "B"])) == ["X", "A", "B"]


def test_only_a_complete_list_shows_that_an_asset_is_not_held(capsys):
    assert read("Ticker,Weight\nAAA,0.9\nCash,0.1") == {"AAA": 0.9, "BRK-B": 0, "LOW": 0}
    assert "left out 10.00% in cash, which has no risk (Cash); holds none of BRK-B, LOW" in capsys.readouterr().err
    assert read("Ticker,Weight\nAAA,0.4") == {"AAA": 0.4}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Ticker,Shares\nAAA,10\nLOW,20", "numbers of shares"),
        ("Ticker,Share Price\nAAA,10.5\nLOW,20.5", "holds prices"),
        ("Ticker,Share Value,Unit Cost\nAAA,10.5,9\nLOW,20.5,8", "holds prices"),
        ("Ticker,Net Asset Value\nAAA,10.5\nLOW,20.5", "holds prices"),
        ("Ticker,Amount,Price\nAAA,10,9.5\nLOW,20,8.5", "money or a number of units"),
        ("Ticker,a,b\nAAA,3.5,7\nLOW,4.5,2", "2 columns of numbers"),
        ("Ticker,Weight Jan,Weight Feb\nAAA,0.5,0.6\nLOW,0.5,0.4", "Either 'Weight Jan' or 'Weight Feb'"),
        ("Ticker,Value,Currency\nAAA,100,USD\nLOW,9000,JPY", "JPY, USD"),
        ("Ticker,Value\nAAA,100\nLOW,-99", "nearly cancel"),
        ("Ticker,Price,Weight\nAAA,5,0.5\nLOW,4,", "Row 3: LOW has no weight"),
        ("Ticker,Weight\nAAA,0.5\nBRK-B,0.2\nLOW,half", "Row 4.*cannot read 'half'"),
        ("Ticker,Value\nAAA,100\nLOW,1,000", "Row 3 has more cells"),
        ("Ticker,Side,Weight\nAAA,Short,0.5\nLOW,Put,0.5", "Row 3: 'Put' is no side"),
        ("Ticker,Weight\nX,0.5\nY,0.5", "none of the assets"),
    ],
)
def test_what_is_no_weight_is_refused_by_name(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_fractions_under_a_title_of_percent_are_flagged():
    with pytest.warns(DataWarning, match="adds up to 1"):
        assert read("Ticker,Weight (%)\nAAA,0.6\nLOW,0.4") == pytest.approx({"AAA": 0.6, "LOW": 0.4, "BRK-B": 0})


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_typed_formats_and_codes_without_their_zeros(suffix, tmp_path):
    table, path = pd.DataFrame({"Code": [917, 600771], "Price": [9.5, 3.25], "Weight": [0.25, 0.75]}), tmp_path / "h"
    path = path.with_suffix(f".{suffix}")
    (table.to_excel if suffix == "xlsx" else table.to_parquet)(path, index=False)
    assert read_weights(path, ["000917", "600771"]).to_dict() == {"000917": 0.25, "600771": 0.75}


def test_weights_on_a_line():
    assert amounts_in_text("EURUSD=X=-1, B = 2e0,C=5%", []).to_dict() == {"EURUSD=X": -1, "B": 2, "C": 0.05}


PRICES = {"AAA": 10.0, "LOW": 50.0}


def values(text, prices=PRICES):
    return read_values(io.StringIO(text), NAMES, None, prices).to_dict()


@pytest.mark.parametrize(
    "text",
    [
        "Ticker,Weight,Market Value\nAAA,0.9,12000\nLOW,-0.1,-1000\nCash,0.2,2000\nTotal,1,13000",
        "AAA,12000\nLOW,-1000",
        'Symbol,Quantity\nAAA,"1,200"\nLOW,-20\nCash,500',
        "Symbol;Side;Stück;Kurs\nAAA;Long;700;9,9\nAAA;Long;500;9,9\nLOW;Short;20;51,0",
        "Symbol,Shares,Average Cost\nAAA,1200,3\nBRK-B,0,7\nLOW,(20),4",
    ],
)
def test_market_values_or_shares_at_the_last_prices(text):
    assert {name: value for name, value in values(text).items() if value} == {"AAA": 12000, "LOW": -1000}


def test_shares_are_never_taken_for_weights_or_money():
    assert values("Coin,Quantity\nAAA,0.5\nLOW,0.25") == {"AAA": 5, "LOW": 12.5}
    assert read("Ticker,Shares\nAAA,30\nLOW,10\nCash,200", last_prices=PRICES) == pytest.approx(
        dict.fromkeys(NAMES, 0) | {"AAA": 0.3, "LOW": 0.5}
    )
    with pytest.warns(DataWarning, match="quote LOW far from the last price"):
        assert values("Ticker,Shares,Price\nAAA,1,10\nLOW,2,0.5\nBRK-B,3,7") == {"AAA": 10, "LOW": 100, "BRK-B": 21}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Ticker,Weight\nAAA,0.5\nLOW,0.5", "no money to lose"),
        ("AAA,50%\nLOW,50%", "no money to lose"),
        ("Ticker,Shares\nAAA,10\nBRK-B,20", "no last price for BRK-B"),
        ("Ticker,Contracts\nAAA,10\nLOW,20", "not a number of shares"),
        ("Ticker,Shares,Currency\nAAA,100,USD\nLOW,90,JPY", "JPY, USD"),
        ("Ticker,Shares,Cost\nAAA,10,1\nLOW,,2", "LOW has no value"),
    ],
)
def test_what_has_no_value_is_refused_by_name(text, cause):
    with pytest.raises(InputError, match=cause):
        values(text)
