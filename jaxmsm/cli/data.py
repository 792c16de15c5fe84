"""Read the files that a command's options name, and put them in the units of a saved fit."""

import io
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxmsm
from jaxmsm.cli.options import Data
from jaxmsm.cli.terminal import notice
from jaxmsm.data.timeline import dates_of
from jaxmsm.data.units import WHOLE, settle_units
from jaxmsm.data.vocabulary import measure_power, tokens
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.readers.events import read_events
from jaxmsm.readers.examples import example_table
from jaxmsm.readers.folders import Contents, is_several, read_each
from jaxmsm.readers.reader import last_prices, open_table, returns_of
from jaxmsm.readers.realized import has_ranges, realized_of
from jaxmsm.readers.regressors import read_implied, read_regressors
from jaxmsm.results.fit import FitResult
from jaxmsm.results.panel import PanelResult
from jaxmsm.results.saved import is_saved_fit
from jaxmsm.text import describe_date, listing


def chosen_series(contents: Contents, preferred: Any = None, advice: str = "") -> pd.Series:
    names = list(contents.returns)
    return contents.returns[str(preferred) if str(preferred) in names else only(names, advice)]


def measure_of(contents: Contents, series: pd.Series | None) -> Any:
    """That series' own realised measure, or else all of them."""
    measures = contents.measures
    if measures is None or series is None or series.name not in measures:
        return measures
    return measures[series.name]


def only(names: list[Any], advice: str = "") -> Any:
    if len(names) != 1:
        raise InputError(f"This command takes one series. Choose with --column, from: {listing(names)}.{advice}")
    return names[0]


def read_files(data: Data, source: Any, measure: str | None, suggest: bool = False) -> Contents:
    """`source` is a file, or else a folder or a list of them."""
    is_apart = measure is not None and is_measure_file(measure)

    def read(path: Any, titles: Any) -> Contents:
        opened = open_table(path, **data.layout)
        returns = returns_of(opened, **data.contents | {"column": titles})
        if measure is not None and not is_apart:
            return Contents(*realized_of(opened, returns, measure, {}, quiet=False), last_prices(opened, returns))
        if measure is None and suggest and path == source and has_ranges(opened, returns):
            notice("This file's highs and lows went unused; --realized range gives better forecasts with them.")
        return Contents(returns.frame, None, last_prices(opened, returns))

    contents = read_each(source, data.column or [], read) if is_several(source) else read(source, data.column)
    if is_apart:
        return contents._replace(measures=_named_like(contents.returns, jaxmsm.read_realized(str(measure))))
    return contents


def _named_like(returns: pd.DataFrame, measures: pd.DataFrame) -> pd.DataFrame:
    """A title such as "AAPL rv" goes with the series that it names."""

    def series(title: str) -> str:
        words = tokens(title)
        cuts = [(words[:n], words[n:]) for n in range(1, len(words))]
        rests = [own for cut in cuts for own, other in (cut, cut[::-1]) if measure_power(" ".join(other))]
        found = [by_words[tuple(own)] for own in (words, *rests) if tuple(own) in by_words]
        return title if title in returns or not found else found[0]

    by_words = {tuple(tokens(name)): name for name in returns}
    renamed = measures.rename(columns=series)
    return renamed if renamed.columns.is_unique else measures


def is_measure_file(measure: str) -> bool:
    return measure not in ("auto", "range", "intraday") and Path(measure).expanduser().is_file()


def read_contents(data: Data, suggest: bool) -> Contents:
    if data.file is not None and data.example is None:
        if saved := next(filter(is_saved_fit, data.files or ()), None):
            if is_several(data.file):
                raise InputError(f"{saved} is JSON. Give a saved fit alone, and later data with --update.")
            raise InputError(f"{saved} is JSON. This command needs a table of prices or returns; export it as CSV.")
        return read_files(data, data.file, data.realized, suggest)
    if data.example is None or data.file is not None:
        raise InputError("Give either a FILE or --example sp500|nasdaq|wti.")
    returns = jaxmsm.load_example(data.example)
    span = " to ".join(describe_date(stamp) for stamp in returns.index[[0, -1]])
    notice(f"Example {data.example}: {len(returns):,} percent log returns; {span}.")
    if data.realized is None:
        return Contents(returns.to_frame(), None)
    if is_measure_file(data.realized):
        return Contents(returns.to_frame(), _named_like(returns.to_frame(), jaxmsm.read_realized(data.realized)))
    bars = io.BytesIO(example_table(data.example).to_csv().encode())
    return Contents(returns.to_frame(), jaxmsm.read_realized(bars, data.realized))


