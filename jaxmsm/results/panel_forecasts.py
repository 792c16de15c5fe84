"""Forecast the variances and the risk of many fits, in batches on every core.

A batch maps one series' programs, so every array of its origin has a leading axis of series.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int, PyTree

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.backends.devices import in_float64
from jaxmsm.backends.shapes import in_blocks, scan_first
from jaxmsm.data.calendar import position_of
from jaxmsm.errors import InputError
from jaxmsm.filters.base import Belief, Filter, as_batch
from jaxmsm.fitting.estimates import Estimate
from jaxmsm.fitting.scheduler import on_every_core
from jaxmsm.fitting.structure import Structure
from jaxmsm.inference.beliefs import State, advance, block_length, predictive_of_steps, stationary_state
from jaxmsm.inference.risk import Position, later_tails, tail_of
from jaxmsm.inference.variance import (
    ByOrigin,
    ForecastOptions,
    Moments,
    Origin,
    forecast_states,
    from_every_origin,
    from_origin,
    is_simulated,
    moments_ahead,
    variance_step,
)
from jaxmsm.limits import check_result_size
from jaxmsm.model.covariates import Covariates, Sample
from jaxmsm.model.mixture import Mixture
from jaxmsm.model.msm import MSM
from jaxmsm.model.observation import to_come
from jaxmsm.model.state_space import in_numpy
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.forecasts import Forecast, as_forecast, known_from

T = TypeVar("T")
Fits = Mapping[Hashable, Fitted]

# The most series in a call, and the most numbers in their beliefs over a block of steps.
_WIDEST, _BELIEF_NUMBERS = 8, 2**21


class Stretch(NamedTuple):
    """This asks for a model's forecasts from each date of a sample, from the position `first` on."""

    estimate: Estimate
    sample: Sample
    first: int
    known: Covariates  # of the steps ahead, with axes of origins and of steps
    regressors: Float[np.ndarray, "steps P"] | None  # from the step after the first origin


class Ahead(NamedTuple):
    """These are one series' forecasts, before they are put in tables."""

    moments: Moments
    origins: pd.Index
    is_simulated: bool


