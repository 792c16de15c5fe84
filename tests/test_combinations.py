"""Every pair of term, density, filter, workflow and what follows, against a NumPy filter that shares no code.

A new term, density, filter or workflow joins one of the tables below, and its pairs are then generated.
"""

import itertools
import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from own_terms import Linear, Momentum, TwoHumps
from scipy import stats

import jaxmsm
from jaxmsm.errors import InputError, JaxmsmWarning
from jaxmsm.results.fit import fitted_of

# Fits see the first TRAIN returns, updates take them to SEEN, and the data runs on for forecasts.
TRAIN, SEEN, ROWS = 260, 270, 280
NAMES, WEIGHTS = list("abc"), {"a": 0.6, "b": 0.3, "c": 0.1}
# With two components, the nested filters are exact.
CASCADE = {"m0": 1.4, "b": 3.0, "gamma_k": 0.2}


def recursion(update, residuals, start=0.0):
    """Give the state before each residual."""
    return np.array(list(itertools.accumulate(residuals[:-1], update, initial=start)))


def impact(p, z):
    return -p["lam"] * 3 * np.tanh(z / 3)


def leverage(p, residuals, beside):
    return recursion(lambda level, e: p["theta"] * level + impact(p, e / p["sigma"] / np.exp(level / 2)), residuals)


def adaptive(p, residuals, beside):
    def update(state, e):
        level, squares, weight = state
        news = impact(p, e / np.sqrt(squares / weight)) if squares else 0
        return p["theta"] * level + news, 0.97 * squares + e**2, 0.97 * weight + 1

    return recursion(update, residuals, (0.0, 0.0, 0.0))[:, 0]


def momentum(p, residuals, beside):
    return p["momentum.weight"] * recursion(lambda state, e: 0.9 * state + 0.1 * np.tanh(e), residuals)


def events(p, residuals, beside):
    return p["vote"] * beside.vote + p["vote_after"] * beside.vote.shift(fill_value=0)


def implied(p, residuals, beside):
    return p["implied"] * 2 * np.log(beside.fear.shift(fill_value=20) / 20)


def none(p, residuals, beside):
    return np.zeros(len(residuals))


# Each term's options, its data, and the log of its factor in the variance.
TERMS = {
    "plain": ({}, lambda t: {}, none),
    "leverage": ({"leverage": True}, lambda t: {}, leverage),
    "adaptive": ({"leverage": "adaptive"}, lambda t: {}, adaptive),
    "seasonal": ({"seasonal": True}, lambda t: {}, lambda p, e, t: 2 * np.log(t.seasonal)),
    "events": ({}, lambda t: {"events": {"vote": t.index[t.vote > 0]}}, events),
    "implied": ({}, lambda t: {"implied": t.fear}, implied),
    "calibrate": ({"calibrate": True}, lambda t: {"implied": t.fear}, implied),
    "variance_x": ({}, lambda t: {"variance_x": t[["load"]]}, lambda p, e, t: p["v_load"] * t.load),
    "realized": ({}, lambda t: {"realized": t[NAMES]}, none),
    "regression": ({"lags": 1}, lambda t: {"x": t[["load"]]}, none),
    "own inputs": (
        {"factors": [Linear(0.0)]},
        lambda t: {"inputs": {"load": t.load}},
        lambda p, e, t: p["linear.slope"] * t.load,
    ),
    "own state": ({"factors": [Momentum(0.0)]}, lambda t: {}, momentum),
}
# The sample is too short to estimate these, and an outlying value would make the simulations' moments unstable.
HELD = {"leverage": {"theta": 0.8}, "adaptive": {"theta": 0.8}, "t": {"nu": 9.0}, "skewt": {"nu": 9.0}}


def student(z, nu):
    return stats.t.pdf(z, nu, scale=np.sqrt(1 - 2 / nu))


def skewed(p, z):
    nu, skew = p["nu"], p["skew"]
    a = 4 * skew * student(0, nu) * (nu - 2) / (nu - 1)
    b = np.sqrt(1 + 3 * skew**2 - a**2)
    return b * student((b * z + a) / (1 + skew * np.sign(b * z + a)), nu)


def two_humps(p, z):
    return sum(stats.norm.pdf(z, side * p["gap"], np.sqrt(1 - p["gap"] ** 2)) for side in (1, -1)) / 2


DENSITIES = {
    "normal": ("normal", lambda p, z: stats.norm.pdf(z)),
    "t": ("t", lambda p, z: student(z, p["nu"])),
    "skewt": ("skewt", skewed),
    "own": (TwoHumps, two_humps),
}
FILTERS = ["exact", "dense", "grouped", "nested", "nested+1", "sector"]


