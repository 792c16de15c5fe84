"""Each recipe in the map of the code works from a file outside the package: this one, with `own_terms.py`."""

from dataclasses import dataclass

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import TRUTH
from own_terms import Event, TwoHumps

import jaxmsm
from jaxmsm.errors import InputError, JaxmsmWarning
from jaxmsm.filters.exact import ExactFilter
from jaxmsm.fitting.solvers.descent import Move, Solver, either
from jaxmsm.model.factors import Check
from jaxmsm.terms import registry
from jaxmsm.terms.linear import DatedColumns
from jaxmsm.terms.published import Published, PublishedFactor


class Singly(ExactFilter):
    """Applies the transitions one component at a time."""

    name = "singly"

    @property
    def factor_sizes(self):
        return (1,) * self.k


@dataclass(frozen=True)
class Damped(Solver):
    """Steps along the first guess of the curvature, and halves its reach whenever the loss rises."""

    name = "damped"
    max_iterations = 500
    tolerance = 1e-4

    def init(self, objective, starts):
        return objective.xp.ones(len(starts), starts.dtype)

    def step(self, objective, move, evaluation):
        xp, has_fallen = objective.xp, evaluation.loss < move.best.loss
        best = either(objective, has_fallen, evaluation, move.best)
        reach = xp.where(has_fallen, 1.2, 0.5) * move.state
        direction = objective.newton_step(objective.moving(best.point, best.gradient), move.curvature, best.gradient)
        trial = objective.clip(best.point + reach[:, None] * direction)
        return Move(reach, best, move.curvature, trial, -xp.vecdot(best.gradient, direction) / 2, reach < 1e-9)


class Volume(jaxmsm.Factor):
    """Has its own key of `data`, a prior, and a check on its estimate."""

    slope: jax.Array

    def data_adapter(self):
        return DatedColumns("volume", ("shares",))

    def log_variance(self, state, inputs):
        return self.slope * inputs[0]

    def default_prior(self, scales):
        return {"slope": (0.5, 0.001)}

    def check_estimates(self, params):
        yield Check(
            params["volume.slope"] > 0.4, "steep", "The slope is {slope:.1f}.", {"slope": params["volume.slope"]}
        )


class _Logged(Published):
    def transformed(self, values):
        return np.log(values)


class Credit(PublishedFactor):
    keyword, label = "credit", "credit spread"

    def data_adapter(self):
        return _Logged(self.keyword)


@pytest.fixture
def credit(monkeypatch, returns):
    """List the term as the map says, and give dated returns and a spread with gaps."""
    monkeypatch.setattr(registry, "BUILT_IN", (*registry.BUILT_IN, Credit))
    monkeypatch.setitem(registry.DATA_TERMS, "credit", Credit)
    days = pd.bdate_range("2001-01-01", periods=401)
    spread = pd.Series(np.exp(np.random.default_rng(0).normal(0, 0.05, 401).cumsum()), days)
    return pd.Series(np.asarray(returns)[:400], days[1:]), spread.drop(days[[20, 21, 390]])


def test_a_published_term_equals_its_lagged_log_as_variance_x(credit, tmp_path):
    series, spread = credit
    lagged = np.log(spread).reindex(pd.bdate_range("2001-01-01", periods=405)).ffill().shift()
    spec = jaxmsm.Spec(3, fixed=TRUTH)
    jaxmsm.fit(series[:-20], spec, data={"credit": spread}).save(tmp_path / "fit.json")
    own = jaxmsm.load(tmp_path / "fit.json").update(series, data={"credit": spread})
    ours = jaxmsm.fit(series[:-20], spec, data={"variance_x": lagged}).update(series)
    np.testing.assert_allclose(own.params, ours.params)
    np.testing.assert_allclose(own.forecast(3).variance, ours.forecast(3).variance)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda x: 0 * x + 2, "credit is constant"),
        (lambda x: -x, "credit is -1.0063.* at 2001-01-01, which its term cannot use"),
        (lambda x: x[3:], "no value before the first 3 returns"),
        (lambda x: np.c_[x, x], "credit must be one column"),
    ],
)
def test_a_published_term_refuses_bad_data_by_its_cause(credit, change, cause):
    with pytest.raises(InputError, match=cause):
        jaxmsm.fit(credit[0], 3, data={"credit": change(credit[1])})


