"""Problems whose optimum needs a node, a kink or a direction that the first mesh lacks."""

import numpy as np
import pandas as pd
import pytest
from grids import PARK, dense, home, hourly, morning, one_bus

import oximal as ox
from oximal import kW, kWh


def test_tie_limits_that_never_bind_do_not_change_the_cost_of_a_feed_in_tariff():
    grid = home(ox.synthetic_home(step="1h").assign(sell_per_kwh=0.2))
    costs = [
        ox.plan(grid.replace("utility", import_max=most, export_max=most), ox.Cost(), constraints=PARK).cost
        for most in (15e3, None, 1e6, 1e9)
    ]
    assert costs == pytest.approx([costs[0]] * 4, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_lossy_battery_covers_what_a_ramped_generator_cannot(seed):
    load = 300 * kW + 25 * kW * np.cumsum(np.random.default_rng(seed).normal(size=41)).clip(-10, 10)
    grid = one_bus(
        ox.Load("load", "home", ox.Profile.linear(pd.Series(load, 10.0 * np.arange(41)))),
        ox.Generator("diesel", "home", ramp=2 * kW, cost=0.2 / kWh),
        ox.Storage("battery", "home", capacity=50 * kWh, efficiency=0.95),
    )
    plan = ox.plan(grid, ox.Cost(), constraints=PARK, step="10s")
    t = dense(plan)
    assert np.minimum(plan["battery.charge"](t), plan["battery.discharge"](t)).max() < 1
    assert plan.gap < 1e-3 * plan.cost and plan["battery.discharge"].max() > kW


@pytest.mark.parametrize("step", [None, "1h"])
def test_a_quick_ramp_is_not_stretched_over_a_long_element(step):
    generator = ox.Generator("diesel", "home", power_max=10 * kW, ramp=kW, cost=0.1 / kWh)
    parts = generator, ox.Load("house", "home", hourly(1e3, 5e3, 1e3, 5e3))
    assert ox.plan(one_bus(*parts, ox.GridTie("u", "home", 1 / kWh)), ox.Cost(), step=step).cost == pytest.approx(
        1.2, abs=2e-3
    )
    plan = ox.plan(one_bus(*parts, ox.Storage("small", "home", capacity=0.05 * kWh)), ox.Cost(), step=step)
    assert np.abs(np.diff(plan["diesel.power"](np.arange(3580, 3620, 0.1)))).max() <= 100.001


def test_a_limit_that_does_not_bind_does_not_improve_a_lossy_plan():
    grid = morning().replace("battery1", efficiency=0.95).replace("battery2", efficiency=0.95)
    limited = grid.replace("battery1", power_max=4 * kW).replace("battery2", power_max=4 * kW)
    free, bounded = (ox.plan(each, ox.HoldCharge(0.9), step="5min").objective for each in (grid, limited))
    assert free <= bounded * 1.003


def test_a_taper_gets_a_node_near_its_level():
    car = ox.Storage("car", "home", capacity=30 * kWh, soc=0, power_max=15 * kW, taper=[(0.9, 7.5 * kW)])
    plan = ox.plan(
        one_bus(car, ox.GridTie("u", "home")), ox.Cost(), constraints=ox.Final("car.soc", 1), end=8000, step=900
    )
    assert plan["car.soc"](8000) == pytest.approx(1) and plan["car.power"](7990) >= -7.5 * kW - 0.01


def test_an_optimum_with_a_kink_passes_its_audit():
    grid = ox.Microgrid(
        ox.Series("buck", 500, "bus", 0.5, 1e-4, converter="buck"),
        ox.Parallel("bus", voltage=380, voltage_min=360, voltage_max=400, capacitance=1.0),
        ox.Load("load", "bus", ox.Profile.smooth(pd.Series([1e3, 3e3, 500, 2e3, 2e3], 60 * np.arange(5)))),
    )
    coarse, fine = (ox.plan(grid, ox.Losses(), step=step).objective for step in (15, 5))
    assert coarse == pytest.approx(fine, rel=1e-3)


def test_a_ramp_shortfall_blames_the_ramp_alone():
    load = ox.Profile.linear(pd.Series([0.0, 1e4], [0, 10]))
    with pytest.raises(ox.InfeasibleError) as caught:
        ox.plan(one_bus(ox.Load("load", "home", load), ox.Generator("diesel", "home", ramp=400)), ox.Cost())
    assert [(c.limit, c.start, c.end, round(c.amount)) for c in caught.value.conflicts if c.amount] == [
        ("diesel.ramp", 0, 10, 600)
    ]
