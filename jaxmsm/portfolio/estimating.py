"""`fit_portfolio`."""

from collections.abc import Callable, Hashable, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arguments import check_choice, checks_keywords, passed_on
from jaxmsm.backends.devices import in_float64
from jaxmsm.data.checks import UnusableSeries, usable_scale
from jaxmsm.data.series import about, as_series, doubts_of, panel_members
from jaxmsm.data.units import settle_units
from jaxmsm.errors import ConvergenceWarning, DataWarning, InputError, muted, overheard, warn
from jaxmsm.fitting.prior import Prior
from jaxmsm.fitting.settings import Options
from jaxmsm.model.densities import Density
from jaxmsm.portfolio.assets import align, check_overlap
from jaxmsm.portfolio.copula import Copula, fit_copula
from jaxmsm.portfolio.distribution import MARKET
from jaxmsm.portfolio.factor import FactorPortfolio, market_measure, market_returns, own_steps
from jaxmsm.portfolio.holdings import constants_unfitted
from jaxmsm.portfolio.joined import PortfolioResult
from jaxmsm.portfolio.market import Dispersion, Market
from jaxmsm.readers.holdings.labels import is_cash
from jaxmsm.results.estimating import fit, fit_many
from jaxmsm.results.fit import FitResult
from jaxmsm.results.panel import PanelResult
from jaxmsm.results.remarks import with_new
from jaxmsm.terms.registry import SOURCES, common_share, settled
from jaxmsm.terms.regressors import BySeries
from jaxmsm.text import listing
from jaxmsm.writing import PathLike

_UNFITTED = Copula(0, 0, np.inf, np.eye(0))
_OF_PANELS = ("output", "progress", "client")
_BY_PARAMETER = ("fixed", "prior", "starts")
# An asset that follows the market more closely than this has no residual to fit.
_IDENTICAL = 1 - 1e-9


@checks_keywords
def fit_portfolio(
    panel: Any,
    k: int = 8,
    *,
    structure: str = "copula",
    output: PathLike | None = None,
    progress: bool | None = None,
    client: Any = None,
    preset: str | None = "forecast",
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
    cov_type: str | None = "auto",
    device: Any = None,
) -> PortfolioResult:
    """Fit a joint model of many assets, for the risk of any holdings of them.

    Parameters
    ----------
    panel : DataFrame, mapping or 2-D array
        Log returns, in percent or as fractions, with a column for each asset. Assets may start late, and keep their own
        calendars.
    k : int, default 8
        The number of volatility components in each MSM.
    structure : {"copula", "factor"}
        "copula" gives each asset an MSM, and joins them by a t copula with dynamic correlations. "factor" first takes
        out a market with an MSM of its own, so that correlations rise with its volatility. That gives sharper risk for
        books of shares.
    output, progress, client
        As in `fit_many`, for the assets' own fits.
    preset, D, probs, mean, dist, leverage, seasonal, prior, fixed
        Each asset's model, as in `fit`, but with the preset by default.
    lags, x : None
        A portfolio's assets take no lags or regressors in their means.
    realized, events, implied, variance_x, units
        What comes with the returns, as in `fit_many`.
    zeros, tick, method, optimizer, starts, max_iterations, cov_type, device
        The estimation, as in `fit`. By default the copula's assets get robust standard errors, and the factor
        structure's get none.

    Returns
    -------
    PortfolioResult
        A book, whose `risk` takes any holdings.

    Examples
    --------
    >>> book = jaxmsm.fit_portfolio({name: jaxmsm.load_example(name) for name in ("sp500", "nasdaq")})
    >>> book.risk({"sp500": 1.0, "nasdaq": -0.5}).round(1)
             value_at_risk  expected_shortfall
    horizon
    1                  2.3                 2.9
    """
    options = passed_on(locals(), "panel", "structure")
    check_options({"structure": structure, **options})
    with overheard() as heard:
        book = _STRUCTURES[structure](panel, options)
        if still := [name for name in book._interest if not is_cash(str(name))]:
            warn(
                f"{listing(still)} never moves, and is held as cash, with no risk. If it is cash, put that word in its "
                "name; if it is a stale price, leave it out.",
                DataWarning,
            )
        _join(book)
    if book.failed:
        warn(f"{listing(list(book.failed))} could not be fitted, and cannot be held; see `failed`.", DataWarning)
    book._warn_of_doubts()
    book._remarks = with_new(heard, doubts_of(panel, None))
    return book


def check_options(options: Options) -> None:
    """Those of `fit_portfolio`, before any work."""
    check_choice("structure", options["structure"], tuple(_STRUCTURES))
    if str(options.get("mean")) == "ar" or any(options.get(name) is not None for name in ("x", "lags")):
        raise InputError("A portfolio's margins take no lags or regressors; use mean='constant' or 'zero'.")


