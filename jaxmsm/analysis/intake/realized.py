"""Put a realised measure beside its returns, by date, and check that it belongs there."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.analysis.intake.alignment import on_dates_of
from jaxmsm.analysis.intake.frames import as_pandas
from jaxmsm.analysis.intake.series import as_series
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.estimation.sample import UnusableSeries
from jaxmsm.io.prices.series.conversion import describe_date
from jaxmsm.io.text import listing

Values = Float[np.ndarray, " T"]

_FEWEST_TO_JUDGE, _LONGEST_LAG, _QUARTER = 200, 3, 63
_OTHER_UNITS = 100
# On 25 markets, squared returns rise with a measure to the power 0.9 to 1.5, and with its root to 1.7 or more.
_VOLATILITY_POWER, _USUAL_POWER, _MONTH = 1.55, 1.1, 21
# There, successive changes of a measure correlate by -0.2 to -0.6, since a day's own error is undone on the next.
_SMOOTH = -0.15


def own_measure(realized: Any, name: Hashable, alone: bool = True) -> Any:
    """The column of that name. If the series is `alone`, a single measure of any name will do."""
    realized = as_pandas(realized)
    if not isinstance(realized, pd.DataFrame | Mapping):
        if alone:
            return realized
        if np.ndim(realized) == 2 and isinstance(name, int) and name < np.shape(realized)[1]:
            return np.asarray(realized)[:, name]
        raise UnusableSeries("For several series, realized must be a DataFrame or a mapping with the same names.")
    names = list(realized)
    found = [each for each in names if str(each) == str(name)] or (names if alone else [])
    if len(found) != 1:
        raise UnusableSeries(f"realized has no column {name!r}; it has: {listing(names)}.")
    return realized[found[0]]


def aligned(series: pd.Series, realized: Any, calendar: pd.Index | None = None, skip: int = 0) -> Values:
    given = own_measure(realized, series.name)
    try:
        measure = as_series([given] if np.ndim(given) == 0 else given, checked=False)
    except UnusableSeries as error:
        raise UnusableSeries(str(error).replace("returns must", "realized must").split(" To read")[0]) from error
    if (bad := (measure < 0) | np.isinf(measure)).any():
        raise UnusableSeries(
            f"realized is {measure[bad].iloc[0]:g} at {describe_date(measure.index[bad][0])}, but a variance is "
            "finite and never negative. Pass variances, not their logs, and mark a missing one with NaN."
        )
    return on_dates_of(series, measure, hasattr(given, "iloc"), "realized", calendar, skip)


def check_belongs(returns: Values, measure: Values) -> None:
    """A measure is high on the days when its own returns are large, and more so than on the days beside them."""
    table = pd.DataFrame({"size": np.abs(returns), "measure": np.sqrt(measure)}).where(lambda x: x > 0)
    if (count := len(table.dropna())) < _FEWEST_TO_JUDGE:
        return
    noise, levels = count**-0.5, table.rank()
    surprises = (table / table.rolling(_QUARTER, 1, center=True).median()).rank()
    with np.errstate(invalid="ignore", divide="ignore"):
        by_lag = pd.Series(
            {
                lag: surprises["size"].corr(surprises.measure.shift(-lag))
                for lag in range(-_LONGEST_LAG, _LONGEST_LAG + 1)
            }
        ).fillna(0)
        overall = levels["size"].corr(levels.measure)
    if by_lag.max() > by_lag[0] + 3.5 * noise + 0.02:
        lag = int(by_lag.idxmax())
        raise UnusableSeries(
            f"realized seems to belong to other dates: it matches the returns {abs(lag)} step{'s' * (abs(lag) > 1)} "
            f"{'before' if lag > 0 else 'after'} its own. Label each value with the day that it measures."
        )
    if by_lag[0] < max(0.05, 2 * noise) and not overall > 0.2:
        raise UnusableSeries(
            "realized is unrelated to the size of the returns, so it seems to belong to other dates or another series."
        )


def _power(sizes: pd.Series, logs: pd.Series) -> tuple[float, float]:
    """The slope of log squared returns on the log measure, and its error. The nearby days' measures instrument it."""
    month = logs.rolling(_MONTH, 1, center=True)
    level = (month.sum() - logs) / (month.count() - 1)
    # The floor keeps a tiny return from dominating.
    squares = 2 * np.log(sizes + 0.15 * sizes.rolling(_MONTH, 1, center=True).mean())
    level, squares, logs = (x - x.mean() for x in (level, squares, logs))
    if not (strength := level @ logs) > 0:
        return np.nan, np.nan
    slope = level @ squares / strength
    return slope, np.linalg.norm(level * (squares - slope * logs)) / strength


def _keeps_pace_on_wild_days(sizes: pd.Series, logs: pd.Series) -> bool:
    """A variance with a floor of noise is too flat on calm days only."""
    wild = logs > logs.quantile(0.75)
    if logs[wild].nunique() < 5:
        return False
    (slope, _), covariance = np.polyfit(logs[wild], 2 * np.log(sizes[wild]), 1, cov=True)
    return bool(slope + 2 * np.sqrt(covariance[0, 0]) < _VOLATILITY_POWER)


def doubt_of(returns: Values, measure: Values) -> str | None:
    """A message, if the measure moves with the returns but is not each one's own variance."""
    table = pd.DataFrame({"size": np.abs(returns), "measure": measure}).where(lambda x: x > 0).dropna()
    if len(table) < _FEWEST_TO_JUDGE:
        return None
    logs = np.log(table.measure)
    changes = logs.diff().rank()
    with np.errstate(invalid="ignore", divide="ignore"):
        if changes.corr(changes.shift()) > _SMOOTH:
            return (
                "realized changes smoothly, like a rolling, fitted or implied variance, so it counts old news again "
                "and spoils the forecasts. Give each day's own variance, as from range_variance, or leave it out."
            )
    power, error = _power(table["size"], logs)
    is_steep = power > max(_VOLATILITY_POWER, _USUAL_POWER + 3.5 * error)
    if is_steep and not _keeps_pace_on_wild_days(table["size"], logs):
        return (
            f"realized looks like a volatility: squared returns rise with it to the power {power:.1f}, not 1. Give its "
            "square, as read_realized(path, 'volatility') does."
        )
    return None


def later_measure(
    earlier: pd.Series, known: pd.Series | None, given: Any, fresh: pd.Series, realized: Any
) -> Values | None:
    """For an update: the measure of the `fresh` returns, which are the last of those `given`.

    `earlier` and `known` are the fit's latest returns, and their measure.
    """
    if known is None:
        if realized is not None:
            raise InputError("This fit was made without a realised measure, so it cannot use one; fit again with it.")
        return None
    if realized is None:
        warn("This fit uses a realised measure, and the new returns came without one; pass realized=.", DataWarning)
        return np.full(len(fresh), np.nan)
    series = as_series([given] if np.ndim(given) == 0 else given, checked=False).rename(fresh.name)
    measure = aligned(series, realized, earlier.index, len(series) - len(fresh))
    check_belongs(series.to_numpy(), measure)
    later = pd.Series(measure[len(series) - len(fresh) :])
    change, wilder = (
        later[later > 0].median() / known[known > 0].median(),
        (fresh**2).median() / ((earlier**2).mean() or 1),
    )
    if change < 1 / _OTHER_UNITS or change > _OTHER_UNITS * max(1, wilder):
        warn(f"The new measure is {change:.2g} times the fit's, as if in other units, and was left out.", DataWarning)
        return np.full(len(fresh), np.nan)
    return later.to_numpy()
