"""Price coordination, central ECMS and the filter split, against closed forms and the collocation planner."""

import pickle
from dataclasses import dataclass

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import oximal as ox
from oximal import kW, kWh

BUS = ox.Parallel("bus", voltage=800)
VALUE = ox.Curve(0.7 / kWh, -0.4 / kWh)
LOAD = pd.Series([300, 500, 900, 850, 400, 250, 600, 500], index=30.0 * np.arange(8)) * kW
INSTANT = {
    "central": lambda grid: ox.ECMS(grid, step=30),
    "distributed": lambda grid: ox.PriceCoordinator(grid, step=30, tolerance=1.0),
}
instant = pytest.mark.parametrize("make", INSTANT.values(), ids=INSTANT)


def grid_of(load, *parts):
    return ox.Microgrid(BUS, ox.Load("load", "bus", load), *parts)


def boat(load=LOAD, **battery):
    battery = {"capacity": 100 * kWh, "power_max": 900 * kW, "resistance": 0.02, "energy_value": VALUE} | battery
    return grid_of(
        load,
        ox.FuelCell("new", "bus", 600 * kW, initial_power=200 * kW),
        ox.FuelCell("old", "bus", 600 * kW, soh=0.85, initial_power=100 * kW),
        ox.Storage("battery", "bus", **battery),
    )


def imbalance(run):
    return run.unserved + run["bus.spilled"].integral()


@instant
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_generators_run_at_equal_marginal_cost(make, seed):
    random = np.random.default_rng(seed)
    most, base = random.uniform(100, 900, 3) * kW, random.uniform(0.1, 0.4, 3) / kWh
    rise = base * random.uniform(0.2, 2, 3) / most
    load = random.uniform(0.1, 0.95) * most.sum()
    units = [ox.Generator(f"g{k}", "bus", 0, most[k], cost=ox.Curve(0, base[k], rise[k] / 2)) for k in range(3)]
    run = ox.simulate(make(grid_of(load, *units)), start=0, end=30)
    price = brentq(lambda p: np.clip((p - base) / rise, 0, most).sum() - load, 0, 2 / kWh, xtol=1e-18)
    powers = [run[f"g{k}.power"](1) for k in range(3)]
    assert powers == pytest.approx(np.clip((price - base) / rise, 0, most), abs=5)
    assert run.replans.price[0] == pytest.approx(price, rel=1e-4)


@dataclass(frozen=True, eq=False)
class Engine(ox.Component):
    """A user's unit, with no limits and a cost that is not a polynomial."""

    bus: str
    role = "source"

    def declare(self, m):
        power = m.control("power", unit="W")
        m.inject(self.bus, power)
        m.cost("fuel", 0.01 * ca.exp(power / 4e5))


@instant
def test_a_users_component_bids_from_what_it_declares(make):
    other = ox.Generator("other", "bus", cost=ox.Curve(0, 0, 1e-13))
    run = ox.simulate(make(grid_of(600 * kW, Engine("engine", "bus"), other)), start=0, end=30)
    best = brentq(lambda p: 0.01 / 4e5 * np.exp(p / 4e5) - 2e-13 * (600 * kW - p), 0, 600 * kW)
    assert run["engine.power"](1) == pytest.approx(best, abs=5)


@instant
def test_straight_costs_are_dispatched_in_merit_order(make):
    cheap, dear = (ox.Generator(n, "bus", 0, 500 * kW, cost=c / kWh) for n, c in (("cheap", 0.2), ("dear", 0.3)))
    run = ox.simulate(make(grid_of(LOAD, cheap, dear, ox.PV("sun", "bus", 280 * kW))))
    times, rest = LOAD.index + 15, LOAD.to_numpy() - 280 * kW
    assert run["cheap.power"](times) == pytest.approx(rest.clip(0, 500 * kW), abs=5)
    assert run["dear.power"](times) == pytest.approx((rest - 500 * kW).clip(0), abs=5)
    assert run.replans.price.to_numpy() * kWh == pytest.approx([0.2, 0.2, 0.3, 0.3, 0.2, 0, 0.2, 0.2], abs=1e-4)


