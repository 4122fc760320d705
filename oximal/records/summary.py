"""A result's totals."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from oximal.profiles import nodal
from oximal.profiles.profile import Profile
from oximal.records.outline import Outline
from oximal.records.wording import brief, in_one_unit, money
from oximal.units import show

WEAR = (".wear", ".degradation")
_RATINGS = (
    *("capacity", "rating", "power_max", "power_min", "charge_max", "discharge_max", "import_max", "export_max"),
    "reverse_max",
)
# Lists longer than this are cut short in print.
_MOST_LINES = 12


@dataclass(frozen=True)
class Summary:
    """Totals over a plan or a run. Energies are in joules, and money that is gained is negative.

    Attributes:
        costs: money, by item.
        energy: the net energy that each source, tie and storage delivered, and that each load consumed.
        imported, exported: at the meters of the grid ties.
        curtailed: available from PV but not used.
        unserved: demand that was shed, or that a plant could not meet.
        self_sufficiency: 1 − imported / consumed, and not below zero.
        charged, discharged: the energy into and out of each store, at its terminals.
        sizes: the sizes and other constants that the plan chose, in SI.
        ratings: the devices' given capacities and limits of power, in SI.
        sources: for each input that was read from files, their names.
        units: the SI unit of each size and rating.
    """

    costs: Mapping[str, float]
    energy: Mapping[str, float]
    consumed: float
    imported: float
    exported: float
    curtailed: float
    losses: float
    unserved: float
    self_sufficiency: float
    charged: Mapping[str, float] = field(default_factory=dict)
    discharged: Mapping[str, float] = field(default_factory=dict)
    sizes: Mapping[str, float] = field(default_factory=dict)
    ratings: Mapping[str, float] = field(default_factory=dict)
    sources: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    currency: str = ""

    @property
    def wear(self) -> float:
        """The costs of wear and degradation, which nobody sends a bill for."""
        return sum(cost for name, cost in self.costs.items() if name.endswith(WEAR))

    @property
    def bill(self) -> float:
        """What is paid for energy, fuel and the like: all costs but wear and the price of chosen sizes."""
        return sum(self.costs.values()) - self.wear - sum(self.costs.get(name, 0.0) for name in self.sizes)

    def __str__(self) -> str:
        energy = energy_writer(self)
        rows = [(f"Chosen {name}", value) for name, value in chosen_sizes(self)]
        rows += [("  " * depth + label, value) for depth, label, value in money_rows(self)]
        rows.append(("Energy", ""))
        for name, value in self.energy.items():
            if name in self.charged:
                rows += [
                    (f"  {name}, in", energy(self.charged[name])),
                    (f"  {name}, out", energy(self.discharged[name])),
                ]
            else:
                rows.append((f"  {name}", energy(value)))
        totals = ("consumed", "imported", "exported", "curtailed", "losses", "unserved")
        rows += [(name.capitalize(), energy(getattr(self, name))) for name in totals]
        rows += [("Self-sufficiency", f"{self.self_sufficiency:.1%}")]
        width = max(len(label) for label, _ in rows)
        lines = [f"{label:<{width}}  {value:>12}".rstrip() for label, value in rows]
        for title, facts in (("Ratings", device_ratings(self)), ("Data", source_files(self))):
            lines += [title] * bool(facts) + [f"  {name}: {text}" for name, text in facts[:_MOST_LINES]]
            lines += [f"  and {len(facts) - _MOST_LINES} more"] * (len(facts) > _MOST_LINES)
        return "\n".join(lines)


def energy_writer(summary: Summary) -> Callable[[float], str]:
    """Writes every energy of a summary in the same unit."""
    return in_one_unit([*summary.energy.values(), *summary.charged.values(), summary.imported, summary.losses], "J")


def money_rows(summary: Summary) -> Iterator[tuple[int, str, str]]:
    """The depth, label and amount of the total, its parts and their items. No amount is negative: its label says."""
    size = max(map(abs, summary.costs.values()), default=0.0)

    def row(depth: int, value: float, paid: str, gained: str) -> tuple[int, str, str]:
        amount = money(abs(value), size, summary.currency)
        return depth, gained if value < 0 and amount != money(0, size, summary.currency) else paid, amount

    parts: dict[str, dict[str, float]] = {"Bill": {}, "Wear": {}, "Price of sizes": {}}
    for name, cost in summary.costs.items():
        parts["Wear" if name.endswith(WEAR) else "Price of sizes" if name in summary.sizes else "Bill"][name] = cost
    if summary.costs:
        yield row(0, sum(summary.costs.values()), "Cost", "Gain")
    for part, items in parts.items():
        if items:
            yield row(1, sum(items.values()), part, f"{part}, in your favour")
            yield from (row(2, cost, name, f"{name}, earned") for name, cost in items.items())


def chosen_sizes(summary: Summary) -> list[tuple[str, str]]:
    """Each size with its unit. One that is zero but for rounding reads as zero."""
    flows = {"J": max(summary.consumed, summary.imported, 1.0), "W": 1e3}
    return [
        (name, "0" if abs(value) < 1e-6 * flows.get(summary.units[name], 0) else show(value, summary.units[name]))
        for name, value in summary.sizes.items()
    ]


def device_ratings(summary: Summary) -> list[tuple[str, str]]:
    devices: dict[str, list[str]] = {}
    for name, value in summary.ratings.items():
        device, _, rating = name.rpartition(".")
        devices.setdefault(device, []).append(f"{rating} {show(value, summary.units[name])}")
    return [(device, ", ".join(ratings)) for device, ratings in devices.items()]


def source_files(summary: Summary) -> list[tuple[str, str]]:
    return [(name, brief(files)) for name, files in summary.sources.items()]


def throughput(power: Profile) -> tuple[float, float]:
    """The joules that a store took in and gave out."""
    points, weights = np.polynomial.legendre.leggauss(16 if power.degree else 1)
    values = power.values @ nodal.basis(power.degree, (points + 1) / 2).T
    charged = float(np.diff(power.knots) @ np.maximum(-values, 0) @ weights / 2)
    return charged, charged + power.integral()


def falls_short(unserved: float, consumed: float) -> bool:
    """Whether more demand went unserved than rounding explains."""
    return unserved > 1e-6 * consumed


def summarize(
    trajectories: Mapping[str, Profile], units: Mapping[str, str], grid: Outline, costs: Mapping[str, float]
) -> Summary:
    def totals(quantity: str, *of: str) -> dict[str, float]:
        having = [c for c, role in grid.roles.items() if f"{c}.{quantity}" in trajectories and (role in of or not of)]
        return {c: trajectories[f"{c}.{quantity}"].integral() for c in having}

    energy = totals("power", "source", "tie", "storage", "load")
    consumed, imported = sum(totals("power", "load").values()), sum(totals("imported").values())
    stores = {c: throughput(trajectories[f"{c}.power"]) for c in energy if grid.roles[c] == "storage"}
    sizes = {name: float(trajectories[name].values[0, 0]) for name in grid.chosen if name in trajectories}
    rated = (f"{c}.{rating}" for c in grid.roles for rating in _RATINGS)
    ratings = {name: trajectories[name].max() for name in rated if name in trajectories and name not in sizes}
    return Summary(
        costs=dict(costs),
        energy=energy,
        consumed=consumed,
        imported=imported,
        exported=sum(totals("exported").values()),
        curtailed=sum(available - energy.get(c, 0.0) for c, available in totals("available", "source").items()),
        losses=sum(totals("loss").values()),
        unserved=sum(totals("shed").values()) + sum(totals("unserved").values()),
        self_sufficiency=max(1 - imported / consumed, 0.0) if consumed > 0 else 1.0,
        charged={name: flows[0] for name, flows in stores.items()},
        discharged={name: flows[1] for name, flows in stores.items()},
        sizes=sizes,
        ratings=ratings,
        sources=dict(grid.sources),
        units={name: units[name] for name in (*sizes, *ratings)},
        currency=grid.currency,
    )
