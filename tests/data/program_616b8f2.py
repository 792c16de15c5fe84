"""A program written against release 616b8f2. It must run unchanged on every later release: never edit it.

It touches each public name, argument, flag and JSON key of that release, in the current folder.
"""

import contextlib
import inspect
import io
import json
import sys
from importlib.metadata import entry_points

import jax
import numpy as np
import optax
import pandas as pd

import jaxmsm
from jaxmsm import MSM, errors, metrics

HELD = {"m0": 1.6, "sigma": 1.2, "b": 5.0, "gamma_k": 0.3}
FIT_KEYS = """name k D mean dist leverage method is_exact optimizer status message nobs loglikelihood aic bic params
std_err cov_type fixed zeros tick evaluations notes"""
RISK = "value_at_risk expected_shortfall"
VARIANCES = "variance volatility cumulative_variance cumulative_volatility"
SELECTION = "method status loglikelihood aic bic vuong vuong_pvalue vuong_hac vuong_hac_pvalue out_of_sample"
BACKTEST = {
    "scores": "log_score qlike_1 qlike_5 mse_1 mse_5",
    "tests": "dm_statistic dm_pvalue mcs_pvalue",
    "coverage": "dates breaches rate kupiec_pvalue independence_pvalue christoffersen_pvalue",
    "params": "status m0 sigma b gamma_k",
}


def has(thing, names):
    """Keys, columns or attributes."""
    for name in names.split():
        assert name in thing if isinstance(thing, dict | pd.DataFrame) else getattr(thing, name, thing) is not thing, (
            name
        )


def near(value, expected):
    np.testing.assert_allclose(value, expected, rtol=1e-5)


def defaults(function, **expected):
    parameters = inspect.signature(function).parameters
    assert {name: parameters[name].default for name in expected} == expected, function


def kernel_layer(returns):
    model = MSM.binomial(k=3, m0=1.6, sigma=1.2, b=5.0, gamma_k=0.3)
    has(model, "m probs gamma sigma mu k D unconditional_variance")
    MSM.binomial(3, 1.6, 1.2, 5.0, gamma_1=0.01, mu=0.1, dist="t", nu=6.0, lam=0.1, theta=0.9, tick=0.01)
    MSM.multinomial(k=2, m=[0.5, 1, 1.5], probs=[0.25, 0.5, 0.25], sigma=1.0, b=2.0, gamma_k=0.3)
    tied = MSM.from_rates(gamma=[0.1, 0.1], m=[1.4, 0.6], probs=None, sigma=1.0, groups=[2])
    for method in ("auto", "exact", "nested", "grouped", "dense"):
        near(jaxmsm.loglik(model=tied, returns=returns, method=method), -1021.7753)
    assert np.isfinite(jax.grad(lambda m0: jaxmsm.loglik(MSM.binomial(3, m0, 1.2, 5.0, 0.3), returns, "sector"))(1.6))
    filtered = jaxmsm.filter(model=model, returns=returns, method="sector")
    shared = "variance marginals sector_law method is_exact sectors"
    has(filtered, f"{shared} loglik predicted_marginals predicted_sector_law filtered_variance modal_state")
    assert filtered.leave_one_out(t=0).shape == (3, 3)
    has(jaxmsm.smooth(model=model, returns=returns, method="exact"), shared)
    has(jaxmsm.simulate(model=model, key=jax.random.key(0), n=5), "returns states")
    has(jaxmsm.particle_loglik(model=model, returns=returns[:9], key=0, particles=10, runs=2), "loglik std_err runs")
    for name in ("marginal_l1", "total_variation", "hamming", "orbit_distance"):
        assert not np.any(getattr(metrics, name)(first=[[0, 1]], second=[[0, 1]]))
    assert metrics.map_agreement([0], [0]) == metrics.orbit_accuracy(truth=[0], estimate=[0]) == 1
    assert issubclass(errors.InputError, ValueError)
    for kind in ("Approximation", "Convergence", "PriceLevel", "ShortSample", "ZeroReturns"):
        assert issubclass(getattr(errors, f"{kind}Warning"), errors.JaxmsmWarning)


