"""Opening what was saved."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxmsm.analysis.intake.continuation import Observed
from jaxmsm.analysis.intake.preparation import prepare
from jaxmsm.analysis.intake.timeline import dates_of
from jaxmsm.analysis.panel import PanelResult
from jaxmsm.analysis.portfolio.book import Book
from jaxmsm.analysis.portfolio.joined import PortfolioResult
from jaxmsm.analysis.portfolio.pair import BivariateResult
from jaxmsm.analysis.result import FitResult
from jaxmsm.covariates.clock import MOST_OPENINGS
from jaxmsm.errors import DataWarning, warn
from jaxmsm.estimation.gaps import stale_prices
from jaxmsm.estimation.sample import parameter_cautions
from jaxmsm.io.fits.joint import decode_copula, decode_pair, decode_weights
from jaxmsm.io.fits.saved import read_fits, reading
from jaxmsm.io.writing import PathLike
from jaxmsm.limits import UNITS, check_choice
from jaxmsm.model.factors.base import Factor
from jaxmsm.model.factors.sealed import template_of

Loaded = FitResult | PanelResult | PortfolioResult | BivariateResult
# A day has one or two openings among dozens of returns.
_OTHER_FACTOR, _NOTABLE_SHARE = 0.2, 0.005


def load(path: PathLike, factors: Sequence[Factor] = ()) -> Loaded:
    """Read back what `save`, or `jaxmsm fit --output`, wrote to `path`.

    Each fit is filtered once, which readies it for `update` and checks it against its saved log-likelihood.
    A file never holds code, so a fit with `factors` needs them again. Their values are replaced by the saved ones.
    """
    records, document, origin = read_fits(path, template_of(factors))
    fits = PanelResult(records)
    usable = [fit for fit in fits.values() if fit._estimate.is_usable]
    for fit in usable:
        with reading(path):
            _check_loglikelihood(fit.name, fit._ending[1], fit.loglikelihood)
        _warn_of_old_faults(fit)
    with reading(path):
        result = _assembled(document, fits, len(usable))
    if isinstance(result, Book):
        result._warn_of_doubts()
    result._origin = origin
    return result


def _assembled(document: dict[str, Any], fits: PanelResult, usable: int) -> Loaded:
    book: PortfolioResult | BivariateResult
    if "pair" in document:
        entry = document["pair"]
        book = BivariateResult(*decode_pair(entry), check_choice("units", entry["units"], UNITS))
        _check_loglikelihood(book.assets, book._path.log_scores.sum(), book.loglikelihood)
    elif "portfolio" in document:
        entry = document["portfolio"]
        book = PortfolioResult(fits, decode_copula(entry, usable), check_choice("units", entry["units"], UNITS))
    else:
        return fits if document["panel"] else next(iter(fits.values()))
    book._weights = decode_weights(entry)
    return book


def _check_loglikelihood(name: object, found: float, saved: float) -> None:
    if not np.isclose(found, saved, rtol=1e-8, atol=1e-4):
        raise ValueError(f"the parameters and returns of {name!r} do not give its saved log-likelihood")


def _pools_unlike_openings(fit: FitResult) -> bool:
    if fit._estimate.spec.openings == MOST_OPENINGS:
        return False
    apart = prepare(Observed(fit.returns), replace(fit._estimate.spec, openings=MOST_OPENINGS))[0]
    gaps = np.subtract(*(np.asarray(sample.covariates.log_factor) for sample in (fit._sample, apart)))
    return bool(np.mean(np.abs(gaps) > _OTHER_FACTOR) > _NOTABLE_SHARE)


def _warn_of_old_faults(fit: FitResult) -> None:
    """An earlier release may have saved, without a word, what `fit` now refuses or warns of."""
    dates = dates_of(fit.returns.index)
    if dates is not None and not dates.dropna().is_monotonic_increasing:
        warn(
            f"The dates of {fit.name!r} are out of order, so its forecasts are wrong; sort them, and fit again.",
            DataWarning,
        )
    if _pools_unlike_openings(fit):
        warn(
            f"{fit.name!r} was fitted with one time-of-day factor for the openings of all the day's sessions, so its "
            "risk at each is wrong; fit again.",
            DataWarning,
        )
    if message := stale_prices(fit._sample.returns, only_at_end=True):
        warn(f"{fit.name!r}: {message}", DataWarning)
    for category, message in parameter_cautions(fit._estimate.spec, fit._estimate.params):
        warn(f"{fit.name!r}: {message}", category)
