"""Filter one return at a time, in pure JAX, with `initial_state`, `predict` and `step`."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxmsm.arguments import check_type, checks_keywords
from jaxmsm.errors import InputError
from jaxmsm.inference.beliefs import State, advance, predictive, stationary_state
from jaxmsm.model.covariates import Covariates, as_covariates
from jaxmsm.model.mixture import Mixture
from jaxmsm.model.msm import MSM, in_current_precision
from jaxmsm.model.observation import initial_observation_state, to_come
from jaxmsm.model.parameters import NOT_INFINITE, as_floats
from jaxmsm.model.state_space import filter_for
from jaxmsm.sharding import jit_by_series


def check_state(model: MSM, state: Any) -> tuple[MSM, State]:
    """Check that a state belongs to the model, and return both in the current precision."""
    model = in_current_precision(model)
    check_type("state", state, State, "one from initial_state, step or filter")
    if model.mu.ndim:
        raise InputError("mu has a value for each return, so this model takes whole series only; give a constant.")
    expected = jax.eval_shape(initial_observation_state, model)
    shapes = [[leaf.shape for leaf in jax.tree.leaves(tree)] for tree in (state.observation_state, expected)]
    if (state.filter.k, state.filter.D, shapes[0]) != (model.k, model.D, shapes[1]):
        raise InputError("state belongs to a model of another shape, or holds a batch; map over a batch with jax.vmap.")
    return model, jax.tree.map(lambda x: jnp.asarray(x, float if x.dtype.kind == "f" else x.dtype), state)


def stackable(mixture: Mixture) -> Mixture:
    """Broadcast the density's fields to the batch shape, so that the mixture can be indexed or stacked as a pytree."""
    density = jax.tree.map(lambda field: jnp.broadcast_to(field, mixture.centre.shape), mixture.density)
    return Mixture(mixture.weights, mixture.scales, mixture.centre, density)


@checks_keywords
def initial_state(model: MSM, method: str = "auto") -> State:
    """Build the state before any return, from the stationary distribution and each factor's `init`.

    Parameters
    ----------
    model : MSM
        The model, which must have a constant `mu`.
    method : str, default "auto"
        The filter, as in `loglik`. Every later step uses it.

    Returns
    -------
    State
        A pytree for `predict`, `step` and `variance_ahead`, which can be the carry of a `jax.lax.scan`.
    """
    model = in_current_precision(model)
    filter = filter_for(model, method)
    return stationary_state(filter, model)


def _one_row(inputs: PyTree) -> Covariates:
    return jax.tree.map(lambda leaf: leaf[None], as_covariates(inputs, None))


@jit_by_series()
def _advance(model: MSM, state: State, x: Float[Array, "1"], row: Covariates) -> tuple[State, Array, Mixture]:
    state, steps = advance(model, state, x, row, 1)
    mixture = predictive(model, state.filter.sector_law(steps.predicted), steps.known.mean, steps.known.level)
    return state, steps.loglik[0], jax.tree.map(lambda leaf: leaf[0], stackable(mixture))


@checks_keywords
def step(model: MSM, state: State, x: ArrayLike, inputs: PyTree = None) -> tuple[State, Float[Array, ""]]:
    """Update the state with one return. A `jax.lax.scan` of this equals `filter`.

    Parameters
    ----------
    model : MSM
        The model, which must have a constant `mu`.
    state : State
        The state from `initial_state`, an earlier step, or `filter`.
    x : float
        The return, in the model's units. NaN is a missing one.
    inputs : pytree, optional
        This return's row of the data that the model's factors read.

    Returns
    -------
    state : State
        The state after the return.
    log_score : jax.Array
        The return's share of the log-likelihood: its log predictive density, or zero if it is missing.
    """
    model, state = check_state(model, state)
    return _advance(model, state, as_floats("x", x, NOT_INFINITE)[None], _one_row(inputs))[:2]


@checks_keywords
def predict(model: MSM, state: State, inputs: PyTree = None) -> Mixture:
    """Compute the predictive distribution of the next return.

    Parameters
    ----------
    model : MSM
        The model, which must have a constant `mu`.
    state : State
        The state from `initial_state`, `step` or `filter`.
    inputs : pytree, optional
        The next return's row of the data that the model's factors read.

    Returns
    -------
    Mixture
        The distribution, with `mean`, `variance`, `log_prob(x)`, `cdf(x)`, `quantile(p)`, and the positive losses
        `value_at_risk(alpha)` and `expected_shortfall(alpha)`. All are in the model's units.

    Examples
    --------
    >>> model = jaxmsm.MSM.binomial(k=4, m0=1.5, sigma=1.0, b=3.0, gamma_k=0.1)
    >>> state, log_score = jaxmsm.step(model, jaxmsm.initial_state(model), -4.0)
    >>> round(float(jaxmsm.predict(model, state).value_at_risk(0.01)), 2)
    4.95
    """
    model, state = check_state(model, state)
    return _advance(model, state, jnp.full(1, jnp.nan), to_come(model, _one_row(inputs), 1))[2]
