"""Energy storage on a bus or in series with a branch."""

from __future__ import annotations

from collections.abc import Sequence, Sized
from dataclasses import KW_ONLY, dataclass

import casadi as ca

from oximal.circuits.arguments import given, number
from oximal.circuits.components.least_power import least_power, off_or_at_least
from oximal.circuits.components.ramps import limit_ramp, ramp_details
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.symbolic import Expr, share_of
from oximal.circuits.dae.values import Curve, Size
from oximal.errors import ModelError
from oximal.profiles.clock import is_number
from oximal.profiles.profile import ProfileLike, as_profile


@dataclass(frozen=True, eq=False)
class Storage(Component):
    """A battery or other store, on a `bus` or in series with a `branch`. Young et al., eqs. 4-6 and 10-12:

        w′ = η_charge · charge − discharge / η_discharge − self_discharge · w − R · (power / V)²

    `power` = discharge − charge (W) is positive when delivered. It never charges and discharges at once.

    Args:
        capacity: joules, or a `Size`.
        soc: the initial state of charge, w / capacity; None leaves it free.
        soc_min, soc_max: limits on it. A `soc_min` that varies in time is a reserve.
        power_max: W at the terminals, either way, or a `Size`. `charge_max` and `discharge_max` limit one way.
        ramp, initial_power: the greatest slope of `power` (W/s), and the value it starts from.
        efficiency: one way. `charge_efficiency` and `discharge_efficiency` take its place.
        wear_cost: money for each joule discharged at the terminals.
        self_discharge: the share of the stored energy lost each second.
        taper: (soc, watts) pairs: above that charge, it charges at no more than that power.
        grid_charging: False forbids charging while any grid tie imports.
        grid_discharging: False forbids discharging while any grid tie exports.
        charge_min: it charges at no less than this (W), or not at all.
        resistance, open_circuit_voltage: R (Ω) and V (V), which is by default the bus's nominal voltage.
        energy_value: money for each joule left at the end, credited by `Cost()`. A `Curve` gives the value λ(soc)
            of one more joule, so that the store is worth capacity · ∫λ dsoc. One that falls steers the charge.

    Gives `energy`, `soc`, `capacity`, `power`, `loss`, and `current` on a bus or `voltage` on a branch.
    """

    bus: str | None = None
    branch: str | None = None
    capacity: float | Size | None = None
    soc: float | None = 0.5
    soc_min: ProfileLike = 0.0
    soc_max: ProfileLike = 1.0
    power_max: ProfileLike | Size | None = None
    ramp: float | None = None
    initial_power: float | None = None
    efficiency: float = 1.0
    wear_cost: float = 0.0
    _: KW_ONLY
    charge_max: ProfileLike | None = None
    discharge_max: ProfileLike | None = None
    charge_efficiency: float | None = None
    discharge_efficiency: float | None = None
    self_discharge: float = 0.0
    taper: Sequence[tuple[float, float]] = ()
    grid_charging: bool = True
    grid_discharging: bool = True
    charge_min: float | None = None
    resistance: float = 0.0
    open_circuit_voltage: float | None = None
    energy_value: ProfileLike | Curve | None = None
    role = "storage"

    def declare(self, m: Model) -> None:
        if (self.bus is None) == (self.branch is None):
            raise ModelError(f"{self.name} needs either bus=... or branch=..., and not both.")
        w, capacity = self._energy(m)
        into, out = (self._efficiency(n) for n in ("charge_efficiency", "discharge_efficiency"))
        wear = number(f"{self.name}.wear_cost", self.wear_cost, least=0)
        leak = number(f"{self.name}.self_discharge", self.self_discharge, least=0)
        scale = m.typical(self.power_max if given(self.power_max) else self.discharge_max)
        ramped = ramp_details(self.name, self.ramp, self.initial_power)
        if not isinstance(self.taper, Sized):
            raise ModelError(f"{self.name}.taper is {self.taper!r}. Give a list of pairs, like [(0.9, 2500)].")
        split = into < 1 or out < 1 or wear > 0 or len(self.taper) > 0 or bool(self.charge_min)
        split = split or not (self.grid_charging and self.grid_discharging)

        power: Expr = m.control("power", unit="W", scale=scale, holds=3, **ramped) if ramped or not split else None
        limit_ramp(m, power, self.ramp)
        if split:
            charge, discharge = (m.control(n, unit="W", scale=scale, min=0, holds=3) for n in ("charge", "discharge"))
            if power is None:
                power = m.output("power", discharge - charge, "W")
            else:
                m.equation(discharge, discharge - charge, power, "W")
            self._directions(m, charge, discharge, w, capacity)
            m.cost("wear", wear * discharge)
            drain = discharge / out - into * charge + leak * w
        else:
            charge, discharge, drain = -power, power, power + leak * w
        if resistance := number(f"{self.name}.resistance", self.resistance, least=0):
            drain += resistance * (power / self._voltage(m)) ** 2
        m.equation(w, m.slope(w), -drain, "W")
        m.output("loss", drain - power if split or leak or resistance else 0.0, "W")
        m.setpoint("power", rest=0.0)

        rating = m.rating("power_max", self.power_max)
        for name, flow in (("charge_max", charge), ("discharge_max", discharge)):
            m.limit("power_max", flow, max=rating, unit="W")
            m.limit(name, flow, max=m.rating(name, getattr(self, name)), unit="W")
        if ramped:
            self._brake(m, power, w, capacity, into, out)
        self._connect(m, power)

    def _brake(self, m: Model, power: Expr, w: Expr, capacity: Expr, into: float, out: float) -> None:
        """Ramping from p to zero moves p² / (2 ramp) joules, so it must begin in time for the limits of charge."""
        ramp, low, high = (m.quantity(f"{self.name}.{name}") for name in ("ramp", "soc_min", "soc_max"))
        for sign, room in ((1, (w - low * capacity) * out), (-1, (high * capacity - w) / into)):
            needed = ca.fmax(sign * power, 0) ** 2
            m.limit("braking", needed, max=2 * ramp * ca.fmax(room, 0), when="steps", named=False)

    def _energy(self, m: Model) -> tuple[Expr, Expr]:
        soc = None if self.soc is None else number(f"{self.name}.soc", self.soc, least=0, most=1)
        if isinstance(self.capacity, Size):
            capacity: Expr = m.rating("capacity", self.capacity, "J")
            scale = 3600 * m.typical_power
        else:
            capacity = scale = number(f"{self.name}.capacity", self.capacity, above=0)
            m.output("capacity", capacity, "J")
            m.typical(capacity / 3600, weak=True)
        initial = None if soc is None else soc * capacity
        w = m.state("energy", unit="J", scale=scale, initial=initial, guess=(0.5 if soc is None else soc) * scale)
        level = m.output("soc", share_of(w, capacity) if isinstance(self.capacity, Size) else w / capacity, "fraction")
        for name, side, sign, end in (("soc_min", "min", -1, 0), ("soc_max", "max", 1, 1)):
            value = getattr(self, name)
            bound = m.input(name, value, "fraction", "limit", least=0, most=1)
            if soc is not None and is_number(value) and sign * (soc - value) > 0:
                raise ModelError(
                    f"{self.name}.soc is {soc:g}, beyond {name} = {value:g}. Change one of them; to recover from "
                    "a measured charge outside its limits, give it to Planner.replan."
                )
            physical = is_number(value) and value == end
            if isinstance(self.capacity, Size):  # a ratio would be singular at zero capacity
                m.limit(name, w, unit="J", physical=physical, **{side: bound * capacity})
            else:
                m.limit(name, level, unit="fraction", physical=physical, **{side: bound})
                if not physical:
                    m.limit(name, level, physical=True, named=False, unit="fraction", **{side: end})
        if isinstance(self.energy_value, Curve):
            if isinstance(self.capacity, Size):
                raise ModelError(f"{self.name}.energy_value is a Curve, which needs a fixed capacity. Give a price.")
            mean = Curve(*(c / (k + 1) for k, c in enumerate(self.energy_value.coefficients)))
            m.worth("energy", mean(level) * w)
        elif self.energy_value is not None:
            m.worth("energy", m.input("energy_value", self.energy_value, "/J", "end") * w)
        return w, capacity

    def _voltage(self, m: Model) -> float:
        if self.open_circuit_voltage is not None:
            return number(f"{self.name}.open_circuit_voltage", self.open_circuit_voltage, above=0)
        if self.bus is None:
            raise ModelError(f"{self.name} has a resistance and is on a branch, so it needs an open_circuit_voltage.")
        return m.bus(self.bus).nominal

    def _efficiency(self, name: str) -> float:
        name = name if getattr(self, name) is not None else "efficiency"
        return number(f"{self.name}.{name}", getattr(self, name), above=0, most=1)

    def _directions(self, m: Model, charge: Expr, discharge: Expr, w: Expr, capacity: Expr) -> None:
        m.exclusive(charge, discharge)
        m.prefer("rest", 2 * (charge + discharge) / m.typical_power)
        if not self.grid_charging:
            m.exclusive(charge, "imported")
        if not self.grid_discharging:
            m.exclusive(discharge, "exported")
        if self.charge_min:
            most = self._most_charge()
            off_or_at_least(
                m, "charging", "charge_min", charge, least_power(f"{self.name}.charge_min", self.charge_min, most), most
            )
        for stage in self.taper:
            if not isinstance(stage, Sequence) or len(stage) != 2 or isinstance(self.capacity, Size):
                raise ModelError(f"{self.name}.taper needs a fixed capacity and a list of pairs, like [(0.9, 2500)].")
            soc = number(f"The charge in {self.name}.taper", stage[0], least=0, most=1)
            m.exclusive(charge, w, (number(f"The power in {self.name}.taper", stage[1], least=0), soc * capacity))

    def _most_charge(self) -> float:
        """The charging power's rating; without any, what would fill the store in a minute."""
        if given(self.ramp):
            raise ModelError(f"{self.name} cannot jump to its charge_min, because it has a ramp. Drop one of them.")
        stated = {
            n: value.max if isinstance(value := getattr(self, n), Size) else value
            for n in ("power_max", "charge_max", "capacity")
        }
        known = {name: as_profile(value, f"{self.name}.{name}").max() for name, value in stated.items() if given(value)}
        if not known:
            raise ModelError(f"{self.name} has a charge_min, so it needs a power_max, or a Size with a max.")
        filling = known.pop("capacity", 0.0) / 60
        return min(known.values(), default=filling)

    def _connect(self, m: Model, power: Expr) -> None:
        if self.bus is not None:
            m.inject(self.bus, power)
            m.output("current", power / m.bus(self.bus).voltage, "A")
        elif self.branch is not None:
            # u = i = 0 is a saddle of u·i, so the search starts away from it.
            u = m.control("voltage", unit="V", scale=10.0, guess=1.0)
            m.insert(self.branch, u)
            m.equation(u, u * m.quantity(f"{self.branch}.current"), power, "W")
