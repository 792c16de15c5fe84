"""Check that a series can be fitted, and warn of suspect data."""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.errors import DataWarning, InputError, Message, PriceLevelWarning, ShortSampleWarning
from jaxmsm.limits import MAX_OBSERVATIONS
from jaxmsm.model.factors import Check, messages_of

Returns = Float[np.ndarray, "*series T"]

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


def _stale_checks(returns: Returns) -> list[Check]:
    """Look for a run of zero returns that the series' other zeros cannot explain: at its end, or else within it."""
    sizes, nobs = np.abs(returns), np.isfinite(returns).sum(-1)
    mean = np.nansum(sizes, -1) / np.maximum(nobs, 1)
    is_zero = sizes <= _ROUNDING * mean[..., None]
    so_far = is_zero.cumsum(-1, np.int32)
    before_run = np.maximum.accumulate(np.where(~is_zero & (sizes > 0), so_far, 0), -1)
    count = so_far.max(-1, initial=0)
    last, longest = count - before_run.max(-1, initial=0), (so_far - before_run).max(-1, initial=0)

    def probability(length: Int[np.ndarray, "*series"]) -> Float[np.ndarray, "*series"]:
        return ((count - length + 1) / (nobs - length + 2)) ** length

    at_end = (mean > 0) & (last >= _SHORTEST_AT_END) & (probability(last) < _UNLIKELY)
    within = (mean > 0) & ~at_end & (longest >= _SHORTEST_WITHIN) & (nobs * probability(longest) < _UNLIKELY)
    rest = (
        ", as when the price of a halted or delisted asset is filled forward. They pass for calm, which understates "
        "the risk. Mark them missing with NaN, or fit with zeros='missing' (--zeros missing)."
    )
    return [
        Check(at_end, "stale_prices", "The last {count:,} returns are zero" + rest, {"count": last}, DataWarning),
        Check(within, "stale_prices", "{count:,} returns in a row are zero" + rest, {"count": longest}, DataWarning),
    ]


def stale_prices(returns: Float[np.ndarray, " T"], only_at_end: bool = False) -> Message | None:
    """Return a warning if a run of zero returns is too long to be explained by the series' other zeros."""
    return next(iter(messages_of(_stale_checks(returns)[: 1 if only_at_end else 2])), None)


def sparse_spacing(seen: Bool[np.ndarray, " T"]) -> int | None:
    """Find the typical number of rows between returns if they regularly skip rows, or else return None."""
    (rows,) = seen.nonzero()
    steps = rows[1:] - rows[:-1]
    skips = steps > 1
    if np.count_nonzero(skips) < _REGULAR_GAPS / 2:
        return None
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
    (infinite,) = np.isinf(returns).nonzero()
    if len(infinite):
        raise UnusableSeries(
            f"returns is infinite at position {infinite[0]}, as a price of zero would make it. "
            "Remove it, or mark it missing with NaN."
        )


def refusals(returns: Float[np.ndarray, "series T"], estimating: bool) -> dict[int, UnusableSeries]:
    """Find the series that cannot be fitted, by their positions. None of the returns is infinite."""
    nobs = np.isfinite(returns).sum(-1)
    high, low = np.fmax.reduce(returns, -1, initial=-np.inf), np.fmin.reduce(returns, -1, initial=np.inf)
    largest = np.maximum(high, -low)
    causes = [
        (nobs == 0, "empty", "returns is empty, or every value is missing; give a series of returns."),
        (
            nobs < MIN_RETURNS,
            "too_short",
            f"returns is too short: {{nobs}} observations. A fit needs at least {MIN_RETURNS}, and a reliable one "
            "about a thousand.",
        ),
        (high / 2 - low / 2 <= 1e-10 * largest, "constant", CONSTANT),
        (
            (largest <= _SCALES[0]) | (largest >= _SCALES[1]),
            "invalid",
            "The largest return is {largest:g}, too extreme a scale to compute with; rescale the series.",
        ),
    ]
    return {
        row: UnusableSeries(text.format(nobs=nobs[row], largest=largest[row]), status)
        for applies, status, text in reversed(causes if estimating else causes[:1])
        for row in np.flatnonzero(applies).tolist()
    }


def scale_of(returns: Returns, estimating: bool) -> Float[np.ndarray, "*series"]:
    """Measure each usable series by its root mean square, or by its largest size if nothing is estimated."""
    if estimating:
        return np.sqrt(np.nanmean(returns**2, -1))
    largest = np.nanmax(np.abs(returns), -1)
    return largest + (largest == 0)


def usable_scale(returns: Float[np.ndarray, " T"], estimating: bool) -> float:
    """Check that one series can be fitted, and return its `scale_of`."""
    check_finite(returns)
    for error in refusals(returns[None], estimating).values():
        raise error
    return float(scale_of(returns, estimating))


def looks_like_prices(values: Float[np.ndarray, " T"]) -> bool:
    """Say whether the values look like prices: all positive, and each close to the one before."""
    seen = values[~np.isnan(values)]
    return len(seen) > 2 and 0 < seen.min() < seen.max() and np.median(np.abs(np.diff(seen))) < 0.15 * np.median(seen)


def sample_checks(returns: Float[np.ndarray, "series T"], estimating: bool, has_prior: bool) -> list[Check]:
    """Look for series that are suspect, but can still be fitted."""
    are_prices = np.count_nonzero(returns <= 0, -1) == 0
    are_prices[are_prices] = [looks_like_prices(values) for values in returns[are_prices]]
    nobs = np.isfinite(returns).sum(-1)
    is_short = estimating & (nobs < (_ENOUGH_WITH_A_PRIOR if has_prior else _ENOUGH_TO_IDENTIFY))
    prices = "These look like prices, not returns; pass 100 * diff(log(prices))."
    short = "{count} returns are too few to identify the model; use a thousand or more."
    return [
        Check(are_prices, "price_levels", prices, {}, PriceLevelWarning),
        *_stale_checks(returns),
        Check(is_short, "short_sample", short, {"count": nobs}, ShortSampleWarning),
    ]


def sample_warnings(returns: Float[np.ndarray, " T"], estimating: bool, has_prior: bool) -> list[Message]:
    """List the warnings about one series that is suspect but can still be fitted."""
    return messages_of(sample_checks(returns[None], estimating, has_prior), 0)


def quantile(values: Float[np.ndarray, "*series T"], level: float) -> Float[np.ndarray, "*series"]:
    """Do as `np.nanquantile` does along the last axis, without its Python loop over the series."""
    place = level * np.maximum(np.isfinite(values).sum(-1, keepdims=True) - 1, 0)
    ends = np.concatenate([np.floor(place), np.ceil(place)], -1).astype(int)
    low, high = np.moveaxis(np.take_along_axis(np.sort(values), ends, -1), -1, 0)
    return low + place[..., 0] % 1 * (high - low)


def is_constant(columns: Float[np.ndarray, "T P"]) -> Bool[np.ndarray, " P"]:
    return np.ptp(columns, axis=0) <= 1e-12 * np.abs(columns).max(0)


def unexplained_share(columns: Float[np.ndarray, "T P"]) -> Float[np.ndarray, " P"]:
    """Compute the share of each column's norm that the columns before it do not explain."""
    return np.abs(np.diag(np.linalg.qr(columns / np.linalg.norm(columns, axis=0), "r")))
