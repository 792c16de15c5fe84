"""Define `Spec`, which describes a model and its estimation, and the keywords that are shorthand for it."""

import inspect
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import partial, wraps
from numbers import Real
from typing import Any, ParamSpec, TypedDict, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxmsm.arguments import check_choice, check_count, check_flag, checks_keywords
from jaxmsm.backends.devices import name_of
from jaxmsm.data.adapters import Data
from jaxmsm.errors import InputError
from jaxmsm.filters.choice import filter_family
from jaxmsm.fitting.prior import Prior, prior_terms
from jaxmsm.fitting.solvers import choose_optimizer
from jaxmsm.fitting.solvers.objective import COV_TYPES
from jaxmsm.fitting.zeros import ZERO_POLICIES
from jaxmsm.frames import as_pandas
from jaxmsm.limits import MAX_COMPONENTS, MAX_LAG, MAX_MULTIPLIERS, UNITS
from jaxmsm.model.densities import Density, density_named
from jaxmsm.model.factors import Factor
from jaxmsm.model.leaves import check_factors
from jaxmsm.model.leverage import check_leverage
from jaxmsm.model.parameters import POSITIVE, checked

P = ParamSpec("P")
R = TypeVar("R")

PRESETS: dict[str, dict[str, Any]] = {
    "forecast": {"mean": "constant", "dist": "skewt", "leverage": "adaptive", "prior": "default"}
}
# None is a choice for these, as in prior=None, so "auto" is what leaves them to a preset or a default.
_MAY_BE_AUTO = ("preset", "mean", "dist", "leverage", "prior", "cov_type")


def is_auto(name: str, value: Any) -> bool:
    return name in _MAY_BE_AUTO and isinstance(value, str) and value == "auto"


class Frozen(Mapping[str, Any]):
    """This is an immutable mapping which, unlike `MappingProxyType`, can be pickled."""

    def __init__(self, items: Any) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Any:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


def numbers_by_name(label: str, given: Any) -> Frozen:
    if not hasattr(given, "items") or not all(isinstance(value, Real) for _, value in given.items()):
        raise InputError(f"{label} must map parameter names to numbers; got {given!r}.")
    return Frozen((name, float(value)) for name, value in given.items())


def _fixed(given: Any) -> Frozen:
    if hasattr(given, "items") and isinstance(rate := given.get("gamma_1"), str) and rate == "1/T":
        return Frozen({**numbers_by_name("fixed", {**given, "gamma_1": 0}), "gamma_1": rate})
    return numbers_by_name("fixed", given)


def _starts(given: Any) -> tuple[Frozen, ...]:
    """Take one mapping or Series, a sequence of them, or a DataFrame with a row for each."""
    given = as_pandas(given)
    if hasattr(given, "columns"):
        given = given.to_dict("records")
    listed = list(given) if isinstance(given, Iterable) and not hasattr(given, "items") else [given]
    if not listed:
        raise InputError("starts is empty; leave it out to use the built-in search.")
    return tuple(numbers_by_name("starts", start) for start in listed)


def _prior(given: Any) -> str | Frozen | None:
    return given if given is None or (isinstance(given, str) and given == "default") else Frozen(prior_terms(given))


def _probs(given: Any) -> str | tuple[float, ...]:
    if isinstance(given, str):
        return check_choice("probs", given, ("free",))
    if np.ndim(given) != 1:
        raise InputError(f"probs must be 'free', or a list with one probability per multiplier; got {given!r}.")
    check_count("The number of probs", len(given), 2, MAX_MULTIPLIERS)
    return tuple(numbers_by_name("probs", dict(enumerate(given))).values())


def _lags(given: Any) -> int | tuple[int, ...]:
    if not isinstance(given, Iterable):
        return check_count("lags", given, 0, MAX_LAG)
    return tuple(sorted({check_count("Each lag", lag, 1, MAX_LAG) for lag in given}))


def _factors(given: Any) -> tuple[Factor, ...]:
    """Check the factors and copy their NumPy arrays, which the user could otherwise change afterwards."""
    return cast(Any, jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, check_factors(given)))


