"""A result's totals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from oximal.profiles.profile import Profile
from oximal.units import show


@dataclass(frozen=True)
class Summary:
    """Totals over a plan or a run. Energies are in joules.

    Attributes:
        costs: money, by item.
        energy: the net energy that each source, tie and storage delivered, and that each load consumed.
        imported, exported: at the meters of the grid ties.
        curtailed: available from PV but not used.
        unserved: demand that was shed, or that a plant could not meet.
        self_sufficiency: 1 − imported / consumed, and not below zero.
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

    def __str__(self) -> str:
        rows = [("Cost", f"{sum(self.costs.values()):.4f}")] if self.costs else []
        rows += [(f"  {name}", f"{cost + 0.0:.4f}") for name, cost in self.costs.items()]
        size = max(map(abs, self.energy.values()), default=0.0)

        def energy(value: float) -> str:
            return show(value if abs(value) > 1e-6 * size else 0.0, "J")

        rows += [("Energy", ""), *((f"  {name}", energy(value)) for name, value in self.energy.items())]
        totals = ("consumed", "imported", "exported", "curtailed", "losses", "unserved")
        rows += [(name.capitalize(), energy(getattr(self, name))) for name in totals]
        rows += [("Self-sufficiency", f"{self.self_sufficiency:.1%}")]
        width = max(len(label) for label, _ in rows)
        return "\n".join(f"{label:<{width}}  {value:>12}".rstrip() for label, value in rows)


def summarize(trajectories: Mapping[str, Profile], roles: Mapping[str, str], costs: Mapping[str, float]) -> Summary:
    def totals(quantity: str, *of: str) -> dict[str, float]:
        having = [c for c, role in roles.items() if f"{c}.{quantity}" in trajectories and (role in of or not of)]
        return {c: trajectories[f"{c}.{quantity}"].integral() for c in having}

    energy = totals("power", "source", "tie", "storage", "load")
    consumed, imported = sum(totals("power", "load").values()), sum(totals("imported").values())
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
    )
