"""The search along a very long series, where an evaluation takes a second.

A tenth of it shows which cascades are worth trying. The whole decides among those, and where their slowest components
are stuck.
"""

import math
from dataclasses import replace
from functools import partial

import jax
import numpy as np

from jaxmsm.estimation.objective import Objective
from jaxmsm.estimation.search import polish
from jaxmsm.estimation.starts import first_points, flips, hops
from jaxmsm.fitter.coroutines import Coroutine
from jaxmsm.fitter.curvature import derivatives, positive
from jaxmsm.fitter.descent import Optimizer, Run
from jaxmsm.fitter.modes import Reach, Search, find_modes
from jaxmsm.fitter.surface import Matrix, Point

LONG_FROM = 2**18
_SHARE = 10
# In log-likelihood: how far below a part's best mode another may be, and still be tried on the whole.
_MARGIN = 3.0
_IN_A_PART = Reach(kept=4, leaders=1, hopeless=_MARGIN, stragglers=0, tolerance=0.02)
_IN_THE_WHOLE = _IN_A_PART._replace(hopeless=1.0, tolerance=0.1)


def _last_part(objective: Objective) -> Objective:
    """Its prior is weakened in proportion, so that it has no more say than in the whole."""
    inputs = objective.inputs
    seen = np.flatnonzero(np.isfinite(objective.inputs.returns))
    # Rounded up, so that series of about one length share a program.
    span = seen[-1] - seen[-len(seen) // _SHARE]
    length = 2**13 * math.ceil(span / 2**13)
    rows = slice(max(0, seen[-1] + 1 - length), seen[-1] + 1)
    returns, covariates = jax.tree.map(lambda x: x[rows], (inputs.returns, inputs.covariates))
    prior = {name: term * [1, np.sqrt(_SHARE)] for name, term in inputs.prior.items()}
    return replace(objective, inputs=inputs._replace(returns=returns, covariates=covariates, prior=prior))


def _modes(objective: Objective, optimizer: Optimizer, limit: int, reach: Reach) -> Coroutine[Search]:
    if objective.nobs < LONG_FROM:
        starts = first_points(objective)
        beside = partial(hops, objective)
        return (yield from find_modes(objective.stand_in(len(starts)).surface, starts, beside, optimizer, limit, reach))

    part = _last_part(objective)
    earlier = yield from _modes(part, optimizer, limit, _IN_A_PART)
    losses = earlier.modes.mode_loss(part.surface)
    # A part with no ordinary maximum says nothing of the whole.
    starts, curvature = first_points(objective), None
    if losses[0] < np.inf:
        chosen = earlier.modes.rows(losses < losses[0] + _MARGIN)
        starts, curvature = chosen.point, chosen.curvature * objective.nobs / part.nobs
    surface = objective.stand_in(len(starts)).surface
    search = yield from find_modes(surface, starts, partial(flips, objective), optimizer, limit, reach, curvature)
    return search._replace(evaluations=search.evaluations + earlier.evaluations)


def _information(objective: Objective, point: Point) -> Coroutine[Matrix]:
    """From a part's scores. What a search has learnt of the curvature is far off in the flat directions."""
    part = _last_part(objective)
    scores = (yield from derivatives(part.surface, point)).scores
    return positive(scores.T @ scores * objective.nobs / part.nobs + objective.prior_curvature(point))


def long_maximum(objective: Objective, optimizer: Optimizer, limit: int) -> Coroutine[Run]:
    search = yield from _modes(objective, optimizer, limit, _IN_THE_WHOLE)
    best = search.modes.rows(0)._replace(evaluations=search.evaluations)
    curvature = yield from _information(objective, best.point)
    surface = replace(objective.surface, curvature=curvature)
    return (yield from polish(surface, best.point, optimizer, limit)).after(best)
