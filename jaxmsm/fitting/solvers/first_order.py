"""Run any Optax transformation, Adam included, as a solver whose steps are projected onto the bounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PyTree

from jaxmsm.errors import InputError, silenced
from jaxmsm.fitting.solvers.descent import Move, Solver, either
from jaxmsm.fitting.solvers.objective import Evaluation, Objective, PerRow, Point

# Short memories, since the gradient has no noise to average away.
_ADAM = optax.adam(optax.exponential_decay(0.08, transition_steps=150, decay_rate=0.5), b1=0.8, b2=0.95)
_PADDING = 4  # a block's rows are padded to a power of this


@dataclass(frozen=True)
class FirstOrder(Solver):
    """A solver that steps with an Optax transformation, on the mean loss per return and coordinates of order one."""

    transformation: optax.GradientTransformation
    is_plain: bool = True  # it never evaluates the loss itself, and its state is numbers that NumPy can hold

    name = "optax"
    max_iterations = 2000
    tolerance = 1e-4

    @property
    def takes_blocks(self) -> bool:
        return self.is_plain

    def init(self, objective: Objective, starts: Point) -> PyTree:
        return _by_row(partial(_states, self.transformation), objective, starts)

    def step(self, objective: Objective, move: Move, evaluation: Evaluation) -> Move:
        xp, loss = objective.xp, None if self.is_plain else (objective.value, objective.low, objective.high)
        nobs = xp.broadcast_to(objective.nobs, evaluation.loss.shape)
        updates, state = _by_row(partial(_updates, self.transformation, loss), objective, evaluation, nobs, move.state)
        trial = objective.clip(evaluation.point + xp.asarray(updates))

        def decrease(at: Evaluation) -> PerRow:
            direction = objective.newton_step(objective.moving(at.point, at.gradient), move.curvature, at.gradient)
            return -xp.vecdot(at.gradient, direction) / 2

        # Momentum can carry it past a lower point, to rest in another basin.
        has_settled = (decrease(evaluation) < self.tolerance) & (evaluation.loss < xp.inf)
        best = either(
            objective, has_settled | (evaluation.loss < move.best.loss + objective.rounding), evaluation, move.best
        )
        return Move(state, best, move.curvature, trial, decrease(best), xp.isinf(evaluation.loss))


@dataclass(frozen=True)
class Adam(FirstOrder):
    transformation: optax.GradientTransformation = _ADAM

    name = "adam"


def _by_row(function: Callable[..., PyTree], objective: Objective, *arguments: PyTree) -> PyTree:
    """Apply a compiled function of rows. A block's are flattened, and padded so that few sizes are compiled."""
    if objective.series is None:
        return function(*arguments)
    shape = jax.tree.leaves(arguments)[0].shape[:2]
    count = shape[0] * shape[1]
    rows = np.unravel_index(np.arange(_PADDING ** math.ceil(math.log(max(count, 16), _PADDING))) % count, shape)
    found = function(*jax.tree.map(lambda values: values[rows], arguments))
    return jax.tree.map(lambda values: np.asarray(values)[:count].reshape(shape + values.shape[1:]), found)


@partial(jax.jit, static_argnums=0)
def _states(transformation: Any, starts: Point) -> Any:
    return jax.vmap(transformation.init)(starts)


@partial(jax.jit, static_argnums=0)
def _updates(transformation: Any, loss: Any, evaluations: Evaluation, counts: PerRow, states: Any) -> Any:
    """Step each row. `loss` is the objective's value and its bounds, if the transformation searches along a line."""

    def update(evaluation: Evaluation, nobs: Any, state: optax.OptState) -> Any:
        slope = evaluation.gradient / nobs
        extras = {
            "value": evaluation.loss / nobs,
            "grad": slope,
            "value_fn": lambda x: loss[0](jnp.clip(x, *loss[1:])) / nobs,
        }
        return optax.with_extra_args_support(transformation).update(slope, state, evaluation.point, **extras)

    return jax.vmap(update)(evaluations, counts, states)


def solver_for(transformation: optax.GradientTransformation) -> FirstOrder:
    """Trace one step on a plain vector, to see what a transformation needs. One that needs too much fails here."""
    evaluated = []

    def value(point: Point) -> PerRow:
        evaluated.append(point)
        return point.sum()

    def step(points: Point) -> tuple[Point, PyTree]:
        evaluations, loss = Evaluation(points, points.sum(1), points), (jax.tree_util.Partial(value), 0, 1)
        updates, states = _updates(transformation, loss, evaluations, jnp.ones(1), _states(transformation, points))
        return points + updates, states

    try:
        with silenced():
            states = jax.eval_shape(step, jnp.ones((1, 3)))[1]
    except Exception as error:
        raise InputError(
            f"This Optax transformation cannot step a plain vector of parameters ({type(error).__name__}: {error}). "
            "Those that wrap the parameters, as lookahead does, or need more than value, grad and value_fn, do not "
            "work; pass the inner one."
        ) from error
    has_keys = any(jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key) for leaf in jax.tree.leaves(states))
    return FirstOrder(transformation, not (evaluated or has_keys))
