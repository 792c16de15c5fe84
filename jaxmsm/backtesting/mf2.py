"""Define MF2-GARCH (Conrad and Engle, 2025) with Student-t innovations.

The variance is h tau: a GJR factor of mean one, times a slow one that follows the recent errors r^2 / h.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.backtesting.windows import BaselineTask, Predictions, best_of, scored
from jaxmsm.model.densities import StudentT

MEMORY = 63
_PADDING = 32 * MEMORY
# In the optimiser's coordinates: see `_decode`.
_BOUNDS = ((-1, 1), (0.05, 0.999), (1e-4, 1), (0, 1), (-4, 3), (0.05, 0.9995), (1e-4, 1), (0.005, 0.48))
_STARTS = (
    (0, 0.93, 0.09, 0.8, 0, 0.98, 0.1, 0.13),
    (0, 0.75, 0.15, 0.6, 0, 0.93, 0.9, 0.13),
    (0, 0.97, 0.05, 0.5, 0, 0.997, 0.01, 0.13),
)


class Parameters(NamedTuple):
    mu: float
    alpha: float
    gamma: float
    beta: float
    lambda_0: float
    lambda_1: float
    lambda_2: float

    @property
    def persistence(self) -> float:
        return self.alpha + self.gamma / 2 + self.beta

    @property
    def level(self) -> float:
        return self.lambda_0 / (1 - self.lambda_1 - self.lambda_2)


def _decode(point: Any) -> tuple[Parameters, StudentT]:
    """Convert each factor's persistence and share of news to parameters. In these, all constraints are bounds."""
    mu, fast, fast_news, of_losses, log_level, slow, slow_news, inverse_nu = point
    news = 2 * fast * fast_news
    short = news * (1 - of_losses), news * (2 * of_losses - 1), fast * (1 - fast_news)
    long = jnp.exp(log_level) * (1 - slow), slow * slow_news, slow * (1 - slow_news)
    return Parameters(mu, *short, *long), StudentT(1 / inverse_nu)


@jax.jit
def factors(p: Parameters, returns: Float[Array, " T"]) -> tuple[Float[Array, " T"], Float[Array, " T"]]:
    """Compute the short-run factor h and the long-run factor tau before each return."""

    def step(carry: Any, inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        (h, tau, total), (shock, leaving) = carry, inputs
        error = shock**2 / h
        total = total + error - leaving
        next_h = 1 - p.persistence + (p.alpha + p.gamma * (shock < 0)) * shock**2 / tau + p.beta * h
        return (next_h, p.lambda_0 + p.lambda_1 * total / MEMORY + p.lambda_2 * tau, total), (h, tau, error)

    # In blocks as long as the memory, the errors that leave it are those of the block before.
    def block(carry: tuple[tuple[Array, ...], Array], shocks: Array) -> tuple[tuple, tuple[Array, Array]]:
        state, (h, tau, errors) = jax.lax.scan(step, carry[0], (shocks, carry[1]))
        return (state, errors), (h, tau)

    shocks = jnp.pad(returns - p.mu, (0, -len(returns) % MEMORY)).reshape(-1, MEMORY)
    level = jnp.asarray(p.level, float)
    h, tau = jax.lax.scan(block, ((jnp.ones(()), level, MEMORY * level), jnp.full(MEMORY, level)), shocks)[1]
    return h.ravel()[: len(returns)], tau.ravel()[: len(returns)]


def _log_scores(point: Float[Array, "8"], returns: Float[Array, " T"]) -> Float[Array, " T"]:
    p, density = _decode(point)
    variance = jnp.multiply(*factors(p, returns))
    return density.log_pdf((returns - p.mu) / jnp.sqrt(variance)) - jnp.log(variance) / 2


@jax.jit
@jax.value_and_grad
def _loss(point: Float[Array, "8"], returns: Float[Array, " T"], count: int) -> Float[Array, ""]:
    return -jnp.where(jnp.arange(len(returns)) < count, _log_scores(point, returns), 0).sum() / count


def forecast(
    p: Parameters, returns: Float[np.ndarray, " T"], first: int, kurtosis: float, horizon: int
) -> Float[np.ndarray, "origins horizon"]:
    """Forecast the variance of returns[t], returns[t + 1], ... from those before t, for each t from `first` on."""
    h, tau = (np.asarray(x)[: len(returns)] for x in factors(p, _padded(returns)))
    past = np.r_[np.full(MEMORY, p.level), (returns - p.mu) ** 2 / h]
    errors = sliding_window_view(past, MEMORY)[first : len(returns), ::-1].T
    h = h[first:]
    tau = tau[first:]
    phi = p.persistence
    variances = [h * tau]
    products = h * errors
    for _ in range(horizon - 1):
        newest = (1 - phi) * tau + ((p.alpha + p.gamma / 2) * kurtosis + p.beta) * variances[-1]
        products = np.vstack([newest, (1 - phi) * errors[:-1] + phi * products[:-1]])
        errors = np.vstack([tau, errors[:-1]])
        h = 1 - phi + phi * h
        carried = (1 - phi) * tau + phi * variances[-1]
        variances.append(p.lambda_0 * h + p.lambda_1 * products.mean(0) + p.lambda_2 * carried)
        tau = p.lambda_0 + p.lambda_1 * errors.mean(0) + p.lambda_2 * tau
    return np.column_stack(variances)


def _padded(returns: Float[np.ndarray, " T"]) -> Float[np.ndarray, " longer"]:
    return np.pad(returns, (0, -len(returns) % _PADDING), constant_values=1)


def predict_mf2(task: BaselineTask) -> Predictions:
    returns = task.returns
    split = task.split
    sample = _padded(returns[:split])
    best = best_of("MF2-GARCH", lambda point: _loss(point, sample, split), _STARTS, _BOUNDS, task.mean)
    p, density = _decode(best)
    p = Parameters._make(map(float, p))
    kurtosis = np.mean((returns[:split] - p.mu) ** 4 / forecast(p, returns[:split], 0, 3.0, 1)[:, 0] ** 2)
    return scored(task, p.mu, density, forecast(p, returns, split, kurtosis, task.horizon))
