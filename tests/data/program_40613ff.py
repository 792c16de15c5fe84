"""A program written against release 40613ff. It must run unchanged on every later release: never edit it.

It touches each public name, argument, flag and JSON key of that release, in the current folder. Those that the releases
before it had already are in program_616b8f2.py and program_72b71bc.py.
"""

import contextlib
import inspect
import io
import json
import sys
import warnings
from importlib import import_module
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from arch.data import vix
from matplotlib.figure import Figure

import jaxmsm
from jaxmsm import MSM, BivariateMSM, errors

HELD = {"m0": 1.6, "sigma": 1.2, "b": 5.0, "gamma_k": 0.3}
RATES = {"b": 5.0, "gamma_k": 0.3}
SHAPE = {"mu": 0.02, "nu": 7.0, "skew": -0.1, "lam": 0.1, "theta": 0.9}
MEASURE = {"xi": -0.3, "phi": 0.9, "delta_1": -0.05, "delta_2": 0.7, "s": 0.45}
SLOPES = {"earnings": 2.0, "earnings_after": 0.5, "implied": 0.6, "v_load": 0.3}
PAIR = {"m0_a": 1.5, "m0_b": 1.5, "sigma_a": 1.3, "sigma_b": 2.5, "b": 5.0, "gamma_k": 0.2, "arrivals": 0.6, "rho_m": 1}
RISK = "value_at_risk expected_shortfall"
RISK_TESTS = "traffic_light traffic_light_250 acerbi_szekely dynamic_quantile fz0"
VALUES = {"a": 2e6, "b": -5e5}

# Each keyword that the fitting functions share, at a value that leaves the plain model as it is.
MODEL = {"preset": None, "D": None, "probs": None, "mean": "auto", "lags": None, "dist": "auto", "leverage": "auto"}
MODEL |= {"seasonal": False, "prior": "auto", "tick": None}
KEYWORDS = MODEL | {"x": None, "realized": None, "units": "percent", "zeros": "auto", "method": "auto"}
KEYWORDS |= {"optimizer": "lbfgs", "starts": None, "max_iterations": None, "cov_type": None, "device": "cpu"}

# The examples' values are put on a calendar without holidays, which has ten more dates than they have.
DAYS = pd.bdate_range("2021-01-04", periods=410, name="date")
EXAMPLES = pd.DataFrame({"a": jaxmsm.load_example("sp500"), "b": jaxmsm.load_example("nasdaq")}).iloc[-400:]
FEAR = vix.load()["vix"].reindex(EXAMPLES.index).set_axis(DAYS[:400]).rename("fear")
TWO = EXAMPLES.set_axis(DAYS[:400])
PANEL = TWO.assign(c=0.7 * TWO.a + 0.3 * jaxmsm.load_example("wti").to_numpy()[-400:])
RETURNS, SERIES = TWO.a, TWO.a.to_numpy()
LOAD = pd.DataFrame({"load": np.sin(np.arange(410.0))}, DAYS)
# The last report follows the close of the second day ahead, so the third return reacts.
REPORTS = pd.DataFrame({"date": DAYS[23::63], "ticker": "a", "timing": "after"})
EARNINGS = pd.concat([REPORTS, REPORTS.assign(ticker="b"), REPORTS.assign(ticker="c")], ignore_index=True)
DRIVERS = {"events": EARNINGS, "implied": FEAR, "variance_x": LOAD}
MONDAYS = np.asarray(DAYS.day_of_week == 0)


class Jitters(jaxmsm.Factor):
    """Recent losses and Mondays move the variance."""

    weights: jax.Array

    def init(self):
        return jnp.zeros(())

    def log_variance(self, state, inputs):
        return self.weights[0] * state + self.weights[1] * inputs["monday"]

    def update(self, state, residual, inputs):
        return 0.9 * state + 0.1 * jnp.tanh(residual)


