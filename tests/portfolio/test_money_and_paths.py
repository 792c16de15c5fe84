"""What every kind of portfolio gives: losses in money, and joint paths."""

import numpy as np
import pandas as pd
import pytest
from conftest import STEADY, factor_panel

import jaxmsm
from jaxmsm.errors import InputError

PANEL = factor_panel(600).iloc[:, :2]
PAIR = {"m0_a": 1.6, "m0_b": 1.5, "sigma_a": 1.2, "sigma_b": 1.4, "b": 5, "gamma_k": 0.3, "rho": 0.5, "arrivals": 0.6}
VALUES = {"a": 2e6, "b": -5e5}


@pytest.fixture(scope="module", params=["copula", "factor", "pair"])
def portfolio(request):
    if request.param == "pair":
        return jaxmsm.fit_bivariate(PANEL, 2, fixed=PAIR | {"rho_m": 0.9})
    return jaxmsm.fit_portfolio(PANEL / 100, structure=request.param, **STEADY)


def whole(portfolio):
    return 100 if portfolio.units == "percent" else 1


@pytest.mark.slow
def test_money_is_the_capital_times_the_weights_loss(portfolio, tmp_path):
    weights = pd.Series(VALUES) / 4e6
    for method in (portfolio.risk, portfolio.contributions, portfolio.conditional_risk):
        in_money, in_shares = method(values=VALUES).iloc[:, :2], method(weights).iloc[:, :2]
        np.testing.assert_allclose(in_money, in_shares * 4e6 / whole(portfolio), rtol=1e-4)
    pd.testing.assert_frame_equal(
        portfolio.risk(values={"a": 1e6, "Cash": 3, "sold": 0}), portfolio.risk(values=[1e6, 0])
    )

    portfolio.save(tmp_path / "portfolio.json", values=VALUES)
    saved = jaxmsm.load(tmp_path / "portfolio.json")
    assert (saved.values.to_dict(), saved.weights) == (VALUES, None)
    pd.testing.assert_frame_equal(saved.risk(), portfolio.risk(values=VALUES))


@pytest.mark.slow
def test_paths_agree_with_risk_at_every_horizon(portfolio):
    paths = portfolio.simulate(4, 100_000)
    assert paths.shape == (100_000, 4, 2)
    losses = -np.sort(np.expm1(paths.cumsum(1) / whole(portfolio)) @ list(VALUES.values()), 0)[:2500]
    risk = portfolio.risk(values=VALUES, alpha=0.025, horizon=4)
    np.testing.assert_allclose(np.column_stack([losses[-1], losses.mean(0)]), risk, rtol=0.04)
    np.testing.assert_allclose(
        paths[:, -1].std(0), np.diag(portfolio.covariance(4, cumulative=False)) ** 0.5, rtol=0.06
    )
    assert abs(np.corrcoef(paths[:, 2:, 0].T)[0, 1]) < 0.05


def test_paths_follow_their_seed(portfolio):
    first, again, other = (portfolio.simulate(1, 7, seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize(
    ("holdings", "cause"),
    [
        ({"weights": [1, 0], "values": VALUES}, "Both weights and values were given, for a, b"),
        ({"values": VALUES | {"y": 1, "z": -1}}, "name y, z, with no prices"),
        ({"values": {"a": np.inf}}, "value of a must be a finite"),
        ({"values": {"cash": 1e6}}, "Every value is zero"),
        ({}, "Give what is held"),
    ],
)
def test_bad_holdings_name_the_assets_and_the_cause(portfolio, holdings, cause):
    with pytest.raises(InputError, match=cause):
        portfolio.risk(**holdings)
