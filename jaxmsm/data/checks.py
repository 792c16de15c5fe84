"""Check that a series can be fitted, and warn of suspect data."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.errors import DataWarning, InputError, Message, PriceLevelWarning, ShortSampleWarning
from jaxmsm.limits import MAX_OBSERVATIONS

# Zeros in a row. The last few decide the forecast, and earlier ones only blur the estimates.
_SHORTEST_AT_END, _SHORTEST_WITHIN = 4, 15
_UNLIKELY = 1e-5
_ROUNDING = 1e-9  # of a typical return
_REGULAR_GAPS = 10

MIN_RETURNS = 20
CONSTANT = "returns is constant, so it has no volatility to fit; check the column."
_ENOUGH_TO_IDENTIFY, _ENOUGH_WITH_A_PRIOR = 250, 100
# Variances and their squares must be representable in the returns' own units.
_SCALES = (1e-70, 1e70)


def _runs(flags: Bool[np.ndarray, " T"]) -> Int[np.ndarray, " runs"]:
    """Measure the length of each run of true values."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[1::2] - edges[::2]


def stale_prices(returns: Float[np.ndarray, " T"], only_at_end: bool = False) -> Message | None:
    """Return a warning if a run of zero returns is too long to be explained by the series' other zeros."""
    sizes = np.abs(returns[~np.isnan(returns)])
    if not sizes.any():
        return None
    zeros = sizes <= _ROUNDING * sizes.mean()
    runs = _runs(zeros)

    def probability(length: int) -> float:
        return float((zeros.sum() - length + 1) / (len(zeros) - length + 2)) ** length

    if zeros[-1] and runs[-1] >= _SHORTEST_AT_END and probability(runs[-1]) < _UNLIKELY:
        where, count = "The last {count:,} returns are zero", runs[-1]
    elif (longest := runs.max(initial=0)) >= _SHORTEST_WITHIN and len(zeros) * probability(longest) < _UNLIKELY:
        if only_at_end:
            return None
        where, count = "{count:,} returns in a row are zero", longest
    else:
        return None
    return Message(
        "stale_prices",
        DataWarning,
        where + ", as when the price of a halted or delisted asset is filled forward. They pass for calm, which "
        "understates the risk. Mark them missing with NaN, or fit with zeros='missing' (--zeros missing).",
        count=count,
    )


def sparse_spacing(seen: Bool[np.ndarray, " T"]) -> int | None:
    """Find the typical number of rows between returns if they regularly skip rows, or else return None."""
    steps = np.diff(np.flatnonzero(seen))
    skips = steps > 1
    mostly = len(steps) >= _REGULAR_GAPS and skips.mean() > 0.6
    longest = _runs(skips).max(initial=0)
    # A series with many scattered gaps has such runs by coincidence.
    elsewhere = (skips.sum() - longest + 1) / (len(steps) - longest + 2)
    in_one_run = longest >= _REGULAR_GAPS / 2 and len(steps) * elsewhere**longest < 100 * _UNLIKELY
    return int(np.median(steps[skips])) if mostly or in_one_run else None


class UnusableSeries(InputError):
    """A series cannot be fitted. In a panel, `status` is reported in place of the error."""

    def __init__(self, message: str, status: str = "invalid") -> None:
        super().__init__(message)
        self.status = status


def check_finite(returns: Float[np.ndarray, " T"]) -> None:
    if len(returns) > MAX_OBSERVATIONS:
        raise UnusableSeries(
            f"returns has {len(returns):,} values; the limit is {MAX_OBSERVATIONS:,}. Use a part of it."
        )
    infinite = np.flatnonzero(np.isinf(returns))
    if len(infinite):
        raise UnusableSeries(
            f"returns is infinite at position {infinite[0]}, as a price of zero would make it. "
            "Remove it, or mark it missing with NaN."
        )


def usable_scale(returns: Float[np.ndarray, " T"], estimating: bool) -> float:
    """Check that a series can be fitted, and return its root mean square (largest size, if not `estimating`)."""
    check_finite(returns)
    seen = returns[~np.isnan(returns)]
    if not len(seen):
        raise UnusableSeries("returns is empty, or every value is missing; give a series of returns.", "empty")
    largest = np.abs(seen).max()
    if not estimating:
        return float(largest) or 1.0
    if len(seen) < MIN_RETURNS:
        raise UnusableSeries(
            f"returns is too short: {len(seen)} observations. A fit needs at least {MIN_RETURNS}, "
            "and a reliable one about a thousand.",
            "too_short",
        )
    if seen.max() / 2 - seen.min() / 2 <= 1e-10 * largest:
        raise UnusableSeries(CONSTANT, "constant")
    if not _SCALES[0] < largest < _SCALES[1]:
        raise UnusableSeries(
            f"The largest return is {largest:g}, too extreme a scale to compute with; rescale the series."
        )
    return float(np.sqrt(np.mean(seen**2)))


def looks_like_prices(values: Float[np.ndarray, " T"]) -> bool:
    """Say whether the values look like prices: all positive, and each close to the one before."""
    seen = values[~np.isnan(values)]
    return len(seen) > 2 and 0 < seen.min() < seen.max() and np.median(np.abs(np.diff(seen))) < 0.15 * np.median(seen)


def sample_warnings(returns: Float[np.ndarray, " T"], estimating: bool, has_prior: bool) -> list[Message]:
    """List the warnings about a series that is suspect but can still be fitted."""
    found = []
    if looks_like_prices(returns):
        advice = "These look like prices, not returns; pass 100 * diff(log(prices))."
        found.append(Message("price_levels", PriceLevelWarning, advice))
    if stale := stale_prices(returns):
        found.append(stale)
    nobs = np.isfinite(returns).sum()
    if estimating and nobs < (_ENOUGH_WITH_A_PRIOR if has_prior else _ENOUGH_TO_IDENTIFY):
        advice = "{count} returns are too few to identify the model; use a thousand or more."
        found.append(Message("short_sample", ShortSampleWarning, advice, count=nobs))
    return found


def is_constant(columns: Float[np.ndarray, "T P"]) -> Bool[np.ndarray, " P"]:
    return np.ptp(columns, axis=0) <= 1e-12 * np.abs(columns).max(0)


def unexplained_share(columns: Float[np.ndarray, "T P"]) -> Float[np.ndarray, " P"]:
    """Compute the share of each column's norm that the columns before it do not explain."""
    return np.abs(np.diag(np.linalg.qr(columns / np.linalg.norm(columns, axis=0), "r")))
