"""Estimate the likelihood by a bootstrap particle filter, which shares no recursion with the other filters."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxmsm.arguments import check_count, checks_keywords
from jaxmsm.backends.problem import Emission, Observations, log_densities, observe
from jaxmsm.errors import InputError
from jaxmsm.inference.api import check_returns
from jaxmsm.limits import check_result_size
from jaxmsm.model.covariates import Covariates, as_covariates
from jaxmsm.model.msm import MSM, in_current_precision
from jaxmsm.model.observation import draw_values, switch
from jaxmsm.model.simulation import as_key
from jaxmsm.model.state_space import log_multiplier, range_check


class ParticleEstimate(NamedTuple):
    """This is the estimate of the log-likelihood that `particle_loglik` returns.

    Attributes
    ----------
    loglik : jax.Array
        The mean of the runs. Each is unbiased for the likelihood, so this is biased low, by about half their variance.
    std_err : jax.Array
        Its standard error, which leaves out that bias.
    runs : jax.Array
        Each run's log-likelihood.
    """

    loglik: Float[Array, ""]
    std_err: Float[Array, ""]
    runs: Float[Array, " runs"]


@checks_keywords
def particle_loglik(
    model: MSM, returns: Any, key: PRNGKeyArray | int = 0, particles: int = 2000, runs: int = 8, inputs: PyTree = None
) -> ParticleEstimate:
    """Estimate the log-likelihood by a bootstrap particle filter. It cannot be differentiated.

    Parameters
    ----------
    model, returns, inputs
        As in `loglik`, for one series without a realised measure.
    key : JAX key or int, default 0
        The key or seed of the random numbers.
    particles : int, default 2000
        The number of particles in each run.
    runs : int, default 8
        The number of independent runs.

    Returns
    -------
    ParticleEstimate
        The estimate and its standard error.
    """
    model = in_current_precision(model)
    particles = check_count("particles", particles, 2, 10**7)
    runs = check_count("runs", runs, 2, 10**4)
    check_result_size("The particles", 8 * particles * model.k, "Use fewer particles.")
    series = check_returns(model, returns)
    if model.measurement is not None:
        raise InputError("The particle filter takes no realised measure; use loglik.")
    values = _runs(model, series, as_covariates(inputs, len(series)), jax.random.split(as_key(key), runs), particles)
    return ParticleEstimate(values.mean(), values.std(ddof=1) / runs**0.5, values)


@partial(jax.jit, static_argnames="particles")
def _runs(
    model: MSM, returns: Float[Array, " T"], covariates: Covariates, keys: PRNGKeyArray, particles: int
) -> Float[Array, " runs"]:
    observations = observe(model, returns, None, covariates)[0]

    def step(cloud: tuple[Array, Array], inputs: tuple[Observations, PRNGKeyArray]) -> tuple[Any, Array]:
        switch_key, resample_key = jax.random.split(inputs[1])
        states = switch(model, switch_key, cloud[0])
        emission = Emission(
            jnp.log(model.sigma) + log_multiplier(model, states) / 2 + range_check(model), model.density
        )
        log_weights = cloud[1] + log_densities(emission, inputs[0])
        score = logsumexp(log_weights)
        log_weights = log_weights - score
        # Resampling thins out the slow components' values, so it waits until the weights are uneven.
        uneven = jnp.exp(2 * log_weights).sum() * particles > 2
        return jax.lax.cond(uneven, _resample, lambda *kept: kept[:2], states, log_weights, resample_key), score

    def run(key: PRNGKeyArray) -> Array:
        start_key, step_key = jax.random.split(key)
        even = jnp.full(particles, -jnp.log(particles), returns.dtype)
        cloud = draw_values(model, start_key, (particles, model.k)), even
        return jax.lax.scan(step, cloud, (observations, jax.random.split(step_key, len(returns))))[1].sum()

    return jax.lax.map(run, keys)


def _resample(states: Int[Array, "n k"], log_weights: Float[Array, " n"], key: PRNGKeyArray) -> tuple[Array, Array]:
    """Resample the particles systematically, and reset their weights."""
    count = len(states)
    chosen = jnp.searchsorted(
        jnp.cumsum(jnp.exp(log_weights))[:-1], (jnp.arange(count) + jax.random.uniform(key)) / count
    )
    return states[chosen], jnp.full_like(log_weights, -jnp.log(count))
