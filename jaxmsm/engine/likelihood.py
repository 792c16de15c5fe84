"""The log-likelihood, with a derivative that is fast in both modes."""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.engine import scan
from jaxmsm.engine.lanes import add_lane, drop_lane, vmap_as_lanes
from jaxmsm.engine.problem import Problem, pose
from jaxmsm.filters.base import Filter
from jaxmsm.filters.fusion import add
from jaxmsm.model.msm import MSM


def _scores(kernel: Filter, problem: Problem) -> Float[Array, " T"]:
    return drop_lane(vmap_as_lanes(partial(scan.scores, kernel), kernel.cpu_lanes)(add_lane(problem)))


def _scores_and_gradient(kernel: Filter, problem: Problem) -> tuple[Float[Array, " T"], Problem]:
    return drop_lane(vmap_as_lanes(partial(scan.scores_and_gradient, kernel), kernel.cpu_lanes)(add_lane(problem)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total(kernel: Filter, problem: Problem) -> Float[Array, ""]:
    return _scores(kernel, problem).sum()


@_total.defjvp
def _total_jvp(kernel: Filter, primals: tuple[Problem], tangents: tuple[Problem]) -> tuple[Array, Array]:
    # An inner product with the hand-written gradient serves forward mode, and JAX can transpose it
    # for reverse mode. A custom_vjp would block the former.
    step_scores, gradient = _scores_and_gradient(kernel, *primals)
    products = jax.tree.map(lambda bar, dot: jnp.sum(bar * dot), gradient, tangents[0])
    return step_scores.sum(), add(jax.tree.leaves(products))


@partial(jax.jit, static_argnums=0)
def total_loglik(kernel: Filter, model: MSM, returns: Float[Array, " T"]) -> Float[Array, ""]:
    return _total(kernel, pose(kernel, model, returns)[0])


def step_logliks(kernel: Filter, model: MSM, returns: Float[Array, " T"]) -> Float[Array, " T"]:
    """Each return's log predictive density. Best differentiated in forward mode."""
    return _scores(kernel, pose(kernel, model, returns)[0])
