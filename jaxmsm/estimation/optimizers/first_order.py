"""Any Optax transformation, Adam included, projected onto the bounds."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxmsm.engine.compiling import quick_jit
from jaxmsm.errors import InputError, silenced
from jaxmsm.estimation import coordinates
from jaxmsm.estimation.objective import Objective, Point
from jaxmsm.estimation.optimizers.base import Optimizer, Plan, Run, expected_fall
from jaxmsm.estimation.programs import Inputs, Program
from jaxmsm.estimation.tasks import Task, evaluate

# Short memories, since the gradient has no noise to average away.
_ADAM = optax.adam(optax.exponential_decay(0.08, transition_steps=150, decay_rate=0.5), b1=0.8, b2=0.95)


@dataclass(frozen=True)
class OptaxOptimizer(Optimizer):
    """The transformation sees the mean loss per return, over coordinates of order one."""

    transformation: optax.GradientTransformation

    name = "optax"
    max_iterations = 2000
    tolerance = 1e-4

    def run(self, objective: Objective, start: Point, plan: Plan) -> Task[Run]:
        point, state = start, self.transformation.init(jnp.asarray(start))
        path: list[tuple[Point, float]] = []
        status = "max_iterations"
        for _ in range(plan.max_iterations + 1):
            _, loss, gradient, _ = yield from evaluate(objective, point)
            path.append((point, loss))
            fall = expected_fall(plan.curvature, gradient, ~objective.blocked(point, gradient))
            if loss == np.inf or fall < plan.tolerance or plan.abandon(path, fall):
                status = "failed" if loss == np.inf else "converged" if fall < plan.tolerance else "abandoned"
                break
            arguments = point, loss, gradient, state, objective.inputs, objective.nobs
            moved, state = _step(self.transformation, objective.program, *arguments)
            point = np.asarray(moved)
        best = min(path, key=lambda visit: visit[1])
        return Run(path if status == "converged" or best is path[-1] else [*path, best], status, len(path))


@dataclass(frozen=True)
class Adam(OptaxOptimizer):
    transformation: optax.GradientTransformation = _ADAM

    name = "adam"


def checked(transformation: optax.GradientTransformation) -> optax.GradientTransformation:
    """Trace one step on a plain vector, so that a transformation that needs more fails before the fit."""

    def step(point: Array) -> Array:
        extras = {"value": point.sum(), "grad": point, "value_fn": jnp.sum}
        update = optax.with_extra_args_support(transformation).update
        with silenced():
            return point + jnp.asarray(update(point, transformation.init(point), point, **extras)[0])

    try:
        jax.eval_shape(step, jnp.ones(3))
    except Exception as error:
        raise InputError(
            f"This Optax transformation cannot step a plain vector of parameters ({type(error).__name__}: {error}). "
            "Those that wrap the parameters, as lookahead does, or need more than value, grad and value_fn, do not "
            "work; pass the inner one."
        ) from error
    return transformation


def projected_step(
    transformation: optax.GradientTransformation,
    program: Program,
    point: Array,
    loss: Array,
    gradient: Array,
    state: optax.OptState,
    inputs: Inputs,
    nobs: Array,
) -> tuple[Array, optax.OptState]:
    low, high = coordinates.bounds(program.spec)
    # The extra arguments are for transformations that search along a line.
    updates, state = optax.with_extra_args_support(transformation).update(
        gradient / nobs,
        state,
        point,
        value=loss / nobs,
        grad=gradient / nobs,
        value_fn=lambda x: program.loss(jnp.clip(x, low, high), inputs) / nobs,
    )
    return jnp.clip(point + jnp.asarray(updates), low, high), state


_step = quick_jit(0, 1)(projected_step)
