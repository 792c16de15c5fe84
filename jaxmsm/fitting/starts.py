"""Choose where the search begins, from moments and least squares, and where it looks next."""

from collections.abc import Collection, Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm.data.checks import MIN_RETURNS, UnusableSeries, is_constant, quantile, unexplained_share
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.solvers.objective import Point, Positions
from jaxmsm.fitting.structure import Structure, driven_shift, encode, side_by_side, typical_curvature
from jaxmsm.model.covariates import Sample

_COLLINEAR = 1e-6

_SHORT_FROM, _DENSE_FROM, MOST_STARTS = 7, 9, 64
# In a long series all of `CASCADES` reach very slow rates, so it also starts from these (fastest, slowest) intensities.
MORE_STARTS_ABOVE, _FAST_CASCADES = 8000, ((0.7, 5e-3), (2.5, 4e-4))
_GUESS_WEIGHT = 250  # in returns
_EXTRA_CASCADES = np.exp(np.random.default_rng(0).uniform((-3, -2, -0.6), (1, 2, 0), (MOST_STARTS, 3)))


class Line(NamedTuple):
    params: dict[str, float]
    shifts: Float[np.ndarray, " T"]  # of each return's mean, apart from mu


def _design(structure: Structure, sample: Sample) -> Float[np.ndarray, "T slopes"]:
    lagged = [np.pad(sample.returns, (lag, 0))[: len(sample)] for lag in structure.regression.lags]
    given = [] if sample.covariates.regressors is None else [np.asarray(sample.covariates.regressors)]
    return np.nan_to_num(np.column_stack([np.zeros((len(sample), 0)), *lagged, *given]))


def least_squares(structure: Structure, sample: Sample, stop: int | None = None) -> Line:
    """Fit the mean by least squares, on the returns before `stop`."""
    design = _design(structure, sample)
    seen = np.flatnonzero(np.isfinite(sample.returns[:stop]))
    columns, returns, has_mu = design[seen], sample.returns[seen], structure.mean != "zero"
    centres = columns.mean(0) * has_mu
    deviations = np.where(np.ptp(columns, axis=0) > 0, columns.std(0), np.inf)
    slopes = np.linalg.lstsq((columns - centres) / deviations, returns)[0] / deviations
    params = dict(zip(structure.slopes, slopes, strict=True)) | {"mu": (returns.mean() - centres @ slopes) * has_mu}
    return Line(params, design @ slopes)


def inestimable_slopes(structure: Structure, block: Sample, skipped: Collection[int]) -> dict[int, UnusableSeries]:
    """Find the series of a block whose slopes in the mean cannot be estimated, by their positions."""
    refused = {}
    for row in sorted({*range(len(block))} - {*skipped}) if structure.free(structure.slopes) else ():
        try:
            _check_slopes(structure, block[row])
        except UnusableSeries as error:
            refused[row] = error
    return refused


def _check_slopes(structure: Structure, sample: Sample) -> None:
    free, seen = structure.free(structure.slopes), np.isfinite(sample.returns)
    if seen.sum() < MIN_RETURNS + max(structure.regression.lags, default=0) + 2 * len(free):
        raise UnusableSeries(f"{seen.sum()} returns are too few for these lags and regressors.", "too_short")
    columns = _design(structure, sample)[seen][:, np.isin(structure.slopes, free)]
    if (flat := is_constant(columns)).any():
        raise UnusableSeries(f"{free[flat.argmax()]} is constant, so it cannot be told apart from mu. Remove it.")
    table = np.column_stack([columns, sample.returns[seen]])
    novelty = unexplained_share(table - table.mean(0) * (structure.mean != "zero"))
    if (novelty[:-1] < _COLLINEAR).any():
        raise UnusableSeries(
            f"{free[(novelty < _COLLINEAR).argmax()]} follows from the other terms of the mean; leave it out."
        )
    if novelty[-1] < _COLLINEAR:
        raise UnusableSeries("The regressors explain the returns exactly; check that x does not hold the returns.")