class Echo(jaxmsm.Factor):
    """The last standardised return moves the variance. It overrides the optional methods."""

    weight: jax.Array

    def init(self):
        return jnp.zeros(())

    def select(self, covariates):
        return covariates.inputs["level"]

    def ahead(self, covariates, length):
        return covariates._replace(inputs={"level": jnp.full(length, 0.5)})

    def shock(self, residual, volatility, value):
        return jnp.tanh(residual / volatility)

    def log_variance(self, state, inputs):
        return self.weight * state + inputs

    def update(self, state, residual, inputs):
        return residual

    def scan(self, state, residuals, inputs):
        return self.weight * jnp.append(state, residuals[:-1]) + inputs, residuals


class Drift(jaxmsm.Factor):
    """In simulations, the log variance takes a random walk."""

    size: jax.Array

    def init(self):
        return jnp.zeros(())

    def log_variance(self, state, inputs):
        return state

    def draw(self, state, inputs, innovation, noise):
        return state + self.size * noise


class TwoNormals(jaxmsm.Density):
    """An equal mixture of two normal distributions, whose variances are one plus and minus `gap`."""

    gap: jax.Array = jaxmsm.parameter(start=0.5, low=0.0, high=0.95)

    def log_pdf(self, z):
        wide, narrow = (jax.scipy.stats.norm.logpdf(z, scale=jnp.sqrt(1 + sign * self.gap)) for sign in (1, -1))
        return jnp.logaddexp(wide, narrow) - jnp.log(2)

    def sample(self, key, shape):
        first, second = jax.random.split(key)
        return jax.random.normal(first, shape) * jnp.sqrt(1 + self.gap * jax.random.rademacher(second, shape))


def has(thing, names):
    """Check that it has those keys, columns or attributes."""
    for name in names.split():
        assert name in thing if isinstance(thing, dict | pd.DataFrame | pd.Series) else hasattr(thing, name), name


def near(value, expected, tolerance=1e-4):
    np.testing.assert_allclose(value, expected, rtol=tolerance)


def defaults(function, **expected):
    parameters = inspect.signature(function).parameters
    assert {name: parameters[name].default for name in expected} == expected, function


def assigned(*groups):
    return ",".join(f"{name}={value}" for group in groups for name, value in group.items())


def draws(plot, **options):
    """Check that it draws on the axes that it is given, and gives them back."""
    axes = Figure().subplots()
    assert plot(ax=axes, **options) is axes
    assert axes.has_data()


def is_report(path, *words):
    page = Path(path).read_text(encoding="utf-8")
    assert all(word in page for word in ("<html", *words)), path


def models():
    extras = SHAPE | {"dist": "skewt", "leverage": "adaptive", "tick": 0.01, "factors": ()}
    model = MSM.binomial(k=3, **HELD, **extras)
    has(model, "density tick groups measurement regression factors")
    near([model.leverage.lam, model.leverage.theta, model.tick], [0.1, 0.9, 0.01])
    assert (model.density.name, len(model.factors), MSM.binomial(3, **HELD).leverage) == ("skewt", 1, None)
    assert isinstance(model.density, jaxmsm.Density)
    assert isinstance(model.leverage, jaxmsm.Factor)
    general = MSM.multinomial(3, [1.6, 0.4], None, 1.2, 5.0, gamma_1=model.gamma.min(), **extras)
    free = MSM.from_rates(model.gamma, [1.6, 0.4], None, 1.2, **extras)
    near([jaxmsm.loglik(each, SERIES) for each in (model, general, free)], [-401.4533, -401.4532, -401.4532])

    pair = BivariateMSM(k=2, m0=(1.5, 1.45), sigma=(1.3, 2.5), b=5.0, gamma_k=0.2, rho=0.8, arrivals=0.6)
    near(np.unique(pair.m), [0.5, 0.55, 1.45, 1.5])
    near(pair.probs.sum(-1), [1, 1])
    near(pair.transitions.sum(-1), np.ones((2, 4)))

    assert issubclass(errors.UnknownKeyword, errors.InputError)
    try:
        jaxmsm.fit(RETURNS, levrage=True)
    except errors.UnknownKeyword:
        return
    raise AssertionError("A misspelt keyword was accepted.")


