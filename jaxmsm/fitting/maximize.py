"""Run a whole fit as one JAX program, by tracing the search that `fit` uses."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmsm.arguments import check_count, check_type, checks_keywords
from jaxmsm.data.checks import MIN_RETURNS, usable_scale
from jaxmsm.errors import InputError
from jaxmsm.fitting.likelihood import Inputs, Likelihood, Program
from jaxmsm.fitting.prior import is_surprising, terms_of
from jaxmsm.fitting.search import TracedSearch
from jaxmsm.fitting.settings import iteration_limit
from jaxmsm.fitting.solvers import choose_optimizer
from jaxmsm.fitting.solvers.descent import Solver
from jaxmsm.fitting.solvers.objective import Point
from jaxmsm.fitting.starts import MOST_STARTS, first_points
from jaxmsm.fitting.structure import encode
from jaxmsm.fitting.trainable import Design, Trainable, design_of
from jaxmsm.inference.api import check_returns, loglik
from jaxmsm.model.covariates import Covariates, Sample, as_covariates
from jaxmsm.model.factors import refilled
from jaxmsm.model.leaves import check_parameter_count
from jaxmsm.model.parameters import concrete
from jaxmsm.model.state_space import filter_for
from jaxmsm.sharding import jit_by_series, varying_alike

# A start whose sigma is this many times too large or small was meant for other units.
_OTHER_UNITS = 5.0


class Maximum(NamedTuple):
    """This is the result of `maximize`.

    Attributes
    ----------
    trainable : Trainable
        The model at the best point found.
    loglik : jax.Array
        The log-likelihood there, without the prior.
    converged : jax.Array
        Whether that point is a maximum.
    steps : jax.Array
        The number of the optimiser's steps, summed over all its starts.
    """

    trainable: Trainable
    loglik: Float[Array, ""]
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(program: Program, point: Point, inputs: Inputs) -> Point:
    """Return `point` unchanged, with the implicit derivative in `inputs` that keeps the loss's gradient at zero."""
    return point


@_stationary.defjvp
def _implicit_derivative(program: Program, primals: Any, tangents: Any) -> tuple[Point, Point]:
    point, inputs = primals
    gradient = jax.grad(program.loss)
    objective = Likelihood(program, inputs).objective
    slope, push = jax.jvp(partial(gradient, point), (inputs,), (tangents[1],))
    return point, objective.newton_step(objective.moving(point, slope), jax.jacfwd(gradient)(point, inputs), push)


def _likelihood(design: Design, program: Program, sample: Sample, scale: Array) -> Likelihood:
    is_default, prior = design.prior is None, design.terms_of_prior
    terms: dict[str, Any] = dict(terms_of(program.structure, prior, 1.0 if is_default else scale))
    if is_default and "mu" in terms:
        values = jax.lax.stop_gradient(sample.returns / scale)
        error = jnp.nanvar(values) / jnp.isfinite(values).sum()
        surprised = is_surprising(prior["mu"], jnp.nanmean(values), error)
        terms["mu"] = jnp.where(surprised, np.array([0, np.inf]), terms["mu"])
    inputs = Likelihood.of(program, sample, scale, dict(design.fixed), terms).inputs
    return Likelihood(program, jax.tree.map(jnp.asarray, inputs))


def _starts(net: Trainable, likelihood: Likelihood, scale: Array, count: int) -> Point:
    structure, params = likelihood.structure, net.params
    size = jnp.where(jnp.abs(jnp.log(params["sigma"] / scale)) > np.log(_OTHER_UNITS), params["sigma"], scale)
    own = encode(structure, structure.rescaled(params, 1 / size) | dict(likelihood.inputs.fixed), jnp)
    return jnp.vstack(
        [own, first_points(likelihood, count - 1, {name: params[name] for name in structure.terms.own_names})]
    )


@jit_by_series(0, 1)
def _maximize(search: TracedSearch, count: int, net: Trainable, returns: Array, covariates: Covariates) -> Maximum:
    net, returns, covariates = varying_alike((net, returns, covariates))
    design, factors = design_of(net)
    returns = jnp.where(returns == 0, jnp.nan, returns) if design.skips_zeros else returns
    program, seen = search.program, ~jnp.isnan(returns)
    scale = jnp.sqrt(jnp.sum(jnp.where(seen, returns, 0) ** 2) / seen.sum())
    is_usable = (seen.sum() >= MIN_RETURNS) & (jnp.nanmax(returns) > jnp.nanmin(returns)) & jnp.isfinite(scale)
    likelihood = _likelihood(design, program, Sample(returns, covariates), scale)

    held_net, inputs, held_scale = jax.lax.stop_gradient((net, likelihood.inputs, scale))
    starts = jnp.where(is_usable, _starts(held_net, Likelihood(program, inputs), held_scale, count), jnp.nan)
    point, converged, steps = search(starts, inputs)

    params = program.structure.rescaled(likelihood.decode(_stationary(program, point, likelihood.inputs)), scale)
    found = design.trainable(params, refilled(factors, [params[name] for name in design.whole.terms.own_names]))
    total = jnp.where(is_usable, loglik(found.model, returns, program.filter.name, covariates), jnp.nan)
    sigma_in_bounds = jnp.abs(jnp.log(found.params["sigma"] / params["sigma"])) < 0.01
    return Maximum(found, total, converged & sigma_in_bounds & jnp.isfinite(total), steps)


@checks_keywords
def maximize(
    net: Trainable, returns: Any, method: str = "auto", optimizer: Any = "lbfgs", starts: int = 8, inputs: PyTree = None
) -> Maximum:
    """Maximise the log-likelihood, plus the log prior if there is one. Works under `jit`, `vmap` and `grad`.

    Parameters
    ----------
    net : Trainable
        The model, and the first start.
    returns : array
        One series, in any units. NaN is a missing return, and so pads a short series.
    method : str, default "auto"
        The filter, as in `loglik`.
    optimizer : "lbfgs", "adam" or an Optax transformation
        As in `fit`.
    starts : int, default 8
        The number of starts. All but the first are chosen from the returns. With several, it also hops between modes.
    inputs : pytree, optional
        The data that the model's factors read, with a row per return.

    Returns
    -------
    Maximum
        The result, with `trainable`, `loglik`, `converged` and `steps`. A traced series that cannot be fitted gives
        NaN, and `converged` false. Derivatives in the returns and inputs come from the implicit function theorem.

    Examples
    --------
    >>> returns = jaxmsm.load_example("sp500").to_numpy()[-1000:]
    >>> found = jaxmsm.maximize(jaxmsm.Trainable(k=3, prior="default", fixed={"b": 3.0}), returns)
    >>> bool(found.converged), round(float(found.trainable.params["m0"]), 2)
    (True, 1.47)
    """
    check_type("net", net, Trainable, "a jaxmsm.Trainable")
    model, solver = net.model, choose_optimizer(optimizer)
    if not isinstance(solver, Solver):
        raise InputError(f"maximize takes 'lbfgs', 'adam' or an Optax transformation; {optimizer!r} needs fit.")
    series = check_returns(model, returns)
    count = check_count("starts", starts, 1, MOST_STARTS)
    if (known := concrete(series)) is not None:
        usable_scale(known.astype(float), True)

    design, factors = design_of(net)
    structure = design.whole
    check_parameter_count(factors)
    if not structure.coordinates:
        raise InputError("Every parameter is fixed, so there is nothing to maximise; use loglik, or evaluate.")
    search = TracedSearch(Program(structure, filter_for(model, method)), solver, iteration_limit(solver, structure))
    return _maximize(search, count, net, series, as_covariates(inputs, len(series)))
