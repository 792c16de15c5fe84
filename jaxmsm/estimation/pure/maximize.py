"""A whole fit as one JAX program. It has `fit`'s loss, coordinates, starts and hops."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxmsm.engine.api import check_returns, loglik
from jaxmsm.engine.native.calls import choice_of
from jaxmsm.engine.sealed_call import sealed_call
from jaxmsm.errors import InputError
from jaxmsm.estimation import coordinates
from jaxmsm.estimation.optimizers import choose_optimizer
from jaxmsm.estimation.optimizers.base import Optimizer
from jaxmsm.estimation.optimizers.lbfgs import LBFGS
from jaxmsm.estimation.prior import is_surprising, terms_of
from jaxmsm.estimation.programs import Inputs, Program
from jaxmsm.estimation.pure.solvers import (
    BFGS,
    FirstOrder,
    Move,
    Point,
    Solver,
    Terrain,
    Visit,
    admissible_loss,
    descend,
    solve_among,
)
from jaxmsm.estimation.pure.trainable import Trainable
from jaxmsm.estimation.sample import FEWEST_RETURNS, standardised, usable_scale
from jaxmsm.estimation.search.maximum import stand_in
from jaxmsm.estimation.search.starts import CASCADES, Cascade, Moments, guess, hops, log_variance_of
from jaxmsm.filters.choice import filter_for
from jaxmsm.limits import check_count, check_type
from jaxmsm.model.checks import concrete
from jaxmsm.model.covariates import Covariates, as_covariates
from jaxmsm.model.factors.sealed import blank_template

_MOST_STARTS, _MOST_ROUNDS = 64, 6
# In units of log-likelihood: when a search stops, what makes a mode a new one, and what a converged fit may leave.
_SEARCH_TOLERANCE, _DISTINCT, _SHORTFALL = 4e-3, 0.02, 0.01
# A start whose sigma is this many times too large or small was meant for other units.
_OTHER_UNITS = 5.0


class Maximum(NamedTuple):
    """What `maximize` found."""

    trainable: Trainable
    loglik: Float[Array, ""]  # without the prior
    converged: Bool[Array, ""]
    steps: Int[Array, ""]  # of the optimiser, over all its rounds


class _Leader(NamedTuple):
    move: Move
    gain: Float[Array, ""]  # in the last round
    rounds: Int[Array, ""]
    steps: Int[Array, ""]


@dataclass(frozen=True)
class _Search:
    program: Program
    optimizer: Optimizer

    def _evaluation(self, program: Program, inputs: Inputs) -> Callable[[Point], tuple[Array, Point]]:
        length = len(inputs.returns)
        compiled = program.shared(length) if jax.default_backend() == "cpu" else program
        choice = jnp.asarray(choice_of(program.kernel, program.rough and program.may_be_rough(length)))

        def evaluate(points: Point) -> tuple[Array, Point]:
            batch = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(points), *jnp.shape(leaf))), inputs)
            return compiled.evaluate(points, batch, choice)[::2]

        return evaluate

    def _solver(self, program: Program, inputs: Inputs) -> Solver:
        transformation = getattr(self.optimizer, "transformation", None)
        return BFGS() if transformation is None else FirstOrder(transformation, program, inputs)

    def terrain(self, inputs: Inputs, rough: bool) -> Terrain:
        spec, nobs = self.program.spec, jnp.isfinite(inputs.returns).sum()
        low, high = jnp.asarray(coordinates.bounds(spec))
        rounding = nobs * float(np.finfo(np.float32 if rough else low.dtype).eps) * 2
        # Where the lowest multiplier vanishes, zero returns have an unbounded density.
        admissible = jnp.where(np.isin(spec.coordinates, spec.multipliers), high, jnp.inf)
        return Terrain(low, high, coordinates.typical_curvature(spec, nobs, jnp), rounding, admissible)

    def _best_mode(self, starts: Float[Array, "starts n"], inputs: Inputs, nowhere: Visit) -> _Leader:
        """Each round after the first begins beside the best mode so far."""
        program = stand_in(self.program, len(inputs.returns))
        evaluate, solver = self._evaluation(program, inputs), self._solver(program, inputs)
        terrain, spec = self.terrain(inputs, program.rough), program.spec
        states = jax.vmap(solver.init, (None, 0))(terrain, starts)
        limits = max(_SEARCH_TOLERANCE, self.optimizer.tolerance), self.optimizer.max_iterations

        def hop(leader: _Leader) -> _Leader:
            known = leader.move.best
            shifts = hops(spec, coordinates.decode(spec, known.point, inputs.fixed, jnp), jnp)
            beside = jnp.clip(known.point + jnp.resize(shifts, starts.shape), terrain.low, terrain.high)
            points = jnp.where(leader.rounds > 0, beside, starts)
            runs = descend(evaluate, solver, terrain, points, states, known, *limits)

            moves = jax.tree.map(lambda old, new: jnp.concatenate([old[None], new]), leader.move, runs.moves)
            losses = admissible_loss(terrain, moves.best)
            winner = jnp.where(losses.min() < jnp.inf, losses.argmin(), moves.best.loss.argmin())
            move = jax.tree.map(lambda leaf: leaf[winner], moves)
            return _Leader(move, losses[0] - losses.min(), leader.rounds + 1, leader.steps + runs.steps)

        def goes_on(leader: _Leader) -> Any:
            return (leader.gain > _DISTINCT) & (leader.rounds < (_MOST_ROUNDS if len(starts) > 1 else 1))

        move = Move(solver.init(terrain, starts[0]), nowhere, starts[0], nowhere.loss, jnp.array(False))
        return jax.lax.while_loop(goes_on, hop, _Leader(move, nowhere.loss, jnp.int32(0), jnp.int32(0)))

    def __call__(self, starts: Float[Array, "starts n"], inputs: Inputs) -> tuple[Point, Array, Array]:
        nowhere = Visit(starts[0], jnp.array(jnp.inf, starts.dtype), jnp.zeros_like(starts[0]))
        leader = self._best_mode(starts, inputs, nowhere)
        point, state = jax.tree.map(lambda leaf: leaf[None], (leader.move.best.point, leader.move.state))

        terrain, solver = self.terrain(inputs, False), self._solver(self.program, inputs)
        limits = max(self.optimizer.tolerance, 100 * float(np.finfo(starts.dtype).eps)), self.optimizer.max_iterations
        runs = descend(self._evaluation(self.program, inputs), solver, terrain, point, state, nowhere, *limits)
        move = jax.tree.map(lambda leaf: leaf[0], runs.moves)
        converged = (move.fall < _SHORTFALL) & (admissible_loss(terrain, move.best) < jnp.inf)
        return move.best.point, converged, leader.steps + runs.steps


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _stationary(search: _Search, point: Point, inputs: Inputs) -> Point:
    """The `point` itself, which moves with the `inputs` so that the gradient there stays zero."""
    return point


@_stationary.defjvp
def _implicit_derivative(search: _Search, primals: Any, tangents: Any) -> tuple[Point, Point]:
    point, inputs = primals
    gradient = jax.grad(search.program.loss)
    slope, push = jax.jvp(partial(gradient, point), (inputs,), (tangents[1],))
    moving = search.terrain(inputs, False).moving(Visit(point, jnp.zeros(()), slope))
    return point, -solve_among(moving, jax.jacfwd(gradient)(point, inputs), push)


def _inputs(net: Trainable, program: Program, returns: Array, covariates: Covariates, scale: Array) -> Inputs:
    spec, design, seen = program.spec, net._design, ~jnp.isnan(returns)
    scaled = jnp.where(seen, jnp.where(seen, returns, 0) / scale, jnp.nan)
    terms: dict[str, Any] = dict(terms_of(spec, net._prior, 1.0 if design.prior is None else scale))
    if design.prior is None and "mu" in terms:
        values = jax.lax.stop_gradient(scaled)
        surprised = is_surprising(net._prior["mu"], jnp.nanmean(values), jnp.nanvar(values) / seen.sum())
        terms["mu"] = jnp.where(surprised, np.array([0, np.inf]), terms["mu"])
    covariates = standardised(covariates, scale)._replace(unit=jnp.full(len(returns), scale) if spec.factors else None)
    fixed = spec.rescaled(dict(design.fixed), 1 / scale)
    return jax.tree.map(jnp.asarray, Inputs(scaled, fixed, design.tick and design.tick / scale, terms, covariates))


def _starts(net: Trainable, program: Program, inputs: Inputs, scale: Array, count: int) -> Float[Array, "count n"]:
    spec, params = program.spec, net.params
    size = jnp.where(jnp.abs(jnp.log(params["sigma"] / scale)) > np.log(_OTHER_UNITS), params["sigma"], scale)
    own = coordinates.encode(spec, spec.rescaled(params, 1 / size) | dict(inputs.fixed), jnp)

    returns, kept = inputs.returns, {name: params[name] for name in spec.factors.starts}
    sizes = log_variance_of(jnp.abs(returns), jnp)
    moments = Moments({"mu": jnp.nanmean(returns)} | kept, 1.0, sizes, jnp.isfinite(returns).sum())
    further = np.exp(np.random.default_rng(0).uniform((-3, -2, -0.6), (1, 2, 0), (_MOST_STARTS, 3)))
    cascades = Cascade(*jnp.asarray(np.vstack([CASCADES, further])[: count - 1].T))
    placed = jax.vmap(lambda each: coordinates.encode(spec, guess(spec, inputs.fixed, moments, each, jnp), jnp))
    return jnp.vstack([own, placed(cascades)])


@partial(jax.jit, static_argnums=(0, 1))
def _maximize(search: _Search, count: int, net: Trainable, returns: Array, covariates: Covariates) -> Maximum:
    program, seen = search.program, ~jnp.isnan(returns)
    scale = jnp.sqrt(jnp.sum(jnp.where(seen, returns, 0) ** 2) / seen.sum())
    is_usable = (seen.sum() >= FEWEST_RETURNS) & (jnp.nanmax(returns) > jnp.nanmin(returns)) & jnp.isfinite(scale)
    inputs = _inputs(net, program, returns, covariates, scale)

    held_net, held_inputs, held_scale = jax.lax.stop_gradient((net, inputs, scale))
    starts = jnp.where(is_usable, _starts(held_net, program, held_inputs, held_scale, count), jnp.nan)
    if jax.default_backend() == "cpu":
        point, converged, steps = sealed_call(search, (starts[0], is_usable, jnp.int32(0)), starts, held_inputs)
    else:
        point, converged, steps = search(starts, held_inputs)

    spec, point = program.spec, _stationary(search, point, inputs)
    params = coordinates.decode(spec, point, inputs.fixed, jnp)
    found = net._at(spec.rescaled(params, scale), dict(zip(spec.coordinates, point, strict=True)).get("gamma_k"))
    total = jnp.where(is_usable, loglik(found.model, returns, program.kernel.name, covariates), jnp.nan)
    in_reach = jnp.abs(jnp.log(found.params["sigma"] / scale / params["sigma"])) < 0.01
    return Maximum(found, total, converged & in_reach & jnp.isfinite(total), steps)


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
    starts : int, default 8
        Those after the first are placed from the returns. With more than one, it also hops between modes.
    inputs : pytree, optional
        What the model's factors read, with a row per return.

    Returns
    -------
    Maximum
        With `trainable`, `loglik`, `converged` and `steps`. A traced series that cannot be fitted gives NaN, and
        `converged` false. Derivatives in the returns and inputs come from the implicit function theorem.
    """
    check_type("net", net, Trainable, "a jaxmsm.Trainable")
    model, chosen = net.model, choose_optimizer(optimizer)
    if not isinstance(chosen, LBFGS) and not hasattr(chosen, "transformation"):
        raise InputError(f"maximize takes 'lbfgs', 'adam' or an Optax transformation; {optimizer!r} needs fit.")
    series = check_returns(model, returns)
    if (known := concrete(series)) is not None:
        usable_scale(known.astype(float), True)
    spec = replace(net._design.spec, factors=blank_template(net._factors.opened()))
    if not spec.coordinates:
        raise InputError("Every parameter is fixed, so there is nothing to maximise; use loglik, or evaluate.")
    kernel = filter_for(model, method)
    search = _Search(Program(spec, kernel), chosen)
    return _maximize(
        search, check_count("starts", starts, 1, _MOST_STARTS), net, series, as_covariates(inputs, len(series))
    )
