"""Stress tests, replays, and the risk as of an earlier date."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from conftest import STEADY, WORLD_CALENDARS, factor_panel, world_panel, world_rates

import jaxmsm
from jaxmsm.errors import InputError, captured

PANEL = world_panel(800)
RATES = world_rates(PANEL.index)
DAYS = PANEL.index
HELD = {"tokyo": 1e6, "london": 5e5, "boston": -4e5, "ny": 3e5}
OPTIONS = STEADY | {"cov_type": None, "units": "percent"}
GLOBAL = {"calendar": WORLD_CALENDARS, "currency": {"tokyo": "JPY", "yen": "JPY"}, "base": "USD", "fx": RATES[["JPY"]]}


@cache
def fitted(structure="copula", is_global=False):
    with captured(mute=True):
        panel = PANEL.assign(yen=0.0) if is_global else PANEL
        return jaxmsm.fit_portfolio(panel, structure=structure, data=GLOBAL if is_global else {}, **OPTIONS)


@pytest.mark.parametrize("structure", ["copula", "factor"])
@pytest.mark.parametrize(
    ("is_global", "shocked", "horizon"),
    [(False, ["ny"], 1), (False, ["ny", "london"], 2), (True, ["JPY"], 1), (True, ["london"], 3)],
)
def test_a_stress_test_agrees_with_the_simulated_paths_that_have_its_shocks(structure, is_global, shocked, horizon):
    portfolio = fitted(structure, is_global)
    sums = pd.DataFrame(portfolio.simulate(horizon, 400_000).sum(1), columns=portfolio.assets)
    sums = sums.rename(columns={"yen": "JPY"})
    scores = (sums[shocked] - sums[shocked].mean()) / sums[shocked].std()
    near = sums[(scores + (2.5 if len(shocked) == 1 else 1.5)).abs().max(axis=1) < 0.1 * len(shocked)]
    profits = np.expm1(near[list(HELD)] / 100) * pd.Series(HELD)
    total = profits.sum(axis=1)

    table = portfolio.stress(near[shocked].mean().to_dict(), values=HELD, horizon=horizon)
    assert table.loc[shocked, "return"].tolist() == near[shocked].mean().tolist()
    assert table.profit.drop("total").sum() == pytest.approx(table.profit["total"])
    errors = (table.profit[list(HELD)] - profits.mean()) / (np.expm1(sums[list(HELD)] / 100) * pd.Series(HELD)).std()
    assert errors.abs().max() < 0.08
    ours = table.loc["total", ["profit", "lower", "upper"]]
    np.testing.assert_allclose(ours, [total.mean(), *total.quantile([0.05, 0.95])], atol=0.17 * total.std())


@pytest.mark.parametrize("structure", ["copula", "factor"])
def test_larger_shocks_move_the_others_more_even_beyond_the_models_range(structure):
    with captured(mute=True) as raised:
        moves = [fitted(structure).stress({"ny": -size}, values=HELD)["return"]["boston"] for size in (2, 5, 20, 40)]
    assert (np.diff(moves) < -1).all()
    assert -40 < moves[-1] < -15
    assert "shock_extrapolated" in [each.code for each in raised]


@pytest.mark.parametrize("structure", ["copula", "factor"])
def test_with_everything_shocked_the_profit_is_certain(structure):
    shocks = {"tokyo": -3.0, "london": -2.0, "boston": -2.5, "ny": -2.0, "jpy": 1.0}
    table = fitted(structure, True).stress(shocks, values=HELD | {"JPY": -2e5}, horizon=2)
    expected = np.expm1(np.array([-2, -2, -2.5, -2, 1]) / 100) @ [*HELD.values(), -2e5]
    np.testing.assert_allclose(table.loc["total", ["profit", "lower", "upper"]], expected)


@pytest.mark.parametrize(
    ("shocks", "words"),
    [
        ({}, "at least one"),
        (-10, "must map"),
        ({"paris": -1}, "name paris"),
        ({"ny": np.nan}, "finite number"),
        ({"ny": "-10%"}, "finite number"),
        ({"USD": -1}, "base currency"),
        ({"yen": -1}, "takes no shock"),
    ],
)
def test_bad_shocks_are_refused(shocks, words):
    with pytest.raises(InputError, match=words):
        fitted("copula", True).stress(shocks, values=HELD)


def test_a_replay_compounds_each_assets_and_currencys_returns_over_both_end_dates():
    start, end = DAYS[100], DAYS[160]
    with captured() as raised:
        table = fitted("factor", True).replay(str(start.date()), end, values=HELD | {"JPY": -2e5})
    returns, yen = PANEL[start:end].sum(), RATES.JPY[end] / RATES.JPY[DAYS[99]]
    profits = pd.Series(HELD) * (np.exp(returns / 100) * [yen, 1, 1, 1] - 1)
    assert (list(table), raised) == (["return", "profit"], [])
    np.testing.assert_allclose(table.loc[list(HELD)], np.c_[returns, profits])
    assert table.profit["total"] == pytest.approx(profits.sum() - 2e5 * (yen - 1))
    shares = fitted().replay(start, end, dict.fromkeys(PANEL, 0.25)).loc["total"]
    assert shares["profit"] == pytest.approx(25 * np.expm1(returns / 100).sum())
    assert shares["return"] == pytest.approx(100 * np.log1p(shares["profit"] / 100))


@pytest.mark.parametrize("structure", ["copula", "factor"])
@pytest.mark.parametrize("lacks", [slice(0, 300), slice(0, 110), slice(90, 140)], ids=["young", "partly", "halted"])
def test_an_asset_with_no_history_is_named_and_follows_the_others(structure, lacks):
    panel = factor_panel(800)
    panel.iloc[100:120] -= [0.8, 1.0, 1.4, 1.1, 0.6]
    name, truth = panel.columns[2], panel.iloc[100:120, 2].sum()
    panel.iloc[lacks, 2] = np.nan
    with captured(mute=True) as raised:
        portfolio = jaxmsm.fit_portfolio(panel, structure=structure, **OPTIONS)
        table = portfolio.replay(panel.index[100], panel.index[119], values={name: 1e6})
    assert [each.arguments["names"] for each in raised if each.code == "replay_estimated"] == [(name,)]
    assert table["return"][name] == pytest.approx(truth, rel=0.35)


def test_an_asset_on_holiday_throughout_is_not_flat():
    day = PANEL.index[PANEL.tokyo.isna()][3]
    with captured(mute=True) as raised:
        assert fitted().replay(day, day, values=HELD).profit["tokyo"] != 0
    assert "replay_estimated" in [each.code for each in raised]


@pytest.mark.parametrize(
    ("start", "end", "words"),
    [
        ("1990-01-01", DAYS[9], "outside"),
        (DAYS[9], "2050-01-01", "outside"),
        (DAYS[9], DAYS[5], "no returns"),
        ("soon", DAYS[9], "a date"),
    ],
)
def test_a_period_that_the_portfolio_lacks_is_refused(start, end, words):
    with pytest.raises(InputError, match=words):
        fitted().replay(start, end, values=HELD)


@pytest.mark.parametrize("structure", ["copula", "factor"])
def test_as_of_knows_only_what_was_known_that_evening(structure):
    rng = np.random.default_rng(0)
    events = pd.DataFrame(
        {"ticker": "ny", "date": DAYS[::37].append(DAYS[[702]]).unique().sort_values(), "timing": "before"}
    )
    events = pd.concat(events.assign(ticker=name) for name in PANEL)
    implied = pd.Series(16 * np.exp(0.03 * rng.standard_normal(len(DAYS)).cumsum()), DAYS)
    fixed = STEADY["fixed"] | {"earnings": 1.5, "earnings_after": 0.0, "implied": 0.8}
    with captured(mute=True):
        data = GLOBAL | {"events": events, "implied": implied[:701]}
        then = jaxmsm.fit_portfolio(PANEL[:701], structure=structure, data=data, **OPTIONS | {"fixed": fixed})
        now = then.update(PANEL[701:], data={"implied": implied})
    for method in ("risk", "contributions"):
        ours, theirs = (
            getattr(each, method)(values=HELD, horizon=3, paths=2**13, as_of=date)
            for each, date in ((now, str(DAYS[700].date())), (then, None))
        )
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def test_as_of_takes_a_weekend_a_pair_and_unborn_assets_that_are_not_held():
    friday = DAYS[DAYS.day_of_week == 4][30]
    with captured(mute=True):
        portfolio = jaxmsm.fit_portfolio({**PANEL, "young": PANEL.ny[400:] + PANEL.boston[400:].shift(3)}, **OPTIONS)
    risk = portfolio.risk(values=HELD, as_of=friday)
    pd.testing.assert_frame_equal(portfolio.risk(values=HELD, as_of=friday + pd.Timedelta(days=2)), risk)
    following = portfolio.conditional_risk(values=HELD).value_at_risk[friday:].iloc[1]
    assert risk.value_at_risk[1] == pytest.approx(following, rel=0.03)
    with pytest.raises(InputError, match="young had no returns by"):
        portfolio.risk(values={"young": 1}, as_of=friday)

    fixed = {"m0_a": 1.5, "m0_b": 1.5, "sigma_a": 1, "sigma_b": 1, "b": 3, "gamma_k": 0.2}
    fixed |= {"rho": 0.7, "arrivals": 0.5, "rho_m": 0.5}
    with captured(mute=True):
        pair = jaxmsm.fit_bivariate(PANEL[["boston", "ny"]][:friday], 2, fixed=fixed)
        later = pair.update(PANEL[["boston", "ny"]][friday:])
    np.testing.assert_allclose(later.risk([1, -1], as_of=friday), pair.risk([1, -1]))


def test_a_month_stands_for_all_its_dates():
    portfolio = fitted()
    by_dates = portfolio.replay("2016-03-01", "2016-03-31", values=HELD)
    pd.testing.assert_frame_equal(portfolio.replay("2016-03", pd.Period("2016-03"), values=HELD), by_dates)
    assert portfolio.risk(values=HELD, as_of="2016-03").equals(portfolio.risk(values=HELD, as_of="2016-03-31"))
    assert portfolio.risk(values=HELD, as_of=str(DAYS[-1].year)).equals(portfolio.risk(values=HELD))


def test_an_asset_that_ended_in_calm_times_keeps_its_beta_in_wild_ones():
    panel = PANEL[["boston", "ny"]].mul(np.where(np.arange(800) < 500, 1, 3), axis=0)
    panel.iloc[700:720] -= 2
    truth = panel.ny[700:720].sum()
    panel.iloc[500:, 1] = np.nan
    with captured(mute=True):
        table = jaxmsm.fit_portfolio(panel, **OPTIONS).replay(DAYS[700], DAYS[719], values={"ny": 1})
    assert table["return"]["ny"] == pytest.approx(truth, rel=0.35)
