"""Define a backtest's windows, a model's predictions in each, and the fitting that the baselines share."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxmsm.arguments import check_choice, check_count
from jaxmsm.errors import InputError
from jaxmsm.inference.risk import Tails, levels_for, scaled_tails, tails_of, weighted_tails
from jaxmsm.limits import MAX_HORIZON, MAX_OBSERVATIONS, MAX_PATHS, check_result_size
from jaxmsm.model.densities import Density
from jaxmsm.model.mixture import Mixture
from jaxmsm.model.state_space import in_numpy

Point = Float[np.ndarray, " n"]
# The value at risk and expected shortfall over several steps, from the evening before each date.
LaterTails = Float[np.ndarray, "n horizons levels 2"]

_SHORTEST_WINDOW = 100
_LONGEST_RISK_HORIZON = 500
# Each origin gets at least this many paths, and this many of them in the tail.
_FEWEST_PATHS, _FEWEST_IN_TAIL = 4096, 32
# The inverse hyperbolic sines of the innovations at which a distribution function is inverted.
_NODES = np.linspace(-6, 6, 961)
# The origins that share their random numbers. Others get their own, so the errors average out over a backtest.
ORIGINS_AT_ONCE = 32


class Window(NamedTuple):
    """A window that fits on returns[first:split], and then predicts returns[split:stop]."""

    first: int
    split: int
    stop: int


class Periods(NamedTuple):
    """The holding periods of more than one step whose risk is wanted, and the options of their simulation."""

    horizons: tuple[int, ...]  # rising
    levels: Float[np.ndarray, " levels"]
    paths: int  # from each origin; a power of two
    seed: tuple[int, ...]
    ar: Float[np.ndarray, " lags"] = np.zeros(0)  # the slopes of a baseline's autoregression

    @property
    def longest(self) -> int:
        return self.horizons[-1]

    @property
    def loadings(self) -> Float[np.ndarray, "horizons longest"]:
        """The weight of each step's shock in each period's sum."""
        response = scipy.signal.lfilter([1], [1, *-self.ar], np.ones(self.longest))
        return np.array([np.pad(response[:horizon][::-1], (0, self.longest - horizon)) for horizon in self.horizons])

    def reseeded(self, number: int) -> Self:
        """Give the same periods with other random numbers, which depend on `number`."""
        return self._replace(seed=(*self.seed, 1 + int(number)))

    def innovations(self, quantile: Callable[[np.ndarray], np.ndarray]) -> Float[np.ndarray, "longest paths"]:
        """Draw each path's innovations from Sobol's points, turned so that their sum is the most evenly spread."""
        shifts = np.random.default_rng(self.seed).integers(2**30, size=(self.longest, 1))
        scores = scipy.special.ndtri(((_sobol_points(self.longest, self.paths) ^ shifts) + 0.5) / 2**30)
        return quantile(scipy.fft.idct(scores, axis=0, norm="ortho"))

    def tails_of(self, sums: Float[np.ndarray, "*batch paths"]) -> Float[np.ndarray, "*batch levels 2"]:
        """Compute the value at risk and expected shortfall of equally likely sums."""
        count = int(self.levels.max() * self.paths) + 2
        worst = np.partition(sums.reshape(-1, self.paths), count)[:, :count].astype(float)
        return weighted_tails(worst, np.full(count, 1 / self.paths), self.levels).reshape(*sums.shape[:-1], -1, 2)

    def batches(self, count: int) -> list[tuple[slice, Self]]:
        """Split some origins into batches, each with random numbers of its own."""
        firsts = range(0, count, ORIGINS_AT_ONCE)
        return [(slice(first, min(first + ORIGINS_AT_ONCE, count)), self.reseeded(first)) for first in firsts]


@lru_cache(2)
def _sobol_points(steps: int, paths: int) -> Int[np.ndarray, "steps paths"]:
    return (scipy.stats.qmc.Sobol(steps, bits=30, seed=0).random(paths).T * 2**30).astype(int)


def from_normal_scores(cdf: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], np.ndarray]:
    """Build the map from normal scores to the innovations that have the distribution function `cdf`."""
    nodes = np.sinh(_NODES)
    scores = np.maximum.accumulate(scipy.special.ndtri(np.asarray(cdf(nodes)).clip(1e-15, 1 - 1e-15)))
    return lambda normal: np.interp(normal, scores, nodes)


class BaselineTask(NamedTuple):
    """The input of a baseline, which must fit returns[:split] and predict each later return."""

    returns: Float[np.ndarray, " T"]
    split: int
    mean: str
    horizon: int
    alpha: float
    measure: Float[np.ndarray, " T"] | None = None  # rescaled to the squared returns, as MSM sees it

    def measured(self) -> Float[np.ndarray, " T"]:
        assert self.measure is not None
        return self.measure


class Predictions(NamedTuple):
    """A model's predictions, with a row per date, each made from the returns before that date."""

    log_score: Float[np.ndarray, " n"]
    tails: Tails
    variance: Float[np.ndarray, "n horizon"]  # of that date's return and the following ones
    later: Callable[[Periods], LaterTails] | None = None  # a baseline's, for periods within that horizon


