"""Bring a grid to the usual shape: one table, a row per date, and a title over each column."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.data.dates import looks_like_date
from jaxmsm.data.numbers import is_missing, looks_like_number
from jaxmsm.data.vocabulary import Role, fold, is_summary, month_of, role_of
from jaxmsm.errors import InputError
from jaxmsm.readers.grid import Grid

_TOP_ROWS = 30
_SHORTEST_TABLE = 3


_FEWEST_MONTHS = 3
_YEAR = re.compile(r"(?<![\d.,])(?:1[789]|2[01])\d\d(?![\d.,]\d|\d)")
_WEEKDAYS = ("mon tue wed thu fri", "mo di mi do fr", "lun mar mer jeu ven", "lun mar mie jue vie")
_REMEDY = "Rearrange it with a row per date."


def reshape(grid: Grid) -> Grid:
    """Unfold a calendar, turn dates that run across, keep the first of several tables, and mend R's short header."""
    if grid.header is not None or grid.cells.empty:
        return grid
    # Years across and months down are a calendar only once they are turned.
    grid = _unfolded(grid)
    grid = grid if grid.header else _unfolded(_with_dates_down(grid))
    return grid if grid.header else _with_row_names_untitled(_first_table(grid))


def _is_day(cell: str) -> bool:
    return looks_like_date(cell) and (cell.isdigit() or not looks_like_number(cell) or cell.count(".") == 2)


def _with_dates_down(grid: Grid) -> Grid:
    """Transpose a grid whose dates run along the header, so that each series is a column."""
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
            note = "dates run along the header, so rows and columns were swapped"
            marked = [frozenset(cells.columns if columns else ()) for columns in (grid.fractions, grid.uncomputed)]
            return Grid(cells, grid.delimiter, None, (*grid.notes, note), *marked)
    return grid


def _is_word(cell: str) -> bool:
    return not is_missing(cell) and not looks_like_number(cell) and not looks_like_date(cell)


def _first_table(grid: Grid) -> Grid:
    """Cut the grid at a second header after a blank or title row, unless that only starts a new page."""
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
            note = f"a second table, from row {cells.index[end]}, was left out"
            kept = cells.iloc[: breaks[np.searchsorted(breaks, end) - 1]]
            return grid._replace(cells=kept, notes=(*grid.notes, note))
    return grid


def _with_row_names_untitled(grid: Grid) -> Grid:
    """Add the empty title that R's write.table omits over the row names, which leaves the header one short."""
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


class _Layout(NamedTuple):
    """Locate the columns of a calendar, which has months or quarters across, and days or years down."""

    months: dict[int, int]  # by position
    year: int | None  # a position, as `day` is
    day: int | None
    names: list[int]  # the positions of any columns that tell several series apart


def _month(title: str, numbered: bool) -> int | None:
    """Return the first month that a title such as "Jan", "Jan 2021", "Q3" or "M07" covers."""
    bare = _YEAR.sub("", title).strip(" -/.")
    if quarter := re.fullmatch(r"(?:Q|Qtr ?)([1-4])", bare, re.IGNORECASE):
        return 3 * int(quarter[1]) - 2
    if re.fullmatch(r"M\d\d?|\d\d?[月월]", bare) or (numbered and re.fullmatch(r"\d\d?", bare)):
        return int(bare.strip("M月월"))
    return month_of(bare) if bare.isalpha() else None


def _months_along(cells: list[str], numbered: bool = False) -> dict[int, int]:
    """Map positions in a row to months, if several months or quarters follow each other in order."""
    months = {p: month for p, cell in enumerate(cells) if (month := _month(cell, numbered)) and month <= 12}
    steps = {min((a - b) % 12, (b - a) % 12) for a, b in pairwise(months.values())}
    # M1 to M3 and Q1 to Q5 are names of other things, so numbers must make up a whole year.
    numbers = [cell for cell in cells if re.fullmatch(r"[MQ]?\d\d?", cell)]
    is_year = not numbers or len(numbers) == len(months) == 12 // max({1} | steps)
    return months if len(months) >= _FEWEST_MONTHS and steps in ({1}, {3}) and is_year else {}


def _holds(cells: pd.Series, low: int, high: int) -> bool:
    numbers = pd.to_numeric(cells[cells.str.match(r"\d")], errors="coerce")
    return bool(len(numbers) > len(cells) / 2 and (numbers.between(low, high) & (numbers % 1 == 0)).all())


