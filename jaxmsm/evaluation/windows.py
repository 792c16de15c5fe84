"""The windows of a backtest, and what a model predicts in each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm.errors import InputError
from jaxmsm.limits import MAX_OBSERVATIONS, check_choice, check_count

_SHORTEST_WINDOW = 100


class Window(NamedTuple):
    """Fit on returns[first:split], then predict returns[split:stop]."""

    first: int
    split: int
    stop: int


class Contest(NamedTuple):
    """What a baseline is asked: to fit returns[:split], and predict each later one."""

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
    """One row per predicted date, made from the returns before that date."""

    log_score: Float[np.ndarray, " n"]
    value_at_risk: Float[np.ndarray, " n"]
    variance: Float[np.ndarray, "n horizon"]  # of that date's return and the following ones


def plan_windows(length: int, window: int | None, scheme: str, refit_every: int) -> list[Window]:
    check_choice("scheme", scheme, ("expanding", "rolling"))
    check_count("refit_every", refit_every, 1, MAX_OBSERVATIONS)
    if length <= (2 * _SHORTEST_WINDOW if window is None else _SHORTEST_WINDOW):
        raise InputError(f"returns is too short to backtest: {length} observations. Use over {2 * _SHORTEST_WINDOW}.")
    window = length // 2 if window is None else check_count("window", window, _SHORTEST_WINDOW, length - 1)
    return [
        Window(split - window if scheme == "rolling" else 0, split, min(split + refit_every, length))
        for split in range(window, length, refit_every)
    ]
