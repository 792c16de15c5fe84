"""Update a fitted model: merge new and revised data into its history, filter from the first change, and warn."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Bool

from jaxmsm.arguments import check_choice
from jaxmsm.backends.devices import in_float64
from jaxmsm.data.adapters import Data
from jaxmsm.data.calendar import dates_of, trading_days_of
from jaxmsm.data.revisions import REVISIONS, TAKE, Values
from jaxmsm.data.rows import UpdatedRows, first_date
from jaxmsm.data.series import reading_warnings
from jaxmsm.data.table import Table, first_difference, last_rows, rewritten
from jaxmsm.data.trading_days import CALENDAR, YEARS_OF_ROWS, Schedule, own_calendar
from jaxmsm.data.units import WHOLE
from jaxmsm.data.updates import Merge, NothingNew, Policy, Rows, labels_like, merge_returns
from jaxmsm.errors import DataWarning, InputError, Message, captured, emit, with_update
from jaxmsm.frames import as_pandas
from jaxmsm.inference.risk import Predictions, at_dates
from jaxmsm.model.covariates import Sample
from jaxmsm.model.mixture import Mixture
from jaxmsm.results.fitted import Checkpoint, Fitted
from jaxmsm.text import describe_date

_CONTEXT = 100  # rows before an update's own, which place an event and show a driver's scale
# Checkpoints are kept for the last few updates, and before those for each of a few stretches of this many rows.
_LATEST_KEPT, _STRETCHES_KEPT, _STRETCH = 3, 4, 64

# In standard deviations: a move that is suspect whatever its size, one that is if it has a split's size, and how
# near to that size it must be.
_WILD, _LARGE, _NEAR = 11.0, 4.0, 2.5
JUMPS = "likely_split", "likely_bad_tick"  # their codes
_SPLITS = np.array([1.5, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 20, 25, 30, 40, 50, 100])
# A run of breaches is sought among this many of the latest returns, at this level, and must be this improbable.
_RUN, _LEVEL, _IMPROBABLE = 100, 0.01, 1e-7
_IN_A_TAIL = 0.1  # a residual times its density, which is 0.06 at a normal's 1% quantile, and less at a t's


class Revision(NamedTuple):
    """This is a fit's history from its row `first` on, merged with an update but not yet filtered."""

    first: int
    table: Table
    warnings: Sequence[Message] = ()
    is_repeat: bool = False  # whether returns were given and placed, so that no change means nothing new


def revised(
    fit: Fitted,
    new_returns: Any,
    data: Data,
    revisions: str = TAKE,
    panel_dates: Callable[[], pd.DatetimeIndex] | None = None,
) -> Revision:
    """Merge new returns and their data into a fit's history."""
    new_returns, policy = as_pandas(new_returns), _policy(fit, revisions, panel_dates)
    calendars, rest = fit.terms.schedules(data)
    with captured() as raised:
        kept, since = _with_calendars(fit, calendars, revisions)
        since = min(filter(None, [since, *map(first_date, rest.values())]), default=None)
        history = (*fit.history[:-1], kept)
        merge = merge_returns(history, new_returns, policy, since)
        table = Table.of(merge.returns, exchange=kept.exchange)
        if fit.terms.adapters:
            table = fit.terms.reread(_rows_of(fit, merge, kept, policy), rest)
    is_repeat = len(merge.given) > 0 and merge.by_label and not any(each.code == "date_in_future" for each in raised)
    return Revision(merge.first, table, [*raised, *reading_warnings(new_returns, fit.name)], is_repeat)


def replaced(
    fit: Fitted, returns: pd.Series, origins: Rows, columns: Mapping[str, Any], data: Data, revisions: str
) -> Revision:
    """Revise a fit whose returns, and some `columns`, are worked out from others. `origins` are as in a `Merge`."""
    places = np.flatnonzero(origins < 0)
    merge = Merge(0, returns, origins, returns.iloc[places], places, not returns.index.to_flat_index().hasnans)
    merge = merge if merge.by_label else merge._replace(given=merge.given.reset_index(drop=True))
    calendars, rest = fit.terms.schedules(data)
    with captured() as raised:
        rows = _rows_of(fit, merge, _with_calendars(fit, calendars, revisions)[0], _policy(fit, revisions))
        table = fit.terms.reread(rows, rest, columns)
    return Revision(0, table, raised)


