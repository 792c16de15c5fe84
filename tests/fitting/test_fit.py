import subprocess
import sys

import jax
import numpy as np
import optax
import oracles
import pandas as pd
import pytest
from conftest import TRUTH, evaluated, simulated
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxmsm
from jaxmsm import MSM, errors
from jaxmsm.fitting import structure as coordinates
from jaxmsm.fitting.structure import Structure
from jaxmsm.model.densities import StudentT
from jaxmsm.model.leverage import Leverage
from jaxmsm.terms.registry import Terms


@pytest.mark.fallback
def test_fit_is_a_maximum_near_the_truth(fitted, returns, x64):
    assert fitted.status == "converged"
    assert list(fitted.params.index) == ["m0", "sigma", "b", "gamma_k"]
    assert ((fitted.params - pd.Series(TRUTH)).abs() < 4 * fitted.std_err).all()
    scores = oracles.dense_filter(fitted.model, oracles.densities(fitted.model, returns))[0]
    assert fitted.loglikelihood == pytest.approx(scores.sum(), abs=1e-8)
    assert fitted.aic == pytest.approx(8 - 2 * scores.sum())
    assert fitted.bic == pytest.approx(4 * np.log(1500) - 2 * scores.sum())
    assert fitted.path.iloc[-1].to_dict() == {**fitted.params, "loglikelihood": fitted.loglikelihood}
    assert f"{fitted.loglikelihood:.3f}" in fitted.summary()


@pytest.mark.parametrize("cov_type", ["classic", "robust", "hac"])
def test_standard_errors_match_finite_differences(returns, cov_type, x64):
    result = jaxmsm.fit(returns, k=3, cov_type=cov_type)
    steps = jax.jit(lambda p: jaxmsm.filter(MSM.binomial(3, *p), returns).loglik)
    point = result.params.to_numpy()
    scores = oracles.finite_differences(steps, point).T
    bread = np.linalg.inv(
        -oracles.finite_differences(lambda p: oracles.finite_differences(steps, p).sum(1), point, 1e-4)
    )
    distance = np.abs(np.subtract.outer(np.arange(1500), np.arange(1500)))
    filter = np.maximum(1 - distance / 8, 0) if cov_type == "hac" else np.eye(1500)
    expected = bread if cov_type == "classic" else bread @ scores.T @ filter @ scores @ bread
    np.testing.assert_allclose(result.std_err, np.sqrt(np.diag(expected)), rtol=5e-3)
    np.testing.assert_allclose(result.conf_int().upper - result.params, 1.959964 * result.std_err, rtol=1e-6)


@pytest.mark.slow
def test_standard_errors_match_autodiff(x64):
    returns = simulated(3, 2000, k=2, nu=7.0, mu=0.1).to_numpy()
    result = jaxmsm.fit(returns, k=2, dist="t", mean="constant", cov_type="classic")
    hessian = jax.jit(jax.hessian(lambda p: -jaxmsm.loglik(MSM.binomial(2, *p[:4], mu=p[4], nu=p[5]), returns)))
    expected = np.sqrt(np.diag(np.linalg.inv(hessian(result.params.to_numpy()))))
    np.testing.assert_allclose(result.std_err, expected, rtol=1e-4)


@pytest.mark.parametrize("scale", [1e-4, 100])
def test_units_only_scale_sigma(fitted, returns, scale):
    scaled = jaxmsm.fit(returns * scale, k=3)
    np.testing.assert_allclose(scaled.params, fitted.params * [1, scale, 1, 1], rtol=1e-6)
    np.testing.assert_allclose(scaled.std_err, fitted.std_err * [1, scale, 1, 1], rtol=1e-5)


