"""The plant on feeders whose voltage and current limits bind, against Ohm's law and Newton's power flow."""

import json

import numpy as np
import pandas as pd
import pytest
from grids import dense, hourly, nodes
from hypothesis import given
from hypothesis import strategies as st
from published_feeders import losses, newton
from scipy.optimize import brentq

import oximal as ox
from oximal import kW, kWh


def feeder(volts, lines, floor, shape=1.0, amperes=None, more=()):
    """`lines` are (from, to, ohms, watts at its end), and node 1 is held."""
    parts = [ox.Parallel("n1", volts), ox.GridTie("tie", "n1", buy=0.3 / kWh, sell=0.05 / kWh), *more]
    for a, b, ohms, watts in lines:
        most = (amperes or {}).get(b)
        parts += [
            ox.Parallel(f"n{b}", volts, voltage_min=floor * volts, voltage_max=1.05 * volts),
            ox.Series(f"line{b}", f"n{a}", f"n{b}", resistance=ohms, converter=None, current_max=most),
            ox.Load(f"load{b}", f"n{b}", watts * shape),
        ]
    return ox.Microgrid(parts)


def voltages_and_newtons(run, volts, lines, time):
    def drawn(b):
        supplied = sum(run[f"{kind}{b}.power"](time) for kind in ("pv", "battery") if f"{kind}{b}.power" in run)
        return run[f"load{b}.power"](time) - supplied

    ends = range(2, len(lines) + 2)
    found = np.array([run[f"n{b}.voltage"](time) for b in ends])
    return found, newton(volts, lines, [drawn(b) for b in ends])[1:]


def test_a_chain_under_its_floor_sheds_the_least_and_keeps_ohms_law():
    lines = [(k, k + 1, 0.1, 2 * kW) for k in range(1, 11)]
    run = ox.simulate(ox.SelfConsumption(feeder(380, lines, 0.95)), start=0, end=3600, every="1h")

    def lowest(shed):  # it helps most at the far end
        return newton(380, lines, 2 * kW - np.clip(shed - 2 * kW * np.arange(10)[::-1], 0, 2 * kW)).min()

    least = brentq(lambda shed: lowest(shed) - 361, 0, 20 * kW)
    assert least == pytest.approx(4.35 * kW, abs=10)
    assert run.unserved / 3600 == pytest.approx(least, rel=1e-3)
    found, right = voltages_and_newtons(run, 380, lines, 1800)
    assert found == pytest.approx(right, abs=1e-6) and run.audit.passed


def test_a_voltage_that_no_device_can_raise_sags_and_is_reported():
    grid = ox.Microgrid(
        ox.Parallel("n1", 380),
        ox.GridTie("tie", "n1"),
        ox.Series("line", "n1", "n2", resistance=1.0, converter=None),
        ox.Parallel("n2", 380, voltage_min=361),
        ox.CurrentSource("drain", "n2", -30),
    )
    run = ox.simulate(ox.SelfConsumption(grid), start=0, end=60, every=60)
    assert run["n2.voltage"](30) == pytest.approx(350)
    assert (run.excursion.where, run.excursion.value) == ("n2.voltage_min", pytest.approx(11))
    assert run.audit.lawful and not run.audit.passed and "audit FAILED" in repr(run)
    assert "a limit was passed" in run.notes[0]


def test_a_load_beyond_what_a_line_can_carry_is_served_in_part():
    run = ox.simulate(ox.SelfConsumption(feeder(380, [(1, 2, 1.0, 60 * kW)], 0.05)), start=0, end=60, every=60)
    assert run["load2.power"](30) == pytest.approx(380**2 / 4, rel=1e-3) and run.audit.passed
    assert run["line2.current"](30) == pytest.approx(380 - run["n2.voltage"](30), rel=1e-6)


