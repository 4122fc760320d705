"""What a planner does when there is no plan, when things go otherwise than planned, and when data ends."""

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
from grids import PARK, dense, home, hourly, one_bus, village

import oximal as ox
from oximal import hour, kW, kWh


def outage(**load):
    return one_bus(
        ox.Load("house", "home", 2.6 * kW, **load),
        ox.Storage("battery", "home", capacity=10 * kWh, power_max=5 * kW),
        ox.GridTie("utility", "home", buy=0.3 / kWh, import_max=hourly(*[20e3] * 8, *[0] * 4, *[20e3] * 26)),
    )


def test_an_announced_outage_is_met_with_a_full_battery():
    run = ox.simulate(ox.Planner(outage(), ox.Cost(), horizon="24h", step="1h"), start=0, end=14 * hour)
    assert run.unserved == pytest.approx(0.4 * kWh, rel=1e-4) and run["battery.soc"](8 * hour) == pytest.approx(1)
    refused = run.replans[run.replans.status == "infeasible"]
    assert len(refused) >= 8 and refused.message.str.contains("nearest plan.*400 Wh unserved").all()


def test_replan_still_raises_and_the_setpoints_follow_the_nearest_plan():
    planner = ox.Planner(outage(), ox.Cost(), horizon="24h", step="1h")
    with pytest.raises(ox.InfeasibleError):
        planner.replan(7 * hour, {"battery.soc": 0.5})
    assert planner.setpoints(7 * hour)["battery.power"] == pytest.approx(-5 * kW, rel=1e-5)
    assert "nearest plan" in planner.plan.notes[0] and planner.replans.status.tolist() == ["infeasible"]


def test_a_wish_gives_way_before_a_load_does():
    limits = [ox.Limit("battery.soc", min=0.3), ox.Final("battery.soc", 1.0)]
    planner = ox.Planner(outage(), ox.Cost(), constraints=limits, end=12 * hour, step="1h")
    run = ox.simulate(planner, start=0, end=12 * hour)
    assert run.unserved == pytest.approx(0.4 * kWh, rel=1e-4) and run.audit.passed


def test_a_car_that_cannot_be_filled_gets_all_it_can():
    grid = one_bus(
        ox.FlexibleLoad("car", "home", 30 * kWh, 11 * kW, 0, 4 * hour),
        ox.Load("house", "home", kW),
        ox.GridTie("utility", "home", buy=hourly(5, 1, 1, 1) / kWh, import_max=6 * kW),
    )
    run = ox.simulate(ox.Planner(grid, ox.Cost(), end=4 * hour, step="1h"), start=0, end=4 * hour)
    assert run["car.delivered"](4 * hour) == pytest.approx(20 * kWh, rel=1e-5) and run.unserved < 1


@pytest.mark.parametrize(("start_cost", "shed", "cost"), [(0, 0, 4.5), (1, 0, 5.5), (500, 15, 75)])
def test_shedding_is_weighed_against_starting_a_unit(start_cost, shed, cost):
    grid = one_bus(
        ox.Load("camp", "home", 20 * kW, shed_cost=5 / kWh),
        ox.PV("field", "home", 30 * kW),
        ox.Generator("diesel", "home", 10 * kW, 40 * kW, cost=0.3 / kWh, switchable=True, start_cost=start_cost),
    )
    planner = ox.Planner(grid, ox.Cost(), horizon="1h", step="15min")
    run = ox.simulate(planner, actual={"field.available": hourly(30e3, 0, 0, 0, step=900)}, every="1h")
    assert len(run.replans) == 1
    assert (run["camp.shed"].integral() / kWh, run.cost) == pytest.approx((shed, cost), abs=1e-3)


def test_setpoints_keep_every_limit_for_all_of_their_hold():
    grid = one_bus(
        ox.Load("house", "home", 5 * kW),
        ox.Storage("battery", "home", capacity=10 * kWh, soc=0.225, soc_min=0.1),
        ox.GridTie("utility", "home", buy=hourly(0.5, 0.1, 0.1, 0.1, step=900) / kWh),
    )
    planner = ox.Planner(grid, ox.Cost(), horizon="1h", step="15min")
    planner.replan(0)
    assert planner.setpoints(890)["battery.power"] == pytest.approx(5 * kW, abs=1)
    assert planner.setpoints(890, hold=300)["battery.power"] == pytest.approx(5 * kW * 10 / 300, abs=0.5)


def test_a_hold_looks_ahead_to_a_limit_that_tightens():
    grid = outage().replace("utility", import_max=hourly(9e3, 1e3), buy=hourly(0.1, 0.3) / kWh)
    planner = ox.Planner(grid, ox.Cost(), horizon="2h", step="1h")
    planner.replan(0, {"battery.soc": 0.1})
    assert planner.setpoints(3500)["utility.power"] > 2.6 * kW
    assert planner.setpoints(3500, hold=300)["utility.power"] <= kW + 1e-3


