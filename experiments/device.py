"""Time `fit_many` on an accelerator and on the CPU, and compare their maxima. It needs no extra."""

import argparse
import time

import jax
import numpy as np
import pandas as pd
from common import PAPER_LENGTH, Experiment

import jaxmsm


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--device", default="gpu", help="such as gpu, or gpu:1")
    parser.add_argument("--series", type=int, default=500, help="how many to simulate, unless --data gives some")
    parser.add_argument("-k", type=int, default=8, help="number of components")
    run = Experiment(__doc__, parser)
    device, count, k = ("cpu", 2, 3) if run.quick else (run.args.device, run.args.series, run.args.k)
    model = jaxmsm.MSM.binomial(k, 1.4, 1.0, 2.5, 0.5)
    # A fit that estimates nothing, so that an absent device is named before any time is spent.
    jaxmsm.fit([1.0], 1, fixed={"m0": 1.4, "sigma": 1, "gamma_k": 0.5}, device=device)
    panel = (
        run.market()
        if run.args.data
        else {n: np.asarray(jaxmsm.simulate(model, n, PAPER_LENGTH).returns) for n in range(count)}
    )

    seconds, logliks = {}, {}
    for label, name in (("cpu", "cpu"), ("device, with compiling", device), ("device", device)):
        start = time.perf_counter()
        fits = jaxmsm.fit_many(panel, k, device=name).to_frame()
        seconds[label], logliks[label] = time.perf_counter() - start, fits.loglikelihood
        if (fits.status == "failed").any():
            raise SystemExit(f"A fit on {name} failed: {fits.message[fits.status == 'failed'].iloc[0]}")
    shortfalls = pd.DataFrame(logliks).rsub(logliks["cpu"], axis=0)
    table = {
        "seconds": seconds,
        "share within 0.1 of the CPU's maxima": (shortfalls < 0.1).mean(),
        "worst": shortfalls.max(),
    }
    print(f"JAX {jax.__version__} on {jax.devices()}, backend {jaxmsm.backend()}")
    run.table("device", pd.DataFrame(table).rename_axis(f"{len(panel)} series on {device}"))


if __name__ == "__main__":
    main()
