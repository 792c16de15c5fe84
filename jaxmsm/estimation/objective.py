"""The loss of one series."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmsm.backends import costs
from jaxmsm.backends.compiling import quick_jit
from jaxmsm.estimation import coordinates
from jaxmsm.estimation.prior import Terms, pins_the_cascade, prior_gaps
from jaxmsm.estimation.programs import Inputs, Program
from jaxmsm.estimation.regression import regressor_sizes
from jaxmsm.estimation.sample import Sample
from jaxmsm.estimation.specification import CENSORING, Specification
from jaxmsm.fitter.coroutines import Coroutine
from jaxmsm.fitter.curvature import jacobian
from jaxmsm.fitter.surface import Mask, Matrix, PerRow, Point, Surface, one_by_one
from jaxmsm.model.checks import array_module

_LARGEST_BATCH, _BATCH_RETURNS = 16, 2**19
_PRIOR_STEP = 1e-3

_loss = quick_jit()(Program.loss)
_losses = jax.jit(lambda program, *arguments: program.losses(*arguments), static_argnums=0)


class Evaluation(NamedTuple):
    """A request for a loss, its gradient and any scores. The scheduler runs these in batches."""

    objective: "Objective"
    point: Point
    wants_scores: bool = False


@dataclass(frozen=True, eq=False)
class Objective:
    """Minus the log-likelihood of standardised returns, and any log prior. Its inputs are in NumPy, or traced."""

    program: Program
    inputs: Inputs

    @classmethod
    def of(cls, program: Program, sample: Sample, scale: Any, fixed: Mapping[str, Any], prior: Terms) -> Self:
        """The `sample` and the `fixed` values are in the returns' own units."""
        spec, data = program.spec, sample.standardised(scale)
        held = spec.rescaled(fixed, 1 / scale) | regressor_sizes(spec, data)
        # A user's factor sees residuals in the returns' own units.
        unit = np.ones(len(data), data.returns.dtype) * scale if spec.factors else None
        return cls(program, Inputs(data.returns, held, prior, data.covariates._replace(unit=unit)))

    @property
    def spec(self) -> Specification:
        return self.program.spec

    @property
    def xp(self) -> ModuleType:
        return array_module(self.inputs.returns)

    @cached_property
    def nobs(self) -> Any:
        return self.xp.isfinite(self.inputs.returns).sum()

    @cached_property
    def precise(self) -> Self:
        return replace(self, program=replace(self.program, rough=False))

    def stand_in(self, starts: int) -> Self:
        """The cheapest objective with nearly the same maxima, for a search from that many starts."""
        length, own = len(self.inputs.returns), self.program
        program = replace(own, filter=costs.stand_in(own.filter, length, starts == 1, own.platform))
        gains_from_float32 = starts > 1 and costs.batch_width(program.filter, rough=True) > 1
        program = replace(program, rough=gains_from_float32 and program.may_be_rough(length))
        return self if program == own else replace(self, program=program)

    @cached_property
    def has_one_mode(self) -> bool:
        """As far as is known. Only for inputs in NumPy."""
        return not self.program.filter.is_rugged and pins_the_cascade(self.spec, self.inputs.prior, self.nobs)

    @property
    def surface(self) -> Surface:
        spec, xp, returns = self.spec, self.xp, self.inputs.returns
        low, high = xp.asarray(coordinates.bounds(spec))
        # Where the lowest multiplier vanishes, zero returns have an unbounded density.
        has_zeros = CENSORING not in self.inputs.fixed and (returns == 0).any()
        ceiling = xp.where(has_zeros & np.isin(spec.coordinates, spec.multipliers), high, np.inf)
        curvature = coordinates.typical_curvature(spec, self.nobs, xp)
        precision = np.float32 if self.program.rough else returns.dtype
        value = jax.tree_util.Partial(Program.loss, self.program, inputs=self.inputs)
        return Surface(self._evaluate, spec.coordinates, low, high, curvature, self.nobs, ceiling, precision, value)

    def _evaluate(self, points: Point, wanted: Mask, scores: bool) -> Coroutine[tuple[Any, ...]]:
        if self.xp is jnp:
            return self.program.evaluate_here(points, wanted, self.inputs)

        found = yield from one_by_one(partial(Evaluation, self), points, wanted, scores)
        underflowed = wanted & ~np.isfinite(found[0] + found[1].sum(1))
        if self.program.rough and underflowed.any():
            again = yield from self.precise._evaluate(points, underflowed, False)
            found[0][underflowed], found[1][underflowed] = again[0][underflowed], again[1][underflowed]
        return found

    def loss(self, point: Point) -> float:
        loss = float(_loss(self.program, point, self.inputs))
        return loss if np.isfinite(loss) else np.inf

    def losses(self, points: Point) -> Coroutine[PerRow]:
        """Without their gradients."""
        size = max(1, min(_LARGEST_BATCH, _BATCH_RETURNS // len(self.inputs.returns)))
        batches = (points[first : first + size] for first in range(0, len(points), size))
        return np.concatenate([[], *(yield [partial(self._losses, size, batch) for batch in batches])])

    def _losses(self, size: int, points: Point) -> PerRow:
        program, filled = self.program, np.resize(points, (size, points.shape[1]))
        found = np.asarray(_losses(program.shared(len(self.inputs.returns)), filled, self.inputs, program.choice()))
        if program.rough and not np.isfinite(found).all():
            return self.precise._losses(size, points)
        return np.where(np.isfinite(found), found, np.inf)[: len(points)]

    def decode(self, points: Point) -> dict[str, Any]:
        with np.errstate(over="ignore", divide="ignore"):
            return coordinates.decode(self.spec, self.xp.moveaxis(points, -1, 0), self.inputs.fixed, self.xp)

    def params(self, points: Point) -> Float[np.ndarray, "*rows params"]:
        """In the order of the specification's names."""
        params = self.decode(points)
        return np.stack([np.broadcast_to(params[name], points.shape[:-1]) for name in self.spec.names], -1)

    def prior_gaps(self, points: Point) -> Float[Any, "*rows terms"]:
        """From each term's centre, in its spreads. Half the sum of their squares is the prior's part of the loss."""
        gaps = prior_gaps(self.spec, self.decode(points), self.inputs.prior, self.xp, self.spec.k)
        return self.xp.stack([0 * points[..., 0] + gap for gap in gaps.values()], -1) if gaps else points[..., :0]

    def prior_slopes(self, point: Point) -> Float[Any, "terms n"]:
        return jacobian(self.prior_gaps, point, _PRIOR_STEP)

    def prior_curvature(self, point: Point) -> Matrix:
        slopes = self.prior_slopes(point)
        return slopes.T @ slopes
