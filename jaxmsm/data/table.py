"""Hold a fit's returns, and the data that came with them, in one dated table outside JAX."""

from collections.abc import Hashable, Mapping, Sequence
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
    """A table holds the data of one series, or of several that share their dates.

    With several, every field but `index` has a leading axis of series, and indexing gives one of them.
    """

    name: Any
    index: pd.Index
    returns: Float[np.ndarray, "*series T"]
    columns: Mapping[str, PyTree] = field(default_factory=dict)  # by the keys of `data`: a row for each return
    pending: Mapping[str, Any] = field(default_factory=dict)  # likewise: DataFrames that reach beyond the last date

    @classmethod
    def of(cls, series: pd.Series, columns: Mapping[str, Any] = {}, pending: Mapping[str, Any] = {}) -> Self:
        """Build the table of one series, without the entries that are None."""
        kept = ({key: x for key, x in own.items() if x is not None} for own in (columns, pending))
        return cls(series.name, series.index, series.to_numpy(), *kept)

    @classmethod
    def stack(cls, tables: Sequence["Table"]) -> Self:
        """Join tables of one `form` and one index along a new axis of series."""
        returns, columns = jax.tree.map(lambda *rows: np.stack(rows), *((t.returns, t.columns) for t in tables))
        pending = {key: object_array([table.pending[key] for table in tables]) for key in tables[0].pending}
        return cls(object_array([table.name for table in tables]), tables[0].index, returns, columns, pending)

    def __getitem__(self, position: int) -> Self:
        columns = {key: jax.tree.map(itemgetter(position), values) for key, values in self.columns.items()}
        pending = {key: tables[position] for key, tables in self.pending.items()}
        return type(self)(self.name[position], self.index, self.returns[position], columns, pending)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def form(self) -> Hashable:
        """The shapes and keys that tables must share, besides their index, to be stacked."""
        leaves, structure = jax.tree.flatten(self.columns)
        return len(self), structure, *((leaf.shape, leaf.dtype) for leaf in leaves), *self.pending

    @property
    def series(self) -> pd.Series:
        """A copy of one series' returns, with their labels."""
        return pd.Series(self.returns, self.index.view(), name=self.name, copy=True)

    def rows(self, chosen: Any) -> Self:
        """Keep some of one series' dates."""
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
