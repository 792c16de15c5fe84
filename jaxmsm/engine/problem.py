"""A model and its returns, put in the form that every filter takes.

Another kind of model enters by registering its own `pose` and `log_densities`, as `pair.py` does.
"""

from functools import singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.filters.base import Belief, Dynamics, Filter
from jaxmsm.filters.occupation import sectors
from jaxmsm.model.densities import Density
from jaxmsm.model.leverage import Memory
from jaxmsm.model.measurement import Measurement
from jaxmsm.model.msm import MSM, blank_memory, drift, leverage_memory, with_lags
from jaxmsm.model.rates import transition_matrices


class FilterState(NamedTuple):
    """All that a filter carries from one return to the next."""

    belief: Belief
    memory: Memory  # of past returns, for leverage and lags


class Extras(NamedTuple):
    """What may come with each return. NaN marks a gap."""

    log_factor: Float[Array | np.ndarray, " T"] | None = None  # a known factor in its volatility
    log_measure: Float[Array | np.ndarray, " T"] | None = None
    regressors: Float[Array | np.ndarray, "T P"] | None = None


NO_EXTRAS = Extras()


class Emission(NamedTuple):
    log_scale: Float[Array, "S *lanes"]  # of each sector, sigma included
    density: Density
    # The shock and half tick of a censored zero, where all zeros are alike: integrating once is far cheaper.
    typical_zero: tuple[Float[Array, "*lanes"], Float[Array, "*lanes"]] | None = None
    measurement: tuple[Measurement, Float[Array, "*lanes"]] | None = None  # with log sigma


class Observations(NamedTuple):
    """Masks are floats, so that one pytree type serves values and gradients alike."""

    shock: Float[Array, "T *lanes"]  # demeaned return over `log_unit`'s scale; zero where missing
    log_unit: Float[Array, "T *lanes"]  # L / 2, and the log of any known factor
    seen: Float[Array, "T *lanes"]
    half_tick: Float[Array, "T *lanes"] | None  # on the shock's scale; zero where not censored
    measure: tuple[Float[Array, "T *lanes"], Float[Array, "T *lanes"]] | None = None  # its log, and its mask


class Problem(NamedTuple):
    rates: Float[Array, " k"]  # slowest first
    probs: Float[Array, " D"]
    emission: Emission
    observations: Observations

    def transitions(self) -> Float[Array, "k D D"]:
        return transition_matrices(self.rates, self.probs)


class Setup(NamedTuple):
    """A problem in one JAX filter's own terms."""

    dynamics: Dynamics
    belief: Belief
    emission: Emission
    observations: Observations


def slowest_first(model: MSM) -> Int[Array, " k"]:
    """The order in which filters hold the components."""
    return jnp.argsort(jax.lax.stop_gradient(model.gamma))


def stationary_state(kernel: Filter, model: MSM) -> FilterState:
    return FilterState(kernel.initial(model.probs), blank_memory(model))


def sector_log_scale(model: MSM) -> Float[Array, " S"]:
    """log (M_1 ... M_k)^(1/2) of each sector."""
    return (sectors(model.k, model.D).astype(model.m.dtype) * jnp.log(model.m)).sum(1) / 2


def observe(
    model: MSM, returns: Float[Array, " T"], memory: Memory | None = None, extras: Extras = NO_EXTRAS
) -> tuple[Observations, Float[Array, "memory T+1"]]:
    """The observations, and the model's memory before each of them and after the last."""
    seen, start, own = ~jnp.isnan(returns), blank_memory(model) if memory is None else memory, leverage_memory(model)
    memories = jnp.zeros((own, len(returns) + 1), returns.dtype)
    if model.regression is not None:
        memories = jnp.vstack([memories, model.regression.recent(start[own:], returns)])
    shock = jnp.where(seen, returns - with_lags(model, drift(model, extras.regressors), memories[:, :-1]), 0)
    log_factor = 0.0 if extras.log_factor is None else jnp.nan_to_num(extras.log_factor)
    if model.leverage is not None:
        levels = model.leverage.path(start[:own], shock / (model.sigma * jnp.exp(log_factor)), seen & (returns != 0))
        memories = levels if model.regression is None else jnp.vstack([levels, memories[own:]])
    log_unit = memories[0, :-1] / 2 + log_factor
    shrinkage = jnp.exp(-log_unit)
    half_tick = None if model.tick is None else jnp.where(returns == 0, model.tick / 2 * shrinkage, 0)
    observations = Observations(shock * shrinkage, log_unit, seen.astype(shock.dtype), half_tick)
    if extras.log_measure is None:
        return observations, memories
    measured = ~jnp.isnan(extras.log_measure)
    log_measure = jnp.where(measured, extras.log_measure - 2 * jnp.log(model.sigma), 0)
    return observations._replace(measure=(log_measure, measured.astype(shock.dtype))), memories


@singledispatch
def pose(
    model: Any, returns: Float[Array, " T"], memory: Memory | None = None, extras: Extras = NO_EXTRAS
) -> tuple[Problem, Float[Array, "memory T+1"]]:
    """The problem, and the path of the model's memory."""
    observations, memories = observe(model, returns, memory, extras)
    emission = Emission(jnp.log(model.sigma) + sector_log_scale(model), model.density)
    varies = model.mu.ndim or any(part is not None for part in (model.leverage, model.regression, extras.log_factor))
    if model.tick is not None and not varies:
        emission = emission._replace(typical_zero=(-model.mu, model.tick / 2))
    if model.measurement is not None and extras.log_measure is not None:
        emission = emission._replace(measurement=(model.measurement, jnp.log(model.sigma)))
    # Dividing gives every filter the same gradient in the probabilities: the one that keeps their sum.
    return Problem(model.gamma[slowest_first(model)], model.probs / model.probs.sum(), emission, observations), memories


def set_up(kernel: Filter, problem: Problem) -> Setup:
    dynamics = kernel.dynamics(problem.transitions())
    return Setup(dynamics, kernel.initial(problem.probs), problem.emission, problem.observations)


@singledispatch
def log_densities(emission: Any, observations: Observations) -> Float[Array, "..."]:
    """Log density of a return, and any measure, in a sector; zero where it is missing. The arguments must broadcast."""
    shock, log_unit, seen, half_tick, measure = observations
    precision = jnp.exp(-emission.log_scale)
    log_density = emission.density.log_pdf(shock * precision) - emission.log_scale
    if half_tick is not None:
        censored = half_tick > 0
        centre, radius = emission.typical_zero or (shock, jnp.where(censored, half_tick, 1))
        mass = emission.density.mass((centre - radius) * precision, (centre + radius) * precision)
        # The floor is for an interval far out in one tail, whose mass rounds to zero.
        floor = jnp.sqrt(jnp.finfo(mass.dtype).tiny) ** 0.5
        log_density = jnp.where(censored, jnp.log(jnp.maximum(mass, floor) / (2 * radius)), log_density)
    if emission.measurement is not None and measure is not None:
        measurement, log_sigma = emission.measurement
        log_variance = 2 * (emission.log_scale - log_sigma + log_unit)
        log_density += measure[1] * measurement.log_weight(measure[0], log_variance, shock * precision)
    return (log_density - log_unit) * seen


def sector_weights(
    emission: Emission, observations: Observations
) -> tuple[Float[Array, "T S *lanes"], Float[Array, "T *lanes"]]:
    """Densities over their largest, so that no return underflows them all, and the log of that largest."""
    log_density = log_densities(emission, jax.tree.map(lambda x: x[:, None], observations))
    peak = jax.lax.stop_gradient(log_density).max(1)
    return jnp.exp(log_density - peak[:, None]), peak
