"""Run the commands that take holdings: `portfolio` and `backtest`."""

import math
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

import jaxmsm
from jaxmsm.backends.devices import in_float64
from jaxmsm.cli.data import chosen_series, converted, measure_of
from jaxmsm.cli.holdings import (
    check_one_kind,
    currencies_to_fit,
    holdings_to_fit,
    include_markets,
    periods_in,
    read_holdings,
    shocks_in,
)
from jaxmsm.cli.job import Job, suggest_preset, working
from jaxmsm.cli.options import Holdings, Joining, WhatIf
from jaxmsm.cli.reports import alpha_entry, cluster_client, labelled_rows, percentages, side_by_side
from jaxmsm.cli.specs import from_flags
from jaxmsm.cli.terminal import tell
from jaxmsm.data.adapters import Data
from jaxmsm.data.calendar import Calendar, dates_of
from jaxmsm.data.revisions import TAKE
from jaxmsm.data.series import about
from jaxmsm.data.table import Table
from jaxmsm.data.units import WHOLE
from jaxmsm.data.updates import NothingNew
from jaxmsm.errors import DataWarning, InputError, captured, emit, warn
from jaxmsm.fitting.spec import Spec, as_data
from jaxmsm.inference.risk import check_alpha, check_tail_paths
from jaxmsm.inference.variance import ForecastOptions
from jaxmsm.limits import check_simulation
from jaxmsm.model.covariates import MEASURE
from jaxmsm.portfolio.assets import rows_before
from jaxmsm.portfolio.estimating import default_options, fit_joint
from jaxmsm.portfolio.holdings import VALUE, as_keyword
from jaxmsm.portfolio.joint import Extras, JointModel, update_joint
from jaxmsm.portfolio.membership import with_assets, without_assets
from jaxmsm.portfolio.pair import BivariateResult, view_of
from jaxmsm.portfolio.pair_model import PairModel
from jaxmsm.portfolio.result import FactorPortfolio, PortfolioResult, parts_of
from jaxmsm.portfolio.saved import write_joint
from jaxmsm.portfolio.structures import CopulaModel
from jaxmsm.portfolio.what_if import named_shocks
from jaxmsm.readers import Contents, preview
from jaxmsm.results.summary import note_lines, table_text
from jaxmsm.results.updating import standing_jumps
from jaxmsm.terms.registry import INPUTS
from jaxmsm.text import describe_date, listing, number, printable

_RESCALED = 0.15  # in the log of a price: more than a dividend explains


def run_portfolio(
    job: Job, holdings: Holdings, what_if: WhatIf, joining: Joining, k: int | None, levels: list[float], **options: Any
) -> None:
    check_one_kind(holdings)
    for level in levels:
        check_tail_paths(check_alpha(level), ForecastOptions(**options).paths)
    check_simulation(options["paths"], options["horizon"])
    shocks, periods = shocks_in(what_if.stress or (), 1), periods_in(what_if.replay or ())
    if what_if.as_of is not None and (job.report or job.out.plot):
        raise InputError("A report and a picture show today's risk; leave them out, or else --as-of.")
    if job.has_saved_fit:
        (model, extras), given = _saved(job, holdings, joining, k), None
    else:
        if joining.add or joining.remove:
            raise InputError("--add and --remove change a saved portfolio. For a new one, choose with --column.")
        contents = job.contents()
        if joining.bivariate and (holdings.market_flags or shocks or periods):
            raise InputError("The bivariate model has no calendars, currencies or scenarios; leave out --bivariate.")
        include_markets(job, holdings, list(contents.returns))
        given = holdings_to_fit(job, holdings, contents)
        # A wrong name or date must not cost a whole fit.
        for own in shocks.values():
            named_shocks(own, list(contents.returns), currencies_to_fit(job, contents))
        for date in filter(None, chain([what_if.as_of], *periods.values())):
            rows_before(contents.returns.index, date, "A date of --as-of or --replay", inclusive=True)
        model, extras = _fit(job, contents, holdings.structure, joining, k)
        extras = extras._replace(last_prices=contents.last_prices)
    for name in joining.remove or ():
        # A job that is run again finds it gone.
        is_member = name in map(str, model.assets)
        model, extras = without_assets(_changeable(model), extras, name) if is_member else (model, extras)
        tell(f"{name} left the portfolio." if is_member else f"The portfolio has no {name} to remove.")
    if job.update is not None:
        model, extras, given = _advanced(job, holdings, joining, model, extras)
        # A job that is run again starts from the saved file, and must write the same bytes.
        model = model.as_loaded() if isinstance(model, CopulaModel) else model
    else:
        emit(*model.late_warnings)
        if job.has_saved_fit:
            given = read_holdings(job, holdings, model.assets, extras.last_prices, model.quotes)
    amounts = _held(job, model, extras.held, given, holdings.weights)
    if holdings.weights is not None or holdings.values is not None:
        extras = extras._replace(held=amounts)
    job.save_last(partial(write_joint, model=model, extras=extras))
    scenarios = {"stress": shocks_in(what_if.stress or (), WHOLE[model.units]), "replay": periods}
    if (shocks or periods) and isinstance(model, PairModel):
        raise InputError("The bivariate model has no --stress or --replay; fit the pair without --bivariate.")
    _deliver(job, view_of(model, extras), amounts, levels, options | {"data": job.ahead}, scenarios, what_if.as_of)


