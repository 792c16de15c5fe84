"""Decide whether values are prices or returns, and turn them into percent log returns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxmsm.data.units import is_wild_in_fractions
from jaxmsm.data.vocabulary import Role, tokens
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.readers.evidence import Values, drifts, is_level, present
from jaxmsm.readers.layout import Column
from jaxmsm.text import describe_date

KINDS = ("prices", "log", "simple")

# Root mean square returns between these could be either large fractions or small percentages.
_LARGEST_FRACTION, _SMALLEST_PERCENT = 0.1, 0.2
_FEWEST_TO_DOUBT = 60  # A few returns can be wild in any units.


def guess_kind(series: Mapping[str, pd.Series], columns: list[Column]) -> str:
    """From the values. A title settles only what they leave open."""
    roles = {column.role for column in columns}
    if max(roles) < Role.RETURN:
        return "prices"
    titled = roles == {Role.RETURN}
    kinds = {name: _kind_of(present(values.to_numpy()), titled) for name, values in series.items()}
    named = {kind: name for name, kind in reversed(kinds.items())}
    if "returns" in named and "prices" in named:
        raise InputError(
            f"{named['returns']!r} looks like returns and {named['prices']!r} like prices. Choose with --column, or "
            "give --kind."
        )
    if "cumulative" in named and "returns" not in named and titled:
        raise InputError(
            f"{named['cumulative']!r} drifts like a level but is not always positive, as a cumulative return would. "
            "Turn it into an index; or, if these are returns, give --kind log or --kind simple."
        )
    if set(kinds.values()) - {"unknown"} == {"gross"}:
        raise InputError(
            "The values scatter around 1, like gross returns. Subtract 1, or give --kind prices if they are prices."
        )
    if titled and "small" in named and "returns" not in named and "prices" not in named:
        raise InputError(
            f"{named['small']!r} is titled as a return, but is always positive and drifts, like a price. Give --kind "
            "prices, log or simple."
        )
    if "returns" not in named and (not titled or "prices" in named):
        return "prices"
    words = {word for column in columns for word in tokens(column.title)}
    return "simple" if titled and words & {"simple", "change"} else "log"


def _kind_of(values: Values, titled_return: bool) -> str:
    if not len(values):
        return "unknown"
    middle, moving = np.median(values), drifts(values)
    if values.min() <= 0:
        signed = np.mean(values < 0) > 0.1
        if moving and len(values) > 30 and (signed or titled_return) and _is_smooth(values):
            return "cumulative"
        return "returns" if signed else "prices" if middle > 0.5 and not titled_return else "unknown"
    near_one = abs(middle - 1) < 0.02 and np.std(values) > 1e-3
    if near_one and not moving and len(values) > (2 if titled_return else 50):
        return "gross"
    if titled_return and not is_level(values):
        return "prices" if middle > 50 else "unknown"
    # A risk-free rate among returns is never negative, but it is small.
    return "prices" if middle > 0.5 else "small"


def _is_smooth(values: Values) -> bool:
    """Prices move little from one row to the next, compared with their spread."""
    return bool(np.mean(np.abs(np.diff(values))) < 0.7 * np.mean(np.abs(values - np.median(values))))


def guess_units(series: Mapping[str, pd.Series], columns: list[Column], dates: pd.Series | None) -> str:
    if all(column.in_fractions for column in columns):
        return "fraction"
    if any(column.in_fractions for column in columns):
        raise InputError(
            "Only some of these columns are formatted as percentages. Choose with --column, or give --units."
        )
    for column in columns:
        words = set(tokens(column.title))
        in_title = "%" in column.title or ("change" not in words and words & {"pct", "percent"})
        if in_title or column.cells.head(1000).astype(str).str.contains("%", regex=False).any():
            return "percent"
    sizes = [np.sqrt(np.mean(values.dropna() ** 2)) for values in series.values() if values.abs().max() > 0]
    size = np.quantile(sizes, 0.5, method="higher") if sizes else 1.0
    if _LARGEST_FRACTION < size < _SMALLEST_PERCENT:
        raise InputError(
            f"Returns of typical size {size:.2g} could be fractions or percentages. "
            "Give --units fraction or --units percent (units= in Python)."
        )
    if size >= _SMALLEST_PERCENT:
        return "percent"
    if dates is not None and _could_be_quiet_percentages(series, dates):
        warn(
            "read_as_fractions",
            DataWarning,
            "Returns of typical size {size:.2g} were read as fractions, but could be a quiet asset's in percent. Give "
            "--units fraction or --units percent (units= in Python).",
            size=size,
        )
    return "fraction"


def _could_be_quiet_percentages(series: Mapping[str, pd.Series], dates: pd.Series) -> bool:
    long = [values.to_numpy() for values in series.values() if values.count() >= _FEWEST_TO_DOUBT]
    if not long:
        return False
    step = dates.drop_duplicates().sort_values().diff().median() / pd.Timedelta(days=1)
    days = step if step < 2 else step * 252 / 365.25
    return 2 * sum(is_wild_in_fractions(values, days) for values in long) >= len(long)


def in_date_order(name: str, values: pd.Series, dates: pd.Series | None) -> pd.Series:
    """One row per date, oldest first, still indexed by row number."""
    if dates is None:
        return values
    dates = dates[values.index] if len(dates) != len(values) else dates
    if dates.is_monotonic_increasing and dates.is_unique:
        return values
    rows = pd.DataFrame({"date": dates, "absent": values.isna(), "value": values})
    rows = rows.sort_values(["date", "absent"], kind="stable")
    repeated = rows.date.duplicated()
    conflicts = np.flatnonzero(repeated & ~rows.absent & (rows.value != rows.value.shift()))
    if len(conflicts):
        pair = rows.iloc[conflicts[0] - 1 : conflicts[0] + 1]
        raise InputError(
            f"Rows {pair.index[0]} and {pair.index[1]} have the same date, {describe_date(pair.date.iloc[0])}, "
            f"but different values for {name!r}: {pair.value.iloc[0]:.10g} and {pair.value.iloc[1]:.10g}. "
            "Remove one of these duplicates."
        )
    return rows.value[~repeated]


def to_returns(name: str, values: pd.Series, dates: pd.Series | None, kind: str, units: str | None) -> pd.Series:
    """A return spans any missing prices. A missing return stays NaN."""

    def refuse(bad: pd.Series, problem: str) -> None:
        if bad.any():
            row = bad.idxmax()
            when = "" if dates is None else f" ({describe_date(dates[row])})"
            raise InputError(f"Row {row}{when}, {name!r}: {values[row]:.6g} {problem}")

    if kind == "prices":
        refuse(
            values <= 0,
            "is not a positive price, so it has no log return. Blank the cell or cut the sample; if these are "
            "returns, give --kind.",
        )
        return percent_log_returns(values)
    percent = values * (100 if units == "fraction" else 1)
    if kind == "log":
        return percent
    refuse(percent <= -100, "is a loss of 100% or more, which has no log return. Check --units and --kind.")
    return 100 * (percent / 100).apply(np.log1p)


def percent_log_returns(prices: pd.Series) -> pd.Series:
    known = prices.dropna()
    return pd.Series(100 * np.diff(np.log(known.to_numpy())), known.index[1:])
