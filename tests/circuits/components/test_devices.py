"""Chargers, cars, appliances, heat stores and converters, in plans, replans and the plant."""

import math

import numpy as np
import pandas as pd
import pytest
from grids import dense, hourly, one_bus

import oximal as ox
from oximal import hour, kW, kWh


def tie(*prices, step=hour, **options):
    return ox.GridTie("utility", "home", buy=hourly(*prices, step=step) / kWh, **options)


def both(grid, step="1h", **options):
    """A plan, and a closed loop that should repeat it."""
    plan = ox.plan(grid, ox.Cost(), step=step, **options)
    run = ox.simulate(ox.Planner(grid, ox.Cost(), step=step, **options))
    assert run.audit.passed and set(run.replans.status) == {"ok"}
    return plan, run


def off_or_at_least(power, least):
    return ((np.abs(power) < 1e-2) | (power > least - 1e-2)).all()


def test_a_battery_charges_at_its_least_power_or_not_at_all():
    battery = ox.Storage("battery", "home", capacity=10 * kWh, soc=0, power_max=5 * kW, charge_min=3 * kW)
    for result in both(one_bus(battery, ox.Load("house", "home", hourly(0, 2e3)), tie(0.1, 0.4))):
        assert result["battery.charge"](0) == pytest.approx(3 * kW, abs=0.1) and result.cost == pytest.approx(
            0.3, abs=1e-4
        )


def test_under_the_rule_a_surplus_below_the_least_power_is_exported():
    battery = ox.Storage("battery", "home", capacity=10 * kWh, soc=0, power_max=5 * kW, charge_min=3 * kW)
    run = ox.simulate(ox.SelfConsumption(one_bus(battery, ox.PV("roof", "home", hourly(1e3, 4e3, 0)), tie(1, 1, 1))))
    assert run["battery.charge"](hour * np.arange(3)) == pytest.approx([0, 4e3, 0], abs=0.1)


def test_a_battery_that_may_not_export_serves_only_the_house():
    battery = ox.Storage("battery", "home", capacity=10 * kWh, grid_discharging=False)
    parts = battery, ox.Load("house", "home", kW), ox.PV("roof", "home", hourly(0, 3e3))
    for result in both(one_bus(*parts, tie(0.3, 0.3, sell=0.25 / kWh))):
        assert result["battery.power"]([0, hour]) == pytest.approx([kW, 0], abs=0.1)


@pytest.mark.parametrize(("need", "least"), [(0.5, 4.14), (0.01, 4.14), (7, 11), (2.9, 9)])
def test_a_charger_finishes_within_part_of_a_step(need, least):
    car = ox.FlexibleLoad("car", "home", need * kWh, 11 * kW, 0, hour, power_min=least * kW)
    grid = one_bus(car, tie(0.3, 0.1, 0.2, 0.4, step=900))
    results = [*both(grid, "15min"), ox.simulate(ox.SelfConsumption(grid))]
    for result in results:
        assert result["car.delivered"](hour) == pytest.approx(need * kWh, rel=1e-5)
        assert off_or_at_least(result["car.power"](dense(result)), least * kW)
    assert need > 1 or results[0].cost == pytest.approx(0.1 * need, rel=1e-4)


def test_a_need_of_nothing_is_allowed():
    for options in ({}, {"power_min": kW}, {"repeat": "2h"}):
        car = ox.FlexibleLoad("car", "home", 0, 11 * kW, 0, hour, **options)
        assert ox.plan(one_bus(car, tie(-1, -1, -1)), ox.Cost())["car.power"].max() < 1e-2


@pytest.mark.parametrize("day", ["2025-03-28", "2025-10-24"])
def test_a_daily_window_follows_the_wall_clock(day):
    times = pd.date_range(f"{day} 12:00", periods=96, freq="h", tz="Europe/Berlin")
    start, end = pd.Timestamp(f"{day} 22:00", tz=times.tz), pd.Timestamp(f"{day} 06:00", tz=times.tz) + pd.DateOffset(1)
    prices = pd.Series(np.where(times.hour == 5, 0.2, np.where(times.hour == 6, 0.1, 0.3)), times) / kWh
    grid = one_bus(
        ox.FlexibleLoad("car", "home", 3 * kWh, 3 * kW, start, end, repeat="1D"), ox.GridTie("utility", "home", prices)
    )
    run = ox.simulate(ox.Planner(grid, ox.Cost(), horizon="12h", step="1h"))
    for result in (ox.plan(grid, ox.Cost()), run):
        assert result["car.power"](times) == pytest.approx(3e3 * (times.hour == 5), abs=0.1)
    assert run.audit.passed
    assert ox.simulate(ox.SelfConsumption(grid))["car.power"](times) == pytest.approx(3e3 * (times.hour == 22), abs=0.1)


