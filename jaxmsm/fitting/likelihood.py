"""Define the loss of one series or of a block of them, and the JAX programs that evaluate it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.backends import costs
from jaxmsm.backends.batching import only_wanted
from jaxmsm.backends.compiling import quick_jit
from jaxmsm.backends.costs import LONGEST_IN_FLOAT32
from jaxmsm.backends.native import calls
from jaxmsm.backends.native.calls import is_native
from jaxmsm.backends.platforms import HOST, Platform
from jaxmsm.backends.problem import Problem, as_problem
from jaxmsm.filters.base import Filter
from jaxmsm.fitting.accelerators import Accelerator, Resident
from jaxmsm.fitting.prior import PriorTerms, penalty, pins_the_cascade, prior_gaps
from jaxmsm.fitting.solvers.objective import (
    Coroutine,
    Mask,
    Matrix,
    Objective,
    PerRow,
    PerSeries,
    Point,
    Positions,
    ScoreSummary,
    jacobian,
    of_series,
    on_worker,
)
from jaxmsm.fitting.structure import CENSORING, Structure, bounds, decode, scaling_of, typical_curvature
from jaxmsm.inference.beliefs import loglik_and_scores
from jaxmsm.model.covariates import Sample
from jaxmsm.model.msm import MSM
from jaxmsm.model.parameters import array_module, namespace
from jaxmsm.threads import cores

# Losses, each return's log predictive density, and the losses' gradients.
Results = tuple[Float[Array, " batch"], Float[Array, "batch T"], Float[Array, "batch n"]]

_MAX_COMPONENTS_IN_FLOAT32 = 24
# In a mapped fit: the evaluations that a batch holds for each series, and what it is rounded up to.
_BUSY_SHARE, _VECTOR = 0.4, 8

_LARGEST_BATCH, _BATCH_RETURNS = 16, 2**19
_PRIOR_STEP = 1e-3
# The scores that the host holds at once, before they are summarised.
_SCORES_AT_ONCE = 2**21


class Inputs(NamedTuple):
    """The inputs are the values that differ between the series that share a compiled program.

    In a block, every array has a leading axis of series.
    """

    sample: Sample  # standardised; in NumPy, unless the fit is a JAX program
    fixed: Mapping[str, Any]  # with the scaling of any slopes, and any censoring
    prior: PriorTerms = {}  # noqa: RUF012

    @property
    def returns(self) -> Any:
        return self.sample.returns

    def with_returns(self, returns: Any) -> "Inputs":
        return self._replace(sample=replace(self.sample, returns=returns))


def _decoded(structure: Structure, point: Float[Array, " n"], inputs: Inputs, k: Any) -> tuple[MSM, Float[Array, ""]]:
    """Build the model at a point, and compute the prior's part of the loss."""
    params = decode(structure, point, inputs.fixed, jnp, k)
    return structure.model(params), jnp.asarray(penalty(structure, params, inputs.prior, jnp, k))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Program:
    structure: Structure
    filter: Filter
    room: int = 0  # the largest k among the fits that run together
    use_float32: bool = False  # float32 will do, as it does for telling modes apart
    platform: Platform = HOST

    @property
    def on_cpu(self) -> bool:
        """Say whether it runs on a CPU, and so may call the kernels there directly."""
        return not self.platform.is_accelerator

    def loss_and_scores(self, point: Float[Array, " n"], inputs: Inputs) -> tuple[Float[Array, ""], Float[Array, " T"]]:
        model, prior = _decoded(self.structure, point, inputs, self.structure.k)
        returns = jnp.asarray(inputs.returns)
        loglik, scores = loglik_and_scores(self.filter, model, returns, inputs.sample.covariates, self.use_float32)
        return prior - loglik, scores

    def loss(self, point: Float[Array, " n"], inputs: Inputs) -> Float[Array, ""]:
        return self.loss_and_scores(point, inputs)[0]

    def evaluate(self, points: Float[Array, "batch n"], inputs: Inputs, _choice: Any) -> Results:
        (losses, scores), gradients = jax.vmap(jax.value_and_grad(self.loss_and_scores, has_aux=True))(points, inputs)
        return losses, scores, gradients

    def evaluate_here(self, points: Float[Array, "batch n"], wanted: Array, inputs: Inputs) -> tuple[Array, Array]:
        """Compute one series' losses and gradients, inside a traced program that may be mapped over many series."""
        # Only a search calls this, and most GPUs are far slower in float64.
        stays_in_float32 = points.dtype == jnp.float32 and self.suits_float32(len(inputs.returns))
        program = replace(self, use_float32=True) if stays_in_float32 else self
        return only_wanted(partial(_evaluate_rows, program), self._batch_width, points, jnp.asarray(wanted), inputs)

    def _batch_width(self, series: int) -> int:
        """Choose a batch width that is usually full. A CPU needs only enough to occupy each of its cores."""
        width = _VECTOR * math.ceil(_BUSY_SHARE * series / _VECTOR)
        return min(width, _VECTOR * max(2 * cores(), self.filter.cpu_batch // _VECTOR)) if self.on_cpu else width

    def losses(self, points: Float[Array, "batch n"], inputs: Inputs, _choice: Any) -> Float[Array, " batch"]:
        """Compute one series' loss at each point, without gradients."""
        return jax.vmap(self.loss, (0, None))(points, inputs)

    def choice(self, threads: int | None = None) -> Any:
        """Give the run-time argument that selects this program's filter in a `SharedProgram`."""
        return calls.choice_of(self.filter, self.use_float32, threads) if self.filter.name in calls.METHODS else None

    def suits_float32(self, length: int) -> bool:
        """Say whether a search can use float32. Rounding grows with length, and a large k's rare states underflow."""
        return length <= LONGEST_IN_FLOAT32 and max(self.structure.k, self.room) <= _MAX_COMPONENTS_IN_FLOAT32

    def may_use_float32(self, length: int) -> bool:
        return self.shared(length) is not self and self.suits_float32(length)

    def shared(self, length: int) -> "Program | SharedProgram":
        """Choose the program to compile for series of this length: a `SharedProgram` if possible, or else this one."""
        structure = self.structure
        k = (
            max(structure.k, self.room)
            if structure.binomial and structure.anchor == "gamma_k" and structure.k > 1
            else structure.k
        )
        is_direct = self.on_cpu and is_native(self.filter) and calls.fits_one_call(k, structure.D, length)
        return SharedProgram(replace(structure, k=k)) if is_direct else self


@jax.jit
def _evaluate_rows(
    program: Program, points: Float[Array, "batch n"], inputs: Inputs, is_real: Array
) -> tuple[Array, Array]:
    # The filters skip a row of gaps.
    inputs = inputs.with_returns(jnp.where(is_real[:, None], inputs.returns, jnp.nan))
    return program.shared(inputs.returns.shape[1]).evaluate(points, inputs, program.choice())[::2]


@dataclass(frozen=True)
class SharedProgram:
    """A shared program is compiled once, and serves every native filter and every k up to its structure's."""

    structure: Structure

    def _as_problem(self, point: Float[Array, " n"], inputs: Inputs, k: Array) -> tuple[Problem, Float[Array, ""]]:
        model, prior = _decoded(self.structure, point, inputs, k)
        problem = as_problem(model, jnp.asarray(inputs.returns), None, inputs.sample.covariates)[0]
        # The first sectors count each unused component at its last value. A cascade's rates need no sorting.
        log_scale = problem.emission.log_scale - (self.structure.k - k) * jnp.log(model.m[-1]) / 2
        rates = problem.rates if self.structure.free_rates else model.gamma
        return problem._replace(rates=rates, emission=problem.emission._replace(log_scale=log_scale)), prior

    def evaluate(self, points: Float[Array, "batch n"], inputs: Inputs, choice: calls.Choice) -> Results:
        (problem, prior), pull = jax.vjp(
            lambda points: jax.vmap(jax.jit(self._as_problem), (0, 0, None))(points, inputs, choice[-1]), points
        )
        scores, gradient = calls.gradient_in_one_call(choice, problem)
        return prior - scores.sum(1), scores, -pull((gradient, -jnp.ones_like(prior)))[0]

    def losses(self, points: Float[Array, "batch n"], inputs: Inputs, choice: calls.Choice) -> Float[Array, " batch"]:
        problem, prior = jax.vmap(self._as_problem, (0, None, None))(points, inputs, choice[-1])
        return prior - calls.scores_in_one_call(choice, problem).sum(1)


_loss = quick_jit()(Program.loss)
_losses = jax.jit(lambda program, *arguments: program.losses(*arguments), static_argnums=0)


class EvaluationRequest(NamedTuple):
    """This requests the losses, optionally the scores, and the gradients at some points. The scheduler batches them."""

    likelihood: "Likelihood"
    series: Positions  # of each point
    points: Point
    wants_scores: bool = False


@dataclass(frozen=True, eq=False)
class Likelihood:
    """This is a fit's loss: the negative log-likelihood of standardised returns, less any log prior.

    Its inputs are NumPy arrays of one series or of a block, or else one series' JAX tracers.
    """

    program: Program
    inputs: Inputs
    resident: Resident | None = None  # the same inputs on an accelerator, which then makes every evaluation

    @classmethod
    def of(cls, program: Program, sample: Sample, scale: Any, fixed: Mapping[str, Any], prior: PriorTerms) -> Self:
        """Standardise a sample and its fixed values, which come in the returns' own units."""
        structure = program.structure
        sample, held = structure.terms.standardised(sample, scale), structure.rescaled(fixed, 1 / scale)
        if namespace(scale) is np:
            each = np.zeros(np.shape(scale))
            held = {name: value + each for name, value in held.items()} | scaling_of(structure, sample)
            # Sorted, as JAX leaves them in any part of a block, so that their sums round alike.
            prior = {name: prior[name] + each[..., None] for name in sorted(prior)}
        return cls(program, Inputs(sample, held, prior))

    def on(self, accelerator: Accelerator | None) -> Self:
        """Send a block to an accelerator, if there is one."""
        if accelerator is None:
            return self
        program = replace(self.program, platform=accelerator.platform)
        return replace(self, program=program, resident=accelerator.hold(self.inputs))

    @property
    def accelerator(self) -> Accelerator | None:
        return None if self.resident is None else self.resident.accelerator

    def only(self, chosen: Any) -> Self:
        """Keep some of a block's series, by a mask. A position gives one series, without that axis."""
        if np.ndim(chosen) and chosen.all():
            return self
        return replace(
            self, inputs=of_series(self.inputs, chosen), resident=self.resident and self.resident.only(chosen)
        )

    def holding(self, name: str, values: PerSeries) -> Self:
        """Add to a block's fixed values."""
        inputs = self.inputs._replace(fixed={**self.inputs.fixed, name: values})
        return replace(self, inputs=inputs).on(self.accelerator)

    @property
    def length(self) -> int:
        return self.inputs.returns.shape[-1]

    @cached_property
    def flattened(self) -> tuple[list[np.ndarray], Any]:
        """The inputs' arrays, with an axis of series even for one, and their tree's structure."""
        leaves, structure = jax.tree.flatten(self.inputs)
        return leaves if self.nobs.ndim else [np.asarray(leaf)[None] for leaf in leaves], structure

    @property
    def structure(self) -> Structure:
        return self.program.structure

    @property
    def xp(self) -> ModuleType:
        return array_module(self.inputs.returns)

    @cached_property
    def nobs(self) -> Any:
        return self.xp.isfinite(self.inputs.returns).sum(-1)

    @property
    def precise(self) -> Self:
        return replace(self, program=replace(self.program, use_float32=False)) if self.program.use_float32 else self

    def surrogate(self, starts: int) -> Self:
        """Choose the cheapest likelihood with nearly the same maxima, for a search from that many starts."""
        length, own = self.length, self.program
        program = replace(own, filter=costs.surrogate_filter(own.filter, length, starts == 1, own.platform))
        if self.resident:
            use_float32 = program.suits_float32(length)
        else:
            use_float32 = costs.batch_width(program.filter, use_float32=True) > 1 and program.may_use_float32(length)
        program = replace(program, use_float32=starts > 1 and use_float32)
        return self if program == own else replace(self, program=program)

    @cached_property
    def is_pinned(self) -> Mask:
        """Whether each series' prior is known to leave only one mode. The inputs must be NumPy arrays."""
        return pins_the_cascade(self.structure, self.inputs.prior, self.nobs) & (not self.program.filter.has_many_modes)

    @property
    def has_one_mode(self) -> bool:
        return bool(self.is_pinned.all())

    @property
    def objective(self) -> Objective:
        structure, xp, returns, nobs = self.structure, self.xp, self.inputs.returns, self.nobs
        low, high = xp.asarray(bounds(structure))
        ceiling = xp.where(self._has_zeros & np.isin(structure.coordinates, structure.multipliers), high, np.inf)
        curvature = typical_curvature(structure, nobs, xp)
        precision = np.float32 if self.program.use_float32 else returns.dtype
        value = None if nobs.ndim else jax.tree_util.Partial(Program.loss, self.program, inputs=self.inputs)
        series = np.arange(len(nobs)) if nobs.ndim else None
        return Objective(
            self._evaluate, structure.coordinates, low, high, curvature, nobs, ceiling, precision, value, series
        )

    @cached_property
    def _has_zeros(self) -> Mask:
        # Where the lowest multiplier vanishes, zero returns have an unbounded density.
        return (self.inputs.returns == 0).any(-1, keepdims=True) & (CENSORING not in self.inputs.fixed)

    def _evaluate(
        self, series: Positions | None, points: Point, wanted: Mask, summary: ScoreSummary | None
    ) -> Coroutine[tuple[Any, ...]]:
        if self.xp is jnp:
            return self.program.evaluate_here(points, wanted, self.inputs)
        if summary is not None and series is None:
            with_axis = np.zeros(1, int), points[:, None], jax.tree.map(lambda leaf: leaf[None], summary)
            losses, gradients, found = yield from self._with_scores(*with_axis)
            return losses[:, 0], gradients[:, 0], found[0]
        if summary is not None and series is not None:
            return (yield from self._with_scores(series, points, summary))

        members = np.zeros(wanted.shape, int) + (0 if series is None else series)
        losses, gradients = np.zeros(wanted.shape), np.zeros(points.shape)
        if self.resident is None:
            ((losses[wanted], _, gradients[wanted]),) = yield [EvaluationRequest(self, members[wanted], points[wanted])]
        elif wanted.any():
            rows = members[wanted], points[wanted][None]
            found = yield from on_worker(self.resident.evaluate, self.program, *rows, None)
            losses[wanted], gradients[wanted] = found[0][0], found[1][0]
        if self.program.use_float32 and (underflowed := ~np.isfinite(losses + gradients.sum(-1))).any():
            again = yield from self.precise._evaluate(series, points, underflowed, None)
            losses[underflowed], gradients[underflowed] = again[0][underflowed], again[1][underflowed]
        return losses, gradients

    def _with_scores(self, series: Positions, points: Point, summary: ScoreSummary) -> Coroutine[tuple[Any, ...]]:
        """Evaluate every point in float64, and summarise each series' scores."""
        if self.resident is not None:
            return (yield from on_worker(self.resident.evaluate, self.precise.program, series, points, summary))
        (count, _, size), parts = points.shape, []
        at_once = max(1, _SCORES_AT_ONCE // (count * self.length))
        for first in range(0, len(series), at_once):
            own = slice(first, first + at_once)
            rows = np.tile(series[own], count), points[:, own].reshape(-1, size)
            ((losses, scores, gradients),) = yield [EvaluationRequest(self.precise, *rows, wants_scores=True)]
            found = yield from on_worker(of_series(summary, own), scores.reshape(count, -1, self.length))
            parts.append((losses.reshape(count, -1), gradients.reshape(count, -1, size), found))
        losses, gradients, summaries = zip(*parts, strict=True)
        return np.hstack(losses), np.hstack(gradients), np.concatenate(summaries)

    def loss_of_each(self, points: Point) -> Coroutine[PerSeries]:
        """Compute the loss of each series of a block at one point. A CPU compiles no gradient for that."""
        if self.resident is not None:
            return (yield from self.objective.at(points[None])).loss[0]
        return np.array((yield [partial(self.only(series).loss, point) for series, point in enumerate(points)]))

    def loss(self, point: Point) -> float:
        loss = float(_loss(self.program, point, self.inputs))
        return loss if np.isfinite(loss) else np.inf

    def losses(self, points: Point) -> Coroutine[PerRow]:
        """Compute one series' loss at each point, without gradients."""
        size = max(1, min(_LARGEST_BATCH, _BATCH_RETURNS // self.length))
        batches = (points[first : first + size] for first in range(0, len(points), size))
        return np.concatenate([[], *(yield [partial(self._losses, size, batch) for batch in batches])])

    def _losses(self, size: int, points: Point) -> PerRow:
        program, filled = self.program, np.resize(points, (size, points.shape[1]))
        found = np.asarray(_losses(program.shared(self.length), filled, self.inputs, program.choice()))
        if program.use_float32 and not np.isfinite(found).all():
            return self.precise._losses(size, points)
        return np.where(np.isfinite(found), found, np.inf)[: len(points)]

    def decode(self, points: Point, series: Positions | None = None) -> dict[str, Any]:
        """Compute the model's values at some points. In a block, those may be of only some `series`."""
        fixed = self.inputs.fixed if series is None else of_series(self.inputs.fixed, series)
        with np.errstate(over="ignore", divide="ignore"):
            return decode(self.structure, self.xp.moveaxis(points, -1, 0), fixed, self.xp)

    def params(self, points: Point, series: Positions | None = None) -> Float[np.ndarray, "*rows params"]:
        """Convert points to parameter values, in the order of the structure's names."""
        params, each = self.decode(points, series), np.zeros(points.shape[:-1])
        return np.stack([params[name] + each for name in self.structure.names], -1)

    def prior_gaps(self, points: Point, series: Positions | None = None) -> Float[Any, "*rows terms"]:
        """Compute each prior term's z-score. Half the sum of their squares is the prior's part of the loss."""
        prior = self.inputs.prior if series is None else of_series(self.inputs.prior, series)
        gaps = prior_gaps(self.structure, self.decode(points, series), prior, self.xp, self.structure.k)
        each = 0 * points.sum(-1)
        return self.xp.stack([each + gap for gap in gaps.values()], -1) if gaps else points[..., :0]

    def prior_slopes(self, point: Point) -> Float[Any, "*series terms n"]:
        return jacobian(self.prior_gaps, point, _PRIOR_STEP)

    def prior_curvature(self, point: Point) -> Matrix:
        slopes = self.prior_slopes(point)
        return slopes.mT @ slopes