@pytest.mark.filterwarnings("ignore:.* is stale")
@pytest.mark.parametrize("key", ["credit", "implied"])
def test_a_published_value_counts_the_same_however_the_updates_are_cut(credit, key):
    series, spread = credit
    weekends = pd.Series(2.0, pd.date_range(series.index[370], series.index[-1], freq="W-SAT"))
    values = 10 * pd.concat([spread, weekends]).sort_index()
    first = jaxmsm.fit(series[:370], jaxmsm.Spec(3, fixed=TRUTH), data={key: values})
    whole = first.update(series, data={key: values}).loglikelihood
    for cut in range(371, 377):
        pieces = first.update(series[:cut], data={key: values}).update(series[cut:], data={key: values})
        assert pieces.loglikelihood == pytest.approx(whole, abs=1e-9)
    # A file that is older than the fit has nothing new.
    older, same = (first.update(series, data={key: values[: series.index[end]]}) for end in (360, 369))
    assert older.loglikelihood == same.loglikelihood


class Quiet(Event):
    """Takes it that there are no events ahead."""

    def ahead(self, covariates, length):
        return covariates._replace(inputs=covariates.inputs or {"event": np.zeros(length)})


@pytest.mark.slow
def test_a_factor_with_its_own_data_serves_as_variance_x_does(returns, tmp_path):
    days = pd.bdate_range("2001-01-01", periods=len(returns) + 3)
    series = pd.Series(np.asarray(returns), days[:-3])
    table = pd.DataFrame({"shares": np.random.default_rng(0).normal(size=len(days))}, days)
    spec = jaxmsm.Spec(3, factors=[Volume(0.0)])
    jaxmsm.fit(series[:-9], spec, data={"volume": table}).save(tmp_path / "fit.json")
    own = jaxmsm.load(tmp_path / "fit.json", spec.factors).update(series)
    ours = jaxmsm.fit(series[:-9], 3, data={"variance_x": table}).update(series)
    np.testing.assert_allclose(own.params, ours.params, rtol=2e-3)
    np.testing.assert_allclose(own.forecast(3).variance, ours.forecast(3).variance, rtol=2e-3)

    with pytest.warns(JaxmsmWarning, match=r"The slope is 0\.5"):
        held = jaxmsm.fit(series, spec.replace(prior="default"), data={"volume": table})
    assert held.params["volume.slope"] == pytest.approx(0.5, abs=0.005)
    with pytest.raises(InputError, match="Did you mean 'volume'"):
        jaxmsm.fit(series, spec, data={"volumes": table})


def test_a_factor_that_fills_in_its_steps_ahead_needs_no_inputs_for_them(returns):
    model = jaxmsm.MSM.binomial(3, **TRUTH, factors=[Quiet(np.log(4))])
    result = jaxmsm.evaluate(model, returns, {"event": np.arange(len(returns)) % 50 == 0})
    quiet, busy = (result.forecast(2, inputs={"event": [flag, flag]}).variance for flag in (0, 1))
    np.testing.assert_allclose(result.forecast(2).variance, quiet)
    np.testing.assert_allclose(busy, 4 * quiet)
    pd.testing.assert_frame_equal(result.risk(), result.risk(inputs={"event": [0]}))


@pytest.mark.slow
def test_a_filter_serves_a_fit_its_file_and_its_risk(returns, fitted, tmp_path):
    jaxmsm.fit(returns, 3, method="singly").save(tmp_path / "fit.json")
    result = jaxmsm.load(tmp_path / "fit.json")
    assert result.method == "singly"
    assert result.loglikelihood == pytest.approx(fitted.loglikelihood, abs=1e-3)
    np.testing.assert_allclose(result.risk(), fitted.risk(), rtol=1e-3)


def test_a_filter_cannot_take_the_name_of_ours():
    with pytest.raises(InputError, match="rename yours"):
        type("Impostor", (ExactFilter,), {"name": "exact", "__module__": __name__})


def test_a_solver_serves_a_fit_and_its_file(returns, fitted, tmp_path):
    jaxmsm.fit(returns, 3, optimizer=Damped()).save(tmp_path / "fit.json")
    result = jaxmsm.load(tmp_path / "fit.json")
    assert (result.optimizer, result.status) == ("damped", "converged")
    assert result.loglikelihood == pytest.approx(fitted.loglikelihood, abs=0.01)


@pytest.mark.slow
def test_a_solver_serves_a_traced_fit(returns, fitted):
    found = jaxmsm.maximize(jaxmsm.Trainable(3, start=TRUTH), returns, optimizer=Damped(), starts=1)
    assert float(found.loglik) == pytest.approx(fitted.loglikelihood, abs=0.01)


def test_a_factor_and_a_density_serve_together(returns):
    days = np.arange(len(returns)) % 50 == 0
    with_factor = jaxmsm.MSM.binomial(3, **TRUTH, dist=TwoHumps(0.5), factors=[Event(np.log(4))])
    found = jaxmsm.evaluate(with_factor, returns * np.where(days, 2, 1), {"event": days})
    plain = jaxmsm.evaluate(jaxmsm.MSM.binomial(3, **TRUTH, dist=TwoHumps(0.5)), returns)
    assert found.loglikelihood == pytest.approx(plain.loglikelihood - days.sum() * np.log(2))
