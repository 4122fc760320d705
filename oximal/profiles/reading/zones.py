"""Wall-clock times as instants, through both clock changes."""

from __future__ import annotations

import datetime
import difflib
import re
import zoneinfo

import numpy as np
import pandas as pd

from oximal.errors import DataError
from oximal.profiles.clock import named_zone
from oximal.profiles.reading.stamps import DAY, HOUR, MINUTE

NEVER = np.iinfo(np.int64).min  # a time that does not exist; the same bits as NaT
Zone = datetime.tzinfo

_SEASONAL = {"CET/CEST": "Europe/Brussels", "MEZ/MESZ": "Europe/Berlin", "EET/EEST": "Europe/Athens"}
_SEASONAL |= {"WET/WEST": "Europe/Lisbon", "GMT/BST": "Europe/London"}
_ABBREVIATED = {
    "CEST MEZ MESZ": "Europe/Berlin", "BST": "Europe/London", "EEST": "Europe/Athens", "WEST": "Europe/Lisbon",
    "EDT ET": "America/New_York", "CST CDT CT": "America/Chicago", "MDT MT": "America/Denver",
    "PST PDT PT": "America/Los_Angeles", "AEST AEDT": "Australia/Sydney", "JST": "Asia/Tokyo", "IST": "Asia/Kolkata",
}  # fmt: skip
_AHEAD = r"(?P<sign>[+-]) ?(?P<hours>[01]?\d)(?::?(?P<minutes>[0-5]\d))?"


def as_zone(tz: str | Zone | None) -> Zone | None:
    """A zone from its name or from an offset such as "+01:00"."""
    if tz is None or isinstance(tz, Zone):
        return tz
    if isinstance(tz, str):
        if tz.upper() == "UTC":
            return datetime.UTC
        if match := re.fullmatch(f"(?:UTC|GMT)?{_AHEAD}", tz):
            return _fixed(match)
        if zone := named_zone(tz):
            return zone
    raise DataError(f"tz is {tz!r}, which is not a time zone. {_advice(str(tz))}")


def _advice(text: str) -> str:
    if zone := next((zone for names, zone in _ABBREVIATED.items() if text.upper() in names.split()), None):
        return f"A zone is named for a place and covers both seasons, as {zone!r} does."
    zones = sorted(name for name in zoneinfo.available_timezones() if re.match(r"(?!Etc|posix|right)\w+/", name))
    spelled = {name.rpartition("/")[2].casefold(): name for name in zones} | {name.casefold(): name for name in zones}
    if near := difflib.get_close_matches(text.casefold().replace(" ", "_"), spelled, 1, 0.8):
        return f"Did you mean {spelled[near[0]]!r}?"
    return "Give a name such as 'Europe/Berlin' or an offset such as '+01:00'."


def offset_at(instant: int, zone: Zone) -> int:
    """How far the zone is ahead of UTC at an instant."""
    return pd.Timestamp(int(instant), unit="us", tz=zone).utcoffset() // datetime.timedelta(microseconds=1)


def standard_time(instant: int, zone: Zone) -> str:
    """The zone's offset in winter, as `tz` takes it."""
    ahead = min(offset_at(instant + days * DAY, zone) for days in (-120, 0, 120)) // MINUTE
    return f"{'-' if ahead < 0 else '+'}{abs(ahead) // 60:02}:{abs(ahead) % 60:02}"


def _fixed(match: re.Match[str]) -> Zone:
    ahead = datetime.timedelta(hours=int(match["hours"] or 0), minutes=int(match["minutes"] or 0))
    return datetime.timezone(-ahead if match["sign"] == "-" else ahead)


def zone_in_name(name: str) -> Zone | None:
    """The zone that a column's name states. A lone "CET" or "EST" may or may not mean summer time too."""
    for pair, zone in _SEASONAL.items():
        if re.search(pair.replace("/", r"[\W_]+"), name, re.I):
            return named_zone(zone)
    if (match := re.search(r"\b[A-Z][a-z]+(?:/[A-Z][\w-]+)+", name)) and (found := named_zone(match[0])):
        return found  # unlike "Date/Time"
    if re.search(r"\((?:UTC|GMT)[-+]\d\d:\d\d\) \w", name):  # a Windows zone, which shows its winter offset
        return None
    match = re.search(rf"(?:UTC|GMT|(?<![a-z])(?:utc|gmt)|Utc)(?![a-z]) ?(?:{_AHEAD})?", name)
    return _fixed(match) if match else None


def _placed(wall: np.ndarray, zone: Zone, ambiguous: np.ndarray | str) -> np.ndarray:
    index = pd.DatetimeIndex(wall.view("datetime64[us]"))
    return index.tz_localize(zone, ambiguous=ambiguous, nonexistent="NaT").as_unit("us").asi8.copy()


def plain_instants(wall: np.ndarray, offset: np.ndarray, zone: Zone | None) -> np.ndarray:
    """Instants, or NEVER for a time without an offset that the zone skips or repeats."""
    said = ~np.isnan(offset)
    if said.all():
        return wall - offset.astype(np.int64)
    if zone is None:
        return wall
    instants = _placed(wall, zone, "NaT")
    instants[said] = wall[said] - offset[said].astype(np.int64)
    return instants


def to_instants(wall: np.ndarray, offset: np.ndarray, zone: Zone | None, ends: bool) -> np.ndarray:
    """Instants for times in the file's order, oldest first; NEVER for those that the zone skips."""
    instants = _in_order(wall, offset, zone)
    if ends and zone is not None and (faults := _faults(instants)):
        # Some meters write an interval's end on the clock that it began on: 02:00 where others write 03:00.
        other = _in_order(wall - 1, offset, zone)
        if _faults(other) < faults:
            return np.where(other == NEVER, NEVER, other + 1)
        # Others write both, with or without empty rows between.
        return np.where((instants == NEVER) & (other != NEVER), other + 1, instants)
    return instants


def _faults(instants: np.ndarray) -> int:
    real = np.sort(instants[instants != NEVER])
    return len(instants) - len(real) + int(np.count_nonzero(np.diff(real, 2)))


def _in_order(wall: np.ndarray, offset: np.ndarray, zone: Zone | None) -> np.ndarray:
    instants = plain_instants(wall, offset, zone)
    unsure = np.flatnonzero(instants == NEVER)
    if zone is not None and unsure.size:
        change = np.cumsum(np.abs(np.diff(wall[unsure], prepend=wall[unsure[0]])) > 3 * HOUR)
        for rows in np.split(unsure, np.flatnonzero(np.diff(change)) + 1):
            both = [_placed(wall[rows], zone, np.full(len(rows), summer)) for summer in (True, False)]
            instants[rows] = np.where(_second_pass(wall[rows]), np.maximum(*both), np.minimum(*both))
    return instants


def _second_pass(wall: np.ndarray) -> np.ndarray:
    """Which times of a repeated hour come after the clocks went back."""
    back = np.flatnonzero(np.diff(wall) < 0)
    if len(back) == 1:
        return np.arange(len(wall)) > back[0]
    same = pd.Series(wall).groupby(wall)  # the file is sorted by its stamps, so each comes twice in a row
    return (same.cumcount() >= same.transform("size") / 2).to_numpy()


def zone_of_offsets(offset: np.ndarray) -> Zone:
    """The zone in which to show stamps that carry offsets: theirs if they all agree, else UTC."""
    same = (offset == offset[0]).all()
    return datetime.timezone(datetime.timedelta(minutes=offset[0] / MINUTE)) if same else datetime.UTC
