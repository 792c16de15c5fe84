import pickle
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxmsm
from jaxmsm.inference.risk import Predictions
from jaxmsm.model.covariates import NO_COVARIATES
from jaxmsm.portfolio.copula import Copula
from jaxmsm.portfolio.margins import Margin
from jaxmsm.portfolio.result import parts_of
from jaxmsm.portfolio.scenarios import Knots

pytestmark = pytest.mark.filterwarnings("ignore::jaxmsm.errors.JaxmsmWarning")

FITTED, WEIGHTS = 1560, [0.7, 0.6, -0.3]
KINDS = [("copula", False), ("factor", True)]


@cache
def panel():
    rng, dates = np.random.default_rng(0), pd.bdate_range("2016-01-04", periods=FITTED + 45)
    sizes = np.exp(0.4 * np.sin(np.arange(len(dates))[:, None] / [40, 55, 70]))
    common = rng.standard_t(6, len(dates))
    values = sizes * (0.7 * common[:, None] + 0.7 * rng.standard_t(6, (len(dates), 3)))
    values[1:, 0] += 0.3 * common[:-1]
    values[[FITTED - 200, FITTED + 20], 0] = np.nan
    return pd.DataFrame(values, dates, ["a", "b", "c"])


@cache
def fitted(structure, has_calendars):
    data = {"calendar": {"a": "15:00 Asia/Tokyo", "b": "16:00 America/New_York", "c": "16:00 America/New_York"}}
    options = {"data": data} if has_calendars else {}
    return jaxmsm.fit_portfolio(panel()[:FITTED], 2, structure=structure, units="percent", **options)


def afresh(portfolio):
    """A pickle holds the parameters and the data, and nothing that was worked out from them."""
    return pickle.loads(pickle.dumps(portfolio))


def figures(portfolio, **options):
    return portfolio.risk(WEIGHTS, horizon=2, paths=2000, **options).to_numpy()


