"""x"""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxmsm import limits
from jaxmsm.arguments import check_choice, check_count
from jaxmsm.data.clock import MOST_OPENINGS
from jaxmsm.errors import InputError
from jaxmsm.fitting.estimate import Estimate
from jaxmsm.fitting.prior import check_prior
from jaxmsm.fitting.solvers.curvature import COV_TYPES
from jaxmsm.fitting.structure import DRIVERS, Structure, parts_named
from jaxmsm.fitting.zeros import Zeros
from jaxmsm.model.densities import DENSITIES, density_named
from jaxmsm.model.leaves import Template
from jaxmsm.results.labels import decode_index, decode_name, encode_index, encode_name, index_from_version_1
from jaxmsm.writing import PathLike, Provenance, as_path, atomic, json_text

_SEQUENCES = {"tuple": tuple, "list": list}
_KINDS = {"f": float, "i": int, "u": int, "b": bool}


def encode_inputs(inputs: PyTree) -> Any:
    if inputs is None:
        return None
    if isinstance(inputs, np.ndarray):
        return {"array": inputs.tolist(), "kind": inputs.dtype.kind}
    if type(inputs) is dict and all(isinstance(key, str) for key in inputs):
        return {"dict": {key: encode_inputs(value) for key, value in inputs.items()}}
    if type(inputs) in _SEQUENCES.values():
        return {type(inputs).__name__: [encode_inputs(item) for item in inputs]}
    raise InputError(
        f"inputs holds a {type(inputs).__name__}, which cannot be saved; use arrays, tuples, lists, and dicts by name."
    )


def decode_inputs(entry: Any, rows: int) -> PyTree:
    if entry is None:
        return None
    if "array" in entry:
        if len(entry["array"]) != rows:
            raise ValueError("its inputs do not match its returns")
        return np.array(entry["array"], _KINDS[entry["kind"]])
    if "dict" in entry:
        return {key: decode_inputs(value, rows) for key, value in entry["dict"].items()}
    ((kind, items),) = entry.items()
    return _SEQUENCES[kind](decode_inputs(item, rows) for item in items)


