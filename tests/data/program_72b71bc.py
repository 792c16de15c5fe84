"""A program written against release 72b71bc. It must run unchanged on every later release: never edit it.

It touches each public name, argument, flag and JSON key of that release, in the current folder. The arguments, flags
and keys that the release before it had already are in program_616b8f2.py.
"""

import contextlib
import inspect
import io
import json
import sys
from importlib.metadata import entry_points

import jax
import numpy as np
import pandas as pd
from arch.data import sp500

import jaxmsm
from jaxmsm import MSM, BivariateMSM, errors, metrics

HELD = {"m0": 1.6, "sigma": 1.2, "b": 5.0, "gamma_k": 0.3}
SHAPE = {"mu": 0.02, "nu": 7.0, "skew": -0.1, "lam": 0.1, "theta": 0.9}
MEASURE = {"xi": -0.3, "phi": 0.9, "delta_1": -0.05, "delta_2": 0.7, "s": 0.45}
PAIR = {"m0_a": 1.5, "m0_b": 1.5, "sigma_a": 1.3, "sigma_b": 2.5, "b": 5.0, "gamma_k": 0.2, "arrivals": 0.6, "rho_m": 1}
FIT_KEYS = """name k D mean lags regressors dist leverage realized seasonal prior method is_exact optimizer status
message nobs loglikelihood aic bic params std_err cov_type fixed zeros tick evaluations notes"""
RISK = "value_at_risk expected_shortfall"
VARIANCES = "variance volatility cumulative_variance cumulative_volatility"
WEIGHTS = {"a": 0.6, "b": -0.4}

BARS = sp500.load().iloc[:601]
RETURNS = jaxmsm.load_example("sp500").iloc[:600]
TWO = pd.DataFrame({"a": RETURNS, "b": jaxmsm.load_example("nasdaq").iloc[:600]})
RANGES = jaxmsm.range_variance(high=BARS.High, low=BARS.Low, close=BARS.Close).iloc[1:]
NEWS = pd.DataFrame({"news": np.sin(np.arange(610.0))}, jaxmsm.load_example("sp500").index[:610])
HOURS = pd.date_range("2021-01-04", periods=2400, freq="h")
HOURS = HOURS[(HOURS.day_of_week < 5) & (HOURS.hour >= 10) & (HOURS.hour < 17)]
INTRADAY = pd.Series(RETURNS.to_numpy()[: len(HOURS)] * np.where(HOURS.hour == 10, 3, 1), HOURS, name="x")


def has(thing, names):
    """Keys, columns or attributes."""
    for name in names.split():
        assert name in thing if isinstance(thing, dict | pd.DataFrame | pd.Series) else hasattr(thing, name), name


def near(value, expected, tolerance=1e-5):
    np.testing.assert_allclose(value, expected, rtol=tolerance)


def defaults(function, **expected):
    parameters = inspect.signature(function).parameters
    assert {name: parameters[name].default for name in expected} == expected, function


def assigned(*groups):
    return ",".join(f"{name}={value}" for group in groups for name, value in group.items())


