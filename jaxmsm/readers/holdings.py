"""Read a portfolio's weights or values from a fund's or a broker's export, or from a line of text.

Cash in the base currency is left out because it has no risk, totals are skipped, and short positions are negative. A
derivative, a trade or another fund's row is never added to a position in silence.
"""

import sys
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.data.currencies import Quotes
from jaxmsm.data.numbers import looks_like_number, parse_numbers, sample_numbers
from jaxmsm.data.vocabulary import CURRENCIES, currencies_in, fold
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.readers.holdings_currencies import APART, FOREIGN_CASH, Converter, warn_of_quotes
from jaxmsm.readers.holdings_layout import (
    SHAPE,
    Amount,
    Section,
    amount_of,
    could_be_a_count,
    counts_other_units,
    find_sections,
    names_one_currency,
    says_percent,
)
from jaxmsm.readers.holdings_rows import (
    HELD,
    SLACK,
    classified,
    is_short,
    latest_date,
    of_accounts,
    owners_of,
    shares_an_asset,
)
from jaxmsm.readers.layout import Column
from jaxmsm.readers.sources import Source, blaming, origin_of, read_grid
from jaxmsm.text import listing, printable

# Positions that net to less than this share of their sizes say nothing of the capital behind them.
_LEAST_NET = 0.2
# An index fund keeps about this share in futures, to invest its cash.
_SMALL_NOTIONAL = 0.02
_SIGNS = {"$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY"}
_FORMS = {
    "weight": "equal, an existing file, or name=weight such as A=0.6,B=0.4",
    "value": "an existing file, or name=money such as A=2e6,B=-500000",
}


