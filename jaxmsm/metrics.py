"""Compute Hameedi's measures of agreement between filters, and of recovery of the hidden state.

A *state* holds an index into `model.m` for each component, on its last axis. Leading axes broadcast.
"""

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from jaxmsm.arguments import checks_keywords
from jaxmsm.errors import InputError

__all__ = ["hamming", "map_agreement", "marginal_l1", "orbit_accuracy", "orbit_distance", "total_variation"]


@checks_keywords
def marginal_l1(first: ArrayLike, second: ArrayLike) -> Float[np.ndarray, "*batch"]:
    """Compute the L1 distance between two filters' marginals, averaged over the components.

    Parameters
    ----------
    first, second : array
        Probabilities, of shape (..., k, D).

    Returns
    -------
    numpy.ndarray
        Distances, from 0 to 2.
    """
    return np.abs(np.subtract(*_pair(first, second, 2))).sum(-1).mean(-1)


@checks_keywords
def total_variation(first: ArrayLike, second: ArrayLike) -> Float[np.ndarray, "*batch"]:
    """Compute the total variation between two sector distributions.

    Parameters
    ----------
    first, second : array
        Probabilities, with the sectors on the last axis.

    Returns
    -------
    numpy.ndarray
        Distances, from 0 to 1.
    """
    return np.abs(np.subtract(*_pair(first, second))).sum(-1) / 2


@checks_keywords
def hamming(first: ArrayLike, second: ArrayLike) -> Int[np.ndarray, "*batch"]:
    """Count the components in which two states differ.

    Parameters
    ----------
    first, second : array
        States, of shape (..., k).

    Returns
    -------
    numpy.ndarray
        Counts, from 0 to k.
    """
    return np.not_equal(*_pair(first, second)).sum(-1)


@checks_keywords
def map_agreement(first: ArrayLike, second: ArrayLike) -> Bool[np.ndarray, "*batch"]:
    """Say whether two most probable states are the same.

    Parameters
    ----------
    first, second : array
        States, of shape (..., k).

    Returns
    -------
    numpy.ndarray
        True where every component agrees.
    """
    return hamming(first, second) == 0


@checks_keywords
def orbit_distance(first: ArrayLike, second: ArrayLike) -> Int[np.ndarray, "*batch"]:
    """Find the least Hamming distance between two states, over all orders of their components.

    Parameters
    ----------
    first, second : array
        States, of shape (..., k).

    Returns
    -------
    numpy.ndarray
        Counts, from 0 to k: half the L1 distance between the states' sectors.
    """
    states = _pair(first, second)
    values = np.union1d(*states)
    left, right = ((state[..., None] == values).sum(-2) for state in states)
    return np.abs(left - right).sum(-1) // 2


@checks_keywords
def orbit_accuracy(truth: ArrayLike, estimate: ArrayLike) -> Float[np.ndarray, "*batch"]:
    """Find the share of components that are right, in the best order.

    Parameters
    ----------
    truth, estimate : array
        States, of shape (..., k).

    Returns
    -------
    numpy.ndarray
        Shares, from 0 to 1.
    """
    return 1 - orbit_distance(truth, estimate) / np.shape(truth)[-1]


def _pair(first: ArrayLike, second: ArrayLike, rank: int = 1) -> tuple[np.ndarray, np.ndarray]:
    left, right = np.asarray(first), np.asarray(second)
    if min(left.ndim, right.ndim) < rank or left.shape[-rank:] != right.shape[-rank:]:
        raise InputError(f"Both must describe the same model; got shapes {left.shape} and {right.shape}.")
    return left, right