def with_gaps(fit: Fitted, labels: pd.Index) -> Revision:
    """Add missing returns to the end of a fit, on some of a portfolio's dates."""
    last = last_rows(fit.history, _CONTEXT)
    schedule = cast(Schedule, Schedule.of(last))
    added = labels_like(last.index, schedule.spacing.in_own_zone(dates_of(labels)), schedule.dates[-1])
    returns = pd.Series(
        np.r_[last.returns[-1], np.full(len(labels), np.nan)], last.index[-1:].append(added), name=fit.name
    )
    origins = np.r_[0, np.full(len(labels), -1)]
    merge = Merge(fit.length - 1, returns, origins, returns.iloc[:0], origins[:0])
    return Revision(merge.first, fit.terms.reread(_rows_of(fit, merge, last, _policy(fit, TAKE)), {}))


def _policy(fit: Fitted, revisions: str, panel_dates: Callable[[], pd.DatetimeIndex] | None = None) -> Policy:
    fit.check_usable()
    check_choice("revisions", revisions, REVISIONS)
    return Policy(revisions, fit.estimate.zeros.policy, lambda: fit.fitted_rows, panel_dates)


def _rows_of(fit: Fitted, merge: Merge, kept: Table, policy: Policy) -> UpdatedRows:
    """Describe the merged rows for the terms' adapters. `kept` has the fit's calendars, with any new ones."""
    count = fit.length - merge.first
    recent = last_rows(fit.history, count + _CONTEXT)
    # Years of rows tell the date of an undated return, and reach back over a halt.
    if not merge.by_label or recent.index.to_flat_index().hasnans or np.isfinite(recent.returns[:-count]).sum() < 3:
        recent = last_rows(fit.history, count + YEARS_OF_ROWS)
    recent = replace(recent, pending=kept.pending, exchange=kept.exchange)
    parts: Any = {"stored": recent.rows(slice(-count, None)), "recent": recent, "history": fit.history}
    return UpdatedRows(merge.returns, recent.rows(slice(-count)), kept.exchange, merge=merge, policy=policy, **parts)


def _with_calendars(fit: Fitted, calendars: Data, revisions: str) -> tuple[Table, pd.Timestamp | None]:
    """Merge any calendars into those of the history's last piece, and find the first date at which they change."""
    last, changes = fit.history[-1], []
    if (exchange := own_calendar(calendars.get(CALENDAR), fit.name, ())) is not None:
        last = replace(last, exchange=last.exchange.revised(exchange) if last.exchange else exchange)
    for key in calendars.keys() - {CALENDAR}:
        recent = replace(last_rows(fit.history, YEARS_OF_ROWS), exchange=last.exchange)
        old, new = last.pending[key], fit.terms.adapters[key].rescheduled(calendars[key], recent, revisions)
        if not new.equals(old):
            both = pd.concat([old, new])
            changes.append(both.index[~both.reset_index().duplicated(keep=False)].normalize().min())
            last = replace(last, pending={**last.pending, key: new})
    return last, min(filter(pd.notna, changes), default=None)


def unfiltered(fit: Fitted, revision: Revision) -> Fitted:
    """Give a fit the merged history, but not the log-likelihood and the counts that go with it."""
    return Fitted(fit.spec, fit.estimate, rewritten(fit.history, revision.first, revision.table))


@in_float64
def filtered(fit: Fitted, revision: Revision, checks_jumps: bool = True) -> Fitted:
    """Filter a revision from its first change, and keep the warnings. Give the fit itself if nothing changes."""
    stored, table = last_rows(fit.history, fit.length - revision.first), revision.table
    same = first_difference(stored, table)
    history = rewritten(fit.history, revision.first + same, table.rows(slice(same, None)))
    # Every return in other units would look like a jump.
    checks_jumps &= not any(each.code == "other_units" and each.arguments["count"] > 2 for each in revision.warnings)
    with captured() as raised:
        if same < max(len(stored), len(table)):
            later = _filtered_from(fit, history, revision.first + same, checks_jumps)
        elif _keeps_the_same(stored, table):
            return fit
        else:
            *earlier, last = fit.history
            later = fit.with_same_state(
                history=(*earlier, replace(last, pending=table.pending, exchange=table.exchange))
            )
    notes = with_update(fit.estimate.notes, [*revision.warnings, *raised], history[-1].index[-1])
    return later.with_same_state(estimate=replace(later.estimate, notes=notes, fingerprint=None))


