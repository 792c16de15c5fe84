"""The exact filter of the bivariate model: four values a component, and a sector for each pair of counts."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.errors import InputError
from jaxmsm.filters.exact import ExactFilter
from jaxmsm.limits import MAX_PAIR_COMPONENTS, check_choice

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
