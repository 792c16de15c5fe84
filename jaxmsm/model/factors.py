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
    >>> model = jaxmsm.MSM.binomial(k=4, m0=1.5, sigma=1.0, b=3.0, gamma_k=0.1, factors=[Momentum(-2.0)])
    >>> [round(float(variance), 2) for variance in jaxmsm.filter(model, [0.1, -4.0, 0.5]).variance]
    [1.0, 0.57, 4.58]
    """

    def init(self) -> PyTree:
        """Give the state before any return.

        Returns
        -------
        pytree
            Any arrays, whose shapes never change. By default None, for a factor that remembers nothing.
        """
        return None

    @abstractmethod
    def log_variance(self, state: PyTree, inputs: PyTree) -> Scalar:
        """Give the log of the factor in the next return's variance.

        Parameters
        ----------
        state : pytree
            From `init` or `update`.
        inputs : pytree
            That return's row of the inputs, or None. It must be known before the return.

        Returns
        -------
        jax.Array
            One number. Zero leaves the variance as it is.
        """

    def update(self, state: PyTree, residual: Scalar, inputs: PyTree) -> PyTree:
        """Take in a return.

        Parameters
        ----------
        state : pytree
            The state before it.
        residual : jax.Array
            The return less its mean, in the returns' units, and zero where it is missing.
        inputs : pytree
            Its row of the inputs, or None.

        Returns
        -------
        pytree
            The state after it.
        """
        return state

    def scan(self, state: PyTree, residuals: Float[Array, " T"], inputs: PyTree) -> tuple[Float[Array, " T"], PyTree]:
        """Run through a whole series. Override it if there is a faster way than a step at a time.

        Parameters
        ----------
        state : pytree
            The state before the first return.
        residuals, inputs
            As in `update`, with a leading time axis.

        Returns
        -------
        log_variances : jax.Array
            The log factor of each return.
        states : pytree
            The state after each.
        """

        def step(state: PyTree, row: tuple[Scalar, PyTree]) -> tuple[PyTree, tuple[Scalar, PyTree]]:
            level = checked_level(self, state, row[1])
            after = checked_update(self, state, *row)
            return after, (level, after)

        if not jax.tree.leaves(state):  # No step then depends on another.
            return jax.vmap(lambda row: step(state, row)[1])((residuals, inputs))
        return jax.lax.scan(step, state, (residuals, inputs))[1]

    def shock(self, residual: Array, volatility: Array, value: Array) -> Array:
        """Give what `update` receives in place of the residual, such as a standardised one. It acts elementwise.

        Parameters
        ----------
        residual : jax.Array
            The return less its mean, in the returns' units.
        volatility : jax.Array
            sigma times the factors that are listed before this one, in the same units.
        value : jax.Array
            The return itself.

        Returns
        -------
        jax.Array
            By default, `residual`.
        """
        return residual

    def select(self, covariates: Covariates) -> PyTree:
        """Pick what this factor reads.

        Parameters
        ----------
        covariates : Covariates
            Everything that comes with the returns.

        Returns
        -------
        pytree
            What its other methods receive as `inputs`. By default, the `inputs` that were given.
        """
        return covariates.inputs

    def ahead(self, covariates: Covariates, length: int) -> Covariates:
        """Fill in whatever this factor need not be given for a forecast or a simulation.

        Parameters
        ----------
        covariates : Covariates
            What was given for the steps to come.
        length : int
            The number of those steps.

        Returns
        -------
        Covariates
            By default, the same.
        """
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
