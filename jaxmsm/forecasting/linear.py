"""Best linear forecasts of a stationary series, from its autocovariances."""

import numpy as np
import scipy
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view


def linear_weights(autocovariances: Float[np.ndarray, " lags"], memory: int) -> Float[np.ndarray, "memory horizon"]:
    """Of the latest values, newest first. The autocovariances run from lag 0 to memory + horizon - 1."""
    ahead = sliding_window_view(autocovariances[1:], memory).T
    return scipy.linalg.solve(scipy.linalg.toeplitz(autocovariances[:memory]), ahead, assume_a="pos")


def linear_forecasts(
    deviations: Float[np.ndarray, " T"], first: int, weights: Float[np.ndarray, "memory horizon"]
) -> Float[np.ndarray, "origins horizon"]:
    """From each date on from `first`. A value that is missing, or comes before the first, is taken as the mean."""
    history = np.pad(np.nan_to_num(deviations), (len(weights) - 1, 0))[first:]
    return scipy.signal.convolve(history[:, None], weights)[len(weights) - 1 : len(history)]
