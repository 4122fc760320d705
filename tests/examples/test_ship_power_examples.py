import numpy as np
import pandas as pd
import pytest
import ship_degradation
import ship_four_zones
import ship_gas_turbine
import ship_pulsed_load

from oximal import MW


def deviation(run, bus, nominal):
    return max(run[f"{bus}.voltage"].max() / nominal - 1, 1 - run[f"{bus}.voltage"].min() / nominal)


def test_the_pulsed_load_ship_parks_and_its_battery_takes_the_ramps(tmp_path):
    runs, nearest = ship_pulsed_load.main(["--out", str(tmp_path)])
    assert set(runs) == {0.8, 0.77} and len(list(tmp_path.glob("*.png"))) == 2
    for target, run in runs.items():
        assert deviation(run, "bus", 12e3) < 0.05 and set(run.replans.status) == {"ok"}
        assert run["battery.soc"](10) == pytest.approx(target, abs=0.002)
        t = np.linspace(0, 10, 1001)
        for name, limit in (("generator", 2.9 * MW), ("battery", 10 * MW)):
            planned = run.planned[f"{name}.power"]
            assert np.abs(np.diff(planned.values)[:, 0] / np.diff(planned.knots)).max() <= limit * (1 + 1e-4)
        assert run["generator.power"](t) + run["battery.power"](t) == pytest.approx(run["load.demand"](t), rel=0.01)
        for start in (1.5, 4, 6.5):  # 7.5 MW in 0.75 s, of which the generator's ramp allows 2.175 MW
            rise = np.diff(run["battery.power"]([start, start + 0.75]))[0]
            assert rise == pytest.approx(5.325 * MW, rel=0.05)
    # At its full power for all ten seconds the battery would give 106.4 MJ; ramps allow less.
    assert 0.8 - 106.4e6 / 20e9 < nearest < 0.8 - 60e6 / 20e9


def test_the_ring_rides_through_a_trip(tmp_path):
    run = ship_four_zones.main(["--out", str(tmp_path)])
    log, t = run.replans, np.linspace(5.5, 16, 200)
    assert set(log.status) == {"ok"} and list(log.time[log.reason == "main2.power deviates"]) == pytest.approx([5.25])
    assert max(deviation(run, f"zone{k}", 12e3) for k in range(1, 5)) < 0.05
    assert run["main2.power"](5) > 5 * MW and np.abs(run["main2.power"](t)).max() < 100
    supply = sum(run[f"{name}.power"](t) for name in ("main1", "auxiliary", "battery1", "battery2"))
    assert supply == pytest.approx(sum(run[f"{name}.demand"](t) for name in ship_four_zones.LOADS), rel=0.01)
    assert [run[f"battery{k}.soc"](16) for k in (1, 2)] == pytest.approx([0.8, 0.8], abs=0.002)


def test_deeper_parking_ages_the_battery_and_the_wear_term_spares_it_for_fuel():
    deep, held = (ship_degradation.closed_loop(0.01, target, seed=1) for target in (0.6, 0.8))
    spared = ship_degradation.closed_loop(0.01, 0.8, seed=1, price=200_000)
    assert deep["capacity_loss"] > 1.5 * held["capacity_loss"] > 1.8 * spared["capacity_loss"]
    assert spared["fuel_cost"] > held["fuel_cost"] and spared["generator_life"] > held["generator_life"]
    for case in (deep, held, spared):
        assert abs(case["parking_error"]) < 0.002 and case["voltage_deviation"] < 0.05 and not case["failed_replans"]


def test_the_fit_recovers_a_quadratic():
    target, noise = (a.ravel() for a in np.meshgrid([0.6, 0.7, 0.8], [0.01, 0.05, 0.1]))
    table = pd.DataFrame({"target": target, "noise": noise, "capacity_loss": (1 - target) ** 2 + 3 * target * noise})
    fit, explained = ship_degradation.quadratic_fit(table)
    assert list(fit) == pytest.approx([1, -2, 0, 1, 3, 0], abs=1e-8) and explained == pytest.approx(1)


@pytest.mark.slow
def test_the_sweep_runs_every_case(tmp_path):
    table, trade = ship_degradation.main(["--size", "3", "--prices", "200000", "--out", str(tmp_path)])
    assert len(table) == 9 and table.error.isna().all() and not table.failed_replans.any()
    assert table.groupby("target").capacity_loss.mean().is_monotonic_decreasing
    assert trade.capacity_loss[1] < trade.capacity_loss[0] and (tmp_path / "ship_degradation.png").exists()


@pytest.mark.parametrize("whole", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_the_gas_turbine_ship_holds_its_bus_under_all_four_controllers(tmp_path, whole):
    short = tmp_path / "mission.csv"
    short.write_text("seconds,load_w,pv_w\n0,20e3,40e3\n2,20e3,40e3\n3,110e3,0\n8,110e3,0\n")
    runs, table = ship_gas_turbine.main(["--out", str(tmp_path), *([] if whole else ["--data", str(short)])])
    assert list(table.index) == ["rule", "ECMS", "MPC-ECMS", "planner"]
    for name, run in runs.items():
        assert deviation(run, "bus", 800) < 0.05 and run.excursion.share < 1e-6 and set(run.replans.status) == {"ok"}
        made = sum(run[f"{part}.power"].integral() for part in ("turbine", "deck", "battery", "supercapacitor"))
        assert made == pytest.approx(run["load.demand"].integral(), rel=1e-3)
        assert 0.12 < run["turbine.power"].integral() / (42.7e6 * run["turbine.fuel"].integral()) <= 0.16
        assert table.cost[name] == pytest.approx(run["turbine.fuel"].integral())
    changes = np.diff(runs["planner"]["battery.power"](np.arange(0.55, runs["planner"].end)))
    turns = (changes[1:] * changes[:-1] < 0) & (np.minimum(abs(changes[1:]), abs(changes[:-1])) > 2e3)
    assert turns.sum() <= 0.07 * len(changes) + 1  # the planner does not chatter
