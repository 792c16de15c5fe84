"""Format values for display, and keep names from files as plain text wherever they are shown or written."""

import math
import re
from collections.abc import Sequence


def printable(text: str) -> str:
    """Escape control characters, so that they cannot drive a terminal."""
    return re.sub("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", lambda found: repr(found[0])[1:-1], text)


def number(value: object) -> str:
    """Format a value as a cell of a table."""
    if not isinstance(value, float):
        return printable(str(value).removesuffix(" 00:00:00"))
    if math.isnan(value):
        return "-"
    return f"{value:.2f}" if 1000 <= abs(value) < 1e9 else f"{value:#.5g}"


def listing(names: Sequence[object]) -> str:
    """Join the first dozen names with commas, for a message."""
    return ", ".join(map(str, names[:12])) + (", ..." if len(names) > 12 else "")


def spreadsheet_safe(cell: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r")) else cell


def describe_date(stamp: object) -> str:
    return str(stamp).removesuffix(" 00:00:00")
