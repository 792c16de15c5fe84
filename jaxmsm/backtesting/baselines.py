"""Define one series' baselines by name, and among them the GARCH family.

Most of that family comes from `arch`. MF2-GARCH (Conrad and Engle, 2025) is our own, with Student-t innovations. Its
variance is h tau: a GJR factor of mean one, times a slow one that follows the recent errors r^2 / h.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.arguments import check_choice
from jaxmsm.backtesting.measured import predict_har, predict_realized_egarch, predict_rolling_har
from jaxmsm.backtesting.path_dependent import predict_path_dependent
from jaxmsm.backtesting.windows import (
    BaselineTask,
    LaterTails,
    Periods,
    Predictions,
    best_of,
    from_normal_scores,
    scored,
)
from jaxmsm.errors import InputError, silenced
from jaxmsm.inference.risk import levels_for, scaled_tails
from jaxmsm.model.covariates import Sample
from jaxmsm.model.densities import StudentT
from jaxmsm.model.state_space import in_numpy

# (omega, phi, d, beta). FIGARCH's likelihood has a mode of short memory and one of long.
_FIGARCH_STARTS = ((0.03, 0.2, 0.4, 0.5), (0.02, 0.05, 0.8, 0.8))
VARIANCE_BOUNDS = (1e-12, 1e12)
_DEFAULTS = ("GARCH", "GARCH-t", "GJR-t", "FIGARCH")

_MEMORY = 63
_PADDING = 32 * _MEMORY
# In the optimiser's coordinates: see `_decode`.
_MF2_BOUNDS = ((-1, 1), (0.05, 0.999), (1e-4, 1), (0, 1), (-4, 3), (0.05, 0.9995), (1e-4, 1), (0.005, 0.48))
_MF2_STARTS = (
    (0, 0.93, 0.09, 0.8, 0, 0.98, 0.1, 0.13),
    (0, 0.75, 0.15, 0.6, 0, 0.93, 0.9, 0.13),
    (0, 0.97, 0.05, 0.5, 0, 0.997, 0.01, 0.13),
)


def best_fit(model: Any) -> Any:
    """Fit from arch's own start, and again from other starts if that fails or there may be a better mode."""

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


def predict_garch(task: BaselineTask, **specification: Any) -> Predictions:
    from arch import arch_model

    scaled, split, mean, horizon, alpha, _ = task
    kind: Any = mean.capitalize()
    with silenced():  # The convergence flag is checked instead.
        model = arch_model(scaled[:split], mean=kind, rescale=False, **specification)
        fitted = best_fit(model)
    drift, dynamics, shape = np.split(
        fitted.params.to_numpy(), np.cumsum([model.num_params, model.volatility.num_params])
    )
    residuals = scaled - drift.sum()
    # arch would take its start-up value and variance bounds from all the data, which looks ahead.
    backcast = model.volatility.backcast(residuals[:split])
    bounds = np.tile(VARIANCE_BOUNDS, (len(residuals) - 1, 1))
    variance = model.volatility.forecast(dynamics, residuals[:-1], backcast, bounds, split - 1, horizon).forecasts
    assert variance is not None
    variance = variance[-(len(residuals) - split) :]
    log_score = model.distribution.loglikelihood(shape, residuals[split:], variance[:, 0], individual=True)

    levels = levels_for(alpha)
    quantiles = np.asarray(model.distribution.ppf(levels, shape))
    means = np.array([model.distribution.partial_moment(1, z, shape) for z in quantiles]) / levels
    standard = -np.column_stack([quantiles, means])
    tails = scaled_tails(standard, drift.sum(), np.sqrt(variance[:, 0]))

    def later(periods: Periods) -> LaterTails:
        responses = _responses(model.volatility, dynamics, periods.longest)
        quantile = from_normal_scores(partial(model.distribution.cdf, parameters=shape))
        return _simulated(partial(_garch_sums, variance, responses), len(variance), quantile, drift.sum(), periods)

    return Predictions(np.asarray(log_score), tails, variance, later)


