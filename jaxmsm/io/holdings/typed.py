"""A portfolio's weights, from a line of text."""

from collections.abc import Sequence

import pandas as pd

from jaxmsm.errors import InputError
from jaxmsm.io.prices.cells.numbers import looks_like_number, parse_numbers
from jaxmsm.io.text import listing


def weights_in_text(text: str, names: Sequence[str]) -> pd.Series:
    """From "A=0.6,B=40%", or from numbers alone in the order of `names`."""
    # A name may hold "=", as EURUSD=X does.
    items = [item.strip().rpartition("=") for item in text.split(",") if item.strip()]
    named = {bool(sign) for _, sign, _ in items}
    if len(named) != 1 or not all(looks_like_number(cell) for *_, cell in items):
        raise InputError(f"--weights takes equal, an existing file, or name=weight such as A=0.6,B=0.4; got {text!r}.")
    if named == {False} and len(items) != len(names):
        raise InputError(f"--weights has {len(items)} numbers, for the {len(names)} assets {listing(names)}.")
    labels = [name.strip() for name, *_ in items] if named == {True} else names
    cells = pd.Series([cell.strip() for *_, cell in items], range(1, len(items) + 1))
    weights = parse_numbers(cells, ".", "weight") / cells.str.contains("%").map({True: 100, False: 1})
    return weights.set_axis(labels)
