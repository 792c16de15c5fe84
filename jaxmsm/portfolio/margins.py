"""Tabulate one source's distribution: of a single return at any date, and by simulation of its sums ahead."""

import math
from collections.abc import Iterator
from copy import copy
from functools import lru_cache
from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float, Int, PyTree, UInt32

from jaxmsm.backends.compiling import jit_by_size
from jaxmsm.backends.devices import cast_floats
from jaxmsm.filters.exact import KroneckerFilter
from jaxmsm.inference.beliefs import State
from jaxmsm.inference.risk import Predictions, relative_scales
from jaxmsm.inference.variance import Origin, check_paths, draw_paths, in_filter_order
from jaxmsm.model.covariates import Covariates
from jaxmsm.model.msm import MSM
from jaxmsm.model.observation import Draw, ObservationState, drift, next_return
from jaxmsm.model.state_space import in_numpy

Values = Float[np.ndarray, "*batch n"]
Bits = UInt32[Array, " paths"]

# A t's simple return has no mean, so each margin's tails are cut at this probability.
TAIL_CUTOFF = 1e-7
# The inverse hyperbolic sines of the innovations at which a density is tabulated.
_GRID, _SPACING = np.linspace(-7, 7, 561, retstep=True)
# The number of returns at which a distribution is tabulated, for many dates and for one.
_RETURNS, _FINE_RETURNS = 161, 961
_TINY = 1e-15
# A simulation interpolates its innovations between these logits. They reach beyond those of any uniform of 23 bits.
_LOGITS, _LOGIT_STEP = np.linspace(-17, 17, 1361, retstep=True)
# The steps whose innovations are quasi-random. Beyond them that gains little.
_QUASI_STEPS = 32
# The most paths in one batch, and the most numbers in their states.
_BATCH_PATHS, _BATCH_NUMBERS = 2**17, 2**21


def _logit(probs: np.ndarray) -> np.ndarray:
    probs = probs.clip(_TINY, 1 - _TINY)
    return np.log(probs / (1 - probs))