def commuter(**car):
    trips = {"plugged": hourly(1, 1, 0, 0, 1, 1), "driving": 5 * kW, "departure_soc": 0.5, "soc_min": 0.1}
    vehicle = ox.Vehicle("car", "home", 40 * kWh, **{"charge_max": 10 * kW, "soc": 0.25} | trips | car)
    return one_bus(vehicle, ox.Load("house", "home", hourly(0, 0, 0, 0, 2e3, 2e3)), tie(0.2, 0.1, 0.05, 0.05, 0.5, 0.5))


def test_a_two_way_car_leaves_charged_and_serves_the_house_on_its_return():
    for result in both(commuter(discharge_max=10 * kW)):
        assert result.cost == pytest.approx(1.0, abs=1e-4)
        assert result["car.soc"](hour * np.array([2, 4])) == pytest.approx([0.5, 0.25], abs=1e-5)
    assert ox.plan(commuter(), ox.Cost()).cost == pytest.approx(3.0, abs=1e-4)


def test_a_car_that_cannot_reach_its_charge_is_named_and_gets_all_it_can():
    grid = commuter(charge_max=3 * kW)
    with pytest.raises(ox.InfeasibleError, match=r"car.departure_soc asks for 50% at 7200 s.*reachable is 40%"):
        ox.plan(grid, ox.Cost())
    run = ox.simulate(ox.Planner(grid, ox.Cost(), step="1h"))
    assert run["car.soc"](2 * hour) == pytest.approx(0.4, abs=1e-5)
    soft = ox.plan(grid, ox.Cost(), constraints=ox.Soft("car.departure_soc", 6))  # 0.15 a kWh
    assert soft["car.power"]([0, hour]) == pytest.approx([-kW, -3 * kW], abs=1)


def test_a_forecast_moves_a_departure():
    planner = ox.Planner(commuter(), ox.Cost(), step="1h")
    plan = planner.replan(0, forecast={"car.plugged": hourly(1, 1, 1, 0, 1, 1)})
    assert plan["car.power"](hour * np.arange(3)) == pytest.approx([0, 0, -10 * kW], abs=1)


def test_a_least_power_does_not_keep_a_car_from_leaving_full():
    plan = ox.plan(commuter(soc=0.99, departure_soc=1.0, charge_min=4.14 * kW), ox.Cost(), step="15min")
    assert plan["car.soc"](2 * hour) == pytest.approx(1) and off_or_at_least(-plan["car.power"](dense(plan)), 4140)


def dryer(stages=(("1h", 2 * kW), ("1h", 500)), prices=(0.3, 0.1, 0.4, 0.2, 0.2, 0.5), **options):
    return one_bus(ox.Appliance("dryer", "home", stages, 0, 6 * hour, **options), tie(*prices))


@pytest.mark.parametrize(("pauses", "watts"), [(False, [0, 2e3, 500, 0, 0, 0]), (True, [0, 2e3, 0, 500, 0, 0])])
def test_an_appliance_runs_its_stages_in_order(pauses, watts):
    for result in both(dryer(prices=(0.3, 0.1, 0.4, 0.2, 0.25, 0.5), interruptible=pauses)):
        assert result["dryer.power"](hour * np.arange(6)) == pytest.approx(watts, abs=0.1)


@pytest.mark.parametrize("step", ["15min", "1h"])
def test_stages_keep_their_durations_on_any_mesh(step):
    grid = dryer([("20min", 2 * kW), ("50min", 100), ("7min", kW)])
    for result in (*both(grid, step), ox.simulate(ox.SelfConsumption(grid))):
        power = result["dryer.power"](np.arange(30, 6 * hour, 60)).round()
        first = int(power.nonzero()[0][0])
        assert (
            power[first : first + 77].tolist() == [2e3] * 20 + [100] * 50 + [1e3] * 7 and not power[first + 77 :].any()
        )


