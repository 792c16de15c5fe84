"""From the variances of the shocks ahead to the moments of the returns, which lags carry those shocks into."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Array, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.model.msm import MSM
from jaxmsm.model.observation import drift
from jaxmsm.model.state_space import in_numpy

Table = Float[np.ndarray, "origins horizon"]


class Moments(NamedTuple):
    mean: Table
    variance: Table
    cumulative_variance: Table


def moments_ahead(
    model: MSM,
    variance: Table,
    returns: Float[np.ndarray, " T"],
    regressors: Float[Array | np.ndarray, "steps P"] | None,
) -> Moments:
    """The last origin is the last of `returns`. `regressors` run from the step after the first origin."""
    origins, horizon = variance.shape
    mean = sliding_window_view(np.broadcast_to(drift(in_numpy(model), regressors), origins + horizon - 1), horizon)
    if model.regression is None or not (lags := len(model.regression.ar)):
        return Moments(mean, variance, variance.cumsum(1))
    ar = np.asarray(model.regression.ar)
    history = np.pad(np.nan_to_num(returns), (lags, 0))
    path = np.hstack([sliding_window_view(history, lags)[-origins:], mean])
    for step in range(horizon):
        path[:, lags + step] += path[:, step : lags + step] @ ar[::-1]
    response = scipy.signal.lfilter([1], [1, *-ar], np.eye(1, horizon))
    spread = (scipy.signal.convolve(variance, effect**2)[:, :horizon] for effect in (response, response.cumsum(1)))
    return Moments(path[:, lags:], *spread)


def mixed_moments(draws: Sequence[Moments]) -> Moments:
    """Of an equal mixture, whose variance includes that of its parts' means."""
    means, variances, cumulative = (np.array(part) for part in zip(*draws, strict=True))
    return Moments(means.mean(0), variances.mean(0) + means.var(0), cumulative.mean(0) + means.cumsum(-1).var(0))