def _changeable(model: JointModel) -> CopulaModel:
    if not isinstance(model, CopulaModel):
        raise InputError("The bivariate model has two assets for good; to change them, fit again.")
    return model


def _asset_table(
    portfolio: PortfolioResult | BivariateResult, amounts: pd.Series, parts: pd.DataFrame, variances: np.ndarray
) -> pd.DataFrame:
    """Tabulate each asset's part of the risk, with any currencies and cash last."""
    columns = {
        str(amounts.name): amounts.reindex(parts.index).to_numpy(),
        "volatility": np.pad(np.sqrt(variances), (0, len(parts) - len(variances))),
    }
    table = pd.concat([pd.DataFrame(columns, parts.index), parts], axis=1)
    if isinstance(portfolio, FactorPortfolio):
        table["beta"] = portfolio.betas.reindex(table.index, fill_value=0.0).to_numpy()
    return table


def _outcomes(
    portfolio: PortfolioResult, scenarios: Mapping[str, Any], held: Any, options: Mapping[str, Any], as_of: str | None
) -> dict[str, list[dict[str, Any]]]:
    """Run the stress tests and the replays, and give them as the JSON does."""
    stress = [
        {"title": title, "shocks": shocks, "table": portfolio.stress(shocks, as_of=as_of, **held, **options)}
        for title, shocks in scenarios["stress"].items()
    ]
    replay = [
        {"title": title, "start": start, "end": end, "table": portfolio.replay(start, end, **held)}
        for title, (start, end) in scenarios["replay"].items()
    ]
    return {"stress": stress, "replay": replay}


