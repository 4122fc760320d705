"""The fuel cell, and storage with resistance and a value curve, against their closed forms."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import oximal as ox
from oximal import kW, kWh

BUS = ox.Parallel("bus", voltage=500)


def steady(load, *parts, **more):
    return ox.plan(ox.Microgrid(BUS, ox.Load("load", "bus", load), *parts), ox.Cost(), start=0, end=600, **more)


def exact_hydrogen(power, rating, soh):
    """Faraday's law along the documented curve, in kg/s."""

    def volts(j):
        return 1 - 0.03 * np.log1p(j / 1e-3) - 0.18 * j

    area = rating / (0.97 * volts(1))
    current = area * brentq(lambda j: soh * area * (j * volts(j) - 0.03 * volts(1)) - power, 0, 1.01)
    return current * 2.016e-3 / (2 * 96485.33)


@given(soh=st.floats(0.5, 1), share=st.floats(0.02, 0.99))
def test_hydrogen_follows_faradays_law_along_the_polarization_curve(soh, share):
    power = share * soh * 400 * kW
    plan = steady(power, ox.FuelCell("cell", "bus", 400 * kW, soh=soh, hydrogen_price=6), step=300)
    fuel, full = plan["cell.fuel"](100), exact_hydrogen(soh * 400 * kW, 400 * kW, soh)
    assert fuel == pytest.approx(exact_hydrogen(power, 400 * kW, soh), abs=0.015 * full)
    assert plan["cell.fuel_power"](100) == pytest.approx(120e6 * fuel)
    assert plan.cost == pytest.approx(6 * 600 * fuel, rel=1e-6)


def test_a_stack_with_a_level_voltage_has_the_efficiency_of_that_voltage():
    cell = ox.FuelCell("cell", "bus", 100 * kW, polarization=[(200, 0.7), (0, 0.7), (900, 0.7)], auxiliary=0, soh=0.9)
    plan = steady(40 * kW, cell, step=300)
    assert 40 * kW / plan["cell.fuel_power"](0) == pytest.approx(0.9 * 0.7 / 1.2537, rel=1e-4)


@pytest.mark.parametrize("seconds", [60, 240])
def test_a_sweep_costs_its_price_in_a_minute_and_less_when_slower(seconds):
    load = ox.Profile.linear(pd.Series([0, 200 * kW], index=[0, seconds]))
    cell = ox.FuelCell("cell", "bus", 200 * kW, degradation_cost=0.01 / kW, initial_power=0)
    grid = ox.Microgrid(BUS, ox.Load("load", "bus", load), cell)
    for result in (ox.plan(grid, ox.Cost(), step=20), ox.simulate(ox.SelfConsumption(grid), every=20)):
        assert result.costs["cell.degradation"] == pytest.approx(2 * 60 / seconds, rel=1e-4)


def test_an_aged_cell_has_less_to_give():
    with pytest.raises(ox.InfeasibleError, match="cell.power_max"):
        steady(85 * kW, ox.FuelCell("cell", "bus", 100 * kW, soh=0.8), step=300)


@pytest.mark.parametrize("power", [100 * kW, -100 * kW])
def test_resistance_loses_the_square_of_the_current_both_ways(power):
    battery = ox.Storage("battery", "bus", capacity=100 * kWh, resistance=0.05, open_circuit_voltage=400)
    plan, loss = steady(power, battery, step=300), 0.05 * 250**2
    assert plan["battery.loss"](10) == pytest.approx(loss)
    assert plan["battery.energy"](600) == pytest.approx(50 * kWh - 600 * (power + loss))


@pytest.mark.parametrize("price", [0.25, 0.4])
def test_storage_trades_until_its_marginal_value_is_the_price(price):
    battery = ox.Storage("battery", "bus", capacity=10 * kWh, energy_value=ox.Curve(0.5 / kWh, 0, -0.4 / kWh))
    plan = steady(1 * kW, battery, ox.GridTie("tie", "bus", buy=price / kWh, sell=price / kWh), step=300)
    assert plan["battery.soc"](600) == pytest.approx(np.sqrt((0.5 - price) / 0.4), abs=1e-4)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (ox.FuelCell("x", "bus", 1e5, soh=80), "fraction of one"),
        (ox.FuelCell("x", "bus", None), "power_max"),
        (ox.FuelCell("x", "bus", 1e5, soh=0.5, initial_power=6e4), "initial_power"),
        (ox.FuelCell("x", "bus", 1e5, degradation_cost=-1), "degradation_cost"),
        (ox.FuelCell("x", "bus", 1e5, polarization=[(0, 400), (1, 350), (2, 300)]), "one cell"),
        (ox.FuelCell("x", "bus", 1e5, polarization=[(0, 1), (1, 0.6), (2, 0.2)]), "still rises"),
        (ox.FuelCell("x", "bus", 1e5, polarization=0.7), "pairs"),
        (ox.Storage("x", "bus", capacity=kWh, resistance=-1), "resistance"),
        (ox.Storage("x", "bus", capacity=ox.Size(), energy_value=ox.Curve(1e-7)), "fixed capacity"),
    ],
)
def test_impossible_values_are_refused(part, message):
    with pytest.raises(ox.ModelError, match=message):
        ox.Microgrid(BUS, ox.Load("load", "bus", kW), part)