def one_step():
    model = MSM.binomial(3, **HELD, mu=0.02, factors=[Jitters(jnp.array([-2.0, 0.3]))])
    inputs, row = {"monday": MONDAYS[:400]}, {"monday": MONDAYS[400]}
    total = jaxmsm.loglik(model, SERIES, "exact", inputs=inputs)
    filtered = jaxmsm.filter(model, SERIES, "exact", inputs=inputs)
    smoothed = jaxmsm.smooth(model, SERIES, "exact", inputs=inputs)
    near([total, filtered.variance[-1], smoothed.variance[100]], [-402.1084, 3.347151, 0.1980346])
    near(filtered.predictive.variance, filtered.variance)
    few = {"monday": MONDAYS[:9]}
    assert jaxmsm.simulate(model, 0, 9, inputs=few).returns.shape == (9,)
    near(jaxmsm.particle_loglik(model, SERIES[:9], inputs=few).loglik, -4.183434, 0.05)

    def advance(state, given):
        return jaxmsm.step(model=model, state=state, x=given[0], inputs=given[1])

    state, scores = jax.lax.scan(advance, jaxmsm.initial_state(model=model, method="exact"), (SERIES, inputs))
    near(scores.sum(), total)
    tomorrow = jaxmsm.predict(model=model, state=state, inputs=row)
    has(tomorrow, "weights scales centre density")
    near(jaxmsm.predict(model, filtered.state, row).variance, tomorrow.variance)
    limit, shortfall = tomorrow.value_at_risk(alpha=0.01), tomorrow.expected_shortfall(alpha=0.01)
    near(
        [tomorrow.mean, tomorrow.variance, tomorrow.log_prob(x=-1.0), limit, shortfall],
        [0.02, 3.174553, -1.645963, 4.965937, 6.264356],
    )
    near([tomorrow.quantile(p=0.01), tomorrow.cdf(x=-limit)], [-limit, 0.01], 1e-3)
    near(tomorrow.partial_mean(x=-limit), -0.01 * shortfall, 1e-3)
    later = {"monday": MONDAYS[400:403]}
    near(
        jaxmsm.variance_ahead(model=model, state=state, horizon=3, inputs=later, paths=4000, seed=1),
        [3.175, 2.423, 2.453],
        0.05,
    )
    defaults(jaxmsm.variance_ahead, horizon=1, inputs=None, paths=2000, seed=0)
    defaults(jaxmsm.initial_state, method="auto")
    defaults(tomorrow.value_at_risk, alpha=0.01)
    defaults(tomorrow.expected_shortfall, alpha=0.01)


def training():
    net = jaxmsm.Trainable(k=3, start={"m0": 1.6, "sigma": 1.2}, factors=(), fixed=RATES, realized=False, **MODEL)
    assert sorted(net.free) == ["m0", "sigma"]
    near([net.params[name] for name in HELD], list(HELD.values()))
    assert net.log_prior() == 0
    loss = jax.jit(jax.value_and_grad(lambda net: -jaxmsm.loglik(net.model, SERIES)))
    before, gradient = loss(net)
    optimizer = optax.adam(0.01)
    assert loss(optax.apply_updates(net, optimizer.update(gradient, optimizer.init(net))[0]))[0] < before
    near(before, 411.189)

    with jax.enable_x64(True):
        net = jaxmsm.Trainable(3, fixed=RATES, prior={"m0": (1.4, 0.2)})
        found = jaxmsm.maximize(net=net, returns=SERIES, method="exact", optimizer="lbfgs", starts=1, inputs=None)
        assert found.converged
        assert found.steps > 0
        best = found.trainable
        near([found.loglik, best.params["m0"], best.params["sigma"]], [-405.7, 1.5996, 0.84818], 1e-3)
        assert np.isfinite(best.log_prior())
    res = jaxmsm.evaluate(model=best.model, returns=RETURNS, inputs=None, method="exact", units="percent")
    assert (res.status, res.units) == ("evaluated", "percent")
    near(res.loglikelihood, found.loglik)
    free = jaxmsm.evaluate(MSM.from_rates([0.01, 0.3, 0.4], [1.6, 0.4], sigma=1.2), RETURNS)
    near(free.params[["rate_1", "rate_2", "rate_3"]], [0.01, 0.3, 0.4])
    has(jaxmsm.Trainable(3, preset="forecast", realized=True, seasonal=True).params, " ".join(SHAPE | MEASURE))
    has(jaxmsm.Trainable(3, factors=[Jitters(jnp.zeros(2))]).params, "jitters.weights[0] jitters.weights[1]")
    defaults(jaxmsm.maximize, method="auto", optimizer="lbfgs", starts=8, inputs=None)


