"""A scenario file as a tree of entries, each of which knows where it stands."""

from __future__ import annotations

import codecs
import contextlib
import datetime
import re
import tomllib
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from oximal.errors import DataError, ModelError, OximalWarning, suggest
from oximal.profiles.clock import Clock, Time, duration
from oximal.profiles.reading.cells import plain
from oximal.profiles.reading.files import decode, read_bytes
from oximal.scenario import moments, quantities
from oximal.scenario.wording import reword

FORMAT = 1
MAX_BYTES = 16 * 2**20

_MARKS = (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE)
_ENDLESS_KEY = re.compile(r"(?:\.[ \t]*+[\w-]++[ \t]*+){100}")
_SLIPS = {
    "[\xa0\u202f]": "Replace its no-break space with an ordinary one.",
    "^```": "Remove the lines of backticks.",
    "[“”„‘’]": "Use straight quotes.",
    r'"[^"]*\\': "In a path, write / in place of \\.",
    r"=\s*(?:True|False|TRUE|FALSE)\b": "Write true or false in lower case.",
    r"=\s*-?\d+,\d+\s*(?:#|$)": "Write the number with a decimal point.",
    r"=\s*(?:[-+]?[\d.,]+ *[^\d\s.,#}\]]|(?!true|false)[^\W\d])": 'Put text and units in quotes, as in "10 kWh".',
}


@dataclass(frozen=True)
class Entry:
    """A value and the keys that lead to it, such as "components.battery.capacity"."""

    value: Any
    path: str = ""

    def wrong(self, remedy: str) -> DataError:
        """The error for a value that cannot be used."""
        value = self.value
        shown = {dict: "a table", list: "a list", str: f'"{value}"', bool: str(value).lower()}.get(type(value), value)
        return DataError(f"{self.path} is {str(shown)[:80]}. {remedy}")

    @contextlib.contextmanager
    def blamed(self) -> Iterator[None]:
        """Put this entry's place before the library's errors."""
        try:
            yield
        except (DataError, ModelError) as error:
            raise type(error)(f"{self.path}: {reword(str(error))}") from None

    def child(self, key: str, value: Any) -> Entry:
        shown = key if re.fullmatch(r"[\w-]+", key) else f'"{key}"'
        return Entry(value, f"{self.path}.{shown}" if self.path else shown)

    def table(self, known: Iterable[str] | None = None, needed: Iterable[str] = ()) -> dict[str, Entry]:
        """The entries of a table that has only `known` keys and all `needed` ones."""
        if not isinstance(self.value, dict):
            raise self.wrong("Give a table of keys and values.")
        place, names = self.path or "The top level", list(self.value if known is None else known)
        for key in self.value if known is not None else ():
            if key not in names:
                raise DataError(f"{place} has the unknown key {key!r}. {_offer(key, names)}")
        if missing := [key for key in needed if key not in self.value]:
            raise DataError(f"{place} lacks {' and '.join(map(repr, missing))}. Add what is missing.")
        return {key: self.child(key, value) for key, value in self.value.items()}

    def named(self) -> dict[str, Entry]:
        """A table by quantity. TOML reads house.power without quotes as a table within a table."""
        found: dict[str, Entry] = {}
        for key, entry in self.table().items():
            nested = "." not in key and isinstance(entry.value, dict)
            more = {f"{key}.{inner}": each for inner, each in entry.table().items()} if nested else {key: entry}
            if twice := found.keys() & more:
                raise DataError(f"{self.path} gives {twice.pop()} twice. Remove one.")
            found |= more
        return found

    def items(self) -> list[Entry]:
        """The entries of a list, counted from 1."""
        if not isinstance(self.value, list):
            raise self.wrong("Give a list, in square brackets.")
        return [Entry(value, f"{self.path}[{k}]") for k, value in enumerate(self.value, 1)]

    def tables(self) -> list[Entry]:
        """A list of tables, or a lone one."""
        return [self] if isinstance(self.value, dict) else self.items()

    def text(self) -> str:
        if not isinstance(self.value, str):
            raise self.wrong("Give text, in quotes.")
        return self.value

    def choice(self, choices: Iterable[str]) -> str:
        if self.text() not in choices:
            raise self.wrong(_offer(self.value, choices))
        return self.text()

    def flag(self) -> bool:
        if not isinstance(self.value, bool):
            raise self.wrong("Give true or false, without quotes.")
        return self.value

    def whole(self) -> int:
        if type(self.value) is not int or self.value < 0:
            raise self.wrong("Give a whole number from zero up, without quotes.")
        return self.value

    def quantity(self, unit: str) -> float:
        if isinstance(self.value, dict | list):
            raise self.wrong(f"Give one value here: {quantities.kind(unit)}.")
        return quantities.to_si(self.value, unit, self.path)

    def duration(self) -> float:
        return duration(self.quantity("s"), self.path)

    def time(self, zone: datetime.tzinfo | None, now: Time = None) -> Time:
        """A stamp, which is wall time in `zone` unless it has an offset; or elapsed time, in seconds."""
        text = plain(self.value).strip() if isinstance(self.value, str) else ""
        try:
            with self.blamed():
                stamp = moments.relative(text, zone, now) or moments.written(text)
            stamp = pd.Timestamp(self.value) if isinstance(self.value, datetime.date) else stamp
        except (ValueError, OverflowError):
            raise self.wrong('Give a time that exists, such as "2025-06-01 12:00" or "2025-06-01T12:00Z".') from None
        if stamp is None:
            parts = quantities.split(self.value, self.path)
            if parts is None or not (parts[1].suits("s") or parts[0] == 0):
                raise self.wrong(
                    'Give a time such as "2025-06-01 12:00" or "tomorrow", or elapsed time such as "90 s".'
                )
            return self.quantity("s")
        if not 1900 <= stamp.year <= 2200:
            raise self.wrong("Give a year from 1900 to 2200.")
        stamp = stamp.as_unit("ns")
        if zone is None:
            return stamp
        with self.blamed():
            clock = Clock(stamp.value, zone)
            return clock.time(clock.second(stamp))


