"""Which columns to read when none was named. The values decide first, and the titles among what is left."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxmsm.data.dates import looks_like_count_of_time
from jaxmsm.data.numbers import sample_numbers
from jaxmsm.data.vocabulary import Role, fold, is_tenor, measure_power, rank_of, subject_of, tokens
from jaxmsm.errors import InputError
from jaxmsm.readers import crsp, evidence
from jaxmsm.readers.bars import find_bars
from jaxmsm.readers.evidence import Values
from jaxmsm.readers.layout import Column
from jaxmsm.text import listing

Samples = dict[int, Values]  # by position

_SAMPLE_ROWS = 500


def ask_for_column(reason: str, columns: Sequence[Column]) -> InputError:
    return InputError(
        f"{reason} Choose with --column (column= in Python), from: {listing([c.label for c in columns])}."
    )


def preferred(
    numeric: list[Column], dates: pd.Series | None, tickers: pd.Series | None
) -> tuple[list[Column], list[str]]:
    """The columns, and anything about the choice that the user should be told."""
    rows = _sample_rows(numeric[0].cells.index, dates, tickers)
    table = sample_numbers(pd.concat([column.cells[rows] for column in numeric], axis=1))
    samples = {column.position: values for column, values in zip(numeric, table.T, strict=True)}
    reasons = _unfit(numeric, samples, None if dates is None else pd.DatetimeIndex(dates[rows]))
    values = [column for column in numeric if column not in reasons and not _is_titled_bookkeeping(column)]
    if not values:
        causes = "".join(f" {column.label!r} {why}." for column, why in list(reasons.items())[:1])
        raise ask_for_column(f"No column holds prices or returns.{causes}", numeric)
    doubted = [column for column in reasons if column.role < min(Role.PRICE, *(other.role for other in values))]
    if doubted:
        raise ask_for_column(f"{doubted[0].label!r} is titled as a close, but {reasons[doubted[0]]}.", numeric)
    remarks = [
        f"left out {column.label!r}, which {why}" for column, why in reasons.items() if column.role is Role.UNKNOWN
    ]
    if all(is_tenor(column.title) and column.role is Role.UNKNOWN for column in values):
        return values, remarks
    values = [column for column in values if not _is_market_value(column, values, samples)]
    if _are_tickers(values) and not (len(values) <= 6 and {"o", "h", "l"} <= {c.title.lower() for c in values}):
        return values, remarks
    values = [column for column in values if not measure_power(column.title)] or values
    close = _close_among_bars(values, samples, numeric, dates is not None)
    if close is not None:
        return [close], ["the close is a guess from the bars' values (see --column)"]
    chosen = _by_title(values, numeric)
    if min(column.role for column in chosen) < Role.RETURN:
        _check_returns_belong(chosen, values, samples)
        chosen = _checked_against_neighbours(chosen, values, samples)
    return chosen, remarks[:5] if any(column.role >= Role.UNKNOWN for column in chosen) else []


def _sample_rows(rows: pd.Index, dates: pd.Series | None, tickers: pd.Series | None) -> pd.Index:
    """Consecutive dates of one series."""
    if tickers is not None:
        rows = rows[tickers == tickers.value_counts().index[0]]
    if dates is None:
        return rows[:_SAMPLE_ROWS]
    stamps = dates[rows] if tickers is not None else dates
    return (stamps if stamps.is_monotonic_increasing else stamps.sort_values(kind="stable")).index[:_SAMPLE_ROWS]


def _unfit(numeric: list[Column], samples: Samples, dates: pd.DatetimeIndex | None) -> dict[Column, str]:
    """The columns whose values show that they are no series of their own, and why."""
    copies = evidence.lagged_copies(samples)
    reasons = {}
    for column in numeric:
        values = samples[column.position]
        if evidence.is_volume(values):
            reasons[column] = "jumps about like a volume"
        elif column.role >= Role.UNKNOWN and dates is not None and evidence.restates_time(values, dates):
            reasons[column] = "only restates the date"
        elif column.role is Role.UNKNOWN and column.title and column.position in copies and len(numeric) < 4:
            reasons[column] = "repeats another column a row late"
    return reasons


def _is_titled_bookkeeping(column: Column) -> bool:
    """A volume, or a second time stamp."""
    stamps = column.role is Role.DATE and all(
        looks_like_count_of_time(str(cell), True) for cell in column.cells.head(20)
    )
    return stamps or (fold(column.title).startswith("volum") and column.role is Role.OTHER)


def _is_market_value(column: Column, values: list[Column], samples: Samples) -> bool:
    """A value that is another column's price times thousands of units."""
    if not {"value", "assets", "wert", "valeur", "valor"} & set(tokens(column.title)):
        return False
    own = samples[column.position]
    prices = (samples[other.position] for other in values if other.role <= Role.PRICE)
    return any(
        np.mean(own > 1000 * price) > 0.9 and evidence.move_together(np.diff(own), np.diff(price)) for price in prices
    )


