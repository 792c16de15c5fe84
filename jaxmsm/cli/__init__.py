"""Run the command line. Heavy imports wait until a command runs, so that --help is instant."""

import atexit
import gc
import os
import sys
import warnings

from jaxmsm.cli.commands import app
from jaxmsm.cli.terminal import show_warning, tell
from jaxmsm.errors import InputError, is_out_of_memory


def main() -> None:
    # Importing JAX and tracing make a million lasting objects, which the collector would scan again and again.
    gc.set_threshold(500_000)
    atexit.register(gc.freeze)
    warnings.showwarning = show_warning
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="jaxmsm")
    except (InputError, OSError) as error:
        tell(f"Error: {error}")
        sys.exit(1)
    except Exception as error:
        if is_out_of_memory(error):
            tell("Error: out of memory. Use a shorter series, a smaller k, or fewer columns.")
            sys.exit(1)
        if os.environ.get("JAXMSM_DEBUG"):
            raise
        tell(f"Unexpected error: {type(error).__name__}: {error}. Set JAXMSM_DEBUG=1 to see where.")
        sys.exit(1)
