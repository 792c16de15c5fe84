"""Hold a fit's returns, and the data that came with them, in one dated table outside JAX."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

# The rows of a history's last piece. An update copies no more than these.
_PIECE = 1000


def object_array(items: Sequence[Any]) -> np.ndarray:
    """Put any objects in a flat array, even tuples and tables."""
    return np.fromiter(items, object, len(items))


@dataclass(frozen=True, eq=False)
class Table:
    """A table holds the data of one series. Those of a DataFrame share its index, and one array of its returns."""

    name: Any
    index: pd.Index
    returns: Float[np.ndarray, " T"]
    columns: Mapping[str, PyTree] = field(default_factory=dict)  # by the keys of `data`: a row for each return
    pending: Mapping[str, Any] = field(default_factory=dict)  # likewise: DataFrames that reach beyond the last date

    @classmethod
    def of(cls, series: pd.Series, columns: Mapping[str, Any] = {}, pending: Mapping[str, Any] = {}) -> Self:
        """Build a table, without the entries that are None."""
        kept = ({key: x for key, x in own.items() if x is not None} for own in (columns, pending))
        return cls(series.name, series.index, series.to_numpy(), *kept)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def series(self) -> pd.Series:
        """A copy of the returns, with their labels."""
        return pd.Series(self.returns, self.index.view(), name=self.name, copy=True)

    def rows(self, chosen: Any) -> Self:
        """Keep some of its dates."""
        returns, columns = jax.tree.map(itemgetter(chosen), (self.returns, self.columns))
        return replace(self, index=self.index[chosen], returns=returns, columns=columns)

    def with_columns(self, columns: Mapping[str, PyTree]) -> Self:
        return replace(self, columns={**self.columns, **columns})


def joined(pieces: Sequence[Table]) -> Table:
    """Join the consecutive pieces of one series' history."""
    first, *later = pieces
    if not later:
        return first
    returns, columns = jax.tree.map(lambda *parts: np.concatenate(parts), *((t.returns, t.columns) for t in pieces))
    return Table(first.name, first.index.append([t.index for t in later]), returns, columns, later[-1].pending)


def last_rows(pieces: Sequence[Table], count: int) -> Table:
    """Give the end of a history, without joining the rest of it."""
    parts: list[Table] = []
    for piece in reversed(pieces):
        parts.insert(0, piece.rows(slice(-count, None)))
        if (count := count - len(piece)) <= 0:
            break
    return joined(parts)


def extended(pieces: Sequence[Table], later: Table) -> tuple[Table, ...]:
    """Add rows to a history. The first piece, which was fitted, stays apart."""
    *earlier, last = pieces
    return (*earlier, joined([last, later])) if earlier and len(last) < _PIECE else (*pieces, later)
