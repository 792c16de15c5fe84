"""Validate a portfolio's holdings, as weights or as money, and identify the assets that are cash."""

import io
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.data.calendar import trading_days_of
from jaxmsm.data.checks import CONSTANT
from jaxmsm.data.currencies import NO_CURRENCIES, Currencies, Quotes, no_rate
from jaxmsm.data.series import as_series
from jaxmsm.data.units import WHOLE
from jaxmsm.data.vocabulary import match_labels
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.frames import as_pandas
from jaxmsm.portfolio.assets import match_names
from jaxmsm.readers import cash_currency, is_cash, read_values, read_weights
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.panel import Panel
from jaxmsm.text import listing

WEIGHT, VALUE = "weight", "value"
_HIGHEST_YEARLY_RATE = 0.6  # of interest on cash


def _of_table(table: pd.DataFrame, names: Sequence[Hashable], kind: str, quotes: Quotes | None) -> pd.Series:
    """Take a table's only column or row of amounts, or else read it as the same table in a file is read."""
    if table.shape[1] == 1 or (len(table) == 1 and not any(isinstance(cell, str) for cell in table.iloc[0])):
        return table.squeeze(axis=int(table.shape[1] == 1))
    if isinstance(table.index, pd.DatetimeIndex) and set(names) & set(table):
        raise InputError(f"The {kind}s have a row for each of {len(table):,} dates; give one, as table.iloc[-1] does.")
    has_labels = table.index.name is not None or table.index.dtype.kind not in "iu"
    read = read_values if kind == VALUE else read_weights
    return read(
        io.StringIO(table.to_csv(index=has_labels)),
        list(map(str, names)),
        ".",
        quiet=True,
        quotes=quotes and quotes.if_any(),
    )


def _named(amounts: Any, names: Sequence[Hashable], kind: str, quotes: Quotes | None) -> list[tuple[Hashable, Any]]:
    table = as_pandas(amounts)
    # Another library's column has no labels, and so is a list.
    amounts = table.to_numpy() if isinstance(table, pd.Series) and table is not amounts else table
    if isinstance(amounts, pd.DataFrame):
        amounts = _of_table(amounts, names, kind, quotes)
    if hasattr(amounts, "items"):
        return list(amounts.items())
    if np.shape(amounts) != (len(names),):
        raise InputError(f"{kind}s must map names to numbers, or list one for each of {listing(names)}.")
    return list(zip(names, amounts, strict=True))


def _only_one(weights: Any, values: Any) -> tuple[Any, str]:
    if weights is not None and values is not None:
        named = [list(map(str, given.keys())) for given in (weights, values) if hasattr(given, "keys")]
        assets = f", for {listing(list(dict.fromkeys(name for own in named for name in own)))}" if named else ""
        raise InputError(
            f"Both weights and values were given{assets}. Give weights as shares of the capital, or values in money."
        )
    if weights is None and values is None:
        raise InputError("Give what is held: weights, as shares of the capital, or values, in money.")
    return (weights, WEIGHT) if values is None else (values, VALUE)


def _checked(kind: str, name: Hashable, amount: Any) -> float:
    if not isinstance(amount, Real | Decimal) or not np.isfinite(float(amount)):
        raise InputError(f"The {kind} of {name} must be a finite number; got {amount!r}.")
    return float(amount)


def _currency_named(label: str, currencies: Currencies) -> str | None:
    """Give the currency of a label of cash. To a portfolio that was told of no currency, all cash is alike."""
    if label.strip().upper() in (currencies.base, *currencies.rates):
        return label.strip().upper()
    return cash_currency(label) if currencies.base or currencies.rates else None


