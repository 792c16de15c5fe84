"""Beliefs at every step, a block at a time, for a summary to reduce.

Within a block, time is the lane axis, so each summary is one vectorised call.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmsm.engine import scan
from jaxmsm.engine.lanes import add_lane, drop_lane
from jaxmsm.engine.problem import Observations, Problem, sector_log_scale, sector_weights, slowest_first
from jaxmsm.filters.base import Belief, Filter, PerLane, Weights
from jaxmsm.model.msm import MSM

_BLOCK_NUMBERS = 2**22
_LONGEST_BLOCK = 256


class Block(NamedTuple):
    predicted: Belief
    posterior: Belief
    loglik: PerLane


def tracking_length(kernel: Filter) -> int:
    return max(1, min(_LONGEST_BLOCK, _BLOCK_NUMBERS // kernel.size))


def run_block(kernel: Filter, problem: Problem) -> tuple[Belief, Block]:
    """Filter a problem that is one block long."""
    dynamics, belief, emission, observations = add_lane(problem)
    weights, peaks = sector_weights(emission, observations)
    last, (beliefs, normalisers) = scan.forward(kernel, lambda _, *kept: kept)(dynamics, belief, weights)
    block = Block._make((*beliefs, scan.log_scores(normalisers, peaks, observations)))
    return drop_lane(last), jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), drop_lane(block))


def _blocks(kernel: Filter, problem: Problem) -> Observations:
    return scan.into_blocks(problem.observations, min(tracking_length(kernel), len(problem.observations.shock)))


def track(kernel: Filter, problem: Problem, summarise: Callable[[Block], PyTree]) -> PyTree:
    """`summarise` of every block, joined along time. It must return arrays with time first."""

    def body(belief: Belief, observations: Observations) -> tuple[Belief, PyTree]:
        last, block = run_block(kernel, problem._replace(belief=belief, observations=observations))
        return last, summarise(block)

    summaries = jax.lax.scan(jax.checkpoint(body), problem.belief, _blocks(kernel, problem))[1]
    return scan.from_blocks(summaries, len(problem.observations.shock))


def track_smoothed(kernel: Filter, problem: Problem, summarise: Callable[[Belief], PyTree]) -> PyTree:
    """Like `track`, for the belief given every return.

    The chain is reversible, so what later returns say is the same filter's prediction, run backwards.
    """
    blocks = _blocks(kernel, problem)
    checkpoints = drop_lane(scan.scores_and_checkpoints(kernel, add_lane(problem), add_lane(blocks))[1])

    def body(later: Belief, inputs: tuple[Belief, Observations]) -> tuple[Belief, PyTree]:
        checkpoint, observations = inputs
        past = run_block(kernel, problem._replace(belief=checkpoint, observations=observations))[1].posterior
        backwards = jax.tree.map(lambda x: x[::-1], observations)
        earlier, block = run_block(kernel, problem._replace(belief=later, observations=backwards))
        future = jax.tree.map(lambda x: x[..., ::-1], block.predicted)
        return earlier, summarise(kernel.combine(past, future, add_lane(problem.belief)))

    summaries = jax.lax.scan(body, problem.belief, (checkpoints, blocks), reverse=True)[1]
    return scan.from_blocks(summaries, len(problem.observations.shock))


def mean_multiplier(model: MSM, sector_law: Weights) -> PerLane:
    """E[M_1 ... M_k]."""
    return (jnp.exp(2 * sector_log_scale(model))[:, None] * sector_law).sum(0)


def model_marginals(kernel: Filter, model: MSM, belief: Belief) -> Float[Array, "lanes k D"]:
    """The marginals, with components in the model's own order."""
    return jnp.moveaxis(kernel.marginals(belief)[jnp.argsort(slowest_first(model))], -1, 0)
