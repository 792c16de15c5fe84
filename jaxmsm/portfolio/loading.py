"""Open what was saved."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmsm.arguments import check_choice, checks_keywords
from jaxmsm.errors import warn
from jaxmsm.limits import UNITS
from jaxmsm.model.factors import Factor
from jaxmsm.model.leaves import template_of
from jaxmsm.portfolio.factor import FactorPortfolio
from jaxmsm.portfolio.joined import PortfolioResult
from jaxmsm.portfolio.pair import BivariateResult
from jaxmsm.portfolio.result import Book
from jaxmsm.portfolio.saved import decode_copula, decode_holdings, decode_market, decode_pair
from jaxmsm.results.faults import old_faults
from jaxmsm.results.fit import FitResult
from jaxmsm.results.panel import PanelResult
from jaxmsm.results.saved import read_fits, reading
from jaxmsm.writing import PathLike

Loaded = FitResult | PanelResult | PortfolioResult | BivariateResult


@checks_keywords
def load(path: PathLike, factors: Sequence[Factor] = ()) -> Loaded:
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
    records, document, origin = read_fits(path, template_of(factors))
    with reading(path):
        # The factor structure's market comes last.
        market = [FitResult._of(records.pop())] if "market" in document.get("portfolio", {}) else []
    fits = PanelResult(records)
    usable = [fit for fit in fits.values() if fit._estimate.is_usable]
    for fit in (*usable, *market):
        with reading(path):
            _check_loglikelihood(fit.name, fit._ending[1], fit.loglikelihood)
        for category, message in old_faults(fit):
            warn(message, category)
    with reading(path):
        result = _assembled(document, fits, len(usable), *market)
    if isinstance(result, Book):
        result._warn_of_doubts()
    result._origin = origin
    return result


def _assembled(document: dict[str, Any], fits: PanelResult, usable: int, market: FitResult | None = None) -> Loaded:
    book: PortfolioResult | BivariateResult
    if "pair" in document:
        entry = document["pair"]
        book = BivariateResult(*decode_pair(entry), check_choice("units", entry["units"], UNITS))
        _check_loglikelihood(book.assets, book._path.log_scores.sum(), book.loglikelihood)
    elif "portfolio" in document:
        entry = document["portfolio"]
        units = check_choice("units", entry["units"], UNITS)
        if market is None:
            book = PortfolioResult(fits, decode_copula(entry, usable), units)
        else:
            book = FactorPortfolio(fits, decode_copula(entry, usable + 1), units, market, *decode_market(entry, usable))
            book._check_market()
    else:
        return fits if document["panel"] else next(iter(fits.values()))
    book._held = decode_holdings(entry)
    book._remarks = tuple(map(str, entry.get("warnings", ())))
    book._last_prices = {name: float(price) for name, price in entry.get("last_prices", {}).items()}
    return book


def _check_loglikelihood(name: object, found: float, saved: float) -> None:
    if not np.isclose(found, saved, rtol=1e-8, atol=1e-4):
        raise ValueError(f"the parameters and returns of {name!r} do not give its saved log-likelihood")
