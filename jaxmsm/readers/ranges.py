"""Find the highs and lows that go with a series of closes, and put them on its scale."""

from itertools import product

import numpy as np
import pandas as pd

from jaxmsm.data.numbers import sample_numbers
from jaxmsm.data.vocabulary import Role, edge_of, fold, subject_of
from jaxmsm.readers.bars import find_bars
from jaxmsm.readers.layout import Column, Table

_SAMPLE_ROWS = 500
_MOSTLY_INSIDE = 0.7
_MOST_COLUMNS = 24


def bar_columns(table: Table, close: Column, rows: pd.Index) -> tuple[Column, Column, Column] | None:
    """The high, the low, and the close that lies between them, which is not `close` if only that is adjusted."""
    own = [column for column in table.columns if column.numeric and column.subject == close.subject]
    subject = fold(subject_of(close.title))
    edges = {column: edge_of(column.title) or ("", "") for column in own}
    if len(own) > _MOST_COLUMNS:
        own = [column for column in own if subject in (edges[column][1], fold(subject_of(column.title)))]
    if not 3 <= len(own) <= _MOST_COLUMNS:
        return None
    numbers = sample_numbers(pd.concat([column.cells[rows[-_SAMPLE_ROWS:]] for column in own], axis=1))
    samples = dict(zip(own, numbers.T, strict=True))
    highs, lows = ([column for column in own if edges[column][0] == edge] for edge in ("high", "low"))
    plain = [column for column in own if column.role in (Role.CLOSE, Role.PRICE)]
    closes = [close, *(column for column in plain if fold(subject_of(column.title)) == subject)]
    if not (highs and lows) and (bars := find_bars(dict(enumerate(numbers.T)))):
        highs = [own[bars.high]]
        lows = [own[bars.low]]
        closes = [close, *([] if bars.close is None else [own[bars.close]])]

    def rank(bar: tuple[Column, Column, Column]) -> tuple[bool, bool, float]:
        """An unadjusted close first, since an adjusted one leaves the bars further back. Then the narrowest."""
        high, low, middle = (samples[column] for column in bar)
        known = (low > 0) & (high > 0) & (middle > 0)
        if not known.any() or np.mean(((low <= middle) & (middle <= high))[known]) < _MOSTLY_INSIDE:
            return False, False, 0.0
        return (
            True,
            ("adj" in fold(bar[0].title)) == (bar[2].role is Role.ADJUSTED),
            -np.median((high / np.where(known, low, 1))[known]),
        )

    best = max(product(highs, lows, closes), key=rank, default=None)
    return best if best is not None and rank(best)[0] else None
