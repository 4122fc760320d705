"""Loads: fixed or sheddable, dispatchable, and flexible within a window. Their power is positive when consumed."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np

from oximal.circuits.arguments import given, number
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.model import Model
from oximal.errors import ModelError
from oximal.profiles.clock import Clock, Time
from oximal.profiles.profile import Profile, ProfileLike


@dataclass(frozen=True, eq=False)
class Load(Component):
    """A constant-power load: it draws `power` (W) whatever the voltage.

    With `shed_cost` (money a joule), a plan may shed up to the share `shed_max` of it.

    Gives `power` (what is served), `demand`, `unserved` (by a plant that falls short) and, if sheddable, `shed`.
    """

    bus: str
    power: ProfileLike
    _: KW_ONLY
    shed_cost: ProfileLike | None = None
    shed_max: float = 1.0
    role = "load"

    def declare(self, m: Model) -> None:
        if self.shed_cost is None:
            demand = wanted = m.input("power", self.power, "W")
        else:
            demand = m.input("power", self.power, "W", least=0)
            shed = m.control("shed", unit="W", min=0, holds=-1)
            share = number(f"{self.name}.shed_max", self.shed_max, least=0, most=1)
            m.limit("shed_max", shed, max=share * demand, unit="W", physical=True)
            m.cost("shedding", m.input("shed_cost", self.shed_cost, "/J", "price", least=0) * shed)
            m.prefer("serve", 10 * shed / m.typical_power)
            m.setpoint("shed", rest=0.0)
            wanted = demand - shed
        m.output("demand", demand, "W")
        m.inject(self.bus, -m.output("power", wanted - m.unserved(wanted), "W"))


@dataclass(frozen=True, eq=False)
class DispatchableLoad(Component):
    """A load whose power d ≥ 0 (W) the plan chooses, near a `demand` D. Young et al., eq. 13:

        shifted′ = d − D,    shifted(0) = 0

    The objectives `MatchShape` and `MatchEnergy` keep it near its demand; `Final("name.shifted", 0)` keeps its
    energy exactly. Without any of them it is free to draw nothing.

    Gives `power`, `demand` and `shifted` (J served beyond the demand so far).
    """

    bus: str
    demand: ProfileLike
    power_min: ProfileLike | None = None
    power_max: ProfileLike | None = None
    role = "load"

    def declare(self, m: Model) -> None:
        demand = m.input("demand", self.demand, "W", least=0)
        power = m.control("power", unit="W", min=0, holds=-1)
        m.limit("power_min", power, min=m.rating("power_min", self.power_min), unit="W")
        m.limit("power_max", power, max=m.rating("power_max", self.power_max), unit="W")
        m.setpoint("power", rest=demand)
        shifted = m.state("shifted", unit="J", initial=0.0, scale=3600 * m.typical_power)
        m.equation(shifted, m.slope(shifted), power - demand, "W")
        m.inject(self.bus, -power)


@dataclass(frozen=True, eq=False)
class FlexibleLoad(Component):
    """A load that needs `energy` (J) between `start` and `end`, at no more than `power_max` (W), such as a car:

        delivered′ = power,    delivered(end) = energy

    A horizon that stops before `end` delivers enough that the rest still fits.

    Gives `power` and `delivered` (J so far, from the initial value of that name).
    """

    bus: str
    energy: float
    power_max: float
    start: Time
    end: Time
    _: KW_ONLY
    delivered: float = 0.0
    role = "load"
    progress = ("delivered",)

    def declare(self, m: Model) -> None:
        energy = number(f"{self.name}.energy", self.energy, above=0)
        most = number(f"{self.name}.power_max", self.power_max if given(self.power_max) else None, above=0)
        so_far = number(f"{self.name}.delivered", self.delivered, least=0, most=energy)
        clock = Clock.starting(self.start)
        first, last = clock.second(self.start), clock.second(self.end)
        if last <= first:
            raise ModelError(f"{self.name} ends at {self.end}, which is not after its start, {self.start}.")
        window = Profile(np.array([first - 1, first, last, last + 1]), np.array([[0.0], [most], [0.0]]), clock, True)
        due = Profile(np.array([last - energy / most, last]), np.array([[0.0, energy]]), clock, True)
        pending = Profile(np.array([last - 1, last, last + 1]), np.array([[1.0], [0.0]]), clock, True)

        power = m.control("power", unit="W", scale=m.typical(most), min=0, holds=-1)
        m.limit("power_max", power, max=m.rating("power_max", window), unit="W")
        m.setpoint("power", rest=most)
        delivered = m.state("delivered", unit="J", initial=so_far, scale=energy)
        m.equation(delivered, m.slope(delivered), power, "W")
        m.limit("full", delivered, max=energy, unit="J", physical=True, named=False)
        owed = m.input("due", due, "J", "end") * m.input("pending", pending, kind="start")
        m.limit("energy", delivered, min=owed, unit="J", when="end")
        m.inject(self.bus, -power)
