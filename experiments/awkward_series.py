"""A thousand seeded awkward series. Each must end in a finite fit or a named status."""

import warnings

import numpy as np
import pandas as pd
from common import Experiment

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


def main() -> None:
    run = Experiment(__doc__)
    warnings.simplefilter("ignore", jaxmsm.errors.JaxmsmWarning)
    models = [{"k": 3}] if run.quick else [{"k": 3}, {"k": 6}, {"k": 8}, {"k": 4, "dist": "t", "mean": "constant"}]
    seeds, rows = range(24 if run.quick else 1000), []
    for offset, model in enumerate(models):
        panel = {seed: awkward(seed) for seed in seeds if seed // len(KINDS) % len(models) == offset}
        for seed, fit in jaxmsm.fit_many(panel, **model).items():
            finite = np.isfinite([fit.loglikelihood, *fit.params]).all()
            sound = np.isfinite(fit.forecast(5).variance.to_numpy()).all() if finite else fit.status in REFUSALS
            rows.append({"kind": KINDS[seed % len(KINDS)], "status": fit.status, "sound": sound})
            if not sound:
                print(f"Seed {seed}: {fit.status}: {fit.message}")
    outcomes = pd.DataFrame(rows)
    run.table("awkward_series", pd.crosstab(outcomes.kind, outcomes.status, margins=True))
    if not outcomes.sound.all():
        raise SystemExit("Some series ended in neither a finite fit nor a refusal.")


if __name__ == "__main__":
    main()