@dataclass
class _Reader:
    """Add up the tables of one file, and keep notes on what was left out."""

    sections: list[Section]
    last_prices: Mapping[str, float]
    accounts: Sequence[str]
    leave_out: Sequence[str]
    quotes: Quotes | None
    notes: dict[str, str] = field(default_factory=dict)  # by subject, since a file may be added up twice

    @property
    def first(self) -> Section:
        return next(section for section in self.sections if section.names is not None)

    def basis(self) -> Amount:
        """Choose the best amount to read the holdings from: weights, or else values."""
        section = self.first
        if not section.in_money and section.column(Amount.WEIGHT):
            return Amount.WEIGHT
        value = section.column(Amount.VALUE)
        quantities, prices = map(section.candidates, (Amount.QUANTITY, Amount.PRICE))
        if value and prices and not quantities and could_be_a_count(value):
            raise InputError(f"{value.label!r} could be money or a number of units; title it market value or quantity.")
        if value or quantities:
            return Amount.VALUE
        if section.is_ledger:
            raise InputError("This is a list of trades with no numbers of shares. Export the positions instead.")
        if section.in_money:
            raise InputError(
                "No column is titled as a market value or a number of shares, so there is no money to lose. Retitle "
                "one; or for shares of the capital, use --weights."
            )
        if prices:
            raise InputError(
                f"{prices[0].label!r} holds prices, which are not weights. Add a column of weights, of market values "
                "or of quantities."
            )
        raise InputError(
            f"None of the {len(section.numeric)} columns of numbers is titled as a weight or a market value. {SHAPE}"
        )

    def _table(self, section: Section, basis: Amount) -> pd.DataFrame:
        """Tabulate one table's rows. Percentages are divided by 100, and a number of shares comes with its price."""
        column, price = section.column(basis), None
        if column is not None:
            # A workbook's cell that shows 60% holds 0.6, whatever its title says.
            titled = says_percent(column) and not column.in_fractions
            in_percent = column.cells.str.contains("%", regex=False) | titled
            amounts, source = section.numbers(column) / np.where(in_percent, 100, 1), repr(column.label)
        elif basis is Amount.VALUE and (quantity := section.column(Amount.QUANTITY)):
            amounts, price = section.numbers(quantity), section.column(Amount.PRICE)
            source = repr(quantity.label)
        else:
            amounts, source = pd.Series(np.nan, section.assets.index), ""
        rows = classified(section, amounts.mask(is_short(section), -amounts.abs()))
        return rows.assign(
            source=source,
            are_shares=column is None and bool(source),
            price=np.nan if price is None else section.numbers(price),
            currency=_currencies(section, column),
        )

    def rows(self, basis: Amount) -> pd.DataFrame:
        """Tabulate the rows of the chosen accounts on their latest date, with their amounts as weights or money."""
        rows = pd.concat([self._table(section, basis) for section in self.sections])
        if self.accounts:
            rows = of_accounts(self.sections, rows, self.accounts)
            self.notes["accounts"] = f"took only {listing(self.accounts)}"
        if not self.first.is_ledger and (date := latest_date(self.sections, rows, basis is Amount.WEIGHT)):
            rows = rows[~date.is_earlier]
            self.notes["dates"] = f"took the last of its dates, {date.text}"
        rows = self._without_derivatives(rows)
        value = self._valued if self.quotes is None else partial(self._converted, basis)
        return pd.concat([value(own, rows[rows.index.isin(own.assets.index)]) for own in self.sections])

    def _without_derivatives(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Refuse an instrument whose amount is not an exposure to the asset, unless the user leaves it out."""
        is_held, is_asset = rows.kind.isin(HELD), rows.kind == "asset"
        is_derivative = is_held & rows.instrument.isin(["option", "future"])
        beside_shares = is_asset & rows.label.isin(rows.label[is_asset & (rows.instrument == "")])
        # A future that has its own prices is an asset, if its amount is what it is exposed to.
        is_exposure = is_asset & (rows.instrument == "future") & ~beside_shares & ~rows.are_shares & (rows.amount != 0)
        is_other = (is_derivative & ~is_exposure) | (beside_shares & (rows.instrument == "debt"))
        if self.first.is_ledger:
            is_other &= rows.amount.where(is_other).groupby(rows.label).transform("sum") != 0
        unwanted = set(map(fold, self.leave_out))
        is_left_out = (is_held & rows.label.map(fold).isin(unwanted)) | (is_other & ("derivatives" in unwanted))
        if is_left_out.any():
            self.notes["left out"] = (
                f"left out {listing(list(rows.label[is_left_out].unique()))} as asked, with its risk"
            )
        is_other &= ~is_left_out
        is_void = is_other & (rows.amount == 0)
        # An unknown future is refused later, for its lack of prices.
        if len(refused := rows[is_other & ~is_void & (is_asset | (rows.instrument == "option"))]):
            others = f" The file has {len(refused):,} such rows." if len(refused) > 1 else ""
            raise InputError(
                f"Row {refused.index[0]}: {refused.label.iloc[0]} {refused.because.iloc[0]}, so its amount is not a "
                f"holding of the asset.{others} Give its exposure as a plain row instead, or go without its risk with "
                "--leave-out derivatives."
            )
        if len(unvalued := rows[is_void & (rows.quantity.abs() > 0)]) and not self._are_small(unvalued.index):
            message = (
                "The holdings give no value for the derivatives on {names}, so their risk is left out. Give their "
                "exposure as plain rows, or accept that with --leave-out derivatives."
            )
            warn("derivatives_left_out", DataWarning, message, names=list(unvalued.label.unique()))
        return rows.assign(kind=rows.kind.mask(is_left_out | is_void, "left out"))

    def _are_small(self, index: pd.Index) -> bool:
        """Say whether a column of notional values shows that these rows are a small part of the holdings."""
        columns = (c for own in self.sections for c in own.numeric if c.words & {"notional", "exposure"})
        found = [pd.Series(np.abs(sample_numbers(c.cells.to_frame())[:, 0]), c.cells.index) for c in columns]
        sizes = pd.concat(found).groupby(level=0).max() if found else pd.Series(dtype=float)
        return bool(sizes.reindex(index).sum(skipna=False) < _SMALL_NOTIONAL * sizes.sum())

    def _valued(self, section: Section, rows: pd.DataFrame) -> pd.DataFrame:
        """Turn a table's numbers of shares into money, at its own prices for weights, and else at the last prices."""
        quantity = section.column(Amount.QUANTITY) if rows.are_shares.any() else None
        if quantity is None:
            return rows
        price = section.column(Amount.PRICE)
        if price and not (section.in_money and self.last_prices):
            amounts = (rows.amount * rows.price).mask(rows.amount == 0, 0.0)
            return rows.assign(amount=amounts, source=f"{quantity.label!r} times {price.label!r}")
        amounts = _at_last_prices(quantity, rows, self.last_prices)
        return rows.assign(amount=amounts, source=f"{quantity.label!r} at the last prices")

    def _converted(self, basis: Amount, section: Section, rows: pd.DataFrame) -> pd.DataFrame:
        """Turn a table's numbers of shares and its local money into the base currency."""
        assert self.quotes is not None
        if rows.are_shares.any() and (quantity := section.column(Amount.QUANTITY)):
            prices = rows.label.map(self.last_prices).astype(float).fillna(rows.price)
            # Weights need only the ratios of the values, so the file's own prices serve for contracts too.
            _check_priced(quantity, rows, prices, section.in_money or not section.column(Amount.PRICE))
            rows = rows.assign(source=f"{quantity.label!r} at the last prices")
        unwanted = frozenset(map(fold, self.leave_out))
        found = Converter(section, rows, self.quotes, self.last_prices, unwanted).converted(basis)
        if cash := list(found.label[found.kind != rows.kind][found.kind == "left out"].unique()):
            self.notes[f"cash of {section.label}"] = f"left out {listing(cash)} as asked, with its risk"
        return found

    def in_one_currency(self, rows: pd.DataFrame, basis: Amount) -> pd.DataFrame:
        """Convert values by the file's own rates, or refuse those that do not add up. Warn of the currency risk."""
        if self.quotes is not None:
            if units := sorted(set(rows.unit) - {""}):
                self.notes["rates"] = f"converted {listing(units)} to the base currency at the last rates"
            elif basis is Amount.VALUE:
                self.notes["rates"] = "took every amount to be in the base currency"
            return rows
        held = rows[rows.kind.isin(HELD) & (rows.amount != 0)]
        found = sorted(set(held.currency) - {""})
        column = self.first.column(basis)
        if len(found) > 1 and basis is Amount.VALUE and not _is_converted(self.first, column):
            rates = [own.numbers(rate) for own in self.sections if (rate := own.column(Amount.RATE))]
            if not rates or pd.concat(rates).reindex(held.index).hasnans:
                raise InputError(
                    f"The holdings are in the currencies {listing(found)}, so their values may not add up. Add a "
                    "column of weights, or title one that is in a single currency 'base value'."
                )
            rows = rows.assign(amount=rows.amount * pd.concat(rates).reindex(rows.index).fillna(1))
            self.notes["rates"] = "converted to the base currency at the file's rates"
        base = [word.upper() for word in column.words & CURRENCIES] if column and found else []
        if len(currencies := sorted({*found, *base})) > 1:
            warn(
                "currency_left_out",
                DataWarning,
                "The holdings are in the currencies {currencies}, and the risk leaves out their exchange rates. To "
                "include them, give each asset's currency with --assets, and the rates with --fx.",
                currencies=currencies,
            )
        return rows

    def warn_of_sums(self, rows: pd.DataFrame, funds: list[str]) -> None:
        """Warn of rows that were added up, but may not belong together."""
        if funds and not self.accounts:
            message = "The holdings are those of several funds, {funds}, and were added up. Choose with --account."
            warn("several_funds", DataWarning, message, funds=funds)
        if self.first.is_ledger and not self.first.candidates(Amount.PRICE):
            message = (
                "The holdings are a list of trades, whose purchases and sales were netted. That is right only if it "
                "has every trade and no split; export the positions instead."
            )
            warn("holdings_from_trades", DataWarning, message)
        titles = [pd.Series(str([c.title for c in own.columns]), own.assets.index) for own in self.sections]
        if len(titles) > 1 and shares_an_asset(rows, shapes := pd.concat(titles)[rows.index]):
            sums = rows.amount[rows.kind == "asset"].groupby([rows.label, shapes]).sum().unstack().dropna(thresh=2)
            are_equal = np.allclose(sums.min(axis=1), sums.max(axis=1), 1e-3)
            if not are_equal and all(own.is_valued for own in self.sections if own.names):
                return
            message = (
                "Tables with different titles name the same asset, and were added up. If one lists trades or restates "
                "the other, remove it."
            )
            warn("tables_added", DataWarning, message)


def _local_values(section: Section) -> list[Column]:
    return [
        c
        for c in section.columns
        if c.words & {"local", "lokale", "lokaler", "locale"} and amount_of(c.title) is Amount.VALUE
    ]


def _currencies(section: Section, column: Column | None) -> pd.Series:
    """Give each row's currency, from a column of them, or else from the code or sign beside its amount."""
    if section.currencies:
        found = section.currencies[0].text.str.upper()
    else:
        cells = pd.Series("", section.assets.index, object)
        for own in filter(None, [*_local_values(section), column]):
            cells += own.text
        found = cells.str.extract(r"([A-Z]{3}|(?<![A-Z])[$€£¥])", expand=False).fillna("").replace(_SIGNS)
    return found.where(found.str.fullmatch("[A-Z]{3}"), "").replace("GBX", "GBP")


def _is_converted(section: Section, values: Column | None) -> bool:
    """Say whether a column of values is in one currency, although the holdings are quoted in several."""
    if values is None or names_one_currency(values):
        return values is not None
    if set(_local_values(section)) - {values}:
        return True
    is_asset = section.assets.notna()
    # Funds give the currency of the values beside that of each market.
    if any(c.words == {"currency"} and c.text[is_asset].nunique() == 1 for c in section.currencies[1:]):
        return True
    for column in section.candidates(Amount.WEIGHT)[:1] if section.currencies else ():
        sizes = pd.DataFrame(sample_numbers(pd.concat([values.cells, column.cells], axis=1)), is_asset.index).abs()
        sums = sizes[is_asset].groupby(section.currencies[0].text).sum()
        return bool((capital := sums[0] / sums[1]).max() < 1.02 * capital.min())
    return False


def _whole(rows: pd.DataFrame, basis: Amount, section: Section) -> tuple[float, str]:
    """Return the divisor that turns the amounts into weights, and a note on it for the user."""
    amounts = rows.amount[~rows.kind.isin(["total", "lot"])].dropna()
    net, gross = amounts.sum(), amounts.abs().sum()
    column = section.column(basis)
    if basis is Amount.VALUE:
        if not net > _LEAST_NET * gross:
            raise InputError(
                "The longs and shorts nearly cancel, so their values do not show the capital. Add a row for the cash, "
                "or a column of weights."
            )
        return net, f" over their sum, {net:,.2f}"

    assert column is not None
    sums = np.array([net, gross, amounts[amounts > 0].sum()])
    has_signs = column.cells.str.contains("%", regex=False).any()
    if not has_signs and (np.abs(sums / 100 - 1) < SLACK).any():
        return 100.0, ", in percent since they add up to 100"
    if not has_signs and says_percent(column) and (np.abs(100 * sums - 1) < SLACK / 5).any():
        warn(
            "weights_as_fractions",
            DataWarning,
            "{column!r} is titled as percent but adds up to 1, so it was read as fractions. If the holdings are 1% of "
            "the capital, put a percent sign in each cell.",
            column=column.label,
        )
        return 0.01, ""
    return 1.0, ""


def _has_several_wholes(rows: pd.DataFrame, section: Section) -> bool:
    """Say whether each of several accounts has its own weights, so that only market values can join them."""
    held = rows[~rows.kind.isin(["total", "lot"])]
    amounts, whole = held.amount.dropna(), 1
    if (np.abs(np.array([amounts.sum(), amounts.abs().sum(), amounts[amounts > 0].sum()]) / 100 - 1) < SLACK).any():
        whole = 100
    if amounts.sum() / whole < 2 - SLACK or (values := section.column(Amount.VALUE)) is None:
        return False
    capital = (section.numbers(values) / held.amount[held.amount.abs() / whole > 0.01]).abs().dropna()
    return bool(capital.max() > 1.05 * capital.min() or held.label.duplicated().any())


def _reader(
    source: Source,
    names: Sequence[str],
    decimal: str | None,
    last_prices: Mapping[str, float],
    in_money: bool,
    quotes: Quotes | None,
    *,
    accounts: Sequence[str] = (),
    leave_out: Sequence[str] = (),
    encoding: str | None = None,
    sheet: str | None = None,
) -> _Reader:
    sections, skipped = find_sections(read_grid(source, encoding, sheet), names, decimal, in_money, quotes is not None)
    notes = {"tables": f"skipped tables that hold no positions ({listing(skipped)})"} if skipped else {}
    return _Reader(sections, last_prices, accounts, leave_out, quotes, notes)


def _without_currencies(names: Sequence[str], quotes: Quotes | None) -> list[str]:
    return [name for name in names if quotes is None or name not in quotes.rates]


def _holdings(origin: str, rows: pd.DataFrame, basis: Amount, note: str, style: str) -> tuple[pd.Series, list[str]]:
    """Sum the amounts by label, and describe what was read and skipped. `style` formats an amount."""
    held = rows[rows.kind.isin(["asset", FOREIGN_CASH]) | ((rows.kind == "unknown") & (rows.amount != 0))]
    if len(blank := held[held.amount.isna()]):
        row, label = blank.index[0], blank.label.iloc[0]
        raise InputError(f"{origin}: Row {row}: {label} has no {basis.name.lower()}; fill it in, or remove it.")
    if held.empty:
        raise InputError(f"{origin}: No holding is left.")
    amounts = held.groupby("label", sort=False).amount.sum()
    amounts = amounts[amounts.index.isin(held.label[held.kind == "asset"]) | (amounts != 0)]
    cash = rows[rows.kind == "cash"]
    parts = [f"{len(amounts):,} holdings, from {held.source.iloc[0]}{note}"]
    if len(amounts) < len(held):
        parts.append(f"added up {len(held) - len(amounts):,} rows that repeat a name")
    if shorts := int((amounts < 0).sum()):
        parts.append(f"{shorts:,} are short")
    if codes := list(held.label[held.kind == FOREIGN_CASH].unique()):
        parts.append(f"kept the cash in {listing(codes)}, which has the risk of its exchange rate")
    if len(cash):
        parts.append(f"left out {cash.amount.sum():{style}} in cash, which has no risk ({listing(list(cash.label))})")
    if totals := list(rows.label[rows.kind == "total"]):
        parts.append(f"skipped totals ({listing(totals)})")
    for kind, what in {"lot": "lots that restate a holding", "note": "rows of text"}.items():
        if count := int((rows.kind == kind).sum()):
            parts.append(f"skipped {count:,} {what}")
    return amounts.rename_axis(None), parts


def read_weights(
    source: Source,
    names: Sequence[str],
    decimal: str | None = None,
    last_prices: Mapping[str, float] = {},
    *,
    quotes: Quotes | None = None,
    quiet: bool = False,
    **options: Any,
) -> pd.Series:
    """Read portfolio weights from a file of holdings, and say on stderr what was read.

    The weights come from a column so titled, or else are market values, or quantities times prices, over their sum.
    An asset is labelled as in `names`, and any other holding as in the file. The `options` are the `accounts` to take,
    the holdings to `leave_out`, and the file's `encoding` and `sheet`. With `quotes`, local money is converted to the
    base currency, and foreign cash is a holding that is labelled with its code.
    """
    origin, names = origin_of(source), _without_currencies(names, quotes)
    with blaming(origin):
        reader = _reader(source, names, decimal, last_prices, False, quotes, **options)
        basis = reader.basis()
        rows = reader.rows(basis)
        owners, are_funds = owners_of(reader.sections, rows, basis is Amount.WEIGHT)
        if basis is Amount.WEIGHT and (owners or _has_several_wholes(rows, reader.first)):
            if not reader.first.candidates(Amount.VALUE):
                raise InputError(
                    f"These are the weights of several funds or accounts, {listing(owners)}, which do not add up to "
                    "one portfolio. Choose one with --account, or add a column of market values."
                )
            basis = Amount.VALUE
            rows = reader.rows(basis)
        # A statement gives its cash no weight.
        if basis is Amount.WEIGHT and rows.amount[rows.kind == FOREIGN_CASH].hasnans:
            basis = Amount.VALUE if reader.first.candidates(Amount.VALUE) else basis
            rows = reader.rows(basis)
        rows = reader.in_one_currency(rows, basis)
        whole, note = _whole(rows, basis, reader.first)
    reader.warn_of_sums(rows, owners if are_funds else [])
    rows["amount"] /= whole
    weights, parts = _holdings(origin, rows, basis, note, ".2%")
    if weights.sum() > 2 - SLACK and rows.label[rows.kind == "asset"].duplicated().any():
        message = (
            "The weights repeat names and add up to {total:.4g}, as those of several funds would. Give one fund's."
        )
        warn("weights_repeated", DataWarning, message, total=weights.sum())

    # Only a list that accounts for all the capital shows that the other assets are not held.
    is_complete = abs(weights.sum() + rows.amount[rows.kind.isin(["cash", "left out"])].sum() - 1) < SLACK
    if (absent := [name for name in names if name not in weights]) and is_complete:
        parts.append(f"holds none of {listing(absent)}")
        weights = weights.reindex([*weights.index, *absent], fill_value=0.0)
    if not quiet:
        print(printable(f"Read {origin}: {'; '.join([*parts, *reader.notes.values()])}."), file=sys.stderr)
    return weights


def read_values(
    source: Source,
    names: Sequence[str],
    decimal: str | None = None,
    last_prices: Mapping[str, float] = {},
    *,
    quotes: Quotes | None = None,
    quiet: bool = False,
    **options: Any,
) -> pd.Series:
    """Read holdings in money, like `read_weights`: the market values, or else shares times the `last_prices`."""
    origin, names = origin_of(source), _without_currencies(names, quotes)
    with blaming(origin):
        reader = _reader(source, names, decimal, last_prices, True, quotes, **options)
        basis = reader.basis()
        rows = reader.in_one_currency(reader.rows(basis), basis)
    reader.warn_of_sums(rows, owners_of(reader.sections, rows, False)[0])
    values, parts = _holdings(origin, rows, basis, "", ",.2f")

    if absent := [name for name in names if name not in values]:
        parts.append(f"holds none of {listing(absent)}")
    if not quiet:
        print(printable(f"Read {origin}: {'; '.join([*parts, *reader.notes.values()])}."), file=sys.stderr)
    return values


def _check_priced(quantity: Column, rows: pd.DataFrame, prices: pd.Series, needs_shares: bool = True) -> None:
    """Refuse quantities that no price can value."""
    if needs_shares and counts_other_units(quantity):
        raise InputError(
            f"{quantity.label!r} is not a number of shares, so no price gives its value. Add a column of market values."
        )
    is_held = (rows.kind == "asset") & (rows.amount.groupby(rows.label).transform("sum", min_count=1) != 0)
    if len(unpriced := rows.label[is_held & prices.isna()]):
        raise InputError(
            f"{quantity.label!r} holds numbers of shares, and there is no last price for "
            f"{listing(list(unpriced.unique()))}. Give its prices, as with --update, or add a column of market values."
        )


def _at_last_prices(quantity: Column, rows: pd.DataFrame, last_prices: Mapping[str, float]) -> pd.Series:
    """Value each row's shares at its last price, or else at the price beside it in the file."""
    quoted, assets = rows.price, rows.label.where(rows.kind == "asset")
    last = assets.map(last_prices).astype(float)
    _check_priced(quantity, rows, prices := last.fillna(quoted))
    warn_of_quotes(assets[np.abs(np.log(last / quoted.where(quoted > 0))) > np.log(APART)], quoted, last)
    # Any other row is cash, which counts money, or is refused later by its name.
    return rows.amount * prices.fillna(1)


def amounts_in_text(
    text: str, names: Sequence[str], kind: str = "weight", currencies: Collection[str] = ()
) -> pd.Series:
    """Parse "A=0.6,B=40%", or bare numbers in the order of `names`. The `kind` is "weight" or "value".

    Any label is let through, and money is in the base currency. Bare numbers skip the `currencies` among the names.
    """
    names = [name for name in names if name not in currencies]
    # A name may hold "=", as EURUSD=X does.
    items = [item.strip().rpartition("=") for item in text.split(",") if item.strip()]
    named = {bool(sign) for _, sign, _ in items}
    if len(named) != 1 or not all(looks_like_number(cell) for *_, cell in items):
        raise InputError(f"--{kind}s takes {_FORMS[kind]}; got {text!r}.")
    if kind == "value" and any("%" in cell for *_, cell in items):
        raise InputError("--values takes money. For shares of the capital, use --weights.")
    if currencies and (marked := [cell.strip() for *_, cell in items if currencies_in(cell)[0] not in ([], ["$"])]):
        raise InputError(f"--{kind}s takes amounts in the base currency, with no code or sign; got {marked[0]!r}.")
    if named == {False} and len(items) != len(names):
        raise InputError(f"--{kind}s has {len(items)} numbers, for the {len(names)} assets {listing(names)}.")
    labels = [name.strip() for name, *_ in items] if named == {True} else names
    cells = pd.Series([cell.strip() for *_, cell in items], range(1, len(items) + 1))
    amounts = parse_numbers(cells, ".", kind) / cells.str.contains("%").map({True: 100, False: 1})
    return amounts.set_axis(labels).rename(kind)
