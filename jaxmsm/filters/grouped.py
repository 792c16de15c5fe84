"""Define the exact filter for components that share rates, which keeps one occupation vector per group."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.errors import InputError
from jaxmsm.filters.exact import KroneckerFilter
from jaxmsm.filters.levels import predecessors, sector_count, sectors

_TIE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class GroupedFilter(KroneckerFilter):
    groups: tuple[int, ...]

    name = "grouped"
    max_size = 2**22

    @classmethod
    def build(cls, method: str, k: int, D: int, groups: tuple[int, ...] | None) -> Self:
        if groups is None:
            raise InputError(
                "method='grouped' must know which rates are equal. "
                "Build the model with MSM.from_rates(..., groups=[sizes]), or fix b at 1 in a fit."
            )
        return cls(k, D, groups)

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(sector_count(size, self.D) for size in self.groups)

    @property
    def members(self) -> Sequence[Int[np.ndarray, "width components"]]:
        return [np.array([np.repeat(np.arange(self.D), n) for n in sectors(size, self.D)]) for size in self.groups]

    def multiplicity(self, members: Int[np.ndarray, "width components"]) -> Float[np.ndarray, " width"]:
        from scipy.special import gammaln

        size = members.shape[1]
        return np.exp(gammaln(size + 1) - gammaln(sectors(size, self.D) + 1).sum(1))

    def _indicators(self, members: Int[np.ndarray, "width components"]) -> Float[np.ndarray, "width components D"]:
        labelled = super()._indicators(members)
        return np.broadcast_to(labelled.mean(1, keepdims=True), labelled.shape)

    def dynamics(self, transitions: Float[Array, "k D D"]) -> Sequence[Float[Array, "width width"]]:
        matrices = []
        for group in jnp.split(transitions, np.cumsum(self.groups)[:-1]):
            # The mean gives each member its true share of the gradient, by symmetry.
            shared = group.mean(0)
            tied = jnp.all(jnp.abs(group - shared) <= _TIE_TOLERANCE * shared)
            matrices.append(_sector_transition(jnp.where(tied, shared, jnp.nan), len(group)))
        return tuple(matrices)


def _sector_transition(transition: Float[Array, "D D"], size: int) -> Float[Array, "S S"]:
    """Compute P(new sector | old sector) for `size` exchangeable components, by adding one at a time."""
    D = len(transition)
    width = sector_count(size, D)
    parents = predecessors(size - 1, D)
    parents = np.where(parents < sector_count(size - 1, D), parents, width)
    # An old sector is reached from the one without a component of its first occupied value.
    peeled = np.argmax(sectors(size, D) > 0, axis=1)
    reduced = parents[peeled, np.arange(width)]

    def add_component(matrix: Array, _: None) -> tuple[Array, None]:
        rows = jnp.pad(matrix, ((0, 1), (0, 1)))[reduced]
        return (rows[:, parents] * transition[peeled][:, :, None]).sum(1), None

    start = jnp.zeros((width, width), transition.dtype).at[0, 0].set(1)
    return jax.lax.scan(add_component, start, length=size)[0]