def own_factors():
    def rows(start, stop):
        return {"monday": MONDAYS[start:stop]}

    res = jaxmsm.fit(RETURNS[:-5], 3, fixed=HELD, factors=[Jitters(np.zeros(2))], inputs=rows(0, 395), cov_type=None)
    res.update(RETURNS[-5:], inputs=rows(395, 400)).save("jitters.json")
    res = jaxmsm.load(path="jitters.json", factors=[Jitters(np.zeros(2))])
    near(
        [res.loglikelihood, res.params["jitters.weights[0]"], res.risk(inputs=rows(400, 401)).iloc[0, 0]],
        [-398.49, -5.585, 4.433],
        1e-3,
    )
    near(jaxmsm.evaluate(res.model, RETURNS, rows(0, 400)).loglikelihood, res.loglikelihood)
    near(res.forecast(2, inputs=rows(400, 402)).variance.iloc[0], [2.596, 2.392], 0.05)
    assert res.simulate(2, 3, inputs=rows(400, 402)).shape == (3, 2)
    draws(res.plot, horizon=2, inputs=rows(400, 402))

    level = {"level": np.full(400, 0.5)}
    echo = jaxmsm.evaluate(MSM.binomial(3, **HELD, factors=[Echo(jnp.array(-0.4))]), RETURNS, level)
    state = jaxmsm.filter(echo.model, SERIES, inputs=level).state
    near([echo.loglikelihood, jaxmsm.predict(echo.model, state).variance], [-416.4778, 1.883557])
    drifting = MSM.binomial(3, **HELD, factors=[Drift(jnp.array(0.7))])
    first, second = jaxmsm.variance_ahead(drifting, jaxmsm.initial_state(drifting), 2, paths=20_000)
    near(second / first, np.exp(0.7**2 / 2), 0.05)
    factor = Jitters(jnp.array([-2.0, 0.3]))
    levels, states = factor.scan(state=factor.init(), residuals=jnp.ones(2), inputs=rows(0, 2))
    near([*levels, *states], [0.3, -0.1523188, 0.07615942, 0.1447029])
    assert factor.shock(residual=1.0, volatility=2.0, value=3.0) == 1


def own_density():
    res = jaxmsm.fit(RETURNS, 3, dist=TwoNormals, fixed=HELD | {"gap": 0.6})
    res.save("density.json")
    res = jaxmsm.load("density.json")
    near([res.loglikelihood, *res.risk().iloc[0]], [-411.3725, 4.883643, 6.16164])
    density, z = TwoNormals(jnp.array(0.6)), jnp.array(-1.0)
    assert density.name == res.model.density.name == "TwoNormals"
    near(
        [density.pdf(z=z), density.cdf(z=z), density.partial_mean(z=z), density.mass(low=z, high=-z)],
        [0.2057339, 0.1357604, -0.2207408, 0.7284791],
    )
    nodes, weights = density.quadrature()
    near([weights.sum(), weights @ nodes**2], [1, 1], 0.01)


