"""The conventions of CRSP, whose files are the academic standard for US shares."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

PRICES = ("prc", "dlyprc", "mthprc", "altprc")
# All are simple returns, in fractions.
RETURNS = ("ret", "dlyret", "mthret", "retx", "dlyretx", "mthretx", "vwretd", "ewretd", "vwretx", "ewretx", "sprtrn")
_MARKERS = frozenset({"permno", "permco", "shrout", "cfacpr", *PRICES, *RETURNS[1:]})
LETTER_CODES = tuple("ABCDEPST")
_NUMBER_CODES = (-44.0, -55.0, -66.0, -77.0, -88.0, -99.0)


def is_crsp(titles: Iterable[str]) -> bool:
    return any(title.lower() in _MARKERS for title in titles)


def without_codes(returns: pd.Series) -> pd.Series:
    """The codes for a missing return, where the other values show that they cannot be percentages."""
    coded = returns.isin(_NUMBER_CODES)
    if not coded.any():
        return returns
    in_fractions = np.sqrt(np.mean(returns[~coded].dropna() ** 2)) < 0.5
    return returns.mask(coded if in_fractions else returns == _NUMBER_CODES[-1])
