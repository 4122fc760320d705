"""Profiles in a scenario: from a data file, a weather file, inline values, a daily schedule or pulses."""

from __future__ import annotations

import datetime
import inspect
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oximal.errors import DataError, ModelError, suggest
from oximal.profiles.clock import Clock, Time, is_number
from oximal.profiles.profile import Profile, on_clock
from oximal.profiles.pulses import pulses
from oximal.profiles.reading import read_profile
from oximal.profiles.reading.zones import as_zone
from oximal.profiles.weather import read_weather
from oximal.scenario import quantities
from oximal.scenario.daily import Calendar, read_day
from oximal.scenario.document import Entry
from oximal.scenario.quantities import Measure

SHAPES = ("steps", "linear", "smooth")
WEATHER_UNITS = {"rating": "W", "losses": "fraction", "temperature_coefficient": "fraction/K"}
_CHANGES = ("shift", "scale", "per", "offset")


def _options(reader: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(reader).parameters)[1:]


KEYS = {
    "file": _options(read_profile),
    "weather": _options(read_weather),
    "values": ("unit", "times", "start", "step", "end"),
    "daily": ("unit", "weekend"),
    "pulses": _options(pulses),
}
_NEEDED = {"weather": ("rating", "tilt", "azimuth"), "pulses": ("start", "width")}


