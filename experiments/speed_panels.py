"""Panels: the Python that each series costs, speed beside an earlier release, and the gain from more cores.

A few cores hide the first of these, and it is what limits many cores or a GPU.
"""

import itertools
import os
import sys
import tempfile
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import speed_probes as probes
from common import Experiment
from speed_probes import Target, in_own_process
from speed_release import versions_of

import jaxmsm

PRESET = {"preset": "forecast"}


def calls_in(work: Callable[[], object]) -> int:
    """Count the Python and C calls of some work, in all threads."""
    counter = itertools.count()

    def count(frame: Any, event: str, argument: Any) -> None:
        if event in ("call", "c_call"):
            next(counter)

    threading.setprofile(count)
    sys.setprofile(count)
    try:
        work()
    finally:
        sys.setprofile(None)
        threading.setprofile(None)
    return next(counter)


def _fit_jobs(panel: pd.DataFrame, k: int, folder: str) -> dict[str, tuple[Callable[[], object], int]]:
    """Give each job that is counted, and its target. Their data is ready beforehand."""
    rng, dates = np.random.default_rng(0), panel.index
    earnings = pd.concat(pd.DataFrame({"date": dates[n % 63 :: 63], "ticker": name}) for n, name in enumerate(panel))
    fear = pd.Series(20 * np.exp(0.01 * rng.normal(size=len(dates)).cumsum()), dates)
    own_dates = {name: panel[name].drop(dates[n % len(dates)]).iloc[n % 50 :] for n, name in enumerate(panel)}
    output = Path(folder, "fits.json")

    def job(given: Any, **options: Any) -> Callable[[], object]:
        return lambda: (output.unlink(missing_ok=True), jaxmsm.fit_many(given, k, **options).to_frame())

    return {
        "preset": (job(panel, **PRESET), 600),
        "plain model": (job(panel), 1500),
        "preset, with output": (job(panel, output=output, **PRESET), 2000),
        "preset, with earnings and the VIX": (job(panel, events=earnings, implied=fear, **PRESET), 1800),
        "preset, with its own dates": (job(own_dates, **PRESET), 1800),
    }


def _call_counts(run: Experiment) -> Iterator[Target]:
    k, fewer, length = (2, 2, 300) if run.quick else (6, 200, 1000)
    panel = probes.dated_panel(2 * fewer, length, _stocks(run))
    with tempfile.TemporaryDirectory() as folder:
        small, large = (_fit_jobs(panel.iloc[:, :count], k, folder) for count in (fewer, 2 * fewer))
        for name, (work, target) in list(large.items())[: 1 if run.quick else None]:
            work()
            extra = calls_in(work) - calls_in(small[name][0])
            yield Target(f"calls for each extra series: {name}", extra / fewer, "<=", target)


def _stocks(run: Experiment) -> str | None:
    return str(run.args.data[0].resolve()) if run.args.data else None


def _beside_release(run: Experiment) -> Iterator[Target]:
    works = {
        "400 preset fits": ((probes.preset_panel, 400, _stocks(run)), 2, 1.2),
        "one preset fit": ((probes.first_and_warm, "forecast"), 7, 1),
        "one plain fit": ((probes.first_and_warm, None), 7, 1),
    }
    with versions_of(run.args.release) as versions:
        rows = [
            {"work": name, "version": version, **in_own_process(*work, root=root)}
            for name, (work, repeats, _) in works.items()
            for _ in range(repeats)
            for version, root in versions.items()
        ]
    table = pd.DataFrame(rows).groupby(["work", "version"], sort=False).median()
    run.table("speed_panels", table)
    for (name, (*_, target)), kind in itertools.product(works.items(), ("first", "seconds")):
        if np.isfinite(ratio := table[kind][name, "release"] / table[kind][name, "now"]):
            yield Target(f"{name}, {'first' if kind == 'first' else 'warm'}: release / now", ratio, ">=", target)


def _scaling(run: Experiment) -> Iterator[Target]:
    """The target is ten times on sixteen cores, and in proportion on any other number."""
    cores = min(16, len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)
    one, many = (in_own_process(probes.preset_panel, 100 * cores, _stocks(run), each) for each in (1, cores))
    yield Target(f"{cores} cores over 1", one["seconds"] / many["seconds"], ">=", max(1, 10 * cores / 16))
    # Python's share bounds the gain from any number of cores.
    yield Target("one core's time / the main thread's", one["seconds"] / many["main thread"], ">=", 10)
    rows = {"one core": one, "one process": many}
    for workers, threads in ((1, cores), (cores, 1)):
        label = f"Dask, {workers} x {threads} threads"
        rows[label] = in_own_process(probes.cluster_panel, 100 * cores, _stocks(run), workers, threads)
    run.table("speed_cores", pd.DataFrame(rows).T.rename_axis(f"{100 * cores} preset fits"))

    small, large = (in_own_process(probes.panel_memory, count) for count in (1000, 5000))
    # The user's table and the results' own copy of it are two.
    yield Target("extra memory / extra data", (large["gb"] - small["gb"]) / (large["data"] - small["data"]), "<=", 4)


def _by_loop(panel: pd.DataFrame, spec: jaxmsm.Spec, window: int, step: int) -> pd.DataFrame:
    """Make the table of `walk_forward` as a user would without it."""
    columns = {}
    for name, returns in panel.items():
        parts = []
        for split in range(window, len(returns), step):
            fit = jaxmsm.fit(returns[:split], spec).update(returns[split : split + step])
            parts.append(fit.forecast(20, start=split - 1).cumulative_variance["h.20"].shift().iloc[1:])
        columns[name] = pd.concat(parts)
    return pd.DataFrame(columns)


def _walking(run: Experiment) -> Iterator[Target]:
    k, count, length, window = (2, 2, 400, 300) if run.quick else (8, 160, 5030, 1000)
    # The loop makes no standard errors either.
    panel, spec = probes.dated_panel(count, length, _stocks(run)), jaxmsm.Spec(k, cov_type=None, **PRESET)
    works = {
        "walk_forward": lambda given: jaxmsm.walk_forward(given, spec, window=window, refit_every=250)[20],
        "loop": partial(_by_loop, spec=spec, window=window, step=250),
    }
    took, tables = {}, {}
    for name, work in works.items():
        work(panel.iloc[:, :3])
        start = time.perf_counter()
        tables[name], took[name] = work(panel), time.perf_counter() - start
    np.testing.assert_allclose(*tables.values(), rtol=1e-6)
    yield Target(f"walk_forward / a loop's {took['loop']:.0f} s", took["walk_forward"] / took["loop"], "<=", 0.5)


def panels(run: Experiment) -> Iterator[Target]:
    with warnings.catch_warnings(action="ignore", category=jaxmsm.errors.JaxmsmWarning):
        yield from _call_counts(run)
        yield from _walking(run)
    if not run.quick:
        yield from _beside_release(run)
        yield from _scaling(run)
