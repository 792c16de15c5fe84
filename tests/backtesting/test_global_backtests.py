"""Backtests of portfolios with calendars and currencies, and the CM-IEWMA baseline."""

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import STEADY, WORLD_CALENDARS, world_panel, world_rates
from scipy import optimize, stats

import jaxmsm
from jaxmsm.backtesting.origins import past_moments
from jaxmsm.backtesting.portfolio_baselines import combined_variances
from jaxmsm.errors import DataWarning, InputError, captured
from jaxmsm.portfolio.estimating import fit_joint
from jaxmsm.portfolio.joint import update_joint

PANEL = world_panel(560)
RATES = world_rates(PANEL.index)
MONEY = {"currency": {"tokyo": "JPY", "london": "GBP"}, "base": "USD", "fx": RATES}
DATA = {"calendar": WORLD_CALENDARS, **MONEY}
VALUES = {"tokyo": 2e6, "london": 1e6, "ny": -1e6, "JPY": -5e5, "CHF": 3e5}
PLAN = {"values": VALUES, "window": 400, "refit_every": 1000, "baselines": ["HS", "EWMA"]}
SPEC = jaxmsm.Spec(**STEADY)


def backtest(panel=PANEL, data=DATA, spec=SPEC, **changes):
    return jaxmsm.backtest(panel, spec, data=data, **PLAN | changes)


def profits(steps):
    """Revalue the holdings from prices and rates, for the window that starts on each date."""
    prices, rates = np.exp(PANEL.fillna(0).cumsum() / 100), RATES.loc[PANEL.index]
    worth = pd.concat([prices.assign(tokyo=prices.tokyo * rates.JPY, london=prices.london * rates.GBP), rates], axis=1)
    return (worth.shift(1 - steps) / worth.shift() - 1)[list(VALUES)] @ pd.Series(VALUES)


def fitted_before(date, panel=PANEL, spec=SPEC, data=DATA, **options):
    return jaxmsm.fit_portfolio(panel[panel.index < date], spec, data=data, **options).update(panel[date:])


@pytest.fixture(scope="module")
def test():
    return backtest(baselines="all", risk_horizons=(1, 10))


def test_gains_and_risk_are_in_the_base_currency(test):
    ours, gains = test.forecasts.loc["MSM"], profits(1).iloc[1:]
    np.testing.assert_allclose(ours["return"], gains[ours.index[0] :])
    np.testing.assert_allclose(test.risk_forecasts.loc[10].loc["DCC", "return"], profits(10)[ours.index[0] :][:-9])
    assert list(test.scores.index) == ["MSM", "HS", "EWMA", "DCC", "CM-IEWMA"]

    limits, usual = test.forecasts.value_at_risk.unstack("model"), PANEL.loc[ours.index].dropna().index
    expected = fitted_before(ours.index[0]).conditional_risk(values=VALUES).value_at_risk
    np.testing.assert_allclose(limits.MSM[usual], expected[usual], rtol=1e-5)
    assert limits.HS[usual[-1]] == pytest.approx(-np.quantile(gains[: usual[-1]][-251:-1], 0.01, method="hazen"))
    variances = (gains**2).ewm(alpha=0.06, adjust=False).mean().shift()
    np.testing.assert_allclose(limits.EWMA[usual], stats.norm.isf(0.01) * variances[usual] ** 0.5, rtol=1e-6)
    assert (limits[["DCC", "CM-IEWMA"]].median() / limits.HS.median()).between(0.8, 1.3).all()

    later = test.risk_forecasts.loc[10].value_at_risk.unstack("model")
    usual = usual.intersection(later.index)
    rooted = ["HS", "EWMA", "CM-IEWMA"]
    np.testing.assert_allclose(later.loc[usual, rooted], 10**0.5 * limits.loc[usual, rooted])
    assert (later[rooted] / limits[rooted]).drop(usual).mean().min() > 3.5
    assert (later.DCC / limits.DCC)[usual].median() == pytest.approx(10**0.5, rel=0.15)


@pytest.mark.slow
def test_no_return_or_rate_looks_ahead(test):
    date = test.forecasts.loc["MSM"].index[60]
    panel, rates = PANEL.copy(), RATES.copy()
    panel[date:] *= 3
    rates[date:] = rates[date:] ** 3 / rates.loc[date] ** 2 * 1.02
    changed = backtest(panel, DATA | {"fx": rates}, baselines="all", risk_horizons=(1, 10))
    before, after = (each.risk_forecasts.expected_shortfall.unstack([0, 1]) for each in (test, changed))
    np.testing.assert_allclose(after[:date], before[:date], rtol=1e-5)
    assert (after[date:].mean() > 1.1 * before[date:].mean()).all()