@instant
def test_ecms_prices_a_battery_at_its_value_and_its_losses(make):
    battery = ox.Storage("battery", "bus", capacity=100 * kWh, soc=0.7, resistance=0.05, energy_value=VALUE)
    run = ox.simulate(make(grid_of(400 * kW, battery)), start=0, end=30)
    share = 0.05 * 400 * kW / 800**2
    left = 0.7 - 30 * 400 * kW * (1 + share) / (100 * kWh)
    assert run.replans.price[0] == pytest.approx(VALUE(left) * (1 + 2 * share), rel=1e-5)


@pytest.mark.parametrize(
    "battery",
    [
        {},
        {"capacity": 10 * kWh, "soc_min": 0.2},
        {"efficiency": 0.95, "wear_cost": 0.02 / kWh},
        {"self_discharge": 1e-4},
    ],
    ids=["free", "runs low", "lossy", "leaky"],
)
def test_predicted_prices_are_the_central_plans_bus_price(battery):
    grid = boat(**battery)
    coordinator = ox.PriceCoordinator(grid, step=10, horizon=240, tolerance=100, max_iterations=1000)
    run, plan = ox.simulate(coordinator, every=240), ox.plan(grid, ox.Cost(), step=10)
    assert list(run.replans.status) == ["ok"]
    central = plan["bus.price"].to_series(30).to_numpy()
    assert coordinator.prices.to_series(30).to_numpy() == pytest.approx(central, rel=0.02)
    assert run["new.power"](run.times) == pytest.approx(plan["new.power"](run.times), abs=3 * kW)


def test_a_ramp_limit_is_anticipated():
    slow = ox.Generator("slow", "bus", 0, 1000 * kW, ramp=2 * kW, initial_power=300 * kW, cost=ox.Curve(0, 3e-8, 2e-14))
    grid = grid_of(LOAD, slow, ox.Storage("battery", "bus", capacity=50 * kWh, resistance=0.1, energy_value=VALUE))
    run = ox.simulate(ox.PriceCoordinator(grid, step=10, horizon=240, tolerance=100), every=10)
    plan = ox.plan(grid, ox.Cost(), step=10)
    assert run.cost == pytest.approx(plan.cost, rel=0.01)
    assert np.abs(np.diff(run["slow.power"](run.times)) / np.diff(run.times)).max() == pytest.approx(2 * kW, rel=1e-4)


def test_a_home_with_time_stamps_and_straight_costs_comes_near_the_best_plan():
    data = ox.synthetic_home(step="1h")
    grid = ox.Microgrid(
        ox.Parallel("home", voltage=380),
        ox.PV("roof", "home", data.pv_w),
        ox.Load("house", "home", data.load_w),
        ox.Storage("battery", "home", capacity=10 * kWh, power_max=5 * kW, efficiency=0.95, energy_value=0.1 / kWh),
        ox.GridTie("utility", "home", buy=data.buy_per_kwh / kWh, sell=data.sell_per_kwh / kWh),
    )
    results = {
        "rule": ox.simulate(ox.SelfConsumption(grid)),
        "prices": ox.simulate(ox.PriceCoordinator(grid, step="1h", horizon="24h", max_iterations=300)),
        "best": ox.plan(grid, ox.Cost()),
    }
    assert ox.compare(results, energy_value=0.1 / kWh, baseline="rule", best="best").saving_share["prices"] > 0.8


def test_tight_limits_call_for_damping_and_are_still_cleared():
    run = ox.simulate(ox.PriceCoordinator(boat(power_max=280 * kW), step=10, horizon=200, tolerance=2 * kW), every=5)
    log = run.replans
    assert log.damping.max() >= 1 > log.damping.iloc[-1] and (log.status == "ok").mean() > 0.95