def _kept(check: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda given: (check(given), given)[1]


# Each checks an option, and gives it in a form that cannot be changed.
_CONVERTERS: dict[str, Callable[[Any], Any]] = {
    "k": partial(check_count, "k", low=1, high=MAX_COMPONENTS),
    "preset": partial(check_choice, "preset", choices=tuple(PRESETS)),
    "D": partial(check_count, "D", low=2, high=MAX_MULTIPLIERS),
    "probs": _probs,
    "mean": partial(check_choice, "mean", choices=("zero", "constant", "ar")),
    "lags": _lags,
    "dist": _kept(density_named),
    "leverage": check_leverage,
    "seasonal": partial(check_flag, "seasonal"),
    "calibrate": partial(check_flag, "calibrate"),
    "factors": _factors,
    "prior": _prior,
    "fixed": _fixed,
    "units": partial(check_choice, "units", choices=UNITS),
    "zeros": partial(check_choice, "zeros", choices=ZERO_POLICIES),
    "tick": _kept(partial(checked, "tick", rule=POSITIVE)),
    "method": _kept(filter_family),
    "optimizer": _kept(choose_optimizer),
    "starts": _starts,
    "max_iterations": partial(check_count, "max_iterations", low=1, high=10**6),
    "cov_type": lambda given: None if given is None else check_choice("cov_type", given, COV_TYPES),
    "device": name_of,
}


def _remembers_what_was_given(cls: type[R]) -> type[R]:
    """Record which options were given, since giving one again as a keyword is an error even at its default."""
    build = cls.__init__

    @wraps(build)
    def remembering(self: Any, *args: Any, **options: Any) -> None:
        options = {name: value for name, value in options.items() if not is_auto(name, value)}
        build(self, *args, **options)
        vars(self)["_given"] = (*["k"] * len(args), *options)

    cls.__init__ = checks_keywords(remembering)  # type: ignore[method-assign]
    return cls


def _lists_options(method: Callable[P, R]) -> Callable[P, R]:
    """Show each option in the signature of a method of `Spec` that takes them as keywords, and refuse others."""
    own = [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=...) for name in _CONVERTERS]
    signature = inspect.signature(method)
    vars(method)["__signature__"] = signature.replace(parameters=[signature.parameters["self"], *own])
    return checks_keywords(method)