def _is_value(cell: str) -> bool:
    return looks_like_date(cell) or looks_like_number(cell)


def _layout(header: list[str], below: pd.DataFrame) -> _Layout | None:
    """Recognise a calendar. Return None if the months name series, as futures do beside a column of dates."""
    is_numbered = role_of(header[0]) is Role.DATE and {"1", "12"} <= {cell.lstrip("0") for cell in header}
    if not (months := _months_along(header, is_numbered)):
        return None
    below = below[below[list(months)].map(looks_like_number).any(axis=1)]
    # A total for the year may follow the months.
    keys = [p for p in below if p not in months and (p < min(months) or role_of(header[p]) is Role.DATE)]
    keys = [p for p in keys if (below[p] != "").any()]
    year = next((p for p in keys if _holds(below[p][below[p] != ""], 1700, 2199)), None)
    day = next((p for p in keys if _holds(below[p], 1, 31) and below[p].nunique() > 12), None)
    names = [p for p in keys if p not in (year, day)]
    if (year is None and day is None) or any(below[p].map(_is_value).mean() > 0.5 for p in names):
        return None
    return _Layout(months, year, day, names)


def _records(rows: pd.DataFrame, layout: _Layout, header: list[str]) -> Iterator[tuple[str, ...]]:
    """Yield each value with its date and names. A year, in a column or a title row, applies until the next."""
    year = None
    key_position = (layout.year or 0) if layout.day is None else layout.day
    for row in rows.to_numpy().tolist():
        key = row[key_position].removesuffix(".0")
        if not key.isdigit() or not any(row[p] for p in layout.months):
            if _months_along(row):
                header = row
            elif not is_summary(key) and len(years := set(_YEAR.findall(" ".join(row)))) == 1:
                year = years.pop()
            continue
        if layout.year is not None:
            year = row[layout.year].removesuffix(".0") or year
        for position, month in layout.months.items():
            if not is_missing(row[position]):
                own = next(iter(_YEAR.findall(header[position])), year)
                if own is None:
                    raise InputError(
                        "This is a grid of days by months, and no year is given. Add a column of years, or a title "
                        f"row such as 'Year 2021'. Or {_REMEDY.lower()}"
                    )
                date = f"{own}-{month:02d}-{int(1 if layout.day is None else key):02d}"
                yield date, *(row[p] for p in layout.names), row[position]


def _refuse_other_calendars(top: list[list[str]]) -> None:
    for number, row in enumerate(top):
        below = top[number + 1 :]
        titles = "|".join(fold(cell) for cell in row[1:] if cell)
        is_week = any(re.match(week.replace(" ", r"\w*\.?\|"), titles) for week in _WEEKDAYS)
        # Regressors that mark the days of the week have two values.
        if is_week and len({other[1] for other in below}) > 3:
            raise InputError(f"This is a grid of weeks by weekdays, which holds one series. {_REMEDY}")
        is_month = [cell.lstrip("0") for cell in row if cell.isdigit()] == list(map(str, range(1, 32)))
        if is_month and not any(re.search(r"\d\D+\d+\D+\d", other[0]) for other in below):
            raise InputError(f"This is a grid of months by days, which holds one series. {_REMEDY}")


def _unfolded(grid: Grid) -> Grid:
    """Rearrange a calendar to have a row per date. Return any other grid as it is."""
    top = grid.cells.head(_TOP_ROWS).to_numpy().tolist()
    _refuse_other_calendars(top)
    for number, header in enumerate(top):
        if layout := _layout(header, grid.cells.iloc[number + 1 : 10 * _TOP_ROWS]):
            titles = ["date", *(header[p] for p in layout.names), "series"]
            records = sorted(_records(grid.cells, layout, header))
            # An error then names the cell by its date.
            cells = pd.DataFrame(records, [f"{row[0]} ({n})" for n, row in enumerate(records, 1)], dtype=str)
            note = f"a grid of {'years' if layout.day is None else 'days'} by months, as one series"
            fractions = frozenset([len(titles) - 1] if grid.fractions & layout.months.keys() else [])
            return Grid(cells, grid.delimiter, [titles], (*grid.notes, note), fractions)
    return grid
