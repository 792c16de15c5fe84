"""The exact filter on all D^k states, with the transition applied a few components at a time."""

import math
from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.filters.kronecker import KroneckerFilter

# Narrow factors need the least arithmetic, and measured faster than matrix products at every k.
_WIDTH = 4


class ExactFilter(KroneckerFilter):
    name = "exact"
    max_size = 2**22

    @property
    def factor_sizes(self) -> tuple[int, ...]:
        """Components per factor."""
        most = max(1, int(math.log(_WIDTH + 0.5, self.D)))
        whole, rest = divmod(self.k, most)
        return ((rest,) if rest > 0 else ()) + (most,) * whole

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(self.D**size for size in self.factor_sizes)

    @property
    def members(self) -> Sequence[Int[np.ndarray, "width components"]]:
        return [np.indices((self.D,) * size).reshape(size, -1).T for size in self.factor_sizes]

    def dynamics(self, transitions: Float[Array, "k D D"]) -> Sequence[Float[Array, "width width"]]:
        parts = jnp.split(transitions, np.cumsum(self.factor_sizes)[:-1])
        return tuple(reduce(jnp.kron, part) for part in parts)
