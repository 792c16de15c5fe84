"""Define a backtest's windows, a model's predictions in each, and the fitting that the baselines share."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm.arguments import check_choice, check_count
from jaxmsm.errors import InputError
from jaxmsm.inference.risk import Tails, levels_for, scaled_tails, tails_of
from jaxmsm.limits import MAX_HORIZON, MAX_OBSERVATIONS
from jaxmsm.model.densities import Density
from jaxmsm.model.mixture import Mixture
from jaxmsm.model.state_space import in_numpy

Point = Float[np.ndarray, " n"]

_SHORTEST_WINDOW = 100


class Window(NamedTuple):
    """A window that fits on returns[first:split], and then predicts returns[split:stop]."""

    first: int
    split: int
    stop: int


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


class Plan(NamedTuple):
    """The arguments of `backtest` that a series and a portfolio share."""

    window: int | None
    scheme: str
    refit_every: int
    alpha: float
    baselines: Sequence[str] | None
    seed: int
    progress: bool | None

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


def check_horizons(horizons: Any) -> list[int]:
    """Give one horizon or several as a rising list."""
    given = horizons if np.iterable(horizons) and not isinstance(horizons, str) else [horizons]
    if not (checked := sorted({check_count("Each of horizons", each, 1, MAX_HORIZON) for each in given})):
        raise InputError("horizons is empty; give at least one, such as (1, 20).")
    return checked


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
    scale = np.sqrt(variance[:, 0])
    density = in_numpy(density)
    log_score = np.log(density.pdf((task.returns[task.split :] - mu) / scale) / scale)
    innovation = Mixture(np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)), density)
    return Predictions(log_score, scaled_tails(tails_of(innovation, levels_for(task.alpha)), mu, scale), variance)
