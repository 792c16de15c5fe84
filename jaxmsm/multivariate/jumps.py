"""An asset's own events, such as earnings, under the factor structure.

The market is a mean of the assets, so part of one's jump goes into it, and the residual's fit sees only the rest. The
market's model knows nothing of the date. So the residual is given the whole jump, independent of every other source.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxmsm.multivariate.target import Square

# An asset that is nearly the market has a residual too small to measure a jump by.
_LEAST_SEEN = 0.3


class Jumps(NamedTuple):
    stretches: Float[np.ndarray, "T M"]  # of each source's shock, beyond what its own fit gives
    ordinary: Float[np.ndarray, "T M"]  # the share of the stretched deviation that is no jump

    @classmethod
    def of(cls, log_factors: Float[np.ndarray, "T M"], market_shares: Float[np.ndarray, " M"]) -> Self:
        """From the events' effects on each residual's log variance, and each asset's weight times its beta."""
        excess = np.expm1(np.maximum(log_factors, 0))
        seen = (1 - market_shares).clip(_LEAST_SEEN, 1)
        whole = 1 + excess / seen**2
        return cls(np.sqrt(whole / (1 + excess)), whole**-0.5)

    def diluted(self, step: int, matrix: Square) -> Square:
        """The sources' correlations, or any multiple of them, on that step."""
        shares = self.ordinary[step]
        if shares.min() == 1:
            return matrix
        return matrix * np.outer(shares, shares) + np.diag(np.diag(matrix) * (1 - shares**2))
