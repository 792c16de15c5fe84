"""The log-likelihood, with a derivative that is fast in both modes."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.backends import scan
from jaxmsm.backends.batching import vmap_last
from jaxmsm.backends.native import block_calls, calls
from jaxmsm.backends.native.dispatch import natively
from jaxmsm.backends.problem import Problem, as_problem, set_up
from jaxmsm.filters.base import Filter, as_batch, only_member
from jaxmsm.filters.fusion import add
from jaxmsm.model.bivariate import BivariateMSM
from jaxmsm.model.covariates import NO_COVARIATES, Covariates
from jaxmsm.model.msm import MSM


@natively(batches=calls.scores, blocks=block_calls.scores)
def _scores(filter: Filter, problem: Problem) -> Float[Array, " T"]:
    run = vmap_last(partial(scan.scores, filter), filter.cpu_batch)
    return only_member(run(as_batch(set_up(filter, problem))))


@natively(batches=calls.scores_and_gradient, blocks=block_calls.scores_and_gradient)
def _scores_and_gradient(filter: Filter, problem: Problem) -> tuple[Float[Array, " T"], Problem]:
    run = vmap_last(partial(scan.scores_and_gradient, filter), filter.cpu_batch)
    setup, pull = jax.vjp(partial(set_up, filter), problem)
    scores, setup_bar = only_member(run(as_batch(setup)))
    return scores, pull(setup_bar)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _total(filter: Filter, problem: Problem) -> tuple[Float[Array, ""], Float[Array, " T"]]:
    scores = _scores(filter, problem)
    return scores.sum(), scores


@_total.defjvp
def _total_jvp(filter: Filter, primals: tuple[Problem], tangents: tuple[Problem]) -> Any:
    # An inner product with the hand-written gradient serves forward mode, and JAX can transpose it
    # for reverse mode. A custom_vjp would block the former.
    scores, gradient = _scores_and_gradient(filter, *primals)
    products = jax.tree.map(lambda bar, dot: jnp.sum(bar * dot), gradient, tangents[0])
    return (scores.sum(), scores), (add(jax.tree.leaves(products)), jnp.zeros_like(scores))


def loglik_and_scores(
    filter: Filter,
    model: MSM | BivariateMSM,
    returns: Float[Array, "T *series"],
    covariates: Covariates = NO_COVARIATES,
) -> tuple[Float[Array, ""], Float[Array, " T"]]:
    """The log-likelihood, and each return's share of it. Only the first has a derivative."""
    return _total(filter, as_problem(model, returns, None, covariates)[0])


@partial(jax.jit, static_argnums=0)
def total_loglik(
    filter: Filter,
    model: MSM | BivariateMSM,
    returns: Float[Array, "T *series"],
    covariates: Covariates = NO_COVARIATES,
) -> Float[Array, ""]:
    return loglik_and_scores(filter, model, returns, covariates)[0]
