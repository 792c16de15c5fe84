"""What every command does: check its paths, get its data or fit, and deliver its results."""

import os
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from rich.console import Console

import jaxmsm
from jaxmsm.arguments import check_choice
from jaxmsm.cli.data import (
    chosen_series,
    companion_paths,
    converted,
    measure_of,
    only,
    read_companions,
    read_contents,
    read_files,
    units_by_overlap,
    with_units,
)
from jaxmsm.cli.options import Data, Model, Output, one_or_list
from jaxmsm.cli.terminal import configure_cache, notice
from jaxmsm.data.updates import NothingNew
from jaxmsm.errors import DataWarning, InputError, JaxmsmWarning, muted, overheard, warn
from jaxmsm.limits import UNITS
from jaxmsm.readers.folders import Contents, files_of, is_several
from jaxmsm.results.fit import FitResult
from jaxmsm.results.panel import PanelResult
from jaxmsm.results.saved import is_saved_fit
from jaxmsm.text import listing
from jaxmsm.writing import check_writable, csv_text, json_text, locked, write_text

DEFAULT_K = 8

Plot = Callable[[Path], Any] | None


class Job:
    def __init__(
        self,
        data: Data,
        model: Model,
        out: Output,
        update: list[str] | None = None,
        save: Path | None = None,
        report: Path | None = None,
        reads: Sequence[str | None] = (),
        writes: Mapping[str, Path | None] | None = None,
    ) -> None:
        """`reads` and `writes` are any files that a command's own options name."""
        self.data, self.model, self.out, self.save, self.report = data, model, out, save, report
        self.update = one_or_list(update)
        self._doubts: list[str] = []
        self._unread: dict[str, str] = {}
        self._check_targets(reads, writes or {})
        if problem := configure_cache(not out.no_cache):
            notice(f"Running without the compilation cache: {problem}.")

    def _check_targets(self, reads: Sequence[str | None], writes: Mapping[str, Path | None]) -> None:
        paths = {
            "--output": self.out.output,
            "--plot": self.out.plot,
            "--save": self.save,
            "--report": self.report,
            **writes,
        }
        targets = {option: check_writable(path) for option, path in paths.items() if path is not None}
        if len(set(targets.values())) < len(targets):
            raise InputError(f"Two of {listing(list(targets))} name the same file.")
        for option, target in targets.items():
            # A daily job replaces its saved fit, which loses nothing: the new one holds all of the old.
            kept = None if option == "--save" and self.has_saved_fit else self.data.file
            for source in _each_file(kept, self.update, self.data.realized, *companion_paths(self.data), *reads):
                with suppress(OSError):
                    read = os.fstat(sys.stdin.fileno()) if source == "-" else Path(source).expanduser().stat()
                    if os.path.samestat(read, target.stat()):
                        raise InputError(f"{target} is the input, which is never overwritten; choose another name.")
        if self.report is not None and self.report.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--report writes HTML, so end {self.report} in .html.")
        if self.out.plot is not None:
            from jaxmsm.results.plots import picture_format

            picture_format(self.out.plot)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """The warnings raised inside go into any report. A job that is run again raises them again."""
        with overheard() as heard:
            yield
        self._doubts += heard

    def contents(self, suggest: bool = True) -> Contents:
        with self.reading():
            contents = read_contents(self.data, suggest)
        self._unread |= contents.unread
        return contents

    def later(self, measured: bool) -> Contents:
        """What --update names."""
        with self.reading():
            contents = read_files(self.data, self.update, self.data.realized or ("auto" if measured else None))
        self._unread |= contents.unread
        return contents

    def without_refused(self, later: Contents, fits: Mapping[str, FitResult]) -> Contents:
        """Among several files, one that does not continue its fit is as bad as one that cannot be read."""
        causes = {}
        for name in later.returns if is_several(self.update) else ():
            try:
                with muted(), suppress(NothingNew):
                    if name in fits and fits[name]._estimate.is_usable:
                        fits[name]._history.continuation(later.returns[name], fits[name].zeros)
            except InputError as error:
                causes[name] = f"{name}: {error}"
        if len(causes) >= len(fits.keys() & set(later.returns)):
            return later

        with self.reading():
            for cause in causes.values():
                warn(f"Left out {cause}", DataWarning)
        self._unread |= causes
        prices = {name: price for name, price in later.last_prices.items() if name not in causes}
        return later._replace(returns=later.returns.drop(columns=list(causes)), last_prices=prices)

    @cached_property
    def companions(self) -> dict[str, Any]:
        with self.reading():
            return read_companions(self.data)

    @property
    def ahead(self) -> dict[str, Any]:
        """The tables whose later rows a forecast reads."""
        return {keyword: self.companions[keyword] for keyword in ("x", "variance_x")}

    @property
    def beside_update(self) -> dict[str, Any]:
        """The tables that go with new returns. The events were taken when the fit was made or loaded."""
        return {
            keyword: table for keyword, table in self.companions.items() if keyword != "events" and table is not None
        }

    def options(self, contents: Contents, series: pd.Series | None = None) -> dict[str, Any]:
        """The keywords of a fit of one series, or of all."""
        realized = measure_of(contents, series)
        return {"realized": realized, **self.companions, "units": "percent", **self.model.fit_options()}

    def fit(self, contents: Contents, k: int | None) -> FitResult:
        series = chosen_series(contents)
        with working("Compiling and fitting"):
            return jaxmsm.fit(series, DEFAULT_K if k is None else k, **self.options(contents, series))

    def fit_many(self, contents: Contents, k: int | None, **options: Any) -> PanelResult:
        options |= self.options(contents)
        return jaxmsm.fit_many(contents.returns, DEFAULT_K if k is None else k, progress=True, **options)

    def fitted(self, k: int | None) -> FitResult:
        """The one series' fit: saved or new, advanced over any update, and saved again if that was asked."""
        (result,) = self.fits(k, several=False).values()
        return result

    def fits(self, k: int | None, several: bool = True) -> dict[Hashable, FitResult]:
        """Like `fitted`, for each series that was chosen."""
        with self.turn():
            whole = self._whole(k, several)
            names = self._chosen(whole) if isinstance(whole, PanelResult) else [whole.name]
            names = names if several else [only(names)]
            if self.update is not None:
                whole = self._advanced(whole, names)
            self.keep(whole)
        return {name: _member(whole, name) for name in names}

    def _whole(self, k: int | None, several: bool) -> FitResult | PanelResult:
        if self.has_saved_fit:
            return self._saved(k)._with_events(self.companions["events"])
        contents = self.contents()
        return self.fit_many(contents, k) if contents.returns.shape[1] > 1 and several else self.fit(contents, k)

    def turn(self) -> AbstractContextManager[None]:
        """Jobs that save to one file take turns from loading to saving, so that each builds on the last."""
        return nullcontext() if self.save is None else locked(check_writable(self.save))

    def keep(self, result: Any, **options: Any) -> None:
        if self.save is not None:
            result.save(self.save, **options)
            notice(f"Saved {self.save}.")

    @property
    def has_saved_fit(self) -> bool:
        return isinstance(self.data.file, str) and self.data.example is None and is_saved_fit(self.data.file)

    def loaded(self) -> Any:
        if self.model != type(self.model)():
            raise InputError("A saved fit brings its own model, so leave out the model and fit options.")
        for flag, what in {"--realized": "measure", "--implied": "implied volatility"}.items():
            if flag in self.data.others and self.update is None:
                raise InputError(f"A saved fit brings its own {what}, so {flag} only goes with --update.")
        with working("Loading"):
            return jaxmsm.load(str(self.data.file))

    def _saved(self, k: int | None) -> FitResult | PanelResult:
        saved = self.loaded()
        if not isinstance(saved, FitResult | PanelResult):
            raise InputError(f"{self.data.file} holds a pair or a portfolio; open it with jaxmsm portfolio.")
        first = next(iter(saved.values())) if isinstance(saved, PanelResult) else saved
        if k not in (None, first.k):
            raise InputError(f"The saved fit has k = {first.k}, so leave out -k.")
        if self.data.units is None:
            return saved
        # With an update, --units is that file's, and settles only what the fit leaves open.
        units = check_choice("--units", self.data.units, UNITS)
        fits = saved if isinstance(saved, PanelResult) else {saved.name: saved}
        unsettled = (name for name, fit in fits.items() if fit._estimate.units is None or self.update is None)
        return with_units(saved, dict.fromkeys(unsettled, units))

    def _chosen(self, fits: PanelResult) -> list[Hashable]:
        """--column may name series of a saved panel, or columns of the file that updates it."""
        wanted = self.data.column if self.has_saved_fit else None
        names = [name for name in fits if wanted and str(name) in wanted]
        if wanted and len(names) < len(set(wanted)) and self.update is None and len(fits) > 1:
            raise InputError(f"The saved panel lacks one of {listing(wanted)}; it has: {listing(list(fits))}.")
        return names or list(fits)

    def _advanced(self, whole: FitResult | PanelResult, names: list[Hashable]) -> FitResult | PanelResult:
        fits = {name: _member(whole, name) for name in names}
        measured = fits[names[0]]._estimate.structure.keywords["realized"]
        later = self.later(measured)
        columns = {name: chosen_series(later, name).name if len(names) == 1 else str(name) for name in names}
        unstated = (name for name in names if fits[name]._estimate.units is None and columns[name] in later.returns)
        shown = {name: units_by_overlap(fits[name], later.returns[columns[name]]) for name in unstated}
        whole = with_units(whole, {name: units for name, units in shown.items() if units})
        later = converted(later, {columns[name]: _member(whole, name) for name in names})
        later = self.without_refused(later, {columns[name]: _member(whole, name) for name in names})
        own = chosen_series(later, names[0]) if len(names) == 1 else None
        given = {"realized": measure_of(later, own), **self.beside_update}
        advanced: FitResult | PanelResult
        try:
            with working("Updating"):
                if isinstance(whole, PanelResult):
                    advanced = whole._updated(later.returns if own is None else {names[0]: own}, names, given)
                else:
                    advanced = whole.update(own, **given)
        except NothingNew:
            advanced = whole  # A holiday, or a job that was run twice.
        notice(f"Advanced the filter over {_length(advanced) - _length(whole):,} new returns.")
        return advanced

    @property
    def wants_json(self) -> bool:
        return self.out.json or (self.out.output is not None and self.out.output.suffix.lower() == ".json")

    def write_report(self, write: Callable[..., None], path: Path | None = None) -> None:
        """With a result's own `report`, if one was asked for."""
        if self.report is not None:
            # Each of its warnings has been shown already.
            with working("Writing the report"), warnings.catch_warnings(action="ignore", category=JaxmsmWarning):
                write(path or self.report, notes=self._doubts)
            notice(f"Wrote {path or self.report}.")

    def _with_unread(self, document: dict[str, Any]) -> dict[str, Any]:
        unread = [{"name": name, "message": cause} for name, cause in self._unread.items()]
        return document | ({"unread": unread} if unread else {})

    def deliver(self, text: Callable[[], str], document: dict[str, Any], table: pd.DataFrame, plot: Plot) -> None:
        """Write any files, then print the results."""
        if self.out.plot is not None and plot is None:
            raise InputError("These results have no picture; leave out --plot.")
        if self.out.output is not None:
            is_json = self.out.output.suffix.lower() == ".json"
            write_text(self.out.output, json_text(self._with_unread(document)) if is_json else csv_text(table))
            notice(f"Wrote {self.out.output}.")
        self.show(text, document, plot)

    def show(self, text: Callable[[], str], document: dict[str, Any], plot: Plot) -> None:
        if self.out.plot is not None and plot is not None:
            with working("Drawing"):
                plot(self.out.plot)
        print(
            json_text(self._with_unread(document)) if self.out.json else text().rstrip("\n") + "\n", end="", flush=True
        )


def _each_file(*sources: Any) -> Iterator[str | Path]:
    for source in filter(None, sources):
        yield from files_of(source) if is_several(source) else [source]


def suggest_preset(priors: Iterable[object]) -> None:
    """Once, if any model lacks a prior, which is what most sets the preset apart."""
    if not all(priors):
        notice("For better forecasts and risk, fit with --preset forecast.")


def _member(whole: FitResult | PanelResult, name: Hashable) -> FitResult:
    return whole[name] if isinstance(whole, PanelResult) else whole


def _length(fits: FitResult | PanelResult) -> int:
    return sum(fit.nobs for fit in (fits.values() if isinstance(fits, PanelResult) else [fits]))


@contextmanager
def working(what: str) -> Iterator[None]:
    """A spinner, on a terminal only."""
    with Console(stderr=True).status(what):
        yield
