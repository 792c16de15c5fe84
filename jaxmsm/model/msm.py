"""The Markov-Switching Multifractal model."""

from collections.abc import Sequence
from typing import Any, Self, TypedDict, Unpack, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmsm.errors import InputError, JaxmsmWarning, warn
from jaxmsm.forking import check_not_forked
from jaxmsm.limits import MAX_COMPONENTS, MAX_MULTIPLIERS, check_count
from jaxmsm.model.checks import POSITIVE, PROBABILITY, checked, concrete, on_device
from jaxmsm.model.densities import Density, density_named
from jaxmsm.model.factors.adaptive import AdaptiveLeverage
from jaxmsm.model.factors.base import Factor
from jaxmsm.model.factors.leverage import Leverage
from jaxmsm.model.factors.sealed import Sealed, check_factors
from jaxmsm.model.moments import long_run_variance
from jaxmsm.model.parameters import built, declared
from jaxmsm.model.parts import part_named
from jaxmsm.model.rates import checked_rates, tied_groups
from jaxmsm.model.state_space import M0, MU, SIGMA, Model, StateSpace

Vector = ArrayLike | Sequence[ArrayLike]

_SUM_TOLERANCE = 1e-4


class Observation(TypedDict, total=False):
    """Keywords that every constructor takes."""

    mu: Vector  # drift: a constant, or one value per return
    dist: Any  # "normal", "t" with nu, "skewt" with nu and skew, or a Density
    nu: ArrayLike
    skew: ArrayLike
    leverage: bool | str  # the form that lam and theta belong to: True or "adaptive"
    lam: ArrayLike  # leverage strength, with theta
    theta: ArrayLike  # leverage persistence
    tick: ArrayLike  # score an exact zero return as |x| < tick / 2
    factors: Sequence[Factor]  # in the variance


class MSM(StateSpace):
    """x_t = mu_t + sigma (M_1,t ... M_k,t)^(1/2) eps_t.

    Each step, component l is redrawn with probability `gamma[l]` from the values `m`, which have
    probabilities `probs`. Build one with `binomial`, `multinomial` or `from_rates`. They accept tracers;
    a traced parameter outside its range cannot raise, and gives NaN results.
    """

    @property
    def leverage(self) -> Leverage | None:
        """That factor, if there is one."""
        return next((factor for factor in self.factors if isinstance(factor, Leverage)), None)

    @property
    def unconditional_variance(self) -> Float[Array, ""]:
        """The long-run variance of a return about its conditional mean: sigma^2 E[M]^k, times its factors' effect."""
        return long_run_variance(in_current_precision(self))

    @classmethod
    def binomial(
        cls,
        k: int,
        m0: ArrayLike,
        sigma: ArrayLike,
        b: ArrayLike,
        gamma_k: ArrayLike | None = None,
        *,
        gamma_1: ArrayLike | None = None,
        **observation: Unpack[Observation],
    ) -> Self:
        """Multipliers m0 and 2 - m0 with equal probability. Give one of gamma_k and gamma_1."""
        high = checked("m0", m0, M0.rule)
        return cls.multinomial(k, [high, 2 - high], None, sigma, b, gamma_k, gamma_1=gamma_1, **observation)

    @classmethod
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
        **observation: Unpack[Observation],
    ) -> Self:
        """Any multipliers, used as given. `probs` defaults to equal ones."""
        gamma = checked_rates(k, b, gamma_k, gamma_1)
        return on_device(cls(**_multipliers(m, probs), gamma=gamma, **_observation(sigma, dict(observation))))

    @classmethod
    def from_rates(
        cls,
        gamma: Vector,
        m: Vector,
        probs: Vector | None = None,
        sigma: ArrayLike = 1.0,
        *,
        groups: Sequence[int] | None = None,
        **observation: Unpack[Observation],
    ) -> Self:
        """One free rate per component, in any order.

        `groups` gives the sizes of the groups of equal rates, slowest first. Only `method="grouped"`
        uses it, and it is found from `gamma` unless that is traced.
        """
        rates = checked("gamma", gamma, PROBABILITY, (1,))
        k = check_count("The number of rates in gamma", len(rates), 1, MAX_COMPONENTS)
        known = concrete(rates)
        if groups is not None:
            groups = tuple(check_count("Each group size", size, 1, k) for size in groups)
            if sum(groups) != k:
                raise InputError(f"groups must add up to the {k} rates in gamma; got {groups}.")
        elif known is not None and len(tied_groups(known)) < k:
            groups = tied_groups(known)
        fields = _multipliers(m, probs) | _observation(sigma, dict(observation))
        return on_device(cls(**fields, gamma=rates, groups=groups))


def _multipliers(m: Vector, probs: Vector | None) -> dict[str, Any]:
    values = checked("m", m, POSITIVE, (1,))
    count = check_count("The number of multipliers in m", len(values), 2, MAX_MULTIPLIERS)
    weights = checked("probs", [1 / count] * count if probs is None else probs, POSITIVE, (1,))
    if len(weights) != count:
        raise InputError(f"probs must have one entry per multiplier; got {len(weights)} for {count}.")
    total = checked("probs", weights.sum(), (lambda x: abs(x - 1) < _SUM_TOLERANCE, "add up to 1"))
    return {"m": values, "probs": weights / total}


def _observation(sigma: ArrayLike, given: dict[str, Any]) -> dict[str, Any]:
    given = {name: value for name, value in given.items() if value is not None}
    fields = {
        "sigma": checked("sigma", sigma, SIGMA.rule),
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
    values = {name: getattr(dist, name) for name in declared(kind)} if isinstance(dist, Density) else given
    return built(kind, values, f"dist={kind.name!r}")


def _leverage(given: dict[str, Any]) -> list[Leverage]:
    is_named = "leverage" in given
    form = part_named(
        (Leverage, AdaptiveLeverage), "leverage", given.pop("leverage", "lam" in given or "theta" in given)
    )
    if not form:
        return []
    if not {"lam", "theta"} <= given.keys():
        raise InputError("Leverage needs both lam (its strength) and theta (its persistence).")
    factor = built(form, given, "Leverage")
    if not is_named:
        warn(
            "No form of leverage was named, so lam and theta are those of the plain one. Give leverage='adaptive' for "
            "a fit with the preset, whose own model is res.model, or leverage=True for this form.",
            JaxmsmWarning,
        )
    return [factor]


def in_current_precision(model: Model, kinds: tuple[type, ...] = (MSM,)) -> Model:
    """The model may date from another setting of jax_enable_x64, as a fit's float64 model does."""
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