@_remembers_what_was_given
@dataclass(frozen=True, eq=False, repr=False)
class Spec:
    """A Spec describes a model and how to estimate it. It is immutable, and means the same in every workflow.

    It goes where `k` goes in `fit`, `fit_many`, `backtest`, `fit_portfolio` and `Trainable`, and to `select_k` as
    `spec`. Dated data, such as events, goes beside it as `data`.

    Parameters
    ----------
    k : int, default 8
        The number of volatility components.
    preset : "forecast", optional
        Stands for ``mean="constant", dist="skewt", leverage="adaptive", prior="default"``. Any of those four that you
        give overrides it.
    D : int, optional
        How many values a component can take: two, or as many as `probs` has. More than two are named `m1` to `mD`, in
        rising order, and have mean one.
    probs : list of float or "free", optional
        The probabilities of those values, equal by default. "free" estimates them, as `p1` to `pD`.
    mean : {"auto", "zero", "constant", "ar"}
        "constant" adds `mu`, and "ar" adds `mu` and `ar_1`. "auto" is zero, unless the preset, `lags` or `x` ask for
        more.
    lags : int or list of int, optional
        The lags of an autoregressive mean: a count, or a list such as ``[1, 5]``.
    dist : {"auto", "normal", "t", "skewt"} or Density
        The distribution of the innovations. "t" adds `nu`, and "skewt" adds `nu` and `skew`. "auto" is the preset's,
        or normal.
    leverage : {"auto", "adaptive", True, False}
        Whether losses raise volatility more than gains, with the parameters `lam` and `theta`. True is a plainer form
        than "adaptive", and can drift out of sample. "auto" is the preset's, or none.
    seasonal : bool, default False
        Whether volatility depends on the time of day. For intraday returns.
    calibrate : bool, default False
        Whether to correct each step's variance forecast from `implied`, which `data` must have. For daily returns. It
        changes forecasts, risk, simulations and log scores, but no estimate or likelihood. It fits the model a second
        time, without `implied` and with `sigma` free.
    factors : list of Factor, optional
        Your own factors in the variance. Their floating leaves are estimated, starting from the values given.
    prior : "auto", "default", mapping or None
        With a prior, the estimate is the posterior's mode. A mapping gives each name a centre and a standard
        deviation in its own units, as in ``{"b": (3, 0.5)}``. "auto" is the preset's, or none.
    fixed : mapping, optional
        Parameters to hold at the given values; hold them all to just evaluate. ``{"gamma_1": "1/T"}`` ties the slowest
        rate to the series' length.
    units : "percent" or "fraction", optional
        The units of the returns. They change no estimate, and matter for losses as simple returns. By default they
        are judged from the returns' size.
    zeros : {"auto", "keep", "censor", "missing"}
        How a return of exactly zero is scored: like any other, as a move of under half a `tick`, or not at all. "auto"
        keeps zeros unless they leave the likelihood without an ordinary maximum.
    tick : float, optional
        The smallest move, in the returns' units. By default it is judged from the moves near each zero.
    method : str, default "auto"
        The filter, as in `loglik`. "grouped" needs ``fixed={"b": 1}``.
    optimizer : {"lbfgs", "adam", "nelder-mead", "grid"} or Optax transformation
        A transformation sees the mean loss per return, over a vector of coordinates of order one. It may ask for
        `value`, `grad` and `value_fn`, but may not wrap the parameters as `lookahead` does.
    starts : mapping or list of mappings, optional
        Values to start from, such as another fit's `params`, in place of the built-in search. They may be partial.
    max_iterations : int, optional
        The maximum number of steps from each start.
    cov_type : {"robust", "classic", "hac", None}
        Standard errors by the sandwich, the inverse Hessian or Newey and West, or none.
    device : str or jax.Device, optional
        Where to fit, such as "gpu" or "gpu:1". By default, `jax.default_device` or else the CPU.

    Examples
    --------
    >>> spec = jaxmsm.Spec(k=6, preset="forecast")
    >>> spec.replace(dist="t")
    Spec(k=6, preset='forecast', dist='t')
    >>> jaxmsm.fit(jaxmsm.load_example("sp500"), spec).spec == spec
    True
    """

    k: int = 8
    _: KW_ONLY
    preset: str | None = None
    D: int | None = None
    probs: Sequence[float] | str | None = None
    mean: str = "auto"
    lags: int | Sequence[int] | None = None
    dist: str | type[Density] | Density = "auto"
    leverage: bool | str = "auto"
    seasonal: bool = False
    calibrate: bool = False
    factors: Sequence[Factor] = ()
    prior: str | Prior | None = "auto"
    fixed: Mapping[str, float | str] | None = None
    units: str | None = None
    zeros: str = "auto"
    tick: float | None = None
    method: str = "auto"
    optimizer: Any = "lbfgs"
    starts: Any = None
    max_iterations: int | None = None
    cov_type: str | None = "robust"
    device: Any = None

    def __post_init__(self) -> None:
        # Whatever depends on the data too, such as the names in `fixed`, is checked by `settle`.
        for option in fields(self):
            value = getattr(self, option.name)
            if not is_auto(option.name, value) and not (value is None and option.default is None):
                vars(self)[option.name] = _CONVERTERS[option.name](value)

    @_lists_options
    def replace(self, **changes: Any) -> "Spec":
        """Make a copy with other values of some options.

        Parameters
        ----------
        k, preset, D, probs, mean, lags, dist, leverage, seasonal, calibrate, factors, prior, fixed
            The model's options that are to change.
        units, zeros, tick, method, optimizer, starts, max_iterations, cov_type, device
            The estimation's options that are to change.

        Returns
        -------
        Spec
            The copy.
        """
        return Spec(**{name: getattr(self, name) for name in given_options(self)} | changes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Spec) and _same(_compared(self), _compared(other))

    def __hash__(self) -> int:
        return hash((self.k, self.preset, self.D, self.mean, self.leverage, self.method, len(self.factors)))

    def __repr__(self) -> str:
        changed = (name for name, default in OPTIONS.items() if not _same(getattr(self, name), default))
        return f"Spec({', '.join(f'{name}={getattr(self, name)!r}' for name in changed)})"


