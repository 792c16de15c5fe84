"""GARCH-family baselines, from `arch`."""

import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmsm.evaluation.windows import Predictions, Window

BASELINES: dict[str, dict[str, Any]] = {
    "GARCH": {"vol": "GARCH", "dist": "normal"},
    "GARCH-t": {"vol": "GARCH", "dist": "t"},
    "GJR-t": {"vol": "GARCH", "o": 1, "dist": "t"},
    "FIGARCH": {"vol": "FIGARCH", "dist": "normal"},
}


def predict_baseline(
    name: str, returns: Float[np.ndarray, " T"], window: Window, mean: str, horizon: int, alpha: float
) -> Predictions:
    from arch import arch_model

    split = window.split - window.first
    scale = np.sqrt(np.mean(returns[window.first : window.split] ** 2))
    if not scale > 0:
        raise ValueError("The window's returns are all zero.")
    # arch's optimiser needs returns of order one.
    scaled = returns[window.first : window.stop] / scale
    kind: Any = mean.capitalize()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The convergence flag is checked instead.
        model = arch_model(scaled[:split], mean=kind, rescale=False, **BASELINES[name])
        fitted = model.fit(disp="off", show_warning=False, options={"maxiter": 1000})
    if fitted.convergence_flag:
        raise RuntimeError(f"arch did not converge: {fitted.optimization_result.message}")
    drift, dynamics, shape = np.split(
        fitted.params.to_numpy(), np.cumsum([model.num_params, model.volatility.num_params])
    )
    residuals = scaled - drift.sum()
    # arch would take its start-up value and variance bounds from all the data, which looks ahead.
    backcast = model.volatility.backcast(residuals[:split])
    bounds = np.tile([1e-12, 1e12], (len(residuals) - 1, 1))
    variance = model.volatility.forecast(dynamics, residuals[:-1], backcast, bounds, split - 1, horizon).forecasts
    assert variance is not None
    variance = variance[-(len(residuals) - split) :]
    log_score = model.distribution.loglikelihood(shape, residuals[split:], variance[:, 0], individual=True)
    value_at_risk = -(drift.sum() + np.sqrt(variance[:, 0]) * model.distribution.ppf(alpha, shape))
    return Predictions(np.asarray(log_score) - np.log(scale), value_at_risk * scale, variance * scale**2)