class Plan(NamedTuple):
    """The arguments of `backtest` that a series and a portfolio share."""

    window: int | None
    scheme: str
    refit_every: int
    alpha: float
    baselines: Sequence[str] | None
    seed: int
    progress: bool | None
    paths: int
    risk_horizons: Sequence[int]  # rising, or empty

    def periods(self, dates: int) -> Periods | None:
        """Describe the risk horizons beyond one step, if there are any, for a backtest that scores so many dates."""
        if not (horizons := tuple(horizon for horizon in self.risk_horizons if horizon > 1)):
            return None
        if horizons[-1] > dates:
            raise InputError(
                f"risk_horizons has {horizons[-1]:,}, but only {dates:,} dates follow the first fit. Use a shorter "
                "horizon or window."
            )
        needed = max(check_count("paths", self.paths, 100, MAX_PATHS), _FEWEST_PATHS, int(_FEWEST_IN_TAIL / self.alpha))
        paths = 1 << (needed - 1).bit_length()
        numbers = paths * max(horizons[-1], ORIGINS_AT_ONCE * len(horizons))
        check_result_size("The paths", numbers, "Use fewer paths or risk_horizons, or a larger alpha.")
        return Periods(horizons, levels_for(self.alpha), paths, (self.seed,))

    @property
    def shortest(self) -> int:
        """The number of dates that a backtest must exceed."""
        return 2 * _SHORTEST_WINDOW if self.window is None else _SHORTEST_WINDOW

    def windows(self, length: int) -> list[Window]:
        if length <= self.shortest:
            raise InputError(
                f"returns is too short to backtest: {length} observations. Use over {2 * _SHORTEST_WINDOW}."
            )
        return windows_of(length, length // 2 if self.window is None else self.window, self.scheme, self.refit_every)


def windows_of(length: int, window: int, scheme: str, refit_every: int) -> list[Window]:
    """Plan the refits over `length` rows, the first of them on `window` rows."""
    is_rolling = check_choice("scheme", scheme, ("expanding", "rolling")) == "rolling"
    step = check_count("refit_every", refit_every, 1, MAX_OBSERVATIONS)
    first = check_count("window", window, _SHORTEST_WINDOW, MAX_OBSERVATIONS)
    if first >= length:
        raise InputError(
            f"window is {first:,}, but the data has only {length:,} rows, which leaves none to forecast. Use a shorter "
            "window, or a longer history."
        )
    splits = range(first, length, step)
    return [Window(split - first if is_rolling else 0, split, min(split + step, length)) for split in splits]


def check_horizons(horizons: Any, name: str = "horizons", longest: int = MAX_HORIZON) -> list[int]:
    """Give one horizon or several as a rising list."""
    given = horizons if np.iterable(horizons) and not isinstance(horizons, str) else [horizons]
    if not (checked := sorted({check_count(f"Each of {name}", each, 1, longest) for each in given})):
        raise InputError(f"{name} is empty; give at least one, such as (1, 20).")
    return checked


def check_risk_horizons(horizons: Any) -> list[int]:
    return [] if horizons is None else check_horizons(horizons, "risk_horizons", _LONGEST_RISK_HORIZON)


def best_of(
    name: str, loss: Callable[[Point], Any], starts: Iterable[Any], bounds: Sequence[tuple[float, float]], mean: str
) -> Point:
    """Find the lowest minimum from the starts. `loss` also gives its gradient, and the first coordinate is the mean."""
    from scipy import optimize

    def plain(point: Point) -> tuple[float, Point]:
        value, gradient = loss(point)
        return float(value), np.array(gradient)

    box = [bounds[0] if mean == "constant" else (0, 0), *bounds[1:]]
    settings = {"method": "SLSQP", "jac": True, "bounds": box, "options": {"ftol": 1e-9, "maxiter": 500}}
    runs = [optimize.minimize(plain, start, **settings) for start in starts]
    converged = [run for run in runs if run.success and np.isfinite(run.fun)]
    if not converged:
        raise RuntimeError(f"{name} did not converge: {runs[0].message}")
    return min(converged, key=lambda run: run.fun).x


def scored(task: BaselineTask, mu: float, density: Density, variance: Float[np.ndarray, "n horizon"]) -> Predictions:
    """Score variance forecasts. The sum of several returns gets their summed variance, and the shape of one."""
    scale = np.sqrt(variance[:, 0])
    density = in_numpy(density)
    log_score = np.log(density.pdf((task.returns[task.split :] - mu) / scale) / scale)
    innovation = Mixture(np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)), density)
    standard = tails_of(innovation, levels_for(task.alpha))

    def later(periods: Periods) -> LaterTails:
        scales = np.sqrt(variance[:, : periods.longest] @ periods.loadings.T**2)
        return scales[..., None, None] * standard - mu * periods.loadings.sum(1)[:, None, None]

    return Predictions(log_score, scaled_tails(standard, mu, scale), variance, later)
