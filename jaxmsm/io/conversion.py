"""Decide whether values are prices or returns, and turn them into percent log returns."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxmsm.errors import InputError
from jaxmsm.io.layout import Column
from jaxmsm.io.vocabulary import Role, tokens

KINDS = ("prices", "log", "simple")
UNITS = ("percent", "fraction")

# Root mean square returns between these could be either large fractions or small percentages.
_LARGEST_FRACTION, _SMALLEST_PERCENT = 0.1, 0.2


def _wanders(values: np.ndarray) -> bool:
    """Prices move little from one row to the next, compared with their spread."""
    return len(values) > 10 and np.mean(np.abs(np.diff(values))) < 0.5 * np.mean(np.abs(values - np.median(values)))


def guess_kind(series: Mapping[str, pd.Series], columns: list[Column]) -> str:
    roles = {column.role for column in columns}
    if max(roles) < Role.RETURN:
        return "prices"
    if roles == {Role.RETURN}:
        words = {word for column in columns for word in tokens(column.title)}
        return "simple" if words & {"simple", "change"} else "log"
    present = {name: values.dropna().to_numpy() for name, values in series.items() if values.notna().any()}
    signed = [name for name, values in present.items() if np.mean(values < 0) > 0.1 and not _wanders(values)]
    # A risk-free rate among returns is never negative, but it is small.
    levels = [name for name, values in present.items() if name not in signed and np.median(values) > 0.5]
    if signed and levels:
        raise InputError(
            f"{signed[0]!r} looks like returns and {levels[0]!r} like prices. Choose with --column, or give --kind."
        )
    if present and all(
        len(v) > 50 and abs(np.median(v) - 1) < 0.02 and np.std(v) > 1e-3 and not _wanders(v) for v in present.values()
    ):
        raise InputError(
            "The values scatter around 1, like gross returns. Subtract 1, or give --kind prices if they are prices."
        )
    return "log" if signed else "prices"


def guess_units(series: Mapping[str, pd.Series], columns: list[Column]) -> str:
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
    return "percent" if size >= _SMALLEST_PERCENT else "fraction"


def in_date_order(name: str, values: pd.Series, dates: pd.Series | None) -> pd.Series:
    """One row per date, oldest first, still indexed by row number."""
    if dates is None:
        return values
    dates = dates[values.index] if len(dates) != len(values) else dates
    if dates.is_monotonic_increasing and dates.is_unique:
        return values
    rows = pd.DataFrame({"date": dates, "absent": values.isna(), "value": values}).sort_values(
        ["date", "absent"], kind="stable"
    )
    repeated = rows.date.duplicated()
    conflicts = np.flatnonzero(repeated & ~rows.absent & (rows.value != rows.value.shift()))
    if len(conflicts):
        pair = rows.iloc[conflicts[0] - 1 : conflicts[0] + 1]
        raise InputError(
            f"Rows {pair.index[0]} and {pair.index[1]} have the same date, {describe_date(pair.date.iloc[0])}, "
            "but different "
            f"values for {name!r}: {pair.value.iloc[0]:.10g} and {pair.value.iloc[1]:.10g}. Remove one of these "
            "duplicates."
        )
    return rows.value[~repeated]


def describe_date(stamp: pd.Timestamp) -> str:
    return str(stamp).removesuffix(" 00:00:00")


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
    present = prices.dropna()
    return pd.Series(100 * np.diff(np.log(present.to_numpy())), present.index[1:])