@pytest.mark.parametrize(("structure", "has_calendars"), KINDS)
def test_mornings_with_late_and_revised_returns_end_as_if_those_had_always_been_right(
    structure, has_calendars, tmp_path
):
    returns, portfolio = panel(), fitted(structure, has_calendars)
    assert (parts_of(portfolio)[0].lead is not None) == has_calendars
    wrong = returns.copy()
    wrong.iloc[FITTED + 2, 1] += 1.5
    wrong.iloc[FITTED + 36 : FITTED + 39, 2] = np.nan
    for first, stop in zip([0, 1, 3, 36, 37], [1, 3, 36, 37, 39], strict=True):
        portfolio = portfolio.update(wrong[FITTED + first : FITTED + stop])
        np.testing.assert_allclose(figures(portfolio), figures(afresh(portfolio)), rtol=1e-9)
    for first in (30, 0):
        portfolio = portfolio.update(returns[FITTED + first : FITTED + 45 - first // 10])
        np.testing.assert_allclose(figures(portfolio), figures(afresh(portfolio)), rtol=1e-9)

    right = afresh(fitted(structure, has_calendars).update(returns[FITTED:]))
    portfolio.save(tmp_path / "saved.json")
    for other in (right, jaxmsm.load(tmp_path / "saved.json")):
        np.testing.assert_allclose(figures(portfolio), figures(other), rtol=1e-9)
        np.testing.assert_allclose(portfolio.covariance(2), other.covariance(2), rtol=1e-9)
    copies = parts_of(portfolio)[0].as_loaded(), parts_of(jaxmsm.load(tmp_path / "saved.json"))[0]
    np.testing.assert_array_equal(*(figures(type(portfolio)(each, parts_of(portfolio)[1])) for each in copies))
    for stop in (FITTED + 44, FITTED + 5):
        then = afresh(fitted(structure, has_calendars).update(returns[FITTED:stop]))
        np.testing.assert_allclose(figures(portfolio, as_of=returns.index[stop - 1]), figures(then), rtol=1e-9)


@pytest.mark.parametrize(("structure", "has_calendars"), KINDS)
def test_a_morning_goes_over_few_dates_and_simulates_once(structure, has_calendars, monkeypatch):
    portfolio, lengths, simulations = fitted(structure, has_calendars).update(panel()[FITTED : FITTED + 1]), [], []
    figures(portfolio)

    def counting(owner, name, record):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: (record(given), original(*given))[1])

    counting(Predictions, "of", lambda given: lengths.append(len(given[1])))
    counting(Margin, "cdf", lambda given: lengths.append(len(given[1])))
    counting(Copula, "state_after", lambda given: lengths.append(len(given[1])))
    counting(Margin, "sums", simulations.append)
    later, options = portfolio.update(panel()[FITTED - 3 : FITTED + 2]), {"horizon": 2, "paths": 2000}
    later.risk(WEIGHTS, alpha=[0.01, 0.025], **options)
    later.contributions([1, 0, 1], **options)
    later.stress({"a": -3.0}, WEIGHTS, **options)
    assert len(simulations) == 3 + (structure == "factor")
    figures(later, as_of=panel().index[FITTED])
    assert max(lengths) <= 250


def plain_sums(model, probs, horizon, paths, rng):
    """Simulate a binomial model with plain leverage and a t, from the probabilities of its four states."""
    m, gamma, nu = np.asarray(model.m), np.asarray(model.gamma), float(model.density.nu)
    states, level, sums = np.column_stack(np.divmod(rng.choice(4, paths, p=probs), 2)), 0.0, 0.0
    for _ in range(horizon):
        states = np.where(rng.random(states.shape) < gamma, rng.integers(2, size=states.shape), states)
        shocks = np.sqrt(m[states].prod(1) * (1 - 2 / nu)) * rng.standard_t(nu, paths)
        sums = sums + 0.05 + 1.2 * np.exp(level / 2) * shocks
        level = 0.9 * level - 0.2 * 3 * np.tanh(shocks / 3)
    return sums


@pytest.mark.parametrize(("method", "dtype"), [("exact", np.float32), ("nested", np.float64)])
def test_simulated_sums_have_the_models_distribution_and_err_less_than_independent_paths(method, dtype):
    options = {"mu": 0.05, "nu": 5.0, "leverage": True, "lam": 0.2, "theta": 0.9}
    with jax.enable_x64(True):
        model = jaxmsm.MSM.binomial(2, 1.6, 1.2, 4.0, 0.3, **options)
        state, margin = jaxmsm.initial_state(model, method), Margin(model)
        ahead, paths, levels = NO_COVARIATES, 10_000, np.array([0.01, 0.1, 0.5, 0.9, 0.99])
        runs = np.array([list(margin.sums(state, ahead, 5, paths, seed, dtype))[-1] for seed in range(40)])
        # Beyond the quasi-random steps, the variance is that of other steps.
        long = np.array(list(margin.sums(state, ahead, 40, paths, 0, dtype)))
    truth = plain_sums(model, np.full(4, 0.25), 5, 10**6, np.random.default_rng(0))
    assert stats.ks_2samp(runs.ravel(), truth).pvalue > 0.01
    shares, error = (runs[..., None] < np.quantile(truth, levels)).mean(1), np.sqrt(levels * (1 - levels))
    np.testing.assert_array_less(np.abs(shares.mean(0) - levels), 4 * error / 500)
    assert np.mean(shares.std(0) / (error / np.sqrt(paths))) < 0.9
    np.testing.assert_array_equal(long[4], runs[0])
    np.testing.assert_allclose(np.diff(long[31:], axis=0).var(), np.diff(long[23:32], axis=0).var(), rtol=0.08)


@pytest.mark.parametrize("nu", [2.1, 5.0, 200.0])
def test_the_look_up_of_returns_is_linear_interpolation(nu):
    rng, knots = np.random.default_rng(0), Knots(nu)
    table = rng.exponential(size=(3, knots.count)).cumsum(1)
    draws = np.r_[rng.standard_cauchy(5000), knots.draws, -1e9, 1e9][:, None] * [1, -1, 0.5]
    expected = [np.interp(own, knots.draws, row) for own, row in zip(draws.T, table, strict=True)]
    np.testing.assert_allclose(knots.interpolator(table)(draws).T, expected, rtol=1e-11)
