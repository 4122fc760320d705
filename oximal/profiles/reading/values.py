"""A column's values in SI, with the unit taken from wherever it is stated."""

from __future__ import annotations

import re
import warnings

import numpy as np

from oximal.errors import DataError, OximalWarning
from oximal.profiles.reading.numbers import is_numeral, read_numbers
from oximal.profiles.reading.options import Options
from oximal.profiles.reading.quantities import EXAMPLES, PLAIN, Unit, parse_unit, unit_in_name
from oximal.profiles.reading.shapes import distinct
from oximal.profiles.reading.table import Table

_UNIT_NAME = re.compile(r"(?:unit|uom|einheit|eenheid|enhet|yksikk|jednotk).*", re.I)
_NAMED_KINDS = {"/J": "cost|price", "V": "volt", "A": "current", "": "temp|soc|percent|quality|status|count"}


def read_values(
    table: Table, column: int, rows: np.ndarray, times: list[int], options: Options
) -> tuple[np.ndarray, str]:
    """The values of these rows, NaN where missing, and their SI unit. `times` are the columns of stamps."""
    quote, name = table.quoter([column], rows), f"{table.grid.name}: column {table.title(column)}"
    nearby = (cell for cells in table.examples for cell in cells)
    values, beside = read_numbers(table.grid.column(column, rows), options.decimal, table.grid.separator, nearby, quote)
    if np.isnan(values).all():
        raise DataError(f"{name} has no values. Choose another column, or export the file again.")
    in_header = _header_unit(table, column)
    beside = beside or ([] if in_header else _unit_column(table, column, rows, times))
    in_header = in_header or (None if beside else _stated_unit(table, column))
    stated = {unit for unit, _ in beside}
    if len({unit.si for unit in stated}) > 1:
        other = next(positions for unit, positions in beside if unit.si != beside[0][0].si)
        raise DataError(f"{quote(other[0])} is another kind of quantity than the rows above. Pick rows with where=.")
    default = options.unit or in_header or (next(iter(stated)) if len(stated) == 1 else None)
    said = next(iter(stated), in_header)
    if options.unit not in (None, PLAIN) and default and said and len(stated) < 2 and not _agree(said, default):
        warnings.warn(f"{name} states another unit than unit= does. Using unit=.", OximalWarning, stacklevel=3)
    if default and (not stated or options.unit and len(stated) == 1):
        return values * default.scale, default.si
    if default and default.si != beside[0][0].si:
        raise DataError(f"{quote(beside[0][1][0])} has another kind of unit than its column. Correct it or unit=.")
    scale = np.full(len(rows), default.scale if default else np.nan)
    for unit, positions in beside:
        scale[positions] = unit.scale
    if (unknown := np.isnan(scale) & (np.nan_to_num(values) != 0)).any() or not stated:
        raise DataError(
            f"{quote(int(unknown.argmax()))} in column {table.title(column)} has no unit that is known. "
            f"Give unit=, such as {EXAMPLES}."
        )
    return values * np.nan_to_num(scale), beside[0][0].si


def _agree(a: Unit, b: Unit) -> bool:
    return a.si == b.si and bool(np.isclose(a.scale, b.scale, atol=0))


def _header_unit(table: Table, column: int) -> Unit | None:
    """The unit in a column's name or in a row of units; none where they contradict each other."""
    cells = [row[column] for row in table.header]
    named = unit_in_name(cells[table.main])
    below = next(filter(None, map(parse_unit, cells[table.main + 1 :])), None)
    if named and below and not _agree(named, below):
        return named if _agree(named, Unit("/J", 1 / below.scale)) else None  # "price_per_kwh" over "kWh"
    above = next(filter(None, map(parse_unit, cells[: table.main])), None)
    return unit_in_name(table.label(column)) or below or named or above


def _stated_unit(table: Table, column: int) -> Unit | None:
    """The unit that the file gives outside of the table: for this column, or for all."""
    if stated := table.stated(column):
        return parse_unit(stated)
    unit = parse_unit(table.facts.unit)
    return unit if unit and _suits(unit, table.names[column]) else None


def _suits(unit: Unit, name: str) -> bool:
    """Whether a unit that is stated for several columns can be that of the column with this name."""
    kinds = (si for si, words in _NAMED_KINDS.items() if re.search(words, name, re.I))
    return next(kinds, unit.si) == unit.si


def _unit_column(table: Table, column: int, rows: np.ndarray, times: list[int]) -> list[tuple[Unit, np.ndarray]]:
    """The units in a column of their own: the only such column, or the one right after the values."""
    found = [
        j
        for j, cells in enumerate(table.examples)
        if any(parse_unit(cell) and (len(cell) > 1 or _UNIT_NAME.search(table.names[j])) for cell in set(cells))
    ]
    if len(found) != 1:
        found = [j for j in found if j == column + 1]
    if not found:
        return []
    place, name = found[0], table.names[column]
    before = table.examples[place - 1] if place and place - 1 not in (column, *times) else []
    shared = len(set(before)) > 1 and all(map(is_numeral, before))
    if shared and (place < column or not _UNIT_NAME.fullmatch(table.names[place])):  # it is of the numbers before it
        return []
    codes, texts = distinct(table.grid.column(place, rows))
    # "MWh" beside a price says what the price is for, unless it belongs to an amount before it.
    per = "/" * bool(not shared and re.search("price", name, re.I))
    units = [
        (parse_unit(per + text) or parse_unit(text) or PLAIN, np.flatnonzero(codes == i))
        for i, text in enumerate(texts[:100])
        if text
    ]
    known = [unit for unit, _ in units if unit != PLAIN]
    doubtful = shared or re.search(_NAMED_KINDS["/J"], name, re.I)
    return units if known and (not doubtful or any(_suits(unit, name) for unit in known)) else []
