"""Bring a grid to the usual shape: one table, a row per date, and a title over each column."""

import re

import numpy as np

from jaxmsm.data.dates import looks_like_date
from jaxmsm.data.numbers import is_missing, looks_like_number
from jaxmsm.data.vocabulary import Role, role_of
from jaxmsm.readers.calendars import unfolded
from jaxmsm.readers.grid import Grid

_TOP_ROWS = 30
_SHORTEST_TABLE = 3


def reshape(grid: Grid) -> Grid:
    if grid.header is not None or grid.cells.empty:
        return grid
    # Years across and months down are a calendar only once they are turned.
    grid = unfolded(grid)
    grid = grid if grid.header else unfolded(_with_dates_down(grid))
    return grid if grid.header else _with_row_names_untitled(_first_table(grid))


def _is_day(cell: str) -> bool:
    return looks_like_date(cell) and (cell.isdigit() or not looks_like_number(cell) or cell.count(".") == 2)


def _with_dates_down(grid: Grid) -> Grid:
    """Dates along a header mean that each row is a series."""
    top = grid.cells.head(_TOP_ROWS).to_numpy().tolist()
    for number, row in enumerate(top[:-1]):
        filled = [position for position, cell in enumerate(row) if cell]
        dated = [p for p in filled if _is_day(row[p]) or re.fullmatch(r"(18|19|20)\d\d", row[p])]
        if len(dated) < _SHORTEST_TABLE or 2 * len(dated) <= len(filled):
            continue
        labels = [row[p] for p in dated]
        # Bare digits could be prices, or the codes of stocks, unless they keep in step like a calendar.
        steps = np.diff([int(label) for label in labels]) if all(map(str.isdigit, labels)) else np.ones(1)
        calendar = (np.sign(steps) == np.sign(steps[0])).all() and np.median(np.abs(steps)) in (1, 3, 7, 100)
        below = [other for other in top[number + 1 :] if any(other)]
        by_date = sum(_is_day(other[0]) and not other[0].isdigit() for other in below) > len(below) / 2
        if calendar and not by_date and not looks_like_number(row[0]) and role_of(row[0]) is not Role.OTHER:
            cells = grid.cells.iloc[number:]
            cells = cells[(cells[dated] != "").any(axis=1)].T
            cells = cells.set_axis(range(cells.shape[1]), axis=1).set_axis(range(1, len(cells) + 1))
            remark = "dates run along the header, so rows and columns were swapped"
            marked = [frozenset(cells.columns if columns else ()) for columns in (grid.fractions, grid.uncomputed)]
            return Grid(cells, grid.delimiter, None, (*grid.remarks, remark), *marked)
    return grid


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not looks_like_number(cell) and not looks_like_date(cell)


def _first_table(grid: Grid) -> Grid:
    """Cut at a header that follows a blank row or a title, unless it only starts a new page of the same table."""
    cells = grid.cells
    if cells.shape[1] < 2:
        return grid
    sparse = np.flatnonzero((cells[1] == "").to_numpy())
    # Only blank and title rows are looked at closely, so a long table costs one pass.
    breaks = sparse[(cells.iloc[sparse, 1:] == "").all(axis=1).to_numpy()]
    ends = breaks[~np.isin(breaks + 1, breaks) & (breaks + 2 < len(cells))] + 1
    ends = ends[cells[1].iloc[ends].str.match(r"\W*[^\W\d]").to_numpy(bool)]
    top = cells.head(10 * _TOP_ROWS).to_numpy().tolist()
    numbered = [sum(map(looks_like_number, row[:50])) > 0 and not _is_word(row[0] or "0") for row in top]
    if not any(numbered):
        numbered = [sum(map(looks_like_number, row[:50])) > 1 for row in top]
    start = next((n for n in range(len(top)) if all(numbered[n : n + _SHORTEST_TABLE])), None)
    if not start or not len(ends := ends[ends > start + _SHORTEST_TABLE]):
        return grid
    if not any(map(_is_word, top[start - 1][1:])) and not any(_is_word(row[1]) for row in top[:start]):
        return grid
    first_rows = dict(zip(cells[0].tolist()[::-1], range(len(cells) - 1, -1, -1), strict=True))
    rows = cells.to_numpy()
    for end in ends:
        header = rows[end].tolist()
        following = rows[end + 1].tolist()
        if not all(map(_is_word, filter(None, header))) or not any(map(looks_like_number, following)):
            continue
        earlier = rows[first_rows[following[0]]].tolist()
        names = [p for p, cell in enumerate(following) if _is_word(cell) or role_of(header[p]) is Role.TICKER]
        restarts = earlier != following and all(earlier[p] == following[p] for p in names)
        lengths = len(following[0]), len(top[start][0])
        respelled = following[0].isdigit() and min(lengths) >= 4 and lengths[0] != lengths[1]
        if header not in top[:start] or restarts or respelled:
            remark = f"a second table, from row {cells.index[end]}, was left out"
            kept = cells.iloc[: breaks[np.searchsorted(breaks, end) - 1]]
            return grid._replace(cells=kept, remarks=(*grid.remarks, remark))
    return grid


def _with_row_names_untitled(grid: Grid) -> Grid:
    """R's write.table gives the row names no field in the header, which is then one short."""
    cells = grid.cells
    if grid.delimiter is None or cells.shape[1] < 2 or len(cells) < _SHORTEST_TABLE:
        return grid
    header, body = cells.iloc[0].tolist(), cells.iloc[1:200]
    body = body[(body != "").any(axis=1)]
    if header[-1] or not all(map(_is_word, header[:-1])) or body.empty or (body.iloc[:, -1] == "").any():
        return grid
    names = body[0].tolist()
    counted = names == [str(number) for number in range(1, len(names) + 1)]
    dated = all(map(_is_day, names)) and role_of(header[0]) is not Role.DATE
    # An unquoted comma in every number also leaves the header one short.
    split = grid.delimiter == "," and (body.iloc[:, -2] + "," + body.iloc[:, -1]).map(looks_like_number).all()
    if split or not (counted or dated):
        return grid
    cells = cells.copy()
    cells.iloc[0] = ["", *header[:-1]]
    return grid._replace(cells=cells)
