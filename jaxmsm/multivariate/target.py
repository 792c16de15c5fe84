"""The long-run correlations that the dynamic ones return to."""

import numpy as np
from jaxtyping import Float

Square = Float[np.ndarray, "N N"]

_FACTOR_ROUNDS = 60
_LARGEST_LOADING = 0.99
_LEAST_EIGENVALUE = 1e-4


def normalised(matrix: Float[np.ndarray, "*batch N N"]) -> Float[np.ndarray, "*batch N N"]:
    """The correlations of a covariance matrix."""
    scales = np.sqrt(np.diagonal(matrix, 0, -2, -1))
    return matrix / (scales[..., :, None] * scales[..., None, :])


def pairwise(scores: Float[np.ndarray, "T N"]) -> tuple[Square, Square]:
    """Each pair's correlation over the dates that it shares, and their number. Both are zero on the diagonal."""
    seen = np.isfinite(scores).astype(float)
    filled = np.nan_to_num(scores)
    squares = (filled**2).T @ seen
    others = 1 - np.eye(scores.shape[1])
    correlations = filled.T @ filled / np.sqrt(np.maximum(squares * squares.T, 1e-300))
    return correlations * others, seen.T @ seen * others


def _one_factor(sample: Square, counts: Square) -> Square:
    """The nearest correlations that one common factor gives, by weighted least squares."""
    values, vectors = np.linalg.eigh(sample)
    loadings = vectors[:, -1] * np.sqrt(max(values[-1], 0))
    for _ in range(_FACTOR_ROUNDS):
        best = (counts * sample) @ loadings / np.maximum(counts @ loadings**2, 1e-300)
        loadings = np.clip((loadings + best) / 2, -_LARGEST_LOADING, _LARGEST_LOADING)
    return np.outer(loadings, loadings)


def shrunk_target(scores: Float[np.ndarray, "T N"]) -> Square:
    """Each correlation moves towards one factor's, by the share of their gap that is noise. It is positive definite."""
    sample, counts = pairwise(scores)
    if not counts.any():
        return np.eye(len(sample))
    factor = _one_factor(sample, counts)
    # A few dates can give a correlation near one by luck, so those count for less here.
    likely = factor + (sample - factor) * counts / (counts + 2)
    noise = (1 - likely**2) ** 2 / np.maximum(counts, 1)
    signal = max(np.average((sample - factor) ** 2 - noise, weights=counts), noise[counts > 0].min() / 10)
    target = factor + (counts > 0) * signal / (signal + noise + 1e-300) * (sample - factor)
    np.fill_diagonal(target, 1)
    values, vectors = np.linalg.eigh(target)
    # Pairs from different dates can contradict each other. A negative eigenvalue then shows the size of the error.
    return normalised(vectors * np.maximum(values, max(-values[0], _LEAST_EIGENVALUE)) @ vectors.T)
