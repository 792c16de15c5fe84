"""`jaxmsm backtest`, of one series or of a portfolio."""

from typing import Any

import pandas as pd

import jaxmsm
from jaxmsm.analysis.portfolio.holdings import as_keyword
from jaxmsm.cli.data import chosen_series
from jaxmsm.cli.holdings import check_one_kind, holdings_to_fit
from jaxmsm.cli.job import DEFAULT_K, Job, suggest_preset
from jaxmsm.cli.options import Holdings
from jaxmsm.cli.reports import labelled_rows


def run_backtest(job: Job, holdings: Holdings, k: int | None, **plan: Any) -> None:
    check_one_kind(holdings)
    contents = job.contents()
    plan = {"k": DEFAULT_K if k is None else k, "structure": holdings.structure, **plan}
    if holdings.weights is None and holdings.values is None:
        series = chosen_series(contents, advice=" For a portfolio of them, give --weights or --values.")
        test = jaxmsm.backtest(series, **plan, **job.options(contents, series))
        suggest_preset([job.model.preset or job.model.prior])
    else:
        equal = pd.Series(1 / contents.returns.shape[1], contents.returns.columns, name="weight")
        amounts = holdings_to_fit(job, holdings, contents)
        test = jaxmsm.backtest(
            contents.returns, **as_keyword(equal if amounts is None else amounts), **plan, **job.options(contents)
        )

    document = {"name": test.name, "alpha": test.alpha}
    document |= {name: getattr(test, name) for name in ("scores", "tests", "coverage", "risk_tests")}
    document |= {
        "params": labelled_rows(test.params),
        "failures": test.failures.set_index("model"),
        "notes": test.notes,
    }
    job.deliver(test.summary, document, test.forecasts, test.plot)
