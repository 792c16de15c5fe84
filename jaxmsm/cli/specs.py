"""Build the `Spec` of a command from its flags, and import any that `--spec` names."""

import importlib
import sys
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from jaxmsm.arguments import suggestion
from jaxmsm.cli.options import Model
from jaxmsm.data.adapters import Data
from jaxmsm.errors import InputError
from jaxmsm.fitting.spec import Spec, as_data, from_shorthand, given_options
from jaxmsm.text import listing


class Imported(NamedTuple):
    spec: Spec
    data: Data  # that was given with it, as a pair


def _module(name: str, text: str) -> ModuleType:
    """Import a module from the current folder or the Python path, or a file by its path."""
    path = Path(name).expanduser()
    folder, name = (path.parent, path.stem) if path.suffix == ".py" else (Path(), name)
    if str(folder.resolve()) not in sys.path:
        sys.path.insert(0, str(folder.resolve()))
    importlib.invalidate_caches()
    try:
        return importlib.import_module(name)
    except Exception as error:
        is_missing = isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}.")
        advice = suggestion(name, (each.stem for each in folder.glob("*.py")))
        cause = f"there is no module {name!r} here or on the Python path.{advice}"
        raise InputError(
            f"--spec {text} cannot be imported: {cause if is_missing else f'{type(error).__name__}: {error}'}"
        ) from error


def import_specs(text: str) -> dict[str, Imported]:
    """Import MODULE:NAME, which is a Spec, a pair of one and its data, or a mapping of names to either."""
    module_name, _, name = text.rpartition(":")
    if not module_name or not name:
        raise InputError(f"--spec takes MODULE:NAME, such as models:spec for `spec` in models.py; got {text!r}.")
    known = vars(_module(module_name, text))
    if name not in known:
        specs = [each for each, value in known.items() if isinstance(value, Spec)]
        advice = suggestion(name, known) or (f" Its Specs are: {listing(specs)}." if specs else "")
        raise InputError(f"--spec {text} cannot be imported: {module_name} has no {name!r}.{advice}")

    found = {}
    for label, value in (known[name] if isinstance(known[name], Mapping) else {name: known[name]}).items():
        spec, data = value if isinstance(value, tuple | list) and len(value) == 2 else (value, None)
        if not isinstance(spec, Spec):
            raise InputError(f"--spec {text} is a {type(spec).__name__}, and must be a jaxmsm.Spec.")
        if spec.units == "fraction":
            raise InputError(f"--spec {text} has units='fraction', but files are read in percent; leave out units.")
        found[str(label)] = Imported(spec, as_data(data))
    return found


def specs_named(model: Model) -> dict[str, Imported]:
    pairs = [pair for text in model.spec or () for pair in import_specs(text).items()]
    if len(found := dict(pairs)) < len(pairs):
        raise InputError(f"Two of --spec {listing(model.spec or [])} have one name; rename one.")
    return found


def from_flags(model: Model, imported: Spec | None, k: int | None, defaults: Mapping[str, Any]) -> Spec:
    """Join the flags to any imported Spec. A command's own `defaults` apply only without one."""
    options = model.fit_options() | ({} if k is None else {"k": k})
    if twice := [name for name in options if imported is not None and name in given_options(imported)]:
        raise InputError(f"{twice[0]} was given both by --spec and by a flag; give it once.")
    return from_shorthand(imported or Spec().k, None, options, defaults)[0].replace(units="percent")