def encode_driver(keyword: str, given: Mapping[str, PyTree], pending: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    rows, table = given.get(keyword), pending.get(keyword)
    dated = None if table is None else {"index": encode_index(table.index), "columns": table.to_dict("list")}
    return {"columns": None if rows is None else rows.T.tolist(), "table": dated}


def decode_driver(entry: dict[str, Any], rows: int) -> tuple[np.ndarray, pd.DataFrame | None]:
    columns, table = np.array(entry["columns"], float).T, entry["table"]
    if len(columns) != rows:
        raise ValueError("its drivers do not match its returns")
    return columns, table and pd.DataFrame(table["columns"], decode_index(table["index"]))


# The saved-fit format: versioned JSON, described in docs/reference/files.md.
#
# Every version must stay readable for good. A change to the layout needs a new version, and a step in
# `_migrate` that brings older entries up to it.


FORMAT, VERSION = "jaxmsm-fit", 3


class Record(NamedTuple):
    estimate: Estimate
    returns: pd.Series  # named, and including any added by `update`
    given: Mapping[str, PyTree] = {}  # what came with them, by its keyword
    pending: Mapping[str, pd.DataFrame] = {}
    fingerprint: str | None = None  # of the data and options, for resuming


class Saved(NamedTuple):
    records: list[Record]
    document: dict[str, Any]  # the rest of it
    origin: Provenance


def headline(record: Record) -> dict[str, Any]:
    """The keys that `jaxmsm fit --json` and a saved fit share."""
    fit, structure = record.estimate, record.estimate.structure
    return {
        "name": encode_name(record.returns.name),
        **structure.keywords,
        "units": fit.units,
        "prior": fit.prior,
        "method": fit.method,
        "is_exact": fit.filter.is_exact,
        "optimizer": fit.optimizer,
        "status": fit.status,
        "message": fit.message,
        "nobs": fit.nobs,
        "loglikelihood": fit.loglikelihood,
        "aic": fit.aic,
        "bic": fit.bic,
        "params": fit.params,
        "std_err": dict(zip(structure.names, np.sqrt(np.diag(fit.covariance)), strict=True)),
        "cov_type": fit.cov_type,
        "fixed": sorted(structure.fixed),
        **fit.zeros.keywords,
        "evaluations": fit.evaluations,
        "notes": fit.notes,
    }


def _encode(record: Record) -> dict[str, Any]:
    structure, given = record.estimate.structure, record.given
    return headline(record) | {
        "binomial": structure.binomial,
        "openings": structure.openings * structure.keywords["seasonal"],
        "free_rates": structure.free_rates,
        "covariance": record.estimate.covariance,
        "path": record.estimate.path,
        "added": record.estimate.added,
        "fingerprint": record.fingerprint,
        "index": encode_index(record.returns.index),
        "returns": record.returns.tolist(),
        "measure": given["realized"].tolist() if "realized" in given else None,
        "x": given["x"].T.tolist() if "x" in given else None,
        "factors": structure.factors.labels,
        "inputs": encode_inputs(given.get("inputs")),
        "drivers": {kind.keyword: encode_driver(kind.keyword, given, record.pending) for kind, _ in structure.drivers},
    }


def _migrate(entry: dict[str, Any], document: dict[str, Any]) -> dict[str, Any]:
    version = document["version"]
    if version < 2:
        entry = entry | {"prior": None, "realized": False, "seasonal": False, "measure": None, "x": None}
        entry |= {"lags": [], "regressors": [], "index": index_from_version_1(entry["index"])}
    if version < 3:
        # All of a day's openings shared one factor, and the saved estimates rest on that.
        entry = entry | {"openings": int(entry["seasonal"]), "units": document.get("portfolio", {}).get("units")}
        entry |= {"factors": [], "inputs": None, "free_rates": False}
    return entry


class LacksCode(InputError):
    """A file holds numbers and names alone, so the caller must supply the classes."""


def _check_code(entry: dict[str, Any], factors: Template) -> None:
    if entry["dist"] not in DENSITIES:
        raise LacksCode(f"has the unknown density {entry['dist']!r}. Import the file that defines it, and load again.")
    if entry["factors"] != factors.labels:
        wanted = ", ".join(f"{label}(...)" for label in entry["factors"])
        given = ", ".join(factors.labels) or "none"
        raise LacksCode(f"must be loaded with factors=[{wanted}], as it was fitted; got {given}.")
    prefixes = tuple(label.lower() for label in factors.labels)
    if unlike := factors.starts.keys() ^ {
        name for name in entry["params"] if "." in name and name.startswith(prefixes)
    }:
        raise LacksCode(f"was fitted with factors of other shapes than those given: they differ in {min(unlike)}.")


def _decode(entry: dict[str, Any], factors: Template) -> Record:
    _check_code(entry, factors)
    shape = {name: entry[name] for name in ("k", "D", "binomial", "mean", "free_rates")}
    shape |= {"density": density_named(entry["dist"]), "parts": parts_named(entry), "factors": factors}
    shape["drivers"] = tuple((kind, tuple(entry[kind.keyword])) for kind in DRIVERS if kind.keyword in entry)
    shape["openings"] = entry["openings"] or MOST_OPENINGS
    check_count("k", entry["k"], 1, limits.MAX_COMPONENTS)
    check_count("D", entry["D"], 2, limits.MAX_MULTIPLIERS)
    check_count("openings", entry["openings"], int(entry["seasonal"]), MOST_OPENINGS * entry["seasonal"])
    lags = tuple(check_count("Each lag", lag, 1, limits.MAX_LAG) for lag in entry["lags"])
    structure = Structure(**shape, fixed=frozenset(entry["fixed"]), lags=lags, regressors=tuple(entry["regressors"]))
    estimate = Estimate(
        structure=structure,
        **{name: entry[name] for name in ("method", "optimizer", "status", "message", "cov_type")},
        zeros=Zeros.of(entry),
        params={name: _number(entry["params"][name]) for name in structure.names},
        covariance=np.array(entry["covariance"], float).reshape(len(structure.names), len(structure.names)),
        loglikelihood=_number(entry["loglikelihood"]),
        nobs=int(entry["nobs"]),
        evaluations=int(entry["evaluations"]),
        path={name: [_number(value) for value in values] for name, values in entry["path"].items()},
        notes=tuple(entry["notes"]),
        added=int(entry["added"]),
        prior=entry["prior"] and check_prior(structure, entry["prior"]),
        units=entry["units"] and check_choice("units", entry["units"], limits.UNITS),
    )
    returns = pd.Series(
        np.array(entry["returns"], float), decode_index(entry["index"]), name=decode_name(entry["name"])
    )
    _check(estimate)
    given = {"inputs": decode_inputs(entry["inputs"], len(returns))}
    if estimate.is_usable and structure.regressors:
        given["x"] = np.array(entry["x"], float).reshape(len(structure.regressors), len(returns)).T
    if entry["measure"] is not None:
        given["realized"] = np.array(entry["measure"], float)
    if estimate.is_usable and len(entry["measure"] or ()) != len(returns) * entry["realized"]:
        raise ValueError("its realised measure does not match its returns")
    pending = {}
    for kind, _ in structure.drivers if estimate.is_usable else ():
        given[kind.keyword], pending[kind.keyword] = decode_driver(entry["drivers"][kind.keyword], len(returns))
    given, pending = ({keyword: x for keyword, x in own.items() if x is not None} for own in (given, pending))
    return Record(estimate, returns, given, pending, entry["fingerprint"])


def _check(estimate: Estimate) -> None:
    check_choice("method", estimate.method, (estimate.filter.name,))
    check_choice("cov_type", estimate.cov_type or COV_TYPES[0], COV_TYPES)
    if not estimate.structure.fixed <= set(estimate.structure.names):
        raise ValueError("fixed names a parameter that the model lacks")
    if estimate.is_usable != bool(estimate.path):
        raise ValueError("a fit lacks its log-likelihood or its path")


def _number(value: float | None) -> float:
    return np.nan if value is None else float(value)


def write_fits(
    path: PathLike,
    records: Iterable[Record],
    panel: bool,
    joint: dict[str, Any] | None = None,
    origin: Provenance | None = None,
) -> None:
    """One fit to a line, so that memory holds the text of only one. `joint` has any keys for a pair or portfolio."""
    with atomic(path, origin) as stream:
        stream.write(
            json_text({"format": FORMAT, "version": VERSION, "panel": panel, **(joint or {}), "fits": []})
            .removesuffix("]}\n")
            .encode()
        )
        for position, record in enumerate(records):
            stream.write((("," if position else "") + "\n" + json_text(_encode(record)).rstrip()).encode())
        stream.write(b"\n]}\n")


def is_saved_fit(path: PathLike) -> bool:
    """Whether a file is JSON, which no table of prices is."""
    if not Path(path).expanduser().is_file():
        return False
    with open(Path(path).expanduser(), "rb") as stream:
        return stream.read(200).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")


def read_fits(path: PathLike, factors: Template | None = None) -> Saved:
    source = as_path(path)
    try:
        content = source.read_bytes()
        document = json.loads(content)
    except OSError as error:
        raise InputError(f"Cannot open {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged, or is not a saved fit: its JSON cannot be read ({error}).") from error
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved jaxmsm fit; make one with res.save(), or jaxmsm fit --output.")
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(f"{path} has format version {version}, newer than the {VERSION} known here; upgrade jaxmsm.")
    with reading(path):
        check_count("version", version, 1, VERSION)
        records = [_decode(_migrate(entry, document), factors or Template()) for entry in document.pop("fits")]
        if not document["panel"] and len(records) != 1:
            raise ValueError("it should hold one fit")
    return Saved(records, document, Provenance(source.resolve(), hashlib.sha256(content).digest()))


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Whatever goes wrong inside is put down to damage in the file."""
    try:
        yield
    except LacksCode as error:
        raise InputError(f"{path} {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        reason = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is damaged: {reason.rstrip('.')}. Restore it from a copy, or fit again.") from error
