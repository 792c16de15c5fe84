"""Tables of risk."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.analysis.intake.continuation import History
from jaxmsm.analysis.intake.units import WHOLE, settle_units
from jaxmsm.errors import InputError
from jaxmsm.forecasting.position import SIDES, Position
from jaxmsm.forecasting.risk import check_alpha
from jaxmsm.limits import check_choice

Levels = float | Sequence[float]
MEASURES = ["value_at_risk", "expected_shortfall"]


def with_breaches(tails: Float[np.ndarray, "T 2"], gains: Float[np.ndarray, " T"], index: pd.Index) -> pd.DataFrame:
    breach, missing = gains < -tails[:, 0], np.isnan(gains)
    return pd.DataFrame(tails, index, MEASURES).assign(
        breach=pd.arrays.BooleanArray(breach, missing) if missing.any() else breach
    )


def by_level(alpha: Levels, table: Callable[[float], pd.DataFrame]) -> pd.DataFrame:
    """Several levels' tables are stacked, with alpha as the outer label."""
    if np.ndim(alpha) == 0:
        return table(check_alpha(alpha))
    if not (levels := list(dict.fromkeys(map(check_alpha, np.asarray(alpha).tolist())))):
        raise InputError("alpha is empty; give at least one tail probability, such as 0.01.")
    return pd.concat(map(table, levels), keys=levels, names=["alpha"])


def held(side: str, simple: bool, units: str | None, returns: History) -> Position:
    sign = SIDES[check_choice("side", side, tuple(SIDES))]
    return Position(sign, WHOLE[settle_units(units, [returns.pieces[0]])] if simple else None)
