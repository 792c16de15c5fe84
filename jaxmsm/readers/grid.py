"""Cells, as every format hands them over."""

from datetime import date, time
from importlib.util import find_spec
from typing import Any, NamedTuple

import pandas as pd

from jaxmsm import limits
from jaxmsm.errors import InputError


class Grid(NamedTuple):
    """Cells, indexed by their row number in the file. Text is stripped, and "" where empty."""

    cells: pd.DataFrame
    delimiter: str | None = None
    header: list[list[str]] | None = None  # where the format holds it apart from the cells
    remarks: tuple[str, ...] = ()
    fractions: frozenset[int] = frozenset()  # columns that a workbook shows as percentages
    uncomputed: frozenset[int] = frozenset()  # columns with formulas whose values were never saved


def check_size(size: int) -> None:
    if size > limits.MAX_FILE_BYTES:
        raise InputError(f"The data is over the limit of {limits.MAX_FILE_BYTES:,} bytes; split it, or drop columns.")


def check_cells(count: int) -> None:
    if count > limits.MAX_FILE_CELLS:
        raise InputError(f"The table has over {limits.MAX_FILE_CELLS:,} cells, the limit; split it, or drop columns.")


def require(module: str, extra: str) -> None:
    if find_spec(module) is None:
        raise InputError(f'Reading this format needs {module}: pip install {module}, or the "{extra}" extra.')


def cell_text(value: Any) -> str:
    """A typed cell as text that no convention could misread."""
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
