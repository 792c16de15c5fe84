"""A thousand seeded awkward series. Each must end in a finite fit or a named status."""

import numpy as np
import pytest

import jaxmsm

KINDS = (
    "heavy tails",
    "flat stretches",
    "outliers",
    "gaps",
    "extreme scale",
    "coarse ticks",
    "level shift",
    "one-sided",
)
REFUSALS = ("empty", "constant", "too_short", "invalid")


def awkward(seed: int) -> np.ndarray:
    """Each seed has one main defect, and often others on top."""
    rng = np.random.default_rng(seed)
    length = int(np.exp(rng.uniform(np.log(15), np.log(2500))))
    present = {KINDS[seed % len(KINDS)], *(kind for kind in KINDS if rng.random() < 0.12)}
    noise = rng.standard_t(rng.uniform(0.7, 3), length) if "heavy tails" in present else rng.normal(size=length)
    returns = noise * np.exp(rng.uniform(0, 0.08) * rng.normal(size=length).cumsum())
    start, stop = np.sort(rng.integers(0, length + 1, 2))
    if "outliers" in present:
        returns[rng.integers(0, length, 3)] *= 10 ** rng.uniform(1, 8)
    if "level shift" in present:
        returns[start:] *= 10 ** rng.uniform(-5, 5)
    if "one-sided" in present:
        returns = np.abs(returns)
    if "coarse ticks" in present:
        returns = np.round(returns * rng.uniform(0.15, 3))
    if "flat stretches" in present:
        returns[start:stop] = rng.choice([0, 0, 1e-9, 0.3])
    if "gaps" in present:
        returns[rng.random(length) < rng.uniform(0.05, 0.95)] = np.nan
    return returns * 10 ** rng.uniform(-80, 80) if "extreme scale" in present else returns


MODELS = [{"k": 3}, {"k": 6}, {"k": 8}, {"k": 4, "dist": "t", "mean": "constant"}]


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore::jaxmsm.errors.JaxmsmWarning")
@pytest.mark.parametrize("place", range(len(MODELS)))
def test_an_awkward_series_ends_in_a_finite_fit_or_a_refusal(place):
    panel = {seed: awkward(seed) for seed in range(1000) if seed // len(KINDS) % len(MODELS) == place}
    fits = jaxmsm.fit_many(panel, **MODELS[place])
    for seed, fit in fits.items():
        if fit.status not in REFUSALS:
            figures = [fit.loglikelihood, *fit.params, *fit.forecast(5).variance.iloc[0]]
            assert np.isfinite(figures).all(), (seed, fit.status, fit.message)
    assert (fits.to_frame().status == "converged").mean() > 0.75