def _deliver(
    job: Job,
    portfolio: PortfolioResult | BivariateResult,
    amounts: pd.Series,
    levels: list[float],
    options: dict[str, Any],
    scenarios: dict[str, Any],
    as_of: str | None,
) -> None:
    held, horizon, model = as_keyword(amounts), options["horizon"], parts_of(portfolio)[0]
    dates = model.dates_until(as_of, None)
    with working("Finding the risk"), captured(mute=True) as raised:
        risk = side_by_side(portfolio.risk(alpha=levels, as_of=as_of, **held, **options), levels)
        parts = side_by_side(portfolio.contributions(alpha=levels, as_of=as_of, **held, **options), levels)
        of_series = in_float64(model.covariance)(horizon, True, options["data"], dates)
        covariance, count = model.in_base(of_series), len(model.members)
        # The log-likelihood is slow for a large portfolio, and only JSON shows it.
        loglikelihood = portfolio.loglikelihood if job.wants_json else None
        outcomes = (
            _outcomes(portfolio, scenarios, held, options, as_of) if isinstance(portfolio, PortfolioResult) else {}
        )
    # Each result raises the warnings about the holdings again.
    emit(*dict.fromkeys(raised))
    assets = _asset_table(portfolio, amounts, parts, np.r_[np.diag(covariance), np.diag(of_series)[count:]])

    document = {"model": "portfolio", "params": portfolio.params.to_dict(), "loglikelihood": loglikelihood}
    if isinstance(portfolio, BivariateResult):
        assets["hedge_ratio"] = portfolio.hedge_ratios(horizon).to_numpy()
        document |= {
            "model": "bivariate",
            "k": portfolio.k,
            "status": portfolio.status,
            "std_err": portfolio.std_err.to_dict(),
        }
    else:
        document["structure"] = portfolio.structure
    document |= {"origin": model.table.index[dates - 1], "alpha": alpha_entry(levels), "units": portfolio.units}
    document |= {"in_money": amounts.name == VALUE, "risk": risk, "assets": assets, "covariance": covariance}
    document["failures"] = [{"name": name, "message": message} for name, message in portfolio.failed.items()]

    document |= {"base": model.currencies.base, "rates": dict(model.quotes.rates), **outcomes}

    losses = (model.currencies.base or "money") if amounts.name == VALUE else f"{portfolio.units} units of the capital"
    meaning = (
        f"From {number(document['origin'])}. VaR and expected shortfall, at {percentages(levels)}, are losses in "
        f"{losses}, from buying now and holding. The assets' figures are for horizon {horizon}, and their parts add up "
        f"to its risk. The {amounts.name}s add up to {amounts.sum():{',.2f' if amounts.name == VALUE else '.4g'}}."
    )
    notes = [meaning, *["A currency's row has its rate's part in the risk, and any cash in it."] * bool(model.codes)]
    is_shown = ~assets.index.isin(model.codes) | parts.any(axis=1)
    lines = [portfolio.summary(), "", table_text(risk), "", table_text(assets[is_shown]), *note_lines(notes)]
    for kind, heading in {"stress": f"Stress test at horizon {horizon}", "replay": "Replay"}.items():
        for outcome in outcomes.get(kind, ()):
            shown = outcome["table"].drop(assets.index[~is_shown])
            lines += ["", f"{heading}: {printable(outcome['title'])}", table_text(shown)]
    chosen = scenarios if outcomes else {}
    job.write_report(partial(portfolio.report, alpha=levels, **held, **options, **chosen))
    job.deliver(
        lambda: "\n".join(lines),
        document,
        assets,
        partial(portfolio.plot, alpha=levels[0], data=options["data"], **held),
    )


def _held(
    job: Job, model: JointModel, saved: pd.Series | None, given: pd.Series | None, weights: str | None
) -> pd.Series:
    if given is not None:
        return model.matched(**as_keyword(given))
    if weights is None and saved is not None:
        tell(f"Holding the saved {saved.name}s; --weights or --values gives others.")
        if saved.name == VALUE and job.update is not None:
            with job.reading():
                message = "The saved values were not revalued at the new prices; give --values."
                warn("values_not_revalued", DataWarning, message)
        return model.matched(**as_keyword(saved))
    tell("Holding every asset with a model in equal parts; --weights or --values gives others.")
    return model.equal_weights()


def _saved(job: Job, holdings: Holdings, joining: Joining, k: int | None) -> tuple[JointModel, Extras]:
    model, extras = job.loaded()
    if not isinstance(model, JointModel):
        raise InputError(f"{job.data.file} holds separate fits. Give the prices, or a file saved by this command.")
    is_other = holdings.structure not in (None, getattr(model, "structure", None))
    if joining.add and job.update is None:
        raise InputError("--add takes an asset's history from the files of --update; give those too.")
    if (
        k is not None
        or joining != Joining(add=joining.add, remove=joining.remove)
        or is_other
        or job.data.column
        or job.data.x
    ):
        raise InputError("A saved portfolio brings its own assets and model, so give only --weights or --values.")
    if isinstance(model, PairModel) and (flags := [*job.data.others, *holdings.market_flags]):
        raise InputError(f"The bivariate model uses the returns alone; leave out {' and '.join(flags)}.")
    others = preview(job.update, job.data.layout, None).names if job.update and holdings.assets else []
    include_markets(job, holdings, list(dict.fromkeys([*map(str, model.assets), *others])), model.currencies.base)
    with job.reading():
        return model.rescheduled(job.extra_data, job.revisions), extras


