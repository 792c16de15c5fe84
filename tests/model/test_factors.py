"""Factors and densities from a user's own file."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from conftest import ADAPTIVE, TRUTH, simulated
from own_terms import Event, Momentum, Recurrent, TwoHumps, events
from scipy import stats

import jaxmsm
from jaxmsm.errors import InputError

pytestmark = pytest.mark.usefixtures("x64")
PLAIN = {"k": 3, **TRUTH}


def momentum_levels(returns, weight):
    state, levels = 0.0, []
    for residual in np.nan_to_num(returns):
        levels.append(weight * state)
        state = 0.9 * state + 0.1 * np.tanh(residual)
    return np.array(levels)


def test_a_factor_is_a_change_of_variable():
    returns, inputs = np.array(simulated(0, 200)), events(200)
    returns[17] = np.nan
    levels = momentum_levels(returns, -2.0) + 0.7 * inputs["event"]
    plain = jaxmsm.loglik(jaxmsm.MSM.binomial(**PLAIN), returns / np.exp(levels / 2), "dense")
    model = jaxmsm.MSM.binomial(**PLAIN, factors=[Momentum(-2.0), Event(0.7)])
    assert jaxmsm.loglik(model, returns, inputs=inputs) == pytest.approx(plain - np.delete(levels, 17).sum() / 2)


def test_a_fit_finds_its_factors_in_the_returns_own_units():
    truth, inputs = jaxmsm.MSM.binomial(**PLAIN | {"sigma": 4.0}, factors=[Momentum(-2.0), Event(1.0)]), events(2000)
    returns = jaxmsm.simulate(truth, 0, 2000, inputs).returns
    result = jaxmsm.fit(returns, 3, factors=[Momentum(0.0), Event(0.0)], inputs=inputs)
    names = ["momentum.weight", "event.effect"]
    assert (abs(result.params[names] - [-2, 1]) < 3 * result.std_err[names]).all()
    assert (result.tvalues[names].abs() > 4).all()
    assert jaxmsm.loglik(result.model, returns, inputs=result.inputs) == pytest.approx(result.loglikelihood)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmsm.errors.ConvergenceWarning")
def test_a_network_goes_through_a_fit_its_file_an_update_and_its_forecasts(tmp_path):
    returns, inputs = np.asarray(simulated(3, 520)), events(523)["event"]
    fitted = jaxmsm.fit(returns[:500], 3, factors=[Recurrent()], inputs={"event": inputs[:500]}, starts=TRUTH)
    assert fitted.loglikelihood > jaxmsm.fit(returns[:500], 3, starts=TRUTH).loglikelihood
    fitted.save(tmp_path / "fit.json")
    for factors, message in [
        ([], r"factors=\[Recurrent"),
        ([Momentum(0.0)], "got Momentum"),
        ([Recurrent(2)], "shapes"),
    ]:
        with pytest.raises(InputError, match=message):
            jaxmsm.load(tmp_path / "fit.json", factors=factors)

    result = jaxmsm.load(tmp_path / "fit.json", factors=[Recurrent()]).update(
        returns[500:], inputs={"event": inputs[500:520]}
    )
    assert result.loglikelihood == pytest.approx(jaxmsm.loglik(fitted.model, returns, inputs={"event": inputs[:520]}))
    ahead = {"event": inputs[520:]}
    paths = result.simulate(3, 100_000, inputs=ahead)
    np.testing.assert_allclose(result.forecast(3, inputs=ahead).variance.iloc[0], paths.var(), rtol=0.04)
    np.testing.assert_allclose(
        result.risk(0.05, 3, inputs=ahead).value_at_risk, -paths.cumsum(axis=1).quantile(0.05), 0.03
    )


@pytest.mark.parametrize("factors", [[Event(1.0)], [Event(1.0), Momentum(-2.0)]])
def test_forecasts_from_each_origin_use_its_own_dates_inputs(factors):
    dates = pd.bdate_range("2020-01-01", periods=303)
    returns, table = simulated(4, 300).set_axis(dates[:300]), {"event": pd.Series(events(303)["event"], dates)}
    model = jaxmsm.MSM.binomial(**PLAIN, factors=factors)
    every = jaxmsm.evaluate(model, returns, table).forecast(3, start=-40, inputs=table)
    earlier = jaxmsm.evaluate(model, returns[:293], table)
    assert every.simulated == (len(factors) == 2)
    np.testing.assert_allclose(every.variance.loc[dates[292]], earlier.forecast(3, inputs=table).variance.iloc[0])
    following = earlier.update(returns[290:], inputs=table)
    np.testing.assert_allclose(every.variance["h.1"][-8:-1], following.conditional_volatility[-7:] ** 2)


class Growing(Momentum):
    def update(self, state, residual, inputs):
        return jnp.append(state, residual)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r, m: jaxmsm.loglik(m, r, inputs=events(99)), "one row for each of the 100"),
        (lambda r, m: jaxmsm.loglik(m, r), "Event reads inputs"),
        (lambda r, m: jaxmsm.fit(r, factors=m.factors, inputs=events(101)), "one row for each of the 100"),
        (lambda r, m: jaxmsm.fit(r, factors=m.factors), "Event reads inputs"),
        (lambda r, m: jaxmsm.fit(r, inputs=events(100)), "none were given"),
        (lambda r, m: jaxmsm.fit(r, factors=[Event]), "instances"),
        (lambda r, m: jaxmsm.fit(r, factors=[Growing(0.1)]), "Growing changes shape"),
        (lambda r, m: jaxmsm.evaluate(m, r, {"event": np.full(100, np.nan)}), "missing or infinite at 2000-01-03"),
        (lambda r, m: jaxmsm.evaluate(m, r, events(100)).forecast(2), "rows for the 2 steps ahead"),
        (lambda r, m: jaxmsm.evaluate(m, r, events(100)).risk(inputs=events(3)), "one row for each of the 1 "),
        (lambda r, m: jaxmsm.evaluate(m, r, events(100)).update([0.1]), "rows on the new dates"),
        (lambda r, m: jaxmsm.evaluate(m, r, events(100)).update([0.1], inputs={"other": [1]}), "the fit's form"),
    ],
)
def test_bad_factors_and_inputs_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call(simulated(0, 100), jaxmsm.MSM.binomial(**PLAIN, factors=[Event(1.0)]))


def test_a_density_needs_only_its_log_and_its_draws(tmp_path):
    returns = jaxmsm.simulate(jaxmsm.MSM.binomial(**PLAIN, dist=TwoHumps(0.9)), 0, 1500).returns
    jaxmsm.fit(returns, 3, dist=TwoHumps, starts=TRUTH).save(tmp_path / "fit.json")
    result = jaxmsm.load(tmp_path / "fit.json")
    assert abs(result.params.gap - 0.9) < 3 * result.std_err.gap < 0.05

    mixture, gap = jaxmsm.predict(result.model, jaxmsm.filter(result.model, returns).state), result.params.gap
    z = -result.risk(0.01).value_at_risk[1] / mixture.scales
    humps = stats.norm.cdf(z, [[gap], [-gap]], np.sqrt(1 - gap**2))
    assert humps.mean(0) @ mixture.weights == pytest.approx(0.01, rel=1e-4)


@pytest.mark.parametrize("part", ["measure", "time-of-day"])
def test_a_fits_model_gives_its_likelihood_or_names_what_it_lacks(part):
    returns = simulated(5, 600).set_axis(pd.date_range("2020-01-06", periods=600, freq="h"))
    measure = returns**2 * np.random.default_rng(0).lognormal(0, 0.5, 600) + 0.1 if part == "measure" else None
    fixed = TRUTH | ({"xi": -0.3, "phi": 0.9, "delta_1": 0, "delta_2": 0.7, "s": 0.5} if part == "measure" else {})
    result = jaxmsm.fit(returns, 3, realized=measure, seasonal=measure is None, fixed=fixed)
    assert jaxmsm.loglik(result.model, returns, inputs=result.inputs) == pytest.approx(result.loglikelihood)
    assert jaxmsm.evaluate(result.model, returns, realized=measure).loglikelihood == pytest.approx(result.loglikelihood)
    with pytest.raises(InputError, match=part):
        jaxmsm.loglik(result.model, returns)


@pytest.mark.parametrize(
    "build",
    [
        lambda: jaxmsm.MSM.binomial(**PLAIN, **ADAPTIVE, tick=0.01),
        lambda: jaxmsm.MSM.binomial(3, 0.4, 1.2, 1.0, 1.0),
        lambda: jaxmsm.MSM.multinomial(2, [2.0, 0.3, 1.1], [0.2, 0.5, 0.3], 1.1, 3.0, gamma_1=0.01),
        lambda: jaxmsm.MSM.from_rates([0.3, 0.0, 0.02], [1.5, 0.5]),
    ],
)
def test_any_model_becomes_a_result_and_keeps_its_likelihood(build, tmp_path):
    returns = simulated(6, 300)
    with jax.enable_x64(False):
        model = build()
    jaxmsm.evaluate(model, returns).save(tmp_path / "fit.json")
    result = jaxmsm.load(tmp_path / "fit.json")
    assert result.status == "evaluated"
    assert "evaluated" in str(result.summary())
    assert jaxmsm.loglik(model, returns) == pytest.approx(result.loglikelihood, abs=1e-3)