@cache
def world(is_intraday):
    """Simulate a panel, and a table of all that could come with it. The assets' own columns are their measures."""
    rng, days = np.random.default_rng(0), pd.bdate_range("2021-01-04", periods=ROWS)
    hours = pd.DatetimeIndex([day + pd.Timedelta(hours=hour) for day in days[:40] for hour in range(10, 17)])
    table = pd.DataFrame(
        {"load": rng.normal(2, 1, ROWS), "vote": np.arange(ROWS) % 15 == 0}, hours if is_intraday else days
    )
    table["vote"] *= 1.0
    slow = recursion(lambda x, shock: 0.9 * x + 0.2 * shock, rng.normal(size=ROWS))
    table["fear"] = 20 * np.exp(slow / 2)
    variance = np.exp(slow + 0.3 * (table.load - 2) + table.vote + 2 * (table.index.hour == 10))
    shocks = (rng.normal(size=(ROWS, 1)) + rng.normal(size=(ROWS, 3))) / np.sqrt(2)
    table[NAMES] = variance.to_numpy()[:, None] * (0.5 + shocks**2) * rng.lognormal(0, 0.3, (ROWS, 3))
    return pd.DataFrame(shocks, table.index, NAMES).mul(np.sqrt(variance), axis=0)[:SEEN], table


def oracle(case, result, market=None):
    """Filter a result's returns at its parameters. Give the log-likelihood, and each step's log score and variance.

    There is one more variance, for the step after the last. The time of day's factor and the rescaled measure come from
    data alone and have tests of their own, so they are taken from a plain fit and from the result. So are the
    multipliers of calibration, which change the predictions and leave the filter alone.
    """
    p, returns = result.params, np.append(result.returns, np.nan)
    beside = case.table[: len(returns)].copy()
    mean = p.get("mu", 0) + p.get("ar_1", 0) * np.r_[0, returns[:-1]] + p.get("load", 0) * beside.load.to_numpy()
    if "known_mean" in p:
        mean = mean + np.append(result.inputs.regressors[:, -1], 0)
    residuals = returns - mean - (0 if market is None else p["market"] * np.append(market, 0))
    if case.term == "seasonal":
        alone = jaxmsm.fit(pd.Series(returns, beside.index), 2, seasonal=True, fixed=CASCADE | {"sigma": 1})
        beside["seasonal"] = alone.seasonal_factor
    level = np.asarray(TERMS[case.term][2](p, residuals, beside))

    values, rates = np.array([p["m0"], 2 - p["m0"]]), 1 - (1 - p["gamma_k"]) ** np.array([1 / p["b"], 1])
    variances = p["sigma"] ** 2 * np.exp(level)[:, None] * np.kron(values, values)
    z = residuals[:, None] / np.sqrt(variances)
    densities = DENSITIES[case.density][1](p, z) / np.sqrt(variances)
    weights = densities
    if case.term == "calibrate":
        multipliers = np.exp(np.vstack([0, fitted_of(result).calibrator.log_multipliers(0, 1)]))
        assert np.abs(multipliers[-10:] - 1).max() > 0.01
        variances = variances * multipliers
        densities = DENSITIES[case.density][1](p, z / np.sqrt(multipliers)) / np.sqrt(variances)
    if case.term == "realized":
        measure = np.append(result.inputs.log_measure, np.nan)[:, None] - 2 * np.log(p["sigma"])
        centre = p["xi"] + p["phi"] * np.log(variances / p["sigma"] ** 2)
        centre = centre + p["delta_1"] * z + p["delta_2"] * (np.sqrt(z**2 + 0.25) - 1)
        weights = densities * np.nan_to_num(stats.t.pdf(measure, 8, centre, p["s"]) ** 0.3, nan=1)

    transition, belief = np.kron(*((1 - rate) * np.eye(2) + rate / 2 for rate in rates)), np.full(4, 0.25)
    total, scores, predicted = 0, [], [variances[0] @ belief]
    for density, weight, following in zip(densities, weights, variances[1:], strict=False):
        total, scores = total + np.log(belief @ weight), [*scores, np.log(belief @ density)]
        joint = (belief * weight / (belief @ weight)).reshape(2, 2)
        belief = (np.outer(joint.sum(1), joint.sum(0)) if case.filter == "sector" else joint).ravel() @ transition
        predicted.append(following @ belief)
    return SimpleNamespace(loglik=total, scores=np.array(scores), variances=np.array(predicted))


def single_fits(result):
    """List each fit inside a result, with the market that it is regressed on."""
    if isinstance(result, jaxmsm.FitResult):
        return [(result, None)]
    if hasattr(result, "market"):
        return [(result.market, None), *((fit, result.market.returns) for fit in result.margins.values())]
    return [(fit, None) for fit in getattr(result, "margins", result).values()]


