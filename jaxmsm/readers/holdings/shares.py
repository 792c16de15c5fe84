"""Numbers of shares, valued at the last prices."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.readers.holdings.labels import counts_other_units
from jaxmsm.text import listing

# Further apart than this, a broker's price and a file's are seldom of one thing in one currency.
_APART = 1.25


def valued(
    title: str, counts: pd.Series, assets: pd.Series, last_prices: Mapping[str, float], quoted: pd.Series | None
) -> pd.Series:
    """By row. `quoted` has any prices that stand beside the counts, which serve where there is no last price."""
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
