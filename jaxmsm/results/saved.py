"""The saved-fit format: versioned JSON, described in docs/reference/files.md.

Every version must stay readable for good. A change to the layout needs a new version, and a step in `_migrate` that
brings older entries up to it. A file holds names and numbers alone, and nothing that it names is ever imported.
"""

import hashlib
import json
import re
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxmsm.arguments import check_choice, check_count
from jaxmsm.data.clock import MAX_OPENINGS
from jaxmsm.data.table import Table, joined
from jaxmsm.data.trading_days import Exchange
from jaxmsm.errors import InputError, Message
from jaxmsm.fitting.estimates import Estimate, Reference
from jaxmsm.fitting.prior import check_prior
from jaxmsm.fitting.solvers.objective import COV_TYPES
from jaxmsm.fitting.spec import Spec, given_options
from jaxmsm.fitting.structure import FromFunction, Structure
from jaxmsm.fitting.zeros import ZERO_POLICIES, Zeros
from jaxmsm.limits import MAX_COMPONENTS, MAX_LAG, MAX_MULTIPLIERS, UNITS
from jaxmsm.model.covariates import MEASURE, REGRESSORS
from jaxmsm.model.densities import DENSITIES, density_named
from jaxmsm.model.factors import Factor, refilled
from jaxmsm.model.leaves import named_leaves
from jaxmsm.model.leverage import check_leverage
from jaxmsm.model.parameters import POSITIVE, checked
from jaxmsm.results.describing import inferred_spec
from jaxmsm.results.fitted import Fitted
from jaxmsm.results.labels import decode_index, decode_name, encode_index, encode_name, index_from_version_1
from jaxmsm.terms.registry import INPUTS, WITHOUT_DATA, Terms
from jaxmsm.terms.time_of_day import TimeOfDay
from jaxmsm.writing import PathLike, Provenance, as_path, atomic, json_text

FORMAT, VERSION = "jaxmsm-fit", 4

_SHARED_INDEXES = 16  # the latest that a fit may share, as those of one exchange do
_BLANK = b"\xef\xbb\xbf \t\r\n\0"
_SEQUENCES = {"tuple": tuple, "list": list}
_KINDS = {"f": float, "i": int, "u": int, "b": bool}
# The notes that reports pass over, as the releases up to version 3 worded them.
_OLD_NOTES = {"The prior says more than the data": "prior_dominates", "to have a standard error": "near_bound"}


class SavedFile(NamedTuple):
    entries: list[dict[str, Any]]  # of its fits, brought up to this version
    document: dict[str, Any]  # the rest of it
    source: Provenance


class LacksCode(InputError):
    """A file holds numbers and names alone, so the caller must supply the classes."""


def headline(fitted: Fitted) -> dict[str, Any]:
    """Give the keys that `jaxmsm fit --json` and a saved fit share."""
    fit, structure = fitted.estimate, fitted.structure
    return {
        "name": encode_name(fitted.name),
        **structure.choices,
        "units": fitted.units,
        "prior": fit.prior,
        "method": fit.method,
        "is_exact": fit.filter.is_exact,
        **{
            name: getattr(fit, name)
            for name in ("optimizer", "status", "message", "nobs", "loglikelihood", "aic", "bic")
        },
        "params": fit.params,
        "std_err": dict(zip(structure.names, fit.std_err, strict=True)),
        "cov_type": fit.cov_type,
        "fixed": sorted(structure.fixed),
        **fit.zeros.keywords,
        "evaluations": fit.evaluations,
        "notes": list(map(str, fit.notes)),
    }


def _encode(fitted: Fitted) -> dict[str, Any]:
    fit, table, terms = fitted.estimate, joined(fitted.history), fitted.terms
    columns, seasonal = dict(table.columns), terms.find(TimeOfDay)
    measure, x, inputs = (columns.pop(key, None) for key in (MEASURE, REGRESSORS, INPUTS))
    reference = {"reference": {"params": fit.reference.params, **fit.reference.zeros.keywords}} if fit.reference else {}
    return headline(fitted) | {
        **reference,
        "spec": _encode_spec(fitted.spec, terms),
        "messages": [note.encode() for note in fit.notes],
        "binomial": fit.structure.binomial,
        "openings": seasonal.openings if seasonal else 0,
        "free_rates": fit.structure.free_rates,
        **({"from_function": fit.structure.estimated} if fit.structure.from_function else {}),
        **{name: getattr(fit, name) for name in ("covariance", "added", "fingerprint")},
        "path": {name: np.array(values) for name, values in fit.path.items()},
        "index": encode_index(table.index),
        "returns": table.returns,
        "measure": measure,
        "x": None if x is None else x.T,
        "factors": [type(factor).__name__ for factor in terms.own],
        "inputs": _encode_inputs(inputs),
        "calendar": table.exchange and table.exchange.source,
        "drivers": {
            key: _encode_driver(key, columns.get(key), table.pending.get(key)) for key in {**columns, **table.pending}
        },
    }


