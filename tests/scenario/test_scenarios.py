"""Scenario files mean what the same lines of Python mean, however they were saved."""

import codecs
import shutil
import unicodedata
from pathlib import Path

import pandas as pd
import pytest
from grids import PARK, home, read_case
from scenario_files import SITE

import oximal as ox

SAMPLE = Path(__file__).parent.parent / "samples" / "scenario-v1.toml"
DAY_AHEAD = """
format = 1
objectives = [{ type = "Cost" }]
constraints = [{ type = "Final", quantity = "battery.soc", value = "50%" }]
[components]
home = { type = "Parallel", voltage = "380 V" }
roof = { type = "PV", bus = "home", available = { file = "data/day.csv", column = "pv_w" } }
house = { type = "Load", bus = "home", power = { file = "data/day.csv", column = "load_w" } }
[components.battery]
type = "Storage"
bus = "home"
capacity = "10 kWh"
soc_min = "10%"
power_max = "5 kW"
efficiency = "95%"
wear_cost = "0.04 /kWh"
[components.utility]
type = "GridTie"
bus = "home"
buy = { file = "data/day.csv", column = "buy_per_kwh" }
sell = { file = "data/day.csv", column = "sell_per_kwh" }
import_max = "15 kW"
export_max = "15 kW"
"""


def day_ahead(folder, data):
    (folder / "data").mkdir()
    data.to_csv(folder / "data" / "day.csv")
    (folder / "day.toml").write_text(DAY_AHEAD)
    cost = ox.read_scenario(folder / "day.toml").plan().cost
    assert cost == pytest.approx(ox.plan(home(data), ox.Cost(), constraints=PARK).cost, abs=1e-9)
    return cost


def test_a_day_ahead_costs_the_same_as_from_python(tmp_path):
    assert day_ahead(tmp_path, ox.synthetic_home()) < 0


def test_the_reference_day_ahead(tmp_path, shared):
    assert day_ahead(tmp_path, read_case(shared, "day_ahead")) == pytest.approx(-0.189820, abs=1e-6)


@pytest.fixture(scope="module")
def sample_in_python():
    hours = pd.date_range("2025-06-02 10:00", periods=4, freq="h", tz="Europe/Berlin")
    load, buy = pd.Series([1e3, 2e3, 3e3, 1.5e3], hours), pd.Series([0.18, 0.14, 0.29, 0.42], hours) / ox.kWh
    battery = {"soc_min": 0.1, "power_max": 5e3, "efficiency": 0.95, "wear_cost": 0.04 / ox.kWh}
    grid = ox.Microgrid(
        ox.Parallel("site", 380),
        ox.Series("cable", "site", "büro", 0.05, 1e-3, "buck"),
        ox.Parallel("büro", 48),
        ox.Load("office", "büro", load / 2),
        ox.PV("roof", "site", pd.Series([0.2, 0.6, 0.8, 0.4], hours), rating=ox.Size(0.05 / ox.kW, max=4e3)),
        ox.Storage("battery", "site", capacity=10 * ox.kWh, self_discharge=0.012 / 86400, **battery),
        ox.Generator("diesel", "site", 0, 2e3, 400 / 3600, cost=ox.Curve(0, 0.25 / ox.kWh, 0.05 / 1e6 / 3600)),
        ox.FlexibleLoad("car", "site", 6 * ox.kWh, 3700, hours[1], hours[3] + pd.Timedelta("1h")),
        ox.GridTie("utility", "site", buy, 0.02 / ox.kWh, 3e3, 3e3),
    )
    objective = ox.Cost() + 1e-4 * ox.Track("battery.soc", 0.6)
    return grid, objective, [ox.Final("battery.soc", min=0.5), ox.Soft("utility.import_max", 2 / ox.kWh)], load


