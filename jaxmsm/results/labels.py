"""Convert a series' name and index to and from JSON."""

import re
import zoneinfo
from collections.abc import Hashable, Iterator
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.data.calendar import once_per_index
from jaxmsm.errors import DataWarning, warn

# pandas reports an unknown zone or frequency in many ways.
_UNKNOWN = (ValueError, KeyError, TypeError, OSError, IndexError, AttributeError)
_CUSTOM_FIELDS = ("weekmask", "holidays", "start", "end")
# Listing them walks a whole folder.
_zones = cache(zoneinfo.available_timezones)


def encode_name(name: Any) -> Any:
    if isinstance(name, tuple):
        return [encode_name(part) for part in name]
    name = name.item() if isinstance(name, np.number | np.bool_) and not isinstance(name, np.timedelta64) else name
    if name is None or name is pd.NaT or name is pd.NA:
        return None
    return name if isinstance(name, str | int | float) else str(name)


def decode_name(name: Any) -> Hashable:
    return tuple(map(decode_name, name)) if isinstance(name, list) else name


def encode_index(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.MultiIndex):
        levels = [encode_index(index.get_level_values(level)) for level in range(index.nlevels)]
        return {"type": "levels", "levels": levels}
    return {"name": encode_name(index.name)} | _encode_labels(index)


def _encode_labels(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"type": "range", "start": index.start, "stop": index.stop, "step": index.step}
    if isinstance(index, pd.DatetimeIndex):
        calendar = {"zone": _encode_zone(index), "freq": _encode_frequency(index.freq)}
        return {"type": "datetime", "unit": index.unit, **calendar, "values": _instants(index)}
    if isinstance(index, pd.TimedeltaIndex):
        return {"type": "timedelta", "unit": index.unit, "values": index.asi8}
    if isinstance(index, pd.PeriodIndex):
        return {"type": "period", "freq": index.freqstr, "values": index.asi8}
    return _encode_objects(index)


@once_per_index
def _instants(index: pd.DatetimeIndex) -> np.ndarray:
    instants = index if index.tz is None else index.tz_convert(None)
    return np.datetime_as_string(instants.to_numpy(), "auto")


@once_per_index
def _encode_objects(index: pd.Index) -> dict[str, Any]:
    present = index.dropna()
    if len(present) and all(isinstance(label, date) and not isinstance(label, datetime) for label in present):
        return {"type": "date", "values": [None if pd.isna(label) else label.isoformat() for label in index]}
    return {"type": "labels", "values": [encode_name(label) for label in index]}


def decode_index(saved: dict[str, Any]) -> pd.Index:
    kind, values = saved["type"], saved.get("values", [])
    index: pd.Index
    if kind == "levels":
        return pd.MultiIndex.from_arrays([decode_index(level) for level in saved["levels"]])
    if kind == "range":
        index = pd.RangeIndex(saved["start"], saved["stop"], saved["step"])
    elif kind == "datetime":
        index = pd.DatetimeIndex(np.array(values, f"datetime64[{saved['unit']}]"))
        index = index if saved["zone"] is None else _in_zone(index.tz_localize("UTC"), saved["zone"])
        # The dates are complete without their frequency, which only labels undated updates.
        with suppress(*_UNKNOWN):
            index = pd.DatetimeIndex(index, freq=_decode_frequency(saved["freq"]))
    elif kind == "timedelta":
        index = pd.TimedeltaIndex(np.array(values, np.int64).view(f"timedelta64[{saved['unit']}]"))
    elif kind == "period":
        index = pd.PeriodIndex.from_ordinals(np.array(values, np.int64), freq=saved["freq"])
    elif kind == "date":
        index = pd.Index([None if text is None else date.fromisoformat(text) for text in values], dtype=object)
    else:
        whole = None in values and {type(label) for label in values} == {int, type(None)}
        index = pd.Index(list(map(decode_name, values)), dtype="Int64" if whole else None, tupleize_cols=False)
    return index.rename(decode_name(saved["name"]))


