"""Least-cost plans against an independent mixed-integer program, and on a year of real prices."""

import numpy as np
import pandas as pd
import pytest
from grids import PARK, dense, home, nodes, read_case
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import Bounds, LinearConstraint, milp

import oximal as ox


def least_cost(data, capacity, soc, soc_min, power_max, efficiency, wear_cost):
    """The home grid in kW and kWh. Columns: PV, charge, discharge, import, export, energy, and two directions."""
    n, hours, most, size = len(data), 24 / len(data), power_max / 1e3, capacity / ox.kWh
    one, none, ones, zeros = np.eye(n), np.zeros((n, n)), np.ones(n), np.zeros(n)
    rows = [
        ([one, -one, one, one, -one, none, none, none], data.load_w / 1e3, data.load_w / 1e3),
        (
            [none, -hours * efficiency * one, hours / efficiency * one, none, none, one - np.eye(n, k=-1), none, none],
            soc * size * one[0],
            soc * size * one[0],
        ),
        ([none, one, none, none, none, none, -most * one, none], -np.inf, 0),
        ([none, none, one, none, none, none, most * one, none], -np.inf, most),
        ([none, none, none, one, none, none, none, -15 * one], -np.inf, 0),
        ([none, none, none, none, one, none, none, 15 * one], -np.inf, 15),
    ]
    lower = np.r_[np.zeros(5 * n), soc_min * size * ones[1:], 0.5 * size, np.zeros(2 * n)]
    upper = np.r_[data.pv_w / 1e3, np.full(4 * n, np.inf), size * ones[1:], 0.5 * size, ones, ones]
    cost = hours * np.r_[zeros, zeros, wear_cost * ox.kWh * ones, data.buy_per_kwh, -data.sell_per_kwh, np.zeros(3 * n)]
    constraints = [LinearConstraint(np.hstack(blocks), low, high) for blocks, low, high in rows]
    whole = np.r_[np.zeros(6 * n), np.ones(2 * n)]
    result = milp(
        cost, constraints=constraints, bounds=Bounds(lower, upper), integrality=whole, options={"mip_rel_gap": 1e-5}
    )
    return result.fun, np.abs(cost * result.x)[3 * n : 5 * n].sum()


def check_books(plan, data, efficiency, wear_cost):
    """Cost and stored energy follow from the net powers alone, so nothing ran both ways at once."""
    t, widths = nodes(plan)[:-1], np.diff(nodes(plan))
    tie, battery = plan["utility.power"](t), plan["battery.power"](t)
    prices = np.where(tie > 0, data.buy_per_kwh, data.sell_per_kwh) / ox.kWh
    assert plan.cost == pytest.approx(widths @ (prices * tie + wear_cost * battery.clip(0)), abs=1e-6)
    drained = widths * np.where(battery > 0, battery / efficiency, battery * efficiency)
    assert -np.diff(plan["battery.energy"](nodes(plan))) == pytest.approx(drained, abs=5)


@pytest.mark.parametrize(("wear", "cost"), [(0.04, -0.189820), (0.0, -0.531820)])
def test_the_day_ahead_case_meets_its_reference(shared, wear, cost):
    data = read_case(shared, "day_ahead")
    plan = ox.plan(home(data, wear_cost=wear / ox.kWh), ox.Cost(), constraints=PARK)
    assert plan.cost == pytest.approx(cost, abs=1e-5 if wear else 2e-4)
    check_books(plan, data, 0.95, wear / ox.kWh)


