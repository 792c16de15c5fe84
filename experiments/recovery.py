"""Does the sector filter recover the hidden state better than the exact filter? Paired trials, like against like."""

import numpy as np
import pandas as pd
from common import PAPER_PROCESS, Experiment, modal_sector
from scipy import stats

import jaxmsm
from jaxmsm import metrics

COMPARISONS = {
    "unlike: its modal sector, exact's modal state": ("modal sector", "modal state"),
    "modal sector of both": ("modal sector", "modal sector"),
    "modal state of both": ("modal state", "modal state"),
    "components right, by modal state": ("labelled", "labelled"),
    "log probability of the true sector": ("log probability", "log probability"),
}


def scores(model: jaxmsm.MSM, seed: int, length: int, method: str) -> dict[str, float]:
    """Means over the second half of a trial."""
    returns, states = map(np.asarray, jaxmsm.simulate(model, seed, length))
    result = jaxmsm.filter(model, returns, method)
    is_true_sector = (np.eye(model.D)[states].sum(1)[:, None] == result.sectors).all(-1)
    per_step = {
        "modal sector": metrics.orbit_accuracy(states, modal_sector(result)),
        "modal state": metrics.orbit_accuracy(states, result.modal_state),
        "labelled": 1 - metrics.hamming(states, result.modal_state) / model.k,
        "log probability": np.log(np.asarray(result.sector_law)[is_true_sector]),
    }
    return {name: values[length // 2 :].mean() for name, values in per_step.items()}


def main() -> None:
    run = Experiment(__doc__)
    k, trials, length = (2, 4, 256) if run.quick else (5, 200, 600)
    model = jaxmsm.MSM.multinomial(k, **PAPER_PROCESS)
    sector, exact = (
        pd.DataFrame(scores(model, s, length, method) for s in range(trials)) for method in ("sector", "exact")
    )
    rows = {}
    for label, (ours, theirs) in COMPARISONS.items():
        gap = sector[ours] - exact[theirs]
        margin = stats.t.ppf(0.975, trials - 1) * gap.sem()
        rows[label] = (sector[ours].mean(), exact[theirs].mean(), gap.mean(), gap.mean() - margin, gap.mean() + margin)
    columns = ["sector", "exact", "difference", "lower 95%", "upper 95%"]
    run.table("recovery", pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("score"))


if __name__ == "__main__":
    main()
