from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import oximal as ox
from oximal import MJ, MW

V, RG, RD, LG, K, KP, KI, C, OMEGA = 12e3, 0.9, 10e3, 0.1, 10.0, 1.0, 10.0, 2.1e-3, 1000.0
DAMPING = V**2 / RD


@dataclass
class Script:
    grid: ox.Microgrid
    answer: object

    def control(self, observation):
        return self.answer(observation.elapsed, observation.elapsed + observation.step)


def ship(load, first=10 * MW, **battery):
    exciter = {"resistance": RG, "inductance": LG, "bandwidth": K, "kp": KP, "ki": KI}
    store = {"capacity": 1000 * MJ, "soc": 0.8, "power_max": 10.64 * MW, "droop": 0.5, "bandwidth": OMEGA}
    return ox.Microgrid(
        ox.Parallel("bus", V, resistance=RD, capacitance=C, voltage_min=0.95 * V, voltage_max=1.05 * V),
        ox.RegulatedGenerator("generator", "bus", power_max=40 * MW, initial_power=first + DAMPING, **exciter),
        ox.DroopStorage("battery", "bus", **store | battery),
        ox.Load("load", "bus", load),
    )


def equation_7(load, battery, droop):
    """The paper's eqs. 7 and 14, with the battery's droop, and the energy that the battery has delivered."""

    def slopes(t, x):
        vg, ig, ib, v, integral, _ = x
        command = (RG / RD + 1) * V + RG / V * (load(t) - battery(t)) + KP * (V - v) + KI * integral
        return np.array(
            [
                K * (command - vg),
                (vg - ig * RG - v) / LG,
                OMEGA * (battery(t) / v + droop * (V - v) - ib),
                (ig + ib - v / RD - load(t) / v) / C,
                V - v,
                v * ib,
            ]
        )

    current = load(0) / V + V / RD
    return slopes, np.array([V + RG * current, current, 0, V, 0, 0])


def test_the_plant_agrees_with_a_scipy_integration_of_equation_7():
    def load(t):
        return np.interp(t, [0.2, 0.8, 1.2, 1.8], [10e6, 16e6, 16e6, 10e6])

    def battery(t):
        return np.interp(t, [0.2, 0.8, 1.6], [0, 4e6, -2e6])

    def command(*ends):
        return {
            "battery.power": tuple(battery(t) for t in ends),
            "generator.power": tuple(load(t) - battery(t) + DAMPING for t in ends),
        }

    grid = ship(10 * MW + ox.pulses(6 * MW, start=0.2, width=1, ramp=10 * MW))
    run = ox.simulate(Script(grid, command), start=0, end=2.5, step=0.01)
    slopes, start = equation_7(load, battery, 0.5)
    t = np.linspace(0, 2.5, 101)
    vg, ig, ib, v, _, used = solve_ivp(slopes, (0, 2.5), start, "LSODA", t, rtol=1e-10, atol=1e-8, max_step=0.01).y
    assert np.ptp(v) > 50
    for name, values in {"bus.voltage": v, "generator.voltage": vg, "generator.current": ig}.items():
        assert run[name](t) == pytest.approx(values, abs=0.01)
    assert run["battery.current"](t) == pytest.approx(ib, abs=0.05)
    assert run["battery.soc"](t) == pytest.approx(0.8 - used / (1000 * MJ), abs=1e-7)


def test_without_droop_a_disturbance_grows_at_the_largest_eigenvalue_and_with_it_dies():
    slopes, rest = equation_7(lambda t: 1e6, lambda t: 0.0, 0.0)
    jacobian = np.column_stack([(slopes(0, rest + d) - slopes(0, rest - d)) / 2e-3 for d in 1e-3 * np.eye(6)])
    root = max(np.linalg.eigvals(jacobian), key=np.real)
    period = 2 * np.pi / abs(root.imag)

    def swing(droop, start):
        run = ox.simulate(ox.SelfConsumption(ship(1.001e6, 1e6, droop=droop)), start=0, end=start + period, step=0.05)
        return np.ptp(run["bus.voltage"](np.linspace(start, start + period, 200)))

    assert root.real == pytest.approx(2.1, abs=0.05)
    assert np.log(swing(0, 1 + 8 * period) / swing(0, 1)) / (8 * period) == pytest.approx(root.real, rel=0.02)
    assert swing(0.5, 1.5) < 1e-4


def test_a_transient_far_shorter_than_the_step_is_recorded():
    grid = ship(10 * MW + ox.pulses(4 * MW, start=0.5, width=5))
    slopes, _ = equation_7(lambda t: 14e6, lambda t: 0.0, 0.5)

    def command(now, _):
        power = DAMPING + (14e6 if now >= 0.5 else 10e6)
        return ox.Command({"generator.power": power}, expected={"bus.voltage": (0.0, 1.0)})

    run = ox.simulate(Script(grid, command), start=0, end=1, step=0.5)
    t = np.linspace(0, 0.5, 5001)
    start = equation_7(lambda t: 10e6, None, 0.5)[1]
    v = solve_ivp(slopes, (0, 0.5), start, "LSODA", t, rtol=1e-9, atol=1e-7).y[3]
    assert run["bus.voltage"](0.5 + t) == pytest.approx(v, abs=1e-3 * V)
    assert run["bus.voltage"].min() == pytest.approx(v.min(), abs=2e-4 * V) and v.min() < V - 400
    assert run.planned["bus.voltage"](0.5 + t) == pytest.approx(2 * t)


