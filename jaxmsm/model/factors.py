"""Define a model's terms and factors. They depend on the past alone, so every filter stays as exact as it was."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import islice
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jaxmsm.errors import InputError, JaxmsmWarning, Message
from jaxmsm.model.covariates import Covariates, lacking
from jaxmsm.model.parameters import Parameter, declared, namespace

Scalar = Float[Array, ""]


class PriorScales(NamedTuple):
    """These scales adapt the default prior to a series' frequency and units."""

    size: Float[Any, "*series"]  # the root mean square return
    widening: float  # of each standard deviation, for returns that are not daily
    slowest: float  # mean steps between the redraws at each end of the cascade
    fastest: float
    memory: float  # steps for which a loss raises the variance

    @property
    def is_daily(self) -> bool:
        return self.widening == 1


class Check(NamedTuple):
    """A check holds a warning, and which series of a batch it applies to."""

    fails: Bool[Any, "*series"]
    code: str
    template: str
    arguments: Mapping[str, Any] = {}  # each has a value for each series, or one for all
    category: type[JaxmsmWarning] | None = JaxmsmWarning  # None for a note, which is kept but never raised

    def messages(self, series: Any = ()) -> list[Message]:
        """Give the warning of one series of the batch, if it failed."""
        given = {name: np.asarray(values) for name, values in {"": self.fails, **self.arguments}.items()}
        own = {name: values[series if values.ndim else ()] for name, values in given.items()}
        return [Message(self.code, self.category, self.template, **own)] if own.pop("") else []


def messages_of(checks: Iterable[Check], series: Any = ()) -> list[Message]:
    """List the warnings and notes of one series."""
    return [message for check in checks for message in check.messages(series)]


class Term(eqx.Module):
    """A term is a part of a model, whose floating-point leaves are its parameters."""

    # The methods' names are long so that they cannot clash with the fields of a user's subclass.
    def default_prior(self, scales: PriorScales) -> Mapping[str, tuple[Any, Any] | None]:
        """Give this term's part of ``prior="default"``, which the forecast preset uses.

        Parameters
        ----------
        scales : PriorScales
            It has `size`, the root mean square return of one series or of each of a batch, and `is_daily`.

        Returns
        -------
        mapping
            A centre and a standard deviation by name, such as ``{"weight": (0.5, 0.2)}``. It may name the model's
            other parameters too, and None drops the prior of one. By default it is empty.
        """
        return {}

    def check_estimates(self, params: Mapping[str, Any]) -> Iterable[Check]:
        """Look for estimates that fit the sample, but forecast badly.

        Parameters
        ----------
        params : mapping
            Every estimate, named as in `res.params`: numbers for one series, or arrays for a batch.

        Returns
        -------
        list of Check
            Each gives a warning for the series that fail it. By default there are none.
        """
        return ()

    def data_adapter(self) -> Any:
        """Say how this term's own key of `data` is put on the returns' dates.

        Returns
        -------
        DataAdapter or None
            By default None: a factor then reads `inputs`.
        """
        return None


class NamedTerm(Term):
    """A named term names its own parameters, and is selected by an option or by a key of `data`."""

    keyword: ClassVar[str]  # that option or key
    label: ClassVar[str]  # in a summary's title
    note: ClassVar[str | None] = None  # under that title

    @classmethod
    def choices_in(cls, given: Any) -> dict[str, Any]:
        """Work out `choices` from the data under the term's key."""
        return {cls.keyword: True}

    @classmethod
    def requested(cls, choices: Mapping[str, Any]) -> Self | None:
        """Build the term if the choices ask for it. They come from a `Spec` and its data, or from a saved fit."""
        return cls.at_start() if choices.get(cls.keyword) is True else None

    @classmethod
    def at_start(cls) -> Self:
        return cls(**{name: parameter.start for name, parameter in declared(cls).items()})

    @property
    def choices(self) -> dict[str, Any]:
        """The options from which `requested` rebuilds the term. A saved fit and its fingerprint hold them."""
        return {self.keyword: True}

    def parameters(self) -> dict[str, Parameter]:
        """List the term's parameters by name, in the order of its floating-point values."""
        return declared(self)

    def with_values(self, values: Sequence[Any]) -> Self:
        """Copy the term with new values for its `parameters`."""
        return refilled(self, values)

    def linear_columns(self, covariates: Covariates) -> dict[str, Float[np.ndarray, "*series T"]]:
        """Give the column that each slope multiplies, so that a fit can work on standardised ones."""
        return {}


