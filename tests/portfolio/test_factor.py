"""The factor structure."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from conftest import BETAS, ROOT, STEADY, factor_panel
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmsm
from jaxmsm.errors import DataWarning, InputError, captured
from jaxmsm.portfolio import market as factor_density
from jaxmsm.portfolio.copula import normalised
from jaxmsm.portfolio.joint import Extras
from jaxmsm.portfolio.market import Dispersion, Jumps, Market, dispersion_news
from jaxmsm.portfolio.pair import view_of
from jaxmsm.portfolio.result import parts_of

PANEL = factor_panel()
WEIGHTS = {"a": 0.5, "b": 0.4, "c": -0.3, "d": 0.2, "e": 0.0}


def portfolio_of(panel, **options):
    return jaxmsm.fit_portfolio(panel, structure="factor", **STEADY | options)


@pytest.fixture(scope="module")
def portfolio():
    return portfolio_of(PANEL[:-50])


def test_betas_are_recovered_and_correlations_rise_with_the_markets_volatility(portfolio):
    np.testing.assert_allclose(portfolio.betas / portfolio.betas.mean(), BETAS / BETAS.mean(), atol=0.12)
    moves = np.outer(np.resize([1, -1], 10), portfolio.betas)
    quiet, wild = (portfolio.update(size * moves + PANEL[-50:-40].to_numpy() * 0.3) for size in (0.1, 3))
    assert quiet.correlation().loc["a", "b"] + 0.3 < wild.correlation().loc["a", "b"]
    assert portfolio.loglikelihood > jaxmsm.fit_portfolio(PANEL[:-50], **STEADY).loglikelihood


@given(seed=st.integers(0, 99), assets=st.integers(2, 12), gaps=st.floats(0, 0.3), unit=st.sampled_from([0.01, 100]))
def test_the_market_ignores_units_order_and_later_dates(seed, assets, gaps, unit):
    rng = np.random.default_rng(seed)
    table = rng.normal(size=(200, 1)) * rng.normal(0.5, 1, assets) + rng.normal(size=(200, assets))
    table[rng.random(table.shape) < gaps] = np.nan
    index = Market.of(table)
    np.testing.assert_allclose(
        Market.of(unit * table[:, ::-1]).returns(unit * table[:, ::-1]), unit * index.returns(table)
    )
    np.testing.assert_allclose(index.returns(table[:120]), index.returns(table)[:120])


def test_the_market_keeps_its_variance_before_late_assets_start_and_closes_with_most_of_them():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(6000, 1)) * [1, 1, -2, 1, 0.3] + rng.normal(size=(6000, 5))
    table[:3000, 1:3] = table[4000, :4] = np.nan
    returns = Market.of(table).returns(table)
    assert np.std(returns[:3000]) == pytest.approx(np.nanstd(returns[3000:]), rel=0.1)
    assert list(np.flatnonzero(np.isnan(returns))) == [4000]


def test_a_common_scale_is_found_only_where_there_is_one():
    rng = np.random.default_rng(0)
    scores, truth = rng.normal(size=(3000, 20)), 0.5 * np.sin(np.arange(3000) / 10)
    assert Dispersion.fit(stats.norm.cdf(scores)).levels(dispersion_news(stats.norm.cdf(scores))).std() < 0.02
    pits = stats.norm.cdf(scores * np.exp(truth / 2)[:, None])
    assert np.corrcoef(Dispersion.fit(pits).levels(dispersion_news(pits))[:-1], truth)[0, 1] > 0.8


def brute_force(portfolio, count):
    """The next returns, from SciPy's t and each fit's own simulation."""
    distribution, nu = parts_of(portfolio)[0].distribution, portfolio.params.nu
    ranks = stats.t.cdf(
        stats.multivariate_t(shape=normalised(distribution._ending), df=nu).rvs(count, random_state=0), nu
    )
    draws = [
        portfolio.market.simulate(1, count),
        *(fit.simulate(1, count, 1, x=[0.0]) for fit in portfolio.margins.values()),
    ]
    sources = np.column_stack(
        [np.sort(own["h.1"])[(count * rank).astype(int)] for own, rank in zip(draws, ranks.T, strict=True)]
    )
    return np.outer(sources[:, 0], portfolio.betas) + sources[:, 1:] * np.exp(distribution._levels[-1] / 2)


def test_risk_and_contributions_equal_brute_force(portfolio):
    returns = brute_force(portfolio, 300_000)
    gains = 100 * np.expm1(returns / 100) * list(WEIGHTS.values())
    worst = gains[np.argsort(gains.sum(1))[:3000]]
    risk, parts = portfolio.risk(WEIGHTS).loc[1], portfolio.contributions(WEIGHTS)
    np.testing.assert_allclose(risk, [-worst[-1].sum(), -worst.sum(1).mean()], rtol=0.02)
    np.testing.assert_allclose(parts.expected_shortfall, -worst.mean(0), atol=0.02 * risk.expected_shortfall)
    np.testing.assert_allclose(parts.sum(), risk)
    np.testing.assert_allclose(np.diag(portfolio.covariance()), returns.var(0), rtol=0.06)


@pytest.mark.slow
def test_the_joint_density_is_that_of_the_returns_that_risk_draws():
    eve = portfolio_of(PANEL.iloc[:-1, :2])
    distribution, step = parts_of(eve.update(PANEL.iloc[-1:, :2]))[0].distribution, 0.1
    axis = np.arange(-9, 9, step) + step / 2
    grid = np.stack(np.meshgrid(axis, axis), 2).reshape(-1, 2)
    dates, state = np.full(len(grid), len(PANEL) - 1), parts_of(eve)[0].distribution._ending
    margins, states = (
        [distribution.margin(position, dates) for position in range(3)],
        np.broadcast_to(state, (len(grid), 3, 3)),
    )
    logs = factor_density.log_densities(
        distribution.copula, states, margins, np.pad(grid, ((0, 0), (1, 0))), distribution.betas
    )

    masses, returns = np.exp(logs) * step**2, brute_force(eve, 300_000)
    assert masses.sum() == pytest.approx(1, abs=0.003)
    for corner in ([-1, -1], [0.5, -0.5], [-0.5, 2]):
        assert masses[(grid < corner).all(1)].sum() == pytest.approx((returns < corner).all(1).mean(), abs=0.003)
    nearest = np.abs(grid - PANEL.iloc[-1, :2].to_numpy()).sum(1).argmin()
    assert eve.update(PANEL.iloc[-1:, :2]).log_scores.iloc[-1] == pytest.approx(logs[nearest], abs=0.3)


@pytest.mark.slow
def test_updates_never_look_ahead_and_survive_saving(portfolio, tmp_path):
    portfolio.update(PANEL[-50:-1]).save(tmp_path / "portfolio.json", weights=WEIGHTS)
    eve = pickle.loads(pickle.dumps(jaxmsm.load(tmp_path / "portfolio.json")))
    whole, crashed = eve.update(PANEL.iloc[-3:, ::-1]), eve.update(PANEL.iloc[-1] - 8)
    pd.testing.assert_series_equal(whole.log_scores, portfolio.update(PANEL).log_scores, check_freq=False)
    np.testing.assert_allclose(whole.log_scores[:-50], portfolio.log_scores)
    history, other = (each.conditional_risk() for each in (whole, crashed))
    pd.testing.assert_frame_equal(history.iloc[:, :2], other.iloc[:, :2], check_freq=False)
    np.testing.assert_allclose(history.iloc[-1, :2].astype(float), eve.risk().loc[1], rtol=0.025)
    assert 0.003 < history.breach.mean() < 0.02
    np.testing.assert_allclose(portfolio.update(PANEL[-50:].to_numpy()).risk(WEIGHTS), whole.risk())


@pytest.mark.parametrize(("part", "key", "value"), [("market", "weights", [1, 0, 0, 0, 0]), ("dispersion", "decay", 2)])
def test_a_damaged_market_is_refused(portfolio, tmp_path, part, key, value):
    portfolio.save(path := tmp_path / "portfolio.json")
    document = json.loads(path.read_text())
    document["portfolio"][part][key] = value
    path.write_text(json.dumps(document))
    with pytest.raises(InputError, match="damaged"):
        jaxmsm.load(path)


def test_a_saved_portfolio_of_version_3_opens():
    portfolio = jaxmsm.load(ROOT / "tests" / "data" / "factor-version-3.json")
    assert (portfolio.structure, portfolio.values.to_dict()) == ("factor", {"a": 2e6, "b": -5e5, "c": 0})
    assert portfolio.risk().value_at_risk[1] == pytest.approx(44086, rel=0.005)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmsm.errors.DataWarning")
@pytest.mark.parametrize("first", ["a", "abcd"])
@pytest.mark.parametrize("form", [pd.DataFrame, lambda panel: {**panel, "e": panel.e[5:]}])
def test_returns_that_come_late_give_the_same_portfolio(form, first, tmp_path):
    portfolio = portfolio_of(form(PANEL[:-2]))
    on_time, late = portfolio.update(PANEL[-2:]), portfolio.update(PANEL[list(first)][-2:]).update(PANEL[-2:])
    late.save(tmp_path / "portfolio.json")
    np.testing.assert_allclose(jaxmsm.load(tmp_path / "portfolio.json").risk(WEIGHTS), on_time.risk(WEIGHTS))
    assert late.market.nobs == on_time.market.nobs


@pytest.mark.slow
def test_ragged_assets_cash_and_failures(tmp_path):
    days = pd.date_range(PANEL.index[0], PANEL.index[-1])
    coin = pd.Series(np.random.default_rng(0).standard_t(5, len(days)), days)
    panel = {**PANEL, "a": PANEL.a[400:], "b": PANEL.b.drop(PANEL.index[::17]), "coin": coin}
    panel |= {"cash": 0 * coin + 0.01, "new": PANEL.a[-25:], "text": pd.Series(["x"])}
    with pytest.warns(DataWarning, match="new, text could not be fitted"):
        portfolio = portfolio_of({name: own[: -15 if name == "new" else None] for name, own in panel.items()})
    assert portfolio.market.returns.index.equals(PANEL.index)
    assert portfolio.log_scores.notna().all()
    assert portfolio.betas.a / portfolio.betas.c == pytest.approx(BETAS[0] / BETAS[2], rel=0.2)
    history = portfolio.conditional_risk(values={"a": 1, "coin": 1, "cash": 1})
    assert history.value_at_risk.first_valid_index() == PANEL.index[400]
    assert history.breach.mean() < 0.025
    paths = portfolio.simulate(2, 5)
    assert (paths[..., -3] == 0.01).all()
    assert np.isnan(paths).any((0, 1)).tolist() == [name in portfolio.failed for name in portfolio.assets]


def test_a_long_history_of_one_asset_alone_does_not_bend_its_beta():
    panel = PANEL.iloc[:, :3]
    together, ragged = portfolio_of(panel[700:]), portfolio_of({**panel[700:], "a": panel.a})
    np.testing.assert_allclose(ragged.betas, together.betas, rtol=0.1)
    np.testing.assert_allclose(ragged.risk([1, -1, 0]), together.risk([1, -1, 0]), rtol=0.2)
    with pytest.warns(DataWarning, match="No new returns for b, c"):
        alone = portfolio_of(panel[:-20]).update(panel[["a"]])
    with pytest.warns(DataWarning, match="Too few assets"):
        alone.risk([1, 0, 0])


def test_an_asset_that_fails_late_is_no_part_of_the_market():
    implied = pd.DataFrame(
        20 * np.exp(np.random.default_rng(0).normal(0, 0.1, PANEL.shape)), PANEL.index, PANEL.columns
    )
    with pytest.warns(DataWarning, match="e could not be fitted"):
        portfolio = portfolio_of(PANEL, implied=implied.iloc[:, :4])
    assert "implied has no column" in portfolio.failed["e"]
    assert len(parts_of(portfolio)[0].index.weights) == 4
    assert "implied" not in portfolio.market.params


@pytest.mark.slow
def test_each_driver_reaches_the_market_or_the_residuals(tmp_path):
    rng, ahead = np.random.default_rng(1), pd.bdate_range(PANEL.index[0], periods=len(PANEL) + 5)
    panel, meetings, results = PANEL.copy(), ahead[10::30], ahead[20::30]
    panel.loc[PANEL.index.isin(meetings)] += np.outer(rng.normal(0, 3, PANEL.index.isin(meetings).sum()), BETAS)
    panel.loc[PANEL.index.isin(results), "a"] += rng.normal(0, 6, PANEL.index.isin(results).sum())
    events = {"meeting": meetings, "results": dict.fromkeys(PANEL, results[:1]) | {"a": results}}
    data = {
        "implied": pd.Series(20 * np.exp(rng.normal(0, 0.1, len(ahead))), ahead),
        "variance_x": pd.Series(rng.normal(size=len(ahead)), ahead, name="z"),
    }
    portfolio_of(panel[:-9], events=events, **data).save(tmp_path / "portfolio.json")
    portfolio = jaxmsm.load(tmp_path / "portfolio.json").update(panel[-9:], **data)
    assert {"meeting", "implied", "v_z"} <= set(portfolio.market.params.index)
    assert min(portfolio.market.params.meeting, portfolio.margins["a"].params.results) > 1

    with pytest.warns(DataWarning, match="has passed|have moved"):
        portfolio.report(tmp_path / "risk.html", WEIGHTS, data={"events": {"results": {"a": PANEL.index[-2:-1]}}})
    assert "<li>a: In the update to 2004-08-06: The new " in (tmp_path / "risk.html").read_text()

    tomorrow, plain = ahead[[len(PANEL)]], np.diag(portfolio.covariance())
    for kind, news, raised in (("meeting", tomorrow, 5), ("results", {"a": tomorrow}, 1)):
        # A date so soon after the last is taken for that one, moved.
        with captured(mute=True):
            later = view_of(parts_of(portfolio)[0].rescheduled({"events": {kind: news}}), Extras())
        assert (np.diag(later.covariance()) > 1.7 * plain).sum() == raised
        assert later.risk(WEIGHTS).value_at_risk[1] > 1.3 * portfolio.risk(WEIGHTS).value_at_risk[1]


@pytest.mark.slow
def test_the_market_has_a_measure_if_its_assets_do(tmp_path):
    panel = PANEL.iloc[:600, :3]
    measures = (0.3 * panel**2 + (panel**2).rolling(5, 1, True).mean()) * np.random.default_rng(0).lognormal(
        0, 0.5, panel.shape
    )
    portfolio = portfolio_of(panel[:-20], realized=measures * [1, 1e-4, 1])
    portfolio.update(panel, measures * [1, 1e-4, 1]).save(tmp_path / "portfolio.json")
    measure = jaxmsm.load(tmp_path / "portfolio.json").market.realized
    assert measure[-20:].notna().all()
    assert measure.rank().corr(measures.sum(axis=1).rank()) > 0.9
    np.testing.assert_allclose(measure[:-20], portfolio.market.realized)


def test_a_jump_is_restored_from_the_part_that_the_residual_sees():
    """A residual of variance 1 sees 0.8 of a jump of variance 25, and so has 17."""
    jumps = Jumps.of(np.log([[1, 17]]), np.array([0, 0.2]))
    scales = np.sqrt([1, 17]) * jumps.multipliers[0]
    covariance = factor_density.diluted(np.array([[1, 0.3], [0.3, 1]]), jumps.ordinary[0], np.eye(2)) * np.outer(
        scales, scales
    )
    np.testing.assert_allclose(covariance, [[1, 0.3], [0.3, 26]])


@pytest.mark.slow
def test_an_assets_own_jump_keeps_its_size_and_moves_no_other():
    """Though a fifth of it goes into so small a market."""
    panel, dates = PANEL.iloc[:, :3].copy(), PANEL.index[4::10]
    panel.loc[dates, "a"] += np.random.default_rng(0).normal(0, 8, len(dates))
    eve = portfolio_of(panel[: dates[-1]][:-1], events={"results": {"a": dates, "b": dates[:1], "c": dates[:1]}})
    past = eve.update(panel).conditional_risk([1, 0, 0], 0.1)
    assert eve.correlation().a.iloc[1:].abs().max() < 0.15
    assert past.breach[dates].mean() == pytest.approx(0.1, abs=0.05)
    assert past.value_at_risk[dates[-1]] == pytest.approx(eve.risk([1, 0, 0], 0.1).value_at_risk[1], rel=0.02)


@pytest.mark.parametrize(
    ("panel", "cause"),
    [
        (PANEL[["a"]], "needs two assets.*has a"),
        (PANEL[["a"]].assign(b=2 * PANEL.a), "a, b move as one"),
        ({"a": PANEL.a[:500], "b": PANEL.b[500:]}, "a shares 0 dates"),
    ],
)
def test_a_panel_with_no_market_is_refused(panel, cause):
    with pytest.raises(InputError, match=cause):
        portfolio_of(panel)
