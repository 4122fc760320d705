"""From rows with a time and a value to intervals that follow one another: duplicates, lengths and gaps."""

from __future__ import annotations

import datetime
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from oximal.errors import DataError, OximalWarning
from oximal.profiles.reading.stamps import DAY, HOUR, MINUTE, SECOND
from oximal.profiles.reading.zones import NEVER, Zone, offset_at, standard_time
from oximal.units import show

MAX_INTERVALS = 20_000_000
_RUN = 12  # this many equal steps in a row are a resolution, not gaps
FILL = "Give gaps='zero', 'hold' or 'interpolate'"


@dataclass(frozen=True)
class Rows:
    """Rows of one series. `index` is each row's number in the grid, and `quote` shows the stamp of such a number."""

    at: np.ndarray
    until: np.ndarray | None
    values: np.ndarray
    index: np.ndarray
    zone: Zone | None
    quote: Callable[[int], str]

    def __getitem__(self, keep: np.ndarray) -> Rows:
        until = None if self.until is None else self.until[keep]
        return replace(self, at=self.at[keep], until=until, values=self.values[keep], index=self.index[keep])

    def say(self, position: int) -> str:
        return self.quote(self.index[position])


def existing(rows: Rows, ends: bool | None) -> Rows:
    """Without the rows that exports put in for the hour that the clocks skip."""
    skipped = rows.at == NEVER
    if not skipped.any():
        return rows
    if (real := skipped & (np.nan_to_num(rows.values) != 0)).any() or skipped.all():
        offset = standard_time(max(rows.at.max(), 0), rows.zone or datetime.UTC)
        raise DataError(
            f"{rows.say(int(real.argmax()))} does not exist in {rows.zone}, where the clocks skip it. If the file "
            f"keeps one offset all year, give that, as in tz='{offset}' or tz='UTC'"
            + ("." if ends else "; if its stamps close their intervals, give stamps='end'.")
        )
    return rows[~skipped]


def one_end_at_a_change(rows: Rows, is_amount: bool) -> Rows:
    """Joins the two rows that end when the clocks go forward, as 02:00 and 03:00 both do."""
    twins = np.flatnonzero(np.diff(rows.at) == 0)
    if rows.zone is None or len(twins) > len(rows.at) / 3:
        return rows
    zone, values, kept = rows.zone, rows.values.copy(), np.ones(len(rows.at), bool)
    for k in (k for k in twins if offset_at(rows.at[k], zone) > offset_at(rows.at[k] - 1, zone)):
        filled = [value for value in values[k : k + 2] if np.nan_to_num(value)]
        if len(filled) > 1 and np.median(np.diff(rows.at)) >= HOUR:
            continue  # an hourly file that ignores the change looks the same
        if len(filled) > 1:
            message = (
                f"{rows.say(int(k))} and the next stamp are one instant in {zone}, and both have a value. Both count."
            )
            warnings.warn(message, OximalWarning, stacklevel=5)
        values[k], kept[k + 1] = sum(filled) / (1 if is_amount else max(len(filled), 1)), False
    return replace(rows, values=values)[kept]


def in_order(rows: Rows, duplicates: str | None) -> Rows:
    """Sorted by time, with each time once."""
    if (rows.at[1:] > rows.at[:-1]).all():
        return rows
    rows = rows[np.argsort(rows.at, kind="stable")]
    again = np.append(False, np.diff(rows.at) == 0)
    if not again.any():
        return rows
    if duplicates is None:
        zone = "If the clocks go back there, give the zone as tz=. Otherwise give" if rows.zone is None else "Give"
        twin = rows.at[again.argmax()]
        if rows.zone and offset_at(twin, rows.zone) > offset_at(twin - 1, rows.zone):
            zone = f"If the file ignores the clock change there, give tz='{standard_time(twin, rows.zone)}'. Else give"
        raise DataError(
            f"{rows.say(int(again.argmax()))} is a duplicate of an earlier stamp ({again.sum()} in the file). "
            f"{zone} duplicates='first', 'last', 'mean' or 'sum'."
        )
    rows = rows[np.lexsort((rows.index, rows.at))]  # first and last refer to the file's order
    groups = pd.Series(rows.values).groupby(rows.at)
    merged = groups.sum(min_count=1) if duplicates == "sum" else groups.agg(duplicates)
    return replace(rows[~again], values=merged.to_numpy())


def bounds(rows: Rows, ends: bool) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of each row's interval."""
    if rows.until is not None and (rows.until > rows.at).any():
        return rows.at, _stated_ends(rows, rows.until)
    if len(rows.at) < 2:
        raise DataError(f"{rows.say(0)} is the only row, so its length is unknown. Export two rows or more.")
    lengths = np.diff(rows.at)
    if (lengths != lengths[0]).any():
        usual = _usual_steps(lengths)
        lengths = np.where(lengths > 1.5 * usual, usual, lengths)
    if ends:
        return rows.at - np.append(_outer_length(rows, 0, lengths[0]), lengths), rows.at
    return rows.at, rows.at + np.append(lengths, _outer_length(rows, -1, lengths[-1]))


def _stated_ends(rows: Rows, until: np.ndarray) -> np.ndarray:
    """Ends are often wrong or unclear around a clock change, so a stray one takes the length of the row before."""
    following = np.append(rows.at[1:], np.iinfo(np.int64).max)
    sound = (until > rows.at) & (until <= following)
    if sound.all():
        return until
    lengths = pd.Series(np.where(sound, until - rows.at, np.nan)).ffill().bfill().fillna(0).to_numpy(np.int64)
    overlaps = (until > following) & (rows.at + lengths != following)
    if overlaps.any():
        raise DataError(
            f"{rows.say(int(overlaps.argmax()))} ends after the next row starts. Pick one series with where=, or "
            "the column of starts with time=."
        )
    return np.minimum(rows.at + lengths, following)