def test_at_the_iteration_limit_storage_closes_the_gap():
    run = ox.simulate(ox.PriceCoordinator(boat(), step=30, horizon=120, tolerance=1e-3, max_iterations=3), every=10)
    log = run.replans
    assert (log.iterations == 3).all() and (log.status == "iteration limit").all() and log.mismatch.max() > 50 * kW
    departure = {name: (run[name] - run.planned[name]) ** 2 for name in ("new.power", "battery.power")}
    assert (
        imbalance(run) == 0 and departure["new.power"].max() < 1 and departure["battery.power"].max() > (50 * kW) ** 2
    )


@instant
def test_a_load_beyond_all_units_is_reported_and_the_next_one_is_met(make):
    unit = ox.Generator("unit", "bus", 0, 700 * kW, cost=ox.Curve(0, 5e-8, 1e-14))
    run = ox.simulate(make(grid_of(LOAD, unit)))
    assert list(run.replans.status) == ["unbalanced" if load > 700 * kW else "ok" for load in LOAD]
    assert run.replans.mismatch.to_numpy() == pytest.approx((LOAD.to_numpy() - 700 * kW).clip(0), abs=2)
    assert run.unserved == pytest.approx(30 * 350 * kW)


def test_a_unit_leaves_and_joins_again():
    online = {"new": pd.Series([1, 0, 0, 1], index=[0, 60, 120, 180.0])}
    run = ox.simulate(ox.PriceCoordinator(boat(), step=30, horizon=120, online=online), every=10)
    stayed = ox.simulate(ox.PriceCoordinator(boat(), step=30, horizon=120), every=10)
    assert run["new.power"](60) == pytest.approx(stayed["new.power"](60))
    assert run["new.power"](180) < 0.02 * run["new.power"](60) < 0.2 * run["new.power"](240)
    assert run["old.power"](180) > stayed["old.power"](180)
    assert imbalance(run) == 0 and (run.replans.status == "ok").all()


@instant
def test_a_measured_trip_takes_a_unit_out(make):
    run = ox.simulate(make(boat()), actual={"new.power_max": pd.Series([600 * kW, 0], index=[0, 120.0])}, every=10)
    assert run["new.power"](119) > 100 * kW and run["new.power"](121) == 0 and imbalance(run) == 0
    assert (run.replans.status == "ok").all()


def test_a_reserve_out_of_reach_is_approached_as_fast_as_possible_and_then_held():
    reserve = pd.Series([0.1, 0.9], index=[0, 120.0])
    battery = ox.Storage("battery", "bus", capacity=100 * kWh, power_max=100 * kW, soc_min=reserve)
    grid = grid_of(LOAD, battery, ox.Generator("unit", "bus", cost=0.3 / kWh))
    run = ox.simulate(ox.PriceCoordinator(grid, step=30, horizon=240, tolerance=10))
    assert run["battery.power"]([10, 100]) == pytest.approx(-100 * kW, abs=100)
    assert run["battery.soc"](240) >= run["battery.soc"](120) and (run.replans.status == "ok").all()


def test_a_forecaster_replaces_the_grids_own_profile():
    def cells(**more):
        return ox.simulate(ox.PriceCoordinator(boat(), step=30, horizon=120, **more), end=30)["new.power"](30)

    level = cells(forecasters={"load.power": lambda outlook: 300 * kW})
    flat = ox.simulate(ox.PriceCoordinator(boat(300 * kW), step=30, horizon=120, tolerance=900), start=0, end=30)
    assert level == pytest.approx(flat["new.power"](30), rel=1e-3) and level < cells() - 2 * kW


@instant
def test_a_controller_can_be_used_again_and_pickled(make):
    controller = make(boat())
    first, again, copy = (ox.simulate(c) for c in (controller, controller, pickle.loads(pickle.dumps(controller))))
    assert again.cost == pytest.approx(first.cost, rel=1e-9) and copy.cost == pytest.approx(first.cost, rel=1e-9)


