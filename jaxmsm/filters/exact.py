"""The exact filters on all D^k states: factored, dense, and for the bivariate model."""

import math
from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.arguments import check_choice
from jaxmsm.errors import InputError
from jaxmsm.filters.kronecker import KroneckerFilter
from jaxmsm.limits import MAX_PAIR_COMPONENTS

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


class DenseFilter(ExactFilter):
    name = "dense"
    max_size = 2**24

    @property
    def factor_sizes(self) -> tuple[int, ...]:
        return (self.k,)


# Whether each series has its high multiplier, in a component's states HH, HL, LH and LL.
# JAX remembers a constant's type across precisions, so these have one that both precisions keep.
HIGH = np.array([[1, 1], [1, 0], [0, 1], [0, 0]], np.int8)


class PairFilter(ExactFilter):
    def initial(self, probs: Float[Array, "k 4"]) -> Float[Array, " states"]:
        return reduce(jnp.kron, probs)

    def sector_of(self, counts: Int[np.ndarray, "states 4"]) -> Int[np.ndarray, " states"]:
        return counts @ HIGH @ np.array([self.k + 1, 1])


def pair_sectors(k: int) -> Int[np.ndarray, "S 2"]:
    """How many components are high in each series."""
    return np.indices((k + 1, k + 1)).reshape(2, -1).T


def pair_filter(k: int, method: str = "auto") -> PairFilter:
    check_choice("The bivariate model's method", method, ("auto", "exact"))
    if k > MAX_PAIR_COMPONENTS:
        raise InputError(
            f"k = {k} is too large for the bivariate filter, which holds 4^k states; the limit is "
            f"k = {MAX_PAIR_COMPONENTS}. Lower k, or use fit_portfolio."
        )
    return PairFilter(k, len(HIGH))