def drivers():
    model = {"fixed": HELD | SLOPES}
    early = DRIVERS | {"events": EARNINGS[EARNINGS.date < DAYS[395]], "implied": FEAR[:-5], "variance_x": LOAD[:395]}
    res = jaxmsm.fit(RETURNS[:-5], 3, **model, **early, **KEYWORDS).update(RETURNS[-8:], **DRIVERS)
    res.save("drivers.json")
    res = jaxmsm.load("drivers.json")
    assert res.units == "percent"
    near([res.loglikelihood, res.risk(variance_x=LOAD).value_at_risk[1]], [-406.1582, 4.297389])
    near(res.forecast(4, variance_x=LOAD).variance.iloc[0], [2.386, 2.351, 21.67, 6.195], 0.03)
    assert res.simulate(2, 3, variance_x=LOAD).shape == (3, 2)
    near(jaxmsm.loglik(res.model, res.returns, inputs=res.inputs), res.loglikelihood)
    near(jaxmsm.evaluate(res.model, RETURNS, x=None, realized=None, **DRIVERS).loglikelihood, res.loglikelihood)
    position = {"alpha": [0.01, 0.05], "side": "short", "simple": True, "units": "percent", "posterior": False}
    ahead = {"horizon": 2, "paths": 2000, "seed": 1, "x": None, "inputs": None, "variance_x": LOAD}
    res.report(path="fit.html", notes=["A note of mine."], **position, **ahead)
    is_report("fit.html", "A note of mine.")
    defaults(res.report, alpha=(0.01, 0.025), horizon=1, side="long", simple=False, paths=100_000, seed=0, notes=())

    named = jaxmsm.fit(RETURNS, 3, events={"vote": DAYS[30:400:60]}, fixed=HELD | {"vote": 1.0, "vote_after": 0.2})
    near(
        named.update([], events={"vote": DAYS[30::60].append(DAYS[[401]])}).forecast(3).variance.iloc[0],
        [2.714158, 7.406389, 3.315868],
    )

    fits = jaxmsm.fit_many(TWO[:-5], 3, **model, **early, **KEYWORDS).update(TWO[-8:], **DRIVERS)
    near([fits["a"].loglikelihood, fits["b"].loglikelihood], [-406.1582, -536.6762])
    chosen = jaxmsm.select_k(RETURNS, [3], **model, **DRIVERS, **KEYWORDS)
    has(chosen.fits[3].params, " ".join(SLOPES))
    draws(chosen.plot)
    plan = {"window": 300, "refit_every": 999, "horizons": (1,), "baselines": ["GARCH"]}
    test = jaxmsm.backtest(RETURNS, 3, **plan, **model, **DRIVERS, **KEYWORDS)
    near(test.scores.log_score["MSM"], res.log_scores[300:].sum())
    assert (test.name, test.alpha) == ("a", 0.01)
    has(test.risk_tests, "statistic pvalue verdict")
    has(test.risk_tests.loc["MSM"].T, RISK_TESTS)
    has(test.forecasts, f"{RISK} value_at_risk_0.025 expected_shortfall_0.025")
    draws(test.plot, path="contest.png")


def other_libraries():
    res = jaxmsm.fit(RETURNS, 3, fixed=RATES, prior={"m0": (1.4, 0.2)}, device=jax.devices("cpu")[0], cov_type=None)
    near(res.params[["m0", "sigma"]], [1.5996, 0.84822], 1e-3)
    posterior = res.posterior(draws=400, seed=1)
    assert posterior.name == "a"
    draws(posterior.plot)
    draws(res.plot_diagnostics)
    assert "<table" in res._repr_html_()
    has(posterior, "to_arviz")
    if find_spec("arviz"):
        near(float(posterior.to_arviz().posterior["m0"].mean()), posterior.draws.m0.mean())
    columns = {"date": DAYS[:400].to_numpy("datetime64[us]"), "a": SERIES}
    for library, maker in (("polars", "DataFrame"), ("pyarrow", "table")):
        if find_spec(library):
            table = getattr(import_module(library), maker)(columns)
            assert jaxmsm.fit(table, 3, fixed=HELD).returns.index[-1] == DAYS[399]


