"""`jaxmsm fit`, on one series or many."""

import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmsm.arguments import check_choice
from jaxmsm.cli.job import Job, working
from jaxmsm.cli.terminal import notice
from jaxmsm.errors import InputError
from jaxmsm.results.estimates import INTERVALS
from jaxmsm.results.fit import FitResult
from jaxmsm.results.panel import PanelResult
from jaxmsm.results.saved import headline
from jaxmsm.results.summary import PRIOR_NOTE, note_lines, table_text
from jaxmsm.writing import csv_text, write_text

_CONNECT_SECONDS = 15


def run_fit(job: Job, k: int | None, scheduler: str | None, intervals: str) -> None:
    check_choice("--intervals", intervals, INTERVALS)
    contents, output = job.contents(), job.out.output
    if contents.returns.shape[1] == 1 and scheduler is None:
        result = job.fit(contents, k)
        fits = PanelResult([result._record()])
        if output is not None and output.suffix.lower() == ".csv":
            write_text(output, csv_text(fits.to_frame()))
        elif output is not None:
            result.save(output)
    else:
        with cluster_client(scheduler) as client:
            fits = job.fit_many(contents, k, output=output, client=client)
    if output is not None:
        notice(f"Wrote {output}.")
    with working("Finding the intervals"):
        wanted = (name for name, fit in fits.items() if intervals != "wald" and (fit._has_intervals or len(fits) == 1))
        limits = {name: fits[name].conf_int(method=intervals).rename_axis("parameter") for name in wanted}
    entries = [
        headline(fit._record()) | ({"intervals": limits[name]} if name in limits else {}) for name, fit in fits.items()
    ]
    job.show(partial(_report, fits, intervals, limits), {"fits": entries}, partial(plot_each, fits))
    if not any(fit._estimate.is_usable for fit in fits.values()):
        raise InputError("No series could be fitted.")


@contextmanager
def cluster_client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('--scheduler needs Dask: pip install distributed, or the "cluster" extra.') from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        yield client


def _report(fits: PanelResult, intervals: str, limits: Mapping[Hashable, pd.DataFrame]) -> str:
    if len(fits) == 1:
        return next(iter(fits.values())).summary(intervals)
    table = fits.to_frame()
    heading = (
        f"MSM({table['k'].iloc[0]}), {table['method'].iloc[0]} filter. --json and --output include the standard errors."
    )
    shown = table[["status", "nobs", "loglikelihood", *next(iter(fits.values())).params.index]]
    notes = [
        f"{name}: {note}"
        for name, fit in fits.items()
        for note in (fit.notes if fit._estimate.is_usable else [fit.message])
    ]
    lines = [heading, table_text(shown)]
    if limits:
        joined = pd.concat(limits.values(), keys=list(map(str, limits)), names=["name"])
        lines += [f"\n95% {intervals} intervals", table_text(joined)]
    if any(fit.prior for fit in fits.values()):
        notes.insert(0, PRIOR_NOTE)
    return "\n".join([*lines, *note_lines(notes)])


def own_files(fits: Mapping[Hashable, FitResult], path: Path) -> Iterator[tuple[FitResult, Path]]:
    """Several series get a file each. Its number keeps it apart from any whose name is cleaned to the same."""
    for number, (name, fit) in enumerate(fits.items(), 1):
        if len(fits) == 1:
            yield fit, path
        elif fit._estimate.is_usable:
            yield fit, path.with_stem(f"{path.stem}-{number}-{re.sub('[^A-Za-z0-9]+', '_', str(name))[:60]}")


def plot_each(fits: Mapping[Hashable, FitResult], path: Path, **options: Any) -> None:
    for fit, own in own_files(fits, path):
        fit.plot(own, **options)
        if own != path:
            notice(f"Drew {own}.")