@settings(max_examples=40)
@given(st.integers(0, 10_000), st.sampled_from(["plain", "negative", "feed-in"]))
def test_random_days_and_batteries_match_a_mixed_integer_program(seed, tariff):
    random = np.random.default_rng(seed)
    data = ox.synthetic_home(step=random.choice(["30min", "1h"]), clouds=random.uniform(), seed=seed)
    if tariff == "negative":
        data[["buy_per_kwh", "sell_per_kwh"]] -= random.uniform(0.12, 0.3)
    elif tariff == "feed-in":
        data["sell_per_kwh"] = random.uniform(0.1, 0.2)
    battery = {
        "capacity": random.uniform(3, 20) * ox.kWh,
        "soc": random.uniform(0.2, 1),
        "soc_min": random.uniform(0, 0.2),
        "power_max": random.uniform(1, 8) * ox.kW,
        "efficiency": random.choice([1.0, random.uniform(0.8, 0.99)]),
        "wear_cost": random.choice([0, random.uniform(0, 0.08)]) / ox.kWh,
    }
    plan = ox.plan(home(data, **battery), ox.Cost(), constraints=PARK)
    best, turnover = least_cost(data, **battery)
    assert plan.cost == pytest.approx(best, abs=1e-3 * turnover)
    assert plan.cost - plan.gap <= best + 1e-4 * turnover
    check_books(plan, data, battery["efficiency"], battery["wear_cost"])


def behind_a_feeder(data, **battery):
    parts = [c for c in home(data, **battery) if c.name != "utility"]
    buy, sell = data.buy_per_kwh / ox.kWh, data.sell_per_kwh / ox.kWh
    return ox.Microgrid(
        *parts,
        ox.Parallel("street", voltage=350),
        ox.Series("feeder", source="street", sink="home", resistance=0.25, inductance=1e-3),
        ox.GridTie("utility", bus="street", buy=buy, sell=sell, import_max=15 * ox.kW, export_max=15 * ox.kW),
    )


@pytest.mark.parametrize("grid", [home, behind_a_feeder])
def test_bus_prices_match_finite_differences_of_the_cost(grid):
    data = ox.synthetic_home(step="1h", seed=3)
    plan = ox.plan(grid(data), ox.Cost(), constraints=PARK)
    for hour in (2, 8, 13, 19, 23):
        costs = []
        for extra in (-5, 5):
            changed = data.copy()
            changed.iloc[hour, changed.columns.get_loc("load_w")] += extra
            costs.append(ox.plan(grid(changed), ox.Cost(), constraints=PARK).cost)
        assert plan["home.price"](hour * 3600) * ox.kWh == pytest.approx((costs[1] - costs[0]) / 0.01, abs=2e-4)


def test_smooth_data_changes_direction_inside_a_step_without_overlap():
    data = ox.synthetic_home(step="1h")
    grid = (
        home(data)
        .replace("house", power=ox.Profile.smooth(data.load_w))
        .replace("roof", available=ox.Profile.smooth(data.pv_w))
    )
    plan = ox.plan(grid, ox.Cost(), constraints=PARK, step="30min")
    t = dense(plan, 50)
    for a, b in (("battery.charge", "battery.discharge"), ("utility.imported", "utility.exported")):
        assert np.minimum(plan[a](t), plan[b](t)).max() < 1e-2
    assert plan.cost == pytest.approx(ox.plan(grid, ox.Cost(), constraints=PARK, step="5min").cost, abs=2e-3)


@pytest.mark.parametrize("stride", [pytest.param(1, marks=pytest.mark.slow), 12])
def test_every_day_of_a_year_of_real_prices_gets_an_audited_plan(shared, stride):
    path = shared / "data" / "series" / "price_smard_dayahead_2024.csv"
    spot = ox.read_profile(path, "Deutschland/Luxemburg [€/MWh] Originalauflösungen", tz="Europe/Berlin")
    midnights = pd.date_range("2024-01-01", "2025-01-01", freq="D", tz="Europe/Berlin")
    assert len(midnights) == 367
    for day in sorted({*range(0, 366, stride), 90, 132, 300}):
        data = ox.synthetic_home(midnights[day], midnights[day + 1] - midnights[day], seed=day)
        data["sell_per_kwh"] = spot(data.index) * ox.kWh
        data["buy_per_kwh"] = data.sell_per_kwh + 0.12 * (day % 2)
        plan = ox.plan(behind_a_feeder(data, wear_cost=0.02 * (day % 3) / ox.kWh), ox.Cost(), constraints=PARK)
        assert plan.audit.passed and plan["feeder.loss"].integral() > 0
        check_books(plan, data, 0.95, 0.02 * (day % 3) / ox.kWh)
