"""Move several series' models along their returns together, and forecast from them, by mapping one series' programs.

Every array of the origins here has a leading axis of series.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.backends.shapes import in_blocks, scan_first
from jaxmsm.filters.base import Belief, Filter, as_batch
from jaxmsm.inference.beliefs import State, advance, block_length, predictive_of_steps, stationary_state
from jaxmsm.inference.variance import ByOrigin, Origin, forecast_states, variance_step
from jaxmsm.model.covariates import Covariates, Sample
from jaxmsm.model.mixture import Mixture
from jaxmsm.model.msm import MSM
from jaxmsm.model.state_space import in_numpy

# The most series in a call, and the most numbers in their beliefs over a block of steps.
_WIDEST, _BELIEF_NUMBERS = 8, 2**21


def width_for(filter: Filter) -> int:
    """Choose the number of series in every call. It ignores the panel's size, so that one program serves them all."""
    return max(1, min(_WIDEST, _BELIEF_NUMBERS // (filter.size * block_length(filter))))


def stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def unstacked(tree: PyTree, count: int) -> list[PyTree]:
    leaves, structure = jax.tree.flatten(in_numpy(tree))
    return [jax.tree.unflatten(structure, [leaf[series, ...] for leaf in leaves]) for series in range(count)]


@quick_jit(0)
def _stationary(filter: Filter, models: MSM) -> State:
    return jax.vmap(partial(stationary_state, filter))(models)


def started(filter: Filter, models: MSM) -> Origin:
    """Build the origins before any return."""
    return Origin(models, _stationary(filter, models))


def _advanced(model: MSM, state: State, block: Sample, count: Array) -> tuple[State, tuple[Belief, PyTree]]:
    later, steps = advance(model, state, block.returns, block.covariates, jnp.maximum(count, 1))
    later = jax.tree.map(partial(jnp.where, count > 0), later, state)
    return later, (steps.posterior, forecast_states(model, steps.known.observation_states))


_with_each_origin = quick_jit()(jax.vmap(_advanced))
_to_the_end = quick_jit()(jax.vmap(lambda *arguments: _advanced(*arguments)[0]))


def _blocks(filter: Filter, samples: Sequence[Sample]) -> Iterator[tuple[Sample, Int[np.ndarray, " series"]]]:
    """Cut the samples into blocks of steps, each with every series' number of steps that are not padding."""
    size, lengths = block_length(filter), np.array([len(sample) for sample in samples])
    # The spacing of the dates is static in a sample, and would be compiled for.
    whole = replace(Sample.stack(samples, size * -(-lengths.max() // size)), days=1.0)
    for first in range(0, lengths.max(), size):
        yield jax.tree.map(itemgetter(np.s_[:, first : first + size]), whole), np.clip(lengths - first, 0, size)


def after(origins: Origin, samples: Sequence[Sample]) -> Origin:
    """Filter each series' sample, and return the origins at their ends."""
    models, state = origins
    for block, counts in _blocks(state.filter, samples):
        state = _to_the_end(models, state, block, counts)
    return Origin(models, state)


@quick_jit(0)
def _steps_ahead(filter: Filter, models: MSM, beliefs: Belief, count: Array, states: PyTree, rows: PyTree) -> PyTree:
    def own(model: MSM, beliefs: Belief, states: PyTree, ahead: Covariates) -> tuple[PyTree, Array]:
        states, (plain, effects) = scan_first(count, variance_step(filter, model, beliefs), states, (rows[0], ahead))
        return states, plain * effects

    return jax.vmap(own, (0, 0, 0, 1), (0, 1))(models, beliefs, states, rows[1])


def _in_closed_form(
    origins: Origin, at_origins: tuple[Belief, PyTree], horizon: int, ahead: Covariates
) -> Float[np.ndarray, "series origins horizon"]:
    beliefs, states = at_origins
    rows = np.arange(1, horizon + 1), jax.tree.map(lambda leaf: np.moveaxis(leaf, 2, 0), ahead)
    blocks = in_blocks(partial(_steps_ahead, origins.state.filter, origins.model, beliefs), states, rows)
    return np.moveaxis(np.concatenate(list(blocks)), 0, 2)


@quick_jit()
@jax.vmap
def _as_only_origin(model: MSM, state: State) -> tuple[Belief, PyTree]:
    return as_batch(state.belief), forecast_states(model, jax.tree.map(lambda x: x[None], state.observation_state))


def variances_from_end(origins: Origin, horizon: int, aheads: Sequence[Covariates]) -> list[ByOrigin]:
    """Forecast each series' variances from its origin, where they have a closed form."""
    windows = jax.tree.map(lambda leaf: leaf[:, None], stacked(aheads))
    return list(_in_closed_form(origins, _as_only_origin(*origins), horizon, windows))


def variances_from_each(
    origins: Origin, samples: Sequence[Sample], horizon: int, aheads: Sequence[Covariates]
) -> list[ByOrigin]:
    """Do as `from_every_origin` does for each series, where the forecasts have a closed form."""
    (models, state), parts = origins, []
    size = block_length(state.filter)
    for number, (block, counts) in enumerate(_blocks(state.filter, samples)):
        state, at_origins = _with_each_origin(models, state, block, counts)
        rows = [np.minimum(number * size + np.arange(size), len(sample) - 1) for sample in samples]
        windows = stacked([jax.tree.map(itemgetter(own), ahead) for own, ahead in zip(rows, aheads, strict=True)])
        parts.append(_in_closed_form(origins, at_origins, horizon, windows))
    return [table[: len(sample)] for table, sample in zip(np.concatenate(parts, 1), samples, strict=True)]


@quick_jit()
@jax.vmap
def _next(model: MSM, state: State, step: Sample) -> Mixture:
    steps = advance(model, state, step.returns, step.covariates, 1)[1]
    return predictive_of_steps(state.filter, model, steps)


def next_distributions(origins: Origin, aheads: Sequence[Covariates]) -> Mixture:
    """Give the predictive distribution of each series' next return, a row for each. `aheads` are `to_come`."""
    steps: Any = stacked([Sample(np.full(1, np.nan), ahead)[:1] for ahead in aheads])
    found = in_numpy(_next(*origins, steps))
    density = jax.tree.map(lambda values: values[:, None], found.density)
    return Mixture(found.weights[:, 0], found.scales[:, 0], found.centre[:, 0], density)