def _check_returns_belong(chosen: list[Column], values: list[Column], samples: Samples) -> None:
    """The close of something else, such as the VIX, must not push out a column of returns."""
    moves = [np.diff(samples[column.position]) for column in chosen]
    are_named = all(column.subject or subject_of(column.title) for column in chosen)
    returns = [column for column in values if column.role is Role.RETURN]
    # Beside a plain close, a return that names its own subject is a regressor.
    rivals = [column for column in returns if are_named or not subject_of(column.title)]
    if not rivals or len(moves[0]) < 2 * evidence.ENOUGH:
        return
    # A return may be dated by the start of its step, or by its end.
    dated = [own for column in returns for own in (samples[column.position][1:], samples[column.position][:-1])]
    if any(evidence.is_level(own) or evidence.move_together(move, own) for move in moves[:24] for own in dated):
        return
    raise ask_for_column(
        f"Either {chosen[0].label!r} or {rivals[0].label!r} could be the series: they do not move together.", values
    )


def _are_tickers(columns: list[Column]) -> bool:
    """Among tickers, LOW and NAV are companies too."""
    symbols = [c for c in columns if c.role is Role.UNKNOWN and re.fullmatch(r"[A-Z0-9.^=-]{1,8}", c.title)]
    spelled_out = any({"close", "price", "last", "return", "returns"} & set(tokens(column.title)) for column in columns)
    return 2 * len(symbols) > len(columns) and not spelled_out and not crsp.is_crsp(c.title for c in columns)


def _close_among_bars(values: list[Column], samples: Samples, numeric: list[Column], dated: bool) -> Column | None:
    """Where no title names the close of a bar, or the one that seems to lies outside it."""
    best = min(column.role for column in values)
    if best < Role.PRICE or best is Role.RETURN:
        return None
    bars = find_bars({column.position: samples[column.position] for column in values})
    by_position = {column.position: column for column in values}
    titled = [column for column in values if column.role is Role.PRICE]
    if bars is None or any(column.position in bars.inside or rank_of(column.title) < 2 for column in titled):
        return None
    open_titled = [by_position[position] for position in bars.inside if by_position[position].role is Role.UNKNOWN]
    lettered = [column for column in open_titled if column.title.lower() == "c"]
    if lettered or (len(open_titled) == 1 and len(bars.inside) > 1):
        return (lettered or open_titled)[0]
    # Among many series, a few lie between two others by chance.
    is_weak = len(bars.inside) == 1 or (bars.close is None and 2 * (len(bars.inside) + 2) <= len(values))
    if not open_titled or (is_weak and all(column.role is Role.UNKNOWN for column in values)):
        return None
    # Read backwards, each open passes for a close, so only dates can settle it.
    if bars.close is None or not dated or by_position[bars.close].role is not Role.UNKNOWN:
        raise ask_for_column("These columns look like an open, high, low and close, but no title says which.", numeric)
    return by_position[bars.close if bars.adjusted is None else bars.adjusted]


def _by_title(values: list[Column], numeric: list[Column]) -> list[Column]:
    roles = Counter(column.role for column in values)
    best = min(roles)
    if len(values) == 1:
        return values
    if crsp.is_crsp(column.title for column in numeric) and best >= Role.PRICE:
        # CRSP never adjusts its prices, and its returns allow for splits and dividends.
        titles = {column.title.lower(): column for column in values}
        if own := [titles[title] for title in crsp.RETURNS[:6] if title in titles]:
            return own[:1]
    if best >= Role.UNKNOWN:
        if 2 * roles[Role.OTHER] >= len(values):
            raise ask_for_column("No column is titled as a close, a price or a return.", numeric)
        return values
    chosen = _best_of_each_subject([column for column in values if column.role is best])
    if all(column.subject for column in chosen):
        # Each subject gets its own best column, since some may lack an adjusted close.
        wanted = (c for c in values if c.subject and c.role <= max(best, Role.PRICE))
        ranked = sorted(wanted, key=lambda column: (-column.role, -rank_of(column.title)))
        return sorted({column.subject: column for column in ranked}.values(), key=lambda column: column.position)
    if all(subject_of(column.title) for column in chosen) and not roles[Role.OTHER]:
        # "Gold price" beside "Oil" is a panel; "Close" beside "SMA" is not.
        kept = set(chosen)
        return [column for column in values if column in kept or column.role >= Role.UNKNOWN]
    return chosen


def _best_of_each_subject(columns: list[Column]) -> list[Column]:
    """One contract is one series, though it has a last price and a settlement."""
    keys = {column: (column.subject, fold(subject_of(column.title))) for column in columns}
    lowest: dict[tuple[str, str], int] = {}
    for column, key in keys.items():
        lowest[key] = min(lowest.get(key, 9), rank_of(column.title))
    return [column for column, key in keys.items() if rank_of(column.title) == lowest[key]]


def _checked_against_neighbours(chosen: list[Column], values: list[Column], samples: Samples) -> list[Column]:
    """A bare "Rate" or "Value" must not push out another column that could as well be the series."""
    if len(chosen) > 1 or rank_of(chosen[0].title) < 2:
        return chosen
    own = samples[chosen[0].position]
    for other in values:
        theirs = samples[other.position]
        if other.role is Role.UNKNOWN:
            # A moving average stays near its series.
            rival = evidence.is_level(theirs) and len(set(evidence.present(theirs))) > 3
            rival = rival and np.mean(np.abs(theirs - own) < 0.1 * theirs) < 0.5
        else:
            rival = other.role is Role.RETURN and len(own) > evidence.ENOUGH
            rival = rival and not evidence.move_together(np.diff(own), theirs[1:])
        if rival:
            raise ask_for_column(f"Either {chosen[0].label!r} or {other.label!r} could be the series.", values)
    return chosen
