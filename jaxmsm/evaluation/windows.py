"""The windows of a backtest, and what a model predicts in each."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm.errors import InputError
from jaxmsm.evaluation.tails import Tails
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
        """A backtest needs more dates than this."""
        return 2 * _SHORTEST_WINDOW if self.window is None else _SHORTEST_WINDOW

    def windows(self, length: int) -> list[Window]:
        is_rolling = check_choice("scheme", self.scheme, ("expanding", "rolling")) == "rolling"
        step = check_count("refit_every", self.refit_every, 1, MAX_OBSERVATIONS)
        if length <= self.shortest:
            raise InputError(
                f"returns is too short to backtest: {length} observations. Use over {2 * _SHORTEST_WINDOW}."
            )

        first = length // 2 if self.window is None else check_count("window", self.window, _SHORTEST_WINDOW, length - 1)
        splits = range(first, length, step)
        return [Window(split - first if is_rolling else 0, split, min(split + step, length)) for split in splits]