def _responses(volatility: Any, dynamics: Float[np.ndarray, " P"], steps: int) -> Float[np.ndarray, "2 steps"]:
    """Find what a squared residual of one adds to each later variance: if it is a gain, and if it is a loss."""
    variances, bounds = np.zeros((3, steps + 1)), np.tile(VARIANCE_BOUNDS, (steps + 1, 1))
    for own, residual in zip(variances, (0, 1, -1), strict=True):
        volatility.compute_variance(dynamics, residual * np.eye(steps + 1)[0], own, 1.0, bounds)
    return (variances[1:] - variances[0])[:, 1:]


def _garch_sums(
    variance: Float[np.ndarray, "all horizon"],
    responses: Float[np.ndarray, "2 steps"],
    origins: slice,
    innovations: Float[np.ndarray, "steps paths"],
    loadings: Float[np.ndarray, "horizons steps"],
) -> Float[np.ndarray, "n horizons paths"]:
    """Simulate a model whose variance is linear in past squares, as its forecast plus its responses to surprises."""
    steps, paths = innovations.shape
    squares = np.stack([innovations.clip(0), innovations.clip(None, 0)], 1) ** 2
    sums, weights = [], responses.T[::-1].ravel()
    for forecasts in variance[origins]:
        surprises, residuals = np.empty((2 * steps, paths)), np.empty((steps, paths))
        for step in range(steps):
            own = np.maximum(forecasts[step] + weights[2 * (steps - step) :] @ surprises[: 2 * step], 0)
            # The forecast takes half of each square to come from a loss.
            surprises[2 * step : 2 * step + 2] = own * squares[step] - forecasts[step] / 2
            residuals[step] = np.sqrt(own) * innovations[step]
        sums.append(loadings @ residuals)
    return np.array(sums)


def _simulated(
    sums: Callable[..., np.ndarray], count: int, quantile: Callable[..., np.ndarray], mean: float, periods: Periods
) -> LaterTails:
    """Give the risk from so many origins. `sums` maps some of them, innovations and loadings to sums of residuals."""
    loadings = periods.loadings
    parts = [
        own.tails_of(sums(origins, own.innovations(quantile), loadings)) for origins, own in periods.batches(count)
    ]
    return np.concatenate(parts) - mean * loadings.sum(1)[:, None, None]


class MF2(NamedTuple):
    mu: float
    alpha: float
    gamma: float
    beta: float
    lambda_0: float
    lambda_1: float
    lambda_2: float

    @property
    def persistence(self) -> float:
        return self.alpha + self.gamma / 2 + self.beta

    @property
    def level(self) -> float:
        return self.lambda_0 / (1 - self.lambda_1 - self.lambda_2)


def _decode(point: Any) -> tuple[MF2, StudentT]:
    """Convert each factor's persistence and share of news to parameters. In these, all constraints are bounds."""
    mu, fast, fast_news, of_losses, log_level, slow, slow_news, inverse_nu = point
    news = 2 * fast * fast_news
    short = news * (1 - of_losses), news * (2 * of_losses - 1), fast * (1 - fast_news)
    long = jnp.exp(log_level) * (1 - slow), slow * slow_news, slow * (1 - slow_news)
    return MF2(mu, *short, *long), StudentT(1 / inverse_nu)


@jax.jit
def _factors(p: MF2, returns: Float[Array, " T"]) -> tuple[Float[Array, " T"], Float[Array, " T"]]:
    """Compute the short-run factor h and the long-run factor tau before each return."""

    def step(carry: Any, inputs: tuple[Array, Array]) -> tuple[Any, Any]:
        (h, tau, total), (shock, leaving) = carry, inputs
        error = shock**2 / h
        total = total + error - leaving
        next_h = 1 - p.persistence + (p.alpha + p.gamma * (shock < 0)) * shock**2 / tau + p.beta * h
        return (next_h, p.lambda_0 + p.lambda_1 * total / _MEMORY + p.lambda_2 * tau, total), (h, tau, error)

    # In blocks as long as the memory, the errors that leave it are those of the block before.
    def block(carry: tuple[tuple[Array, ...], Array], shocks: Array) -> tuple[tuple, tuple[Array, Array]]:
        state, (h, tau, errors) = jax.lax.scan(step, carry[0], (shocks, carry[1]))
        return (state, errors), (h, tau)

    shocks = jnp.pad(returns - p.mu, (0, -len(returns) % _MEMORY)).reshape(-1, _MEMORY)
    level = jnp.asarray(p.level, float)
    h, tau = jax.lax.scan(block, ((jnp.ones(()), level, _MEMORY * level), jnp.full(_MEMORY, level)), shocks)[1]
    return h.ravel()[: len(returns)], tau.ravel()[: len(returns)]