def _offer(name: str, known: Iterable[str]) -> str:
    """The near match, or else every choice."""
    names = list(known)
    hint = suggest(name, names)
    return f"Choose from {', '.join(map(repr, names))}." if hint.startswith("Choose") else hint


def read_document(path: Path) -> Entry:
    """The top table of a scenario file, in a format version that this program knows."""
    text = _text(path)
    if _ENDLESS_KEY.search(re.sub(r""""[^"\n]*"|'[^'\n]*'""", "x", text)):  # the parser would run out of memory
        raise DataError(f"{path} has a key of over a hundred parts. A scenario needs five at most; correct it.")
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path} is not valid TOML: {error}.{_slip(text, str(error))}") from None
    if "format" not in document:
        raise DataError(f"{path} does not state its format. If it is a scenario, begin it with: format = {FORMAT}")
    version = document["format"]
    if type(version) is not int or version < 1:
        raise DataError(f"{path} has the format {version!r}. Give a whole number without quotes: format = {FORMAT}")
    if version > FORMAT:
        raise DataError(
            f"{path} has format version {version}, and this Oximal reads up to version {FORMAT}. "
            "Upgrade Oximal to read it."
        )
    return Entry(document)


def _text(path: Path) -> str:
    data = read_bytes(path).removeprefix(codecs.BOM_UTF8)
    if len(data) > MAX_BYTES:
        raise DataError(f"{path} is over {MAX_BYTES // 2**20} MiB, the most for a scenario. Keep data in data files.")
    if data.startswith(b"PK\x03\x04"):
        raise DataError(f"{path} is a saved result or a workbook. Give a scenario file; `oximal init` writes one.")
    text = decode(data, str(path), "")
    if not data.startswith(_MARKS) and b"\0" not in data and text.encode() != data:
        # A guess at the code page can change names and currencies, but no digit.
        lines = [line for line in text.splitlines() if not line.partition("#")[0].isascii()]
        if lines:
            message = f"{path} is not UTF-8, and was read as Windows-1252: {lines[0].strip()[:80]}. Save it as UTF-8."
            warnings.warn(message, OximalWarning, stacklevel=2)
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\0\x1a"))


def _slip(text: str, error: str) -> str:
    """The line that TOML refused, and the likely reason."""
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    line = line[:200]
    outside = re.sub(r'"[^"\\]*"', '""', line).partition("#")[0]
    hint = next((hint for pattern, hint in _SLIPS.items() if re.search(pattern, outside)), "Correct that line.")
    if re.search("overwrite|twice|Duplicate|immutable|redefine", error):
        hint = "That key or table is given a second time. Keep one of the two."
    return f"\n    {line.strip()}\n{hint}"
