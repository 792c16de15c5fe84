"""A portfolio's weights, from a small table or from a line of text."""

import re
from collections.abc import Sequence

import pandas as pd

from jaxmsm.errors import InputError
from jaxmsm.io.prices.cells.numbers import find_decimal_mark, is_missing, looks_like_number, parse_numbers
from jaxmsm.io.prices.files.sources import Source, read_grid
from jaxmsm.io.text import listing

_WEIGHT = re.compile(r"weight|share\b|allocation|gewicht|poids|peso", re.IGNORECASE)
_SHAPE = "Give a column of names and a column of weights, or a row of each."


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
    return _shares(pd.Series([cell.strip() for *_, cell in items], range(1, len(items) + 1)), ".", "").set_axis(labels)


def read_weights(source: Source, names: Sequence[str]) -> pd.Series:
    """The names may run down or across. In a wider table, the weights are those with such a title."""
    grid = read_grid(source, None, None)
    cells = pd.concat([pd.DataFrame(grid.header or [], index=[0] * len(grid.header or [])), grid.cells]).map(str)
    cells = cells[~cells.iloc[:, 0].str.startswith("#")]
    cells = cells.loc[(cells != "").any(axis=1), (cells != "").any()]
    known = cells.isin(names)
    if not known.any(axis=None):
        raise InputError(f"The weights name none of the assets, {listing(names)}. {_SHAPE}")
    if known.sum(axis=1).max() > known.sum().max():
        cells, known = (table.T.set_axis(range(1, table.shape[1] + 1)) for table in (cells, known))
    labels, others = cells.iloc[:, known.sum().argmax()], cells.drop(columns=known.sum().idxmax())
    # Titles end at the first row that names an asset, or that has a name and a number.
    is_holding = labels.isin(names) | (others.map(looks_like_number).any(axis=1) & ~labels.map(is_missing))
    first = int(is_holding.argmax())
    titles, rows = others.iloc[:first].agg(" ".join).reindex(others.columns) if first else None, others.iloc[first:]
    numeric = [column for column in rows if rows[column].map(looks_like_number).any()]
    titled = [column for column in numeric if titles is not None and _WEIGHT.search(titles[column])]
    if len(titled or numeric) != 1:
        raise InputError(f"The weights have {len(numeric)} columns of numbers; title one of them weight. {_SHAPE}")
    (column,) = titled or numeric
    decimal = find_decimal_mark([rows[column]], [], grid.delimiter)
    # A workbook's cell that shows 60% holds 0.6, whatever its title says.
    title = "" if titles is None or column in grid.fractions else titles[column]
    return _shares(rows[column], decimal, title).set_axis(list(labels.iloc[first:]))


def _shares(cells: pd.Series, decimal: str, title: str) -> pd.Series:
    in_percent = cells.str.contains("%") | bool(re.search("%|percent|pct", title, re.IGNORECASE))
    return parse_numbers(cells, decimal, title or "weight") / in_percent.map({True: 100, False: 1})
