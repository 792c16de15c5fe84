"""Test the solvers on losses that have nothing to do with the MSM, against answers in closed form."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from jaxmsm.fitting.solvers.descent import BFGS, CONVERGED, FAILED, Plan, SearchLimits, find_modes
from jaxmsm.fitting.solvers.first_order import Adam
from jaxmsm.fitting.solvers.objective import Objective, derivatives, finish, gather, jacobian, score_gradients


def objective_of(loss, size, xp=np, **options):
    """Build an objective from a `loss` that gives values, gradients and scores for a batch."""

    def evaluate(series, points, wanted, summary):
        losses, gradients, *scores = loss(points)
        return losses, gradients, summary and summary(*scores)
        yield

    return Objective(evaluate, ("x",) * size, xp.full(size, -2.0), xp.full(size, 2.0), 20 * xp.eye(size), 1, **options)


def least_squares(seed):
    rng = np.random.default_rng(seed)
    design, target = rng.normal(size=(12, 4)) * rng.uniform(0.5, 8, 4), 15 * rng.normal(size=12)

    def loss(points):
        errors = points @ design.T - target
        return (errors**2).sum(1) / 2, errors @ design, -(errors**2) / 2

    return design, target, objective_of(loss, 4)


@given(seed=st.integers(0, 9999))
def test_a_bounded_minimum_is_that_of_scipy(seed):
    design, target, objective = least_squares(seed)
    runs = finish(BFGS().run(objective, np.array([[0.0] * 4, [2, -2, 2, -2], [np.nan] * 4]), Plan(1e-9, 200)))
    assert runs.status.tolist() == [CONVERGED, CONVERGED, FAILED]
    np.testing.assert_allclose(runs.loss[:2], optimize.lsq_linear(design, target, (-2, 2), "bvls").cost, atol=1e-6)
    assert [path[-1][-1] for path in runs.path[:2]] == runs.loss[:2].tolist()


@pytest.mark.parametrize("solver", [Adam(), BFGS()], ids=["adam", "bfgs"])
@pytest.mark.parametrize("last_bit", [-1, 0, 1])
def test_a_run_that_leaves_a_deeper_well_still_ends_at_a_minimum(solver, last_bit, x64):
    """Adam circles in so narrow a well until its step has decayed, which takes up to 1,400 of its 2,000 iterations.

    Which starts stay in the well is chaotic, so the result must hold for many starts, however `exp` is rounded.
    """

    def loss(points):
        well = 50 * np.exp(-(((points - 1) / 0.02) ** 2)) * (1 + last_bit * np.finfo(float).eps)
        return (10 * points**2 - well)[:, 0], 20 * points + 5000 * (points - 1) * well, None

    starts = np.linspace(0.95, 1.25, 121)[:, None]
    runs = finish(solver.run(objective_of(loss, 1), starts, Plan(1e-4, solver.max_iterations)))
    assert (runs.status == CONVERGED).all()
    assert np.abs(loss(runs.point)[1]).max() < 1
    assert set(runs.point.round(1).ravel()) == {0, 1}


def test_held_coordinates_never_move():
    design, target, objective = least_squares(1)
    starts, held = np.array([[0.3, 0, 0, 0], [-0.1, 0, 0, 0]]), np.arange(4) == 0
    runs = finish(BFGS().run(objective.holding(held, starts), starts, Plan(1e-9, 200)))
    for start, point in zip(starts, runs.point, strict=True):
        rest = optimize.lsq_linear(design[:, 1:], target - start[0] * design[:, 0], (-2, 2), "bvls").x
        np.testing.assert_allclose(point, [start[0], *rest], atol=1e-4)


def test_curvature_and_scores_are_those_of_the_formula():
    design, target, objective = least_squares(2)
    point = np.array([0.1, -0.4, 1.0, 0.0])
    found = finish(derivatives(objective, point, score_gradients))
    np.testing.assert_allclose(found.hessian, design.T @ design, atol=1e-5)
    np.testing.assert_allclose(found.summary, (design @ point - target)[:, None] * design, atol=1e-5)
    np.testing.assert_allclose(jacobian(np.exp, point), np.diag(np.exp(point)), atol=1e-9)


def lowest_well(xp, ceiling):
    """Search a loss that has a well every half unit, each deeper than the last."""

    def loss(x):
        return (-xp.cos(4 * np.pi * x) - x)[:, 0] / 5, (4 * np.pi * xp.sin(4 * np.pi * x) - 1) / 5

    objective = objective_of(loss, 1, xp, ceiling=ceiling)
    hops = xp.array([[0.5], [-0.5], [0.5], [0.0]])
    return finish(find_modes(objective, xp.array([[-1.02]]), lambda *_: hops, BFGS(), 200, SearchLimits())).modes.point[
        0, 0
    ]


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize(("ceiling", "well"), [(1.9, 1.5), (0.8, 0.5)])
def test_the_search_hops_to_the_lowest_valid_mode_in_numpy_and_under_jit(ceiling, well):
    found = lowest_well(np, ceiling)
    assert found == pytest.approx(well, abs=0.03)
    assert jax.jit(partial(lowest_well, jnp))(ceiling) == pytest.approx(found, abs=1e-9)


def test_tasks_share_a_batch_and_keep_their_order():
    def counting(steps):
        answers = []
        for step in range(steps):
            answers += yield [10 * steps + step]
        return answers

    task = gather(map(counting, (2, 0, 1)))
    assert next(task) == [20, 10]
    assert task.send(["a", "b"]) == [21]
    with pytest.raises(StopIteration) as ended:
        task.send(["c"])
    assert ended.value.value == [["a", "c"], [], ["b"]]