def _keeps_the_same(old: Table, new: Table) -> bool:
    def is_same(a: pd.DataFrame, b: pd.DataFrame) -> bool:
        # A saved table's labels and values may come back in other types.
        return a is b or (a.shape == b.shape and a.index.equals(b.index) and a.astype(object).equals(b.astype(object)))

    has_same_keys = old.exchange == new.exchange and old.pending.keys() == new.pending.keys()
    return has_same_keys and all(is_same(own, new.pending[key]) for key, own in old.pending.items())


def updated(fit: Fitted, new_returns: Any, data: Data, revisions: str = TAKE) -> Fitted:
    """Merge and filter new returns and their data. Returns that change nothing are refused."""
    revision = revised(fit, new_returns, data, revisions)
    if (later := filtered(fit, revision)) is fit and revision.is_repeat:
        raise NothingNew(
            f"The fit already runs to {describe_date(fit.history[-1].index[-1])}, and the new returns change nothing; "
            "pass later ones."
        )
    return later


def rescheduled(fit: Fitted, data: Data, revisions: str = TAKE) -> Fitted:
    """Take in any calendars among the data. Give the fit itself unless one changes."""
    if not (calendars := fit.terms.schedules(data)[0]):
        return fit
    return updated(fit, [], calendars, revisions)


def _checkpoint(fit: Fitted, history: Sequence[Table], row: int, known: Sequence[Checkpoint]) -> Checkpoint:
    """Find the filter's state before a row of a history, starting from the latest of the `known` states before it."""
    start = next((each for each in reversed(known) if each.row <= row), None) or Checkpoint(0, fit.start, 0.0, None)
    # The adapters need some rows to tell their spacing and units.
    if start.row == row or (not start.row and row < 10 * _CONTEXT):
        return start
    rows = last_rows(history, sum(map(len, history)) - start.row).rows(slice(row - start.row))
    with captured(mute=True):
        sample, states = fit.terms.prepare(rows, start.states)
    predictions, origin = Predictions.of(start.origin, sample.scored(fit.estimate.zeros.policy))
    return Checkpoint(row, origin, start.loglikelihood + predictions.loglikelihood, states)


