"""What `sector` and `nested` share: a belief that builds the sector one component at a time.

At each level, `chances[j]` is the probability that the next component takes value j. It may depend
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
from jaxmsm.filters.levels import Stage, by_stage, empty_sector, plan_stages, sweep
from jaxmsm.filters.occupation import successors

Chances: TypeAlias = Float[Array, "D #below batch"]
StackedChances: TypeAlias = Sequence[Float[Array, "count D #below batch"]]
Below: TypeAlias = Float[Array, "below batch"]
Above: TypeAlias = Float[Array, "above batch"]

_CACHE_NUMBERS = 2**21
# LLVM unrolls a shorter loop over the batch into scalar code instead of vectorising it.
_VECTOR_BATCH = 64


def spread(stage: Stage, parts: Chances) -> Above:
    """sum_j parts[j](n - e_j)."""
    bordered = stage.halo(parts, axes=(1,))
    return add(stage.from_below(bordered[j], j) for j in range(stage.D))


def grow(stage: Stage, below: Below, chances: Chances) -> Above:
    """F_l(n) = sum_j F_(l-1)(n - e_j) chances[j](n - e_j)."""
    if chances.shape[1] == 1:
        bordered = stage.halo(below)
        return add(chances[j] * stage.from_below(bordered, j) for j in range(stage.D))
    return spread(stage, below * chances)


def shrink(stage: Stage, above: Above, chances: Chances) -> Below:
    """B_(l-1)(n) = sum_j chances[j](n) B_l(n + e_j)."""
    return keep(add(chances[j] * stage.from_above(above, j) for j in range(stage.D)))


def propagate(law: Float[Array, "... D n batch"], transition: Float[Array, "... D D batch"]) -> Array:
    """sum_i law[i] T(i, j)."""
    values = range(law.shape[-3])
    return add(law[..., i, None, :, :] * transition[..., i, :, None, :] for i in values)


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
    def chances(self, belief: Belief) -> StackedChances: ...

    def prefix_laws(self, chances: StackedChances) -> tuple[Weights, Sequence[Array]]:
        """The law of the full sector, and that of the sector below each component."""
        return sweep(
            self.stages,
            lambda stage, below, chance: (grow(stage, below, chance), below),
            empty_sector(chances[0]),
            chances,
        )

    def sector_law(self, belief: Belief) -> Weights:
        return self.prefix_laws(self.chances(belief))[0]

    def marginals(self, belief: Belief) -> PerComponent:
        chances = self.chances(belief)
        laws = self.prefix_laws(chances)[1]
        return jnp.concatenate([(law[:, None] * chance).sum(2) for law, chance in zip(laws, chances, strict=True)])

    def expect_product(self, belief: Belief, factors: PerComponent) -> PerMember:
        stacked = zip(self.chances(belief), by_stage(self.stages, factors), strict=True)
        return total(self.prefix_laws([chance * factor[:, :, None] for chance, factor in stacked])[0])

    def _walk(self, choices: Sequence[PyTree], choose: Callable[[PyTree, Array], Array], walkers: int) -> Array:
        """Values of the components in turn, each chosen knowing the sector of the slower ones."""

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
        def level(stage: Stage, best_above: Above, chances: Chances) -> tuple[Below, Array]:
            options = jnp.stack([stage.from_above(best_above, j) for j in range(self.D)]) * chances
            return options.max(0), options.argmax(0)

        chances = self.chances(belief)
        members = chances[0].shape[-1]
        top = jnp.ones((self.stages[-1].above, members), chances[0].dtype)
        best = sweep(self.stages, level, top, chances, down=True)[1]
        return self._walk(best, lambda value, sector: value[sector, jnp.arange(members)], members)

    def sample(self, belief: Belief, key: PRNGKeyArray, paths: int) -> Int[Array, "paths k"]:
        def draw(choice: tuple[Chances, Array], sector: Array) -> Array:
            chances, uniform = choice
            # Clipping the index is what lets chances that ignore the sector broadcast over it.
            return (uniform >= jnp.cumsum(chances[:-1, :, 0], 0).take(sector, axis=1, mode="clip")).sum(0)

        uniforms = by_stage(self.stages, jax.random.uniform(key, (self.k, paths)))
        choices = list(zip(self.chances(as_batch(belief)), uniforms, strict=True))
        return self._walk(choices, draw, paths).T
