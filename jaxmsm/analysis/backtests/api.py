"""`backtest`."""

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

import numpy as np

from jaxmsm.analysis.backtests.book import backtest_book
from jaxmsm.analysis.backtests.result import Backtest
from jaxmsm.analysis.backtests.series import backtest_series
from jaxmsm.backends.precision import in_float64
from jaxmsm.errors import InputError
from jaxmsm.estimation.options import FitOptions
from jaxmsm.evaluation.windows import Plan
from jaxmsm.forecasting.risk import check_alpha
from jaxmsm.limits import check_count, check_type

_HORIZONS = (1, 5, 20, 50)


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
    **options: Unpack[FitOptions],
) -> Backtest:
    """Refit MSM and its rivals as time passes, and score their forecasts out of sample.

    Parameters
    ----------
    returns : series or panel
        Log returns. Missing ones are dropped for every model, since the baselines cannot skip them. A portfolio is
        scored on the dates that all its held assets have.
    k : int, default 8
        The number of components.
    weights, values : mapping or list, optional
        Holdings of a panel's assets, as shares of the capital or in money. They are restored at every step.
    structure : {"copula", "factor"}, optional
        A portfolio's, as in `fit_portfolio`.
    window : int, optional
        The dates in the first fit. By default, half.
    scheme : {"expanding", "rolling"}
        Whether later fits keep the earliest dates.
    refit_every : int, default 21
        The steps between fits. A large portfolio is quicker with 250.
    horizons : list of int
        Those of a series' variance forecasts. A portfolio is scored one step ahead.
    alpha : float, default 0.01
        The tail probability of the value at risk.
    baselines : list of str or "all", optional
        For a series, by default four GARCH models, and with a realised measure three that use it too. For a
        portfolio, "HS", "EWMA" and "DCC".
    paths, seed : int
        For the forecasts that have no closed form. The seed also serves the tests' simulated p-values.
    progress : bool, optional
        Whether to show it on stderr. By default, only on a terminal.
    **options
        Those of `fit`.

    Returns
    -------
    Backtest
    """
    check_type("baselines", baselines, Iterable | None, "a list of names, or 'all'")
    seed = check_count("seed", seed, 0, 2**31 - 1)
    plan = Plan(window, scheme, refit_every, check_alpha(alpha), baselines, seed, progress)
    if weights is None and values is None:
        if structure is not None:
            raise InputError("structure is a portfolio's; give its weights or values too.")
        return backtest_series(returns, k, plan, horizons, paths, options)

    if tuple(np.atleast_1d(horizons)) not in (_HORIZONS, (1,)):
        raise InputError("A portfolio is scored one step ahead, so leave out horizons.")
    return backtest_book(returns, weights, values, plan, {"k": k, "structure": structure or "copula", **options})
