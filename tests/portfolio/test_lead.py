"""Markets that close at different hours, on a simulated world whose news arrives around the clock."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from conftest import STEADY, WORLD_CALENDARS, world_panel

import jaxmsm
from jaxmsm.data.trading_days import Exchange
from jaxmsm.errors import captured
from jaxmsm.portfolio.lead import Lead

PANEL = world_panel(1500)
DATA = {"calendar": WORLD_CALENDARS}
LONG, HEDGED = dict.fromkeys(PANEL, 0.25), {"tokyo": 1.0, "london": 0.0, "boston": -1.0, "ny": 0.0}
OPTIONS = STEADY | {"cov_type": None, "units": "percent"}
every_structure = pytest.mark.parametrize("structure", ["copula", "factor"])


@cache
def fitted(structure, stop=1490):
    with captured(mute=True):
        return jaxmsm.fit_portfolio(PANEL[:stop], structure=structure, data=DATA, **OPTIONS)


def sample_ratio(weights):
    """The variance of ten days' sum, over ten times that of one day's."""
    gains = world_panel(40_000, holidays=False) @ pd.Series(weights)
    return gains.rolling(10).sum().var() / gains.var() / 10


@every_structure
def test_correlations_rise_with_the_horizon_to_those_of_the_data(structure):
    truth = world_panel(40_000, holidays=False).rolling(10).sum().corr()
    ten, one = (fitted(structure).correlation(steps).loc["tokyo", "ny"] for steps in (10, 1))
    assert ten == pytest.approx(truth.loc["tokyo", "ny"], abs=0.1)
    assert one < ten - 0.2


@pytest.mark.parametrize("weights", [LONG, HEDGED])
def test_the_variance_of_ten_days_is_that_of_the_data(weights):
    lead, w = Lead.fit(PANEL, [Exchange.of(own) for own in WORLD_CALENDARS.values()]), pd.Series(weights).to_numpy()
    innovations = (PANEL - lead.course(PANEL).means[:-1]).dropna()
    now, later = innovations @ w, innovations @ lead.weights @ lead.slopes.T @ w
    ten = now.var() + 9 * (now + later).var() + later.var()
    assert ten / (now.var() + later.var()) / 10 == pytest.approx(sample_ratio(weights), rel=0.1)
    assert abs(np.log(sample_ratio(weights))) > 0.3
    assert not lead.slopes[2:].any()


@every_structure
@pytest.mark.parametrize("weights", [LONG, HEDGED])
def test_risk_covariance_and_paths_describe_one_distribution(structure, weights):
    portfolio, w = fitted(structure), pd.Series(weights).to_numpy()
    paths = portfolio.simulate(5, 60_000)
    risk = portfolio.risk(weights, 0.025, 5, paths=2**15)
    gains = 100 * np.expm1(paths.cumsum(1) / 100) @ w
    np.testing.assert_allclose(risk.value_at_risk, -np.quantile(gains, 0.025, axis=0), rtol=0.04)
    assert (paths.sum(1) @ w).var() == pytest.approx(w @ portfolio.covariance(5) @ w, rel=0.08)
    assert (paths[:, -1] @ w).var() == pytest.approx(w @ portfolio.covariance(5, cumulative=False) @ w, rel=0.12)
    parts = portfolio.contributions(weights, 0.025, 5, paths=2**15)
    np.testing.assert_allclose(parts.sum(), risk.loc[5])
    np.testing.assert_allclose(portfolio.risk(weights, 0.025, paths=2**15).loc[1], risk.loc[1])


def after(portfolio, *days):
    dates = pd.bdate_range(portfolio.returns.index[-1], periods=len(days) + 1)[1:]
    with captured(mute=True):
        return portfolio.update(pd.DataFrame(days, dates, PANEL.columns))


@every_structure
def test_a_late_fall_in_new_york_is_expected_in_tokyo_and_waits_out_a_holiday(structure):
    def tokyo(*days):
        return after(fitted(structure), *days).simulate(1, 20_000)[:, 0, 0]

    fall, calm, closed = [0.1, 0.1, -3, -3], [0.1, 0.1, 0.1, 0.1], [np.nan, 0.1, 0.1, 0.1]
    assert tokyo(calm, fall).mean() - tokyo(calm, calm).mean() < -1
    assert tokyo(fall, closed).mean() - tokyo(calm, closed).mean() < -0.8
    assert tokyo(calm, closed).var() > 1.1 * tokyo(calm, calm).var()
    # A price that is carried over the holiday says the same.
    stale = tokyo(fall, [0, 0.1, 0.1, 0.1]).mean() - tokyo(calm, [0, 0.1, 0.1, 0.1]).mean()
    assert stale < -0.8


@every_structure
def test_the_order_of_late_and_revised_returns_does_not_matter_and_saving_keeps_all(structure, tmp_path):
    portfolio, new = fitted(structure), PANEL[1490:]
    with captured(mute=True):
        whole = portfolio.update(new)
        messy = portfolio.update(new[:6].assign(ny=np.nan)).update(
            new[3:8].assign(boston=new.boston + 0.2 * (new.index == new.index[4]))
        )
        messy.save(tmp_path / "saved.json")
        messy = jaxmsm.load(tmp_path / "saved.json").update(new)
    for result in (lambda p: p.risk(HEDGED, horizon=2, paths=2**13), lambda p: p.log_scores.to_frame()):
        np.testing.assert_allclose(result(messy), result(whole), rtol=1e-7)


@every_structure
def test_nothing_looks_ahead(structure):
    earlier = fitted(structure)
    with captured(mute=True):
        later = earlier.update(PANEL[1490:])
    date, options = earlier.returns.index[-1], {"horizon": 3, "paths": 2**13}
    np.testing.assert_allclose(later.risk(LONG, as_of=date, **options), earlier.risk(LONG, **options), rtol=1e-6)
    past = later.conditional_risk(LONG).value_at_risk
    assert past.iloc[1490] == pytest.approx(earlier.risk(LONG).value_at_risk[1], rel=0.03)


def test_calendars_raise_the_likelihood_and_without_them_the_lead_is_named():
    with captured(mute=True) as raised:
        plain = jaxmsm.fit_portfolio(PANEL[:1490], **OPTIONS)
    assert "closes_differ" in [message.code for message in raised]
    assert fitted("copula").loglikelihood > plain.loglikelihood + 200
    assert "closes_differ" not in fitted("copula").summary()

    with captured(mute=True):
        one = jaxmsm.fit_portfolio(PANEL[:1490], data={"calendar": WORLD_CALENDARS["ny"]}, **OPTIONS)
    pd.testing.assert_frame_equal(one.risk(LONG), plain.risk(LONG))


@every_structure
def test_an_asset_that_joins_follows_the_lead(structure, tmp_path):
    whole = fitted(structure)
    with captured(mute=True) as raised:
        again = whole.drop("tokyo").add(PANEL.tokyo[:1490], data=DATA)
        again.save(tmp_path / "saved.json")
        again = jaxmsm.load(tmp_path / "saved.json")
    assert again.correlation(10).loc["tokyo", "ny"] == pytest.approx(whole.correlation(10).loc["tokyo", "ny"], abs=0.08)
    assert "close_not_modelled" not in [message.code for message in raised]
    with captured(mute=True) as raised:
        whole.add({"mumbai": PANEL.tokyo[:1490] + PANEL.london[:1490]}, data={"calendar": "15:30 Asia/Kolkata"})
    assert "close_not_modelled" in [message.code for message in raised]


def test_hundreds_of_stocks_share_a_few_slopes_and_forecast_out_of_sample():
    rng, regions = np.random.default_rng(1), np.arange(300) % 3
    indices = world_panel(1200).iloc[:, [0, 1, 3]]
    common = indices.iloc[:, regions] * rng.uniform(0.5, 1.5, 300)
    stocks = (common + 1.5 * rng.standard_normal(common.shape)).set_axis(range(300), axis=1)
    calendars = [Exchange.of(WORLD_CALENDARS[name]) for name in common]
    lead = Lead.fit(stocks[:600], calendars)
    assert lead.slopes.shape == (300, 3)
    left = common.to_numpy()[600:] - lead.course(stocks).means[600:-1]
    shares = np.nanvar(left, 0) / np.nanvar(common[600:], 0)
    assert shares[regions == 0].max() < 0.9
    assert shares[regions == 0].mean() < 0.7


def test_the_slopes_follow_a_lead_that_fades():
    panel = world_panel(3000, holidays=False)
    lead = Lead.fit(panel[:1000], [Exchange.of(own) for own in WORLD_CALENDARS.values()])
    panel.iloc[1000:, 0] = np.random.default_rng(2).standard_normal(2000)
    means = lead.course(panel).means[:, 0]
    assert means[2500:].std() < 0.25 * means[:1000].std()
    np.testing.assert_array_equal(lead.course(panel[:1234]).means, lead.course(panel).means[:1235])


@pytest.mark.parametrize("members", [1, 2, 3, 20])
@pytest.mark.parametrize("jump", [-70.0, 230.0])
def test_one_series_own_jump_is_little_news_and_a_crash_of_all_is_much(members, jump):
    noise = np.random.default_rng(3).standard_normal((len(PANEL), members))
    panel = pd.concat([PANEL.tokyo, pd.DataFrame(PANEL[["ny"]].to_numpy() + 0.5 * noise, PANEL.index)], axis=1)
    lead = Lead.fit(panel, [Exchange.of(WORLD_CALENDARS[name]) for name in ["tokyo"] + ["ny"] * members])

    def expected(*late):
        panel.iloc[-1] = [0.01, *late]
        return lead.course(panel).means[-1, 0]

    calm = expected(*[0.01] * members)
    assert expected(*[-6.0] * members) - calm < -3
    assert abs(expected(jump, *[0.01] * (members - 1)) - calm) < (8 if members == 1 else 3 / members + 0.1)


def test_calendars_the_wrong_way_round_are_flagged():
    swapped = {"tokyo": WORLD_CALENDARS["ny"], "ny": WORLD_CALENDARS["tokyo"]}
    with captured(mute=True) as raised:
        jaxmsm.fit_portfolio(PANEL[["tokyo", "ny"]], data={"calendar": swapped}, **OPTIONS)
    assert ["check those" in str(each) for each in raised if each.code == "closes_differ"] == [True]
