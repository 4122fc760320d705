"""Sources on a bus: PV, a fixed current, and the tie to a public grid. Their power is positive when delivered."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

from oximal.circuits.arguments import number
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


@dataclass(frozen=True, eq=False)
class GridTie(Component):
    """A metered connection to a public grid, which never imports and exports at once:

        power = η · imported − exported / η
        cost = ∫ (buy · imported − sell · exported) dt + demand_charge · (peak − peak_paid)

    Args:
        buy, sell: money a joule, of either sign. Without `sell`, export is unpaid.
        import_max, export_max: W at the meter, or a `Size`. An outage is a limit of zero.
        efficiency: η, of the converter between meter and bus, one way.
        demand_charge: money for each watt by which the highest import exceeds `peak_paid` (W).

    Gives `power` (W delivered to the bus), `imported`, `exported` (W at the meter), `loss`, `buy`, `sell`,
    and `peak` with a demand charge.
    """

    bus: str
    buy: ProfileLike = 0.0
    sell: ProfileLike | None = None
    import_max: ProfileLike | Size | None = None
    export_max: ProfileLike | Size | None = None
    _: KW_ONLY
    efficiency: float = 1.0
    demand_charge: float = 0.0
    peak_paid: float = 0.0
    role = "tie"

    def declare(self, m: Model) -> None:
        efficiency = number(f"{self.name}.efficiency", self.efficiency, above=0, most=1)
        m.typical(self.import_max, weak=True)
        imported, exported = (m.control(n, unit="W", min=0, holds=2) for n in ("imported", "exported"))
        m.limit("import_max", imported, max=m.rating("import_max", self.import_max), unit="W")
        m.limit("export_max", exported, max=m.rating("export_max", self.export_max), unit="W")
        m.exclusive(imported, exported)
        m.prefer("rest", (imported + 0.5 * exported) / m.typical_power)

        power = m.output("power", efficiency * imported - exported / efficiency, "W")
        m.output("loss", (1 - efficiency) * imported + (1 / efficiency - 1) * exported, "W")
        m.inject(self.bus, power)
        m.setpoint("power", rest=0.0)
        m.cost("purchases", m.input("buy", self.buy, "/J", "price") * imported)
        m.cost("sales", -m.input("sell", 0.0 if self.sell is None else self.sell, "/J", "price") * exported)
        paid = number(f"{self.name}.peak_paid", self.peak_paid, least=0)
        if number(f"{self.name}.demand_charge", self.demand_charge, least=0):
            m.charge("demand_charge", self.demand_charge * m.peak("peak", "imported", initial=paid))
