"""A model at one date. It moves along a series in blocks of one fixed length.

One compiled program then serves every series, and the cost of new returns ignores the history.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.estimation.sample import Sample
from jaxmsm.filters.base import Filter
from jaxmsm.inference.beliefs import State, Steps, advance, block_length, stationary_state

_stationary_state, _advance = quick_jit(0)(stationary_state), quick_jit()(advance)


class Origin(NamedTuple):
    model: Any  # of one series, or of a pair
    state: State

    @classmethod
    def start(cls, filter: Filter, model: Any) -> Self:
        """Before any return."""
        return cls(model, _stationary_state(filter, model))

    def blocks(self, sample: Sample) -> Iterator[tuple[Steps, int, State]]:
        """Each block, how many of its steps are real, and the state after those."""
        state, size = self.state, block_length(self.state.filter)
        for first in range(0, len(sample), size):
            filled = sample[first : first + size].padded(size)
            count = min(size, len(sample) - first)
            state, steps = _advance(self.model, state, filled.returns, filled.covariates, count)
            yield steps, count, state

    def after(self, sample: Sample) -> tuple[Self, float]:
        """The origin after the returns, and their log-likelihood."""
        loglik, state = 0.0, self.state
        for steps, _, state in self.blocks(sample):  # noqa: B007
            loglik += np.sum(np.asarray(steps.loglik))
        return self._replace(state=state), float(loglik)

    def table(self, summarise: Callable[[Filter, Any, Steps], PyTree], sample: Sample) -> PyTree:
        """`summarise` of every block, joined along time. It must return arrays with time first."""
        filter = self.state.filter
        parts = [jax.tree.map(np.asarray, summarise(filter, self.model, steps)) for steps, *_ in self.blocks(sample)]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(sample)], *parts)
