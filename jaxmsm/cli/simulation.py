"""`jaxmsm simulate`."""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxmsm
from jaxmsm.backends.precision import in_float64
from jaxmsm.cli.job import DEFAULT_K, Job, working
from jaxmsm.cli.notices import notice
from jaxmsm.cli.units import one_percent
from jaxmsm.errors import InputError
from jaxmsm.io.fits.saved import headline
from jaxmsm.io.writing import csv_text


def run_futures(job: Job, k: int | None, horizon: int, paths: int, seed: int) -> None:
    result = job.fitted(k)
    with working("Simulating"):
        table = result.simulate(horizon, paths, seed, **job.ahead)
    document = {"fit": headline(result._record()), "origin": result.returns.index[-1], "seed": seed, "paths": table}
    job.deliver(lambda: f"Simulated {paths:,} paths." if job.out.output else csv_text(table), document, table, None)


@in_float64
def run_simulate(job: Job, k: int | None, n: int, seed: int, given: dict[str, float]) -> None:
    if job.data.file is None and job.data.example is None:
        model = _stated_model(job, DEFAULT_K if k is None else k, given)
        to_percent = 1.0
    else:
        if (result := job.fitted(k))._estimate.spec.keywords["seasonal"]:
            notice("The simulated returns have no times, so they leave out the time-of-day factor.")
        if result._estimate.spec.regressors:
            raise InputError(
                "This fit has regressors, so it can simulate only the dates ahead; give --horizon and --x."
            )
        if result._estimate.spec.drivers:
            raise InputError("This fit has drivers, so it can simulate only the dates ahead; give --horizon.")
        model, to_percent = result.model, 1 / one_percent(result)
    returns, states = map(np.asarray, jaxmsm.simulate(model, seed, n))
    table = pd.DataFrame(
        np.asarray(model.m)[states], pd.RangeIndex(1, n + 1, name="step"), [f"M{j + 1}" for j in range(model.k)]
    )
    table.insert(0, "log_return_pct", returns * to_percent)

    def plot(path: Path) -> None:
        from jaxmsm import plots
        from jaxmsm.model.rates import half_lives

        lives = pd.Series(half_lives(np.asarray(model.gamma)))
        plots.simulation(table.iloc[:, 0], table.iloc[:, 1:], lives).draw(path)

    document = {"k": model.k, "seed": seed, "steps": table}
    job.deliver(lambda: f"Simulated {n:,} returns." if job.out.output else csv_text(table), document, table, plot)


def _stated_model(job: Job, k: int, given: dict[str, float]) -> jaxmsm.MSM:
    options = job.model.fit_options()
    if options.keys() & {"preset", "prior", "lags"} or options["seasonal"] or job.model.mean == "ar" or job.data.others:
        flags = ["--preset", "--prior", "--seasonal", "--lags", *job.data.others]
        raise InputError(f"{', '.join(flags[:-1])} and {flags[-1]} need data; state a model with --dist and --fix.")
    params = {"sigma": 1.0, "b": 3.0} | given | options["fixed"]
    params |= {} if "gamma_1" in params else {"gamma_k": params.get("gamma_k", 0.5)}
    if options.get("leverage") and "lam" not in params:
        raise InputError("To simulate leverage, give its parameters, such as --fix lam=0.1,theta=0.95.")
    params |= {name: options[name] for name in ("dist", "leverage") if options.get(name, "normal") != "normal"}
    if params.keys() & {"lam", "theta"}:
        params.setdefault("leverage", True)
    if options.get("D", 2) == 2 and "probs" not in options:
        return jaxmsm.MSM.binomial(k, **{"m0": 1.4} | params)
    names = [f"m{j + 1}" for j in range(options.get("D") or len(options["probs"]))]
    if not set(names) <= set(params):
        raise InputError(f"To simulate this model, give {', '.join(names)} with --fix.")
    m = [params.pop(name) for name in names]
    return jaxmsm.MSM.multinomial(k, m, options.get("probs"), **params)
