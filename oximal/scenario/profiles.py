"""Profiles in a scenario: from a data file, a weather file, a feed, inline values, a daily schedule or pulses."""

from __future__ import annotations

import datetime
import inspect
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oximal.errors import DataError, ModelError, suggest
from oximal.profiles.clock import Clock, Duration, Time, is_number
from oximal.profiles.feeds.feed import Feed, asked_span, default_cache
from oximal.profiles.profile import Profile, from_sources, on_clock
from oximal.profiles.pulses import pulses
from oximal.profiles.reading import read_profile
from oximal.profiles.reading.files import expand
from oximal.profiles.reading.zones import as_zone
from oximal.profiles.repetition import repeat
from oximal.profiles.weather import read_weather
from oximal.scenario import feeds, moments, placeholders, quantities
from oximal.scenario.daily import Calendar, read_day
from oximal.scenario.document import Entry
from oximal.scenario.quantities import Measure

SHAPES = ("steps", "linear", "smooth")
_CHANGES = ("shift", "repeat", "scale", "per", "offset")


def _options(reader: Callable[..., Any]) -> tuple[str, ...]:
    return tuple(inspect.signature(reader).parameters)[1:]


KEYS = {
    "file": _options(read_profile),
    "weather": _options(read_weather),
    "feed": feeds.KEYS,
    "values": ("unit", "times", "start", "step", "end"),
    "daily": ("unit", "weekend"),
    "pulses": _options(pulses),
}
_COMMON_YEAR = 2025
_NEEDED = {"weather": ("rating", "tilt", "azimuth"), "pulses": ("start", "width")}