def _thinned(checkpoints: Sequence[Checkpoint]) -> tuple[Checkpoint, ...]:
    ordered = sorted({each.row: each for each in checkpoints if each.row}.values(), key=lambda each: each.row)
    firsts = {each.row // _STRETCH: each for each in reversed(ordered[:-_LATEST_KEPT])}
    return (*reversed(list(firsts.values())[:_STRETCHES_KEPT]), *ordered[-_LATEST_KEPT:])


def _filtered_from(fit: Fitted, history: tuple[Table, ...], row: int, checks_jumps: bool) -> Fitted:
    """Filter a history that differs from the fit's from this row on."""
    estimate, total = fit.estimate, sum(map(len, history))
    known = [each for each in fit.checkpoints if each.row <= row]
    if row == fit.length:
        known.append(Checkpoint(row, *fit.ending, fit.states))
    start = _checkpoint(fit, history, min(row, total - 1), known)
    old, new = (last_rows(own, sum(map(len, own)) - start.row) for own in (fit.history, history))
    with captured(mute=start.row < fit.length):
        sample, states = fit.terms.prepare(new, start.states)
    sample, old_returns = (
        sample.scored(estimate.zeros.policy),
        Sample(old.returns).scored(estimate.zeros.policy).returns,
    )
    predictions, origin = Predictions.of(start.origin, sample)
    if not np.isfinite(gain := predictions.loglikelihood):
        raise InputError("The new returns are impossible under this model; check their units.")

    is_seen = ~np.isnan(sample.returns)
    change = int(is_seen.sum() - (~np.isnan(old_returns)).sum())
    added = estimate.added + change
    if row < fit.length and row < fit.fitted_rows:
        is_last_fitted = new.index.isin(old.index[: fit.fitted_rows - start.row][-_CONTEXT:])
        added = int(is_seen[np.flatnonzero(is_last_fitted).max(initial=-1) + 1 :].sum())
    loglikelihood = start.loglikelihood + gain
    estimate = replace(estimate, loglikelihood=loglikelihood, nobs=estimate.nobs + change, added=added)
    later = Fitted(fit.spec, estimate, history).knowing(model=fit.model, ending=(origin, loglikelihood), states=states)
    if fit.has_predictions:
        later.knowing(predictions=fit.predictions.between(0, start.row).followed_by(predictions))

    known.append(start)
    is_new = is_seen & ~np.isin(sample.returns, old_returns)
    # Marking the returns that may lie in a tail is quicker than finding out.
    is_unusual = np.abs(sample.returns - predictions.means) * np.exp(predictions.log_scores) < _IN_A_TAIL
    if (is_new & is_unusual).any():
        first = int(is_new.argmax())
        distributions = predictions.between(first).mixture(fit.model)
        returns = sample.returns[first:]
        # A residual can also be large because another asset's bad price has moved the market.
        is_own = 2 * np.abs(returns) > np.abs(returns - distributions.mean)
        sizes = np.where(is_new[first:] & is_own & checks_jumps, _standardised(distributions, returns), 0)
        if (np.abs(sizes) > _LARGE).any():
            earlier = last_rows(fit.history, YEARS_OF_ROWS).series
            emit(*jump_warnings(pd.Series(returns, new.index[first:]), sizes, earlier, fit.units))
        if _breaches(at_dates(distributions, slice(-_RUN, None)), returns[-_RUN:]).any() and (
            count := min(added, _RUN)
        ):
            known.append(_checkpoint(fit, history, max(total - _RUN, 0), sorted(known, key=lambda each: each.row)))
            emit(*_run_warnings(later, known[-1], count))
    return later.knowing(checkpoints=_thinned(known))


def _standardised(distributions: Mixture, returns: Values) -> Values:
    return np.asarray((returns - distributions.mean) / np.sqrt(distributions.variance))


def _breaches(distributions: Mixture, returns: Values) -> Bool[np.ndarray, "2 n"]:
    """Mark the returns that breach the value at risk of a long position, and those that breach a short one's."""
    # The distribution function is slow, and no breach lies within one standard deviation of the mean.
    if not (np.abs(_standardised(distributions, returns)) > 1).any():
        return np.zeros((2, len(returns)), bool)
    return breaches_of(np.asarray(distributions.cdf(returns)))


def breaches_of(pits: Values) -> Bool[np.ndarray, "2 n"]:
    return np.array([pits < _LEVEL, pits > 1 - _LEVEL])


def _run_warnings(fit: Fitted, start: Checkpoint, count: int) -> Iterator[Message]:
    """Look for a run of breaches among the last `count` returns, which come after the checkpoint."""
    table = last_rows(fit.history, fit.length - start.row)
    with captured(mute=True):
        sample = fit.terms.prepare(table, start.states)[0].scored(fit.estimate.zeros.policy)
    distributions, returns = Predictions.of(start.origin, sample)[0].mixture(fit.model), sample.returns[-_RUN:]
    is_seen = ~np.isnan(returns)
    breaches = _breaches(at_dates(distributions, slice(-_RUN, None)), returns)[:, is_seen]
    return run_warnings(breaches[:, -count:], table.index[-_RUN:][is_seen][-count:])


def run_warnings(breaches: Bool[np.ndarray, "2 n"], labels: pd.Index) -> Iterator[Message]:
    """Yield a warning if the latest returns since a fit breach its value at risk far too often."""
    counts = breaches[:, ::-1][:, :_RUN].cumsum(1)
    probabilities = scipy.special.bdtrc(counts - 1, np.arange(1, counts.shape[1] + 1), _LEVEL)
    if probabilities.size and probabilities.min() < _IMPROBABLE:
        side, back = np.unravel_index(probabilities.argmin(), probabilities.shape)
        yield Message(
            "breach_run",
            DataWarning,
            "{count} of the {steps} returns from {date} on breached the 99% value at risk of a {side} position. The "
            "model no longer fits this series, and understates its risk; fit again.",
            count=counts[side, back],
            steps=back + 1,
            date=describe_date(labels[-back - 1]),
            side=("long", "short")[side],
        )


def jump_warnings(returns: pd.Series, sizes: Values, earlier: pd.Series, units: str | None) -> Iterator[Message]:
    """Yield a warning for each return that looks like a split or a bad tick. `sizes` are in standard deviations."""
    for position in np.flatnonzero(np.abs(sizes) > _LARGE):
        value, size = returns.iloc[position], abs(sizes[position])
        misses = np.abs(abs(value) - WHOLE.get(units or "", np.inf) * np.log(_SPLITS))
        is_split = misses.min() < min(_NEAR / size, 0.15) * abs(value)
        # A night's return is many bars' worth, so within a day only one beyond all the others is suspect.
        is_wild = size > _WILD and (trading_days_of(earlier.index) >= 1 or abs(value) > 1.5 * earlier.abs().max())
        if is_split or is_wild:
            ratio = f"{_SPLITS[misses.argmin()]:g}", "1"
            new, old = (("3", "2") if ratio[0] == "1.5" else ratio)[:: 1 if value < 0 else -1]
            yield Message(
                JUMPS[0] if is_split else JUMPS[1],
                DataWarning,
                "The return of {date} is {value:.4g}, or {size:.0f} standard deviations, which looks like {cause}. It "
                "was taken. Unless the move was real, update again with the corrected prices.",
                date=describe_date(returns.index[position]),
                value=value,
                size=size,
                cause=f"an unadjusted {new}-for-{old} split" if is_split else "a bad tick or an unadjusted split",
            )


def standing_jumps(fit: Fitted) -> list[Message]:
    """List a fit's warnings of suspect returns that have not been corrected since."""
    return [note for note in fit.estimate.notes if note.code in JUMPS and note.arguments["value"] in fit.table.returns]


def missed_dates(recent: Table, later: pd.Index) -> Bool[np.ndarray, " n"]:
    """Mark those of other series' later labels on which a series should have had a return too."""
    seen = np.flatnonzero(~np.isnan(recent.returns))
    schedule, dates = Schedule.of(recent.rows(slice(seen.max(initial=-1) + 1))), dates_of(later)
    if schedule is None or dates is None or dates.hasnans or dates.empty:
        return np.zeros(len(later), bool)
    return schedule.due_among(schedule.spacing.in_own_zone(dates).tz_localize(None))


def late_warnings(last_dates: Mapping[Hashable, Any], latest: Any, outcome: str) -> Iterator[Message]:
    """Yield a warning for each group of series whose returns stop on the same date, before the `latest`."""
    for date in dict.fromkeys(map(describe_date, last_dates.values())):
        yield Message(
            "returns_late",
            DataWarning,
            "No new returns for {names} after {date}, although others run to {latest}. " + outcome,
            names=[name for name, own in last_dates.items() if describe_date(own) == date],
            date=date,
            latest=describe_date(latest),
        )


def behind(fits: Mapping[Hashable, Fitted], least: int = 1) -> tuple[dict[Hashable, Any], Any]:
    """Find the series of a panel that lack at least some of the others' latest returns.

    Give the last date of each, and that of the panel.
    """
    ends = {name: _last_return(fit) for name, fit in fits.items()}
    labels = list(set(ends.values()))
    dates = [dates_of(pd.Index([label])) for label in labels] if len(labels) > 1 else []
    local = {label: own.tz_localize(None)[0] for label, own in zip(labels, dates, strict=False) if own is not None}
    if len(local := {label: date for label, date in local.items() if date is not pd.NaT}) < 2:
        return {}, None
    latest = max(local, key=local.__getitem__)
    leading = next(fit for name, fit in fits.items() if ends[name] == latest)
    leader, late = cast(Schedule, Schedule.of(last_rows(leading.history, _CONTEXT))), {}
    for name, label in ends.items():
        if label in local and local[label] < local[latest]:
            recent = last_rows(fits[name].history, YEARS_OF_ROWS)
            own, keys = cast(Schedule, Schedule.of(recent)), leader.spacing.keys
            later = leader.dates[leader.is_seen & (keys(leader.local) > keys(pd.DatetimeIndex([local[label]]))[0])]
            is_alike = own.spacing.period == leader.spacing.period and (own.spacing.period or own.dates.tz == later.tz)
            if is_alike and missed_dates(recent, later).sum() >= least:
                late[name] = label
    return late, latest


def _last_return(fit: Fitted) -> Any:
    last = fit.history[-1]
    return last.index[-1] if not np.isnan(last.returns[-1]) else fit.returns.last_valid_index()