_TABLES: dict[str, tuple[Callable[[str, Sequence[str] | None], pd.DataFrame], str]] = {
    "x": (read_regressors, "the regressors"),
    "implied": (read_implied, "the implied volatility"),
    "variance_x": (read_regressors, "the variance's regressors"),
}


def _calendars(data: Data) -> Iterator[tuple[str | None, str]]:
    """The name, if any, and the path of each."""
    for text in data.events or ():
        named = None if Path(text).expanduser().is_file() else re.fullmatch(r"(\w+)=(.+)", text)
        yield (named[1], named[2]) if named else (None, text)


def companion_paths(data: Data) -> list[str | None]:
    return [*(getattr(data, keyword) for keyword in _TABLES), *(path for _, path in _calendars(data))]


def read_companions(data: Data) -> dict[str, Any]:
    """By the keywords of `fit`."""
    found: dict[str, Any] = {"events": _events(data)}
    for keyword, (read, what) in _TABLES.items():
        path = getattr(data, keyword)
        columns = getattr(data, f"{keyword}_column")
        flag = keyword.replace("_", "-")
        if path is None and columns:
            raise InputError(f"--{flag}-column chooses from the table that --{flag} names; give both.")
        found[keyword] = table = None if path is None else read(path, columns)
        if table is not None:
            notice(f"Read {path}: {what} {listing(list(table))}, on {len(table):,} dates.")
    return found


def _events(data: Data) -> Any:
    calendars = list(_calendars(data))
    names = {name for name, _ in calendars}
    if len(calendars) > 1 and (None in names or len(names) < len(calendars)):
        raise InputError("Give each calendar its own name, as in --events earnings=FILE --events fomc=FILE.")

    tables = {}
    for name, path in calendars:
        tables[name] = table = read_events(path)
        span = " to ".join(describe_date(date) for date in table["date"].iloc[[0, -1]])
        timings = table.get("timing", pd.Series()).value_counts()
        timing = ", ".join(f"{count:,} {timing}" for timing, count in timings.items()) or "each on its own date"
        notice(f"Read {path}: {len(table):,} events; {span}; {timing}.")
    return tables.get(None, tables or None)


Fits = FitResult | PanelResult


def with_units(saved: Fits, units: Mapping[Hashable, str]) -> Fits:
    """`units` holds those of some of its series."""
    if not units:
        return saved
    fits = saved if isinstance(saved, PanelResult) else PanelResult([saved._record()])
    fits = fits._with({name: replace(fits[name]._estimate, units=own) for name, own in units.items()})
    if isinstance(saved, PanelResult):
        return fits
    fits[saved.name]._origin = saved._origin
    return fits[saved.name]


def units_by_overlap(fit: FitResult, percentages: pd.Series) -> str | None:
    """As the dates that the fit shares with a file show them."""
    ours = dates_of(fit.returns.index)
    theirs = dates_of(percentages.index)
    if ours is None or theirs is None:
        return None
    known = fit.returns.set_axis(ours.tz_localize(None))
    ratios = (known[~known.index.duplicated()] / percentages.set_axis(theirs)).dropna()
    middle = ratios.median() if len(ratios) else np.nan
    return next((units for units, whole in WHOLE.items() if abs(middle * 100 / whole - 1) < 0.1), None)


def warn_of_unstated_fractions(fits: Iterable[FitResult]) -> None:
    """Before version 3 a file kept no units, and the commands saved even a very quiet asset in percent."""
    if any(fit._estimate.units is None and fit.units == "fraction" for fit in fits):
        warn(
            "This saved fit does not state its units, and looks to be in fractions. If a command made it, it is in "
            "percent. Settle that with --units percent or --units fraction, and --save.",
            DataWarning,
        )


def one_percent(fit: FitResult) -> float:
    """In the fit's own units."""
    warn_of_unstated_fractions([fit])
    return WHOLE[settle_units(fit.units, [fit.returns])] / 100


def converted(contents: Contents, fits: Mapping[str, FitResult]) -> Contents:
    """Each column in the units of its fit, and of that fit's measure."""
    returns = contents.returns.copy()
    realized = None if contents.measures is None else contents.measures.copy()
    for name, fit in fits.items():
        if name not in returns or not fit._estimate.is_usable:
            continue
        returns[name] *= (scale := one_percent(fit))
        if realized is not None and fit.realized is not None:
            # In percent squared, the fit's measure would be about as large as its squared returns.
            size = fit.realized.median() * (scale / fit.returns.std()) ** 2
            for column in [name] if name in realized else list(realized)[: len(fits) == 1]:
                realized[column] *= 1e-4 if size < 10**-2.5 else 1
    return contents._replace(returns=returns, measures=realized)
