"""The [live] table of a scenario."""

from __future__ import annotations

import math
import re
import string
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from oximal.circuits.dae.system import Dae, suggest_quantity
from oximal.errors import DataError
from oximal.profiles.feeds.web import Server
from oximal.scenario import quantities
from oximal.scenario.document import Entry
from oximal.scenario.settings import unit_of

MODES = ("advise", "control")
# In seconds, unless [planner] has its own.
STEP = 900.0
_DURATIONS = ("every", "correct_every", "valid_for", "stale_after", "deadline")


@dataclass(frozen=True)
class Source:
    """Where a reading, or one part of it, comes from: a topic or an entity. In SI it is `factor` times as much.

    Without a factor, the source states its unit itself.
    """

    address: str
    path: tuple[str, ...]
    factor: float | None
    sign: float = 1.0


@dataclass(frozen=True)
class Output:
    """How a set-point is written: at most `every` so many seconds, and not for a change within `deadband`."""

    topic: str
    factor: float
    payload: str
    release: str
    every: float
    deadband: float


@dataclass(frozen=True)
class Poll:
    topic: str
    payload: str
    every: float


@dataclass(frozen=True)
class Broker:
    host: str
    port: int
    tls: bool
    ca_file: Path | None
    username: str | None
    prefix: str
    discovery: str
    read: Mapping[str, tuple[Source, ...]]
    write: Mapping[str, Output]
    poll: tuple[Poll, ...]


@dataclass(frozen=True)
class HomeAssistant:
    url: str
    read: Mapping[str, tuple[Source, ...]]


@dataclass(frozen=True)
class Live:
    """Durations are seconds. docs/service.md says what each is for."""

    every: float
    needs: tuple[str, ...]
    history: tuple[str, ...]
    correct_every: float = 5.0
    valid_for: float = 60.0
    stale_after: float = 120.0
    deadline: float = 30.0
    mode: str = "advise"
    stuck_after: Mapping[str, float] = field(default_factory=dict)
    mqtt: Broker | None = None
    home_assistant: HomeAssistant | None = None


def stores(dae: Dae) -> list[str]:
    """The stores that are always there and report a charge."""
    named = (name for name, role in dae.roles.items() if role == "storage" and f"{name}.soc" in dae.units)
    return [name for name in named if f"{name}.plugged" not in dae.profiles()]


def read_live(entry: Entry, dae: Dae, planner: Mapping[str, Any], folder: Path) -> Live:
    keys = entry.table([*_DURATIONS, "mode", "needs", "history", "stuck_after", "mqtt", "home_assistant"])
    found: dict[str, Any] = {key: keys[key].duration() for key in _DURATIONS if key in keys}
    step = planner.get("step", STEP)
    found.setdefault("every", step[min(step)] if isinstance(step, dict) else step)
    valid_for = found.get("valid_for", Live.valid_for)
    if 2 * found.get("correct_every", Live.correct_every) > valid_for:
        raise DataError(
            "live.valid_for must be at least twice live.correct_every, or set-points would lapse. Raise it."
        )
    if "mode" in keys:
        found["mode"] = keys["mode"].choice(MODES)
    if "mqtt" in keys:
        found["mqtt"] = _broker(keys["mqtt"], dae, folder, valid_for)
    if "home_assistant" in keys:
        own = keys["home_assistant"].table(["url", "read"], ["url"])
        with own["url"].blamed():
            found["home_assistant"] = HomeAssistant(
                Server(own["url"].text()).base, _sources(own.get("read"), dae, "entity")
            )
    if "stuck_after" in keys:
        found["stuck_after"] = {_name(dae, n, each): each.duration() for n, each in keys["stuck_after"].named().items()}
    linked = [name for link in ("mqtt", "home_assistant") if link in found for name in found[link].read]
    if len(set(linked)) < len(linked):
        raise DataError(f"live reads {max(linked, key=linked.count)} from two links. Keep one.")
    loads = [
        i.name
        for i in dae.inputs
        if i.name.endswith(".power") and dae.roles.get(i.name.removesuffix(".power")) == "load"
    ]
    found["needs"] = tuple(dict.fromkeys([*(f"{name}.soc" for name in stores(dae)), *linked]))
    found["history"] = tuple(name for name in loads if name not in planner.get("forecasters", {}))
    for key in ("needs", "history"):
        if key in keys:
            found[key] = tuple(
                _name(dae, each.text(), each, inputs_only=key == "history") for each in keys[key].items()
            )
    return Live(**found)


def _name(dae: Dae, name: str, entry: Entry, inputs_only: bool = False) -> str:
    unit_of(dae, name, entry.path, inputs_only=inputs_only)
    return name