def test_the_saved_sample_keeps_its_meaning(sample_in_python):
    grid, objective, constraints, load = sample_in_python
    scenario = ox.read_scenario(SAMPLE)
    assert scenario.files == (SAMPLE, SAMPLE.with_suffix(".csv"))
    plan, expected = scenario.plan(), ox.plan(grid, objective, constraints=constraints, step="30min")
    assert plan.times.equals(expected.times)
    assert (plan.objective, plan.cost) == pytest.approx((expected.objective, expected.cost), abs=1e-6)

    forecasters = {"office.power": ox.Blend("1h", ox.Yesterday())}
    planner = ox.Planner(
        grid,
        objective,
        constraints=constraints,
        horizon="3h",
        step={"1h": "30min", "3h": "1h"},
        forecasters=forecasters,
    )
    plant = grid.replace("battery", efficiency=0.9).replace("roof", rating=4e3)
    run = ox.simulate(planner, actual={"office.power": 0.6 * load}, every="1h", plant=plant)
    assert scenario.simulate().cost == pytest.approx(run.cost, abs=1e-5)


RESAVED = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "decimal commas": lambda text: text.replace('"0.', '"0,').replace('"3.7', '"3,7').encode(),
    "no-break spaces": lambda text: text.replace(" kW", "\xa0kW").encode(),
    "decomposed accents": lambda text: text.replace('= "büro', unicodedata.normalize("NFD", '= "büro')).encode(),
    "code page in a comment": lambda text: ("# Größe\n" + text.replace('"büro"', r'"b\u00fcro"')).encode("cp1252"),
}


def resaved(folder, data):
    shutil.copy(SAMPLE.with_suffix(".csv"), folder)
    (folder / "s.toml").write_bytes(data)
    return ox.read_scenario(folder / "s.toml").grid.equations()


@pytest.mark.filterwarnings("error::oximal.errors.OximalWarning")
@pytest.mark.parametrize("way", RESAVED)
def test_a_resaved_scenario_reads_the_same(tmp_path, way):
    assert resaved(tmp_path, RESAVED[way](SAMPLE.read_text("utf-8"))) == ox.read_scenario(SAMPLE).grid.equations()


def test_a_guessed_code_page_is_never_silent(tmp_path):
    with pytest.warns(ox.OximalWarning, match="Windows-1252.*büro"):
        equations = resaved(tmp_path, SAMPLE.read_text("utf-8").encode("cp1252"))
    assert equations == ox.read_scenario(SAMPLE).grid.equations()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 1", "format = 2\nnovelty = 1", "format version 2.*Upgrade"),
        ("format = 1", "", "begin it with: format = 1"),
        ("capacity", "capacty", "components.battery has the unknown key 'capacty'. Did you mean 'capacity'"),
        ("[[objectives]]", "[[objective]]", "Did you mean 'objectives'"),
        ('"Storage"', '"storage"', "Did you mean 'Storage'"),
        ('"Storage"', '"Planner"', "components.battery.type"),
        ('"Storage"', '"__class__"', "Choose from"),
        ('type = "Storage"', "", "lacks 'type'"),
        ('voltage = "380 V"', "", "components.home lacks 'voltage'"),
        ('capacity = "4 kWh"', "", "battery.capacity is missing"),
        ('"4 kWh"', "4", 'components.battery.capacity is 4, without a unit.*"4 kWh"'),
        ('"4 kWh"', '"4 kW"', "which is a power. Give an energy"),
        ('"4 kWh"', "4 kWh", r"line \d+(?s:.*)in quotes"),
        ('"4 kWh"', "“4 kWh”", "straight quotes"),
        ('"4 kWh"', '{ values = ["1 kWh"] }', "Give one value"),
        ('"4 kWh"', '{ type = "Curve" }', "Choose from 'Size'"),
        ('"1 kW"', '"meter.csv"', 'write { file = "meter.csv" }'),
        ('"1 kW"', r'{ file = "C:\data.csv" }', "write / in place"),
        ('"1 kW"', '{ flie = "x.csv" }', "Did you mean 'file'"),
        ('"1 kW"', '{ file = "x.csv", colum = "a" }', "Did you mean 'column'"),
        ('"1 kW"', '{ file = "x.csv" }', "power_max: Cannot read x.csv"),
        ('unit = "kW"', 'unit = "kWh"', "gives an energy, but must be a power"),
        ('"2025-06-02 10:00"', '"02/06/2025 10:00"', "day first or month first"),
        ('"2025-06-02 10:00"', '"2025-02-30 10:00"', "a time that exists"),
        ('"Cost"', '"Track"\nquantity = "batery.soc"', "Did you mean 'battery.soc'"),
        ('"Cost"', '"Track"\nquantity = "battery.soc"\ntarget = "2 kW"', r"objectives\[1\].target.*Give a share"),
        ('"Cost"', '"Cost"\n[plan]\nstep = 15', "plan.step is 15, without a unit"),
        ('"Cost"', '"Cost"\n[plan]\noptions.hsllib = "x.so"', "unknown key 'hsllib'"),
        ('"Cost"', '"Cost"\n[planner]\nnowcast = "no"', "true or false"),
        ('"Cost"', '"Cost"\n[simulation]\nactual."house.pwr" = "1 kW"', "no input 'house.pwr'.*'house.power'"),
    ],
)
def test_mistakes_name_their_place_and_remedy(read, old, new, message):
    with pytest.raises((ox.DataError, ox.ModelError), match=message) as refused:
        read(swap={old: new})
    assert str(refused.value).startswith("scenario.toml")


