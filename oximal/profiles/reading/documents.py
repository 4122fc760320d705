"""Workbooks and JSON documents as grids of text, so that every format takes the same path."""

from __future__ import annotations

import datetime
import io
import json
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from oximal.errors import DataError
from oximal.profiles.reading.cells import Grid
from oximal.profiles.reading.facts import Facts
from oximal.profiles.reading.shapes import shape_of
from oximal.profiles.reading.stamps import layouts

_MAX_CELLS = 50_000_000
_MOST_FIELDS = 1000  # an object with more is data, not a description
_ASIDES = re.compile(r"(?m)^[ \t]*(?:(?:```|//|#).*|/\*[^*]*(?:\*(?!/)[^*]*)*\*/)")
_Rows = list[list[Any]]


def workbook_grids(data: bytes, name: str, decimal: str, limit: int) -> dict[str, Grid]:
    """A grid for each visible sheet of an xlsx file that unpacks to at most `limit` bytes."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "[Content_Types].xml" not in archive.namelist():
                raise DataError(f"{name} is an archive but not an xlsx workbook. Unpack it, or save it as xlsx or CSV.")
            if sum(item.file_size for item in archive.infolist()) > limit:
                raise DataError(f"{name} unpacks to more than {limit // 2**20} MiB, which is the most. Split it.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which do not touch the values
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return {
                sheet.title: Grid.from_rows(_sheet_rows(sheet, name, decimal), f"{name}, sheet {sheet.title!r}", "row")
                for sheet in book.worksheets
                if sheet.sheet_state == "visible"
            }
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise DataError(f"{name} is not a readable xlsx workbook ({error}). Save it again, or as CSV.") from None


def _sheet_rows(sheet: Any, name: str, decimal: str) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some exporters declare a size of one cell
    cells = 0
    for row in sheet.iter_rows(values_only=True):
        cells += len(row) + 1
        if cells > _MAX_CELLS:
            raise DataError(f"{name} has a sheet of more than {_MAX_CELLS:,} cells, which is the most. Split it.")
        yield [_text(value, decimal) for value in row]


def _text(value: Any, decimal: str) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # With exactly three decimals it could be taken for thousands.
        return (text + "0" if text[-4:-3] == "." and "e" not in text else text).replace(".", decimal)
    if isinstance(value, datetime.datetime) and value.year <= 1900:  # how a spreadsheet holds 24:00
        value = value - datetime.datetime(1899, 12, 31)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, datetime.datetime):
        near = value + datetime.timedelta(milliseconds=5)  # fractions of a day miss whole seconds slightly
        return (near.replace(microsecond=0) if near.microsecond < 10_000 else value).isoformat()
    return "" if value is None else str(value)


def bare_json(text: str) -> str | None:
    """The text without a Markdown fence and lines of comments, if it is JSON. Lines keep their numbers."""
    if not re.match(r'\s*(?:\{\s*["}]|\[\s*[\[{\]"\d])', _ASIDES.sub("", text[:100_000])):
        return None
    return _ASIDES.sub(lambda aside: "\n" * aside[0].count("\n"), text)


def parse_json(text: str, name: str) -> Any:
    """A JSON document, or JSON lines as a list."""
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return json.loads("[" + "\n".join(_joined(text.rstrip().split("\n"))) + "]")
    except json.JSONDecodeError as error:
        raise DataError(f"{name}, line {error.lineno}: not valid JSON ({error.msg}). Export it again.") from None
    except (RecursionError, ValueError):
        raise DataError(f"{name} is nested too deeply or holds an endless number. Export it again.") from None


def json_grids(document: Any, name: str, decimal: str) -> dict[str, Grid]:
    """A grid for each table in a JSON document."""
    try:
        tables = list(_tables(document, "", Facts()))
    except RecursionError:
        raise DataError(f"{name} is nested too deeply. Export it again.") from None
    if not tables:
        raise DataError(f"{name} holds no list of records. Export records that each have a time and a value.")
    grids = {}
    for key, rows, facts in tables:
        label = f"{name}, list {key!r}" if len(tables) > 1 else name
        grids[key] = Grid.from_rows(([_text(value, decimal) for value in row] for row in rows), label, "record")
        grids[key].numbers -= 1  # the names are no record
        grids[key].facts = facts
    return grids


def _joined(lines: list[str]) -> list[str]:
    return [line + "," if line.strip() else "" for line in lines[:-1]] + lines[-1:]


def _tables(node: Any, key: str, facts: Facts) -> Iterator[tuple[str, _Rows, Facts]]:
    """Every table under `node`, with its path and what the objects around it state. The first row holds the names."""
    if isinstance(node, list) and node:
        if all(isinstance(item, list) for item in node):
            yield key, [[], *node], facts
        elif all(isinstance(item, dict) for item in node):
            inner = [t for i, item in enumerate(node[:100]) for t in _tables(item, f"{key}.{i}".lstrip("."), facts)]
            yield from inner
            if len(node) > 1 or not inner:
                yield key, _records(node), facts
    elif isinstance(node, dict) and _keyed_by_time(node):
        records = [{"time": t, **(v if isinstance(v, dict) else {key or "value": v})} for t, v in node.items()]
        yield key, _records(records), facts
    elif isinstance(node, dict):
        arrays = {k: v for k, v in node.items() if isinstance(v, list) and v and not isinstance(v[0], (list, dict))}
        if len(arrays) > 1 and len({len(array) for array in arrays.values()}) == 1:
            yield key, [list(arrays), *map(list, zip(*arrays.values(), strict=True))], facts.beside(node)
        fields = {k: v for k, v in node.items() if not isinstance(v, list)} if len(node) < _MOST_FIELDS else {}
        tables = [t for k, v in node.items() for t in _tables(v, f"{key}.{k}".lstrip("."), facts.beside(fields, k))]
        yield from _side_by_side(tables, key)


def _side_by_side(tables: list[tuple[str, _Rows, Facts]], parent: str) -> Iterator[tuple[str, _Rows, Facts]]:
    """Series that are keyed by the same times also as one table, so that each can be checked against the others."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for key, rows, _ in tables:
        if rows[0] == ["time", key] and key.rpartition(".")[0] == parent:
            alike.setdefault(tuple(str(row[0]) for row in rows), []).append(key)
    joined = max(alike.values(), key=len, default=[])
    if len(joined) < 2:
        yield from tables
        return
    parts = [table for table in tables if table[0] in joined]
    rows = [[cells[0][0], *(row[1] for row in cells)] for cells in zip(*(part[1] for part in parts), strict=True)]
    yield parent, rows, parts[0][2]
    yield from (table for table in tables if table[0] not in joined)


def _keyed_by_time(node: dict[str, Any]) -> bool:
    return len(node) > 1 and all(layouts(shape_of(key)) or (key.isdigit() and len(key) >= 10) for key in node)


def _records(records: list[dict[str, Any]]) -> _Rows:
    flat = [dict(_leaves(record, "")) for record in records]
    names = list(dict.fromkeys(name for record in flat for name in record))
    if len(names) * len(flat) > _MAX_CELLS:
        return [names]
    return [names, *([record.get(name) for name in names] for record in flat)]


def _leaves(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in record.items():
        if isinstance(value, dict):
            yield from _leaves(value, f"{prefix}{name}.")
        elif not isinstance(value, list):
            yield prefix + name, value
