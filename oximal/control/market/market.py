"""What controllers that dispatch one bus by price share: who trades, what each knows, and following the schedules."""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np

from oximal.circuits.dae.symbolic import Formula, stack
from oximal.circuits.dae.system import Dae, initial_values
from oximal.circuits.microgrid import Microgrid, dae_of
from oximal.control.estimator import Estimator
from oximal.control.forecasting import Forecasting
from oximal.control.market.local_problem import Situation, delivered, isolate, refuse
from oximal.control.protocol import Command, Observation
from oximal.control.state import ControllerState
from oximal.errors import DataError, ModelError, suggest
from oximal.problems.reduction.settling import typical_power
from oximal.profiles.clock import Clock
from oximal.profiles.forecasts import Forecaster
from oximal.profiles.profile import Profile, ProfileLike, as_profile, on_clock
from oximal.profiles.sampling import integrals_between, magnitude, value_at
from oximal.profiles.spans import check_covers, clock_of, origin_of

Schedules = dict[str, np.ndarray]  # each set-point at the start and end of each interval


@dataclass(frozen=True)
class Round:
    """One optimization: the intervals' edges, the mean watts to supply on each, and what each online unit knows."""

    edges: np.ndarray
    demand: np.ndarray
    situations: Mapping[str, Situation]
    metered: Mapping[str, float]


