"""Which columns tell the time, and which of them belong together."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from oximal.errors import DataError
from oximal.profiles.reading import stamps
from oximal.profiles.reading.cells import words
from oximal.profiles.reading.numbers import loose_numbers
from oximal.profiles.reading.quantities import unit_in_name
from oximal.profiles.reading.shapes import shape_of
from oximal.profiles.reading.table import Table
from oximal.profiles.reading.zones import Zone, zone_in_name

DATED = ("stamp", "date", "epoch", "serial", "compact")
SPANS = {"ms": 1e-3, "s": 1, "sec": 1, "seconds": 1, "min": 60, "minutes": 60, "h": 3600, "hr": 3600, "hours": 3600}

_FIELDS = {
    "year": "year|yr|yyyy|jahr|jaar|année|año|anno|ano|år",
    "month": "month|mo|mon|monat|maand|mois|mes|mese|månad",
    "day": "day|dy|day of month|tag|dag|jour|d[ií]a|giorno",
    "hour": r"(?:\w+ )?(?:hour|hr|he|stunde|uur|heure|hora|ora|timme|godzina|hodina)(?: end\w*| beginning| of day)?",
    "minute": "minute|min|minuut|minuto",
    "second": "second|sec|sekunde",
    "period": r"(?:\w+ )?(?:period[eo]?|interval|sp|isp|ptu)(?: number| no)?",
}
_TIME = re.compile(r"time|dat[eu]|stamp|epoch|unix|zeit|tijd|fecha|\b(?:t|ts|dt|at|data|tid|start|end|from|to|utc)\b")
_END = re.compile(
    r"\b(?:end|ending|ends|end(?:time|date)\w*|(?:interval|period)end\w*|until|till?|stop|bis|ende|endzeit\w*"
    r"|enddatum|eind\w*|fin|final|fine|fim|hasta|slut\w*|loppu\w*)\b|^(?:to|tot)\b|\b(?:to|tot|do)(?: utc| local)?$"
)
_START = re.compile(r"\b(?:start\w*|begin\w*|from|von|ab|van|début|inicio|desde)\b")
_CLOCK_NAME = re.compile(r"time|hhmm|time hhmm|klo?|aika|tid|uhrzeit|zeit|tijd|heure|h?ora")
_ASIDE = re.compile(r"creat|updat|revis|modif|publi|issued|reset|export|download|erstellt")


@dataclass(frozen=True)
class Source:
    """Columns that together give one time for each row, by their role. A `twin` gives it in another zone."""

    columns: dict[str, int]
    label: str
    twin: Source | None = None

    @property
    def is_start(self) -> bool:
        return _START.search(words(self.label)) is not None

    @property
    def is_end(self) -> bool:
        return _END.search(words(self.label)) is not None


def find_roles(table: Table, skip: int | None) -> dict[int, str]:
    """The role of each column that could be part of a time."""
    roles = {j: role for j in range(table.width) if j != skip and (role := _role(table, j))}
    if any(role in ("stamp", "date") for role in roles.values()):  # beside a date, a nameless number is a value
        return {j: role for j, role in roles.items() if table.label(j) or role in ("stamp", "date", "clock")}
    return roles


def _role(table: Table, column: int) -> str:
    examples, name = table.examples[column], words(table.label(column))
    if not examples:
        return ""
    cells = np.array([cell.encode() for cell in examples], "S120")
    written = stamps.parse(cells)[0]
    if np.mean(written.date != 0) > 0.5:
        return "stamp" if (written.clock > 0).any() else "date"
    if np.mean(written.clock >= 0) > 0.5:
        return "" if re.search("dur|dauer|offset|length", name) else "clock"
    if name == "month" and all(map(stamps.month_number, examples)):
        return "month"
    numbers = loose_numbers(cells)
    if np.isnan(numbers).mean() > 0.5 or unit_in_name(table.label(column)):
        return ""
    numbers = numbers[np.isfinite(numbers)]
    named = bool(_TIME.search(name)) or (not name and column == 0)
    dated = (cells and stamps.layouts(shape_of(cells[0])) for cells in table.examples)
    if _CLOCK_NAME.fullmatch(name) and _packed_clock(examples) and any(dated):
        return "packed"
    whole = (numbers % 1 == 0).all()
    role = _numeric_stamp(numbers) if named else ""
    if role and not (role == "serial" and (whole and "dat" not in name or name.rpartition(" ")[2] in SPANS)):
        return role
    field = next((role for role, names in _FIELDS.items() if re.fullmatch(names, name)), "")
    if field and whole and (field != "period" or np.ptp(numbers) > 0):
        return field
    if re.fullmatch(rf"(?:elapsed time|elapsed|time|t|zeit)?(?: in)? ?(?:{'|'.join(SPANS)})|time|t", name):
        return "elapsed"
    return ""


def _packed_clock(cells: list[str]) -> bool:
    """Whether the cells are times of day without a colon: 0015, 15 for 00:15, or 00.15."""
    if all(re.fullmatch(r"[012]\d\.[0-5]\d", cell) for cell in cells):
        return any(cell.startswith("0") for cell in cells)
    packed = all(re.fullmatch(r"[012]?\d?[0-5]?[05]", cell) and int(cell) % 100 < 60 for cell in cells)
    return packed and max(map(len, cells)) == 4


def _numeric_stamp(numbers: np.ndarray) -> str:
    low, high = numbers.min(), numbers.max()
    for digits in 0, 2, 4, 6:  # YYYYMMDD, then with hours, minutes and seconds
        dates = numbers // 10**digits
        month, day = dates // 100 % 100, dates % 100
        if (
            1970e4 < dates.min() <= dates.max() < 2100e4
            and ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all()
        ):
            return "compact"
    if any(3e8 * scale < low <= high < 4.2e9 * scale for scale in (1, 1e3, 1e6, 1e9)):  # 1979 to 2103
        return "epoch"
    return "serial" if 29_000 < low <= high < 73_000 else ""  # days since 1900


def find_sources(
    table: Table, roles: dict[int, str], value: int, chosen: int | None, tz: Zone | None = None
) -> list[Source]:
    """The one or two sources of the times of the `value` column.

    `chosen` is a time column that the user named, and `tz` the zone that the user gave.
    """
    sources = [Source(columns, " ".join(map(table.label, columns.values()))) for columns in _combine(table, roles)]
    if chosen is not None:
        sources = [source for source in sources if chosen in source.columns.values()][:1]
        if not sources:
            raise DataError(f"{table.grid.name}: column {table.title(chosen)} holds no time stamps. Change time=.")
    if not sources:
        raise DataError(
            f"{table.grid.place(table.rows[0])}: found no time in {table.grid.row(table.rows[0])[:6]}. Write stamps "
            "such as 2025-06-01 12:00, or seconds in a column named 'time (s)'."
        )

    def varies(source: Source) -> bool:
        return any(len(set(table.examples[j])) > 1 for j in source.columns.values())

    def has_clock(source: Source) -> bool:
        return list(source.columns) != ["date"]

    for test in varies, has_clock, lambda source: not _ASIDE.search(words(source.label)):
        sources = list(filter(test, sources)) or sources
    if len({source.label for source in sources}) < len(sources):  # tables side by side, each with its own times
        left = [source for source in sources if max(source.columns.values()) < value] or sources[::-1]
        sources = list({source.label: source for source in left}.values())
    # Of the same times in several zones, take those whose zone is stated.
    zones = [_zone(table, source, noted=tz is not None) for source in sources]
    best = next(filter(None, zones), "")
    sources = [source for source, zone in zip(sources, zones, strict=True) if zone == best]
    local = [source for source in sources if re.search("lo[ck]al", source.label, re.I)]
    if 0 < len(local) < len(sources):  # the others are then in UTC, though they do not say so
        others = [source for source in sources if source not in local]
        sources = others if str(tz) == "UTC" else [replace(source, twin=others[0]) for source in local]
    if len(sources) > 2:
        raise several_times(table, sources)
    return sorted(sources, key=lambda source: source.is_end)


def several_times(table: Table, sources: list[Source]) -> DataError:
    titles = ", ".join(table.title(max(source.columns.values())) for source in sources)
    return DataError(f"{table.grid.name} has several columns of times that differ: {titles}. Pick one with time=.")


def _zone(table: Table, source: Source, noted: bool) -> str:
    if "epoch" in source.columns:
        return "epoch"
    cells = np.array([table.examples[j][0].encode() for j in source.columns.values()], "S120")
    if np.isfinite(stamps.parse(cells)[0].offset).any():
        return "offsets"
    return str(zone_in_name(source.label) or (noted and zone_in_name(table.stated(min(source.columns.values())))) or "")


def _combine(table: Table, roles: dict[int, str]) -> list[dict[str, int]]:
    first = {role: j for j, role in reversed(roles.items())}
    clocks = [{"clock": j} for j, role in roles.items() if role == "clock"]
    if not clocks and "packed" in first:
        clocks = [{"packed": first["packed"]}]
    elif not clocks and "hour" in first:
        clocks = [{role: first[role] for role in ("hour", "minute", "second") if role in first}]
    elif not clocks and "period" in first:
        clocks = [{"period": first["period"]}]
    elif not clocks and "elapsed" in first and _counts_hours(table, first["elapsed"]):
        clocks = [{"hour": first["elapsed"]}]
    dates = [{role: j} for j, role in roles.items() if role in DATED]
    if not dates and "month" in first and "day" in first:
        dates = [{role: first[role] for role in ("year", "month", "day") if role in first}]
    if not dates:
        elapsed = [{"elapsed": first[role]} for role in ("elapsed", "second", "minute", "hour") if role in first]
        return [clock for clock in clocks if "clock" in clock] or (elapsed if len(elapsed) == 1 else [])
    bare = [date for date in dates if _lacks_clock(table, date)]
    whole = [date for date in dates if date not in bare]
    if not clocks or not bare:
        return dates
    if len(bare) == len(clocks):
        return whole + [date | clock for date, clock in zip(bare, clocks, strict=True)]
    return whole + [min(bare, key=lambda date: _distance(date, clock)) | clock for clock in clocks]


def _counts_hours(table: Table, column: int) -> bool:
    return words(table.label(column)) == "time" and all(re.fullmatch(r"\d\d?", c) for c in table.examples[column])


def _distance(date: dict[str, int], clock: dict[str, int]) -> float:
    return abs(min(clock.values()) - max(date.values()) - 0.25)  # a tie goes to the date on the left


def _lacks_clock(table: Table, date: dict[str, int]) -> bool:
    role, column = next(iter(date.items()))
    if role in ("serial", "compact"):
        return all(re.fullmatch(r"\d{5,8}([.,]0*)?", cell) for cell in table.examples[column])
    return role not in ("stamp", "epoch")
