"""A model whose leaves any optimiser can move anywhere."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.arguments import checks_keywords, passed_on
from jaxmsm.errors import InputError
from jaxmsm.fitting import coordinates
from jaxmsm.fitting.prior import Prior, penalty, terms_of, typical_prior
from jaxmsm.fitting.settings import check_values, settle
from jaxmsm.fitting.starts import Cascade, Moments, guess
from jaxmsm.fitting.structure import Structure
from jaxmsm.model.densities import Density
from jaxmsm.model.factors import Factor
from jaxmsm.model.leaves import Sealed, check_factors, named_leaves, refilled
from jaxmsm.model.msm import MSM
from jaxmsm.model.parameters import namespace, on_device

_DAILY = Moments({"mu": 0.0}, 1.0, 0.8, 5000), Cascade(0.3, 4.0)
# In typical standard errors: one unit of a leaf, and the width over which a bound takes hold.
_UNIT, _SOFTNESS = 10.0, 0.5
# In widths: how near a start may come to a bound, and beyond which the bound is as good as reached.
_NEAREST, _FARTHEST = 1e-4, 30.0
# Returns may be in any units whose squares float32 can hold.
_LOG_SIGMA = (-30.0, 20.0)


@dataclass(frozen=True)
class Design:
    """All that no optimiser moves."""

    structure: Structure  # without the user's factors
    fixed: tuple[tuple[str, float], ...]
    prior: tuple[tuple[str, tuple[float, float]], ...] | None  # None is the default one

    def limits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each coordinate's bounds, and its typical standard error."""
        own = {name: self.structure.parameters[name] for name in self.structure.coordinates}
        bounds = {name: each.bounds for name, each in own.items()}
        if "sigma" in own:
            bounds["sigma"] = _LOG_SIGMA
        low, high = np.reshape(list(bounds.values()), (-1, 2)).T
        return low, high, np.array([each.typical_error for each in own.values()])

    def point(self, free: Mapping[str, Array]) -> Float[Array, " n"]:
        """The coordinates of a fit, held within their bounds, except that mu's is in units of sigma."""
        if any(jnp.ndim(leaf) for leaf in free.values()):
            raise InputError("This Trainable holds a batch of parameters; map over it with jax.vmap.")
        low, high, spread = self.limits()
        width = _SOFTNESS * spread
        point = _UNIT * spread * jnp.array([free[name] for name in self.structure.coordinates], float)
        point = jnp.clip(point, low - _FARTHEST * width, high + _FARTHEST * width)
        point += width * (jax.nn.softplus((low - point) / width) - jax.nn.softplus((point - high) / width))
        return jnp.clip(point, low, high)

    def params(self, free: Mapping[str, Array]) -> dict[str, Any]:
        params = coordinates.decode(self.structure, self.point(free), dict(self.fixed), jnp)
        return params | ({"mu": params["mu"] * params["sigma"]} if "mu" in free else {})

    def free(self, params: Mapping[str, Any]) -> dict[str, Array]:
        """The inverse of `params`."""
        xp = namespace(dict(params))
        low, high, spread = self.limits()
        relative = {"mu": params["mu"] / params["sigma"]} if "mu" in self.structure.coordinates else {}
        point = coordinates.unbounded_point(self.structure, {**params, **relative}, xp)

        point, width = xp.clip(point, low, high), _SOFTNESS * spread
        above, below = (xp.maximum(room / width, _NEAREST) for room in (point - low, high - point))
        point = point + width * (xp.log(-xp.expm1(-above)) - xp.log(-xp.expm1(-below)))
        leaves = xp.asarray(point / (_UNIT * spread), jnp.result_type(float))
        return on_device(dict(zip(self.structure.coordinates, leaves, strict=True)))


