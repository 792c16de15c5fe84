import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import STEADY, factor_panel
from scipy import stats

import jaxmsm
from jaxmsm.backtesting.portfolio_baselines import DCC
from jaxmsm.errors import InputError, JaxmsmWarning
from jaxmsm.portfolio.scenarios import Exposure

PANEL = factor_panel(700).iloc[:, :3]
WEIGHTS = {"a": 0.7, "b": 0.5, "c": -0.4}


def backtest(panel, **changes):
    return jaxmsm.backtest(panel, **{"weights": WEIGHTS, "window": 400, "refit_every": 200} | STEADY | changes)


@pytest.fixture(scope="module")
def test():
    return backtest(PANEL, structure="factor")


def test_each_forecast_is_that_of_its_own_model(test, tmp_path):
    gains = 100 * np.expm1(PANEL / 100) @ pd.Series(WEIGHTS)
    limits = test.forecasts.value_at_risk.unstack("model")
    np.testing.assert_allclose(test.forecasts.loc["MSM", "return"], gains[400:])
    portfolio = jaxmsm.fit_portfolio(PANEL[:600], structure="factor", **STEADY).update(PANEL[600:])
    np.testing.assert_allclose(limits.MSM[200:], portfolio.conditional_risk(WEIGHTS).value_at_risk[600:], rtol=1e-5)
    assert limits.HS.iloc[-1] == pytest.approx(-np.quantile(gains[-251:-1], 0.01, method="hazen"))
    variances = (gains**2).ewm(alpha=0.06, adjust=False).mean().shift()[400:]
    np.testing.assert_allclose(limits.EWMA, stats.norm.isf(0.01) * variances**0.5, rtol=1e-6)
    assert 0.7 < (limits.DCC / limits.MSM).median() < 1.4

    assert list(test.scores.index) == ["MSM", "HS", "EWMA", "DCC"]
    np.testing.assert_allclose(test.risk_tests.statistic.xs("fz0", level="test"), test.scores.fz0)
    assert "acerbi_szekely" in test.summary()
    assert len(test.plot(tmp_path / "test.png").axes) == 2


def test_nothing_looks_ahead(test):
    crashed = backtest(PANEL.mask(np.arange(700)[:, None] + np.zeros((1, 3)) >= 600, 3 * PANEL - 1), structure="factor")
    before, after = (each.forecasts.expected_shortfall.unstack("model") for each in (test, crashed))
    np.testing.assert_allclose(after[:201], before[:201], rtol=1e-6)
    assert (after.iloc[-1] > 1.2 * before.iloc[-1]).all()


def test_money_cash_and_own_calendars():
    ragged = {"a": PANEL.a[100:], "b": PANEL.b.drop(PANEL.index[[550, 620]]), "c": PANEL.c, "cash": 0 * PANEL.c}
    test = backtest(ragged, weights=None, values={"a": 2e6, "b": -1e6, "cash": 5e5}, baselines=["HS"])
    expected = np.expm1(pd.DataFrame(ragged)[["a", "b"]].fillna(0) / 100) @ [2e6, -1e6]
    np.testing.assert_allclose(test.forecasts.loc["MSM", "return"], expected[500:])
    assert test.coverage.rate.max() < 0.05
    assert test.notes[0].endswith("no gain and no risk: 2.")


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["copula", "factor"])
def test_a_holiday_has_the_gain_and_the_risk_of_the_open_assets(structure):
    holidays = PANEL.index[[50, 450, 451, 600, 699]]
    panel = {"a": PANEL.a, "b": PANEL.b.drop(holidays), "c": PANEL.c}
    test, others = (
        backtest(panel, weights=WEIGHTS | {"b": b}, structure=structure, window=window, refit_every=1000).forecasts
        for b, window in ((0.5, 399), (0.0, 400))
    )
    gains = 100 * np.expm1(pd.DataFrame(panel).fillna(0) / 100) @ pd.Series(WEIGHTS)
    np.testing.assert_allclose(test.loc["MSM", "return"], gains[400:])
    limits, expected = (each.value_at_risk.unstack("model").loc[holidays[1:]] for each in (test, others))
    np.testing.assert_allclose(limits[["HS", "EWMA"]], expected[["HS", "EWMA"]])
    # Each of the two is simulated, with draws of its own.
    np.testing.assert_allclose(limits.MSM, expected.MSM, rtol=0.04)

    crashed = {name: own.mask(own.index >= holidays[1], 3 * own - 1) for name, own in panel.items()}
    later = backtest(crashed, structure=structure, window=399, refit_every=1000).forecasts
    before, after = (each.value_at_risk.unstack("model")[: holidays[1]] for each in (test, later))
    np.testing.assert_allclose(after, before, rtol=1e-6)