def _fit(
    job: Job, contents: Contents, structure: str | None, joining: Joining, k: int | None
) -> tuple[JointModel, Extras]:
    if not joining.bivariate:
        if joining.two_step:
            raise InputError("--two-step goes with --bivariate.")
        structure = structure or "copula"
        spec, data = job.spec(k, default_options(structure)), as_data(job.extra_data, realized=contents.measures)
        with cluster_client(joining.scheduler) as client:
            return fit_joint(
                contents.returns, spec, data, structure, output=joining.margins, client=client, progress=True
            )

    has_others = joining.scheduler or joining.margins or structure or job.data.others or job.model.spec
    if has_others or job.model.changed_options() - {"fixed", "cov_type"}:
        raise InputError("Of the model and fit options, --bivariate takes only -k, --fix, --cov-type and --two-step.")
    options = {name: value for name, value in job.model.fit_options().items() if name in ("fixed", "cov_type")}
    options |= {"units": "percent", "two_step": joining.two_step, **({} if k is None else {"k": k})}
    with working("Compiling and fitting"):
        return parts_of(jaxmsm.fit_bivariate(contents.returns, **options))


def _advanced(
    job: Job, holdings: Holdings, joining: Joining, earlier: JointModel, extras: Extras
) -> tuple[JointModel, Extras, pd.Series | None]:
    """Apply --update, read the holdings at the new prices, and let any asset join that they or --add name."""
    fits = {str(name): fit for name, fit in earlier.fits.items()}
    measured = any(MEASURE in fit.terms.adapters for fit in fits.values())
    later = job.later(measured and MEASURE not in job.extra_data)
    if later.measures is not None and not measured:
        raise InputError("This fit has no realised measure, so leave out --realized.")
    later = converted(later, fits)._replace(returns=later.returns * (WHOLE[earlier.units] / 100))
    later = job.without_mismatched_files(later, {str(name): [Table.of(own)] for name, own in earlier.members.items()})

    known = set(map(str, earlier.assets))
    others = [name for name in later.returns if name not in known]
    own = later.returns.drop(columns=others) if len(others) < later.returns.shape[1] or joining.add else later.returns
    model, prices = earlier, extras.last_prices
    with working("Updating"), suppress(NothingNew):
        data = as_data(job.ahead, realized=later.measures)
        model, extras = update_joint(earlier, extras, own if own.shape[1] else {}, data, job.revisions)
    if model is earlier:
        emit(*model.late_warnings)
    # A job that is run again must not pass where the first run did not.
    last = describe_date(model.table.index[-1])
    for name, fit in model.fits.items():
        old = standing_jumps(earlier.fits[name])
        emit(*(note.about(name) for note in standing_jumps(fit) if note in old and note.arguments["date"] == last))
    tell(f"Advanced over {len(model.table) - len(earlier.table):,} new dates.")
    prices = _last_prices(job, earlier, model, prices, later)

    may_join = [name for name in others if name not in (joining.remove or ()) and isinstance(model, CopulaModel)]
    with captured(mute=True):
        currencies = (
            model.currencies.joined_by(job.extra_data, may_join, model.assets) if may_join else model.currencies
        )
    given = read_holdings(job, holdings, [*model.assets, *may_join], prices, currencies.quotes(model.table.index))
    held = () if given is None else given.index[given != 0]
    if lacking := [name for name in joining.add or () if name not in later.returns]:
        raise InputError(f"--add names {listing(lacking)}, with no prices among those of --update.")
    # With the same flags every morning, an asset that has joined already is no mistake.
    wanted = [name for name in joining.add or () if name not in map(str, [*model.members, *model.interest])]
    if new := list(dict.fromkeys([*wanted, *(name for name in may_join if name in held)])):
        with working("Fitting the new assets"):
            data = as_data(job.extra_data, realized=later.measures)
            model, extras = with_assets(_changeable(model), extras, later.returns[new], data)
        tell(f"{listing(new)} joined the portfolio; the others were not refitted.")
    if left_out := [name for name in others if name not in (*new, *(joining.remove or ()))]:
        with job.reading():
            message = "{names} was left out of the update: the portfolio has no such asset. Hold it, or give --add."
            warn("unknown_assets", DataWarning, message, names=left_out)
        given = given if given is None else given.drop(left_out, errors="ignore")
    known = set(map(str, model.assets))
    return model, extras._replace(last_prices={name: prices[name] for name in sorted(prices) if name in known}), given


