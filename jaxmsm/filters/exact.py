"""The exact filters, whose transition matrix is a Kronecker product: factored, dense, and for the bivariate model."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cache, reduce
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmsm.arguments import check_choice
from jaxmsm.errors import InputError
from jaxmsm.filters.base import Filter, PerComponent, PerMember, Tables, Weights
from jaxmsm.filters.fusion import add, keep, pad, reciprocal, take, total
from jaxmsm.filters.levels import sector_index
from jaxmsm.limits import MAX_PAIR_COMPONENTS

# Filter exactly when the transition matrix is a Kronecker product.
#
# The belief is the full distribution over the product of a few *factors*, each covering some components.
# `exact`, `dense` and `grouped` differ only in what a factor is.


Distribution: TypeAlias = Float[Array, "states batch"]
Rows: TypeAlias = Float[Array, "width rest batch"]
Matrices: TypeAlias = Sequence[Float[Array, "width width batch"]]

# Wider factors go to the library's matrix product, which cannot be fused.
_FUSED_WIDTH = 5
_FAN_IN = 16
_EXACT = jax.lax.Precision.HIGHEST


class KroneckerFilter(Filter):
    @property
    @abstractmethod
    def widths(self) -> tuple[int, ...]:
        """The number of states of each factor. Must not allocate."""

    @property
    @abstractmethod
    def members(self) -> Sequence[Int[np.ndarray, "width components"]]:
        """The values of the components in each state of each factor, in any one order."""

    def multiplicity(self, members: Int[np.ndarray, "width components"]) -> Float[np.ndarray, " width"]:
        """Count the labelled states that each state of a factor stands for."""
        return np.ones(len(members))

    def sector_of(self, counts: Int[np.ndarray, "states D"]) -> Int[np.ndarray, " states"]:
        """Map each occupation vector to its row of the weights."""
        return sector_index(counts)

    @property
    def is_exact(self) -> bool:
        return True

    @property
    def size(self) -> int:
        return max(math.prod(self.widths), max(self.widths) ** 2)

    @property
    def cost(self) -> int:
        return math.prod(self.widths) * sum(self.widths)

    @property
    def fusable(self) -> bool:
        return max(self.widths) <= _FUSED_WIDTH

    @property
    def cpu_batch(self) -> int:
        return 64 if self.fusable and math.prod(self.widths) <= 32 else 1

    def initial(self, probs: Float[Array, " D"]) -> Float[Array, " states"]:
        parts = [self.multiplicity(values).astype(probs.dtype) * probs[values].prod(1) for values in self.members]
        return reduce(jnp.kron, parts)

    def _around(self, belief: Distribution, factor: int) -> Float[Array, "before width after batch"]:
        return belief.reshape(math.prod(self.widths[:factor]), self.widths[factor], -1, belief.shape[-1])

    def _mix(self, matrix: Float[Array, "width width batch"], rows: Rows) -> Rows:
        """Compute sum_i matrix[i, j] rows[i]."""
        if self.fusable:
            return add(matrix[i, :, None] * rows[i] for i in range(len(matrix)))
        return jnp.einsum("ijl,irl->jrl", matrix, rows, precision=_EXACT)

    def _inner_products(self, left: Rows, right: Rows) -> Float[Array, "width width batch"]:
        if self.fusable:
            return total(left[:, None], right[None], axis=2)
        return jnp.einsum("irl,jrl->ijl", left, right, precision=_EXACT)

    def _trajectory(self, matrices: Matrices, belief: Distribution) -> list[Distribution]:
        """Apply each factor's transition in turn, and return the distribution before and after each.

        Each pass moves the leading factor to the back, so that every pass runs over long contiguous
        rows, and the last restores the order.
        """
        beliefs = [belief]
        for matrix in matrices:
            moved = self._mix(matrix, beliefs[-1].reshape(len(matrix), -1, belief.shape[-1]))
            beliefs.append(keep(jnp.swapaxes(moved, 0, 1)).reshape(belief.shape))
        return beliefs

    def predict(self, dynamics: Matrices, belief: Distribution) -> Distribution:
        return self._trajectory(dynamics, belief)[-1]

    def update(self, predicted: Distribution, weights: Weights) -> tuple[Distribution, PerMember]:
        weighted = keep(predicted * take(weights, _sector_of_state(self)))
        normaliser = keep(total(weighted))
        return weighted * keep(reciprocal(normaliser)), normaliser

    def pullback(
        self,
        dynamics: Matrices,
        belief: Distribution,
        weights: Weights,
        posterior_bar: Distribution,
        score_bar: PerMember,
    ) -> tuple[Matrices, Distribution, Weights]:
        *beliefs, predicted = self._trajectory(dynamics, belief)
        densities = keep(take(weights, _sector_of_state(self)))
        weighted = keep(predicted * densities)
        inverse = keep(reciprocal(total(weighted)))
        weighted_bar = (posterior_bar + keep(score_bar - total(posterior_bar, weighted) * inverse)) * inverse
        belief_bar, matrix_bars = keep(weighted_bar * densities), []
        for matrix, before in zip(dynamics[::-1], beliefs[::-1], strict=True):
            rows_bar = keep(jnp.swapaxes(belief_bar.reshape(-1, *matrix.shape[1:]), 0, 1))
            matrix_bars.append(self._inner_products(before.reshape(rows_bar.shape), rows_bar))
            belief_bar = keep(self._mix(jnp.swapaxes(matrix, 0, 1), rows_bar)).reshape(before.shape)
        return tuple(matrix_bars[::-1]), belief_bar, self.sector_law(weighted_bar * predicted)

    def sector_law(self, belief: Distribution) -> Weights:
        for rows in _summing_tables(self):
            belief = total(keep(take(keep(pad(belief, 0, 1)), rows)))
        return belief

    def _indicators(self, members: Int[np.ndarray, "width components"]) -> Float[np.ndarray, "width components D"]:
        """Give the probability that each component holds each value, given the factor's state."""
        return np.eye(self.D)[members]

    def marginals(self, belief: Distribution) -> PerComponent:
        by_factor = (self._around(belief, factor).sum((0, 2)) for factor in range(len(self.widths)))
        return jnp.concatenate(
            [
                jnp.einsum("wcd,wl->cdl", self._indicators(values).astype(belief.dtype), probs, precision=_EXACT)
                for values, probs in zip(self.members, by_factor, strict=True)
            ]
        )

    def expect_product(self, belief: Distribution, factors: PerComponent) -> PerMember:
        first = 0
        for values in self.members:
            width, components = values.shape
            products = factors[first + np.arange(components), values].prod(1)
            belief = total(belief.reshape(width, -1, belief.shape[-1]), products[:, None])
            first += components
        return belief[0]

    def product_tables(self, factors: Float[Array, "n k D"]) -> Tables:
        """Multiply the factors out, which gives each state's product."""
        tables, first = jnp.ones_like(factors[:, :1, 0]), 0
        for values in self.members:
            own = factors[:, first + np.arange(values.shape[1]), values].prod(2)
            tables, first = jax.lax.collapse(tables[:, :, None] * own[:, None], 1, 3), first + values.shape[1]
        return tables

    def expect_products(self, belief: Distribution, tables: Tables) -> Float[Array, "n batch"]:
        return jnp.matmul(tables, belief, precision=_EXACT)

    def combine(self, past: Distribution, future: Distribution, stationary: Distribution) -> Distribution:
        product = past * reciprocal(stationary) * future
        return product / product.sum(0)

    def _values(self, states: Int[Array, " n"]) -> Int[Array, "n k"]:
        parts = jnp.unravel_index(states, self.widths)
        return jnp.hstack([jnp.asarray(v, jnp.int32)[part] for v, part in zip(self.members, parts, strict=True)])

    def modal_state(self, belief: Distribution) -> Int[Array, "k batch"]:
        sharing = reduce(np.kron, map(self.multiplicity, self.members)).astype(belief.dtype)
        return self._values((belief / sharing[:, None]).argmax(0)).T

    def sample(self, belief: Float[Array, " states"], key: PRNGKeyArray, paths: int) -> Int[Array, "paths k"]:
        return self._values(jax.random.choice(key, len(belief), (paths,), p=belief))

    def spread(self, belief: Float[np.ndarray, " states"], shift: float, paths: int) -> Int[np.ndarray, "k paths"]:
        """Give each state its share of some paths, in order. A uniform `shift` rounds the shares without bias."""
        totals = belief.cumsum()
        counts = np.diff(np.floor(totals / totals[-1] * paths + shift).clip(0, paths).astype(int), prepend=0)
        parts = np.unravel_index(np.flatnonzero(counts), self.widths)
        values = np.hstack([own[part] for own, part in zip(self.members, parts, strict=True)])
        return values.T.astype(np.int8).repeat(counts[counts > 0], 1)


