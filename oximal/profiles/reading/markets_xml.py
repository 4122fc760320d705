"""The two XML formats of the field as grids: ENTSO-E's market documents and Green Button's meter data."""

from __future__ import annotations

import re
from collections.abc import Iterator
from decimal import Decimal
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import pandas as pd

from oximal.errors import DataError
from oximal.profiles.reading.cells import MAX_LINES, Grid
from oximal.profiles.reading.facts import Facts

_Row = tuple[int, int, str]  # start and end in seconds since 1970, and the value
_ENTSOE_UNITS = {"MAW": "MW", "KWT": "kW", "MWH": "MWh", "KWH": "kWh"}
_ESPI_UNITS = {"72": "Wh", "38": "W"}
_ESPI_FLOWS = {"1": "import", "19": "export", "4": "net"}


def xml_grids(text: str, name: str, decimal: str) -> dict[str, Grid] | None:
    """A grid for each series, or None for a document of another kind."""
    entsoe = re.search(r"<\w+_MarketDocument\b", text[:5000])
    if not entsoe and not re.search(r"<(?:\w+:)?IntervalReading\b", text):
        return None
    if "<!DOCTYPE" in text:  # its entities could unfold without end
        raise DataError(f"{name} has a DOCTYPE, which neither ENTSO-E nor Green Button writes. Download it again.")
    try:
        root = ElementTree.fromstring(text.lstrip())
        for element in root.iter():
            element.tag = element.tag.rpartition("}")[2]
        series = list(_entsoe(root, name) if entsoe else _green_button(root))
    except (ElementTree.ParseError, ValueError, ArithmeticError) as error:
        raise DataError(f"{name} is damaged or incomplete ({error}). Download it again.") from None
    if not series:
        raise DataError(f"{name} holds no series of prices, power or electrical energy. Download another.")
    grids = {}
    for key, column, rows, spare in series:
        cells = ([str(start), str(end), value.replace(".", decimal)] for start, end, value in sorted(set(rows)))
        label = f"{name}, series {key!r}" if len(series) > 1 else name
        grids[key] = Grid.from_rows([["start time", "end time", column], *cells], label, "point")
        grids[key].numbers -= 1
        grids[key].facts = Facts(spare=spare)
    return grids


def _text(element: Element, tag: str, default: str = "") -> str:
    return next(((found.text or "").strip() for found in element.iter(tag)), default)


def _entsoe(root: Element, name: str) -> Iterator[tuple[str, str, list[_Row], bool]]:
    """Periods of one kind make one series. Of several auctions the first is the one that tariffs follow."""
    if root.tag.startswith("Acknowledgement"):
        raise DataError(f"{name} holds no data, but ENTSO-E's answer {_text(root, 'text')[:200]!r}. Ask again.")
    kinds: dict[tuple[str, str, int], dict[str, list[_Row]]] = {}
    for series in root.iter("TimeSeries"):
        if currency := _text(series, "currency_Unit.name"):
            column, tag = f"price ({currency}/{_text(series, 'price_Measure_Unit.name', 'MWH')})", "price.amount"
        else:
            column, tag = f"quantity ({_ENTSOE_UNITS.get(_text(series, 'quantity_Measure_Unit.name'))})", "quantity"
        about = [_text(series, tag) for tag in ("in_Domain.mRID", "psrType")]
        about += ["consumption"] * bool(about[1] and _text(series, "outBiddingZone_Domain.mRID"))
        auction = int(_text(series, "classificationSequence_AttributeInstanceComponent.position", "1"))
        by_step = kinds.setdefault((column, " ".join(filter(None, about)), auction), {})
        for period in series.iter("Period"):
            rows = _points(period, tag, _text(series, "curveType") == "A03")
            by_step.setdefault(_text(period, "resolution"), []).extend(rows)
    first = min((auction for *_, auction in kinds), default=1)
    several = len({about for _, about, _ in kinds}) > 1
    for (column, kind, auction), by_step in kinds.items():
        key, points = f"{kind * several} sequence {auction}".strip(), {r for rows in by_step.values() for r in rows}
        if len({start for start, *_ in points}) == len(points) or len(by_step) == 1:
            yield key, column, list(points), auction > first
        else:
            yield from ((f"{key} {step}", column, own, auction > first) for step, own in by_step.items())


def _points(period: Element, tag: str, repeats: bool) -> Iterator[_Row]:
    """A curve that `repeats` leaves out each point that equals the one before."""
    start, end = (int(pd.Timestamp(_text(period, edge)).timestamp()) for edge in ("start", "end"))
    if not (resolution := re.fullmatch(r"PT(\d+)([MH])", _text(period, "resolution"))):
        raise ValueError(f"its resolution {_text(period, 'resolution')!r} is not in minutes or hours")
    step = int(resolution[1]) * (60 if resolution[2] == "M" else 3600)
    if (end - start) // step > MAX_LINES / 10:
        raise ValueError("one of its periods has over a million points")
    values, value = {int(_text(point, "position")): _text(point, tag) for point in period.iter("Point")}, ""
    for position, time in enumerate(range(start, end, step), 1):
        value = values.get(position, value if repeats else "")
        yield time, time + step, value


def _green_button(root: Element) -> Iterator[tuple[str, str, list[_Row], bool]]:
    """A meter reading links its blocks to their type. Without links, a block is of the type before it."""
    entries = list(root.iter("entry")) or [root]

    def links(entry: Element, relation: str) -> list[str]:
        return [link.get("href", "") for link in entry.iter("link") if link.get("rel") == relation]

    def is_type(entry: Element) -> bool:
        return any(True for _ in entry.iter("ReadingType"))

    types = {href: entry for entry in entries if is_type(entry) for href in links(entry, "self")}
    meters: dict[str, Element] = {}
    for entry in entries:
        related = links(entry, "related")
        if kind := next((href for href in related if href in types), None):
            meters |= dict.fromkeys(related, types[kind])
    found: dict[tuple[str, str], dict[str, list[_Row]]] = {}
    latest = next(filter(is_type, entries), root)
    for entry in entries:
        latest = entry if is_type(entry) else latest
        up = "".join(links(entry, "up")[:1])
        about = meters.get(up, latest)
        if unit := _ESPI_UNITS.get(_text(about, "uom")):
            power, flow = int(_text(about, "powerOfTenMultiplier") or 0), _text(about, "flowDirection")
            meter = "".join(re.findall(r"UsagePoint/([^/]+)", up)[:1])
            for reading in entry.iter("IntervalReading"):
                start, value = int(_text(reading, "start")), _text(reading, "value")
                end = start + int(_text(reading, "duration") or _text(about, "intervalLength"))
                row = start, end, value and str(Decimal(value).scaleb(power))
                found.setdefault((_ESPI_FLOWS.get(flow, "energy"), unit), {}).setdefault(meter, []).append(row)
    for (flow, unit), by_meter in found.items():
        for meter, rows in by_meter.items():
            yield f"{flow} {meter}" if len(by_meter) > 1 else flow, f"{flow} ({unit})", rows, False
