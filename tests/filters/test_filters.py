"""Test the filters and smoothers against enumeration, the dense filter and the reference values."""

import jax
import numpy as np
import oracles
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmsm
from jaxmsm import MSM
from jaxmsm.errors import ApproximationWarning, InputError
from jaxmsm.filters.choice import choose_filter
from jaxmsm.filters.levels import sector_index, sectors

pytestmark = pytest.mark.usefixtures("x64")
RETURNS = np.random.default_rng(0).standard_t(4, 300)
THREE = {"m": [0.5, 1.0, 1.7], "probs": [0.3, 0.45, 0.25], "sigma": 1.1}


@pytest.mark.parametrize(
    ("method", "gamma"),
    [
        ("exact", [0.6, 0.1]),
        ("dense", [0.1, 0.6]),
        ("nested", [0.6, 0.1]),
        ("grouped", [0.3, 0.3]),
        ("sector", [0.3]),
        ("nested+3", [0.6, 0.1]),
    ],
)
@pytest.mark.fallback
def test_likelihood_and_smoothing_match_path_enumeration(method, gamma):
    model = MSM.from_rates(gamma, **THREE, mu=[0.1, 0.0, -0.2, 0.3])
    returns = np.array([0.4, np.nan, -2.5, 0.1])
    loglik, posteriors = oracles.enumerate_paths(model, returns)
    smoothed = jaxmsm.smooth(model, returns, method)
    assert jaxmsm.loglik(model, returns, method) == pytest.approx(loglik, abs=1e-12)
    np.testing.assert_allclose(smoothed.marginals, oracles.marginals_of(model, posteriors), atol=1e-12)
    np.testing.assert_allclose(smoothed.variance, posteriors @ oracles.chain(model)[2], rtol=1e-12)
    assert (smoothed.method, smoothed.is_exact) == (method, True)


@pytest.mark.parametrize(
    ("method", "gamma"),
    [
        ("exact", [0.5, 0.01, 0.9, 0.1]),
        ("grouped", [0.5, 0.02, 0.5, 0.02, 0.02]),
        ("nested", [0.05] * 5),
        ("nested+2", [0.5, 0.01, 0.9, 0.1]),
    ],
)
@pytest.mark.fallback
def test_per_step_results_match_the_dense_filter(method, gamma):
    model = MSM.from_rates(gamma, **THREE)
    scores, posteriors = oracles.dense_filter(model, oracles.densities(model, RETURNS))
    stationary, matrix, variances = oracles.chain(model)
    states = oracles.states_of(model)
    result = jaxmsm.filter(model, RETURNS, method)
    in_sector = (np.eye(3)[states].sum(1)[:, None] == result.sectors).all(-1)
    predicted = np.vstack([stationary, posteriors[:-1] @ matrix])
    np.testing.assert_allclose(result.loglik, scores, atol=1e-11)
    np.testing.assert_allclose(result.marginals, oracles.marginals_of(model, posteriors), atol=1e-11)
    np.testing.assert_allclose(result.sector_law, posteriors @ in_sector, atol=1e-11)
    np.testing.assert_allclose(result.predicted_sector_law, predicted @ in_sector, atol=1e-11)
    np.testing.assert_allclose(result.variance, predicted @ variances, rtol=1e-11)
    np.testing.assert_allclose(result.filtered_variance, posteriors @ variances, rtol=1e-11)
    modes = np.ravel_multi_index(np.asarray(result.modal_state).T, (3,) * model.k)
    np.testing.assert_allclose(posteriors[np.arange(len(posteriors)), modes], posteriors.max(1), rtol=1e-9)


@given(m0=st.floats(1.01, 1.95), sigma=st.floats(0.2, 5), gamma=st.floats(1e-4, 1))
def test_nested_is_exact_at_equal_rates(m0, sigma, gamma):
    model = MSM.binomial(12, m0, sigma, 1.0, gamma)
    truth = jaxmsm.loglik(model, RETURNS, "grouped")
    assert jaxmsm.loglik(model, RETURNS, "nested") == pytest.approx(float(truth), abs=1e-8)
    assert jaxmsm.loglik(model, RETURNS, "exact") == pytest.approx(float(truth), abs=1e-8)


