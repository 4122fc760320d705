"""The planner in live use, with the faults that users of similar tools have met."""

import gc
import multiprocessing
import operator
import os
import sys

import numpy as np
import pandas as pd
import pytest
from grids import PARK, dense, home, hourly, nodes, one_bus

import oximal as ox
from oximal import kW, kWh

DATA = ox.synthetic_home("2025-05-01", "3D")
NOON = pd.Timestamp("2025-05-01 12:00")


def planner(grid=None, **options):
    return ox.Planner(
        grid or home(DATA), ox.Cost(), **{"constraints": PARK, "horizon": "24h", "step": "15min"} | options
    )


def fresh(now, soc, grid=None, **settings):
    grid = (grid or home(DATA)).replace("battery", soc=soc)
    return ox.plan(grid, ox.Cost(), constraints=PARK, start=now, end=now + pd.Timedelta("24h"), **settings)


@pytest.mark.parametrize("options", [None, {"print_level": 0}], ids=["by PIQP", "by IPOPT"])
def test_warm_replans_equal_fresh_plans_and_build_nothing(options):
    live = planner(options=options)
    for k, soc in enumerate([0.5, 0.6, 0.43]):
        now = NOON + k * pd.Timedelta("15min")
        plan, other = live.replan(now, {"battery.soc": soc}), fresh(now, soc, options={"print_level": 0})
        assert plan.cost == pytest.approx(other.cost, abs=1e-6)
        assert (plan.start, plan["battery.soc"](0)) == (now, pytest.approx(soc))
        assert live._solver._solvers[(), None][0].builds == 4
    assert plan.iterations < other.iterations or not options


def test_now_may_lie_between_stamps():
    now = NOON + pd.Timedelta("7min")
    plan = planner().replan(now, {"battery.soc": 0.4})
    assert list(plan.times[:3]) == [now, NOON + pd.Timedelta("15min"), NOON + pd.Timedelta("30min")]
    assert plan.cost == pytest.approx(fresh(now, 0.4).cost, abs=1e-6)


def test_the_mesh_may_be_fine_near_now_and_coarse_later():
    plan = planner(step={"1h": "5min", "4h": "15min", "24h": "1h"}).replan(NOON)
    assert list(np.diff(nodes(plan)) / 60) == [5] * 12 + [15] * 12 + [60] * 20


def test_the_horizon_shrinks_at_the_datas_end_and_towards_a_deadline():
    assert planner().replan("2025-05-03 18:00").end == pd.Timestamp("2025-05-04")
    assert planner(end="2025-05-01 20:00").replan(NOON).end == pd.Timestamp("2025-05-01 20:00")
    with pytest.raises(ox.DataError, match="no data from 2025-05-04"):
        planner().replan("2025-05-04")
    with pytest.raises(ox.DataError, match="end has passed"):
        planner(end=NOON).replan(NOON)


def test_a_changed_forecast_or_limit_is_used_over_its_span_and_stays():
    live, newer = planner(), DATA.load_w["2025-05-01 18:00":"2025-05-01 20:45"] + 3 * kW
    live.replan(NOON)
    live.replan(NOON, forecast={"house.power": newer})
    plan = live.replan(NOON, forecast={"utility.export_max": 500})
    changed = home(DATA).replace("house", power=newer.combine_first(DATA.load_w)).replace("utility", export_max=500)
    assert plan.cost == pytest.approx(fresh(NOON, 0.5, changed).cost, abs=1e-6)
    assert plan.cost > fresh(NOON, 0.5).cost + 1


def test_forecasts_may_be_all_the_data_there_is():
    live = planner(home(pd.Series({"pv_w": 0, "load_w": 0, "buy_per_kwh": 0, "sell_per_kwh": 0})))
    given = {
        "roof.available": DATA.pv_w,
        "house.power": DATA.load_w,
        "utility.buy": DATA.buy_per_kwh / kWh,
        "utility.sell": DATA.sell_per_kwh / kWh,
    }
    assert live.replan(NOON, forecast=given).cost == pytest.approx(fresh(NOON, 0.5).cost, abs=1e-6)


