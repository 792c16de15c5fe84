"""The public workflows. Each turns its arguments into a `Spec` and its data, and hands those on whole."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Unpack, cast

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxmsm.arguments import check_count, check_type, checks_keywords
from jaxmsm.backends.devices import in_float64
from jaxmsm.backtesting.baselines import BASELINES
from jaxmsm.backtesting.portfolio_baselines import PORTFOLIO_BASELINES
from jaxmsm.backtesting.portfolios import backtest_portfolio
from jaxmsm.backtesting.result import Backtest, named_entries
from jaxmsm.backtesting.series import backtest_series
from jaxmsm.backtesting.walk import Schedule, walk
from jaxmsm.backtesting.windows import Plan, check_risk_horizons
from jaxmsm.data.adapters import Data
from jaxmsm.data.currencies import KEYS as CURRENCY_KEYS
from jaxmsm.errors import InputError
from jaxmsm.fitting.spec import Shorthand, Spec, as_data, from_shorthand, shows_shorthand
from jaxmsm.fitting.trainable import Trainable
from jaxmsm.inference.risk import check_alpha
from jaxmsm.model.factors import Factor
from jaxmsm.model.msm import MSM
from jaxmsm.portfolio.estimating import default_options, fit_joint
from jaxmsm.portfolio.joint import JointModel
from jaxmsm.portfolio.pair import BivariateResult, view_of
from jaxmsm.portfolio.result import PortfolioResult
from jaxmsm.portfolio.saved import open_saved
from jaxmsm.results.estimating import evaluate_model, fit_panel, fit_series
from jaxmsm.results.fit import FitResult
from jaxmsm.results.panel import Panel, PanelResult
from jaxmsm.results.selection import Selection, select
from jaxmsm.results.trained import fit_trainable
from jaxmsm.terms.registry import DATA_TERMS
from jaxmsm.writing import PathLike

_HORIZONS = (1, 5, 20, 50)


def _no_trainable(k: Any) -> Any:
    if isinstance(k, Trainable):
        raise InputError("Only fit and maximize take a Trainable. Give a Spec, or map maximize over the series.")
    return k


@shows_shorthand()
def fit(
    returns: Any, k: int | Spec | Trainable = 8, *, data: Data | None = None, **shorthand: Unpack[Shorthand]
) -> FitResult:
    """Fit a Markov-Switching Multifractal model to one series of returns.

    With no keywords this is Calvet and Fisher's model, by maximum likelihood. For forecasts and risk, use
    ``preset="forecast"``.

    Parameters
    ----------
    returns : Series or array
        Log returns, oldest first, in any units. NaN is a missing return. A polars or Arrow table serves too, here and
        wherever pandas does; its first column of dates becomes the index.
    k : int, Spec or Trainable, default 8
        The number of volatility components, or a `Spec` of the whole model. A `Trainable` gives the model and one of
        the starts. One from a function gets no standard errors, and `res.trainable` has its leaves' estimates.
    data : mapping, optional
        What comes with the returns, by these keys. Each but the last two adds its term to the model.
        - `x`: Regressors in the mean, matched by date. Each row goes with the return of its own date. A slope takes its
          column's name, after ``x_`` if a parameter has that name.
        - `realized`: A second measure of each return's variance, in any units, as from `read_realized`. It is matched
          by date, and may have gaps. It adds `xi`, `phi`, `delta_1`, `delta_2` and `s`.
        - `events`: Known dates that raise the variance, as in ``{"earnings": dates}``, or from `read_events`. They may
          lie ahead. Each name adds a step in the log variance for the day of the reaction, and one, ``<name>_after``,
          for the next.
        - `implied`: Implied volatility such as the VIX, in percent a year or as a fraction, dated as published. It is
          lagged for you, and adds the parameter `implied`.
        - `variance_x`: Regressors in the log variance, each with a slope ``v_<column>``. A row must be known before its
          return.
        - `inputs`: What your own factors read, with a row for each return. A table is matched by date, and its row
          can be indexed by column name or by position.
        - `calendar`: The trading days ahead: an `exchange_calendars` code such as "XNYS", a list of dates, or a closing
          time such as "17:00 America/New_York" for every weekday. By default, holidays are inferred from the returns.
    preset, D, probs, mean, lags, dist, leverage, seasonal, factors, prior, fixed, units, zeros, tick, method, optimizer
        Shorthand for those options of a `Spec`.
    starts, max_iterations, cov_type, device, x, realized, events, implied, variance_x, inputs
        Shorthand for its other options, and for the keys of `data`. Nothing may be given both ways.

    Returns
    -------
    FitResult
        The estimates, in the returns' units, with methods for forecasts and risk.

    Raises
    ------
    InputError
        If the series cannot be fitted, or a keyword is wrong. The message names the cause.

    Examples
    --------
    >>> returns = jaxmsm.load_example("sp500")
    >>> res = jaxmsm.fit(returns, preset="forecast")
    >>> res.params[["m0", "sigma", "nu"]].round(2).to_dict()
    {'m0': 1.25, 'sigma': 1.19, 'nu': 10.26}
    """
    if isinstance(k, Trainable):
        return FitResult(fit_trainable(returns, k, data, shorthand))
    return FitResult(fit_series(returns, *from_shorthand(k, data, shorthand)))


@shows_shorthand()
def fit_many(
    panel: Any,
    k: int | Spec = 8,
    *,
    data: Data | None = None,
    output: PathLike | None = None,
    progress: bool | None = None,
    client: Any = None,
    **shorthand: Unpack[Shorthand],
) -> PanelResult:
    """Fit many series at once, each as `fit` would alone.

    A series that cannot be fitted gets a `status` and a `message`, and the rest go on.

    Parameters
    ----------
    panel : DataFrame, mapping or 2-D array
        Log returns in any units, with a column for each series. They may differ in their dates.
    k : int or Spec, default 8
        The number of volatility components, or a `Spec` of the whole model.
    data : mapping, optional
        As in `fit`. `x` and `variance_x` serve every series, and `realized` is matched by name. Events with a ticker go
        to that series, and others to all. `implied` is one series for all, or a table that is matched by name. `inputs`
        serve all, unless they are a mapping that has every series' name. `calendar` may be a mapping by name.
    output : str or path, optional
        A file that receives the fits as they finish: a table if it ends in .csv, and otherwise one for `load`. After an
        interruption, the same call fits only the unfinished series.
    progress : bool, optional
        Whether to show progress on stderr. By default, only on a terminal or in a notebook.
    client : dask.distributed.Client, optional
        A cluster to spread the series over.
    preset, D, probs, mean, lags, dist, leverage, seasonal, factors, prior, fixed, units, zeros, tick, method, optimizer
        Shorthand for those options of a `Spec`.
    starts, max_iterations, cov_type, device, x, realized, events, implied, variance_x, inputs
        Shorthand for its other options, and for the keys of `data`. Nothing may be given both ways.

    Returns
    -------
    PanelResult
        A mapping from each series' name to its `FitResult`.

    Examples
    --------
    >>> panel = {name: jaxmsm.load_example(name) for name in ("sp500", "nasdaq")}
    >>> jaxmsm.fit_many(panel, preset="forecast").to_frame()[["status", "nobs", "m0"]].round(2)
               status  nobs    m0
    name
    sp500   converged  5030  1.25
    nasdaq  converged  5030  1.25
    """
    return PanelResult(fit_panel(panel, *from_shorthand(_no_trainable(k), data, shorthand), output, progress, client))


@shows_shorthand()
def walk_forward(
    panel: Any,
    k: int | Spec = 8,
    *,
    data: Data | None = None,
    window: int = 1000,
    refit_every: int = 250,
    horizons: int | Sequence[int] = (1, 20),
    scheme: str = "expanding",
    paths: int = 2000,
    seed: int = 0,
    progress: bool | None = None,
    client: Any = None,
    **shorthand: Unpack[Shorthand],
) -> pd.DataFrame:
    """Refit every series as time passes, and give the variances that were forecast before each date.

    A row uses only the returns before its date, for the parameters and for the filter. So it can size that date's
    position as it stands, with no shift.

    A series joins at the first refit that comes `window` rows or more after its first return, once it has at least half
    that many returns. It has no forecast while it has had no return for 21 rows. A refit that fails keeps the earlier
    one, with a warning.

    Parameters
    ----------
    panel : DataFrame, Series, mapping or 2-D array
        Log returns in any units, with a column for each series. They may differ in their dates, and the panel's rows
        are then all of those. A series steps by its own dates, and has no forecast on others.
    k : int or Spec, default 8
        The number of volatility components, or a `Spec` of the whole model. No standard errors are computed.
    data : mapping, optional
        As in `fit_many`. The dates of events and of trading are taken as known in advance. Ahead of each date,
        `variance_x` and `inputs` are held at that date's row.
    window : int, default 1000
        The panel's rows in the first fit.
    refit_every : int, default 250
        The panel's rows between fits.
    horizons : int or list of int, default (1, 20)
        The numbers of steps whose sums are forecast.
    scheme : {"expanding", "rolling"}
        Whether later fits keep the earliest dates, or only the last `window` rows.
    paths, seed : int
        For the forecasts that have no closed form.
    progress, client
        As in `fit_many`.
    preset, D, probs, mean, lags, dist, leverage, seasonal, factors, prior, fixed, units, zeros, tick, method, optimizer
        Shorthand for those options of a `Spec`.
    starts, max_iterations, cov_type, device, x, realized, events, implied, variance_x, inputs
        Shorthand for its other options, and for the keys of `data`. Nothing may be given both ways.

    Returns
    -------
    pandas.DataFrame
        A row for each date after the first window, and columns by horizon and series. So ``table[20]`` is, by date and
        series, the variance of the sum of the 20 returns that start on that date. It is NaN where there is no forecast.

    Examples
    --------
    >>> panel = {name: jaxmsm.load_example(name) for name in ("sp500", "nasdaq")}
    >>> table = jaxmsm.walk_forward(panel, preset="forecast", window=4500, refit_every=500)
    >>> (table[1].tail(2) ** 0.5).round(1)
    series      sp500  nasdaq
    date
    2018-12-28    1.9     2.3
    2018-12-31    1.8     2.2
    """
    spec, data = from_shorthand(_no_trainable(k), data, shorthand)
    return walk(panel, spec, data, Schedule(window, scheme, refit_every), horizons, paths, seed, progress, client)


@shows_shorthand()
def select_k(
    returns: Any,
    ks: Iterable[int] = range(1, 11),
    *,
    spec: Spec | None = None,
    data: Data | None = None,
    holdout: float = 0.25,
    progress: bool | None = None,
    **shorthand: Unpack[Shorthand],
) -> Selection:
    """Fit several numbers of components, and compare them in and out of sample.

    Parameters
    ----------
    returns : Series or array
        Log returns, in any units.
    ks : list of int, default range(1, 11)
        The numbers of components to compare.
    spec : Spec, optional
        The model, whose own k is ignored. One filter serves every k: by default, that which "auto" gives the largest.
    data : mapping, optional
        As in `fit`.
    holdout : float, default 0.25
        The share of the returns, at the end, that a second fit of each k leaves out and then scores. 0 skips that.
    progress : bool, optional
        Whether to show progress on stderr. By default, only on a terminal or in a notebook.
    preset, D, probs, mean, lags, dist, leverage, seasonal, factors, prior, fixed, units, zeros, tick, method, optimizer
        Shorthand for those options of a `Spec`.
    starts, max_iterations, cov_type, device, x, realized, events, implied, variance_x, inputs
        Shorthand for its other options, and for the keys of `data`. Nothing may be given both ways.

    Returns
    -------
    Selection
        With a `table`, the `fits`, and `best_k`.

    Examples
    --------
    >>> jaxmsm.select_k(jaxmsm.load_example("sp500"), [1, 2, 3], holdout=0).table["bic"].round().to_dict()
    {1: 14330.0, 2: 13899.0, 3: 13813.0}
    """
    check_type("spec", spec, Spec | None, "a jaxmsm.Spec")
    return select(returns, ks, *from_shorthand(spec or Spec(), data, shorthand), holdout, progress)


@shows_shorthand(preset="forecast", cov_type="auto")
def fit_portfolio(
    panel: Any,
    k: int | Spec = 8,
    *,
    data: Data | None = None,
    structure: str = "copula",
    output: PathLike | None = None,
    progress: bool | None = None,
    client: Any = None,
    **shorthand: Unpack[Shorthand],
) -> PortfolioResult:
    """Fit a joint model of many assets, for the risk of any holdings of them.

    Parameters
    ----------
    panel : DataFrame, mapping or 2-D array
        Log returns, in percent or as fractions, with a column for each asset. Assets may start late, and keep their own
        calendars.
    k : int or Spec, default 8
        The number of volatility components in each MSM, which then has the forecast preset by default, and under the
        factor structure no standard errors. Or a `Spec`, which is taken as it is. It may have no lags.
    data : mapping, optional
        As in `fit_many`, but with no `x`. The factor structure's market takes whatever serves every asset. Where
        `inputs` or `implied` are given by name, it takes those under "market". A global portfolio has these keys:
        - `calendar`: Each asset's, by name. Where daily assets' calendars differ, the news of markets that close late
          moves the next return of those that close early, and the return after a holiday carries what it missed.
        - `currency`: The currency of each asset's returns, by name, such as "JPY", or "GBX" for pence. An asset that is
          left out is in the base currency.
        - `fx`: A dated table with a column for each foreign currency: the price of one unit, in the base currency. Each
          gets an MSM of its own, and all risk is then in the base currency.
        - `base`: That currency's name, such as "USD".
    structure : {"copula", "factor"}
        "copula" gives each asset an MSM, and joins them by a t copula with dynamic correlations. "factor" first takes
        out a market with an MSM of its own, so that correlations rise with its volatility. That gives sharper risk for
        portfolios of shares.
    output, progress, client
        As in `fit_many`, for the assets' own fits.
    preset, D, probs, mean, lags, dist, leverage, seasonal, factors, prior, fixed, units, zeros, tick, method, optimizer
        Shorthand for those options of a `Spec`.
    starts, max_iterations, cov_type, device, x, realized, events, implied, variance_x, inputs
        Shorthand for its other options, and for the keys of `data`. Nothing may be given both ways.

    Returns
    -------
    PortfolioResult
        A joint model, whose `risk` takes any holdings.

    Examples
    --------
    >>> portfolio = jaxmsm.fit_portfolio({name: jaxmsm.load_example(name) for name in ("sp500", "nasdaq")})
    >>> portfolio.risk({"sp500": 1.0, "nasdaq": -0.5}).round(1)
             value_at_risk  expected_shortfall
    horizon
    1                  2.3                 2.9
    """
    spec, data = from_shorthand(_no_trainable(k), data, shorthand, default_options(structure))
    return cast(
        PortfolioResult,
        view_of(*fit_joint(panel, spec, data, structure, output=output, progress=progress, client=client)),
    )


@shows_shorthand(preset="auto")
@in_float64
def backtest(
    returns: Any,
    k: int | Spec | Mapping[str, Spec | tuple[Spec, Data]] = 8,
    *,
    data: Data | None = None,
    weights: Any = None,
    values: Any = None,
    structure: str | None = None,
    window: int | None = None,
    scheme: str = "expanding",
    refit_every: int = 21,
    horizons: Sequence[int] = _HORIZONS,
    risk_horizons: Sequence[int] | None = None,
    alpha: float = 0.01,
    baselines: Sequence[str] | None = None,
    paths: int = 2000,
    seed: int = 0,
    progress: bool | None = None,
    **shorthand: Unpack[Shorthand],
) -> Backtest:
    """Refit MSM and its baselines as time passes, and score their forecasts out of sample.

    Parameters
    ----------
    returns : Series or panel
        Log returns, in any units. Missing ones are dropped for every model, since the baselines cannot skip them.
        A portfolio is scored on every date on which a holding trades.
    k : int, Spec or mapping, default 8
        As in `fit`, or for a portfolio as in `fit_portfolio`. A mapping of names to Specs tests them all, against the
        first. A pair of a Spec and its data, in place of a Spec, gives it that data and no other.
    data : mapping, optional
        As in `fit`. Ahead of each date, `variance_x` and `inputs` are held at their next row. A portfolio's may
        have `calendar`, `currency`, `base` and `fx`, as in `fit_portfolio`. Named Specs must agree on the last three.
    weights, values : mapping or list, optional
        Holdings of a panel's assets, as shares of the capital or in money. They are restored at every step. A
        foreign currency's code names cash in it, and gains are in the base currency.
    structure : "copula" or "factor", optional
        A portfolio's, as in `fit_portfolio`.
    window : int, optional
        The number of dates in the first fit. By default, half.
    scheme : {"expanding", "rolling"}
        Whether later fits keep the earliest dates.
    refit_every : int, default 21
        The steps between fits. A large portfolio is quicker with 250.
    horizons : list of int
        Those of a series' variance forecasts, in steps. A portfolio has none.
    risk_horizons : list of int, optional
        Also score the value at risk and the expected shortfall over each of these numbers of steps, from every date, in
        `risk_by_horizon`. A portfolio is bought at the start of each such window and held.
    alpha : float, default 0.01
        The tail probability of the value at risk.
    baselines : list of str or "all", optional
        For a series they are "GARCH", "GARCH-t", "GJR-t" and "FIGARCH", and with `realized` also "HAR",
        "log-HAR" and "Realized-EGARCH". "GJR-skewt", "FIGARCH-t" and "MF2-GARCH-t" may be named too, and so may
        "rolling-HAR", which is refitted every day, and "PDV", path-dependent volatility. Those two use `realized` if it
        is given. For a portfolio they are "HS", "EWMA" and "DCC", and "CM-IEWMA" may be named too.
    paths, seed : int
        For the forecasts that have no closed form. The risk beyond one step takes at least 4,096 paths from each date.
        The seed also serves the tests' simulated p-values.
    progress : bool, optional
        Whether to show progress on stderr. By default, only on a terminal or in a notebook.
    preset, D, probs, mean, lags, dist, leverage, seasonal, factors, prior, fixed, units, zeros, tick, method, optimizer
        Shorthand for those options of a `Spec`.
    starts, max_iterations, cov_type, device, x, realized, events, implied, variance_x, inputs
        Shorthand for its other options, and for the keys of `data`. Nothing may be given both ways.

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
    check_type("baselines", baselines, Iterable | None, "a list of names, or 'all'")
    seed = check_count("seed", seed, 0, 2**31 - 1)
    plan = Plan(
        window,
        scheme,
        refit_every,
        check_alpha(alpha),
        baselines,
        seed,
        progress,
        paths,
        check_risk_horizons(risk_horizons),
    )
    if isinstance(k, list | tuple):
        raise InputError("To test several models, name them: backtest(returns, {'plain': Spec(), 'mine': spec}).")
    is_portfolio, is_named = weights is not None or values is not None, isinstance(k, Mapping)
    if structure is not None and not is_portfolio:
        raise InputError("structure is a portfolio's; give its weights or values too.")
    defaults = default_options(structure or "copula") if is_portfolio else {}
    if isinstance(k, Mapping):
        entries = named_entries(
            k, data, shorthand, [*BASELINES, *PORTFOLIO_BASELINES], CURRENCY_KEYS if is_portfolio else ()
        )
    else:
        entries = {"MSM": from_shorthand(_no_trainable(k), data, shorthand, defaults)}
    if not is_portfolio:
        return backtest_series(returns, entries, is_named, plan, horizons)
    if tuple(np.atleast_1d(horizons)) not in (_HORIZONS, (1,)):
        raise InputError(
            "A portfolio is scored one step ahead, so leave out horizons. For its risk over more, give risk_horizons."
        )
    return backtest_portfolio(returns, weights, values, entries, is_named, plan, structure or "copula")


