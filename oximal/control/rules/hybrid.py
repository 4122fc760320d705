"""What the controllers of an engine with a battery and a supercapacitor share: all but the choice of its power."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from oximal.circuits.arguments import number
from oximal.circuits.dae.symbolic import Formula, stack
from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.control.protocol import Command, Observation
from oximal.errors import ModelError, suggest
from oximal.profiles.clock import Duration, duration

# The supercapacitor is brought back to its first charge over this many smoothing times.
_RESTORING = 10
# A start is spread over the turbine's least time on, and over no fewer seconds than this.
_SHORTEST_RUN = 60.0
# Money a joule for fuel that is free, so that any other cost outweighs it.
_FREE_FUEL = 1e-15


@dataclass(frozen=True)
class Choice:
    """What a strategy chooses the turbine's power from. Powers are in watts.

    Attributes:
        net: the load less the PV that is available, and `demand` its slow part.
        depletion: −1 at the top of the battery's band, 0 at its centre and 1 at its bottom.
        rating: the battery's `power_max`; `lowest` to `highest` is what it can deliver now.
        powers: the turbine's range, and `burnt` the fuel's power at each, with its other costs as more fuel.
        wear: the battery's, as joules of fuel for each joule that it delivers.
        start: the cost of a start, as fuel power over the time that the turbine is then taken to run.
        running: whether the last choice was to run it.
    """

    elapsed: float
    net: float
    demand: float
    depletion: float
    rating: float
    lowest: float
    highest: float
    powers: np.ndarray
    burnt: np.ndarray
    wear: float
    start: float
    running: bool

    @property
    def best(self) -> int:
        """The position of the turbine's most efficient power."""
        return int(np.argmax(self.powers / np.maximum(self.burnt, 1e-9)))


