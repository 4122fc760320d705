"""The classes that a scenario can name, and the unit of each of their fields.

Keys, defaults and the kinds of value that a field takes all come from the class. A new class needs only the units
of its numbers here, and a test says which are missing.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Callable, Iterable, Iterator

import oximal

# By SI unit, the fields in it: "field" for every class, or "Class.field" for one. A leading "/" means money per,
# and a comma parts the columns of a list of rows.
_FIELDS = {
    "W": "power power_min power_max initial_power charge_max discharge_max import_max export_max available demand "
    "rating peak_paid charge_min reverse_max driving drawn",
    "J": "capacity energy delivered billed",
    "V": "voltage voltage_min voltage_max source open_circuit_voltage",
    "A": "current current_min current_max initial_current",
    "Ω": "resistance",
    "H": "inductance",
    "F": "capacitance",
    "W/s": "ramp",
    "A/V": "droop",
    "rad/s": "bandwidth ki",
    "s": "life",
    "K": "temperature rise halving",
    "°C": "HeatStore.temperature temperature_min temperature_max ambient",
    "J/K": "heat_capacity",
    "W/K": "conductance",
    "/s": "standing_charge",
    "s, W": "stages",
    "J, /J": "tiers",
    "J/mol": "activation_energy rate_energy",
    "J/kg": "heating_value",
    "Ah": "cell_capacity",
    "/J": "buy sell cost wear_cost shed_cost energy_value",
    "/W": "demand_charge degradation_cost",
    "/kg": "hydrogen_price fuel_price",
    "money": "start_cost",
    "fraction": "soc soc_min soc_max efficiency charge_efficiency discharge_efficiency shed_max share cycle_fade "
    "end_of_life soh auxiliary departure_soc",
    "fraction/s": "self_discharge",
    "fraction, W": "taper",
    ", V": "polarization",
    "": "kp factor exponent depth_exponent charge_stress cop plugged demand_window",
}
UNITS = {name: unit for unit, names in _FIELDS.items() for name in names.split()}
# The units of a curve's argument and value.
CURVES = {"cost": ("W", "/s"), "energy_value": ("fraction", "/J"), "part_load": ("fraction", ""), "loss": ("W", "W")}
# These are in the unit of the quantity beside them.
LIKE_QUANTITY = ("value", "min", "max", "target")
_PUBLIC: list[str] = vars(oximal)["__all__"]
FORECASTERS = ("Yesterday", "Trend", "Blend", "Noisy")


def unit_of(cls: type, field: str, given: Iterable[str] = ()) -> str | None:
    """The SI unit of a field, in a table that has the `given` keys."""
    if field == "available" and "rating" in given:
        return "fraction"
    keys = [*(f"{base.__name__}.{field}" for base in cls.__mro__), field]
    return next((UNITS[key] for key in keys if key in UNITS), None)


def fields_of(cls: type) -> dict[str, dataclasses.Field]:
    return {field.name: field for field in dataclasses.fields(cls) if field.init}


def is_needed(field: dataclasses.Field) -> bool:
    return field.default is dataclasses.MISSING and field.default_factory is dataclasses.MISSING


def accepts(field: dataclasses.Field) -> set[str]:
    """The names in a field's annotation, such as {"float", "Size", "None"}."""
    return set(re.findall(r"\w+", str(field.type)))


def public_class(name: str) -> type | None:
    """The public dataclass of this name. Nothing else can be made from a file."""
    found = getattr(oximal, name) if name in _PUBLIC and name[0].isupper() else None
    return found if isinstance(found, type) and dataclasses.is_dataclass(found) else None


def public_classes(wanted: Callable[[type], bool]) -> Iterator[type]:
    return (cls for name in _PUBLIC if (cls := public_class(name)) and wanted(cls))


def under(base: type) -> Callable[[type], bool]:
    """A test for the classes that derive from `base`."""
    return lambda cls: issubclass(cls, base) and cls is not base
