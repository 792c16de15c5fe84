"""A model and its returns, put in the form that every filter takes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmsm.filters.base import Belief, Dynamics, Filter
from jaxmsm.filters.occupation import sectors
from jaxmsm.model.densities import Density
from jaxmsm.model.leverage import Memory
from jaxmsm.model.msm import MSM, blank_memory
from jaxmsm.model.rates import transition_matrices


class FilterState(NamedTuple):
    """All that a filter carries from one return to the next."""

    belief: Belief
    memory: Memory  # of the leverage


class Emission(NamedTuple):
    log_scale: Float[Array, "S *lanes"]  # of each sector, sigma included
    density: Density
    # The shock and half tick of a censored zero, where all zeros are alike: integrating once is far cheaper.
    typical_zero: tuple[Float[Array, "*lanes"], Float[Array, "*lanes"]] | None = None


class Observations(NamedTuple):
    """Masks are floats, so that one pytree type serves values and gradients alike."""

    shock: Float[Array, "T *lanes"]  # demeaned return over `log_unit`'s scale; zero where missing
    log_unit: Float[Array, "T *lanes"]  # L / 2
    seen: Float[Array, "T *lanes"]
    half_tick: Float[Array, "T *lanes"] | None  # on the shock's scale; zero where not censored


class Problem(NamedTuple):
    rates: Float[Array, " k"]  # slowest first
    probs: Float[Array, " D"]
    emission: Emission
    observations: Observations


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
    model: MSM, returns: Float[Array, " T"], memory: Memory | None = None
) -> tuple[Observations, Float[Array, "memory T+1"]]:
    """The observations, and the leverage's memory before each of them and after the last."""
    seen = ~jnp.isnan(returns)
    shock = jnp.where(seen, returns - model.mu, 0)
    memories = jnp.zeros((1, len(returns) + 1), shock.dtype)
    if model.leverage is not None:
        start = blank_memory(model) if memory is None else memory
        memories = model.leverage.path(start, shock / model.sigma, seen & (returns != 0))
    log_unit = memories[0, :-1] / 2
    shrinkage = jnp.exp(-log_unit)
    half_tick = None if model.tick is None else jnp.where(returns == 0, model.tick / 2 * shrinkage, 0)
    return Observations(shock * shrinkage, log_unit, seen.astype(shock.dtype), half_tick), memories


def pose(
    model: MSM, returns: Float[Array, " T"], memory: Memory | None = None
) -> tuple[Problem, Float[Array, "memory T+1"]]:
    """The problem, and the path of the leverage's memory."""
    observations, memories = observe(model, returns, memory)
    emission = Emission(jnp.log(model.sigma) + sector_log_scale(model), model.density)
    if model.tick is not None and model.leverage is None and model.mu.ndim == 0:
        emission = emission._replace(typical_zero=(-model.mu, model.tick / 2))
    # Dividing gives every filter the same gradient in the probabilities: the one that keeps their sum.
    return Problem(model.gamma[slowest_first(model)], model.probs / model.probs.sum(), emission, observations), memories


def set_up(kernel: Filter, problem: Problem) -> Setup:
    dynamics = kernel.dynamics(transition_matrices(problem.rates, problem.probs))
    return Setup(dynamics, kernel.initial(problem.probs), problem.emission, problem.observations)


def log_densities(emission: Emission, observations: Observations) -> Float[Array, "..."]:
    """Log density of a return in a sector, or zero where it is missing. The two arguments must broadcast."""
    shock, log_unit, seen, half_tick = observations
    precision = jnp.exp(-emission.log_scale)
    log_density = emission.density.log_pdf(shock * precision) - emission.log_scale
    if half_tick is not None:
        censored = half_tick > 0
        centre, radius = emission.typical_zero or (shock, jnp.where(censored, half_tick, 1))
        mass = emission.density.mass((centre - radius) * precision, (centre + radius) * precision)
        # The floor is for an interval far out in one tail, whose mass rounds to zero.
        floor = jnp.sqrt(jnp.finfo(mass.dtype).tiny) ** 0.5
        log_density = jnp.where(censored, jnp.log(jnp.maximum(mass, floor) / (2 * radius)), log_density)
    return (log_density - log_unit) * seen


def sector_weights(
    emission: Emission, observations: Observations
) -> tuple[Float[Array, "T S *lanes"], Float[Array, "T *lanes"]]:
    """Densities over their largest, so that no return underflows them all, and the log of that largest."""
    log_density = log_densities(emission, jax.tree.map(lambda x: x[:, None], observations))
    peak = jax.lax.stop_gradient(log_density).max(1)
    return jnp.exp(log_density - peak[:, None]), peak
