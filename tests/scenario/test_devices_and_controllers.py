"""Devices, bills and ship controllers, named in scenario files."""

import pytest

import oximal as ox

HOME = """
tz = "Europe/Berlin"
objectives = [{ type = "Cost" }]
plan = { start = "2025-03-29 18:00", end = "2025-03-30 12:00", step = "1h" }

[components]
dc = { type = "Parallel", voltage = "400 V" }
home = { type = "Parallel", voltage = "230 V" }
battery = { type = "Storage", bus = "dc", capacity = "5 kWh", charge_min = "500 W", grid_discharging = false }

[components.inverter]
type = "Converter"
source = "dc"
sink = "home"
efficiency = "97%"
loss = { type = "Curve", coefficients = ["20 W", "1%"] }

[components.tank]
type = "HeatStore"
bus = "home"
power_max = "2 kW"
heat_capacity = "0.3 kWh/K"
temperature = "55 °C"
temperature_min = "50 C"
conductance = "2 W/K"
drawn = "200 W"

[components.car]
type = "Vehicle"
bus = "home"
capacity = "50 kWh"
charge_max = "11 kW"
plugged = { daily = { "07:00" = 0, "17:00" = 1 } }
departure_soc = "80%"

[components.dryer]
type = "Appliance"
bus = "home"
stages = [["1h", "2 kW"], ["20 min", "300 W"]]
start = "2025-03-29 20:00"
end = "2025-03-30 06:00"
repeat = "1 day"

[components.utility]
type = "GridTie"
bus = "home"
buy = { daily = { "06:00" = "0.35 /kWh", "22:00" = "0.18 /kWh" } }
demand_charge = "1 /kW"
demand_interval = "1h"
netting = "1h"
tiers = [["300 kWh", "0.05 /kWh"]]
billed = "295 kWh"
billing_period = "month"
standing_charge = "0.48 /day"
"""
SHIP = """
objectives = [{ type = "Cost" }]
[components]
bus = { type = "Parallel", voltage = "800 V" }
turbine = { type = "GasTurbine", bus = "bus", power_min = "10 kW", power_max = "100 kW" }
battery = { type = "Storage", bus = "bus", capacity = "20 kWh", power_max = "60 kW" }
supercapacitor = { type = "Storage", bus = "bus", capacity = "0.5 kWh", power_max = "100 kW" }
load = { type = "Load", bus = "bus", power = "90 kW" }
[simulation]
start = 0
end = "1 s"
step = "0.1 s"
controller = CONTROLLER
"""


def read(tmp_path, text):
    (tmp_path / "scenario.toml").write_text(f"format = 1\n{text}", encoding="utf-8")
    return ox.read_scenario(tmp_path / "scenario.toml")


def test_a_home_with_every_device_and_bill(tmp_path):
    scenario = read(tmp_path, HOME)
    plan = scenario.plan()
    assert scenario.grid["utility"].billing_period == "month" and scenario.grid["tank"].heat_capacity == 0.3 * ox.kWh
    assert plan["car.soc"]("2025-03-30 07:00") == pytest.approx(0.8) and plan["tank.temperature"].min() > 50 - 1e-5
    assert plan["dryer.power"].integral() == pytest.approx(2.1 * ox.kWh)
    assert plan.costs["utility.standing_charge"] == pytest.approx(0.02 * 17) and plan.costs["utility.tiers"] > 0


def test_kelvins_are_not_taken_for_degrees_celsius(tmp_path):
    with pytest.raises(ox.DataError, match="Give a temperature"):
        read(tmp_path, HOME.replace("55 °C", "328 K"))


@pytest.mark.parametrize(
    ("written", "made"),
    [
        ('"TurbineRule"', ox.TurbineRule),
        (
            '{ type = "TurbineECMS", factor = 0.3, band = ["40%", "60%"] }',
            lambda g: ox.TurbineECMS(g, factor=0.3, band=(0.4, 0.6)),
        ),
        (
            '{ type = "TurbineMPCECMS", forecaster = { type = "Trend", window = "1 s" } }',
            lambda g: ox.TurbineMPCECMS(g, forecaster=ox.Trend(1)),
        ),
        ('{ type = "FilterSplit", time_constant = "2 s" }', lambda g: ox.FilterSplit(g, 2)),
    ],
)
def test_ship_controllers_can_be_named(tmp_path, written, made):
    scenario = read(tmp_path, SHIP.replace("CONTROLLER", written))
    own = ox.simulate(made(scenario.grid), start=0, end=1, step=0.1)
    assert scenario.simulate()["battery.power"].values.tolist() == own["battery.power"].values.tolist()


@pytest.mark.parametrize("name", ["ECMS", "PriceCoordinator"])
def test_so_can_those_that_dispatch_by_price(tmp_path, name):
    generator = 'turbine = { type = "Generator", bus = "bus", power_max = "100 kW", cost = "0.2 /kWh" }'
    text = "\n".join(generator if line.startswith("turbine") else line for line in SHIP.splitlines())
    run = read(tmp_path, text.replace("CONTROLLER", f'{{ type = "{name}", step = "1 s" }}')).simulate()
    assert run.audit.passed and len(run.replans) == 1


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ('"ECMS"', "needs settings"),
        ('"TurbinRule"', "TurbineRule"),
        ('{ type = "PriceCoordinator", step = "1 s", client = "x" }', "unknown key 'client'"),
    ],
)
def test_a_wrong_controller_is_refused(tmp_path, written, words):
    with pytest.raises(ox.DataError, match=words):
        read(tmp_path, SHIP.replace("CONTROLLER", written))
