"""The returns, and any realised measure, that a command's options name."""

import io
from pathlib import Path
from typing import Any

import pandas as pd

import jaxmsm
from jaxmsm.cli.notices import notice
from jaxmsm.cli.options import Data
from jaxmsm.errors import InputError
from jaxmsm.io.fits.saved import is_saved_fit
from jaxmsm.io.prices.cells.vocabulary import measure_power, tokens
from jaxmsm.io.prices.examples import example_table
from jaxmsm.io.prices.folders import Contents, is_several, read_each
from jaxmsm.io.prices.reader import last_prices, open_table, returns_of
from jaxmsm.io.prices.realized import has_ranges, realized_of
from jaxmsm.io.prices.series.conversion import describe_date
from jaxmsm.io.text import listing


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
