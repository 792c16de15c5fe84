"""Parse numbers as people write them: with either decimal mark, thousands marks, and currency or percent signs."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.data.vocabulary import words_of
from jaxmsm.errors import InputError

_MISSING = words_of(". .. ... - -- \u2013 \u2014 na n/a n.a. n.a nan nd n/d null none missing <na> \\n")
_MISSING |= words_of("#n/a #na #nv #n/d #n/b") | {"", "#n/a n/a"}
_MISSING_CODES = (-99.99, -999.0, -9999.0, -999.99)
_CURRENCY = r"(?:[A-Z]{0,2}[$€£¥₹₩₽₺₿¢]|[A-Z]{3}|z[łl]|kr\.?|Kč|Ft|Fr\.?)"
_DECORATION = f"^(?:=?\"|')|\"$|{_CURRENCY}|[%\\s'\u2019\u00a0\u202f\u2009]"
_SHAPE = re.compile(r"\(?[-+\u2212]?(?:\d[\d.,]*|[.,]\d+)(?:[eE][-+]?\d+)?[KMBkmb]?-?\)?")
_ANY_MARK = re.compile(r"(\d*)((?:[.,]\d*)+)")
_EVIDENCE_CELLS = 2000
_LONGEST_NUMBER = 400


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def missing(cells: pd.Series) -> pd.Series:
    return cells.isna() if cells.dtype.kind in "fiuM" else cells.str.lower().isin(_MISSING)


def looks_like_number(cell: str) -> bool:
    if len(cell) > _LONGEST_NUMBER:
        return False
    # A space may only group thousands, so that "1.5 2.5" is not one number.
    spaced = re.search(r"\d\s+(?!\d{3}(?!\d))[-+\d]|\.\d+\s+\d", cell)
    return not spaced and bool(_SHAPE.fullmatch(re.sub(_DECORATION, "", cell)))


def _decimal_mark_of(cell: str) -> str | None:
    """Return the decimal mark that a cell proves, "?" if its mark could be either, or None."""
    found = _ANY_MARK.search(re.sub(_DECORATION, "", cell)) if looks_like_number(cell) else None
    if found is None:
        return None
    whole, marks = found[1], re.findall("[.,]", found[2])
    if len(marks) > 1:
        return marks[-1] if marks[0] != marks[-1] else {".": ",", ",": "."}[marks[0]]
    could_group = len(found[2]) == 4 and 1 <= len(whole) <= 3 and whole[0] != "0" and not re.search(r"\d[eE]", cell)
    return "?" if could_group else marks[0]


def _votes(columns: Iterable[pd.Series]) -> Counter[str | None]:
    votes: Counter[str | None] = Counter()
    for cells in columns:
        if cells.dtype.kind not in "fiuM" and votes["."] + votes[","] < 100:
            sample = cells.iloc[:: max(1, len(cells) // _EVIDENCE_CELLS)]
            votes.update(_decimal_mark_of(cell) for cell in sample if not is_missing(cell))
    return votes


def find_decimal_mark(wanted: list[pd.Series], others: list[pd.Series], delimiter: str | None) -> str:
    """Find the decimal mark from the `wanted` columns, or else from the `others`."""
    own = _votes(wanted)
    for votes in (own, _votes(others) if not own["."] + own[","] else own):
        if votes["."] + votes[","]:
            return "." if votes["."] >= votes[","] else ","
    if not own["?"]:
        return "."
    row, cell = next((row, c) for cells in wanted for row, c in cells.items() if _decimal_mark_of(str(c)) == "?")
    # When every value has three decimals, the other reading only changes the prices' unit.
    if "." in cell and delimiter != ";" and not own[None]:
        return "."
    raise InputError(
        f"Row {row}: the mark in {cell!r} could be a decimal mark or a thousands mark, and no cell settles it. "
        "Give --decimal . or --decimal , (decimal= in Python)."
    )


def parse_numbers(cells: pd.Series, decimal: str, label: str) -> pd.Series:
    """Parse cells as floats, with NaN for a missing value. Any other cell that is not a number is an error."""
    present = cells[~missing(cells)]
    try:
        if cells.dtype.kind not in "fiu" and (decimal != "." or present.str.contains("_", regex=False).any()):
            raise ValueError("Not in Python's own notation.")
        values = present.astype(float)
    except ValueError:
        values = _parse_decorated(present, decimal)
    unreadable = values.index[~np.isfinite(values)]
    if len(unreadable):
        raise InputError(
            f"Row {unreadable[0]}, column {label!r}: cannot read {str(cells[unreadable[0]])[:60]!r} as a number with "
            f"decimal mark {decimal!r}. Fix the cell, leave it blank, or see --decimal."
        )
    return values.mask(values.isin(_MISSING_CODES)).reindex(cells.index)


def column_numbers(
    cells: pd.Series, others: list[pd.Series], delimiter: str | None, decimal: str | None, label: str
) -> pd.Series:
    """Parse a column with the given `decimal` mark, or else with the one that it or its neighbours prove."""
    return parse_numbers(cells, decimal or find_decimal_mark([cells], others[:8], delimiter), label)


def sample_numbers(cells: pd.DataFrame) -> Float[np.ndarray, "rows columns"]:
    """Parse cells leniently, for guessing what they hold. Any cell that cannot be read becomes NaN."""
    texts = pd.Series(cells.to_numpy(object).ravel("F")).astype(str).fillna("")
    values = pd.to_numeric(texts, errors="coerce")
    odd = texts[values.isna() & ~missing(texts)]
    if len(odd):
        votes = _votes([texts])
        decimal = "," if votes[","] > votes["."] else "."
        values = values.astype(float)
        suspects = texts if decimal == "," else odd
        values[suspects.index] = _parse_decorated(suspects, decimal)
    values = values.where(np.isfinite(values) & ~values.isin(_MISSING_CODES))
    return values.to_numpy(float).reshape(cells.shape, order="F")


def _parse_decorated(cells: pd.Series, decimal: str) -> pd.Series:
    group = "," if decimal == "." else "."
    cells = cells.where(cells.str.len() <= _LONGEST_NUMBER, "nan")
    two_numbers = cells.str.contains(r"\d\s+\d{1,2}(?:\D|$)|\d[A-Z]{3}\d")
    bare = cells.str.replace(_DECORATION, "", regex=True).str.replace("\u2212", "-")
    bare = bare.str.replace(r"^\((.*)\)$", r"-\1", regex=True).str.replace(r"^(.+)-$", r"-\1", regex=True)
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{group}][0-9]{{2,3}})*[{group}][0-9]{{3}})"
    valid = bare.str.fullmatch(rf"[-+]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?")
    return bare.where(valid & ~two_numbers, "nan").str.replace(group, "").str.replace(decimal, ".").astype(float)
