"""Hameedi's measures of agreement between filters, and of recovery of the hidden state.

A *state* holds an index into `model.m` for each component, on its last axis. Leading axes broadcast.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxmsm.errors import InputError

__all__ = ["hamming", "map_agreement", "marginal_l1", "orbit_accuracy", "orbit_distance", "total_variation"]


def marginal_l1(first: ArrayLike, second: ArrayLike) -> Float[np.ndarray, "*batch"]:
    """L1 distance between two (..., k, D) tables of marginals, averaged over the components."""
    return np.abs(np.subtract(*_pair(first, second, 2))).sum(-1).mean(-1)


def total_variation(first: ArrayLike, second: ArrayLike) -> Float[np.ndarray, "*batch"]:
    """Total variation between two (..., S) sector laws."""
    return np.abs(np.subtract(*_pair(first, second))).sum(-1) / 2


def hamming(first: ArrayLike, second: ArrayLike) -> Int[np.ndarray, "*batch"]:
    """Number of components in which two states differ."""
    return np.not_equal(*_pair(first, second)).sum(-1)


def map_agreement(first: ArrayLike, second: ArrayLike) -> Bool[np.ndarray, "*batch"]:
    """Whether two modal states are the same."""
    return hamming(first, second) == 0


def orbit_distance(first: ArrayLike, second: ArrayLike) -> Int[np.ndarray, "*batch"]:
    """The least Hamming distance over all relabellings: half the L1 distance between the sectors."""
    states = _pair(first, second)
    values = np.union1d(*states)
    left, right = ((state[..., None] == values).sum(-2) for state in states)
    return np.abs(left - right).sum(-1) // 2


def orbit_accuracy(truth: ArrayLike, estimate: ArrayLike) -> Float[np.ndarray, "*batch"]:
    """Share of components that are right under the best relabelling."""
    return 1 - orbit_distance(truth, estimate) / np.shape(truth)[-1]


def _pair(first: ArrayLike, second: ArrayLike, rank: int = 1) -> tuple[np.ndarray, np.ndarray]:
    left, right = np.asarray(first), np.asarray(second)
    if min(left.ndim, right.ndim) < rank or left.shape[-rank:] != right.shape[-rank:]:
        raise InputError(f"Both must describe the same model; got shapes {left.shape} and {right.shape}.")
    return left, right