@pytest.mark.fallback
def test_a_second_fit_compiles_nothing_and_runs_repeat(fitted, returns):
    compiled = []

    def listener(event, *_, **__):
        compiled.append(event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    again = jaxmsm.fit(returns, k=3)
    jaxmsm.fit(returns.iloc[:1111] * 3, k=3)
    assert not any(compiled)
    jax.jit(lambda x: x + 1)(1)
    jax.monitoring.unregister_event_duration_listener(listener)
    assert any(compiled)
    assert again.params.equals(fitted.params)


@pytest.mark.parametrize("optimizer", ["adam", "nelder-mead", "grid", optax.lbfgs()])
def test_every_optimiser_reaches_the_maximum(fitted, returns, optimizer):
    result = jaxmsm.fit(returns, k=3, optimizer=optimizer, starts=None if isinstance(optimizer, str) else TRUTH)
    assert result.status == "converged"
    assert result.loglikelihood == pytest.approx(fitted.loglikelihood, abs=0.01)
    assert result.evaluations >= len(result.path) - 2 > 0


@pytest.mark.parametrize("optimizer", ["lbfgs", "adam", "nelder-mead", "grid"])
def test_stopping_early_is_not_called_converged(returns, optimizer):
    with pytest.warns(errors.ConvergenceWarning, match="iteration limit"):
        result = jaxmsm.fit(returns, k=3, optimizer=optimizer, max_iterations=1, starts={"m0": 1.1, "b": 40})
    assert result.status == "max_iterations"


def test_three_parameter_fit(returns, x64):
    result = jaxmsm.fit(returns, k=3, method="sector", fixed={"gamma_1": 1 / 1500})
    assert result.params.equals(jaxmsm.fit(returns, k=3, method="sector", fixed={"gamma_1": "1/T"}).params)
    np.testing.assert_allclose(np.asarray(result.model.gamma)[[0, -1]], [1 / 1500, result.params["gamma_k"]])
    assert result.aic == pytest.approx(6 - 2 * result.loglikelihood)
    assert result.std_err.isna().tolist() == [False] * 4 + [True]
    assert (result.method, result.is_exact) == ("sector", False)


def test_fixing_everything_evaluates(returns, x64):
    result = jaxmsm.fit(returns.iloc[:5], k=3, fixed=TRUTH)
    assert result.status == "evaluated"
    assert result.params.to_dict() == TRUTH
    assert result.loglikelihood == pytest.approx(float(jaxmsm.loglik(MSM.binomial(3, **TRUTH), returns.iloc[:5])))


def test_multinomial_fit_has_ordered_multipliers_of_mean_one(x64):
    truth = MSM.multinomial(2, [0.3, 0.8, 3.0], [0.35, 0.494, 0.156], 1.0, 6.0, 0.15, mu=0.2)
    returns = np.asarray(jaxmsm.simulate(truth, 4, 6000).returns)
    result = jaxmsm.fit(returns, k=2, D=3, probs="free", mean="constant")
    assert result.status == "converged"
    assert result.loglikelihood > jaxmsm.loglik(truth, returns)
    assert result.model.probs @ result.model.m == pytest.approx(1)
    assert (np.diff(result.model.m) > 0).all()
    assert abs(result.params["mu"] - 0.2) < 3 * result.std_err["mu"]


def test_student_t_and_leverage_are_recovered():
    extras = {"nu": 6.0, "lam": 0.15, "theta": 0.9}
    result = jaxmsm.fit(simulated(1, 6000, k=2, gamma_k=0.03, **extras), k=2, dist="t", leverage=True)
    assert result.status == "converged"
    assert ((result.params - pd.Series(extras)).dropna().abs() < 3.5 * result.std_err[sorted(extras)]).all()


@given(seed=st.integers(0, 999), fixed=st.sets(st.sampled_from(["m2", "p1", "b", "sigma"])))
def test_coordinates_round_trip(seed, fixed):
    spec = Structure(4, 3, False, "constant", StudentT, Terms([Leverage.at_start()]), frozenset(fixed))
    point = np.random.default_rng(seed).uniform(0.05, 0.45, len(spec.coordinates))
    with jax.enable_x64(True):
        params = {name: float(x) for name, x in coordinates.decode(spec, point, dict.fromkeys(fixed, 0.4)).items()}
    assert sum(params[f"m{j}"] * params[f"p{j}"] for j in (1, 2, 3)) == pytest.approx(1)
    np.testing.assert_allclose(coordinates.encode(spec, params), point, atol=1e-10)


def test_unidentified_parameters_get_nan_and_a_note(returns):
    single = jaxmsm.fit(returns, k=1)
    assert single.std_err.isna().tolist() == [False, False, True, False]
    assert "b is not identified" in single.summary()
    noise = jaxmsm.fit(np.random.default_rng(0).normal(size=2000), k=3)
    assert noise.std_err[["m0", "b", "gamma_k"]].isna().all()
    assert np.isfinite(noise.params).all()
    assert "switching parameters are not identified" in " ".join(noise.notes)


def test_many_zeros_are_censored_unless_told_otherwise():
    coarse = (simulated(2, 2500) / 0.8).round() * 0.8
    with pytest.warns(errors.ZeroReturnsWarning, match="censored"):
        result = jaxmsm.fit(coarse, k=3)
    assert (result.status, result.zeros) == ("converged", "censor")
    assert result.params["m0"] == pytest.approx(TRUTH["m0"], abs=0.1)
    with pytest.warns(errors.ZeroReturnsWarning, match="without an ordinary maximum"):
        assert jaxmsm.fit(coarse, k=3, zeros="keep").status == "unbounded"
    assert jaxmsm.fit(coarse, k=3, zeros="missing").nobs == (coarse != 0).sum()


def test_a_few_zeros_are_kept(returns):
    assert jaxmsm.fit(returns.round(2), k=3).zeros == "keep"


@pytest.mark.filterwarnings("ignore::jaxmsm.errors.ConvergenceWarning")
def test_suspect_input_gets_a_named_warning(returns):
    with pytest.warns(errors.PriceLevelWarning):
        jaxmsm.fit(100 * np.exp(returns.cumsum() / 100), k=3)
    with pytest.warns(errors.ShortSampleWarning):
        jaxmsm.fit(returns.iloc[:60], k=3)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ([], "empty"),
        ([np.nan] * 50, "empty"),
        ([0.5] * 50, "constant"),
        ([0.0] * 50, "constant"),
        ([1.0, -1.0], "too short"),
        ([1.0, -np.inf] * 30, "infinite at position 1"),
        ([1e300, -1e299] * 30, "rescale"),
        (np.ones((50, 2)), "fit_many"),
        ("prices.csv", "read_returns"),
        (pd.Series([1.0, 2.0], pd.to_datetime(["2020-01-02", "2020-01-01"])), "sort_index"),
    ],
)
def test_unusable_series_name_the_cause(data, cause):
    with pytest.raises(errors.InputError, match=cause):
        jaxmsm.fit(data, k=3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"k": 40, "method": "exact"}, "too large"),
        ({"fixed": {"m0": 2.5}}, "m0 must"),
        ({"fixed": {"nu": 5}}, "this model has"),
        ({"fixed": {"gamma_1": 0.1, "gamma_k": 0.5}}, "not both"),
        ({"starts": [{"sigma": -1}]}, "sigma must"),
        ({"optimizer": "newton"}, "one of lbfgs"),
        ({"probs": [0.5, 0.2, 0.2]}, "add up to 1"),
        ({"D": 3, "fixed": {"m3": 4}}, "mean of one"),
        ({"method": "grouped"}, "fix b at 1"),
        ({"zeros": "drop"}, "zeros must"),
    ],
)
def test_bad_options_name_the_cause(returns, options, cause):
    with pytest.raises(errors.InputError, match=cause):
        jaxmsm.fit(returns, **options)


