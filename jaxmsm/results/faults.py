"""What an earlier release may have saved without a word, and `fit` now refuses or warns of."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxmsm.data.checks import Caution, parameter_cautions, stale_prices
from jaxmsm.data.clock import MOST_OPENINGS
from jaxmsm.data.timeline import dates_of
from jaxmsm.data.updates import Observed
from jaxmsm.errors import DataWarning
from jaxmsm.results.estimates import Estimates
from jaxmsm.terms.registry import prepare

# A day has one or two openings among dozens of returns.
_OTHER_FACTOR, _NOTABLE_SHARE = 0.2, 0.005


def _pools_unlike_openings(fit: Estimates) -> bool:
    if fit._estimate.structure.openings == MOST_OPENINGS:
        return False
    apart = prepare(Observed(fit.returns), replace(fit._estimate.structure, openings=MOST_OPENINGS))[0]
    gaps = np.subtract(*(np.asarray(sample.covariates.log_factor) for sample in (fit._sample, apart)))
    return bool(np.mean(np.abs(gaps) > _OTHER_FACTOR) > _NOTABLE_SHARE)


def old_faults(fit: Estimates) -> Iterator[Caution]:
    dates = dates_of(fit.returns.index)
    if dates is not None and not dates.dropna().is_monotonic_increasing:
        yield (
            DataWarning,
            f"The dates of {fit.name!r} are out of order, so its forecasts are wrong; sort them, and fit again.",
        )
    if _pools_unlike_openings(fit):
        yield (
            DataWarning,
            f"{fit.name!r} was fitted with one time-of-day factor for the openings of all the day's sessions, so its "
            "risk at each is wrong; fit again.",
        )
    if message := stale_prices(fit._sample.returns, only_at_end=True):
        yield DataWarning, f"{fit.name!r}: {message}"
    for category, message in parameter_cautions(fit._estimate.structure, fit._estimate.params):
        yield category, f"{fit.name!r}: {message}"
