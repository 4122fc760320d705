"""Whether a row's one stamp starts or ends its interval, from whatever else the file shows."""

from __future__ import annotations

import enum
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from oximal.errors import DataError, OximalWarning
from oximal.profiles.reading.intervals import Rows
from oximal.profiles.reading.numbers import is_numeral, read_numbers
from oximal.profiles.reading.quantities import RATES, unit_in_name
from oximal.profiles.reading.stamps import DAY
from oximal.profiles.reading.table import Table

_WINDOW, _LEAST_ROWS, _MOST_COLUMNS = 300, 6, 40
# Written figures are rounded, so a share of the rows must agree, each to a share of the largest value.
_AGREEING, _DISAGREEING, _ROUNDING = 0.9, 0.5, 0.004


class Beside(enum.Enum):
    """What another column shows about the values."""

    NOTHING = enum.auto()
    RISE_SINCE = enum.auto()  # each is a meter's rise since the row before
    RISE_UNTIL = enum.auto()  # each is a meter's rise until the next row
    ENERGY_SINCE = enum.auto()  # each is the integral of sampled power since the row before
    SAMPLES = enum.auto()  # they are that sampled power


def beside(table: Table, rows: Rows, si: str, taken: set[int], decimal: str | None) -> Beside:
    """Compares the values with the table's other columns of numbers, over the first rows that hold something."""
    first = max(int(np.argmax(np.nan_to_num(rows.values) != 0)) - 1, 0)
    part = rows[np.arange(first, min(first + _WINDOW, len(rows.at)))]
    if si not in ("W", *RATES) or len(part.at) <= _LEAST_ROWS:
        return Beside.NOTHING
    steps, values = np.diff(part.at), np.nan_to_num(part.values)
    since, until = (values[1:], values[:-1]) if si in RATES else (values[1:] * steps, values[:-1] * steps)
    others = list(_numbers(table, part.index, taken, decimal))
    for other, other_si in others:
        if si in RATES and other_si == "W" and _alike(since, _integrals(other, steps), until):
            return Beside.ENERGY_SINCE
        if si == "W" and other_si in RATES and _alike(other[1:], _integrals(values, steps), other[:-1]):
            return Beside.SAMPLES
    for other, _ in others:
        rises = np.diff(other)
        # A total that starts from this file's first row rises with each row, whichever end the stamps are.
        if np.mean(rises >= 0) > _AGREEING and other[0] > 2 * np.nanmax(rises):
            if _alike(since, rises, until):
                return Beside.RISE_SINCE
            if _alike(until, rises, since):
                return Beside.RISE_UNTIL
    return Beside.NOTHING


def _numbers(table: Table, rows: np.ndarray, taken: set[int], decimal: str | None) -> Iterator[tuple[np.ndarray, str]]:
    nearby = [cell for cells in table.examples[:_MOST_COLUMNS] for cell in cells[:20]]
    for j, cells in enumerate(table.examples[:_MOST_COLUMNS]):
        if j not in taken and len(set(cells)) > 2 and all(map(is_numeral, cells[:20])):
            try:
                values = read_numbers(table.grid.column(j, rows), decimal, table.grid.separator, nearby, str)[0]
            except DataError:
                continue  # a column that was not asked for may hold anything
            unit = unit_in_name(table.label(j))
            yield values, unit.si if unit else ""


def _integrals(samples: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return (samples[1:] + samples[:-1]) / 2 * steps


def _alike(values: np.ndarray, other: np.ndarray, rival: np.ndarray) -> bool:
    """Whether the values are in proportion to the other column, and the same values a row apart are not."""
    return _agreement(values, other) > _AGREEING and _agreement(rival, other) < _DISAGREEING


def _agreement(values: np.ndarray, other: np.ndarray) -> float:
    both = (np.nan_to_num(values) != 0) & (np.nan_to_num(other) != 0)
    if both.sum() < _LEAST_ROWS:
        return 0.0
    values, other = values[both], other[both]
    large = np.abs(values) >= np.median(np.abs(values))
    error = np.abs(values - np.median(values[large] / other[large]) * other)
    return float(np.mean(error <= _ROUNDING * np.minimum(np.abs(values).max(), 10 * np.abs(values))))


def closes_intervals(rows: Rows, clocks: list[tuple[int, int]], clue: Beside) -> bool:
    """Whether the stamps are ends. `clocks` has the first and last time of day of each column of stamps."""
    if len(rows.at) < 3 or clue is Beside.RISE_UNTIL:
        return False
    step = rows.at[1] - rows.at[0]
    opens_days = any(first == 0 and last == DAY - step for first, last in clocks)
    if clue is Beside.RISE_SINCE:
        if opens_days and not np.isnan(rows.values[0]):
            _doubt(rows, "starts whole days, but each value is a meter's rise since the row before", "start")
            return False
        return True
    if opens_days or step >= DAY // 2 or not clocks:
        return False
    outer = (pd.Timestamp(int(at), unit="us", tz=rows.zone) for at in (rows.at[0] - step, rows.at[-1]))
    if any(stamp != stamp.normalize() for stamp in outer):
        return False
    _doubt(rows, "is one step after midnight and the last stamp is at midnight", "end")
    return True


def _doubt(rows: Rows, cause: str, taken: str) -> None:
    warnings.warn(
        f"{rows.say(0)} {cause}, so the stamps are taken as the {taken}s of their intervals. Give stamps='{taken}' "
        f"to confirm it, or stamps='{'start' if taken == 'end' else 'end'}'.",
        OximalWarning,
        stacklevel=5,
    )
