"""The inputs of a fit's factors, in a saved file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxmsm.errors import InputError
from jaxmsm.io.fits.labels import decode_index, encode_index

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
