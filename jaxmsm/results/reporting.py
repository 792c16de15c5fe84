"""The parts of a report that a fit and a portfolio share."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.arguments import check_type
from jaxmsm.backtesting.garch import historical_tails
from jaxmsm.data.timeline import dates_of
from jaxmsm.inference.risk import Tails, levels_for
from jaxmsm.model.old_events import Events
from jaxmsm.results.estimates import Estimates
from jaxmsm.results.faults import old_faults
from jaxmsm.results.remarks import by_cause, with_new
from jaxmsm.results.risk_tests import FEWEST_DATES, risk_test_table

Fits = Mapping[str, Estimates]  # by the label that a reader sees

HISTORY = 1000  # dates
_EVENT_DAYS = 31
_RIVAL = "historical simulation"
_LISTED_APART = 5
# Nearly every fit has such a note, which says nothing of its risk and would bury those that do.
_OF_STANDARD_ERRORS = ("The prior says more than the data", "to have a standard error")


def history_and_tests(gains: pd.Series, tails: Tails, alpha: float, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`tails` are those of the last of the `gains`. The rival has no say in which dates the other tests see."""
    shown = gains.iloc[-len(tails) :]
    history = pd.DataFrame({"return": shown.to_numpy(), "value_at_risk": tails[:, 0, 0]}, shown.index)
    tests = risk_test_table({"the model": tails}, shown.to_numpy(), alpha, seed).droplevel("model")
    both = {_RIVAL: _rival(gains.to_numpy(), alpha)[-len(tails) :], "the model": tails}
    tests.loc["fz0"] = risk_test_table(both, shown.to_numpy(), alpha, seed).loc["the model", "fz0"]
    return history, tests


def _rival(gains: Float[np.ndarray, " T"], alpha: float) -> Tails:
    levels = levels_for(alpha)
    seen = np.flatnonzero(np.isfinite(gains))[-2 * HISTORY :]
    split = max(len(seen) - HISTORY, min(250, len(seen) // 2))
    tails = np.full((len(gains), len(levels), 2), np.nan)
    if split >= FEWEST_DATES:
        tails[seen[split:]] = historical_tails(gains[seen], split, levels)
    return tails


def _own_events(label: str, fit: Estimates) -> pd.DataFrame | None:
    """Those whose return is still to come, with what each multiplies that return's volatility by."""
    calendar = fit._history.pieces[-1].pending.get(Events.keyword)
    dates = dates_of(fit.returns.dropna().index)
    if calendar is None or dates is None:
        return None
    kinds = dict(fit._estimate.structure.drivers)[Events]
    effects = dict(zip(kinds, np.exp(fit.params[list(Events.parameters(kinds))[::2]] / 2), strict=True))

    last = dates.dropna().tz_localize(None)[-1]
    days = calendar.index.normalize()
    is_tonight = (days == last.normalize()) & (calendar["timing"] != "before").to_numpy()
    is_later = calendar.index > last if last != last.normalize() else days > last
    ahead = calendar[is_tonight | is_later].rename_axis("date").reset_index()
    return ahead.assign(asset=label, since=last, multiple=ahead["event"].map(effects))


def events_ahead(fits: Fits) -> pd.DataFrame | None:
    """The next month's, or if there are none the first after it. None if no fit has a calendar."""
    tables = [table for label, fit in fits.items() if (table := _own_events(label, fit)) is not None]
    if not tables:
        return None
    events = pd.concat(tables, ignore_index=True).sort_values(["date", "event"], kind="stable")
    is_near = events["date"] <= events["since"].max() + pd.Timedelta(days=_EVENT_DAYS)
    return events[is_near | (events["date"] == events["date"].min())]


def warnings_of(fits: Fits, *others: Iterable[str]) -> Sequence[str]:
    """Each once. Where many fits raise the same, the first stands for them, with the others' names."""
    labelled = [(label, note) for label, fit in fits.items() for note in _own_warnings(fit)]
    own = []
    for group in by_cause(labelled):
        shown, rest = (group, []) if len(group) <= _LISTED_APART or len(fits) == 1 else (group[:1], group[1:])
        likewise = f" Likewise for {', '.join(dict.fromkeys(label for label, _ in rest))}." if rest else ""
        own += [(f"{label}: " if len(fits) > 1 else "") + note + likewise for label, note in shown]

    notes = [note for _, note in labelled]
    general = with_new(notes, (message for messages in others for message in messages))[len(notes) :]
    return [*general, *own]


def _own_warnings(fit: Estimates) -> Sequence[str]:
    stopped = [fit.message] if fit.status not in ("converged", "evaluated") else []
    faults = (message.removeprefix(f"{fit.name!r}: ") for _, message in old_faults(fit))
    notes = [note for note in fit.notes if not any(words in note for words in _OF_STANDARD_ERRORS)]
    return with_new(notes, [*stopped, *faults])


def as_notes(notes: Iterable[str]) -> list[str]:
    check_type("notes", notes, Iterable, "a list of sentences")
    return [notes] if isinstance(notes, str) else list(map(str, notes))