@pytest.mark.parametrize("now", [1.5 * hour, 1.37 * hour, 2 * hour])
def test_a_dryer_that_has_started_runs_on_even_after_a_restart(now, tmp_path):
    planner = ox.Planner(dryer(), ox.Cost(), step="30min")
    assert planner.replan(0)["dryer.on"](hour) == 1
    planner.save(tmp_path / "state.ox")
    planner = ox.Planner(dryer(), ox.Cost(), step="30min").resume(tmp_path / "state.ox")
    plan = planner.replan(now, forecast={"utility.buy": hourly(9, 9, 9, 9, 0, 0) / kWh})
    assert plan["dryer.on"].integral(now, 3 * hour) == pytest.approx(3 * hour - now) == plan["dryer.on"].integral()


def test_an_appliance_gets_a_new_window_and_names_one_that_is_too_late():
    planner = ox.Planner(dryer(), ox.Cost(), step="1h")
    planner.replan(0)
    planner.replan(3 * hour)
    planner.replace("dryer", start=3 * hour)
    assert planner.replan(3 * hour)["dryer.power"].integral() == pytest.approx(2.5 * kWh)
    with pytest.raises(ox.InfeasibleError, match="dryer.programme asks for 2 h.*reachable is 1 h"):
        ox.plan(dryer(), ox.Cost(), start=5 * hour)


def test_a_unit_may_have_served_part_of_its_least_time():
    diesel = ox.Generator("diesel", "home", kW, 3 * kW, cost=1 / kWh, min_up="3h", initially_on=True, since="1h")
    grid = one_bus(diesel, ox.Load("house", "home", 2 * kW), tie(0.1, 0.1, 0.1, 0.1))
    for result in (*both(grid), ox.simulate(ox.SelfConsumption(grid))):
        assert result["diesel.on"](hour * np.arange(4)).tolist() == [1, 1, 0, 0]


def room(**options):
    settings = {"conductance": 200, "ambient": 0, "cop": 3, "temperature_min": 19, "temperature_max": 23} | options
    return ox.HeatStore("room", "home", 3 * kW, 5 * kWh, 21, **settings)


def test_a_room_cools_exponentially_to_its_limit_and_is_held_there():
    grid, reached = one_bus(room(), tie(*[0.3] * 6)), 25 * hour * math.log(21 / 19)
    for result in (ox.plan(grid, ox.Cost()), ox.simulate(ox.SelfConsumption(grid), step=300)):
        assert result["room.temperature"](2 * hour) == pytest.approx(21 * math.exp(-2 / 25), abs=1e-3)
        assert result["room.power"].integral() == pytest.approx(200 * 19 / 3 * (6 * hour - reached), rel=1e-3)
        assert result.audit.passed


@pytest.mark.parametrize("sign", [1, -1])
def test_heat_or_cold_is_stored_while_power_is_cheap(sign):
    grid = one_bus(room(cop=3 * sign, ambient=21 - 21 * sign), tie(0.1, 0.1, 0.1, *[0.5] * 6))
    for result in both(grid, "15min"):
        assert result["room.temperature"](3 * hour) == pytest.approx(21 + 2 * sign, abs=1e-3)


def test_a_heat_pump_keeps_its_least_power_and_times_under_a_wrong_forecast():
    grid = one_bus(room(power_min=2 * kW, min_up="1h", min_down="30min"), tie(*[0.3, 0.2] * 6))
    planner = ox.Planner(grid, ox.Cost(), horizon="4h", step="15min")
    for run in (ox.simulate(planner, actual={"room.ambient": -3}), ox.simulate(ox.SelfConsumption(grid), step=900)):
        assert run.audit.passed and off_or_at_least(run["room.power"](dense(run)), 2 * kW)
        spells = np.diff(np.flatnonzero(np.diff(run["room.on"](np.arange(450, 12 * hour, 900)))))
        assert spells[::2].min() >= 4 and spells[1::2].min() >= 2


