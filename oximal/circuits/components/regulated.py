"""Devices with their own lags and feedback loops, for plants in which a bus's voltage really moves."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import casadi as ca

from oximal.circuits.arguments import number
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.model import Model
from oximal.errors import ModelError
from oximal.profiles.profile import ProfileLike, as_profile


@dataclass(frozen=True, eq=False)
class RegulatedGenerator(Component):
    """A lagged voltage e behind an RL line, which regulates its bus. Bijaieh et al., eqs. 7a, 7b and 14:

        e′ = bandwidth · (u − e)
        L i′ = e − R i − v
        u = v* + R · power_setpoint / v* + kp · (v* − v) + ki · ∫ (v* − v) dt

    v is the bus's voltage and v* its nominal one. `power` = v · i (W) is positive when delivered. A command for it
    acts through the feed-forward term, and the voltage loop has the last word; ramps are a planner's business.
    R is in Ω, L in H, `bandwidth` in rad/s, `kp` in V/V and `ki` in 1/s. It starts at rest at `initial_power`.

    `power_max` (W) caps the set-point. While it is zero the unit has tripped: its breaker is open, and the current
    dies away at 100 · `bandwidth`. Where generators run in parallel, give `ki` to one only, or they fight.

    Gives `power`, `power_setpoint`, `current`, `voltage` (e), `command` (u) and `trim` (the integral term).
    """

    bus: str
    _: KW_ONLY
    power_max: ProfileLike
    resistance: float
    inductance: float
    bandwidth: float
    kp: float
    ki: float
    initial_power: float = 0.0
    role = "source"

    def declare(self, m: Model) -> None:
        R, kp, ki, start = (
            number(f"{self.name}.{n}", getattr(self, n), least=0) for n in ("resistance", "kp", "ki", "initial_power")
        )
        L, bandwidth = (number(f"{self.name}.{n}", getattr(self, n), above=0) for n in ("inductance", "bandwidth"))
        bus = m.govern(self.bus)
        v, nominal = bus.voltage, bus.nominal
        most = m.input("power_max", self.power_max, "W", "limit", least=0)
        closed = most > 0
        wanted = m.control("power_setpoint", unit="W", min=0, max=most, holds=1)
        e = m.state("voltage", unit="V", initial=nominal + R * start / nominal, scale=nominal)
        i = m.state("current", unit="A", initial=start / nominal, scale=m.typical_power / nominal)
        trim = m.state("trim", unit="V", initial=0.0, scale=nominal)

        u = m.output("command", nominal + R * wanted / nominal + kp * (nominal - v) + trim, "V")
        m.equation(e, m.slope(e), bandwidth * (u - e), "V/s")
        m.equation(i, L * m.slope(i), closed * (e - R * i - v) - (1 - closed) * 100 * bandwidth * L * i, "V")
        # An open breaker resets the integral, which would otherwise wind up.
        m.equation(trim, m.slope(trim), closed * ki * (nominal - v) - (1 - closed) * bandwidth * trim, "V/s")
        m.inject(self.bus, m.output("power", v * i, "W"))
        m.setpoint("power", rest=start, through=wanted)


@dataclass(frozen=True, eq=False)
class DroopStorage(Component):
    """A lossless battery or supercapacitor behind a current loop, which supports its bus. Bijaieh et al., eq. 7c:

        i′ = bandwidth · (power_setpoint / v + droop · (v* − v) − i)
        energy′ = −v · i

    v is the bus's voltage and v* its nominal one. `power` = v · i (W) is positive when delivered. `capacity` is in
    joules, `droop` in A/V and `bandwidth` in rad/s. The current asked for is cut to `power_max` (W) either way, and
    fades out as the charge nears `soc_min` or `soc_max`.

    Gives `power`, `power_setpoint`, `current`, `energy`, `soc` and `capacity`.
    """

    bus: str
    _: KW_ONLY
    capacity: float
    power_max: ProfileLike
    droop: float
    bandwidth: float
    soc: float = 0.5
    soc_min: float = 0.0
    soc_max: float = 1.0
    initial_power: float = 0.0
    role = "storage"

    def declare(self, m: Model) -> None:
        capacity, bandwidth = (number(f"{self.name}.{n}", getattr(self, n), above=0) for n in ("capacity", "bandwidth"))
        low, soc, high = (
            number(f"{self.name}.{n}", getattr(self, n), least=0, most=1) for n in ("soc_min", "soc", "soc_max")
        )
        if not low <= soc <= high:
            raise ModelError(f"{self.name}.soc is {soc:g}, not from soc_min to soc_max ({low:g} to {high:g}). Move it.")
        droop = number(f"{self.name}.droop", self.droop, least=0)
        start = number(f"{self.name}.initial_power", self.initial_power)
        bus = m.govern(self.bus)
        v, nominal = bus.voltage, bus.nominal
        most = m.input("power_max", self.power_max, "W", "limit", least=0)
        scale = m.typical(as_profile(self.power_max))
        wanted = m.control("power_setpoint", unit="W", scale=scale, holds=3)
        i = m.state("current", unit="A", initial=start / nominal, scale=scale / nominal)
        w = m.state("energy", unit="J", initial=soc * capacity, scale=capacity)

        # At a quarter of the bandwidth the charge meets its limit critically damped, so it does not overshoot.
        out, into = (ca.fmin(most, room * bandwidth / 4) for room in (w - low * capacity, high * capacity - w))
        asked = ca.fmin(ca.fmax(wanted + v * droop * (nominal - v), -into), out)
        power = m.output("power", v * i, "W")
        m.equation(i, m.slope(i), bandwidth * (asked / v - i), "A/s")
        m.equation(w, m.slope(w), -power, "W")
        m.output("capacity", capacity, "J")
        m.output("soc", w / capacity, "fraction")
        m.output("soc_min", low, "fraction")
        m.output("soc_max", high, "fraction")
        m.inject(self.bus, power)
        m.setpoint("power", rest=0.0, through=wanted)
