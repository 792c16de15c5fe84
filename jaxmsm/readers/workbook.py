"""Excel workbooks. Not through pandas, which would turn an error such as #DIV/0! into a missing value."""

import io
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any

import pandas as pd

from jaxmsm.data.dates import looks_like_date
from jaxmsm.data.numbers import looks_like_number
from jaxmsm.data.vocabulary import Role, role_of
from jaxmsm.errors import InputError
from jaxmsm.readers.grid import Grid, cell_text, check_cells, require

_PREVIEW_ROWS, _PREVIEW_COLUMNS = 60, 60


def read_workbook(content: bytes, sheet: str | None) -> Grid:
    require("openpyxl", "excel")
    with _sheets(content, values=True) as pages:
        if sheet is not None and sheet not in pages:
            raise InputError(f"There is no sheet {sheet!r}; the workbook has {', '.join(pages)}.")
        sheet = sheet or _likeliest(pages)
        cells, fractions = _read(pages[sheet])
    uncomputed: set[int] = set()
    if (cells == "").to_numpy().any() or cells.empty:
        with _sheets(content, values=False) as pages:
            uncomputed = _uncomputed(pages[sheet], cells)
    remarks = (f"sheet {sheet!r} of {len(pages)} (see --sheet)",) if len(pages) > 1 else ()
    # A formula on every row of an untitled column leaves no trace of that column.
    positions = {old: new for new, old in enumerate(sorted({*cells.columns, *uncomputed}))}
    cells = cells.reindex(columns=list(positions), fill_value="").rename(columns=positions)
    return Grid(
        cells,
        remarks=remarks,
        fractions=frozenset(positions[old] for old in fractions),
        uncomputed=frozenset(positions[old] for old in uncomputed),
    )


@contextmanager
def _sheets(content: bytes, values: bool) -> Iterator[dict[str, Any]]:
    from openpyxl import load_workbook

    try:
        pages = load_workbook(io.BytesIO(content), read_only=True, data_only=values).worksheets
        for page in pages:
            page.reset_dimensions()
        yield {page.title: page for page in pages}
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets its parsers' many errors through.
        raise InputError(f"The workbook cannot be read ({error}).") from error


def _likeliest(pages: dict[str, Any]) -> str:
    """A visible sheet; then one with dates and numbers, one that titles a price or a return, and the longest."""

    def promise(name: str) -> tuple[bool, bool, bool]:
        rows = islice(pages[name].iter_rows(max_col=_PREVIEW_COLUMNS, values_only=True), _PREVIEW_ROWS)
        texts = [cell_text(value) for row in rows for value in row if value is not None]
        has_numbers = sum(map(looks_like_number, texts)) > 2
        dated = has_numbers and sum(map(looks_like_date, texts)) > 2
        titled = has_numbers and any(len(text) < 40 and role_of(text) < Role.UNKNOWN for text in texts)
        return pages[name].sheet_state == "visible", dated, titled

    promises = {name: promise(name) for name in pages}
    best = [name for name in pages if promises[name] == max(promises.values())]
    return best[0] if len(best) == 1 else max(best, key=lambda name: sum(1 for row in pages[name].values if row))


def _read(page: Any) -> tuple[pd.DataFrame, set[int]]:
    """Only the columns and rows in use, with one blank row for any run of them: a stray cell can be far away."""
    rows: dict[int, dict[int, str]] = {}
    shown_as_percent: Counter[int] = Counter()
    for number, row in enumerate(page.iter_rows(), 1):
        filled = [(position, cell) for position, cell in enumerate(row) if cell.value is not None]
        if filled or rows.get(number - 1):
            rows[number] = {position: cell_text(cell.value) for position, cell in filled}
        for position, cell in filled:
            if isinstance(cell.value, int | float):
                shown_as_percent[position] += 1 if _scales_by_100(cell.number_format) else -1
    used = sorted({position for row in rows.values() for position in row})
    check_cells(len(rows) * len(used))
    cells = pd.DataFrame([[row.get(p, "") for p in used] for row in rows.values()], list(rows), used, dtype=object)
    return cells, {position for position, votes in shown_as_percent.items() if votes > 0}


def _scales_by_100(number_format: str) -> bool:
    """A percent sign that is quoted or escaped is only a label."""
    return "%" in number_format and "%" in "".join(number_format.replace("\\%", "").split('"')[::2])


def _uncomputed(page: Any, cells: pd.DataFrame) -> set[int]:
    """Columns in which no formula has a value. Beside some that do, a blank is only an empty text."""
    blank: Counter[int] = Counter()
    filled = {position: set(cells.index[cells[position] != ""]) for position in cells}
    for number, row in enumerate(page.iter_rows(), 1):
        for position, cell in enumerate(row):
            if cell.data_type == "f":
                blank[position] += -len(cells) if number in filled.get(position, ()) else 1
    return {position for position, votes in blank.items() if votes > 0}
