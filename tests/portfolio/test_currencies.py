"""Assets in foreign currencies, and cash in them."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from conftest import STEADY, WORLD_CALENDARS, world_panel, world_rates
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmsm
from jaxmsm.data.currencies import Currencies
from jaxmsm.errors import InputError, captured
from jaxmsm.portfolio.result import parts_of

PANEL = world_panel(800).drop(columns="boston")
RATES = world_rates(PANEL.index)
DATA = {"currency": {"tokyo": "JPY", "london": "GBp"}, "base": "USD", "fx": RATES}
OPTIONS = STEADY | {"cov_type": None, "units": "percent"}
HELD = {"tokyo": 1e6, "london": 5e5, "ny": -2e5}
every_kind = pytest.mark.parametrize("kind", ["copula", "factor", "copula with calendars", "factor with calendars"])


def fit(panel=PANEL[:790], structure="copula", **changes):
    with captured(mute=True) as raised:
        portfolio = jaxmsm.fit_portfolio(panel, structure=structure, data=DATA | changes, **OPTIONS)
    return portfolio, {message.code: message for message in raised}


@cache
def fitted(kind):
    calendars = {"calendar": {name: WORLD_CALENDARS[name] for name in PANEL}} if "calendars" in kind else {}
    return fit(structure=kind.split()[0], fx=RATES[: PANEL.index[789]], **calendars)[0]


def var(portfolio, horizon=1, **values):
    return portfolio.risk(values=values, horizon=horizon, paths=2**14).value_at_risk[horizon]


def test_the_risk_is_that_of_returns_that_were_converted_beforehand():
    panel = world_panel(800, holidays=False).drop(columns="boston")
    moves = 100 * np.log(RATES).diff().reindex(panel.index)
    dollars = panel.add(moves.rename(columns={"JPY": "tokyo", "GBP": "london"})[["tokyo", "london"]], fill_value=0)
    options = {"k": 3, "cov_type": None, "units": "percent"}
    with captured(mute=True):
        ours, theirs, without = (
            jaxmsm.fit_portfolio(own, data=data, **options).conditional_risk(values={"tokyo": 1e6}).value_at_risk.mean()
            for own, data in ((panel, DATA), (dollars, {}), (panel, {}))
        )
    assert ours == pytest.approx(theirs, rel=0.05)
    assert without != pytest.approx(theirs, rel=0.05)


@every_kind
def test_each_currency_has_its_part_and_negative_cash_removes_it(kind):
    portfolio = fitted(kind)
    parts = portfolio.contributions(values=HELD, horizon=2, paths=2**14)
    assert list(parts.index) == [*PANEL, "JPY", "GBP", "CHF"]
    assert parts.value_at_risk.sum() == pytest.approx(var(portfolio, 2, **HELD))
    assert parts.value_at_risk["JPY"] > 0.03 * parts.value_at_risk.sum()
    assert parts.value_at_risk["CHF"] == 0

    hedged = portfolio.contributions(values={"tokyo": 1e6, "Cash JPY": -1e6, "USD": 1e6}).value_at_risk
    assert abs(hedged["JPY"]) < 0.02 * hedged["tokyo"]
    assert hedged.sum() < var(portfolio, tokyo=1e6)


def test_foreign_cash_alone_has_the_risk_of_its_rate():
    alone = jaxmsm.fit(
        100 * np.log(RATES.CHF[: PANEL.index[789]]).diff().reindex(PANEL.index[:790]),
        **OPTIONS | {"fixed": {name: STEADY["fixed"][name] for name in ("b", "gamma_k")}},
    )
    assert var(fitted("copula"), chf=1e6) == pytest.approx(1e4 * alone.risk(simple=True).value_at_risk[1], rel=0.01)
    cash, _ = fit(PANEL[:790].assign(deposit=0.0), currency=DATA["currency"] | {"deposit": "CHF"})
    assert var(cash, deposit=1e6) == pytest.approx(var(cash, CHF=1e6))
    assert cash.simulate(1, 5000)[:, 0, -1].std() == pytest.approx(alone.forecast(1).volatility.iloc[0, 0], rel=0.06)


@every_kind
def test_paths_and_covariances_are_in_the_base_currency(kind):
    portfolio, held = fitted(kind), np.array(list(HELD.values()))
    sums = portfolio.simulate(3, 50_000).sum(1)
    assert var(portfolio, 3, **HELD) == pytest.approx(-np.quantile(np.expm1(sums / 100) @ held, 0.01), rel=0.04)
    np.testing.assert_allclose(np.diag(portfolio.covariance(3)), sums.var(0), rtol=0.08)


@every_kind
def test_late_and_revised_rates_give_the_same_result_and_are_saved(kind, tmp_path):
    portfolio, new, later = fitted(kind), PANEL[790:], RATES[PANEL.index[785] :]
    with captured(mute=True):
        whole = portfolio.update(new, data={"fx": later})
    assert whole.rates.to_dict() == RATES.loc[PANEL.index[-1]].to_dict()

    with captured(mute=True) as raised:
        late = portfolio.update(new)
    assert {each.arguments["currency"] for each in raised if each.code == "rate_stale"} == {"JPY", "GBP"}
    with captured(mute=True) as raised:
        wrong = late.update([], data={"fx": later * 1.002})
        wrong.save(tmp_path / "saved.json", values=HELD | {"JPY": -5e5})
        mended = jaxmsm.load(tmp_path / "saved.json").update([], data=DATA)
    assert "rate_revised" in [each.code for each in raised]
    assert "stale" not in mended.summary()
    np.testing.assert_allclose(mended.risk(horizon=2), whole.risk(values=HELD | {"JPY": -5e5}, horizon=2), rtol=1e-7)


def test_rates_after_the_last_date_are_kept_and_change_nothing():
    early, ahead = fitted("copula"), fit()[0]
    assert var(ahead, **HELD) == var(early, **HELD)
    assert ahead.rates.equals(early.rates)
    with captured(mute=True):
        assert RATES.JPY[PANEL.index[-1]] == ahead.update(PANEL[790:]).rates.JPY


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"fx": RATES.drop(columns="JPY")}, "no rate for JPY, the currency of tokyo"),
        ({"fx": None}, "no rate for JPY"),
        ({"fx": RATES.assign(JPY=np.nan)}, "no rate for JPY"),
        ({"fx": RATES[:5]}, "JPY has too few rates"),
        ({"fx": RATES.pct_change()}, "and not its returns"),
        ({"fx": RATES.reset_index(drop=True)}, "needs a date"),
        ({"base": None, "currency": {"ny": "USD"}}, "--base USD"),
        ({"base": "GBP"}, "rates for GBP, the base currency"),
        ({"currency": {"tokyo": "¥"}}, "A currency is a code"),
    ],
)
def test_bad_currencies_and_rates_are_refused(changes, words):
    with pytest.raises(InputError, match=words):
        fit(**changes)


def test_holdings_and_updates_that_do_not_match_the_fit_are_refused():
    portfolio = fitted("copula")
    with pytest.raises(InputError, match="no rate for EUR"):
        portfolio.risk(values={"ny": 1, "EUR cash": 1})
    with pytest.raises(InputError, match="new rates of JPY look inverted"):
        portfolio.update(PANEL[790:], data={"fx": RATES.assign(JPY=1 / RATES.JPY)})
    with pytest.raises(InputError, match="london was fitted in GBp"):
        portfolio.update(PANEL[790:], data={"currency": {"london": "EUR"}})


def warnings_of(rates, base="USD"):
    with captured(mute=True) as raised:
        currencies = Currencies.of({"currency": {}, "fx": rates} | ({"base": base} if base else {}), ["ny"])
    return [each.code for each in (*raised, *currencies.stale_warnings(PANEL.index, list(currencies.rates)))]


def test_stale_and_inverted_rates_are_flagged_and_others_are_not():
    assert warnings_of(RATES) == warnings_of(RATES, None) == []
    assert warnings_of(RATES.assign(HKD=1 / 7.8)) == []
    assert warnings_of(1 / RATES[["JPY"]], None) == warnings_of(1 / RATES[["GBP"]]) == ["rate_inverted"]
    assert warnings_of((1 / RATES[["JPY"]]).rename(columns={"JPY": "USD/JPY"})) == []
    early = RATES[["JPY"]][: PANEL.index[-5]]
    assert warnings_of(early) == warnings_of(early.reindex(RATES.index).ffill()) == ["rate_stale"]


def test_real_rates_are_flagged_only_when_inverted(shared):
    for path in (shared / "data/world/fx").iterdir():
        rates = pd.read_csv(path, index_col=0, parse_dates=True).set_axis([path.stem], axis=1)
        for _, year in rates.groupby(rates.index.year):
            assert "rate_inverted" not in warnings_of(year)
        assert ("rate_inverted" in warnings_of(1 / rates)) or path.stem == "CHF"


def test_a_pegged_currency_has_no_risk_until_it_moves():
    portfolio, _ = fit(fx=RATES.assign(JPY=0.01)[: PANEL.index[789]])
    assert "JPY never moves" in portfolio.summary()
    assert var(portfolio, tokyo=1e6, JPY=-1e6) == var(portfolio, tokyo=1e6)
    with captured(mute=True) as raised:
        portfolio.update(PANEL[790:], data={"fx": RATES[PANEL.index[790] :].assign(JPY=0.0101)})
    assert "peg_moved" in [each.code for each in raised]


@every_kind
def test_an_asset_can_join_with_a_new_currency(kind):
    calendars = {"calendar": WORLD_CALENDARS} if "calendars" in kind else {}
    panel = world_panel(800)[:790]
    with captured(mute=True):
        old, _ = fit(
            panel.drop(columns="tokyo"), kind.split()[0], fx=RATES[["GBP"]], currency={"london": "GBX"}, **calendars
        )
        joined = old.add(panel.tokyo, data=DATA | calendars)
    assert list(joined.rates.index) == ["GBP", "JPY", "CHF"]
    assert var(joined, JPY=1e6) == pytest.approx(var(fitted(kind), JPY=1e6), rel=0.05)
    assert var(joined, london=1e6, GBP=-5e5) == pytest.approx(var(old, london=1e6, GBP=-5e5), rel=0.02)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.sets(st.integers(1, 58), max_size=40), st.sets(st.integers(1, 58), max_size=20))
def test_returns_add_up_to_the_change_in_the_rate_whatever_dates_are_missing(no_rate, no_date):
    rates = RATES.JPY[PANEL.index[:60]]
    dates = rates.index.delete(sorted(no_date))
    returns = Currencies("USD", {}, {"JPY": rates.drop(rates.index[sorted(no_rate)])}).returns(dates, "fraction")["JPY"]
    assert returns.sum() == pytest.approx(np.log(rates.iloc[-1] / rates.iloc[0]))


def test_a_currency_gets_the_presets_model_and_prior_and_an_early_market_keeps_its_own():
    data = DATA | {"calendar": {name: WORLD_CALENDARS[name] for name in PANEL}}
    with captured(mute=True):
        portfolio = jaxmsm.fit_portfolio(PANEL, 3, data=data, cov_type=None)
        alone = jaxmsm.fit(PANEL.tokyo, 3, preset="forecast", cov_type=None)
    for fit in (portfolio.margins["tokyo"], jaxmsm.FitResult(parts_of(portfolio)[0].rate_fits["JPY"])):
        assert (fit.prior.keys(), {*fit.params.index} - {*alone.params.index}) == (alone.prior.keys(), {"known_mean"})


@pytest.mark.parametrize(("row", "factor"), [(789, 10), (787, 1.2), (400, 1.2), (400, 0.01)])
def test_a_bad_tick_in_a_rate_is_flagged_until_it_is_corrected(row, factor):
    wrong = RATES.assign(JPY=RATES.JPY * np.where(RATES.index == PANEL.index[row], factor, 1))
    portfolio, raised = fit(fx=wrong)
    assert raised["rate_jump"].arguments["date"] == str(PANEL.index[row].date())
    with captured(mute=True):
        assert "quote" in portfolio.summary()
        assert "quote" not in portfolio.update([], data={"fx": RATES}).summary()
    assert warnings_of(100 * RATES[["JPY"]]) == ["rate_per_hundred"]


@pytest.mark.parametrize("frequency", ["W-FRI", "W-WED", "W-SUN", "M", "Q"])
def test_a_periods_return_runs_to_its_own_last_rate(frequency):
    lasts = np.log(RATES.JPY).groupby(RATES.index.to_period(frequency)).last()
    returns = Currencies("USD", {}, {"JPY": RATES.JPY}).returns(lasts.index, "fraction")["JPY"]
    np.testing.assert_allclose(returns[1:], lasts.diff()[1:], atol=1e-12)


def test_an_asset_that_joins_with_no_currency_is_flagged():
    with captured(mute=True) as raised:
        fitted("copula").add(world_panel(800).boston[:790])
    assert "assets_unlisted" in [each.code for each in raised]
