"""Whether log returns are in percent or in fractions, which turning them into simple returns must know."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from jaxmsm.analysis.intake.calendar import trading_days_of
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.forecasting.position import WHOLE, Position
from jaxmsm.io.prices.series.evidence import is_wild_in_fractions
from jaxmsm.limits import check_choice

# Root mean square daily returns. Few assets move by over 10% a day, or by under 0.1%.
_DIVIDE, _DOUBT, _LARGEST_PERCENT = 0.1, 1.5, 25.0
_ADVICE = "give units='percent' or units='fraction' (--units)"


def _daily(returns: pd.Series) -> tuple[float, bool]:
    """The root mean square, and whether it is wild if read as fractions."""
    values = returns.dropna().to_numpy()
    days = trading_days_of(returns.index)
    return float(np.sqrt(np.mean(values**2) / days)), is_wild_in_fractions(values, days)


def _judged(members: Iterable[pd.Series]) -> tuple[str | None, str]:
    """The likelier units, and any reason to doubt them."""
    sizes, wild = np.array([_daily(returns) for returns in members]).T
    size = float(np.median(sizes))
    if size > _LARGEST_PERCENT:
        return None, f"Daily returns of size {size:.3g} are neither percentages nor fractions. Rescale them, or"
    if size > _DIVIDE:
        guess = "percent"
        mixed = sizes.min() < _DIVIDE / 2 and sizes.max() > 4 * _DIVIDE
        doubtful = mixed or size < _DIVIDE * _DOUBT
    else:
        guess = "fraction"
        doubtful = wild.mean() >= 0.5 or size > _DIVIDE / _DOUBT or sizes.max() > _DIVIDE
    span = " to ".join(dict.fromkeys(f"{end:.2g}" for end in (sizes.min(), sizes.max())))
    doubt = (
        f"Daily returns of size {span} could be a quiet asset's in percent, or a wild one's in fractions, and were "
        f"taken to be in {guess} units. Check that all share one unit, and"
    )
    return guess, doubt if doubtful else ""


def evident_units(returns: pd.Series) -> str | None:
    """None unless their size leaves no doubt."""
    if not returns.count():
        return None
    guess, doubt = _judged([returns])
    return None if doubt else guess


def settle_units(units: str | None, members: Iterable[pd.Series]) -> str:
    """Those that were given, or else a guess, with a warning if it is in doubt."""
    if units is not None:
        return check_choice("units", units, tuple(WHOLE))
    guess, doubt = _judged(members)
    if guess is None:
        raise InputError(f"{doubt} {_ADVICE}.")
    if doubt:
        warn(f"{doubt} {_ADVICE}.", DataWarning)
    return guess


def simple_returns(log_returns: np.ndarray, units: str) -> np.ndarray:
    return -Position(1, WHOLE[units]).loss(log_returns)
