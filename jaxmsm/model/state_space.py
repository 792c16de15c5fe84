"""What a model holds, and what follows from that alone. `MSM` adds the ways to build one."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.filters.base import Filter
from jaxmsm.filters.choice import choose_filter
from jaxmsm.filters.occupation import sectors
from jaxmsm.model.densities import Density
from jaxmsm.model.factors import Factor
from jaxmsm.model.leaves import Sealed
from jaxmsm.model.measurement import Measurement
from jaxmsm.model.parameters import LOG, PLAIN, POSITIVE, PROBABILITY, Parameter, Scale, concrete, in_range, within
from jaxmsm.model.rates import tied_groups
from jaxmsm.model.regression import Regression


class KeepsPrecision(eqx.Module):
    """A module whose arrays come back from `pickle` and `copy` in the types that they had."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (type(self), vars(jax.tree.map(_on_host, self)))


def _on_host(leaf: Any) -> Any:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer) else leaf


def _restore(kind: type[KeepsPrecision], fields: dict[str, Any]) -> KeepsPrecision:
    module = object.__new__(kind)
    vars(module).update(fields)
    with jax.enable_x64(True):
        return jax.tree.map(lambda leaf: jax.device_put(leaf) if isinstance(leaf, np.ndarray) else leaf, module)


Model = TypeVar("Model")

SIGMA = Parameter(0.0, np.inf, 1.0, (-40.0, 10.0), 0.06, LOG, allowed=POSITIVE, has_units=True)
MU = Parameter(typical_error=0.01, has_units=True)
# A model takes either of the two multipliers as m0, and a fit reports the higher.
_HIGHER = Scale(lambda x, xp: 1 + xp.tanh(x), lambda m0, xp: xp.arctanh(abs(m0 - 1)))
M0 = Parameter(1.0, 2.0, 1.35, (0.002, 5.0), 0.02, _HIGHER, PLAIN, allowed=within(0, 2))
# Of a multinomial model. Their coordinates are log(m_j / m_(j-1)), kept positive to settle the labels, and log odds.
MULTIPLIER = Parameter(0.0, np.inf, 1.0, (0.0, 10.0), 0.08, allowed=POSITIVE)
MULTIPLIER_PROBABILITY = Parameter(0.0, 1.0, 0.5, (-8.0, 8.0), 0.3, allowed=POSITIVE)


class StateSpace(KeepsPrecision):
    m: Float[Array, " D"] = MULTIPLIER.field()
    probs: Float[Array, " D"] = MULTIPLIER_PROBABILITY.field()
    gamma: Float[Array, " k"] = Parameter(0.0, 1.0, allowed=PROBABILITY).field()
    sigma: Float[Array, ""] = SIGMA.field()
    mu: Float[Array, "*T"] = MU.field()
    density: Density = eqx.field(kw_only=True)
    _factors: Sealed = eqx.field(kw_only=True)
    tick: Float[Array, ""] | None = None
    # Sizes of the groups of equal rates. Static, so that `grouped` can run where gamma is traced.
    groups: tuple[int, ...] | None = eqx.field(static=True, default=None)
    measurement: Measurement | None = None  # of a fit with a realised measure
    regression: Regression | None = None  # of a fit with lags or regressors

    @property
    def k(self) -> int:
        """Number of components."""
        return self.gamma.shape[-1]

    @property
    def D(self) -> int:
        """Number of values that a component can take."""
        return self.m.shape[-1]

    @property
    def factors(self) -> tuple[Factor, ...]:
        """The factors in the variance: your own first, then any that a keyword asked for."""
        return self._factors.opened()


def range_check(model: Any) -> Float[Array, ""]:
    """Zero, or NaN if a parameter is out of its range. Added to a result, it stops that from being a wrong number."""
    return jnp.where(in_range(model), 0, jnp.nan).astype(model.sigma.dtype)


def in_numpy(model: Model) -> Model:
    """For arithmetic outside `jit`, where JAX would compile each operation for each shape."""
    return jax.tree.map(np.asarray, model)


def log_multiplier(model: StateSpace, states: Array) -> Float[Array, "..."]:
    """log(M_1 ... M_k) for states whose last axis holds an index into `m` per component."""
    return jnp.log(model.m)[states].sum(-1)


def slowest_first(model: StateSpace) -> Int[Array, " k"]:
    """The order in which filters hold the components."""
    return jnp.argsort(jax.lax.stop_gradient(model.gamma))


def sector_log_scale(model: StateSpace) -> Float[Array, " S"]:
    """log (M_1 ... M_k)^(1/2) of each sector."""
    return (sectors(model.k, model.D).astype(model.m.dtype) * jnp.log(model.m)).sum(1) / 2


def filter_for(model: StateSpace, method: str) -> Filter:
    known = concrete(model.gamma) if method == "grouped" else None
    return choose_filter(method, model.k, model.D, model.groups if known is None else tied_groups(known))
