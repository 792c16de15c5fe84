"""Score a backtest's predictions. Models are compared on the dates that all of them predicted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

from jaxmsm.arguments import check_count, checks_keywords
from jaxmsm.backtesting.windows import Predictions
from jaxmsm.data.series import panel_members
from jaxmsm.errors import InputError, ShortSampleWarning, warn
from jaxmsm.frames import as_pandas
from jaxmsm.inference.risk import Tails
from jaxmsm.limits import MAX_HORIZON
from jaxmsm.results import statistics
from jaxmsm.results.statistics import fz0

# (loss, horizon) -> a row per date and a column per model; lower is better.
Losses = Mapping[tuple[str, int], pd.DataFrame]
# A model stays in the confidence set unless it is rejected at this level.
_MCS_LEVEL = 0.1


def losses_of(
    predictions: Mapping[str, Predictions], returns: Float[np.ndarray, " n"], horizons: Sequence[int]
) -> Losses:
    """Compute each model's losses. Variance losses compare the sum of h forecasts with that of h squared returns."""
    losses = {("log_score", 1): pd.DataFrame({name: -p.log_score for name, p in predictions.items()})}
    for horizon in horizons:
        realised = sliding_window_view(np.pad(returns**2, (0, horizon - 1), constant_values=np.nan), horizon).sum(1)
        forecast = pd.DataFrame({name: p.variance[:, :horizon].sum(1) for name, p in predictions.items()})
        # This form of QLIKE stays finite when the realised variance is zero.
        losses["qlike", horizon] = forecast.div(horizon).apply(np.log) + forecast.rdiv(realised, axis=0)
        losses["mse", horizon] = (forecast.sub(realised, axis=0) / horizon) ** 2
    return {key: table.dropna() for key, table in losses.items()}


def tail_losses(forecasts: Mapping[str, Tails], returns: Float[np.ndarray, " n"], alpha: float) -> Losses:
    """Compute FZ0 for the VaR and shortfall at 2.5%, and the quantile loss for the VaR at `alpha`."""
    margins = pd.DataFrame({name: returns + tails[:, 0, 0] for name, tails in forecasts.items()}).dropna()
    joint = pd.DataFrame({name: fz0(returns, tails) for name, tails in forecasts.items()}).dropna()
    return {("fz0", 1): joint, ("quantile", 1): margins * (alpha - (margins < 0))}


def score_table(losses: Losses) -> pd.DataFrame:
    """Tabulate the total log score (higher is better), and then the mean losses (lower is better)."""
    ordered = sorted(losses, key=lambda key: ("log_score", "qlike", "mse").index(key[0]))
    columns = {f"{loss}_{horizon}": losses[loss, horizon].mean() for loss, horizon in ordered[1:]}
    return pd.DataFrame({"log_score": -losses["log_score", 1].sum(min_count=1), **columns}).rename_axis("model")


def comparison_table(losses: Losses, reference: str, seed: int) -> pd.DataFrame:
    """Tabulate Diebold-Mariano against the reference (positive favours the reference), and the confidence set."""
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


@checks_keywords
def compare(losses: Any, horizon: int = 1, *, seed: int = 0) -> pd.DataFrame:
    """Compare any models by their losses, with the tests that `backtest` uses.

    Parameters
    ----------
    losses : DataFrame, mapping or 2-D array
        A row for each date, oldest first, and a column for each model. Lower is better. The first column is the
        reference, and a date that any model lacks is left out for all.
    horizon : int, default 1
        The steps that each forecast covers, over which successive losses overlap.
    seed : int, default 0
        The random seed of the confidence set's bootstrap.

    Returns
    -------
    pandas.DataFrame
        A row for each model: `mean_loss`; `dm_statistic` and `dm_pvalue`, Diebold and Mariano's test against the
        reference, where positive favours the reference; `mcs_pvalue`; and `in_confidence_set`, at 90%.

    Examples
    --------
    >>> squares = jaxmsm.load_example("sp500") ** 2
    >>> losses = {days: (squares - squares.ewm(span=days).mean().shift()).abs() for days in (20, 1000)}
    >>> jaxmsm.compare(losses)[["mean_loss", "in_confidence_set"]].round(2)
           mean_loss  in_confidence_set
    model
    20          1.51               True
    1000        1.77              False
    """
    horizon, seed = check_count("horizon", horizon, 1, MAX_HORIZON), check_count("seed", seed, 0, 2**31 - 1)
    table = _loss_table(losses)
    if isinstance(table.index, pd.DatetimeIndex | pd.PeriodIndex):
        table = table.sort_index(kind="stable")
    tests = comparison_table({("loss", horizon): table}, table.columns[0], seed).set_axis(table.columns)
    if not statistics.is_testable(len(table), horizon):
        message = "{count:,} dates are too few to test losses at horizon {horizon}, so there are no p-values."
        warn("too_few_losses", ShortSampleWarning, message, count=len(table), horizon=horizon)
    tests.insert(0, "mean_loss", table.mean())
    return tests.assign(in_confidence_set=~(tests["mcs_pvalue"] < _MCS_LEVEL)).rename_axis("model")


def _loss_table(losses: Any) -> pd.DataFrame:
    losses = as_pandas(losses)
    if not (isinstance(losses, Mapping) or np.ndim(losses) == 2):
        raise InputError("losses must be a table or a mapping, with a column for each model.")
    columns = panel_members(losses if isinstance(losses, Mapping | pd.DataFrame) else np.asarray(losses))
    if len(columns) < 2:
        raise InputError("losses has one model; give two or more to compare.")
    if len({np.size(own) for own in columns.values()}) > 1 and not all(hasattr(x, "iloc") for x in columns.values()):
        raise InputError("The models' losses differ in length; give them dates, or one loss each for every date.")
    try:
        table = pd.DataFrame(dict(enumerate(columns.values()))).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"losses must be numbers, with one for each date and model ({error}).") from error
    table = table.set_axis(pd.Index(list(columns), tupleize_cols=False), axis=1).dropna()
    if table.empty:
        raise InputError("losses has no date on which every model has a loss.")
    if (is_infinite := np.isinf(table).any()).any():
        raise InputError(f"The losses of {table.columns[is_infinite][0]!r} are infinite on some dates; mark those NaN.")
    return table
