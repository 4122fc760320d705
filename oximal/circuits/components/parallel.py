"""The parallel component: a bus."""

from __future__ import annotations

from dataclasses import dataclass

from oximal.circuits.arguments import given, number
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.declaring import Bus, open_bus
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.symbolic import Expr
from oximal.errors import ModelError
from oximal.profiles.clock import is_number
from oximal.profiles.profile import ProfileLike


@dataclass(frozen=True, eq=False)
class Parallel(Component):
    """A bus with an optional shunt resistance (Ω) and capacitance (F). Young et al., eqs. 8-9, times v:

        Σ power delivered to the bus = v² / R + C v v′

    It is held at `voltage` (V) unless `voltage_min` or `voltage_max` gives it a band; then `voltage` is the
    initial value, or without capacitance a first guess.

    Gives `voltage`, `loss` (W in the shunt) and `price`, the objective's increase for a joule drawn here.
    """

    voltage: float
    resistance: float | None = None
    capacitance: float = 0.0
    voltage_min: ProfileLike | None = None
    voltage_max: ProfileLike | None = None
    role = "bus"

    def declare(self, m: Model) -> None:
        nominal = number(f"{self.name}.voltage", self.voltage, above=0)
        capacitance = number(f"{self.name}.capacitance", self.capacitance or 0.0, least=0)
        free = self.voltage_min is not None or self.voltage_max is not None
        v = self._free_voltage(m, nominal, capacitance) if free else m.output("voltage", nominal, "V")
        loss = 0.0
        if given(self.resistance):
            resistance = number(f"{self.name}.resistance", self.resistance, above=0)
            loss = v * v / resistance
            m.typical(nominal**2 / resistance)
        m.output("loss", loss, "W")
        charging = capacitance * v * m.slope(v) if free and capacitance else 0.0
        open_bus(m, Bus(v if free else nominal, nominal, free), loss + charging)

    def _free_voltage(self, m: Model, nominal: float, capacitance: float) -> Expr:
        if capacitance:
            for limit, sign in ((self.voltage_min, -1), (self.voltage_max, 1)):
                if is_number(limit) and sign * (nominal - limit) > 0:  # type: ignore[operator]
                    raise ModelError(
                        f"{self.name} starts at {nominal:g} V, beyond its limit of {limit:g} V. Widen the band."
                    )
            settles = capacitance * nominal**2 / m.typical_power
            v = m.state("voltage", unit="V", initial=nominal, scale=nominal, settles=settles, min=0)
        else:
            v = m.algebraic("voltage", unit="V", guess=nominal, scale=nominal, min=0)
        for name, side in (("voltage_min", "min"), ("voltage_max", "max")):
            if given(value := getattr(self, name)):
                m.limit(name, v, unit="V", **{side: m.input(name, value, "V", "limit", least=0)})
        m.setpoint("voltage", rest=nominal)
        m.prefer("nominal", (10 * (v / nominal - 1)) ** 2)
        return v
