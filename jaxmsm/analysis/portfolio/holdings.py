"""What is held of each asset: weights, which are shares of the capital, or values in money."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.analysis.portfolio.assets import by_known_name
from jaxmsm.errors import InputError
from jaxmsm.forecasting.position import WHOLE
from jaxmsm.frames import as_pandas
from jaxmsm.io.holdings.labels import is_cash
from jaxmsm.io.text import listing

WEIGHT, VALUE = "weight", "value"


def _named(amounts: Any, names: Sequence[Hashable], kind: str) -> list[tuple[Hashable, Any]]:
    table = as_pandas(amounts)
    # Another library's column has no labels, and so is a list.
    amounts = table.to_numpy() if isinstance(table, pd.Series) and table is not amounts else table
    if isinstance(amounts, pd.DataFrame):
        amounts = amounts.squeeze(axis=int(amounts.shape[1] == 1))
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


def matched(
    weights: Any,
    values: Any,
    names: Sequence[Hashable],
    failed: Mapping[Any, str],
    cash: Collection[Hashable] = (),
) -> pd.Series:
    """An amount for each asset that can be held. The result's name says which kind they are.

    Unnamed amounts are taken in the order of `names`. Cash needs no amount, and an amount of cash needs no column.
    An asset that the values leave out is not held.
    """
    amounts, kind = _only_one(weights, values)
    labels = set(map(str, names))
    items = [item for item in _named(amounts, names, kind) if str(item[0]) in labels or not is_cash(str(item[0]))]
    if kind == VALUE:
        items = [(label, amount) for label, amount in items if str(label) in labels or amount != 0]
    unlisted = dict.fromkeys(names if kind == VALUE else cash, 0.0)
    given = unlisted | by_known_name(
        f"{kind}s", items, names, "no prices in this book; fit it with theirs, or leave them out"
    )

    for name, amount in given.items():
        if not isinstance(amount, Real) or not np.isfinite(float(amount)):
            raise InputError(f"The {kind} of {name} must be a finite number; got {amount!r}.")
    if broken := [name for name, amount in given.items() if amount and name in failed]:
        others = f" Nor can {listing(broken[1:])} be held." if broken[1:] else ""
        raise InputError(f"This risk depends on {broken[0]}, which has no fitted model: {failed[broken[0]]}{others}")
    if missing := [name for name in names if name not in given and name not in failed]:
        raise InputError(f"The weights lack {listing(missing)}. Give every asset one, and 0 to any that is not held.")
    if not any(amount for name, amount in given.items() if name not in cash):
        raise InputError(f"Every {kind} is zero, cash aside; hold at least one asset.")

    held = [name for name in names if name not in failed]
    return pd.Series([given[name] for name in held], pd.Index(held, tupleize_cols=False), float, kind)


def factors_of(amounts: pd.Series, units: str) -> pd.Series:
    """What each asset's simple return, in those units, is multiplied by to give its gain."""
    return amounts / (WHOLE[units] if amounts.name == VALUE else 1)


def as_keyword(amounts: pd.Series) -> dict[str, pd.Series]:
    """What `matched` gave, as a book's methods take it."""
    return {f"{amounts.name}s": amounts}