def kernel_layer():
    assert jaxmsm.backend().startswith(("native", "jax"))
    model = MSM.binomial(3, **HELD, **SHAPE, dist="skewt", leverage="adaptive")
    near(jaxmsm.loglik(model, RETURNS), -1024.0129)
    has(model, "m probs gamma sigma mu k D unconditional_variance")
    plain = MSM.binomial(4, 1.6, 1.2, 5.0, 0.3)
    near(jaxmsm.loglik(plain, RETURNS, method="nested+1"), -1022.9116)
    has(jaxmsm.particle_loglik(plain, RETURNS[:9], 0, 10, 2), "loglik std_err runs")
    pair = BivariateMSM(k=2, m0=(1.5, 1.45), sigma=(1.3, 2.5), b=5.0, gamma_k=0.2, rho=0.8, arrivals=0.6, rho_m=1.0)
    has(pair, "m0 sigma gamma rho arrivals rho_m k")
    near(jaxmsm.loglik(pair, TWO), -2044.4731)
    assert jaxmsm.simulate(pair, key=0, n=5).returns.shape == (5, 2)
    has(jaxmsm.filter(pair, TWO), "loglik variance covariance filtered_covariance marginals sector_law")
    has(jaxmsm.smooth(pair, TWO[:50]), "variance covariance marginals")
    slope = jax.grad(lambda rho: jaxmsm.loglik(BivariateMSM(1, (1.5, 1.5), (1, 2), 2.0, rho=rho, gamma_1=0.1), TWO))
    assert slope(0.0) > 0
    defaults(BivariateMSM.__init__, gamma_k=None, rho=0.0, arrivals=0.0, rho_m=1.0, gamma_1=None)
    assert issubclass(errors.DataWarning, errors.JaxmsmWarning)
    has(metrics, "marginal_l1 total_variation hamming map_agreement orbit_distance orbit_accuracy")


def preset():
    res = jaxmsm.fit(RETURNS, k=3, preset="forecast")
    assert (res.status, list(res.params.index)) == ("converged", [*HELD, *SHAPE])
    near([res.loglikelihood, res.risk().value_at_risk[1]], [-994.804, 2.653656], 1e-3)
    assert set(res.prior) == {"dispersion", "slowest", "fastest", *SHAPE}
    has(res, "realized seasonal_factor resid std_resid")
    assert res.viterbi().shape == res.sample_states(paths=2, seed=1).loc[0].shape == (600, 3)
    tests = res.diagnostics(alpha=0.05, lags=5)
    has(tests, "statistic pvalue verdict")
    has(tests.T, "residual_autocorrelation squared_autocorrelation pit_uniformity var_coverage var_independence")
    res.plot_diagnostics(path="checks.png", alpha=0.05, lags=5)
    has(res.compare_filters(methods=["nested"]), "is_exact loglikelihood error")
    position = {"side": "short", "simple": True, "units": "percent"}
    has(res.conditional_risk(alpha=[0.01, 0.05], **position).loc[0.05], f"{RISK} breach")
    risk = res.risk(alpha=[0.01, 0.05], horizon=5, paths=20_000, seed=1, **position).loc[0.05]
    near(risk.loc[5], [3.756155, 4.83724], 0.05)
    assert res.simulate(horizon=2, paths=3, seed=1, x=None).shape == (3, 2)
    has(res.forecast(2), f"mean simulated bands {VARIANCES}")
    defaults(res.risk, side="long", simple=False, units=None, posterior=False, x=None)
    defaults(res.conditional_risk, alpha=0.01, side="long", simple=False, units=None)
    defaults(res.simulate, horizon=1, paths=1000, seed=0)
    defaults(res.sample_states, paths=100, seed=0)
    defaults(res.diagnostics, alpha=0.01, lags=10)
    defaults(res.posterior, draws=2000, seed=0, progress=None)
    defaults(res.conf_int, alpha=0.05, method="wald")


def intervals():
    res = jaxmsm.fit(RETURNS, k=3, fixed={"b": 5.0, "gamma_k": 0.1}, prior={"m0": (1.4, 0.2)})
    posterior = res.posterior(draws=400, seed=1, progress=False)
    has(posterior, "mixed")
    has(posterior.draws, "m0 sigma b gamma_k")
    has(posterior.diagnostics, "ess r_hat")
    has(posterior.conf_int(alpha=0.1), "lower upper")
    assert "400 draws" in posterior.summary()
    posterior.plot(path="posterior.png")
    for method in ("wald", "profile", "posterior"):
        low, high = res.conf_int(alpha=0.1, method=method).loc["m0"]
        assert low < res.params["m0"] < high
    assert "profile" in res.summary(intervals="profile")
    assert res.forecast(2, posterior=posterior).bands.shape == (5, 2)
    has(res.risk(horizon=2, paths=2000, posterior=True), RISK)
    res.plot("fan.png", horizon=2, posterior=True)