@instant
def test_a_bus_that_may_move_is_held_and_its_shunt_is_fed(make):
    bus = ox.Parallel("bus", 800, resistance=64, capacitance=0.1, voltage_min=700, voltage_max=900)
    run = ox.simulate(make(ox.Microgrid(bus, *list(boat())[1:])))
    plain = ox.simulate(make(boat(LOAD + 10 * kW)))
    assert run["bus.voltage"].min() == pytest.approx(800) and run.cost == pytest.approx(plain.cost, rel=1e-4)


def test_the_filter_answers_a_step_with_an_exponential():
    small = ox.Storage("small", "bus", capacity=25 * kWh)
    grid = ox.Microgrid(boat(800 * kW), small, ox.PV("sun", "bus", 100 * kW))
    run = ox.simulate(ox.FilterSplit(grid, "60s"), start=0, end=120, every=2, step=2)
    times = np.arange(2, 120.0, 2)
    rest = 400 * kW * np.exp(-times / 60)
    assert run["old.power"](times) == pytest.approx((700 * kW - rest) * 0.85 / 1.85, rel=1e-4)
    assert run["small.power"](times) == pytest.approx(rest / 5, rel=1e-3)


@dataclass(frozen=True, eq=False)
class Follower(Engine):
    def declare(self, m):
        m.inject(self.bus, 0.1 * m.quantity("load.demand"))


@dataclass(frozen=True, eq=False)
class Heater(Engine):
    def declare(self, m):
        m.inject(self.bus, -(m.control("current") ** 2))


@instant
@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([ox.Generator("x", "bus", 0, 1e6, switchable=True)], "x.on is on or off"),
        ([ox.Generator("x", "bus", power_max=ox.Size())], "size left to the optimizer"),
        ([ox.GridTie("x", "bus", demand_charge=1e-3)], "peak"),
        ([ox.GridTie("t", "bus"), ox.Storage("x", "bus", capacity=kWh, grid_charging=False)], "depends on t.imported"),
        ([ox.Parallel("far", 900), ox.Series("x", "bus", "far", 0.1, 1e-3)], "one price serves one bus"),
        ([Follower("x", "bus")], "cannot stand alone"),
        ([Heater("x", "bus")], "not linear"),
    ],
)
def test_what_cannot_bid_is_refused(make, parts, message):
    grid = ox.Microgrid(boat(), *parts)
    with pytest.raises(ox.ModelError, match=message):
        make(grid)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"step": None}, "length of an interval"),
        ({"tolerance": 0}, "tolerance"),
        ({"max_iterations": 2.5}, "whole number"),
        ({"online": {"nwe": 1}}, "Did you mean 'new'"),
        ({"horizon": "24h"}, "longer steps"),
        ({"forecasters": {"load.power": ox.Trend(60)}}, "need a horizon"),
        ({"client": 8786}, "scheduler's address"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ox.ModelError, match=message):
        ox.PriceCoordinator(boat(), **{"step": 30} | settings)


def test_the_filter_needs_rated_sources_and_storage():
    with pytest.raises(ox.ModelError, match="power_max"):
        ox.FilterSplit(ox.Microgrid(boat(), ox.Generator("x", "bus")))
    with pytest.raises(ox.ModelError, match="storage"):
        ox.FilterSplit(grid_of(LOAD, ox.Generator("x", "bus", 0, 1e6)))


@pytest.mark.parametrize(
    "unit",
    [
        ox.GridTie("shore", "bus", buy=0.3 / kWh, netting="1h"),
        ox.Vehicle("tender", "bus", 50 * kWh, 11 * kW, departure_soc=0.8),
    ],
    ids=["a bill", "a departure"],
)
def test_what_falls_due_at_set_times_is_refused_and_not_ignored(unit):
    with pytest.raises(ox.ModelError, match="falls due"):
        ox.ECMS(ox.Microgrid(boat(), unit), step=30)
