"""Whether a sampler has mixed. Both measures use normal scores of the ranks, as ArviZ's do."""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

PerColumn = Float[np.ndarray, " n"]

FEWEST_EFFECTIVE, LARGEST_R_HAT = 400, 1.05


class Chains(NamedTuple):
    values: Float[np.ndarray, "sweeps islands walkers n"]
    ancestors: Int[np.ndarray, " islands*walkers"]  # walkers with the same one were copies when the sweeps began


def mixing(chains: Chains) -> tuple[PerColumn, PerColumn]:
    """The effective number of draws, from the spread of the families' means, and R-hat across the islands."""
    flat = chains.values.reshape(-1, chains.values.shape[-1])
    ranks = [np.searchsorted(np.sort(column), column, side) for column in flat.T for side in ("left", "right")]
    scores = scipy.special.ndtri(np.reshape(ranks, (-1, 2, len(flat))).mean(1).T / len(flat))
    scores = (scores - scores.mean(0)).reshape(chains.values.shape)
    totals = np.zeros((len(chains.ancestors), flat.shape[1]))
    np.add.at(totals, chains.ancestors, scores.sum(0).reshape(totals.shape))
    with np.errstate(invalid="ignore", divide="ignore"):
        effective = len(flat) * np.minimum(np.sum(scores**2, axis=(0, 1, 2)) / np.sum(totals**2, axis=0), 1)
        return effective, np.sqrt(scores.var((0, 1, 2)) / scores.var((0, 2)).mean(0))


def has_mixed(effective: PerColumn, r_hat: PerColumn, draws: int) -> Bool[np.ndarray, " n"]:
    return (effective >= min(FEWEST_EFFECTIVE, draws)) & (r_hat <= LARGEST_R_HAT)