def covariates():
    slopes = {"mu": 0.02, "ar_1": 0.1, "ar_5": -0.05, "news": 0.2}
    model = {"mean": "ar", "lags": [1, 5], "fixed": HELD | slopes | MEASURE}
    res = jaxmsm.fit(RETURNS[:-5], 3, realized=RANGES, x=NEWS, **model)
    res = res.update(new_returns=RETURNS[-8:], realized=RANGES, x=NEWS)
    res.save("covariates.json")
    res = jaxmsm.load("covariates.json")
    near(
        [res.loglikelihood, res.forecast(3, x=NEWS).mean.iloc[0, -1], res.risk(x=NEWS).value_at_risk[1]],
        [-1215.348, -0.2054527, 3.054824],
    )
    assert res.simulate(2, 3, x=[0.1, 0.2]).shape == (3, 2)
    near(res.realized, RANGES)
    hourly = jaxmsm.fit(INTRADAY, 3, seasonal=True, fixed=HELD)
    near(
        [hourly.loglikelihood, hourly.seasonal_factor.iloc[-1], hourly.forecast(7).variance.iloc[0].max()],
        [-935.8797, 1.141829, 33.18935],
    )
    near(jaxmsm.realized_variance(intraday_returns=INTRADAY).iloc[0], (INTRADAY.iloc[:7] ** 2).sum())
    three = {"m1": 0.5, "m2": 1.0, "m3": 1.5, "p1": 0.3, "p2": 0.4, "p3": 0.3, "sigma": 1.2, "b": 3.0, "gamma_k": 0.3}
    has(jaxmsm.fit(RETURNS, 1, D=3, probs="free", fixed=three).params, "p1 m3")


def many():
    measures, model = {"a": RANGES}, {"k": 3, "fixed": HELD | MEASURE | {"mu": 0.0, "news": 0.2}}
    fits = jaxmsm.fit_many(TWO[["a"]][:-5], realized=measures, x=NEWS, **model)
    assert isinstance(fits, jaxmsm.PanelResult)
    assert fits.update(new_returns=TWO[["a"]], realized=measures, x=NEWS)["a"].nobs == 600
    chosen = jaxmsm.select_k(RETURNS, [3], realized=RANGES, x=NEWS, fixed=model["fixed"])
    assert isinstance(chosen.fits[chosen.best_k], jaxmsm.FitResult)
    rivals = ["GJR-skewt", "FIGARCH-t", "MF2-GARCH-t", "HAR", "log-HAR", "Realized-EGARCH"]
    plan = {"window": 560, "refit_every": 999, "horizons": (1,), "baselines": rivals}
    test = jaxmsm.backtest(RETURNS, realized=RANGES, x=NEWS, **model, **plan)
    assert list(test.scores.index) == ["MSM", *rivals]
    has(test, "notes")


def moments():
    res = jaxmsm.fit_gmm(returns=jaxmsm.load_example("sp500") - 0.01418606, k=10, multipliers="lognormal")
    assert isinstance(res, jaxmsm.GMMResult)
    has(res, "std_err j_statistic notes k multipliers returns")
    near(res.params[["lambda", "sigma"]], [0.04855, 1.20372], 1e-3)
    assert "GMM" in res.summary()
    has(res.update(new_returns=[0.1]).forecast(horizon=2, start=-2, annualize=252, memory=50), VARIANCES)
    defaults(jaxmsm.fit_gmm, k=10, multipliers="binomial")
    defaults(res.forecast, horizon=1, start=None, annualize=None, memory=1000)