@given(st.integers(0, 10_000))
def test_random_feeders_keep_each_lines_equation_and_the_books(seed):
    random = np.random.default_rng(seed)
    volts, count = random.choice([48.0, 380.0, 12e3]), int(random.integers(2, 12))
    watts = volts * random.uniform(5, 50)
    ohms = 0.08 * volts**2 / watts / count
    lines = [
        (int(random.integers(max(b - 3, 1), b)), b, ohms * random.uniform(0.1, 2), watts * random.uniform(0, 1))
        for b in range(2, count + 2)
    ]
    # The floor and the first line's rating both lie within what full load would do.
    sag = 1 - newton(volts, lines, [0.3 * line[3] for line in lines]).min() / volts
    amperes = {2: random.uniform(0.2, 1) * sum(line[3] for line in lines) / volts}
    sunny, stored = random.integers(2, count + 2, 2)
    shape = random.choice([ox.Profile.steps, ox.Profile.linear], p=[0.8, 0.2])
    load, sun = (shape(pd.Series(v, 900.0 * np.arange(4))) for v in ([0.2, 1, 1, 0.5], [4, 0, 0, 3]))
    more = [
        ox.PV(f"pv{sunny}", f"n{sunny}", sun * watts * count * random.uniform()),
        ox.Storage(f"battery{stored}", f"n{stored}", capacity=300 * watts, power_max=watts / 4, efficiency=0.9),
    ]
    grid = feeder(volts, lines, 1 - sag * random.uniform(0.3, 1.2), load, amperes, more)
    run = ox.simulate(ox.SelfConsumption(grid), start=0, end=2700, every=900, step=450)

    t, lost = dense(run, 3), 0.0
    for a, b, resistance, _ in lines:
        current = run[f"line{b}.current"]
        drop = run[f"n{a}.voltage"](t) - run[f"n{b}.voltage"](t)
        assert drop == pytest.approx(resistance * current(t), abs=1e-6 * volts)
        lost += resistance * (current**2).integral()
    made = sum(run[f"{name}.power"].integral() for name in ("tie", f"pv{sunny}", f"battery{stored}"))
    served = sum(run[f"load{b}.power"].integral() for _, b, _, _ in lines)
    assert made == pytest.approx(served + lost, abs=1e-6 * 2700 * watts * count)
    assert run.audit.passed and run.unserved > 0


@pytest.fixture(scope="module")
def published(shared):
    return json.loads((shared / "data" / "feeders.json").read_text())


def equipped(published, name, floor):
    """A published feeder on a made-up evening, with PV and a battery."""
    volts, lines = published[name]["volts"], published[name]["lines"]
    total, last = sum(line[3] for line in lines), len(lines) + 1
    more = [
        ox.PV("pv12", "n12", hourly(0.3, 0.1, 0) * total),
        ox.Storage(f"battery{last}", f"n{last}", capacity=360 * total, power_max=0.05 * total, efficiency=0.95),
    ]
    return volts, lines, feeder(volts, lines, floor, hourly(0.5, 1, 0.8), more=more)


@pytest.mark.parametrize("floor", [0.8, 0.975])
@pytest.mark.parametrize("name", ["21", "33", "69"])
def test_published_feeders_agree_with_newtons_method_on_the_powers_served(published, name, floor):
    volts, lines, grid = equipped(published, name, floor)
    run = ox.simulate(ox.Planner(grid, ox.Cost(), horizon="3h", step="1h"))
    for time in nodes(run)[:-1] + 1:
        found, right = voltages_and_newtons(run, volts, lines, time)
        assert found == pytest.approx(right, rel=1e-8) and found.min() > (floor - 1e-8) * volts
    assert run.audit.passed and (run.unserved > kWh) == (floor > 0.9)


def test_a_feeder_without_a_plan_sheds_no_more_than_it_must(published):
    """The least shedding comes from a plan of the same hour in which each load may be shed."""
    volts, lines = published["33"]["volts"], published["33"]["lines"]
    grid = sheddable = feeder(volts, lines, 0.975)
    for _, b, _, _ in lines:
        sheddable = sheddable.replace(f"load{b}", shed_cost=1e3 / kWh)
    plan = ox.plan(sheddable, ox.Cost(), start=0, end=3600, step="1h")
    run = ox.simulate(ox.Planner(grid, ox.Cost(), horizon="1h", step="1h"), start=0, end=3600)
    assert run.replans.status.tolist() == ["infeasible"]
    assert run.unserved == pytest.approx(sum(plan[f"load{b}.shed"].integral() for _, b, _, _ in lines), rel=2e-3)


@pytest.mark.parametrize(("name", "kilowatts"), [("21", 48.6937), ("33", 129.2852), ("69", 143.4223)])
def test_a_plan_has_the_published_feeders_losses(published, name, kilowatts):
    assert losses(published[name]["volts"], published[name]["lines"]) == pytest.approx([kilowatts * kW] * 2, abs=0.1)
