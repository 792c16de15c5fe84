"""Standard errors from the Hessian and the scores."""

from collections.abc import Sequence
from itertools import compress

import numpy as np
from jaxtyping import Float

from jaxmsm.fitter.surface import Mask, Matrix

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


def identified(hessian: Matrix, candidates: Mask) -> Mask:
    """Drop the coordinate that dominates the flattest direction, until none is flat."""
    kept = candidates & np.isfinite(hessian).all(0)
    while kept.any():
        steepness, directions = np.linalg.eigh(hessian[np.ix_(kept, kept)])
        if steepness[0] > _LEAST_CURVATURE:
            break
        kept[np.flatnonzero(kept)[np.abs(directions[:, 0]).argmax()]] = False
    return kept


def notes_on(names: Sequence[str], on_bound: Mask, flat: Mask) -> list[str]:
    notes = [f"{name} is on a bound of its range, so it has no standard error." for name in compress(names, on_bound)]
    return notes + [f"{name} is not identified: the likelihood is flat in it." for name in compress(names, flat)]


def covariance(hessian: Matrix, scores: Float[np.ndarray, "T n"], kind: str | None, prior: Matrix = 0.0) -> Matrix:
    """`prior` is its share of the Hessian. It joins the scores' variance, or its own estimates would look certain."""
    inverse = np.linalg.inv(hessian)
    if kind in ("classic", None):
        return inverse if kind else np.nan * inverse
    return inverse @ (long_run_covariance(scores, None if kind == "hac" else 0) + prior) @ inverse.T