def test_among_equal_plans_the_devices_keep_to_what_they_are_doing():
    grid = one_bus(
        ox.FlexibleLoad("car", "home", 20 * kWh, 11 * kW, 0, 6 * hour),
        ox.Load("house", "home", hourly(*np.random.default_rng(0).uniform(200, 900, 96), step=900)),
        ox.Storage("battery", "home", capacity=10 * kWh, soc=0.2, power_max=5 * kW, efficiency=0.95),
        ox.GridTie("utility", "home", buy=hourly(*[0.2] * 5, *[0.32] * 19) / kWh),
    )
    run = ox.simulate(ox.Planner(grid, ox.Cost(), horizon="12h", step="15min"), end=5 * hour, every="5min")
    powers = np.array([run[f"{name}.power"](np.arange(150, 5 * hour, 300)) for name in ("car", "battery")])
    assert (np.abs(np.diff(powers)) > kW).any(axis=0).sum() <= 4
    assert run["car.delivered"](5 * hour) == pytest.approx(20 * kWh, rel=1e-5)


def test_steadiness_costs_nothing():
    data = ox.synthetic_home(length="2D", step="1h")
    planner = ox.Planner(home(data), ox.Cost(), constraints=PARK, horizon="24h", step="1h")
    best = ox.plan(home(data), ox.Cost(), constraints=PARK, end=24 * hour).cost
    for doing in (-5 * kW, 5 * kW):
        assert planner.replan(0, {"battery.power": doing}).cost == pytest.approx(best, abs=1e-5)


def test_a_battery_that_may_not_charge_from_the_grid_still_shaves_a_falling_load():
    grid = one_bus(
        ox.Load("house", "home", ox.Profile.linear(pd.Series([4e3, 400, 400], [0, 1800, 3600]))),
        ox.Storage("battery", "home", capacity=kWh, soc=0.2, energy_value=0.2 / kWh, grid_charging=False),
        ox.GridTie("utility", "home", buy=0.16 / kWh, demand_charge=3e-4),
    )
    # A triangle of 0.2 kWh off a slope of 7.2 kW an hour is 1.7 kW high; one quadratic gets most of that.
    assert ox.Planner(grid, ox.Cost(), step="30min").replan(0)["utility.peak"].max() < 3 * kW


def test_without_a_forecast_error_the_executor_keeps_to_the_plan():
    grid = village().replace("battery", self_discharge=0.02 / (24 * hour), efficiency=0.9)
    planner = ox.Planner(grid, ox.Cost(), step="1h")
    plan = planner.replan(0)
    for now in range(0, 24 * 3600, 3600):
        assert planner.setpoints(now)["battery.power"] == pytest.approx(plan["battery.power"](now), abs=10)


@pytest.mark.parametrize("more", [(), (ox.GridTie("utility", "home", buy=0.3 / kWh),)])
def test_spare_sun_is_stored_at_once_though_more_is_forecast(more):
    grid = one_bus(
        ox.Load("house", "home", kW),
        ox.PV("roof", "home", hourly(3, 6, 6, 6, 0, 0, 0, 0) * kW),
        ox.Storage("battery", "home", capacity=4.5 * kWh, soc=0, efficiency=0.95, self_discharge=1e-7),
        *more,
    )
    plan = ox.Planner(grid, ox.Cost(), step="1h").replan(0, {"battery.power": 0})
    assert plan.setpoints["battery.power"] == pytest.approx(-2 * kW, abs=10)


@pytest.mark.parametrize(("sell", "sun", "first"), [(None, 0, 500), (None, 300, 200), (None, 900, 0), (0.05, 0, 5e3)])
def test_an_overfull_battery_recovers_without_giving_energy_away(sell, sun, first):
    grid = one_bus(
        ox.Load("house", "home", 500),
        ox.PV("roof", "home", sun),
        ox.Storage("battery", "home", capacity=10 * kWh, soc_max=0.8, power_max=5 * kW, efficiency=0.95),
        ox.GridTie("utility", "home", buy=0.3 / kWh, sell=sell and sell / kWh),
    )
    plan = ox.Planner(grid, ox.Cost(), horizon="4h", step="15min").replan(0, {"battery.soc": 0.94})
    assert plan.setpoints["battery.power"] == pytest.approx(first, abs=1)
    assert plan["battery.soc"].max() <= 0.94 + 1e-6 and plan["battery.power"].max() < first + 1


DAY = ox.synthetic_home("2025-05-01", "1D")
LATE = pd.Timestamp("2025-05-01 23:30")


