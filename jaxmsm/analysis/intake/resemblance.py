"""Whether new returns look like more of the same series: by name, by size, and where the two overlap."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.io.prices.cells.vocabulary import fold, subject_of
from jaxmsm.io.prices.series.conversion import describe_date

Values = Float[np.ndarray, " _n"]

# As shares of a typical return: what rounded or readjusted prices explain, and what no revision does.
_ROUNDING, _ANOTHER_SERIES = 0.02, 0.25
_RECENT = 250
# Percent and fractions differ by 100. Markets have fallen quiet by 7, and stayed wild by 15 for a few days.
_QUIETEST, _WILDEST = 15, 20
_SHORT_RUN = 3


def check_name(known: Hashable, given: Hashable) -> None:
    """Titles such as "Close" name no asset, and so prove nothing."""
    subjects = [fold(subject_of(name)) if isinstance(name, str) else "" for name in (known, given)]
    first, second = ("" if subject.startswith("column ") else subject for subject in subjects)
    if first and second and first != second:
        warn(
            f"The fit is of {known!r}, but the new returns are named {given!r}, and share no dates that show them to "
            "be one series. If they are, rename them.",
            DataWarning,
        )


def _size(values: Values) -> float:
    present = values[~np.isnan(values)]
    return float(np.sqrt(np.mean(present**2))) if len(present) else 0.0


def disagreement(known: Values, given: Values, history: Values) -> Values:
    """Each pair's difference, over a typical return."""
    return np.abs(known - given) / (max(_size(known), _size(history[-20:])) or 1.0)


def agree(known: Values, given: Values, history: Values) -> bool:
    gaps = disagreement(known, given, history)
    return bool(np.isfinite(gaps).any() and np.nanmax(gaps) <= _ROUNDING)


def check_shared(known: Values, given: pd.Series, history: Values) -> None:
    """`given` is labelled by the dates that it shares with the fit."""
    gaps = disagreement(known, given.to_numpy(), history)
    if not (gaps > _ROUNDING).any():
        return
    worst = int(np.nanargmax(gaps))
    example = (
        f"on {describe_date(given.index[worst])} the fit has {known[worst]:.6g} and the new returns have "
        f"{given.iloc[worst]:.6g}"
    )
    differing = int((gaps > _ROUNDING).sum())
    # One revised value among many that agree is still the same series.
    if _size(gaps) <= _ANOTHER_SERIES or 4 * differing <= np.isfinite(gaps).sum():
        warn(
            f"{differing:,} of the {len(gaps):,} shared dates were revised: {example}. The fit keeps its own; fit "
            "again to use the revisions.",
            DataWarning,
        )
        return
    ratio = _size(given.to_numpy()) / (_size(known) or np.inf)
    rescaled = ratio > 0 and 1.9 < abs(np.log10(ratio)) < 2.1
    cause = "They are in other units: percent against fractions" if rescaled else "Is this another series"
    raise InputError(
        f"The new returns differ from the fit's on the dates that they share: {example}. {cause}"
        f"{'.' if rescaled else '?'} If the data was revised, fit again."
    )


def repeated_count(history: Values, new: Values) -> int:
    """How many of the new values only repeat the end of the history, as far as values alone can tell."""
    present = np.flatnonzero(np.abs(history) > 0)
    if not len(present):
        return 0
    last = present[-1]
    for match in np.flatnonzero(np.isclose(new, history[last], rtol=1e-9, atol=0))[::-1][:50]:
        shared = min(match, last) + 1
        run = new[match + 1 - shared : match + 1]
        moves = np.unique(run[np.abs(run) > 0])
        # Round values can recur by chance.
        telling = len(moves) >= 5 or (np.abs(moves - moves.round(8)) > 1e-13).any()
        if telling and np.allclose(run, history[last + 1 - shared : last + 1], rtol=1e-9, atol=0, equal_nan=True):
            return int(min(len(new), match + len(history) - last))
    return 0


def check_units(history: Values, new: Values) -> None:
    """A single return says little, so a few are also judged together with those just before them."""
    before, after = (np.abs(values[np.abs(values) > 0]) for values in (history, new))
    if len(before) < 20 or not len(after):
        return
    usual = sorted((np.median(before), np.median(before[-_RECENT:])))
    for sizes in map(np.sort, (after, np.append(before, after)[-max(_SHORT_RUN, len(after)) :])):
        count = len(sizes)
        middle, large = sizes[(count - 1) // 2], sizes[int(np.ceil(0.8 * (count - 1)))]
        # The chance that a market four times calmer than usual moves so little, every time.
        chance = min(1.0, 2 * large / usual[0]) ** count
        small = count > 1 and chance < 2e-3 and np.median(sizes) < usual[0] / _QUIETEST
        if small or middle > usual[1] * _WILDEST * 12 ** (1 / count**2):
            warn(
                f"The new returns are typically {np.median(sizes):.3g} in size, against {usual[not small]:.3g} in the "
                f"fit. Unless the market really did that, they are in other units: "
                f"{'fractions where the fit has percent' if small else 'percent for fractions, or prices'}.",
                DataWarning,
            )
            return
