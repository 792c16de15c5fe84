"""Whether the assets' returns lie on rows that let them be compared."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy

from jaxmsm.errors import InputError
from jaxmsm.estimation.gaps import sparse_spacing
from jaxmsm.io.text import listing

_FEWEST_SHARED = 10
# Of the returns that two assets have in the same years. Holidays and other weekends leave far more.
_LEAST_SHARE = 0.3


def check_overlap(returns: pd.DataFrame) -> None:
    seen = returns.notna().to_numpy()
    shared = (seen & (seen.sum(1) > 1)[:, None]).sum(0)
    if len(shared) > 1 and shared.min() < _FEWEST_SHARED:
        raise InputError(
            f"{returns.columns[shared.argmin()]} shares {shared.min()} dates with the other assets, too few to tell "
            "its correlations. Put one date's returns in one row, or leave it out."
        )


def calendar_doubts(returns: pd.DataFrame) -> Iterator[str]:
    """A message for each way in which the rows make the joint risk wrong."""
    names, seen = returns.columns, returns.notna().to_numpy()
    alive = np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1]
    counts = seen.T.astype(np.float32)
    shared, while_alive = counts @ counts.T, counts @ alive.astype(np.float32)
    at_once = np.minimum(while_alive, while_alive.T)
    interleaved = (at_once >= 2 * _FEWEST_SHARED) & (shared < _LEAST_SHARE * at_once)
    count, groups = scipy.sparse.csgraph.connected_components(shared >= _FEWEST_SHARED)

    if interleaved.any():
        first, second = np.argwhere(interleaved)[0]
        yield (
            f"{names[first]} and {names[second]} have returns in the same period, but share only "
            f"{shared[first, second]:.0f} rows, so their correlation is unknown and the risk is wrong. Put one date's "
            "returns in one row: give all the same time of day and zone, as index.normalize() does."
        )
    elif count > 1:
        yield (
            f"{listing(list(names[groups == 0]))} share too few dates with {listing(list(names[groups != 0]))} to "
            "tell their correlations, so the risk of holding both groups is wrong. Give them a common period."
        )
    elif sparse := {name: step for name, own in zip(names, seen.T, strict=True) if (step := sparse_spacing(own))}:
        yield (
            f"The spacing of {listing(list(sparse))} differs from the other assets': a return every "
            f"{next(iter(sparse.values()))} rows, each taken to cover one. That overstates its risk and understates "
            "its correlations. Sum all the returns to one spacing, or leave it out."
        )
