"""The log-likelihood, with a derivative that is fast in both modes."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.backends import dispatch
from jaxmsm.backends.problem import Problem, as_problem
from jaxmsm.filters.base import Filter
from jaxmsm.filters.fusion import add
from jaxmsm.model.bivariate import BivariateMSM
from jaxmsm.model.covariates import NO_COVARIATES, Covariates
from jaxmsm.model.msm import MSM
from jaxmsm.sharding import without_explicit_axes


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _total(filter: Filter, use_float32: bool, problem: Problem) -> tuple[Float[Array, ""], Float[Array, " T"]]:
    scores = dispatch.scores(filter, problem, use_float32)
    return scores.sum(), scores


@_total.defjvp
def _total_jvp(filter: Filter, use_float32: bool, primals: tuple[Problem], tangents: tuple[Problem]) -> Any:
    # An inner product with the hand-written gradient serves forward mode, and JAX can transpose it
    # for reverse mode. A custom_vjp would block the former.
    scores, gradient = dispatch.scores_and_gradient(filter, primals[0], use_float32)
    products = jax.tree.map(lambda bar, dot: jnp.sum(bar * dot), gradient, tangents[0])
    return (scores.sum(), scores), (add(jax.tree.leaves(products)), jnp.zeros_like(scores))


def loglik_and_scores(
    filter: Filter,
    model: MSM | BivariateMSM,
    returns: Float[Array, "T *series"],
    covariates: Covariates = NO_COVARIATES,
    use_float32: bool = False,
) -> tuple[Float[Array, ""], Float[Array, " T"]]:
    """The log-likelihood, and each return's share of it. Only the first has a derivative.

    `use_float32` says that float32 will do, as it does for a search.
    """
    problem = without_explicit_axes(lambda *given: as_problem(*given)[0], model, returns, None, covariates)
    return _total(filter, use_float32, problem)


@partial(jax.jit, static_argnums=0)
def total_loglik(
    filter: Filter,
    model: MSM | BivariateMSM,
    returns: Float[Array, "T *series"],
    covariates: Covariates = NO_COVARIATES,
) -> Float[Array, ""]:
    return loglik_and_scores(filter, model, returns, covariates)[0]
