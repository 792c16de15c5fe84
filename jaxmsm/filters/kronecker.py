"""Exact filtering when the transition matrix is a Kronecker product.

The belief is the full law over the product of a few *factors*, each covering some components.
`exact`, `dense` and `grouped` differ only in what a factor is.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cache, reduce
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxmsm.filters.base import Filter, PerComponent, PerMember, Weights
from jaxmsm.filters.fusion import add, keep, pad, reciprocal, take, total
from jaxmsm.filters.occupation import sector_index

Law: TypeAlias = Float[Array, "states batch"]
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
        """Number of states of each factor. Must not allocate."""

    @property
    @abstractmethod
    def members(self) -> Sequence[Int[np.ndarray, "width components"]]:
        """For each state of each factor, the values of its components, in any one order."""

    def multiplicity(self, members: Int[np.ndarray, "width components"]) -> Float[np.ndarray, " width"]:
        """How many labelled states each state of a factor stands for."""
        return np.ones(len(members))

    def sector_of(self, counts: Int[np.ndarray, "states D"]) -> Int[np.ndarray, " states"]:
        """Which weight each occupation vector takes."""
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
        laws = [self.multiplicity(values).astype(probs.dtype) * probs[values].prod(1) for values in self.members]
        return reduce(jnp.kron, laws)

    def _around(self, law: Law, factor: int) -> Float[Array, "before width after batch"]:
        return law.reshape(math.prod(self.widths[:factor]), self.widths[factor], -1, law.shape[-1])

    def _mix(self, matrix: Float[Array, "width width batch"], rows: Rows) -> Rows:
        """sum_i matrix[i, j] rows[i]."""
        if self.fusable:
            return add(matrix[i, :, None] * rows[i] for i in range(len(matrix)))
        return jnp.einsum("ijl,irl->jrl", matrix, rows, precision=_EXACT)

    def _inner_products(self, left: Rows, right: Rows) -> Float[Array, "width width batch"]:
        if self.fusable:
            return total(left[:, None], right[None], axis=2)
        return jnp.einsum("irl,jrl->ijl", left, right, precision=_EXACT)

    def _trajectory(self, matrices: Matrices, law: Law) -> list[Law]:
        """The law before and after each factor's transition.

        Each pass moves the leading factor to the back, so that every pass runs over long contiguous
        rows, and the last restores the order.
        """
        laws = [law]
        for matrix in matrices:
            moved = self._mix(matrix, laws[-1].reshape(len(matrix), -1, law.shape[-1]))
            laws.append(keep(jnp.swapaxes(moved, 0, 1)).reshape(law.shape))
        return laws

    def predict(self, dynamics: Matrices, belief: Law) -> Law:
        return self._trajectory(dynamics, belief)[-1]

    def update(self, predicted: Law, weights: Weights) -> tuple[Law, PerMember]:
        weighted = keep(predicted * take(weights, _sector_of_state(self)))
        normaliser = keep(total(weighted))
        return weighted * keep(reciprocal(normaliser)), normaliser

    def pullback(
        self, dynamics: Matrices, belief: Law, weights: Weights, posterior_bar: Law
    ) -> tuple[Matrices, Law, Weights]:
        *laws, predicted = self._trajectory(dynamics, belief)
        densities = keep(take(weights, _sector_of_state(self)))
        weighted = keep(predicted * densities)
        inverse = keep(reciprocal(total(weighted)))
        weighted_bar = (posterior_bar + keep(1 - total(posterior_bar, weighted) * inverse)) * inverse
        law_bar, matrix_bars = keep(weighted_bar * densities), []
        for matrix, law in zip(dynamics[::-1], laws[::-1], strict=True):
            rows_bar = keep(jnp.swapaxes(law_bar.reshape(-1, *matrix.shape[1:]), 0, 1))
            matrix_bars.append(self._inner_products(law.reshape(rows_bar.shape), rows_bar))
            law_bar = keep(self._mix(jnp.swapaxes(matrix, 0, 1), rows_bar)).reshape(law.shape)
        return tuple(matrix_bars[::-1]), law_bar, self.sector_law(weighted_bar * predicted)

    def sector_law(self, belief: Law) -> Weights:
        for rows in _summing_tables(self):
            belief = total(keep(take(keep(pad(belief, 0, 1)), rows)))
        return belief

    def _indicators(self, members: Int[np.ndarray, "width components"]) -> Float[np.ndarray, "width components D"]:
        """Probability that each component holds each value, given the factor's state."""
        return np.eye(self.D)[members]

    def marginals(self, belief: Law) -> PerComponent:
        laws = (self._around(belief, factor).sum((0, 2)) for factor in range(len(self.widths)))
        return jnp.concatenate(
            [
                jnp.einsum("wcd,wl->cdl", self._indicators(values).astype(belief.dtype), law, precision=_EXACT)
                for values, law in zip(self.members, laws, strict=True)
            ]
        )

    def expect_product(self, belief: Law, factors: PerComponent) -> PerMember:
        first = 0
        for values in self.members:
            width, components = values.shape
            products = factors[first + np.arange(components), values].prod(1)
            belief = total(belief.reshape(width, -1, belief.shape[-1]), products[:, None])
            first += components
        return belief[0]

    def combine(self, past: Law, future: Law, stationary: Law) -> Law:
        product = past * reciprocal(stationary) * future
        return product / product.sum(0)

    def _values(self, states: Int[Array, " n"]) -> Int[Array, "n k"]:
        parts = jnp.unravel_index(states, self.widths)
        return jnp.hstack([jnp.asarray(v, jnp.int32)[part] for v, part in zip(self.members, parts, strict=True)])

    def modal_state(self, belief: Law) -> Int[Array, "k batch"]:
        sharing = reduce(np.kron, map(self.multiplicity, self.members)).astype(belief.dtype)
        return self._values((belief / sharing[:, None]).argmax(0)).T

    def sample(self, belief: Float[Array, " states"], key: PRNGKeyArray, paths: int) -> Int[Array, "paths k"]:
        return self._values(jax.random.choice(key, len(belief), (paths,), p=belief))


@cache
def _sector_of_state(filter: KroneckerFilter) -> Int[np.ndarray, " states"]:
    counts = [np.eye(filter.D, dtype=np.int16)[values].sum(1, dtype=np.int16) for values in filter.members]
    joint = reduce(lambda left, right: (left[:, None] + right).reshape(-1, filter.D), counts)
    return filter.sector_of(joint).astype(np.int32)


@cache
def _summing_tables(filter: KroneckerFilter) -> list[Int[np.ndarray, "fan_in rows"]]:
    """Gathers that sum states by sector in a few rounds, as a fused loop cannot scatter.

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