@in_float64
def _join(book: PortfolioResult) -> None:
    check_overlap(book._table)
    if isinstance(book, FactorPortfolio):
        book._dispersion = book._law.dispersion = Dispersion.fit(book._law.residual_pits)
    book._copula, converged = fit_copula(book._law.pits, has_market=isinstance(book, FactorPortfolio))
    book._law.copula = book._copula
    if not converged:
        warn("The copula's optimiser stopped short of a maximum, so the correlations may be off.", ConvergenceWarning)


def _margins(panel: Any, options: Options) -> PanelResult:
    # Each fit keeps its own warnings.
    with overheard():
        return constants_unfitted(fit_many(panel, **options))


def _in_one_unit(margins: PanelResult, units: str | None) -> tuple[PanelResult, str]:
    usable = [own.returns for own in margins.values() if own._estimate.is_usable]
    if not usable:
        name, own = next(iter(margins.items()))
        raise InputError(f"No asset could be fitted. {name}: {own.message}")
    units = settle_units(units, usable)
    return margins._with({name: replace(own._estimate, units=units) for name, own in margins.items()}), units


def _copula_book(panel: Any, options: Options) -> PortfolioResult:
    margins, units = _in_one_unit(_margins(panel, options), options.get("units"))
    return PortfolioResult(margins, _UNFITTED, units)


def _readable(panel: Any) -> dict[Hashable, pd.Series]:
    found = {}
    for name, member in panel_members(panel).items():
        with suppress(UnusableSeries), muted():
            found[name] = as_series(member)
    return found


def _has_risk(series: pd.Series) -> bool:
    try:
        return bool(usable_scale(series.to_numpy(), estimating=True))
    except UnusableSeries:
        return False


def _market_of(assets: Mapping[Hashable, pd.Series], failures: Mapping[Hashable, FitResult]) -> Market:
    advice = "Add another asset, or use structure='copula'."
    if len(assets) < 2:
        causes = "".join(f" {name}: {own.message}" for name, own in list(failures.items())[:3])
        found = listing(list(assets)) or "none"
        raise InputError(f"The factor structure needs two assets that can be fitted, and has {found}.{causes} {advice}")

    table = pd.DataFrame(align(assets).table(assets), columns=list(map(str, assets)))
    check_overlap(table)
    index = Market.of(table.to_numpy())
    likeness = table.corrwith(pd.Series(index.returns(table.to_numpy()))).abs()
    if (likeness > _IDENTICAL).all():
        raise InputError(
            f"{listing(list(assets))} move as one, which leaves the factor structure no residual. {advice}"
        )
    return index


def _without(names: Set[str], given: Any) -> Any:
    """A mapping of parameters, or a list of them. Anything else stays as it is."""
    if isinstance(given, list | tuple):
        return [_without(names, each) for each in given]
    return {name: x for name, x in dict(given).items() if name not in names} if hasattr(given, "keys") else given


def _market_fit(index: Market, fits: Mapping[Hashable, FitResult], options: Options) -> FitResult:
    """With the assets' options, but for those that speak of what it does not have."""
    members = {name: own.returns for name, own in fits.items()}
    returns = market_returns(index, members)
    steps = own_steps(returns, members)

    left_out = {"k", *_OF_PANELS, *_BY_PARAMETER, *(source.keyword for source in SOURCES)}
    own = {name: value for name, value in options.items() if name not in left_out}
    own |= common_share(options)
    own |= {keyword: values[steps] for keyword, values in market_measure(index, fits).items()}

    foreign = set(next(iter(fits.values())).params.index) - set(settled(options["k"], own).structure.names)
    own |= {name: _without(foreign, options[name]) for name in _BY_PARAMETER if name in options}
    with about(MARKET), overheard():
        return fit(returns.iloc[steps], options["k"], **own)


def _factor_book(panel: Any, options: Options) -> PortfolioResult:
    # Standard errors are half of each fit's work, and no figure of the book rests on them.
    members, options = _readable(panel), {"cov_type": None, **options}
    assets = {name: series for name, series in members.items() if _has_risk(series)}
    failures: dict[Hashable, FitResult] = {}
    while True:
        index = _market_of(assets, failures)
        returns = market_returns(index, assets)
        regressors = {name: np.zeros(len(series)) for name, series in members.items()}
        regressors |= {name: returns.fillna(0).to_numpy()[rows] for name, rows in align(assets).rows.items()}
        margins = _margins(panel, {**options, "x": BySeries(MARKET, regressors)})._with_fits(failures)
        if all(margins[name]._estimate.is_usable for name in assets):
            break
        # No update could follow an asset that has no model, so the market is made again without it.
        failures |= {name: margins[name] for name in assets if not margins[name]._estimate.is_usable}
        assets = {name: series for name, series in assets.items() if name not in failures}

    margins, units = _in_one_unit(margins, options.get("units"))
    market = _market_fit(index, {name: margins[name] for name in assets}, {**options, "units": units})
    return FactorPortfolio(margins, _UNFITTED, units, market, index, Dispersion(0, 0))


_STRUCTURES: dict[str, Callable[[Any, Options], PortfolioResult]] = {"copula": _copula_book, "factor": _factor_book}
