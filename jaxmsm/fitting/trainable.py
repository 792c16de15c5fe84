"""Define `Trainable`, a model with unconstrained leaves that any optimiser can train."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.arguments import check_flag
from jaxmsm.errors import InputError
from jaxmsm.fitting.estimates import Estimate
from jaxmsm.fitting.prior import Prior, penalty, terms_of, typical_prior
from jaxmsm.fitting.settings import check_values, settle
from jaxmsm.fitting.spec import Spec, from_shorthand, shows_shorthand
from jaxmsm.fitting.starts import Cascade, Moments, guess
from jaxmsm.fitting.structure import CENTRE, Structure, decode, scaling_of, unbounded_point
from jaxmsm.fitting.zeros import Zeros
from jaxmsm.limits import MAX_FACTOR_PARAMETERS
from jaxmsm.model.covariates import MEASURE, Sample
from jaxmsm.model.factors import Factor, refilled
from jaxmsm.model.leaves import Sealed, count_parameters, map_ranges, named_leaves
from jaxmsm.model.msm import MSM
from jaxmsm.model.parameters import as_floats, namespace, on_device
from jaxmsm.terms.registry import Terms

_DAILY = Moments({"mu": 0.0}, 1.0, 0.8, 5000), Cascade(0.3, 4.0)
# In typical standard errors: one unit of a leaf, and the width over which a bound takes hold.
_UNIT, _SOFTNESS = 10.0, 0.5
# In widths: how near a start may come to a bound, and beyond which the bound is as good as reached.
_NEAREST, _FARTHEST = 1e-4, 30.0
# A fit's estimate may be on a bound, and must keep its likelihood.
_NEAREST_FOR_A_FIT = 1e-7
# Returns may be in any units whose squares float32 can hold.
_LOG_SIGMA = (-30.0, 20.0)

# The shorthand that `Trainable` takes. The realised measure is a flag here, since there is no data.
_KEYWORDS = ["preset", "D", "probs", "mean", "lags", "dist", "leverage", "seasonal", "prior", "fixed", "tick", MEASURE]


def _bounded(leaf: Any, low: Any, high: Any, error: Any) -> Array:
    """Map unconstrained leaves into their bounds: linearly within them, and smoothly at their ends."""
    width = _SOFTNESS * error
    point = jnp.clip(_UNIT * error * leaf, low - _FARTHEST * width, high + _FARTHEST * width)
    point += width * (jax.nn.softplus((low - point) / width) - jax.nn.softplus((point - high) / width))
    return jnp.clip(point, low, high)


def _unbounded(point: Any, low: Any, high: Any, error: Any, nearest: float) -> Any:
    """Invert `_bounded`, for a point that is first moved `nearest` widths inside its bounds."""
    xp = namespace(point)
    point, width = xp.clip(point, low, high), _SOFTNESS * error
    above, below = (xp.maximum(room / width, nearest) for room in (point - low, high - point))
    point = point + width * (xp.log(-xp.expm1(-above)) - xp.log(-xp.expm1(-below)))
    return xp.asarray(point / (_UNIT * error), jnp.result_type(float))


def _in_ranges(change: Callable[..., Any], factors: Sequence[Factor]) -> tuple[Factor, ...]:
    """Apply `_bounded` or its inverse to the leaves that have a declared range. The others are left as they are."""
    return map_ranges(lambda x, own: x if own is None else change(x, *own.bounds, own.typical_error), tuple(factors))


@dataclass(frozen=True)
class Design:
    """A design holds the static part of a `Trainable`, which no optimiser changes."""

    whole: Structure  # with the user's factors, unless they are too large to name each parameter
    fixed: tuple[tuple[str, float], ...]
    prior: tuple[tuple[str, tuple[float, float]], ...] | None  # None is the default one
    skips_zeros: bool

    @cached_property
    def structure(self) -> Structure:
        """The structure without the user's factors, whose leaves keep their own shapes."""
        return replace(self.whole, terms=Terms(self.whole.terms.built_in))

    @property
    def terms_of_prior(self) -> Prior:
        return typical_prior(self.whole, 1.0, 1.0) if self.prior is None else dict(self.prior)

    def _limits(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give each coordinate's bounds, and its typical standard error."""
        own = {name: self.structure.parameters[name] for name in self.structure.coordinates}
        low, high = np.reshape(
            [_LOG_SIGMA if name == "sigma" else each.bounds for name, each in own.items()], (-1, 2)
        ).T
        return low, high, np.array([each.typical_error for each in own.values()])

    def params(self, free: Mapping[str, Array]) -> dict[str, Any]:
        """Compute the natural values. The leaves are a fit's coordinates, except that mu's is in units of sigma."""
        if any(jnp.ndim(leaf) for leaf in free.values()):
            raise InputError("This Trainable holds a batch of parameters; map over it with jax.vmap.")
        point = _bounded(jnp.array([free[name] for name in self.structure.coordinates], float), *self._limits())
        params = decode(self.structure, point, dict(self.fixed), jnp)
        return params | ({"mu": params["mu"] * params["sigma"]} if "mu" in free else {})

    def factors(self, leaves: Sealed) -> tuple[Factor, ...]:
        """Give the user's factors at their natural values, with any that are fixed."""
        factors, fixed = _in_ranges(_bounded, leaves.opened()), dict(self.fixed)
        if fixed.keys().isdisjoint(self.whole.terms.own_names):
            return factors
        return refilled(factors, [fixed.get(name, value) for name, value in named_leaves(factors).items()])

    def trainable(self, params: Mapping[str, Any], factors: Sequence[Factor], nearest: float = _NEAREST) -> "Trainable":
        """Build the Trainable at these natural values, which the factors hold for themselves."""
        structure, params = self.structure, {**params, **dict(self.fixed)}
        relative = {"mu": params["mu"] / params["sigma"]} if "mu" in structure.coordinates else {}
        point = unbounded_point(structure, params | relative, namespace(params))
        free = on_device(dict(zip(structure.coordinates, _unbounded(point, *self._limits(), nearest), strict=True)))
        net = object.__new__(Trainable)
        vars(net).update(
            free=free, _factors=Sealed.of(_in_ranges(partial(_unbounded, nearest=nearest), factors)), _design=self
        )
        return net


class Trainable(eqx.Module):
    """This is an Equinox module whose floating leaves are a model's free parameters, unconstrained and of order one.

    Every step of every optimiser gives a valid model, and fixed values never move. `res.trainable` gives one at a
    fit's estimates, with its drivers.

    Parameters
    ----------
    k : int or Spec, default 8
        The number of components, or the whole model. A Spec's options for the search, and its filter, play no part.
    start : mapping, optional
        Values to begin at, named as in `res.params`, in the returns' units.
        By default, a Spec's first of `starts`. The rest are typical of daily returns in percent.
    realized : bool, default False
        Whether it has a realised measure. With that, or with `seasonal`, the model reads a fit's `res.inputs`.
    preset, D, probs, mean, lags, dist, leverage, seasonal, prior, fixed, tick, factors
        Shorthand for those options of a `Spec`. The default prior is the one for daily returns. The factors' floating
        leaves are trained too, within any range that their fields declare.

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

    @shows_shorthand(only=[*_KEYWORDS, "factors"], **{MEASURE: False})
    def __init__(self, k: int | Spec = 8, *, start: Any = None, **shorthand: Any) -> None:
        spec, flags = from_shorthand(k, None, shorthand)
        if start is not None and not hasattr(start, "items"):
            raise InputError(f"start must map parameter names to numbers, as res.params does; got {start!r}.")
        if spec.zeros == "censor" and spec.tick is None:
            raise InputError("A Trainable has no returns to judge a tick from, so give tick with zeros='censor'.")
        given = dict((spec.starts or [{}])[0] if start is None else start.items())
        factors, values = spec.factors, named_leaves(spec.factors) if any("." in str(name) for name in given) else {}
        if values:
            factors = refilled(factors, [given.pop(name, value) for name, value in values.items()])
        map_ranges(
            lambda leaf, own: own and as_floats("Each start of a factor", leaf, own.rule, (np.ndim(leaf),)), factors
        )

        # The values may be traced, and a network may have too many to name.
        blank = map_ranges(lambda x, own: np.full(np.shape(x), own.start if own else 0.0), factors)
        named = blank if count_parameters(factors) <= MAX_FACTOR_PARAMETERS else ()
        spec = spec.replace(factors=named, method="sector", optimizer="lbfgs", starts=None, device=None)
        settings = settle(spec, flags if check_flag(MEASURE, flags.get(MEASURE)) else {})
        if settings.once_per_sample:
            raise InputError("A Trainable has no returns to count, so give gamma_1 as a number in place of '1/T'.")
        zeros = settings.zeros if spec.zeros in ("auto", "censor") else Zeros(spec.zeros)
        prior = None if isinstance(settings.prior, str) else tuple(settings.prior.items())
        fixed = dict(settings.fixed) | zeros.fixed
        design = Design(settings.structure, tuple(sorted(fixed.items())), prior, spec.zeros == "missing")
        check_values(design.structure, "start", given)
        params = guess(design.structure, fixed, *_DAILY) | given
        self.free, self._factors, self._design = vars(design.trainable(params, factors)).values()

    @property
    def params(self) -> dict[str, Any]:
        """The natural values, named as in `res.params`. For a batch, each has the batch's shape."""
        if any(jnp.ndim(leaf) for leaf in self.free.values()):
            return jax.vmap(lambda net: net.params)(self)
        params, factors = self._design.params(self.free), self._design.factors(self._factors)
        return {name: params[name] for name in self._design.structure.names} | named_leaves(factors)

    @property
    def model(self) -> MSM:
        """The model at the current values of the leaves."""
        design = self._design
        model = design.structure.model(design.params(self.free), design.factors(self._factors))
        groups = (model.k,) if dict(design.fixed).get("b") == 1 else model.groups
        return replace(model, groups=groups, skips_zeros=design.skips_zeros)

    def log_prior(self) -> Float[Array, ""]:
        """Compute the log of the prior. It has no Jacobian, so that the posterior's mode is the fit's.

        Returns
        -------
        jax.Array
            One number, up to a constant. Zero without a prior.
        """
        design = self._design
        structure, prior, params = design.whole, design.terms_of_prior, design.params(self.free)
        if not prior.keys().isdisjoint(structure.terms.own_names):
            params |= named_leaves(design.factors(self._factors))
        if design.prior is None:
            # It is stated for standardised returns, whose size sigma stands in for.
            params = structure.rescaled(params, 1 / params["sigma"])
        return -jnp.asarray(penalty(structure, params, terms_of(structure, prior, 1.0), jnp), float)


def design_of(net: Trainable) -> tuple[Design, tuple[Factor, ...]]:
    """Give what a Trainable holds fixed, and its factors at their natural values."""
    design = net._design
    return design, design.factors(net._factors)


def trainable_at(estimate: Estimate, sample: Sample) -> Trainable:
    """Carry a fit into a Trainable with the same likelihood, prior and fixed values."""
    whole, params = estimate.structure, estimate.params
    fixed = {name: params[name] for name in whole.fixed} | estimate.zeros.fixed
    ours = replace(whole, terms=Terms(whole.terms.built_in))
    scaling = scaling_of(ours, ours.terms.standardised(sample, float(np.sqrt(np.nanmean(sample.returns**2))) or 1.0))
    # Here mu's coordinate is in units of sigma, so it cannot take in the regressors' mean.
    fixed |= {key: float(x) for key, x in scaling.items() if key.removeprefix(CENTRE) not in whole.slopes}
    prior = tuple((estimate.prior or {}).items())
    design = Design(whole, tuple(sorted(fixed.items())), prior, estimate.zeros.policy == "missing")
    return design.trainable(params, whole.terms.filled(params)[len(whole.terms.built_in) :], _NEAREST_FOR_A_FIT)
