"""Tables with a column for each time of day, and a row for each day or for each series."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from oximal.errors import DataError
from oximal.profiles.reading.cells import Grid
from oximal.profiles.reading.numbers import is_missing
from oximal.profiles.reading.shapes import shape_of
from oximal.profiles.reading.stamps import has_date, layouts
from oximal.profiles.reading.table import Table, find_table

_TITLE_ROWS, _MOST_SERIES = 12, 200
_COUNTS = {24: 24, 25: 24, 48: 48, 50: 48, 96: 96, 100: 96}  # columns, and the periods of a usual day


def unfold(table: Table) -> Table:
    """The table with a row for each value, in a column called "value". Other tables are returned as they are."""
    slots, name, usual = _slots(table)
    if not slots:
        return table
    others = [j for j in range(table.width) if j not in slots]
    rows, numbers = [[*(table.names[j] for j in others), name, "value"]], [0]
    for index in table.rows:
        row = table.grid.row(index)
        if any(cell and not table.names[j] for j, cell in enumerate(row[: table.width]) if j > max(slots)):
            raise DataError(f"{table.grid.place(index)} has more values than the header has times. Name them all.")
        row += [""] * (table.width - len(row))
        for count, (j, slot) in enumerate(slots.items()):
            if count < usual or not is_missing(row[j]):
                rows.append([*(row[k] for k in others), slot, row[j]])
                numbers.append(int(table.grid.numbers[index]))
    grid = Grid.from_rows(rows, table.grid.name, table.grid.noun, table.grid.separator)
    grid.numbers = np.array(numbers)
    return replace(find_table(grid), value=len(others) + 1)


def _slots(table: Table) -> tuple[dict[int, str], str, int]:
    """The columns that are times of day, what to call them together, and how many a usual day has."""
    clocks = {
        j: name for j, name in enumerate(table.names) if (found := layouts(shape_of(name))) and not has_date(found[0])
    }
    if len(clocks) >= 12:
        return clocks, "time", len(clocks)
    counted = {
        j: match[1]
        for j, name in enumerate(table.names)
        if (match := re.fullmatch(r"(?:h|he|hr|hour|hora|p|period)?[ _]?(\d+)", name, re.I))
    }
    numbers = [int(number) for number in counted.values()]
    timed = any(re.search(r"\d:(?!00:00$|00$)\d\d|[1-9]0?:\d\d", cell) for cells in table.examples for cell in cells)
    if not timed and len(numbers) in _COUNTS and numbers in (list(range(24)), list(range(1, len(numbers) + 1))):
        return counted, "hour" if len(numbers) < 26 else "period", _COUNTS[len(numbers)]
    return {}, "", 0


def transposed(grid: Grid) -> Grid:
    """A day with a row for each series and its date in the title, as a grid with a column for each series."""
    head = [grid.row(i) for i in range(min(len(grid), _TITLE_ROWS))]
    for index, row in enumerate(head[:-1]):
        slots, name = _day_of_slots(row[1:])
        if slots and len(grid) < _MOST_SERIES and (date := _title_date(head[:index])):
            series = [cells for i in range(index + 1, len(grid)) if any((cells := grid.row(i))[1:])]
            if series and all(re.search(r"[^\W\d]", s[0]) and not layouts(shape_of(s[0])) for s in series):
                rows = [["date", name, *(cells[0] for cells in series)]]
                rows += [[date, slot, *("".join(s[k : k + 1]) for s in series)] for k, slot in enumerate(slots, 1)]
                return Grid.from_rows(rows, grid.name, "column", grid.separator)
    return grid


def _day_of_slots(cells: list[str]) -> tuple[list[str], str]:
    """The times of day that a row lists, and what to call them; none if it lists something else."""
    cells = cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]
    counted = [str(k + 1) for k in range(len(cells))]
    if len(cells) >= 23 and (cells == counted or all(re.fullmatch(r"H\d\d?(?:Q[1-4])?", cell) for cell in cells)):
        return counted, "hour" if len(cells) <= 25 else "period"
    clocks = len(cells) >= 12 and all((found := layouts(shape_of(c))) and not has_date(found[0]) for c in cells)
    return (cells, "time") if clocks else ([], "")


def _title_date(rows: list[list[str]]) -> str:
    """The one cell that is just a date. Where its order is open, a date of issue a day or two before settles it."""
    dates = {c for row in rows for c in row if len(found := layouts(shape_of(c))) == 1 and has_date(found[0])}
    if len(dates) != 1:
        return ""
    date = dates.pop()
    others = set(re.findall(r"\d\d/\d\d/\d{4}", " ".join(cell for row in rows for cell in row))) - {date}
    for order in ("%d/%m/%Y", "%m/%d/%Y") if len(others) == 1 else ():
        day, issued = pd.to_datetime([date, *others], format=order, errors="coerce")
        if abs(day - issued) <= pd.Timedelta(days=2):
            return f"{day:%Y-%m-%d}"
    return date
