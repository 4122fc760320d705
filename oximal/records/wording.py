"""Money, times and lists as people read them."""

from __future__ import annotations

import datetime
import math
from collections.abc import Callable, Collection, Iterable, Sequence

import numpy as np

from oximal.profiles.clock import Clock
from oximal.units import kWh, readable, show


def money(value: float, size: float | None = None, currency: str = "") -> str:
    """Cents where `size`, by default the value's own, is large enough for them to say something."""
    size = abs(value) if size is None else size
    digits = 2 if size >= 0.1 or size < 1e-7 else 1 - math.floor(math.log10(size))
    return f"{round(value, digits) + 0.0:,.{digits}f} {currency}".rstrip()


def in_one_unit(values: Iterable[float], unit: str) -> Callable[[float], str]:
    """Writes values in the unit and with the decimals that suit the largest. Owners count in kWh up to 100 MWh."""
    size = max(map(abs, values), default=0.0)
    divisor, label = readable(min(size, kWh) if unit == "J" and size < 1e5 * kWh else size, unit)
    digits = int(np.clip(3 - math.floor(math.log10(size / divisor)), 0, 6)) if size else 0
    return lambda value: f"{round(value / divisor, digits) + 0.0:,.{digits}f} {label}"


def brief(names: Iterable[str], most: int = 3) -> str:
    """The first few of some names, each once."""
    names = list(dict.fromkeys(names))
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")


def teller(clock: Clock, nodes: np.ndarray, *, dated: bool = True, exact: bool = True) -> Callable[[float], str]:
    """Writes seconds as briefly as the span and spacing of the nodes allow.

    Unless `dated` it leaves out the day, and unless `exact` the seconds within a span of hours.
    """
    if clock.origin is None:
        return clock.show
    start, end = clock.time(nodes[0]), clock.time(nodes[-1])
    close = np.diff(nodes).min() < 59.9 and (exact or nodes[-1] - nodes[0] < 3 * 3600)
    detail = "%H:%M:%S.%f" if nodes[-1] - nodes[0] < 60 else "%H:%M:%S" if close else "%H:%M"
    # Where the clocks change, an hour may come twice.
    shifts = len({clock.time(s).utcoffset() for s in np.linspace(nodes[0], nodes[-1], 13)}) > 1
    year = " %Y" if nodes[-1] - nodes[0] > 366 * 86400 else ""
    pattern = (f"%d %b{year} " if dated and start.date() != end.date() else "") + detail + (" %Z" if shifts else "")
    return lambda seconds: clock.time(seconds).strftime(pattern)


def aligned(rows: Sequence[Sequence[str]], left: Collection[int] = (0,)) -> list[str]:
    """Rows of cells as lines. Columns other than those on the `left` hold numbers."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(cell.ljust(widths[k]) if k in left else cell.rjust(widths[k]) for k, cell in enumerate(row)).rstrip()
        for row in rows
    ]


def length(seconds: float) -> str:
    return f"{seconds / 86400:.4g} days" if seconds > 3 * 86400 else show(seconds, "s")


def span(clock: Clock, first: float, last: float) -> str:
    if clock.origin is None:
        return f"{clock.show(first)} to {clock.show(last)} · {length(last - first)}"
    edges = clock.time(first), clock.time(last)
    detail = "%H:%M:%S" if edges[0].second or edges[1].second or last - first < 60 else "%H:%M"
    start, end = (f"{t.day} {t:%b %Y}, {t:{detail}}" for t in edges)
    return f"{start} to {end}{'' if clock.tz is None else f' ({zone_name(clock.tz)})'} · {length(last - first)}"


def zone_name(zone: datetime.tzinfo) -> str:
    return str(getattr(zone, "key", None) or getattr(zone, "zone", None) or zone.tzname(None) or "local time")
