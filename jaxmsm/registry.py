"""Find a package's filters, so that a new one needs only its own file."""

import pkgutil
from importlib import import_module
from typing import Any


def named_classes(package: str) -> dict[Any, Any]:
    """The classes in its modules that state a `name` of their own, by that name."""
    paths = import_module(package).__path__
    modules = [import_module(f"{package}.{found.name}") for found in pkgutil.iter_modules(paths)]
    classes = (kind for module in modules for kind in vars(module).values() if isinstance(kind, type))
    return {
        vars(kind)["name"]: kind for kind in classes if kind.__module__.startswith(package) and "name" in vars(kind)
    }
