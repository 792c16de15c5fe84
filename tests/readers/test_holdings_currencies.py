"""Test the reading of holdings in several currencies. Every input is made here."""

import pytest

from jaxmsm.readers import cash_currency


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
