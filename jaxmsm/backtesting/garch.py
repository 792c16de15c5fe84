"""The baselines that come from `arch`: the GARCH family, and for portfolios DCC, beside EWMA."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxmsm.backtesting.windows import BaselineTask, Predictions
from jaxmsm.errors import silenced
from jaxmsm.inference.risk import Tails, levels_for, scaled_tails
from jaxmsm.portfolio.copula import Copula, fit_copula
from jaxmsm.portfolio.gains import Exposure, tails_by_date
from jaxmsm.portfolio.scenarios import tail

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


def predict_garch(task: BaselineTask, **specification: Any) -> Predictions:
    from arch import arch_model

    scaled, split, mean, horizon, alpha, _ = task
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

    levels = levels_for(alpha)
    quantiles = np.asarray(model.distribution.ppf(levels, shape))
    means = np.array([model.distribution.partial_moment(1, z, shape) for z in quantiles]) / levels
    standard = -np.column_stack([quantiles, means])
    return Predictions(np.asarray(log_score), scaled_tails(standard, drift.sum(), np.sqrt(variance[:, 0])), variance)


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


_HISTORY = 250
_DECAY = 0.94
_DATES_AT_ONCE = 4096


class PortfolioTask(NamedTuple):
    returns: Float[np.ndarray, "T N"]
    split: int
    exposure: Exposure
    levels: Float[np.ndarray, " levels"]

    @property
    def gains(self) -> Float[np.ndarray, " T"]:
        return self.exposure.gains(self.returns).sum(1)


def historical_tails(gains: Float[np.ndarray, " T"], split: int, levels: Float[np.ndarray, " levels"]) -> Tails:
    """From the latest 250 gains before each date, or from as many as come before the `split`."""
    count = min(_HISTORY, split)
    windows = np.lib.stride_tricks.sliding_window_view(gains[split - count : -1], count)
    parts = np.split(windows, range(_DATES_AT_ONCE, len(windows), _DATES_AT_ONCE))
    return np.concatenate([tail(part, np.full(count, 1 / count), levels) for part in parts])


def _historical(task: PortfolioTask) -> Tails:
    return historical_tails(task.gains, task.split, task.levels)


def _ewma(task: PortfolioTask) -> Tails:
    """RiskMetrics. With fixed holdings, its covariance matrix gives just the average of the book's squared gains."""
    squares = task.gains**2
    start = np.mean(squares[: task.split])
    variances = scipy.signal.lfilter([0, 1 - _DECAY], [1, -_DECAY], squares, zi=[start])[0]
    quantiles = scipy.special.ndtri(task.levels)
    standard = np.column_stack([-quantiles, scipy.stats.norm.pdf(quantiles) / task.levels])
    return scaled_tails(standard, 0.0, np.sqrt(variances[task.split :]))


class DCC(NamedTuple):
    """Each asset's GJR-GARCH with Student-t shocks, joined by the same t copula with DCC correlations as ours."""

    means: Float[np.ndarray, " N"]
    scales: Float[np.ndarray, "T N"]
    nus: Float[np.ndarray, " N"]
    pits: Float[np.ndarray, "T N"]
    copula: Copula

    @classmethod
    def fit(cls, returns: Float[np.ndarray, "T N"], split: int) -> "DCC":
        means, scales, nus = map(np.array, zip(*(gjr_t(own, split) for own in returns.T), strict=True))
        pits = scipy.special.stdtr(nus, (returns - means) / scales.T)
        return cls(means, scales.T, nus, pits, fit_copula(pits[:split])[0])

    def tails(self, split: int, exposure: Exposure, levels: Float[np.ndarray, " levels"]) -> Tails:
        def tables(dates: Int[np.ndarray, " n"], chances: Float[np.ndarray, " K"]) -> Float[np.ndarray, "n N K"]:
            return self.means[:, None] + self.scales[dates, :, None] * scipy.special.stdtrit(self.nus[:, None], chances)

        dates = np.arange(split, len(self.pits))
        states = self.copula.states(self.pits, split)
        return np.concatenate(list(tails_by_date(self.copula.nu, dates, tables, states, exposure, list(levels))))


def _dcc(task: PortfolioTask) -> Tails:
    return DCC.fit(task.returns, task.split).tails(task.split, task.exposure, task.levels)


PORTFOLIO_BASELINES: dict[str, Callable[[PortfolioTask], Tails]] = {"HS": _historical, "EWMA": _ewma, "DCC": _dcc}
