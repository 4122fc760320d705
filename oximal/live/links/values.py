"""Readings as links deliver them: in a payload, in other units, and in parts."""

from __future__ import annotations

import contextlib
import json
from collections.abc import Mapping, Sequence
from typing import Any

from oximal.errors import DataError
from oximal.live.service import Service
from oximal.live.settings import Source
from oximal.live.store import StoreError
from oximal.profiles.clock import is_number

_MOST_BYTES = 2**16
_WORDS = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}


def number_in(payload: bytes | str, path: Sequence[str] = ()) -> float:
    """The number that a payload is, or has at a path within its JSON."""
    text = payload[:_MOST_BYTES].decode(errors="replace") if isinstance(payload, bytes) else payload
    try:
        value: Any = json.loads(text) if path else text
        for key in path:
            value = value[int(key) if isinstance(value, list) else key]
        return (
            _WORDS[word]
            if (word := str(value).strip().lower()) in _WORDS
            else float(value if is_number(value) else word)
        )
    except (ValueError, LookupError, TypeError, RecursionError, OverflowError):
        where = f" at {'.'.join(path)}" * bool(path)
        raise DataError(f"{text[:60]!r} has no number{where}.") from None


class Parts:
    """Adds up the parts of each reading, such as three phases. The sum is as old as its oldest part."""

    def __init__(self, service: Service, sources: Mapping[str, Sequence[Source]]) -> None:
        self._service = service
        self._parts: dict[str, list[tuple[float, float] | None]] = {
            name: [None] * len(own) for name, own in sources.items()
        }

    def take(self, name: str, part: int, value: float) -> None:
        parts = self._parts[name]
        parts[part] = self._service.clock.now(), value
        if len(known := [each for each in parts if each]) == len(parts):
            times, values = zip(*known, strict=True)
            with contextlib.suppress(StoreError):  # the reading is not taken, and so goes stale
                self._service.measure({name: sum(values)}, taken=min(times))

    def refuse(self, name: str, part: int, cause: object) -> None:
        self._parts[name][part] = None
        self._service.refuse(name, f"The reading of {name} is unusable: {cause}")