@given(order=st.permutations(range(4)), method=st.sampled_from(["sector", "nested"]), scale=st.floats(1e-6, 1e6))
def test_component_order_and_units_do_not_matter(order, method, scale):
    gamma = np.array([0.01, 0.1, 0.4, 0.9])
    plain = jaxmsm.loglik(MSM.from_rates(gamma, [1.5, 0.5]), RETURNS, method)
    moved = jaxmsm.loglik(MSM.from_rates(gamma[order], [0.5, 1.5], sigma=scale), scale * RETURNS, method)
    assert moved + len(RETURNS) * np.log(scale) == pytest.approx(float(plain), abs=1e-8)


@pytest.mark.parametrize("shape", [THREE, {"m": [1.3, 0.7]}])
def test_sector_is_the_papers_recursion_where_that_is_stable(shape):
    model = MSM.from_rates([0.3, 0.4, 0.6, 0.8], **shape)
    loglik, q, left_out = oracles.division_recursion(model, RETURNS[:40])
    result = jaxmsm.filter(model, RETURNS[:40], "sector")
    heads = [tuple(n[:-1]) for n in result.sectors]
    assert not result.is_exact
    assert result.loglik.sum() == pytest.approx(loglik, abs=1e-9)
    np.testing.assert_allclose(result.predicted_sector_law[-1], [q[n] for n in heads], atol=1e-10)
    np.testing.assert_allclose(result.leave_one_out(-1), [[Q[n] for n in heads if n in Q] for Q in left_out], atol=1e-9)


def test_smoothing_ignores_padding_and_nested_stays_close_to_exact():
    model = MSM.binomial(5, 1.5, 1.0, 3.0, 0.5)
    padded = np.pad(RETURNS, (7, 300), constant_values=np.nan)
    nested = jaxmsm.smooth(model, RETURNS, "nested").marginals
    np.testing.assert_allclose(jaxmsm.smooth(model, padded, "nested").marginals[7:307], nested, atol=1e-10)
    np.testing.assert_allclose(nested, jaxmsm.smooth(model, RETURNS, "exact").marginals, atol=0.03)


def test_exact_agrees_with_grouped_beyond_the_reach_of_dense():
    model = MSM.from_rates([0.01] * 8 + [0.3] * 7, [1.3, 0.7])
    truth = float(jaxmsm.loglik(model, RETURNS, "grouped"))
    assert jaxmsm.loglik(model, RETURNS, "exact") == pytest.approx(truth, abs=1e-9)


@pytest.mark.slow
def test_particle_filter_brackets_the_truth_and_is_seeded():
    model = MSM.binomial(4, 1.5, 1.2, 3.0, 0.5, lam=0.1, theta=0.8, leverage=True)
    returns = np.where(np.arange(300) % 9, RETURNS, np.nan)
    estimate = jaxmsm.particle_loglik(model, returns, 1, particles=1000, runs=12)
    assert 0 < estimate.std_err < 0.2
    assert abs(estimate.loglik - jaxmsm.loglik(model, returns)) < 4 * estimate.std_err
    assert jaxmsm.particle_loglik(model, returns, jax.random.key(1), particles=1000, runs=12).loglik == estimate.loglik


@given(k=st.integers(0, 9), D=st.integers(2, 5))
def test_occupation_table_lists_each_sector_once_and_nests(k, D):
    table = sectors(k, D)
    assert (table.sum(1) == k).all()
    np.testing.assert_array_equal(sector_index(table), np.arange(len(table)))
    np.testing.assert_array_equal(sectors(k + 1, D)[: len(table), :-1], table[:, :-1])


def test_auto_prefers_accuracy_and_announces_sector():
    assert [choose_filter("auto", k, 2).name for k in (1, 13, 14, 40)] == ["exact", "exact", "nested", "nested"]
    with pytest.warns(ApproximationWarning, match="least accurate"):
        assert choose_filter("auto", 40, 4).name == "sector"


