"""Calvet and Fisher's currencies for k = 1..10, then on to 15, 20 and 30. Do more components help?"""

import pandas as pd
from common import Experiment, panels

import jaxmsm


def main() -> None:
    run = Experiment(__doc__)
    series = run.real_series() if run.quick else run.currencies()
    if not series:
        raise SystemExit("Give the exchange rates with --fx.")
    rows = []
    for k in [3] if run.quick else [*range(1, 11), 15, 20, 30]:
        for name, fit in jaxmsm.fit_many(series, k, cov_type=None).items():
            # Beyond k = 13 the fits use nested, so nested scores k = 10 too, for a comparison within one filter.
            nested = float(jaxmsm.loglik(fit.model, fit.returns, "nested")) if k >= 10 else float("nan")
            row = {"series": name, "k": k, "method": fit.method, "status": fit.status, "loglik": fit.loglikelihood}
            rows.append(row | {"nested loglik": nested} | fit.params.to_dict())
    table = pd.DataFrame(rows).set_index(["series", "k"]).sort_index()
    run.table("currencies", table)
    figure, (axes,) = panels(1, 7)
    for name, loglik in table.loglik.unstack("series").items():
        axes.plot(loglik - loglik.max(), "o-", label=name)
    axes.set_yscale("symlog", linthresh=5)
    axes.set(xlabel="k", ylabel="log-likelihood below the best k", ylim=(None, 1))
    axes.legend()
    run.figure("currencies", figure)


if __name__ == "__main__":
    main()