def _log_scores(point: Float[Array, "8"], returns: Float[Array, " T"]) -> Float[Array, " T"]:
    p, density = _decode(point)
    variance = jnp.multiply(*_factors(p, returns))
    return density.log_pdf((returns - p.mu) / jnp.sqrt(variance)) - jnp.log(variance) / 2


@jax.jit
@jax.value_and_grad
def _mf2_loss(point: Float[Array, "8"], returns: Float[Array, " T"], count: int) -> Float[Array, ""]:
    return -jnp.where(jnp.arange(len(returns)) < count, _log_scores(point, returns), 0).sum() / count


def _states(p: MF2, returns: Float[np.ndarray, " T"], first: int) -> tuple[np.ndarray, ...]:
    """Give h, tau and the errors in memory, newest first, before each return from `first` on."""
    h, tau = (np.asarray(x)[: len(returns)] for x in _factors(p, _padded(returns)))
    past = np.r_[np.full(_MEMORY, p.level), (returns - p.mu) ** 2 / h]
    return h[first:], tau[first:], sliding_window_view(past, _MEMORY)[first : len(returns), ::-1].T


def _mf2_sums(
    p: MF2,
    states: Sequence[np.ndarray],
    origins: slice,
    innovations: Float[np.ndarray, "steps paths"],
    loadings: Float[np.ndarray, "horizons steps"],
) -> Float[np.ndarray, "n horizons paths"]:
    """Simulate MF2-GARCH from some origins' `_states`."""
    h, tau, errors = (own[..., origins, None] for own in states)
    memory, total = list(errors[::-1]), errors.sum(0)
    sums = np.zeros((len(h), len(loadings), innovations.shape[1]))
    for z, weights in zip(innovations, loadings.T, strict=True):
        sums += (np.sqrt(h * tau) * z)[:, None] * weights[:, None]
        memory.append(tau * z**2)
        total = total + memory[-1] - memory.pop(0)
        h = 1 - p.persistence + ((p.alpha + p.gamma * (z < 0)) * z**2 + p.beta) * h
        tau = p.lambda_0 + p.lambda_1 * total / _MEMORY + p.lambda_2 * tau
    return sums


def mf2_forecast(
    p: MF2, returns: Float[np.ndarray, " T"], first: int, kurtosis: float, horizon: int
) -> Float[np.ndarray, "origins horizon"]:
    """Forecast the variance of returns[t], returns[t + 1], ... from those before t, for each t from `first` on."""
    h, tau, errors = _states(p, returns, first)
    phi = p.persistence
    variances = [h * tau]
    products = h * errors
    for _ in range(horizon - 1):
        newest = (1 - phi) * tau + ((p.alpha + p.gamma / 2) * kurtosis + p.beta) * variances[-1]
        products = np.vstack([newest, (1 - phi) * errors[:-1] + phi * products[:-1]])
        errors = np.vstack([tau, errors[:-1]])
        h = 1 - phi + phi * h
        carried = (1 - phi) * tau + phi * variances[-1]
        variances.append(p.lambda_0 * h + p.lambda_1 * products.mean(0) + p.lambda_2 * carried)
        tau = p.lambda_0 + p.lambda_1 * errors.mean(0) + p.lambda_2 * tau
    return np.column_stack(variances)


def _padded(returns: Float[np.ndarray, " T"]) -> Float[np.ndarray, " longer"]:
    return np.pad(returns, (0, -len(returns) % _PADDING), constant_values=1)


