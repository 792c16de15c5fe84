"""Test the reading of holdings in several currencies. Every input is made here."""

import io

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxmsm.data.currencies import Quotes
from jaxmsm.errors import InputError, captured
from jaxmsm.readers import amounts_in_text, cash_currency, read_values, read_weights

QUOTES = Quotes(
    "USD",
    {"SONY": "JPY", "BP": "GBp", "SAP": "EUR", "RY": "CAD"},
    {"JPY": 0.01, "GBP": 1.25, "EUR": 1.1, "CAD": 0.75},
)
PRICES = {"AAA": 50.0, "SONY": 2000.0, "BP": 400.0, "SAP": 100.0, "RY": 80.0}
HELD = {"AAA": 500, "SONY": 2000, "BP": 1000}
STATEMENT = """Account Information,Header,Field Name,Field Value
Account Information,Data,Base Currency,USD
Net Asset Value,Header,Asset Class,Prior Total,Current Total
Net Asset Value,Data,Cash ,900,500
Cash Report,Header,Currency Summary,Currency,Total,Securities
Cash Report,Data,Starting Cash,JPY,7,7
Cash Report,Data,Ending Cash,Base Currency Summary,500,500
Cash Report,Data,Ending Cash,JPY,-100000,-100000
Cash Report,Data,Ending Cash,USD,1500,1500
Cash Report,Data,Ending Settled Cash,JPY,-9,-9
Open Positions,Header,DataDiscriminator,Asset Category,Currency,Symbol,Quantity,Mult,Close Price,Value
Open Positions,Data,Summary,Stocks,USD,AAA,10,1,50,500
Open Positions,Data,Summary,Stocks,JPY,SONY,100,1,2000,200000
Open Positions,Data,Summary,Stocks,GBP,BP,200,1,4,800
"""
FLEX = """HEADER,CRTT,ClientAccountID,CurrencyPrimary,EndingCash
DATA,CRTT,U1,BASE_SUMMARY,500
DATA,CRTT,U1,JPY,-100000
DATA,CRTT,U1,USD,1500
HEADER,POST,ClientAccountID,CurrencyPrimary,FXRateToBase,Symbol,PositionValue,PercentOfNAV
DATA,POST,U1,USD,1,AAA,500,14.29
DATA,POST,U1,JPY,0.0101,SONY,200000,57.14
DATA,POST,U1,GBP,1.24,BP,800,28.57
"""


def outcome(text, read=read_values, quotes=QUOTES, prices=PRICES, **options):
    """Give the amounts that are not zero, and the codes of any warnings."""
    with captured(mute=True) as raised:
        amounts = read(io.StringIO(text), list(PRICES), None, prices, quotes=quotes, **options)
    return pytest.approx(amounts[amounts != 0].to_dict()), sorted({message.code for message in raised})


def short(text):
    return str(text)[:60]


@pytest.mark.parametrize(
    ("code", "labels"),
    [
        ("JPY", ["JPY", "jpy", "Cash JPY", "cash (yen)", "CASH_JPY", "Japanese Yen", "JPY Curncy", "Cash ¥"]),
        ("GBP", ["GBP cash", "Pound Sterling", "Cash (£)", "GBX"]),
        ("CAD", ["Canadian dollars", "Cash C$", "Cash $ CAD"]),
        ("USD", ["US Dollar", "USD Money Market Fund", "Cash in dollars"]),
        ("TRY", ["TRY", "Cash TRY"]),
        (None, ["Cash", "", "AAA", "Try", "EURUSD", "EUR/USD", "Dollar General", "Euro Stoxx 50", "JPY forward"]),
    ],
)
def test_a_label_of_cash_names_its_currency(code, labels):
    assert {label: cash_currency(label) for label in labels} == dict.fromkeys(labels, code)