def test_a_closed_market_leaves_its_currency_unless_that_is_hedged():
    holidays = PANEL.index[PANEL.tokyo.isna()][-5:]
    alone, hedged = (backtest(values={"tokyo": 1e6, "JPY": cash}).forecasts for cash in (0, -1e6))
    np.testing.assert_allclose(alone.loc["MSM", "return"][holidays], 1e6 * RATES.JPY.pct_change()[holidays])
    limits = alone.value_at_risk.unstack("model")
    assert (limits.loc[holidays].mean() / limits.mean()).between(0.4, 0.8).all()
    assert not hedged.loc["MSM"].index.isin(holidays).any()
    assert hedged.notna().all(axis=None)


@pytest.mark.slow
def test_foreign_cash_alone_has_its_currencys_risk():
    panel = PANEL.assign(**{"yen cash": 0.0})
    data = MONEY | {"currency": MONEY["currency"] | {"yen cash": "JPY"}}
    with captured(mute=True):
        named, column = (backtest(panel, data, values={name: 1e6}).forecasts for name in ("JPY", "yen cash"))
    pd.testing.assert_frame_equal(named, column)
    np.testing.assert_allclose(named.loc["MSM", "return"], 1e6 * RATES.JPY.pct_change()[PANEL.index[400:]])


def test_named_specs_may_differ_in_calendars_but_not_in_currencies(test):
    with pytest.warns(DataWarning, match="predicts that of"):
        both = backtest(spec={"with": SPEC, "without": (SPEC, MONEY)}, baselines=[])
    pd.testing.assert_frame_equal(both.forecasts.loc["with"], test.forecasts.loc["MSM"])
    assert both.scores.fz0["with"] < both.scores.fz0["without"]
    for other in ({}, MONEY | {"fx": RATES * 1.01}, MONEY | {"currency": {"tokyo": "JPY"}}):
        with pytest.raises(InputError, match="other and with differ in their currencies"):
            backtest(spec={"with": SPEC, "other": (SPEC, other)})


def test_missing_rates_are_refused_and_stale_ones_flagged():
    with pytest.raises(InputError, match="no rate for GBP"):
        backtest(data=DATA | {"fx": RATES[["JPY"]]})
    with pytest.warns(DataWarning, match="stale"):
        backtest(data=DATA | {"fx": RATES[:-40]}, baselines=[])


@pytest.mark.slow
@pytest.mark.parametrize(("structure", "own_dates"), [("copula", False), ("factor", True)])
def test_risk_and_moments_at_past_origins_are_those_as_of_then(structure, own_dates):
    results, panel = PANEL.index[4::19], PANEL.copy()
    panel.loc[results, "ny"] += np.random.default_rng(0).normal(0, 6, len(results))
    data = DATA | {"events": {"results": dict.fromkeys(panel, results[:1]) | {"ny": results}}}
    spec = SPEC.replace(leverage="adaptive", dist="t", mean="constant")

    def rows(chosen):
        return {name: own[chosen].dropna() for name, own in panel.items()} if own_dates else panel[chosen]

    with captured(mute=True):
        options = {"structure": structure, "risk_horizons": (2, 10), "paths": 2**14, "baselines": [], "window": 460}
        made = backtest(rows(panel.index.notna()), data, spec, **options).risk_forecasts.xs("MSM", level="model")
        is_later = panel.index >= made.loc[2].index[0]
        portfolio = jaxmsm.fit_portfolio(rows(~is_later), spec, data=data, structure=structure).update(rows(is_later))
        model = update_joint(*fit_joint(rows(~is_later), spec, data, structure), rows(is_later), {})[0]

    # The eves of the first date, of an event, of a holiday, of the date after one, and of the last window.
    holiday = np.flatnonzero(panel.tokyo.isna())[-2]
    ratios, first = [], int(is_later.argmax())
    moments = past_moments(model, 10, first)
    for row in (first, panel.index.get_loc(results[-3]), holiday, holiday + 1, len(panel) - 10):
        date, eve = panel.index[[row, row - 1]]
        expected = portfolio.risk(values=VALUES, horizon=10, as_of=eve, paths=2**15).loc[[2, 10]]
        ratios.append(made.xs(date, level=1)[expected.columns] / expected)

        with jax.enable_x64(True):
            then, series = model.distribution.until(row), model.source_exposure(np.ones(7)).returns
            sums = series(list(then.sums(10, 20_000, 0, {}))[-1])[:, model.market_count :]
            covariance = series(series(then.covariance(10, True, {})).T)[-7:, -7:]
        np.testing.assert_allclose(moments.covariances[row - first], covariance, rtol=1e-6, atol=1e-8)
        assert (np.abs(moments.means[row - first] - sums.mean(0)) < 0.03 * sums.std(0)).all()
    np.testing.assert_allclose(ratios, 1, atol=0.04)
    assert np.mean(ratios) == pytest.approx(1, abs=0.015)
    np.testing.assert_allclose(past_moments(model, 10, first, 7).covariances, moments.covariances[::7])


