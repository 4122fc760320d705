"""The folder in which a sweep keeps its finished cases: a header, and a JSON file for each case."""

from __future__ import annotations

import datetime
import hashlib
import json
import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oximal.errors import DataError
from oximal.files import write_atomically

FORMAT = "oximal-sweep"
VERSION = 1
HEADER = "sweep.json"


class Store:
    """Results by key. Opening makes the folder if need be, and refuses one that is anything but a store."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if not isinstance(folder, (str, os.PathLike)) or not os.fspath(folder):
            raise DataError(f"cache is {folder!r}. Give the path of a folder, or leave it out.")
        self.folder = Path(folder).expanduser().absolute()
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._names = {name for name in os.listdir(self.folder) if not name.startswith(".")}
        except (OSError, ValueError) as error:
            raise DataError(f"Cannot use {folder} as a cache: {error}. Give a folder that you can write.") from None
        if HEADER in self._names:
            self._check_header()
        elif self._names:
            raise DataError(
                f"{self.folder} holds other files and no {HEADER}, so it is not a sweep's cache. Give a new or empty "
                "folder."
            )
        else:
            write_atomically(self.folder / HEADER, _dump({"format": FORMAT, "version": VERSION}))

    def _check_header(self) -> None:
        path = self.folder / HEADER
        try:
            header = json.loads(_read(path))
            valid = header["format"] == FORMAT and type(header["version"]) is int and header["version"] >= 1
        except (ValueError, TypeError, KeyError):
            valid = False
        if not valid:
            raise DataError(f"{path} is damaged or is not a sweep's header. Restore it, or give a new cache folder.")
        if header["version"] > VERSION:
            raise DataError(
                f"The cache {self.folder} has format version {header['version']}, and this Oximal reads up to "
                f"{VERSION}. Upgrade Oximal, or give a new cache folder."
            )

    def read(self, key: str) -> dict[str, Any] | None:
        """A finished case's results, or None if it has not finished."""
        path = self.folder / f"{key}.json"
        if path.name not in self._names:
            return None
        try:
            record = json.loads(_read(path))
            if record["sha256"] != _checksum(key, record["results"]):
                raise ValueError("its checksum does not match")
            return {name: _decode(value) for name, value in record["results"].items()}
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise DataError(f"{path} is damaged ({error}). Delete that file, and its case will run again.") from None

    def write(self, key: str, results: dict[str, Any]) -> dict[str, Any]:
        """Keep a case's results, and return them as `read` will."""
        encoded = {}
        for name, value in results.items():
            try:
                encoded[name] = _encode(value)
            except TypeError as error:
                raise DataError(
                    f"The result {name!r} cannot be kept in the cache: it holds {error}. Return numbers, text, times, "
                    "and lists, dicts or numeric arrays of them, or leave cache out."
                ) from None
        write_atomically(self.folder / f"{key}.json", _dump({"results": encoded, "sha256": _checksum(key, encoded)}))
        self._names.add(f"{key}.json")
        return {name: _decode(value) for name, value in encoded.items()}


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Make it readable, or give a new cache.") from None


def _dump(data: Any) -> bytes:
    return json.dumps(data, allow_nan=False).encode() + b"\n"


def _checksum(key: str, results: Any) -> str:
    return hashlib.sha256(_dump([key, results])).hexdigest()


def _encode(value: Any) -> Any:
    """Strict JSON. What JSON lacks becomes an object whose only key names the type."""
    if isinstance(value, (datetime.datetime, np.datetime64)):
        stamp = pd.Timestamp(value)
        if stamp is pd.NaT:
            return {"stamp": None}
        zone = getattr(stamp.tz, "key", None) or getattr(stamp.tz, "zone", None)
        return {"stamp": [stamp.isoformat(), stamp.unit, zone]}
    if isinstance(value, (datetime.timedelta, np.timedelta64)):
        length = pd.Timedelta(value)
        return {"stamp": None} if length is pd.NaT else {"duration": [int(length.asm8.view("i8")), length.unit]}
    if isinstance(value, datetime.date):
        return {"date": value.isoformat()}
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or value is pd.NA:
        return None
    if isinstance(value, float):
        return value if math.isfinite(value) else {"float": repr(value)}
    if type(value) in (bool, int, str):
        return value
    if isinstance(value, list):
        return [_encode(item) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value))}
    if isinstance(value, dict):
        return {"dict": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if type(value) is np.ndarray and value.dtype.kind in "biuf":
        return {"array": [value.dtype.name, list(value.shape), _encode(value.ravel().tolist())]}
    raise TypeError(f"an object of type {type(value).__name__}")


def _decode(data: Any) -> Any:
    match data:
        case list():
            return [_decode(item) for item in data]
        case {"stamp": None}:
            return pd.NaT
        case {"stamp": [text, unit, zone]}:
            stamp = pd.Timestamp(text).as_unit(unit)
            return stamp.tz_convert(zone) if zone else stamp
        case {"duration": [count, unit]}:
            return pd.Timedelta(np.timedelta64(count, unit))
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"float": text}:
            return float(text)
        case {"tuple": items}:
            return tuple(_decode(items))
        case {"dict": pairs}:
            return dict(_decode(pairs))
        case {"array": [dtype, shape, items]}:
            return np.array(_decode(items), dtype=dtype).reshape(shape)
        case dict():
            raise ValueError(f"unknown type {list(data)}")
    return data
