"""Numbers, clocks, profiles and the values of a log, each to JSON and back."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from oximal.archive.container import Document, Numbers
from oximal.errors import DataError
from oximal.profiles.clock import Clock, named_zone
from oximal.profiles.profile import Profile


def put_float(value: float) -> float | str:
    """JSON has no NaN or infinity, so those are written as the text that `float` reads."""
    return float(value) if math.isfinite(value) else str(float(value))


def put_floats(values: Mapping[str, float]) -> Document:
    return {name: put_float(value) for name, value in values.items()}


def get_floats(saved: Document) -> dict[str, float]:
    return {name: float(value) for name, value in saved.items()}


def put_zone(zone: datetime.tzinfo | None) -> Document | None:
    if zone is None:
        return None
    # zoneinfo, pytz and dateutil each keep a zone's name in a place of their own.
    file = str(getattr(zone, "_filename", "")).rpartition("zoneinfo/")[2]
    for name in (getattr(zone, "key", None), getattr(zone, "zone", None), file):
        if name and named_zone(name):
            return {"name": name}
    offset = zone.utcoffset(None)
    if offset is None:
        raise DataError(
            f"The time zone {zone!r} has no name to save it by. Give the data a named one, "
            "as in series.tz_convert('Europe/Berlin')."
        )
    label = zone.tzname(None)
    return {"offset": offset.total_seconds(), "label": None if label == str(datetime.timezone(offset)) else label}


def get_zone(saved: Document | None) -> datetime.tzinfo | None:
    if saved is None:
        return None
    if "name" not in saved:
        offset = datetime.timedelta(seconds=saved["offset"])
        return datetime.timezone(offset) if saved["label"] is None else datetime.timezone(offset, saved["label"])
    if (zone := named_zone(saved["name"])) is None:
        raise DataError(f"The file's time zone {saved['name']!r} is not known here. Upgrade the package tzdata.")
    return zone


def put_clock(clock: Clock | None) -> Document | None:
    if clock is None:
        return None
    return {"origin_ns": None if clock.origin is None else int(clock.origin), "zone": put_zone(clock.tz)}


def get_clock(saved: Document | None) -> Clock | None:
    if saved is None:
        return None
    return Clock(None if saved["origin_ns"] is None else int(saved["origin_ns"]), get_zone(saved["zone"]))


def put_profiles(profiles: Mapping[str, Profile], numbers: Numbers) -> Document:
    return {
        name: {
            "unit": profile.unit,
            "clock": put_clock(profile.clock),
            "endless": bool(profile.endless),
            "knots": numbers.put(profile.knots),
            "values": numbers.put(profile.values),
        }
        for name, profile in profiles.items()
    }


def get_profiles(saved: Document, numbers: Numbers) -> dict[str, Profile]:
    profiles = {}
    for name, each in saved.items():
        knots, values = get_knots(each["knots"], numbers), numbers.get(each["values"], 2)
        if len(values) != len(knots) - 1 or not values.size:
            raise ValueError(f"the values of {name} do not fit its times")
        profiles[name] = Profile(knots, values, get_clock(each["clock"]), bool(each["endless"]), str(each["unit"]))
    return profiles


def get_knots(saved: Document, numbers: Numbers) -> np.ndarray:
    knots = numbers.get(saved, 1)
    if len(knots) < 2 or not (knots[1:] >= knots[:-1]).all():
        raise ValueError("its times are out of order")
    return knots


def put_value(value: Any, what: str) -> Any:
    """A value of no fixed type. What JSON would not bring back as it was becomes an object that names its type."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU" and value.dtype.char != "g":
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        items = [put_value(item, what) for item in np.ravel(value).tolist()]
        return {"type": kind, "dtype": value.dtype.str, "shape": list(value.shape), "items": items}
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"type": "float", "text": str(value)}
    if value is pd.NA:
        return {"type": "NA"}
    if isinstance(value, datetime.datetime | np.datetime64 | datetime.timedelta | np.timedelta64):
        return _put_time(value)
    if isinstance(value, datetime.date):
        return {"type": "date", "text": value.isoformat()}
    if isinstance(value, Mapping):
        return {"type": "dict", "items": [[put_value(k, what), put_value(v, what)] for k, v in value.items()]}
    for collection in (list, tuple, set, frozenset):
        if isinstance(value, collection):
            return {"type": collection.__name__, "items": [put_value(item, what) for item in value]}
    raise DataError(
        f"{what} holds a {type(value).__name__}, which cannot be saved. "
        "Use numbers, text, times, or lists, dicts and arrays of them."
    )


def _put_time(value: Any) -> Document:
    if pd.isna(value):
        return {"type": "NaT"}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        length = pd.Timedelta(value)
        return {"type": "duration", "ticks": int(length.asm8.view("i8")), "unit": length.unit}
    stamp = pd.Timestamp(value)
    return {"type": "stamp", "ticks": int(stamp.asm8.view("i8")), "unit": stamp.unit, "zone": put_zone(stamp.tz)}


def get_value(saved: Any) -> Any:
    if not isinstance(saved, dict):
        return saved
    match saved["type"]:
        case "array" | "scalar":
            array = np.array([get_value(item) for item in saved["items"]], saved["dtype"]).reshape(saved["shape"])
            return array if saved["type"] == "array" else array[()]
        case "float":
            return float(saved["text"])
        case "NA":
            return pd.NA
        case "NaT":
            return pd.NaT
        case "duration":
            return pd.Timedelta(np.timedelta64(saved["ticks"], saved["unit"]))
        case "stamp":
            stamp, zone = pd.Timestamp(np.datetime64(saved["ticks"], saved["unit"])), get_zone(saved["zone"])
            return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)
        case "date":
            return datetime.date.fromisoformat(saved["text"])
        case "dict":
            return {get_value(key): get_value(value) for key, value in saved["items"]}
    collection = {"list": list, "tuple": tuple, "set": set, "frozenset": frozenset}[saved["type"]]
    return collection(map(get_value, saved["items"]))
