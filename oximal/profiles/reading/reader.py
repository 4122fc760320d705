"""read_profile: the steps from a file to a Profile, in order."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from oximal.errors import DataError
from oximal.profiles.clock import Clock
from oximal.profiles.profile import Profile, from_sources
from oximal.profiles.reading import intervals, meters
from oximal.profiles.reading.clues import Beside, closes_intervals
from oximal.profiles.reading.files import Paths, expand, grids_of, load
from oximal.profiles.reading.intervals import Rows
from oximal.profiles.reading.options import Options, as_unit
from oximal.profiles.reading.quantities import RATES
from oximal.profiles.reading.series import Column, Series, joined
from oximal.profiles.reading.stamps import DAY, SECOND
from oximal.profiles.reading.zones import as_zone
from oximal.profiles.repetition import years_later

_SAMPLED = (Beside.SAMPLES, Beside.ENERGY_SINCE)


def read_profile(
    path: Paths,
    column: str | int | None = None,
    *,
    unit: str | None = None,
    tz: str | datetime.tzinfo | None = None,
    stamps: Literal["start", "end"] | None = None,
    year: int | None = None,
    dayfirst: bool | None = None,
    cumulative: bool | None = None,
    gaps: Literal["zero", "hold", "interpolate"] | None = None,
    duplicates: Literal["first", "last", "mean", "sum"] | None = None,
    where: Mapping[str, Any] | None = None,
    time: str | int | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
) -> Profile:
    """One column of a CSV, TSV, text, JSON, XML or xlsx file as a step profile in SI.

    Power and energy become watts, and prices money per joule. An option is needed only where the file leaves
    the matter open, and the error then names it.

    Args:
        path: the file, of at most 256 MiB and 10 million lines; or a list or a pattern such as "meter-*.csv" for
            several that make one series.
        column: the name of the values' column, in any case and spacing, or its position from 0.
        unit: such as "kW", "kWh" (per interval), "/MWh", "ct/kWh", "V", "A", "W/m2", or "1" for a plain number.
        tz: the zone of stamps whose zone the file does not state, and the zone in which the result is shown.
        stamps: whether a row's one stamp is the start or the end of its interval.
        year: the year in which the data starts, for dates without one, for typical years, or to move past data.
        dayfirst: whether 01/02/2025 is 1 February.
        cumulative: whether the values are an energy meter's readings.
        gaps: how to fill missing rows and values.
        duplicates: how to merge rows with the same time.
        where: the rows to keep of a table with several series, as in {"Register": "Import*"}.
        time: the column of stamps, where there are several that differ.
        sheet: the sheet of a workbook, or the list within a JSON document.
        decimal: the decimal mark.

    Raises:
        DataError: with the file, the line, the cause and the remedy.
    """
    options = Options(
        column, as_unit(unit), as_zone(tz), stamps, year, dayfirst, cumulative, gaps, duplicates, where, time, sheet,
        decimal,
    )  # fmt: skip
    wanted = column if isinstance(column, str) else ""
    files = expand(path)
    profile = profile_of([Column(load(each, wanted, decimal), str(each), options) for each in files], options)
    return from_sources(profile, map(os.path.basename, files))


def read_reply(
    data: bytes, name: str, column: str | None = None, *, unit: str | None = None, tz: str, stamps: str | None = None
) -> Profile:
    """`read_profile` for what a service sent."""
    options = Options(column, as_unit(unit), as_zone(tz), stamps)
    return profile_of([Column(grids_of(data, name), name, options)], options)


def profile_of(columns: Sequence[Column], options: Options) -> Profile:
    """The profile that the columns of one or more files make together."""
    if options.year is None:
        return _profile(joined([column.series(None) for column in columns], options.duplicates), options)
    years = [column.years() for column in columns]
    try:
        return _moved(columns, [each[0] for each in years], options)
    except DataError:
        if all(len(each) == 1 for each in years):
            raise
        return _moved(columns, [each[-1] for each in years], options)  # the file follows no clock of its own year


def _moved(columns: Sequence[Column], years: list[int], options: Options) -> Profile:
    series = joined([column.series(year) for column, year in zip(columns, years, strict=True)], options.duplicates)
    profile = _profile(series, options)
    later = (options.year or 0) - min(years)
    return years_later(profile, later, series.times.on_the_wall) if later and series.times.dated else profile


def _profile(series: Series, options: Options) -> Profile:
    rows, dated = series.rows, series.times.dated
    if meters.is_cumulative(rows.values, series.si, options.cumulative, series.name):
        rows, ends = meters.rates(rows, options.stamps, options.gaps)
        starts = rows.at
    else:
        rows, starts, ends = _intervals(series)
        if series.si in RATES:
            rows = replace(rows, values=rows.values / ((ends - starts) / SECOND))
    edges, values = intervals.fill(rows, starts, ends, options.gaps)
    if options.gaps == "zero" and series.clue in _SAMPLED and dated and not np.nan_to_num(series.rows.values[0]):
        edges, values = _whole_days(edges, values, series.clocks[0])
    origin = int(edges[0]) if dated else 0
    clock = Clock(origin * 1000, rows.zone) if dated else Clock()
    return Profile((edges - origin) / SECOND, values[:, None] + 0.0, clock, unit=RATES.get(series.si, series.si))


def _intervals(series: Series) -> tuple[Rows, np.ndarray, np.ndarray]:
    """The rows that stand for an interval, with its start and its end."""
    rows, later = series.rows, np.arange(1, len(series.rows.at))
    if series.clue is Beside.SAMPLES:
        return replace(rows[later], values=(rows.values[1:] + rows.values[:-1]) / 2), rows.at[:-1], rows.at[1:]
    opening = not np.nan_to_num(rows.values[0])  # such a row only says when the first interval starts
    if series.clue is Beside.ENERGY_SINCE and opening:
        return rows[later], rows.at[:-1], rows.at[1:]
    closing = series.ends
    if closing is None:
        closing = series.clue is Beside.ENERGY_SINCE or closes_intervals(rows, series.clocks, series.clue)
    starts, ends = intervals.bounds(rows, closing)
    if closing and opening and series.clue is Beside.RISE_SINCE and series.clocks[:1] == [(0, 0)]:
        return rows[later], starts[1:], ends[1:]
    return rows, starts, ends


def _whole_days(edges: np.ndarray, values: np.ndarray, clocks: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """A series from a sunrise to a sunset, with zeros out to the midnights on either side."""
    before, after = [edges[0] - clocks[0]] * (clocks[0] > 0), [edges[-1] + DAY - clocks[1]] * (0 < clocks[1] < DAY)
    return np.array([*before, *edges, *after]), np.pad(values, (len(before), len(after)))
