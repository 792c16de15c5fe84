"""Tell whether log returns are in percent or in fractions, as converting them to simple returns requires."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.arguments import check_choice
from jaxmsm.data.calendar import trading_days_of
from jaxmsm.errors import DataWarning, InputError, Message, emit

# Root mean square daily returns. Few assets move by over 10% a day, or by under 0.1%.
_DIVIDE, _MARGIN, _LARGEST_PERCENT = 0.1, 1.5, 25.0
WHOLE = {"percent": 100.0, "fraction": 1.0}  # a loss of everything, in each of the units
_ADVICE = "give units='percent' or units='fraction' (--units)."
# The wildest large shares and Bitcoin move by 2.5% on a mean day. Beyond that, a bond fund in percent is as likely.
_LARGEST_MEAN_FRACTION = 0.028

# Read as fractions, a money-market fund's percentages would double its price every year, and steadily.
_LARGEST_YEARLY_GROWTH, _STEADY = np.log(2), 4.0


def is_too_volatile_for_fractions(returns: Float[np.ndarray, " T"], days: float) -> bool:
    """Say whether returns that span `days` trading days each are as likely to be a quiet asset's, in percent."""
    seen = returns[~np.isnan(returns)]
    grows = abs(seen.mean()) / days * 252 > _LARGEST_YEARLY_GROWTH
    steadily = abs(seen.mean()) * np.sqrt(len(seen)) > _STEADY * seen.std()
    return bool(np.abs(seen).mean() / np.sqrt(days) > _LARGEST_MEAN_FRACTION or (grows and steadily))


def _daily(returns: pd.Series) -> tuple[float, bool]:
    """Compute the daily root mean square, and whether the returns are too volatile to be fractions."""
    values = returns.dropna().to_numpy()
    days = trading_days_of(returns.index)
    return float(np.sqrt(np.mean(values**2) / days)), is_too_volatile_for_fractions(values, days)


def _likelier_units(members: Iterable[pd.Series]) -> tuple[str | None, Message | None]:
    """Guess the units from the returns' size, and give a warning if that leaves them unclear."""
    sizes, wild = np.array([_daily(returns) for returns in members]).T
    size = float(np.median(sizes))
    if size > _LARGEST_PERCENT:
        template = "Daily returns of size {size:.3g} are neither percentages nor fractions. Rescale them, or "
        return None, Message("units_unknown", DataWarning, template + _ADVICE, size=size)
    if size > _DIVIDE:
        guess = "percent"
        mixed = sizes.min() < _DIVIDE / 2 and sizes.max() > 4 * _DIVIDE
        is_unclear = mixed or size < _DIVIDE * _MARGIN
    else:
        guess = "fraction"
        is_unclear = wild.mean() >= 0.5 or size > _DIVIDE / _MARGIN or sizes.max() > _DIVIDE
    if not is_unclear:
        return guess, None
    return guess, Message(
        "units_unclear",
        DataWarning,
        "Daily returns of size {span} could be a quiet asset's in percent, or a wild one's in fractions, and were "
        "taken to be in {guess} units. Check that all share one unit, and " + _ADVICE,
        span=" to ".join(dict.fromkeys(f"{end:.2g}" for end in (sizes.min(), sizes.max()))),
        guess=guess,
    )


def evident_units(returns: pd.Series) -> str | None:
    """Infer the units from the size of the returns, or return None if they are unclear."""
    if not returns.count():
        return None
    guess, warning = _likelier_units([returns])
    return None if warning else guess


def settle_units(units: str | None, members: Iterable[pd.Series]) -> str:
    """Validate the given units, or else guess them and warn if the guess is uncertain."""
    if units is not None:
        return check_choice("units", units, tuple(WHOLE))
    guess, warning = _likelier_units(members)
    if guess is None:
        raise InputError(str(warning))
    if warning:
        emit(warning)
    return guess


def simple_returns(log_returns: np.ndarray, units: str) -> np.ndarray:
    # The cap keeps a far tail's sum finite.
    return WHOLE[units] * np.expm1(np.minimum(log_returns / WHOLE[units], 50))
