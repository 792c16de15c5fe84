"""What our own baselines share."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmsm.evaluation.tails import levels_for, scaled, tails_of
from jaxmsm.evaluation.windows import Contest, Predictions
from jaxmsm.model.densities import Density
from jaxmsm.model.densities.mixture import Mixture
from jaxmsm.model.state_space import in_numpy

Point = Float[np.ndarray, " n"]


def best_of(
    name: str, loss: Callable[[Point], Any], starts: Iterable[Any], bounds: Sequence[tuple[float, float]], mean: str
) -> Point:
    """The lowest minimum from the starts. `loss` also gives its gradient, and the first coordinate is the mean."""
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


def scored(contest: Contest, mu: float, density: Density, variance: Float[np.ndarray, "n horizon"]) -> Predictions:
    scale = np.sqrt(variance[:, 0])
    density = in_numpy(density)
    log_score = np.log(density.pdf((contest.returns[contest.split :] - mu) / scale) / scale)
    innovation = Mixture(np.ones((1, 1)), np.ones((1, 1)), np.zeros((1, 1)), density)
    return Predictions(log_score, scaled(tails_of(innovation, levels_for(contest.alpha)), mu, scale), variance)
