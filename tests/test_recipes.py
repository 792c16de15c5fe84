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
from jaxmsm.terms.linear import DatedColumns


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