def _encode_spec(spec: Spec, terms: Terms) -> dict[str, Any]:
    """Give the options that were given, but for a device and a user's own optimiser, which no file can hold."""
    options = {name: getattr(spec, name) for name in given_options(spec) if name != "device"}
    if not isinstance(spec.optimizer, str):
        del options["optimizer"]
    if "dist" in options:
        options["dist"] = density_named(spec.dist).name
    if "factors" in options:
        options["factors"] = named_leaves(terms.own)
    return options


def _encode_driver(key: str, rows: Any, table: pd.DataFrame | None) -> dict[str, Any]:
    if rows is not None and not (isinstance(rows, np.ndarray) and rows.ndim == 2):
        raise InputError(f"The data under {key!r} cannot be saved: its adapter must read an array of two dimensions.")
    dated = (
        None
        if table is None
        else {
            "index": encode_index(table.index),
            "columns": {title: column.to_numpy() for title, column in table.items()},
        }
    )
    return {"columns": None if rows is None else rows.T, "table": dated}


def _encode_inputs(inputs: PyTree) -> Any:
    if inputs is None:
        return None
    if isinstance(inputs, np.ndarray):
        return {"array": inputs, "kind": inputs.dtype.kind}
    if type(inputs) is dict and all(isinstance(key, str) for key in inputs):
        return {"dict": {key: _encode_inputs(value) for key, value in inputs.items()}}
    if type(inputs) in _SEQUENCES.values():
        return {type(inputs).__name__: [_encode_inputs(item) for item in inputs]}
    raise InputError(
        f"inputs holds a {type(inputs).__name__}, which cannot be saved; use arrays, tuples, lists, and dicts by name."
    )


def _decode_inputs(entry: Any, rows: int) -> PyTree:
    if entry is None:
        return None
    if "array" in entry:
        if len(entry["array"]) != rows:
            raise ValueError("its inputs do not match its returns")
        return np.array(entry["array"], _KINDS[entry["kind"]])
    if "dict" in entry:
        return {key: _decode_inputs(value, rows) for key, value in entry["dict"].items()}
    ((kind, items),) = entry.items()
    return _SEQUENCES[kind](_decode_inputs(item, rows) for item in items)


def messages_from_text(notes: Iterable[str]) -> list[dict[str, Any]]:
    """Migrate notes from before version 4, which had only their words, to messages."""
    entries = []
    for note in map(str, notes):
        update, text = cast(re.Match[str], re.fullmatch(r"(?:In the update to (.+?): )?(.*)", note, re.DOTALL)).groups()
        # Notes that differ only in their numbers have one cause.
        cause = f"saved_{zlib.crc32(re.sub('[^ a-zA-Z]|e-', '', text).encode()):08x}"
        code = next((code for words, code in _OLD_NOTES.items() if words in text), cause)
        entries.append(Message(code, None, "{text}", text=text).changed(update=update).encode())
    return entries


def _migrate(entry: dict[str, Any], document: dict[str, Any]) -> dict[str, Any]:
    version = document["version"]
    if version < 2:
        entry = entry | {"prior": None, "realized": False, "seasonal": False, "measure": None, "x": None}
        entry |= {"lags": [], "regressors": [], "index": index_from_version_1(entry["index"])}
    if version < 3:
        # All of a day's openings shared one factor, and the saved estimates rest on that.
        entry = entry | {"openings": int(entry["seasonal"]), "units": document.get("portfolio", {}).get("units")}
        entry |= {"factors": [], "inputs": None, "free_rates": False}
    if version < 4:
        entry = {"drivers": {}, "spec": None, **entry, "messages": messages_from_text(entry["notes"])}
    return entry


def _check_code(entry: dict[str, Any], factors: Sequence[Factor]) -> None:
    if entry["dist"] not in DENSITIES:
        raise LacksCode(f"has the unknown density {entry['dist']!r}. Import the file that defines it, and load again.")
    if entry["factors"] != (given := [type(factor).__name__ for factor in factors]):
        wanted = ", ".join(f"{label}(...)" for label in entry["factors"])
        raise LacksCode(
            f"must be loaded with factors=[{wanted}] (or --spec), as it was fitted; got {', '.join(given) or 'none'}."
        )


