"""Each recipe in the map of the code works from a file outside the package: this one, with `own_terms.py`."""

from dataclasses import dataclass

import numpy as np
import pytest
from conftest import TRUTH
from own_terms import Event, TwoHumps

import jaxmsm
from jaxmsm.errors import InputError
from jaxmsm.filters.exact import ExactFilter
from jaxmsm.fitting.solvers.descent import Move, Solver, either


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
