"""Read a portfolio's weights or values from a fund's or a broker's export, or from a line of text.

Cash is left out because it has no risk, totals are skipped, and short positions are negative.
"""

import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.data.numbers import column_numbers, looks_like_number, parse_numbers
from jaxmsm.data.vocabulary import Role, role_of
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.readers.holdings_layout import (
    SHAPE,
    Amount,
    Section,
    amount_of,
    could_be_a_count,
    counts_other_units,
    is_cash,
    is_currency,
    is_derivative,
    is_opinion_or_term,
    is_side_title,
    is_total,
    mentions_total,
    says_percent,
    sections,
    side_of,
    title_preference,
)
from jaxmsm.readers.layout import Column
from jaxmsm.readers.sources import Source, blaming, origin_of, read_grid
from jaxmsm.text import listing, printable

# How far rounding and a little unlisted cash take a sum from the whole.
_SLACK = 0.05
# Positions that net to less than this share of their sizes say nothing of the capital behind them.
_LEAST_NET = 0.2
_LARGEST_WEIGHT = 3


# A broker's price and a file's that differ by more than this ratio are seldom of one asset in one currency.
_APART = 1.25


_FORMS = {
    "weight": "equal, an existing file, or name=weight such as A=0.6,B=0.4",
    "value": "an existing file, or name=money such as A=2e6,B=-500000",
}