class Profiles:
    """Reads the profiles of one scenario, each file entry once.

    Attributes:
        files: the data files that have been read.
        repeating: the ends of the daily profiles, which are no ends of data.
    """

    def __init__(self, document: Entry, folder: Path, zone: datetime.tzinfo | None, now: Time = None) -> None:
        self.zone, self._document, self._folder, self._now = zone, document, folder, now
        self.files: list[Path] = []
        self.repeating: set[Time] = set()
        self._read: dict[int, Profile] = {}

    def value(self, entry: Entry, unit: str) -> float | Profile:
        """A constant or a profile, in the SI `unit`."""
        if isinstance(entry.value, list):
            raise entry.wrong('Give it times, as in { values = [1, 2], unit = "kW", start = "0 s", step = "1h" }.')
        if not isinstance(entry.value, dict):
            if isinstance(entry.value, str) and entry.value.lower().endswith((".csv", ".xlsx", ".json", ".txt")):
                raise entry.wrong(f'To read a file, write {{ file = "{entry.value}" }}.')
            return entry.quantity(unit)
        source, keys = self._source(entry)
        factor = self._factor(keys)
        shape = keys["shape"].choice(SHAPES) if "shape" in keys else "steps"
        if source in ("file", "weather"):
            profile = self._file(entry)
            written = quantities.measure(profile.unit)
            with entry.blamed():
                profile = profile if shape == "steps" else getattr(Profile, shape)(profile.to_series())
        elif source == "pulses":
            profile, written = self._pulses(entry, keys), quantities.measure("W")
        else:
            profile, written = self._inline(entry, keys, shape, unit)
        if written is None or not written.times(factor).suits(unit):
            found = quantities.kind_of(written.times(factor)) if written else "an irradiance"
            raise DataError(f"{entry.path} gives {found}, but must be {quantities.kind(unit)}. Check column and unit.")
        shift = keys["shift"].quantity("s") if "shift" in keys else 0.0
        offset = self.value(keys["offset"], unit) if "offset" in keys else None
        with entry.blamed():
            profile = _shifted(profile, shift) if shift else profile
            profile = profile if factor.scale == 1 else profile * factor.scale
            if source == "daily":
                self.repeating.add(profile.end)
            profile = profile if offset is None else profile + offset
        return Profile(profile.knots, profile.values, profile.clock, profile.endless, unit)

    def _source(self, entry: Entry) -> tuple[str, dict[str, Entry]]:
        sources = [key for key in KEYS if key in entry.value]
        if len(sources) != 1:
            hints = [] if sources else [f" {h}" for k in entry.value if (h := suggest(k, KEYS)).startswith("Did")]
            raise DataError(f"{entry.path} needs exactly one of {', '.join(map(repr, KEYS))}.{''.join(hints[:1])}")
        source = sources[0]
        known = (source, *KEYS[source], *(() if source == "pulses" else ("shape",)), *_CHANGES)
        return source, entry.table(known, _NEEDED.get(source, ()))

    def _factor(self, keys: dict[str, Entry]) -> Measure:
        """`scale` divided by `per`, with their units."""
        factor = Measure()
        for key, exponent in (("scale", 1), ("per", -1)):
            if key in keys:
                parts = quantities.split(keys[key].value, keys[key].path)
                if parts is None or (exponent < 0 and not parts[0]):
                    raise keys[key].wrong('Give a number such as 1.19 or "110 V". `per` divides, so it is not zero.')
                factor = factor.times(Measure(parts[0] * parts[1].scale, parts[1].powers), exponent)
        return factor

    def _file(self, entry: Entry) -> Profile:
        if id(entry.value) not in self._read:
            source, keys = self._source(entry)
            name = keys[source].text()
            if not name.isprintable():
                raise keys[source].wrong("In a path, write / in place of \\.")
            path = self._folder / (Path.home() / name[2:] if name.startswith("~/") else name)
            options = {"tz": self.zone} | {key: self._option(key, keys[key]) for key in KEYS[source] if key in keys}
            reader: Any = read_profile if source == "file" else read_weather
            try:
                profile = reader(path, **options)
            except (DataError, ModelError) as error:
                # The starter's zone is UTC, in which a local file's clock change looks like a fault.
                unset = str(self.zone) == "UTC" and "tz" not in keys and re.search("gap of 1 h|duplicates=", str(error))
                hint = " If the clocks change there, set tz at the top to the file's zone instead." if unset else ""
                raise type(error)(f"{entry.path}: {error}{hint}") from None
            if self.zone and profile.clock and profile.clock.tz:  # the entry's own zone says only how to read it
                profile = on_clock(profile, type(profile.clock)(profile.clock.origin, self.zone))
            self._read[id(entry.value)] = profile
            self.files.append(path)
        return self._read[id(entry.value)]

    def _option(self, key: str, entry: Entry) -> Any:
        if key in WEATHER_UNITS:
            return entry.quantity(WEATHER_UNITS[key])
        if key in ("tilt", "azimuth") and isinstance(entry.value, str):
            return Entry(entry.value.removesuffix("°").removesuffix("deg"), entry.path).quantity("")
        if key == "tz":
            name = entry.text()
            with entry.blamed():
                return as_zone(name)
        return entry.flag() if key in ("dayfirst", "cumulative") else entry.value

    def _pulses(self, entry: Entry, keys: dict[str, Entry]) -> Profile:
        units = {"width": "s", "every": "s", "ramp": "W/s"}
        options: dict[str, Any] = {key: keys[key].quantity(unit) for key, unit in units.items() if key in keys}
        options |= {"start": keys["start"].time(self.zone), "count": keys["count"].whole() if "count" in keys else 1}
        height = keys["pulses"].quantity("W")
        with entry.blamed():
            return pulses(height, **options)

    def _inline(self, entry: Entry, keys: dict[str, Entry], shape: str, unit: str) -> tuple[Profile, Measure | None]:
        """Values that each have a unit, or share the table's `unit`; and the kind that they are of."""
        shared = quantities.measure(keys["unit"].text()) if "unit" in keys else None
        if "unit" in keys and shared is None:
            raise keys["unit"].wrong('Give a unit such as "kW", "ct/kWh" or "%".')
        factor = shared.scale if shared else None
        end: dict[str, Time] = {}
        if "daily" in keys:
            days = [read_day(keys[key], unit, factor) if key in keys else None for key in ("daily", "weekend")]
            calendar = Calendar([*self._times(self._document), *([] if self._now is None else [self._now])], self.zone)
            with entry.blamed():
                series = calendar.repeat(days[0] or {}, days[1])
        else:
            values = [v.quantity(unit) if factor is None else v.quantity("") * factor for v in keys["values"].items()]
            times, last = self._stamps(entry, keys, len(values))
            series, end = pd.Series(values, index=times, dtype=float), {"end": last} if shape == "steps" else {}
        with entry.blamed():
            return getattr(Profile, shape)(series, **end), shared or quantities.measure(unit)

    def _stamps(self, entry: Entry, keys: dict[str, Entry], count: int) -> tuple[list[Time], Time]:
        """The time of each inline value, and the end of the last if it is known."""
        end = keys["end"].time(self.zone) if "end" in keys else None
        if keys.keys() & {"times", "start", "step"} == {"start", "step"}:
            start, step = keys["start"].time(self.zone), keys["step"].duration()
            if count * step > 50 * 365 * 86400:
                raise keys["step"].wrong("That makes the values last over fifty years. Give a shorter one.")
            edges = step * np.arange(count + 1)
            *times, last = start + (edges if is_number(start) else pd.to_timedelta(edges, unit="s"))
            return times, last if end is None else end
        if keys.keys() & {"times", "start", "step"} != {"times"}:
            raise DataError(f"{entry.path} needs either 'times', or 'start' and 'step'. Give one or the other.")
        times = [each.time(self.zone) for each in keys["times"].items()]
        if len(times) != count:
            raise DataError(f"{entry.path} has {count} values and {len(times)} times. Give a time for each value.")
        if len({None if is_number(time) else time.tz is None for time in times}) > 1:
            raise keys["times"].wrong("It mixes kinds of time. Write them all in the same way.")
        return times, end

    def _times(self, entry: Entry) -> Iterator[Time]:
        """Every time that the scenario names, and the ends of its files."""
        if isinstance(entry.value, list):
            for each in entry.items():
                yield from self._times(each)
        if not isinstance(entry.value, dict):
            return
        keys = entry.table()
        if any(isinstance(entry.value.get(source), str) for source in ("file", "weather")):
            profile = _shifted(self._file(entry), keys["shift"].quantity("s") if "shift" in keys else 0.0)
            yield from (profile.start, profile.end)
            return
        for key, each in keys.items():
            if key in ("start", "end", "times") and not isinstance(each.value, dict):
                yield from (time.time(self.zone) for time in (each.items() if key == "times" else [each]))
            else:
                yield from self._times(each)


def _shifted(profile: Profile, seconds: float) -> Profile:
    if abs(seconds) > 50 * 365 * 86400:
        raise DataError("The shift is over fifty years. Give a shorter one.")
    clock = profile.clock or Clock()
    knots = profile.knots + seconds if clock.origin is None else profile.knots
    return Profile(knots, profile.values, clock.moved(seconds), profile.endless, profile.unit)
