"""Run any Optax transformation, Adam included, as a solver whose steps are projected onto the bounds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import PyTree

from jaxmsm.errors import InputError, silenced
from jaxmsm.fitting.solvers.descent import Move, Solver, either
from jaxmsm.fitting.solvers.objective import Evaluation, Objective, PerRow, Point

# Short memories, since the gradient has no noise to average away.
_ADAM = optax.adam(optax.exponential_decay(0.08, transition_steps=150, decay_rate=0.5), b1=0.8, b2=0.95)


@dataclass(frozen=True)
class FirstOrder(Solver):
    """A solver that steps with an Optax transformation, on the mean loss per return and coordinates of order one."""

    transformation: optax.GradientTransformation

    name = "optax"
    max_iterations = 2000
    tolerance = 1e-4

    def init(self, objective: Objective, starts: Point) -> PyTree:
        return jax.vmap(self.transformation.init)(jnp.asarray(starts))

    def step(self, objective: Objective, move: Move, evaluation: Evaluation) -> Move:
        xp, bounds = objective.xp, (objective.low, objective.high)
        updates, state = _updates(self.transformation, objective.value, bounds, objective.nobs, evaluation, move.state)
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


@partial(jax.jit, static_argnums=0)
def _updates(
    transformation: Any, loss: Callable[..., Any], bounds: Any, nobs: Any, evaluations: Evaluation, states: Any
) -> Any:
    def update(evaluation: Evaluation, state: optax.OptState) -> Any:
        slope = evaluation.gradient / nobs
        # These are for transformations that search along a line.
        extras = {
            "value": evaluation.loss / nobs,
            "grad": slope,
            "value_fn": lambda x: loss(jnp.clip(x, *bounds)) / nobs,
        }
        return optax.with_extra_args_support(transformation).update(slope, state, evaluation.point, **extras)

    return jax.vmap(update)(evaluations, states)


def checked_transformation(transformation: optax.GradientTransformation) -> optax.GradientTransformation:
    """Trace one step on a plain vector, so that a transformation that needs more fails before the fit."""

    def step(points: Point) -> Point:
        evaluations = Evaluation(points, points.sum(1), points)
        states = jax.vmap(transformation.init)(points)
        return points + _updates(transformation, jax.tree_util.Partial(jnp.sum), (0, 1), 1, evaluations, states)[0]

    try:
        with silenced():
            jax.eval_shape(step, jnp.ones((1, 3)))
    except Exception as error:
        raise InputError(
            f"This Optax transformation cannot step a plain vector of parameters ({type(error).__name__}: {error}). "
            "Those that wrap the parameters, as lookahead does, or need more than value, grad and value_fn, do not "
            "work; pass the inner one."
        ) from error
    return transformation
