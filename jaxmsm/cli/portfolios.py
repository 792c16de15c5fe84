"""`jaxmsm portfolio`."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxmsm
from jaxmsm.analysis.intake.continuation import NothingNew
from jaxmsm.analysis.portfolio.assets import matched_weights
from jaxmsm.analysis.portfolio.joined import PortfolioResult
from jaxmsm.analysis.portfolio.pair import BivariateResult
from jaxmsm.analysis.summary import note_lines, number, table_text
from jaxmsm.cli.data import read_file
from jaxmsm.cli.fitting import cluster_client
from jaxmsm.cli.job import Job, working
from jaxmsm.cli.notices import notice
from jaxmsm.cli.options import Data, Holdings, Margins
from jaxmsm.cli.reports import alpha_entry, percentages, side_by_side
from jaxmsm.cli.units import converted
from jaxmsm.errors import InputError
from jaxmsm.forecasting.position import WHOLE
from jaxmsm.forecasting.risk import check_alpha, check_tail_paths
from jaxmsm.forecasting.variance import Outlook
from jaxmsm.io.holdings.reader import read_weights
from jaxmsm.io.holdings.typed import weights_in_text
from jaxmsm.limits import check_simulation

Joint = PortfolioResult | BivariateResult


def run_portfolio(job: Job, holdings: Holdings, k: int | None, levels: list[float], **outlook: Any) -> None:
    for level in levels:
        check_tail_paths(check_alpha(level), Outlook(**outlook).paths)
    check_simulation(outlook["paths"], outlook["horizon"])
    with job.turn():
        book, given = (_saved if job.has_saved_fit else _fitted)(job, holdings, k)
        if job.update is not None:
            book = _advanced(job, book, job.update)
        weights = _held(book, given, holdings.weights)
        job.keep(book, weights=None if holdings.weights is None else weights)

    outlook["variance_x"] = job.companions["variance_x"]
    with working("Finding the risk"):
        risk = side_by_side(book.risk(weights, levels, **outlook), levels)
        assets = side_by_side(book.contributions(weights, levels, **outlook), levels)
        covariance = book.covariance(outlook["horizon"], variance_x=outlook["variance_x"]).to_numpy()
    # Any cash comes last.
    assets.insert(0, "volatility", np.pad(np.sqrt(np.diag(covariance)), (0, len(assets) - len(covariance))))
    assets.insert(0, "weight", weights.reindex(assets.index).to_numpy())
    document = {"model": "portfolio", "params": book.params.to_dict(), "loglikelihood": book.loglikelihood}
    if isinstance(book, BivariateResult):
        assets["hedge_ratio"] = book.hedge_ratios(outlook["horizon"]).to_numpy()
        document |= {"model": "bivariate", "k": book.k, "status": book.status, "std_err": book.std_err.to_dict()}
    document |= {"origin": book.returns.index[-1], "alpha": alpha_entry(levels), "units": book.units}
    document |= {"risk": risk, "assets": assets}
    document |= {"covariance": covariance, "failures": [{"name": n, "message": m} for n, m in book.failed.items()]}
    meaning = (
        f"From {number(document['origin'])}. VaR and expected shortfall, at {percentages(levels)}, are losses in "
        f"{book.units} units of the capital, from buying now and holding. The assets' figures are for horizon "
        f"{outlook['horizon']}, and their parts add up to its risk. The weights add up to {weights.sum():.4g}."
    )
    lines = [book.summary(), "", table_text(risk), "", table_text(assets), *note_lines([meaning])]
    job.deliver(lambda: "\n".join(lines), document, assets, partial(book.plot, weights=weights, alpha=levels[0]))


def _held(book: Joint, given: pd.Series | None, option: str | None) -> pd.Series:
    if given is None and option is None and book.weights is not None:
        notice("Holding the saved weights; --weights gives others.")
        given = book.weights
    elif given is None:
        notice("Holding every asset with a model in equal parts; --weights gives others.")
        given = book._equal_weights()
    return book._matched(given)


def _weights(data: Data, given: str | None, assets: list[Any]) -> pd.Series | None:
    names = list(map(str, assets))
    if given in (None, "equal"):
        return None
    with suppress(OSError):
        if Path(given).expanduser().is_file():
            return read_weights(given, names, data.decimal)
    return weights_in_text(given, names)


def _saved(job: Job, holdings: Holdings, k: int | None) -> tuple[Joint, pd.Series | None]:
    book = job.loaded()
    if not isinstance(book, Joint):
        raise InputError(f"{job.data.file} holds separate fits. Give the prices, or a file saved by this command.")
    if k is not None or holdings != Holdings(holdings.weights) or job.data.column or job.data.x:
        raise InputError("A saved portfolio brings its own assets and model, so give only --weights.")
    if isinstance(book, PortfolioResult):
        book = book._with_events(job.companions["events"])
    elif job.data.others:
        raise InputError(f"The bivariate model uses the returns alone; leave out {' and '.join(job.data.others)}.")
    return book, _weights(job.data, holdings.weights, book.assets)


def _fitted(job: Job, holdings: Holdings, k: int | None) -> tuple[Joint, pd.Series | None]:
    market = job.market()
    options = job.options(market)
    options.update({} if k is None else {"k": k})
    weights = _weights(job.data, holdings.weights, list(market.returns))
    if weights is not None:
        # A wrong name should not wait for the fit.
        still = [name for name, own in market.returns.items() if own.nunique() <= 1]
        matched_weights(weights, list(market.returns), {}, still)
    if not holdings.bivariate:
        if holdings.two_step:
            raise InputError("--two-step goes with --bivariate.")
        with cluster_client(holdings.scheduler) as client:
            options |= {"output": holdings.margins, "client": client, "progress": True}
            return jaxmsm.fit_portfolio(market.returns, **options), weights
    has_others = holdings.scheduler or holdings.margins or job.data.others
    if has_others or replace(job.model, fix=None, cov_type="robust") != Margins():
        raise InputError("Of the model and fit options, --bivariate takes only -k, --fix, --cov-type and --two-step.")
    options = {name: options[name] for name in ("k", "fixed", "cov_type", "units") if name in options}
    with working("Compiling and fitting"):
        return jaxmsm.fit_bivariate(market.returns, two_step=holdings.two_step, **options), weights


def _advanced(job: Job, book: Joint, path: str) -> Joint:
    measured = isinstance(book, PortfolioResult) and any(fit.realized is not None for fit in book.margins.values())
    later, before = read_file(job.data, path, job.data.realized or ("auto" if measured else None)), len(book.returns)
    if later.realized is not None and not measured:
        raise InputError("This fit has no realised measure, so leave out --realized.")
    fits = {str(name): fit for name, fit in book._fits.items()} if isinstance(book, PortfolioResult) else {}
    later = converted(later, fits)._replace(returns=later.returns * (WHOLE[book.units] / 100))
    with working("Updating"), suppress(NothingNew):
        book = book.update(later.returns, *[later.realized] * measured, **job.beside_update)
    notice(f"Advanced over {len(book.returns) - before:,} new dates.")
    return book
