"""A solver is an `init` and a `step`. One loop runs a batch of them, from several starts in lockstep."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmsm.estimation.programs import Inputs, Program

if TYPE_CHECKING:
    import optax

Point = Float[Array, "*runs n"]
Scalar = Float[Array, "*runs"]
Matrix = Float[Array, "*runs n n"]

# In any one coordinate. Longer steps leap from one mode's basin to another's.
_LONGEST_STEP = 1.0
_SUFFICIENT_FALL, _LEAST_CURVATURE, _SHORTEST_SHARE = 1e-4, 0.2, 1e-5
# In units of log-likelihood.
_SAME_MODE, _HOPELESS = 0.15, 1.0


class Visit(NamedTuple):
    point: Point
    loss: Scalar  # infinite where it is undefined
    gradient: Point


class Terrain(NamedTuple):
    """What is known of a loss before any evaluation."""

    low: Point
    high: Point
    curvature: Matrix  # a guess at its Hessian
    rounding: Scalar  # the error in its value
    admissible: Point  # a maximum lies below this in every coordinate

    def moving(self, visit: Visit) -> Bool[Array, " n"]:
        """The coordinates that the gradient does not push through a bound."""
        point, _, gradient = visit
        return ~(((point <= self.low) & (gradient > 0)) | ((point >= self.high) & (gradient < 0)))

    def newton_step(self, visit: Visit, curvature: Matrix) -> Point:
        return -solve_among(self.moving(visit), curvature, visit.gradient)


def solve_among(moving: Bool[Array, " n"], matrix: Matrix, vector: Point) -> Point:
    block = jnp.where(moving[:, None] & moving, matrix, jnp.eye(len(moving)))
    return jnp.linalg.solve(block, jnp.where(moving, vector, 0))


class Move(NamedTuple):
    state: PyTree
    best: Visit  # the iterate that the solver stands at
    trial: Point  # where to evaluate next
    fall: Scalar  # that the loss is still expected to make
    stalled: Bool[Array, "*runs"]


class Solver(Protocol):
    def init(self, terrain: Terrain, point: Point) -> PyTree: ...

    def step(self, terrain: Terrain, move: Move, visit: Visit) -> Move: ...


class BFGS:
    """With so few parameters, no step need be forgotten. Damping keeps the curvature positive without a line search."""

    def init(self, terrain: Terrain, point: Point) -> tuple[Matrix, Scalar]:
        return terrain.curvature, jnp.ones(())

    def step(self, terrain: Terrain, move: Move, visit: Visit) -> Move:
        (curvature, share), before = move.state, move.best
        step, change = visit.point - before.point, visit.gradient - before.gradient
        promised, gained = jnp.minimum(before.gradient @ step, 0), visit.loss - before.loss
        accepted = gained < _SUFFICIENT_FALL * promised + terrain.rounding
        here = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), visit, before)

        pushed = curvature @ step
        assumed, found = step @ pushed, step @ change
        trust = jnp.where(found < _LEAST_CURVATURE * assumed, (1 - _LEAST_CURVATURE) * assumed / (assumed - found), 1)
        change = trust * change + (1 - trust) * pushed
        updated = curvature - jnp.outer(pushed, pushed) / assumed + jnp.outer(change, change) / (step @ change)
        curvature = jnp.where(jnp.isfinite(gained) & jnp.isfinite(updated).all(), updated, curvature)

        direction = terrain.newton_step(here, curvature)
        # Either estimate alone can be far too small along a ridge.
        fall = jnp.maximum(
            -here.gradient @ direction, -here.gradient @ terrain.newton_step(here, terrain.curvature) / 4
        )
        share = jnp.where(accepted, 1, share * jnp.where(jnp.isfinite(gained), 0.5, 0.1))
        length = share * jnp.minimum(1, _LONGEST_STEP / jnp.abs(direction).max())
        trial = jnp.clip(here.point + length * direction, terrain.low, terrain.high)
        return Move((curvature, share), here, trial, fall / 2, (share < _SHORTEST_SHARE) | (here.loss == jnp.inf))


@dataclass(frozen=True)
class FirstOrder:
    """Any Optax transformation, as `fit` runs it."""

    transformation: "optax.GradientTransformation"
    program: Program
    inputs: Inputs

    def init(self, terrain: Terrain, point: Point) -> PyTree:
        return jax.tree.map(jnp.asarray, self.transformation.init(point))

    def step(self, terrain: Terrain, move: Move, visit: Visit) -> Move:
        from jaxmsm.estimation.optimizers.first_order import projected_step  # Optax is slow to import.

        nobs = jnp.isfinite(self.inputs.returns).sum()
        trial, state = projected_step(self.transformation, self.program, *visit, move.state, self.inputs, nobs)
        is_better = visit.loss < move.best.loss + terrain.rounding
        best = jax.tree.map(lambda new, old: jnp.where(is_better, new, old), visit, move.best)
        fall = -best.gradient @ terrain.newton_step(best, terrain.curvature) / 2
        return Move(state, best, trial, fall, visit.loss == jnp.inf)


class Runs(NamedTuple):
    moves: Move
    recent_losses: Float[Array, "runs 3"]  # newest first
    running: Bool[Array, " runs"]
    steps: Int[Array, ""]


def admissible_loss(terrain: Terrain, visit: Visit) -> Scalar:
    return jnp.where((visit.point < terrain.admissible).all(-1), visit.loss, jnp.inf)


def _futile(terrain: Terrain, runs: Runs, known: Visit) -> Bool[Array, " runs"]:
    """Whether a run is joining a lower one, or settling well above the best."""
    own = runs.moves.best
    points = jnp.vstack([own.point, known.point])
    losses = jnp.append(admissible_loss(terrain, own), admissible_loss(terrain, known))
    gaps = own.point[:, None] - points
    near = jnp.einsum("abi,ij,abj->ab", gaps, terrain.curvature, gaps) / 2 < _SAME_MODE
    hope = own.loss - 4 * jnp.maximum(runs.moves.fall, runs.recent_losses[:, -1] - own.loss)
    return (near & (losses < own.loss[:, None])).any(1) | (hope > losses.min() + _HOPELESS)


def descend(
    evaluate: Callable[[Point], tuple[Scalar, Point]],
    solver: Solver,
    terrain: Terrain,
    starts: Float[Array, "runs n"],
    states: PyTree,
    known: Visit,
    tolerance: float,
    max_steps: int,
) -> Runs:
    """Until each run has settled, or has no hope of beating the others and the `known` point."""

    def iterate(runs: Runs) -> Runs:
        losses, gradients = evaluate(runs.moves.trial)
        is_finite = jnp.isfinite(losses) & jnp.isfinite(gradients).all(1)
        visits = Visit(
            runs.moves.trial, jnp.where(is_finite, losses, jnp.inf), jnp.where(is_finite[:, None], gradients, 0)
        )
        stepped = jax.vmap(solver.step, (None, 0, 0))(terrain, runs.moves, visits)
        moves = jax.tree.map(lambda new, old: jnp.where(runs.running, new.T, old.T).T, stepped, runs.moves)

        improved = moves.best.loss < runs.moves.best.loss
        shifted = jnp.column_stack([moves.best.loss, runs.recent_losses[:, :-1]])
        runs = Runs(moves, jnp.where(improved[:, None], shifted, runs.recent_losses), runs.running, runs.steps + 1)
        settled = (moves.fall < tolerance) | moves.stalled | _futile(terrain, runs, known)
        return runs._replace(running=runs.running & ~settled)

    def goes_on(runs: Runs) -> Any:
        return runs.running.any() & (runs.steps < max_steps)

    unknown, running = jnp.full(len(starts), jnp.inf), jnp.ones(len(starts), bool)
    moves = Move(states, Visit(starts, unknown, jnp.zeros_like(starts)), starts, unknown, ~running)
    return jax.lax.while_loop(goes_on, iterate, Runs(moves, jnp.tile(unknown[:, None], 3), running, jnp.int32(0)))