@pytest.mark.parametrize(
    ("method", "k", "D"), [("exact", 40, 2), ("dense", 13, 2), ("nested", 40, 4), ("auto", 200, 16)]
)
def test_too_large_is_refused_before_allocating(method, k, D):
    model = MSM.multinomial(k, np.linspace(0.5, 1.5, D), gamma_k=0.5)
    with pytest.raises(InputError, match=r"too large.*Lower k"):
        jaxmsm.loglik(model, RETURNS, method)


@pytest.mark.parametrize(
    ("returns", "cause"),
    [([], "empty"), ([1.0, np.inf], "infinite"), ([[1.0], [2.0]], "flat list"), (["a"], "numeric")],
)
def test_bad_returns_name_the_cause(returns, cause):
    with pytest.raises(InputError, match=cause):
        jaxmsm.loglik(MSM.binomial(2, 1.4, 1.0, 2.0, 0.5), returns)


def test_grouped_never_runs_on_rates_that_are_not_tied():
    run = jax.jit(lambda gamma: jaxmsm.loglik(MSM.from_rates(gamma, [1.4, 0.6], groups=[2]), RETURNS, "grouped"))
    assert np.isfinite(run(np.array([0.2, 0.2])))
    assert np.isnan(run(np.array([0.2, 0.3])))
    with pytest.raises(InputError, match="which rates are equal"):
        jax.jit(lambda b: jaxmsm.loglik(MSM.binomial(2, 1.4, 1.0, b, 0.5), RETURNS, "grouped"))(1.0)


@pytest.mark.parametrize("method", ["exact", "sector", "nested"])
@pytest.mark.parametrize("family", ["binomial", "multinomial"])
@pytest.mark.fallback
@pytest.mark.slow
def test_reference_values(shared, reference_series, family, method):
    table = pd.read_csv(shared / "reference" / f"loglik_{family}.csv")
    for row in table[table.k < 20].itertuples() if method == "exact" else table.itertuples():
        returns = reference_series[row.series].to_numpy()
        if family == "binomial":
            model = MSM.binomial(row.k, row.m0, row.sigma, row.b, row.gamma_k)
            # Trailing gaps change nothing, and one length saves compiling for each series.
            returns = np.pad(returns, (0, 7400 - len(returns)), constant_values=np.nan)
        else:
            m, probs = (np.array(text.split(), float) for text in (row.m, row.probs))
            model, returns = (MSM.multinomial(row.k, m, probs, row.sigma, row.b, row.gamma_k), returns[: row.first_n])
        assert jaxmsm.loglik(model, returns, method) == pytest.approx(getattr(row, method), abs=1e-5), row


@pytest.mark.parametrize(("k", "r"), [(6, 0), (6, 2), (13, 1)])
@pytest.mark.fallback
def test_nested_plus_r_is_the_exact_filter_projected_after_each_prediction(k, r):
    model, returns = MSM.binomial(k, 1.5, 1.0, 1.6, 0.7), RETURNS[:25]
    states, belief, total = oracles.states_of(model), np.full(2**k, 0.5**k), 0
    variances = np.asarray(model.m)[states].prod(1)
    for x in returns:
        for rate in np.asarray(model.gamma):
            belief = (belief.reshape(2, -1).T @ ((1 - rate) * np.eye(2) + rate / 2)).ravel()
        projected = 1
        for level in range(k):
            first = max(level - r, 0)
            node = states[:, first:level] @ 2 ** np.arange(level - first) * k + states[:, :first].sum(1)
            branch = 2 * node + states[:, level]
            projected = projected * np.bincount(branch, belief)[branch] / np.bincount(node, belief)[node]
        belief = projected * np.exp(-(x**2) / (2 * variances)) / np.sqrt(2 * np.pi * variances)
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
    assert jaxmsm.loglik(model, returns, f"nested+{r}") == pytest.approx(total, abs=1e-10)


@pytest.mark.parametrize(
    ("method", "cause"),
    [("nested+r", "as a number"), ("nested+-1", "one of"), ("exact+1", "one of"), ("nested+25", "too large")],
)
def test_a_bad_depth_is_refused(method, cause):
    with pytest.raises(InputError, match=cause):
        choose_filter(method, 40, 2)
