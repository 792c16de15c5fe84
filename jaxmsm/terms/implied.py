"""Put implied volatility beside the returns: for each, the last value published before it, and by its end."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.data.adapters import Ahead, Beside, DriverSource, column_named, with_driver
from jaxmsm.data.calendar import Calendar
from jaxmsm.data.checks import Sample, UnusableSeries
from jaxmsm.data.series import as_column
from jaxmsm.data.timeline import dates_of
from jaxmsm.data.updates import Observed
from jaxmsm.errors import InputError
from jaxmsm.fitting.structure import Structure
from jaxmsm.frames import as_pandas
from jaxmsm.model.old_implied import REFERENCE, Implied
from jaxmsm.text import describe_date

Quoted = Float[np.ndarray, "T 2"]
# Below this, a volatility is a fraction. Successive values that differ by the second are in other units.
_FRACTION, _OTHER_UNITS = 2.0, 10.0
# In days: how long a value may stand before it is stale, and may be lacking at the start.
_STALE_DAYS, _STALE_AT_END = 10, 3
_FEWEST_TO_JUDGE, _LARGEST = 250, 400


class ImpliedVolatility(DriverSource):
    driver = Implied

    def share(self, given: Any, name: Hashable, alone: bool) -> Any:
        """One series serves every asset. A table of several has a column for each."""
        given = as_pandas(given)
        if not isinstance(given, pd.DataFrame | Mapping):
            return given
        return column_named(given, name, self.keyword, any_will_do=True)

    def common(self, given: Any, labels: tuple[str, ...] | None) -> Any:
        """The series that serves every asset, or else any column named market."""
        try:
            return self.share(given, "market", False)
        except UnusableSeries:
            return None

    def read(self, given: Any, rows: Beside, labels: tuple[str, ...]) -> tuple[Quoted, None]:
        earlier = np.full((1, 2), np.nan) if rows.earlier is None else rows.earlier.given[self.keyword]
        values = pd.Series(dtype=float) if given is None else _checked(self.share(given, rows.returns.name, True))
        quoted = _as_of(rows, values, hasattr(given, "iloc"))[rows.skip :] if values.count() else None
        if quoted is None and rows.earlier is None:
            raise UnusableSeries("implied has no values; give the implied volatility, by the date of each close.")

        quoted = np.full((len(rows) - rows.skip, 2), np.nan) if quoted is None else quoted
        quoted = pd.Series(np.r_[earlier[-1, 1], quoted.ravel()]).ffill().to_numpy()
        if (jumps := np.abs(np.diff(np.log(quoted))) > np.log(_OTHER_UNITS)).any():
            at = jumps.argmax()
            raise UnusableSeries(
                f"implied jumps from {quoted[at]:g} to {quoted[at + 1]:g} at "
                f"{describe_date(rows.returns.index[rows.skip + at // 2])}, as if in other units; give it all in one."
            )
        pairs = quoted[1:].reshape(-1, 2)
        if not values.count():
            rows.doubt("This fit uses implied volatility, and the new returns came without any; pass implied=.")
            return pairs, None

        fresh = rows.returns.iloc[rows.skip :]
        rows.doubt(_staleness(rows, np.vstack([earlier, pairs])))
        rows.doubt(_misdating(fresh, pairs))
        return pairs, None

    def prepare(self, sample: Sample, observed: Observed, structure: Structure, past: Any) -> tuple[Sample, Any]:
        """The past is the reference, in the units that the first value shows."""
        if (quoted := observed.given.get(self.keyword)) is None:
            return sample, None
        reference = past or REFERENCE / (100 if quoted.flat[np.isfinite(quoted).argmax()] < _FRACTION else 1)
        return with_driver(sample, self.keyword, 2 * np.log(quoted / reference)), reference

    def future(self, given: Any, rows: Ahead, labels: tuple[str, ...]) -> Quoted:
        return np.full((rows.horizon, 2), np.nan)


def _checked(given: Any) -> pd.Series:
    try:
        values = as_column(given)
    except UnusableSeries as error:
        raise UnusableSeries("implied must be one column of numbers, such as the VIX's closes.") from error
    if (bad := (values <= 0) | np.isinf(values)).any():
        raise UnusableSeries(
            f"implied is {values[bad].iloc[0]:g} at {describe_date(values.index[bad][0])}, but a volatility is "
            "positive. Give its level, not its log or its returns, and mark a missing value with NaN."
        )
    if values.count() and values.median() > _LARGEST:
        raise UnusableSeries(
            f"implied is typically {values.median():,.0f}, which looks like a price. Give a volatility, in percent a "
            "year, such as the VIX."
        )
    return values


def _as_of(rows: Beside, values: pd.Series, labelled: bool) -> Quoted:
    ours = dates_of(rows.returns.index)
    theirs = dates_of(values.index)
    if ours is None or theirs is None or ours.hasnans or theirs.hasnans:
        after = rows.aligned(values, labelled, "implied")
        return np.column_stack([np.r_[np.nan, after[:-1]], after])

    known = None if rows.earlier is None else dates_of(rows.earlier.returns.index)
    calendar = Calendar((ours if known is None else known).dropna()[-1000:])
    own = Calendar(theirs.sort_values())
    values = values.set_axis(theirs.tz_localize(None) if own.period else calendar.in_own_zone(theirs).tz_localize(None))
    values = values.dropna().sort_index(kind="stable")
    if (clash := values.index.duplicated() & (values.diff() != 0).to_numpy()).any():
        raise InputError(f"implied has several values for {describe_date(values.index[clash][0])}; give one.")

    # A value is known at the end of the span that it is dated in, and a return begins where the last one ended.
    published = own.ends(values.index)
    stamps = calendar.in_own_zone(ours).tz_localize(None)
    ends = calendar.ends(stamps)
    first = pd.Timedelta(days=np.ceil(calendar.typical_days)) if calendar.period else pd.Timedelta(1, "s")
    starts = ends[:-1].insert(0, ends[0] - first)

    if rows.earlier is None and not (published[0] <= ends[-1] and starts[0] <= published[-1]):
        spans = [" to ".join(map(describe_date, dates[[0, -1]])) for dates in (values.index, stamps)]
        raise UnusableSeries(
            f"implied shares no date with the returns: it runs from {spans[0]}, and they from {spans[1]}."
        )
    table = np.r_[np.nan, values]
    return np.column_stack([table[published.searchsorted(times, "right")] for times in (starts, ends)])


def _staleness(rows: Beside, quoted: Quoted) -> str | None:
    """`quoted` ends with the new rows."""
    fresh, steps = rows.returns.iloc[rows.skip :], max(1.0, 1 / rows.trading_days)
    after = pd.Series(quoted[:, 1])
    age = after.groupby((after != after.shift()).cumsum()).cumcount().to_numpy()[-len(fresh) :]
    if age[-1] >= _STALE_AT_END * steps or age.max() >= _STALE_DAYS * steps:
        at = len(age) - 1 if age[-1] >= _STALE_AT_END * steps else age.argmax()
        return (
            f"implied is stale: by {describe_date(fresh.index[at])} it has had no new value for {age[at]:,} returns, "
            "and the last was carried forward. Give its later values."
        )
    if (lacking := int(np.isnan(quoted[-len(fresh) :, 1]).sum())) > _STALE_AT_END * steps:
        return (
            f"implied starts {lacking:,} returns late, and is taken to be {REFERENCE:g}% until then. Fit from "
            f"{describe_date(fresh.index[lacking])} on."
        )
    return None


def _misdating(returns: pd.Series, quoted: Quoted) -> str | None:
    """A value moves with the return of its own date, so one that was shifted shows."""
    changes = pd.Series(np.log(quoted[:, 1] / quoted[:, 0])).rank()
    returns = returns.reset_index(drop=True).rank()
    if min(changes.count(), returns.count()) < _FEWEST_TO_JUDGE:
        return None
    with np.errstate(invalid="ignore", divide="ignore"):
        links = pd.Series({lag: abs(returns.corr(changes.shift(lag))) for lag in (0, 1)}).fillna(0)
    if links[1] > links[0] + 0.1 + 3 / np.sqrt(changes.count()):
        return (
            "implied moves with the returns of the step after its own, so it seems to be dated too early, and the fit "
            "looks ahead. Date each value as it was published; if it closes hours after the returns do, shift it."
        )
    return None
