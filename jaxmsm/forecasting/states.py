"""Volatility and component paths."""

from typing import Any

from jaxtyping import Array

from jaxmsm.backends.compiling import quick_jit
from jaxmsm.filters.base import Filter
from jaxmsm.inference import results
from jaxmsm.inference.beliefs import Steps
from jaxmsm.model.msm import MSM


@quick_jit(0)
def filtered(filter: Filter, model: MSM, steps: Steps) -> dict[str, Array]:
    before, after = (results.describe(filter, model, beliefs) for beliefs in (steps.predicted, steps.posterior))
    return {
        "log_score": steps.log_score,
        "mean": steps.known.mean,
        "predicted_variance": results.variance_of(model, before["sector_law"], steps.known.level),
        "variance": results.variance_of(model, after["sector_law"], steps.known.level),
        "components": (after["marginals"] * model.m).sum(-1),
    }


@quick_jit(0)
def smoothed(filter: Filter, model: MSM, *data: Any) -> dict[str, Array]:
    result = results.smoothed(filter, model, *data)
    return {"variance": result.variance, "components": (result.marginals * model.m).sum(-1)}