def check_likelihoods(case, result, count):
    for fit, market in single_fits(result):
        assert (fit.nobs, fit.method) == (count, case.filter)
        assert fit.loglikelihood == pytest.approx(oracle(case, fit, market).loglik, abs=1e-6)


def fit_one(case):
    return jaxmsm.fit(case.panel.a[:TRAIN], case.spec, data=case.data)


def fit_panel(case):
    fits = jaxmsm.fit_many(case.panel[:TRAIN], case.spec, data=case.data)
    np.testing.assert_allclose(fits["a"].params, fit_one(case).params, atol=1e-4)
    np.testing.assert_allclose(fits.risk(data=case.data).loc["b"], fits["b"].risk(data=case.data), rtol=1e-9)
    return fits


def walk_forward(case):
    """Check its one window against a fit and an update, and give that fit."""
    table, fit = jaxmsm.walk_forward(case.panel, case.spec, data=case.data, window=TRAIN, horizons=1), fit_one(case)
    expected = oracle(case, fit.update(case.panel.a, data=case.data))
    np.testing.assert_allclose(table[1].a, expected.variances[TRAIN:-1], rtol=1e-3)
    return fit


def backtest(case):
    """Check its one window against a fit and an update, and give that fit."""
    plan = {"window": TRAIN, "horizons": [1], "baselines": []}
    test, fit = jaxmsm.backtest(case.panel.a, case.spec, data=case.data, **plan), fit_one(case)
    np.testing.assert_allclose(test.params.iloc[0, 1:].astype(float), fit.params, atol=1e-4)
    expected, made = oracle(case, fit.update(case.panel.a, data=case.data)), test.forecasts.loc["MSM"]
    np.testing.assert_allclose(made.log_score, expected.scores[TRAIN:], atol=1e-3)
    np.testing.assert_allclose(made.variance_1, expected.variances[TRAIN:-1], rtol=1e-3)
    return fit


def portfolio(structure):
    return lambda case: jaxmsm.fit_portfolio(case.panel[:TRAIN], case.spec, data=case.data, structure=structure)


def global_portfolio(case):
    """One asset closes early and is foreign. The rates run past the updates, which so need no more."""
    rates = pd.DataFrame(
        {"JPY": 0.009 * np.exp(np.random.default_rng(1).normal(0, 0.002, ROWS).cumsum())}, case.table.index
    )
    calendars = {"a": "15:00 Asia/Tokyo", None: "16:00 America/New_York"}
    data = {"calendar": calendars, "currency": {"a": "JPY"}, "base": "USD", "fx": rates, **case.data}
    result = jaxmsm.fit_portfolio(case.panel[:TRAIN], case.spec, data=data, structure="factor")
    assert ("catch_up" in result.params) == (case.term != "seasonal")
    return result


WORKFLOWS = {
    "fit": fit_one,
    "panel": fit_panel,
    "walk_forward": walk_forward,
    "backtest": backtest,
    "copula": portfolio("copula"),
    "factor": portfolio("factor"),
    "global": global_portfolio,
}
REFUSED = {("regression", structure): "take no lags or regressors" for structure in ("copula", "factor", "global")}


def is_portfolio(result):
    return isinstance(result, jaxmsm.PortfolioResult)


def first_of(result):
    return result["a"] if isinstance(result, jaxmsm.PanelResult) else result


def risk_of(case, result):
    return first_of(result).risk(*[WEIGHTS] * is_portfolio(result), data=case.data)


def update(case, result, tmp_path):
    new = case.panel.a if isinstance(result, jaxmsm.FitResult) else case.panel
    later = result.update(new[TRAIN - 5 : TRAIN + 3], data=case.data).update(new, data=case.data)
    check_likelihoods(case, later, SEEN)
    assert np.isfinite(risk_of(case, later)).all(axis=None)


def save_and_load(case, result, tmp_path):
    result.save(tmp_path / "fit.json")
    loaded = jaxmsm.load(tmp_path / "fit.json", case.spec.factors)
    check_likelihoods(case, loaded, TRAIN)
    pd.testing.assert_frame_equal(risk_of(case, loaded), risk_of(case, result), rtol=1e-9)
    assert [(fit.spec, fit.notes) for fit, _ in single_fits(loaded)] == [
        (fit.spec, fit.notes) for fit, _ in single_fits(result)
    ]


def forecast(case, result, tmp_path):
    variances = []
    for fit, market in single_fits(result):
        data = {key: x for key, x in case.data.items() if key != "realized"}
        made = fit.forecast(
            2, start=-3, data=data | ({} if market is None else {"x": {"market": [0, 0], "known_mean": [0, 0]}})
        ).variance
        np.testing.assert_allclose(made["h.1"], oracle(case, fit, market).variances[-3:], rtol=1e-7)
        variances.append(made["h.1"].iloc[-1])
    if is_portfolio(result):
        # The factor structure adds the residuals' correlations with the market, and their common scale.
        is_factor = hasattr(result, "market")
        expected = result.betas**2 * variances[0] + variances[1:] if is_factor else variances
        np.testing.assert_allclose(
            np.diag(result.covariance(data=case.data)), expected, rtol=0.3 if is_factor else 1e-7
        )


