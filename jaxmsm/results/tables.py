"""Lay out forecasts and risk as tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Self

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.arguments import check_choice, check_flag
from jaxmsm.data.units import WHOLE, settle_units
from jaxmsm.errors import InputError
from jaxmsm.inference.risk import SIDES, Position, check_alpha
from jaxmsm.inference.variance import Moments
from jaxmsm.limits import UNITS
from jaxmsm.results.estimates import Estimates
from jaxmsm.results.summary import View
from jaxmsm.text import number

_BANDS = [0.025, 0.25, 0.5, 0.75, 0.975]


def step_names(horizon: int) -> list[str]:
    return [f"h.{step:0{len(str(horizon))}d}" for step in range(1, horizon + 1)]


@dataclass(frozen=True, eq=False)
class Forecast:
    """What `forecast` gives: tables with a row for each origin, and the columns h.1, h.2, ... as in `arch`.

    The row of a date uses the returns up to and including that date. Annualising turns all but `mean` into yearly
    rates.

    Attributes
    ----------
    variance : pandas.DataFrame
        That of each single return ahead, in the returns' units squared.
    cumulative_variance : pandas.DataFrame
        That of their sum, up to each step.
    simulated : bool
        Whether any step came from simulation.
    bands : pandas.DataFrame or None
        With a posterior, quantiles of `variance` over its draws, a row for each.
    mean : pandas.DataFrame
        That of each single return ahead.
    """

    variance: pd.DataFrame
    cumulative_variance: pd.DataFrame
    simulated: bool
    bands: pd.DataFrame | None = None
    mean: pd.DataFrame | None = None

    @property
    def volatility(self) -> pd.DataFrame:
        """The square root of `variance`, in the returns' units."""
        return self.variance**0.5

    @property
    def cumulative_volatility(self) -> pd.DataFrame:
        """The square root of `cumulative_variance`, in the returns' units."""
        return self.cumulative_variance**0.5

    def _repr_html_(self) -> str:
        latest = {name: getattr(self, name).iloc[-1] for name in ("mean", "volatility", "cumulative_volatility")}
        notes = [f"The last of {len(self.variance):,} origins."] if len(self.variance) > 1 else []
        if self.simulated:
            notes.append("Some of these were simulated.")
        table = pd.DataFrame(latest).rename_axis("horizon")
        return View(f"Forecast from {number(self.variance.index[-1])}", {"": table}, notes).html()

    @classmethod
    def _of(
        cls,
        moments: Moments,
        origins: pd.Index,
        annualize: float | None,
        simulated: bool,
        by_draw: Float[np.ndarray, "draws horizon"] | None = None,
    ) -> Self:
        mean, variance, cumulative = moments
        steps = np.arange(1, variance.shape[1] + 1)
        if annualize is not None:
            if isinstance(annualize, bool) or not isinstance(annualize, Real) or not 0 < annualize < np.inf:
                raise InputError(f"annualize is the number of returns in a year, such as 252; got {annualize!r}.")
            variance, cumulative = variance * annualize, cumulative * annualize / steps
        columns = step_names(len(steps))
        bands = None if by_draw is None else pd.DataFrame(by_draw * (annualize or 1), columns=columns).quantile(_BANDS)
        tables = [pd.DataFrame(values, origins, columns, copy=True) for values in (variance, cumulative, mean)]
        return cls(tables[0], tables[1], simulated, bands, tables[2])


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
