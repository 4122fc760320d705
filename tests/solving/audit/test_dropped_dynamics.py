"""A line and a capacitor under a constant-power load: resolved, and dropped as fast."""

import shutil
import subprocess
import warnings

import numpy as np
import pytest
from grids import hourly

import oximal as ox

L, C = 2e-3, 1e-3


def steady(resistance, power):
    return 190 + np.sqrt(190**2 - resistance * power)


def rlc(resistance, load, floor=360, **options):
    return ox.Microgrid(
        ox.Series("line", 380, "bus", resistance, L, converter=None),
        ox.Parallel("bus", 380, capacitance=C, voltage_min=floor),
        ox.Load("load", "bus", load, **options),
    )


def step_up(at):
    return hourly(2e3, 8e3, step=at)


@pytest.mark.parametrize("options", [{}, {"shed_cost": 1 / ox.kWh}])
def test_a_dropped_transient_that_passes_a_limit_is_named_with_its_depth(options):
    with pytest.warns(ox.OximalWarning, match=r"at 1800 s sets off a transient to 351\.0[4-6] V.*bus.voltage_min"):
        plan = ox.plan(rlc(0.5, step_up(1800), **options), ox.Losses() + 1e7 * ox.Cost())
    assert any("351.0" in note for note in plan.notes)


def test_a_dropped_transient_within_its_limits_gets_no_note():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not any("transient" in note for note in ox.plan(rlc(0.5, step_up(1800), 350), ox.Losses()).notes)


def test_an_unstable_operating_point_is_named_in_a_plan_a_replan_and_a_run():
    grid, rate = rlc(0.05, step_up(1800), 300), (8e3 / steady(0.05, 8e3) ** 2 / C - 0.05 / L) / 2
    words = f"unstable from 1800 s: a disturbance of bus.voltage grows at {rate:.3g}/s"
    with pytest.warns(ox.OximalWarning, match="unstable"):
        plan = ox.plan(grid, ox.Losses())
    replan, run = ox.Planner(grid, ox.Losses(), step=600).replan(0), ox.simulate(ox.SelfConsumption(grid), step=60)
    for result in (plan, replan, run):
        assert any(words in note for note in result.notes)


def test_a_device_that_holds_the_bus_leaves_nothing_to_warn_of():
    grid = ox.Microgrid(rlc(0.05, step_up(1800), 300), ox.Storage("battery", "bus", capacity=ox.kWh))
    assert not any("unstable" in note for note in ox.plan(grid, ox.Losses()).notes)


def resolved(resistance):
    """From the steady state at 2 kW, the load rises to 8 kW after 20 ms."""
    first = steady(resistance, 2e3)
    grid = rlc(resistance, hourly(2e3, *[8e3] * 4, step=0.02), 300).replace("bus", voltage=first)
    return ox.plan(grid.replace("line", initial_current=2e3 / first), ox.Losses(), tolerance=1e-6)


def test_a_lightly_damped_line_gets_a_plan_at_a_tight_tolerance():
    assert resolved(0.15).audit.drift.share < 1e-6


@pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed")
def test_a_planned_transient_agrees_with_ngspice(tmp_path):
    first = steady(0.5, 2e3)
    (tmp_path / "line.cir").write_text(
        f"""A line and a capacitor under a constant-power load
V1 source 0 380
R1 source middle 0.5
L1 middle bus {L} ic={2e3 / first}
C1 bus 0 {C} ic={first}
VP watts 0 PWL(0 2000 0.02 2000 0.02000001 8000)
B1 bus 0 I=V(watts)/max(V(bus), 300)
.control
tran 2u 0.1 uic
wrdata out.txt V(bus)
quit
.endc
.end
"""
    )
    subprocess.run(["ngspice", "-b", "line.cir"], cwd=tmp_path, capture_output=True, timeout=60, check=True)
    times, volts = np.loadtxt(tmp_path / "out.txt")[10:-1:20].T
    assert resolved(0.5)["bus.voltage"](times) == pytest.approx(volts, abs=2e-3)
    assert volts.min() == pytest.approx(351.05, abs=0.01)


def test_a_plan_of_one_element_has_no_jump_to_follow():
    assert len(ox.Planner(rlc(0.5, 2e3), ox.Losses(), horizon=600, step=600).replan(0).times) == 2
