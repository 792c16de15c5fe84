"""A portfolio's holdings, from a line of text."""

from collections.abc import Sequence

import pandas as pd

from jaxmsm.data.numbers import looks_like_number, parse_numbers
from jaxmsm.errors import InputError
from jaxmsm.text import listing

_FORMS = {
    "weight": "equal, an existing file, or name=weight such as A=0.6,B=0.4",
    "value": "an existing file, or name=money such as A=2e6,B=-500000",
}


def amounts_in_text(text: str, names: Sequence[str], kind: str = "weight") -> pd.Series:
    """From "A=0.6,B=40%", or from numbers alone in the order of `names`. The `kind` is "weight" or "value"."""
    # A name may hold "=", as EURUSD=X does.
    items = [item.strip().rpartition("=") for item in text.split(",") if item.strip()]
    named = {bool(sign) for _, sign, _ in items}
    if len(named) != 1 or not all(looks_like_number(cell) for *_, cell in items):
        raise InputError(f"--{kind}s takes {_FORMS[kind]}; got {text!r}.")
    if kind == "value" and any("%" in cell for *_, cell in items):
        raise InputError("--values takes money. For shares of the capital, use --weights.")
    if named == {False} and len(items) != len(names):
        raise InputError(f"--{kind}s has {len(items)} numbers, for the {len(names)} assets {listing(names)}.")
    labels = [name.strip() for name, *_ in items] if named == {True} else names
    cells = pd.Series([cell.strip() for *_, cell in items], range(1, len(items) + 1))
    amounts = parse_numbers(cells, ".", kind) / cells.str.contains("%").map({True: 100, False: 1})
    return amounts.set_axis(labels).rename(kind)
