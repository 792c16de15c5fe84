"""Example series, from the `arch` package."""

from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import pandas as pd

from jaxmsm.arguments import check_choice, checks_keywords
from jaxmsm.readers.conversion import percent_log_returns

_PRICE_COLUMNS = {"sp500": "Adj Close", "nasdaq": "Adj Close", "wti": "DCOILWTICO"}


def example_table(name: str) -> pd.DataFrame:
    """Importing `arch` takes seconds, so its file is read directly, while it is where it has always been."""
    check_choice("example", name, tuple(_PRICE_COLUMNS))
    package = find_spec("arch")
    path = Path((package and package.origin) or "").parent / "data" / name / f"{name}.csv.gz"
    if package is None or not path.is_file():
        return import_module(f"arch.data.{name}").load()
    table = pd.read_csv(path, index_col="Date", na_values=".")
    return table.set_axis(pd.to_datetime(table.index, format="%m/%d/%Y"))


@checks_keywords
def load_example(name: str) -> pd.Series:
    """Load one of the example series that come with `arch`.

    Parameters
    ----------
    name : "sp500", "nasdaq" or "wti"
        The S&P 500 or the Nasdaq Composite from 1999 to 2018, or crude oil from 1986 to 2019.

    Returns
    -------
    pandas.Series
        Daily log returns in percent, by date.
    """
    prices = example_table(name)[_PRICE_COLUMNS[name]]
    return percent_log_returns(prices).rename(name).rename_axis("date")
