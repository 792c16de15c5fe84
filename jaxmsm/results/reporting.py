"""The parts of a report that a fit and a portfolio share."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.arguments import check_type
from jaxmsm.data.calendar import dates_of
from jaxmsm.errors import Message, by_code
from jaxmsm.inference.risk import Tails, historical_tails, levels_for
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.statistics import MIN_DATES, risk_test_table
from jaxmsm.terms.events import Events

Fits = Mapping[str, Fitted]  # by the label that a reader sees

HISTORY = 1000  # dates
_EVENT_DAYS = 31
_BASELINE = "historical simulation"
_LISTED_APART = 5
# Nearly every fit has such a note, which says nothing of its risk and would bury those that do.
_OF_STANDARD_ERRORS = ("prior_dominates", "near_bound")


def history_and_tests(gains: pd.Series, tails: Tails, alpha: float, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Give the recent history of the VaR, and its tests. `tails` are those of the last of the `gains`."""
    shown = gains.iloc[-len(tails) :]
    history = pd.DataFrame({"return": shown.to_numpy(), "value_at_risk": tails[:, 0, 0]}, shown.index)
    tests = risk_test_table({"the model": tails}, shown.to_numpy(), alpha, seed).droplevel("model")
    both = {_BASELINE: _baseline(gains.to_numpy(), alpha)[-len(tails) :], "the model": tails}
    tests.loc["fz0"] = risk_test_table(both, shown.to_numpy(), alpha, seed).loc["the model", "fz0"]
    return history, tests


def _baseline(gains: Float[np.ndarray, " T"], alpha: float) -> Tails:
    levels = levels_for(alpha)
    seen = np.flatnonzero(np.isfinite(gains))[-2 * HISTORY :]
    split = max(len(seen) - HISTORY, min(250, len(seen) // 2))
    tails = np.full((len(gains), len(levels), 2), np.nan)
    if split >= MIN_DATES:
        tails[seen[split:]] = historical_tails(gains[seen], split, levels)
    return tails


def _own_events(label: str, fit: Fitted) -> pd.DataFrame | None:
    """List the events whose return is still to come, with what each multiplies that return's volatility by."""
    calendar = fit.history[-1].pending.get(Events.keyword)
    dates = dates_of(fit.returns.dropna().index)
    if calendar is None or dates is None or (events := fit.terms.find(Events)) is None:
        return None
    effects = {kind: np.exp(fit.estimate.params[kind] / 2) for kind in events.labels}

    last = dates.dropna().tz_localize(None)[-1]
    days = calendar.index.normalize()
    is_tonight = (days == last.normalize()) & (calendar["timing"] != "before").to_numpy()
    is_later = calendar.index > last if last != last.normalize() else days > last
    ahead = calendar[is_tonight | is_later].rename_axis("date").reset_index()
    return ahead.assign(asset=label, since=last, multiple=ahead["event"].map(effects))


def events_ahead(fits: Fits) -> pd.DataFrame | None:
    """List the next month's events, or if there are none the first after it. Give None if no fit has a calendar."""
    tables = [table for label, fit in fits.items() if (table := _own_events(label, fit)) is not None]
    if not tables:
        return None
    events = pd.concat(tables, ignore_index=True).sort_values(["date", "event"], kind="stable")
    is_near = events["date"] <= events["since"].max() + pd.Timedelta(days=_EVENT_DAYS)
    return events[is_near | (events["date"] == events["date"].min())]


def warnings_of(fits: Fits, notes: Iterable[str], others: Iterable[Message]) -> list[str]:
    """List the user's notes, the `others` and the fits' own warnings, each once. One stands for many of a kind."""
    check_type("notes", notes, Iterable, "a list of sentences")
    own = [message.about(label) for label, fit in fits.items() for message in _own_warnings(fit)]
    lines = []
    for group in by_code(own):
        shown, rest = (group, []) if len(group) <= _LISTED_APART or len(fits) == 1 else (group[:1], group[1:])
        likewise = f" Likewise for {', '.join(dict.fromkeys(str(each.series) for each in rest))}." if rest else ""
        lines += [str(each if len(fits) > 1 else each.changed(series=None)) + likewise for each in shown]

    kept = {*own, *(message.changed(series=None) for message in own)}
    given = [notes] if isinstance(notes, str) else list(notes)
    general = [each for each in dict.fromkeys((*given, *others)) if each not in kept]
    return list(dict.fromkeys([*map(str, general), *lines]))


def _own_warnings(fitted: Fitted) -> list[Message]:
    fit = fitted.estimate
    notes = [note for note in fit.notes if note.code not in _OF_STANDARD_ERRORS]
    stopped = (
        [Message(fit.status, None, "{text}", text=fit.message)] if fit.status not in ("converged", "evaluated") else []
    )
    known = {note.code for note in notes if note.update is None}
    return list(dict.fromkeys([*notes, *(each for each in (*stopped, *fitted.old_faults()) if each.code not in known)]))
