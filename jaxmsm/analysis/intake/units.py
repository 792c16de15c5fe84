"""Whether log returns are in percent or in fractions, which turning them into simple returns must know."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxmsm.analysis.intake.calendar import Calendar
from jaxmsm.analysis.intake.timeline import dates_of
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.forecasting.position import Position
from jaxmsm.limits import check_choice

WHOLE = {"percent": 100.0, "fraction": 1.0}
# Root mean square daily returns. Few assets move by over 10% a day, or by under 0.1%.
_DIVIDE, _DOUBT, _LARGEST_PERCENT = 0.1, 1.5, 25.0


def _daily_size(returns: pd.Series) -> float:
    dates = dates_of(returns.index)
    days = 1.0 if dates is None else Calendar(dates.dropna()[:5000]).trading_days
    return float(np.sqrt((returns**2).mean() / days))


def settle_units(units: str | None, members: Iterable[pd.Series]) -> str:
    if units is not None:
        return check_choice("units", units, tuple(WHOLE))
    sizes = np.array([_daily_size(returns) for returns in members])
    size, advice = float(np.median(sizes)), "give units='percent' or units='fraction'"
    if size > _LARGEST_PERCENT:
        raise InputError(
            f"Daily returns of size {size:.3g} are neither percentages nor fractions. Rescale them, or {advice}."
        )
    guess = "percent" if size > _DIVIDE else "fraction"
    if _DIVIDE / _DOUBT < size < _DIVIDE * _DOUBT or sizes.min() < _DIVIDE / 2 < 4 * _DIVIDE < sizes.max():
        warn(
            f"The daily returns are of size {sizes.min():.2g} to {sizes.max():.2g}, and were all taken to be in "
            f"{guess} units. Check that they share one unit, and {advice}.",
            DataWarning,
        )
    return guess


def simple_returns(log_returns: np.ndarray, units: str) -> np.ndarray:
    return -Position(1, WHOLE[units]).loss(log_returns)
