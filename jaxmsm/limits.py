"""Size limits. Each is checked before the allocation that it guards."""

from jaxmsm.errors import InputError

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


def check_result_size(what: str, cells: int, remedy: str) -> None:
    if cells > MAX_RESULT_CELLS:
        raise InputError(f"{what} would hold {cells:,} numbers; the limit is {MAX_RESULT_CELLS:,}. {remedy}")


def check_simulation(paths: int, horizon: int, path_bytes: int = 0) -> None:
    """Refuse a simulation that is too long or too large. One path carries `path_bytes` from step to step."""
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
