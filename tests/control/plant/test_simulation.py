"""Closed loops."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from grids import PARK, dense, home, hourly, houses, nodes, one_bus
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import oximal as ox
from oximal import kW, kWh

FORECAST, ACTUAL = (ox.synthetic_home(length="2D", step="1h", clouds=0.5, seed=seed) for seed in (1, 2))
END = "2025-05-02"


def actual(data):
    return {"house.power": data.load_w, "roof.available": data.pv_w}


def planner(grid=None, **options):
    return ox.Planner(
        grid or home(FORECAST), ox.Cost(), **{"constraints": PARK, "horizon": "24h", "step": "1h"} | options
    )


def books(run, sources, stores):
    """Energy made less energy used, lost and stored, as a share of the throughput."""
    summary = run.summary()
    made = sum(run[f"{name}.power"].integral() for name in sources)
    stored = sum(run[f"{name}.energy"](run.end) - run[f"{name}.energy"](run.start) for name in stores)
    return abs(made - summary.consumed - summary.losses - stored) / (abs(made) + summary.consumed)


@dataclass
class Script:
    grid: ox.Microgrid
    answer: object

    def control(self, observation):
        return self.answer(observation) if callable(self.answer) else self.answer


def cloudy_houses(pv, start, end):
    """Planned for a clear sky, run under clouds."""
    one, two = (ox.synthetic_home(pv.index[0].normalize(), step="5min", clouds=0, seed=seed) for seed in (1, 2))
    grid = houses(one.pv_w, one.load_w / 2, two.load_w / 2)
    controller = ox.Planner(
        grid, ox.HoldCharge(0.9), horizon="1h", step="5min", triggers={"pv.current_max": 15, "battery1.soc": 0.03}
    )
    run = ox.simulate(controller, actual={"pv.current_max": pv / 110}, start=start, end=end, every="30min")
    assert set(run.replans.reason) >= {"start", "period", "pv.current_max deviates"} and set(run.replans.status) == {
        "ok"
    }
    assert books(run, ["pv"], ["battery1", "battery2"]) < 1e-4
    assert run.excursion.share < 1e-6
    assert (
        run["pv.current"](dense(run))
        <= ox.Profile.steps(pv / 110)(dense(run) + (run.start - pv.index[0]).total_seconds()) + 1e-6
    ).all()


def test_two_houses_under_measured_clouds(shared):
    table = pd.read_csv(shared / "data" / "series" / "ghi_cloudy_midc_2018-10-14.txt")
    irradiance = table["Global PSP [W/m^2]"].clip(lower=0).to_numpy()
    cloudy_houses(
        pd.Series(5 * irradiance, pd.date_range("2018-10-14", periods=len(table), freq="min")),
        "2018-10-14 11:00",
        "2018-10-14 14:30",
    )


def test_two_houses_under_synthetic_clouds():
    cloudy_houses(ox.synthetic_home(step="2min", clouds=0.9).pv_w, "2025-05-01 10:00", "2025-05-01 11:00")


def test_changing_the_future_changes_nothing_before_it():
    later = ACTUAL.copy()
    later.loc["2025-05-01 13:00":, ["pv_w", "load_w"]] *= [0.2, 3]
    options = {"forecasters": {"house.power": ox.Blend("2h", ox.Yesterday()), "roof.available": ox.Trend("3h")}}
    a, b = (
        ox.simulate(planner(**options), actual=actual(d), end=END, noise={"battery.soc": 0.01}).to_frame()
        for d in (ACTUAL, later)
    )
    pd.testing.assert_frame_equal(a.iloc[:13], b.iloc[:13], check_exact=True)
    assert abs(a["utility.power"] - b["utility.power"]).iloc[13:].max() > 100


def test_several_forecasts_avoid_unserved_energy_that_their_mean_does_not():
    def run(sun, **options):
        grid = one_bus(
            ox.PV("roof", "home", sun),
            ox.Load("house", "home", hourly(0, 0, 3e3), shed_cost=10 / kWh),
            ox.Storage("battery", "home", capacity=5 * kWh, soc=0, efficiency=0.95),
            ox.Generator("diesel", "home", power_max=1.2 * kW, cost=0.4 / kWh),
        )
        return ox.simulate(
            ox.Planner(grid, ox.Cost(), step="1h", **options), actual={"roof.available": hourly(0, 0, 0)}
        )

    scenarios = [(0.7, {"roof.available": hourly(0, 0, 5e3)}), (0.3, {"roof.available": hourly(0, 0, 0)})]
    assert run(hourly(0, 0, 3.5e3)).unserved == pytest.approx(1.8 * kWh, rel=1e-4)
    assert run(hourly(0, 0, 3.5e3), scenarios=scenarios).unserved < 1e-4 * kWh


def test_scenarios_share_their_first_controls_at_the_expected_price():
    grid = one_bus(
        ox.Storage("battery", "home", capacity=kWh, soc=0),
        ox.Load("house", "home", hourly(0, kW)),
        ox.GridTie("u", "home", hourly(0.3, 0) / kWh),
    )
    for chance, charged, objective in ((0.2, 0, 0.1 * 0.8 + 0.2 * 0.9), (0.4, kW, 0.3)):
        scenarios = [(w, {"u.buy": hourly(0.3, price) / kWh}) for w, price in ((1 - chance, 0.1), (chance, 0.9))]
        plan = ox.Planner(grid, ox.Cost(), step="1h", scenarios=scenarios).replan(0)
        assert (-plan.setpoints["battery.power"], plan.objective) == pytest.approx((charged, objective), abs=1e-3)


@pytest.mark.parametrize(("later", "battery"), [(0.1, 1000), (0.9, 0)])
def test_the_executor_gives_the_error_to_whoever_takes_it_most_cheaply(later, battery):
    grid = one_bus(
        ox.Storage("battery", "home", capacity=5 * kWh, soc=0.6, charge_max=0),
        ox.Load("house", "home", hourly(500, 5e3)),
        ox.GridTie("utility", "home", hourly(0.3, later) / kWh),
    )
    run = ox.simulate(planner(grid, constraints=(), nowcast=False), actual={"house.power": hourly(1e3, 5e3)})
    assert run["battery.power"](0) == pytest.approx(battery, abs=0.01)


def test_unforecast_sun_is_stored_even_without_prices():
    grid = one_bus(ox.PV("roof", "home", hourly(500, 500)), ox.Storage("battery", "home", capacity=10 * kWh))
    controller = ox.Planner(grid, ox.HoldCharge(0.9), step="1h", nowcast=False)
    run = ox.simulate(controller, actual={"roof.available": hourly(900, 200)})
    assert run["battery.power"]([0, 3600]) == pytest.approx([-900, -200], abs=0.01)


def test_a_failed_replan_falls_back_within_every_limit_and_recovers():
    class Flaky(ox.Planner):
        def control(self, observation):
            self.options = {"max_iter": 1} if 2 * 3600 <= observation.elapsed < 9 * 3600 else None
            return super().control(observation)

    run = ox.simulate(
        Flaky(home(FORECAST), ox.Cost(), horizon="3h", step="1h"), actual=actual(ACTUAL), end="2025-05-01 11:00"
    )
    assert list(run.replans.status) == ["ok"] * 2 + ["failed"] * 7 + ["ok"] * 2
    assert run.excursion.share < 1e-6 and run.unserved < 1
    assert (
        np.isnan(run.planned["battery.power"](3600 * np.arange(11))).tolist() == [False] * 4 + [True] * 5 + [False] * 2
    )


def test_a_late_replan_is_not_executed():
    run = ox.simulate(planner(time_limit=1e-6), end="2025-05-01 03:00")
    assert list(run.replans.status) == ["late"] * 3
    assert run.cost == pytest.approx(ox.simulate(ox.SelfConsumption(home(FORECAST)), end="2025-05-01 03:00").cost)


def test_a_ramp_is_not_lost_between_windows():
    generator = ox.Generator("generator", "home", ramp=kW / 60, initial_power=0)
    grid = one_bus(generator, ox.Load("house", "home", 10 * kW), ox.GridTie("utility", "home", buy=1 / kWh))
    run = ox.simulate(planner(grid, constraints=(), horizon="10min", step="1min"), start=0, end=720, every="2min")
    t = np.linspace(0, 600, 601)
    assert run["generator.power"](t) == pytest.approx(np.minimum(t / 60, 10) * kW, abs=0.1)


def test_a_weaker_plant_saturates_and_its_unserved_energy_is_counted():
    grid = one_bus(ox.Storage("battery", "home", capacity=10 * kWh), ox.Load("house", "home", hourly(2e3, 2e3, 2e3)))
    weaker = grid.replace("battery", capacity=4 * kWh, power_max=1.5 * kW)
    run = ox.simulate(planner(grid, constraints=(), horizon="1h"), plant=weaker)
    assert run["house.power"]([0, 3600, 7200]) == pytest.approx([1500, 500, 0], abs=0.01)
    assert run.unserved == pytest.approx(4 * kWh) and run["battery.soc"].min() > -1e-7


@pytest.mark.parametrize("efficiency", [1.0, 0.9])
@pytest.mark.parametrize("power", [3 * kW, -3 * kW])
def test_a_ramp_limited_battery_brakes_in_time_for_empty_and_full(power, efficiency):
    battery = ox.Storage("battery", "home", capacity=kWh, ramp=10, initial_power=power, efficiency=efficiency)
    other = ox.Load("house", "home", power) if power > 0 else ox.PV("roof", "home", -power)
    run = ox.simulate(ox.SelfConsumption(one_bus(battery, other)), start=0, end=1200, every="5min")
    t = np.arange(0, 1200, 0.5)
    assert run["battery.soc"].min() > -1e-6 and run["battery.soc"].max() < 1 + 1e-6
    assert np.abs(np.diff(run["battery.power"](t))).max() <= 5 * 1.01
    assert run["battery.power"].integral() == pytest.approx(
        0.5 * kWh * (efficiency if power > 0 else -1 / efficiency), rel=1e-3
    )
    assert run["home.unserved"].integral() < 1


def test_a_fast_ramp_leaves_only_its_own_triangle_unserved():
    generator = ox.Generator("generator", "home", ramp=kW, initial_power=kW)
    run = ox.simulate(ox.SelfConsumption(one_bus(generator, ox.Load("house", "home", hourly(1e3, 3e3)))))
    assert run.unserved == pytest.approx(2000, rel=0.02)


def test_a_continuous_control_without_a_first_value_starts_where_it_is_needed():
    grid = one_bus(ox.Generator("generator", "home", ramp=1.0), ox.Load("house", "home", hourly(3e3)))
    assert ox.simulate(ox.SelfConsumption(grid)).unserved < 1e-3


def test_curved_data_is_followed_closely():
    load = ox.Profile.smooth(pd.Series([200.0, 4000, 300, 2500], [0, 60, 120, 180]))
    run = ox.simulate(ox.SelfConsumption(one_bus(ox.Load("house", "home", load), ox.GridTie("u", "home"))), every=600)
    assert run["house.power"](np.arange(0, 180, 0.1)) == pytest.approx(load(np.arange(0, 180, 0.1)), abs=6)


def test_a_target_just_out_of_reach_is_still_approached():
    grid = one_bus(
        ox.Storage("battery", "home", capacity=10 * kWh, soc=0.2, power_max=kW),
        ox.GridTie("u", "home", hourly(*[0.3] * 4) / kWh),
    )
    run = ox.simulate(planner(grid, constraints=ox.Final("battery.soc", 0.61)))
    assert set(run.replans.status) == {"infeasible"} and run["battery.soc"](run.end) == pytest.approx(0.6)


def test_ctrl_c_inside_the_solver_keeps_the_run(monkeypatch):
    from oximal.solving.backends import ipopt

    solver = ipopt.Ipopt._solver

    def interrupted(self, attitude, options):
        compiled = solver(self, attitude, options)

        def run():
            raise SystemError("returned a result with an exception set") from KeyboardInterrupt()

        compiled._run = run if attitude.warm else compiled._run
        return compiled

    monkeypatch.setattr(ipopt.Ipopt, "_solver", interrupted)
    own = planner()
    own.options = {"print_level": 0}  # so that IPOPT solves it
    run = ox.simulate(own)
    assert not run.complete and len(run.replans) == 1


def test_a_surplus_that_nothing_takes_is_counted():
    run = ox.simulate(
        ox.SelfConsumption(
            one_bus(ox.Generator("diesel", "home", power_min=3 * kW), ox.Load("house", "home", hourly(kW)))
        )
    )
    assert run["home.spilled"].integral() == pytest.approx(2 * kWh)


def test_the_rule_starts_a_diesel_when_the_battery_is_empty_and_keeps_its_least_time():
    grid = one_bus(
        ox.Storage("battery", "home", capacity=20 * kWh, soc=0.1),
        ox.Load("house", "home", hourly(*[2e3] * 6)),
        ox.Generator("diesel", "home", 4 * kW, 8 * kW, min_up="2h", start_cost=1.0),
    )
    run = ox.simulate(ox.SelfConsumption(grid))
    assert list(run.to_frame()["diesel.on"]) == [0, 1, 1, 0, 0, 1]
    assert run.costs["diesel.starts"] == 2 and run.unserved < 1


def test_the_executor_defends_a_paid_peak_and_a_users_limit():
    parts = (
        ox.Storage("battery", "home", capacity=10 * kWh, energy_value=0.5 / kWh, charge_max=0),
        ox.Load("house", "home", hourly(2e3, 2e3)),
    )
    for utility, constraints in (
        ({"demand_charge": 9 / kW, "peak_paid": 3e3}, ()),
        ({}, ox.Limit("utility.power", max=3e3)),
    ):
        grid = one_bus(*parts, ox.GridTie("utility", "home", 0.2 / kWh, **utility))
        run = ox.simulate(
            planner(grid, constraints=constraints, nowcast=False), actual={"house.power": hourly(5e3, 1e3)}
        )
        assert run["utility.power"]([0, 3600]) == pytest.approx([3e3, 1e3], abs=0.01)
        assert run.cost == pytest.approx(0.8, abs=1e-4)


def test_the_plant_integrates_fast_dynamics_as_scipy_does():
    grid = ox.Microgrid(
        ox.Series("line", 50, "bus", resistance=1.0, inductance=0.05, converter=None, initial_current=0),
        ox.Parallel("bus", voltage=40, resistance=10, capacitance=0.1, voltage_min=1, voltage_max=100),
        ox.Load("load", "bus", 100),
    )
    run = ox.simulate(ox.SelfConsumption(grid), start=0, end=2, step=0.02)
    t = np.linspace(0, 2, 333)

    def slopes(_, x):
        return [(50 - x[0] - x[1]) / 0.05, (x[0] - x[1] / 10 - 100 / x[1]) / 0.1]

    assert run["bus.voltage"](t) == pytest.approx(
        solve_ivp(slopes, (0, 2), [0, 40], t_eval=t, rtol=1e-11, atol=1e-11).y[1], abs=1e-5
    )


@given(st.integers(0, 10_000))
def test_whatever_a_controller_asks_limits_hold_and_the_books_close(seed):
    random = np.random.default_rng(seed)
    data = ox.synthetic_home("2025-05-01 09:00", "6h", "30min", seed=seed)
    kind = random.choice([ox.Profile.steps, ox.Profile.linear])
    grid = ox.Microgrid(
        ox.Parallel("home", 380),
        ox.Parallel("street", 350),
        ox.PV("roof", "home", kind(data.pv_w)),
        ox.Load("house", "home", kind(data.load_w)),
        ox.Storage(
            "battery", "home", capacity=2 * kWh, soc_min=0.2, power_max=3 * kW, efficiency=random.choice([1, 0.9])
        ),
        ox.Series("feeder", "street", "home", resistance=0.2, inductance=1e-3, current_max=random.uniform(1, 20)),
        ox.GridTie("utility", "street", 0.2 / kWh, export_max=random.uniform(0, 3e3)),
    )
    names = [name for name in ("battery.power", "roof.power", "utility.power") if random.uniform() < 0.7]
    run = ox.simulate(Script(grid, lambda _: {name: random.normal(0, 4e3) for name in names}), step="10min")
    assert run.excursion.share < 1e-6
    assert books(run, ["roof", "utility"], ["battery"]) < 1e-3
    assert run["home.spilled"].integral() + run["street.spilled"].integral() < 1
    if "battery.charge" in run:
        assert np.minimum(run["battery.charge"](dense(run)), run["battery.discharge"](dense(run))).max() < 1e-2


def test_a_controller_sees_the_present_and_is_told_of_each_period():
    seen = []
    run = ox.simulate(Script(home(FORECAST), seen.append), actual=actual(ACTUAL), end="2025-05-01 04:00", every="2h")
    assert [o.due for o in seen] == [True, False, True, False]
    assert [o.measured["house.power"] for o in seen] == list(ACTUAL.load_w[:4])
    assert [o.measured["battery.soc"] for o in seen] == pytest.approx(run["battery.soc"](nodes(run)[:-1]))


def test_ctrl_c_keeps_what_has_been_simulated():
    def answer(observation):
        if observation.elapsed >= 3 * 3600:
            raise KeyboardInterrupt

    run = ox.simulate(Script(home(FORECAST), answer))
    assert not run.complete and run.end == pd.Timestamp("2025-05-01 03:00") and "interrupted" in run.notes[0]


@pytest.mark.parametrize(
    ("controller", "arguments", "words"),
    [
        (lambda: home(FORECAST), {}, "not a controller"),
        (lambda: Script(home(FORECAST), {"battery.soc": 1}), {}, "not a set-point"),
        (lambda: Script(home(FORECAST), {"battery.power": np.nan}), {}, "battery.power is nan at 2025"),
        (planner, {"noise": 0.1}, "noise is a float"),
        (planner, {"seed": -1}, "seed is -1"),
        (lambda: planner(triggers=["battery.soc"]), {}, "triggers is a list"),
        (planner, {"actual": {"house.powr": 1}}, "house.power"),
        (planner, {"actual": actual(ACTUAL.head(5)), "end": END}, "has no data from 2025-05-01 05:00"),
        (lambda: planner(home(FORECAST, capacity=ox.Size(1e-9))), {}, "left to the optimizer"),
    ],
)
def test_a_wrong_simulation_is_refused(controller, arguments, words):
    with pytest.raises(ox.OximalError, match=words):
        ox.simulate(controller(), **arguments)
