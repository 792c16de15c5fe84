"""From bytes to text."""

import codecs
import re

import charset_normalizer

from jaxmsm.data.vocabulary import Role, role_of
from jaxmsm.errors import InputError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gb18030", "cp949", "cp950"]
_PEEK = 2**16
_BINARY = "This is not a text table, an .xlsx workbook or a Parquet file; export it as CSV."


def decode(content: bytes, encoding: str | None) -> str:
    try:
        text = content.decode(encoding or _detect(content))
    except (LookupError, UnicodeError) as error:
        raise InputError(f"Cannot decode the text ({error}); name its encoding with --encoding.") from error
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(_BINARY)
    return text.replace("\ufeff", "")


def _detect(content: bytes) -> str:
    for mark, name in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return name
    head = content[:_PEEK]
    even, odd = head[::2].count(0), head[1::2].count(0)
    # In UTF-16, digits put a zero in every other byte. Any other zeros mean a binary file.
    if max(even, odd) > len(head) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in head.rstrip(b"\0"):
        raise InputError(_BINARY)
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        # Only the few lines that are not plain digits say anything about the code page.
        lines = content[max(0, content.rfind(b"\n", 0, error.start)) :][:_PEEK].splitlines()
        telling = [line for line in lines if not line.isascii()]
        salvaged = content[max(0, error.start - _PEEK) : error.start + _PEEK].decode("utf-8", "replace")
        if sum(not letter.isascii() for letter in salvaged) > 4 * salvaged.count("\ufffd"):
            row = content.count(b"\n", 0, error.start) + 1
            raise InputError(f"Row {row} is not in UTF-8 like the rest; fix it, or give --encoding.") from error
        return _code_page(telling)
    return "utf-8"


def _code_page(lines: list[bytes]) -> str:
    """The one that spells the most known titles; among equals, the one whose text looks most like language."""
    known = {page: _known_titles(b"\n".join(lines[:5])[:2000], page) for page in _CODE_PAGES}
    pages = [page for page in _CODE_PAGES if known[page] == max(known.values())]
    matches = charset_normalizer.from_bytes(b"\n".join(lines), cp_isolation=pages)
    best = matches.best()
    western = any("cp1252" in m.could_be_from_charset and best and m.chaos <= best.chaos + 0.1 for m in matches)
    return pages[0] if western or best is None else best.encoding


def _known_titles(head: bytes, page: str) -> int:
    titles = re.split(r"[,;|\t\n]", head.decode(page, "replace"))
    return sum(not title.isascii() and "\ufffd" not in title and role_of(title) is not Role.UNKNOWN for title in titles)
