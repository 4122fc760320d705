"""A water tank or a building, heated or cooled by electricity."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from oximal.circuits.arguments import given, number
from oximal.circuits.components.least_power import least_power, off_or_at_least
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.model import Model
from oximal.errors import ModelError
from oximal.profiles.clock import Duration, is_number
from oximal.profiles.profile import ProfileLike

_ABSOLUTE_ZERO = -273.15
# Kelvins by which such a store's temperature typically differs from others.
_TYPICAL = 20.0


@dataclass(frozen=True, eq=False)
class HeatStore(Component):
    """A store of heat at one temperature T (°C), from the initial `temperature`:

        heat_capacity · T′ = cop · power − conductance · (T − ambient) − drawn

    `power` (W) is what it consumes, up to `power_max`. A negative `cop` cools.

    Args:
        heat_capacity, conductance: in J/K and W/K.
        drawn: the heat that is taken out (W), as with hot water.
        power_min: it is off, or draws at least this. `min_up` and `min_down` are then its least durations on and off.

    Gives `power`, `temperature`, and with a `power_min` `on`.
    """

    bus: str
    power_max: float
    heat_capacity: float
    temperature: float
    _: KW_ONLY
    temperature_min: ProfileLike | None = None
    temperature_max: ProfileLike | None = None
    conductance: float = 0.0
    ambient: ProfileLike = 20.0
    drawn: ProfileLike = 0.0
    cop: ProfileLike = 1.0
    power_min: float | None = None
    min_up: Duration = 0.0
    min_down: Duration = 0.0
    role = "load"

    def declare(self, m: Model) -> None:
        most = number(f"{self.name}.power_max", self.power_max, above=0)
        capacity = number(f"{self.name}.heat_capacity", self.heat_capacity, above=0)
        conductance = number(f"{self.name}.conductance", self.conductance, least=0)
        first = number(f"{self.name}.temperature", self.temperature, above=_ABSOLUTE_ZERO)
        power = m.control("power", unit="W", scale=m.typical(most), min=0, holds=-1)
        m.limit("power_max", power, max=most, unit="W")
        if least := least_power(f"{self.name}.power_min", self.power_min, most):
            off_or_at_least(m, "on", "power_min", power, least, most, min_on=self.min_up, min_off=self.min_down)
            m.setpoint("on")
        elif self.min_up or self.min_down:
            raise ModelError(
                f"{self.name} has a least time on or off, but without a power_min it is never off. Give one."
            )

        temperature = m.state("temperature", unit="°C", initial=first, scale=max(abs(first), _TYPICAL))
        for name, side, sign in (("temperature_min", "min", -1), ("temperature_max", "max", 1)):
            if given(value := getattr(self, name)):
                if is_number(value) and sign * (first - value) > 0:
                    raise ModelError(
                        f"{self.name}.temperature is {first:g} °C, beyond {name} = {value:g}. Change one of them; to "
                        "recover from a measured temperature outside its limits, give it to Planner.replan."
                    )
                m.limit(
                    name, temperature, unit="°C", **{side: m.input(name, value, "°C", "limit", least=_ABSOLUTE_ZERO)}
                )
        lost = conductance * (temperature - m.input("ambient", self.ambient, "°C", least=_ABSOLUTE_ZERO))
        heat = m.input("cop", self.cop, kind="price") * power - lost - m.input("drawn", self.drawn, "W")
        m.equation(temperature, capacity * m.slope(temperature), heat, "W")
        m.setpoint("power", rest=0.0)
        m.prefer("rest", power / m.typical_power)
        m.inject(self.bus, -power)