@dataclass(eq=False)
class HybridControl:
    """Splits the net load by a first-order filter. The turbine ramps to the power that the strategy chooses, the
    battery takes the rest of the slow part, and the supercapacitor all else. PV is curtailed if the battery is full.
    """

    grid: Microgrid
    _: KW_ONLY
    turbine: str = "turbine"
    battery: str = "battery"
    supercapacitor: str = "supercapacitor"
    band: tuple[float, float] | None = None
    smoothing: Duration = 1.0
    every: Duration = 0.1

    def __post_init__(self) -> None:
        self._check_parts()
        dae = dae_of(self.grid)
        self._smoothing = duration(self.smoothing, "smoothing")
        duration(self.every, "every")
        if self.band is not None:
            if not isinstance(self.band, tuple | list) or len(self.band) != 2:
                raise ModelError(f"band is {self.band!r}. Give the battery's low and high charge, as in (0.4, 0.6).")
            low = number("The low end of band", self.band[0], least=0, most=1)
            number("The high end of band", self.band[1], above=low, most=1)
        inputs = [i.name.rpartition(".") for i in dae.inputs]
        self._loads = [f"{n}.{q}" for n, _, q in inputs if dae.roles[n] == "load" and q in ("power", "demand")]
        self._arrays = [n for n, _, q in inputs if q == "available"]
        self._timing = dae.variable(f"{self.turbine}.on").timing
        self._curve, fuel_price = self._fuel_curve()
        self._wear = self._battery_wear() / fuel_price
        self._start = self._timing.start_cost / max(self._timing.min_on, _SHORTEST_RUN) / fuel_price
        self.reset()

    def _check_parts(self) -> None:
        if not isinstance(self.grid, Microgrid):
            raise ModelError(f"The grid is a {type(self.grid).__name__}. Wrap the components in ox.Microgrid(...).")
        dae = dae_of(self.grid)
        for keyword, example, needs in (
            ("turbine", "an ox.GasTurbine", ("on", "fuel_power", "above_min")),
            ("battery", "storage with a power_max", ("soc", "power_max")),
            ("supercapacitor", "storage with a power_max", ("soc", "power_max")),
        ):
            name = getattr(self, keyword)
            if name not in dae.roles:
                raise ModelError(
                    f"The grid has no {name!r}. Name {example} with {keyword}=. {suggest(name, dae.roles)}"
                )
            if missing := [n for n in needs if f"{name}.{n}" not in dae.quantities]:
                raise ModelError(f"{name} has no {missing[0]}, so it cannot be the {keyword}. Use {example}.")
        if len({self.turbine, self.battery, self.supercapacitor}) < 3:
            raise ModelError("The turbine, battery and supercapacitor must be three components. Name each its own.")

    def _instants(self, count: int) -> np.ndarray:
        dae = dae_of(self.grid)
        points = np.zeros((count, dae.point.numel()))
        points[:, 2 * len(dae.variables) :] = [i.profile.min() for i in dae.inputs]
        return points

    def _fuel_curve(self) -> tuple[np.ndarray, float]:
        """From the turbine's declarations: rows of its power and its costs as fuel power, and money a joule of fuel."""
        dae, name, points = dae_of(self.grid), self.turbine, self._instants(201)
        span = dae.input(f"{name}.power_max").profile.max() - dae.input(f"{name}.power_min").profile.min()
        points[:, dae.position[f"{name}.on"]] = 1.0
        points[:, dae.position[f"{name}.above_min"]] = np.linspace(0, span, len(points))
        costs = {item: cost for item, cost in dae.costs.items() if item.rpartition(".")[0] == name}
        column = [dae.quantity(f"{name}.power"), dae.quantity(f"{name}.fuel_power"), costs.pop(f"{name}.burnt", 0.0)]
        power, burnt, paid, other = Formula(dae.point, stack([*column, sum(costs.values())]))(points).T
        price = max(paid[-1] / burnt[-1], _FREE_FUEL)
        return np.array([power, burnt + other / price]), price

    def _battery_wear(self) -> float:
        """Money for each joule that the battery delivers."""
        dae, point = dae_of(self.grid), self._instants(1)
        if f"{self.battery}.wear" not in dae.costs or f"{self.battery}.discharge" not in dae.position:
            return 0.0
        point[:, dae.position[f"{self.battery}.discharge"]] = 1.0
        return float(Formula(dae.point, dae.costs[f"{self.battery}.wear"])(point).item())

    def reset(self) -> None:
        """Forget the past."""
        self._slow, self._home, self._before, self._target = math.nan, math.nan, 0.0, 0.0
        self._changed = -math.inf

    def _choose(self, choice: Choice) -> tuple[float, dict[str, Any]]:
        """The power that the turbine should go to, zero for off, and more columns for `Run.replans`."""
        raise NotImplementedError

    def control(self, observation: Observation) -> Command:
        """One step in a simulation. The strategy chooses once a period; the split follows the load at every step."""
        began, seen, log = time.perf_counter(), observation.measured, None
        sun = {name: seen[f"{name}.available"] * seen.get(f"{name}.rating", 1.0) for name in self._arrays}
        net = sum(seen[name] for name in self._loads) - sum(sun.values())
        demand = self._slow_part(net, observation)
        lowest, highest = self._range(self.battery, seen)
        if observation.due:
            self._target, row = self._choose(self._choice(observation, net, demand, lowest, highest))
            reason = "period" if observation.elapsed else "start"
            log = {"reason": reason, "seconds": time.perf_counter() - began, **row}

        on, turbine = self._ramp(observation)
        curtailed = np.clip(turbine + lowest - demand, 0, sum(sun.values()))
        rest = net + curtailed - turbine
        fast = np.clip(rest - np.clip(demand - turbine, lowest, highest), *self._range(self.supercapacitor, seen))
        battery = np.clip(rest - fast, lowest, highest)
        powers = {self.turbine: turbine, self.battery: battery, self.supercapacitor: rest - battery}
        if curtailed.any():
            powers |= {name: each * (1 - curtailed / sum(sun.values())) for name, each in sun.items()}
        setpoints: dict[str, Any] = {f"{name}.power": tuple(pair.tolist()) for name, pair in powers.items()}
        return Command(setpoints | {f"{self.turbine}.on": float(on)}, log=log)

    def _slow_part(self, net: float, observation: Observation) -> float:
        """The filtered net load, plus what restores the supercapacitor."""
        seen, name = observation.measured, self.supercapacitor
        if math.isnan(self._slow):
            self._slow, self._home = net, seen[f"{name}.soc"]
        self._slow -= (net - self._slow) * math.expm1((self._before - observation.elapsed) / self._smoothing)
        self._before = observation.elapsed
        lacking = (self._home - seen[f"{name}.soc"]) * seen[f"{name}.capacity"]
        return self._slow + lacking / (_RESTORING * self._smoothing)

    def _range(self, name: str, seen: Mapping[str, float]) -> tuple[float, float]:
        """The least and most that a store can deliver, fading out as it nears a limit of its charge."""
        soc, rating = seen[f"{name}.soc"], seen[f"{name}.power_max"]
        into, out = (
            min(max(room, 0) * seen[f"{name}.capacity"] / self._smoothing, rating, seen.get(f"{name}.{limit}", rating))
            for room, limit in (
                (seen[f"{name}.soc_max"] - soc, "charge_max"),
                (soc - seen[f"{name}.soc_min"], "discharge_max"),
            )
        )
        return -into, out

    def _choice(self, observation: Observation, net: float, demand: float, lowest: float, highest: float) -> Choice:
        seen, name = observation.measured, self.battery
        low, high = self.band or (seen[f"{name}.soc_min"], seen[f"{name}.soc_max"])
        depletion = (low + high - 2 * seen[f"{name}.soc"]) / max(high - low, 1e-9)
        least, most = (seen[f"{self.turbine}.power_{side}"] for side in ("min", "max"))
        powers = np.linspace(min(least, most), most, self._curve.shape[1])
        burnt = np.interp(powers, *self._curve)
        rating, running = seen[f"{name}.power_max"], self._target > 0
        costs = burnt, self._wear, self._start
        return Choice(observation.elapsed, net, demand, depletion, rating, lowest, highest, powers, *costs, running)

    def _ramp(self, observation: Observation) -> tuple[bool, np.ndarray]:
        """Whether the turbine runs in this step, and its power at both ends. It stops only from its least power."""
        seen, name, now = observation.measured, self.turbine, observation.elapsed
        least, most = (seen[f"{name}.power_{side}"] for side in ("min", "max"))
        running = seen[f"{name}.on"] > 0.5
        power = min(max(seen.get(f"{name}.power", self._target), least), most) if running else least
        on = self._target > 0 or (running and f"{name}.ramp" in seen and power > least + 1e-6 * most)
        if self._timing.locked_for(running, now - self._changed) > 0:
            on = running
        if on != running:
            self._changed = now
        goal = min(max(self._target, least), most)
        if f"{name}.ramp" not in seen:
            return on, on * np.array([goal, goal])
        reach = seen[f"{name}.ramp"] * observation.step
        return on, on * np.array([power, min(max(goal, power - reach), power + reach)])
