"""An electric vehicle that comes and goes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np

from oximal.circuits.arguments import given, number
from oximal.circuits.components.least_power import finishing_nodes, least_power, off_or_at_least
from oximal.circuits.components.windows import open_stretches
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.symbolic import Expr
from oximal.errors import ModelError
from oximal.profiles.calendar import falls
from oximal.profiles.profile import Profile, ProfileLike, as_profile
from oximal.profiles.sampling import value_at


@dataclass(frozen=True, eq=False)
class Vehicle(Component):
    """A battery of `capacity` joules that is on the bus only while `plugged` is 1:

        energy′ = η · charge − discharge / η − (1 − plugged) · driving

    `power` = discharge − charge (W) is positive when delivered, as for storage.

    Args:
        charge_max, charge_min: it charges at no more than the first (W), and at no less than the second or not at all.
        driving: the watts that it uses while away.
        departure_soc: the least charge whenever it leaves, which is when `plugged` falls.
        discharge_max: the watts that it may give back; by default none.

    The other arguments are those of `Storage`, but `energy_value` takes no curve.
    Gives `soc`, `energy`, `power` and `loss`.
    """

    bus: str
    capacity: float
    charge_max: float
    _: KW_ONLY
    soc: float = 0.5
    plugged: ProfileLike = 1.0
    driving: ProfileLike = 0.0
    departure_soc: ProfileLike = 0.0
    charge_min: float | None = None
    discharge_max: float | None = None
    efficiency: float = 1.0
    soc_min: ProfileLike = 0.0
    soc_max: ProfileLike = 1.0
    wear_cost: float = 0.0
    energy_value: ProfileLike | None = None
    role = "storage"

    def declare(self, m: Model) -> None:
        most = number(f"{self.name}.charge_max", self.charge_max, above=0)
        back = number(f"{self.name}.discharge_max", self.discharge_max or 0.0, least=0)
        efficiency = number(f"{self.name}.efficiency", self.efficiency, above=0, most=1)
        wear = number(f"{self.name}.wear_cost", self.wear_cost, least=0)
        plugged = m.input("plugged", self._plugged(), kind="limit", least=0, most=1)
        energy = self._energy(m)

        charge, discharge = m.control("charge", unit="W", scale=m.typical(most), min=0, holds=-1), 0.0
        m.limit("charge_max", charge, max=most * plugged, unit="W")
        m.prefer("rest", 2 * charge / m.typical_power)
        if back:
            discharge = m.control("discharge", unit="W", scale=m.typical(back), min=0, holds=-1)
            m.limit("discharge_max", discharge, max=back * plugged, unit="W")
            m.exclusive(charge, discharge)
            m.prefer("rest", 2 * (charge + discharge) / m.typical_power)
            m.cost("wear", wear * discharge)
        if least := least_power(f"{self.name}.charge_min", self.charge_min, most):
            on = off_or_at_least(m, "charging", "charge_min", charge, least, most)
            m.limit("plugged in", on, max=plugged, physical=True, named=False)
            m.nodes(self._finishing)
        driving = (1 - plugged) * m.input("driving", self.driving, "W", least=0)
        m.equation(energy, m.slope(energy), efficiency * charge - discharge / efficiency - driving, "W")
        m.output("loss", (1 - efficiency) * charge + (1 / efficiency - 1) * discharge, "W")
        m.inject(self.bus, m.output("power", discharge - charge, "W"))
        m.setpoint("power", rest=-most)

    def _plugged(self) -> Profile:
        plugged = as_profile(
            float(self.plugged) if isinstance(self.plugged, bool) else self.plugged, f"{self.name}.plugged"
        )
        if plugged.degree or not np.isin(np.nan_to_num(plugged.values), (0, 1)).all():
            raise ModelError(
                f"{self.name}.plugged must be 0 or 1 at all times. Give steps, such as a Series of 0 and 1."
            )
        return plugged

    def _energy(self, m: Model) -> Expr:
        capacity = number(f"{self.name}.capacity", self.capacity, above=0)
        soc = number(f"{self.name}.soc", self.soc, least=0, most=1)
        energy = m.state("energy", unit="J", scale=capacity, initial=soc * capacity)
        level = m.output("soc", energy / capacity, "fraction")
        low, high, wanted = (
            m.input(name, getattr(self, name), "fraction", "limit", least=0, most=1)
            for name in ("soc_min", "soc_max", "departure_soc")
        )
        ceiling = as_profile(self.soc_max).max()
        if as_profile(self.departure_soc).max() > ceiling:
            raise ModelError(f"{self.name}.departure_soc is above its soc_max of {ceiling:g}. Change one of them.")
        if not as_profile(self.soc_min).min() <= soc <= ceiling:
            raise ModelError(
                f"{self.name}.soc is {soc:g}, beyond its limits. Change one of them; to recover from a measured "
                "charge outside its limits, give it to Planner.replan."
            )
        m.limit("soc_min", level, min=low, unit="fraction")
        m.limit("soc_max", level, max=high, unit="fraction")
        m.limit("charge range", level, min=0, max=1, unit="fraction", physical=True, named=False)
        departures = m.instants("departures", falling="plugged")
        m.limit("departure_soc", level, min=wanted, unit="fraction", when="at", gate=departures)
        if given(self.energy_value):
            m.worth("energy", m.input("energy_value", self.energy_value, "/J", "end") * energy)
        return energy

    def _finishing(self, nodes: np.ndarray, inputs: Mapping[str, Profile], initial: Mapping[str, float]) -> np.ndarray:
        """So that the least power does not overfill it on the way to its next departure."""
        plugged = inputs[f"{self.name}.plugged"]
        stays = open_stretches(nodes, plugged, np.empty(0))
        if not stays or stays[0][0] > nodes[0] or not np.isclose(falls(plugged), stays[0][-1], rtol=0, atol=1e-6).any():
            return np.empty(0)
        need, room = (
            (value_at(inputs[f"{self.name}.{level}"], stays[0][-1]) * self.capacity - initial[f"{self.name}.energy"])
            / self.efficiency
            for level in ("departure_soc", "soc_max")
        )
        if need < 1e-6 * self.capacity:
            return np.empty(0)
        return finishing_nodes(stays[0], need / self.charge_max, room / (self.charge_min or 1.0))