@shows_shorthand(only=[*DATA_TERMS, "units"])
def evaluate(
    model: MSM, returns: Any, inputs: PyTree = None, *, method: str = "auto", data: Data | None = None, **shorthand: Any
) -> FitResult:
    """Turn any model into a result, with forecasts, risk, `update` and `save`. Nothing is estimated.

    Parameters
    ----------
    model : MSM
        Such as `net.model`, with a constant `mu`. Rates that no `b` describes are reported as `rate_1` to `rate_k`,
        slowest first.
    returns : Series or array
        Log returns, in the model's units.
    inputs : pytree, optional
        What the model's factors read, as in `fit`.
    method : str, default "auto"
        The filter, as in `loglik`.
    data : mapping, optional
        As in `fit`, for a model that reads any.
    x, realized, events, implied, variance_x
        Shorthand for those keys of `data`, as `inputs` is.
    units : "percent" or "fraction", optional
        As in `Spec`.

    Returns
    -------
    FitResult
        With the status "evaluated", and no standard errors.

    Examples
    --------
    >>> model = jaxmsm.MSM.binomial(k=4, m0=1.5, sigma=1.2, b=3.0, gamma_k=0.1)
    >>> jaxmsm.evaluate(model, jaxmsm.load_example("sp500")).risk(alpha=0.01).round(2)
             value_at_risk  expected_shortfall
    horizon
    1                 4.35                5.39
    """
    spec, data = from_shorthand(Spec(method=method), as_data(data, inputs=inputs), shorthand)
    return FitResult(evaluate_model(model, returns, data, method, spec.units))


@checks_keywords
def load(path: PathLike, factors: Sequence[Factor] = ()) -> FitResult | PanelResult | PortfolioResult | BivariateResult:
    """Read back what `save`, or ``jaxmsm fit --output``, wrote. Files of every earlier release open too.

    Each fit is filtered once, which readies it for `update` and checks it against its saved log-likelihood.

    Parameters
    ----------
    path : str or path
        The file.
    factors : list of Factor, optional
        A file never holds code, so a fit with your own factors needs them again. The saved values replace theirs.

    Returns
    -------
    FitResult, PanelResult, PortfolioResult or BivariateResult
        Whichever was saved.

    Examples
    --------
    >>> jaxmsm.fit(jaxmsm.load_example("sp500"), preset="forecast").save("fit.json")
    >>> jaxmsm.load("fit.json").nobs
    5030
    """
    model, extras = open_saved(path, factors)
    if isinstance(model, JointModel):
        return view_of(model, extras)
    return PanelResult(model, extras.source) if isinstance(model, Panel) else FitResult(model, extras.source)
