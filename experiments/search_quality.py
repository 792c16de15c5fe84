"""How often the default search ends below the best of many more starts."""

from itertools import product

import numpy as np
import pandas as pd
from common import Experiment

import jaxmsm

LENGTH = 3000
MARGIN = 0.05


def spread_starts(k: int) -> list[dict[str, float]]:
    """Cascades from the fastest intensity down to a given one, at three levels of volatility."""
    grid = product((0.05, 0.5, 5), (1e-2, 1e-3, 1e-4, 1e-6), (0.7, 1, 1.4))
    return [
        {"gamma_k": -np.expm1(-fastest), "b": (fastest / slowest) ** (1 / (k - 1)), "sigma": sigma}
        for fastest, slowest, sigma in grid
    ]


def main() -> None:
    run = Experiment(__doc__)
    k, rows = 3 if run.quick else 10, []
    halves = {"first": slice(LENGTH), "last": slice(-LENGTH, None)}
    samples = {(name, half): x.iloc[part] for name, x in run.market().items() for half, part in halves.items()}
    samples = {name: x / np.sqrt(np.mean(x**2)) for name, x in list(samples.items())[: 2 if run.quick else None]}
    fits = [jaxmsm.fit_many(samples, k, zeros="missing", cov_type=None, starts=s) for s in (None, spread_starts(k))]
    for name in samples:
        default, wide = (each[name] for each in fits)
        rows.append((wide.loglikelihood - default.loglikelihood, default.evaluations, wide.evaluations))
    gaps, ours, theirs = np.array(rows).T
    summary = {
        "samples": len(gaps),
        "default is short": int((gaps > MARGIN).sum()),
        "by at most": max(gaps.max(), 0.0),
        "36 starts are short": int((gaps < -MARGIN).sum()),
        "evaluations, default": ours.mean(),
        "evaluations, 36 starts": theirs.mean(),
    }
    run.table("search_quality", pd.DataFrame([summary], pd.Index([k], name="k")))


if __name__ == "__main__":
    main()