def _width_for(filter: Filter) -> int:
    """Choose the number of series in every call. It ignores the panel's size, so that one program serves them all."""
    return max(1, min(_WIDEST, _BELIEF_NUMBERS // (filter.size * block_length(filter))))


def _stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.array(leaves), *trees)


def _unstacked(tree: PyTree, count: int) -> list[PyTree]:
    leaves, structure = jax.tree.flatten(in_numpy(tree))
    return [jax.tree.unflatten(structure, [leaf[series, ...] for leaf in leaves]) for series in range(count)]


@quick_jit(0)
def _stationary(filter: Filter, models: MSM) -> State:
    return jax.vmap(partial(stationary_state, filter))(models)


def _started(filter: Filter, models: MSM) -> Origin:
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


def _after(origins: Origin, samples: Sequence[Sample]) -> Origin:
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


def _variances_from_end(origins: Origin, horizon: int, aheads: Sequence[Covariates]) -> list[ByOrigin]:
    """Forecast each series' variances from its origin, where they have a closed form."""
    windows = jax.tree.map(lambda leaf: leaf[:, None], _stacked(aheads))
    return list(_in_closed_form(origins, _as_only_origin(*origins), horizon, windows))


def _variances_from_each(
    origins: Origin, samples: Sequence[Sample], horizon: int, aheads: Sequence[Covariates]
) -> list[ByOrigin]:
    """Do as `from_every_origin` does for each series, where the forecasts have a closed form."""
    (models, state), parts = origins, []
    size = block_length(state.filter)
    for number, (block, counts) in enumerate(_blocks(state.filter, samples)):
        state, at_origins = _with_each_origin(models, state, block, counts)
        rows = [np.minimum(number * size + np.arange(size), len(sample) - 1) for sample in samples]
        windows = _stacked([jax.tree.map(itemgetter(own), ahead) for own, ahead in zip(rows, aheads, strict=True)])
        parts.append(_in_closed_form(origins, at_origins, horizon, windows))
    return [table[: len(sample)] for table, sample in zip(np.concatenate(parts, 1), samples, strict=True)]


@quick_jit()
@jax.vmap
def _next(model: MSM, state: State, step: Sample) -> Mixture:
    steps = advance(model, state, step.returns, step.covariates, 1)[1]
    return predictive_of_steps(state.filter, model, steps)


def _next_distributions(origins: Origin, aheads: Sequence[Covariates]) -> Mixture:
    """Give the predictive distribution of each series' next return, a row for each. `aheads` are `to_come`."""
    steps: Any = _stacked([Sample(np.full(1, np.nan), ahead)[:1] for ahead in aheads])
    found = in_numpy(_next(*origins, steps))
    density = jax.tree.map(lambda values: values[:, None], found.density)
    return Mixture(found.weights[:, 0], found.scales[:, 0], found.centre[:, 0], density)


@quick_jit(0, 1)
def _models(structure: Structure, skips_zeros: bool, params: dict[str, Array]) -> MSM:
    return jax.vmap(lambda own: replace(structure.model(own), skips_zeros=skips_zeros))(params)


def _models_of(estimates: Sequence[Estimate]) -> MSM:
    params = _stacked([each.params | each.zeros.fixed for each in estimates])
    return _models(estimates[0].structure, estimates[0].zeros.policy == "missing", params)


def _batches(estimates: Sequence[Estimate], forms: Sequence[Hashable], sizes: Sequence[int]) -> list[list[int]]:
    """Group the positions of models that can share a call, those of like sizes together. The last fills a batch."""
    groups = defaultdict(list)
    for position in np.argsort(sizes, kind="stable").tolist():
        each = estimates[position]
        groups[each.structure, each.method, each.zeros.policy, forms[position]].append(position)
    batches = []
    for members in groups.values():
        width = _width_for(estimates[members[0]].filter)
        members += members[-1:] * (-len(members) % width)
        batches += [members[first : first + width] for first in range(0, len(members), width)]
    return batches


def _by_position(batches: Sequence[Sequence[int]], work: Callable[[int], Sequence[T]]) -> list[T]:
    """Do the work of each batch, which is given that batch's number, and put the answers back in order."""
    answers = zip(batches, on_every_core(in_float64(work), range(len(batches))), strict=True)
    found = {position: each for batch, own in answers for position, each in zip(batch, own, strict=False)}
    return [found[position] for position in range(len(found))]


def _real(batch: Sequence[int]) -> int:
    return len(set(batch))


def moments_from_each(stretches: Sequence[Stretch], options: ForecastOptions) -> list[tuple[Moments, bool]]:
    """Give each stretch's forecasts, and whether they were simulated."""

    def work(number: int) -> list[tuple[Moments, bool]]:
        batch = batches[number]
        own = [stretches[position] for position in batch]
        start = _started(own[0].estimate.filter, _models_of([each.estimate for each in own]))
        origins = _after(start, [each.sample[: each.first] for each in own])
        later, rows = [each.sample[each.first :] for each in own], _unstacked(origins, _real(batch))
        if simulated := is_simulated(origins.model, options.horizon):
            variances = [from_every_origin(row, later[n], options, own[n].known) for n, row in enumerate(rows)]
        else:
            variances = _variances_from_each(origins, later, options.horizon, [each.known for each in own])
        return [
            (moments_ahead(row.model, variance, each.sample.returns, each.regressors), simulated)
            for row, variance, each in zip(rows, variances, own, strict=False)
        ]

    forms = [(each.sample.form, jax.tree.structure(each.known)) for each in stretches]
    batches = _batches([each.estimate for each in stretches], forms, [len(each.sample) for each in stretches])
    return _by_position(batches, work)


class Endings:
    """These are the models of some fits with their states after the last returns, in batches."""

    def __init__(self, fits: Fits) -> None:
        self.names, self.fits = list(fits), list(fits.values())
        forms = [(fit.has_ending or fit.sample.form, *fit.history[0].columns) for fit in self.fits]
        sizes = [0 if fit.has_ending else len(fit.sample) for fit in self.fits]
        self.batches = _batches([fit.estimate for fit in self.fits], forms, sizes)
        self.origins = on_every_core(self._filtered, self.batches)

    @in_float64
    def _filtered(self, batch: list[int]) -> Origin:
        fits = [self.fits[position] for position in batch]
        models = _models_of([fit.estimate for fit in fits])
        if fits[0].has_ending:
            return in_numpy(Origin(models, _stacked([fit.ending[0].state for fit in fits])))
        return in_numpy(_after(_started(fits[0].estimate.filter, models), [fit.sample for fit in fits]))

    def _each(self, work: Callable[[list[int], Origin, list[Origin]], Sequence[T]]) -> dict[Hashable, T]:
        def of_batch(number: int) -> Sequence[T]:
            batch, origins = self.batches[number], self.origins[number]
            return work(batch, origins, _unstacked(origins, len(batch)))

        return dict(zip(self.names, _by_position(self.batches, of_batch), strict=True))

    def forecasts(self, options: ForecastOptions, aheads: Mapping[Hashable, Covariates]) -> dict[Hashable, Ahead]:
        """Forecast from each series' last date."""
        check_result_size("The forecasts", len(self.fits) * options.horizon, "Use a shorter horizon.")

        def work(batch: list[int], origins: Origin, rows: list[Origin]) -> list[Ahead]:
            own, rows = [aheads[self.names[position]] for position in batch], rows[: _real(batch)]
            if simulated := is_simulated(origins.model, options.horizon):
                variances = [from_origin(row, options, ahead) for row, ahead in zip(rows, own, strict=False)]
            else:
                variances = _variances_from_end(origins, options.horizon, own)
            recent = [self.fits[position].last_lags for position in batch]
            return [
                Ahead(moments_ahead(row.model, variance, last.returns, ahead.regressors), last.index[-1:], simulated)
                for row, variance, last, ahead in zip(rows, variances, recent, own, strict=False)
            ]

        return self._each(work)

    def risks(
        self,
        levels: Sequence[float],
        options: ForecastOptions,
        aheads: Mapping[Hashable, Covariates],
        positions: Mapping[Hashable, Position],
    ) -> dict[Hashable, Float[np.ndarray, "levels horizon 2"]]:
        """Compute each series' value at risk and expected shortfall."""

        def work(batch: list[int], origins: Origin, rows: list[Origin]) -> list[np.ndarray]:
            names = [self.names[position] for position in batch]
            steps = [to_come(row.model, aheads[name], 1) for row, name in zip(rows, names, strict=True)]
            mixture, held = _next_distributions(origins, steps), {positions[name] for name in names}
            first = {each: np.array([tail_of(mixture, alpha, each) for alpha in levels]) for each in held}
            return [
                np.hstack(
                    [
                        first[positions[name]][:, n, None],
                        later_tails([rows[n]], levels, options, aheads[name], positions[name]),
                    ]
                )
                for n, name in enumerate(names[: _real(batch)])
            ]

        return self._each(work)


def forecasts_from_each(
    fits: Fits, options: ForecastOptions, aheads: Mapping[Hashable, Covariates], start: Any
) -> dict[Hashable, Ahead]:
    """Forecast from every date from `start` on. A series that ends before it is left out, unless they all do."""
    firsts, errors = {}, []
    for name, fit in fits.items():
        try:
            firsts[name] = position_of(fit.table.index, start)
        except InputError as error:
            errors.append(error)
            firsts |= {name: 0} if isinstance(start, int | np.integer) and start < 0 else {}
    if len(errors) == len(fits) or (errors := [error for error in errors if error.__cause__]):
        raise errors[0]
    count = sum(len(fits[name].table) - first for name, first in firsts.items())
    check_result_size("The forecasts", count * options.horizon, "Use a later start or a shorter horizon.")

    stretches = [
        Stretch(fits[name].estimate, fits[name].sample, first, *known_from(fits[name], first, options, aheads[name]))
        for name, first in firsts.items()
    ]
    found = zip(firsts.items(), moments_from_each(stretches, options), strict=True)
    return {name: Ahead(own[0], fits[name].table.index[first:], own[1]) for (name, first), own in found}


def series_level(names: Sequence[Hashable]) -> pd.Index:
    return pd.Index(list(names), name="series", tupleize_cols=False)


def as_one_forecast(found: Mapping[Hashable, Ahead], steps_a_year: Mapping[Hashable, float | None]) -> Forecast:
    """Put every series' forecasts in one table, with rows by date and then by series."""
    own: list[Any] = [each.origins.to_flat_index() for each in found.values()]
    is_dated = all(isinstance(each, pd.DatetimeIndex) for each in own)
    if is_dated and len({str(each.tz) for each in own}) > 1:
        # Daily stamps name a local date, in any zone. Others are instants.
        is_daily = all(each.is_normalized for each in own)
        own = [each.tz_localize(None) if is_daily or each.tz is None else each.tz_convert("UTC") for each in own]
    labels = own[0].append(own[1:])
    # Labels such as text keep their order of appearance, which sorting would spoil.
    codes, dates = labels.factorize(sort=not pd.api.types.is_string_dtype(labels.dtype))
    series = np.arange(len(found)).repeat([len(each.origins) for each in found.values()])
    order = np.lexsort((series, codes))
    index = pd.MultiIndex([dates, series_level(list(found))], [codes[order], series[order]], names=["date", "series"])
    parts = zip(*(each.moments for each in found.values()), strict=True)
    moments = Moments._make(np.concatenate(part)[order] for part in parts)
    yearly = [steps_a_year[name] for name in found]
    annualize = None if None in yearly else np.array(yearly)[series[order], None]
    return as_forecast(moments, index, annualize, any(each.is_simulated for each in found.values()))
