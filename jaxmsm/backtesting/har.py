"""Corsi's HAR (2009), and its log form with leverage (Corsi and Reno, 2012), with Student-t returns.

Each horizon has its own regression.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.backends.shapes import with_gaps
from jaxmsm.backtesting.windows import BaselineTask, Predictions, best_of, scored
from jaxmsm.model.densities import StudentT

_SPANS = (1, 5, 22)
_BOUNDS = ((-1, 1), (-3, 3), (0.005, 0.48))
_PADDING = 2048


def _means(values: Float[np.ndarray, " T"]) -> Float[np.ndarray, "T spans"]:
    return np.column_stack([pd.Series(values).rolling(span).mean() for span in _SPANS])


def forecast(task: BaselineTask, logs: bool) -> Float[np.ndarray, "T horizon"]:
    """Row t forecasts the measure at t, t + 1, ... from the days before t."""
    measure, split = task.measured(), task.split
    target = np.log(measure) if logs else measure
    columns = [np.ones((len(target), 1)), _means(pd.Series(target).ffill().to_numpy())]
    if logs:
        columns.append(np.minimum(_means(task.returns), 0))
    known = np.hstack(columns)
    known = np.vstack([np.full(known.shape[1], np.nan), known[:-1]])
    forecasts = []
    for ahead in range(task.horizon):
        rows = np.flatnonzero(np.isfinite(known[: max(split - ahead, 0)].sum(1) + target[ahead:split]))
        if len(rows) < 5 * known.shape[1]:
            raise ValueError(f"The window has too few measures for a horizon of {ahead + 1}.")
        fitted = known @ np.linalg.lstsq(known[rows], target[rows + ahead])[0]
        if logs:
            forecasts.append(np.exp(fitted + np.var(target[rows + ahead] - fitted[rows]) / 2))
        else:
            # A regression in levels can forecast a negative variance.
            forecasts.append(np.maximum(fitted, np.quantile(measure[rows + ahead], 0.05)))
    return np.column_stack(forecasts)


@quick_jit()
@jax.value_and_grad
def _loss(point: Float[Array, "3"], returns: Float[Array, " T"], forecasts: Float[Array, " T"]) -> Float[Array, ""]:
    """In the mean, the log ratio of the returns' variance to the measure, and 1 / nu. NaN is a gap."""
    scale = jnp.sqrt(jnp.nan_to_num(forecasts, nan=1) * jnp.exp(point[1]))
    scores = StudentT(1 / point[2]).log_pdf((jnp.nan_to_num(returns) - point[0]) / scale) - jnp.log(scale)
    return -scores.mean(where=jnp.isfinite(forecasts))


def predict_har(task: BaselineTask, logs: bool) -> Predictions:
    forecasts, split = forecast(task, logs), task.split
    length = math.ceil(split / _PADDING) * _PADDING
    sample = [with_gaps(x[:split], length) for x in (task.returns, forecasts[:, 0])]
    mu, log_ratio, inverse_nu = best_of("HAR", lambda point: _loss(point, *sample), [(0, 0, 0.13)], _BOUNDS, task.mean)
    return scored(task, mu, StudentT(1 / inverse_nu), forecasts[split:] * np.exp(log_ratio))
