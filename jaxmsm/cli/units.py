"""Files are read in percent, but a saved fit may be in fractions, or may not say."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxmsm.analysis.intake.timeline import dates_of
from jaxmsm.analysis.intake.units import settle_units
from jaxmsm.analysis.panel import PanelResult
from jaxmsm.analysis.result import FitResult
from jaxmsm.errors import DataWarning, warn
from jaxmsm.forecasting.position import WHOLE
from jaxmsm.io.prices.folders import Contents

Fits = FitResult | PanelResult


def with_units(saved: Fits, units: Mapping[Hashable, str]) -> Fits:
    """`units` holds those of some of its series."""
    if not units:
        return saved
    fits = saved if isinstance(saved, PanelResult) else PanelResult([saved._record()])
    fits = fits._with({name: replace(fits[name]._estimate, units=own) for name, own in units.items()})
    if isinstance(saved, PanelResult):
        return fits
    fits[saved.name]._origin = saved._origin
    return fits[saved.name]


def units_by_overlap(fit: FitResult, percentages: pd.Series) -> str | None:
    """As the dates that the fit shares with a file show them."""
    ours = dates_of(fit.returns.index)
    theirs = dates_of(percentages.index)
    if ours is None or theirs is None:
        return None
    known = fit.returns.set_axis(ours.tz_localize(None))
    ratios = (known[~known.index.duplicated()] / percentages.set_axis(theirs)).dropna()
    middle = ratios.median() if len(ratios) else np.nan
    return next((units for units, whole in WHOLE.items() if abs(middle * 100 / whole - 1) < 0.1), None)


def warn_of_unstated_fractions(fits: Iterable[FitResult]) -> None:
    """Before version 3 a file kept no units, and the commands saved even a very quiet asset in percent."""
    if any(fit._estimate.units is None and fit.units == "fraction" for fit in fits):
        warn(
            "This saved fit does not state its units, and looks to be in fractions. If a command made it, it is in "
            "percent. Settle that with --units percent or --units fraction, and --save.",
            DataWarning,
        )


def one_percent(fit: FitResult) -> float:
    """In the fit's own units."""
    warn_of_unstated_fractions([fit])
    return WHOLE[settle_units(fit.units, [fit.returns])] / 100


def converted(contents: Contents, fits: Mapping[str, FitResult]) -> Contents:
    """Each column in the units of its fit, and of that fit's measure."""
    returns = contents.returns.copy()
    realized = None if contents.measures is None else contents.measures.copy()
    for name, fit in fits.items():
        if name not in returns or not fit._estimate.is_usable:
            continue
        returns[name] *= (scale := one_percent(fit))
        if realized is not None and fit.realized is not None:
            # In percent squared, the fit's measure would be about as large as its squared returns.
            size = fit.realized.median() * (scale / fit.returns.std()) ** 2
            for column in [name] if name in realized else list(realized)[: len(fits) == 1]:
                realized[column] *= 1e-4 if size < 10**-2.5 else 1
    return contents._replace(returns=returns, measures=realized)
