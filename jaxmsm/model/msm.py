"""The Markov-Switching Multifractal model, and its long-run variance."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmsm.arguments import check_count, checks_keywords
from jaxmsm.errors import InputError, JaxmsmWarning, warn
from jaxmsm.filters.base import Belief, Filter, as_batch
from jaxmsm.limits import MAX_COMPONENTS, MAX_MULTIPLIERS
from jaxmsm.model.covariates import NO_COVARIATES
from jaxmsm.model.densities import Density, density_named
from jaxmsm.model.factors import Factor
from jaxmsm.model.leaves import Sealed, check_factors
from jaxmsm.model.leverage import AdaptiveLeverage, Leverage, check_leverage
from jaxmsm.model.observation import advance_paths, draw_values, initial_observation_state, start_paths
from jaxmsm.model.parameters import POSITIVE, PROBABILITY, built, checked, concrete, declared, on_device
from jaxmsm.model.state_space import (
    M0,
    MU,
    SIGMA,
    Model,
    StateSpace,
    checked_rates,
    filter_for,
    sector_log_scale,
    slowest_first,
    tied_groups,
    transition_matrices,
)
from jaxmsm.threads import check_not_forked

Vector = ArrayLike | Sequence[ArrayLike]

_SUM_TOLERANCE = 1e-4
# Dense near zero, where a volatile sector's shock saturates, and reaching far into a heavy tail.
_GRID = np.linspace(-11, 11, 221)
_NEGLIGIBLE = 1e-6
_TRACED_LAGS, _MAX_LAGS = 2**12, 2**20
_MIN_LAGS, _COUNTED_STEPS, _SIMULATED_STEPS, _MIN_PATHS = 256, 1024, 2**22, 32


# The keywords that every constructor takes.
_OBSERVATION_KEYWORDS = ("mu", "dist", "nu", "skew", "leverage", "lam", "theta", "tick", "factors")


class MSM(StateSpace):
    """The Markov-Switching Multifractal model, as an immutable Equinox module.

    A return is ``mu + sigma * sqrt(M_1 * ... * M_k) * eps``. At each step, component l is redrawn with probability
    ``gamma[l]``. Build a model with `binomial`, `multinomial` or `from_rates`. They accept tracers; a traced parameter
    outside its range cannot raise an error, and gives NaN results. To train one, use `Trainable`. A model keeps
    its precision through `pickle`.

    Attributes
    ----------
    m, probs : jax.Array
        The multipliers of the variance that a component can take, and their probabilities.
    gamma : jax.Array
        Each component's probability per step of being redrawn.
    sigma, mu : jax.Array
        The scale and the mean of a return, per step, in the returns' units.
    density : Density
        The distribution of `eps`, which has variance one.
    tick : jax.Array or None
        If given, an exact zero is scored as a move of under half of this.
    skips_zeros : bool
        Whether an exact zero counts as missing, as it does in a fit with ``zeros="missing"``.
    groups : tuple of int or None
        The sizes of the groups of equal rates, slowest first.
    measurement, regression
        A fit's realised measure, and its lags and regressors. None if it has none.

    Examples
    --------
    >>> model = jaxmsm.MSM.binomial(k=4, m0=1.4, sigma=0.6, b=3.0, gamma_k=0.95)
    >>> [round(float(rate), 3) for rate in model.gamma]
    [0.105, 0.283, 0.632, 0.95]
    """

    @property
    def leverage(self) -> Leverage | None:
        """The leverage factor, with its `lam` and `theta`, or None."""
        return next((factor for factor in self.factors if isinstance(factor, Leverage)), None)

    @property
    def unconditional_variance(self) -> Float[Array, ""]:
        """The long-run variance of a return about its conditional mean, in the returns' units squared.

        It includes the factors. Except for plain leverage, their effect is simulated from a fixed seed, to about 1%.
        """
        return _long_run_variance(in_current_precision(self))

    @classmethod
    @checks_keywords
    def binomial(
        cls,
        k: int,
        m0: ArrayLike,
        sigma: ArrayLike,
        b: ArrayLike,
        gamma_k: ArrayLike | None = None,
        *,
        gamma_1: ArrayLike | None = None,
        mu: Vector = 0.0,
        dist: str | type[Density] | Density | None = None,
        nu: ArrayLike | None = None,
        skew: ArrayLike | None = None,
        leverage: bool | str | None = None,
        lam: ArrayLike | None = None,
        theta: ArrayLike | None = None,
        tick: ArrayLike | None = None,
        factors: Sequence[Factor] = (),
    ) -> Self:
        """Build Calvet and Fisher's model, whose multipliers are m0 and 2 - m0 with equal probability.

        Parameters
        ----------
        k : int
            The number of volatility components.
        m0 : float
            One of the two multipliers, between 0 and 2. At 1, volatility is constant.
        sigma : float
            The scale of the volatility per step, in the returns' units.
        b : float
            How many times slower each component is than the next.
        gamma_k, gamma_1 : float, optional
            The probability per step that the fastest, or the slowest, component is redrawn. Give one of them.
        mu : float or array, default 0
            The mean return, in the returns' units: a constant, or one for each return.
        dist : "normal", "t", "skewt" or Density, optional
            The distribution of the innovations. By default it follows from `nu` and `skew`. Give your own as an
            instance.
        nu, skew : float, optional
            The degrees of freedom of a t, and the skew of Hansen's skewed t. They are `arch`'s eta and lambda.
        leverage : "adaptive", True or False, optional
            The form that `lam` and `theta` belong to. If it is left out they get the plain one, True, and a warning.
        lam, theta : float, optional
            The strength of the leverage effect, and its persistence per step.
        tick : float, optional
            Score an exact zero as a move of under half of this, in the returns' units.
        factors : list of Factor, optional
            Your own factors in the variance.

        Returns
        -------
        MSM
            The model.
        """
        observation = _observation(locals())
        high = checked("m0", m0, M0.rule)
        gamma = checked_rates(k, b, gamma_k, gamma_1)
        return on_device(cls(**_multipliers([high, 2 - high], None), gamma=gamma, **observation))

    @classmethod
    @checks_keywords
    def multinomial(
        cls,
        k: int,
        m: Vector,
        probs: Vector | None = None,
        sigma: ArrayLike = 1.0,
        b: ArrayLike = 2.0,
        gamma_k: ArrayLike | None = None,
        *,
        gamma_1: ArrayLike | None = None,
        mu: Vector = 0.0,
        dist: str | type[Density] | Density | None = None,
        nu: ArrayLike | None = None,
        skew: ArrayLike | None = None,
        leverage: bool | str | None = None,
        lam: ArrayLike | None = None,
        theta: ArrayLike | None = None,
        tick: ArrayLike | None = None,
        factors: Sequence[Factor] = (),
    ) -> Self:
        """Build a model with any multipliers.

        Parameters
        ----------
        k : int
            The number of volatility components.
        m : list of float
            The multipliers of the variance. They are used as given, without rescaling to mean one.
        probs : list of float, optional
            Their probabilities, equal by default.
        sigma, b, gamma_k, gamma_1, mu, dist, nu, skew, leverage, lam, theta, tick, factors
            As in `binomial`.

        Returns
        -------
        MSM
            The model.
        """
        observation = _observation(locals())
        gamma = checked_rates(k, b, gamma_k, gamma_1)
        return on_device(cls(**_multipliers(m, probs), gamma=gamma, **observation))

    @classmethod
    @checks_keywords
    def from_rates(
        cls,
        gamma: Vector,
        m: Vector,
        probs: Vector | None = None,
        sigma: ArrayLike = 1.0,
        *,
        groups: Sequence[int] | None = None,
        mu: Vector = 0.0,
        dist: str | type[Density] | Density | None = None,
        nu: ArrayLike | None = None,
        skew: ArrayLike | None = None,
        leverage: bool | str | None = None,
        lam: ArrayLike | None = None,
        theta: ArrayLike | None = None,
        tick: ArrayLike | None = None,
        factors: Sequence[Factor] = (),
    ) -> Self:
        """Build a model with a free rate for each component.

        Parameters
        ----------
        gamma : list of float
            Each component's probability per step of being redrawn, in any order.
        m, probs
            As in `multinomial`.
        groups : list of int, optional
            The sizes of the groups of equal rates, slowest first. Only ``method="grouped"`` uses them, and they are
            found from `gamma` unless that is traced.
        sigma, mu, dist, nu, skew, leverage, lam, theta, tick, factors
            As in `binomial`.

        Returns
        -------
        MSM
            The model.
        """
        observation = _observation(locals())
        rates = checked("gamma", gamma, PROBABILITY, (1,))
        k = check_count("The number of rates in gamma", len(rates), 1, MAX_COMPONENTS)
        known = concrete(rates)
        if groups is not None:
            groups = tuple(check_count("Each group size", size, 1, k) for size in groups)
            if sum(groups) != k:
                raise InputError(f"groups must add up to the {k} rates in gamma; got {groups}.")
        elif known is not None and len(tied_groups(known)) < k:
            groups = tied_groups(known)
        return on_device(cls(**_multipliers(m, probs), **observation, gamma=rates, groups=groups))


def _multipliers(m: Vector, probs: Vector | None) -> dict[str, Any]:
    values = checked("m", m, POSITIVE, (1,))
    count = check_count("The number of multipliers in m", len(values), 2, MAX_MULTIPLIERS)
    weights = checked("probs", [1 / count] * count if probs is None else probs, POSITIVE, (1,))
    if len(weights) != count:
        raise InputError(f"probs must have one entry per multiplier; got {len(weights)} for {count}.")
    total = checked("probs", weights.sum(), (lambda x: abs(x - 1) < _SUM_TOLERANCE, "add up to 1"))
    return {"m": values, "probs": weights / total}


def _observation(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Build the fields of the observation model from a constructor's `locals()`."""
    given = {name: arguments[name] for name in _OBSERVATION_KEYWORDS if arguments[name] is not None}
    fields = {
        "sigma": checked("sigma", arguments["sigma"], SIGMA.rule),
        "mu": checked("mu", given.pop("mu", 0.0), MU.rule, (0, 1)),
        "tick": checked("tick", given.pop("tick"), POSITIVE) if "tick" in given else None,
        "density": _density(given),
        "_factors": Sealed.of([*check_factors(given.pop("factors", None)), *_leverage(given)]),
    }
    if given:
        raise InputError(f"This model has no parameter {', '.join(given)}.")
    return fields


