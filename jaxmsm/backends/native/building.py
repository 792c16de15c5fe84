"""Answer the build's queries. CMake runs this file by itself, so it imports nothing from the package."""

import hashlib
import os
from pathlib import Path


def sources_hash(backends: Path = Path(__file__).parents[1]) -> str:
    """Hash the C++ files. They are read as text, so that a checkout's line endings do not count."""
    paths = [path for suffix in ("h", "cpp") for path in backends.glob(f"*/kernels/[!.]*.{suffix}")]
    text = "".join(path.read_text("utf-8") for path in sorted(paths, key=lambda path: path.name))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def is_for_this_machine() -> bool:
    """Say whether the wheel being built will be installed at once, and not kept for other processors.

    A build backend is told nothing of that, so this reads the command that started it. If unsure, it says no.
    """
    if os.environ.get("JAXMSM_ALL_PROCESSORS", "0") not in ("", "0"):
        return False
    try:
        import psutil
    except ImportError:  # Only under pip's --no-build-isolation.
        return False
    try:
        words = (word for process in psutil.Process().parents() for word in process.cmdline()[1:])
        command = next((word for word in words if word in ("install", "sync", "wheel", "build")), None)
    except psutil.Error:
        return False
    return command in ("install", "sync")
