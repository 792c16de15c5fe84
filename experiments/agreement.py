"""Hameedi's comparative, exactness and identifiability benchmarks, for sector and nested against exact.

As in the paper's tables, states and distributions are compared at the last step of each trial.
"""

import pandas as pd
from common import PAPER_LENGTH, PAPER_PROCESS, Experiment, modal_sector

import jaxmsm
from jaxmsm import metrics

COLUMNS = ["abs_dll", "marginal_l1", "map_agree", "hamming", "recovery", "exact_recovery"]
COLUMNS += ["orbit_distance", "orbit_agree", "tv", "orbit_accuracy", "exact_orbit_accuracy"]
PUBLISHED = {
    2: (0.013522, 0.003690, 1.00, 0.00, 0.500000, 0.500000, 0.20, 0.80, 0.0024, 0.6500, 0.6750),
    3: (0.680350, 0.106122, 0.80, 0.25, 0.383333, 0.416667, 0.60, 0.40, 0.0745, 0.6500, 0.5333),
    4: (0.768044, 0.221339, 0.45, 0.80, 0.325000, 0.300000, 1.50, 0.00, 0.1639, 0.6750, 0.5500),
    5: (0.899184, 0.234066, 0.30, 1.05, 0.360000, 0.360000, 1.50, 0.00, 0.1688, 0.6900, 0.5600),
    6: (1.550141, 0.273904, 0.25, 1.25, 0.258333, 0.250000, 2.55, 0.00, 0.2753, 0.6917, 0.4583),
}


def trial(k: int, seed: int, length: int) -> list[tuple]:
    model = jaxmsm.MSM.multinomial(k, **PAPER_PROCESS)
    returns, states = jaxmsm.simulate(model, seed, length)
    exact, truth, rows = jaxmsm.filter(model, returns, "exact"), states[-1], []
    for method in ("sector", "nested"):
        other = jaxmsm.filter(model, returns, method)
        modes = other.modal_state[-1], exact.modal_state[-1]
        # The paper's orbit table is only matched by scoring one filter's modal sector against the other's modal state.
        unlike = modal_sector(other)[-1], modes[1]
        measures = (
            abs(other.loglik.sum() - exact.loglik.sum()),
            metrics.marginal_l1(other.marginals[-1], exact.marginals[-1]),
            metrics.map_agreement(*modes),
            metrics.hamming(*modes),
            *(1 - metrics.hamming(truth, mode) / k for mode in modes),
            metrics.orbit_distance(*unlike),
            metrics.orbit_distance(*unlike) == 0,
            metrics.total_variation(other.sector_law[-1], exact.sector_law[-1]),
            *(metrics.orbit_accuracy(truth, mode) for mode in unlike),
            metrics.orbit_distance(*modes),
        )
        rows.append((k, method, *map(float, measures)))
    return rows


def main() -> None:
    run = Experiment(__doc__)
    ks, trials, length = ([2], 2, 256) if run.quick else (range(2, 7), 20, PAPER_LENGTH)
    rows = [(k, "paper", *PUBLISHED[k], float("nan")) for k in ks]
    rows += [row for k in ks for seed in range(42, 42 + trials) for row in trial(k, seed, length)]
    table = pd.DataFrame(rows, columns=["k", "filter", *COLUMNS, "orbit_distance_of_modal_states"])
    means = table.groupby(["k", "filter"], sort=False).mean().sort_index(level="k", sort_remaining=False)
    run.table("agreement_states", means.iloc[:, :6])
    run.table("agreement_orbits", means.iloc[:, 6:])


if __name__ == "__main__":
    main()