def _density(given: dict[str, Any]) -> Density:
    implied = "skewt" if "skew" in given else "t" if "nu" in given else "normal"
    dist = given.pop("dist", implied)
    kind = density_named(dist)
    own = [name for name in declared(kind) if name not in _OBSERVATION_KEYWORDS]
    if own and not isinstance(dist, Density):
        raise InputError(f"Give dist its parameters, as in dist={kind.__name__}({own[0]}=...).")
    values = {name: getattr(dist, name) for name in declared(kind)} if isinstance(dist, Density) else given
    return built(kind, values, f"dist={kind.name!r}")


def _leverage(given: dict[str, Any]) -> list[Leverage]:
    is_named = "leverage" in given
    choice = check_leverage(given.pop("leverage", "lam" in given or "theta" in given))
    if not choice:
        return []
    if not {"lam", "theta"} <= given.keys():
        raise InputError("Leverage needs both lam (its strength) and theta (its persistence).")
    factor = built(Leverage if choice is True else AdaptiveLeverage, given, "Leverage")
    if not is_named:
        warn(
            "leverage_form",
            JaxmsmWarning,
            "No form of leverage was named, so lam and theta are those of the plain one. Give leverage='adaptive' for "
            "a fit with the preset, whose own model is res.model, or leverage=True for this form.",
        )
    return [factor]


