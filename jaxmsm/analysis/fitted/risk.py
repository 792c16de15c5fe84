"""Tables of risk."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.analysis.fitted.estimates import Estimates
from jaxmsm.analysis.intake.units import settle_units
from jaxmsm.errors import InputError
from jaxmsm.forecasting.position import SIDES, WHOLE, Position
from jaxmsm.forecasting.risk import check_alpha
from jaxmsm.limits import UNITS, check_choice, check_flag

Levels = float | Sequence[float]
MEASURES = ["value_at_risk", "expected_shortfall"]


def with_breaches(tails: Float[np.ndarray, "T 2"], gains: Float[np.ndarray, " T"], index: pd.Index) -> pd.DataFrame:
    breach, missing = gains < -tails[:, 0], np.isnan(gains)
    return pd.DataFrame(tails, index, MEASURES).assign(
        breach=pd.arrays.BooleanArray(breach, missing) if missing.any() else breach
    )


def as_levels(alpha: Levels) -> list[float]:
    given = [alpha] if np.ndim(alpha) == 0 else np.asarray(alpha).tolist()
    if not (levels := list(dict.fromkeys(map(check_alpha, given)))):
        raise InputError("alpha is empty; give at least one tail probability, such as 0.01.")
    return levels


def by_level(alpha: Levels, table: Callable[[float], pd.DataFrame]) -> pd.DataFrame:
    """Several levels' tables are stacked, with alpha as the outer label."""
    if np.ndim(alpha) == 0:
        return table(check_alpha(alpha))
    levels = as_levels(alpha)
    return pd.concat(map(table, levels), keys=levels, names=["alpha"])


def held(side: str, simple: bool, units: str | None, result: Estimates) -> Position:
    """`units` overrides the result's own."""
    sign = SIDES[check_choice("side", side, tuple(SIDES))]
    if units is not None:
        check_choice("units", units, UNITS)
    if not check_flag("simple", simple):
        return Position(sign)
    return Position(sign, WHOLE[settle_units(units or result.units, [result._history.first])])
