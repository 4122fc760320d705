"""The connection to a public grid, and its bill."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial

import casadi as ca

from oximal.circuits.arguments import number
from oximal.circuits.dae.component import Component
from oximal.circuits.dae.model import Model
from oximal.circuits.dae.symbolic import Expr
from oximal.circuits.dae.values import Size
from oximal.errors import ModelError
from oximal.profiles import calendar
from oximal.profiles.clock import Duration
from oximal.profiles.profile import ProfileLike

# Without a limit, the net flow over an interval is taken to be at most so many times the grid's typical power.
_MOST_FLOW = 50


@dataclass(frozen=True, eq=False)
class GridTie(Component):
    """A metered connection to a public grid, which never imports and exports at once:

        power = η · imported − exported / η
        cost = ∫ (buy · imported − sell · exported + standing_charge) dt + demand_charge · (peak − peak_paid) + tiers

    Intervals and periods are counted from local midnight, and follow the wall clock.

    Args:
        buy, sell: money a joule, of either sign. Without `sell`, export is unpaid.
        import_max, export_max: W at the meter, or a `Size`. An outage is a limit of zero.
        efficiency: η, of the converter between meter and bus, one way.
        demand_charge: money for each watt by which the highest import exceeds `peak_paid` (W).
        demand_interval, demand_window: the peak is of the mean over such intervals, and only where the window is 1.
        netting: import and export are netted over such intervals, then priced at the interval's mean buy or sell.
        tiers: (joules, money a joule) pairs. Import beyond so much in a billing period costs that much more.
        billing_period: "month" or a duration. Peak and tiers start afresh with each; by default never.
        billed: the joules imported so far in the period in which the plan starts.
        standing_charge: money a second.

    Gives `power` (W delivered to the bus), `imported`, `exported` (W at the meter), `loss`, `buy` and `sell`. As far as
    the bill needs them: `peak`, `demand` (the running interval's import so far, as a mean over all of it), `net`
    (J imported net in the running interval), and `billed`.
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
    demand_interval: Duration = None
    demand_window: ProfileLike | None = None
    netting: Duration = None
    tiers: Sequence[tuple[float, float]] = ()
    billing_period: Duration = None
    billed: float = 0.0
    standing_charge: float = 0.0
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
        buy = m.input("buy", self.buy, "/J", "price")
        sell = m.input("sell", 0.0 if self.sell is None else self.sell, "/J", "price")
        periods = self._periods(m)
        billed = self._tiers(m, periods, imported if self.netting is None else 0.0)
        if self.netting is None:
            m.cost("purchases", buy * imported)
            m.cost("sales", -sell * exported)
        else:
            self._netting(m, imported - exported, billed)
        self._demand(m, imported, periods if self.billing_period is not None else None)
        if standing := number(f"{self.name}.standing_charge", self.standing_charge):
            m.cost("standing_charge", standing)

    def _periods(self, m: Model) -> str:
        if self.billing_period is None:
            return m.instants("billing_period") if isinstance(self.tiers, Sequence) and self.tiers else ""
        period = calendar.period(self.billing_period, f"{self.name}.billing_period")
        for name in ("demand_interval", "netting"):
            if (value := getattr(self, name)) is not None:
                inner = calendar.period(value, f"{self.name}.{name}")
                if inner != period and (inner == "month" or (calendar.DAY if period == "month" else period) % inner):
                    raise ModelError(
                        f"{self.name}.{name} is {value!r}, which does not divide its billing_period. Make it."
                    )
        return m.instants("billing_period", self.billing_period)

    def _tiers(self, m: Model, periods: str, rate: Expr) -> Expr | None:
        so_far = number(f"{self.name}.billed", self.billed, least=0)
        if not isinstance(self.tiers, Sequence) or not all(
            isinstance(t, tuple | list) and len(t) == 2 for t in self.tiers
        ):
            raise ModelError(
                f"{self.name}.tiers must be a list of (joules, surcharge), like [(300 * kWh, 0.05 / kWh)]."
            )
        if not self.tiers:
            return None
        levels = [number(f"A level in {self.name}.tiers", level, least=0) for level, _ in self.tiers]
        scale = ca.fmax(max(*levels, so_far), 3600 * m.typical_power)
        billed = m.state("billed", unit="J", initial=so_far, scale=scale, resets=periods)
        m.equation(billed, m.slope(billed), rate, "W")
        for level, (_, surcharge) in zip(levels, self.tiers, strict=True):
            m.bill(billed - level, periods, ("tiers", number(f"A surcharge in {self.name}.tiers", surcharge)))
        return billed

    def _netting(self, m: Model, flow: Expr, billed: Expr | None) -> None:
        every = calendar.period(self.netting, f"{self.name}.netting")
        seconds, intervals = 31 * calendar.DAY if every == "month" else every, m.instants("netting", self.netting)
        net = m.state("net", unit="J", initial=0.0, scale=seconds * m.typical_power, resets=intervals)
        m.equation(net, m.slope(net), flow, "W")
        buy, sell, most = m.mean("buy", intervals), m.mean("sell", intervals), _MOST_FLOW * seconds * m.typical_power
        m.bill(net, intervals, ("purchases", buy), ("sales", -sell), most=most, adds_to=billed)

    def _demand(self, m: Model, imported: Expr, periods: str | None) -> None:
        paid = number(f"{self.name}.peak_paid", self.peak_paid, least=0)
        every = (
            None
            if self.demand_interval is None
            else calendar.period(self.demand_interval, f"{self.name}.demand_interval")
        )
        if not (charge := number(f"{self.name}.demand_charge", self.demand_charge, least=0)):
            return
        watched = "imported" if every is None and self.demand_window is None else "demand"
        if self.demand_window is not None:
            imported = imported * m.input("demand_window", self.demand_window, kind="limit", least=0, most=1)
        if every is not None:
            demand = m.state(
                "demand", unit="W", initial=0.0, scale=m.typical_power, resets=m.instants("demand_interval", every)
            )
            m.equation(
                demand,
                m.slope(demand),
                imported * m.timetable("intervals a second", partial(calendar.frequency, every)),
            )
        elif self.demand_window is not None:
            m.output("demand", imported, "W")
        rise = m.peak("peak", watched, initial=paid, resets=periods)
        if periods is None:
            m.charge("demand_charge", charge * rise)
        else:
            m.bill(rise, periods, ("demand_charge", charge), accrued=False)
