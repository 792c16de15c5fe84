"""Fit the baselines that use a realised measure, all with Student-t returns.

HAR is Corsi's (2009), and log-HAR adds past losses (Corsi and Reno, 2012). Each horizon has its own regression.
Realized EGARCH is Hansen and Huang's (2016):

    log h' = level + beta (log h - level) + tau_1 z + tau_2 (z^2 - 1) + gamma u
    log R  = xi + phi log h + delta_1 z + delta_2 (z^2 - 1) + u,    u ~ N(0, s^2)
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.backtesting.windows import BaselineTask, Predictions, best_of, scored
from jaxmsm.model.covariates import with_gaps
from jaxmsm.model.densities import StudentT

_HAR_SPANS = (1, 5, 22)
_HAR_BOUNDS = ((-1, 1), (-3, 3), (0.005, 0.48))
_PADDING = 2048
# Each Realized EGARCH parameter's start, lower bound and upper bound.
_EGARCH_PARAMETERS = {
    "mu": (0, -1, 1),
    "level": (-0.3, -5, 5),
    "beta": (0.97, 0, 0.9995),
    "tau_1": (-0.05, -1, 1),
    "tau_2": (0.03, 0, 0.3),
    "gamma": (0.2, 0, 1),
    "xi": (-0.2, -5, 5),
    "phi": (1, 0.3, 1.8),
    "delta_1": (-0.05, -1, 1),
    "delta_2": (0.1, -1, 1),
    "s": (0.55, 0.02, 3),
    "inverse_nu": (0.13, 0.005, 0.48),
}


def _padded(stop: int, *columns: Float[np.ndarray, " T"]) -> list[np.ndarray]:
    """Cut the columns at `stop`, and pad them with NaN so that windows of similar length share a compiled program."""
    return [with_gaps(x[:stop], math.ceil(stop / _PADDING) * _PADDING) for x in columns]


def _means(values: Float[np.ndarray, " T"]) -> Float[np.ndarray, "T spans"]:
    return np.column_stack([pd.Series(values).rolling(span).mean() for span in _HAR_SPANS])


def forecast(task: BaselineTask, logs: bool) -> Float[np.ndarray, "T horizon"]:
    """Forecast the measure at t, t + 1, ... from the days before t, with a row for each t."""
    measure, split = task.measured(), task.split
    target = np.log(measure) if logs else measure
    columns = [np.ones((len(target), 1)), _means(pd.Series(target).ffill().to_numpy())]
    if logs:
        columns.append(np.minimum(_means(task.returns), 0))
    regressors = np.hstack(columns)
    regressors = np.vstack([np.full(regressors.shape[1], np.nan), regressors[:-1]])
    forecasts = []
    for ahead in range(task.horizon):
        rows = np.flatnonzero(np.isfinite(regressors[: max(split - ahead, 0)].sum(1) + target[ahead:split]))
        if len(rows) < 5 * regressors.shape[1]:
            raise ValueError(f"The window has too few measures for a horizon of {ahead + 1}.")
        fitted = regressors @ np.linalg.lstsq(regressors[rows], target[rows + ahead])[0]
        if logs:
            forecasts.append(np.exp(fitted + np.var(target[rows + ahead] - fitted[rows]) / 2))
        else:
            # A regression in levels can forecast a negative variance.
            forecasts.append(np.maximum(fitted, np.quantile(measure[rows + ahead], 0.05)))
    return np.column_stack(forecasts)


@quick_jit()
@jax.value_and_grad
def _har_loss(point: Float[Array, "3"], returns: Float[Array, " T"], forecasts: Float[Array, " T"]) -> Float[Array, ""]:
    """Compute the mean loss at (mean, log ratio of the returns' variance to the measure, 1 / nu). NaN is a gap."""
    scale = jnp.sqrt(jnp.nan_to_num(forecasts, nan=1) * jnp.exp(point[1]))
    scores = StudentT(1 / point[2]).log_pdf((jnp.nan_to_num(returns) - point[0]) / scale) - jnp.log(scale)
    return -scores.mean(where=jnp.isfinite(forecasts))


def predict_har(task: BaselineTask, logs: bool) -> Predictions:
    forecasts, split = forecast(task, logs), task.split
    sample = _padded(split, task.returns, forecasts[:, 0])
    mu, log_ratio, inverse_nu = best_of(
        "HAR", lambda point: _har_loss(point, *sample), [(0, 0, 0.13)], _HAR_BOUNDS, task.mean
    )
    return scored(task, mu, StudentT(1 / inverse_nu), forecasts[split:] * np.exp(log_ratio))


@jax.jit
def path(point: Float[Array, "12"], returns: Float[Array, " T"], log_measure: Float[Array, " T"]) -> tuple[Array, ...]:
    """Compute log h before each return, the shock that then moves it, and the day's log-likelihood. NaN is a gap."""
    mu, level, beta, tau_1, tau_2, gamma, xi, phi, delta_1, delta_2, s, inverse_nu = point
    seen = ~jnp.isnan(returns)
    measured = ~jnp.isnan(log_measure)

    def step(log_h: Array, inputs: tuple[Array, ...]) -> tuple[Array, Any]:
        x, y, has_measure = inputs
        z = (x - mu) * jnp.exp(-log_h / 2)
        u = has_measure * (y - xi - phi * log_h - delta_1 * z - delta_2 * (z * z - 1))
        shock = tau_1 * z + tau_2 * (z * z - 1) + gamma * u
        return jnp.clip(level + beta * (log_h - level) + shock, -15, 15), (log_h, shock, z, u)

    inputs = (jnp.nan_to_num(returns), jnp.nan_to_num(log_measure), measured * 1.0)
    _, (log_h, shocks, z, u) = jax.lax.scan(step, level, inputs)
    loglik = StudentT(1 / inverse_nu).log_pdf(z) - log_h / 2 - measured * (jnp.log(s) + (u / s) ** 2 / 2)
    return log_h, shocks, jnp.where(seen, loglik, 0)


@jax.jit
@jax.value_and_grad
def _egarch_loss(
    point: Float[Array, "12"], returns: Float[Array, " T"], log_measure: Float[Array, " T"]
) -> Float[Array, ""]:
    return -path(point, returns, log_measure)[2].sum() / jnp.isfinite(returns).sum()


def predict_realized_egarch(task: BaselineTask) -> Predictions:
    returns = task.returns
    split = task.split
    log_measure = np.log(task.measured())

    start = np.array([p[0] for p in _EGARCH_PARAMETERS.values()])
    bounds = [p[1:] for p in _EGARCH_PARAMETERS.values()]
    sample = _padded(split, returns, log_measure)
    calmer = np.where(np.isin(list(_EGARCH_PARAMETERS), ["tau_2", "gamma"]), start / 4, start)
    point = best_of("Realized EGARCH", lambda point: _egarch_loss(point, *sample), [start, calmer], bounds, task.mean)
    mu, level, beta = point[:3]
    density = StudentT(1 / point[-1])
    whole = _padded(len(returns), returns, log_measure)
    log_h, shocks = (np.asarray(x)[: len(returns)] for x in path(point, *whole)[:2])
    # The shocks are independent, so the mean of each one's factor is what a bootstrap would converge to.
    decays = beta ** np.arange(task.horizon)
    convexity = np.cumprod([1, *(np.exp(decay * shocks[:split]).mean() for decay in decays[:-1])])
    variance = np.exp(level + np.outer(log_h[split:] - level, decays)) * convexity
    return scored(task, mu, density, variance)
