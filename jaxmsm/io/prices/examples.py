"""Example series, from the `arch` package."""

from importlib import import_module

import pandas as pd

from jaxmsm.io.prices.series.conversion import percent_log_returns
from jaxmsm.limits import check_choice

_PRICE_COLUMNS = {"sp500": "Adj Close", "nasdaq": "Adj Close", "wti": "DCOILWTICO"}


def example_table(name: str) -> pd.DataFrame:
    return import_module(f"arch.data.{check_choice('example', name, tuple(_PRICE_COLUMNS))}").load()


def load_example(name: str) -> pd.Series:
    """Daily percent log returns of "sp500", "nasdaq" or "wti"."""
    prices = example_table(name)[_PRICE_COLUMNS[name]]
    return percent_log_returns(prices).rename(name).rename_axis("date")
