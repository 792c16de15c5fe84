"""Size limits. Each is checked before the allocation that it guards."""

from numbers import Integral

from jaxmsm.errors import InputError

MAX_COMPONENTS = 200
MAX_PAIR_COMPONENTS = 8
MAX_MULTIPLIERS = 16
MAX_LAG = 100
MAX_REGRESSORS = 50
MAX_OBSERVATIONS = 50_000_000
MAX_FILE_BYTES = 2 * 2**30
MAX_FILE_CELLS = 2**29
MAX_HORIZON = 100_000
MAX_PATHS = 2_000_000
# Numbers in any one table of results, such as dates by horizons or dates by sectors.
MAX_RESULT_CELLS = 2**29


def check_count(name: str, value: object, low: int, high: int) -> int:
    """Return `value` as an int, or explain the range that it must lie in."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low:,} to {high:,}; got {value!r}.")
    return int(value)


def check_result_size(what: str, cells: int, remedy: str) -> None:
    if cells > MAX_RESULT_CELLS:
        raise InputError(f"{what} would hold {cells:,} numbers; the limit is {MAX_RESULT_CELLS:,}. {remedy}")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; got {value!r}.")
    return value
