"""The JAX programs that evaluate a loss."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.backends.native import calls
from jaxmsm.backends.native.dispatch import is_native
from jaxmsm.backends.problem import Problem, as_problem
from jaxmsm.estimation import coordinates
from jaxmsm.estimation.prior import Terms, penalty
from jaxmsm.estimation.specification import Specification
from jaxmsm.filters.base import Filter
from jaxmsm.inference.likelihood import loglik_and_scores
from jaxmsm.model.covariates import NO_COVARIATES, Covariates
from jaxmsm.model.msm import MSM

# Losses, each return's log predictive density, and the losses' gradients.
Results = tuple[Float[Array, " batch"], Float[Array, "batch T"], Float[Array, "batch n"]]

_ROUGH_LENGTH, _ROUGH_COMPONENTS = 2**15, 24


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
    kernel: Filter
    room: int = 0  # the largest k among the fits that run together
    rough: bool = False  # float32 will do, as it does for telling modes apart

    def loss_and_scores(self, point: Float[Array, " n"], inputs: Inputs) -> tuple[Float[Array, ""], Float[Array, " T"]]:
        model, prior = _decoded(self.spec, point, inputs, self.spec.k)
        loglik, scores = loglik_and_scores(self.kernel, model, jnp.asarray(inputs.returns), inputs.covariates)
        return prior - loglik, scores

    def loss(self, point: Float[Array, " n"], inputs: Inputs) -> Float[Array, ""]:
        return self.loss_and_scores(point, inputs)[0]

    def evaluate(self, points: Float[Array, "batch n"], inputs: Inputs, _choice: Any) -> Results:
        (losses, scores), gradients = jax.vmap(jax.value_and_grad(self.loss_and_scores, has_aux=True))(points, inputs)
        return losses, scores, gradients

    def evaluate_here(self, points: Float[Array, "batch n"], wanted: Array, inputs: Inputs) -> tuple[Array, Array]:
        """The losses and gradients of one series, inside a larger program. The filters skip a row of gaps."""
        batch = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(points), *jnp.shape(leaf))), inputs)
        batch = batch._replace(returns=jnp.where(wanted[:, None], batch.returns, jnp.nan))
        choice = jnp.asarray(calls.choice_of(self.kernel, self.rough))
        return self.shared(len(inputs.returns)).evaluate(points, batch, choice)[::2]

    def losses(self, points: Float[Array, "batch n"], inputs: Inputs, _choice: Any) -> Float[Array, " batch"]:
        """Of one series, without gradients."""
        return jax.vmap(self.loss, (0, None))(points, inputs)

    def may_be_rough(self, length: int) -> bool:
        """Rounding errors add up along a series, and a large k's rare states underflow."""
        shared = self.shared(length)
        return shared is not self and length <= _ROUGH_LENGTH and shared.spec.k <= _ROUGH_COMPONENTS

    def shared(self, length: int) -> "Program | SharedProgram":
        """What to compile, for series of this length."""
        spec = self.spec
        k = max(spec.k, self.room) if spec.binomial and spec.anchor == "gamma_k" and spec.k > 1 else spec.k
        return SharedProgram(replace(spec, k=k)) if is_native(self.kernel) and calls.fits_one_call(k, length) else self


@dataclass(frozen=True)
class SharedProgram:
    """One compilation for both native filters, and for every k up to the specification's."""

    spec: Specification

    def _as_problem(self, point: Float[Array, " n"], inputs: Inputs, k: Array) -> tuple[Problem, Float[Array, ""]]:
        model, prior = _decoded(self.spec, point, inputs, k)
        problem = as_problem(model, jnp.asarray(inputs.returns), None, inputs.covariates)[0]
        # The first sectors count each unused component at its low value. A cascade's rates need no sorting.
        log_scale = problem.emission.log_scale - (self.spec.k - k) * jnp.log(model.m[1]) / 2
        return problem._replace(rates=model.gamma, emission=problem.emission._replace(log_scale=log_scale)), prior

    def evaluate(self, points: Float[Array, "batch n"], inputs: Inputs, choice: calls.Choice) -> Results:
        (problem, prior), pull = jax.vjp(
            lambda points: jax.vmap(self._as_problem, (0, 0, None))(points, inputs, choice[1]), points
        )
        scores, gradient = calls.gradient_in_one_call(choice, problem)
        return prior - scores.sum(1), scores, -pull((gradient, -jnp.ones_like(prior)))[0]

    def losses(self, points: Float[Array, "batch n"], inputs: Inputs, choice: calls.Choice) -> Float[Array, " batch"]:
        problem, prior = jax.vmap(self._as_problem, (0, None, None))(points, inputs, choice[1])
        return prior - calls.scores_in_one_call(choice, problem).sum(1)