@dataclass
class _Reader:
    """Read the amounts in one section of a file of holdings."""

    section: Section
    delimiter: str | None
    decimal: str | None  # for a file that does not settle it
    last_prices: Mapping[str, float]
    in_money: bool

    @property
    def numeric(self) -> list[Column]:
        return [column for column in self.section.columns if column.numeric and column is not self.section.names]

    @property
    def texts(self) -> list[Column]:
        return [column for column in self.section.columns if column not in self.numeric]

    def column(self, amount: Amount) -> Column | None:
        found = [column for column in self.numeric if amount_of(column.title) is amount]
        if len(self.numeric) == 1 and (lone := self._lone_amount(self.numeric[0])):
            found = self.numeric if amount is lone else []
        if not found:
            return None
        first = min(found, key=lambda column: title_preference(column.title))
        equals = [other for other in found if title_preference(other.title) == title_preference(first.title)]
        if competitors := [other for other in equals if not other.cells.equals(first.cells)]:
            raise InputError(
                f"Either {first.label!r} or {competitors[0].label!r} could be the {amount.name.lower()}; remove or "
                "retitle one of them."
            )
        return first

    def _lone_amount(self, only: Column) -> Amount | None:
        """Decide what a table's only column of numbers holds, where its title does not settle that."""
        if not self.in_money:
            return Amount.WEIGHT if self._holds_weights(only) else None
        if only.cells.str.contains("%", regex=False).any():
            return Amount.WEIGHT
        return Amount.VALUE if amount_of(only.title) is Amount.UNKNOWN else None

    def _holds_weights(self, only: Column) -> bool:
        """Say whether a lone column holds weights. Small fractions do, unless titled as a price or value."""
        amount = amount_of(only.title)
        if amount in (Amount.UNKNOWN, Amount.WEIGHT) or only.cells.str.contains("%", regex=False).any():
            return True
        if amount is Amount.PRICE or (amount is Amount.VALUE and role_of(only.title) is Role.OTHER):
            return False
        sizes = self.numbers(only).abs()
        return bool(sizes.max() <= _LARGEST_WEIGHT and (amount is not Amount.QUANTITY or (sizes % 1 > 0).any()))

    def numbers(self, column: Column) -> pd.Series:
        others = [other.cells for other in self.numeric if other is not column]
        # A note is a lone cell, or has no digits here.
        is_alone = sum(other.cells != "" for other in self.section.columns) == 1
        is_meant = column.cells.str.contains(r"\d|^#") & (~is_alone | column.cells.map(looks_like_number))
        cells = column.cells.where(is_meant | self.section.assets.notna(), "")
        try:
            return column_numbers(cells, others, self.delimiter, None, column.label)
        except InputError:
            # In a comma-separated file, "1,200" among whole numbers of shares is a whole number too.
            are_counts = amount_of(column.title) is Amount.QUANTITY and cells.str.fullmatch(r"-?\d+").any()
            has_thousands = are_counts and self.delimiter == "," and not cells.str.contains(".", regex=False).any()
            if self.decimal is None and not has_thousands:
                raise
            return column_numbers(cells, others, self.delimiter, self.decimal or ".", column.label)

    def basis(self) -> Amount:
        """Choose the best amount to read the holdings from: weights, or else values."""
        if self.column(Amount.WEIGHT) and not self.in_money:
            return Amount.WEIGHT
        value, quantity, price = map(self.column, (Amount.VALUE, Amount.QUANTITY, Amount.PRICE))
        if value and price and not quantity and could_be_a_count(value.title):
            raise InputError(f"{value.label!r} could be money or a number of units; title it market value or quantity.")
        if value or quantity:
            return Amount.VALUE
        if self.in_money:
            raise InputError(
                "No column is titled as a market value or a number of shares, so there is no money to lose. Retitle "
                "one; or for shares of the capital, use --weights."
            )
        if price:
            raise InputError(
                f"{price.label!r} holds prices, which are not weights. Add a column of weights, of market values or of "
                "quantities."
            )
        raise InputError(
            f"None of the {len(self.numeric)} columns of numbers is titled as a weight or a market value. {SHAPE}"
        )

    def amounts(self, basis: Amount) -> tuple[pd.Series, str]:
        """Return each row's amount, and a description of its source. Percentages are divided by 100."""
        quantity = self.column(Amount.QUANTITY)
        price = self.column(Amount.PRICE)
        if column := self.column(basis):
            # A workbook's cell that shows 60% holds 0.6, whatever its title says.
            titled = says_percent(column.title) and not column.in_fractions
            in_percent = column.cells.str.contains("%", regex=False) | titled
            return self.numbers(column) / np.where(in_percent, 100, 1), repr(column.label)
        if basis is Amount.VALUE and quantity:
            counts = self.numbers(quantity)
            quoted = price and self.numbers(price)
            if price and not (self.in_money and self.last_prices):
                return counts * quoted, f"{quantity.label!r} times {price.label!r}"
            values = _at_last_prices(quantity.label, counts, self.section.assets, self.last_prices, quoted)
            return values, f"{quantity.label!r} at the last prices"
        return pd.Series(np.nan, self.section.assets.index), ""

    def is_short(self) -> pd.Series:
        """Mark the short positions, from a heading, a column of sides, or the sign of another amount."""
        short, holdings = self.section.sides < 0, self.section.assets.notna()
        for column in self.texts:
            if column is self.section.names or is_opinion_or_term(column.title):
                continue
            sides = column.cells.map(side_of)
            if not is_side_title(column.title):
                short |= (sides == -1) & column.cells.str.contains("short", case=False)
            elif len(odd := column.cells[holdings & sides.isna() & (column.cells != "")]) and sides.notna().any():
                raise InputError(f"Row {odd.index[0]}: {odd.iloc[0]!r} is no side; write long or short.")
            else:
                short |= sides == -1
        for signed in filter(None, map(self.column, (Amount.QUANTITY, Amount.VALUE))):
            short |= self.numbers(signed) < 0
        return short

    def currencies(self) -> set[str]:
        """Return the currencies that the holdings are quoted in."""
        held = (column.cells[self.section.assets.notna()] for column in self.texts if column is not self.section.names)
        return {cell for cells in held if cells.map(is_currency).mean() > 0.5 for cell in cells if cell}

    def rows(self, basis: Amount) -> pd.DataFrame:
        """Tabulate each row's label, amount, source and kind: asset, cash, total, note or unknown."""
        (amounts, source), assets = self.amounts(basis), self.section.assets
        amounts = amounts.mask(self.is_short(), -amounts.abs())
        # A broker may write "Cash" or "USD" beside every holding, for the kind of account.
        telling = [
            column
            for column in sorted(self.texts, key=lambda column: column is not self.section.names)
            if column is self.section.names
            or not column.cells[assets.notna()].map(lambda x: is_cash(x) or is_currency(x)).any()
        ]
        rows: list[tuple[str, float, str]] = []
        for row, amount in amounts.items():
            words = [column.cells[row] for column in telling if re.search(r"\w", column.cells[row])]
            has_numbers = any(looks_like_number(column.cells[row]) for column in self.numeric)
            is_sum = len(rows) > 1 and _is_sum(amount, [each[1] for each in rows if each[2] != "total"])
            kind = "asset" if pd.notna(assets[row]) else _kind(words, is_sum) if has_numbers else "note"
            rows.append((assets[row] if kind == "asset" else next(iter(words), f"row {row}"), amount, kind))
        return pd.DataFrame(rows, amounts.index, ["label", "amount", "kind"]).assign(source=source)


def _is_sum(amount: float, above: list[float]) -> bool:
    """Say whether an amount is the sum of two or more of the rows just above it."""
    sums = np.nancumsum(above[::-1])[1:]
    return bool(np.isclose(np.abs(sums), abs(amount), rtol=0.005, atol=0).any())


