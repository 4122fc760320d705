"""The frequency split: sources take the slow part of the load, storage the fast."""

from __future__ import annotations

import math
from collections.abc import Mapping

from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.control.protocol import Observation
from oximal.errors import ModelError
from oximal.profiles.clock import Duration, duration


class FilterSplit:
    """Sources deliver the net load through a low-pass filter, and storage the rest:

        time_constant · slow′ = net load − slow,    slow(0) = what the sources start from, or else the net load

    Sources share in proportion to their `power_max`, and storage in proportion to its capacity. A source that tells
    what is `available`, as PV does, gives all of it and counts against the load. No cost is looked at.
    """

    def __init__(self, grid: Microgrid, time_constant: Duration = 60.0) -> None:
        if not isinstance(grid, Microgrid):
            raise ModelError(f"grid is a {type(grid).__name__}. Give a Microgrid.")
        self.grid, self._tau, dae = grid, duration(time_constant, "time_constant"), dae_of(grid)

        def having(role: str, quantity: str) -> list[str]:
            return [name for name, own in dae.roles.items() if own == role and f"{name}.{quantity}" in dae.quantities]

        commanded = {name.removesuffix(".power") for name in dae.setpoints}
        self._harvested = having("source", "available")
        sources = [name for name in having("source", "power") if name not in self._harvested]
        self._sources = [name for name in sources if name in commanded]
        self._stores = [name for name in having("storage", "capacity") if name in commanded]
        if unrated := [name for name in self._sources if name not in having("source", "power_max")]:
            raise ModelError(f"FilterSplit shares by rating, and {unrated[0]} has none. Give it a power_max.")
        if not self._sources or not self._stores:
            raise ModelError("FilterSplit needs a dispatchable source and storage. Add them, or use SelfConsumption.")
        demands = having("load", "demand")
        self._drawn = [f"{name}.demand" if name in demands else f"{name}.power" for name in having("load", "power")]
        self._drawn += [f"{name}.loss" for name in having("bus", "loss")]
        self._given = [f"{name}.power" for name in sources if name not in commanded]
        self._switches = [f"{name}.on" for name in self._sources if f"{name}.on" in dae.setpoints]
        self._starting = [v.name for v in dae.variables if v.continuous and v.initial is not None]
        self.reset()

    def reset(self) -> None:
        self._slow: float | None = None

    def control(self, observation: Observation) -> Mapping[str, float | tuple[float, float]]:
        measured = observation.measured
        net = sum(measured.get(n, 0.0) for n in self._drawn) - sum(measured.get(n, 0.0) for n in self._given)
        # With a rating, what is available is a share of it.
        harvest = {
            name: measured[f"{name}.available"] * measured.get(f"{name}.rating", 1.0) for name in self._harvested
        }
        net -= sum(harvest.values())
        if self._slow is None:
            powers = [f"{name}.power" for name in self._sources]
            self._slow = sum(measured[n] for n in powers) if set(powers) <= set(self._starting) else net
        before = self._slow
        self._slow = after = net + (before - net) * math.exp(-observation.step / self._tau)

        ratings = {name: measured[f"{name}.power_max"] for name in self._sources}
        capacities = {name: measured[f"{name}.capacity"] for name in self._stores}
        rating, capacity = sum(ratings.values()), sum(capacities.values())
        first, last = (min(max(slow, 0.0), rating) for slow in (before, after))
        setpoints: dict[str, float | tuple[float, float]] = dict.fromkeys(self._switches, 1.0)
        setpoints |= {f"{name}.power": watts for name, watts in harvest.items()}
        for name, own in ratings.items():
            setpoints[f"{name}.power"] = (first * own / rating, last * own / rating) if rating else 0.0
        for name, own in capacities.items():
            setpoints[f"{name}.power"] = (net - first) * own / capacity, (net - last) * own / capacity
        return setpoints
