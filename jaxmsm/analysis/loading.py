"""Opening what was saved."""

import numpy as np

from jaxmsm.analysis.intake.timeline import dates_of
from jaxmsm.analysis.intake.units import WHOLE
from jaxmsm.analysis.panel import PanelResult
from jaxmsm.analysis.portfolio.joined import PortfolioResult
from jaxmsm.analysis.portfolio.pair import BivariateResult
from jaxmsm.analysis.result import FitResult
from jaxmsm.errors import DataWarning, warn
from jaxmsm.estimation.sample import leverage_cautions
from jaxmsm.io.fits.joint import decode_copula, decode_pair
from jaxmsm.io.fits.saved import read_fits, reading
from jaxmsm.io.writing import PathLike
from jaxmsm.limits import check_choice


def load(path: PathLike) -> FitResult | PanelResult | PortfolioResult | BivariateResult:
    """Read back what `save`, or `jaxmsm fit --output`, wrote.

    Each fit is filtered once, which readies it for `update` and checks it against its saved log-likelihood.
    """
    records, document = read_fits(path)
    fits = PanelResult(records)
    usable = [fit for fit in fits.values() if fit._estimate.is_usable]
    for fit in usable:
        with reading(path):
            _check_loglikelihood(fit.name, fit._ending[1], fit.loglikelihood)
        _warn_of_old_faults(fit)
    with reading(path):
        if "pair" in document:
            pair = BivariateResult(*decode_pair(document["pair"]), _units(document["pair"]))
            _check_loglikelihood(pair.assets, pair._path.log_scores.sum(), pair.loglikelihood)
            return pair
        if "portfolio" in document:
            return PortfolioResult(
                fits, decode_copula(document["portfolio"], len(usable)), _units(document["portfolio"])
            )
    return fits if document["panel"] else next(iter(fits.values()))


def _units(entry: dict[str, object]) -> str:
    return check_choice("units", entry["units"], tuple(WHOLE))


def _check_loglikelihood(name: object, found: float, saved: float) -> None:
    if not np.isclose(found, saved, rtol=1e-8, atol=1e-4):
        raise ValueError(f"the parameters and returns of {name!r} do not give its saved log-likelihood")


def _warn_of_old_faults(fit: FitResult) -> None:
    """An earlier release may have saved, without a word, what `fit` now refuses or warns of."""
    dates = dates_of(fit.returns.index)
    if dates is not None and not dates.dropna().is_monotonic_increasing:
        warn(
            f"The dates of {fit.name!r} are out of order, so its forecasts are wrong; sort them, and fit again.",
            DataWarning,
        )
    for category, message in leverage_cautions(fit._estimate.spec.leverage, fit._estimate.params):
        warn(f"{fit.name!r}: {message}", category)
