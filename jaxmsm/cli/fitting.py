"""`jaxmsm fit`, on one series or many."""

import re
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import jaxmsm
from jaxmsm.analysis.panel import PanelResult
from jaxmsm.analysis.result import FitResult
from jaxmsm.analysis.summary import note_lines, table_text
from jaxmsm.cli.job import DEFAULT_K, Job
from jaxmsm.cli.notices import notice
from jaxmsm.errors import InputError
from jaxmsm.io.fits.saved import headline
from jaxmsm.io.writing import csv_text, write_text

_CONNECT_SECONDS = 15


def run_fit(job: Job, k: int | None, scheduler: str | None) -> None:
    panel, output = job.panel(), job.out.output
    if panel.shape[1] == 1 and scheduler is None:
        result = job.fit(panel, k)
        fits = PanelResult([result._record()])
        if output is not None and output.suffix.lower() == ".csv":
            write_text(output, csv_text(fits.to_frame()))
        elif output is not None:
            result.save(output)
    else:
        with _client(scheduler) as client:
            options = job.model.fit_options()
            fits = jaxmsm.fit_many(
                panel, DEFAULT_K if k is None else k, output=output, progress=True, client=client, **options
            )
    if output is not None:
        notice(f"Wrote {output}.")
    job.show(
        partial(_report, fits), {"fits": [headline(fit._record()) for fit in fits.values()]}, partial(plot_each, fits)
    )
    if not any(fit._estimate.is_usable for fit in fits.values()):
        raise InputError("No series could be fitted.")


@contextmanager
def _client(address: str | None) -> Iterator[Any]:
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


def _report(fits: PanelResult) -> str:
    if len(fits) == 1:
        return next(iter(fits.values())).summary()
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
    return "\n".join([heading, table_text(shown), *note_lines(notes)])


def plot_each(fits: Mapping[Hashable, FitResult], path: Path, **options: Any) -> None:
    """Several series get a file each. Its number keeps it apart from any whose name is cleaned to the same."""
    for number, (name, fit) in enumerate(fits.items(), 1):
        if len(fits) == 1:
            fit.plot(path, **options)
        elif fit._estimate.is_usable:
            own = path.with_stem(f"{path.stem}-{number}-{re.sub('[^A-Za-z0-9]+', '_', str(name))[:60]}")
            fit.plot(own, **options)
            notice(f"Drew {own}.")
