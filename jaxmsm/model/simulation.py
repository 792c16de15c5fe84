"""Seeded simulation."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxmsm.limits import MAX_OBSERVATIONS, check_count, check_result_size
from jaxmsm.model.bivariate import BivariateMSM, simulate_pair
from jaxmsm.model.covariates import Covariates, as_covariates
from jaxmsm.model.msm import MSM, check_drift_length, in_current_precision
from jaxmsm.model.observation import Draw, drift, emit, initial_observation_state, to_come
from jaxmsm.model.paths import draw_values
from jaxmsm.model.state_space import log_multiplier, range_check


class Simulation(NamedTuple):
    """Returns, and for each step and component the index into `model.m` of its hidden value."""

    returns: Float[Array, "n *series"]
    states: Int[Array, "n k"]


def simulate(model: MSM | BivariateMSM, key: PRNGKeyArray | int, n: int, inputs: PyTree = None) -> Simulation:
    """Draw `n` returns of a `model`, starting from the stationary law.

    `key` is a JAX key or an integer seed. `inputs` is what the model's factors read, with `n` rows.
    """
    model, n = in_current_precision(model, (MSM, BivariateMSM)), check_count("n", n, 1, MAX_OBSERVATIONS)
    check_result_size("The hidden states", n * model.k, "Simulate fewer steps.")
    if isinstance(model, BivariateMSM):
        return Simulation(*simulate_pair(model, as_key(key), n))
    check_drift_length(model, n)
    return _simulate(model, as_key(key), n, as_covariates(inputs, n))


def as_key(key: PRNGKeyArray | int) -> PRNGKeyArray:
    return jax.random.key(check_count("seed", key, 0, 2**31 - 1)) if isinstance(key, int | np.integer) else key


@partial(jax.jit, static_argnames="n")
def _simulate(model: MSM, key: PRNGKeyArray, n: int, covariates: Covariates) -> Simulation:
    redraw_key, value_key, noise_key = jax.random.split(key, 3)
    redrawn = jax.random.uniform(redraw_key, (n, model.k)) < model.gamma
    latest_redraw = jax.lax.cummax(jnp.where(redrawn, jnp.arange(n)[:, None], 0))
    states = jnp.take_along_axis(draw_values(model, value_key, (n, model.k)), latest_redraw, axis=0)
    draws = Draw.of(model, noise_key, jnp.exp(log_multiplier(model, states) / 2) + range_check(model))
    steps = draws, jnp.broadcast_to(drift(model, covariates.regressors), n), to_come(model, covariates, n)
    returns = jax.lax.scan(
        lambda memory, step: emit(model, memory, *step)[:2], initial_observation_state(model), steps
    )[1]
    return Simulation(returns, states)
