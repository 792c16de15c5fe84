"""What a log return costs whoever holds the asset."""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

SIDES = {"long": 1, "short": -1}


class Position(NamedTuple):
    sign: int = 1
    whole: float | None = None  # for a loss as a simple return: 100 in percent, or 1 in fractions

    def loss(self, log_returns: Any, xp: ModuleType = np) -> Any:
        if self.whole is None:
            return -self.sign * log_returns
        # The cap keeps a far tail's sum finite.
        return -self.sign * self.whole * xp.expm1(xp.minimum(log_returns / self.whole, 50))


LONG = Position()
