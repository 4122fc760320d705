"""The SI unit of each argument of the built-in components."""

from __future__ import annotations

from collections.abc import Iterable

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


def unit_of(cls: type, field: str, given: Iterable[str] = ()) -> str | None:
    """The SI unit of a field, in a table that has the `given` keys."""
    if field == "available" and "rating" in given:
        return "fraction"
    keys = [*(f"{base.__name__}.{field}" for base in cls.__mro__), field]
    return next((UNITS[key] for key in keys if key in UNITS), None)