def decode_estimate(entry: dict[str, Any], factors: Sequence[Factor]) -> Estimate:
    _check_code(entry, factors)
    check_count("k", entry["k"], 1, MAX_COMPONENTS)
    check_count("D", entry["D"], 2, MAX_MULTIPLIERS)
    check_count("openings", entry["openings"], int(entry["seasonal"]), MAX_OPENINGS * entry["seasonal"])
    check_leverage(entry["leverage"])
    lags = tuple(check_count("Each lag", lag, 1, MAX_LAG) for lag in entry["lags"])
    structure = Structure(
        **{name: entry[name] for name in ("k", "D", "binomial", "mean", "free_rates")},
        density=density_named(entry["dist"]),
        terms=Terms.requested(entry | {"lags": lags}, factors),
        fixed=frozenset(entry["fixed"]),
        from_function=FromFunction(check_count("from_function", entry["from_function"], 1, 10**6))
        if "from_function" in entry
        else None,
    )
    names = structure.names
    if factors and (unlike := entry["params"].keys() ^ set(names)):
        raise LacksCode(f"was fitted with factors of other shapes than those given: they differ in {min(unlike)}.")
    estimate = Estimate(
        structure=structure,
        **{name: entry[name] for name in ("method", "optimizer", "status", "message", "cov_type", "fingerprint")},
        nobs=int(entry["nobs"]),
        evaluations=int(entry["evaluations"]),
        added=int(entry["added"]),
        zeros=_decode_zeros(entry),
        params={name: _number(entry["params"][name]) for name in names},
        covariance=np.array(entry["covariance"], float).reshape(len(names), len(names)),
        loglikelihood=_number(entry["loglikelihood"]),
        path={name: [_number(value) for value in values] for name, values in entry["path"].items()},
        notes=tuple(map(Message.decode, entry["messages"])),
        prior=entry["prior"] and check_prior(structure, entry["prior"]),
        units=entry["units"] and check_choice("units", entry["units"], UNITS),
    )
    check_choice("method", estimate.method, (estimate.filter.name,))
    check_choice("cov_type", estimate.cov_type or COV_TYPES[0], COV_TYPES)
    if not structure.fixed <= set(names):
        raise ValueError("fixed names a parameter that the model lacks")
    if estimate.is_usable != bool(estimate.path):
        raise ValueError("a fit lacks its log-likelihood or its path")
    if structure.is_calibrated and estimate.is_usable:
        params = {name: _number(entry["reference"]["params"][name]) for name in structure.reference.names}
        estimate = replace(estimate, reference=Reference(params, _decode_zeros(entry["reference"])))
        estimate.reference_model()  # It checks their ranges.
    return estimate


def _decode_zeros(entry: dict[str, Any]) -> Zeros:
    if (tick := entry["tick"]) is not None:
        checked("tick", tick, POSITIVE)
    return Zeros(check_choice("zeros", entry["zeros"], ZERO_POLICIES), tick)


def _decode_table(entry: dict[str, Any], estimate: Estimate, index: pd.Index) -> Table:
    returns = pd.Series(np.asarray(entry["returns"], float), index, name=decode_name(entry["name"]), copy=False)
    if not estimate.is_usable:
        return Table.of(returns)
    columns, pending = {INPUTS: _decode_inputs(entry["inputs"], len(returns))}, {}
    if regressors := estimate.structure.regression.regressors:
        columns[REGRESSORS] = np.asarray(entry["x"], float).reshape(len(regressors), len(returns)).T
    if len(entry["measure"] or ()) != len(returns) * entry["realized"]:
        raise ValueError("its realised measure does not match its returns")
    if entry["realized"]:
        columns[MEASURE] = np.array(entry["measure"], float)
    for key in estimate.structure.terms.adapters.keys() - WITHOUT_DATA:
        if key in (INPUTS, MEASURE, REGRESSORS) and key not in entry["drivers"]:
            continue
        rows, table = entry["drivers"][key]["columns"], entry["drivers"][key]["table"]
        pending[key] = table and pd.DataFrame(table["columns"], decode_index(table["index"]))
        if rows is not None:
            columns[key] = np.array(rows, float).T
            if len(columns[key]) != len(returns):
                raise ValueError("its drivers do not match its returns")
    source = entry.get("calendar")
    return Table.of(
        returns, columns, pending, source and Exchange(source if isinstance(source, str) else tuple(source))
    )


