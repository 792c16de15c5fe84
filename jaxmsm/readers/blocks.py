"""Tables side by side, each with its own column of dates, as Bloomberg and Refinitiv export them."""

from dataclasses import replace
from itertools import pairwise

import pandas as pd

from jaxmsm.data.dates import is_date
from jaxmsm.data.numbers import looks_like_number
from jaxmsm.data.vocabulary import Role, role_of
from jaxmsm.errors import InputError
from jaxmsm.readers.grid import Grid
from jaxmsm.readers.layout import Table, find_table, sample_columns

_TOP_ROWS = 30


def _spans(grid: Grid, date_format: str | None) -> list[range]:
    """The positions of each block. A block has one column of dates, and as many of numbers as each other."""
    found = sample_columns(grid, date_format)
    dated = sorted(found.dated)
    numeric = [p for p in found.numeric if p not in dated]
    if len(dated) < 2 or not numeric:
        return []
    # The dates stand before their values, or else all after them.
    after = numeric[0] < dated[0] and numeric[-1] < dated[-1]
    edges = [0, *(p + 1 for p in dated[:-1])] if after else [0, *dated[1:]]
    spans = [range(*ends) for ends in pairwise([*edges, grid.cells.shape[1]])]
    counts = {sum(p in span for p in numeric) for span in spans}
    repeats = any(len(set(found.samples[p])) < 0.9 * len(found.samples[p]) for p in dated)
    return [] if 0 in counts or repeats else spans


def _part(grid: Grid, span: range) -> Grid:
    cells = grid.cells[list(span)].set_axis(range(len(span)), axis=1)
    header = grid.header and [row[span.start : span.stop] for row in grid.header]
    marked = (frozenset(p - span.start for p in own if p in span) for own in (grid.fractions, grid.uncomputed))
    return Grid(cells.dropna(how="all"), grid.delimiter, header, (), *marked)


def _subjects(parts: list[Grid], date_format: str | None) -> list[str]:
    """The first row above the data in which each block has a name of its own."""
    for rows in zip(*(part.header or part.cells.head(_TOP_ROWS).to_numpy().tolist() for part in parts), strict=True):
        words = [[cell for cell in row if cell and role_of(cell) is not Role.DATE] for row in rows]
        if any(len(row) > 1 and is_date(row[0], date_format) and looks_like_number(row[1]) for row in words):
            break
        names = [row[0] for row in words if row and not is_date(row[0], date_format)]
        if len(set(names)) == len(parts):
            return names
    return [""] * len(parts)


def _are_alike(tables: list[Table]) -> bool:
    """A bar's opening and closing times, or a trade's date and its settlement's, head unlike columns."""
    roles = [[column.role for column in table.columns if column.numeric] for table in tables]
    if all(len(own) == 1 and own[0] is not Role.OTHER for own in roles):
        return True
    return all(min(own) < Role.UNKNOWN for own in roles)


def joined_blocks(grid: Grid, date_format: str | None) -> Table | None:
    """One table on the union of their dates, or None if the grid is not made of such blocks."""
    spans = _spans(grid, date_format)
    parts = [_part(grid, span) for span in spans]
    try:
        tables = [find_table(part, None, date_format) for part in parts]
    except InputError:
        # Unless they repeat one title, the later dates may be only a note beside the series.
        titles = [[cell for cell in part.cells.head(_TOP_ROWS)[0] if role_of(str(cell)) is Role.DATE] for part in parts]
        if titles[0] == titles[1]:
            raise
        return None
    if not tables or any(table.dates is None for table in tables) or not _are_alike(tables):
        return None

    # A row is known by its date, and by its place among any repeats of that.
    keys = [pd.MultiIndex.from_arrays([d, d.groupby(d).cumcount()]) for _, d, _ in tables if d is not None]
    union = keys[0].append(keys[1:]).unique().sort_values()
    rows = pd.Index([f"dated {date}".removesuffix(" 00:00:00") + (f" ({n + 1})" if n else "") for date, n in union])
    columns = []
    for span, table, own, subject in zip(spans, tables, keys, _subjects(parts, date_format), strict=True):
        for column in table.columns:
            blank = {"fill_value": ""} if column.cells.dtype.kind not in "fiuM" else {}
            cells = column.cells.set_axis(own).reindex(union, **blank).set_axis(rows)
            is_named = any(subject == other.title for other in table.columns)
            named = column.subject or ("" if is_named else subject)
            columns.append(replace(column, position=span.start + column.position, subject=named, cells=cells))
    return Table(columns, pd.Series(union.get_level_values(0), rows), tables[0].other_rows)
