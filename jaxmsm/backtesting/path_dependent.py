"""Define path-dependent volatility (Guyon and Lekeufack, 2023) with skewed t innovations.

    volatility = beta_0 + beta_1 R_1 + beta_2 sqrt(R_2)

R_1 averages past returns, and R_2 their squares, or the realised measure on the days that have one. Each kernel mixes
two exponentials. The likelihood gives the kernels and the next return's distribution. The variance of each step ahead
then gets betas of its own, by QLIKE, which forecasts better than simulating the model does.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.backtesting.windows import BaselineTask, Point, Predictions, best_of, scored
from jaxmsm.model.densities import SkewedT

Features = Float[np.ndarray, "T 3"]  # before each return: one, R_1 and sqrt(R_2)

# Each parameter's two starts, and its bounds. A span is the log of the reciprocal of an exponential's rate.
_PARAMETERS = {
    "mu": (0, 0, -1, 1),
    "beta_0": (0.2, 0.1, 0.01, 3),
    "beta_1": (-1, 0, -8, 8),
    "beta_2": (0.75, 0.9, 0, 1.5),
    "fast span of R_1": (1.5, 2, 0.1, 3.5),
    "slow span of R_1": (3.5, 4.5, 2.5, 6),
    "fast span of R_2": (2, 2.8, 0.1, 3.5),
    "slow span of R_2": (4, 5, 2.5, 6),
    "slow share of R_1": (0.7, 0.7, 0, 1),
    "slow share of R_2": (0.5, 0.3, 0, 1),
    "inverse_nu": (0.13, 0.13, 0.005, 0.48),
    "skew": (0, 0, -0.9, 0.9),
}
_TABLE, _BETAS = np.array(list(_PARAMETERS.values()), float), slice(1, 4)
# A rally could take the linear formula below zero. This is the least share of sqrt(R_2) that it may give.
_FLOOR = 0.3
_PADDING, _FEWEST_ROWS = 2048, 30


@jax.jit
def features(
    point: Float[Array, "12"], returns: Float[Array, " T"], squares: Float[Array, " T"]
) -> Float[Array, "T 3"]:
    """Compute the features before each return, for returns whose mean square is about one."""

    def step(averages: Array, news: Array) -> tuple[Array, Array]:
        return averages + rates * (news - averages), averages

    rates, news = jnp.exp(-point[4:8]), jnp.column_stack([returns - point[0], squares]).repeat(2, 1)
    averages = jax.lax.scan(step, jnp.array([0.0, 0.0, 1.0, 1.0]), news)[1]
    trend, activity = ((1 - point[8:10]) * averages[:, ::2] + point[8:10] * averages[:, 1::2]).T
    return jnp.column_stack([jnp.ones_like(trend), trend, jnp.sqrt(activity)])


def _volatility(betas: Point | Array, table: Features | Array) -> Float[np.ndarray, " T"]:
    return (table @ betas).clip(_FLOOR * table[:, 2])  # type: ignore[return-value]


@jax.jit
@jax.value_and_grad
def _loss(
    point: Float[Array, "12"], returns: Float[Array, " T"], squares: Float[Array, " T"], count: int
) -> Float[Array, ""]:
    volatility = _volatility(point[_BETAS], features(point, returns, squares))
    scores = SkewedT(1 / point[10], point[11]).log_pdf((returns - point[0]) / volatility) - jnp.log(volatility)
    return -jnp.where(jnp.arange(len(returns)) < count, scores, 0).sum() / count


def _qlike(betas: Point, table: Features, squares: Float[np.ndarray, " T"]) -> tuple[float, Point]:
    """Compute the mean QLIKE of the forecasts of some squares, and its gradient."""
    volatility = _volatility(betas, table)
    ratios = squares / volatility**2
    slopes = 2 * (1 - ratios) / volatility * (volatility > _FLOOR * table[:, 2])
    return np.mean(2 * np.log(volatility) + ratios), slopes @ table / len(table)


def _variances(task: BaselineTask, table: Features, betas: Point) -> Float[np.ndarray, "n horizon"]:
    """Fit the betas of each step ahead, from those of the step before, and forecast from each date after the split."""
    split, columns = task.split, []
    if split - task.horizon < _FEWEST_ROWS:
        raise ValueError(f"The window has too few days for a horizon of {task.horizon}.")
    for ahead in range(task.horizon):
        loss = partial(_qlike, table=table[: split - ahead], squares=task.returns[ahead:split] ** 2)
        betas = best_of("PDV", loss, [betas], _TABLE[_BETAS, 2:].tolist(), "constant")
        columns.append(_volatility(betas, table[split:]) ** 2)
    return np.column_stack(columns)


def _padded(values: Float[np.ndarray, " T"]) -> Float[np.ndarray, " longer"]:
    return np.pad(values, (0, -len(values) % _PADDING), constant_values=1)


def fitted(task: BaselineTask) -> tuple[Point, Features]:
    """Maximise the likelihood before the split, and give the parameters and every date's features."""
    returns, split = task.returns, task.split
    squares = returns**2 if task.measure is None else np.where(np.isnan(task.measure), returns**2, task.measure)
    loss = partial(_loss, returns=_padded(returns[:split]), squares=_padded(squares[:split]), count=split)
    point = best_of("PDV", loss, _TABLE[:, :2].T, _TABLE[:, 2:].tolist(), task.mean)
    return point, np.asarray(features(point, _padded(returns), _padded(squares)))[: len(returns)]


def predict_path_dependent(task: BaselineTask) -> Predictions:
    point, table = fitted(task)
    next_variance = _volatility(point[_BETAS], table[task.split :])[:, None] ** 2
    density = SkewedT(1 / point[10], point[11])
    made = scored(task, point[0], density, next_variance)
    variances = _variances(task, table, point[_BETAS])
    return made._replace(variance=variances, later=scored(task, point[0], density, variances).later)
