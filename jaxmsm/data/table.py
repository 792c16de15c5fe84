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
    pending: Mapping[str, Any] = field(default_factory=dict)  # likewise: dated tables of what the rows do not show
    exchange: Any = None  # the `Exchange` whose calendar it trades by, if one was given

    @classmethod
    def of(
        cls, series: pd.Series, columns: Mapping[str, Any] = {}, pending: Mapping[str, Any] = {}, exchange: Any = None
    ) -> Self:
        """Build a table, without the entries that are None."""
        columns, pending = ({key: x for key, x in own.items() if x is not None} for own in (columns, pending))
        return cls(series.name, series.index, series.to_numpy(), columns, pending, exchange)

    def __len__(self) -> int:
        return len(self.index)

    @property
    def series(self) -> pd.Series:
        """A copy of the returns, with their labels."""
        return pd.Series(self.returns, self.index.view(), name=self.name, copy=True)

    def rows(self, chosen: Any) -> Self:
        """Keep some of its dates."""
        columns = jax.tree.map(itemgetter(chosen), self.columns) if self.columns else {}
        return type(self)(self.name, self.index[chosen], self.returns[chosen], columns, self.pending, self.exchange)

    def with_columns(self, columns: Mapping[str, PyTree]) -> Self:
        return replace(self, columns={**self.columns, **columns})


def joined(pieces: Sequence[Table]) -> Table:
    """Join the consecutive pieces of one series' history."""
    first, *later = pieces
    if not later:
        return first
    returns, columns = jax.tree.map(lambda *parts: np.concatenate(parts), *((t.returns, t.columns) for t in pieces))
    return replace(later[-1], index=first.index.append([t.index for t in later]), returns=returns, columns=columns)


def last_rows(pieces: Sequence[Table], count: int) -> Table:
    """Give the end of a history, without joining the rest of it."""
    if count <= 0:
        return pieces[-1].rows(slice(0))
    parts: list[Table] = []
    for piece in reversed(pieces):
        parts.insert(0, piece if count >= len(piece) else piece.rows(slice(-count, None)))
        if (count := count - len(piece)) <= 0:
            break
    return joined(parts)


def first_rows(pieces: Sequence[Table], count: int) -> tuple[Table, ...]:
    """Give the start of a history, still in its pieces."""
    kept = []
    for piece in pieces:
        if count > 0:
            kept.append(piece if len(piece) <= count else piece.rows(slice(count)))
        count -= len(piece)
    return tuple(kept)


def rewritten(pieces: Sequence[Table], first: int, later: Table) -> tuple[Table, ...]:
    """Replace a history's rows from `first` on. The first piece, which was fitted, stays apart unless it changes."""
    kept = first_rows(pieces, first)
    if not kept or first < len(pieces[0]):
        return (joined([*kept, later]),)
    if not len(later):
        return (*kept[:-1], replace(kept[-1], pending=later.pending, exchange=later.exchange))
    return (*kept[:-1], joined([kept[-1], later])) if len(kept) > 1 and len(kept[-1]) < _PIECE else (*kept, later)


def first_difference(old: Table, new: Table) -> int:
    """Count the leading rows in which two tables have the same labels and values."""
    count = min(len(old), len(new))
    differs = np.zeros(count, bool)
    if not old.index[:count].equals(new.index[:count]):
        ours, theirs = (np.asarray(table.index[:count].to_flat_index(), object) for table in (old, new))
        differs |= [str(a) != str(b) for a, b in zip(ours, theirs, strict=True)]
    for a, b in zip(*(jax.tree.leaves((table.returns, dict(table.columns))) for table in (old, new)), strict=True):
        a, b = a[:count], b[:count]
        differs |= ((a != b) & ((a == a) | (b == b))).any(tuple(range(1, a.ndim)))
    return int(differs.argmax()) if differs.any() else count
