"""Hold the code that `sector` and `nested` share: a belief that builds the sector one component at a time.

At each level, `probs[j]` is the probability that the next component takes value j. It may depend
on the sector below (`nested`) or broadcast over it (`sector`).
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxmsm.filters.base import Belief, Filter, PerComponent, PerMember, Weights, as_batch
from jaxmsm.filters.fusion import add, keep, total
from jaxmsm.filters.levels import Stage, by_stage, empty_sector, plan_stages, successors, sweep

Probs: TypeAlias = Float[Array, "D #below batch"]
StackedProbs: TypeAlias = Sequence[Float[Array, "count D #below batch"]]
Below: TypeAlias = Float[Array, "below batch"]
Above: TypeAlias = Float[Array, "above batch"]

_CACHE_NUMBERS = 2**21
# LLVM unrolls a shorter loop over the batch into scalar code instead of vectorising it.
_VECTOR_BATCH = 64


def shift_and_sum(stage: Stage, parts: Probs) -> Above:
    """Compute sum_j parts[j](n - e_j) at each sector n."""
    bordered = stage.halo(parts, axes=(1,))
    return add(stage.from_below(bordered[j], j) for j in range(stage.D))


def grow(stage: Stage, below: Below, probs: Probs) -> Above:
    """Add a component to the sector: F_l(n) = sum_j F_(l-1)(n - e_j) probs[j](n - e_j)."""
    if probs.shape[1] == 1:
        bordered = stage.halo(below)
        return add(probs[j] * stage.from_below(bordered, j) for j in range(stage.D))
    return shift_and_sum(stage, below * probs)


def shrink(stage: Stage, above: Above, probs: Probs) -> Below:
    """Sum a component out of the sector: B_(l-1)(n) = sum_j probs[j](n) B_l(n + e_j)."""
    return keep(add(probs[j] * stage.from_above(above, j) for j in range(stage.D)))


def propagate(probs: Float[Array, "... D n batch"], transition: Float[Array, "... D D batch"]) -> Array:
    """Apply a component's transition matrix: sum_i probs[i] T(i, j)."""
    values = range(probs.shape[-3])
    return add(probs[..., i, None, :, :] * transition[..., i, :, None, :] for i in values)


class CascadeFilter(Filter):
    @property
    def stages(self) -> tuple[Stage, ...]:
        return plan_stages(self.k, self.D)

    @property
    def fusable(self) -> bool:
        return True

    @property
    def cpu_batch(self) -> int:
        return _VECTOR_BATCH if self.size * _VECTOR_BATCH <= _CACHE_NUMBERS else 1

    @abstractmethod
    def level_probs(self, belief: Belief) -> StackedProbs: ...

    def prefix_distributions(self, probs: StackedProbs) -> tuple[Weights, Sequence[Array]]:
        """Compute the distribution of the full sector, and that of the sector below each component."""
        return sweep(
            self.stages,
            lambda stage, below, own: (grow(stage, below, own), below),
            empty_sector(probs[0]),
            probs,
        )

    def sector_law(self, belief: Belief) -> Weights:
        return self.prefix_distributions(self.level_probs(belief))[0]

    def marginals(self, belief: Belief) -> PerComponent:
        probs = self.level_probs(belief)
        prefixes = self.prefix_distributions(probs)[1]
        return jnp.concatenate([(prefix[:, None] * own).sum(2) for prefix, own in zip(prefixes, probs, strict=True)])

    def expect_product(self, belief: Belief, factors: PerComponent) -> PerMember:
        stacked = zip(self.level_probs(belief), by_stage(self.stages, factors), strict=True)
        return total(self.prefix_distributions([probs * factor[:, :, None] for probs, factor in stacked])[0])

    def _walk(self, choices: Sequence[PyTree], choose: Callable[[PyTree, Array], Array], walkers: int) -> Array:
        """Choose the components' values in turn, each given the sector of the slower ones."""

        def step(following: Array, sector: Array, choice: PyTree) -> tuple[Array, Array]:
            value = choose(choice, sector).astype(jnp.int32)
            return following[value, sector], value

        sector, drawn = jnp.zeros(walkers, jnp.int32), []
        for stage, stacked in zip(self.stages, choices, strict=True):
            following = jnp.asarray(successors(stage.stop - 1, self.D))
            sector, values = jax.lax.scan(partial(step, following), sector, stacked)
            drawn.append(values)
        return jnp.concatenate(drawn)

    def modal_state(self, belief: Belief) -> Int[Array, "k batch"]:
        def level(stage: Stage, best_above: Above, probs: Probs) -> tuple[Below, Array]:
            options = jnp.stack([stage.from_above(best_above, j) for j in range(self.D)]) * probs
            return options.max(0), options.argmax(0)

        probs = self.level_probs(belief)
        members = probs[0].shape[-1]
        top = jnp.ones((self.stages[-1].above, members), probs[0].dtype)
        best = sweep(self.stages, level, top, probs, down=True)[1]
        return self._walk(best, lambda value, sector: value[sector, jnp.arange(members)], members)

    def sample(self, belief: Belief, key: PRNGKeyArray, paths: int) -> Int[Array, "paths k"]:
        def draw(choice: tuple[Probs, Array], sector: Array) -> Array:
            probs, uniform = choice
            # Clipping the index lets probabilities that ignore the sector broadcast over it.
            return (uniform >= jnp.cumsum(probs[:-1, :, 0], 0).take(sector, axis=1, mode="clip")).sum(0)

        uniforms = by_stage(self.stages, jax.random.uniform(key, (self.k, paths)))
        choices = list(zip(self.level_probs(as_batch(belief)), uniforms, strict=True))
        return self._walk(choices, draw, paths).T
