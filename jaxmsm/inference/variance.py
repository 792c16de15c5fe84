"""Move a model along a series, simulate its futures, and forecast the variance and the mean of its returns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.arguments import check_count, check_flag, checks_keywords
from jaxmsm.backends.compiling import jit_by_size, quick_jit
from jaxmsm.backends.shapes import BLOCK, Step, in_blocks, scan_first
from jaxmsm.filters.base import Belief, Filter, PerMember, as_batch, only_member
from jaxmsm.inference.beliefs import State, Steps, advance, block_length, stationary_state
from jaxmsm.inference.online import check_state
from jaxmsm.limits import MAX_HORIZON, MAX_PATHS, check_result_size, check_simulation
from jaxmsm.model.covariates import REGRESSORS, Covariates, Sample, as_covariates
from jaxmsm.model.factors import Effect, Factor, checked_level
from jaxmsm.model.msm import MSM
from jaxmsm.model.observation import ObservationState, Paths, advance_paths, drift, start_paths, to_come
from jaxmsm.model.simulation import with_flagged_derivative
from jaxmsm.model.state_space import in_numpy, range_check, slowest_first

# Array sizes: the largest simulation that runs unbatched, one batch of a larger one, and one block of results.
_AT_ONCE, _BATCH_NUMBERS, _BLOCK_NUMBERS = 2**21, 2**18, 2**19

ByOrigin = Float[np.ndarray, "origins horizon"]
_FEW_ORIGINS = 32
# The steps after which a factor's forecast has settled, unless its half-life is thousands of steps.
_SETTLING_STEPS = 2**14
# The simulated paths of a variance forecast and of a risk, by default.
FORECAST_PATHS, RISK_PATHS = 2000, 100_000


_stationary_state, _filter_block = quick_jit(0)(stationary_state), quick_jit()(advance)


class Origin(NamedTuple):
    """A forecast origin is a model together with its filter's state at one date.

    It moves along a series in blocks of a fixed length, so one compiled program serves every series, and the cost of
    new returns does not depend on the length of the history.
    """

    model: Any  # of one series, or of a pair
    state: State

    @classmethod
    def start(cls, filter: Filter, model: Any) -> Self:
        """Build the origin before any return."""
        return cls(model, _stationary_state(filter, model))

    def blocks(self, sample: Sample) -> Iterator[tuple[Steps, int, State]]:
        """Yield each block's results, its number of steps that are not padding, and the state after them."""
        state, size = self.state, block_length(self.state.filter)
        for first in range(0, len(sample), size):
            filled = sample[first : first + size].padded(size)
            count = min(size, len(sample) - first)
            state, steps = _filter_block(self.model, state, filled.returns, filled.covariates, count)
            yield steps, count, state

    def after(self, sample: Sample) -> tuple[Self, float]:
        """Filter the sample, and return the origin at its end and its log-likelihood."""
        loglik, state = 0.0, self.state
        for steps, _, state in self.blocks(sample):  # noqa: B007
            loglik += np.sum(np.asarray(steps.loglik))
        return self._replace(state=state), float(loglik)

    def table(self, summarise: Callable[[Filter, Any, Steps], PyTree], sample: Sample) -> PyTree:
        """Summarise every block and join the results along time, which must be the first axis of each summary."""
        filter = self.state.filter
        parts = [jax.tree.map(np.asarray, summarise(filter, self.model, steps)) for steps, *_ in self.blocks(sample)]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(sample)], *parts)


class Futures(NamedTuple):
    """This holds some consecutive steps of every simulated path."""

    cumulative: Float[Array | np.ndarray, "steps paths"]  # the sum of the returns so far
    multipliers: Float[Array | np.ndarray, "steps 2"]  # summed over the paths: with the factors, and without


_Carry = tuple[Paths, Float[Array, " paths"]]


def draw_paths(paths: int, state: State, key: PRNGKeyArray) -> Paths:
    return start_paths(state.filter.sample(state.belief, jax.random.fold_in(key, 0), paths), state.observation_state)


def in_filter_order(model: MSM) -> MSM:
    """Sort the model's components slowest first, which is the order of a belief."""
    return eqx.tree_at(lambda m: m.gamma, model, model.gamma[slowest_first(model)])


