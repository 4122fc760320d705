"""Faults that users of planning tools have met, each with its right answer."""

import numpy as np
import pandas as pd
import pytest
from grids import dense, hourly, one_bus

import oximal as ox
from oximal import kW, kWh


def tie(buy=0.2, sell=None, **limits):
    return ox.GridTie("utility", "home", buy=buy / kWh, sell=None if sell is None else sell / kWh, **limits)


@pytest.mark.parametrize(("day", "hours"), [("2025-03-30", 23), ("2025-10-26", 25)])
def test_a_clock_change_keeps_the_days_true_length(day, hours):
    first = pd.Timestamp(day, tz="Europe/Berlin")
    stamps = pd.date_range(first, first + pd.DateOffset(days=1), freq="15min", inclusive="left")
    plan = ox.plan(one_bus(ox.Load("house", "home", pd.Series(kW, stamps)), tie()), ox.Cost())
    assert plan["utility.power"].integral() == pytest.approx(hours * kWh)
    assert plan.to_frame("15min").index.equals(stamps) and len(stamps) == 4 * hours


@pytest.mark.parametrize("step", [None, "7min", "2h"])
def test_prices_change_at_their_stamp(step):
    prices = pd.Series([0.1, 0.3], pd.date_range("2025-06-01 11:00", periods=2, freq="h"))
    assert ox.plan(one_bus(ox.Load("house", "home", kW), tie(prices)), ox.Cost(), step=step).cost == pytest.approx(0.4)


def test_series_with_different_steps_and_zones_meet_in_one_grid():
    load = pd.Series(
        [1e3, 2e3, 3e3, 4e3], pd.date_range("2025-06-01 12:00", periods=4, freq="30min", tz="Europe/Berlin")
    )
    prices = pd.Series([0.1, 0.2, 0.3], pd.date_range("2025-06-01 09:15", periods=3, freq="h", tz="UTC"))
    plan = ox.plan(one_bus(tie(prices), ox.Load("house", "home", load)), ox.Cost())
    assert plan.cost == pytest.approx(0.25 * 0.1 + (0.25 + 1 + 0.75) * 0.2 + (0.75 + 2) * 0.3)
    assert str(plan.start) == "2025-06-01 12:00:00+02:00"


def test_infeasibility_names_the_limit_the_hour_and_the_shortfall():
    grid = one_bus(ox.Load("house", "home", hourly(3e3, 6e3, 3e3)), tie(import_max=5 * kW))
    with pytest.raises(
        ox.InfeasibleError, match=r"utility.import_max \(5 kW\).* 1 kW.* from 3600 s to 7200 s"
    ) as caught:
        ox.plan(grid, ox.Cost())
    conflict = caught.value.conflicts[0]
    assert (conflict.limit, conflict.start, conflict.end, conflict.unit) == ("utility.import_max", 3600, 7200, "W")
    assert conflict.amount == pytest.approx(kW, rel=1e-5)


def test_an_unreachable_target_names_what_is_reachable():
    grid = one_bus(ox.Storage("battery", "home", capacity=10 * kWh, soc=0.2, power_max=kW), tie())
    with pytest.raises(ox.InfeasibleError, match=r"Final\(battery.soc\) asks for 90%.*reachable is 40%") as caught:
        ox.plan(grid, ox.Cost(), constraints=[ox.Final("battery.soc", 0.9)], end=2 * ox.hour)
    assert caught.value.conflicts[0].reachable == pytest.approx(0.4, abs=1e-6)
    assert [c.limit for c in caught.value.conflicts] == ["Final(battery.soc)", "battery.power_max"]


def test_an_island_that_runs_dry_says_so():
    grid = one_bus(ox.Storage("battery", "home", capacity=kWh, soc=1), ox.Load("house", "home", hourly(2e3)))
    with pytest.raises(ox.InfeasibleError, match=r"(?s)'home' is short of up to 1 kW.*battery.soc_min"):
        ox.plan(grid, ox.Cost())


def test_limits_that_cross_each_other_are_diagnosed():
    grid = one_bus(ox.Storage("battery", "home", capacity=kWh, soc=0.5, soc_max=0.8), tie())
    with pytest.raises(ox.InfeasibleError, match="reachable is 80%"):
        ox.plan(grid, ox.Cost(), constraints=[ox.Final("battery.soc", min=0.9)], end=3600)


def test_a_full_battery_does_not_burn_energy_at_a_negative_price():
    battery = ox.Storage("battery", "home", capacity=10 * kWh, soc=1, power_max=5 * kW, efficiency=0.9)
    plan = ox.plan(one_bus(battery, tie(hourly(-0.1), export_max=0)), ox.Cost())
    assert abs(plan["utility.power"](0)) < 1e-3


