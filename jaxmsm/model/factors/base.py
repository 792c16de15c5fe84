"""What a factor must provide. It depends on the past alone, so every filter stays as exact as it was."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxmsm.errors import InputError
from jaxmsm.model.covariates import Covariates

Scalar = Float[Array, ""]


class Effect(NamedTuple):
    """Of a factor, on one step ahead. The last two let factors that respond to the same innovations covary."""

    log_mean: Float[Array, "*batch"]
    loading: Float[Array, "*batch"] | float = 0.0  # of the next step's log factor, on this step's innovation
    persistence: Float[Array, "*batch"] | float = 0.0


Forecaster = Callable[[PyTree, Float[Array, "*batch"]], tuple[PyTree, Effect]]


class Factor(eqx.Module):
    """Multiplies the variance by something that is known before the return.

    Subclass it, and write `log_variance`; a factor that remembers the past also writes `init` and `update`. Its
    floating leaves are its parameters, and may be those of a network. They are free to take any value.

    A factor with a closed form ahead may add ``outlook(state)`` and ``forecaster(model)``. The second gives a function
    from an outlook and a step's variance without any factor to the next outlook and an `Effect`. Other factors with a
    state have their forecasts simulated. One that has randomness of its own adds ``draw(state, inputs, innovation,
    noise)``, which simulations call before `update`, with the return's innovation and a standard normal.

    Examples
    --------
    >>> class Momentum(jaxmsm.Factor):
    ...     weight: jax.Array
    ...     def init(self): return jnp.zeros(())
    ...     def log_variance(self, state, inputs): return self.weight * state
    ...     def update(self, state, residual, inputs): return 0.9 * state + 0.1 * jnp.tanh(residual)
    """

    def init(self) -> PyTree:
        """The state before any return: any pytree of arrays, whose shapes never change. By default, none."""
        return None

    @abstractmethod
    def log_variance(self, state: PyTree, inputs: PyTree) -> Scalar:
        """The log of the factor in the next return's variance, given the `state` and that return's row of `inputs`."""

    def update(self, state: PyTree, residual: Scalar, inputs: PyTree) -> PyTree:
        """The state after a return, from the `state` before it and its row of `inputs`.

        `residual` is the return less its mean, in the returns' units, and zero where it is missing.
        """
        return state

    def scan(self, state: PyTree, residuals: Float[Array, " T"], inputs: PyTree) -> tuple[Float[Array, " T"], PyTree]:
        """Each return's log factor, and the state after each, from the first `state` and every row of the others.

        Override it if there is a faster way through a whole series than a step at a time.
        """

        def step(state: PyTree, row: tuple[Scalar, PyTree]) -> tuple[PyTree, tuple[Scalar, PyTree]]:
            level, after = checked_level(self, state, row[1]), checked_update(self, state, *row)
            return after, (level, after)

        return jax.lax.scan(step, state, (residuals, inputs))[1]

    def shock(self, residual: Array, volatility: Array, value: Array) -> Array:
        """What `update` is given in place of `residual`, elementwise.

        `volatility` is sigma times the factors listed before this one, and `value` is the return itself.
        """
        return residual

    def select(self, covariates: Covariates) -> PyTree:
        """What it reads of the `covariates`. By default, the `inputs` that the user gave."""
        return covariates.inputs

    def ahead(self, covariates: Covariates, length: int) -> Covariates:
        """The `covariates` of `length` steps to come, with a stand-in for any that it need not be given."""
        return covariates


@contextmanager
def _needing(factor: Factor, inputs: PyTree) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError, AttributeError) as error:
        if inputs is not None or "None" not in str(error):
            raise
        raise InputError(f"The factor {type(factor).__name__} reads inputs, and none were given.") from error


def checked_level(factor: Factor, state: PyTree, inputs: PyTree) -> Scalar:
    with _needing(factor, inputs):
        level = jnp.asarray(factor.log_variance(state, inputs), float)
    if level.size != 1:
        raise InputError(f"{type(factor).__name__}.log_variance must give one number; got shape {level.shape}.")
    return level.reshape(())


def checked_update(factor: Factor, state: PyTree, residual: Scalar, inputs: PyTree) -> PyTree:
    with _needing(factor, inputs):
        later = factor.update(state, residual, inputs)
    before, after = (jax.tree.map(jnp.shape, each) for each in (state, later))
    if jax.tree.flatten(before) != jax.tree.flatten(after):
        raise InputError(
            f"The state of the factor {type(factor).__name__} changes shape, from {before} in init to {after} in "
            "update. It must keep one."
        )
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), later, state)
