"""Loads: fixed or sheddable, dispatchable, and flexible within a window. Their power is positive when consumed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np

from oximal.circuits.arguments import given, number
from oximal.circuits.components.least_power import finishing_nodes, least_power, off_or_at_least
from oximal.circuits.components.windows import Window, open_stretches, renewed_by
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.symbolic import Expr
from oximal.profiles.calendar import falls
from oximal.profiles.clock import Clock, Duration, Time
from oximal.profiles.profile import Profile, ProfileLike

# A load with a least power cannot stop at just any energy, so it may pass its need by this share.
_ROOM = 5e-7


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

    Args:
        power_min: it is off, or draws at least this (W).
        repeat: window and need are renewed after each such duration. Whole days follow the wall clock.

    Gives `power`, `delivered` (J so far, from the initial value of that name), and with a `power_min` `on`.
    """

    bus: str
    energy: float
    power_max: float
    start: Time
    end: Time
    _: KW_ONLY
    delivered: float = 0.0
    power_min: float | None = None
    repeat: Duration = None
    role = "load"
    progress = ("delivered",)

    def declare(self, m: Model) -> None:
        energy = number(f"{self.name}.energy", self.energy, least=0)
        most = number(f"{self.name}.power_max", self.power_max if given(self.power_max) else None, above=0)
        least = least_power(f"{self.name}.power_min", self.power_min, most)
        so_far = number(f"{self.name}.delivered", self.delivered, least=0, most=energy)
        window, scale = Window.of(self.name, self.start, self.end, self.repeat), energy or most * 3600

        power = m.control("power", unit="W", scale=m.typical(most), min=0, holds=-1)
        m.setpoint("power", rest=most)
        renewals = None if window.every is None else m.instants("renewals", falling=window.renewals)
        delivered = m.state("delivered", unit="J", initial=so_far, scale=scale, resets=renewals)
        m.equation(delivered, m.slope(delivered), power, "W")
        m.limit("full", delivered, max=energy * (1 + _ROOM * bool(least)), unit="J", physical=True, named=False)
        allowed = (self._once if window.every is None else self._repeating)(m, window, delivered, energy, most)
        m.limit("power_max", power, max=allowed, unit="W")
        if least:
            on = off_or_at_least(m, "on", "power_min", power, least, most)
            m.limit("in its window", on, max=allowed > 0, physical=True, named=False)
            m.lasts((allowed > 0) * (delivered < energy * (1 - _ROOM)) * (energy - delivered) / most, unless="power")
            m.nodes(partial(self._finishing, least))
        m.inject(self.bus, -power)

    def _once(self, m: Model, window: Window, delivered: Expr, energy: float, most: float) -> Expr:
        clock = Clock.starting(self.start)
        last = clock.second(self.end)
        allowed = m.rating("power_max", window.open(most)(clock, last, last))
        due = Profile(np.array([last - (energy / most or 1), last]), np.array([[0.0, energy]]), clock, True)
        pending = Profile(np.array([last - 1, last, last + 1]), np.array([[1.0], [0.0]]), clock, True)
        owed = m.input("due", due, "J", "end") * m.input("pending", pending, kind="start")
        m.limit("energy", delivered, min=owed, unit="J", when="end")
        return allowed

    def _repeating(self, m: Model, window: Window, delivered: Expr, energy: float, most: float) -> Expr:
        closings = m.instants("closings", falling=window.closings)
        m.limit("energy", delivered, min=energy, unit="J", when="before", gate=closings)
        m.limit("energy", delivered, min=m.timetable("due", window.due(energy, most), "J", "end"), unit="J", when="end")
        return m.timetable("power_max", window.open(most), "W")

    def _finishing(
        self, least: float, nodes: np.ndarray, inputs: Mapping[str, Profile], initial: Mapping[str, float]
    ) -> np.ndarray:
        window, found = inputs[f"{self.name}.power_max"], [np.empty(0)]
        closings = falls(inputs.get(f"{self.name}.closings", window))
        renewals = falls(inputs.get(f"{self.name}.renewals", Profile.constant(0)))
        for own in open_stretches(nodes, window, closings):
            renewed = renewed_by(own, nodes[0], renewals)
            left = self.energy - (0.0 if renewed else initial.get(f"{self.name}.delivered", 0.0))
            if left > _ROOM * self.energy:
                found.append(finishing_nodes(own, left / self.power_max, left / least))
        return np.concatenate(found)
