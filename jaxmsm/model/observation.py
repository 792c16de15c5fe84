"""A return's mean, and the log of the factors in its variance. Both are known before it, from the model's memory."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmsm.model.covariates import Covariates
from jaxmsm.model.factors.base import Scalar, checked_level, checked_update
from jaxmsm.model.state_space import StateSpace


class ObservationState(NamedTuple):
    """What the model keeps of past returns."""

    factors: tuple[PyTree, ...]  # each one's state
    lags: Float[Array, "*batch lags"]  # the latest returns, newest first


class Known(NamedTuple):
    mean: Float[Array, " T"]
    residual: Float[Array, " T"]  # zero where the return is missing
    level: Float[Array, " T"]  # the log of all the factors in the variance
    memories: ObservationState  # after each return


def initial_observation_state(model: StateSpace) -> ObservationState:
    """Before any return."""
    lags = 0 if model.regression is None else len(model.regression.ar)
    states = jax.tree.map(jnp.asarray, tuple(factor.init() for factor in model.factors))
    states = jax.tree.map(lambda x: x.astype(model.sigma.dtype if x.dtype.kind == "f" else x.dtype), states)
    return ObservationState(states, jnp.zeros(lags, model.sigma.dtype))


def drift(model: StateSpace, regressors: Float[Array | np.ndarray, "*T P"] | None) -> Float[Array, "*T"]:
    """The mean, apart from the lags."""
    return model.mu if model.regression is None else model.mu + model.regression.explained(regressors)


def _lagged(model: StateSpace, lags: Float[Array, "*batch lags"]) -> Float[Array, "*batch"] | float:
    return 0.0 if model.regression is None else (lags * model.regression.ar).sum(-1)


def known_before(
    model: StateSpace, memory: ObservationState, returns: Float[Array, " T"], covariates: Covariates
) -> Known:
    """Of each return of a series, from the `memory` before the first."""
    lags = jnp.zeros((len(returns) + 1, 0), returns.dtype)
    if model.regression is not None:
        lags = model.regression.recent(memory.lags, returns)
    mean = jnp.broadcast_to(drift(model, covariates.regressors) + _lagged(model, lags[:-1]), returns.shape)
    residual = jnp.where(jnp.isnan(returns), 0, returns - mean)

    unit = 1.0 if covariates.unit is None else jnp.nan_to_num(covariates.unit, nan=1.0)
    level = jnp.zeros_like(returns)
    states: list[PyTree] = []
    for factor, state in zip(model.factors, memory.factors, strict=True):
        shocks = factor.shock(unit * residual, unit * model.sigma * jnp.exp(level / 2), unit * returns)
        own_level, own_states = factor.scan(state, shocks, factor.select(covariates))
        level, states = level + own_level, [*states, own_states]
    return Known(mean, residual, level, ObservationState(tuple(states), lags[1:]))


def emit(
    model: StateSpace, memory: ObservationState, shock: Scalar, drift: Scalar, row: Covariates
) -> tuple[ObservationState, Scalar, Scalar]:
    """The next memory, the return, and its `level`, for a shock of (M_1 ... M_k)^(1/2) eps."""
    own = list(zip(model.factors, memory.factors, strict=True))
    levels = [jnp.zeros_like(shock)]
    for factor, state in own:
        levels.append(levels[-1] + checked_level(factor, state, factor.select(row)))
    volatilities = [model.sigma * jnp.exp(level / 2) for level in levels]
    residual = volatilities[-1] * shock
    outcome = drift + _lagged(model, memory.lags) + residual

    states = tuple(
        checked_update(factor, state, factor.shock(residual, volatility, outcome), factor.select(row))
        for (factor, state), volatility in zip(own, volatilities, strict=False)
    )
    return ObservationState(states, jnp.concatenate([outcome[None], memory.lags])[:-1]), outcome, levels[-1]
