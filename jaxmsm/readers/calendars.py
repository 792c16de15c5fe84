"""A series that is laid out like a calendar, with months or quarters across and days or years down."""

import re
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import pandas as pd

from jaxmsm.data.dates import looks_like_date
from jaxmsm.data.numbers import is_missing, looks_like_number
from jaxmsm.data.vocabulary import Role, fold, is_summary, month_of, role_of
from jaxmsm.errors import InputError
from jaxmsm.readers.grid import Grid

_TOP_ROWS, _FEWEST_MONTHS = 30, 3
_YEAR = re.compile(r"(?<![\d.,])(?:1[789]|2[01])\d\d(?![\d.,]\d|\d)")
_WEEKDAYS = ("mon tue wed thu fri", "mo di mi do fr", "lun mar mer jeu ven", "lun mar mie jue vie")
_REMEDY = "Rearrange it with a row per date."


class _Layout(NamedTuple):
    months: dict[int, int]  # by position
    year: int | None  # the positions of those columns
    day: int | None
    names: list[int]  # of any columns that tell several series apart


def _month(title: str, numbered: bool) -> int | None:
    """The first that a title such as "Jan", "Jan 2021", "Q3" or "M07" covers."""
    bare = _YEAR.sub("", title).strip(" -/.")
    if quarter := re.fullmatch(r"(?:Q|Qtr ?)([1-4])", bare, re.IGNORECASE):
        return 3 * int(quarter[1]) - 2
    if re.fullmatch(r"M\d\d?|\d\d?[月월]", bare) or (numbered and re.fullmatch(r"\d\d?", bare)):
        return int(bare.strip("M月월"))
    return month_of(bare) if bare.isalpha() else None


def _months_along(cells: list[str], numbered: bool = False) -> dict[int, int]:
    """By position, if several follow each other in order."""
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
    """None for a table whose months are the names of series, as futures' are beside a column of dates."""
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
    """Each value with its date and names. A year holds until the next, in its column or in a title."""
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


def unfolded(grid: Grid) -> Grid:
    """With a row per date, if it is such a calendar."""
    top = grid.cells.head(_TOP_ROWS).to_numpy().tolist()
    _refuse_other_calendars(top)
    for number, header in enumerate(top):
        if layout := _layout(header, grid.cells.iloc[number + 1 : 10 * _TOP_ROWS]):
            titles = ["date", *(header[p] for p in layout.names), "series"]
            records = sorted(_records(grid.cells, layout, header))
            # An error then names the cell by its date.
            cells = pd.DataFrame(records, [f"{row[0]} ({n})" for n, row in enumerate(records, 1)], dtype=str)
            remark = f"a grid of {'years' if layout.day is None else 'days'} by months, as one series"
            fractions = frozenset([len(titles) - 1] if grid.fractions & layout.months.keys() else [])
            return Grid(cells, grid.delimiter, [titles], (*grid.remarks, remark), fractions)
    return grid
