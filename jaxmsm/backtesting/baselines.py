"""Define a backtest's baselines by name: the GARCH family from `arch`, and for portfolios HS, EWMA and DCC."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Bool, Float, Int

from jaxmsm.arguments import check_choice
from jaxmsm.backtesting.measured import predict_har, predict_realized_egarch, predict_rolling_har
from jaxmsm.backtesting.mf2 import predict_mf2
from jaxmsm.backtesting.path_dependent import predict_path_dependent
from jaxmsm.backtesting.windows import BaselineTask, Predictions
from jaxmsm.errors import InputError, silenced
from jaxmsm.inference.risk import Tails, historical_tails, levels_for, scaled_tails
from jaxmsm.model.covariates import Sample
from jaxmsm.portfolio.copula import Copula, fit_copula
from jaxmsm.portfolio.scenarios import Exposure, tails_by_date

# (omega, phi, d, beta). FIGARCH's likelihood has a mode of short memory and one of long.
_FIGARCH_STARTS = ((0.03, 0.2, 0.4, 0.5), (0.02, 0.05, 0.8, 0.8))
_VARIANCE_BOUNDS = (1e-12, 1e12)
_DECAY = 0.94  # of RiskMetrics' EWMA
_DEFAULTS = ("GARCH", "GARCH-t", "GJR-t", "FIGARCH")


def _best_fit(model: Any) -> Any:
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
        fitted = _best_fit(model)
    drift, dynamics, shape = np.split(
        fitted.params.to_numpy(), np.cumsum([model.num_params, model.volatility.num_params])
    )
    residuals = scaled - drift.sum()
    # arch would take its start-up value and variance bounds from all the data, which looks ahead.
    backcast = model.volatility.backcast(residuals[:split])
    bounds = np.tile(_VARIANCE_BOUNDS, (len(residuals) - 1, 1))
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
    """Fit GJR-GARCH-t before `split`. Return the mean, the scale of each date's standard t, and its `nu`."""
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
    bounds = np.tile(_VARIANCE_BOUNDS, (len(returns), 1))
    model.volatility.compute_variance(np.array(dynamics), residuals, variance, backcast, bounds)
    return size * mean, size * np.sqrt(variance * (1 - 2 / nu)), nu


class PortfolioTask(NamedTuple):
    """The input of a portfolio's baseline. A missing return marks an asset that is closed, and gains nothing."""

    returns: Float[np.ndarray, "T N"]
    split: int
    exposure: Exposure
    levels: Float[np.ndarray, " levels"]
    is_workday: Bool[np.ndarray, " T"] | bool = True  # whether a closure is a holiday, and not a weekend or a night

    @property
    def gains(self) -> Float[np.ndarray, " T"]:
        return self.exposure.gains(np.nan_to_num(self.returns)).sum(1)


def _for_open_assets(baseline: Callable[[PortfolioTask], Tails], task: PortfolioTask) -> Tails:
    """Predict each date from the past gains of the assets that trade on it.

    Those gains leave out the dates on which none of them traded, and the weekends on which only some did.
    """
    is_open, (weights, betas, whole, *_) = ~np.isnan(task.returns), task.exposure
    tails = np.full((len(is_open), len(task.levels), 2), np.nan)
    for assets in np.unique(is_open[task.split :], axis=0):
        wanted = task.split + np.flatnonzero((is_open[task.split :] == assets).all(1))
        counts = is_open[:, assets].all(1) | (is_open[:, assets].any(1) & task.is_workday)
        rows = np.flatnonzero(counts[: wanted[-1] + 1])
        split, exposure = int(np.searchsorted(rows, task.split)), Exposure(weights[assets], betas[assets], whole)
        made = baseline(PortfolioTask(task.returns[np.ix_(rows, assets)], split, exposure, task.levels))
        tails[wanted] = made[np.searchsorted(rows, wanted) - split]
    return tails[task.split :]


def _historical(task: PortfolioTask) -> Tails:
    return historical_tails(task.gains, task.split, task.levels)


def _ewma(task: PortfolioTask) -> Tails:
    """Estimate the tails by RiskMetrics, which with fixed holdings is an EWMA of the portfolio's squared gains."""
    squares = task.gains**2
    start = np.mean(squares[: task.split])
    variances = scipy.signal.lfilter([0, 1 - _DECAY], [1, -_DECAY], squares, zi=[start])[0]
    quantiles = scipy.special.ndtri(task.levels)
    standard = np.column_stack([-quantiles, scipy.stats.norm.pdf(quantiles) / task.levels])
    return scaled_tails(standard, 0.0, np.sqrt(variances[task.split :]))


class DCC(NamedTuple):
    """A baseline that joins each asset's GJR-GARCH-t by the same DCC t copula as the MSM portfolio uses."""

    means: Float[np.ndarray, " N"]
    scales: Float[np.ndarray, "T N"]
    nus: Float[np.ndarray, " N"]
    pits: Float[np.ndarray, "T N"]
    copula: Copula

    @classmethod
    def fit(cls, returns: Float[np.ndarray, "T N"], split: int) -> "DCC":
        means, nus, scales = *np.zeros((2, returns.shape[1])), np.zeros(returns.shape)
        for asset, is_open in enumerate(~np.isnan(returns.T)):
            means[asset], scales[is_open, asset], nus[asset] = gjr_t(returns[is_open, asset], is_open[:split].sum())
        pits = scipy.special.stdtr(nus, (returns - means) / scales)
        return cls(means, scales, nus, pits, fit_copula(pits[:split])[0])

    def tails(self, split: int, exposure: Exposure, levels: Float[np.ndarray, " levels"]) -> Tails:
        def tables(dates: Int[np.ndarray, " n"], probs: Float[np.ndarray, " K"]) -> Float[np.ndarray, "n N K"]:
            return self.means[:, None] + self.scales[dates, :, None] * scipy.special.stdtrit(self.nus[:, None], probs)

        dates = np.arange(split, len(self.pits))
        states = self.copula.states(self.pits, split)
        parts = tails_by_date(self.copula.nu, dates, tables, states, exposure, list(levels), ~np.isnan(self.pits))
        return np.concatenate(list(parts))


def _dcc(task: PortfolioTask) -> Tails:
    return DCC.fit(task.returns, task.split).tails(task.split, task.exposure, task.levels)


PORTFOLIO_BASELINES: dict[str, Callable[[PortfolioTask], Tails]] = {
    "HS": partial(_for_open_assets, _historical),
    "EWMA": partial(_for_open_assets, _ewma),
    "DCC": _dcc,
}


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
    sample = replace(sample, returns=sample.returns - shifts)
    scale = np.sqrt(np.mean(sample.returns[:split] ** 2))
    if not scale > 0:
        raise ValueError("The window's returns are all zero.")
    # The optimisers need returns of order one.
    measure = jax.tree.map(lambda logs: np.exp(logs - 2 * np.log(scale)), sample.covariates.log_measure)
    made = BASELINES[name](BaselineTask(sample.returns / scale, split, mean, horizon, alpha, measure))
    tails = made.tails * scale - shifts[split:, None, None]
    return Predictions(made.log_score - np.log(scale), tails, made.variance * scale**2)
