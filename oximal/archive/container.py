"""The file that holds a plan, a run or a checkpoint: a ZIP of one JSON document and one block of numbers."""

from __future__ import annotations

import contextlib
import io
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from oximal.errors import DataError
from oximal.files import write_atomically

Document = dict[str, Any]

FORMAT = "oximal"
VERSION = 3


def _to_version_2(document: Document) -> Document:
    """Version 1 had no audit of a run and no error of a plan's objective, and its checkpoints knew less."""
    kind = document["kind"]
    added: Document = {
        "plan": {"objective_error": "nan"},
        "run": {"audit": None},
        "checkpoint": {"elements": 0, "outdated": []},
    }
    body = added.get(kind, {}) | document[kind]
    if kind == "checkpoint" and body["plan"] is not None:
        body["plan"] = added["plan"] | body["plan"]
    return document | {kind: body}


def _to_version_3(document: Document) -> Document:
    """Version 2 did not say what is steered or chosen, which its other fields show; nor the rest."""

    def filled(result: Document) -> Document:
        steered = (name.rpartition(".")[0] for name in result.get("setpoints") or result.get("planned", ()))
        stores = (name for name, role in result["roles"].items() if role in ("storage", "source", "tie"))
        chosen = [name for name in result["costs"] if name in result["trajectories"]]
        return {
            "steered": [*dict.fromkeys([*stores, *steered])],
            "chosen": chosen,
            "sources": {},
            "currency": "",
            "ledger": {},
        } | result

    kind = document["kind"]
    body = document[kind]
    if kind == "checkpoint":
        return document | {kind: body | {"plan": body["plan"] and filled(body["plan"])}}
    return document | {kind: filled(body)}


# MIGRATIONS[n] turns a document of version n into one of version n + 1. A change to what any module of this
# package writes needs a higher VERSION, an entry here, and new samples beside the old ones in tests/samples.
MIGRATIONS: dict[int, Callable[[Document], Document]] = {1: _to_version_2, 2: _to_version_3}

_DOCUMENT, _NUMBERS = "oximal.json", "numbers.f64"
_READERS = {"plan": "ox.read_result", "run": "ox.read_result", "checkpoint": "Planner.resume"}
_MALFORMED = (KeyError, IndexError, TypeError, ValueError, AttributeError, OverflowError, RecursionError)
# What zipfile raises for a header in which some bit has flipped.
_BROKEN = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OSError)


class Numbers:
    """Arrays laid end to end as little-endian doubles. Equal ones, such as a shared mesh, are stored once."""

    def __init__(self, data: bytes = b"") -> None:
        self._stored = np.frombuffer(data, "<f8")
        self._offsets: dict[bytes, int] = {}
        self._count = 0

    def put(self, array: np.ndarray) -> Document:
        data = np.asarray(array, "<f8").tobytes()
        if data not in self._offsets:
            self._offsets[data] = self._count
            self._count += array.size
        return {"offset": self._offsets[data], "shape": list(array.shape)}

    def get(self, place: Document, dimensions: int) -> np.ndarray:
        offset, shape = place["offset"], place["shape"]
        if len(shape) != dimensions or min(offset, *shape) < 0:
            raise ValueError(f"an array has the shape {shape} and the offset {offset}")
        return self._stored[offset : offset + math.prod(shape)].reshape(shape).astype(float, copy=False)

    def written(self) -> bytes:
        return b"".join(self._offsets)


def write(path: str | os.PathLike[str], kind: str, body: Document, numbers: Numbers) -> None:
    write_atomically(path, packed(kind, body, numbers))


def packed(kind: str, body: Document, numbers: Numbers) -> bytes:
    document = json.dumps({"format": FORMAT, "version": VERSION, "kind": kind, kind: body}, allow_nan=False)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in ((_DOCUMENT, document.encode()), (_NUMBERS, numbers.written())):
            # A bare ZipInfo has a fixed date, so that equal contents make equal files.
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED, compresslevel=1)
    return buffer.getvalue()


@contextlib.contextmanager
def opened(
    path: str | os.PathLike[str], *kinds: str, data: bytes | None = None
) -> Iterator[tuple[str, Document, Numbers]]:
    """A file's kind, body in the present version, and numbers. A field that proves malformed becomes a DataError.

    If the `data` is given, `path` only names it.
    """
    try:
        document, numbers = _unpack(path, _contents(path) if data is None else data)
        kind = document["kind"]
        if kind not in kinds:
            raise DataError(f"{path} holds a {kind}, not a {' or '.join(kinds)}. Open it with {_READERS[kind]}.")
        yield kind, document[kind], numbers
    except _MALFORMED as error:
        raise _damaged(path, f"{error} is missing or unknown" if isinstance(error, KeyError) else error) from error


def _unpack(path: str | os.PathLike[str], data: bytes) -> tuple[Document, Numbers]:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] != FORMAT:
                raise _foreign(path)
            version = document["version"]
            if type(version) is not int:
                raise ValueError(f"its version is {version!r}")
            if version > VERSION:
                raise DataError(
                    f"{path} has format version {version}, and this Oximal reads up to version {VERSION}. "
                    "Upgrade Oximal to read it."
                )
            numbers = Numbers(archive.read(_NUMBERS))
    except _BROKEN as error:
        raise _damaged(path, "it is cut short, or fails its checksum") from error
    for old in range(version, VERSION):
        document = MIGRATIONS[old](document)
    return document, numbers


def _contents(path: str | os.PathLike[str]) -> bytes:
    path = os.path.expanduser(path)
    try:
        if not Path(path).exists():
            raise DataError(f"There is no file {path}. Check the name and the folder.")
        if not Path(path).is_file():
            raise DataError(f"{path} is a folder or a device. Give the name of a saved file.")
        with open(path, "rb") as file:
            head = file.read(64)
            if not head:
                raise _damaged(path, "it is empty")
            # A ZIP names its first member at byte 30, which tells a file of ours even when it is cut short.
            ours = head.startswith(b"PK") and head[30:].startswith(_DOCUMENT.encode())
            if not ours and not _repacked(file):
                raise _foreign(path)
            file.seek(0)
            return file.read()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror or error}. Check its name and permissions.") from error


def _repacked(file: io.BufferedReader) -> bool:
    try:
        with zipfile.ZipFile(file) as archive:
            return _DOCUMENT in archive.namelist()
    except _BROKEN + _MALFORMED:
        return False


def _foreign(path: object) -> DataError:
    return DataError(
        f"{path} is not a file that Oximal saved. Give one written by plan.save, run.save or planner.save; "
        "for a table of data, use ox.read_profile."
    )


def _damaged(path: object, cause: object) -> DataError:
    return DataError(f"{path} is damaged: {cause}. Restore it from a copy, or save it again.")