class Market:
    """The base of a controller that settles a `Round` whenever one is due, and follows its schedules in between.

    Components with something to decide are units; the others make up the demand. `offsets` are the intervals' edges
    counted from now. Unless it is `predictive`, inputs are taken to stay as they are measured.
    """

    def __init__(
        self,
        grid: Microgrid,
        offsets: np.ndarray,
        predictive: bool,
        online: Mapping[str, ProfileLike] | None = None,
        forecasters: Mapping[str, Forecaster] | None = None,
    ) -> None:
        if not isinstance(grid, Microgrid):
            raise ModelError(f"grid is a {type(grid).__name__}. Give a Microgrid.")
        self.grid, self.every = grid, float(offsets[1])
        self._offsets, self._predictive = offsets, predictive
        self._dae = dae = dae_of(grid)
        self._bus = _only_bus(dae)
        _check_independent(dae)
        held = f"{self._bus}.voltage"
        self._voltage = float(dae.variable(held).guess if held in dae.position else dae.quantities[held])
        self._held = {held: self._voltage} if held in dae.setpoints else {}
        self._power = typical_power(dae, {i.name: magnitude(i.profile) for i in dae.inputs})

        self._units, fixed = _units_and_demand(grid, self._bus, self._voltage)
        self._fixed = [i for own in fixed for i in own.inputs]
        self._demand = Formula(stack([i.symbol for i in self._fixed]), -ca.SX(sum(map(delivered, fixed))))
        self._online = _read_online(online, self._units)
        self._estimator, self._forecasting = Estimator(dae), Forecasting(dae, forecasters)

    def _recipe(self, name: str) -> tuple[Any, ...]:
        """The arguments that make a unit's `Bidder`: its own component, and nothing of the others."""
        return self.grid[name], self._bus, self._voltage, len(self._offsets) - 1, self._power

    def _settle(self, current: Round) -> tuple[Schedules | None, dict[str, Any]]:
        """The units' schedules, or None to keep the last ones, and the columns of the log."""
        raise NotImplementedError

    def reset(self) -> None:
        """Forget all measurements, prices and schedules."""
        self._state = ControllerState(values=initial_values(self._dae))
        self._edges, self._schedules = np.full(2, -math.inf), Schedules()

    def control(self, observation: Observation) -> Command:
        """One step in a simulation: optimize if it is time, then follow the schedules."""
        began, log = time.perf_counter(), None
        if self._state.clock is None:
            clock = origin_of(clock_of(own := self._dae.profiles(), observation.time), own)
            self._state = replace(self._state, clock=clock)
            self._start = clock.second(observation.time) - observation.elapsed
        clock = self._state.clock or Clock()
        now = self._start + observation.elapsed  # a time stamp is rounded
        self._state = self._forecasting.recorded(self._state, now, observation.measured, observation.history)
        slack = 1e-6 * observation.step
        if observation.due or now >= self._edges[-1] - slack:
            reason = "start" if observation.elapsed == 0 else "period" if observation.due else "plan ended"
            current = self._round(clock, now, observation)
            schedules, row = self._settle(current)
            if schedules is not None or now >= self._edges[-1] - slack:
                self._edges, self._schedules = current.edges, schedules or {}
            log = {"reason": reason, "seconds": time.perf_counter() - began, **row}

        k = min(int(np.searchsorted(self._edges, now + slack)), len(self._edges) - 1) - 1
        left, right = self._edges[k : k + 2].tolist()
        hold = min(observation.step, right - now)
        setpoints: dict[str, Any] = dict(self._held)
        for name, table in self._schedules.items():
            first, last = table[k].tolist()
            setpoints[name] = tuple(first + (last - first) * (t - left) / (right - left) for t in (now, now + hold))
        return Command(setpoints, hold, setpoints, log)

    def _round(self, clock: Clock, now: float, observation: Observation) -> Round:
        known = {name: value for name, value in observation.measured.items() if self._estimator.knows(name)}
        measured, own = self._estimator.check(known, lambda: clock.show(now)), self._forecasting.own(clock)
        present = {
            i.name: min(max(measured[i.name], i.least), i.most) if i.name in measured else value_at(own[i.name], now)
            for i in self._dae.inputs
        }
        self._state = self._estimator.update(self._state, now, measured, np.array(list(present.values())))
        if self._predictive:
            edges, inputs = self._forecast(clock, now, measured)
        else:
            edges, inputs = now + self._offsets, {name: np.array([value]) for name, value in present.items()}

        count = len(edges) - 1
        fixed = np.array([inputs[i.name] for i in self._fixed]).reshape(-1, count)
        demand = self._demand(fixed.T)[:, 0] + measured.get(f"{self._bus}.loss", 0.0)
        values = self._state.values
        situations = {
            name: Situation(
                edges,
                {v.name: values[v.name] for v in dae.variables if v.name in values},
                {i.name: inputs[i.name] for i in dae.inputs},
            )
            for name, dae in self._units.items()
            if name not in self._online or value_at(on_clock(self._online[name], clock), now) > 0.5
        }
        return Round(edges, demand, situations, measured)

    def _forecast(
        self, clock: Clock, now: float, measured: Mapping[str, float]
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The intervals, which shrink together where the data ends, and each input on them."""
        horizon = float(self._offsets[-1])
        profiles = self._forecasting.inputs(self._state, clock, now, now + horizon, self.every, measured)
        profiles = self._forecasting.nowcast(profiles, clock, now, self.every, measured)
        ends = [p.knots[-1] - now for p in profiles.values() if not p.endless]
        edges = now + self._offsets * min([1.0, *(end / horizon for end in ends if end > 1e-9 * horizon)])
        try:
            for name, profile in profiles.items():
                check_covers(name, profile, now, edges[-1])
        except DataError as error:
            raise DataError(f"There is no forecast to bid on. {error}") from None
        return edges, {i.name: _means(profiles[i.name], i.kind, edges) for i in self._dae.inputs}

    def _without(self, name: str, current: Round) -> tuple[np.ndarray, Schedules]:
        """The watts and the set-point of a unit that makes no bid.

        One that is offline winds down over the first interval. One that is only silent goes on as metered, unless it
        is storage, which would run empty and so rests.
        """
        role, setpoint = self._dae.roles[name], f"{name}.power"
        table = np.full((len(current.demand), 2), current.metered.get(setpoint, 0.0))
        if name not in current.situations or role == "storage":
            table.flat[int(setpoint in self._state.values) :] = 0.0
        power = table.mean(axis=1) * (-1 if role == "load" else 1)
        return power, {setpoint: table} if setpoint in self._dae.setpoints else {}


def _only_bus(dae: Dae) -> str:
    bus, *more = [name for name, role in dae.roles.items() if role == "bus"] or refuse("The grid", "it has no bus")
    if more:
        refuse("The grid", f"one price serves one bus, and it also has {more[0]!r}")
    return bus


def _check_independent(dae: Dae) -> None:
    for pair in dae.exclusives:
        if not pair.within_component:
            refuse(pair.first.rpartition(".")[0], f"{pair.first} depends on {pair.second}")


def _units_and_demand(grid: Microgrid, bus: str, voltage: float) -> tuple[dict[str, Dae], list[Dae]]:
    """Each component alone on the bus: by name those that have something to decide, and the others."""
    alone = {c.name: isolate(c, bus, voltage) for c in grid if c.name != bus}
    units = {name: own for name, own in alone.items() if any(v.kind != "relief" for v in own.variables)}
    if not units:
        raise ModelError("The grid has nothing to dispatch. Add a generator, a fuel cell or storage.")
    return units, [own for name, own in alone.items() if name not in units]


def _read_online(online: Mapping[str, ProfileLike] | None, units: Collection[str]) -> dict[str, Profile]:
    if not isinstance(online, Mapping | None):
        raise ModelError(f"online is a {type(online).__name__}. Give a dict such as {{'cell': series}}.")
    for name in online or {}:
        if name not in units:
            raise ModelError(f"online names {name!r}, which is not a unit. {suggest(name, units)}")
    return {name: as_profile(value, f"online[{name!r}]") for name, value in (online or {}).items()}


def _means(profile: Profile, kind: str, edges: np.ndarray) -> np.ndarray:
    if profile.clock is None or kind in ("start", "end"):
        value = value_at(profile, edges[-1], "left") if kind == "end" else value_at(profile, edges[0])
        return np.full(len(edges) - 1, value)
    return integrals_between(profile, edges) / np.diff(edges)