@pytest.mark.parametrize("limit", [None, 10 * kW])
def test_a_tie_does_not_import_and_export_at_once(limit):
    grid = one_bus(ox.Load("house", "home", hourly(kW)), tie(0.1, 0.3, import_max=limit, export_max=limit))
    assert ox.plan(grid, ox.Cost()).cost == pytest.approx(0.1)


def test_a_profit_without_end_is_refused():
    grid = one_bus(tie(0.1), ox.GridTie("neighbour", "home", buy=0.5 / kWh, sell=0.3 / kWh))
    with pytest.raises(ox.ModelError, match="without end"):
        ox.plan(grid, ox.Cost(), end=3600)


def test_a_lossy_battery_idles_at_a_flat_price():
    battery = ox.Storage("battery", "home", capacity=10 * kWh, power_max=5 * kW, efficiency=0.95)
    grid = one_bus(battery, tie(0.2), ox.Load("house", "home", hourly(*[500, 1500] * 6)))
    plan = ox.plan(grid, ox.Cost(), constraints=[ox.Final("battery.soc", 0.5)])
    assert np.abs(plan["battery.power"](dense(plan))).max() < 1e-2


@pytest.mark.parametrize("step", ["60min", "15min", "5min"])
def test_a_ramp_does_not_depend_on_the_mesh(step):
    generator = ox.Generator("generator", "home", ramp=400 / ox.hour, initial_power=0)
    plan = ox.plan(one_bus(generator, tie(), ox.Load("house", "home", 5 * kW)), ox.Cost(), end=2 * ox.hour, step=step)
    assert plan["generator.power"](ox.hour) == pytest.approx(400, abs=1e-2)


@pytest.mark.parametrize("step", ["6min", "12min"])
def test_a_charge_taper_slows_the_last_tenth(step):
    battery = ox.Storage("car", "home", capacity=30 * kWh, soc=0, power_max=15 * kW, taper=[(0.9, 7.5 * kW)])
    full = {"constraints": [ox.Final("car.soc", 1.0)], "step": step}
    plan = ox.plan(one_bus(battery, tie()), ox.Cost(), end=132 * ox.minute, **full)
    t = dense(plan)
    assert (-plan["car.power"](t)[plan["car.soc"](t) > 0.9 + 1e-6]).max() <= 7.5 * kW + 0.02
    with pytest.raises(ox.InfeasibleError, match="Final"):
        ox.plan(one_bus(battery, tie()), ox.Cost(), end=130 * ox.minute, **full)


def test_a_short_outage_is_not_averaged_away():
    limit = pd.Series(10 * kW, np.arange(0, 7200, 60.0))
    limit.loc[1980:2220] = 0
    battery = ox.Storage("battery", "home", capacity=kWh, efficiency=0.9)
    plan = ox.plan(
        one_bus(battery, tie(import_max=limit), ox.Load("house", "home", kW)),
        ox.Cost(),
        step="1h",
        constraints=[ox.Cyclic("battery.soc")],
    )
    assert plan["utility.power"](np.linspace(1980, 2279, 50)).max() < 1e-6
    assert plan["battery.power"]([1979, 1980, 2279, 2280]).clip(0) == pytest.approx([0, kW, kW, 0], abs=0.01)


def test_missing_data_is_named():
    grid = one_bus(tie(), ox.Load("house", "home", ox.synthetic_home("2025-05-01").load_w))
    with pytest.raises(ox.DataError, match="house.power has no data from 2025-05-02 00:00:00 to 2025-05-02 06:00:00"):
        ox.plan(grid, ox.Cost(), end="2025-05-02 06:00")


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"end": 365 * 86400, "step": "1ms"}, ox.ModelError, "31,536,000,000 elements; the most is"),
        ({}, ox.DataError, "Give end="),
        ({"end": -1}, ox.DataError, "not after its start"),
        ({"end": 9, "step": "soon"}, ox.DataError, "not a duration"),
        ({"end": 9, "step": 0}, ox.DataError, "positive"),
        ({"end": 9, "constraints": [ox.Final("utility.powr", 0)]}, ox.ModelError, "utility.power"),
        ({"end": 9, "constraints": [ox.Final("utility.power")]}, ox.ModelError, "needs either a value"),
        ({"end": 9, "constraints": [ox.Soft("utility.import_mx", 1)]}, ox.ModelError, "no limit"),
        ({"end": 9, "constraints": ["park"]}, ox.ModelError, "not a constraint"),
        ({"end": 9, "objective": ox.Cost}, ox.ModelError, "parentheses"),
        ({"end": 9, "objective": ox.HoldCharge(0.5)}, ox.ModelError, "needs a Storage"),
    ],
)
def test_a_wrong_call_is_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        ox.plan(one_bus(tie(), ox.Load("house", "home", kW)), **{"objective": ox.Cost()} | arguments)
