"""Least squares on lags and regressors: to check them, to start a fit, and to centre a backtest's baselines."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.data.checks import FEWEST_RETURNS, Sample, UnusableSeries
from jaxmsm.fitting.structure import Structure

_PERFECT = 1e-6


class Line(NamedTuple):
    params: dict[str, float]
    shifts: Float[np.ndarray, " T"]  # of each return's mean, apart from mu


def _design(structure: Structure, sample: Sample) -> Float[np.ndarray, "T slopes"]:
    lagged = [np.pad(sample.returns, (lag, 0))[: len(sample)] for lag in structure.lags]
    given = [] if sample.covariates.regressors is None else [np.asarray(sample.covariates.regressors)]
    return np.nan_to_num(np.column_stack([np.zeros((len(sample), 0)), *lagged, *given]))


def least_squares(structure: Structure, sample: Sample, stop: int | None = None) -> Line:
    """Fitted on the returns before `stop`."""
    design = _design(structure, sample)
    seen = np.flatnonzero(np.isfinite(sample.returns[:stop]))
    columns, returns, has_mu = design[seen], sample.returns[seen], structure.mean != "zero"
    centres = columns.mean(0) * has_mu
    spreads = np.where(np.ptp(columns, axis=0) > 0, columns.std(0), np.inf)
    slopes = np.linalg.lstsq((columns - centres) / spreads, returns)[0] / spreads
    params = dict(zip(structure.slopes, slopes, strict=True)) | {"mu": (returns.mean() - centres @ slopes) * has_mu}
    return Line(params, design @ slopes)


def regressor_sizes(structure: Structure, sample: Sample) -> dict[str, float]:
    """What `coordinates` needs to make a slope's coordinate that of a standardised regressor."""
    tables = [(structure.beta_names, sample.covariates.regressors)] if structure.regressors else []
    tables += [
        (tuple(kind.parameters(labels)), sample.covariates.drivers[kind.keyword]) for kind, labels in structure.drivers
    ]
    sizes: dict[str, float] = {}
    for names, table in tables:
        for name, column in zip(names, np.nan_to_num(np.asarray(table)[np.isfinite(sample.returns)]).T, strict=False):
            sizes |= {f"centre of {name}": float(column.mean()), f"spread of {name}": float(column.std()) or 1.0}
    return sizes


def is_constant(columns: Float[np.ndarray, "T P"]) -> Bool[np.ndarray, " P"]:
    return np.ptp(columns, axis=0) <= 1e-12 * np.abs(columns).max(0)


def novelty_of(columns: Float[np.ndarray, "T P"]) -> Float[np.ndarray, " P"]:
    """The share of each one's length that the columns before it leave unexplained."""
    return np.abs(np.diag(np.linalg.qr(columns / np.linalg.norm(columns, axis=0), "r")))


def check_slopes(structure: Structure, sample: Sample) -> None:
    if not (free := structure.free(structure.slopes)):
        return
    seen = np.isfinite(sample.returns)
    if seen.sum() < FEWEST_RETURNS + max(structure.lags, default=0) + 2 * len(free):
        raise UnusableSeries(f"{seen.sum()} returns are too few for these lags and regressors.", "too_short")
    columns = _design(structure, sample)[seen][:, np.isin(structure.slopes, free)]
    if (flat := is_constant(columns)).any():
        raise UnusableSeries(f"{free[flat.argmax()]} is constant; leave it out, since mu is the constant term.")
    table = np.column_stack([columns, sample.returns[seen]])
    novelty = novelty_of(table - table.mean(0) * (structure.mean != "zero"))
    if (novelty[:-1] < _PERFECT).any():
        raise UnusableSeries(
            f"{free[(novelty < _PERFECT).argmax()]} follows from the other terms of the mean; leave it out."
        )
    if novelty[-1] < _PERFECT:
        raise UnusableSeries("The regressors explain the returns exactly; check that x does not hold the returns.")
