"""What a log return costs whoever holds the asset."""

from typing import NamedTuple

import numpy as np

SIDES = {"long": 1, "short": -1}
WHOLE = {"percent": 100.0, "fraction": 1.0}  # a loss of everything, in each of the units


class Position(NamedTuple):
    sign: int = 1
    whole: float | None = None  # for a loss as a simple return: 100 in percent, or 1 in fractions

    def loss(self, log_returns: np.ndarray) -> np.ndarray:
        if self.whole is None:
            return -self.sign * log_returns
        # The cap keeps a far tail's sum finite.
        return -self.sign * self.whole * np.expm1(np.minimum(log_returns / self.whole, 50))


LONG = Position()