def test_dcc_gives_a_closed_asset_no_risk():
    table, holidays = PANEL.to_numpy().copy(), np.array([650, 651, 699])
    table[holidays, 1] = np.nan
    model, levels = DCC.fit(table, 640), np.array([0.01])
    held, left_out = (model.tails(640, Exposure(np.array([0.7, b, -0.4]), np.zeros(3), 100), levels) for b in (0.5, 0))
    np.testing.assert_allclose(held[holidays - 640], left_out[holidays - 640])
    assert (held[12:59] != left_out[12:59]).all()


def test_a_weekends_moves_are_scored_and_do_not_dilute_the_weekdays():
    coin = PANEL.b.set_axis(pd.date_range("2000-01-03", periods=700))
    panel = pd.DataFrame({"a": PANEL.a[: coin.index[-1]], "coin": coin})
    test = backtest(panel, weights=[0.9, 0.1], window=300, refit_every=1000, baselines=["HS"]).forecasts.loc["HS"]
    gains = 100 * np.expm1(panel.fillna(0) / 100) @ [0.9, 0.1]
    np.testing.assert_allclose(test["return"], gains[420:])
    for date, past in ((-1, 10 * np.expm1(coin / 100)), (-3, gains[gains.index.day_of_week < 5])):
        scenarios = past[past.index < test.index[date]][-250:]
        assert test.value_at_risk.iloc[date] == pytest.approx(-np.quantile(scenarios, 0.01, method="hazen"))


@pytest.mark.slow
@pytest.mark.parametrize("structure", ["copula", "factor"])
@pytest.mark.parametrize("span", [slice(620, None), slice(397, None), slice(150)])
def test_an_asset_with_no_returns_in_a_window_does_not_stop_it(structure, span):
    implied = 16 * np.sqrt((PANEL.a**2).ewm(span=30).mean() + 1)
    options = {"weights": None, "values": {"a": 1, "b": 1}, "implied": implied, "baselines": [], "scheme": "rolling"}
    with warnings.catch_warnings(action="ignore", category=JaxmsmWarning):
        test = backtest({**PANEL, "c": PANEL.c[span]}, structure=structure, **options)
    assert test.failures.empty
    assert test.forecasts.value_at_risk.count() == 300


@pytest.mark.parametrize(
    ("panel", "changes", "cause"),
    [
        ({**PANEL, "b": PANEL.b[-90:]}, {"window": None}, "too little common history.*90 dates.*b has 90 returns"),
        ({**PANEL, "a": PANEL.a[:300], "b": PANEL.b[300:]}, {}, "0 dates.*a has 300 returns.*b has 400"),
        (PANEL, {"values": WEIGHTS}, "Both weights and values were given, for a, b, c"),
        (PANEL, {"weights": None}, "give its weights or values"),
        (PANEL, {"weights": WEIGHTS | {"z": 1}}, "name z, with no prices"),
        (PANEL, {"horizons": [5]}, "one step ahead"),
        (PANEL, {"baselines": ["GARCH"]}, "HS, EWMA, DCC"),
        (PANEL, {"structure": "pca"}, "copula, factor"),
        (PANEL, {"dist": "cauchy"}, "^dist must be"),
        (PANEL.a, {"weights": None, "structure": "factor"}, "is a portfolio's"),
    ],
)
def test_what_cannot_be_backtested_is_refused_by_name(panel, changes, cause):
    with pytest.raises(InputError, match=cause):
        backtest(panel, **changes)
