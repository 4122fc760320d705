import dataclasses
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oximal as ox
from oximal.control.state import ControllerState

SAMPLES = Path(__file__).parents[2] / "samples"

CARRY_ON = """
def carry_on(planner):
    between = planner.setpoints(5400, {"house.power": 1100.0})
    plans = [planner.replan(now) for now in (7200, 10800)]
    kilowatts = [value / 1e3 for each in (between, *(p.setpoints for p in plans)) for value in each.values()]
    return [*kilowatts, *(p.cost for p in plans), *(p["battery.soc"](0) for p in plans)]
"""


def island(home):
    """A grid with every kind of carried state: charge, a ramp, a switch and a peak."""
    engine = ox.Generator("engine", "home", 200, 1500, ramp=0.2, initial_power=0, cost=0.15 / ox.kWh, min_up="2h")
    return ox.Microgrid(home().replace("utility", demand_charge=1e-4), engine)


def planner_of(grid):
    return ox.Planner(grid, ox.Cost(), horizon="3h", step="1h", forecasters={"house.power": ox.Blend("1h")})


@pytest.fixture
def busy(home):
    planner = planner_of(island(home))
    hours = pd.date_range("2025-10-26", periods=6, freq="h", tz="Europe/Berlin")
    prices = pd.Series([0.3, 0.31, 0.1, 0.45, 0.2, 0.33], hours) / ox.kWh
    planner.replan(0, {"battery.soc": 0.4, "house.power": 600.0}, {"utility.buy": prices})
    planner.replan(
        3600, {"house.power": 800.0, "engine.on": 1}, scenarios=[(3, {}), (1, {"utility.sell": 0.01 / ox.kWh})]
    )
    return planner


def test_every_belief_is_saved(busy, identical, tmp_path):
    assert busy.plan.objective_error >= 0
    busy._state = dataclasses.replace(busy._state, outdated=("engine",))
    assert all(getattr(busy._state, f.name) for f in dataclasses.fields(ControllerState))
    busy.save(tmp_path / "state.ox")
    identical(busy._state, planner_of(busy.grid).resume(tmp_path / "state.ox")._state)


def test_a_planner_that_has_not_planned_yet_is_saved(home, identical, tmp_path):
    planner = planner_of(island(home))
    planner.save(tmp_path / "state.ox")
    identical(planner._state, planner_of(island(home)).resume(tmp_path / "state.ox")._state)


def test_a_new_process_carries_on_as_the_old_one_would(busy, tmp_path):
    busy.save(tmp_path / "state.ox")
    (tmp_path / "fresh.pickle").write_bytes(pickle.dumps(planner_of(busy.grid)))
    script = f"import json, pickle{CARRY_ON}"
    script += "print(json.dumps(carry_on(pickle.load(open('fresh.pickle', 'rb')).resume('state.ox'))))"
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    exec(CARRY_ON, names := {})
    expected = names["carry_on"](busy)
    assert json.loads(done.stdout) == pytest.approx(expected, abs=1e-6)
    assert names["carry_on"](planner_of(busy.grid)) != pytest.approx(expected, rel=0.1)


def two_buses(at):
    return ox.Microgrid(
        *(ox.Parallel(name, voltage=volts) for name, volts in (("a", 200), ("b", 380))),
        ox.Series("line", source="a", sink="b"),
        ox.Storage("battery", bus=at, capacity=ox.kWh),
    )


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda home: home(battery="store"), "has the component 'battery'"),
        (lambda home: ox.Microgrid(home(), ox.PV("roof", "home", 100)), "lacks the component 'roof'"),
        (lambda home: home().replace("battery", capacity=8 * ox.kWh), "capacity is 4 kWh there and 8 kWh here"),
        (lambda home: home().replace("home", voltage=48), "voltage is 380 V there and 48 V here"),
        (lambda home: home().replace("battery", ramp=1.0), "lacks the variable 'battery.power'"),
        (lambda home: home().replace("battery", power_max=None), "data for 'battery.power_max'"),
        (lambda home: home(3600.0 * np.arange(6)), "zone-aware time stamps, but .* has seconds"),
    ],
)
def test_a_checkpoint_of_another_grid_is_refused_and_changes_nothing(home, tmp_path, other, cause):
    saver = ox.Planner(home(), ox.Cost(), horizon="1h")
    saver._state = saver._observe(saver._state, 0, {}, {"battery.power_max": ox.Profile.constant(500)})[0]
    saver.save(tmp_path / "state.ox")
    planner = ox.Planner(other(home), ox.Cost())
    before = planner._state
    with pytest.raises(ox.DataError, match=f"another grid: .*{cause}"):
        planner.resume(tmp_path / "state.ox")
    assert planner._state is before


def test_other_wiring_is_refused(tmp_path):
    ox.Planner(two_buses("a"), ox.HoldCharge(0.5)).save(tmp_path / "state.ox")
    with pytest.raises(ox.DataError, match="'battery' is wired to the bus"):
        ox.Planner(two_buses("b"), ox.HoldCharge(0.5)).resume(tmp_path / "state.ox")


def test_a_plan_is_not_a_checkpoint(home, plan, tmp_path):
    plan.save(tmp_path / "plan.ox")
    with pytest.raises(ox.DataError, match="holds a plan.*ox.read_result"):
        ox.Planner(home(), ox.Cost()).resume(tmp_path / "plan.ox")


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_sample_checkpoints_resume_on_newer_data_in_any_order(home, version):
    grid = ox.Microgrid(*reversed(list(home().replace("utility", buy=0.25 / ox.kWh))))
    planner = ox.Planner(grid, ox.Cost(), horizon="3h", step="1h").resume(SAMPLES / f"checkpoint-v{version}.ox")
    saved = planner.plan
    assert saved["battery.soc"](saved.start) == pytest.approx(0.43)
    plan = planner.replan("2025-10-26 01:00")
    assert plan["battery.soc"](plan.start) == pytest.approx(saved["battery.soc"](plan.start))
    assert plan["house.power"](plan.start) == 750  # the saved forecast
    assert plan["utility.buy"](plan.start) == pytest.approx(0.25 / ox.kWh)
