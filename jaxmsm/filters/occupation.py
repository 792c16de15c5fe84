"""Occupation tables: the sectors of k components over D values, and their neighbours.

Sectors are ordered by how many components avoid the last value. The sectors of the first l
components are then a prefix of one fixed table, and every level fits the same padded tensor.
"""

import math
from functools import cache

import numpy as np
from jaxtyping import Int


def sector_count(k: int, D: int) -> int:
    return math.comb(k + D - 1, D - 1)


@cache
def sectors(k: int, D: int) -> Int[np.ndarray, "S D"]:
    """Every occupation vector, in table order. At D = 2, row n has n components at m[0]."""
    if D == 1:
        return np.array([[k]])
    heads = np.concatenate([sectors(total, D - 1) for total in range(k + 1)])
    return np.column_stack([heads, k - heads.sum(1)])


def sector_index(counts: Int[np.ndarray, "*batch D"]) -> Int[np.ndarray, "*batch"]:
    """Row of each occupation vector, by the combinatorial number system."""
    totals = np.cumsum(counts[..., :-1], axis=-1)
    index = np.zeros(counts.shape[:-1], dtype=np.int64)
    for depth in range(totals.shape[-1]):
        earlier = np.array([math.comb(total + depth, depth + 1) for total in range(totals.max() + 1)])
        index += earlier[totals[..., depth]]
    return index


@cache
def successors(level: int, D: int) -> Int[np.ndarray, "D S"]:
    """Row of n + e_j, for each value j and each sector n of `level` components."""
    return sector_index(sectors(level, D) + np.eye(D, dtype=int)[:, None]).astype(np.int32)


@cache
def predecessors(level: int, D: int) -> Int[np.ndarray, "D S_next"]:
    """Row of n - e_j among the sectors of `level` components, or one past the end if there is none."""
    size = sector_count(level, D)
    table = np.full((D, sector_count(level + 1, D)), size, dtype=np.int32)
    np.put_along_axis(table, successors(level, D), np.arange(size), axis=1)
    return table