def _kind(words: list[str], is_sum: bool) -> str:
    """Classify a row that has numbers but names no asset, as a total, cash or unknown."""
    if words and is_total(words[0]):
        return "total"
    if is_sum and (not words or any(map(mentions_total, words))):
        return "total"
    if any(map(is_derivative, words)):
        return "unknown"
    if any(map(is_cash, words)) or any(map(is_currency, words[:1])):
        return "cash"
    return "unknown"


def _check_one_currency(reader: _Reader) -> None:
    column = reader.column(Amount.VALUE)
    in_base = column is not None and not title_preference(column.title)[-1]
    if len(currencies := reader.currencies()) > 1 and not in_base:
        raise InputError(
            f"The holdings are in {listing(sorted(currencies))}, so their values may not add up. Add a column of "
            "weights, or title one that is in a single currency 'base value'."
        )


def _whole(rows: pd.DataFrame, basis: Amount, reader: _Reader) -> tuple[float, str]:
    """Return the divisor that turns the amounts into weights, and a note on it for the user."""
    amounts = rows.amount[rows.kind != "total"].dropna()
    net, gross = amounts.sum(), amounts.abs().sum()
    column = reader.column(basis)
    if basis is Amount.VALUE:
        _check_one_currency(reader)
        if not net > _LEAST_NET * gross:
            raise InputError(
                "The longs and shorts nearly cancel, so their values do not show the capital. Add a row for the cash, "
                "or a column of weights."
            )
        return net, f" over their sum, {net:,.2f}"

    assert column is not None
    sums = np.array([net, gross, amounts[amounts > 0].sum()])
    has_signs = column.cells.str.contains("%", regex=False).any()
    if not has_signs and (np.abs(sums / 100 - 1) < _SLACK).any():
        return 100.0, ", in percent since they add up to 100"
    if not has_signs and says_percent(column.title) and (np.abs(100 * sums - 1) < _SLACK / 5).any():
        warn(
            "weights_as_fractions",
            DataWarning,
            "{column!r} is titled as percent but adds up to 1, so it was read as fractions. If the holdings are 1% of "
            "the capital, put a percent sign in each cell.",
            column=column.label,
        )
        return 0.01, ""
    return 1.0, ""


def _has_several_wholes(rows: pd.DataFrame, whole: float, reader: _Reader) -> bool:
    """Say whether each of several accounts has its own weights, so that only market values can join them."""
    values, held = reader.column(Amount.VALUE), rows[rows.kind != "total"]
    if values is None or held.amount.sum() / whole < 2 - _SLACK:
        return False
    capital = (reader.numbers(values) / held.amount[held.amount.abs() / whole > 0.01]).abs().dropna()
    return bool(capital.max() > 1.05 * capital.min() or held.label.duplicated().any())


def _readers(source: Source, names: Sequence[str], decimal: str | None, *valuing: Any) -> list[_Reader]:
    grid = read_grid(source, None, None)
    readers = [_Reader(section, grid.delimiter, decimal, *valuing) for section in sections(grid, names)]
    if not readers:
        raise InputError(f"No column of numbers was found. {SHAPE}")
    return readers


def _holdings(origin: str, rows: pd.DataFrame, basis: Amount, note: str, style: str) -> tuple[pd.Series, list[str]]:
    """Sum the amounts by label, and describe what was read and skipped. `style` formats an amount."""
    held = rows[(rows.kind == "asset") | ((rows.kind == "unknown") & (rows.amount != 0))]
    if len(blank := held[held.amount.isna()]):
        row, label = blank.index[0], blank.label.iloc[0]
        raise InputError(f"{origin}: Row {row}: {label} has no {basis.name.lower()}; fill it in, or remove it.")
    amounts = held.groupby("label", sort=False).amount.sum()
    cash = rows[rows.kind == "cash"]
    parts = [f"{len(amounts):,} holdings, from {rows.source.iloc[0]}{note}"]
    if len(amounts) < len(held):
        parts.append(f"added up {len(held) - len(amounts):,} rows that repeat a name")
    if shorts := int((amounts < 0).sum()):
        parts.append(f"{shorts:,} are short")
    if len(cash):
        parts.append(f"left out {cash.amount.sum():{style}} in cash, which has no risk ({listing(list(cash.label))})")
    if totals := list(rows.label[rows.kind == "total"]):
        parts.append(f"skipped totals ({listing(totals)})")
    if notes := int((rows.kind == "note").sum()):
        parts.append(f"skipped {notes:,} rows of text")
    return amounts.rename_axis(None), parts


