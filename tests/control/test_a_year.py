"""A home run for a year by a planner that meets what live ones do."""

import gc
import sys

import numpy as np
import pandas as pd
import pytest
from grids import home

import oximal as ox

LIMIT = 1e-6


class Unlucky:
    """A planner behind unreliable sensors, a solver that sometimes fails, a jittery clock and restarts."""

    every = ox.hour

    def __init__(self, grid, checkpoint):
        self.grid, self.checkpoint, self.random = grid, checkpoint, np.random.default_rng(0)
        self.planner, self.stuck, self.stuck_for = self.started(), {}, 0
        self.failures, self.restarts, self.blocks = 0, 0, []

    def started(self):
        parked, past = [ox.Final("battery.soc", 0.5)], {"house.power": ox.Yesterday(), "roof.available": ox.Yesterday()}
        settings = {"horizon": "24h", "step": "1h", "extend": "1D", "forecasters": past}
        return ox.Planner(self.grid, ox.Cost(), constraints=parked, **settings)

    def readings(self, measured):
        if not self.stuck_for and self.random.uniform() < 0.01:
            name = self.random.choice(["battery.soc", "house.power", "roof.available"])
            self.stuck, self.stuck_for = {name: measured[name]}, int(self.random.integers(2, 30))
        self.stuck_for = max(self.stuck_for - 1, 0)
        seen = {name: measured[name] for name in ("battery.soc", "house.power", "roof.available")}
        seen |= self.stuck if self.stuck_for else {}
        return {name: value for name, value in seen.items() if self.random.uniform() > 0.05}

    def control(self, observation):
        if self.random.uniform() < 0.01:
            self.planner.save(self.checkpoint)
            self.planner, self.restarts = self.started().resume(self.checkpoint), self.restarts + 1
        now = observation.time + pd.Timedelta(seconds=round(self.random.uniform(0, 5), 3))
        readings = self.readings(observation.measured)
        self.planner.options = {"max_iter": 1} if self.random.uniform() < 0.05 else None
        try:
            self.planner.replan(now, readings)
        except ox.SolverError:
            self.failures += 1
        setpoints = self.planner.setpoints(now, readings, hold=observation.step)
        self.check(setpoints, readings, observation.step)
        return setpoints

    def check(self, setpoints, readings, hold):
        """The plant would saturate, so the set-points themselves are held to the limits, as far as they are known."""
        power = setpoints["battery.power"]
        assert abs(power) <= 5 * ox.kW * (1 + LIMIT) and abs(setpoints["utility.power"]) <= 15 * ox.kW * (1 + LIMIT)
        if (soc := readings.get("battery.soc")) is not None:
            after = soc - hold * power * (1 / 0.95 if power > 0 else 0.95) / (10 * ox.kWh)
            assert 0.1 - LIMIT <= after <= 1 + LIMIT


def run_for(days, tmp_path):
    """Runs month by month, so that only the planner can hold on to memory."""
    data = ox.synthetic_home("2025-01-01", f"{days}D", "1h", clouds=0.5).tz_localize("UTC").tz_convert("Europe/Berlin")
    controller, soc, cost, rule = Unlucky(home(data), tmp_path / "state.ox"), 0.5, 0.0, 0.0
    for first in range(0, len(data), 720):
        plant = home(data[first : first + 720], soc=soc)
        run = ox.simulate(controller, plant=plant)
        assert run.audit.passed and run.unserved == 0
        soc, cost = min(max(run["battery.soc"](run.end), 0.1), 1), cost + run.cost
        rule += ox.simulate(ox.SelfConsumption(plant)).cost
        del run, plant
        gc.collect()
        controller.blocks.append(sys.getallocatedblocks())
    return controller, cost, rule


def test_some_unlucky_days(tmp_path):
    controller, _, _ = run_for(5, tmp_path)
    assert controller.failures and controller.restarts


@pytest.mark.slow
def test_an_unlucky_year_passes_no_limit_and_leaves_memory_flat(tmp_path):
    controller, cost, rule = run_for(365, tmp_path)
    assert controller.failures > 300 and controller.restarts > 50
    assert max(controller.blocks[6:]) < 1.02 * max(controller.blocks[:3])
    assert cost < rule