@cache
def _sector_of_state(filter: KroneckerFilter) -> Int[np.ndarray, " states"]:
    counts = [np.eye(filter.D, dtype=np.int16)[values].sum(1, dtype=np.int16) for values in filter.members]
    joint = reduce(lambda left, right: (left[:, None] + right).reshape(-1, filter.D), counts)
    return filter.sector_of(joint).astype(np.int32)


@cache
def _summing_tables(filter: KroneckerFilter) -> list[Int[np.ndarray, "fan_in rows"]]:
    """Build the gathers that sum states by sector in a few rounds, since a fused loop cannot scatter.

    Each column lists rows of one sector to add up; one past the end points at a zero.
    """
    sector = _sector_of_state(filter)
    tables: list[np.ndarray] = []
    while not tables or len(sector) > sector.max() + 1:
        sizes = np.bincount(sector)
        fan_in = min(_FAN_IN, sizes.max())
        columns = (sizes + fan_in - 1) // fan_in
        order = np.argsort(sector, kind="stable")
        shift = fan_in * (np.cumsum(columns) - columns) - (np.cumsum(sizes) - sizes)
        table = np.full(fan_in * columns.sum(), len(sector), dtype=np.int32)
        table[np.arange(len(sector)) + shift[sector[order]]] = order
        tables.append(table.reshape(-1, fan_in).T)
        sector = np.repeat(np.arange(len(sizes)), columns)
    return tables