def predict_mf2(task: BaselineTask) -> Predictions:
    returns = task.returns
    split = task.split
    sample = _padded(returns[:split])
    best = best_of("MF2-GARCH", lambda point: _mf2_loss(point, sample, split), _MF2_STARTS, _MF2_BOUNDS, task.mean)
    p, density = _decode(best)
    p = MF2._make(map(float, p))
    kurtosis = np.mean((returns[:split] - p.mu) ** 4 / mf2_forecast(p, returns[:split], 0, 3.0, 1)[:, 0] ** 2)

    def later(periods: Periods) -> LaterTails:
        sums, quantile = partial(_mf2_sums, p, _states(p, returns, split)), from_normal_scores(in_numpy(density).cdf)
        return _simulated(sums, len(returns) - split, quantile, p.mu, periods)

    return scored(task, p.mu, density, mf2_forecast(p, returns, split, kurtosis, task.horizon))._replace(later=later)


REALIZED_BASELINES: dict[str, Callable[[BaselineTask], Predictions]] = {
    "HAR": partial(predict_har, logs=False),
    "log-HAR": partial(predict_har, logs=True),
    "Realized-EGARCH": predict_realized_egarch,
}
BASELINES: dict[str, Callable[[BaselineTask], Predictions]] = {
    "GARCH": partial(predict_garch, vol="GARCH", dist="normal"),
    "GARCH-t": partial(predict_garch, vol="GARCH", dist="t"),
    "GJR-t": partial(predict_garch, vol="GARCH", o=1, dist="t"),
    "FIGARCH": partial(predict_garch, vol="FIGARCH", dist="normal"),
    "GJR-skewt": partial(predict_garch, vol="GARCH", o=1, dist="skewt"),
    "FIGARCH-t": partial(predict_garch, vol="FIGARCH", dist="t"),
    "MF2-GARCH-t": predict_mf2,
    "rolling-HAR": predict_rolling_har,
    "PDV": predict_path_dependent,
    **REALIZED_BASELINES,
}


def chosen_from(names: Sequence[str] | None, known: Sequence[str], defaults: Sequence[str]) -> list[str]:
    if isinstance(names, str):
        names = known if names == "all" else [names]
    chosen = defaults if names is None else names
    return list(dict.fromkeys(check_choice("Each baseline", name, tuple(known)) for name in chosen))


def choose_baselines(names: Sequence[str] | None, has_measure: bool) -> list[str]:
    usable = [name for name in BASELINES if has_measure or name not in REALIZED_BASELINES]
    defaults = [name for name in usable if name in _DEFAULTS or name in REALIZED_BASELINES]
    chosen = chosen_from(names, usable if isinstance(names, str) and names == "all" else list(BASELINES), defaults)
    if lacking := [name for name in chosen if name not in usable]:
        raise InputError(f"The baseline {lacking[0]} needs a realised measure; pass realized= (--realized).")
    return chosen


def predict_baseline(
    name: str, sample: Sample, split: int, shifts: Float[np.ndarray, " T"], mean: str, horizon: int, alpha: float
) -> Predictions:
    """Fit a baseline on the returns before `split`, and predict the rest. `shifts` are known parts of their means."""
    returns, sample = sample.returns, replace(sample, returns=sample.returns - shifts)
    scale = np.sqrt(np.mean(sample.returns[:split] ** 2))
    if not scale > 0:
        raise ValueError("The window's returns are all zero.")
    # The optimisers need returns of order one.
    measure = jax.tree.map(lambda logs: np.exp(logs - 2 * np.log(scale)), sample.covariates.log_measure)
    made = BASELINES[name](BaselineTask(sample.returns / scale, split, mean, horizon, alpha, measure))
    tails = made.tails * scale - shifts[split:, None, None]

    def later(periods: Periods) -> LaterTails:
        assert made.later is not None
        return made.later(periods) * scale - _known_means(returns, shifts, split, periods)[..., None, None]

    return Predictions(made.log_score - np.log(scale), tails, made.variance * scale**2, later)


def _known_means(
    returns: Float[np.ndarray, " T"], shifts: Float[np.ndarray, " T"], split: int, periods: Periods
) -> Float[np.ndarray, "n horizons"]:
    """Give what the lags before each origin, and the regressors held at their next row, add to each period's sum."""
    lags = len(periods.ar)
    recent = sliding_window_view(np.pad(returns, (lags, 0)), lags)[split:-1, ::-1]
    of_lags = np.column_stack([recent[:, : max(lags - n, 0)] @ periods.ar[n:] for n in range(periods.longest)])
    return (shifts[split:, None] - of_lags[:, :1] + of_lags) @ periods.loadings.T
