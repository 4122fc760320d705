"""A dispatchable generator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from oximal.circuits.arguments import given, number
from oximal.circuits.components.ramps import limit_ramp, ramp_details
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.symbolic import Expr
from oximal.circuits.dae.values import Size
from oximal.errors import ModelError
from oximal.profiles.clock import Duration, is_number
from oximal.profiles.profile import Profile, ProfileLike


@dataclass(frozen=True, eq=False)
class Generator(Component):
    """A generator that delivers power_min ≤ power ≤ power_max (W), with |power′| ≤ ramp (W/s).

    Args:
        power_max: a number, a profile or a `Size`.
        initial_power: where a ramp-limited power starts; free if not given.
        cost: money a joule, or a `Curve` (or other function) from watts to money a second.
        switchable: whether it may also be off, at no power and no cost. It then jumps to `power_min` when it
            starts and stops from there; the ramp limit applies above `power_min`.
        start_cost, min_up, min_down: money a start, and the least durations on and off. Each makes it switchable.
        initially_on: whether it ran before the horizon; by default, whether `initial_power` is above zero.
        since: how long it has been on, or off, before the horizon. So much of its least time is served.

    Gives `power`, and `on` if it is switchable.
    """

    bus: str
    power_min: ProfileLike = 0.0
    power_max: ProfileLike | Size | None = None
    ramp: float | None = None
    initial_power: float | None = None
    cost: ProfileLike | Callable[[Expr], Expr] = 0.0
    _: KW_ONLY
    switchable: bool = False
    start_cost: float = 0.0
    min_up: Duration = 0.0
    min_down: Duration = 0.0
    initially_on: bool | None = None
    since: Duration = None
    role = "source"

    @property
    def _may_be_off(self) -> bool:
        return bool(self.switchable or self.start_cost or self.min_up or self.min_down)

    def declare(self, m: Model) -> None:
        details = {"unit": "W", "scale": m.typical(self.power_max), "holds": 1}
        details |= ramp_details(self.name, self.ramp, self.initial_power)
        low = m.input("power_min", self.power_min, "W", "limit", least=0)
        high = m.rating("power_max", self.power_max)
        if self._may_be_off:
            power, on = self._switched(m, low, high, details)
        else:
            power, on = m.control("power", min=0, **details), 1.0
            m.limit("power_min", power, min=low, unit="W", physical=is_number(self.power_min) and not self.power_min)
            m.limit("power_max", power, max=high, unit="W")
            limit_ramp(m, power, self.ramp)
        m.inject(self.bus, power)
        m.setpoint("power", rest=0.0)
        if callable(self.cost) and not isinstance(self.cost, Profile):
            m.cost("fuel", self.cost(power) - (1 - on) * self.cost(0.0))
        else:
            m.cost("fuel", m.input("cost", self.cost, "/J", "price") * power)
        m.prefer("rest", power / m.typical_power)

    def _switched(self, m: Model, low: Expr, high: Expr, details: dict) -> tuple[Expr, Expr]:
        if not given(self.power_max) or isinstance(self.power_max, Size):
            raise ModelError(f"{self.name} is switchable, so it needs a power_max that is a number or a profile.")
        running = bool(self.initial_power) if self.initially_on is None else self.initially_on
        on = m.switch(
            "on",
            initial=running,
            min_on=self.min_up,
            min_off=self.min_down,
            start_cost=self.start_cost,
            since=self.since,
        )
        if details.get("initial") is not None:
            least = number(f"{self.name}.power_min, with an initial_power,", self.power_min)
            details["initial"] = max(details["initial"] - least, 0.0) * running
        elif "initial" in details and not running:
            details["initial"] = 0.0
        above = m.control("above_min", min=0, **details)
        m.limit("off", above, max=10 * high * on, physical=True, named=False)
        power = m.output("power", low * on + above, "W")
        m.limit("power_max", power, max=high * on, unit="W")
        limit_ramp(m, above, self.ramp)
        m.setpoint("on")
        return power, on