def _usual_steps(steps: np.ndarray) -> np.ndarray:
    """For each step between rows, the length that a row has in that part of the file."""
    typical, least = np.quantile(steps, 0.5, method="lower"), steps.min()
    on_grid = least >= SECOND and not (steps % least).any()
    if on_grid and (np.mean(steps == least) >= 0.2 or least >= MINUTE and np.mean(steps == typical) < 0.5):
        typical = least
    elif np.mean(np.abs(steps - typical) <= 0.25 * typical) < 0.6:
        # A log that writes on change has no step. Only a silence of more than a day is taken for a gap.
        return np.where(steps > max(DAY, 10 * typical), typical, steps)
    starts = np.flatnonzero(np.diff(steps, prepend=0))
    counts = np.diff(starts, append=len(steps))
    if not (counts >= _RUN).any():
        return np.full(len(steps), typical)
    runs = pd.Series(np.where(counts >= _RUN, steps[starts], np.nan))
    return np.repeat(runs.ffill().bfill().to_numpy(np.int64), counts)


def _outer_length(rows: Rows, edge: int, length: int) -> int:
    """The length of the first (0) or last (-1) row, which has no neighbour to show it. Days and months vary."""
    stamp = pd.Timestamp(int(rows.at[edge]), unit="us", tz=rows.zone)
    if 23 * HOUR <= length <= 25 * HOUR:
        period = pd.DateOffset(days=1)
    elif 27 * DAY < length < 32 * DAY and stamp.day == 1:
        period = pd.DateOffset(months=1)
    else:
        return length
    wall = stamp.tz_localize(None)
    other = (wall + period if edge else wall - period).tz_localize(rows.zone, True, "shift_forward")
    return abs(other - stamp) // pd.Timedelta(microseconds=1)


def fill(rows: Rows, starts: np.ndarray, ends: np.ndarray, gaps: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The edges and values of intervals without holes. A hole is cut into intervals like the one before it."""
    values, empty = rows.values, np.isnan(rows.values)
    if np.array_equal(starts[1:], ends[:-1]) and not empty.any():
        return np.append(starts, ends[-1]), values
    holes = np.append(starts[1:] - ends[:-1], 0)
    if unchanged := _ignored_change(rows, ends, holes):
        if gaps is None:
            raise DataError(f"{unchanged} If an hour is really missing, {FILL[0].lower()}{FILL[1:]}.")
        warnings.warn(f"{unchanged} The hour is filled as a gap.", OximalWarning, stacklevel=4)
    if gaps is None and empty.any():
        raise DataError(f"{rows.say(int(empty.argmax()))} has a missing value ({empty.sum()} in the file). {FILL}.")
    if gaps is None:
        raise _hole(rows, holes)
    lengths = ends - starts
    counts = 1 + np.where(holes > 0, np.maximum(1, np.round(holes / lengths)), 0).astype(np.int64)
    if counts.sum() > MAX_INTERVALS:
        raise DataError(
            f"{rows.say(int(holes.argmax()) + 1)} follows a gap too long to fill: the most is {MAX_INTERVALS:,} "
            "intervals. Check that stamp, or split the file."
        )
    row = np.repeat(np.arange(len(starts)), counts)
    part = np.arange(len(row)) - np.repeat(np.cumsum(counts) - counts, counts)
    edges = np.append(starts[row] + part * lengths[row], ends[-1])
    series = pd.Series(np.where(part == 0, values[row], np.nan), index=(edges[:-1] - edges[0]) + np.diff(edges) / 2)
    if gaps == "interpolate":
        series = series.interpolate("index")
    return edges, (series.fillna(0.0) if gaps == "zero" else series.ffill().bfill()).to_numpy()


def _ignored_change(rows: Rows, ends: np.ndarray, holes: np.ndarray) -> str:
    """Advice for a file that lacks the repeated hour of autumn, and does not skip one in spring either."""
    if rows.zone is None:
        return ""
    zone = rows.zone
    for k in np.flatnonzero(holes == HOUR)[:1000]:
        if offset_at(ends[k] - HOUR - 1, zone) - offset_at(ends[k] + 2 * HOUR, zone) == HOUR:
            weeks = np.linspace(rows.at[0], rows.at[-1], int((rows.at[-1] - rows.at[0]) // (7 * DAY)) + 2)
            if not (np.diff([offset_at(time, zone) for time in weeks]) > 0).any():
                return (
                    f"{rows.say(k + 1)} follows a gap of 1 h where the clocks go back in {zone}. If the file keeps "
                    f"standard time all year, give tz='{standard_time(ends[k], zone)}', or its summer is 1 h early."
                )
    return ""


def _hole(rows: Rows, holes: np.ndarray) -> DataError:
    first = int(np.argmax(holes > 0))
    hint = ""
    if holes[first] == HOUR:
        hint = " If the clocks change there, give the zone as tz=." if rows.zone is None else ""
    elif holes.max() > 300 * DAY:
        hint = " If this is a typical year made of months from several years, give year=."
    return DataError(
        f"{rows.say(first + 1)} follows a gap of {show(holes[first] / SECOND, 's')} "
        f"({np.count_nonzero(holes)} in the file).{hint} {FILL} to fill gaps."
    )
