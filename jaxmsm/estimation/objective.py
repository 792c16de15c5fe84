"""The loss of one series."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import jax
import numpy as np
from jaxtyping import Float

from jaxmsm.engine.compiling import quick_jit
from jaxmsm.engine.native.calls import choice_of
from jaxmsm.estimation import coordinates
from jaxmsm.estimation.prior import penalty
from jaxmsm.estimation.programs import Inputs, Program
from jaxmsm.estimation.specification import Specification
from jaxmsm.filters.base import Filter

Point = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "n n"]

_JACOBIAN_STEP, _CURVATURE_STEP = 1e-5, 1e-3
_LARGEST_BATCH, _BATCH_RETURNS = 16, 2**19
_loss = quick_jit(0)(Program.loss)
_losses = jax.jit(lambda program, *arguments: program.losses(*arguments), static_argnums=0)


@dataclass(frozen=True, eq=False)
class Objective:
    """Minus the log-likelihood of standardised returns, and any log prior. Where undefined, the loss is infinite."""

    program: Program
    inputs: Inputs

    @property
    def spec(self) -> Specification:
        return self.program.spec

    @cached_property
    def nobs(self) -> int:
        return int(np.isfinite(self.inputs.returns).sum())

    @cached_property
    def bounds(self) -> Float[np.ndarray, "2 n"]:
        return coordinates.bounds(self.spec)

    def under(self, kernel: Filter, rough: bool = False) -> Self:
        return replace(self, program=replace(self.program, kernel=kernel, rough=rough))

    @property
    def precise(self) -> Self:
        return self.under(self.program.kernel)

    def censored(self, tick: float) -> Self:
        return replace(self, inputs=self.inputs._replace(tick=tick))

    def clip(self, point: Point) -> Point:
        return np.minimum(np.maximum(point, self.bounds[0]), self.bounds[1])

    def blocked(self, point: Point, gradient: Point) -> np.ndarray:
        """Which coordinates sit on a bound that the gradient pushes them through."""
        return ((point <= self.bounds[0]) & (gradient > 0)) | ((point >= self.bounds[1]) & (gradient < 0))

    def loss(self, point: Point) -> float:
        loss = float(_loss(self.program, point, self.inputs))
        return loss if np.isfinite(loss) else np.inf

    @property
    def batch_size(self) -> int:
        """Of `losses`."""
        return max(1, min(_LARGEST_BATCH, _BATCH_RETURNS // len(self.inputs.returns)))

    def losses(self, points: Float[np.ndarray, "batch n"]) -> Float[np.ndarray, " batch"]:
        program, length = self.program, len(self.inputs.returns)
        rough = program.rough and program.may_be_rough(length)
        filled = np.resize(points, (self.batch_size, points.shape[1]))
        found = np.asarray(_losses(program.shared(length), filled, self.inputs, choice_of(program.kernel, rough)))
        if rough and not np.isfinite(found).all():
            return self.precise.losses(points)
        return np.where(np.isfinite(found), found, np.inf)[: len(points)]

    def params(self, points: Float[np.ndarray, "steps n"]) -> dict[str, Float[np.ndarray, " steps"]]:
        """The parameters at each point."""
        with np.errstate(over="ignore", divide="ignore"):
            params = coordinates.decode(self.spec, points.T, self.inputs.fixed)
        return {name: np.full(len(points), value) for name, value in params.items()}

    def penalty(self, points: Float[np.ndarray, "steps n"]) -> Float[np.ndarray, " steps"]:
        """The prior's part of the loss."""
        return np.full(len(points), penalty(self.spec, self.params(points), self.inputs.prior))

    def prior_curvature(self, point: Point) -> Matrix:
        """Its Hessian, less any negative part."""
        steps = _CURVATURE_STEP * np.eye(len(point))
        centre = np.clip(point, *self.bounds + 2 * _CURVATURE_STEP * np.array([[1], [-1]]))
        corners = (centre + a * steps[:, None] + b * steps for a, b in ((1, 1), (1, -1), (-1, 1), (-1, -1)))
        values = [self.penalty(corner.reshape(-1, len(point))).reshape(steps.shape) for corner in corners]
        steepness, axes = np.linalg.eigh((values[0] - values[1] - values[2] + values[3]) / (2 * _CURVATURE_STEP) ** 2)
        return axes * np.maximum(steepness, 0) @ axes.T

    def jacobian(self, point: Point) -> Float[np.ndarray, "params n"]:
        above, below = (self.params(point + side * _JACOBIAN_STEP * np.eye(len(point))) for side in (1, -1))
        return np.array([above[name] - below[name] for name in self.spec.names]) / (2 * _JACOBIAN_STEP)