def matched(
    weights: Any,
    values: Any,
    names: Sequence[Hashable],
    failed: Mapping[Any, str],
    cash: Collection[Hashable] = (),
    currencies: Currencies = NO_CURRENCIES,
    quotes: Quotes | None = None,
) -> pd.Series:
    """Validate the holdings, and return an amount for each usable asset, in a Series named "weight" or "value".

    Unnamed amounts are taken in the order of `names`. Cash needs no amount, and an amount of cash needs no column.
    An asset that the values leave out is not held. The cash in each foreign currency comes last, under its code.
    """
    amounts, kind = _only_one(weights, values)
    labels = set(map(str, names))
    items = _named(amounts, names, kind, quotes)
    if strays := [str(label) for label, _ in items if str(label) not in labels]:
        found = match_labels(strays, labels)
        items = [(found.get(str(label), label), amount) for label, amount in items]
    foreign = dict.fromkeys(currencies.rates, 0.0)
    others, items = [x for x in items if str(x[0]) not in labels], [x for x in items if str(x[0]) in labels]
    for label, amount in others:
        code = _currency_named(str(label), currencies)
        if code in foreign:
            foreign[code] += _checked(kind, label, amount)
        elif code is not None and code != currencies.base and amount != 0:
            raise no_rate(code, currencies.base, currencies.rates)
        elif code is None and not is_cash(str(label)):
            items.append((label, amount))
    if kind == VALUE:
        items = [(label, amount) for label, amount in items if str(label) in labels or amount != 0]
    unlisted = dict.fromkeys(names if kind == VALUE else cash, 0.0)
    given = unlisted | match_names(
        f"{kind}s", items, names, "no prices in this portfolio; fit it with theirs, or leave them out"
    )

    given = {name: _checked(kind, name, amount) for name, amount in given.items()} | foreign
    if broken := [name for name, amount in given.items() if amount and name in failed]:
        rest = f" Nor can {listing(broken[1:])} be held." if broken[1:] else ""
        raise InputError(f"This risk depends on {broken[0]}, which has no fitted model: {failed[broken[0]]}{rest}")
    if missing := [name for name in names if name not in given and name not in failed]:
        raise InputError(f"The weights lack {listing(missing)}. Give every asset one, and 0 to any that is not held.")
    if not any(amount for name, amount in given.items() if name not in cash or currencies.code_of(name)):
        raise InputError(f"Every {kind} is zero, cash aside; hold at least one asset.")

    held = [name for name in (*names, *foreign) if name not in failed]
    return pd.Series([given[name] for name in held], pd.Index(held, tupleize_cols=False), float, kind)


def factors_of(amounts: pd.Series, units: str) -> pd.Series:
    """Compute the multipliers that convert each asset's simple return, in `units`, to its gain."""
    return amounts / (WHOLE[units] if amounts.name == VALUE else 1)


def as_keyword(amounts: pd.Series) -> dict[str, pd.Series]:
    """Convert holdings from `matched` to the `weights` or `values` argument of a portfolio's methods."""
    return {f"{amounts.name}s": amounts}


def _is_interest(returns: pd.Series, units: str, days: float) -> bool:
    return bool(not returns.abs().max() / WHOLE[units] / days * 252 > _HIGHEST_YEARLY_RATE)


def _without_model(fitted: Fitted, status: str, message: str) -> Fitted:
    fit = fitted.estimate
    unknown = {"params": dict.fromkeys(fit.params, np.nan), "covariance": np.nan * fit.covariance, "path": {}}
    return replace(fitted, estimate=replace(fit, status=status, message=message, loglikelihood=np.nan, **unknown))


def without_constant_models(margins: Panel) -> Panel:
    """Mark constant series as unfitted. With every parameter fixed, they would get a model and a false risk."""
    constant = (
        name for name, fit in margins.items() if fit.estimate.status == "evaluated" and fit.returns.nunique() == 1
    )
    return margins.with_fits({name: _without_model(margins[name], "constant", CONSTANT) for name in constant})


def interest_rates(margins: Panel, units: str) -> dict[Hashable, float]:
    """Give the log return per step of each asset that is cash."""
    constant = {name: fit.returns.dropna() for name, fit in margins.items() if fit.estimate.status == "constant"}
    return {
        name: float(own.iloc[-1])
        for name, own in constant.items()
        if _is_interest(own, units, trading_days_of(own.index))
    }


def without_moved_cash(margins: Panel, new_returns: dict[Hashable, pd.Series], units: str) -> Panel:
    """Mark as failed any asset that was taken for cash and has started to move, as a halted share does."""
    moved = {}
    for name in interest_rates(margins, units).keys() & new_returns.keys():
        days = trading_days_of(margins[name].returns.index)
        if not _is_interest(as_series(np.atleast_1d(new_returns[name])), units, days):
            message = "It stood still in the fit, like cash, and has moved since; fit again."
            moved[name] = _without_model(margins[name], "invalid", message)
            warn("cash_moved", DataWarning, "{name} can no longer be held. " + message, name=name)
    return margins.with_fits(moved)