def one_fit(returns):
    res = jaxmsm.fit(returns=returns, k=3)
    assert isinstance(res, jaxmsm.FitResult)
    assert (res.status, res.method, res.optimizer, res.cov_type, res.zeros) == (
        "converged",
        "exact",
        "lbfgs",
        "robust",
        "keep",
    )
    assert list(res.params.index) == list(HELD)
    near(res.loglikelihood, -1004.20994)
    has(res, "std_err param_cov tvalues pvalues model aic bic nobs message notes name returns k is_exact evaluations")
    has(res, "conditional_volatility filtered_volatility smoothed_volatility half_lives log_scores pit")
    has(res.path, "m0 loglikelihood")
    has(res.conf_int(alpha=0.1), "lower upper")
    has(res.components(kind="filtered"), "M1 M3")
    has(res.conditional_risk(alpha=0.05), f"{RISK} breach")
    ahead = res.forecast(horizon=2, start=-3, annualize=252, paths=200, seed=1)
    has(ahead, f"{VARIANCES} simulated")
    has(ahead.variance, "h.1 h.2")
    has(res.risk(alpha=0.05, horizon=2, paths=1000, seed=1), RISK)
    assert "MSM(3)" in res.summary()
    res.update(new_returns=[0.1, -0.2]).save(path="fit.json")
    assert jaxmsm.load(path="fit.json").nobs == len(returns) + 2
    res.plot(path="fit.png", alpha=0.05, horizon=2)
    defaults(jaxmsm.fit, k=8)
    defaults(res.forecast, horizon=1, start=None, annualize=None, paths=2000, seed=0)
    defaults(res.risk, alpha=0.01, horizon=1, paths=100_000, seed=0)


def options(returns):
    extras = {"mu": 0.02, "nu": 7.0, "lam": 0.1, "theta": 0.9}
    model = {"mean": "constant", "dist": "t", "leverage": True, "zeros": "censor", "tick": 0.01}
    res = jaxmsm.fit(returns, 3, fixed=HELD | extras, method="exact", cov_type="hac", **model)
    near([res.loglikelihood, res.risk().value_at_risk[1]], [-1022.45713, 3.508743])
    three = {"m1": 0.5, "m2": 1.0, "m3": 1.5, "sigma": 1.2, "b": 3.0, "gamma_1": "1/T"}
    has(jaxmsm.fit(returns, 1, D=3, probs=[0.25, 0.5, 0.25], fixed=three).params.to_dict(), "m3 p3 gamma_1")
    for optimizer in ("adam", "nelder-mead", "grid", optax.adam(0.1)):
        start = {"starts": [HELD], "max_iterations": 1, "cov_type": None, "zeros": "missing"}
        assert jaxmsm.fit(returns, 3, optimizer=optimizer, **start).status == "max_iterations"


def many(returns):
    fits = jaxmsm.fit_many(panel={"a": returns}, k=3, output="fits.json", progress=False, client=None, fixed=HELD)
    assert isinstance(fits, jaxmsm.PanelResult)
    has(fits.to_frame(), "status k method nobs loglikelihood aic bic m0 m0_se message notes")
    fits.save(path="fits.json")
    assert list(jaxmsm.load("fits.json")) == ["a"]
    chosen = jaxmsm.select_k(returns=returns, ks=[3], holdout=0.2, progress=False)
    has(chosen, "fits best_k summary plot")
    has(chosen.table, SELECTION)
    plan = {"window": 400, "scheme": "rolling", "refit_every": 999, "horizons": (1, 5), "alpha": 0.05, "paths": 200}
    test = jaxmsm.backtest(returns=returns, k=3, seed=1, progress=False, **plan)
    assert list(test.scores.index) == ["MSM", "GARCH", "GARCH-t", "GJR-t", "FIGARCH"]
    has(test, "summary plot")
    tables = BACKTEST | {"forecasts": "return log_score value_at_risk variance_5", "failures": "model date message"}
    for name, columns in tables.items():
        has(getattr(test, name), columns)
    defaults(jaxmsm.backtest, k=8, window=None, scheme="expanding", refit_every=21, horizons=(1, 5, 20, 50), alpha=0.01)
    defaults(jaxmsm.select_k, ks=range(1, 11), holdout=0.25)