class Margin:
    """A margin holds the distribution of one series' shocks (its returns less their means) at many dates.

    They differ only in their sectors' weights and in their unit of scale. A new one has no dates until `at`.
    """

    means: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, "n S"]
    units: Float[np.ndarray, " n"]

    def __init__(self, model: MSM) -> None:
        self.model, self._scales = model, relative_scales(model)
        logits = np.maximum.accumulate(_logit(np.asarray(in_numpy(model.density).cdf(np.sinh(_GRID)))))
        self._cubics = scipy.interpolate.CubicSpline(_GRID, logits).c
        self.innovations = np.sinh(np.interp(_LOGITS, logits, _GRID))
        ends = np.sinh(np.interp(_logit(np.array([TAIL_CUTOFF, 1 - TAIL_CUTOFF])), logits, _GRID))
        self._ends = np.arcsinh(ends * self._scales.max())
        # Each sector's distribution function, by the size of the table. Every copy shares them.
        self._tables: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def at(self, predictions: Predictions, rows: Any = slice(None), multipliers: Any = 1.0) -> Self:
        """Give it the dates of some rows of the predictions, and multiply each one's shock by its multiplier."""
        other = copy(self)
        other.means = predictions.means[rows]
        other.weights = predictions.weights[rows]
        other.units = predictions.units[rows] * multipliers
        return other

    @property
    def volatility(self) -> Float[np.ndarray, " n"]:
        return self.units * np.sqrt(self.weights @ self._scales**2)

    def _pieces(self, innovations: np.ndarray) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "4 *shape"]]:
        """Place innovations on the spline of the logits: give sqrt(1 + z^2), the offset in a piece, and its cubic."""
        roots = np.sqrt(1 + innovations**2)
        # NumPy's own arcsinh takes three times as long.
        places = np.copysign(np.minimum(np.log(np.abs(innovations) + roots), _GRID[-1]), innovations)
        pieces = np.fmin((places - _GRID[0]) / _SPACING, len(_GRID) - 2).astype(np.intp)
        return roots, places - _GRID.take(pieces, mode="clip"), self._cubics.take(pieces, 1, mode="clip")

    def _innovation_cdf(self, innovations: np.ndarray) -> np.ndarray:
        _, x, (a, b, c, d) = self._pieces(innovations)
        return 1 / (1 + np.exp(-(((a * x + b) * x + c) * x + d)))

    def cdf(self, returns: Values) -> Values:
        """Compute the CDF at the returns, which include their means."""
        shocks = (returns - self.means) / self.units
        return (self.weights * self._innovation_cdf(shocks[..., None] / self._scales)).sum(-1)

    def cdf_and_log_pdf(self, shocks: Values) -> tuple[Values, Values]:
        scales = self.units[:, None] * self._scales
        roots, x, (a, b, c, d) = self._pieces(shocks[..., None] / scales)
        below = 1 / (1 + np.exp(-(((a * x + b) * x + c) * x + d)))
        densities = below * (1 - below) * ((3 * a * x + 2 * b) * x + c) / roots
        heights = np.einsum("...s,...s", self.weights / scales, densities)
        return np.einsum("...s,...s", self.weights, below), np.log(np.maximum(heights, _TINY**2))

    def shocks(self, probs: Float[np.ndarray, " K"], is_fine: bool = False) -> Float[np.ndarray, "n K"]:
        """Compute the shocks' quantiles at the given probabilities. A single date can afford a fine table."""
        if (size := _FINE_RETURNS if is_fine else _RETURNS) not in self._tables:
            grid = np.linspace(self._ends[0], self._ends[1], size)
            self._tables[size] = grid, self._innovation_cdf(np.sinh(grid) / self._scales[:, None])
        grid, by_sector = self._tables[size]
        logits = _logit(self.weights @ by_sector)
        wanted = _logit(probs).clip(logits[:, :1], logits[:, -1:])

        # Offset far apart, the rows form one rising sequence, which a single call inverts.
        offsets = -3 * np.log(_TINY) * np.arange(len(logits))[:, None]
        positions = np.interp(wanted + offsets, (logits + offsets).ravel(), np.tile(grid, len(logits)))
        growth = np.exp(positions)
        return self.units[:, None] * (growth - 1 / growth) / 2

    def sums(
        self, state: State, ahead: Covariates, horizon: int, paths: int, seed: int, dtype: Any
    ) -> Iterator[Float[np.ndarray, " paths"]]:
        """Simulate the sum of the next 1, 2, ... returns on each path. A longer run extends a shorter one.

        The paths start in proportion to the belief, and take their first innovations from Sobol's points, with a
        random digital shift. So each path is a fair draw, and together they err less than independent ones.
        """
        rng, model = np.random.default_rng(seed), self.model
        numbers = check_paths(Origin(model, state), paths, horizon)
        batches = math.ceil(paths / min(_BATCH_PATHS, _BATCH_NUMBERS / numbers))
        size = math.ceil(paths / batches)
        values = _first_values(state, size * batches, rng)
        model, observed, ahead, innovations = cast_floats(
            in_numpy((model, state.observation_state, ahead, self.innovations)), dtype
        )
        count = model.k + len(observed.factors)
        observed = jax.tree.map(lambda leaf: np.repeat(leaf[None], size, 0), observed)
        futures = [_Futures(tuple(own), observed, np.zeros(size, dtype)) for own in np.split(values, batches, 1)]
        for step in range(horizon):
            row = jax.tree.map(itemgetter(step), ahead)
            points = _sobol(size)[step] if step < _QUASI_STEPS else rng.integers(2**32, size=size, dtype=np.uint32)
            bits = points ^ rng.integers(2**32, size=(batches, 1), dtype=np.uint32)
            keys = rng.integers(2**32, size=(batches, count), dtype=np.uint32)
            with jax.enable_x64(dtype == np.float64):
                futures = [_step(size, model, innovations, row, *own) for own in zip(futures, bits, keys, strict=True)]
            yield np.concatenate([own.sums for own in futures])[:paths]


