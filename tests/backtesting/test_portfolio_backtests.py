import numpy as np
import pandas as pd
import pytest
from conftest import STEADY, factor_panel
from scipy import stats

import jaxmsm
from jaxmsm.errors import InputError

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
    expected = np.expm1(PANEL[["a", "b"]] / 100) @ [2e6, -1e6]
    np.testing.assert_allclose(test.forecasts.loc["MSM", "return"], expected[500:].drop(PANEL.index[[550, 620]]))
    assert test.coverage.rate.max() < 0.05
    assert test.notes[0].endswith("has no return: 2.")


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
