"""The occupation tensor: the sectors of k components over D values, and sweeps over the components on it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxmsm.filters.fusion import keep, pad, take

# Tabulate the sectors of k components over D values, and their neighbours.
#
# Sectors are ordered by how many components avoid the last value. The sectors of the first l
# components are then a prefix of one fixed table, and every level fits the same padded tensor.


def sector_count(k: int, D: int) -> int:
    return math.comb(k + D - 1, D - 1)


@cache
def sectors(k: int, D: int) -> Int[np.ndarray, "S D"]:
    """List every occupation vector, in table order. At D = 2, row n has n components at m[0]."""
    if D == 1:
        return np.array([[k]])
    heads = np.concatenate([sectors(total, D - 1) for total in range(k + 1)])
    return np.column_stack([heads, k - heads.sum(1)])


def sector_index(counts: Int[np.ndarray, "*batch D"]) -> Int[np.ndarray, "*batch"]:
    """Find the row of each occupation vector, by the combinatorial number system."""
    totals = np.cumsum(counts[..., :-1], axis=-1)
    index = np.zeros(counts.shape[:-1], dtype=np.int64)
    for depth in range(totals.shape[-1]):
        earlier = np.array([math.comb(total + depth, depth + 1) for total in range(totals.max() + 1)])
        index += earlier[totals[..., depth]]
    return index


@cache
def successors(level: int, D: int) -> Int[np.ndarray, "D S"]:
    """Tabulate the row of n + e_j, for each value j and each sector n of `level` components."""
    return sector_index(sectors(level, D) + np.eye(D, dtype=int)[:, None]).astype(np.int32)


@cache
def predecessors(level: int, D: int) -> Int[np.ndarray, "D S_next"]:
    """Tabulate the row of n - e_j among the sectors of `level` components, or one past the end if there is none."""
    size = sector_count(level, D)
    table = np.full((D, sector_count(level + 1, D)), size, dtype=np.int32)
    np.put_along_axis(table, successors(level, D), np.arange(size), axis=1)
    return table


# Sweep over the components, on the occupation tensor.
#
# Unrolling every component at its true size is fastest to run but slow to compile. So components are
# taken in a few stages: each scans over its components, padded to the size of its last.


_UNROLL_UP_TO = 10
_STAGES = 4


@dataclass(frozen=True)
class Stage:
    """A run of components, first..stop-1. "Below" and "above" are the sectors before and after adding one."""

    first: int
    stop: int
    D: int

    @property
    def count(self) -> int:
        return self.stop - self.first

    @property
    def below(self) -> int:
        return sector_count(self.stop - 1, self.D)

    @property
    def above(self) -> int:
        return sector_count(self.stop, self.D)

    def halo(self, x: Float[Array, "..."], axes: Sequence[int] = (0,)) -> Float[Array, "..."]:
        """Border `x` with zeros, so that `from_below` needs no branch."""
        return keep(pad(x, int(self.D == 2), 1, axes))

    def interior(self, bordered: Float[Array, "..."], axes: Sequence[int]) -> Float[Array, "..."]:
        """Undo `halo`, so that only the bordered copy need be stored."""
        for axis in axes:
            bordered = jax.lax.slice_in_dim(bordered, int(self.D == 2), -1, axis=axis)
        return bordered

    def from_below(self, bordered: Float[Array, "..."], value: int, axis: int = 0) -> Float[Array, "..."]:
        """Read x(n - e_value) at each sector n above."""
        if self.D == 2:
            return jax.lax.slice_in_dim(bordered, value, value + self.above, axis=axis)
        return take(bordered, predecessors(self.stop - 1, self.D)[value], axis)

    def from_above(self, x: Float[Array, "..."], value: int, axis: int = 0) -> Float[Array, "..."]:
        """Read x(n + e_value) at each sector n below."""
        if self.D == 2 or value == self.D - 1:
            start = int(value < self.D - 1)
            return jax.lax.slice_in_dim(x, start, start + self.below, axis=axis)
        return take(x, successors(self.stop - 1, self.D)[value], axis)


@cache
def plan_stages(k: int, D: int) -> tuple[Stage, ...]:
    if D == 2 and k <= _UNROLL_UP_TO:
        edges = list(range(k + 1))
    else:
        # Later stages are shorter, since their padding costs more. The last component stands alone.
        shares = np.linspace(0, 1, _STAGES + 1) ** 0.75
        edges = sorted({*np.round(shares * (k - 1)).astype(int).tolist(), k})
    return tuple(Stage(first, stop, D) for first, stop in pairwise(edges))


def by_stage(stages: Sequence[Stage], x: Float[Array, "k ..."]) -> tuple[Float[Array, "count ..."], ...]:
    return tuple(x[stage.first : stage.stop] for stage in stages)


def sweep(
    stages: Sequence[Stage],
    step: Callable[..., tuple[Any, PyTree]],
    carry: Any,
    *inputs: Sequence[PyTree],
    down: bool = False,
    axes: Sequence[int] = (0,),
) -> tuple[Any, tuple[PyTree, ...]]:
    """Run `step(stage, carry, *inputs) -> (carry, output)` for each component.

    Inputs and outputs hold one entry per stage, stacked over its components. `axes` are the sector axes
    of the carry, which grow going up from the slowest component and shrink going down.
    """
    outputs = []
    work = list(zip(stages, *inputs, strict=True))
    for stage, *stacked in work[::-1] if down else work:
        if stage.count == 1:
            carry, output = step(stage, carry, *jax.tree.map(lambda x: x[0], stacked))
            output = jax.tree.map(lambda x: x[None], output)
        else:
            carry, output = _scan_stage(stage, step, carry, stacked, down, axes)
        outputs.append(output)
    return carry, tuple(outputs[::-1] if down else outputs)


def _scan_stage(
    stage: Stage, step: Callable[..., Any], carry: Array, stacked: list[PyTree], down: bool, axes: Sequence[int]
) -> tuple[Array, PyTree]:
    def resize(x: Array, size: int) -> Array:
        return pad(x, 0, size - x.shape[axes[0]], axes)

    def body(padded: Array, inputs: list[PyTree]) -> tuple[Array, PyTree]:
        result, output = step(stage, padded if down else resize(padded, stage.below), *inputs)
        return resize(result, stage.above), output

    carry, output = jax.lax.scan(body, resize(carry, stage.above), stacked, reverse=down)
    return (resize(carry, sector_count(stage.first, stage.D)) if down else carry), output


def empty_sector(like: Float[Array, "... batch"], rank: int = 1) -> Float[Array, "... batch"]:
    """Return the sector distribution of zero components: one sector, with probability one."""
    return jnp.ones((1,) * rank + like.shape[-1:], like.dtype)
