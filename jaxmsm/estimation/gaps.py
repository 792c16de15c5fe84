"""Returns that are not what they seem: zeros from a price that stood still, and gaps that a return spans."""

import numpy as np
from jaxtyping import Bool, Float, Int

# Zeros in a row. The last few decide the forecast, and earlier ones only blur the estimates.
_SHORTEST_AT_END, _SHORTEST_WITHIN = 4, 15
_UNLIKELY = 1e-5
_ROUNDING = 1e-9  # of a typical return
_REGULAR_GAPS = 10


def _runs(flags: Bool[np.ndarray, " T"]) -> Int[np.ndarray, " runs"]:
    """The length of each run of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[1::2] - edges[::2]


def stale_prices(returns: Float[np.ndarray, " T"], only_at_end: bool = False) -> str | None:
    """A message, if zeros run on for longer than the series' other zeros explain."""
    sizes = np.abs(returns[~np.isnan(returns)])
    if not sizes.any():
        return None
    zeros = sizes <= _ROUNDING * sizes.mean()
    runs = _runs(zeros)

    def chance(length: int) -> float:
        return float((zeros.sum() - length + 1) / (len(zeros) - length + 2)) ** length

    if zeros[-1] and runs[-1] >= _SHORTEST_AT_END and chance(runs[-1]) < _UNLIKELY:
        where = f"The last {runs[-1]:,} returns are zero"
    elif (longest := runs.max(initial=0)) >= _SHORTEST_WITHIN and len(zeros) * chance(longest) < _UNLIKELY:
        if only_at_end:
            return None
        where = f"{longest:,} returns in a row are zero"
    else:
        return None
    return (
        f"{where}, as when the price of a halted or delisted asset is filled forward. They pass for calm, which "
        "understates the risk. Mark them missing with NaN, or fit with zeros='missing' (--zeros missing)."
    )


def sparse_spacing(seen: Bool[np.ndarray, " T"]) -> int | None:
    """The rows from one return to the next, if they skip rows as a rule, throughout or for a stretch."""
    steps = np.diff(np.flatnonzero(seen))
    skips = steps > 1
    mostly = len(steps) >= _REGULAR_GAPS and skips.mean() > 0.6
    longest = _runs(skips).max(initial=0)
    # A series with many scattered gaps has such runs by chance.
    elsewhere = (skips.sum() - longest + 1) / (len(steps) - longest + 2)
    for_a_stretch = longest >= _REGULAR_GAPS / 2 and len(steps) * elsewhere**longest < 100 * _UNLIKELY
    return int(np.median(steps[skips])) if mostly or for_a_stretch else None
