"""GARCH-family baselines, from `arch`."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmsm.errors import silenced
from jaxmsm.evaluation import tails
from jaxmsm.evaluation.windows import Contest, Predictions

# (omega, phi, d, beta). FIGARCH's likelihood has a mode of short memory and one of long.
_FIGARCH_STARTS = ((0.03, 0.2, 0.4, 0.5), (0.02, 0.05, 0.8, 0.8))
_BOUNDS = (1e-12, 1e12)


def _best_fit(model: Any) -> Any:
    """From arch's own start, and again from others if it fails or if there may be a better mode."""

    def run(start: Any) -> Any:
        return model.fit(disp="off", show_warning=False, starting_values=start, options={"maxiter": 1000})

    fits = [run(None)]
    long_memory = model.volatility.name.startswith("FIGARCH")
    if long_memory or fits[0].convergence_flag:
        dynamics = _FIGARCH_STARTS if long_memory else [(0.02, 0.05, *[0.04] * model.volatility.o, 0.9)]
        shape = [7.0, 0.0][: model.distribution.num_params]
        fits += [run(np.r_[np.zeros(model.num_params), start, shape]) for start in dynamics]
    converged = [fit for fit in fits if not fit.convergence_flag]
    if not converged:
        raise RuntimeError(f"arch did not converge: {fits[0].optimization_result.message}")
    best = max(fit.loglikelihood for fit in converged)
    return next(fit for fit in converged if fit.loglikelihood > best - 0.01)


def predict(contest: Contest, **specification: Any) -> Predictions:
    from arch import arch_model

    scaled, split, mean, horizon, alpha, _ = contest
    kind: Any = mean.capitalize()
    with silenced():  # The convergence flag is checked instead.
        model = arch_model(scaled[:split], mean=kind, rescale=False, **specification)
        fitted = _best_fit(model)
    drift, dynamics, shape = np.split(
        fitted.params.to_numpy(), np.cumsum([model.num_params, model.volatility.num_params])
    )
    residuals = scaled - drift.sum()
    # arch would take its start-up value and variance bounds from all the data, which looks ahead.
    backcast = model.volatility.backcast(residuals[:split])
    bounds = np.tile(_BOUNDS, (len(residuals) - 1, 1))
    variance = model.volatility.forecast(dynamics, residuals[:-1], backcast, bounds, split - 1, horizon).forecasts
    assert variance is not None
    variance = variance[-(len(residuals) - split) :]
    log_score = model.distribution.loglikelihood(shape, residuals[split:], variance[:, 0], individual=True)

    levels = tails.levels_for(alpha)
    quantiles = np.asarray(model.distribution.ppf(levels, shape))
    means = np.array([model.distribution.partial_moment(1, z, shape) for z in quantiles]) / levels
    standard = -np.column_stack([quantiles, means])
    return Predictions(np.asarray(log_score), tails.scaled(standard, drift.sum(), np.sqrt(variance[:, 0])), variance)


def gjr_t(returns: Float[np.ndarray, " T"], split: int) -> tuple[float, Float[np.ndarray, " T"], float]:
    """Fitted before `split`: the mean, the scale of each date's standard t, and its degrees of freedom."""
    from arch import arch_model

    # The optimiser needs returns of order one.
    size = np.sqrt(np.mean(returns[:split] ** 2))
    if not size > 0:
        raise ValueError("An asset's returns are all zero in this window.")
    with silenced():
        model = arch_model(returns[:split] / size, o=1, dist="t", rescale=False)
        mean, *dynamics, nu = _best_fit(model).params

    residuals, variance = returns / size - mean, np.zeros(len(returns))
    backcast = model.volatility.backcast(residuals[:split])
    bounds = np.tile(_BOUNDS, (len(returns), 1))
    model.volatility.compute_variance(np.array(dynamics), residuals, variance, backcast, bounds)
    return size * mean, size * np.sqrt(variance * (1 - 2 / nu)), nu
