"""Adaptive leverage's effect on the variance ahead, E[M exp(L)] / E[M], approximated without simulation.

A shock is z = exp(u / 2) eps, where u = log M + L - w and w is the log local variance. The paths that matter most
for that mean are those on which M and L have been rising, so that their shocks are larger than usual. A horizon j steps
away weighs today's paths by exp(a L), with the tilt a = theta^j. So this carries forward two cubics in a: log E[exp(a
L)], and the mean of w under that weight. Their derivatives give the mean and variance of u, which is taken as normal.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import polynomial

from jaxmsm.model.factors.base import Effect, Forecaster

LOCAL_DECAY = 0.97
_CATCH_UP = 1 - LOCAL_DECAY
# What the components add to the variance of u, over their share of it. Matched to simulations of fitted models.
_SPREAD_OF_M = 1.4
_TILTS, _POWERS = np.linspace(0, 1, 4), np.arange(4)
_FROM_TILTS = np.linalg.inv(polynomial.polyvander(_TILTS, 3))
_LEVELS, _SPACING = np.linspace(-6, 6, 61, retstep=True)

Cubic = Float[Array, "batch 4"]  # its coefficients
ByTilt = Float[Array, "batch 4"]


class Outlook(NamedTuple):
    cumulants: Cubic  # log E[exp(a L)]
    local: Cubic  # the mean of w
    local_variance: Float[Array, " batch"]  # of w, with no tilt

    @classmethod
    def of(cls, level: Float[Array, " batch"], local: Float[Array, " batch"]) -> "Outlook":
        """From known values of L and w."""
        return cls(level[..., None] * (_POWERS == 1), local[..., None] * (_POWERS == 0), 0 * level)


def _at(cubic: Cubic, tilts: Float[Array, "4"]) -> tuple[ByTilt, ByTilt, ByTilt]:
    """Its values, and its first two derivatives."""
    c0, c1, c2, c3 = cubic.T[..., None]
    return (
        c0 + tilts * (c1 + tilts * (c2 + tilts * c3)),
        c1 + tilts * (2 * c2 + 3 * tilts * c3),
        2 * c2 + 6 * tilts * c3,
    )


def _looked_up(tables: Float[Array, "4 levels n"], u: Float[Array, "... 4"]) -> Float[Array, "n ... 4"]:
    place = jnp.clip((u - _LEVELS[0]) / _SPACING, 0, len(_LEVELS) - 1.001)
    below = jnp.floor(place)
    cells = jnp.concatenate([tables[:, :-1], jnp.diff(tables, axis=1)], -1)
    found = cells.at[_POWERS, below.astype(jnp.int32)].get(mode="promise_in_bounds")
    values, slopes = jnp.split(jnp.moveaxis(found, -1, 0), 2)
    return values + (place - below) * slopes


def forecaster(impact: Callable[[Array], Array], theta: Float[Array, ""], model: Any) -> Forecaster:
    """`impact` is what a shock adds to L."""
    nodes, chances = model.density.quadrature()
    tilts, levels, from_tilts = (jnp.asarray(table, nodes.dtype) for table in (_TILTS, _LEVELS, _FROM_TILTS))
    shocks = jnp.exp(levels / 2)[:, None] * nodes
    news = impact(shocks)
    growth = jnp.log(LOCAL_DECAY + _CATCH_UP * shocks**2)
    weights = jnp.exp(tilts[:, None, None] * news) * chances
    loadings = jnp.broadcast_to((news * nodes) @ chances, weights.shape[:2])
    tables = jnp.stack([weights.sum(2), (weights * growth).sum(2), loadings], -1)
    usual_growth = growth[len(_LEVELS) // 2]
    growth_variance = usual_growth**2 @ chances - (usual_growth @ chances) ** 2

    # The local variance follows a slow component, so only a share of each one's variance is in u.
    logs = jnp.log(model.m) - model.probs @ jnp.log(model.m)
    variances = model.probs @ logs**2 * model.gamma / (model.gamma + _CATCH_UP * (1 - model.gamma))
    lags = jnp.log(tilts[1:]) / jnp.log(jnp.maximum(theta, 0.01))
    shifts = jnp.pad((1 - jnp.minimum(model.gamma, 0.999)) ** (1 + lags[:, None]) @ variances, (1, 0))

    def step(outlook: Outlook, plain: Float[Array, " batch"]) -> tuple[Outlook, Effect]:
        cumulants, level, level_variance = _at(outlook.cumulants, theta * tilts)
        local, covariance, _ = _at(outlook.local, theta * tilts)
        level_variance = jnp.maximum(level_variance, 0)
        explained = covariance**2 / (level_variance + 1e-3)
        local_variance = outlook.local_variance[:, None] + explained - explained[:, :1]

        u = jnp.log(plain)[:, None] + shifts + level - local
        own_variance = jnp.maximum(level_variance - 2 * covariance + local_variance, 0)
        spread = jnp.sqrt(_SPREAD_OF_M * variances.sum() + own_variance + 1e-6)
        gain, growth, loading = _looked_up(tables, jnp.stack([u - spread, u + spread]))

        # The weight rises with u, which moves w by their covariance.
        pull = (covariance - local_variance) * (gain[1] - gain[0]) / spread
        local += (growth.sum(0) + pull) / gain.sum(0)
        cumulants += jnp.log(gain.mean(0))
        followed = 2 * LOCAL_DECAY * covariance[:, 0] + _CATCH_UP * level_variance[:, 0]
        later_variance = LOCAL_DECAY**2 * outlook.local_variance + _CATCH_UP * followed + growth_variance
        later = Outlook(cumulants @ from_tilts.T, local @ from_tilts.T, later_variance)
        return later, Effect(outlook.cumulants.sum(1), loading[..., 2].mean(0), theta)

    return step
