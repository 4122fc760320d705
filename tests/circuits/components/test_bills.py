"""Demand charges, netting, tiers and billing periods, in plans and in closed loops."""

import numpy as np
import pandas as pd
import pytest
from bills import bill
from grids import hourly, one_bus

import oximal as ox
from oximal import hour, kW, kWh


def site(load, *more, **tie):
    return one_bus(ox.Load("house", "home", load), ox.GridTie("utility", "home", **tie), *more)


def store(kilowatt_hours, **options):
    return ox.Storage("battery", "home", capacity=kilowatt_hours * kWh, soc=0, **options)


def costs(grid, step):
    run = ox.simulate(ox.Planner(grid, ox.Cost(), step=step))
    assert run.audit.passed and set(run.replans.status) == {"ok"}
    plan = ox.plan(grid, ox.Cost())
    assert plan.objective == pytest.approx(plan.cost, abs=1e-5)
    return [plan.cost, run.cost]


def test_a_demand_charge_is_on_quarter_hour_means():
    load = hourly(*[1e3] * 4, 7e3, *[1e3] * 7, step=300)
    grid = site(load, demand_charge=4 / kW, peak_paid=2.5 * kW, demand_interval="15min")
    assert costs(grid, "5min") == pytest.approx([2, 2], abs=1e-4)
    assert ox.plan(grid.replace("utility", demand_interval=None), ox.Cost()).cost == pytest.approx(18, abs=1e-4)


@pytest.mark.parametrize("interval", [None, "1h", "15min"])
def test_a_demand_charge_applies_only_in_its_window(interval):
    tie = {"buy": 0.2 / kWh, "demand_charge": 10 / kW, "demand_window": hourly(0, 0, 1, 1), "demand_interval": interval}
    grid = site(hourly(6e3, 1e3, 4e3, 4e3), store(4, power_max=5 * kW), **tie)
    assert costs(grid, "1h") == pytest.approx([23, 23], abs=1e-3)


def test_import_and_export_are_netted_by_the_hour():
    grid = site(hourly(4e3, 0, -2e3, -2e3, step=900), buy=0.3 / kWh, sell=0.05 / kWh, netting="1h")
    assert costs(grid, "15min") == pytest.approx([0, 0], abs=1e-6)


def test_netting_at_a_sell_price_above_the_buy_price_alternates():
    tie = {"buy": 0.1 / kWh, "sell": 0.3 / kWh, "netting": "1h"}
    grid = site(hourly(*[0] * 4, step=1800), store(2, power_max=2 * kW), **tie)
    assert costs(grid, "30min") == pytest.approx([-0.4, -0.4], abs=1e-4)


@pytest.mark.parametrize("netting", [None, "1h"])
def test_tiers_start_afresh_with_each_period(netting):
    tie = {"buy": hourly(0, 0, 0.3, 0.3) / kWh, "tiers": [(6 * kWh, 0.4 / kWh)], "billing_period": "2h"}
    grid = site(hourly(0, 0, 5e3, 5e3), store(10), netting=netting, **tie)
    assert costs(grid, "30min") == pytest.approx([1.2, 1.2], abs=1e-4)


def test_surcharges_add_up_and_what_was_billed_before_is_not_paid_again():
    tiers = [(kWh, 0.1 / kWh), (6 * kWh, 0.2 / kWh)]
    grid = site(hourly(2e3, 2e3), tiers=tiers, billed=3 * kWh, standing_charge=0.5 / hour)
    assert costs(grid, "1h") == pytest.approx([0.4 + 0.2 + 1] * 2, abs=1e-5)


def test_each_month_has_its_own_peak():
    load = pd.Series([3e3, 5e3, 2e3, 1e3], pd.date_range("2025-01-31 22:00", periods=4, freq="h", tz="Europe/Berlin"))
    for interval in (None, "30min"):
        grid = site(load, demand_charge=1 / kW, peak_paid=4 * kW, billing_period="month", demand_interval=interval)
        assert costs(grid, "30min") == pytest.approx([1 + 2] * 2, abs=1e-4)
    with pytest.raises(ox.DataError, match="needs a calendar"):
        ox.plan(site(hourly(1, 1), demand_charge=1, billing_period="month"), ox.Cost())


@pytest.mark.parametrize("interval", ["1h", "2h"])
@pytest.mark.parametrize("day", ["2025-03-29 18:00", "2025-10-25 18:00"])
def test_intervals_follow_the_wall_clock_through_both_changes(day, interval):
    times = pd.date_range(day, periods=36, freq="30min", tz="Europe/Berlin")
    random = np.random.default_rng(1)
    load, buy = pd.Series(random.uniform(-3e3, 5e3, 36), times), pd.Series(random.uniform(0.2, 0.4, 36) / kWh, times)
    tie = {"buy": buy, "sell": 0.05 / kWh, "netting": interval, "demand_interval": interval, "demand_charge": 1 / kW}
    tie |= {"billing_period": "1D", "tiers": [(5 * kWh, 0.1 / kWh)], "billed": 2 * kWh}
    grid = site(load, **tie)
    for result in (ox.plan(grid, ox.Cost()), ox.simulate(ox.SelfConsumption(grid))):
        assert result.cost == pytest.approx(bill(load, 1800, **tie), rel=1e-6)


def test_a_checkpoint_carries_the_running_interval_the_period_and_the_peak(tmp_path):
    tie = {"demand_charge": 1 / kW, "demand_interval": "1h", "tiers": [(9 * kWh, 1 / kWh)], "billing_period": "3h"}
    grid = site(hourly(4e3, 4e3, 2e3, 0, 0, 0, 1e3, 1e3, step=1800), netting="1h", **tie)
    ox.Planner(grid, ox.Cost(), step="30min").save(path := tmp_path / "state.ox")
    carried = {}
    for now in (0, 1.5, 2.5, 3.5):
        planner = ox.Planner(grid, ox.Cost(), step="30min").resume(path)
        planner.replan(now * hour)
        planner.save(path)
        values = planner._state.values
        carried[now] = [
            values.get(f"utility.{n}", 0) / u for n, u in (("demand", kW), ("net", kWh), ("billed", kWh), ("peak", kW))
        ]
    assert carried[1.5] == pytest.approx([1, 1, 4, 4], abs=1e-4)
    assert carried[2.5] == pytest.approx([0, 0, 5, 4], abs=1e-4)
    assert carried[3.5] == pytest.approx([0.5, 0.5, 0, 0.5], abs=1e-4)