@pytest.mark.parametrize(
    "text",
    [
        "asset,value\nAAA,500\nSONY,2000\nBP,1000\nCash,7",
        "asset,shares\nAAA,10\nSONY,100\nBP,200\nCash,7\nUSD,9",
        "asset,shares,price\nAAA,10,50\nSONY,100,2010\nBP,200,4.02",
        "asset,shares,price\nAAA,10,$50\nSONY,100,$20\nBP,200,$5",
        "asset,shares,price,currency\nAAA,10,50,USD\nSONY,100,2010,JPY\nBP,200,402,GBp",
        "asset,value,currency\nAAA,500,USD\nSONY,200000,JPY\nBP,800,GBP",
        "asset,value,ccy\nAAA,500,\nSONY,200000,jpy\nBP,80000,GBp",
        "asset,value\nAAA,$500\nSONY,¥200000\nBP,£800",
        "asset,value\nAAA,500\nSONY,200000 JPY\nBP,GBX 80000",
        "asset,value\nAAA,$500\nSONY,$2000\nBP,$1000",
        "asset,shares,local value\nAAA,10,500\nSONY,100,200000\nBP,200,800",
        "asset,currency,local value,value\nAAA,USD,500,500\nSONY,JPY,190000,2000\nBP,GBP,790,1000",
        "asset,currency,base value\nAAA,USD,500\nSONY,JPY,2000\nBP,GBP,1000",
        "asset,currency,Value (USD)\nAAA,USD,500\nSONY,JPY,2000\nBP,GBP,1000",
        "asset,Value in GBP\nAAA,400\nSONY,1600\nBP,800",
        "asset,Value (£)\nAAA,400\nSONY,1600\nBP,800",
        "asset,value,account currency\nAAA,400,GBP\nSONY,1600,GBP\nBP,800,GBP",
        "asset,currency,local value,base value\nAAA,USD,500,400\nSONY,JPY,200000,1600\nBP,GBP,800,800",
        "asset,value,currency,market currency\nAAA,500,USD,USD\nSONY,2000,USD,JPY\nBP,1000,USD,GBP",
        "asset,value,weight,currency\nAAA,500,14.29,USD\nSONY,2000,57.14,JPY\nBP,1000,28.57,GBP",
        "asset,shares,price,value,currency\nAAA,10,50,500,USD\nSONY,100,2000,2000,JPY\nBP,200,400,1000,GBX",
        "asset,shares,price,value,currency\nAAA,10,50,400,USD\nSONY,100,2000,1600,JPY\nBP,200,400,800,GBX",
        "asset,shares,price,value,currency\nAAA,10,50,500,USD\nSONY,100,2000,200000,JPY\nBP,200,400,800,GBX",
        "asset,shares,price,value\nAAA,10,50,500\nSONY,100,2000,200000\nBP,200,4,800",
        "asset;shares;value\nAAA;10;500,00\nSONY;100;200.000,00\nBP;200;800,00\nCash USD;5.000;5.000,00",
        "asset,shares,value\nAAA,10,500\nSONY,100,2000\nBP,200,1000",
    ],
    ids=short,
)
def test_each_amount_is_converted_once(text):
    assert outcome(text) == (HELD, [])


@pytest.mark.parametrize(
    "text",
    [
        "asset,value\nAAA,500\nSONY,2000\nBP,1000\nJPY,-1000\nCash,1500",
        "asset,shares\nAAA,10\nSONY,100\nBP,200\nCash JPY,-60000\ncash (yen),-40000\nCash USD,1500",
        "asset,shares,price\nAAA,10,50\nSONY,100,2000\nBP,200,4\nJPY,-100000,0.0101\nUSD,1500,1",
        "asset,shares,currency\nAAA,10,\nSONY,100,\nBP,200,\nCash,-100000,JPY\nCash,1500,\nCash,0,CHF",
        "asset,value,currency\nAAA,500,USD\nSONY,200000,JPY\nBP,800,GBP\nCash,-100000,JPY\nCash,1500,USD",
        "asset,base value,currency\nAAA,500,USD\nSONY,2000,JPY\nBP,1000,GBP\nCash,-1000,JPY\nCash,1500,USD",
        "asset,value\nAAA,$500\nSONY,¥200000\nBP,£800\nCash,-¥100000\nCash,$1500",
        "asset,shares\nAAA,10\nSONY,100\nBP,200\n\nCurrency,Balance\nJPY,-100000\nUSD,1500",
        STATEMENT,
        FLEX,
    ],
    ids=short,
)
def test_foreign_cash_is_a_holding(text):
    held = HELD | {"JPY": -1000}
    assert outcome(text) == (held, [])
    assert outcome(text, read_weights) == ({name: value / 4000 for name, value in held.items()}, [])


def test_the_quantity_of_cash_shows_that_its_value_was_converted():
    text = "asset,quantity,value,currency\nAAA,10,500,USD\nCash,100000,1000,JPY"
    assert outcome(text) == ({"AAA": 500, "JPY": 1000}, [])


def test_foreign_cash_keeps_its_weight_and_can_be_left_out():
    text = "asset,weight,currency\nAAA,0.5,USD\nSONY,0.3,JPY\nCash,0.2,{}"
    assert outcome(text.format("EUR"), read_weights) == ({"AAA": 0.5, "SONY": 0.3, "EUR": 0.2}, [])
    assert outcome(text.format("CHF"), read_weights, leave_out=["chf"]) == ({"AAA": 0.5, "SONY": 0.3}, [])
    assert outcome("asset,shares\nAAA,10\nCash CHF,5", leave_out=["CHF"]) == ({"AAA": 500}, [])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("asset,value,currency\nAAA,5,USD\nCash,9,CHF", "no rate for CHF"),
        ("asset,value\nAAA,5\nTRY,9", "no rate for TRY"),
        ("asset,Value (COP)\nAAA,5", "no rate for COP"),
        ("asset,value\nAAA,5\nSAP,PEN 9", "no rate for PEN"),
        ("asset,Value (CHF)\nAAA,5", "no rate for CHF"),
        ("asset,value,trading currency\nAAA,5,USD\nSONY,9,JPY", "SONY in JPY or in the base.*'Local value'"),
        ("asset,value,currency\nAAA,5,USD\nSONY,9,JPY\nTotal,14,", "SONY in JPY or in the base"),
        ("asset,value,currency\nSAP,5,EUR\nSONY,9,", "in the base currency, and the file does not settle"),
        ("asset,value\nSAP,€5\nSONY,9", "SONY in JPY or in the base"),
        ("asset,value\nAAA,$5\nRY,$9", "could mean CAD or USD"),
        ("asset,local value\nAAA,5\nBP,9", "could be in GBp or in GBP"),
        ("asset,value,currency\nAAA,5,USD\nSAP,9,EUR\nSONY,9,Tokyo", "'Tokyo' is no currency"),
        ("asset,type,value\nAAA,Stock,5\nJPY,Forward,9", "JPY is classed as a future.*not cash"),
        ("asset,shares\nAAA,5\nJPY,\nEUR,x1", "cannot read 'x1'"),
    ],
    ids=short,
)
def test_what_cannot_be_converted_is_refused_by_name(text, cause):
    with pytest.raises(InputError, match=cause):
        outcome(text)


