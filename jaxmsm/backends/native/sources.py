"""What the kernels are built from. CMake runs this file by itself, so it imports nothing of the package."""

import hashlib
from pathlib import Path


def sources_hash(folder: Path = Path(__file__).parent / "kernels") -> str:
    """Of the C++ files. They are read as text, so that a checkout's line endings do not count."""
    paths = sorted([*folder.glob("[!.]*.h"), *folder.glob("[!.]*.cpp")], key=lambda path: path.name)
    text = "".join(path.read_text("utf-8") for path in paths)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