def in_current_precision(model: Model, kinds: tuple[type, ...] = (MSM,)) -> Model:
    """Check a model and cast it to JAX's current precision, since it may have been built in another, as by a fit."""
    check_not_forked()
    if not isinstance(model, kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"model must be a jaxmsm.{names}; got {type(model).__name__}.")
    if cast(MSM, model).gamma.ndim != 1:
        raise InputError("model holds a batch of parameters; map over it with jax.vmap.")
    dtype = jnp.result_type(float)
    return jax.tree.map(lambda leaf: leaf.astype(dtype) if _is_other_float(leaf, dtype) else leaf, model)


def _is_other_float(leaf: Any, dtype: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating) and jax.typeof(leaf).dtype != dtype


def check_drift_length(model: MSM, length: int) -> None:
    if model.mu.ndim and len(model.mu) != length:
        raise InputError(f"mu has {len(model.mu)} values for {length} returns; give one each, or a constant.")


def _long_run_variance(model: StateSpace) -> Float[Array, ""]:
    """Compute the long-run variance of a return, leaving out the time of day and the exogenous drivers.

    Plain leverage's L is a sum over past shocks, and each shock's size depends on the state. Given the path of states
    the terms are independent, so E[exp(L) M_1 ... M_k] is a likelihood: a filter runs back in time, with a weight for
    each lag. Any other factor, the adaptive form included, is simulated from a fixed seed.

    The result is NaN if leverage outlasts the lags that can be summed: a million, or 4,096 when theta is traced.
    """
    factors = [factor for factor in model.factors if factor.data_adapter() is None]
    plain = model.sigma**2 * (model.probs @ model.m) ** model.k
    model = replace(model, _factors=Sealed.of(factors), regression=None, mu=jnp.zeros_like(model.sigma))
    leverage = next((factor for factor in factors if isinstance(factor, Leverage)), None)
    if leverage is None:
        return plain * _simulated_effect(model, _TRACED_LAGS) if factors else plain

    theta = concrete(leverage.theta)
    needed = _TRACED_LAGS if theta is None else math.log(_NEGLIGIBLE) / math.log(max(float(theta), 0.5))
    lags = min(_MAX_LAGS, 1 << int(needed).bit_length())
    if len(factors) == 1 and type(leverage).update is Leverage.update:
        variance = _leveraged_variance(filter_for(model, "auto"), model, leverage, lags)
    else:
        variance = plain * _simulated_effect(model, max(lags, _MIN_LAGS if len(factors) == 1 else _TRACED_LAGS))
    return jnp.where(leverage.theta**lags < _NEGLIGIBLE**0.5, variance, jnp.nan)


