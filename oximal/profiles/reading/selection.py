"""Picks the column and the rows that hold one series, and refuses rows that cannot be passed over."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from oximal.errors import DataError, suggest
from oximal.profiles.reading.cells import fold, words
from oximal.profiles.reading.numbers import is_missing, is_numeral, read_numbers
from oximal.profiles.reading.shapes import by_shape, distinct
from oximal.profiles.reading.table import Table

_SUMMARY = re.compile(
    r"\b(?:(?:sub)?total\w*|sum|summ[ae]|som|gesamt\w*|totaal|average|avg|mean|mittel\w*|min|max|m..imum)\b", re.I
)
_FOOTER_ROWS = 5
_IDENTITY = re.compile(r"\b(?:entity|id|sensor|device|meter|channel|series|name|field|metric|topic)\b")


def only_column(table: Table, taken: set[int]) -> int:
    """The one column of numbers that is not `taken`, row counters and identifiers aside."""
    found = [
        j
        for j, cells in enumerate(table.examples)
        if j not in taken and cells and sum(map(is_numeral, cells)) >= len(cells) / 2
    ]
    if len(found) > 1:
        found = [j for j in found if not _is_label(table, j)] or found
    if not found:
        raise DataError(f"{table.grid.name} has no column of numbers beside its times. Export it again with values.")
    if len(found) > 1:
        check_widths(table, table.sample)
        titles = ", ".join(map(table.title, found[:20])) + (" and more" if len(found) > 20 else "")
        raise DataError(f"{table.grid.name} has several columns of numbers. Give one as column=: {titles}.")
    return found[0]


def _is_label(table: Table, column: int) -> bool:
    cells = table.examples[column]
    if not all(cell.isdecimal() for cell in cells):
        return False
    counts = column == 0 and not table.names[0] and len(cells) > 1 and int(cells[1]) == int(cells[0]) + 1
    return counts or (len(set(cells)) == 1 and len(cells[0]) > 7)


def matching_rows(table: Table, where: Mapping[str, Any]) -> np.ndarray:
    """The rows whose cells have the given values. A value may be a list, and * stands for any text."""
    rows = table.rows
    for name, wanted in where.items():
        choices = wanted if isinstance(wanted, (list, tuple, set)) else [wanted]
        pattern = re.compile("|".join(re.escape(fold(str(choice))).replace(r"\*", ".*") for choice in choices))
        codes, texts = distinct(table.grid.column(table.find(name), rows))
        rows = rows[np.array([pattern.fullmatch(fold(text)) is not None for text in texts])[codes]]
        if not rows.size:
            hint = suggest(wanted, filter(None, texts[:1000]))
            raise DataError(f"{table.grid.name} has no row where {name!r} is {wanted!r}. {hint}")
    return rows


def check_widths(table: Table, rows: np.ndarray) -> None:
    """Refuses rows with more cells than the header, as when a decimal comma is also the separator."""
    named = [j for row in table.header for j, name in enumerate(row) if name]
    if not named:
        return
    first = table.rows[0]
    above = table.grid.widths[max(0, first - len(table.header)) : first]
    width = max(max(named) + 1, int(above.max(initial=0)))
    long = rows[table.grid.widths.take(rows) > width]
    for column in range(width, min(width + 20, int(table.grid.widths[long].max(initial=0)))):
        if (filled := table.grid.column(column, long) != b"").any():
            raise DataError(
                f"{table.grid.place(long[filled.argmax()])} has more cells than the header's {width}. Name every "
                "column, and put numbers that contain the separator in quotes."
            )


def check_timeless(table: Table, rows: np.ndarray, timed: np.ndarray, times: list[int], value: int) -> None:
    """Rows without a time may be titles, repeated headers, totals and notes, but not data."""
    grid, rest = table.grid, rows[~timed]
    cells = grid.column(value, rest)
    last = rows[-1 - timed[::-1].argmax()]
    for shape, positions, _ in by_shape(cells):
        for row in rest[positions] if shape else ():
            text = grid.row(row) + [""] * table.width
            stamp = " ".join(text[j] for j in times).strip()
            if not is_numeral(shape):
                if row < last and stamp == " ".join(table.names[j] for j in times).strip():
                    _check_repeated_header(table, row, text[value], value)
            elif row > last and not stamp and _is_total(table, row, rows[timed], value):
                continue
            elif not any(map(_SUMMARY.search, text)) and (row < last or is_missing(stamp) or re.search(r"\d", stamp)):
                raise DataError(
                    f"{grid.place(row)}: {stamp!r} is not a time, but the row has a value. Write it like the other "
                    "stamps or as 2025-06-01 12:00, or delete the row."
                )
    if not timed.any():
        raise DataError(f"{grid.name} has no row with a time. Write stamps such as 2025-06-01 12:00.")


def _is_total(table: Table, row: int, data: np.ndarray, value: int) -> bool:
    """Whether a row without a label below the data is its total: it stands apart, or holds the sum."""
    grid = table.grid
    if row >= len(grid) - _FOOTER_ROWS and not all(any(grid.row(i)) for i in range(data[-1], row)):
        return True
    nearby = (cell for cells in table.examples for cell in cells)
    rows = np.append(data, row)
    numbers = read_numbers(grid.column(value, rows), None, grid.separator, nearby, table.quoter([value], rows))[0]
    return len(data) > 2 and bool(np.isclose(numbers[-1], np.nansum(numbers[:-1]), rtol=1e-3, atol=0))


def _check_repeated_header(table: Table, row: int, name: str, value: int) -> None:
    if any(table.names) and fold(name) not in {fold(cells[value]) for cells in table.header}:
        raise DataError(
            f"{table.grid.place(row)} starts another table, with {name!r} in place of {table.names[value]!r}. "
            "Save each table as a file of its own."
        )


def _labels(table: Table, rows: np.ndarray, taken: set[int]) -> Iterator[tuple[int, np.ndarray, list[str]]]:
    """Columns with a few different texts, which may tell series apart. Those with words come first."""
    columns = [j for j in range(table.width) if j not in taken]
    for column in sorted(columns, key=lambda j: all(map(is_numeral, table.examples[j]))):
        if not any(re.fullmatch(r"-?\d*[.,]\d+", cell) for cell in table.examples[column]):
            codes, texts = distinct(table.grid.column(column, rows))
            if 1 < len(texts) <= min(200, len(rows) / 2):
                yield column, codes, texts


def check_one_series(table: Table, rows: np.ndarray, at: np.ndarray, taken: set[int], merging: bool) -> None:
    """Refuses a long table that holds several series, whether they share stamps or only overlap in time."""
    steps = np.diff(at)
    if not steps.size or ((steps > 0).all() and np.count_nonzero(steps[1:] != steps[:-1]) <= len(steps) / 10):
        return
    repeats = int(pd.Index(at).duplicated().sum())
    if repeats and merging:
        return
    for column, codes, texts in _labels(table, rows, taken):
        groups = pd.Series(at).groupby(codes)
        if repeats:
            apart = pd.MultiIndex.from_arrays([codes, at]).duplicated().sum() <= repeats / 2 and repeats > len(at) / 10
        else:
            spans = groups.agg(["min", "max"]).sort_values("min").to_numpy()
            overlap = (spans[1:, 0] < spans[:-1, 1]).any()
            apart = overlap and _IDENTITY.search(words(table.names[column])) and not all(map(is_numeral, texts))
        if apart:
            shown = ", ".join(map(repr, texts[:6])) + (" and more" if len(texts) > 6 else "")
            raise DataError(
                f"{table.grid.place(rows[np.argmax(codes > 0)])}: several series share "
                f"{'each stamp, as duplicates' if repeats else 'the file'}; column {table.title(column)} tells them "
                f"apart ({shown}). Pick one, as in where={{{table.title(column)}: {texts[0]!r}}}"
                f"{', or add them with duplicates=' + repr('sum') if repeats else ''}."
            )
