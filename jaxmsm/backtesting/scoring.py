"""Score a backtest's predictions. Models are compared on the dates that all of them predicted."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.backtesting.windows import Predictions
from jaxmsm.inference.risk import Tails
from jaxmsm.results import statistics
from jaxmsm.results.risk_tests import fz0

# (loss, horizon) -> a row per date and a column per model; lower is better.
Losses = Mapping[tuple[str, int], pd.DataFrame]


def losses_of(
    predictions: Mapping[str, Predictions], returns: Float[np.ndarray, " n"], horizons: Sequence[int]
) -> Losses:
    """Variance losses compare the forecast sum of the next h variances with the sum of h squared returns."""
    losses = {("log_score", 1): pd.DataFrame({name: -p.log_score for name, p in predictions.items()})}
    for horizon in horizons:
        realised = sliding_window_view(np.pad(returns**2, (0, horizon - 1), constant_values=np.nan), horizon).sum(1)
        forecast = pd.DataFrame({name: p.variance[:, :horizon].sum(1) for name, p in predictions.items()})
        # This form of QLIKE stays finite when the realised variance is zero.
        losses["qlike", horizon] = forecast.div(horizon).apply(np.log) + forecast.rdiv(realised, axis=0)
        losses["mse", horizon] = (forecast.sub(realised, axis=0) / horizon) ** 2
    return {key: table.dropna() for key, table in losses.items()}


def tail_losses(forecasts: Mapping[str, Tails], returns: Float[np.ndarray, " n"], alpha: float) -> Losses:
    """FZ0 judges the VaR and shortfall at 2.5%, and the quantile loss the VaR at `alpha`."""
    margins = pd.DataFrame({name: returns + tails[:, 0, 0] for name, tails in forecasts.items()}).dropna()
    joint = pd.DataFrame({name: fz0(returns, tails) for name, tails in forecasts.items()}).dropna()
    return {("fz0", 1): joint, ("quantile", 1): margins * (alpha - (margins < 0))}


def score_table(losses: Losses) -> pd.DataFrame:
    """The total log score (higher is better), then mean losses (lower is better)."""
    ordered = sorted(losses, key=lambda key: ("log_score", "qlike", "mse").index(key[0]))
    columns = {f"{loss}_{horizon}": losses[loss, horizon].mean() for loss, horizon in ordered[1:]}
    return pd.DataFrame({"log_score": -losses["log_score", 1].sum(min_count=1), **columns}).rename_axis("model")


def comparison_table(losses: Losses, reference: str, seed: int) -> pd.DataFrame:
    """Diebold-Mariano against the reference (positive favours the reference), and the confidence set."""
    rows = []
    for (loss, horizon), table in losses.items():
        in_set = statistics.confidence_set(table.to_numpy(), horizon, seed)
        for name, pvalue in zip(table, in_set, strict=True):
            gap = (table[name] - table.get(reference, np.nan)).dropna().to_numpy()
            rows.append((loss, horizon, name, *statistics.mean_difference(gap, horizon), pvalue))
    columns = ["loss", "horizon", "model", "dm_statistic", "dm_pvalue", "mcs_pvalue"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:3]).sort_index(level=[0, 1], sort_remaining=False)


def untested_horizons(losses: Losses) -> list[int]:
    short = (h for (_, h), table in losses.items() if not statistics.is_testable(len(table), h))
    return sorted(set(short))


def coverage_table(forecasts: Mapping[str, Tails], returns: Float[np.ndarray, " n"], alpha: float) -> pd.DataFrame:
    from arch import univariate

    rows = {}
    made = np.isfinite([tails[:, 0, 0] for tails in forecasts.values()]).all(0)
    for name, tails in forecasts.items():
        if made.sum() > 1:
            pair = returns[made], tails[made, 0, 0]
            breaches = univariate.var_exceptions(*pair)
            tests = (
                univariate.kupiec_pof(*pair, alpha),
                univariate.christoffersen_independence(*pair),
                univariate.christoffersen_conditional_coverage(*pair, alpha),
            )
            rows[name] = (made.sum(), breaches.sum(), breaches.mean(), *(test.pval for test in tests))
    columns = ["dates", "breaches", "rate", "kupiec_pvalue", "independence_pvalue", "christoffersen_pvalue"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).reindex(list(forecasts)).rename_axis("model")