@partial(jax.jit, static_argnums=1)
def _simulated_effect(model: StateSpace, lags: int) -> Float[Array, ""]:
    """Simulate the factors' long-run effect on the variance, as a ratio on the same paths, after a burn-in."""
    steps = lags + max(lags, _COUNTED_STEPS)
    count = max(_SIMULATED_STEPS // steps, _MIN_PATHS)
    keys = jax.random.split(jax.random.key(0), steps + 1)
    start = start_paths(draw_values(model, keys[0], (count, model.k)), initial_observation_state(model))
    sums = jax.lax.scan(lambda paths, key: advance_paths(model, key, paths, NO_COVARIATES)[::2], start, keys[1:])[1]
    with_factors, without = sums[lags:].mean(0)
    return with_factors / without


@partial(jax.jit, static_argnums=(0, 3))
def _leveraged_variance(filter: Filter, model: StateSpace, leverage: Leverage, lags: int) -> Float[Array, ""]:
    transitions = transition_matrices(model.gamma[slowest_first(model)], model.probs)
    dynamics, stationary = as_batch((filter.dynamics(transitions), filter.initial(model.probs)))
    nodes = jnp.asarray(0.1 * np.sinh(_GRID), model.m.dtype)
    probs = jax.nn.softmax(model.density.log_pdf(nodes) + np.log(np.cosh(_GRID)).astype(nodes.dtype))
    scales = jnp.exp(sector_log_scale(model))
    impacts = leverage.impact(scales[:, None] * nodes)

    def step(belief: Belief, decay: Array) -> tuple[Belief, Array]:
        return filter.update(filter.predict(dynamics, belief), (jnp.exp(decay * impacts) @ probs)[:, None])

    belief, plain = filter.update(stationary, scales[:, None] ** 2)
    decays = jnp.cumprod(jnp.full(lags, leverage.theta).at[0].set(1))
    return model.sigma**2 * plain[0] * jnp.exp(jnp.log(jax.lax.scan(step, belief, decays)[1]).sum())
