"""The commands that take holdings: `portfolio` and `backtest`."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxmsm
from jaxmsm.cli.data import chosen_series, converted
from jaxmsm.cli.fitting import cluster_client
from jaxmsm.cli.job import DEFAULT_K, Job, suggest_preset, working
from jaxmsm.cli.options import Holdings, Joining, Margins
from jaxmsm.cli.reports import alpha_entry, labelled_rows, percentages, side_by_side
from jaxmsm.cli.terminal import notice
from jaxmsm.data.units import WHOLE
from jaxmsm.data.updates import NothingNew
from jaxmsm.errors import DataWarning, InputError, warn
from jaxmsm.inference.risk import check_alpha, check_tail_paths
from jaxmsm.inference.variance import ForecastOptions
from jaxmsm.limits import check_simulation
from jaxmsm.portfolio.factor import FactorPortfolio
from jaxmsm.portfolio.holdings import VALUE, WEIGHT, as_keyword, matched
from jaxmsm.portfolio.joined import PortfolioResult
from jaxmsm.portfolio.pair import BivariateResult
from jaxmsm.readers.folders import Contents
from jaxmsm.readers.holdings.reader import read_values, read_weights
from jaxmsm.readers.holdings.typed import amounts_in_text
from jaxmsm.results.summary import note_lines, table_text
from jaxmsm.text import listing, number


def check_one_kind(holdings: Holdings) -> None:
    if holdings.weights is not None and holdings.values is not None:
        raise InputError(
            f"Both --weights {holdings.weights} and --values {holdings.values} were given. Give weights as shares of "
            "the capital, or values in money."
        )


def read_holdings(
    job: Job, holdings: Holdings, assets: list[Any], last_prices: Mapping[str, float]
) -> pd.Series | None:
    """Named by their kind. None for equal weights, or if none were given."""
    in_money, names = holdings.values is not None, list(map(str, assets))
    given, kind, read = (holdings.values, VALUE, read_values) if in_money else (holdings.weights, WEIGHT, read_weights)
    if given is None or (given == "equal" and not in_money):
        return None

    is_file = False
    with suppress(OSError):
        is_file = Path(given).expanduser().is_file()
    with job.reading():
        if is_file:
            return read(given, names, job.data.decimal, last_prices).rename(kind)
        return amounts_in_text(given, names, kind)


def holdings_to_fit(job: Job, holdings: Holdings, contents: Contents) -> pd.Series | None:
    """They are checked at once, since a wrong name should not wait for a fit."""
    names = [*contents.returns, *contents.unread]
    amounts = read_holdings(job, holdings, list(contents.returns), contents.last_prices)
    if amounts is None:
        return None
    still = [name for name, own in contents.returns.items() if own.nunique() <= 1]
    unread = {name: f"Its file could not be read. {cause}" for name, cause in contents.unread.items()}
    weights, values = (None, amounts) if amounts.name == VALUE else (amounts, None)
    return matched(weights, values, names, unread, still)


Joint = PortfolioResult | BivariateResult


def run_portfolio(
    job: Job, holdings: Holdings, joining: Joining, k: int | None, levels: list[float], **outlook: Any
) -> None:
    check_one_kind(holdings)
    for level in levels:
        check_tail_paths(check_alpha(level), ForecastOptions(**outlook).paths)
    check_simulation(outlook["paths"], outlook["horizon"])

    with job.turn():
        if job.has_saved_fit:
            book, given = _saved(job, holdings, joining, k), None
        else:
            book, given = _fitted(job, holdings, joining, k)
        if job.update is not None:
            book = _advanced(job, book)
        if job.has_saved_fit or job.update is not None:
            given = read_holdings(job, holdings, book.assets, book._last_prices)
        amounts = _held(job, book, given, holdings.weights)
        job.keep(book, **({} if holdings.weights is None and holdings.values is None else as_keyword(amounts)))
    _deliver(job, book, amounts, levels, outlook | {"variance_x": job.companions["variance_x"]})


def _asset_table(book: Joint, amounts: pd.Series, parts: pd.DataFrame, covariance: np.ndarray) -> pd.DataFrame:
    """Any cash comes last."""
    columns = {
        str(amounts.name): amounts.reindex(parts.index).to_numpy(),
        "volatility": np.pad(np.sqrt(np.diag(covariance)), (0, len(parts) - len(covariance))),
    }
    table = pd.concat([pd.DataFrame(columns, parts.index), parts], axis=1)
    if isinstance(book, FactorPortfolio):
        table["beta"] = book.betas.reindex(table.index, fill_value=0.0).to_numpy()
    return table


def _deliver(job: Job, book: Joint, amounts: pd.Series, levels: list[float], outlook: dict[str, Any]) -> None:
    held, horizon = as_keyword(amounts), outlook["horizon"]
    with working("Finding the risk"):
        risk = side_by_side(book.risk(alpha=levels, **held, **outlook), levels)
        parts = side_by_side(book.contributions(alpha=levels, **held, **outlook), levels)
        covariance = book.covariance(horizon, variance_x=outlook["variance_x"]).to_numpy()
        # A large book's takes a while, and only JSON shows it.
        loglikelihood = book.loglikelihood if job.wants_json else None
    assets = _asset_table(book, amounts, parts, covariance)

    document = {"model": "portfolio", "params": book.params.to_dict(), "loglikelihood": loglikelihood}
    if isinstance(book, BivariateResult):
        assets["hedge_ratio"] = book.hedge_ratios(horizon).to_numpy()
        document |= {"model": "bivariate", "k": book.k, "status": book.status, "std_err": book.std_err.to_dict()}
    else:
        document["structure"] = book.structure
    document |= {"origin": book.returns.index[-1], "alpha": alpha_entry(levels), "units": book.units}
    document |= {"in_money": amounts.name == VALUE, "risk": risk, "assets": assets, "covariance": covariance}
    document["failures"] = [{"name": name, "message": message} for name, message in book.failed.items()]

    losses = "money" if amounts.name == VALUE else f"{book.units} units of the capital"
    meaning = (
        f"From {number(document['origin'])}. VaR and expected shortfall, at {percentages(levels)}, are losses in "
        f"{losses}, from buying now and holding. The assets' figures are for horizon {horizon}, and their parts add up "
        f"to its risk. The {amounts.name}s add up to {amounts.sum():{',.2f' if amounts.name == VALUE else '.4g'}}."
    )
    lines = [book.summary(), "", table_text(risk), "", table_text(assets), *note_lines([meaning])]
    job.write_report(partial(book.report, alpha=levels, **held, **outlook))
    job.deliver(lambda: "\n".join(lines), document, assets, partial(book.plot, alpha=levels[0], **held))


def _held(job: Job, book: Joint, given: pd.Series | None, weights: str | None) -> pd.Series:
    if given is not None:
        return book._matched(**as_keyword(given))
    if weights is None and book._held is not None:
        notice(f"Holding the saved {book._held.name}s; --weights or --values gives others.")
        if book.values is not None and job.update is not None:
            with job.reading():
                warn("The saved values were not revalued at the new prices; give --values.", DataWarning)
        return book._matched()
    notice("Holding every asset with a model in equal parts; --weights or --values gives others.")
    return book._matched(book._equal_weights())


def _saved(job: Job, holdings: Holdings, joining: Joining, k: int | None) -> Joint:
    book = job.loaded()
    if not isinstance(book, Joint):
        raise InputError(f"{job.data.file} holds separate fits. Give the prices, or a file saved by this command.")
    is_other = holdings.structure not in (None, getattr(book, "structure", None))
    if k is not None or joining != Joining() or is_other or job.data.column or job.data.x:
        raise InputError("A saved portfolio brings its own assets and model, so give only --weights or --values.")

    if isinstance(book, PortfolioResult):
        book = book._with_events(job.companions["events"])
    elif job.data.others:
        raise InputError(f"The bivariate model uses the returns alone; leave out {' and '.join(job.data.others)}.")
    return book


def _fitted(job: Job, holdings: Holdings, joining: Joining, k: int | None) -> tuple[Joint, pd.Series | None]:
    contents = job.contents()
    amounts = holdings_to_fit(job, holdings, contents)
    book = _fit(job, contents, holdings.structure, joining, k)
    book._last_prices = contents.last_prices
    return book, amounts


def _fit(job: Job, contents: Contents, structure: str | None, joining: Joining, k: int | None) -> Joint:
    options = job.options(contents)
    options.update({} if k is None else {"k": k})
    if not joining.bivariate:
        if joining.two_step:
            raise InputError("--two-step goes with --bivariate.")
        with cluster_client(joining.scheduler) as client:
            options |= {"output": joining.margins, "client": client, "progress": True}
            return jaxmsm.fit_portfolio(contents.returns, structure=structure or "copula", **options)
    has_others = joining.scheduler or joining.margins or structure or job.data.others
    if has_others or replace(job.model, fix=None, cov_type=None) != Margins():
        raise InputError("Of the model and fit options, --bivariate takes only -k, --fix, --cov-type and --two-step.")
    options = {name: options[name] for name in ("k", "fixed", "cov_type", "units") if name in options}
    with working("Compiling and fitting"):
        return jaxmsm.fit_bivariate(contents.returns, two_step=joining.two_step, **options)


def _advanced(job: Job, book: Joint) -> Joint:
    fits = {str(name): fit for name, fit in book._fits.items()} if isinstance(book, PortfolioResult) else {}
    measured, earlier = any(fit.realized is not None for fit in fits.values()), book
    later = job.later(measured)
    if later.measures is not None and not measured:
        raise InputError("This fit has no realised measure, so leave out --realized.")
    later = converted(later, fits)._replace(returns=later.returns * (WHOLE[book.units] / 100))
    later = job.without_refused(later, fits)

    known = set(map(str, book.assets))
    others = [name for name in later.returns if name not in known]
    if 0 < len(others) < later.returns.shape[1]:
        with job.reading():
            warn(
                f"{listing(others)} was left out of the update: the book has no such asset. To hold it, fit again.",
                DataWarning,
            )
        later = later._replace(returns=later.returns.drop(columns=others))
    measures = {"realized": later.measures} if measured else {}
    with working("Updating"), suppress(NothingNew):
        book = book.update(later.returns, **measures, **job.beside_update)
    notice(f"Advanced over {len(book._table) - len(earlier._table):,} new dates.")

    # An asset with no new return keeps its price, which is later than an old file's.
    moved = {str(name) for name, own in book._members.items() if own.count() > earlier._members[name].count()}
    kept = {name: price for name, price in earlier._last_prices.items() if name not in moved}
    book._last_prices = {name: price for name, price in sorted({**later.last_prices, **kept}.items()) if name in known}
    return book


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
