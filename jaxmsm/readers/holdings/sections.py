"""Cut a file of holdings into its tables, such as one for shares and one for cash, and find each one's columns."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from jaxmsm.data.numbers import looks_like_number
from jaxmsm.data.vocabulary import Role, fold, role_of
from jaxmsm.errors import InputError
from jaxmsm.readers.grid import Grid, cell_text
from jaxmsm.readers.holdings.labels import Amount, amount_of, side_of
from jaxmsm.readers.layout import Column, list_columns
from jaxmsm.text import listing

SHAPE = "Give a column of names and a column of amounts, or a row of each."


class Section(NamedTuple):
    columns: list[Column]
    names: Column | None  # the one that names assets
    assets: pd.Series  # by row; missing where the row names none of them
    sides: pd.Series  # by row, from a heading such as "Short positions"; 1 without one


def _spelling(name: str) -> str:
    """BRK.B is BRK-B, and a spreadsheet drops the leading zeros of a code."""
    return re.sub(r"[\W_]+", "-", fold(name)).strip("-").lstrip("0")


def _assets(cells: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The asset that each cell names."""
    spellings = pd.Series(names, list(map(_spelling, names)))
    loose = spellings[~spellings.index.duplicated(keep=False) & (spellings.index != "")].to_dict()
    exact = set(names)
    return cells.map(lambda cell: cell if cell in exact else loose.get(_spelling(cell[:100])))


def _names_down(grid: Grid, names: Sequence[str]) -> Grid:
    """As text, with any header among the cells, and a row for each holding."""
    header = pd.DataFrame(grid.header or [], index=[0] * len(grid.header or []))
    cells = pd.concat([header.tail(1), grid.cells.astype(object).map(cell_text)])
    known = _assets(cells, names)
    if known.isna().all(axis=None):
        raise InputError(f"The holdings name none of the assets, {listing(names)}. {SHAPE}")
    if known.nunique(axis=1).max() <= known.nunique().max():
        return grid._replace(cells=cells, header=None)
    cells = cells.iloc[known.nunique(axis=1).argmax() :].T
    cells = cells.set_axis(range(cells.shape[1]), axis=1).set_axis(range(1, len(cells) + 1))
    return Grid(cells, grid.delimiter, fractions=frozenset(cells.columns if grid.fractions else ()))


def _is_header(row: list[str]) -> bool:
    """Titles alone, of which one is an amount's and another a column's too."""
    titles = [cell for cell in row if cell]
    if any(map(looks_like_number, titles)) or max(map(len, titles), default=0) > 60:
        return False
    is_amount = any(amount_of(title) not in (Amount.UNKNOWN, Amount.OTHER) for title in titles)
    return len(titles) > 1 and (is_amount or any(role_of(title) is Role.TICKER for title in titles))


def _heading_sides(cells: pd.DataFrame) -> pd.Series:
    filled = cells.where(cells != "")
    headings = filled[filled.count(axis=1) == 1].stack().dropna().droplevel(1)
    sides = headings[headings.str.len() > 2].map(side_of)
    return sides.dropna().astype(int).reindex(cells.index).ffill().fillna(1)


def sections(grid: Grid, names: Sequence[str]) -> Iterator[Section]:
    """From the first table that names an asset. Whatever stands above that describes the fund or the account."""
    grid = _names_down(grid, names)
    cells, assets = grid.cells, _assets(grid.cells, names)
    named = assets.nunique().idxmax()
    rows = cells.to_numpy().tolist()
    is_holding = assets[named].notna().to_numpy()
    headers = [n for n, row in enumerate(rows) if not is_holding[n] and _is_header(row)]
    # A title row may name an asset too, so the first table is the first with a header above one.
    first = next(
        (n for n in range(len(rows)) if is_holding[n] and headers and n > headers[0]), int(is_holding.argmax())
    )
    if is_holding[:first].sum() > 1:
        first = int(is_holding.argmax())
    starts = [max((n for n in headers if n < first), default=0), *(n for n in headers if n > first)]

    for start, stop in zip(starts, [*starts[1:], len(rows)], strict=True):
        own = cells.iloc[start:stop]
        if not own.map(looks_like_number).any(axis=None):
            continue
        columns = list_columns(grid._replace(cells=own), has_header=start in headers)
        index = columns[0].cells.index
        found = assets.loc[index].nunique()
        labels = max(columns, key=lambda column: (found[column.position], column.position == named))
        if not found[labels.position]:
            yield Section(columns, None, pd.Series(None, index, object), _heading_sides(cells)[index])
        else:
            yield Section(columns, labels, assets.loc[index, labels.position], _heading_sides(cells)[index])
