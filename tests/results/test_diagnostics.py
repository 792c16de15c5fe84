import json

import numpy as np
import pytest
from conftest import evaluated
from scipy import stats

import jaxmsm


def verdicts(result):
    return result.diagnostics().verdict.str.partition(":")[0]


def test_the_true_model_passes_and_the_statistics_are_the_textbook_ones(returns):
    result = evaluated(returns)
    table, z, n = result.diagnostics(), (returns / result.conditional_volatility).to_numpy(), len(returns)
    assert set(verdicts(result)) == {"pass"}
    for row, x in enumerate((z - z.mean(), z**2 - np.mean(z**2))):
        q = n * (n + 2) * sum((x[lag:] @ x[:-lag] / (x @ x)) ** 2 / (n - lag) for lag in range(1, 11))
        assert table.iloc[row, :2].tolist() == pytest.approx([q, stats.chi2.sf(q, 10)])
    breaches = (result.pit < 0.01).sum()
    ratio = 2 * np.diff(stats.binom.logpmf(breaches, n, [0.01, breaches / n]))
    assert table.statistic["var_coverage"] == pytest.approx(ratio[0])


def test_each_fault_fails_its_own_test(returns):
    assert verdicts(evaluated(returns + 0.3 * returns.shift()))["residual_autocorrelation"] == "fail"
    assert (verdicts(evaluated(returns, m0=1.001, sigma=0.9)).iloc[1:4] == "fail").all()
    assert verdicts(evaluated(returns.iloc[:300]))["var_coverage"] == "untested"


@pytest.mark.slow
def test_the_command_draws_them_and_compares_filters(run, returns, tmp_path, x64):
    result = evaluated(returns, 6, "nested", b=2.0)
    result.save("fit.json")
    document = json.loads(run("diagnose fit.json --compare auto --json --plot checks.png").out)
    assert [row["verdict"] for row in document["tests"]] == result.diagnostics().verdict.tolist()
    first, second, last = document["filters"]
    assert (last["method"], last["is_exact"]) == ("nested+4", True)
    assert first["error"] == pytest.approx(result.loglikelihood - float(jaxmsm.loglik(result.model, returns)), abs=1e-8)
    assert 0 < abs(second["error"]) < abs(first["error"])
    assert (tmp_path / "checks.png").stat().st_size > 10_000


def test_a_fit_under_nested_plus_r_lands_on_the_exact_maximum(fitted, returns, tmp_path):
    jaxmsm.fit(returns, 3, method="nested+1").save(tmp_path / "fit.json")
    result = jaxmsm.load(tmp_path / "fit.json")
    assert (result.method, result.loglikelihood) == ("nested+1", pytest.approx(fitted.loglikelihood, abs=1e-3))
    np.testing.assert_allclose(result.std_err, fitted.std_err, rtol=0.02)