@pytest.mark.parametrize(
    ("text", "held", "code"),
    [
        ("asset,value,currency\nAAA,100,EUR\nSAP,200,EUR", {"AAA": 110, "SAP": 220}, "currency_differs"),
        ("asset,shares,currency\nAAA,10,USD\nSONY,100,EUR", {"AAA": 500, "SONY": 2000}, "currency_differs"),
        ("asset,shares,price,currency\nAAA,10,50,USD\nBP,200,400,GBP", {"AAA": 500, "BP": 1000}, "quoted_price"),
        ("asset,shares,price\nAAA,10,50\nSONY,100,1000", {"AAA": 500, "SONY": 2000}, "quoted_price"),
        ("asset,shares,base value\nAAA,10,500\nSONY,1,2000", {"AAA": 500, "SONY": 2000}, "value_far_from_shares"),
    ],
    ids=short,
)
def test_a_disagreement_gives_a_warning(text, held, code):
    assert outcome(text) == (held, [code])


def test_the_files_own_price_serves_in_its_own_unit():
    text = "asset,shares,price,currency\nAAA,10,50,USD\nSONY,100,2000,JPY\nBP,200,4,GBP"
    assert outcome(text, prices={}) == (HELD, [])
    with pytest.raises(InputError, match=r"BP has no last price.*pence"):
        outcome("asset,shares,price\nAAA,10,50\nBP,200,4", prices={})


def test_a_base_with_no_name_serves_until_a_file_names_it():
    quotes = QUOTES._replace(base=None)
    assert outcome("asset,shares\nAAA,10\nSONY,100\nBP,200\nCash,5", quotes=quotes) == (HELD, [])
    assert outcome("asset,value\nAAA,500\nSONY,2000\nBP,1000", quotes=quotes) == (HELD, [])
    with pytest.raises(InputError, match="--base USD"):
        outcome("asset,value,currency\nAAA,500,USD\nSONY,2000,JPY", quotes=quotes)


@given(
    shares=st.lists(st.integers(-999, 999).filter(bool), min_size=5, max_size=5),
    cash=st.integers(-(10**6), 10**6).filter(bool),
    base=st.sampled_from(["USD", "GBP", "JPY"]),
    amount=st.sampled_from([None, "Local value", "Base value", "Value (EUR)", "Value:local", "Value:base"]),
    order=st.randoms(use_true_random=False),
)
def test_any_export_in_any_base_gives_the_same_money(shares, cash, base, amount, order):
    dollars = {"USD": 1.0, **QUOTES.rates}
    rates = {code: rate / dollars[base] for code, rate in dollars.items() if code != base}
    quotes = Quotes(base, {"AAA": "USD", **QUOTES.quoted}, rates)
    table = pd.DataFrame({"Symbol": [*PRICES, "Cash"], "Quantity": [*shares, cash], "Price": [*PRICES.values(), 1]})
    table["Currency"] = [*map(quotes.quoted.get, PRICES), "CAD"]
    local = table.Quantity * table.Price
    money = local * table.Currency.map(quotes.rate)
    if amount:
        values = local if "local" in amount.lower() else money / (quotes.rate("EUR") if "EUR" in amount else 1)
        table[amount.split(":")[0]] = values
    text = table[order.sample(list(table), table.shape[1])].to_csv(index=False)
    assert outcome(text, quotes=quotes) == (dict(zip([*PRICES, "CAD"], money, strict=True)), [])


def test_a_line_of_text_may_name_currencies():
    names = ["A", "B", "JPY"]
    assert amounts_in_text("A=2e6,JPY=-1e6", names, "value").to_dict() == {"A": 2e6, "JPY": -1e6}
    assert amounts_in_text("1,2", names, "value", ["JPY"]).to_dict() == {"A": 1, "B": 2}
    with pytest.raises(InputError, match="in the base currency"):
        amounts_in_text("A=2e6,JPY=¥5000", names, "value", ["JPY"])