def _broker(entry: Entry, dae: Dae, folder: Path, valid_for: float) -> Broker:
    known = ["host", "port", "tls", "ca_file", "username", "prefix", "discovery", "read", "write", "poll"]
    if isinstance(entry.value, dict) and "password" in entry.value:
        raise DataError(f"{entry.path} has a password. Remove it, and put it in OXIMAL_MQTT_PASSWORD.")
    keys = entry.table(known, ["host"])
    tls = keys["tls"].flag() if "tls" in keys else "ca_file" in keys
    port = keys["port"].whole() if "port" in keys else 8883 if tls else 1883
    if not 0 < port < 65536 or not keys["host"].text():
        raise DataError(f"{entry.path} needs a host, and a port from 1 to 65535. Correct them.")
    discovery = keys.get("discovery", Entry(False))
    return Broker(
        keys["host"].text(),
        port,
        tls,
        folder / keys["ca_file"].text() if "ca_file" in keys else None,
        keys["username"].text() if "username" in keys else None,
        _topic(keys["prefix"]) if "prefix" in keys else "oximal",
        "homeassistant" * discovery.value if isinstance(discovery.value, bool) else _topic(discovery),
        _sources(keys.get("read"), dae, "topic"),
        {n: _output(n, each, dae, valid_for) for n, each in keys["write"].named().items()} if "write" in keys else {},
        tuple(map(_poll, keys["poll"].tables())) if "poll" in keys else (),
    )


def _topic(entry: Entry) -> str:
    if not re.fullmatch(r"[^#+]{1,500}", entry.text()) or not entry.text().isprintable():
        raise entry.wrong("Give one whole topic, without + or #.")
    return entry.text()


def factor_of(text: str, unit: str) -> float | None:
    """What to multiply a value in the unit `text` by to have it in the SI `unit`; None if it is of another kind."""
    found = quantities.measure(text)
    return found.scale if found and found.suits(unit) else None


def _factor(entry: Entry, keys: Mapping[str, Entry], unit: str) -> float:
    if "unit" not in keys and unit:
        raise DataError(f'{entry.path} lacks \'unit\'. Say in which unit the device has it, such as "kW" or "%".')
    if (factor := factor_of(keys["unit"].text(), unit) if "unit" in keys else 1.0) is None:
        raise keys["unit"].wrong(f"Give a unit of {quantities.kind(unit)}.")
    return factor


def _sign(keys: Mapping[str, Entry]) -> float:
    if "sign" in keys and keys["sign"].value not in (1, -1):
        raise keys["sign"].wrong("Give 1, or -1 if the device counts the other way.")
    return float(keys["sign"].value) if "sign" in keys else 1.0


def _sources(entry: Entry | None, dae: Dae, address: str) -> dict[str, tuple[Source, ...]]:
    def source(name: str, each: Entry) -> Source:
        keys = each.table([address, "unit", "sign", *["path"] * (address == "topic")], [address])
        unit, stated = unit_of(dae, name, each.path), address == "entity" and "unit" not in keys
        path = tuple(keys["path"].text().split(".")) if "path" in keys else ()
        return Source(_topic(keys[address]), path, None if stated else _factor(each, keys, unit), _sign(keys))

    found = {
        name: tuple(source(name, part) for part in each.tables())
        for name, each in (entry.named() if entry else {}).items()
    }
    if entry and not all(found.values()):
        raise entry.wrong("One of its lists is empty. Give each reading a source.")
    return found


def _output(name: str, entry: Entry, dae: Dae, valid_for: float) -> Output:
    if name not in dae.setpoints:
        raise DataError(f"{entry.path}: {name!r} is not a set-point. {suggest_quantity(name, dae.setpoints)}")
    keys, unit = (
        entry.table(["topic", "unit", "sign", "payload", "release", "every", "deadband"], ["topic"]),
        dae.units[name],
    )
    payload, release = '{"value": $value, "valid_until": "$valid_until"}', '{"value": null}'
    if "payload" in keys:
        if "release" not in keys:
            raise DataError(f"{entry.path} has its own payload, so it needs a release: what hands the device back.")
        payload = keys["payload"].text()
        template = string.Template(payload)
        if not template.is_valid() or set(template.get_identifiers()) - {"valid_until", "valid_for"} != {"value"}:
            raise keys["payload"].wrong("Put $value in it, and if you like $valid_until or $valid_for.")
    every = keys["every"].duration() if "every" in keys else min(5.0, valid_for / 2)
    if 2 * every > valid_for:
        raise keys["every"].wrong(
            "Its set-points would lapse between writes. Make live.valid_for twice as long as this."
        )
    deadband = keys["deadband"].quantity(unit) if "deadband" in keys else 20.0 * (unit == "W")
    factor = math.copysign(_factor(entry, keys, unit), _sign(keys))
    return Output(
        _topic(keys["topic"]),
        factor,
        payload,
        keys["release"].text() if "release" in keys else release,
        every,
        deadband,
    )


def _poll(entry: Entry) -> Poll:
    keys = entry.table(["topic", "payload", "every"], ["topic", "every"])
    return Poll(_topic(keys["topic"]), keys["payload"].text() if "payload" in keys else "", keys["every"].duration())