def read_weights(
    source: Source, names: Sequence[str], decimal: str | None = None, last_prices: Mapping[str, float] = {}
) -> pd.Series:
    """Read portfolio weights from a file of holdings, and say on stderr what was read.

    The weights come from a column so titled, or else are market values, or quantities times prices, over their sum.
    An asset is labelled as in `names`, and any other holding as in the file.
    """
    origin = origin_of(source)
    with blaming(origin):
        readers = _readers(source, names, decimal, last_prices, False)
        basis = readers[0].basis()
        rows = pd.concat([reader.rows(basis) for reader in readers])
        whole, note = _whole(rows, basis, readers[0])
        if basis is Amount.WEIGHT and _has_several_wholes(rows, whole, readers[0]):
            basis = Amount.VALUE
            rows = pd.concat([reader.rows(basis) for reader in readers])
            whole, note = _whole(rows, basis, readers[0])
    rows["amount"] /= whole
    weights, parts = _holdings(origin, rows, basis, note, ".2%")

    # Only a list that accounts for all the capital shows that the other assets are not held.
    is_complete = abs(weights.sum() + rows.amount[rows.kind == "cash"].sum() - 1) < _SLACK
    if (absent := [name for name in names if name not in weights]) and is_complete:
        parts.append(f"holds none of {listing(absent)}")
        weights = weights.reindex([*weights.index, *absent], fill_value=0.0)
    print(printable(f"Read {origin}: {'; '.join(parts)}."), file=sys.stderr)
    return weights


def read_values(
    source: Source, names: Sequence[str], decimal: str | None = None, last_prices: Mapping[str, float] = {}
) -> pd.Series:
    """Read holdings in money, like `read_weights`: the market values, or else shares times the `last_prices`."""
    origin = origin_of(source)
    with blaming(origin):
        readers = _readers(source, names, decimal, last_prices, True)
        basis = readers[0].basis()
        _check_one_currency(readers[0])
        rows = pd.concat([reader.rows(basis) for reader in readers])
    values, parts = _holdings(origin, rows, basis, "", ",.2f")

    if absent := [name for name in names if name not in values]:
        parts.append(f"holds none of {listing(absent)}")
    print(printable(f"Read {origin}: {'; '.join(parts)}."), file=sys.stderr)
    return values


def _at_last_prices(
    title: str, counts: pd.Series, assets: pd.Series, last_prices: Mapping[str, float], quoted: pd.Series | None
) -> pd.Series:
    """Value each row's shares at its last price, or else at the price `quoted` beside it in the file."""
    if counts_other_units(title):
        raise InputError(
            f"{title!r} is not a number of shares, so no price gives its value. Add a column of market values."
        )
    prices = assets.map(last_prices).astype(float)
    if quoted is not None:
        if len(apart := assets[np.abs(np.log(prices / quoted.where(quoted > 0))) > np.log(_APART)]):
            row = apart.index[0]
            warn(
                "quoted_price",
                DataWarning,
                "The holdings quote {assets} far from the last price in the data, as {quoted:g} against {price:g}, and "
                "the last price was used. Check the currency, pence and splits, or give market values.",
                assets=list(apart.unique()),
                quoted=quoted[row],
                price=prices[row],
            )
        prices = prices.fillna(quoted)
    if len(unpriced := assets[prices.isna() & (counts != 0)].dropna()):
        raise InputError(
            f"{title!r} holds numbers of shares, and there is no last price for {listing(list(unpriced.unique()))}. "
            "Give its prices, as with --update, or add a column of market values."
        )
    # Any other row is cash, which counts money, or is refused later by its name.
    return counts * prices.fillna(1)


def amounts_in_text(text: str, names: Sequence[str], kind: str = "weight") -> pd.Series:
    """Parse "A=0.6,B=40%", or bare numbers in the order of `names`. The `kind` is "weight" or "value"."""
    # A name may hold "=", as EURUSD=X does.
    items = [item.strip().rpartition("=") for item in text.split(",") if item.strip()]
    named = {bool(sign) for _, sign, _ in items}
    if len(named) != 1 or not all(looks_like_number(cell) for *_, cell in items):
        raise InputError(f"--{kind}s takes {_FORMS[kind]}; got {text!r}.")
    if kind == "value" and any("%" in cell for *_, cell in items):
        raise InputError("--values takes money. For shares of the capital, use --weights.")
    if named == {False} and len(items) != len(names):
        raise InputError(f"--{kind}s has {len(items)} numbers, for the {len(names)} assets {listing(names)}.")
    labels = [name.strip() for name, *_ in items] if named == {True} else names
    cells = pd.Series([cell.strip() for *_, cell in items], range(1, len(items) + 1))
    amounts = parse_numbers(cells, ".", kind) / cells.str.contains("%").map({True: 100, False: 1})
    return amounts.set_axis(labels).rename(kind)
