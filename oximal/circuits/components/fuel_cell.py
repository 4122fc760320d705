"""A hydrogen fuel cell system."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np

from oximal.circuits.arguments import number
from oximal.circuits.components.ramps import limit_ramp
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.values import Curve
from oximal.errors import ModelError

HEATING_VALUE = 120e6  # J/kg, the lower one
# Hydrogen's heating value for each coulomb that it gives: 2.016 g/mol, and two electrons a molecule.
_THERMAL_VOLTAGE = HEATING_VALUE * 2.016e-3 / (2 * 96485.33)
# The duration of the sweep that `degradation_cost` is the price of.
_SWEEP = 60.0

# An assumed PEM cell, in A/cm² and V: open-circuit voltage less activation and ohmic losses.
_POLARIZATION = tuple((j / 50, 1.0 - 0.03 * float(np.log1p(j / 50 / 1e-3)) - 0.18 * j / 50) for j in range(51))


@dataclass(frozen=True, eq=False)
class FuelCell(Component):
    """A fuel cell system that delivers power_min ≤ power ≤ soh · power_max (W). After Kopka et al., eq. 3:

        cost a second = hydrogen_price · fuel + degradation_cost · power_max · 60 s · (power′ / power_max)²

    `fuel` (kg/s) is the least-squares parabola in `power` through the polarization curve V(j), along which

        power ∝ soh · V(j) · j − auxiliary · V(j_rated) · j_rated,    fuel ∝ j

    Args:
        power_max: the net rating when new.
        soh: state of health, the share of its new voltage that the stack has left. The auxiliaries shrink with it.
        hydrogen_price: money a kilogram.
        degradation_cost: money for each watt of `power_max`, for one even sweep over that range in a minute.
        ramp, initial_power: the greatest slope of `power` (W/s), and the value it starts from; free if not given.
        polarization: (current density in any unit, cell volts) pairs of the new stack, up to its rated current.
        auxiliary: what pumps and blowers take at any load, as a share of the stack's gross rating.

    Gives `power`, `power_max` (what is left of it), `fuel` and `fuel_power` (W of lower heating value).
    """

    bus: str
    power_max: float
    _: KW_ONLY
    soh: float = 1.0
    hydrogen_price: float = 8.0
    degradation_cost: float = 5e-6
    power_min: float = 0.0
    ramp: float | None = None
    initial_power: float | None = None
    polarization: Sequence[tuple[float, float]] = field(default=_POLARIZATION, repr=False)
    auxiliary: float = 0.03
    role = "source"

    def declare(self, m: Model) -> None:
        rating = number(f"{self.name}.power_max", self.power_max, above=0)
        soh = number(f"{self.name}.soh", self.soh, above=0, most=1)
        most = soh * rating
        least = number(f"{self.name}.power_min", self.power_min, least=0, most=most)
        if self.initial_power is not None:
            number(f"{self.name}.initial_power", self.initial_power, least=0, most=most)
        price = number(f"{self.name}.hydrogen_price", self.hydrogen_price, least=0)
        wear = number(f"{self.name}.degradation_cost", self.degradation_cost, least=0)

        scale = m.typical(most)
        power = m.control("power", unit="W", scale=scale, min=0, holds=1, continuous=True, initial=self.initial_power)
        m.limit("power_min", power, min=least or None, unit="W")
        m.limit("power_max", power, max=m.rating("power_max", most), unit="W")
        limit_ramp(m, power, self.ramp)
        m.inject(self.bus, power)
        m.setpoint("power", rest=0.0)

        burnt = m.output("fuel_power", rating * self._consumption()(power / most), "W")
        m.cost("fuel", price * m.output("fuel", burnt / HEATING_VALUE, "kg/s"))
        m.cost("degradation", wear * rating * _SWEEP * (m.slope(power) / rating) ** 2)

    def _consumption(self) -> Curve:
        """Chemical power as a share of the new rating, against net power as a share of what is left of it."""
        try:
            current, voltage = np.array(sorted(map(tuple, self.polarization)), dtype=float).T
        except (TypeError, ValueError):
            current = voltage = np.empty(0)
        gross = current * voltage
        plausible = (current >= 0) & (voltage > 0) & (voltage < _THERMAL_VOLTAGE) & np.isfinite(gross)
        if len(gross) < 3 or not plausible.all() or (np.diff(gross) <= 0).any():
            raise ModelError(
                f"{self.name}.polarization needs at least three (current density, volts of one cell) pairs, with "
                f"voltages under {_THERMAL_VOLTAGE:.2f} V. End it at the rated current, while power still rises."
            )
        own = gross[-1] * number(f"{self.name}.auxiliary", self.auxiliary, least=0, most=0.5)
        net = gross[-1] - own
        # Even in power, so that the fit does not depend on where the pairs happen to lie.
        load = np.linspace(0, 1, 41)
        drawn = np.interp(own + load * net, np.r_[0, gross], np.r_[0, current])
        return Curve.fit(list(zip(load, _THERMAL_VOLTAGE * drawn / net, strict=True)))