OPTIONS = {option.name: option.default for option in fields(Spec)}


def given_options(spec: Spec) -> tuple[str, ...]:
    """Name the options that were given to a Spec, in place of being left at their defaults."""
    return cast(tuple[str, ...], vars(spec)["_given"])


def _compared(spec: Spec) -> dict[str, Any]:
    """Give a Spec's options, with a density by its class, whichever way it was named."""
    dist = spec.dist if is_auto("dist", spec.dist) else density_named(spec.dist)
    return {name: getattr(spec, name) for name in OPTIONS} | {"dist": dist}


def _same(first: Any, second: Any) -> bool:
    leaves, structures = zip(*(jax.tree.flatten(value) for value in (first, second)), strict=True)
    pairs = zip(*leaves, strict=False)
    return structures[0] == structures[1] and all(np.array_equal(a, b) if eqx.is_array(a) else a == b for a, b in pairs)


class Shorthand(TypedDict, total=False):
    """These keywords are shorthand for options of a `Spec` and keys of `data`. The list is closed to additions."""

    preset: str | None
    D: int | None
    probs: Sequence[float] | str | None
    mean: str
    lags: int | Sequence[int] | None
    dist: str | type[Density] | Density
    leverage: bool | str
    seasonal: bool
    prior: str | Prior | None
    fixed: Mapping[str, float | str] | None
    x: Any
    realized: Any
    events: Any
    implied: Any
    variance_x: Any
    units: str | None
    zeros: str
    tick: float | None
    method: str
    optimizer: Any
    starts: Any
    max_iterations: int | None
    cov_type: str | None
    device: Any
    factors: Sequence[Factor]
    inputs: PyTree


def shows_shorthand(only: Collection[str] = (), **defaults: Any) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """List the shorthand in the signature of a function that takes it as ``**shorthand``, and refuse other keywords.

    `only` limits which of them it takes, and `defaults` has any that it shows in place of a Spec's.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        shown = [
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=(OPTIONS | defaults).get(name), annotation=kind
            )
            for name, kind in Shorthand.__annotations__.items()
            if name in (only or Shorthand.__annotations__)
        ]
        vars(function)["__signature__"] = signature.replace(parameters=[*own, *shown])
        return checks_keywords(function)

    return decorate


def for_another_kind(spec: Spec) -> Spec:
    """Keep a model's form, for series of another kind and size. Of any fixed values, only the switching rates apply."""
    fixed = {name: value for name, value in (spec.fixed or {}).items() if name in ("b", "gamma_k", "gamma_1")}
    prior = "auto" if isinstance(spec.prior, Mapping) else spec.prior
    return spec.replace(fixed=fixed or None, prior=prior, factors=(), starts=None, tick=None, calibrate=False)


def as_data(data: Any, **keywords: Any) -> Data:
    """Join `data` and the keywords that are shorthand for its keys. A value of None is one that was not given."""
    if data is not None and not isinstance(data, Mapping):
        raise InputError(f"data must be a mapping such as {{'implied': vix}}; got a {type(data).__name__}.")
    given, short = ({key: x for key, x in own.items() if x is not None} for own in (data or {}, keywords))
    if twice := [key for key in short if key in given]:
        raise InputError(f"{twice[0]} was given both in data and as a keyword; give it once.")
    return given | short


def from_shorthand(
    model: Any, data: Any, shorthand: Mapping[str, Any], defaults: Mapping[str, Any] = {}
) -> tuple[Spec, Data]:
    """Turn a workflow's arguments into a Spec and its data. This is the only place that does.

    `model` is a Spec, or a value of k. A workflow's own `defaults` apply unless it is a Spec.
    """
    options = {name: x for name, x in shorthand.items() if name in OPTIONS and not is_auto(name, x)}
    data = as_data(data, **{key: x for key, x in shorthand.items() if key not in OPTIONS})
    if not isinstance(model, Spec):
        return Spec(**{**defaults, "k": model, **options}), data
    if twice := [name for name in options if name in given_options(model)]:
        raise InputError(
            f"{twice[0]} was given both in the Spec and as a keyword. Drop one, or use spec.replace({twice[0]}=...)."
        )
    return model.replace(**options) if options else model, data
