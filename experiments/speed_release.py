"""Whole jobs, timed here and in an earlier release. Each runs in a process of its own."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import speed_probes as probes
from common import Experiment
from speed_probes import Target, in_own_process, seconds

MILLION = "a million intraday returns"
SLOWEST = 1.1  # that a job may be, as a multiple of its time in a later release than 72b71bc
ROOT = Path(__file__).resolve().parents[1]
README = """import jaxmsm
print(jaxmsm.fit(jaxmsm.load_example("sp500"), preset="forecast").risk(alpha=0.01, horizon=10))"""


@contextmanager
def versions_of(commit: str | None) -> Iterator[dict[str, Path]]:
    """The release is installed with its own kernels, and both are compiled to bytecode."""
    with tempfile.TemporaryDirectory() as folder:
        versions = {"now": ROOT}
        if commit is not None:
            source, versions["release"] = Path(folder, "source.tar"), Path(folder, "release")
            subprocess.run(["git", "archive", "--prefix=source/", "--output", source, commit], cwd=ROOT, check=True)
            install = ["pip", "install", "--quiet", "--no-deps", "--target", str(versions["release"]), str(source)]
            subprocess.run([sys.executable, "-m", *install], check=True)
        for root in versions.values():
            subprocess.run([sys.executable, "-m", "compileall", "-q", root / "jaxmsm"], check=True)
        yield versions


def _process(arguments: list[str], root: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAXMSM_CACHE_DIR": cache, "PYTHONPATH": str(root)}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        run = partial(subprocess.run, env=environment, cwd=cache, capture_output=True, check=True)
        return {"seconds": seconds(lambda: run([sys.executable, *arguments]).returncode)}


def jobs(run: Experiment) -> Iterator[Target]:
    fx = run.args.fx and str(run.args.fx.resolve())
    source = [fx, "--column", "DEM"] if fx else ["--example", "sp500"]
    small, large, series, steps = (2, 3, 4, 60) if run.quick else (8, 10, 500, 2520)

    def probe(function: Callable[..., Any], *arguments: Any) -> Callable[[Path], dict[str, float]]:
        return lambda root: in_own_process(function, *arguments, root=root)

    def command(*arguments: str) -> Callable[[Path], dict[str, float]]:
        return partial(_process, ["-m", "jaxmsm", *arguments])

    # The work, how many times to repeat it, and the speed-up to reach over 72b71bc.
    works = {
        f"fit command, k = {large}, empty cache": (command("fit", *source, "-k", str(large)), 5, 1),
        f"warm fit, k = {small}": (probe(probes.warm_fit, fx, small), 2, 1),
        f"warm fit, k = {large}": (probe(probes.warm_fit, fx, large), 2, 1),
        f"select command, k = 1 to {large}": (command("select", *source, "-k", f"1-{large}"), 1, 1),
        f"backtest of {steps} steps": (probe(probes.backtest, small, steps), 1, 1),
        f"{series} series": (probe(probes.panel, series, small), 3, 2),
        "sector, value and gradient": (probe(probes.sector, [[2, large]], True), 5, 1),
        "sector, the paper's tables": (probe(probes.sector, [[D, 2 * large] for D in (2, 3, 4)], False), 2, 1),
    }
    if not run.quick:
        later = ("preset fit", "posterior", "profile", "every origin", "update", "bivariate fit")
        works |= {f"warm {job}": (probe(probes.warm_job, job, small), 3, 1) for job in later}
        works["README's example"] = (partial(_process, ["-c", README]), 5, 2)
        works["sector, k = 40, D = 4"] = (probe(probes.sector, [[4, 40]], False, 3), 1, 4)
        for count, structure in ((5, "copula"), (30, "copula"), (30, "factor")):
            works[f"conditional_risk of {count} assets, {structure}"] = (
                probe(probes.past_risk, count, small, structure),
                1,
                4,
            )
        works[MILLION] = (probe(probes.intraday, 1_000_000), 1, 10)
    works = {name: work for name, work in works.items() if re.search(run.args.jobs, name)}
    with versions_of(None if run.quick else run.args.release) as versions:
        rows = [
            {"work": name, "version": version, **work(root)}
            for name, (work, repeats, _) in works.items()
            for _ in range(1 if run.quick else repeats)
            for version, root in versions.items()
        ]
    table = pd.DataFrame(rows).groupby(["work", "version"], sort=False).median()
    run.table("speed_jobs", table)
    for name, (*_, target) in works.items() if "release" in versions else ():
        target = target if run.args.release == "72b71bc" else 1 / SLOWEST
        yield Target(
            f"{name}: release / now", table.seconds[name, "release"] / table.seconds[name, "now"], ">=", target
        )
    if MILLION in works:
        yield Target(f"{MILLION}, GB", table.gb[MILLION, "now"], "<=", 2)
        yield Target(
            f"{MILLION}: shortfall from the release's maximum",
            table.loglik[MILLION, "release"] - table.loglik[MILLION, "now"],
            "<=",
            0.01,
        )
    if f"{series} series" not in works:
        return
    yield Target(f"{series} series, GB", table.gb[f"{series} series", "now"], "<=", 1)
    tenth = in_own_process(probes.panel, max(series // 10, 1), small)["seconds"]
    yield Target("ten times the series", table.seconds[f"{series} series", "now"] / tenth, "<=", 12)


def updates(run: Experiment) -> Iterator[Target]:
    kinds, count, repeats = (
        (("one series",), 5, 1) if run.quick else (("one series", "drivers", "copula", "factor"), 1000, 3)
    )
    with versions_of(None if run.quick else run.args.release) as versions:
        rows = [
            {"work": kind, "version": version, **in_own_process(probes.daily_updates, kind, count, root=root)}
            for kind in kinds
            for _ in range(repeats)
            for version, root in versions.items()
        ]
    table = pd.DataFrame(rows).groupby(["work", "version"], sort=False).median()
    run.table("speed_updates", table)
    for kind in kinds:
        if "release" in versions:
            yield Target(
                f"update, {kind}: release / now", table.seconds[kind, "release"] / table.seconds[kind, "now"], ">=", 1
            )
        yield Target(f"{count} updates, {kind}: late / early", table["late over early"][kind, "now"], "<=", SLOWEST)
        yield Target(f"{count} updates, {kind}: peak memory, end / early", table.growth[kind, "now"], "<=", SLOWEST)


def mornings(run: Experiment) -> Iterator[Target]:
    """Time a portfolio's update and risk beside the release's, compare their errors, and weigh a large morning job."""
    prices = str(run.args.data[0].resolve()) if run.args.data else None
    small, large, unseen = (
        ([3, prices, 300], [3, prices, 300], 3) if run.quick else ([100, prices], [500, prices, 2500], 8)
    )
    structures, horizons = (["copula"], [10]) if run.quick else (["copula", "factor"], [10, 1])
    times, errors, sizes = {}, {}, {}
    with versions_of(None if run.quick else run.args.release) as versions, tempfile.TemporaryDirectory() as folder:
        for structure in structures:
            # Both versions open the earlier one's file, so they have the same parameters.
            in_own_process(probes.save_portfolio, folder, structure, small, unseen, root=versions.get("release"))
            for horizon, (version, root) in product(horizons, versions.items()):
                times[structure, horizon, version] = in_own_process(probes.mornings, folder, horizon, root=root)
            for version, root in versions.items() if run.args.seeds else ():
                errors[structure, version] = in_own_process(probes.risk_by_seed, folder, run.args.seeds, root=root)
            for calendars in [None] if run.quick else [None, ["XTKS", "XLON", "XNYS"]]:
                if not run.quick:
                    in_own_process(probes.save_portfolio, folder, structure, large, 1, calendars, root=ROOT)
                sizes[structure, len(calendars or ())] = in_own_process(probes.morning_job, folder, root=ROOT)

    run.table("speed_mornings", pd.DataFrame(times).T.rename_axis(["structure", "horizon", "version"]))
    run.table("speed_morning_jobs", pd.DataFrame(sizes).T.rename_axis(["structure", "regions"]))
    for (structure, regions), used in sizes.items():
        yield Target(f"a morning job on {large[0]} assets, {structure}, {regions} regions, GB", used["gb"], "<=", 1.5)
    for structure, horizon in product(structures, horizons) if "release" in versions else ():
        before, now = (times[structure, horizon, version]["seconds"] for version in ("release", "now"))
        yield Target(f"a morning, {structure}, horizon {horizon}: release / now", before / now, ">=", 5)
    for structure in structures if errors and "release" in versions else ():
        table = pd.DataFrame({version: errors[structure, version] for version in versions}).drop("gb")
        run.table(f"speed_morning_errors_{structure}", table.rename_axis("figure"))
        means, deviations, noise = (table[table.index.str.endswith(kind)].to_numpy() for kind in ("mean", "std", "sem"))
        ratio = np.exp(np.log(deviations[:, 0] / deviations[:, 1]).mean())
        yield Target(f"10-day risk, {structure}: geometric mean of the errors, now / release", ratio, "<=", 1)
        gap = np.max(np.abs(means[:, 0] - means[:, 1]) / np.hypot(*noise.T))
        yield Target(f"10-day risk, {structure}: largest gap in the means, in standard errors", gap, "<=", 3)
