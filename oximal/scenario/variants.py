"""The text of --vary and --purchase, as the arguments of `savings`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from oximal.circuits.field_units import unit_of
from oximal.errors import DataError, suggest
from oximal.scenario import fields, quantities
from oximal.scenario.document import Entry
from oximal.scenario.scenario import Scenario


def _unit(scenario: Scenario, name: str) -> str | None:
    """The SI unit of a component's argument; None for one that is true or false."""
    device, _, key = name.rpartition(".")
    cls = type(scenario.grid[device])
    known = fields.fields_of(cls)
    if key not in known:
        raise DataError(f"--vary {name}: {device} has no {key!r}. {suggest(key, known)}")
    takes, unit = fields.accepts(known[key]), unit_of(cls, key)
    if unit is None and "Duration" in takes:
        return "s"
    if "Sequence" in takes or (unit is None and "bool" not in takes):
        raise DataError(f"--vary {name}: that is not one number. Vary it from Python, with ox.savings.")
    return unit


def read_varied(scenario: Scenario, texts: Sequence[str]) -> dict[str, list[Any]]:
    """Texts such as "battery.capacity=0,5kWh,10kWh", as values in SI."""
    vary: dict[str, list[Any]] = {}
    for text in texts:
        name, _, values = (part.strip() for part in text.rpartition("="))
        if "." not in name or not values:
            raise DataError(f"--vary {text} is not understood. Write it as in battery.capacity=0,5kWh,10kWh.")
        if name in vary:
            raise DataError(f"--vary gives {name} twice. List all its values in one.")
        unit, words = _unit(scenario, name), [value.strip() for value in values.split(",")]
        entries = [Entry({"true": True, "false": False}.get(word.lower(), word), f"--vary {name}") for word in words]
        vary[name] = [entry.flag() if unit is None else entry.quantity(unit) for entry in entries]
    return vary


def read_purchase(scenario: Scenario, vary: Mapping[str, Any], text: str) -> float | list[float]:
    """A price for each unit of the first varied value, such as "400/kWh", or one for each variant."""
    if "/" in text:
        return Entry(text, "--purchase").quantity(f"/{_unit(scenario, next(iter(vary)))}")
    return [quantities.to_si(price.strip(), "money", "--purchase") for price in text.split(",")]
