"""The loss of one series, and the compiled programs behind it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.engine.likelihood import step_logliks, total_loglik
from jaxmsm.engine.scan import SKIPS_PADDING_FROM
from jaxmsm.estimation import coordinates
from jaxmsm.estimation.specification import Specification
from jaxmsm.filters.base import Filter
from jaxmsm.model.msm import MSM

Point = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "n n"]

_COARSE_PADDING_UP_TO = 2**20


def padded(returns: Float[np.ndarray, " T"]) -> Float[np.ndarray, " longer"]:
    """Extend with gaps to one of a few lengths, so that one compiled program serves many series."""
    size = max(SKIPS_PADDING_FROM, 1 << (len(returns) - 1).bit_length())
    if size > _COARSE_PADDING_UP_TO:
        size = -(-len(returns) // (size // 8)) * (size // 8)
    return np.pad(returns, (0, size - len(returns)), constant_values=np.nan)


class Inputs(NamedTuple):
    """What differs between the series that share a program."""

    returns: Float[np.ndarray, " T"]
    fixed: Mapping[str, float]
    tick: float | None


@dataclass(frozen=True)
class Program:
    spec: Specification
    kernel: Filter

    def model(self, point: Float[Array, " n"], inputs: Inputs) -> MSM:
        return self.spec.model(coordinates.decode(self.spec, point, inputs.fixed), inputs.tick)

    def loss(self, point: Float[Array, " n"], inputs: Inputs) -> Float[Array, ""]:
        return -total_loglik(self.kernel, self.model(point, inputs), jnp.asarray(inputs.returns))

    def along(
        self, point: Float[Array, " n"], direction: Float[Array, " n"], inputs: Inputs
    ) -> tuple[Float[Array, " T"], Float[Array, ""]]:
        """In one direction: the slope of each return's loss, and the second derivative of their sum.

        Forward mode twice needs no stored beliefs, and compiles far sooner than forward over reverse.
        """

        def losses(point: Array) -> Array:
            return -step_logliks(self.kernel, self.model(point, inputs), jnp.asarray(inputs.returns))

        slopes, bends = jax.jvp(lambda x: jax.jvp(losses, (x,), (direction,))[1], (point,), (direction,))
        return slopes, bends.sum()


_loss = jax.jit(Program.loss, static_argnums=0)
_loss_and_gradient = jax.jit(jax.value_and_grad(Program.loss, argnums=1), static_argnums=0)
_along = jax.jit(Program.along, static_argnums=0)
_decode_path = jax.jit(jax.vmap(coordinates.decode, (None, 0, None)), static_argnums=0)
_decode_jacobian = jax.jit(jax.jacfwd(coordinates.decode, argnums=1), static_argnums=0)
_PATH_CHUNK = 32


@dataclass(frozen=True, eq=False)
class Objective:
    """Minus the log-likelihood of standardised returns. A point where it is undefined has infinite loss."""

    program: Program
    inputs: Inputs

    @property
    def spec(self) -> Specification:
        return self.program.spec

    @cached_property
    def nobs(self) -> int:
        return int(np.isfinite(self.inputs.returns).sum())

    @cached_property
    def length_class(self) -> int:
        """Equal for series whose lengths, up to the last return, are within about 40%."""
        return int(2 * np.log2(1 + np.flatnonzero(np.isfinite(self.inputs.returns))[-1]))

    @cached_property
    def bounds(self) -> Float[np.ndarray, "2 n"]:
        return coordinates.bounds(self.spec)

    def under(self, kernel: Filter) -> Self:
        return replace(self, program=Program(self.spec, kernel))

    def censored(self, tick: float) -> Self:
        return replace(self, inputs=self.inputs._replace(tick=tick))

    def clip(self, point: Point) -> Point:
        return np.clip(point, *self.bounds)

    def blocked(self, point: Point, gradient: Point) -> np.ndarray:
        """Which coordinates sit on a bound that the gradient pushes them through."""
        low, high = self.bounds
        return ((point <= low) & (gradient > 0)) | ((point >= high) & (gradient < 0))

    def loss(self, point: Point) -> float:
        return finite_or_infinite(_loss(self.program, point, self.inputs), np.zeros(0))[0]

    def loss_and_gradient(self, point: Point) -> tuple[float, Point]:
        return finite_or_infinite(*_loss_and_gradient(self.program, point, self.inputs))

    def along(self, point: Point, direction: Point) -> tuple[Float[np.ndarray, " nobs"], float]:
        slopes, bend = _along(self.program, point, direction, self.inputs)
        return np.asarray(slopes)[np.isfinite(self.inputs.returns)], float(bend)

    def prepare(self, curvature: bool) -> None:
        """Compile what the end of a fit will need, while another core compiles or runs the search."""
        point = np.zeros(len(self.spec.coordinates))
        _loss_and_gradient.lower(self.program, point, self.inputs).compile()
        if curvature:
            _along.lower(self.program, point, point, self.inputs).compile()

    def params(self, points: Float[np.ndarray, "steps n"]) -> dict[str, Float[np.ndarray, " steps"]]:
        """The parameters at each point. Fixed chunks keep the path's length from causing a compilation."""
        filled = np.pad(points, ((0, -len(points) % _PATH_CHUNK), (0, 0)), mode="edge")
        decode = partial(_decode_path, self.spec)
        chunks = [decode(chunk, self.inputs.fixed) for chunk in np.split(filled, len(filled) // _PATH_CHUNK)]
        return {name: np.concatenate([chunk[name] for chunk in chunks])[: len(points)] for name in self.spec.names}

    def jacobian(self, point: Point) -> Float[np.ndarray, "params n"]:
        rows = _decode_jacobian(self.spec, point, self.inputs.fixed)
        return np.array([rows[name] for name in self.spec.names])


def finite_or_infinite(loss: Array | np.ndarray, gradient: Array | np.ndarray) -> tuple[float, Point]:
    value, slope = float(loss), np.asarray(gradient)
    return (value, slope) if np.isfinite(value) and np.isfinite(slope).all() else (np.inf, np.zeros_like(slope))
