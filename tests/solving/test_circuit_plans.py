"""Plans on circuits, checked from their trajectories against the paper's equations."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from grids import dense, hourly, houses, morning, nodes, one_bus, read_case, running_integral
from hypothesis import example, given
from hypothesis import strategies as st

import oximal as ox
from oximal.collocation import instance


def house_imbalances(plan, data, t):
    """Eq. 8 times v on the three buses, with the loads taken from the data and not from the plan."""
    line = 200 * plan["pv.duty"](t) * plan["pv.current"](t) - 250
    found = []
    for k in (1, 2):
        current = plan[f"feeder{k}.current"](t)
        line -= 200 * current
        fed = 220 * (plan[f"feeder{k}.duty"](t) * current + plan[f"battery{k}.current"](t))
        found.append(fed - 250 - ox.Profile.smooth(data[f"load{k}_w"])(t))
    return np.abs([line, *found])


def test_the_two_house_case_meets_its_reference(shared):
    data = read_case(shared, "two_houses")
    plan = ox.plan(houses(data.pv_w, data.load1_w, data.load2_w), ox.HoldCharge(0.9), step="15s")
    t = dense(plan, 25)
    assert len(plan.times) == 2161
    assert np.sqrt(plan.objective / 32400) == pytest.approx(391_805, rel=1e-3)
    assert [plan[f"battery{k}.soc"](t).min() for k in (1, 2)] == pytest.approx([0.5123, 0.6168], abs=2e-4)
    assert np.abs(plan["feeder1.current"](t)).max() == pytest.approx(22, abs=1)
    limit = ox.Profile.smooth(data.pv_w)(t) / 110
    assert (plan["pv.current"](t) - limit).max() <= 1e-6 * limit.max()
    assert plan["pv.current"](t).min() >= -1e-6 * limit.max()
    assert all(
        0 <= plan[f"{name}.duty"](t).min() <= plan[f"{name}.duty"](t).max() <= 1
        for name in ("pv", "feeder1", "feeder2")
    )
    assert house_imbalances(plan, data, t).max() < 5
    for name, capacity in (("battery1", 3e6), ("battery2", 4e6)):
        replayed = 0.9 * capacity - running_integral(plan[f"{name}.power"], plan)
        assert np.abs(replayed - plan[f"{name}.energy"](nodes(plan))).max() < 1e-4 * capacity
    assert plan.audit.passed and plan.audit.drift.value < 1e-4 * 3e6


def test_breaking_ties_does_not_move_the_objective(monkeypatch):
    usual = ox.plan(morning(), ox.HoldCharge(0.9), step="1min").objective
    monkeypatch.setattr(instance, "_TIE_BREAK", 1e-9)
    assert ox.plan(morning(), ox.HoldCharge(0.9), step="1min").objective == pytest.approx(usual, rel=1e-4)


@pytest.mark.parametrize(("volts", "watts"), [(48 / 220, 0.05), (12e3 / 220, 5000), (12e3 / 220, 1)])
def test_the_same_grid_at_48_v_and_12_kv_needs_no_hand_scaling(volts, watts):
    base = ox.plan(morning(), ox.HoldCharge(0.9), step="1min")
    scaled = ox.plan(morning(volts=volts, watts=watts), ox.HoldCharge(0.9), step="1min")
    assert scaled.objective / watts**2 == pytest.approx(base.objective, rel=1e-6)
    assert scaled["battery1.soc"](dense(base)) == pytest.approx(base["battery1.soc"](dense(base)), abs=1e-5)


def test_a_full_battery_discharges_from_the_first_instant():
    load = ox.Profile.smooth(pd.Series([1000.0, 1500, 500], [0, 600, 1200]))
    plan = ox.plan(
        one_bus(ox.Load("load", "home", load), ox.Storage("b", "home", capacity=ox.kWh, soc=1)), ox.HoldCharge(1)
    )
    assert plan["b.power"](0) == pytest.approx(1000)
    assert plan["b.energy"](1200) == pytest.approx(ox.kWh - load.integral())


def test_an_empty_battery_charges_from_the_first_instant():
    sun = ox.Profile.smooth(pd.Series([1000.0, 1500, 500], [0, 600, 1200]))
    plan = ox.plan(
        one_bus(ox.PV("roof", "home", sun), ox.Storage("b", "home", capacity=ox.kWh, soc=0)), ox.HoldCharge(1)
    )
    assert plan["b.power"](0) == pytest.approx(-1000, rel=1e-5)
    assert plan["b.energy"](1200) == pytest.approx(sun.integral(), rel=1e-5)


def test_pv_that_is_zero_all_night():
    data = ox.synthetic_home("2025-05-01 01:00", "75min", "5min")
    plan = ox.plan(houses(data.pv_w, data.load_w, data.load_w), ox.HoldCharge(0.9), step="1min")
    assert np.abs(plan["pv.current"](dense(plan))).max() < 1e-9
    drawn = plan["battery1.power"].integral() + plan["battery2.power"].integral()
    assert drawn == pytest.approx(2 * ox.Profile.smooth(data.load_w).integral() + plan.summary().losses, rel=1e-6)


def test_a_dispatchable_load_shifts_yet_keeps_its_energy():
    grid = one_bus(ox.PV("roof", "home", hourly(200, 3000)), ox.DispatchableLoad("boiler", "home", demand=1000))
    plan = ox.plan(grid, ox.MatchShape() + 10 * ox.MatchEnergy())
    assert plan["boiler.power"]([1800, 5400]) == pytest.approx([200, 1800], abs=0.5)
    assert plan["boiler.power"].integral() == pytest.approx(2 * ox.kWh, rel=1e-4)
    assert ox.plan(grid, ox.MatchShape())["boiler.power"]([1800, 5400]) == pytest.approx([200, 1000], abs=0.5)


def test_storage_in_series_drives_a_slow_inductor():
    load = ox.Profile.linear(pd.Series([500.0, 1000.0], [0, 10]))
    line = ox.Series("line", 48, "bus", resistance=0.1, inductance=2.0, converter=None)
    booster = ox.Storage("booster", branch="line", capacity=ox.kWh)
    plan = ox.plan(ox.Microgrid(line, ox.Parallel("bus", 50), ox.Load("load", "bus", load), booster), ox.Cost())
    assert plan["booster.voltage"]([0, 5, 10]) == pytest.approx([5, 5.5, 6], rel=1e-5)


@pytest.mark.parametrize("efficiency", [1.0, 0.9])
def test_storage_in_series_makes_up_the_voltage(efficiency):
    grid = ox.Microgrid(
        ox.Series("line", 48, "bus", resistance=0.1, inductance=1e-3, converter=None),
        ox.Parallel("bus", voltage=50),
        ox.Load("load", bus="bus", power=hourly(500, 1000)),
        ox.Storage("booster", branch="line", capacity=ox.kWh, soc=0.9, efficiency=efficiency),
    )
    plan = ox.plan(grid, ox.HoldCharge(0.9))
    assert plan["booster.voltage"]([100, 4000]) == pytest.approx([3, 4], rel=1e-6)
    assert plan["booster.energy"](7200) == pytest.approx(0.9 * ox.kWh - (30 + 80) * 3600 / efficiency, rel=1e-6)


def test_a_ring_of_lines_shares_current_as_ohms_law_says():
    band = {"voltage_min": 300, "voltage_max": 420}
    grid = ox.Microgrid(
        ox.Parallel("a", 380),
        ox.Parallel("b", 380, **band),
        ox.Parallel("c", 380, **band),
        *(ox.Series(s + t, s, t, resistance=0.3, inductance=1e-4, converter=None) for s, t in ("ab", "bc", "ca")),
        ox.GridTie("utility", "a", buy=0.3 / ox.kWh),
        ox.Load("load", "b", hourly(9000)),
    )
    plan = ox.plan(grid, ox.Cost())
    voltage = 190 + np.sqrt(190**2 - 0.2 * 9000)
    assert plan["b.voltage"](10) == pytest.approx(voltage, rel=1e-8)
    assert [plan[f"{n}.current"](10) * voltage / 9000 for n in ("ab", "bc", "ca")] == pytest.approx(
        [2 / 3, -1 / 3, -1 / 3]
    )


def test_a_ring_of_converters_takes_the_least_loss():
    grid = ox.Microgrid(
        ox.Parallel("a", 400),
        ox.Parallel("b", 500),
        ox.Parallel("c", 450),
        *(ox.Series(s + t, s, t, resistance=0.05) for s, t in ("ab", "bc", "ca")),
        ox.GridTie("utility", "a"),
        ox.Load("load", "b", hourly(5000)),
    )
    plan = ox.plan(grid, ox.Losses())
    direct, around = 0.05 / 400**2, 0.05 / 400**2 + 0.05 / 450**2
    assert plan.objective / 3600 == pytest.approx(5000**2 / (1 / direct + 1 / around), rel=5e-3)


def test_a_duty_cycle_that_reaches_its_limit_is_kept():
    grid = ox.Microgrid(
        ox.Parallel("far", 100),
        ox.Parallel("near", 101),
        ox.Series("line", "far", "near", resistance=0.1),
        ox.Storage("b", "far", capacity=10 * ox.kWh, soc=0),
        ox.Storage("a", "near", capacity=10 * ox.kWh, soc=1),
    )
    plan = ox.plan(grid, ox.Track("b.soc", 1), end=600)
    assert plan["line.current"](dense(plan)) == pytest.approx(-10, abs=2e-2)
    assert plan["line.duty"].max() <= 1 + 1e-6


def test_a_given_first_current_holds_at_the_start():
    plan = ox.plan(morning().replace("pv", initial_current=0.0), ox.HoldCharge(0.9), step="1min")
    assert plan["pv.current"](0) == pytest.approx(0, abs=1e-9)
    assert plan["pv.current"](5) == pytest.approx(plan["pv.current_max"](5), rel=1e-3)


@pytest.mark.parametrize("step", [0.002, 0.5])
def test_a_free_bus_stores_energy_in_its_capacitor(step):
    grid = ox.Microgrid(
        ox.Parallel("bus", 100, capacitance=2.0, voltage_min=90, voltage_max=110),
        ox.Load("load", "bus", 1000),
        ox.Generator("generator", "bus", cost=1e-6),
    )
    plan = ox.plan(grid, ox.Cost(), end=50 * step, step=step)
    drained = min(1000 * 50 * step, 100**2 - 90**2)
    assert plan["bus.voltage"](plan.end) == pytest.approx(np.sqrt(100**2 - drained), rel=1e-4)
    assert plan["bus.voltage"](dense(plan, 100)).min() >= 90 - 2e-5


def test_a_current_source_feeds_a_shunt():
    grid = ox.Microgrid(
        ox.Parallel("bus", 40, resistance=5, voltage_max=99), ox.CurrentSource("s", "bus", hourly(10, 8))
    )
    assert ox.plan(grid, ox.Cost())["bus.voltage"]([0, 3600]) == pytest.approx([50, 40])


@given(st.integers(0, 10_000))
@example(497)
@example(1289)
def test_on_random_grids_and_uneven_meshes_limits_hold_between_nodes_and_energy_is_conserved(seed):
    random = np.random.default_rng(seed)
    times = np.r_[0, np.cumsum(random.uniform(20, 400, 6))]

    def profile(most):
        kind = random.choice([ox.Profile.steps, ox.Profile.linear, ox.Profile.smooth])
        return kind(pd.Series(random.uniform(-0.2 * most, most, len(times)).clip(0), times))

    count, sun = random.integers(1, 5), profile(6000)
    parts = [ox.Parallel("b0", 380), ox.PV("pv", "b0", sun), ox.Generator("g", "b0", power_max=12e3, cost=0.3 / ox.kWh)]
    lines = [(random.integers(k), k) for k in range(1, count)] + [(0, count - 1)] * int(count > 2)
    parts += [ox.Parallel(f"b{k}", 380 + 40 * k * (-1) ** k, resistance=2000) for k in range(1, count)]
    parts += [
        ox.Series(f"s{n}", f"b{a}", f"b{b}", 0.08, 1e-4, current_min=-30, current_max=30)
        for n, (a, b) in enumerate(lines)
    ]
    efficiency = random.choice([1.0, 0.92])
    for k in range(count):
        store = {
            "capacity": random.uniform(0.2, 2) * ox.MJ,
            "soc": random.choice([0.1, 0.5, 1]),
            "efficiency": efficiency,
        }
        parts += [
            ox.Load(f"l{k}", f"b{k}", profile(2000)),
            ox.Storage(f"w{k}", f"b{k}", soc_min=0.1, power_max=2500, **store),
        ]
    objective = ox.Cost() + random.choice([0, 1e-16]) * ox.HoldCharge(0.7)
    plan = ox.plan(ox.Microgrid(parts), objective, step=random.uniform(60, 200))

    t = dense(plan, 1000)
    sun = plan["pv.available"] if plan.notes else sun  # data finer than the mesh is averaged
    assert (plan["pv.power"](t) <= sun(t) + 6e-3).all() and plan["pv.power"](t).min() >= -6e-3
    for k in range(count):
        assert 0.1 - 1e-6 <= plan[f"w{k}.soc"](t).min() <= plan[f"w{k}.soc"](t).max() <= 1 + 1e-6
        assert np.abs(plan[f"w{k}.power"](t)).max() <= 2500 + 5e-3
    for n in range(len(lines)):
        assert np.abs(plan[f"s{n}.current"](t)).max() <= 30 + 6e-5
    summary = plan.summary()
    stored = sum(plan[f"w{k}.energy"](plan.end) - plan[f"w{k}.energy"](0) for k in range(count))
    made = summary.energy["pv"] + summary.energy["g"]
    assert made == pytest.approx(summary.consumed + summary.losses + stored, abs=1e-5 * (made + summary.consumed))


def test_a_plan_cannot_be_changed():
    plan = ox.plan(morning(), ox.HoldCharge(0.9), step="5min")
    with pytest.raises(dataclasses.FrozenInstanceError):
        plan.objective = 0
    with pytest.raises(ValueError, match="read-only"):
        plan["battery1.soc"].values[0] = 0
    with pytest.raises(ox.ModelError, match="battery1.soc"):
        plan["battery1.charge"]


def test_expressions_serve_as_objectives_limits_and_trajectories():
    q = ox.quantity
    feeders = q("feeder1.current") + q("feeder2.current")
    objective = ox.HoldCharge(0.9) + 1e6 * ox.Integral(np.exp(q("feeder1.current") / 10))
    plan = ox.plan(morning(), objective, constraints=ox.Limit(feeders * q("pv.duty"), max=4), step="5min")
    t = dense(plan, 200)
    product = (plan["feeder1.current"](t) + plan["feeder2.current"](t)) * plan["pv.duty"](t)
    assert product.max() == pytest.approx(4, abs=1e-4)
    assert plan[feeders * q("pv.duty")](t) == pytest.approx(product, abs=1e-8)
    with pytest.raises(ox.ModelError, match="Write Limit"):
        _ = feeders <= 4