@pytest.mark.parametrize(("series", "k"), [("JPY", 2), ("GBP", 3), ("DEM", 5), ("sp500", 8), ("JPY", 8), ("DEM", 10)])
@pytest.mark.slow
def test_reference_optima(shared, reference_series, series, k):
    best = pd.read_csv(shared / "reference" / "optima.csv", index_col=["series", "k"]).loglik[series, k]
    result = jaxmsm.fit(reference_series[series], k=k)
    assert (result.status, result.method, result.zeros) == ("converged", "exact", "keep")
    assert result.loglikelihood > best - 0.05


@pytest.mark.slow
def test_importing_changes_no_global_setting():
    script = """
import os, jax
before = dict(os.environ), dict(jax.config.values)
import jaxmsm
for name in jaxmsm.__all__:
    getattr(jaxmsm, name)
assert before == (dict(os.environ), {name: jax.config.values[name] for name in before[1]})
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.parametrize("cov_type", ["robust", "hac", "classic"])
def test_no_tiny_error_next_to_a_bound(sp500, cov_type):
    result = jaxmsm.fit(sp500[:1000], k=3, cov_type=cov_type)
    assert result.params["b"] < 1.01
    assert result.std_err.isna().tolist() == [False, False, True, False]
    assert any(note.startswith("b is") and "bound" in note for note in result.notes)


@pytest.mark.slow
@given(seed=st.integers(0, 11))
def test_robust_errors_never_collapse_and_intervals_stay_in_range(seed):
    series = simulated(seed, 700, b=1.0 + seed % 2 * 8, gamma_k=0.05 + seed % 2 * 0.9499)
    robust, classic = (jaxmsm.fit(series, k=3, cov_type=kind) for kind in ("robust", "classic"))
    assert not (robust.std_err < classic.std_err / 4).any()
    limits = classic.conf_int(0.001)
    assert not (limits.lower < [1, 0, 1, 0]).any()
    assert not (limits.upper > [2, np.inf, np.inf, 1]).any()


def test_only_a_parameter_that_can_be_zero_is_tested_against_it(returns):
    result = jaxmsm.fit(returns + 0.04, k=3, mean="constant", fixed=TRUTH)
    mean = result.params["mu"]
    step = np.array([-1e-4, 0, 1e-4])
    scores = np.array([evaluated(returns + 0.04, mu=mean + h).log_scores for h in step])
    error = np.linalg.norm((scores[2] - scores[0]) / 2e-4) / abs(scores.sum(1) @ [1, -2, 1] / 1e-8)
    assert result.tvalues.dropna().to_dict() == pytest.approx({"mu": mean / error}, rel=1e-3)
    assert result.pvalues["mu"] == pytest.approx(2 * stats.norm.sf(abs(mean / error)), rel=1e-2)
    assert jaxmsm.fit(returns, k=3).tvalues.isna().all()


@pytest.mark.parametrize("options", [{"dist": "t"}, {"leverage": True}])
@pytest.mark.slow
def test_switching_is_judged_against_the_same_model_without_it(options):
    extras = {"nu": 4.0} if "dist" in options else {"lam": 0.15, "theta": 0.9}
    result = jaxmsm.fit(simulated(4, 1500, k=1, m0=1.0, **extras), k=2, **options)
    assert result.std_err[["m0", "b", "gamma_k"]].isna().all()
    assert "switching parameters are not identified" in " ".join(result.notes)


def test_a_fits_own_parameters_serve_as_a_start(fitted, returns):
    for starts in (fitted.params, [fitted.params], fitted.params.to_frame().T):
        again = jaxmsm.fit(returns, k=3, starts=starts)
        assert again.loglikelihood == pytest.approx(fitted.loglikelihood)
        assert again.evaluations < 5


def test_an_optax_transformation_that_cannot_run_is_refused(returns):
    with pytest.raises(errors.InputError, match="lookahead"):
        jaxmsm.fit(returns, k=3, optimizer=optax.lookahead(optax.adam(0.05), 5, 0.5))


def test_leverage_that_acts_as_a_slow_component_is_announced(returns, tmp_path):
    with pytest.warns(errors.JaxmsmWarning, match="slow component"):
        evaluated(returns, lam=0.03, theta=0.996).save(tmp_path / "fit.json")
    with pytest.warns(errors.JaxmsmWarning, match="slow component"):
        assert "slow component" in " ".join(jaxmsm.load(tmp_path / "fit.json").notes)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks by default")
@pytest.mark.parametrize("first", ["work()", "import jax; jax.numpy.ones(2)", ""])
@pytest.mark.slow
def test_a_forked_worker_fits_or_fails_at_once(first):
    script = f"""
import multiprocessing, jaxmsm
def work():
    return jaxmsm.fit([0.1, -0.3], k=1, fixed={TRUTH}).status
{first}
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(work).get(timeout=90))
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert "get_context('spawn')" in run.stderr if first else run.stdout == "evaluated\n"
