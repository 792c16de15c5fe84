"""Define the grid of cells that every file format is read into, and check its size."""

from datetime import date, time
from typing import Any, NamedTuple

import pandas as pd

from jaxmsm import limits
from jaxmsm.errors import InputError


class Grid(NamedTuple):
    """Hold a file's cells, indexed by their row number in the file. Text is stripped, and "" where empty."""

    cells: pd.DataFrame
    delimiter: str | None = None
    header: list[list[str]] | None = None  # where the format holds it apart from the cells
    notes: tuple[str, ...] = ()
    fractions: frozenset[int] = frozenset()  # columns that a workbook shows as percentages
    uncomputed: frozenset[int] = frozenset()  # columns with formulas whose values were never saved


def check_size(size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise InputError(f"The data is over the limit of {limits.MAX_FILE_BYTES:,} bytes; split it, or drop columns.")


def check_cells(count: int) -> None:
    if count > limits.MAX_FILE_CELLS:
        raise InputError(f"The table has over {limits.MAX_FILE_CELLS:,} cells, the limit; split it, or drop columns.")


def cell_text(value: Any) -> str:
    """Write a typed cell as text that reads the same under any decimal or date convention."""
    if isinstance(value, str | int):
        return str(value).strip()
    if value is None or pd.isna(value):
        return ""
    if isinstance(value, date | time):
        return value.isoformat()
    try:
        number = float(value)
    except (TypeError, ValueError):
        return str(value)
    return str(int(number)) if number.is_integer() else f"{number:.17e}"
