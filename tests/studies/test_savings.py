import pickle

import day_ahead
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog

import oximal as ox
from oximal import kW, kWh

SIZES = {"battery.capacity": [0, 5 * kWh, 10 * kWh, 15 * kWh]}


def least_cost(data, capacity):
    """The example's home as a linear program in kWh: PV, import, export, charge, discharge, energy at the end."""
    n, one, zero = len(data), sparse.eye(len(data)), np.zeros(len(data))
    balance = [one, one, -one, -one, one, None]
    store = [None, None, None, -0.95 * one, one / 0.95, one - sparse.eye(n, k=-1)]
    costs = np.r_[zero, data.buy_per_kwh, -data.sell_per_kwh, zero, zero + 0.04, zero]
    rate = 1.25 * (capacity > 0)
    upper = np.r_[data.pv_w / 4000, np.repeat([3.75, 3.75, rate, rate, capacity], n)]
    lower = np.r_[np.zeros(5 * n), zero + 0.1 * capacity]
    lower[-1] = upper[-1] = capacity / 2
    given = np.r_[data.load_w / 4000, capacity / 2, zero[1:]]
    return linprog(costs, A_eq=sparse.bmat([balance, store]), b_eq=given, bounds=np.c_[lower, upper]).fun


def study(data, vary=SIZES, **options):
    return ox.savings(day_ahead.home(data), ox.Cost(), vary, **{"constraints": day_ahead.PARK, "workers": 1, **options})


@pytest.mark.parametrize("days", [20, pytest.param(365, marks=pytest.mark.slow)])
def test_savings_match_a_linear_program(days):
    data = ox.synthetic_home("2025-04-20", f"{days}D", clouds=0.7)
    table = study(data, purchase=400 / kWh, workers=2)
    costs = np.array([least_cost(data, size / kWh) for size in SIZES["battery.capacity"]])
    np.testing.assert_allclose(table.saving, costs[0] - costs, rtol=1e-5)
    np.testing.assert_allclose(table.by_month.groupby("variant").saving.sum(), table.saving, atol=1e-9)
    np.testing.assert_allclose(table.cycles[1:], (table.wear / 0.04 * kWh / table["battery.capacity"])[1:], rtol=1e-6)
    np.testing.assert_allclose(table.payback_years[1:], (table.purchase / (table.saving + table.wear) * days / 365)[1:])
    april = data[:"2025-04-30"]
    assert table.by_month.cost[0] == pytest.approx(least_cost(april, 0), rel=1e-6)
    assert "upper bound" in table.text() and "2025-05" in table.text() and len(table.chart().axes) == 2
    assert pickle.loads(pickle.dumps(table)).notes == table.notes and type(table[["cost"]]) is pd.DataFrame


def test_the_rule_and_replans_save_less_than_foresight():
    data = ox.synthetic_home(length="3D", step="1h")
    grid = day_ahead.home(data).replace("battery", soc=0.1)
    vary = {"battery.capacity": [0, 5 * kWh]}
    found = {how: ox.savings(grid, ox.Cost(), vary, control=how, workers=1) for how in ("foresight", "replans", "rule")}
    assert found["foresight"].saving[1] >= found["replans"].saving[1] > found["rule"].saving[1] > 0
    assert found["rule"].cost[1] == pytest.approx(
        ox.simulate(ox.SelfConsumption(grid.replace("battery", capacity=5 * kWh))).cost
    )


def test_a_size_of_zero_removes_what_names_the_device():
    grid, both = day_ahead.home(ox.synthetic_home()), ox.quantity("battery.power") + ox.quantity("roof.power")
    conditions = [
        *day_ahead.PARK,
        ox.Soft("battery.soc_min", 1),
        ox.Limit(both, max=2 * kW),
        ox.Cyclic("battery.energy"),
    ]
    objective = ox.Cost() + 1e-22 * ox.HoldCharge(0.5) + 1e-14 * ox.Track("battery.power")
    table = ox.savings(grid, objective, {"battery.capacity": [0]}, constraints=conditions, workers=1)
    bare = ox.Microgrid(part for part in grid if part.name != "battery")
    assert table.cost[0] == pytest.approx(ox.plan(bare, ox.Cost(), constraints=ox.Limit("roof.power", max=2 * kW)).cost)


def test_bills_are_charged_to_their_own_months():
    load = pd.Series([1, 3, 2, 1.0], pd.date_range("2025-01-30", periods=4, freq="D")) * kW
    tie = ox.GridTie("utility", "home", buy=0.1 / kWh, demand_charge=10 / kW, billing_period="month")
    grid = ox.Microgrid(ox.Parallel("home", 380), ox.Load("house", "home", load), tie)
    table = ox.savings(grid, ox.Cost(), {"utility.buy": {"now": 0.1 / kWh, "offer": 0.05 / kWh}}, workers=1)
    assert list(table.by_month.cost) == pytest.approx([39.6, 27.2, 34.8, 23.6]) and "offer" in table.text()


def test_a_variant_without_a_plan_says_why():
    data = ox.synthetic_home()
    table = study(data, {"battery.capacity": [10 * kWh, 0], "utility.import_max": [300]})
    assert np.isnan(table.saving[1]) and "utility.import_max" in table.error[1] and "There is no result" in table.text()
    with pytest.raises(ox.InfeasibleError, match="No variant"):
        study(data, {"battery.capacity": [0], "utility.import_max": [300]})


@pytest.mark.parametrize(
    ("vary", "options", "cause"),
    [
        ({"batery.capacity": [0]}, {}, "Did you mean 'battery'"),
        ({"battery.size": [0]}, {}, "has no 'size'"),
        ({"capacity": [0]}, {}, "component and its argument"),
        ({"battery.capacity": 5}, {}, "list of values"),
        ({"battery.capacity": [0, -1]}, {}, "capacity"),
        (SIZES, {"purchase": [1, 2]}, "one for each of 4"),
        (SIZES, {"control": "rules"}, "Did you mean 'rule'"),
        (SIZES, {"end": "2025-05-03"}, "has no data"),
    ],
)
def test_bad_input_is_refused_before_any_solve(vary, options, cause, monkeypatch):
    monkeypatch.setattr("oximal.studies.savings.study.sweep", None)
    with pytest.raises((ox.ModelError, ox.DataError), match=cause):
        study(ox.synthetic_home(), vary, **options)