class _Futures(NamedTuple):
    values: tuple[Int[Any, " paths"], ...]  # of each component, slowest first
    observation_state: ObservationState
    sums: Float[Any, " paths"]


def _first_values(state: State, paths: int, rng: np.random.Generator) -> Int[np.ndarray, "k paths"]:
    if isinstance(state.filter, KroneckerFilter):
        return state.filter.spread(np.asarray(state.belief), rng.random(), paths)
    return np.asarray(_drawn_values(paths, state, jax.random.key(rng.integers(2**31))))


@jit_by_size
def _drawn_values(paths: int, state: State, key: Array) -> Int[Array, "k paths"]:
    return draw_paths(paths, state, key).states.T


@lru_cache(1)
def _sobol(paths: int) -> UInt32[np.ndarray, "steps paths"]:
    """List the bits of Sobol's points. Any run of them is evenly spread, as those of one first state must be."""
    points = np.empty((_QUASI_STEPS, 1 << (paths - 1).bit_length()), np.uint32)
    engine, size = scipy.stats.qmc.Sobol(_QUASI_STEPS, bits=32, seed=0), min(points.shape[1], 2**14)
    for first in range(0, paths, size):
        points[:, first : first + size] = engine.random(size).T * 2.0**32
    return points[:, :paths]


def _hashed(key: UInt32[Array, ""], paths: int) -> Bits:
    """Give each path random bits, by MurmurHash3's finaliser. JAX's own generator would take most of a step's time."""
    bits = jnp.arange(paths, dtype=np.uint32) * np.uint32(0x9E3779B9) + key
    bits = (bits ^ (bits >> 16) ^ (key * np.uint32(0x2C1B3C6D))) * np.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * np.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def _uniform(bits: Bits, kept: int) -> Float[Array, " paths"]:
    return ((bits >> (32 - kept)).astype(np.int32).astype(float) + 0.5) * 2.0**-kept


@jit_by_size
def _step(
    paths: int, model: MSM, innovations: Array, row: PyTree, before: _Futures, bits: Bits, keys: UInt32[Array, " keys"]
) -> _Futures:
    model, values, multiplier = in_filter_order(model), [], jnp.ones_like(before.sums)
    for component, value in enumerate(before.values):
        # Given a redraw, uniform / gamma is itself uniform, so one random number does both jobs.
        uniform, bounds = _uniform(_hashed(keys[component], paths), 31), model.gamma[component] * model.probs.cumsum()
        for choice in reversed(range(model.D)):
            value = jnp.where(uniform < bounds[choice], np.int8(choice), value)
        values.append(value)
        multiplier *= sum(jnp.where(value == choice, model.m[choice], 0) for choice in range(model.D))

    uniform = _uniform(bits, 23)
    place = (jnp.log(uniform / (1 - uniform)) - float(_LOGITS[0])) / float(_LOGIT_STEP)
    below = place.astype(np.int32)
    low, high = (innovations.at[below + n].get(mode="promise_in_bounds", wrap_negative_indices=False) for n in (0, 1))
    noise = tuple(
        jax.scipy.special.ndtri(_uniform(_hashed(keys[model.k + n], paths), 23)) if hasattr(factor, "draw") else None
        for n, factor in enumerate(model.factors)
    )
    draws = Draw(jnp.sqrt(multiplier), low + (place - below) * (high - low), noise)
    for_each_path = jax.vmap(next_return, (None, 0, 0, None, None))
    after, returns, _ = for_each_path(model, before.observation_state, draws, drift(model, row.regressors), row)
    return _Futures(tuple(values), after, before.sums + returns)
