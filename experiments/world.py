"""Global portfolios' risk, with and without calendars: fitted on the first half of the dates, scored on the second.

--world names a folder with a price file for each asset, and their rates in its folder fx. A file beside it, whose name
ends in _assets.csv, gives their calendars and currencies.
"""

from collections.abc import Iterator

import numpy as np

PORTFOLIOS, SEED = 12, 2027


def random_portfolios(regions: np.ndarray, count: int) -> Iterator[tuple[str, np.ndarray]]:
    """A long portfolio holds four or more assets. A hedged one is long some of one region's, and short another's."""
    rng = np.random.default_rng(SEED)

    def some_of(assets: np.ndarray, fewest: int) -> np.ndarray:
        chosen = rng.choice(assets, rng.integers(min(fewest, len(assets)), len(assets) + 1), replace=False)
        return np.bincount(chosen, rng.dirichlet(np.ones(len(chosen))), len(regions))

    for _ in range(count):
        yield "long", some_of(np.arange(len(regions)), 4)
        bought, sold = (np.flatnonzero(regions == each) for each in rng.choice(np.unique(regions), 2, replace=False))
        yield "hedged", some_of(bought, 1) - some_of(sold, 1)


def regions_of(hours: np.ndarray) -> np.ndarray:
    """Asia and the Pacific, Europe and the Americas, by their closing times in hours after midnight UTC."""
    return np.searchsorted([12, 19], hours)