def decode_fits(entries: Sequence[dict[str, Any]], factors: Sequence[Factor]) -> list[Fitted]:
    """Decode a file's fits. Those that share their dates get one index."""
    saved = {id(entry["index"]): entry["index"] for entry in entries}
    indexes = {key: decode_index(each) for key, each in saved.items()}
    return [_decode_fit(entry, factors, indexes[id(entry["index"])]) for entry in entries]


def _decode_fit(entry: dict[str, Any], factors: Sequence[Factor], index: pd.Index) -> Fitted:
    estimate = decode_estimate(entry, factors)
    table = _decode_table(entry, estimate, index)
    if (options := entry["spec"]) is None:
        return Fitted(inferred_spec(estimate, table), estimate, (table,))
    if "factors" in options:
        options = options | {
            "factors": refilled(tuple(factors), [options["factors"][name] for name in named_leaves(factors)])
        }
    return Fitted(Spec(**options), estimate, (table,))


def _number(value: float | None) -> float:
    return np.nan if value is None else float(value)


def encoded_fit(fitted: Fitted) -> bytes:
    """Give a fit's line in a file."""
    return json_text(_encode(fitted)).rstrip().encode()


def write_fits(
    path: PathLike,
    fits: Iterable[Fitted | bytes],
    panel: bool,
    joint: dict[str, Any] | None = None,
    source: Provenance | None = None,
) -> None:
    """Write one fit to a line, so that memory holds the text of only one. `joint` has a pair's or portfolio's keys.

    A fit may come as its `encoded_fit`.
    """
    head = json_text({"format": FORMAT, "version": VERSION, "panel": panel, **(joint or {}), "fits": []})
    with atomic(path, source) as stream:
        stream.write(head.removesuffix("]}\n").encode())
        for position, fit in enumerate(fits):
            line = fit if isinstance(fit, bytes) else encoded_fit(fit)
            stream.write((b",\n" if position else b"\n") + line)
        stream.write(b"\n]}\n")


def is_saved_fit(path: PathLike) -> bool:
    """Say whether a file is JSON, which no table of prices is, or was meant to be and has lost its start."""
    if not Path(path).expanduser().is_file():
        return False
    with open(Path(path).expanduser(), "rb") as stream:
        start = stream.read(200).lstrip(_BLANK)
    return start.startswith(b"{") or (not start and Path(path).suffix.lower() == ".json")


def _compactor() -> Callable[[dict[str, Any]], dict[str, Any]]:
    """Make the hook that shrinks each fit as it is parsed. As Python's objects, a large file would fill the memory."""
    indexes: deque[dict[str, Any]] = deque(maxlen=_SHARED_INDEXES)

    def compacted(entry: dict[str, Any]) -> dict[str, Any]:
        if not entry.keys() >= {"index", "returns", "params", "method"}:
            return entry
        if entry["index"] not in indexes:
            indexes.append(entry["index"])
        entry["index"] = indexes[indexes.index(entry["index"])]
        for key in ("returns", "x"):
            # Whatever is wrong with them is reported when the fit is decoded.
            with suppress(KeyError, TypeError, ValueError, OverflowError):
                entry[key] = entry[key] and np.array(entry[key], float)
        return entry

    return compacted


def read_file(path: PathLike) -> SavedFile:
    source = as_path(path)
    try:
        content = source.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}.") from error
    if not content[:200].lstrip(_BLANK) and not content.strip(_BLANK):
        raise InputError(f"{path} is damaged: it is empty. Restore it from a copy, or fit again.")
    try:
        document = json.loads(content, object_hook=_compactor())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not a saved fit: its JSON cannot be read ({error}).") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved jaxmsm fit; make one with res.save(), or jaxmsm fit --output.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"{path} has format version {version}, newer than the {VERSION} known here; upgrade jaxmsm.")
    with reading(path):
        check_count("version", version, 1, VERSION)
        entries = [_migrate(dict(entry), document) for entry in document.pop("fits")]
        if not document["panel"] and len(entries) != 1:
            raise ValueError("it should hold one fit")
    return SavedFile(entries, document, Provenance(source.resolve(), hashlib.sha256(content).digest()))


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Put whatever goes wrong inside down to damage in the file."""
    try:
        yield
    except LacksCode as error:
        raise InputError(f"{path} {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        reason = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is damaged: {reason.rstrip('.')}. Restore it from a copy, or fit again.") from error