def index_from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    """Upgrade an index from version 1, which wrote periods as text, and used `str` on a zone or a missing date."""
    if saved["type"] == "period":
        return saved | {"values": pd.PeriodIndex(saved["values"], freq=saved["freq"]).asi8.tolist()}
    if saved["type"] == "date":
        return saved | {"values": [text if text and text[0].isdigit() else None for text in saved["values"]]}
    if saved["type"] != "datetime":
        return saved
    zone = "UTC" if saved["zone"] in ("tzutc()", "/etc/localtime") else saved["zone"]
    if fixed := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)|pytz.FixedOffset\((-?\d+)\)", zone or ""):
        zone = {"seconds": int(fixed[1] or 60 * int(fixed[2])), "name": None}
    # A custom calendar's name did not carry its holidays.
    custom = (saved["freq"] or "").lstrip("0123456789").startswith("C")
    return saved | {"zone": zone, "freq": None if custom else saved["freq"]}


def _encode_zone(index: pd.DatetimeIndex) -> str | dict[str, Any] | None:
    """Encode the time zone as a name that gives the same local times on any machine, or as a fixed offset."""
    zone = index.tz
    if zone is None:
        return None
    local = index.tz_localize(None)
    for name in _zone_names(zone):
        if isinstance(name, dict) or name in _zones():
            with suppress(*_UNKNOWN):
                if index.tz_convert(_decode_zone(name)).tz_localize(None).equals(local):
                    return name
    message = "The time zone {zone} matches none of the tz database, so the times were saved in UTC."
    warn("unknown_zone", DataWarning, message, zone=zone)
    return "UTC"


def _zone_names(zone: tzinfo) -> Iterator[str | dict[str, Any]]:
    name = re.sub(r"^tz\w+\('(.*)'\)$", r"\1", str(zone)).split("zoneinfo/")[-1]
    offset = zone.utcoffset(None)
    if offset is None or name == "UTC" or not isinstance(zone, timezone):
        yield "UTC" if name == "tzutc()" else name
    if offset is not None:
        label = zone.tzname(None)
        yield {"seconds": offset.total_seconds(), "name": None if label == str(timezone(offset)) else label}
    yield from sorted(_zones())


def _decode_zone(saved: str | dict[str, Any]) -> Any:
    if isinstance(saved, str):
        return saved
    offset = timedelta(seconds=saved["seconds"])
    return timezone(offset) if saved["name"] is None else timezone(offset, saved["name"])


def _in_zone(instants: pd.DatetimeIndex, saved: str | dict[str, Any]) -> pd.DatetimeIndex:
    try:
        return instants.tz_convert(_decode_zone(saved))
    except _UNKNOWN:
        message = "The saved time zone {zone!r} is unknown here, so the same instants are given in UTC."
        warn("unknown_zone", DataWarning, message, zone=saved)
        return instants


def _encode_frequency(step: Any) -> str | dict[str, Any] | None:
    """Encode a frequency by its name if that is enough, and else by its class, hours and holidays."""
    if step is None:
        return None
    with suppress(*_UNKNOWN):
        if pd.tseries.frequencies.to_offset(step.freqstr) == step:
            return str(step.freqstr)
    fields = {name: value for name, value in step.kwds.items() if name in _CUSTOM_FIELDS or isinstance(value, int)}
    fields |= {name: list(map(str, value)) for name, value in fields.items() if isinstance(value, tuple)}
    return {"class": type(step).__name__, "n": step.n, **fields}


def _decode_frequency(saved: str | dict[str, Any] | None) -> Any:
    if not isinstance(saved, dict):
        return saved
    fields = {name: value for name, value in saved.items() if name != "class"}
    fields |= {name: list(map(time.fromisoformat, fields[name])) for name in ("start", "end") if name in fields}
    kind = getattr(pd.offsets, saved["class"])
    return kind(**fields) if issubclass(kind, pd.offsets.BaseOffset) else None
