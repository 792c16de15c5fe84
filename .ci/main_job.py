"""What any install must do: run the backend that it should, agree with the dense filter, and go from a file to a risk.

Run it from outside the checkout, as `python main_job.py native` or `python main_job.py jax`. With `--filters`, it
stops after the filters.
"""

import os
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxmsm
from jaxmsm import cli


def check_filters() -> None:
    """Each filter that has a kernel, at a size where it is exact. The dense filter has no kernel."""
    returns = np.random.default_rng(0).standard_t(5, 300)

    def value_and_gradient(method: str, k: int, D: int) -> np.ndarray:
        def loglik(point: jax.Array) -> jax.Array:
            model = jaxmsm.MSM.multinomial(k, np.linspace(1.5, 0.5, D), None, *point)
            return jaxmsm.loglik(model, returns, method)

        return np.hstack(jax.jit(jax.value_and_grad(loglik))(np.array([1.1, 2.5, 0.4])))

    for method, k, D in [("exact", 6, 2), ("exact", 3, 3), ("nested", 2, 2), ("nested+1", 3, 2), ("sector", 1, 3)]:
        np.testing.assert_allclose(value_and_gradient(method, k, D), value_and_gradient("dense", k, D), 1e-8, 1e-8)


def run(line: str) -> None:
    sys.argv = ["jaxmsm", *line.split(), "--no-cache"]
    try:
        cli.main()
    except SystemExit as ending:
        if ending.code:
            raise


def check_morning_job() -> None:
    returns = jaxmsm.load_example("sp500").iloc[-1500:]
    prices = (100 * np.exp(returns.cumsum() / 100)).rename("Adj Close")
    prices.iloc[:-20].to_csv("earlier.csv")
    prices.to_csv("today.csv")

    run("forecast earlier.csv --preset forecast --save fit.json --horizon 1")
    run("forecast fit.json --update today.csv --save fit.json --horizon 1 --output risk.csv --report risk.html")

    res = jaxmsm.load("fit.json")
    assert (res.status, res.nobs) == ("converged", 1499)
    assert 0.005 < res.conditional_risk().breach.mean() < 0.02
    np.testing.assert_allclose(pd.read_csv("risk.csv").filter(like="value_at_risk"), res.risk().iloc[0, 0], 1e-6)
    assert "Basel" in Path("risk.html").read_text("utf-8")


if __name__ == "__main__":
    print(f"jaxmsm in {Path(jaxmsm.__file__).parent}, with JAX {jax.__version__}: {jaxmsm.backend()}", flush=True)
    assert jaxmsm.backend().startswith(sys.argv[1])
    with jax.enable_x64(True):
        check_filters()
    print("The filters agree.", flush=True)
    if "--filters" in sys.argv:
        sys.exit()

    start = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        check_morning_job()
        os.chdir(start)
    print("The morning job ran.")