def run(line):
    sys.argv, output = ["jaxmsm", *line.split(), "--json", "--no-cache"], io.StringIO()
    (command,) = entry_points(group="console_scripts", name="jaxmsm")
    with contextlib.redirect_stdout(output):
        try:
            command.load()()
        except SystemExit as ending:
            if ending.code:
                raise
    return json.loads(output.getvalue())


def command_line(returns):
    returns.rename("x").to_csv("all.csv")
    returns.rename("x")[:-5].to_csv("early.csv")
    keywords = {"column": "x", "kind": "log", "units": "percent", "date_column": "date", "date_format": "%Y-%m-%d"}
    keywords |= {"decimal": ".", "encoding": "utf-8", "sheet": "unused"}
    near(jaxmsm.read_returns(path="all.csv", quiet=True, **keywords)["x"], returns)
    reading = " ".join(f"--{name.replace('_', '-')} {value}" for name, value in keywords.items())
    held = "-k 3 --fix m0=1.6,sigma=1.2 --fix b=5,gamma_k=0.3"
    fitting = "--method exact --optimizer lbfgs --cov-type classic --max-iterations 99 --start m0=1.4 --zeros auto"
    has(run(f"fit early.csv -k 3 {reading} {fitting} --mean zero --dist normal --output f.json")["fits"][0], FIT_KEYS)
    model = "--multipliers 2 --probs 0.5,0.5 --leverage --three-parameter --zeros censor --tick 0.01"
    run(f"fit --example wti -k 1 {model} --fix m1=0.5,m2=1.5,sigma=2,b=2,lam=0.1,theta=0.9 -o f.csv")
    report = run("filter f.json --alpha 0.05 --components filtered --update all.csv")
    has(report, "fit alpha half_lives steps")
    has(report["steps"][0], f"date return conditional_volatility filtered_volatility smoothed_volatility {RISK}")
    has(report["steps"][0], "breach pit log_score M1")
    report = run("forecast f.json --horizon 2 --alpha 0.05 --annualize 252 --every-origin --paths 1000 --seed 1")
    has(report, "fit origin alpha annualize forecast origins")
    has(report["forecast"][0], f"horizon {VARIANCES} {RISK}")
    assert run("forecast f.json --horizon 1 --update all.csv")["origin"] == f"{returns.index[-1]:%Y-%m-%d}"
    report = run("select all.csv -k 3 --holdout 0.2 -D 2 --plot k.png")
    has(report, "name best_k fits")
    has(report["table"][0], f"k {SELECTION}")
    plan = "--window 400 --scheme rolling --refit-every 999 --horizons 1,5 --baselines GARCH --paths 200 --seed 1"
    report = run(f"backtest all.csv {held} {plan} --alpha 0.05")
    has(report, "name alpha failures")
    for name, columns in BACKTEST.items():
        has(report[name][0], columns)
    report = run("simulate -k 3 -n 5 --seed 1 --m0 1.5 --sigma 1 --b 2 --gamma-k 0.4")
    has(report, "k seed")
    has(report["steps"][0], "step log_return_pct M1")
    for line, word in (("--version", jaxmsm.__version__), ("fit -h", "--scheduler")):
        sys.argv, output = ["jaxmsm", *line.split()], io.StringIO()
        with contextlib.redirect_stdout(output), contextlib.suppress(SystemExit):
            next(iter(entry_points(group="console_scripts", name="jaxmsm"))).load()()
        assert word in output.getvalue()


if __name__ == "__main__":
    for part in (kernel_layer, one_fit, options, many, command_line):
        part(jaxmsm.load_example(name="sp500").iloc[:600])
