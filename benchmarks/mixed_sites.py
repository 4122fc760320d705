"""Synthetic sites that mix features at random, each with a plan that is known to exist.

Every site can be run in a plain way, which `make_site` sizes it for: stores rest, units that can be off stay off,
and a tie, a base unit or shedding covers the load. What that costs is worked out here from the data alone.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

import oximal as ox
from oximal import hour, kW, kWh


@dataclass(frozen=True)
class Site:
    """`plain_cost` is at least what the plain way costs, and `demand` is the energy that the loads ask for."""

    features: tuple[str, ...]
    grid: ox.Microgrid
    constraints: list[ox.Final]
    step: float
    plain_cost: float
    demand: float

    def plan(self, **settings) -> ox.Plan:
        return ox.plan(self.grid, ox.Cost(), constraints=self.constraints, step=self.step, **settings)


class _Maker:
    def __init__(self, seed: int, steps: tuple[float, ...], hours: int) -> None:
        self.random, self.features, self.parts, self.constraints = np.random.default_rng(seed), [], [], []
        self.step = float(self.random.choice(steps))
        self.times = np.arange(0, hours * hour + 1, self.step)
        self.shape = self.one_of("steps", "steps", "linear", "smooth")

    def one_of(self, *names: str) -> str:
        self.features.append(name := str(self.random.choice(names)))
        return name

    def maybe(self, feature: str, chance: float) -> bool:
        taken = bool(self.random.random() < chance)
        self.features += [feature] * (taken and feature not in self.features)
        return taken

    def profile(self, values: np.ndarray, shape: str | None = None) -> ox.Profile:
        series, shape = pd.Series(values, self.times), shape or self.shape
        return ox.Profile.steps(series.iloc[:-1]) if shape == "steps" else getattr(ox.Profile, shape)(series)

    def wave(self, peaks: list[float], width: float) -> np.ndarray:
        """Bumps of height one at these shares of the horizon, with noise."""
        shares = self.times / self.times[-1]
        bumps = sum(np.exp(-(((shares - peak) / width) ** 2)) for peak in peaks)
        return bumps * self.random.lognormal(0, 0.25, len(shares))

    def load_bus(self, peak: float) -> tuple[str, float]:
        """The bus of the load, and the share that may be lost on the way there."""
        if not self.maybe("line", 0.3):
            return "main", 0.0
        capacitance = 2e-3 * self.maybe("capacitor", 0.5)
        self.parts += [
            ox.Parallel("far", 750, capacitance=capacitance, voltage_min=690, voltage_max=800),
            ox.Series("line", "main", "far", resistance=0.02 * 750**2 / peak, converter=None),
        ]
        return "far", 0.025

    def store(self, name: str, bus: str, mean: float, tied: bool) -> None:
        capacity = mean * self.random.uniform(1, 8) * hour
        most = capacity / hour * self.random.uniform(0.3, 1)
        extras = {"taper": [(0.85, most / 3)]} if self.maybe("taper", 0.3) else {}
        extras |= {"grid_charging": False} if tied and self.maybe("no grid charging", 0.25) else {}
        extras |= {"wear_cost": 0.02 / kWh} if self.maybe("wear", 0.5) else {}
        efficiency = self.random.uniform(0.88, 0.98)
        self.parts.append(
            ox.Storage(name, bus, capacity=capacity, soc_min=0.1, power_max=most, efficiency=efficiency, **extras)
        )
        self.constraints.append(ox.Final(f"{name}.soc", min=0.5))

    def unit(self, name: str, rating: float) -> None:
        fuel = self.random.uniform(0.2, 0.35) / kWh
        curve = [0.1 * fuel * rating, 0.8 * fuel] + [0.1 * fuel / rating] * self.maybe("curved fuel", 0.3)
        self.parts.append(
            ox.Generator(
                name,
                "main",
                0.3 * rating,
                rating,
                ramp=rating / self.random.choice([60, 600]) if self.maybe("ramp", 0.3) else None,
                cost=ox.Curve(*curve),
                switchable=True,
                start_cost=0.02 * rating / kW * self.maybe("start cost", 0.6),
                min_up=hour * self.maybe("least time", 0.6),
            )
        )

    def tie(self, load: ox.Profile, lost: float) -> float:
        """Adds it, and returns at least what it costs to carry the load by itself."""
        spot = 0.06 + 0.1 * self.wave([0.3, 0.8], 0.1) - 0.25 * self.wave([0.55], 0.1) * self.maybe("negative", 0.3)
        buy = self.profile((spot + 0.08) / kWh, "steps")
        sell = 0.17 / kWh if self.maybe("feed-in", 0.25) else self.profile(spot / kWh, "steps")
        peak, demand_charge = (1 + lost) * load.max(), 0.2 / kW * self.maybe("demand charge", 0.25)
        self.parts.append(ox.GridTie("utility", "main", buy, sell, 2 * peak, peak, demand_charge=demand_charge))
        return (load * buy).integral() + lost * load.integral() * max(buy.max(), 0) + demand_charge * peak


def make_site(seed: int, steps: tuple[float, ...] = (300, 900, 900, 1800, 3600), hours: int = 24) -> Site:
    """A tied site, an island that may shed its load, or a vessel whose base unit can carry all of it."""
    maker = _Maker(seed, steps, hours)
    random, kind = maker.random, maker.one_of("tied", "tied", "island", "vessel")
    load = maker.profile(random.choice([1, 20, 500]) * kW * (0.4 + maker.wave([0.3, 0.8], 0.12)))
    mean, peak = load.integral() / maker.times[-1], load.max()
    bus, lost = maker.load_bus(peak)
    shed_cost = 2 / kWh if kind == "island" else None
    maker.parts += [ox.Parallel("main", 750), ox.Load("load", bus, load, shed_cost=shed_cost)]
    if kind != "vessel":
        sun = mean * random.uniform(1, 5) * (maker.wave([0.55], 0.15) - 0.1).clip(0)
        maker.parts.append(ox.PV("array", bus, maker.profile(sun)))
    for k in range(random.choice([1, 1, 2])):
        maker.store(f"battery{k}", str(random.choice(["main", bus])), mean, kind == "tied")
    for k in range(0 if kind == "tied" else random.integers(1, 4)):
        maker.unit(f"unit{k}", peak * random.uniform(0.3, 0.7))

    if kind == "tied":
        plain_cost = maker.tie(load, lost)
    elif kind == "vessel":
        maker.parts.append(ox.Generator("base", "main", power_max=1.1 * peak, cost=0.45 / kWh))
        plain_cost = 0.45 / kWh * (1 + lost) * load.integral()
    else:
        plain_cost = 2 / kWh * load.integral()
    grid = ox.Microgrid(maker.parts)
    return Site(tuple(maker.features), grid, maker.constraints, maker.step, plain_cost, load.integral())