def test_none_curves_and_rows(read):
    more = """
    [components.diesel]
    type = "Generator"
    bus = "home"
    cost = { type = "Curve", points = [["0 kW", "1 /h"], ["2 kW", "2 /h"], ["4 kW", "5 /h"]] }
    """
    grid = read(more, swap={'"4 kWh"': '"4 kWh"\nsoc = "none"\ntaper = [["90%", "0.5 kW"]]'}).grid
    assert (grid["battery"].soc, grid["battery"].taper) == (None, [(0.9, 500)])
    assert grid["diesel"].cost(3e3) * 3600 == pytest.approx(3.25)


def test_sums_and_soft_constraints(read):
    more = """
    [[constraints]]
    type = "Limit"
    quantity = { "house.power" = 1, "battery.power" = -1 }
    min = "0.5 kW"

    [[constraints]]
    type = "Soft"
    limit = { type = "Final", quantity = "battery.energy", min = "2 kWh" }
    price = "25 ct/kWh"
    """
    scenario = read(more)
    constraints = [
        ox.Limit(ox.quantity("house.power") - ox.quantity("battery.power"), min=500),
        ox.Soft(ox.Final("battery.energy", min=2 * ox.kWh), 0.25 / ox.kWh),
    ]
    expected = ox.plan(scenario.grid, ox.Cost(), constraints=constraints)
    assert scenario.plan().objective == pytest.approx(expected.objective, abs=1e-7)


def test_a_planners_scenarios_triggers_and_a_rule(read):
    more = """
    [planner]
    step = "1h"
    triggers.battery.soc = "5%"
    scenarios = [{ weight = 3 }, { weight = 1, forecast = { "house.power" = "2.5 kW" } }]

    [simulation]
    controller = "SelfConsumption"
    noise."house.power" = "10 W"
    seed = 4
    """
    scenario, now = read(more), "2025-06-02 10:00"
    planner = ox.Planner(scenario.grid, ox.Cost(), step="1h", scenarios=[(3, {}), (1, {"house.power": 2500})])
    assert scenario.planner().replan(now).objective == pytest.approx(planner.replan(now).objective)
    # The rule empties the battery in the first two hours: 0, 1, 1 and 2 kWh are bought.
    assert scenario.simulate().cost == pytest.approx(0.4 + 0.2 + 0.6, abs=1e-5)


def test_a_controller_named_in_python_is_the_one_that_runs(tmp_path):
    (path := tmp_path / "site.toml").write_text(
        "format = 1" + SITE.replace("POWER", '"1 kW"').replace("BUY", '"0.3 /kWh"'), encoding="utf-8"
    )
    with pytest.raises(ox.DataError, match="SelfConsumption"):
        ox.read_scenario(path).simulate(controller="SelfConsumtion", start=0, end=3600)
