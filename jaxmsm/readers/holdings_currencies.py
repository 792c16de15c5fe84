"""Find the currency of each amount in a table of holdings, and convert the amounts to the base currency.

A unit is a currency's code, or a code such as GBX for its hundredth. An empty one is unknown, or the base if that
has no name.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from jaxmsm.data.currencies import Quotes, split_currency
from jaxmsm.data.vocabulary import CURRENCY_TITLES, SHARED_SIGNS, currencies_in, words_of
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.readers.holdings_layout import Amount, Section, amount_of, names_one_currency
from jaxmsm.readers.holdings_rows import HELD, cash_unit
from jaxmsm.readers.layout import Column

FOREIGN_CASH = "foreign cash"  # a kind of row
# A broker's price and a file's that differ by more than this ratio are seldom of one asset in one currency.
APART = 1.25
# A value that is this many times its shares' worth, or this fraction of it, is probably in another unit.
_FAR = 3
_ROUNDING = 0.005  # in the log of an amount

_LOCAL = words_of("local lokale lokaler locale lc lcy native")
_OF_THE_ACCOUNT = words_of("base account reporting home portfolio fund")
_OF_THE_LISTING = words_of("market price pricing trading trade quote quoted quotation listing exposure risk")


def _code(unit: str) -> str:
    return unit and split_currency(unit)[0]


def _unit_in(text: str) -> str:
    """Give the one code or sign in a cell, or else an empty unit."""
    found = currencies_in(text)[0] or re.findall(r"(?<![A-Za-z])[A-Z]{3}(?![A-Za-z])", text)
    return found[0] if len(found) == 1 else ""


def _is_local(column: Column) -> bool:
    words = column.words
    return bool(words & _LOCAL or (words & CURRENCY_TITLES and words & (_OF_THE_LISTING - {"market"})))


def _either(first: pd.Series, second: pd.Series | str) -> pd.Series:
    return first.where(first != "", second)


def _log_distance(ratios: pd.Series) -> pd.Series:
    return np.log(ratios.abs().where(ratios != 0)).abs()


def warn_of_quotes(assets: pd.Series, quoted: pd.Series, prices: pd.Series) -> None:
    """Warn of these assets, whose prices in the holdings are far from their last prices."""
    if len(assets):
        warn(
            "quoted_price",
            DataWarning,
            "The holdings quote {assets} far from the last price in the data, as {quoted:g} against {price:g}, and "
            "the last price was used. Check the currency, pence and splits, or give market values.",
            assets=list(assets.unique()),
            quoted=quoted[assets.index[0]],
            price=prices[assets.index[0]],
        )


@dataclass(eq=False)
class Converter:
    """Convert the rows of one table of holdings to the base currency, and label its foreign cash by its code."""

    section: Section
    table: pd.DataFrame  # as `classified` gives it
    quotes: Quotes
    last_prices: Mapping[str, float]
    leave_out: frozenset[str]  # in lower case

    @property
    def base(self) -> str:
        return self.quotes.base or ""

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The rows that hold something, and so need a rate."""
        table = self.table
        is_money = table.label.map(lambda label: label in self.quotes.rates or bool(cash_unit(label))).astype(bool)
        table = table.assign(kind=table.kind.mask((table.kind == "unknown") & is_money, "cash"))
        # Weights are shares of a capital that includes what was left out.
        kinds = [*HELD, *["cash"] * (not self.section.is_ledger), *["left out"] * (not self.section.in_money)]
        return table[table.kind.isin(kinds) & (table.amount != 0)]

    def _constant(self, unit: str) -> pd.Series:
        return pd.Series(unit, self.rows.index, object)

    def _evidence(self, amount: Amount) -> pd.Series:
        """Parse an amount that only bears on the others' units. It is NaN if it is absent or cannot be read."""
        for column in self.section.candidates(amount)[:1]:
            with suppress(InputError):
                return self.section.numbers(column)[self.rows.index]
        return pd.Series(np.nan, self.rows.index)

    def _rates(self, units: pd.Series) -> pd.Series:
        """Give the price of each unit as evidence, so NaN if it has no rate."""
        known = [unit for unit in set(units) if _code(unit) in ("", self.base, *self.quotes.rates)]
        return units.map({unit: self.quotes.rate(unit or None) for unit in known}).astype(float)

    @cached_property
    def _columns(self) -> list[Column]:
        """The columns of currencies, the most varied first. One may be blank beside most holdings."""
        titled = (c for c in self.section.others if c.words & CURRENCY_TITLES and c.share(cash_unit) > 0.5)
        return list(dict.fromkeys([*self.section.currencies, *titled]))

    @cached_property
    def _listing_column(self) -> Column | None:
        own = [column for column in self._columns if not column.words & _OF_THE_ACCOUNT]
        return max(own, key=lambda column: bool(column.words & (_OF_THE_LISTING | _LOCAL)), default=None)

    def _units_under(self, column: Column | None) -> pd.Series:
        if column is None:
            return self._constant("")
        cells = column.text[self.rows.index]
        units = cells.map(_unit_in).astype(object)
        if len(odd := cells[(units == "") & (cells != "") & (self.rows.kind != "cash")]):
            raise InputError(f"Row {odd.index[0]}: {odd.iloc[0]!r} is no currency; write a code such as USD or GBX.")
        return self._resolved(units, self.quoted)

    @cached_property
    def quoted(self) -> pd.Series:
        """The unit of each asset's prices, and the currency that a label of cash names."""
        rows, units = self.rows, self._constant("")
        for row, label in rows.label[rows.kind == "cash"].items():
            others = (c.text[row] for c in self.section.others if c not in self._columns and c.counts[c.text[row]] == 1)
            named = label if label in self.quotes.rates else next(filter(None, map(cash_unit, [label, *others])), "")
            units[row] = self._likeliest(named, row)
        is_asset = rows.label.isin(self.section.assets.dropna())
        return units.mask(is_asset, rows.label.map(lambda name: self.quotes.quoted.get(name, self.base)))

    @cached_property
    def stated(self) -> pd.Series:
        """The unit that the file gives each holding, in a column of currencies or beside its local value."""
        units = self._units_under(self._listing_column)
        for column in self._local_values:
            units = _either(units, self._marks(column, self.quoted))
        return units

    @cached_property
    def local(self) -> pd.Series:
        return _either(_either(self.stated, self.quoted), self.base)

    @cached_property
    def _local_values(self) -> list[Column]:
        return [c for c in self.section.numeric if _is_local(c) and amount_of(c.title) is Amount.VALUE]

    def _likeliest(self, sign: str, row: int) -> str:
        """Read a shared sign as the base currency if that has it, and else as the currency that it usually means."""
        if sign not in SHARED_SIGNS:
            return sign
        if sign == "kr" and self.base not in SHARED_SIGNS[sign]:
            raise InputError(f"Row {row}: 'kr' could be any of several currencies; write its code, such as SEK.")
        return self.base if self.base in SHARED_SIGNS[sign] else SHARED_SIGNS[sign][0]

    def _resolved(self, units: pd.Series, local: pd.Series) -> pd.Series:
        """Replace each shared sign, such as $, by the holding's own currency or by that of the whole column."""
        found = units.copy()
        for sign in SHARED_SIGNS.keys() & set(units):
            own = local[units == sign]
            fits = own.isin(SHARED_SIGNS[sign])
            if not fits[own != ""].all():
                found[own.index] = self._likeliest(sign, own.index[0])
                continue
            is_alone = set(units) <= {sign, ""} and (sign == "$" or self.base in SHARED_SIGNS[sign])
            for row, unit in own.items():
                found[row] = unit or self._likeliest(sign, row)
                if is_alone and found[row] != (usual := self._likeliest(sign, row)) and not self._is_stated(row):
                    raise InputError(
                        f"Row {row}: the {sign} beside {self.rows.label[row]} could mean {unit} or {usual}. Add a "
                        f"column of the amounts' currencies, or put one in the title, as in 'Value ({usual})'."
                    )
        return found

    def _is_stated(self, row: int) -> bool:
        return self._listing_column is not None and self._listing_column.text[row].isalpha()

    def _marks(self, column: Column, local: pd.Series) -> pd.Series:
        """Give the unit beside each amount, or else the one in the column's title."""
        marks, named = column.each(_unit_in)[self.rows.index], currencies_in(column.title)[0]
        # An unfamiliar code counts if it has a rate, or stands in brackets.
        named = named or [code for code in self.quotes.rates if code.lower() in column.words]
        named = named or re.findall(r"(?:\(|\bin )(?!LCY|NAV|EOD|MTM)([A-Z]{3})\)?$", column.title)
        titled = named[0] if len(named) == 1 else ""
        if titled and not _is_local(column) and len(marks):
            titled = self._likeliest(titled, marks.index[0])
            signs = [sign for sign, codes in SHARED_SIGNS.items() if titled in codes]
            return _either(self._resolved(marks.mask(marks.isin(signs), ""), local), titled)
        return self._resolved(marks, local)

    @cached_property
    def _last(self) -> pd.Series:
        return self.rows.label.where(self.rows.kind != "cash").map(self.last_prices).astype(float)

    @cached_property
    def _price_units(self) -> pd.Series:
        """The unit of the file's own prices, where it gives one."""
        column = next(iter(self.section.candidates(Amount.PRICE)), None)
        if column is None:
            return self.stated
        units = self.stated.mask(self.stated.notna() & ("base" in column.words), self.base)
        try:
            return _either(self._marks(column, self.local), units)
        except InputError:
            # The last prices may make these needless.
            return self._constant("")

    @cached_property
    def _worth(self) -> pd.Series:
        """What each row's shares are worth in the base currency, as evidence of the unit of its value."""
        units = self._price_units
        own = self._evidence(Amount.PRICE).where(units != "") * self._rates(units)
        last = self._last * self._rates(self.quoted)
        # The file's price is of the same moment as its value, so it is the sharper evidence.
        prices = own.mask(_log_distance(own / last) > np.log(APART)).fillna(last)
        prices = prices.where(self.rows.kind.isin(HELD) & (self.rows.instrument == ""))
        prices = prices.mask(self._is_money, self._rates(_either(self.quoted, self.local)))
        return self._evidence(Amount.QUANTITY) * prices

    @cached_property
    def _is_money(self) -> pd.Series:
        """Whether each row is cash whose quantity counts money, and not the shares of a fund."""
        is_named = (self.quoted != "") | (self.stated != "")
        return (self.rows.kind == "cash") & is_named & ~self.rows.label.str.contains("(?i)fund|market|mkt")

    def _misfit(self, units: pd.Series) -> pd.Series:
        """Measure how far each value, if it is in these units, lies from its shares' worth."""
        return _log_distance(self.rows.amount * self._rates(units) / self._worth)

    def _without_pence(self, units: pd.Series) -> pd.Series:
        """Read a value in pounds where its shares show that only the price is in pence."""
        whole = units.map(_code).astype(object)
        return units.mask((whole != units) & (self._misfit(whole) < np.log(_FAR)), whole)

    def _by_shares(self, readings: list[pd.Series]) -> list[pd.Series]:
        """Keep the readings of the values' units that fit the shares' worth, unless another fits clearly better."""
        misfits = pd.concat([self._misfit(units) for units in readings], axis=1, ignore_index=True)
        rates = pd.concat(map(self._rates, readings), axis=1, ignore_index=True)

        def is_beaten(own: int) -> bool:
            for other in misfits:
                mine, theirs = misfits[[own, other]][rates[own] != rates[other]].dropna().to_numpy().T
                if len(mine) and np.median(theirs) < np.log(APART) and mine.mean() > 3 * theirs.mean() + _ROUNDING:
                    return True
            return False

        telling = misfits[rates.nunique(axis=1) > 1]
        return [units for n, units in enumerate(readings) if telling[n].median() < np.log(APART) and not is_beaten(n)]

    def _by_weights(self, readings: list[pd.Series]) -> list[pd.Series]:
        """Keep the readings under which the values are in proportion to any weights beside them."""
        weights = self._evidence(Amount.WEIGHT).abs()
        # A small weight is mostly rounding.
        weights = weights.where(self.rows.amount.notna()).groupby(self.local).sum()
        weights = weights[weights > 0.01 * weights.sum()]

        def fits(units: pd.Series) -> bool:
            capital = (self.rows.amount.abs() * self._rates(units)).groupby(self.local).sum()[weights.index] / weights
            return bool(capital.max() < 1.02 * capital.min())

        return list(filter(fits, readings)) if len(weights) > 1 else []

    def _account_unit(self, column: Column) -> str:
        """Find the currency of values that the file has converted, which may not be the portfolio's base."""
        for own in self._columns:
            if own.words & _OF_THE_ACCOUNT and len(units := set(self._units_under(own)) - {""}) == 1:
                return units.pop()
        sizes = self._evidence
        ratios = [self.section.numbers(own) / self.rows.amount for own in self._local_values if own is not column]
        ratios += [sizes(Amount.RATE), sizes(Amount.QUANTITY) * sizes(Amount.PRICE) / self.rows.amount]
        for ratio in ratios:
            # The file's own currency is the one that it left as it was.
            is_same, stated = _log_distance(ratio.reindex(self.rows.index)) < 1e-4, self.stated.map(_code)
            if len(units := set(stated[is_same]) - {""}) == 1 and self.base not in set(stated[is_same]):
                return units.pop()
        return self.base

    def _has_raw_total(self) -> bool:
        """Say whether a total adds up the values of several currencies as they stand."""
        totals = self.table.amount[self.table.kind == "total"]
        sums = [self.rows.amount.sum(), self.rows.amount[self.rows.kind != "cash"].sum()]
        return self.local.map(_code).nunique() > 1 and any(np.isclose(totals, own, 1e-6).any() for own in sums)

    def _unmarked_units(self, column: Column, marks: pd.Series) -> pd.Series:
        """Decide whether the values with no code or sign are in local money, or all in one currency."""
        local, is_open = self._without_pence(self.local), marks == ""
        if _is_local(column):
            return self._local_units(local, is_open)
        others = [own for own in self._columns if own is not self._listing_column]
        if of_values := [own for own in others if own.words <= CURRENCY_TITLES or own.words & column.words]:
            return _either(self._without_pence(self._units_under(of_values[0])), self.base)
        is_converted = names_one_currency(column) or self._local_values or (others and self._listing_column is None)
        if is_converted:
            return self._constant(self._account_unit(column))

        in_base = self._constant(self.base)
        readings = [_either(marks, own) for own in (in_base, local)]
        if readings[0].equals(readings[1]):
            return in_base
        whole = [self._constant(code) for code in sorted(set(self.stated.map(_code)) - {"", self.base})]
        readings += [own for own in whole if is_open.all() and not own.equals(local)]
        fitting = self._by_shares(readings) or self._by_weights(readings[:2])
        if len(fitting) == 1:
            return fitting[0]
        is_foreign = is_open & (readings[0] != readings[1])
        if (self.stated == "").all() and set(marks) <= {"", self.base}:
            # Shares whose worth fits either reading are no sign of a currency, unless they favour the local one.
            if not fitting or self._misfit(in_base)[is_foreign].mean() <= self._misfit(local)[is_foreign].mean():
                return in_base
        elif (self.stated[is_foreign & (self.rows.kind != "cash")] != "").all() and self._listing_column is not None:
            is_of_prices = self._listing_column.words & _OF_THE_LISTING and not self.section.titled(Amount.RATE)
            is_best = self._misfit(local)[is_foreign].mean() <= self._misfit(in_base)[is_foreign].mean()
            if is_best if fitting else not (is_of_prices or self._has_raw_total()):
                return local
        row = is_foreign.idxmax()
        raise InputError(
            f"Row {row}: {column.label!r} could give {self.rows.label[row]} in {local[row]} or in the base currency, "
            "and the file does not settle which. Retitle it 'Local value' or 'Base value'."
        )

    def _local_units(self, local: pd.Series, is_open: pd.Series) -> pd.Series:
        """Refuse a local value of an asset that is quoted in pence, if nothing tells pence from pounds."""
        is_small = local.map(lambda unit: bool(unit) and split_currency(unit)[1] < 1).astype(bool)
        if len(unsure := local[is_open & is_small & (self.stated == "") & ~(self._misfit(local) < np.log(_FAR))]):
            row, unit = unsure.index[0], unsure.iloc[0]
            raise InputError(
                f"Row {row}: the local value of {self.rows.label[row]} could be in {unit} or in {_code(unit)}. Add a "
                "column of currencies."
            )
        return local

    def _values(self, column: Column) -> tuple[pd.Series, pd.Series]:
        """Give each value with its unit, and warn of any that is far from what its shares are worth."""
        units = self._marks(column, self.local)
        if (units == "").any():
            units = _either(units, self._unmarked_units(column, units))
        is_foreign = (units != self.base) | (_either(self.quoted, self.base) != self.base)
        if len(far := self.rows.label[is_foreign & (self._misfit(units) > np.log(_FAR))]):
            warn(
                "value_far_from_shares",
                DataWarning,
                "The values of {assets}, read in {units}, are far from their numbers of shares times their prices. "
                "Check their currencies, and pence against pounds.",
                assets=list(far.unique()),
                units=list(_either(units[far.index], "the base currency").unique()),
            )
        return self.rows.amount, units

    def _shares(self) -> tuple[pd.Series, pd.Series]:
        """Value the shares at their last prices, or else at the file's own, and give each value's unit."""
        rows, last, given = self.rows, self._last, self._price_units
        is_cash, whole = rows.kind == "cash", self.quoted.map(_code)
        # A price with no unit may be in pounds beside pence, or in the base currency.
        as_quoted = _either(given, self.quoted)
        options = [as_quoted, _either(given, whole), as_quoted.where(whole == self.base, self.base)]
        prices = [rows.price * self._rates(units) / (last * self._rates(self.quoted)) for units in options]
        is_apart = pd.concat(map(_log_distance, prices), axis=1).min(axis=1) > np.log(APART)
        warn_of_quotes(rows.label[is_apart & (rows.kind == "asset")], rows.price, last)

        units = self.quoted.where(last.notna(), _either(given, self.local))
        is_own = last.isna() & rows.price.notna() & ~is_cash
        if len(unsure := rows.label[is_own & (given == "") & (whole != self.quoted)]):
            raise InputError(
                f"Row {unsure.index[0]}: {unsure.iloc[0]} has no last price, and its price here could be in "
                "hundredths, such as pence, or not. Add a column of currencies."
            )
        # Cash counts its own money, and its price may be only the broker's exchange rate.
        money = _either(self.quoted, self.local)
        rates = self._rates(money)
        is_rate = pd.concat([_log_distance(rows.price / rates), _log_distance(rows.price * rates)], axis=1).min(axis=1)
        is_counted = is_cash & (rows.price.isna() | (rows.price == 1) | ((is_rate < np.log(APART)) & self._is_money))
        return rows.amount * last.fillna(rows.price).mask(is_counted).fillna(1), units.mask(is_counted, money)

    def _warn_of_contradictions(self, units: pd.Series) -> None:
        """Warn of assets that the file puts in another currency than their prices are in."""
        # Amounts that are all in one currency say nothing of the assets' own.
        is_telling = (units.map(_code) != self.base) & (units.map(_code).nunique() > 1)
        stated = _either(self.stated, units.where(is_telling, "")).map(_code)
        quoted = self.quoted.map(_code)
        differs = (self.rows.kind == "asset") & (stated != "") & (stated != quoted)
        differs &= (quoted != "") | stated.isin(self.quotes.rates)
        cases = zip(self.rows.label[differs], stated[differs], quoted[differs], strict=True)
        if found := [f"{name} in {own} and not {other or 'the base currency'}" for name, own, other in cases]:
            warn(
                "currency_differs",
                DataWarning,
                "The holdings disagree with currency (--assets), and give {assets}. The risk takes each asset's prices "
                "to be in the currency that --assets gives; correct that if it is wrong.",
                assets=list(dict.fromkeys(found)),
            )

    def converted(self, basis: Amount) -> pd.DataFrame:
        """Give the table with its amounts in the base currency, and with the unit that each was in."""
        rows, column = self.rows, self.section.column(basis)
        if rows.empty:
            return self.table.assign(unit="")
        amounts, units = rows.amount, self._constant(self.base)
        if rows.are_shares.any():
            amounts, units = self._shares()
        elif basis is Amount.VALUE and column is not None:
            amounts, units = self._values(column)
        self._warn_of_contradictions(units)

        codes = _either(_either(self.quoted, self.stated), units).map(_code)
        is_foreign = (rows.kind == "cash") & ~codes.isin(["", self.base])
        is_unwanted = codes.str.lower().isin(self.leave_out) | rows.label.str.lower().isin(self.leave_out)
        is_derivative = is_foreign & rows.instrument.isin(["option", "future"])
        is_left_out = (is_foreign & is_unwanted) | (is_derivative & ("derivatives" in self.leave_out))
        if len(refused := rows[is_derivative & ~is_left_out]):
            raise InputError(
                f"Row {refused.index[0]}: {refused.label.iloc[0]} {refused.because.iloc[0]}, so its amount is not "
                "cash. Give its exposure as a plain row instead, or go without its risk with --leave-out derivatives."
            )
        is_foreign &= ~is_left_out
        units = units.mask(is_left_out & self.section.in_money, "")
        rates = {unit: self.quotes.rate(unit or None) for unit in dict.fromkeys([*units, *codes[is_foreign]])}
        table = self.table.assign(unit="")
        table.loc[rows.index] = rows.assign(
            label=rows.label.mask(is_foreign, codes),
            amount=amounts * units.map(rates),
            kind=rows.kind.mask(is_foreign, FOREIGN_CASH).mask(is_left_out, "left out"),
            unit=units.mask(units == self.base, ""),
        )
        return table