def is_floating(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def refilled(tree: PyTree, values: Sequence[Any]) -> Any:
    """Put the values in place of a tree's floating numbers, in their order."""
    remaining = iter(values)

    def refill(leaf: Any) -> Any:
        if not is_floating(leaf):
            return leaf
        own = list(islice(remaining, np.size(leaf)))
        xp = namespace(own)
        return xp.asarray(own).reshape(np.shape(leaf)) if np.ndim(leaf) else xp.asarray(own[0])

    return jax.tree.map(refill, tree)


class Effect(NamedTuple):
    """A factor's effect on one step ahead. Its last two fields let factors covary through the same innovations."""

    log_mean: Float[Array, "*batch"]
    loading: Float[Array, "*batch"] | float = 0.0  # of the next step's log factor, on this step's innovation
    persistence: Float[Array, "*batch"] | float = 0.0


Forecaster = Callable[[PyTree, Float[Array, "*batch"]], tuple[PyTree, Effect]]


class Factor(Term):
    """A factor multiplies the variance by a number that is known before the return.

    Subclass it, and write `log_variance`; a factor that remembers the past also writes `init` and `update`. Its
    floating leaves are its parameters, and may be those of a network. They are free to take any value, unless their
    field is declared with `parameter`.

    A factor with a closed form ahead may add ``outlook(state)`` and ``forecaster(model)``. The second gives a function
    from that forecast state, and a step's variance without any factor, to the next forecast state and a tuple: the
    log of the factor's mean, its loading on the step's innovation, and its persistence. Other factors with a state
    have their forecasts simulated. One that has randomness of its own adds ``draw(state, inputs, innovation,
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
            The state from `init` or `update`.
        inputs : pytree
            That return's row of the inputs, or None. It must be known before the return.

        Returns
        -------
        jax.Array
            One number. Zero leaves the variance as it is.
        """

    def update(self, state: PyTree, residual: Scalar, inputs: PyTree) -> PyTree:
        """Update the state with one return.

        Parameters
        ----------
        state : pytree
            The state before the return.
        residual : jax.Array
            The return less its mean, in the returns' units, and zero where it is missing.
        inputs : pytree
            Its row of the inputs, or None.

        Returns
        -------
        pytree
            The state after the return.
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
        """Select this factor's inputs from the covariates.

        Parameters
        ----------
        covariates : Covariates
            Everything that comes with the returns.

        Returns
        -------
        pytree
            What its other methods receive as `inputs`. By default, the `inputs` that were given, or the rows of its
            own key of `data` if it has a `data_adapter`.
        """
        if (adapter := self.data_adapter()) is None:
            return covariates.inputs
        if adapter.key not in covariates.drivers:
            raise lacking(f"its {adapter.key}")
        # The gaps of padding become zeros, since a NaN would spoil every gradient.
        return jax.tree.map(jnp.nan_to_num, covariates.drivers[adapter.key])

    def ahead(self, covariates: Covariates, length: int) -> Covariates:
        """Fill in the future inputs that the user need not supply for a forecast or a simulation.

        Parameters
        ----------
        covariates : Covariates
            The covariates that were given for the future steps.
        length : int
            The number of those steps.

        Returns
        -------
        Covariates
            The completed covariates. By default they are unchanged.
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
