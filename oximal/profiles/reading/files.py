"""From a path to grids of cells: size, format, encoding and separator."""

from __future__ import annotations

import codecs
import csv
import glob
import io
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from oximal.errors import DataError
from oximal.profiles.reading.cells import Grid, fold, plain
from oximal.profiles.reading.documents import bare_json, json_grids, parse_json, workbook_grids
from oximal.profiles.reading.markets_xml import xml_grids
from oximal.profiles.reading.nem12 import is_nem12, nem12_grids
from oximal.profiles.reading.table import looks_like_data

MAX_BYTES = 256 * 2**20
Paths = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp932",
    "gbk",
    "cp949",
    "cp850",
    "mac-roman",
)
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password",
    b"%PDF": "a PDF document",
    b"\x1f\x8b": "a compressed archive",
    b"PAR1": "a Parquet file",
}
_RESAVE = "Export or save the table as CSV, JSON or xlsx."


def expand(paths: Paths) -> list[str | os.PathLike[str]]:
    """The files that a path, a pattern such as "meter-*.csv", or a list of either stands for."""
    found: list[Any] = []
    for path in paths if isinstance(paths, list | tuple | Iterator) else [paths]:
        text = os.path.expanduser(path) if isinstance(path, str | os.PathLike) else ""
        if not re.search(r"[*?]", text) or os.path.lexists(text):
            found.append(path)
        elif matches := sorted(glob.glob(text.replace("[", "[[]"))):
            found += matches
        else:
            raise DataError(f"No file matches {path}. Check the pattern.")
    if not found:
        raise DataError("The list of files is empty. Give at least one.")
    return found


def load(path: str | os.PathLike[str], wanted: str, decimal: str | None) -> dict[str, Grid]:
    """The grids of a file, by the name of their sheet. `wanted` is text that the file is expected to hold."""
    return grids_of(read_bytes(path), str(path), wanted, decimal)


def grids_of(data: bytes, name: str, wanted: str = "", decimal: str | None = None) -> dict[str, Grid]:
    if data.startswith(b"PK\x03\x04"):
        return workbook_grids(data, name, decimal or ".", 2 * MAX_BYTES)
    data = to_utf8(data, name, wanted)
    head = data[:100_000].decode(errors="ignore")
    if bare_json(head) is not None:
        return json_grids(parse_json(bare_json(data.decode()) or "", name), name, decimal or ".")
    if re.match(r"\s*<[?!a-zA-Z]", head):
        if grids := xml_grids(data.decode(), name, decimal or "."):
            return grids
        raise DataError(f"{name} is an XML or HTML page, and neither ENTSO-E's nor Green Button's. {_RESAVE}")
    if head.startswith("LOCATION,") and "DATA PERIODS" in head:
        raise DataError(f"{name} is an EPW weather file, whose columns have no names. Use read_weather.")
    grid = _split(data, head, name)
    return nem12_grids(grid) if is_nem12(grid) else {"": grid}


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    if not isinstance(path, (str, os.PathLike)):
        raise DataError(f"path is of type {type(path).__name__}. Give the name of a file.")
    try:
        file = Path(path).expanduser()
        size = file.stat().st_size
        if not file.is_file():
            raise DataError(f"{path} is a folder or a device. Give the name of a file.")
        if size > MAX_BYTES:
            raise DataError(f"{path} has {size / 2**20:,.0f} MiB; the most is {MAX_BYTES // 2**20} MiB. Split it.")
        return file.read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        raise DataError(f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path.") from None


def to_utf8(data: bytes, name: str, wanted: str = "") -> bytes:
    """The text of a file in UTF-8, with a line feed in every line end."""
    for start, kind in _FOREIGN.items():
        if data.startswith(start):
            raise DataError(f"{name} is {kind}. {_RESAVE}")
    data = data.removeprefix(codecs.BOM_UTF8)
    if not data.isascii() or b"\0" in data[:200]:
        data = plain(decode(data, name, wanted)).encode()
    data = data.rstrip(b"\0\x1a")
    if b"\0" in data:
        raise DataError(f"{name} is damaged or is not text. {_RESAVE}")
    if not data or data.isspace():
        raise DataError(f"{name} is empty. Export it again.")
    if b"\r" in data and re.search(rb"\r[^\r\n]", data):
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data


def decode(data: bytes, name: str, wanted: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 4:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise DataError(f"{name} is damaged or is not text. {_RESAVE}") from None
    # Digits are the same in every code page, so the choice matters only for finding the wanted name.
    fitting = (page for page in _CODE_PAGES if fold(wanted) in fold(data[:50_000].decode(page, "replace")))
    texts = (data.decode(page, "replace") for page in fitting)
    first = next(texts, None) or data.decode("cp1252", "replace")
    # The second byte of an East Asian character may read as a backslash, which breaks JSON.
    return first if bare_json(first) is None else next(filter(_is_json, itertools.chain([first], texts)), first)


def _is_json(text: str) -> bool:
    try:
        return parse_json(bare_json(text) or "", "") is not None
    except DataError:
        return False


def _split(data: bytes, head: str, name: str) -> Grid:
    lines = head.replace("\r", "").split("\n")
    sample = [line[:2000] for line in lines[:: 1 + len(lines) // 40]]
    declared = re.fullmatch(r'"?sep=([,;|\t])"?', lines[0], re.I)
    separator = declared[1] if declared else _separator(sample)
    if separator == " ":
        data = re.sub(rb"(?m)^ +|[ \r]+$", b"", data.replace(b"\t", b" "))
        # In aligned columns a single space lies within a cell, as between a date and its time.
        aligned = all("  " in line.strip() for line in sample[-4:-1] if line)
        data, separator = re.sub(b" {2,}" if aligned else b" +", b"\t", data), "\t"
    grid = Grid(data, separator, name)
    return (
        Grid.from_rows(_quoted_rows(data.decode(), separator, name), name, "line", separator) if grid.miscut else grid
    )


def _quoted_rows(text: str, separator: str, name: str) -> Iterator[list[str]]:
    reader = csv.reader(io.StringIO(text.replace("\r", "")), delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for row in reader:
            extra = reader.line_num - done - 1
            if extra and any(_swallows_data(cell, separator) for cell in row):
                raise csv.Error
            yield row
            yield from [[]] * extra  # so that rows keep their line numbers
            done = reader.line_num
    except csv.Error:
        raise DataError(f"{name}, line {done + 1}: a quote is opened and not closed. Close or remove it.") from None


def _swallows_data(cell: str, separator: str) -> bool:
    return any(looks_like_data(line.split(separator)) for line in cell.split("\n")[1:4])


def _separator(lines: list[str]) -> str:
    """The separator under which most lines look like data."""

    def score(separator: str) -> tuple[float, bool]:
        rows = (next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in lines)
        count = sum(looks_like_data(row) for row in rows)
        # Spaces also occur within cells, so they must win clearly.
        return count / 2 if separator == " " else count, not count and separator in lines[0]

    return max([mark for mark in "\t;|, " if any(mark in line for line in lines)] or ",", key=score)
