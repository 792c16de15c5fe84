"""Read what is held, in which currencies and on which exchanges, and the scenarios to put it through."""

import math
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from jaxmsm.cli.data import read_extra
from jaxmsm.cli.job import Job
from jaxmsm.cli.options import Holdings
from jaxmsm.cli.terminal import tell
from jaxmsm.data.adapters import Data
from jaxmsm.data.currencies import BASE, CURRENCY, FX, Currencies, Quotes, split_currency
from jaxmsm.data.trading_days import CALENDAR, Exchange
from jaxmsm.errors import DataWarning, InputError, captured, warn
from jaxmsm.fitting.spec import as_data
from jaxmsm.portfolio.holdings import VALUE, WEIGHT, matched
from jaxmsm.readers import Contents, amounts_in_text, read_assets, read_rates, read_values, read_weights
from jaxmsm.text import describe_date, listing

_SHOCK = re.compile(r"\s*(.+?)\s*=\s*([-+\N{MINUS SIGN}]?(?:\d+\.?\d*|\.\d+))\s*(%?)\s*")
_DATE = r"\s*(\d{4}-?\d\d-?\d\d(?:[T ]\d\d:\d\d(?::\d\d)?)?)\s*"
_PERIOD = re.compile(rf"(?:([^=]+?)\s*[=:])?{_DATE}(?::|\.\.|,|/|to){_DATE}")


def check_one_kind(holdings: Holdings) -> None:
    if holdings.weights is not None and holdings.values is not None:
        raise InputError(
            f"Both --weights {holdings.weights} and --values {holdings.values} were given. Give weights as shares of "
            "the capital, or values in money."
        )


def include_markets(job: Job, holdings: Holdings, names: Sequence[Any], saved_base: str | None = None) -> None:
    """Add --assets, --fx and --base to the job's data. `names` are those of every series that the job has."""
    base = saved_base if holdings.base is None else split_currency(holdings.base)[0]
    data: dict[str, Any] = {BASE: holdings.base}
    with job.reading():
        if holdings.assets is not None:
            data |= _assets(job, holdings.assets, list(map(str, names)))
        if holdings.fx is not None:
            data[FX] = rates = read_extra(job.data, holdings.fx, partial(read_rates, base=base))
            span = " to ".join(map(describe_date, rates.index[[0, -1]]))
            tell(f"Read {holdings.fx}: the rates of {listing(list(rates))}; {span}.")
    job.include(as_data(data))


def _assets(job: Job, path: str, names: list[str]) -> Data:
    table = read_extra(job.data, path, partial(read_assets, names=names), ("encoding", "sheet"))
    if unlisted := [name for name in names if name not in table.index]:
        message = "{path} has no row for {names}, so it gives them no calendar, and no currency but the base."
        warn("assets_unlisted", DataWarning, message, path=path, names=unlisted)
    table, calendars = table[table.index.isin(names)], {}
    for name, text in table[CALENDAR].dropna().items():
        try:
            calendars[name] = Exchange.of(text)
        except InputError as error:
            raise InputError(f"{path}: {name}: {error}") from error
    return {CALENDAR: calendars or None, CURRENCY: table[CURRENCY].dropna().to_dict()}


def read_holdings(
    job: Job, holdings: Holdings, assets: list[Any], last_prices: Mapping[str, float], quotes: Quotes
) -> pd.Series | None:
    """Read the holdings, named by their kind. Give None for equal weights, or if none were given."""
    in_money, names = holdings.values is not None, list(map(str, assets))
    given, kind, read = (holdings.values, VALUE, read_values) if in_money else (holdings.weights, WEIGHT, read_weights)
    is_file = False
    with suppress(OSError):
        is_file = given is not None and (given != "equal" or in_money) and Path(given).expanduser().is_file()
    if not is_file and (holdings.account or holdings.leave_out):
        raise InputError("--account and --leave-out choose rows from a file that --weights or --values names.")
    if given is None or (given == "equal" and not in_money):
        return None

    def read_file(path: str, decimal: str | None = job.data.decimal, **layout: Any) -> pd.Series:
        layout |= {"accounts": holdings.account or (), "leave_out": holdings.leave_out or ()}
        return read(path, names, decimal, last_prices, quotes=quotes.if_any(), **layout).rename(kind)

    with job.reading():
        if is_file:
            return read_extra(job.data, given, read_file, ("decimal", "encoding", "sheet"))
        return amounts_in_text(given, [*names, *quotes.rates], kind, list(quotes.rates))


def currencies_to_fit(job: Job, contents: Contents) -> Currencies:
    # The fit raises any warnings.
    with captured(mute=True):
        return Currencies.of(job.extra_data, list(contents.returns))


def holdings_to_fit(job: Job, holdings: Holdings, contents: Contents) -> pd.Series | None:
    """Read and check the holdings before the fit, so that a wrong name fails early."""
    names, currencies = [*contents.returns, *contents.unread], currencies_to_fit(job, contents)
    quotes = currencies.quotes(contents.returns.index)
    amounts = read_holdings(job, holdings, list(contents.returns), contents.last_prices, quotes)
    if amounts is None:
        return None
    still = [name for name, own in contents.returns.items() if own.nunique() <= 1]
    unread = {name: f"Its file could not be read. {cause}" for name, cause in contents.unread.items()}
    weights, values = (None, amounts) if amounts.name == VALUE else (amounts, None)
    amounts = matched(weights, values, names, unread, still, currencies)
    return amounts[[bool(amount) or name in names for name, amount in amounts.items()]]


def shocks_in(texts: Sequence[str], whole: float) -> dict[str, dict[str, float]]:
    """Parse each --stress, such as "Crash: spy=-10,JPY=5%", under its title. A percentage is a change in price."""
    found: dict[str, dict[str, float]] = {}
    for text in texts:
        title, rest = re.fullmatch(r"(?s)(?:([^=,]*?):\s)?(.*)", text).groups()  # type: ignore[union-attr]
        shocks = {}
        for part in re.split("[,;]", rest):
            if (shock := _SHOCK.fullmatch(part)) is None:
                raise InputError(f"--stress takes shocks such as spy=-10,JPY=5 or 'Crash: spy=-20%'; got {text!r}.")
            size = float(shock[2].replace("\N{MINUS SIGN}", "-"))
            if shock[1] in shocks or (shock[3] and size <= -100):
                raise InputError(f"--stress must give {shock[1]} one shock, and no fall of 100% or more; got {text!r}.")
            shocks[shock[1]] = whole * math.log1p(size / 100) if shock[3] else size
        found[_new_title(title or rest.strip(), found)] = shocks
    return found


def periods_in(texts: Sequence[str]) -> dict[str, tuple[str, str]]:
    """Parse each --replay, such as "Covid: 2020-02-20:2020-03-23", under its title."""
    found: dict[str, tuple[str, str]] = {}
    for text in texts:
        if (period := _PERIOD.fullmatch(text)) is None:
            raise InputError(f"--replay takes a first and a last date, such as 2020-02-20:2020-03-23; got {text!r}.")
        found[_new_title(period[1] or f"{period[2]} to {period[3]}", found)] = period[2], period[3]
    return found


def _new_title(title: str, taken: Mapping[str, Any]) -> str:
    if title in taken:
        raise InputError(f"Two scenarios are titled {title!r}; rename one.")
    return title
