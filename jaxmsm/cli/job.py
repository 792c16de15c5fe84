"""What every command does: check its paths, get its data or fit, and deliver its results."""

import os
import sys
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Console

import jaxmsm
from jaxmsm.analysis.intake.continuation import NothingNew
from jaxmsm.analysis.panel import PanelResult
from jaxmsm.analysis.result import FitResult
from jaxmsm.cli.cache import configure_cache
from jaxmsm.cli.notices import notice
from jaxmsm.cli.options import Data, Model, Output
from jaxmsm.errors import InputError
from jaxmsm.io.fits.saved import is_saved_fit
from jaxmsm.io.prices.series.conversion import describe_date
from jaxmsm.io.text import listing
from jaxmsm.io.writing import check_writable, csv_text, json_text, write_text

DEFAULT_K = 8


class Job:
    def __init__(
        self, data: Data, model: Model, out: Output, update: str | None = None, save: Path | None = None
    ) -> None:
        self.data, self.model, self.out, self.update, self.save = data, model, out, update, save
        self._check_targets()
        if problem := configure_cache(not out.no_cache):
            notice(f"Running without the compilation cache: {problem}.")

    def _check_targets(self) -> None:
        paths = {"--output": self.out.output, "--plot": self.out.plot, "--save": self.save}
        targets = {option: check_writable(path) for option, path in paths.items() if path is not None}
        if len(set(targets.values())) < len(targets):
            raise InputError(f"Two of {listing(list(targets))} name the same file.")
        for option, target in targets.items():
            # A daily job replaces its saved fit, which loses nothing: the new one holds all of the old.
            kept = None if option == "--save" and self._has_saved_fit else self.data.file
            for source in filter(None, (kept, self.update)):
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
                raise InputError(f"{file} is JSON. This command needs a table of prices or returns; export it as CSV.")
            return jaxmsm.read_returns(file, **self.data.reader_options())
        if example is None or file is not None:
            raise InputError("Give either a FILE or --example sp500|nasdaq|wti.")
        returns = jaxmsm.load_example(example)
        span = " to ".join(describe_date(stamp) for stamp in returns.index[[0, -1]])
        notice(f"Example {example}: {len(returns):,} percent log returns; {span}.")
        return returns.to_frame()

    def series(self) -> pd.Series:
        panel = self.panel()
        return panel[_only(list(panel))]

    def fit(self, returns: Any, k: int | None) -> FitResult:
        with working("Compiling and fitting"):
            return jaxmsm.fit(returns, DEFAULT_K if k is None else k, **self.model.fit_options())

    def fitted(self, k: int | None) -> FitResult:
        """The one series' fit: saved or new, advanced over any update, and saved again if that was asked."""
        (result,) = self.fits(k, several=False).values()
        return result

    def fits(self, k: int | None, several: bool = True) -> dict[Hashable, FitResult]:
        """Like `fitted`, for each series that was chosen."""
        whole: FitResult | PanelResult
        if self._has_saved_fit:
            whole = self._saved(k)
        elif (panel := self.panel()).shape[1] > 1 and several:
            whole = jaxmsm.fit_many(panel, DEFAULT_K if k is None else k, progress=True, **self.model.fit_options())
        else:
            whole = self.fit(panel[_only(list(panel))], k)
        names = self._chosen(whole) if isinstance(whole, PanelResult) else [whole.name]
        names = names if several else [_only(names)]
        if self.update is not None:
            whole = self._advanced(whole, names, jaxmsm.read_returns(self.update, **self.data.reader_options()))
        if self.save is not None:
            whole.save(self.save)
            notice(f"Saved {self.save}.")
        return {name: whole[name] if isinstance(whole, PanelResult) else whole for name in names}

    @property
    def _has_saved_fit(self) -> bool:
        return self.data.file is not None and self.data.example is None and is_saved_fit(self.data.file)

    def _saved(self, k: int | None) -> FitResult | PanelResult:
        if self.model != Model():
            raise InputError("A saved fit brings its own model, so leave out the model and fit options.")
        with working("Loading"):
            saved = jaxmsm.load(str(self.data.file))
        first = next(iter(saved.values())) if isinstance(saved, PanelResult) else saved
        if k not in (None, first.k):
            raise InputError(f"The saved fit has k = {first.k}, so leave out -k.")
        return saved

    def _chosen(self, fits: PanelResult) -> list[Hashable]:
        """--column may name series of a saved panel, or columns of the file that updates it."""
        wanted = self.data.column if self._has_saved_fit else None
        names = [name for name in fits if wanted and str(name) in wanted]
        if wanted and len(names) < len(set(wanted)) and self.update is None and len(fits) > 1:
            raise InputError(f"The saved panel lacks one of {listing(wanted)}; it has: {listing(list(fits))}.")
        return names or list(fits)

    def _advanced(
        self, whole: FitResult | PanelResult, names: list[Hashable], later: pd.DataFrame
    ) -> FitResult | PanelResult:
        own = later[str(names[0]) if str(names[0]) in later else _only(list(later))] if len(names) == 1 else None
        advanced: FitResult | PanelResult
        try:
            with working("Updating"):
                if isinstance(whole, PanelResult):
                    advanced = whole._updated(later if own is None else {names[0]: own}, names)
                else:
                    advanced = whole.update(own)
        except NothingNew:
            advanced = whole  # A holiday, or a job that was run twice.
        notice(f"Advanced the filter over {_length(advanced) - _length(whole):,} new returns.")
        return advanced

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


def suggest_preset(priors: Iterable[object]) -> None:
    """Once, if any model lacks a prior, which is what most sets the preset apart."""
    if not all(priors):
        notice("For better forecasts and risk, fit with --preset forecast.")


def _length(fits: FitResult | PanelResult) -> int:
    return sum(len(fit.returns) for fit in (fits.values() if isinstance(fits, PanelResult) else [fits]))


def _only(names: list[Any]) -> Any:
    if len(names) != 1:
        raise InputError(f"This command takes one series. Choose with --column, from: {listing(names)}.")
    return names[0]


@contextmanager
def working(what: str) -> Iterator[None]:
    """A spinner, on a terminal only."""
    with Console(stderr=True).status(what):
        yield
