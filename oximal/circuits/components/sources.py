"""Sources that follow the weather or a given current."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from oximal.circuits.dae.component import Component
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.values import Size
from oximal.profiles.profile import ProfileLike, as_profile


@dataclass(frozen=True, eq=False)
class PV(Component):
    """A curtailable array: 0 ≤ power ≤ available, in W.

    With a `rating` (W, or a `Size`), `available` is the share of that rating, in watts a watt.

    Gives `power` and `available`.
    """

    bus: str
    available: ProfileLike
    _: KW_ONLY
    rating: float | Size | None = None
    role = "source"

    def declare(self, m: Model) -> None:
        rating = m.rating("rating", self.rating)
        if rating is None:
            available = m.input("available", self.available, "W", least=0)
        else:
            m.typical(self.rating)
            available = m.output("available", rating * m.input("available", self.available, least=0, most=2), "W")
        power = m.control("power", unit="W", min=0, holds=1)
        m.limit("available", power, max=available, unit="W", physical=True)
        m.setpoint("power", rest=available)
        m.prefer("harvest", -power / m.typical_power)
        m.inject(self.bus, power)


@dataclass(frozen=True, eq=False)
class CurrentSource(Component):
    """A source that feeds `current` (A) into a bus whatever its voltage: power = v · current.

    Gives `current` and `power`.
    """

    bus: str
    current: ProfileLike
    role = "source"

    def declare(self, m: Model) -> None:
        bus = m.bus(self.bus)
        power = bus.voltage * m.input("current", self.current, "A")
        m.typical(as_profile(self.current) * bus.nominal)
        m.inject(self.bus, m.output("power", power, "W"))