@jit_by_size
def _start(paths: int, state: State, key: PRNGKeyArray) -> _Carry:
    return draw_paths(paths, state, key), jnp.zeros(paths)


@jit_by_size
def _advance(
    _paths: int, model: MSM, key: PRNGKeyArray, count: Array, start: _Carry, rows: tuple[Array, Covariates]
) -> tuple[_Carry, Futures]:
    model = in_filter_order(model)

    def step(before: _Carry, row: tuple[Array, Covariates]) -> tuple[_Carry, Futures]:
        paths, returns, sums = advance_paths(model, jax.random.fold_in(key, row[0]), before[0], row[1])
        cumulative = before[1] + returns
        return (paths, cumulative), Futures(cumulative, sums)

    return scan_first(count, step, start, rows)


def batches(key: PRNGKeyArray, paths: int, numbers: int) -> Iterator[tuple[PRNGKeyArray, int]]:
    """Split the paths into equal batches, rounding up, and yield each one's key and size.

    `numbers` is the number of values that one path stores.
    """
    count = 1 if paths * numbers <= _AT_ONCE else math.ceil(paths * numbers / _BATCH_NUMBERS)
    for batch in range(count):
        yield jax.random.fold_in(key, 2**31 + batch) if batch else key, math.ceil(paths / count)


def check_paths(origin: Origin, paths: int, horizon: int) -> int:
    """Refuse a simulation that is too large, and else count the numbers that one path carries from step to step."""
    carried = sum(leaf.size for leaf in jax.tree.leaves(origin.state.observation_state))
    check_simulation(paths, horizon, origin.model.k + 8 * (carried + 1))
    return int(origin.model.k + carried)