def any_portfolio(book, **ahead):
    """Give its one-step value at risk in money, once the methods that all portfolios share have been checked."""
    assert book.weights is book.values is None
    book.save("held.json", weights=dict.fromkeys(book.assets, 0.3))
    assert jaxmsm.load("held.json").weights["b"] == 0.3
    book.save(path="held.json", values=VALUES)
    book = jaxmsm.load("held.json")
    assert (book.weights, book.values["a"], book.values["b"]) == (None, *VALUES.values())
    limit = book.risk(values=VALUES, **ahead).value_at_risk[1]
    near(book.risk(**ahead).value_at_risk[1], limit)
    near(book.contributions(values=VALUES, **ahead).value_at_risk.sum(), limit, 1e-3)
    has(book.conditional_risk(values=VALUES), f"{RISK} breach")
    assert book.simulate(horizon=2, paths=4, seed=1, **ahead).shape == (4, 2, len(book.assets))
    covariance = book.covariance(**ahead).to_numpy()
    near(book.correlation(**ahead).iloc[0, 1], covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))
    draws(book.plot, values=VALUES)
    defaults(book.simulate, horizon=1, paths=1000, seed=0)
    defaults(book.report, weights=None, values=None, alpha=(0.01, 0.025), horizon=1, paths=100_000, seed=0, notes=())
    return limit


def portfolios():
    model = {"fixed": HELD | SLOPES, **DRIVERS, **KEYWORDS}
    book = jaxmsm.fit_portfolio(TWO[:-5], 3, structure="copula", output="margins.json", client=None, **model)
    book = book.update(TWO[-8:], **DRIVERS)
    assert book.structure == "copula"
    near([book.loglikelihood, any_portfolio(book, variance_x=LOAD)], [-558.72, 63928.0], 0.01)
    ahead = {"alpha": 0.05, "horizon": 2, "paths": 2000, "seed": 1, "variance_x": LOAD}
    book.report(path="book.html", weights=None, values=VALUES, notes=["A note of mine."], **ahead)
    is_report("book.html", "A note of mine.")

    book = jaxmsm.fit_portfolio(PANEL[:-5], 3, structure="factor", preset=None, fixed=RATES).update(PANEL[-8:])
    assert isinstance(book, jaxmsm.PortfolioResult)
    assert book.structure == "factor"
    has(book.params, "a b nu dispersion_slope dispersion_decay")
    assert isinstance(book.market, jaxmsm.FitResult)
    near([*book.betas, any_portfolio(book)], [0.91771, 1.1579, 0.87533, 42995.0], 0.02)

    pair = jaxmsm.fit_bivariate(TWO, 2, two_step=True, fixed=PAIR, cov_type=None)
    near([pair.loglikelihood, any_portfolio(pair, variance_x=None)], [-667.4, 59581.0], 0.01)
    has(pair, "report")

    plan = {"window": 300, "refit_every": 999, "alpha": 0.05}
    test = jaxmsm.backtest(TWO, 3, weights=[0.6, 0.4], structure="copula", **plan, **model)
    assert list(test.scores.index) == ["MSM", "HS", "EWMA", "DCC"]
    has(test.forecasts, f"return {RISK} fz0")
    has(test.scores, "fz0 quantile")
    has(test.risk_tests.loc["DCC"].T, RISK_TESTS)
    assert test.failures.empty
    money = jaxmsm.backtest(TWO, 3, values={"a": 600, "b": 400}, baselines=["HS"], **plan, **model)
    near(money.forecasts.loc["MSM"].value_at_risk, 10 * test.forecasts.loc["MSM"].value_at_risk, 1e-3)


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


