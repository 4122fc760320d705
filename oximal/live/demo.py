"""A simulated home that takes the place of links and devices."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from oximal.control.plant.plant import Plant
from oximal.live.service import Decision, Service
from oximal.profiles.calendar import DAY
from oximal.profiles.profile import Profile, on_clock
from oximal.profiles.sampling import value_at
from oximal.profiles.synthetic import synthetic_home

SCENARIO, SPEED = Path(__file__).with_suffix(".toml"), 120.0
_DAYS, _SUN = 7, 0.5
_METERED = ("house.power", "roof.available", "battery.soc", "battery.power", "utility.power")


class SimulatedHome:
    """The plant of the scenario's own grid, under a week of synthetic load and sun that repeats."""

    name = "Simulated home"

    def __init__(self, service: Service) -> None:
        site, self._service, self._time = service.site, service, service.clock.now()
        self._first = site.midnight(self._time)
        week = synthetic_home(site.stamp(self._first), _DAYS * DAY, "5min", clouds=0.5)
        actual = {"house.power": Profile.steps(week.load_w), "roof.available": _SUN * Profile.steps(week.pv_w)}
        self._profiles = {name: on_clock(p, site.clock) for name, p in site.dae.profiles(actual).items()}
        charge = service.readings.latest.get("battery.soc")
        grid = site.scenario.grid.replace("battery", soc=max(charge.value, 0.1)) if charge else site.scenario.grid
        self._plant = Plant(grid, self._profiles, self._first, self._first + _DAYS * DAY, site.live.correct_every)
        self._command: Decision | None = None

    def fault(self) -> str:
        return ""

    def act(self, decision: Decision, control: bool) -> None:
        self._command = decision if control else None

    def close(self) -> None:
        self._command = None

    def _inputs(self, time: float) -> np.ndarray:
        within = self._first + (time - self._first) % (_DAYS * DAY)
        return np.array([value_at(self._profiles[given.name], within) for given in self._plant.dae.inputs])

    def poll(self) -> None:
        """Live through the time since the last call, and report what meters would."""
        plant, command, now = self._plant, self._command, self._service.clock.now()
        if now > self._time:
            obeyed = command.setpoints if command and now <= command.valid_until else {}
            battery = {name: value for name, value in obeyed.items() if name == "battery.power"}
            plant.advance(now - self._time, np.tile(self._inputs(self._time), (2, 1)), battery)
            del plant.tables[:-1], plant.surpluses[:-1]
        self._time, measured = now, plant.measure(self._inputs(now))
        self._service.measure({name: measured[name] for name in _METERED if name in measured})