def any_book(book, kind):
    assert isinstance(book, kind)
    book.update(new_rows=TWO[-8:]).save(path="book.json")
    book = jaxmsm.load("book.json")
    assert (type(book), book.assets, book.failed, book.units) == (kind, ["a", "b"], {}, "percent")
    assert book.returns.shape == (600, 2)
    has(book, "params log_scores summary")
    has(book.risk(weights=WEIGHTS, alpha=[0.01, 0.05], horizon=2, paths=2000, seed=1).loc[0.05], RISK)
    has(book.contributions(weights=[0.6, -0.4], alpha=0.05, horizon=2, paths=2000, seed=1).T, "a b")
    has(book.conditional_risk(weights=WEIGHTS, alpha=0.05), f"{RISK} breach")
    has(book.covariance(horizon=2, cumulative=False), "a b")
    book.plot(path="book.png", weights=WEIGHTS, alpha=0.05)
    defaults(book.risk, alpha=0.01, horizon=1, paths=100_000, seed=0)
    defaults(book.covariance, horizon=1, cumulative=True)
    return book.loglikelihood, book.correlation(horizon=1, cumulative=True).iloc[0, 1], book.risk(WEIGHTS).iloc[0, 0]


def books():
    book = jaxmsm.fit_portfolio(panel=TWO[:-5], k=3, units="percent", progress=False)
    assert list(book.params.index) == ["a", "b", "nu"]
    assert list(book.margins["a"].params.index) == [*HELD, *SHAPE]
    near(any_book(book, jaxmsm.PortfolioResult), [-2000.403, 0.8546507, 1.300756], 0.01)
    measures = {"a": RANGES, "b": RANGES}
    twins = TWO.assign(b=TWO.a * np.where(NEWS.news[:600] > -0.8, 1, -1))
    measured = jaxmsm.fit_portfolio(twins[:-5], 3, realized=measures, fixed=HELD | SHAPE | MEASURE)
    assert len(measured.update(twins, realized=measures).log_scores) == 600
    pair = jaxmsm.fit_bivariate(two_columns=TWO[:-5], k=2, two_step=True, fixed=PAIR, cov_type="hac", units="percent")
    near(any_book(pair, jaxmsm.BivariateResult), [-2040.706, 0.8147339, 1.769771], 0.01)
    has(pair, "model k status message notes nobs aic bic std_err param_cov conditional_covariance")
    has(pair, "conditional_volatility conditional_correlation conditional_hedge_ratios")
    has(pair.conf_int(alpha=0.1), "lower upper")
    has(pair.hedge_ratios(horizon=2), "a b")
    defaults(jaxmsm.fit_portfolio, k=8, units=None)
    defaults(jaxmsm.fit_bivariate, k=5, two_step=False, fixed=None, cov_type="robust", units=None)


def printed(line):
    sys.argv, output = ["jaxmsm", *line.split()], io.StringIO()
    (command,) = entry_points(group="console_scripts", name="jaxmsm")
    with contextlib.redirect_stdout(output):
        try:
            command.load()()
        except SystemExit as ending:
            if ending.code:
                raise
    return output.getvalue()


def run(line):
    return json.loads(printed(f"{line} --json --no-cache"))


def files():
    BARS.to_csv("bars.csv")
    BARS[:-5].to_csv("early.csv")
    NEWS.to_csv("news.csv")
    INTRADAY.rename_axis("time").to_csv("hours.csv")
    RANGES.rename("rv").to_csv("rv.csv")
    TWO.to_csv("two.csv")
    TWO[:-5].to_csv("two_early.csv")
    pd.Series(WEIGHTS, name="weight").rename_axis("asset").to_csv("weights.csv")
    keywords = {"column": "Adj Close", "kind": "prices", "units": None, "date_column": "Date", "decimal": "."}
    keywords |= {"date_format": "%Y-%m-%d", "encoding": "utf-8", "sheet": None, "quiet": True}
    near(jaxmsm.read_realized(path="bars.csv", measure="range", **keywords)["Adj Close"], RANGES)
    near(jaxmsm.read_realized("rv.csv", "variance", quiet=True)["rv"], RANGES)
    near(jaxmsm.read_returns("bars.csv", **keywords)["Adj Close"], RETURNS)
    defaults(jaxmsm.read_realized, measure="auto")


