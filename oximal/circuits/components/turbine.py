"""A gas turbine generator set."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from oximal.circuits.arguments import given, number
from oximal.circuits.components.generator import Generator
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.values import Curve, Size
from oximal.errors import ModelError
from oximal.profiles.profile import as_profile


@dataclass(frozen=True, eq=False)
class GasTurbine(Generator):
    """A switchable `Generator` that burns fuel by a part-load curve. With x = power / its greatest `power_max`:

        fuel_power = on · part_load(x) / part_load(1) · power_max / efficiency,    fuel = fuel_power / heating_value

    Args:
        efficiency: electric power over the fuel's chemical power, at full load.
        part_load: a `Curve` of fuel flow against x, in any unit. The default, an assumption, idles on 40% of the fuel.
        heating_value: J/kg, the lower one; by default diesel oil's.
        fuel_price: money a kilogram. Any `cost` comes on top of it.

    Gives `power`, `on`, `fuel` (kg/s) and `fuel_power` (W).
    """

    _: KW_ONLY
    switchable: bool = True
    efficiency: float = 0.16
    part_load: Curve = Curve(0.4, 0.35, 0.25)
    heating_value: float = 42.7e6
    fuel_price: float = 1.0

    def declare(self, m: Model) -> None:
        if not given(self.power_max) or isinstance(self.power_max, Size):
            raise ModelError(f"{self.name} needs a power_max that is a number or a profile, to scale its fuel curve.")
        rating = number(f"{self.name}.power_max", as_profile(self.power_max, self.name).max(), above=0)
        efficiency = number(f"{self.name}.efficiency", self.efficiency, above=0, most=1)
        curve, load = self.part_load, np.linspace(0, 1, 101)
        if not isinstance(curve, Curve) or curve(1.0) <= 0 or (curve(load) < efficiency * load * curve(1.0)).any():
            raise ModelError(
                f"{self.name}.part_load must be an ox.Curve of fuel flow against the share of full load, "
                "with no more power out than in. Make one with ox.Curve.fit([(0.25, ...), (0.5, ...), (1, ...)])."
            )
        super().declare(m)
        on = m.quantity(f"{self.name}.on") if self._may_be_off else 1.0
        share = (curve(m.quantity(f"{self.name}.power") / rating) - (1 - on) * curve(0.0)) / curve(1.0)
        burnt = m.output("fuel_power", share * rating / efficiency, "W")
        fuel = m.output("fuel", burnt / number(f"{self.name}.heating_value", self.heating_value, above=0), "kg/s")
        m.cost("burnt", number(f"{self.name}.fuel_price", self.fuel_price, least=0) * fuel)
