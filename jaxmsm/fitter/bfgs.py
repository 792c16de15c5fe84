"""BFGS within bounds. With so few parameters, no step need be forgotten.

Powell's damping keeps the curvature positive, so there is no line search: every evaluation teaches it something.
"""

from dataclasses import dataclass

from jaxmsm.fitter.descent import Move, Solver, either
from jaxmsm.fitter.surface import Matrix, PerRow, Point, Surface, Visit

# In any one coordinate. Longer steps leap from one mode's basin to another's.
_LONGEST_STEP = 0.5
_SUFFICIENT_FALL, _LEAST_CURVATURE, _SHORTEST_SHARE = 1e-4, 0.2, 1e-5


@dataclass(frozen=True)
class BFGS(Solver):
    """Its state is the share of a Newton step that it dares to take."""

    name = "lbfgs"
    max_iterations = 200
    tolerance = 1e-6
    learns_curvature = True

    def init(self, surface: Surface, starts: Point) -> PerRow:
        return surface.xp.ones(len(starts), starts.dtype)

    def step(self, surface: Surface, move: Move, visit: Visit) -> Move:
        xp, before = surface.xp, move.best
        stride, rise = visit.point - before.point, visit.loss - before.loss
        promised = xp.minimum(xp.vecdot(before.gradient, stride), 0)
        accepted = rise < _SUFFICIENT_FALL * promised + surface.rounding
        here = either(surface, accepted, visit, before)

        updated = _updated(surface, move.curvature, stride, visit.gradient - before.gradient)
        curvature = xp.where(xp.isfinite(rise + updated.sum((1, 2)))[:, None, None], updated, move.curvature)
        moving = surface.moving(here.point, here.gradient)
        direction = surface.newton_step(moving, curvature, here.gradient)

        # Either estimate alone can be far too small along a ridge.
        slope = here.gradient * moving
        fall = xp.maximum(-xp.vecdot(slope, direction), xp.vecdot(slope @ surface.flexibility, slope) / 4) / 2

        share = xp.where(accepted, 1, move.state * xp.where(xp.isfinite(rise), 0.5, 0.1))
        length = share * xp.minimum(1, _LONGEST_STEP / xp.abs(direction).max(1))
        trial = surface.clip(here.point + length[:, None] * direction)
        return Move(share, here, curvature, trial, fall, share < _SHORTEST_SHARE)


def _updated(surface: Surface, curvature: Matrix, stride: Point, change: Point) -> Matrix:
    """To agree with the `change` in the gradient over the `stride`, as far as that leaves it positive."""
    xp = surface.xp
    pushed = xp.vecdot(curvature, stride[:, None])
    assumed = xp.vecdot(stride, pushed)
    found = xp.vecdot(stride, change)
    trust = xp.where(found < _LEAST_CURVATURE * assumed, (1 - _LEAST_CURVATURE) * assumed / (assumed - found), 1)
    change = pushed + trust[:, None] * (change - pushed)

    def along(vector: Point) -> Matrix:
        return vector[:, None] * vector[..., None] / xp.vecdot(stride, vector)[:, None, None]

    return curvature - along(pushed) + along(change)
