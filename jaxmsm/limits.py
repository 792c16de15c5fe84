"""Size limits. Each is checked before the allocation that it guards."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Integral
from typing import Any, TypeVar

from jaxmsm.errors import InputError

T = TypeVar("T")

MAX_COMPONENTS = 200
MAX_PAIR_COMPONENTS = 8
MAX_MULTIPLIERS = 16
MAX_LAG = 100
MAX_FACTOR_PARAMETERS = 1000
MAX_REGRESSORS = 50
MAX_OBSERVATIONS = 50_000_000
MAX_FILE_BYTES = 2 * 2**30
MAX_FILE_CELLS = 2**29
MAX_HORIZON = 100_000
MAX_PATHS = 2_000_000
# Of one simulation: its paths times its steps, which bounds its time, and the bytes that its paths carry along.
MAX_SIMULATED_STEPS, MAX_SIMULATED_BYTES = 2**30, 2**27
# A portfolio's held assets times the horizon. Each has a table of quantiles.
MAX_ASSET_STEPS = 2**18
UNITS = ("percent", "fraction")
# Numbers in any one table of results, such as dates by horizons or dates by sectors.
MAX_RESULT_CELLS = 2**29


def check_count(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int, or explain the range that it must lie in."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}; got {_brief(value)}.")
    return int(value)


def check_result_size(what: str, cells: int, remedy: str) -> None:
    if cells > MAX_RESULT_CELLS:
        raise InputError(f"{what} would hold {cells:,} numbers; the limit is {MAX_RESULT_CELLS:,}. {remedy}")


def check_simulation(paths: int, horizon: int, path_bytes: int = 0) -> None:
    """`path_bytes` is what one path carries from step to step."""
    if paths * horizon > MAX_SIMULATED_STEPS:
        raise InputError(
            f"{paths:,} paths over a horizon of {horizon:,} make {paths * horizon:,} steps; the limit is "
            f"{MAX_SIMULATED_STEPS:,}. Use paths={MAX_SIMULATED_STEPS // horizon} or fewer, or a shorter horizon."
        )
    if paths * path_bytes > MAX_SIMULATED_BYTES:
        raise InputError(
            f"{paths:,} paths of this model would take too much memory; its limit is "
            f"paths={MAX_SIMULATED_BYTES // path_bytes}."
        )


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(
            f"{name} must be one of {', '.join(choices)}; got {_brief(value)}.{suggestion(value, choices)}"
        )
    return value


def suggestion(given: object, known: Iterable[str]) -> str:
    """A sentence to end a message with, if one of the known names is spelt nearly so."""
    by_spelling = {name.lower(): name for name in known}
    nearest = get_close_matches(given.lower(), by_spelling, 1) if isinstance(given, str) else []
    return f" Did you mean {by_spelling[nearest[0]]!r}?" if nearest else ""


def check_flag(name: str, value: object) -> bool:
    """Anything else would pass for true, as "no" does."""
    if value is None or (getattr(value, "shape", ()) == () and value in (True, False)):
        return bool(value)
    raise InputError(f"{name} must be True or False; got {_brief(value)}.")


def check_type(name: str, value: T, kinds: Any, wanted: str) -> T:
    """`kinds` is what `isinstance` takes, and `wanted` says it in words."""
    if not isinstance(value, kinds):
        raise InputError(f"{name} must be {wanted}; got {_brief(value)}.")
    return value


def _brief(value: object) -> str:
    return f"a {type(value).__name__}" if getattr(value, "shape", ()) else repr(value)
