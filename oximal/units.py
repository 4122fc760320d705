"""Multipliers to SI, and SI values as people read them."""

kW = 1e3
MW = 1e6
kWh = 3.6e6
MWh = 3.6e9
MJ = 1e6
minute = 60.0
hour = 3600.0

EVERYDAY = {"W": (kW, "kW"), "J": (kWh, "kWh"), "/J": (1 / kWh, "/kWh"), "fraction": (0.01, "%"), "s": (hour, "h")}
# For each SI unit, the units to show it in, largest first.
_READABLE = {
    "W": ((MW, "MW"), (kW, "kW"), (1.0, "W")),
    "W/s": ((MW, "MW/s"), (kW, "kW/s"), (1.0, "W/s")),
    "J": ((MWh, "MWh"), (kWh, "kWh"), (3600.0, "Wh"), (1.0, "J")),
    "V": ((1e3, "kV"), (1.0, "V")),
    "s": ((hour, "h"), (minute, "min"), (1.0, "s"), (1e-3, "ms")),
    "/J": ((1 / kWh, "/kWh"),),
    "fraction": ((0.01, "%"),),
}


def readable(size: float, unit: str) -> tuple[float, str]:
    """The divisor and unit in which values of about this size read best."""
    choices = _READABLE.get(unit, ((1.0, unit),))
    return next((c for c in choices if abs(size) >= 0.9995 * c[0]), choices[-1])


def show(value: float, unit: str) -> str:
    """An SI value as text, such as "1.5 kW" or "40%"."""
    divisor, label = readable(value, unit)
    return f"{value / divisor + 0.0:.4g}{'' if label in ('%', '') else ' '}{label}"