def simulate(case, result, tmp_path):
    result = first_of(result)
    paths = np.asarray(result.simulate(3, 100_000, data=case.data))
    if is_portfolio(result):
        np.testing.assert_allclose(paths.sum(1).var(0), np.diag(result.covariance(3, data=case.data)), rtol=0.06)
    else:
        assert paths[:, 0].var() == pytest.approx(oracle(case, result).variances[-1], rel=0.04)
        assert paths.sum(1).var() == pytest.approx(
            result.forecast(3, data=case.data).cumulative_variance.iloc[0, -1], rel=0.04
        )


def report(case, result, tmp_path):
    first_of(result).report(tmp_path / "risk.html", *[WEIGHTS] * is_portfolio(result), data=case.data)
    assert f"{risk_of(case, result).value_at_risk[1]:.2f}%" in (tmp_path / "risk.html").read_text("utf-8")


def what_if(case, result, tmp_path):
    """Look back from after an update. A portfolio also takes a stress test and a replay."""
    if not is_portfolio(result):
        return update(case, result, tmp_path)
    later, dates = result.update(case.panel, data=case.data), case.panel.index
    past = later.risk(WEIGHTS, as_of=dates[TRAIN - 1], data=case.data)
    pd.testing.assert_frame_equal(past, risk_of(case, result), rtol=1e-6)
    moves = [later.stress({"b": size}, WEIGHTS, 2, paths=10_000, data=case.data)["return"]["c"] for size in (-2, 2)]
    assert 0.3 < moves[1] - moves[0] < 4
    replayed = later.replay(dates[10], dates[20], WEIGHTS)["return"]
    np.testing.assert_allclose(replayed[NAMES], case.panel[10:21].sum())
    return None


FOLLOWING = {each.__name__: each for each in (update, save_and_load, forecast, simulate, report, what_if)}
AXES = [list(table) for table in (TERMS, DENSITIES, FILTERS, WORKFLOWS, FOLLOWING)]


def pairs_of(row):
    return set(itertools.combinations(enumerate(row), 2))


def covering_rows():
    """Pick rows greedily, in a seeded order, until every pair that is not refused is in one."""
    rows = [row for row in itertools.product(*AXES) if (row[0], row[3]) not in REFUSED]
    rows = {rows[n]: pairs_of(rows[n]) for n in np.random.default_rng(0).permutation(len(rows))}
    wanted = set().union(*rows.values())
    while wanted:
        yield (best := max(rows, key=lambda row: len(rows[row] & wanted)))
        wanted -= rows[best]


ROWS_TO_RUN = sorted(covering_rows())


def case_of(term, density, filter):
    (panel, table), (options, data, _) = world(term == "seasonal"), TERMS[term]
    fixed = CASCADE | ({"b": 1.0} if filter == "grouped" else {}) | HELD.get(term, {}) | HELD.get(density, {})
    options = options | {"dist": DENSITIES[density][0], "method": filter, "fixed": fixed, "starts": {"sigma": 1.0}}
    spec = jaxmsm.Spec(2, units="percent", cov_type=None, **options)
    return SimpleNamespace(
        term=term, density=density, filter=filter, spec=spec, data=data(table), panel=panel, table=table
    )


def test_every_pair_is_run_or_refused():
    every = {((i, a), (j, b)) for i, j in itertools.combinations(range(len(AXES)), 2) for a in AXES[i] for b in AXES[j]}
    assert every - set().union(*map(pairs_of, ROWS_TO_RUN)) == {((0, term), (3, flow)) for term, flow in REFUSED}


@pytest.mark.parametrize(("term", "workflow"), REFUSED)
def test_a_pair_that_cannot_work_is_refused_with_its_cause(term, workflow):
    with pytest.raises(InputError, match=REFUSED[term, workflow]):
        WORKFLOWS[workflow](case_of(term, "normal", "exact"))


@pytest.mark.slow
@pytest.mark.parametrize(("term", "density", "filter", "workflow", "following"), ROWS_TO_RUN)
def test_a_combination_agrees_with_the_oracle(term, density, filter, workflow, following, tmp_path):
    case = case_of(term, density, filter)
    with warnings.catch_warnings():
        warnings.simplefilter("error", JaxmsmWarning)
        result = WORKFLOWS[workflow](case)
        check_likelihoods(case, result, TRAIN)
        FOLLOWING[following](case, result, tmp_path)