@pytest.mark.parametrize(
    ("measured", "forecast", "words"),
    [
        ({"battery.soc": np.nan}, None, "battery.soc is nan at 2025-05-01 12:15"),
        ({"house.power": np.inf}, None, "house.power is inf at"),
        ({"battery.soc": 43}, None, "fraction"),
        ({"battery.sok": 0.4}, None, "battery.soc"),
        (
            {},
            {"house.power": DATA.load_w.mask(DATA.index == "2025-05-01 13:00")},
            "house.power: .*nan at 2025-05-01 13:00",
        ),
        ({}, {"hose.power": 1}, "Did you mean 'house.power'"),
        ({}, {"house.power": hourly(1)}, "forecast of house.power: Cannot mix"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(measured, forecast, words):
    live = planner()
    before = live.replan(NOON)
    with pytest.raises(ox.DataError, match=words):
        live.replan("2025-05-01 12:15", measured, {"roof.available": 0} | (forecast or {}))
    assert live.plan is before and live.replan(NOON).cost == pytest.approx(before.cost, abs=1e-6)


@pytest.mark.parametrize(("measured", "limit", "prices"), [(0.14, 0.15, (0.9, 0.1)), (0.93, 0.9, (0.1, 0.9))])
def test_a_state_measured_beyond_its_limit_recovers_and_stays_inside(measured, limit, prices):
    battery = ox.Storage("battery", "home", capacity=10 * kWh, soc_min=0.15, soc_max=0.9, power_max=kW)
    grid = one_bus(battery, ox.Load("house", "home", kW), ox.GridTie("utility", "home", buy=hourly(*prices, 0.5) / kWh))
    plan = planner(grid, constraints=()).replan(0, {"battery.soc": measured})
    beyond = np.sign(measured - limit) * (plan["battery.soc"](dense(plan)) - limit)
    assert plan["battery.soc"](0) == pytest.approx(measured) and "beyond battery.soc_m" in plan.notes[0]
    assert beyond.max() <= abs(measured - limit) + 1e-8
    assert beyond[dense(plan) >= 1800].max() <= 1e-7


def test_a_failed_replan_is_recorded_and_the_last_good_plan_carries_on():
    live, times = planner(), pd.date_range(NOON, periods=4, freq="15min")
    second = [live.replan(now) for now in times[:2]][1]
    live.options = {"max_iter": 1}
    with pytest.raises(ox.SolverError):
        live.replan(times[2], {"battery.soc": 0.7})
    assert live.plan is second
    assert live.setpoints(times[2])["battery.power"] == pytest.approx(second["battery.power"](times[2]), abs=0.1)
    live.options = None
    assert live.replan(times[3], {"battery.soc": 0.6}).cost == pytest.approx(fresh(times[3], 0.6).cost, abs=1e-6)
    assert list(live.replans.status) == ["ok", "ok", "failed", "ok"]


def test_going_back_in_time_does_not_keep_a_later_state():
    live = planner()
    first = live.replan(NOON)
    live.setpoints("2025-05-02 03:00")
    assert live.replan("2025-05-01 13:00")["battery.soc"](0) == pytest.approx(first["battery.soc"](3600))
    assert live.replan(NOON).cost == pytest.approx(first.cost, abs=1e-6)
    with pytest.raises(ox.DataError, match="has no data from 2030"):
        live.setpoints("2030-01-01")


def test_an_empty_battery_that_cannot_stop_is_infeasible_and_not_a_solver_failure():
    battery = ox.Storage("battery", "home", capacity=kWh, ramp=10, initial_power=3 * kW)
    live = planner(one_bus(battery, ox.Load("house", "home", 3 * kW)), constraints=(), horizon="5min", step="1min")
    with pytest.raises(ox.InfeasibleError):
        live.replan(0, {"battery.soc": 0})


def test_without_a_plan_the_setpoints_follow_the_self_consumption_rule():
    live = planner(horizon="1h")
    live.replan(NOON)
    found = live.setpoints("2025-05-01 15:00", {"house.power": 500, "roof.available": 2000, "battery.soc": 0.5})
    assert found == pytest.approx({"roof.power": 2000, "battery.power": -1500, "utility.power": 0}, abs=1e-3)


def test_a_ramp_is_carried_between_windows_without_measurements():
    generator = ox.Generator("generator", "home", ramp=kW / 60, initial_power=0)
    grid = one_bus(generator, ox.Load("house", "home", 10 * kW), ox.GridTie("utility", "home", buy=1 / kWh))
    live = planner(grid, constraints=(), horizon="6min", step="1min")
    starts = [live.replan(120 * k)["generator.power"](120 * k) for k in range(7)]
    assert starts == pytest.approx([0, 2e3, 4e3, 6e3, 8e3, 1e4, 1e4], abs=0.1)
    assert live.replan(840, {"generator.power": 3e3})["generator.power"](900) == pytest.approx(4e3, abs=0.1)


def test_a_peak_is_not_paid_for_twice():
    utility = ox.GridTie("utility", "home", buy=0.1 / kWh, demand_charge=10 / kW)
    live = planner(one_bus(utility, ox.Load("house", "home", hourly(8e3, 1e3, 8e3, 9e3))), constraints=(), horizon="1h")
    charges = [live.replan(3600 * k).costs["utility.demand_charge"] for k in range(4)]
    assert charges == pytest.approx([80, 0, 0, 10], abs=1e-4)
    assert live.replan(3 * 3600, {"utility.peak": 0}).costs["utility.demand_charge"] == pytest.approx(90)
    assert live.replan(3 * 3600, {"utility.power": 8.5e3}).costs["utility.demand_charge"] == pytest.approx(5)


def test_energy_given_to_a_flexible_load_is_carried():
    car = ox.FlexibleLoad("car", "home", energy=5 * kWh, power_max=3 * kW, start=0, end=3 * 3600)
    live = planner(one_bus(car, ox.GridTie("utility", "home", buy=hourly(0.1, 0.2, 0.3, 0.1) / kWh)), constraints=())
    assert [live.replan(3600 * k)["car.power"].integral() / kWh for k in range(4)] == pytest.approx(
        [5, 2, 0, 0], abs=1e-5
    )


def test_least_times_on_are_carried():
    diesel = ox.Generator("diesel", "home", 2 * kW, 5 * kW, cost=0.2 / kWh, min_up="3h")
    grid = one_bus(
        diesel, ox.Load("house", "home", 4 * kW), ox.GridTie("utility", "home", buy=hourly(0.1, 2, *[0.1] * 5) / kWh)
    )
    live = planner(grid, constraints=(), horizon="1h", step="1h")
    assert [live.replan(3600 * k).setpoints["diesel.on"] for k in range(6)] == [0, 1, 1, 1, 0, 0]


def test_a_thousand_replans_leave_memory_flat_and_no_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    live = planner(
        home(ox.synthetic_home(length="12D").head(8)),
        horizon="1h",
        constraints=(),
        forecasters={"roof.available": ox.Yesterday("1h")},
    )
    live._log = type(live._log)(maxlen=50)
    sizes = []
    for k in range(1000):
        ahead = pd.Series(1.0 + k % 7, pd.date_range(NOON + k * pd.Timedelta("15min"), periods=4, freq="15min"))
        given = {
            "house.power": 100 * ahead,
            "roof.available": 50 * ahead,
            "utility.buy": 0.1 * ahead / kWh,
            "utility.sell": 0 * ahead,
        }
        live.replan(ahead.index[0], {"roof.available": 10.0 * (k % 5)}, given)
        if k in (299, 999):
            gc.collect()
            sizes.append((sys.getallocatedblocks(), live._solver._solvers[(), None][0].builds))
    assert sizes[1][0] - sizes[0][0] < 700 and sizes[1][1] == sizes[0][1]
    assert max(len(p.knots) for p in live._state.forecasts.values()) < 12
    assert not os.listdir(tmp_path)


def test_grid_planner_and_plan_cross_into_a_spawned_process():
    live = planner()
    first = live.replan(NOON, {"battery.soc": 0.3})
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        planned = pool.apply(ox.plan, (live.grid, ox.Cost()), {"constraints": PARK})
        replanned = pool.apply(operator.methodcaller("replan", "2025-05-01 13:00"), (live,))
        frame = pool.apply(operator.methodcaller("to_frame"), (first,))
    assert planned.cost == ox.plan(live.grid, ox.Cost(), constraints=PARK).cost
    assert replanned.cost == pytest.approx(live.replan("2025-05-01 13:00").cost, abs=1e-6)
    pd.testing.assert_frame_equal(frame, first.to_frame())