def hybrid(**inverter):
    return ox.Microgrid(
        ox.Parallel("dc", 400),
        ox.Parallel("home", 230),
        ox.Converter("inverter", "dc", "home", **inverter),
        ox.Storage("battery", "dc", capacity=10 * kWh, soc=0),
        ox.Load("house", "home", hourly(0, 5e3)),
        tie(0.1, 0.5),
    )


@pytest.mark.parametrize(
    ("inverter", "taken", "given"),
    [
        ({}, 5e3, 5e3),
        ({"efficiency": 0.9, "power_max": 4 * kW}, 4e3, 3240),
        ({"efficiency": 0.9, "power_max": 2 * kW, "reverse_max": 9 * kW}, 2e3 / 0.81, 2e3),
        ({"loss": ox.Curve(50, 0, 1e-5), "power_max": 3 * kW}, 3e3, (math.sqrt(1 + 4e-5 * 2810) - 1) / 2e-5),
    ],
)
def test_a_converter_loses_and_limits_as_stated(inverter, taken, given):
    for result in both(hybrid(**inverter)):
        assert result["inverter.power"]([0, hour]) == pytest.approx([-taken, given], abs=1)
        assert result.summary().losses == pytest.approx((taken - given) * hour, abs=3600)


def test_a_converter_does_not_burn_power_by_going_both_ways():
    grid = hybrid(efficiency=0.9, power_max=4 * kW).replace("battery", soc=1).replace("utility", buy=-1 / kWh)
    assert ox.plan(grid, ox.Cost(), end=hour)["inverter.loss"].max() < 0.1


def test_the_rule_passes_power_through_a_converter():
    grid = ox.Microgrid(hybrid(efficiency=0.9), ox.PV("roof", "dc", hourly(2e3, 0)))
    assert ox.simulate(ox.SelfConsumption(grid))["inverter.power"]([0, hour]) == pytest.approx([0, 1800], abs=1)


@pytest.mark.parametrize(
    ("component", "words"),
    [
        (ox.Storage("x", "home", capacity=kWh, power_max=kW, charge_min=2 * kW), "above the most"),
        (ox.Storage("x", "home", capacity=kWh, ramp=1, charge_min=1), "has a ramp"),
        (ox.FlexibleLoad("x", "home", kWh, kW, 0, hour, power_min=-1), "at least 0"),
        (ox.FlexibleLoad("x", "home", kWh, kW, 0, 2 * hour, repeat="1h"), "first window only"),
        (ox.Vehicle("x", "home", kWh, kW, plugged=0.5), "0 or 1"),
        (ox.Vehicle("x", "home", kWh, kW, departure_soc=80), "fraction"),
        (ox.Vehicle("x", "home", kWh, kW, departure_soc=0.9, soc_max=0.8), "above its soc_max"),
        (ox.Appliance("x", "home", [], 0, hour), "list of"),
        (ox.Appliance("x", "home", [("2h", kW)], 0, hour), "Widen it"),
        (ox.Appliance("x", "home", [("1h", -1)], 0, hour), "at least 0"),
        (ox.Appliance("x", "home", [("1h", 1)], 0, hour, interruptible="no"), "True or False"),
        (ox.HeatStore("x", "home", kW, 0, 20), "above 0"),
        (ox.HeatStore("x", "home", kW, kWh, 20, temperature_min=21), "beyond temperature_min"),
        (ox.HeatStore("x", "home", kW, kWh, 20, min_up="1h"), "never off"),
        (ox.Converter("x", "home", "home"), "to itself"),
        (ox.Converter("x", "home", "garage"), "not a bus"),
        (ox.Converter("x", "home", "garage", efficiency=95), "fraction"),
        (ox.Converter("x", "home", "garage", loss=ox.Curve(-5)), "make power"),
        (ox.GridTie("x", "home", netting="0.5s"), "whole number"),
        (ox.GridTie("x", "home", netting="7h", billing_period="1D"), "does not divide"),
        (ox.GridTie("x", "home", tiers=[1, 2]), "list of"),
        (ox.GridTie("x", "home", billed=-1), "at least 0"),
    ],
)
def test_bad_values_are_refused_before_any_solve(component, words):
    with pytest.raises((ox.ModelError, ox.DataError), match=words):
        one_bus(component)
