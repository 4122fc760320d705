"""Finds the table in a grid: where its data starts, and what its columns are called."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from oximal.errors import DataError, suggest
from oximal.profiles.reading.cells import LONGEST, Grid, fold, text_of
from oximal.profiles.reading.facts import Facts, facts_above
from oximal.profiles.reading.numbers import is_missing, is_numeral
from oximal.profiles.reading.quantities import parse_unit
from oximal.profiles.reading.shapes import shape_of
from oximal.profiles.reading.stamps import layouts

_HEAD = 150  # rows looked at one by one, at the top of a file
_HEADER_ROWS = 8


@dataclass(frozen=True)
class Table:
    """The `rows` of a grid from its first row of data on, under `header`, whose row `main` holds the names."""

    grid: Grid
    header: list[list[str]]
    main: int
    rows: np.ndarray
    sample: np.ndarray  # rows of data from all over the table
    value: int | None = None  # the column of values, where the layout leaves no choice

    @property
    def width(self) -> int:
        return len(self.header[0])

    @property
    def names(self) -> list[str]:
        return self.header[self.main]

    def label(self, column: int) -> str:
        """A column's name with whatever stands below it, such as a unit or a date format."""
        return " ".join(row[column] for row in self.header[self.main :] if row[column])

    def title(self, column: int) -> str:
        """What to give as `column` to get this column."""
        name = self.names[column]
        return repr(name) if name and self.names.count(name) == 1 else str(column)

    @cached_property
    def facts(self) -> Facts:
        """What the file states outside of the table."""
        if self.grid.facts != Facts():
            return self.grid.facts
        return facts_above([self.grid.row(row) for row in range(min(self.rows[0], _HEAD))], self.names)

    def stated(self, column: int) -> str:
        """The unit or zone that is stated for this column outside of the table."""
        return self.facts.columns.get(self.names[column], "")

    @cached_property
    def examples(self) -> list[list[str]]:
        """For each column, the sampled cells that hold something."""
        rows = [self.grid.row(row) for row in self.sample]
        return [[r[j] for r in rows if j < len(r) and not is_missing(r[j])] for j in range(self.width)]

    def quoter(self, columns: Sequence[int], rows: np.ndarray | None = None) -> Callable[[int], str]:
        """A function from a row, or a position in `rows`, to its place and cells, with which a message starts."""

        def quote(position: int) -> str:
            row = position if rows is None else rows[position]
            cells = " ".join(text_of(self.grid.column(j, np.array([row]))[0]) for j in columns)
            return f"{self.grid.place(row)}: {cells!r}"

        return quote

    def find(self, wanted: str | int) -> int:
        """The position of a column, given that or its name. Closer spellings win."""
        if not isinstance(wanted, str):
            if not 0 <= wanted < self.width:
                raise DataError(f"{self.grid.name} has no column {wanted}. Give a position from 0 to {self.width - 1}.")
            return int(wanted)
        stacked = [" ".join(cells) for cells in zip(*self.header, strict=True)]
        spellings = [self.names, *self.header, [self.label(j) for j in range(self.width)], stacked]
        for asked, written in (str, str), (fold, fold), (_letters, _letters), (_letters, _stem), (_letters, _last):
            for names in spellings:
                found = [j for j, name in enumerate(names) if name and written(name) == asked(wanted)]
                if len(found) == 1:
                    return found[0]
                if found:
                    raise DataError(
                        f"{self.grid.name} has {len(found)} columns that match {wanted!r}. Give one by its full name "
                        f"or its position from 0: {', '.join(map(self.title, found))}."
                    )
        hint = suggest(wanted, filter(None, self.names)) if any(self.names) else "Give its position, counted from 0."
        raise DataError(f"{self.grid.name} has no column {wanted!r}. {hint}")


def _letters(name: str) -> str:
    return re.sub(r"\W", "", fold(name))


def _stem(name: str) -> str:
    return _letters(re.split(r"[\[(]", name)[0])


