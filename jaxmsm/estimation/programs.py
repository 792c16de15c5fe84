"""The JAX programs that evaluate a loss."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.backends.costs import LONGEST_ROUGH
from jaxmsm.backends.native import calls
from jaxmsm.backends.native.calls import is_native
from jaxmsm.backends.packing import only_wanted
from jaxmsm.backends.platforms import HOST, Platform
from jaxmsm.backends.problem import Problem, as_problem
from jaxmsm.estimation import coordinates
from jaxmsm.estimation.prior import Terms, penalty
from jaxmsm.estimation.specification import Specification
from jaxmsm.filters.base import Filter
from jaxmsm.inference.likelihood import loglik_and_scores
from jaxmsm.model.covariates import NO_COVARIATES, Covariates
from jaxmsm.model.msm import MSM
from jaxmsm.threads import cores

# Losses, each return's log predictive density, and the losses' gradients.
Results = tuple[Float[Array, " batch"], Float[Array, "batch T"], Float[Array, "batch n"]]

_ROUGH_COMPONENTS = 24
# In a mapped fit: the evaluations that a batch holds for each series, and what it is rounded up to.
_BUSY_SHARE, _VECTOR = 0.4, 8


class Inputs(NamedTuple):
    """What differs between the series that share a program."""

    returns: Any  # standardised; in NumPy, unless the fit is a JAX program
    fixed: Mapping[str, float]  # with the sizes of any regressors, and any censoring
    prior: Terms = {}  # noqa: RUF012
    covariates: Covariates = NO_COVARIATES


def _decoded(spec: Specification, point: Float[Array, " n"], inputs: Inputs, k: Any) -> tuple[MSM, Float[Array, ""]]:
    """The model at a point, and the prior's part of the loss."""
    params = coordinates.decode(spec, point, inputs.fixed, jnp, k)
    return spec.model(params), jnp.asarray(penalty(spec, params, inputs.prior, jnp, k))


@jax.tree_util.register_static
@dataclass(frozen=True)
class Program:
    spec: Specification
    filter: Filter
    room: int = 0  # the largest k among the fits that run together
    rough: bool = False  # float32 will do, as it does for telling modes apart
    platform: Platform = HOST

    @property
    def on_cpu(self) -> bool:
        """Say whether it runs on a CPU, and so may call the kernels there directly."""
        return not self.platform.is_accelerator

    def loss_and_scores(self, point: Float[Array, " n"], inputs: Inputs) -> tuple[Float[Array, ""], Float[Array, " T"]]:
        model, prior = _decoded(self.spec, point, inputs, self.spec.k)
        returns = jnp.asarray(inputs.returns)
        loglik, scores = loglik_and_scores(self.filter, model, returns, inputs.covariates, self.rough)
        return prior - loglik, scores

    def loss(self, point: Float[Array, " n"], inputs: Inputs) -> Float[Array, ""]:
        return self.loss_and_scores(point, inputs)[0]

    def evaluate(self, points: Float[Array, "batch n"], inputs: Inputs, _choice: Any) -> Results:
        (losses, scores), gradients = jax.vmap(jax.value_and_grad(self.loss_and_scores, has_aux=True))(points, inputs)
        return losses, scores, gradients

    def evaluate_here(self, points: Float[Array, "batch n"], wanted: Array, inputs: Inputs) -> tuple[Array, Array]:
        """The losses and gradients of one series, inside a larger program that may be mapped over many."""
        # Only a search comes here, and most GPUs are far slower in float64.
        stays_in_float32 = points.dtype == jnp.float32 and self.suits_float32(len(inputs.returns))
        program = replace(self, rough=True) if stays_in_float32 else self
        return only_wanted(partial(_evaluate_rows, program), self._batch_width, points, jnp.asarray(wanted), inputs)

    def _batch_width(self, series: int) -> int:
        """Wider batches than this would too often be part empty. A CPU needs only enough for each of its cores."""
        width = _VECTOR * math.ceil(_BUSY_SHARE * series / _VECTOR)
        return min(width, _VECTOR * max(2 * cores(), self.filter.cpu_batch // _VECTOR)) if self.on_cpu else width

    def losses(self, points: Float[Array, "batch n"], inputs: Inputs, _choice: Any) -> Float[Array, " batch"]:
        """Of one series, without gradients."""
        return jax.vmap(self.loss, (0, None))(points, inputs)

    def choice(self, threads: int | None = None) -> Any:
        """What tells a shared program which this is."""
        return calls.choice_of(self.filter, self.rough, threads) if self.filter.name in calls.METHODS else None

    def suits_float32(self, length: int) -> bool:
        """For a search. Rounding errors add up along a series, and a large k's rare states underflow."""
        return length <= LONGEST_ROUGH and max(self.spec.k, self.room) <= _ROUGH_COMPONENTS

    def may_be_rough(self, length: int) -> bool:
        return self.shared(length) is not self and self.suits_float32(length)

    def shared(self, length: int) -> "Program | SharedProgram":
        """What to compile, for series of this length."""
        spec = self.spec
        k = max(spec.k, self.room) if spec.binomial and spec.anchor == "gamma_k" and spec.k > 1 else spec.k
        is_direct = self.on_cpu and is_native(self.filter) and calls.fits_one_call(k, spec.D, length)
        return SharedProgram(replace(spec, k=k)) if is_direct else self


@jax.jit
def _evaluate_rows(
    program: Program, points: Float[Array, "batch n"], inputs: Inputs, is_real: Array
) -> tuple[Array, Array]:
    # The filters skip a row of gaps.
    inputs = inputs._replace(returns=jnp.where(is_real[:, None], inputs.returns, jnp.nan))
    return program.shared(inputs.returns.shape[1]).evaluate(points, inputs, program.choice())[::2]


@dataclass(frozen=True)
class SharedProgram:
    """One compilation for every native filter, and for every k up to the specification's."""

    spec: Specification

    def _as_problem(self, point: Float[Array, " n"], inputs: Inputs, k: Array) -> tuple[Problem, Float[Array, ""]]:
        model, prior = _decoded(self.spec, point, inputs, k)
        problem = as_problem(model, jnp.asarray(inputs.returns), None, inputs.covariates)[0]
        # The first sectors count each unused component at its last value. A cascade's rates need no sorting.
        log_scale = problem.emission.log_scale - (self.spec.k - k) * jnp.log(model.m[-1]) / 2
        rates = problem.rates if self.spec.free_rates else model.gamma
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
