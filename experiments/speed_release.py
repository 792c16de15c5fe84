"""Whole jobs, timed here and in an earlier release. Each runs in a process of its own."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import speed_probes as probes
from common import Experiment
from speed_probes import Target, in_own_process, seconds

ROOT = Path(__file__).resolve().parents[1]
FIRST_RELEASE = "616b8f2"


@contextmanager
def _versions(commit: str | None) -> Iterator[dict[str, Path]]:
    """Both are compiled to bytecode, as an install would be."""
    with tempfile.TemporaryDirectory() as folder:
        versions = {"now": ROOT}
        if commit is not None:
            archive = subprocess.check_output(["git", "archive", commit, "jaxmsm"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
            versions["release"] = Path(folder)
        for root in versions.values():
            subprocess.run([sys.executable, "-m", "compileall", "-q", root / "jaxmsm"], check=True)
        yield versions


def _process(arguments: list[str], root: Path) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"JAXMSM_CACHE_DIR": cache, "PYTHONPATH": str(root)}
        run = partial(subprocess.run, env=environment, cwd=cache, capture_output=True, check=True)
        return {"seconds": seconds(lambda: run([sys.executable, "-m", "jaxmsm", *arguments]).returncode)}


def jobs(run: Experiment) -> Iterator[Target]:
    fx = run.args.fx and str(run.args.fx.resolve())
    source = [fx, "--column", "DEM"] if fx else ["--example", "sp500"]
    small, large, series, steps = (2, 3, 4, 60) if run.quick else (8, 10, 500, 2520)

    def probe(function: Callable[..., Any], *arguments: Any) -> Callable[[Path], dict[str, float]]:
        return lambda root: in_own_process(function, *arguments, root=root)

    # The work, how many times to repeat it, and the speed-up to reach over the first release.
    works = {
        f"fit command, k = {large}, empty cache": (partial(_process, ["fit", *source, "-k", str(large)]), 3, 5),
        f"warm fit, k = {small}": (probe(probes.warm_fit, fx, small), 2, 4),
        f"warm fit, k = {large}": (probe(probes.warm_fit, fx, large), 2, 4),
        f"select command, k = 1 to {large}": (partial(_process, ["select", *source, "-k", f"1-{large}"]), 1, 10),
        f"backtest of {steps} steps": (probe(probes.backtest, small, steps), 1, 4),
        f"{series} series": (probe(probes.panel, series, small), 1, 6),
        "sector, value and gradient": (probe(probes.sector, [[2, large]], True), 2, 1),
        "sector, the paper's tables": (probe(probes.sector, [[D, 2 * large] for D in (2, 3, 4)], False), 2, 1),
    }
    if not run.quick and run.args.release != FIRST_RELEASE:
        later = ("preset fit", "posterior", "profile", "every origin", "update", "bivariate fit")
        works |= {f"warm {job}": (probe(probes.warm_job, job, small), 1, 1) for job in later}
        works = {name: (work, repeats, 1) for name, (work, repeats, _) in works.items()}
    works = {name: work for name, work in works.items() if re.search(run.args.jobs, name)}
    with _versions(None if run.quick else run.args.release) as versions:
        rows = [
            {"work": name, "version": version, **work(root)}
            for name, (work, repeats, _) in works.items()
            for _ in range(1 if run.quick else repeats)
            for version, root in versions.items()
        ]
    table = pd.DataFrame(rows).groupby(["work", "version"], sort=False).median()
    run.table("speed_jobs", table)
    for name, (*_, target) in works.items() if "release" in versions else ():
        yield Target(
            f"{name}: release / now", table.seconds[name, "release"] / table.seconds[name, "now"], ">=", target
        )
    if f"{series} series" not in works:
        return
    yield Target(f"{series} series, GB", table.gb[f"{series} series", "now"], "<=", 1)
    tenth = in_own_process(probes.panel, max(series // 10, 1), small)["seconds"]
    yield Target("ten times the series", table.seconds[f"{series} series", "now"] / tenth, "<=", 12)