def late_planner(**options):
    grid = home(DAY, power_max=10 * kW)
    return ox.Planner(grid, ox.Cost(), constraints=PARK, horizon="24h", step="15min", **options)


def test_data_that_ends_before_the_horizon_gets_a_note():
    plan = late_planner().replan(LATE, {"battery.soc": 0.15})
    assert plan.setpoints["battery.power"] < -4 * kW
    assert "ends at 2025-05-02 00:00" in plan.notes[0] and 'extend="1D"' in plan.notes[0]


def test_the_last_day_may_be_repeated():
    planner = late_planner(extend="1D")
    plan = planner.replan(LATE, {"battery.soc": 0.15})
    assert plan.end == LATE + pd.Timedelta("24h") and "repeats" in plan.notes[0]
    assert plan.setpoints["battery.power"] >= -1
    for day in (1, 3):
        tomorrow = DAY.index[2:90] + pd.Timedelta(days=day)
        plan = planner.replan(LATE + pd.Timedelta(days=day - 1))
        assert plan["utility.buy"](tomorrow) * kWh == pytest.approx(DAY.buy_per_kwh.iloc[2:90].to_numpy())


def test_real_data_takes_over_from_the_repetition():
    planner = late_planner(extend="1D")
    prices = pd.Series(0.9 / kWh, pd.date_range("2025-05-02", periods=24, freq="h"))
    plan = planner.replan(LATE, forecast={"utility.buy": prices})
    assert plan["utility.buy"]("2025-05-02 12:00") == 0.9 / kWh and "utility.buy" not in plan.notes[0]


def test_endless_data_needs_a_horizon():
    with pytest.raises(ox.ModelError, match="needs a horizon or an end"):
        ox.Planner(home(DAY), ox.Cost(), extend="1D")


def test_a_shrinking_horizon_is_rarely_rebuilt_and_loses_nothing():
    planner = ox.Planner(home(DAY), ox.Cost(), constraints=PARK, step="15min")
    run = ox.simulate(planner)
    assert sum(solver.builds for solver, _ in planner._solver._solvers.values()) < 40
    assert run.cost == pytest.approx(ox.plan(home(DAY), ox.Cost(), constraints=PARK).cost, abs=1e-4)


def test_a_zone_from_dateutil_is_as_good_as_any():
    zones = dateutil.tz.gettz("Europe/Berlin"), "Europe/Berlin"
    try:
        data = [DAY.head(16).tz_localize(zone) for zone in zones]
    except AttributeError:
        pytest.skip("this pandas cannot use the zones of this dateutil")
    costs = [ox.simulate(ox.Planner(home(each), ox.Cost(), horizon="1h", step="30min")).cost for each in data]
    assert costs[0] == pytest.approx(costs[1])


def test_features_together_in_a_closed_loop():
    """A feeder, an outage, a diesel, a car, a peak, repeated data, wrong forecasts and noise."""
    data, real = (ox.synthetic_home(length="1D", step="1h", seed=seed).reset_index(drop=True) for seed in (1, 2))
    grid = ox.Microgrid(
        ox.Parallel("street", 380),
        ox.GridTie("utility", "street", hourly(*data.buy_per_kwh) / kWh, demand_charge=1e-4),
        ox.Series("line", "street", "home", 0.8, converter=None, current_max=hourly(*[40] * 17, *[1] * 4, *[40] * 3)),
        ox.Parallel("home", 380, voltage_min=365),
        ox.Load("house", "home", hourly(*data.load_w) + 2 * kW),
        ox.PV("roof", "home", hourly(*data.pv_w)),
        ox.FlexibleLoad("car", "home", 8 * kWh, 7 * kW, 15 * hour, 23 * hour),
        ox.Storage("battery", "home", capacity=4 * kWh, soc_min=0.1, power_max=3 * kW, efficiency=0.95),
        ox.Generator("diesel", "home", 500, kW, cost=0.6 / kWh, min_up="2h"),
    )
    actual = {"house.power": hourly(*real.load_w) + 2 * kW, "roof.available": hourly(*real.pv_w)}
    span = {"actual": actual, "start": 14 * hour, "end": 24 * hour, "noise": {"battery.soc": 0.005}}
    run = ox.simulate(ox.Planner(grid, ox.Cost(), horizon="8h", step="1h", extend="1D"), **span)
    rule = ox.simulate(ox.SelfConsumption(grid), **span)
    assert set(run.replans.status) == {"ok", "infeasible"} and run.audit.passed and rule.audit.passed
    assert run["car.delivered"](24 * hour) == pytest.approx(8 * kWh, rel=1e-4)
    assert 0 < run.unserved < rule.unserved and run["home.voltage"](dense(run)).min() > 365 - 1e-5
