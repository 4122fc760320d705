"""Changing one component of a running planner."""

import pickle

import pytest
from grids import hourly, one_bus

import oximal as ox
from oximal import hour, kW, kWh


@pytest.fixture
def planner():
    """Two hours into a night in which the car has taken 4 of its 6 kWh."""
    grid = one_bus(
        ox.FlexibleLoad("car", "home", 6 * kWh, 2 * kW, 0, 4 * hour),
        ox.Load("house", "home", 500),
        ox.Storage("battery", "home", capacity=4 * kWh, power_max=100),
        ox.GridTie("utility", "home", buy=hourly(0.1, 0.1, *[0.3] * 22) / kWh, demand_charge=1e-6),
    )
    planner = ox.Planner(grid, ox.Cost(), horizon="12h", step="1h")
    planner.replan(0, forecast={"house.power": 700})
    planner.replan(2 * hour, {"battery.soc": 0.33})
    return planner


def test_a_new_window_starts_the_need_afresh_and_all_else_is_kept(planner, tmp_path):
    peak = planner.plan["utility.peak"](2 * hour)
    planner.replace("car", energy=5 * kWh, start=6 * hour, end=10 * hour)
    planner.save(tmp_path / "state.ox")
    resumed = ox.Planner(planner.grid, ox.Cost(), horizon="12h", step="1h").resume(tmp_path / "state.ox")
    for each in (pickle.loads(pickle.dumps(planner)), resumed, planner):
        plan = each.replan(2 * hour)
        assert plan["car.power"].integral(6 * hour, 10 * hour) == pytest.approx(5 * kWh, rel=1e-6)
        assert plan["car.power"].integral() == pytest.approx(5 * kWh, rel=1e-6)
        assert (plan["battery.soc"](2 * hour), plan["house.power"](5 * hour)) == pytest.approx((0.33, 700))
        assert plan["utility.peak"](2 * hour) == pytest.approx(peak)
    assert planner.grid["car"].energy == 5 * kWh and len(planner.replans) == 3


def test_a_new_energy_in_the_same_window_counts_what_was_delivered(planner):
    planner.replace("car", energy=7 * kWh, end=4 * hour)
    assert planner.replan(2 * hour)["car.power"].integral() == pytest.approx(3 * kWh, rel=1e-5)


def test_a_need_below_what_was_delivered_is_met(planner):
    planner.replace("car", energy=3 * kWh)
    assert planner.replan(2 * hour)["car.power"].integral() < 10


def test_setpoints_keep_the_new_limits_before_any_replan(planner):
    planner.replace("car", start=6 * hour, end=10 * hour)
    setpoints = planner.setpoints(3 * hour)
    assert setpoints["car.power"] == 0 and setpoints["utility.power"] + setpoints["battery.power"] == pytest.approx(700)


def test_a_changed_input_replaces_its_forecast(planner):
    planner.replace("house", power=900)
    assert planner.replan(2 * hour)["house.power"](5 * hour) == 900


def test_a_battery_of_another_size_keeps_its_charge(planner):
    planner.replace("battery", capacity=kWh)
    assert planner.replan(2 * hour)["battery.soc"](2 * hour) == pytest.approx(0.33)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("cat", {"energy": 1}, "car"),
        ("car", {"enrgy": 1}, "energy"),
        ("car", {"energy": -1}, "car.energy"),
        ("car", {"name": "van"}, "cannot change"),
        ("car", {"start": "2025-01-01", "end": "2025-01-02"}, "time stamps"),
    ],
)
def test_a_bad_change_is_refused_and_changes_nothing(planner, name, changes, words):
    before = planner.grid, planner._state
    with pytest.raises(ox.OximalError, match=words):
        planner.replace(name, **changes)
    assert before[0] is planner.grid and before[1] is planner._state


def test_a_car_of_another_size_keeps_its_state_of_charge():
    car = ox.Vehicle("car", "home", 60 * kWh, 11 * kW, soc=0.9)
    planner = ox.Planner(one_bus(car, ox.GridTie("utility", "home", 0.3 / kWh)), ox.Cost(), horizon="2h", step="1h")
    planner.replan(0)
    planner.replace("car", capacity=40 * kWh)
    assert planner.replan(0)["car.soc"](0) == pytest.approx(0.9)