class Profiles:
    """Reads the profiles of one scenario, each file entry once.

    Attributes:
        files: the data files that have been read.
        repeating: the ends of the daily and repeated profiles, which are no ends of data.
    """

    def __init__(
        self,
        document: Entry,
        folder: Path,
        zone: datetime.tzinfo | None,
        now: Time = None,
        stand_ins: Sequence[Any] = (),
        fetch: feeds.Fetch = Feed.needed,
        cache: Path | None = None,
    ) -> None:
        self._fetch, self._cache = fetch, cache
        self._stand_ins = {id(value) for value in stand_ins}
        self.zone, self._document, self._folder, self._now = zone, document, folder, now
        self._present = moments.present(zone) if now is None else now  # once, so that all times agree
        self.files: list[Path] = []
        self.repeating: set[Time] = set()
        self._read: dict[int, Profile] = {}

    def time(self, entry: Entry) -> Time:
        return entry.time(self.zone, self._present)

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
        sources: tuple[str, ...] = (placeholders.LABEL,) * (id(entry.value) in self._stand_ins)
        offset = self.value(keys["offset"], unit) if "offset" in keys else None
        added = offset.sources if isinstance(offset, Profile) else ()
        if source in ("file", "weather"):
            profile = self._file(entry)
            written, sources = quantities.measure(profile.unit), profile.sources
            with entry.blamed():
                profile = profile if shape == "steps" else getattr(Profile, shape)(profile.to_series())
        elif source == "feed":
            sources = (keys["feed"].text(),)
            if (fetched := self._feed(entry, keys)) is None:
                return from_sources(Profile.constant(0), (*sources, *added), unit)
            profile, written = fetched, quantities.measure(fetched.unit)
        elif source == "pulses":
            profile, written = self._pulses(entry, keys), quantities.measure("W")
        else:
            profile, written = self._inline(entry, keys, shape, unit)
        if written is None or not written.times(factor).suits(unit):
            found = quantities.kind_of(written.times(factor)) if written else "an irradiance"
            raise DataError(f"{entry.path} gives {found}, but must be {quantities.kind(unit)}. Check column and unit.")
        shift = keys["shift"].quantity("s") if "shift" in keys else 0.0
        every = _period(keys["repeat"]) if "repeat" in keys and source != "daily" else False
        with entry.blamed():
            profile = _shifted(profile, shift) if shift else profile
            if every is not False:
                first, last = self._calendar(repeated=False).span(profile)
                profile = repeat(profile, every, start=first, end=last)
            profile = profile if factor.scale == 1 else profile * factor.scale
            if source == "daily" or every is not False:
                self.repeating.add(profile.end)
            profile = profile if offset is None else profile + offset
        return from_sources(profile, (*sources, *added), unit)

    def _calendar(self, repeated: bool = True) -> Calendar:
        """The times that the scenario names; those of `repeated` profiles too, if that is wanted."""
        return Calendar(
            [*self._times(self._document, repeated), *([] if self._now is None else [self._now])], self.zone
        )

    def _source(self, entry: Entry) -> tuple[str, dict[str, Entry]]:
        sources = [key for key in KEYS if key in entry.value]
        if len(sources) != 1:
            hints = [] if sources else [f" {h}" for k in entry.value if (h := suggest(k, KEYS)).startswith("Did")]
            raise DataError(f"{entry.path} needs exactly one of {', '.join(map(repr, KEYS))}.{''.join(hints[:1])}")
        source = sources[0]
        known = (source, *KEYS[source], *(() if source in ("pulses", "feed") else ("shape",)), *_CHANGES)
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
            several = source == "file" and isinstance(keys[source].value, list)
            paths = [self._path(each) for each in (keys[source].items() if several else [keys[source]])]
            options = {"tz": self.zone} | {key: self._option(key, keys[key]) for key in KEYS[source] if key in keys}
            reader: Any = read_profile if source == "file" else read_weather
            try:
                paths = [Path(each) for each in expand(paths)] if source == "file" else paths
                profile = _read(reader, paths if source == "file" else paths[0], options, entry.value.get("repeat"))
            except (DataError, ModelError) as error:
                # The starter's zone is UTC, in which a local file's clock change looks like a fault.
                unset = str(self.zone) == "UTC" and "tz" not in keys and re.search("gap of 1 h|duplicates=", str(error))
                hint = " If the clocks change there, set tz at the top to the file's zone instead." if unset else ""
                raise type(error)(f"{entry.path}: {error}{hint}") from None
            if self.zone and profile.clock and profile.clock.tz:  # the entry's own zone says only how to read it
                profile = on_clock(profile, type(profile.clock)(profile.clock.origin, self.zone))
            self._read[id(entry.value)] = profile
            self.files += paths
        return self._read[id(entry.value)]

    def _feed(self, entry: Entry, keys: dict[str, Entry]) -> Profile | None:
        """The feed's own span, or else that of [plan]; in a replan, the days around it."""
        if self.zone is None:
            raise DataError(
                f'{entry.path} is a feed, which needs a zone. Put tz = "Europe/Berlin" or the like at the top.'
            )
        planned = self._document.table().get("plan") if self._now is None else None
        edges = (
            {key: each for key, each in planned.table().items() if not isinstance(each.value, dict)} if planned else {}
        )
        start, end = (
            self.time(each) if (each := keys.get(edge, edges.get(edge))) else None for edge in ("start", "end")
        )
        feed = feeds.read_feed_entry(entry, self._cache or default_cache())
        with entry.blamed():
            profile = self._fetch(feed, *asked_span(start, end, self._present))
        return profile and on_clock(profile, Clock((profile.clock or Clock()).origin, self.zone))

    def again(self, now: Time, fetch: feeds.Fetch) -> Profiles:
        """A reader for the days around another time, which reads the files afresh."""
        return Profiles(Entry({}), self._folder, self.zone, now, (), fetch, self._cache)

    def _path(self, entry: Entry) -> Path:
        name = entry.text()
        if not name.isprintable():
            raise entry.wrong("In a path, write / in place of \\.")
        return self._folder / (Path.home() / name[2:] if name.startswith("~/") else name)

    def _option(self, key: str, entry: Entry) -> Any:
        if key in feeds.ARRAY_UNITS:
            return feeds.array_option(key, entry)
        if key == "tz":
            name = entry.text()
            with entry.blamed():
                return as_zone(name)
        return entry.flag() if key in ("dayfirst", "cumulative") else entry.value

    def _pulses(self, entry: Entry, keys: dict[str, Entry]) -> Profile:
        units = {"width": "s", "every": "s", "ramp": "W/s"}
        options: dict[str, Any] = {key: keys[key].quantity(unit) for key, unit in units.items() if key in keys}
        options |= {"start": self.time(keys["start"]), "count": keys["count"].whole() if "count" in keys else 1}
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
            calendar = self._calendar()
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
        end = self.time(keys["end"]) if "end" in keys else None
        if keys.keys() & {"times", "start", "step"} == {"start", "step"}:
            start, step = self.time(keys["start"]), keys["step"].duration()
            if count * step > 50 * 365 * 86400:
                raise keys["step"].wrong("That makes the values last over fifty years. Give a shorter one.")
            edges = step * np.arange(count + 1)
            *times, last = start + (edges if is_number(start) else pd.to_timedelta(edges, unit="s"))
            return times, last if end is None else end
        if keys.keys() & {"times", "start", "step"} != {"times"}:
            raise DataError(f"{entry.path} needs either 'times', or 'start' and 'step'. Give one or the other.")
        times = [self.time(each) for each in keys["times"].items()]
        if len(times) != count:
            raise DataError(f"{entry.path} has {count} values and {len(times)} times. Give a time for each value.")
        if len({None if is_number(time) else time.tz is None for time in times}) > 1:
            raise keys["times"].wrong("It mixes kinds of time. Write them all in the same way.")
        return times, end

    def _times(self, entry: Entry, repeated: bool) -> Iterator[Time]:
        """Every time that the scenario names, and the ends of its files."""
        if isinstance(entry.value, list):
            for each in entry.items():
                yield from self._times(each, repeated)
        if not isinstance(entry.value, dict):
            return
        keys = entry.table()
        if not repeated and entry.value.get("repeat") and keys.keys() & KEYS:
            return
        if any(isinstance(entry.value.get(source), str | list) for source in ("file", "weather")):
            profile = _shifted(self._file(entry), keys["shift"].quantity("s") if "shift" in keys else 0.0)
            yield from (profile.start, profile.end)
            return
        for key, each in keys.items():
            if key in ("start", "end", "times") and not isinstance(each.value, dict):
                yield from (self.time(time) for time in (each.items() if key == "times" else [each]))
            else:
                yield from self._times(each, repeated)


def _shifted(profile: Profile, seconds: float) -> Profile:
    if abs(seconds) > 50 * 365 * 86400:
        raise DataError("The shift is over fifty years. Give a shorter one.")
    clock = profile.clock or Clock()
    knots = profile.knots + seconds if clock.origin is None else profile.knots
    return Profile(knots, profile.values, clock.moved(seconds), profile.endless, profile.unit)


def _period(entry: Entry) -> Duration | bool:
    """What `repeat` is to be given; False for no repetition."""
    if isinstance(entry.value, bool):
        return None if entry.value else False
    return "year" if _is_year(entry.value) else entry.duration()


def _is_year(period: object) -> bool:
    return re.fullmatch(r"(?:1 ?)?year|yearly", str(period).strip()) is not None


def _read(reader: Callable[..., Profile], path: Any, options: dict[str, Any], period: object) -> Profile:
    """A typical year that is repeated every year needs no year of its own."""
    try:
        return reader(path, **options)
    except DataError as error:
        if not _is_year(period) or "year" in options or "year=" not in str(error):
            raise
        return reader(path, **options, year=_COMMON_YEAR)
