"""What every command does: check its paths, get its data or fit, and deliver its results."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Console

import jaxmsm
from jaxmsm.analysis.panel import PanelResult
from jaxmsm.analysis.result import FitResult
from jaxmsm.analysis.series import as_series
from jaxmsm.cli.cache import configure_cache
from jaxmsm.cli.notices import notice
from jaxmsm.cli.options import Data, Model, Output
from jaxmsm.errors import InputError
from jaxmsm.io.conversion import describe_date
from jaxmsm.io.saved import is_saved_fit
from jaxmsm.io.text import listing
from jaxmsm.io.writing import check_writable, csv_text, json_text, write_text

DEFAULT_K = 8


class Job:
    def __init__(self, data: Data, model: Model, out: Output, update: str | None = None) -> None:
        self.data, self.model, self.out, self.update = data, model, out, update
        self._check_targets()
        if problem := configure_cache(not out.no_cache):
            notice(f"Running without the compilation cache: {problem}.")

    def _check_targets(self) -> None:
        targets = [check_writable(path) for path in (self.out.output, self.out.plot) if path is not None]
        if len(set(targets)) < len(targets):
            raise InputError("--output and --plot name the same file.")
        for target in targets:
            for source in filter(None, (self.data.file, self.update)):
                with suppress(OSError):
                    read = os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).expanduser().stat()
                    if os.path.samestat(read, target.stat()):
                        raise InputError(f"{target} is the input, which is never overwritten; choose another name.")
        if self.out.plot is not None:
            from jaxmsm.plots import picture_format

            picture_format(self.out.plot)

    def panel(self) -> pd.DataFrame:
        file, example = self.data.file, self.data.example
        if file is not None and example is None:
            if is_saved_fit(file):
                raise InputError(f"{file} is JSON. This command needs a table of prices or returns.")
            return jaxmsm.read_returns(file, **self.data.reader_options())
        if example is None or file is not None:
            raise InputError("Give either a FILE or --example sp500|nasdaq|wti.")
        returns = jaxmsm.load_example(example)
        span = " to ".join(describe_date(stamp) for stamp in returns.index[[0, -1]])
        notice(f"Example {example}: {len(returns):,} percent log returns; {span}.")
        return returns.to_frame()

    def series(self) -> pd.Series:
        panel = self.panel()
        return as_series(panel[_only(list(panel))])

    def fit(self, returns: Any, k: int | None) -> FitResult:
        with working("Compiling and fitting"):
            return jaxmsm.fit(returns, DEFAULT_K if k is None else k, **self.model.fit_options())

    def fitted(self, k: int | None) -> FitResult:
        """The saved fit that FILE holds, or a fit of its data, advanced over any update."""
        if self.data.file is not None and self.data.example is None and is_saved_fit(self.data.file):
            result = self._saved(self.data.file, k)
        else:
            result = self.fit(self.series(), k)
        if self.update is None:
            return result
        later = jaxmsm.read_returns(self.update, **self.data.reader_options())
        fresh, last = (
            as_series(later[result.name if result.name in later else _only(list(later))]),
            result.returns.index[-1],
        )
        if isinstance(last, pd.Timestamp) and isinstance(fresh.index, pd.DatetimeIndex):
            if len(fresh) and fresh.index[0] > last:
                notice(
                    f"The update does not reach back to {describe_date(last)}; make sure that no return falls in "
                    "between."
                )
            fresh = fresh[fresh.index > last]
        notice(f"Advanced the filter over {len(fresh):,} new returns.")
        return result.update(fresh)

    def _saved(self, file: str, k: int | None) -> FitResult:
        if self.model != Model():
            raise InputError("A saved fit brings its own model, so leave out the model and fit options.")
        with working("Loading"):
            saved = jaxmsm.load(file)
        if isinstance(saved, PanelResult):
            names = [name for name in saved if not self.data.column or str(name) in self.data.column]
            saved = saved[_only(names or list(saved))]
        if k not in (None, saved.k):
            raise InputError(f"The saved fit has k = {saved.k}, so leave out -k.")
        return saved

    def deliver(
        self, text: Callable[[], str], document: dict[str, Any], table: pd.DataFrame, plot: Callable[[Path], Any]
    ) -> None:
        """Write any files, then print the results."""
        if self.out.output is not None:
            write_text(
                self.out.output, json_text(document) if self.out.output.suffix.lower() == ".json" else csv_text(table)
            )
            notice(f"Wrote {self.out.output}.")
        self.show(text, document, plot)

    def show(self, text: Callable[[], str], document: dict[str, Any], plot: Callable[[Path], Any]) -> None:
        if self.out.plot is not None:
            with working("Drawing"):
                plot(self.out.plot)
        print(json_text(document) if self.out.json else text().rstrip("\n") + "\n", end="", flush=True)


def _only(names: list[Any]) -> Any:
    if len(names) != 1:
        raise InputError(f"This command takes one series. Choose with --column, from: {listing(names)}.")
    return names[0]


@contextmanager
def working(what: str) -> Iterator[None]:
    """A spinner, on a terminal only."""
    with Console(stderr=True).status(what):
        yield
