"""Do the steps that every command shares: check its paths, get its data or fit, and write its results."""

import os
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self, cast

import pandas as pd
from rich.console import Console

from jaxmsm.arguments import check_choice
from jaxmsm.cli.data import (
    chosen_series,
    converted,
    extra_data_paths,
    measure_of,
    only,
    read_extra_data,
    read_files,
    read_main,
    units_by_overlap,
)
from jaxmsm.cli.options import Files, Model, Output, one_or_list
from jaxmsm.cli.specs import Imported, from_flags, specs_named
from jaxmsm.cli.terminal import configure_cache, tell
from jaxmsm.data.adapters import Data
from jaxmsm.data.currencies import without_currencies
from jaxmsm.data.revisions import REVISIONS, TAKE
from jaxmsm.data.table import Table
from jaxmsm.data.trading_days import CALENDAR
from jaxmsm.data.updates import NothingNew, merge_returns
from jaxmsm.errors import (
    DataWarning,
    InputError,
    JaxmsmWarning,
    Message,
    PriceLevelWarning,
    ShortSampleWarning,
    captured,
    warn,
)
from jaxmsm.fitting.spec import Spec, as_data
from jaxmsm.limits import UNITS
from jaxmsm.model.covariates import MEASURE
from jaxmsm.portfolio.joint import Extras, JointModel
from jaxmsm.portfolio.saved import open_saved
from jaxmsm.readers import Contents, files_of, is_several
from jaxmsm.results.estimating import fit_panel, fit_series
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.panel import Panel
from jaxmsm.results.saved import is_saved_fit, write_fits
from jaxmsm.results.updating import rescheduled, updated
from jaxmsm.terms.events import Events
from jaxmsm.text import listing
from jaxmsm.writing import Provenance, check_writable, csv_text, json_text, locked, write_text

Plot = Callable[[Path], Any] | None
# An error exits with 1, and a mistake in the flags with 2.
_DATA_WARNING_STATUS = 3
_ABOUT_DATA = DataWarning, PriceLevelWarning, ShortSampleWarning


