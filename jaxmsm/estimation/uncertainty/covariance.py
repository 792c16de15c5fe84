"""Standard errors from the Hessian and the scores."""

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.estimation.objective import Matrix

COV_TYPES = ("robust", "classic", "hac")

# Coordinates are of order one, so a standard error above five in them says that the data are silent.
_LEAST_CURVATURE = 1 / 5**2


def long_run_covariance(rows: Float[np.ndarray, "T n"], lags: int | None = None) -> Matrix:
    """Newey and West's estimate for the sum of the rows, with their rule of thumb for the lags."""
    lags = int(4 * (len(rows) / 100) ** (2 / 9)) if lags is None else lags
    covariance = rows.T @ rows
    for lag in range(1, min(lags, len(rows) - 1) + 1):
        cross = rows[lag:].T @ rows[:-lag]
        covariance += (1 - lag / (lags + 1)) * (cross + cross.T)
    return covariance


def identified(hessian: Matrix, candidates: Bool[np.ndarray, " n"]) -> Bool[np.ndarray, " n"]:
    """Drop the coordinate that dominates the flattest direction, until none is flat."""
    kept = candidates & np.isfinite(hessian).all(0)
    while kept.any():
        steepness, directions = np.linalg.eigh(hessian[np.ix_(kept, kept)])
        if steepness[0] > _LEAST_CURVATURE:
            break
        kept[np.flatnonzero(kept)[np.abs(directions[:, 0]).argmax()]] = False
    return kept


def covariance(hessian: Matrix, scores: Float[np.ndarray, "T n"], cov_type: str, prior: Matrix | float = 0.0) -> Matrix:
    """`prior` is its share of the Hessian. It joins the scores' variance, or its own estimates would look certain."""
    inverse = np.linalg.inv(hessian)
    if cov_type == "classic":
        return inverse
    return inverse @ (long_run_covariance(scores, None if cov_type == "hac" else 0) + prior) @ inverse
