"""One series out of a file's grids, as rows with a time and a value; and the rows of several files as one."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from oximal.errors import DataError, suggest
from oximal.profiles.reading import clues, intervals, selection
from oximal.profiles.reading.cells import Grid, fold
from oximal.profiles.reading.clues import Beside
from oximal.profiles.reading.intervals import Rows
from oximal.profiles.reading.options import Options
from oximal.profiles.reading.quantities import RATES
from oximal.profiles.reading.roles import find_roles, find_sources
from oximal.profiles.reading.table import Table, find_table
from oximal.profiles.reading.times import Times, locate, read_stamps, written_years
from oximal.profiles.reading.values import read_values
from oximal.profiles.reading.wide import transposed, unfold


@dataclass(frozen=True)
class Series:
    """Rows in the order of time, with values in the unit `si`, and what the file shows about their stamps.

    Attributes:
        ends: whether the stamps end their intervals; None if the file does not say.
        clocks: the first and last time of day in each column of stamps.
    """

    rows: Rows
    si: str
    name: str
    times: Times
    ends: bool | None
    clue: Beside
    clocks: list[tuple[int, int]]


class Column:
    """The column that the options ask for, with its stamps as they are written."""

    def __init__(self, grids: dict[str, Grid], name: str, options: Options) -> None:
        self._options, self._table = options, _choose_table(grids, name, options)
        table = self._table
        value = table.value if options.column is None else table.find(options.column)
        self._roles = find_roles(table, value)
        if value is None:
            value = selection.only_column(table, {*self._roles, *map(table.find, options.where or ())})
        chosen = None if options.time is None else table.find(options.time)
        sources = find_sources(table, self._roles, value, chosen, options.tz)
        self._value, self._stamped = value, sorted(sources[0].columns.values())
        rows = selection.matching_rows(table, options.where or {})
        written, timed = read_stamps(table, sources[0], rows)
        if len(written) > 1:
            sources = sources[:1]
        elif len(sources) > 1:
            written += read_stamps(table, sources[1], rows)[0][:1]
        if not timed.all():
            selection.check_timeless(table, rows, timed, self._stamped, value)
            rows, written = rows[timed], [stamps[timed] for stamps in written]
        selection.check_widths(table, rows)
        self._sources, self._written, self._index = sources, written, rows
        self._quote = table.quoter(self._stamped, rows)

    def years(self) -> list[int]:
        """The years in which its dates can be read, if they are to be moved to another."""
        return written_years(self._sources[0], self._written, self._options, self._quote)

    def series(self, year: int | None) -> Series:
        table, value, index, options = self._table, self._value, self._index, replace(self._options, year=year)
        times = locate(table, self._sources, self._written, options, self._quote)
        values, si = read_values(table, value, index, list(self._roles), options)
        if times.backwards:
            index, values = index[::-1], values[::-1]
        ends = times.ends
        if ends is None and table.facts.closes_intervals(table.names[value]):
            ends = True
        rows = intervals.existing(
            Rows(times.at, times.until, values, index, times.zone, table.quoter(self._stamped)), ends
        )
        taken = {value, *self._stamped}
        selection.check_one_series(table, rows.index, rows.at, taken, options.duplicates is not None)
        if ends:
            rows = intervals.one_end_at_a_change(rows, si in RATES and not options.cumulative)
        rows = intervals.in_order(rows, options.duplicates)
        open_to_clues = times.until is None and not options.cumulative and options.stamps != "start"
        clue = Beside.NOTHING
        if open_to_clues and not self._sources[0].is_start:
            clue = clues.beside(table, rows, si, {value, *self._roles}, options.decimal)
        clocks = [times.clocks] * times.dated
        if twin := self._sources[0].twin:
            first, last = read_stamps(table, twin, rows.index[[0, -1]])[0][0].clock
            clocks.append((first, last))
        return Series(rows, si, f"{table.grid.name}: column {table.title(value)}", times, ends, clue, clocks)


def _choose_table(grids: dict[str, Grid], name: str, options: Options) -> Table:
    """The table of the sheet that was asked for, or of the only one that has the column."""
    if options.sheet is None:
        grids = {key: grid for key, grid in grids.items() if not grid.facts.spare}
    elif named := {key: grid for key, grid in grids.items() if fold(key) == fold(options.sheet)}:
        grids = named
    elif (grid := grids.get(options.sheet.rpartition(".")[0])) and options.sheet in grid.row(0):
        return replace(find_table(grid), value=grid.row(0).index(options.sheet))  # a list that stands beside others
    else:
        raise DataError(f"{name} has no sheet {options.sheet!r}. {suggest(options.sheet, filter(None, grids))}")
    tables, errors, names = {}, [], []
    for key, grid in sorted(grids.items(), key=lambda item: -len(item[1])):
        try:
            table = unfold(find_table(transposed(grid)))
            names += table.names
            if len(grids) > 1:
                find_sources(table, find_roles(table, None), table.find(options.column or 0), None)
            tables[key] = table
        except DataError as error:
            errors.append(error)
    if len(tables) > 1:
        raise DataError(f"{name} holds several tables. Give one as sheet=: {', '.join(map(repr, list(tables)[:20]))}.")
    if not tables and len(errors) > 1 and "has no column" in str(errors[0]) and any(names):
        raise DataError(f"{name} has no column {options.column!r}. {suggest(options.column, filter(None, names))}")
    if not tables:
        raise errors[0] if errors else DataError(f"{name} has no visible sheet. Unhide the one with the data.")
    return tables.popitem()[1]


def joined(parts: Sequence[Series], duplicates: str | None) -> Series:
    """The series of several files as one. Rows that two files both hold, with equal values, count once."""
    if len(parts) == 1:
        return parts[0]
    ordered = sorted(parts, key=lambda part: part.rows.at[0])
    first, last = ordered[0], ordered[-1]
    for part in parts:
        differences = {
            "kind of unit": part.si != first.si,
            "kind of time": (part.times.dated, not part.rows.zone) != (first.times.dated, not first.rows.zone),
            "way of stamping intervals": (part.rows.until is None) != (first.rows.until is None)
            or {part.ends, first.ends} == {True, False},
        }
        for what in filter(differences.get, differences):
            raise DataError(f"{part.name} has another {what} than {first.name}. Read them apart.")

    def stacked(field: str) -> np.ndarray:
        return np.concatenate([getattr(part.rows, field) for part in parts])

    owners, index = np.repeat(np.arange(len(parts)), [len(part.rows.at) for part in parts]), stacked("index")
    zone = first.rows.zone if len({str(part.rows.zone) for part in parts}) == 1 else datetime.UTC
    until = None if first.rows.until is None else stacked("until")
    rows = Rows(
        stacked("at"),
        until,
        stacked("values"),
        np.arange(len(index)),
        zone,
        lambda k: parts[owners[k]].rows.quote(index[k]),
    )
    known = ~np.isnan(rows.values)
    again = pd.MultiIndex.from_arrays([rows.at, rows.values]).duplicated() & (duplicates != "sum")
    rows = intervals.in_order(rows[~again & (known | ~np.isin(rows.at, rows.at[known]))], duplicates)
    clocks = [(a[0], b[1]) for a, b in zip(first.clocks, last.clocks, strict=False)]
    ends = next((part.ends for part in parts if part.ends is not None), None)
    clue = next((part.clue for part in parts if part.clue is not Beside.NOTHING), Beside.NOTHING)
    return replace(first, rows=rows, ends=ends, clue=clue, clocks=clocks)