def plain_cm_iewma(returns, split, weights):
    """Follow the paper date by date, from weighted sums over the whole past, with a general solver."""
    count, size = returns.shape
    start, experts = np.nanmean(returns[:split] ** 2, 0), []
    for slow, slower in [(10, 21), (21, 63), (63, 125), (125, 250), (250, 500)]:
        products, covariances = [np.eye(size)], []
        for date, row in enumerate(returns):
            pasts = [np.r_[first, own[~np.isnan(own)] ** 2] for first, own in zip(start, returns[:date].T, strict=True)]
            scales = np.sqrt([np.average(own, weights=2 ** (np.arange(len(own)) / slow)) for own in pasts])
            mean = np.average(products, 0, 2 ** (np.arange(date + 1) / slower))
            correlations = mean / np.sqrt(np.outer(np.diag(mean), np.diag(mean)))
            covariances.append((correlations + 0.05 * (slow == 10) * np.eye(size)) * np.outer(scales, scales))
            seen = ~np.isnan(row)
            slopes = correlations[:, seen] @ np.linalg.inv(correlations[np.ix_(seen, seen)])
            scores = slopes @ (row / scales)[seen].clip(-4.2, 4.2)
            products.append(np.outer(scores, scores) + correlations - slopes @ correlations[seen])
        experts.append(covariances)

    def factors(date, seen):
        return np.array([np.linalg.cholesky(np.linalg.inv(own[date][np.ix_(seen, seen)])) for own in experts])

    def loss(mix, days):
        mixed = [(np.tensordot(mix, own, 1), row) for own, row in days]
        return sum(((row @ own) ** 2).sum() / 2 - np.log(np.diag(own)).sum() for own, row in mixed)

    variances, is_open = [], ~np.isnan(returns)
    simplex = {"bounds": [(0, 1)] * 5, "constraints": optimize.LinearConstraint(np.ones(5), 1, 1)}
    for date in range(split, count):
        days = [(factors(day, is_open[day]), returns[day, is_open[day]]) for day in range(date - 10, date)]
        mix = optimize.minimize(loss, np.full(5, 0.2), (days,), "SLSQP", tol=1e-13, **simplex).x
        for seen in (is_open[date], np.ones(size, bool)):
            mixed = np.tensordot(mix, factors(date, seen), 1)
            variances.append(weights[seen] @ np.linalg.inv(mixed @ mixed.T) @ weights[seen])
    return np.reshape(variances, (-1, 2)).T


def test_cm_iewma_matches_a_plain_implementation(monkeypatch):
    monkeypatch.setattr("jaxmsm.backtesting.portfolio_baselines._NUMBERS_AT_ONCE", 7 * 4**2)
    returns, weights = PANEL.to_numpy()[:150].copy(), np.array([1, -0.5, 0.3, 0.7])
    returns[125, 2] = 12
    returns[130:] *= 2
    expected = plain_cm_iewma(returns, 120, weights)
    np.testing.assert_allclose(combined_variances(returns, 120, weights), expected, rtol=1e-4)


def test_cm_iewma_takes_copies_and_more_assets_than_dates():
    returns = np.random.default_rng(0).normal(size=(60, 70))
    assert np.isfinite(combined_variances(returns, 40, np.ones(70))).all()
    copies = np.random.default_rng(0).normal(size=(3000, 1)).repeat(2, 1)
    assert combined_variances(copies, 2900, np.ones(2)).mean() == pytest.approx(4, rel=0.25)
