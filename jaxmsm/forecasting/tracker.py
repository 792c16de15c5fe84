"""Run a fitted model along a series, in chunks of one fixed length.

One compiled program then serves every series, and the cost of new returns ignores the history.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmsm.engine.compiling import quick_jit
from jaxmsm.engine.problem import FilterState, log_densities, pose, stationary_state
from jaxmsm.engine.tracking import run_block, tracking_length
from jaxmsm.estimation.sample import Sample
from jaxmsm.filters.base import Belief, Filter, PerLane
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.msm import MSM
from jaxmsm.model.observation import Known


class Chunk(NamedTuple):
    """Consecutive steps. Time is the last axis of the beliefs, and the first of what is known."""

    predicted: Belief
    posterior: Belief
    loglik: PerLane  # with any measure
    log_score: PerLane  # of the return alone
    known: Known


@dataclass(frozen=True, eq=False)
class Tracker:
    kernel: Filter
    model: MSM

    def chunks(self, sample: Sample, state: FilterState | None) -> Iterator[tuple[Chunk, int, FilterState]]:
        """Each chunk, how many of its steps are real, and the state after those."""
        state = _stationary_state(self.kernel, self.model) if state is None else state
        size = tracking_length(self.kernel)
        for first in range(0, len(sample), size):
            part = sample[first : first + size]
            filled = part.padded(size)
            chunk, state = _advance(self.kernel, self.model, state, filled.returns, filled.covariates, len(part))
            yield chunk, len(part), state

    def state_after(self, sample: Sample, state: FilterState | None = None) -> tuple[FilterState, float]:
        """The state after the returns, and their log-likelihood."""
        loglik, state = 0.0, _stationary_state(self.kernel, self.model) if state is None else state
        for chunk, _, after in self.chunks(sample, state):
            loglik, state = loglik + np.sum(np.asarray(chunk.loglik)), after
        return state, float(loglik)

    def table(
        self,
        summarise: Callable[[Filter, MSM, Chunk], PyTree],
        sample: Sample,
        state: FilterState | None = None,
    ) -> PyTree:
        """`summarise` of every chunk, joined along time. It must return arrays with time first."""
        parts = [
            jax.tree.map(partial(_head, steps), summarise(self.kernel, self.model, chunk))
            for chunk, steps, _ in self.chunks(sample, state)
        ]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts)


def _head(steps: int, x: Array) -> np.ndarray:
    return np.asarray(x)[:steps]


_stationary_state = quick_jit(0)(stationary_state)


@quick_jit(0)
def _advance(
    kernel: Filter, model: MSM, state: FilterState, returns: Array, covariates: Covariates, steps: Array
) -> tuple[Chunk, FilterState]:
    problem, known = pose(model, returns, state.memory, covariates)
    block = run_block(kernel, problem, state.belief, problem.observations)[1]
    belief = jax.tree.map(lambda x: jnp.take(x, steps - 1, axis=-1), block.posterior)
    scores = block.loglik
    if problem.emission.measurement is not None:
        alone = problem.emission._replace(log_scale=problem.emission.log_scale[:, None], measurement=None)
        scores = jax.nn.logsumexp(log_densities(alone, problem.observations), 0, kernel.sector_law(block.predicted))
    return Chunk(*block, scores, known), FilterState(belief, jax.tree.map(lambda x: x[steps - 1], known.memories))