def _last(name: str) -> str:
    return _letters(name.rpartition(".")[2])


def _survey(row: Sequence[str]) -> tuple[tuple[int, ...], int]:
    """Which cells of a row hold dates or times of day, and how many hold numbers."""
    cells = [cell.strip()[:LONGEST] for cell in row]
    return tuple(j for j, cell in enumerate(cells) if layouts(shape_of(cell))), sum(map(is_numeral, cells))


def looks_like_data(row: Sequence[str]) -> bool:
    timed, numbers = _survey(row)
    return numbers >= (1 if timed else 2)


def find_table(grid: Grid) -> Table:
    """The table is made of the commonest kind of row: stamps in the same place, or else as many bare numbers."""
    spread = np.linspace(0, len(grid) - 1, 60).astype(int)
    rows = {int(i): grid.row(i) for i in np.union1d(np.arange(min(_HEAD, len(grid))), spread)}
    surveys = {i: _survey(row) for i, row in rows.items()}
    # A kind is (column of a stamp, 0) or (-1, width). A sheet leaves out empty cells at the end, so widths vary.
    kinds = {
        i: [(j, 0) for j in timed] or [(-1, len(rows[i]) if grid.noun == "line" else 0)]
        for i, (timed, numbers) in surveys.items()
        if timed or numbers > 1
    }
    votes: Counter[tuple[int, int]] = Counter()
    for i in reversed(kinds):  # a tie goes to the later rows
        votes.update(dict.fromkeys(kinds[i], (400 if surveys[i][0] else 100) if surveys[i][1] else 1))
    if not votes:
        raise DataError(
            f"{grid.name} has no rows of data: none holds both a time and a number. Export it again with both, "
            "with stamps such as 2025-06-01 12:00."
        )
    kind = votes.most_common(1)[0][0]
    sample = [i for i in kinds if kind in kinds[i]]
    enough = np.median([surveys[i][1] for i in sample]) / 2
    first = next(i for i in sample if surveys[i][1] >= enough)
    while (above := _above(grid, first)) is not None and _belongs(grid, above, kind[0]):
        first = above
    sample = [i for i in sample if i >= first]
    header = _header(grid, first)
    width = max(len(row) for row in header + [rows[i] for i in sample])
    header = [row + [""] * (width - len(row)) for row in header or [[]]]
    named = [len({cell for cell in row if cell and not parse_unit(cell)}) for row in header]
    # A title or a row of group names has gaps; the names are the fullest row nearest to the data.
    main = max(range(len(header)), key=lambda k: (named[k], k))
    return Table(grid, header, main, np.arange(first, len(grid)), np.array(sample))


def _above(grid: Grid, row: int) -> int | None:
    return next((i for i in range(row - 1, max(-1, row - _HEAD), -1) if any(grid.row(i))), None)


def _belongs(grid: Grid, index: int, key: int) -> bool:
    """Whether the row above the data is data too, though incomplete or damaged, and so must not pass as a header."""
    row = grid.row(index)
    timed, numbers = _survey(row)
    if key in timed and len(timed) < 12:
        return not any(re.search(r"[^\W\d]", cell) for cell in row[:key]) or len(row) == grid.widths[index + 1]
    above = _above(grid, index)
    if not numbers or above is None:
        return False
    names = grid.row(above)
    return _survey(names) == ((), 0) and sum(map(bool, names)) >= max(2, sum(map(bool, row)))


def _header(grid: Grid, first: int) -> list[list[str]]:
    """The rows of text that stand together above the data."""
    index = _above(grid, first)
    if index is None:
        return []
    rows = [grid.row(index)]
    for i in range(index - 1, max(-1, index - _HEADER_ROWS), -1):
        row = grid.row(i)
        if not any(row) or _survey(row) != ((), 0) or row[0].endswith(":"):
            break
        rows.insert(0, row)
    full = max(len(row) for row in rows[-2:])
    return [row for row in rows if len(row) > 1 and (row is rows[-1] or full - 1 <= len(row) <= full + 1)]