def simulate_ahead(
    origins: Sequence[Origin], key: PRNGKeyArray, horizon: int, ahead: Covariates, paths: int
) -> Iterator[Futures]:
    """Simulate `paths` paths from each origin, in blocks of steps. `ahead` has a row for each step.

    The random numbers of a step do not depend on the horizon, so a longer run extends a shorter one.
    """
    total = paths * len(origins)
    numbers = check_paths(origins[0], total, horizon)
    block = int(np.clip(_BLOCK_NUMBERS // total, 1, BLOCK))

    def run(model: MSM, state: State, key: PRNGKeyArray) -> Iterator[Iterator[Futures]]:
        inputs = np.arange(1, horizon + 1), ahead
        for own_key, size in batches(key, paths, numbers):
            advance = partial(_advance, size, model, own_key)
            yield in_blocks(advance, _start(size, state, own_key), inputs, block)

    def joined(parts: Sequence[Futures]) -> Futures:
        cumulative = np.hstack([part.cumulative for part in parts])
        return Futures(cumulative[:, :total], np.sum([part.multipliers for part in parts], axis=0))

    keys = jax.random.split(key, len(origins)) if len(origins) > 1 else [key]
    runs = [steps for origin, own in zip(origins, keys, strict=True) for steps in run(*origin, own)]
    return map(joined, zip(*runs, strict=True))


def cumulative_returns(
    origins: Sequence[Origin], key: PRNGKeyArray, horizon: int, ahead: Covariates, paths: int
) -> Iterator[Float[np.ndarray, " paths"]]:
    """Yield each simulated path's cumulative return after 1, 2, ... steps."""
    blocks = simulate_ahead(origins, key, horizon, ahead, paths)
    return (np.asarray(row) for steps in blocks for row in steps.cumulative)


@dataclass(frozen=True)
class ForecastOptions:
    """These options set a forecast's horizon, and its simulation where there is no closed form."""

    horizon: int
    paths: int
    seed: int

    def __post_init__(self) -> None:
        check_count("horizon", self.horizon, 1, MAX_HORIZON)
        check_count("paths", self.paths, 100, MAX_PATHS)
        check_count("seed", self.seed, 0, 2**31 - 1)


def _has_closed_form(model: MSM) -> bool:
    kinds = [type(factor) for factor in model.factors]
    return all(hasattr(kind, "forecaster") or kind.init is Factor.init for kind in kinds)


def is_simulated(model: MSM, horizon: int) -> bool:
    return horizon > 1 and not _has_closed_form(model)


def forecast_states(model: MSM, observation_states: ObservationState) -> tuple[tuple[PyTree, ...], Array]:
    """Build each factor's forecast state, and a zero covariance for each pair of factors."""
    own = zip(model.factors, observation_states.factors, strict=True)
    count = len(model.factors)
    states = tuple(factor.outlook(state) if hasattr(factor, "outlook") else state for factor, state in own)
    return states, jnp.zeros((len(observation_states.lags), count * (count - 1) // 2))


def expected_multipliers(model: MSM, steps: Array) -> Float[Array, "*steps k D"]:
    """Forecast each component from each of its values, slowest first.

    E[prod M_l at t+h] = E[prod (rho_l^h M_l + (1 - rho_l^h) E M)], with rho = 1 - gamma.
    """
    gamma, steps, mean = model.gamma[slowest_first(model)], steps[..., None], model.probs @ model.m
    # A rate of one has no logarithm, but has a derivative at the first step.
    is_certain = gamma == 1
    decayed = jnp.exp(steps * jnp.log1p(-jnp.where(is_certain, 0, gamma)))
    persistence = jnp.where(is_certain, (1 - gamma) * (steps == 1), decayed)
    return mean + persistence[..., None] * (model.m - mean)


def variance_step(filter: Filter, model: MSM, beliefs: Belief) -> Step:
    """Build the scan step that forecasts the variance without the factors, and the factors' effect on it."""
    with_effect = effect_step(model)

    def step(carry: tuple[PyTree, Array], row: tuple[Array, Covariates]) -> tuple[PyTree, tuple[PerMember, PerMember]]:
        plain = filter.expect_product(beliefs, as_batch(expected_multipliers(model, row[0])))
        carry, effect = with_effect(carry, (plain, row[1]))
        return carry, (model.sigma**2 * plain, effect)

    return step


def effect_step(model: MSM) -> Step:
    """Build the scan step that forecasts the factors' effect, from the expected product of the multipliers.

    For a factor with a state but no closed form, only the first step is correct.
    """
    forecasters = [factor.forecaster(model) if hasattr(factor, "forecaster") else None for factor in model.factors]

    def step(carry: tuple[PyTree, Array], row: tuple[Array, Covariates]) -> tuple[PyTree, PerMember]:
        (states, covariances), plain = carry, row[0]
        later, effects = [], []
        for factor, forecaster, state in zip(model.factors, forecasters, states, strict=True):
            if forecaster is None:
                level = jax.vmap(partial(checked_level, factor), axis_size=len(plain))
                effect = Effect(level(state, factor.select(row[1])))
            else:
                state, effect = forecaster(state, plain)
            later.append(state)
            effects.append(Effect(*effect))

        log_effect = sum(effect.log_mean for effect in effects) + covariances.sum(1)
        for pair, (a, b) in enumerate(combinations(effects, 2)):
            covariance = a.persistence * b.persistence * covariances[:, pair] + a.loading * b.loading
            covariances = covariances.at[:, pair].set(covariance)
        return (tuple(later), covariances), jnp.exp(log_effect)

    return step


_forecast_states = quick_jit()(forecast_states)


@quick_jit(0)
def _steps_ahead(
    filter: Filter, model: MSM, beliefs: Belief, count: Array, states_ahead: PyTree, rows: PyTree
) -> PyTree:
    return scan_first(count, variance_step(filter, model, beliefs), states_ahead, rows)


def _simulated_effect(origin: Origin, options: ForecastOptions, ahead: Covariates) -> Float[np.ndarray, " horizon"]:
    """Simulate the factors' effect on the variance, as a ratio on the same paths, so most of the noise cancels.

    Origins share their random numbers, which makes a forecast independent of what else was asked for.
    """
    if (regression := origin.model.regression) is not None:
        # The mean has no effect on a factor.
        ahead = ahead.with_data(REGRESSORS, np.zeros((options.horizon, len(regression.beta))))
    blocks = simulate_ahead([origin], jax.random.key(options.seed), options.horizon, ahead, options.paths)
    with_factors, without = np.vstack([steps.multipliers for steps in blocks]).T
    return with_factors / without


def _rows(tree: PyTree, rows: Any, axis: int = 0) -> PyTree:
    def chosen(leaf: Any) -> np.ndarray:
        return np.asarray(leaf)[(slice(None),) * (axis % np.ndim(leaf)) + (rows,)]

    return jax.tree.map(chosen, tree)


def from_origin(origin: Origin, options: ForecastOptions, ahead: Covariates) -> Float[np.ndarray, "1 horizon"]:
    """Forecast the variance at each horizon from one origin."""
    model, state = origin
    observation_states, windows = jax.tree.map(lambda leaf: np.asarray(leaf)[None], (state.observation_state, ahead))
    beliefs = as_batch(in_numpy(state.belief))
    states_ahead = _forecast_states(model, observation_states)
    plain, effects = _in_closed_form(origin, beliefs, states_ahead, options.horizon, windows)
    return plain * (_simulated_effect(origin, options, ahead) if is_simulated(model, options.horizon) else effects)


def from_every_origin(start: Origin, sample: Sample, options: ForecastOptions, ahead: Covariates) -> ByOrigin:
    """Forecast the variance from every date of a sample. Row t uses the returns up to and including t.

    The first axis of `ahead` is the origin, and the second is the step.
    """
    check_result_size("The forecasts", len(sample) * options.horizon, "Use a later start or a shorter horizon.")
    simulated = is_simulated(start.model, options.horizon)
    table = np.empty((len(sample), options.horizon))
    done = 0
    # A few origins go in narrow groups, so that little is spent on a block's padding.
    width = _FEW_ORIGINS if len(sample) <= 4 * _FEW_ORIGINS else block_length(start.state.filter)
    for steps, count, _ in start.blocks(sample):
        beliefs, observation_states = in_numpy((steps.posterior, steps.known.observation_states))
        states_ahead = in_numpy(_forecast_states(start.model, observation_states))
        for first in range(0, count, width):
            group = np.minimum(first + np.arange(width), count - 1)
            own = _rows(beliefs, group, -1), _rows(states_ahead, group), options.horizon, _rows(ahead, done + group)
            plain, effects = _in_closed_form(start, *own)
            table[done + group] = plain if simulated else plain * effects

        for row in range(count) if simulated else ():
            state = State(_rows(beliefs, row, -1), _rows(observation_states, row), start.state.filter)
            table[done + row] *= _simulated_effect(Origin(start.model, state), options, _rows(ahead, done + row))
        done += count
    return table


def _in_closed_form(
    origin: Origin, beliefs: Belief, states_ahead: PyTree, horizon: int, ahead: Covariates
) -> list[ByOrigin]:
    """Compute the variance forecasts without the factors, and the factors' effects on them."""
    rows = np.arange(1, horizon + 1), jax.tree.map(lambda leaf: leaf.swapaxes(0, 1), ahead)
    blocks = in_blocks(partial(_steps_ahead, origin.state.filter, origin.model, beliefs), states_ahead, rows)
    return [np.vstack(parts).T for parts in zip(*blocks, strict=True)]


@checks_keywords
def variance_ahead(
    model: MSM,
    state: State,
    horizon: int = 1,
    inputs: PyTree = None,
    *,
    paths: int = 2000,
    seed: int = 0,
    hold_path: bool = False,
) -> Float[Array, " horizon"]:
    """Forecast the variance of each of the next returns about its conditional mean, in pure JAX.

    Parameters
    ----------
    model : MSM
        The model, which must have a constant `mu`.
    state : State
        The state from `initial_state`, `step` or `filter`.
    horizon : int, default 1
        The number of steps.
    inputs : pytree, optional
        The data that the model's factors read, with a row for each step ahead.
    paths, seed : int
        The number of paths and the seed, for a factor that has a state but no closed form. Its effect is simulated.
    hold_path : bool, default False
        Whether you accept that the gradient of a simulated effect holds the switches fixed, which can bias it by a
        fifth. If not, one in the rates, the probabilities or the state's distribution gives a warning.

    Returns
    -------
    jax.Array
        The variances, of shape (horizon,), in the returns' units squared.
    """
    options = ForecastOptions(horizon, paths, seed)
    model, state = check_state(model, state)
    variances = _variance_ahead(options, model, state, to_come(model, as_covariates(inputs, horizon), horizon))
    is_flagged = not check_flag("hold_path", hold_path) and is_simulated(model, horizon)
    return with_flagged_derivative(variances, model, state.belief) if is_flagged else variances


@partial(jax.jit, static_argnums=0)
def _variance_ahead(options: ForecastOptions, model: MSM, state: State, ahead: Covariates) -> Float[Array, " horizon"]:
    steps = jnp.arange(1, options.horizon + 1)
    states_ahead = forecast_states(model, jax.tree.map(lambda leaf: leaf[None], state.observation_state))
    step = variance_step(state.filter, model, as_batch(state.belief))
    rows = steps, jax.tree.map(lambda leaf: leaf[:, None], ahead)
    plain, effect = only_member(jax.lax.scan(step, states_ahead, rows)[1])
    if is_simulated(model, options.horizon):
        effect = traced_effect(options, model, state, ahead)
    return plain * effect + range_check(model)


def traced_effect(options: ForecastOptions, model: MSM, state: State, ahead: Covariates) -> Float[Array, " horizon"]:
    """Simulate the factors' effect on the variance, in pure JAX."""
    key, ordered = jax.random.key(options.seed), in_filter_order(model)

    def advance(paths: Paths, row: tuple[Array, Covariates]) -> tuple[Paths, Array]:
        paths, _, sums = advance_paths(ordered, jax.random.fold_in(key, row[0]), paths, row[1])
        return paths, sums[0] / sums[1]

    steps = jnp.arange(1, options.horizon + 1)
    return jax.lax.scan(advance, draw_paths(options.paths, state, key), (steps, ahead))[1]


def limit_of_forecasts(model: MSM) -> float:
    """Compute the variance that forecasts tend to, before any factor that reads data.

    It follows a factor's closed form if it can, which is far quicker than the simulation in `unconditional_variance`.
    """
    factors = [factor for factor in model.factors if factor.data_adapter() is None]
    if len(factors) == 1 and hasattr(factors[0], "forecaster") and hasattr(factors[0], "outlook"):
        return float(_settled_variance(model, factors[0]))
    return float(model.unconditional_variance)


@quick_jit()
def _settled_variance(model: MSM, factor: Any) -> Float[Array, ""]:
    plain, step = (model.probs @ model.m)[None] ** model.k, factor.forecaster(model)
    start = factor.outlook(jax.tree.map(lambda leaf: leaf[None], factor.init()))
    settled = jax.lax.fori_loop(0, _SETTLING_STEPS, lambda _, state: step(state, plain)[0], start)
    return (model.sigma**2 * plain * jnp.exp(Effect(*step(settled, plain)[1]).log_mean))[0]


class Moments(NamedTuple):
    mean: ByOrigin
    variance: ByOrigin
    cumulative_variance: ByOrigin


def moments_ahead(
    model: MSM,
    variance: ByOrigin,
    returns: Float[np.ndarray, " T"],
    regressors: Float[Array | np.ndarray, "steps P"] | None,
) -> Moments:
    """Forecast the mean, variance and cumulative variance of the returns, allowing for any autoregression.

    The last origin is the date of the last return. `regressors` start at the step after the first origin.
    """
    origins, horizon = variance.shape
    mean = sliding_window_view(np.broadcast_to(drift(in_numpy(model), regressors), origins + horizon - 1), horizon)
    if model.regression is None or not (lags := len(model.regression.ar)):
        return Moments(mean, variance, variance.cumsum(1))
    ar = np.asarray(model.regression.ar)
    history = np.pad(np.nan_to_num(returns), (lags, 0))
    path = np.hstack([sliding_window_view(history, lags)[-origins:], mean])
    for step in range(horizon):
        path[:, lags + step] += path[:, step : lags + step] @ ar[::-1]
    response = scipy.signal.lfilter([1], [1, *-ar], np.eye(1, horizon))
    variances = (scipy.signal.convolve(variance, effect**2)[:, :horizon] for effect in (response, response.cumsum(1)))
    return Moments(path[:, lags:], *variances)


def mixed_moments(draws: Sequence[Moments]) -> Moments:
    """Compute the moments of an equal mixture of forecasts, whose variance includes that of their means."""
    means, variances, cumulative = (np.array(part) for part in zip(*draws, strict=True))
    return Moments(means.mean(0), variances.mean(0) + means.var(0), cumulative.mean(0) + means.cumsum(-1).var(0))
