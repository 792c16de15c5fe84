"""Read files as people save them. Other folders import only the names that are listed here."""

from jaxmsm.readers.covariates import read_events, read_implied, read_regressors, read_trading_days
from jaxmsm.readers.currencies import read_assets, read_rates
from jaxmsm.readers.holdings import amounts_in_text, read_values, read_weights
from jaxmsm.readers.holdings_rows import cash_currency, is_cash
from jaxmsm.readers.realized import is_measure_file, measures_named_like, read_contents, read_realized
from jaxmsm.readers.returns import (
    Contents,
    Preview,
    example_table,
    files_of,
    is_several,
    load_example,
    preview,
    read_returns,
)
