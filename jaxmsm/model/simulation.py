"""Simulate returns and hidden states from a seed."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxmsm.arguments import check_count, checks_keywords
from jaxmsm.limits import MAX_OBSERVATIONS, check_result_size
from jaxmsm.model.bivariate import BivariateMSM, simulate_pair
from jaxmsm.model.covariates import Covariates, as_covariates
from jaxmsm.model.msm import MSM, check_drift_length, in_current_precision
from jaxmsm.model.observation import Draw, draw_values, drift, initial_observation_state, next_return, to_come
from jaxmsm.model.state_space import log_multiplier, range_check


class Simulation(NamedTuple):
    """This is the result of `simulate`.

    Attributes
    ----------
    returns : jax.Array
        Log returns in the model's units, of shape (n,), or (n, 2) for a pair.
    states : jax.Array
        Each component's hidden value at each step, as an index into `model.m`, of shape (n, k).
    """

    returns: Float[Array, "n *series"]
    states: Int[Array, "n k"]


@checks_keywords
def simulate(model: MSM | BivariateMSM, key: PRNGKeyArray | int, n: int, inputs: PyTree = None) -> Simulation:
    """Simulate a series from a model, starting from its stationary distribution.

    To go on from the end of some data, use `FitResult.simulate`.

    Parameters
    ----------
    model : MSM or BivariateMSM
        The model to simulate.
    key : JAX key or int
        The key or seed of the random numbers.
    n : int
        The number of steps.
    inputs : pytree, optional
        The data that the model's factors read, with `n` rows.

    Returns
    -------
    Simulation
        The `returns`, and the hidden `states`.

    Examples
    --------
    >>> model = jaxmsm.MSM.binomial(k=4, m0=1.5, sigma=1.0, b=3.0, gamma_k=0.1)
    >>> returns, states = jaxmsm.simulate(model, key=0, n=500)
    >>> returns.shape, states.shape
    ((500,), (500, 4))
    """
    model = in_current_precision(model, (MSM, BivariateMSM))
    n = check_count("n", n, 1, MAX_OBSERVATIONS)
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
    start = initial_observation_state(model)
    _, returns = jax.lax.scan(lambda before, step: next_return(model, before, *step)[:2], start, steps)
    return Simulation(returns, states)
