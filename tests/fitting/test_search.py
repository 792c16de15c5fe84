"""Test that the search's shortcuts reach the same maximum as the full search."""

import numpy as np
import pytest
from conftest import simulated

import jaxmsm
from jaxmsm.fitting import prior, search
from jaxmsm.fitting.procedure import resume
from jaxmsm.results.fit import fitted_of


def objective_of(fit):
    """The log-likelihood, plus the log prior."""
    likelihood, point, _ = resume(fitted_of(fit).estimate, fitted_of(fit).sample)
    return -likelihood.loss(point)


@pytest.mark.slow
@pytest.mark.parametrize(("k", "changes"), [(1, {}), (3, {"nu": 5.0}), (6, {"m0": 1.25, "b": 1.5}), (8, {"b": 9.0})])
def test_one_descent_from_the_prior_finds_the_whole_searchs_maximum(k, changes, monkeypatch):
    returns = simulated(k, 1500, k, **changes)
    quick = jaxmsm.fit(returns, 6, preset="forecast", cov_type=None)
    monkeypatch.setattr(prior, "_PINNED_UP_TO", 0)
    whole = jaxmsm.fit(returns, 6, preset="forecast", cov_type=None)
    assert objective_of(quick) == pytest.approx(objective_of(whole), abs=1e-3)
    assert 3 * quick.evaluations < whole.evaluations


@pytest.mark.parametrize(
    ("length", "k", "terms", "expected"),
    [
        (2000, 6, "default", True),
        (2000, 5, "default", False),
        (12_000, 6, "default", False),
        (2000, 6, {"slowest": (300, 100)}, False),
        (2000, 6, {"slowest": (1e5, 1e4), "fastest": (8, 4), "dispersion": (0.7, 0.05)}, False),
        (2000, 6, {"slowest": (300, 900), "fastest": (8, 4), "dispersion": (0.7, 0.05)}, False),
    ],
)
def test_only_a_narrow_prior_on_few_enough_returns_pins_the_cascade(length, k, terms, expected, monkeypatch):
    def report(likelihood, settings):
        raise StopAsyncIteration(likelihood.has_one_mode)

    monkeypatch.setattr(search, "_search", report)
    with pytest.raises(StopAsyncIteration, match=str(expected)):
        jaxmsm.fit(np.random.default_rng(0).standard_t(4, length), k, prior=terms)


def test_the_sector_filter_has_modes_whatever_the_prior():
    returns = simulated(0, 1500, 6)
    assert jaxmsm.fit(returns, 6, prior="default", method="sector", cov_type=None).evaluations > 40


def test_data_that_overrule_the_prior_get_the_whole_search(monkeypatch):
    returns = simulated(0, 1500, 6)
    quick = jaxmsm.fit(returns, 6, preset="forecast", cov_type=None)
    monkeypatch.setattr(prior, "_CONFLICT_THRESHOLD", -99)
    assert jaxmsm.fit(returns, 6, preset="forecast", cov_type=None).evaluations > 3 * quick.evaluations


@pytest.mark.slow
@pytest.mark.parametrize(("k", "b", "gamma_k"), [(6, 2.2, 0.55), (5, 2.0, 0.1)])
def test_a_long_series_with_no_slow_component_beats_its_true_parameters(k, b, gamma_k):
    """Starts that are placed by the length of the sample would all be far too slow."""
    truth = {"m0": 1.2, "sigma": 1.0, "b": b, "gamma_k": gamma_k}
    returns = simulated(k, 20_000, k, **truth)
    assert jaxmsm.fit(returns, k, cov_type=None).loglikelihood >= jaxmsm.fit(returns, k, fixed=truth).loglikelihood


@pytest.mark.parametrize("gaps", [slice(0), slice(-4000, None)])
@pytest.mark.slow
def test_a_long_series_searched_on_a_part_reaches_the_same_maximum(gaps, monkeypatch):
    """Two of the components are spare, so the modes differ in where those are stuck."""
    returns = simulated(0, 45_000, 2).to_numpy().copy()
    returns[gaps] = np.nan
    whole = jaxmsm.fit(returns, 4)
    monkeypatch.setattr(search, "LONG_FROM", 40_000)
    parts, last_part = [], search._last_part
    monkeypatch.setattr(search, "_last_part", lambda likelihood: parts.append(last_part(likelihood)) or parts[-1])
    assert jaxmsm.fit(returns, 4).loglikelihood > whole.loglikelihood - 0.01
    assert {part.nobs for part in parts} == {8192}
