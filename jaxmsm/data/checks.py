"""Check a series before any work is spent on it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.backends.shapes import with_gaps
from jaxmsm.errors import DataWarning, InputError, JaxmsmWarning, PriceLevelWarning, ShortSampleWarning
from jaxmsm.fitting.structure import Structure
from jaxmsm.limits import MAX_OBSERVATIONS
from jaxmsm.model.covariates import NO_COVARIATES, Covariates
from jaxmsm.model.parameters import namespace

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


Caution = tuple[type[JaxmsmWarning], str]

FEWEST_RETURNS = 20
CONSTANT = "returns is constant, so it has no volatility to fit; check the column."
_ENOUGH_TO_IDENTIFY, _ENOUGH_WITH_A_PRIOR = 250, 100
# Variances and their squares must be representable in the returns' own units.
_SCALES = (1e-70, 1e70)
# An estimate of a unit root falls a little short of one.
_UNIT_ROOT = 0.99


@dataclass(frozen=True, eq=False)
class Sample:
    returns: Float[Any, " T"]
    days: float = 1.0  # trading days in a step
    covariates: Covariates = NO_COVARIATES
    cautions: tuple[Caution, ...] = ()

    def __len__(self) -> int:
        return len(self.returns)

    @property
    def span(self) -> int:
        """The rows up to its last return."""
        return int(np.flatnonzero(~np.isnan(self.returns)).max(initial=-1)) + 1

    def _mapped(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return replace(self, returns=change(self.returns), covariates=jax.tree.map(change, self.covariates))

    def __getitem__(self, rows: slice) -> Self:
        return self._mapped(lambda values: values[rows])

    def padded(self, length: int) -> Self:
        """Extended with gaps, so that samples of one `length` share a compiled program."""
        padded = replace(self, covariates=self.covariates._replace(inputs=None))._mapped(
            partial(with_gaps, length=length)
        )
        # A user's factor need not expect gaps in its inputs, so the last row goes on.
        inputs = jax.tree.map(lambda values: values.take(np.arange(length), 0, mode="clip"), self.covariates.inputs)
        return replace(padded, covariates=padded.covariates._replace(inputs=inputs))

    def scored(self, zeros: str) -> Self:
        """As a likelihood with this policy for zeros sees it."""
        return replace(self, returns=np.where(self.returns == 0, np.nan, self.returns)) if zeros == "missing" else self

    def standardised(self, scale: Any) -> Self:
        """The regressors shrink with the returns, so that their slopes stay the same."""
        xp, covariates = namespace(scale), self.covariates
        log_measure = jax.tree.map(lambda x: x - 2 * xp.log(scale), covariates.log_measure)
        regressors = jax.tree.map(lambda x: x / scale, covariates.regressors)
        # Gaps stay out of the division, whose derivative they would spoil.
        gaps = xp.isnan(self.returns)
        returns = xp.where(gaps, np.nan, xp.where(gaps, 0, self.returns) / scale)
        return replace(
            self, returns=returns, covariates=covariates._replace(log_measure=log_measure, regressors=regressors)
        )

    def check_measure(self, estimating: bool) -> None:
        measure = self.covariates.log_measure
        if estimating and measure is not None and np.isfinite(measure + self.returns).sum() < FEWEST_RETURNS:
            message = (
                f"The measure has too few usable values on the returns' dates: a fit needs over {2 * FEWEST_RETURNS}."
            )
            raise UnusableSeries(message, "too_short")


class UnusableSeries(InputError):
    """A series that cannot be fitted. In a panel, `status` is reported in place of the error."""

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
    """The root mean square of a series that can be fitted."""
    check_finite(returns)
    seen = returns[~np.isnan(returns)]
    if not len(seen):
        raise UnusableSeries("returns is empty, or every value is missing; give a series of returns.", "empty")
    largest = np.abs(seen).max()
    if not estimating:
        return float(largest) or 1.0
    if len(seen) < FEWEST_RETURNS:
        raise UnusableSeries(
            f"returns is too short: {len(seen)} observations. A fit needs at least {FEWEST_RETURNS}, "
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
    """Never negative, and each value close to the last."""
    seen = values[~np.isnan(values)]
    return len(seen) > 2 and 0 < seen.min() < seen.max() and np.median(np.abs(np.diff(seen))) < 0.15 * np.median(seen)


def cautions(returns: Float[np.ndarray, " T"], estimating: bool, has_prior: bool) -> list[Caution]:
    found: list[Caution] = []
    if looks_like_prices(returns):
        found.append((PriceLevelWarning, "These look like prices, not returns; pass 100 * diff(log(prices))."))
    if message := stale_prices(returns):
        found.append((DataWarning, message))
    nobs = np.isfinite(returns).sum()
    if estimating and nobs < (_ENOUGH_WITH_A_PRIOR if has_prior else _ENOUGH_TO_IDENTIFY):
        found.append((ShortSampleWarning, f"{nobs} returns are too few to identify the model; use a thousand or more."))
    return found


def parameter_cautions(structure: Structure, params: Mapping[str, float]) -> list[Caution]:
    """Values that fit the sample, but forecast badly."""
    messages = [message for kind in structure.parts if (message := kind.caution(params))]
    slopes = [
        params[f"ar_{lag}"] if lag in structure.lags else 0 for lag in range(1, max(structure.lags, default=0) + 1)
    ]
    if (root := np.abs(np.roots([1, *np.negative(slopes)])).max(initial=0)) >= _UNIT_ROOT:
        state = "explosive" if root > 1 else "at the edge of being stationary"
        messages.append(
            f"The autoregression is {state}: its largest root has size {root:.4f}, so the variance ahead keeps "
            "growing. Check that these are returns and not levels, or leave out lags."
        )
    return [(JaxmsmWarning, message) for message in messages]