# Narrow factors need the least arithmetic, and measured faster than matrix products at every k.
_WIDTH = 4
# Whether each series has its high multiplier, in a component's states HH, HL, LH and LL.
# JAX remembers a constant's type across precisions, so these have one that both precisions keep.
HIGH = np.array([[1, 1], [1, 0], [0, 1], [0, 0]], np.int8)


class ExactFilter(KroneckerFilter):
    name = "exact"
    max_size = 2**22

    @property
    def factor_sizes(self) -> tuple[int, ...]:
        """The number of components in each factor."""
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


class PairFilter(ExactFilter):
    @property
    def sector_count(self) -> int:
        return (self.k + 1) ** 2

    def initial(self, probs: Float[Array, "k 4"]) -> Float[Array, " states"]:
        return reduce(jnp.kron, probs)

    def sector_of(self, counts: Int[np.ndarray, "states 4"]) -> Int[np.ndarray, " states"]:
        return counts @ HIGH @ np.array([self.k + 1, 1])


def pair_sectors(k: int) -> Int[np.ndarray, "S 2"]:
    """List how many components are high in each series, for each sector."""
    return np.indices((k + 1, k + 1)).reshape(2, -1).T


def pair_filter(k: int, method: str = "auto") -> PairFilter:
    check_choice("The bivariate model's method", method, ("auto", "exact"))
    if k > MAX_PAIR_COMPONENTS:
        raise InputError(
            f"k = {k} is too large for the bivariate filter, which holds 4^k states; the limit is "
            f"k = {MAX_PAIR_COMPONENTS}. Lower k, or use fit_portfolio."
        )
    return PairFilter(k, len(HIGH))