class Trainable(eqx.Module):
    """An Equinox module whose floating leaves are exactly a model's free parameters, unconstrained and of order one.

    Every step of every optimiser gives a valid model, and fixed values never move.

    Parameters
    ----------
    k : int, default 8
        The number of components.
    start : mapping, optional
        Values to begin at, named as in `res.params`, in the returns' units.
        The rest are typical of daily returns in percent.
    factors : sequence of Factor, optional
        Their floating leaves are trained too.
    preset, D, probs, mean, lags, dist, leverage, prior, fixed, tick
        The model, as in `fit`. The default prior is the one for daily returns.
    seasonal, realized : bool, default False
        Whether it has a time-of-day factor, and a realised measure. The model then reads a fit's `res.inputs`.

    Attributes
    ----------
    free : dict
        The leaves. Each is a fit's coordinate over ten typical standard errors, bent smoothly at its bounds.

    Examples
    --------
    >>> returns = jaxmsm.load_example("sp500")
    >>> net = jaxmsm.Trainable(k=3, fixed={"b": 3.0})
    >>> gradient = jax.grad(lambda net: jaxmsm.loglik(net.model, returns))(net)
    >>> sorted(gradient.free)
    ['gamma_k', 'm0', 'sigma']
    """

    free: dict[str, Float[Array, ""]]
    _factors: Sealed
    _design: Design = eqx.field(static=True)

    @checks_keywords
    def __init__(
        self,
        k: int = 8,
        *,
        start: Any = None,
        factors: Sequence[Factor] = (),
        preset: str | None = None,
        D: int | None = None,
        probs: Sequence[float] | str | None = None,
        mean: str = "auto",
        lags: int | Sequence[int] | None = None,
        dist: str | type[Density] | Density = "auto",
        leverage: bool | str = "auto",
        seasonal: bool = False,
        prior: str | Prior | None = "auto",
        fixed: Mapping[str, float] | None = None,
        tick: float | None = None,
        realized: bool = False,
    ) -> None:
        settings = settle(k, passed_on(locals(), "self", "k", "start", "factors"))
        if settings.once_per_sample:
            raise InputError("A Trainable has no returns to count, so give gamma_1 as a number in place of '1/T'.")
        if start is not None and not hasattr(start, "items"):
            raise InputError(f"start must map parameter names to numbers, as res.params does; got {start!r}.")
        structure = settings.structure
        fixed = dict(settings.fixed)
        listed = check_factors(factors)
        given = {} if start is None else dict(start.items())
        if any(name not in structure.names for name in given):
            leaves = named_leaves(listed)
            listed = refilled(listed, [given.pop(name, value) for name, value in leaves.items()])
        check_values(structure, "start", given)

        terms = None if isinstance(settings.prior, str) else tuple(settings.prior.items())
        self._design = Design(structure, tuple(sorted((fixed | settings.zeros.fixed).items())), terms)
        self._factors = Sealed.of(listed)
        self.free = self._design.free(guess(structure, fixed, *_DAILY) | given | fixed)

    @property
    def params(self) -> dict[str, Any]:
        """The natural values, named as in `res.params`. Of a batch, each has the batch's shape."""
        if any(jnp.ndim(leaf) for leaf in self.free.values()):
            return jax.vmap(lambda net: net.params)(self)
        params = self._design.params(self.free)
        return {name: params[name] for name in self._design.structure.names} | named_leaves(self._factors.opened())

    @property
    def model(self) -> MSM:
        """The model that it stands for."""
        design = self._design
        model = design.structure.model(design.params(self.free), self._factors.opened())
        return replace(model, groups=(model.k,)) if dict(design.fixed).get("b") == 1 else model

    def log_prior(self) -> Float[Array, ""]:
        """Compute the log of the prior. It has no Jacobian, so that the posterior's mode is the fit's.

        Returns
        -------
        jax.Array
            One number, up to a constant. Zero without a prior.
        """
        structure, params = self._design.structure, self._design.params(self.free)
        if self._design.prior is None:
            # It is stated for standardised returns, whose size sigma stands in for.
            params = structure.rescaled(params, 1 / params["sigma"])
        return -jnp.asarray(penalty(structure, params, terms_of(structure, self._prior, 1.0), jnp), float)

    @property
    def _prior(self) -> Prior:
        stated = self._design.prior
        return typical_prior(self._design.structure, 1.0, 1.0) if stated is None else dict(stated)

    def _at(self, params: Mapping[str, Any]) -> Self:
        factors = self._factors.opened()
        factors = refilled(factors, [params[name] for name in named_leaves(factors)])
        leaves = jax.tree.leaves((self._design.free(params), Sealed.of(factors)))
        return jax.tree.unflatten(jax.tree.structure(self), leaves)