class Cascade(NamedTuple):
    fastest: float  # switching intensity of the fastest component
    switches: float  # expected in the whole sample, of the slowest component that takes part
    share: float = 1.0  # of the components that take part; the rest never switch


CASCADES = (
    *(Cascade(0.7, 4.0), Cascade(0.08, 6.0), Cascade(3.0, 0.5), Cascade(0.3, 0.2)),
    # With many components, the best fit is often a short cascade beside several that stay put.
    *(Cascade(0.06, 2.0, 0.55), Cascade(1.5, 2.0, 0.6)),
    # With more still, so is a dense one, in which every component switches.
    *(Cascade(3.0, 7.0), Cascade(0.25, 1.5)),
)


class Moments(NamedTuple):
    mean: dict[str, Any]  # its parameters
    size: Any  # the share of the returns' size that the mean leaves
    log_variance: Any  # of M_1 ... M_k, to match the ratio of mean absolute to root mean square return
    nobs: Any


def moments_of(likelihood: Likelihood) -> Moments:
    xp, sample, size = likelihood.xp, likelihood.inputs.sample, 1.0
    returns, series = sample.returns, sample.returns.shape[:-1]
    mean = {"mu": xp.nanmean(returns, -1)}
    if likelihood.structure.slopes and xp is np:
        lines = [least_squares(likelihood.structure, sample[position]) for position in np.ndindex(series)]
        mean = {name: np.reshape([line.params[name] for line in lines], series) for name in lines[0].params}
        returns = returns - np.reshape([line.shifts for line in lines], returns.shape) - mean["mu"][..., None]
        size = np.nanstd(returns, -1)

    sizes = xp.abs(returns)
    largest = (quantile if xp is np else xp.nanquantile)(xp.where(sizes > 0, sizes, np.nan), 0.998)
    sizes = xp.minimum(sizes, largest[..., None])
    log_variance = -8 * xp.log(xp.nanmean(sizes, -1) / xp.sqrt(2 / np.pi * xp.nanmean(sizes**2, -1)))
    return Moments(mean, size, xp.maximum(log_variance, 0.1), likelihood.nobs)


def guess(
    structure: Structure,
    fixed: Mapping[str, Any],
    moments: Moments,
    cascade: Cascade = CASCADES[0],
    xp: ModuleType = np,
) -> dict[str, Any]:
    """Guess a value for every parameter, from moments of the standardised returns."""
    active = cascade.share * structure.k
    log_std = xp.clip(xp.sqrt(moments.log_variance / active), 0.08, 1.6)
    fastest, slowest = cascade.fastest, cascade.switches / moments.nobs
    if "gamma_1" in fixed:
        slowest = -xp.log1p(-xp.minimum(fixed["gamma_1"], 0.999))
    if "gamma_k" in fixed:
        fastest = -xp.log1p(-xp.minimum(fixed["gamma_k"], 0.999))
    ladder = np.linspace(-1, 1, structure.D)
    multipliers = xp.exp(log_std[..., None] * ladder / ladder.std())
    multipliers = xp.moveaxis(multipliers / multipliers.mean(-1, keepdims=True), -1, 0)
    params = {
        **{name: own.start for name, own in structure.parameters.items()},
        **dict(zip(structure.multipliers, multipliers[int(structure.binomial) :], strict=True)),
        **dict.fromkeys(structure.probabilities, 1 / structure.D),
        "sigma": moments.size * xp.exp((structure.k - active) * log_std**2 / 4),
        "b": xp.maximum(fastest / slowest, 1.1) ** (1 / xp.maximum(active - 1, 2)),
        "gamma_k": -xp.expm1(-fastest / (4 if structure.k <= 2 else 1)),
        **moments.mean,
    }
    params["sigma"] = params["sigma"] * xp.exp(-driven_shift(structure, params | dict(fixed)))
    return params | dict(fixed)