def test_a_source_on_a_governed_bus_does_not_take_over_its_voltage():
    store = ox.DroopStorage("store", "bus", capacity=MJ, power_max=50e3, droop=2.0, bandwidth=500)
    bus = ox.Parallel("bus", 800, capacitance=0.02, voltage_min=700, voltage_max=900)
    grid = ox.Microgrid(bus, store, ox.PV("roof", "bus", 4e3), ox.Load("load", "bus", 20e3))
    v = ox.simulate(ox.SelfConsumption(grid), start=0, end=1)["bus.voltage"](1)
    assert v * 2.0 * (800 - v) == pytest.approx(16e3, rel=1e-6)


@settings(max_examples=8)
@given(st.floats(-30e6, 30e6), st.floats(0.1e6, 1e6))
def test_droop_storage_keeps_its_power_and_charge_whatever_it_is_asked(asked, capacity):
    battery = ox.DroopStorage("battery", "bus", capacity=capacity, soc_min=0.2, power_max=MW, droop=0, bandwidth=OMEGA)
    holder = ox.DroopStorage("holder", "bus", capacity=1000 * MJ, power_max=20 * MW, droop=10, bandwidth=OMEGA)
    bus = ox.Parallel("bus", V, capacitance=0.05, voltage_min=0.9 * V)
    run = ox.simulate(Script(ox.Microgrid(bus, battery, holder), lambda *_: {"battery.power": asked}), start=0, end=1)
    assert run["battery.soc"](1) == pytest.approx(np.clip(0.5 - np.clip(asked, -MW, MW) / capacity, 0.2, 1), abs=2e-3)
    assert np.abs(run["battery.power"](run.times)).max() < 1.001 * MW
    assert 0.2 - 1e-6 < run["battery.soc"](run.times).min() <= run["battery.soc"](run.times).max() < 1 + 1e-6


def test_a_tripped_generator_delivers_nothing_and_comes_back():
    outage = ox.Profile.steps(pd.Series([40 * MW, 0, 40 * MW], [0, 0.5, 1]), end=3)
    run = ox.simulate(ox.SelfConsumption(ship(2 * MW, 2 * MW)), actual={"generator.power_max": outage}, step=0.05)
    assert run["generator.power"]([0.4, 0.6, 0.95, 3]) == pytest.approx([2.0144e6, 0, 0, 2.0144e6], abs=100)
    assert run["battery.power"](0.95) == pytest.approx(2 * MW, rel=0.01)


def simple(load):
    return ox.Microgrid(
        ox.Parallel("bus", V, resistance=RD),
        ox.Generator("generator", "bus", ramp=2 * MW, initial_power=10 * MW),
        ox.Storage("battery", "bus", capacity=1000 * MJ, soc=0.8),
        load,
    )


@pytest.mark.parametrize("step", [0.25, 0.02])
def test_a_lagging_generator_follows_the_planned_ramp_at_any_plant_step(step):
    planner = ox.Planner(simple(ox.Load("load", "bus", 10 * MW)), ox.Track("generator.power", 16 * MW), end=2, step=0.5)
    run = ox.simulate(planner, plant=ship(10 * MW), start=0, end=2, every=2, step=step)
    assert run["generator.power"]([1, 2]) == pytest.approx([12 * MW, 14 * MW], rel=5e-3)


def test_a_dispatchable_load_follows_its_true_demand_between_replans():
    grid = simple(ox.DispatchableLoad("load", "bus", demand=10 * MW))
    planner = ox.Planner(grid, ox.MatchShape() + ox.Track("battery.power"), end=2, step=0.5)
    demand = ox.Profile.steps(pd.Series([10 * MW, 13 * MW], [0.0, 1.0]))
    run = ox.simulate(planner, actual={"load.demand": demand}, every=2)
    assert run["load.power"]([0.5, 1.5]) == pytest.approx([10 * MW, 13 * MW], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("bus", {"capacitance": 0}, "Give that bus a capacitance"),
        ("bus", {"voltage_min": None, "voltage_max": None}, "cannot move"),
        ("generator", {"inductance": 0}, "generator.inductance is 0"),
        ("battery", {"droop": -1}, "battery.droop is -1"),
        ("battery", {"soc_max": 0.7}, "not from soc_min to soc_max"),
    ],
)
def test_an_impossible_plant_is_refused(name, changes, words):
    with pytest.raises(ox.ModelError, match=words):
        ship(10 * MW).replace(name, **changes)
