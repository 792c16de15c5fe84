"""Remember which NaNs of a panel of prices are only the other series' dates.

A return spans such a date, so it is no step at all, unlike a return that is missing. The record lives in the
DataFrame's `attrs` as one string, which pandas can copy for free, compare, and write to Parquet.
"""

import base64
import json
import zlib
from functools import lru_cache

import numpy as np
import pandas as pd
from jaxtyping import Bool

SPANNED = "spanned_rows"


def record_spans(is_spanned: pd.DataFrame) -> str:
    index = is_spanned.index
    labels = index.as_unit("ns").asi8 if isinstance(index, pd.DatetimeIndex) else index.to_numpy(np.int64)
    steps = np.diff(labels, prepend=0)
    gaps = np.packbits(is_spanned.to_numpy().T, axis=1)
    return json.dumps({"names": list(is_spanned), "steps": _pack(steps), "gaps": _pack(gaps)})


def _pack(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes(), 1)).decode()


@lru_cache(maxsize=1)
def _unpack(record: str) -> tuple[pd.Index, dict[str, np.ndarray]]:
    parts = json.loads(record)
    steps, gaps = (zlib.decompress(base64.b64decode(parts[key])) for key in ("steps", "gaps"))
    rows = np.frombuffer(gaps, np.uint8).reshape(len(parts["names"]), -1)
    return pd.Index(np.frombuffer(steps, np.int64).cumsum()), dict(zip(parts["names"], rows, strict=True))


def spanned_rows(record: str, series: pd.Series, dates: pd.DatetimeIndex | None) -> Bool[np.ndarray, " T"]:
    """Which NaNs of a series the reader put there. Any others were made later, and are missing returns."""
    labels, gaps = _unpack(record)
    rows = labels.get_indexer(series.index if dates is None else dates.tz_localize(None).as_unit("ns").asi8)
    if (rows < 0).any() and len(series) == len(labels):
        rows = np.arange(len(labels))  # Relabelled, but whole.
    absent = series.isna().to_numpy()

    def gaps_of(bits: np.ndarray) -> np.ndarray:
        return np.unpackbits(bits).astype(bool)[rows] & (rows >= 0)

    if series.name in gaps:
        return absent & gaps_of(gaps[series.name])
    # A renamed series is known by its gaps: the most that any one series of the panel explains.
    fitting = (found for found in map(gaps_of, gaps.values()) if not (found & ~absent).any())
    return max(fitting, key=np.sum, default=np.zeros(len(series), bool))
