"""`backtest`."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmsm.arguments import check_count, check_type, checks_keywords, passed_on
from jaxmsm.backends.devices import in_float64
from jaxmsm.backtesting.portfolios import backtest_portfolio
from jaxmsm.backtesting.result import Backtest
from jaxmsm.backtesting.series import backtest_series
from jaxmsm.backtesting.windows import Plan
from jaxmsm.errors import InputError
from jaxmsm.fitting.prior import Prior
from jaxmsm.inference.risk import check_alpha
from jaxmsm.model.densities import Density

_HORIZONS = (1, 5, 20, 50)
# The other keywords are those of each fit.
_OF_THE_CONTEST = ["returns", "k", "weights", "values", "structure", "window", "scheme", "refit_every", "horizons"]
_OF_THE_CONTEST += ["alpha", "baselines", "paths", "seed", "progress"]


@checks_keywords
@in_float64
def backtest(
    returns: Any,
    k: int = 8,
    *,
    weights: Any = None,
    values: Any = None,
    structure: str | None = None,
    window: int | None = None,
    scheme: str = "expanding",
    refit_every: int = 21,
    horizons: Sequence[int] = _HORIZONS,
    alpha: float = 0.01,
    baselines: Sequence[str] | None = None,
    paths: int = 2000,
    seed: int = 0,
    progress: bool | None = None,
    preset: str | None = "auto",
    D: int | None = None,
    probs: Sequence[float] | str | None = None,
    mean: str = "auto",
    lags: int | Sequence[int] | None = None,
    dist: str | type[Density] | Density = "auto",
    leverage: bool | str = "auto",
    seasonal: bool = False,
    prior: str | Prior | None = "auto",
    fixed: Mapping[str, float | str] | None = None,
    x: Any = None,
    realized: Any = None,
    events: Any = None,
    implied: Any = None,
    variance_x: Any = None,
    units: str | None = None,
    zeros: str = "auto",
    tick: float | None = None,
    method: str = "auto",
    optimizer: Any = "lbfgs",
    starts: Any = None,
    max_iterations: int | None = None,
    cov_type: str | None = "robust",
    device: Any = None,
) -> Backtest:
    """Refit MSM and its rivals as time passes, and score their forecasts out of sample.

    Parameters
    ----------
    returns : Series or panel
        Log returns, in any units. Missing ones are dropped for every model, since the rivals cannot skip them. A
        portfolio is scored on the dates that all its held assets have.
    k : int, default 8
        The number of volatility components.
    weights, values : mapping or list, optional
        Holdings of a panel's assets, as shares of the capital or in money. They are restored at every step.
    structure : "copula" or "factor", optional
        A portfolio's, as in `fit_portfolio`.
    window : int, optional
        The number of dates in the first fit. By default, half.
    scheme : {"expanding", "rolling"}
        Whether later fits keep the earliest dates.
    refit_every : int, default 21
        The steps between fits. A large portfolio is quicker with 250.
    horizons : list of int
        Those of a series' variance forecasts, in steps. A portfolio is scored one step ahead.
    alpha : float, default 0.01
        The tail probability of the value at risk.
    baselines : list of str or "all", optional
        The rivals. For a series they are "GARCH", "GARCH-t", "GJR-t" and "FIGARCH", and with `realized` also "HAR",
        "log-HAR" and "Realized-EGARCH". "GJR-skewt", "FIGARCH-t" and "MF2-GARCH-t" may be named too. For a portfolio
        they are "HS", "EWMA" and "DCC".
    paths, seed : int
        For the forecasts that have no closed form. The seed also serves the tests' simulated p-values.
    progress : bool, optional
        Whether to show progress on stderr. By default, only on a terminal or in a notebook.
    preset, D, probs, mean, lags, dist, leverage, seasonal, prior, fixed
        MSM's model, as in `fit`. By default a series has no preset, and a portfolio has "forecast".
    x, realized, events, implied, variance_x, units
        What comes with the returns, as in `fit`.
    zeros, tick, method, optimizer, starts, max_iterations, cov_type, device
        The estimation, as in `fit`.

    Returns
    -------
    Backtest
        Tables of the scores, the tests and every forecast.

    Examples
    --------
    >>> returns = jaxmsm.load_example("sp500")
    >>> test = jaxmsm.backtest(returns, preset="forecast", window=4500, refit_every=1000, baselines=["GJR-t"])
    >>> test.scores["log_score"].round().to_dict()
    {'MSM': -472.0, 'GJR-t': -488.0}
    """
    options = passed_on(locals(), *_OF_THE_CONTEST)
    check_type("baselines", baselines, Iterable | None, "a list of names, or 'all'")
    seed = check_count("seed", seed, 0, 2**31 - 1)
    plan = Plan(window, scheme, refit_every, check_alpha(alpha), baselines, seed, progress)
    if weights is None and values is None:
        if structure is not None:
            raise InputError("structure is a portfolio's; give its weights or values too.")
        return backtest_series(returns, k, plan, horizons, paths, options)

    if tuple(np.atleast_1d(horizons)) not in (_HORIZONS, (1,)):
        raise InputError("A portfolio is scored one step ahead, so leave out horizons.")
    return backtest_portfolio(returns, weights, values, plan, {"k": k, "structure": structure or "copula", **options})
