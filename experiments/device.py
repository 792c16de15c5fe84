"""Check the CUDA kernels on a GPU, then time gradients and fits there and on the CPU, and compare their maxima.

With no GPU, JAXMSM_BACKEND=cuda-emulated runs the same kernels on the CPU. The maxima then hold, but not the times.
"""

import argparse
import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import jax
import numpy as np
import pandas as pd
from common import Experiment

import jaxmsm
from jaxmsm.backends.cuda import check, loading
from jaxmsm.backends.devices import devices_named
from jaxmsm.filters.choice import choose_filter

PRESET: dict[str, Any] = {"preset": "forecast"}


def kernel_checks(sizes: list[tuple[str, int]]) -> pd.DataFrame | None:
    """Run the check that each kernel must pass before its first use."""
    loader = loading.loader("cpu") or loading.loader("cuda")
    if loader is None or loader.refusal or not (loader.gpus or loader.is_emulated):
        return None
    rows = {}
    for method, k in sizes:
        for precision, tolerance in check.TOLERANCES.items():
            kernels, error = loader.kernels(choose_filter(method, k, 2), precision), math.nan
            if kernels is not None:
                error = check.largest_error(kernels, precision, (loader.gpus or jax.devices("cpu"))[0])
            rows[method, k, precision] = {"largest error": error, "tolerance": tolerance, "passes": error <= tolerance}
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(["method", "k", "precision"])


def windows(series: list[pd.Series], count: int, length: int) -> np.ndarray:
    """Cut that many windows from the series, the latest of each first. A short series is padded with gaps."""
    rounds = math.ceil(count / len(series))
    padded = [np.append(each, np.full(max(0, length - len(each)), np.nan)) for each in series]
    firsts = [np.linspace(len(each) - length, 0, rounds).astype(int) for each in padded]
    found = [each[own[n] : own[n] + length] for n in range(rounds) for each, own in zip(padded, firsts, strict=True)]
    return np.array(found[:count])


def first_and_warm(work: Callable[[], Any]) -> tuple[float, float, Any]:
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    return seconds[0], seconds[1], result


def measure(device: str, panel: np.ndarray, k: int, method: str, is_quick: bool) -> dict[str, tuple[float, float, Any]]:
    """Time each job on a device. The jobs that fit give their log-likelihoods too."""
    preset, plain = jaxmsm.Trainable(k, **PRESET), jaxmsm.Trainable(k)

    def gradient(net: jaxmsm.Trainable, method: str, returns: jax.Array) -> jaxmsm.Trainable:
        return jax.grad(lambda net: jaxmsm.loglik(net.model, returns, method))(net)

    def mapped(function: Callable[[jax.Array], Any]) -> Callable[[], Any]:
        return partial(jax.jit(jax.vmap(function)), jax.device_put(panel.astype("float32"), devices_named(device)[0]))

    def fit_many(**options: Any) -> np.ndarray:
        fits = jaxmsm.fit_many(dict(enumerate(panel)), k, method=method, device=device, **options).to_frame()
        if (fits.status == "failed").any():
            raise SystemExit(f"A fit on {device} failed: {fits.message[fits.status == 'failed'].iloc[0]}")
        return fits.loglikelihood.to_numpy()

    with jax.enable_x64(False):
        jobs = {
            "gradients: exact, preset": mapped(partial(gradient, preset, "exact")),
            "gradients: sector, plain": mapped(partial(gradient, plain, "sector")),
            "maximize: preset": mapped(lambda returns: jaxmsm.maximize(preset, returns, method, starts=1).loglik),
            "maximize: plain": mapped(lambda returns: jaxmsm.maximize(plain, returns, method).loglik),
            "fit_many: preset": partial(fit_many, **PRESET),
            "fit_many: plain": fit_many,
        }
        chosen = [name for name in jobs if not is_quick or "preset" in name]
        found = {name: first_and_warm(jobs[name]) for name in chosen}
    return {name: (*row[:2], None if "gradients" in name else np.asarray(row[2])) for name, row in found.items()}


def measure_cpu(panel: np.ndarray, k: int, method: str, is_quick: bool) -> dict[str, tuple[float, float, Any]]:
    """Do it in a new process that is as a CPU user's, whatever this one has been told to emulate."""
    saved = dict(os.environ)
    os.environ |= {"JAX_PLATFORMS": "cpu", "JAXMSM_BACKEND": "native"}
    try:
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            return pool.submit(measure, "cpu", panel, k, method, is_quick).result()
    finally:
        os.environ.clear()
        os.environ.update(saved)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("--device", default="gpu", help="such as gpu, or gpu:1")
    parser.add_argument("--series", type=int, default=640, help="how many to simulate, or to cut from --data")
    parser.add_argument("--length", type=int, default=2520, help="the returns in each")
    parser.add_argument("-k", type=int, default=8, help="number of components")
    parser.add_argument("--method", default="exact", choices=list(loading.LARGEST_K), help="the filter of the fits")
    run = Experiment(__doc__, parser)
    options = run.args
    device, count, length, k = (
        ("cpu", 2, 300, 3) if run.quick else (options.device, options.series, options.length, options.k)
    )
    jax.config.update("jax_enable_x64", False)
    try:
        print(f"JAX {jax.__version__} on {devices_named(device)[0].device_kind}; backend {jaxmsm.backend()}")
    except jaxmsm.errors.InputError as error:
        raise SystemExit(f"{error} To try the kernels with no GPU, set JAXMSM_BACKEND=cuda-emulated.") from None

    sizes = {
        (method, min(size, most))
        for method, most in loading.LARGEST_K.items()
        for size in (k, k if run.quick else most)
    }
    checks = kernel_checks(sorted(sizes))
    if checks is None:
        print("No CUDA kernels run here, so there are none to check.")
    else:
        run.table("device_check", checks)

    if options.data or options.stocks:
        panel = windows(list(run.market().values()), count, length)
    else:
        model = jaxmsm.MSM.binomial(k, 1.4, 1.0, 2.5, 0.5)
        panel = np.array([jaxmsm.simulate(model, seed, length).returns for seed in range(count)], float)
    on_device, on_cpu = (
        measure(device, panel, k, options.method, run.quick),
        measure_cpu(panel, k, options.method, run.quick),
    )

    times, maxima = {}, {}
    for name, (first, warm, logliks) in on_device.items():
        _, cpu, best = on_cpu[name]
        times[name] = {"device, first": first, "device": warm, "CPU": cpu, "CPU over device": cpu / warm}
        if logliks is not None:
            shortfalls = best - logliks
            maxima[name] = {"within 0.01 of the CPU's, or above": np.mean(shortfalls < 0.01), "worst": shortfalls.max()}
    label = f"{count} series of {length}, k = {k}, fitted by {options.method}"
    run.table("device_maxima", pd.DataFrame(maxima).T.rename_axis(label))
    run.table("device_seconds", pd.DataFrame(times).T.rename_axis(label))
    if checks is not None and not checks.passes.all():
        raise SystemExit("A kernel failed its check, so the JAX filter ran in its place.")


if __name__ == "__main__":
    main()