class Job:
    def __init__(
        self,
        data: Files,
        model: Model,
        out: Output,
        update: list[str] | None = None,
        save: Path | None = None,
        report: Path | None = None,
        reads: Sequence[str | None] = (),
        writes: Mapping[str, Path | None] | None = None,
        revisions: str = TAKE,
    ) -> None:
        """Check the output paths. `reads` and `writes` are any files that a command's own options name."""
        self.data, self.model, self.out, self.save, self.report = data, model, out, save, report
        self.update = one_or_list(update)
        self.revisions = check_choice("--revisions", revisions, REVISIONS)
        self._context, self._write_saved = ExitStack(), cast(Callable[[Path], None] | None, None)
        self._raised: list[Message] = []
        self._warnings: list[Message] = []
        self._unread: dict[str, str] = {}
        self._check_targets(reads, writes or {})
        if problem := configure_cache(not out.no_cache):
            tell(f"Running without the compilation cache: {problem}.")

    def __enter__(self) -> Self:
        """Collect the job's warnings, and lock its --save file, so that jobs do not lose each other's updates."""
        if self.save is not None:
            self._context.enter_context(locked(check_writable(self.save)))
        self._raised = self._context.enter_context(captured())
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        self._context.close()
        codes = dict.fromkeys(each.code for each in self._raised if each.category in _ABOUT_DATA)
        if kind is None and codes and self.out.strict:
            tell(f"The data has warnings: {', '.join(codes)}.")
            sys.exit(_DATA_WARNING_STATUS)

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
            for source in _each_file(kept, self.update, self.data.realized, *extra_data_paths(self.data), *reads):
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
        """Keep the warnings that are raised inside, for any report. A job that is run again raises them again."""
        with captured() as raised:
            yield
        self._warnings += raised

    def contents(self, suggest: bool = True) -> Contents:
        with self.reading():
            contents = read_main(self.data, suggest)
        self._unread |= contents.unread
        return contents

    def later(self, measured: bool) -> Contents:
        """Read what --update names."""
        with self.reading():
            contents = read_files(self.data, self.update, self.data.realized or ("auto" if measured else None))
        self._unread |= contents.unread
        return contents

    def without_mismatched_files(self, later: Contents, histories: Mapping[str, Sequence[Table]]) -> Contents:
        """Drop any of several update files that does not continue its fit, and record it as unread."""
        causes = {}
        for name in later.returns if is_several(self.update) else ():
            try:
                with captured(mute=True):
                    if name in histories:
                        merge_returns(histories[name], later.returns[name])
            except InputError as error:
                causes[name] = f"{name}: {error}"
        if len(causes) >= len(histories.keys() & set(later.returns)):
            return later

        with self.reading():
            for cause in causes.values():
                warn("file_left_out", DataWarning, "Left out {cause}", cause=cause)
        self._unread |= causes
        prices = {name: price for name, price in later.last_prices.items() if name not in causes}
        return later._replace(returns=later.returns.drop(columns=list(causes)), last_prices=prices)

    @cached_property
    def imported(self) -> dict[str, Imported]:
        return specs_named(self.model)

    @property
    def own(self) -> Imported | None:
        """The one Spec that --spec names, if any, with its data."""
        if len(self.imported) > 1:
            raise InputError(f"This command takes one Spec, and --spec names {listing(list(self.imported))}.")
        return next(iter(self.imported.values()), None)

    def spec(self, k: int | None, defaults: Mapping[str, Any] = {}) -> Spec:
        return from_flags(self.model, self.own and self.own.spec, k, defaults)

    @cached_property
    def _tables(self) -> dict[str, Any]:
        with self.reading():
            return dict(read_extra_data(self.data, self.update))

    def include(self, data: Data) -> None:
        """Add a command's own data to the flags' tables, before any is used. --calendar overrides its calendars."""
        flagged = self._tables.get(CALENDAR)
        self._tables = {**self._tables, **data}
        if CALENDAR in data and flagged is not None:
            by_name = flagged if isinstance(flagged, Mapping) else {None: flagged}
            self._tables[CALENDAR] = {**data[CALENDAR], **by_name}

    def data_for(self, imported: Imported | None) -> Data:
        """Join the flags' dated tables to any data that came with a Spec."""
        tables = dict(self._tables)
        if imported is None:
            return tables
        if twice := tables.keys() & imported.data.keys():
            raise InputError(f"{min(twice)} was given both by --spec and by a flag; give it once.")
        return {**imported.data, **tables}

    @cached_property
    def extra_data(self) -> Data:
        """All the data that goes with the returns, except a realised measure that is read with them."""
        return self.data_for(self.own)

    @property
    def ahead(self) -> Data:
        """The data for updates and forecasts. Calendars and rates were taken when the fit was made or loaded."""
        return {
            key: x for key, x in without_currencies(self.extra_data).items() if key not in (Events.keyword, CALENDAR)
        }

    def fit(self, contents: Contents, k: int | None) -> Fitted:
        series = chosen_series(contents)
        with working("Compiling and fitting"):
            return fit_series(series, self.spec(k), as_data(self.extra_data, realized=measure_of(contents, series)))

    def fit_many(self, contents: Contents, k: int | None, **options: Any) -> Panel:
        data = as_data(self.extra_data, realized=contents.measures)
        return fit_panel(contents.returns, self.spec(k), data, progress=True, **options)

    def fitted(self, k: int | None) -> Fitted:
        """Load or fit one series, and apply any update."""
        (fitted,) = self.fits(k, several=False).values()
        return fitted

    def fits(self, k: int | None, several: bool = True) -> dict[Hashable, Fitted]:
        """Load or fit each chosen series, and apply any update. --save writes them once the results are ready."""
        whole, source = self._saved(k) if self.has_saved_fit else (self._new(k, several), None)
        is_panel = isinstance(whole, Panel)
        panel = whole if isinstance(whole, Panel) else Panel.of([whole])
        names = self._chosen(panel) if is_panel else list(panel)
        names = names if several else [only(names)]
        if self.has_saved_fit:
            panel = self._with_units(panel)
        if self.update is not None:
            panel = self._advanced(panel, names, is_panel)
        self.save_last(partial(write_fits, fits=panel.values(), panel=is_panel, source=source))
        return {name: panel[name] for name in names}

    def _new(self, k: int | None, several: bool) -> Fitted | Panel:
        contents = self.contents()
        return self.fit_many(contents, k) if contents.returns.shape[1] > 1 and several else self.fit(contents, k)

    def save_last(self, write: Callable[[Path], None]) -> None:
        """Say how to write the --save file. That waits until all else has worked, so a failed job changes nothing."""
        self._write_saved = write

    @property
    def has_saved_fit(self) -> bool:
        return isinstance(self.data.file, str) and self.data.example is None and is_saved_fit(self.data.file)

    def loaded(self) -> tuple[Fitted | Panel | JointModel, Extras]:
        """Open the saved fit. Any --spec only supplies its factors and its density."""
        if self.own:
            tell("The model is the saved fit's; --spec only supplies the code of its factors and density.")
        if self.model.changed_options():
            raise InputError("A saved fit brings its own model, so leave out the model and fit options.")
        for flag, what in {"--realized": "measure", "--implied": "implied volatility"}.items():
            if flag in self.data.others and self.update is None:
                raise InputError(f"A saved fit brings its own {what}, so {flag} only goes with --update.")
        with working("Loading"):
            return open_saved(str(self.data.file), self.own.spec.factors if self.own else ())

    def _saved(self, k: int | None) -> tuple[Fitted | Panel, Provenance | None]:
        saved, extras = self.loaded()
        if isinstance(saved, JointModel):
            raise InputError(f"{self.data.file} holds a pair or a portfolio; open it with jaxmsm portfolio.")
        first = next(iter(saved.values())) if isinstance(saved, Panel) else saved
        if k not in (None, first.structure.k):
            raise InputError(f"The saved fit has k = {first.structure.k}, so leave out -k.")
        if isinstance(saved, Panel):
            return saved.rescheduled(self.extra_data, self.revisions), extras.source
        return rescheduled(saved, self.extra_data, self.revisions), extras.source

    def _with_units(self, panel: Panel) -> Panel:
        if self.data.units is None:
            return panel
        # With an update, --units is that file's, and settles only what the fit leaves open.
        units = check_choice("--units", self.data.units, UNITS)
        unsettled = (name for name, fit in panel.items() if fit.estimate.units is None or self.update is None)
        return panel.with_fits({name: panel[name].with_units(units) for name in unsettled})

    def _chosen(self, fits: Panel) -> list[Hashable]:
        """List the series that --column names, in a saved panel or in the file that updates it."""
        wanted = self.data.column if self.has_saved_fit else None
        names = [name for name in fits if wanted and str(name) in wanted]
        if wanted and len(names) < len(set(wanted)) and self.update is None and len(fits) > 1:
            raise InputError(f"The saved panel lacks one of {listing(wanted)}; it has: {listing(list(fits))}.")
        return names or list(fits)

    def _advanced(self, panel: Panel, names: list[Hashable], is_panel: bool) -> Panel:
        later = self.later(MEASURE in panel[names[0]].terms.adapters and MEASURE not in self.extra_data)
        columns = {name: chosen_series(later, name).name if len(names) == 1 else str(name) for name in names}
        unstated = (name for name in names if panel[name].estimate.units is None and columns[name] in later.returns)
        shown = {name: units_by_overlap(panel[name], later.returns[columns[name]]) for name in unstated}
        panel = panel.with_fits({name: panel[name].with_units(units) for name, units in shown.items() if units})
        by_column = {columns[name]: panel[name] for name in names}
        histories = {column: fit.history for column, fit in by_column.items() if fit.is_usable}
        later = self.without_mismatched_files(converted(later, by_column), histories)
        own = chosen_series(later, names[0]) if len(names) == 1 else None
        data, advanced = as_data(self.ahead, realized=measure_of(later, own)), panel
        # There is nothing new on a holiday, or when a job is run twice.
        with working("Updating"), suppress(NothingNew):
            if is_panel:
                advanced = panel.updated(later.returns if own is None else {names[0]: own}, data, self.revisions, names)
            else:
                advanced = Panel.of([updated(panel[names[0]], own, data, self.revisions)])
        count = sum(advanced[name].estimate.nobs - panel[name].estimate.nobs for name in names)
        tell(f"Advanced the filter over {count:,} new returns.")
        return advanced

    @property
    def wants_json(self) -> bool:
        return self.out.json or (self.out.output is not None and self.out.output.suffix.lower() == ".json")

    def write_report(self, write: Callable[..., None], path: Path | None = None) -> None:
        """Write any report that was asked for, with a result's own `report`."""
        if self.report is not None:
            # Each of its warnings has been shown already.
            with working("Writing the report"), warnings.catch_warnings(action="ignore", category=JaxmsmWarning):
                write(path or self.report, notes=self._warnings)
            tell(f"Wrote {path or self.report}.")

    def _with_problems(self, document: dict[str, Any]) -> dict[str, Any]:
        unread = [{"name": name, "message": cause} for name, cause in self._unread.items()]
        entries = [
            {key: x for key, x in each.encode().items() if key != "update"} for each in dict.fromkeys(self._raised)
        ]
        return document | ({"unread": unread} if unread else {}) | {"warnings": entries}

    def deliver(self, text: Callable[[], str], document: dict[str, Any], table: pd.DataFrame, plot: Plot) -> None:
        """Write any files, then print the results."""
        if self.out.plot is not None and plot is None:
            raise InputError("These results have no picture; leave out --plot.")
        if self.out.output is not None:
            is_json = self.out.output.suffix.lower() == ".json"
            write_text(self.out.output, json_text(self._with_problems(document)) if is_json else csv_text(table))
            tell(f"Wrote {self.out.output}.")
        self.show(text, document, plot)

    def show(self, text: Callable[[], str], document: dict[str, Any], plot: Plot) -> None:
        if self.out.plot is not None and plot is not None:
            with working("Drawing"):
                plot(self.out.plot)
        shown = json_text(self._with_problems(document)) if self.out.json else text().rstrip("\n") + "\n"
        if self.save is not None and self._write_saved is not None:
            self._write_saved(self.save)
            tell(f"Saved {self.save}.")
        print(shown, end="", flush=True)


def _each_file(*sources: Any) -> Iterator[str | Path]:
    for source in filter(None, sources):
        yield from files_of(source) if is_several(source) else [source]


def suggest_preset(priors: Iterable[object]) -> None:
    """Suggest the preset once, if any model lacks a prior, which is what most sets the preset apart."""
    if not all(priors):
        tell("For better forecasts and risk, fit with --preset forecast.")


@contextmanager
def working(what: str) -> Iterator[None]:
    """Show a spinner, on a terminal only."""
    with Console(stderr=True).status(what):
        yield