def files():
    prices = 100 * np.exp(PANEL.cumsum() / 100)
    for folder, table in (("early", prices[:-5]), ("prices", prices)):
        Path(folder).mkdir()
        for name in table:
            table[name].rename("Close").to_csv(f"{folder}/{name}.csv")
    RETURNS[:-5].to_csv("early.csv")
    RETURNS.to_csv("all.csv")
    EARNINGS.to_csv("earnings.csv", index=False)
    pd.DataFrame({"fear": FEAR, "calm": FEAR / 2}).to_csv("fear.csv")
    LOAD.assign(other=np.cos(np.arange(410.0))).to_csv("load.csv")
    Path("shares.csv").write_text("Symbol,Quantity\na,800\nb,-150\n")
    Path("money.csv").write_text("Symbol,Market Value\na,2000000\nb,-500000\n")
    near(jaxmsm.read_returns("prices", quiet=True)[list(PANEL)], PANEL[1:])
    near(jaxmsm.read_returns(["prices/a.csv", "prices/b.csv"], quiet=True), TWO[1:])
    keywords = {"date_column": "date", "date_format": "%Y-%m-%d", "encoding": "utf-8", "sheet": None}
    table = jaxmsm.read_events(path="earnings.csv", **keywords)
    assert list(table.date[table.ticker == "a"]) == list(REPORTS.date)
    assert set(table.timing) == {"after"}


def commands_on_one_series():
    tables = "--implied fear.csv --implied-column fear --variance-x load.csv --variance-x-column load"
    model = f"-k 3 --fix {assigned(HELD, SLOPES)} --events earnings=earnings.csv {tables} --device cpu"
    (fit,) = run(f"fit early.csv {model} -o state.json")["fits"]
    has(fit, "implied")
    assert (fit["units"], fit["events"], fit["variance_x"]) == ("percent", ["earnings"], ["load"])
    later = f"--update all.csv --events earnings.csv {tables} --units percent"
    report = run(f"forecast state.json {later} --horizon 1 --save state.json --report state.html")
    near([report["fit"]["loglikelihood"], report["forecast"][0]["value_at_risk"]], [-406.1582, 4.297389])
    is_report("state.html")
    report = run(f"backtest all.csv {model} --window 300 --refit-every 999 --horizons 1 --baselines none")
    has(report["risk_tests"][0], "model test statistic pvalue verdict")

    Path("broken.csv").write_text("nothing to read\n")
    with warnings.catch_warnings(action="ignore", category=errors.DataWarning):
        report = run(f"fit prices/a.csv prices/b.csv broken.csv -k 3 --fix {assigned(HELD)}")
    assert [fit["name"] for fit in report["fits"]] == ["a", "b"]
    has(report["unread"][0], "name message")


def commands_on_several():
    model = f"-k 3 --mean zero --dist normal --no-leverage --prior none --fix {assigned(RATES)}"
    report = run(f"portfolio early {model} --structure factor --values a=2e6,b=-5e5 --save desk.json")
    assert (report["structure"], report["units"], report["in_money"]) == ("factor", "percent", True)
    has(report["assets"][0], f"asset value volatility beta {RISK}")
    updates = " ".join(f"--update prices/{name}.csv" for name in PANEL)
    report = run(f"portfolio desk.json {updates} --values money.csv --save desk.json --report desk.html")
    assert report["origin"] == f"{DAYS[399]:%Y-%m-%d}"
    near(report["risk"][0]["value_at_risk"], 42953.0, 0.02)
    is_report("desk.html")
    assert [row["value"] for row in run("portfolio desk.json")["assets"][:2]] == list(VALUES.values())
    report = run("portfolio desk.json --values shares.csv")
    near([row["value"] for row in report["assets"][:2]], [800, -150] * (100 * np.exp(TWO.sum() / 100)))

    model = f"-k 3 --preset forecast --fix {assigned(HELD, SHAPE)}"
    report = run(f"portfolio prices {model} --adaptive-leverage --cov-type classic --structure copula --weights equal")
    assert (report["structure"], report["in_money"]) == ("copula", False)
    for holdings in ("--weights a=0.6,b=0.4,c=0", "--values money.csv --structure copula"):
        report = run(f"backtest prices {model} {holdings} --window 300 --refit-every 999 --baselines HS")
        has(report, "name alpha scores tests coverage risk_tests params failures notes")
        assert [row["model"] for row in report["scores"]] == ["MSM", "HS"]


if __name__ == "__main__":
    for part in (models, one_step, training, own_factors, own_density, drivers, other_libraries, portfolios):
        part()
    for part in (files, commands_on_one_series, commands_on_several):
        part()