def _points(likelihood: Likelihood, params: Mapping[str, Any], rows: tuple[int, ...] = ()) -> Point:
    structure, xp = likelihood.structure, likelihood.xp
    shape = *rows, *likelihood.nobs.shape, len(structure.coordinates)
    return encode(structure, params, xp) + xp.zeros(shape, likelihood.inputs.returns.dtype)


def point_from(likelihood: Likelihood, given: Mapping[str, Any]) -> Point:
    """Convert a user's start to a point, with guesses for the parameters that it leaves out."""
    structure, fixed = likelihood.structure, likelihood.inputs.fixed
    return _points(likelihood, guess(structure, fixed, moments_of(likelihood)) | dict(given) | dict(fixed))


def first_points(likelihood: Likelihood, count: int | None = None, given: Mapping[str, Any] | None = None) -> Point:
    """Choose `count` starting points, or by default a number that suits k. `given` fixes values in all of them."""
    structure, xp, nobs = likelihood.structure, likelihood.xp, likelihood.nobs
    listed = np.vstack([CASCADES, _EXTRA_CASCADES])
    listed = listed.reshape(len(listed), *[1] * nobs.ndim, 3)
    if count is None:
        count = 8 if structure.k >= _DENSE_FROM else 6 if structure.k >= _SHORT_FROM else 4
        if (nobs > MORE_STARTS_ABOVE).all():
            fast = [side_by_side([fastest, slowest * nobs, 1]) for fastest, slowest in _FAST_CASCADES]
            listed, count = np.array(np.broadcast_arrays(*listed[:4], *fast, *listed[4:count])), count + len(fast)
    cascades = Cascade(*xp.moveaxis(xp.asarray(listed[:count]), -1, 0))
    guessed = guess(structure, likelihood.inputs.fixed, moments_of(likelihood), cascades, xp)
    return _points(likelihood, guessed | dict(given or {}), (count,))


def point_from_prior(likelihood: Likelihood) -> Point:
    """Find the prior's mode, using the first start's values for whatever the prior does not determine."""
    objective, (first,) = likelihood.objective, first_points(likelihood, 1)
    point, pull = first, typical_curvature(likelihood.structure, _GUESS_WEIGHT)
    for _ in range(3):
        slopes = likelihood.prior_slopes(point)
        gradient = slopes.mT @ likelihood.prior_gaps(point)[..., None] + pull @ (point - first)[..., None]
        point = objective.clip(point - np.linalg.solve(slopes.mT @ slopes + pull, gradient)[..., 0])
    return point


def flips(likelihood: Likelihood, point: Point, series: Positions | None) -> Point:
    """Give the hops that change only sigma."""
    return hops(likelihood, point, series)[:2]


def hops(likelihood: Likelihood, point: Point, series: Positions | None) -> Point:
    """Give the shifts of the coordinates that lead from a mode towards its neighbours.

    A slow component that never switches in the sample only rescales sigma. So modes differ in how many
    such components there are, and in which values they are stuck at.
    """
    structure, xp, params = likelihood.structure, likelihood.xp, likelihood.decode(point, series)
    multipliers = (
        [params["m0"], 2 - params["m0"]] if structure.binomial else [params[name] for name in structure.multipliers]
    )
    # What turning one component from its lowest value to its highest does to log sigma.
    flip = xp.ptp(xp.log(side_by_side(multipliers, xp)), -1) / 2
    log_b, rungs = xp.log(params["b"]), max(structure.k - 1, 1)
    sparser, denser = log_b / max(rungs - 1, 1), -log_b / (rungs + 1)
    moves = [
        {"sigma": flip},
        {"sigma": -flip},
        *({"sigma": side * flip / 2, "b": change} for side in (1, -1) for change in (sparser, denser)),
        *({"gamma_k": side * xp.clip(log_b, 0.7, 2.0), "b": side * log_b / rungs} for side in (1, -1)),
    ]
    zero = xp.zeros_like(point[..., 0])
    shifts = xp.asarray([[move.get(name, 0.0) + zero for name in structure.coordinates] for move in moves])
    return xp.moveaxis(shifts, 1, -1)
