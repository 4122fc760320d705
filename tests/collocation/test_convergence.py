"""The collocation against closed forms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from grids import dense, hourly, nodes
from scipy.linalg import expm

import oximal as ox


def rl(inductance=0.5, **line):
    return ox.Microgrid(
        ox.Series("line", 50, "bus", resistance=1.0, inductance=inductance, converter=None, **line),
        ox.Parallel("bus", voltage=48),
        ox.Storage("battery", bus="bus", capacity=ox.MJ),
    )


def rlc():
    return ox.Microgrid(
        ox.Series("line", 50, "bus", resistance=1.0, inductance=0.5, converter=None, initial_current=0),
        ox.Parallel("bus", voltage=40, resistance=10, capacitance=0.1, voltage_min=1, voltage_max=100),
    )


def rlc_voltage(times):
    system = np.array([[-2.0, -2.0], [10.0, -1.0]])
    rest = np.linalg.solve(system, [-100.0, 0.0])
    return np.array([(rest + expm(system * t) @ (np.array([0.0, 40.0]) - rest))[1] for t in times])


@pytest.mark.parametrize("uneven", [False, True])
@pytest.mark.parametrize(
    ("grid", "name", "exact", "cap"),
    [
        (lambda: rl(initial_current=0), "line.current", lambda t: 2 * (1 - np.exp(-2 * t)), 2e-7),
        (rlc, "bus.voltage", rlc_voltage, 3e-5),
    ],
)
def test_the_error_is_of_fourth_order_at_the_nodes_and_between_them(grid, name, exact, cap, uneven):
    at_nodes, between = [], []
    for count in (40, 80):
        step = {0.5: 1 / count, 2: 2 / count} if uneven else 2 / count
        plan = ox.plan(grid(), ox.Cost(), end=2.0, step=step)
        assert len(plan.times) - 1 == (count * 5 // 4 if uneven else count)
        at_nodes.append(np.abs(plan[name](nodes(plan)) - exact(nodes(plan))).max())
        between.append(np.abs(plan[name](dense(plan, 9)) - exact(dense(plan, 9))).max())
    assert np.log2(at_nodes[0] / at_nodes[1]) == pytest.approx(4, abs=0.1)
    assert np.log2(between[0] / between[1]) == pytest.approx(4, abs=0.1)
    assert between[1] < cap


@pytest.mark.parametrize("initial", [None, 0.0])
def test_a_fast_line_without_a_converter_settles_on_a_15_s_mesh(initial):
    plan = ox.plan(rl(8e-3, initial_current=initial), ox.Cost(), end=600, step="15s")
    assert plan["line.current"](np.linspace(1, 600, 500)) == pytest.approx(2.0, rel=1e-6)
    assert plan["battery.energy"](600) - plan["battery.energy"](0) == pytest.approx(96 * 600, rel=1e-4)
    if initial is not None:
        assert plan["line.current"]([0, 8e-3]) == pytest.approx([0, 2 * (1 - np.exp(-1))], abs=2e-3)


def test_a_tolerance_refines_the_mesh_where_the_error_is():
    loose, tight = (ox.plan(rl(0.05, initial_current=0), ox.Cost(), end=20.0, tolerance=t) for t in (1e-2, 1e-6))
    times = np.linspace(0, 20, 4001)
    assert np.abs(tight["line.current"](times) - 2 * (1 - np.exp(-20 * times))).max() < 2 * 1e-6
    assert len(loose.times) < len(tight.times) < 200
    assert np.diff(nodes(tight))[0] < np.diff(nodes(tight))[-1] / 20


@dataclass(frozen=True)
class Unstable(ox.Component):
    def declare(self, m):
        x, u = m.state("x", initial=1.0), m.control("u")
        m.equation(x, m.slope(x), x + u)


def test_a_users_component_has_no_false_kinks_at_its_ends():
    objective = ox.Terminal(ox.quantity("p.x") ** 2) + ox.Track("p.u", 0)
    plan = ox.plan(ox.Microgrid(Unstable("p")), objective, end=1.0)
    times = np.linspace(0, 1, 1001)
    assert plan["p.u"](times) == pytest.approx(-np.exp(1 - times) / np.cosh(1), abs=1e-4)
    assert plan.objective == pytest.approx(1.761594, abs=1e-6)


def behind_a_line(power, **bus):
    return ox.Microgrid(
        ox.Series("line", 48, "bus", resistance=0.1, converter=None, inductance=1e-3),
        ox.Parallel("bus", voltage=48, voltage_min=1, voltage_max=60, **bus),
        ox.Load("load", bus="bus", power=power),
    )


@pytest.mark.parametrize("bus", [{}, {"capacitance": 0.05}])
def test_a_constant_power_load_takes_the_upper_root(bus):
    plan = ox.plan(behind_a_line(hourly(1000, 2000), **bus), ox.Losses())
    assert plan["bus.voltage"]([1800, 3599, 5000]) == pytest.approx([45.817, 45.817, 24 + np.sqrt(376)], abs=1e-3)


def test_a_load_beyond_the_lines_greatest_power_is_infeasible():
    with pytest.raises(ox.InfeasibleError, match="'bus' is short of up to 240 W"):
        ox.plan(behind_a_line(hourly(6000)), ox.Cost())


def test_the_ramp_case_starts_early_and_keeps_its_slope_between_nodes():
    load = ox.Profile.linear(pd.Series([10e6, 10e6, 20e6, 20e6], [0, 4.5, 5.5, 10]))
    grid = ox.Microgrid(
        ox.Parallel("bus", voltage=12e3),
        ox.Load("load", bus="bus", power=load),
        ox.Generator("generator", bus="bus", ramp=2.9 * ox.MW),
        ox.Storage("battery", bus="bus", capacity=20e9, soc=0.8),
    )
    plan = ox.plan(grid, ox.Track("battery.power", 0), step=0.1)
    times = np.linspace(0, 10, 20001)
    assert plan.objective / 1e12 == pytest.approx(14.4856, rel=5e-3)
    assert plan["battery.power"].max() == pytest.approx(3.55e6, rel=5e-3)
    assert np.abs(np.diff(plan["generator.power"](times)) / np.diff(times)).max() <= 2.9e6 * (1 + 1e-6)
