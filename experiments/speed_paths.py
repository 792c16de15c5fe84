"""The fits and gradients that people run, each beside the one that they would compare it with."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import pandas as pd
from arch import arch_model
from common import Experiment
from speed_probes import POINT, Target, compiled, interleaved, sp500

import jaxmsm


def _gjr(returns: pd.Series) -> float:
    return arch_model(returns, o=1, dist="skewt", rescale=False).fit(disp="off").loglikelihood


def _fit(returns: pd.Series, *arguments: object, **options: object) -> float:
    return jaxmsm.fit(returns, *arguments, **options).loglikelihood


def fits(run: Experiment) -> Iterator[Target]:
    k, small, rows = *((3, 2) if run.quick else (8, 6)), {}
    series = run.real_series() | ({} if run.quick else {"nasdaq": jaxmsm.load_example("nasdaq")})
    for name, returns in list(series.items())[-1 if run.quick else 0 :]:
        works = {
            "arch": partial(_gjr, returns),
            "preset": partial(_fit, returns, k, preset="forecast"),
            "exact": partial(_fit, returns, k),
            "sector": partial(_fit, returns, k, method="sector"),
            "D = 2": partial(_fit, returns, small),
            "D = 3": partial(_fit, returns, small, D=3),
        }
        for work in works.values():
            work()
        rows[name] = interleaved(works, 1 if run.quick else 3)
    took = pd.DataFrame(rows).T.rename_axis("seconds")
    run.table("speed_fits", took)
    for ours, other, target in (("preset", "arch", 4), ("sector", "exact", 1), ("D = 3", "D = 2", 8)):
        ratios = took[ours] / took[other]
        yield Target(
            f"{ours} fit / {other}, median of {ratios.min():.2f} to {ratios.max():.2f}", ratios.median(), "<=", target
        )


def _loglik(method: str, k: int, D: int, point: jax.Array, returns: jax.Array) -> jax.Array:
    multipliers = 1 + (point[0] - 1) * np.linspace(1, -1, D, dtype=point.dtype)
    if method == "grouped":
        return jaxmsm.loglik(
            jaxmsm.MSM.from_rates([point[3]] * k, multipliers, None, point[1], groups=[k]), returns, method
        )
    return jaxmsm.loglik(jaxmsm.MSM.multinomial(k, multipliers, None, *point[1:]), returns, method)


def precisions(run: Experiment) -> Iterator[Target]:
    sizes = [(method, 10, 2) for method in ("exact", "nested", "nested+2", "sector", "grouped")]
    sizes += [("dense", 6, 2), ("exact", 6, 3), ("nested", 6, 3)]
    for method, k, D in [("exact", 3, 2)] if run.quick else sizes:
        works = {}
        for dtype in ("float32", "float64"):
            with jax.enable_x64(dtype == "float64"):
                gradient = jax.value_and_grad(partial(_loglik, method, k, D))
                works[dtype] = compiled(gradient, POINT.astype(dtype), sp500().astype(dtype))[0]
        took = interleaved(works, 1 if run.quick else 9)
        yield Target(
            f"{method} gradient, k = {k}, D = {D}: float32 / float64", took["float32"] / took["float64"], "<=", 1.2
        )