def _last_prices(
    job: Job, earlier: JointModel, model: JointModel, stored: Mapping[str, float], later: Contents
) -> dict[str, float]:
    """Merge the last prices by date: each asset gets that of its last return, from the newest file that has it."""
    prices, whole = {**later.last_prices, **stored}, WHOLE[model.units]
    for name, returns in model.members.items():
        if (key := str(name)) not in later.returns:
            continue
        ours, before, theirs = (_by_local_date(own) for own in (returns, earlier.members[name], later.returns[key]))
        has_moved = not ours.index[-1:].equals(before.index[-1:])
        if key not in later.last_prices or theirs.empty:
            prices = {other: price for other, price in prices.items() if other != key or not has_moved}
            continue
        if (shared := ours.index.intersection(theirs.index)).empty:
            prices[key] = later.last_prices[key] if has_moved else prices[key]
            continue
        # A file that is late, or that ends on a mistyped date, still shows the price of the last date that both have.
        change = ours[ours.index > shared[-1]].sum() - theirs[theirs.index > shared[-1]].sum()
        price = later.last_prices[key] * math.exp(change / whole)
        expected = stored.get(key, math.nan) * math.exp((ours.sum() - before.sum()) / whole)
        is_rescaled = abs(math.log(expected / price)) > _RESCALED
        is_taken = has_moved or key not in stored or (job.revisions == TAKE and (is_rescaled or not change))
        prices[key] = price if is_taken else stored[key]
        if is_rescaled:
            with job.reading(), about(key):
                warn(
                    "prices_rescaled",
                    DataWarning,
                    "By {date} its prices were divided by {ratio:.3g} with the same returns, as after a split. The "
                    "{which} price values its shares, so check that the holdings count them on that basis.",
                    date=ours.index[-1],
                    ratio=expected / price,
                    which="new" if is_taken else "old",
                )
    return prices


def _by_local_date(returns: pd.Series) -> pd.Series:
    returns = returns.dropna()
    if (dates := dates_of(returns.index)) is None or dates.hasnans:
        return returns
    is_daily = Calendar(dates[-1000:]).period is not None
    return returns.set_axis(
        dates.tz_localize(None).normalize() if is_daily else dates.tz_convert(None) if dates.tz else dates
    )


def run_backtest(job: Job, holdings: Holdings, k: int | None, **plan: Any) -> None:
    check_one_kind(holdings)
    contents = job.contents()
    is_portfolio = holdings.weights is not None or holdings.values is not None
    advice = " For a portfolio of them, give --weights or --values."
    series = None if is_portfolio else chosen_series(contents, advice=advice)
    if holdings.market_flags and not is_portfolio:
        raise InputError(f"{holdings.market_flags[0]} is a portfolio's; give its --weights or --values too.")
    include_markets(job, holdings, list(contents.returns))
    plan |= {"structure": holdings.structure, "data": as_data(None, realized=measure_of(contents, series))}
    if len(job.imported) > 1:
        plan["k"] = _named_specs(job, k, plan.pop("data"))
    else:
        plan["k"] = job.spec(k, default_options(holdings.structure or "copula") if is_portfolio else {})
        plan["data"] = as_data(job.extra_data, **plan["data"])

    if series is not None:
        test = jaxmsm.backtest(series, **plan)
        suggest_preset([job.model.preset or job.model.prior or job.model.spec])
    else:
        equal = pd.Series(1 / contents.returns.shape[1], contents.returns.columns, name="weight")
        amounts = holdings_to_fit(job, holdings, contents)
        test = jaxmsm.backtest(contents.returns, **as_keyword(equal if amounts is None else amounts), **plan)

    document = {"name": test.name, "alpha": test.alpha}
    document |= {name: getattr(test, name) for name in ("scores", "tests", "coverage", "risk_tests", "risk_by_horizon")}
    document |= {
        "params": labelled_rows(test.params),
        "failures": test.failures.set_index("model"),
        "notes": test.notes,
    }
    job.deliver(test.summary, document, test.forecasts, test.plot)


def _named_specs(job: Job, k: int | None, measure: Data) -> dict[str, tuple[Spec, Data]]:
    """Give each imported Spec the flags' options and data. --inputs go to those that have factors."""
    entries: dict[str, tuple[Spec, Data]] = {}
    for name, own in job.imported.items():
        data = as_data(job.data_for(own), **measure)
        is_read = own.spec.factors or not any(each.spec.factors for each in job.imported.values())
        entries[name] = (
            from_flags(job.model, own.spec, k, {}),
            {key: x for key, x in data.items() if key != INPUTS or is_read},
        )
    return entries