def commands_on_one_series():
    slopes = {"ar_1": 0.1, "news": 0.2}
    model = f"-k 3 --preset forecast --prior none --lags 1 --fix {assigned(HELD, SHAPE, MEASURE, slopes)}"
    (fit,) = run(f"fit early.csv {model} --realized range --x news.csv --x-column news -o state.json")["fits"]
    has(fit, FIT_KEYS)
    stakes = "--horizon 2 --alpha 0.01,0.05 --side short --simple"
    report = run(f"forecast state.json --update bars.csv --realized rv.csv --save state.json --x news.csv {stakes}")
    has(report, "fit origin alpha side simple annualize forecast")
    has(report["forecast"][0], f"horizon mean {VARIANCES} value_at_risk_0.01 expected_shortfall_0.05")
    near(report["forecast"][0]["value_at_risk_0.01"], 3.3959283)
    for components in ("viterbi", "sampled"):
        report = run(f"filter state.json --components {components} --seed 1 --side short --simple --save copy.json")
        has(report["steps"][0], "std_resid M1")
    report = run("diagnose state.json --update bars.csv --x news.csv --alpha 0.05 --test-lags 5 --compare nested")
    has(report, "fit alpha tests filters")
    has(run("simulate state.json --horizon 2 --paths 3 --x news.csv"), "fit origin seed paths")
    for flag, form in (("--adaptive-leverage", "adaptive"), ("--leverage adaptive", "adaptive"), ("--leverage", True)):
        line = f"fit bars.csv -k 3 --mean constant --dist skewt {flag} --fix {assigned(HELD, SHAPE)}"
        assert run(line)["fits"][0]["leverage"] == form
    assert run(f"fit hours.csv -k 3 --seasonal --no-leverage --fix {assigned(HELD)}")["fits"][0]["seasonal"]
    partly = "bars.csv -k 3 --fix b=5,gamma_k=0.1 --prior m0=1.4:0.2"
    has(run(f"fit {partly} --intervals profile")["fits"][0], "intervals")
    has(run(f"forecast {partly} --posterior --horizon 1")["forecast"][0], "volatility_lower_95 volatility_upper_95")
    report = run(f"backtest bars.csv -k 3 --fix {assigned(HELD)} --refit-every 999 --horizons 1 --baselines none")
    has(report, "notes")
    report = run("gmm bars.csv -k 8 --multipliers binomial --horizon 2 --annualize 252")
    has(report, "name k multipliers params std_err j_statistic notes origin annualize forecast")


def commands_on_several():
    report = run(f"forecast two.csv -k 3 --fix {assigned(HELD)} --horizon 1")
    assert (len(report["forecasts"]), report["failures"]) == (2, [])
    keys = "model params loglikelihood origin alpha risk assets covariance failures"
    has(run("portfolio two_early.csv -k 3 --weights equal --margins margins.json --save desk.json"), keys)
    plan = "--horizon 2 --alpha 0.05 --paths 2000 --seed 1"
    report = run(f"portfolio desk.json --update two.csv --weights weights.csv {plan} -o assets.csv")
    assert (report["model"], report["alpha"], report["assets"][1]["weight"]) == ("portfolio", 0.05, -0.4)
    has(report["risk"][1], f"horizon {RISK}")
    has(report["assets"][0], f"asset weight volatility {RISK}")
    report = run(f"portfolio two.csv --bivariate --two-step -k 2 --fix {assigned(PAIR)} --weights a=60%,b=-0.4")
    has(report, f"{keys} k status std_err")
    has(report["assets"][0], "hedge_ratio")
    assert "--scheduler" in printed("portfolio --help")
    assert "Backend" in printed("--version")


if __name__ == "__main__":
    for part in (kernel_layer, preset, intervals, covariates, many, moments, books):
        part()
    for part in (files, commands_on_one_series, commands_on_several):
        part()
