"""The time-of-day factor."""

import numpy as np
import pandas as pd
import pytest
from conftest import TRUTH, simulated
from scipy import stats

import jaxmsm
from jaxmsm.errors import DataWarning, InputError

SHAPE = np.array([4, 2, 1.3, 1, 0.8, 0.7, 0.6, 0.6, 0.7, 0.8, 1, 1.3, 1.8])


@pytest.fixture(scope="module")
def market():
    """Half-hourly returns in New York, through both changes of the clock and a half day, and their true factors."""
    days = pd.bdate_range("2021-01-04", "2021-12-17")
    times = pd.DatetimeIndex([day + pd.Timedelta(minutes=600 + 30 * n) for day in days for n in range(13)])
    factors = pd.Series(np.tile(SHAPE, len(days)), times.tz_localize("America/New_York"))
    factors[(times.day_of_week == 0) & (factors == 4)] = 6
    factors = factors[(times.normalize() != "2021-11-26") | (times.hour < 13)]
    return factors * simulated(1, len(factors)).to_numpy(), factors


def evaluated(returns):
    return jaxmsm.fit(returns, k=3, seasonal=True, fixed=TRUTH)


def test_the_factors_are_recovered_in_any_zone(market):
    returns, truth = market
    found = evaluated(returns).seasonal_factor
    errors = np.log(found / truth)[-1300:]
    assert (errors - errors.median()).abs().max() < 0.35
    for index in (returns.index.tz_localize(None), returns.index.tz_convert("UTC"), returns.index.tz_convert(None)):
        np.testing.assert_allclose(evaluated(returns.set_axis(index)).seasonal_factor, found)


def test_it_only_rescales_the_plain_model(market):
    result = evaluated(market[0])
    factor = result.seasonal_factor
    plain = jaxmsm.fit((market[0] / factor).to_numpy(), k=3, fixed=TRUTH)
    np.testing.assert_allclose(result.log_scores + np.log(factor), plain.log_scores, atol=1e-10)
    np.testing.assert_allclose(result.conditional_risk().value_at_risk / factor, plain.conditional_risk().value_at_risk)
    np.testing.assert_allclose(result.smoothed_volatility / factor, plain.smoothed_volatility)
    assert result.loglikelihood == pytest.approx(plain.loglikelihood - np.log(factor).sum())


def test_each_hours_risk_holds_and_without_the_option_it_is_suggested(market):
    breaches = jaxmsm.fit(market[0], k=3, preset="forecast", seasonal=True).conditional_risk(0.05).breach[300:]
    for _, hour in breaches.groupby(breaches.index.hour):
        assert stats.binomtest(int(hour.sum()), len(hour), 0.05).pvalue > 0.05 / 7
    with pytest.warns(DataWarning, match="seasonal=True"):
        jaxmsm.fit(market[0], k=3, fixed=TRUTH)
    assert not jaxmsm.fit(market[0] / market[1], k=3, fixed=TRUTH).notes


@pytest.mark.slow
@pytest.mark.parametrize("origin", [-20, -14, -27])
def test_forecasts_follow_the_coming_hours_and_updates_agree(market, origin, tmp_path):
    returns = market[0].iloc[:-39]
    whole, early = evaluated(returns), evaluated(returns.iloc[: origin + 1])
    forecast = early.forecast(12).variance.iloc[0]
    np.testing.assert_allclose(whole.forecast(12, start=len(returns) + origin).variance.iloc[0], forecast)
    assert forecast.iloc[0] == pytest.approx(whole.conditional_volatility.iloc[origin + 1] ** 2)
    assert np.corrcoef(np.sqrt(forecast), market[1].iloc[:-39].iloc[origin + 1 :][:12])[0, 1] > 0.9
    risk = early.risk(0.05, 12).value_at_risk
    assert risk[1] == pytest.approx(whole.conditional_risk(0.05).value_at_risk.iloc[origin + 1])
    np.testing.assert_allclose(risk / np.sqrt(forecast.cumsum().to_numpy()), 1.6, rtol=0.15)
    early.save(tmp_path / "fit.json")
    later = jaxmsm.load(tmp_path / "fit.json").update(returns.iloc[origin + 1 : -3]).update(returns.iloc[-3:])
    np.testing.assert_allclose(later.forecast(30).variance, whole.forecast(30).variance)
    assert later.loglikelihood == pytest.approx(whole.loglikelihood)


def test_a_backtest_does_not_look_ahead(market):
    def forecasts(returns):
        plan = {"window": 2000, "refit_every": 700, "horizons": (1, 20), "baselines": []}
        return jaxmsm.backtest(returns, k=3, seasonal=True, **plan).forecasts.drop(columns=["return", "log_score"])

    before, after = forecasts(market[0]), forecasts(market[0].mask(np.arange(len(market[0])) == 2300, -30))
    pd.testing.assert_frame_equal(before.iloc[:301], after.iloc[:301], check_exact=True)
    assert (after.iloc[301] > before.iloc[301]).all()


def test_returns_without_times_are_refused(market, returns):
    for series, cause in ((returns, "intraday"), (market[0].to_numpy(), "time of every return")):
        with pytest.raises(InputError, match=cause):
            evaluated(series)
    with pytest.raises(InputError, match="time of every return"):
        evaluated(market[0]).update([0.1])
