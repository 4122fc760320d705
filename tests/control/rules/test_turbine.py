import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

import oximal as ox
from oximal import kW, kWh

STRATEGIES = (ox.TurbineRule, ox.TurbineECMS, ox.TurbineMPCECMS)


def ship(load, sun=0.0, soc=0.5, capacity=20 * kWh, **turbine):
    return ox.Microgrid(
        ox.Parallel("bus", 800),
        ox.GasTurbine("turbine", "bus", 10 * kW, 100 * kW, **{"ramp": 30 * kW} | turbine),
        ox.PV("deck", "bus", sun),
        ox.Storage("battery", "bus", capacity=capacity, soc=soc, soc_min=0.2, soc_max=0.8, power_max=60 * kW),
        ox.Storage("supercapacitor", "bus", capacity=0.5 * kWh, soc=0.7, power_max=150 * kW),
        ox.Load("load", "bus", load),
    )


def burnt(power):
    x = power / 100e3
    return 100e3 / 0.16 * (0.4 + 0.35 * x + 0.25 * x**2)


def test_the_turbine_burns_by_its_curve_and_nothing_when_off():
    load = pd.Series([100 * kW, 30 * kW, 0], [0.0, 10, 20])
    turbine = ox.GasTurbine("turbine", "bus", 10 * kW, 100 * kW, fuel_price=2.0)
    plan = ox.plan(ox.Microgrid(ox.Parallel("bus", 800), turbine, ox.Load("load", "bus", load)), ox.Cost())
    assert plan["turbine.fuel_power"]([5, 15, 25]) == pytest.approx([burnt(100e3), burnt(30e3), 0], abs=1)
    assert plan.cost == pytest.approx(2 * 10 * (burnt(100e3) + burnt(30e3)) / 42.7e6, rel=1e-6)


@pytest.mark.parametrize(("load", "factor"), [(90e3, 0.3), (90e3, 0.6), (90e3, 0.9), (50e3, 0.8), (30e3, 1.3)])
def test_ecms_settles_at_the_least_equivalent_consumption(load, factor):
    def consumption(power):
        return burnt(power) * (power > 0) + factor * (load - power) / 0.16

    on = minimize_scalar(consumption, bounds=(max(load - 60e3, 10e3), min(load + 60e3, 100e3))).x
    best = min([on, 0.0] if load <= 60e3 else [on], key=consumption)
    run = ox.simulate(ox.TurbineECMS(ship(load, ramp=None), factor=factor, gain=0), start=0, end=0.3)
    assert run["turbine.power"](0.25) == pytest.approx(best, abs=250)


@pytest.mark.parametrize("strategy", STRATEGIES)
def test_each_strategy_sustains_the_charge(strategy):
    controller = strategy(ship(40 * kW, capacity=2 * kWh), band=(0.4, 0.6), every=0.5)
    run = ox.simulate(controller, start=0, end=120, step=0.5)  # alone, the battery would last 54 s
    assert 0.37 < run["battery.soc"].min() < run["battery.soc"].max() < 0.63
    assert run["turbine.power"].integral() / run["turbine.fuel_power"].integral() > 0.14


def test_the_upper_level_sees_each_mode_coming():
    load = ox.Profile.linear(pd.Series([0, 120 * kW], [0.0, 12]))
    log = ox.simulate(ox.TurbineMPCECMS(ship(load, 30 * kW), gain=0), step=0.1).replans
    later = log[log.time > 2.05]
    # The mean over the next two seconds of a straight line is its value a second ahead.
    assert list(later.forecast) == pytest.approx(list(10 * kW * (later.time + 1) - 30 * kW), abs=1)
    assert list(log.groupby("mode").time.min()) == pytest.approx([0, 2.05, 8.05], abs=0.051)
    assert list(log.groupby("mode").factor.last()) == pytest.approx([0.5, 1, 1.2 * (1 + 0.2 * 0.99)])


def test_the_supercapacitor_takes_a_step_and_hands_it_to_the_battery():
    load = ox.Profile.steps(pd.Series([0, 30 * kW], [0.0, 1]), end=60)
    run = ox.simulate(ox.TurbineRule(ship(load), every=0.25), step=0.25)
    assert run["supercapacitor.power"](1.1) == pytest.approx(30 * kW * np.exp(-0.25))
    assert run["battery.power"](59) == pytest.approx(30 * kW, rel=1e-3)
    assert run["supercapacitor.soc"](60) == pytest.approx(0.7, abs=1e-4)


def test_sun_is_curtailed_only_by_what_the_battery_cannot_take():
    for soc, harvest in ((0.5, 70 * kW), (0.8, 10 * kW)):
        run = ox.simulate(ox.TurbineMPCECMS(ship(10 * kW, 90 * kW, soc)), start=0, end=0.5)
        assert run["deck.power"](0.4) == pytest.approx(harvest) and run["turbine.on"].max() == 0


@settings(max_examples=9)
@given(st.sampled_from(STRATEGIES), st.integers(0, 1000))
def test_on_any_mission_the_commands_balance_and_the_plant_can_follow_them(strategy, seed):
    random = np.random.default_rng(seed)
    load, sun = (pd.Series(random.uniform(0, most, 6), 5.0 * np.arange(6)) for most in (140 * kW, 80 * kW))
    controller = strategy(ship(load, sun, random.uniform(0.25, 0.75), min_up=4, min_down=3), every=0.5)
    sent, control = [], controller.control
    controller.control = lambda observation: sent.append(control(observation)) or sent[-1]
    run = ox.simulate(controller, step=0.5)
    middles = 0.25 + 0.5 * np.arange(60)
    for name in ("turbine.on", "turbine.power", "battery.power", "supercapacitor.power"):
        assert run[name](middles) == pytest.approx([np.mean(c.setpoints[name]) for c in sent], rel=1e-5, abs=0.1)
    assert run.excursion.share < 1e-6 and run.unserved < 1


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: ox.TurbineRule(ship(0), turbine="engine"), "no 'engine'"),
        (lambda: ox.TurbineRule(ship(0), turbine="deck"), "Use an ox.GasTurbine"),
        (lambda: ox.TurbineRule(ship(0), supercapacitor="battery"), "three components"),
        (lambda: ox.TurbineRule(ship(0), band=(0.6, 0.4)), "high end of band"),
        (lambda: ox.TurbineECMS(ship(0), factor=0), "factor is 0"),
        (lambda: ox.TurbineMPCECMS(ship(0), factors=(1, 1)), "each mode"),
        (lambda: ox.TurbineMPCECMS(ship(0), forecaster=ox.Trend), "ox.Trend"),
        (lambda: ship(0, efficiency=16), "fraction of one"),
        (lambda: ship(0, part_load=ox.Curve(-1, 2)), "no more power out than in"),
        (lambda: ship(0).replace("turbine", power_max=None), "needs a power_max"),
    ],
)
def test_wrong_settings_are_refused(make, words):
    with pytest.raises(ox.ModelError, match=words):
        make()


@pytest.mark.parametrize("strategy", [ox.TurbineECMS, ox.TurbineMPCECMS])
def test_ecms_counts_the_batterys_wear(strategy):
    def delivered(wear):
        grid = ship(30 * kW, fuel_price=1.0).replace("battery", wear_cost=wear / kWh)
        return ox.simulate(strategy(grid, gain=0), start=0, end=5, step=0.1)["battery.power"](4.9)

    assert delivered(0) > 20 * kW and delivered(100) < 0.5 * kW
