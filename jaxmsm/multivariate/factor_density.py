"""The joint density of N returns under the factor structure. It has N + 1 sources, so the market is integrated out."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxmsm.multivariate.copula import Copula, log_t, t_scores
from jaxmsm.multivariate.margins import Margin
from jaxmsm.multivariate.target import normalised

# The trapezoid rule in the inverse hyperbolic sine, in standard deviations of the market given the returns.
_PLACES, _SPACING = np.linspace(-3.9, 3.9, 27, retstep=True)
_NODES, _LOG_WIDTHS = np.sinh(_PLACES), np.log(np.cosh(_PLACES) * _SPACING)
_ONE_SD = scipy.special.ndtr(np.array([-1.0, 1.0]))


class _Whitener:
    """Each date's correlations, among the sources that it has."""

    def __init__(self, states: Float[np.ndarray, "n M M"], seen: Bool[np.ndarray, "n M"]) -> None:
        correlations = np.where(seen[:, :, None] & seen[:, None], normalised(states), np.eye(seen.shape[1]))
        self._seen, self._factors = seen, np.linalg.cholesky(correlations)

    def __call__(self, values: Float[np.ndarray, "n nodes M"]) -> Float[np.ndarray, "n nodes M"]:
        pairs = zip(self._factors, np.where(self._seen[:, None], values, 0), strict=True)
        solve = partial(scipy.linalg.solve_triangular, lower=True, check_finite=False)
        return np.array([solve(factor, own.T).T for factor, own in pairs])

    def log_densities(self, nu: float, scores: Float[np.ndarray, "n nodes M"]) -> Float[np.ndarray, "n nodes"]:
        """Of the copula."""
        half_log_determinant = np.log(np.diagonal(self._factors, 0, 1, 2)).sum(1, keepdims=True)
        joint = log_t(nu, self._seen.sum(1, keepdims=True), (self(scores) ** 2).sum(2)) - half_log_determinant
        return joint - np.nansum(log_t(nu, 1, scores**2), 2)


def log_densities(
    copula: Copula,
    states: Float[np.ndarray, "n M M"],
    margins: Sequence[Margin],
    shocks: Float[np.ndarray, "n M"],
    betas: Float[np.ndarray, " M"],
) -> Float[np.ndarray, " n"]:
    """`shocks` are the sources less their means, at any one value of the market, and NaN where an asset has none."""
    whitener = _Whitener(states, np.isfinite(shocks))
    slopes = np.r_[1, -betas[1:]]

    # Were all normal, the market given the returns would be too. That places the nodes.
    sizes = np.column_stack([np.diff(margin.shocks(_ONE_SD)) / 2 for margin in margins])
    offset, direction = whitener(np.stack([shocks / sizes, slopes / sizes], 1)).swapaxes(0, 1)
    precision = (direction**2).sum(1, keepdims=True)
    moves = _NODES / np.sqrt(precision) - (offset * direction).sum(1, keepdims=True) / precision

    own_logs, pits = np.zeros(moves.shape), []
    for margin, shock, slope in zip(margins, shocks.T, slopes, strict=True):
        pit, log_density = margin.cdf_and_log_pdf(shock + slope * moves.T)
        own_logs += np.nan_to_num(log_density.T)
        pits.append(pit.T)
    joint = own_logs + whitener.log_densities(copula.nu, t_scores(np.stack(pits, 2), copula.nu))
    return scipy.special.logsumexp(joint + _LOG_WIDTHS, 1) - np.log(precision[:, 0]) / 2
