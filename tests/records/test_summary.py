import dataclasses
import re

import day_ahead
import pandas as pd
import pytest

import oximal as ox
from oximal import kWh


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    data, path = ox.synthetic_home(), tmp_path_factory.mktemp("data") / "meter.csv"
    data.load_w.to_csv(path)
    grid = day_ahead.home(data).replace("house", power=1.0 * ox.read_profile(path))
    grid = ox.Microgrid(grid, currency="€").replace("battery", capacity=ox.Size(cost=0.05 / kWh, max=20 * kWh))
    return ox.plan(grid, ox.Cost(), constraints=day_ahead.PARK)


def test_a_summary_states_sizes_ratings_files_and_the_bill(plan, tmp_path):
    summary, text = plan.summary(), str(plan)
    size = plan["battery.capacity"](0)
    assert summary.sizes == {"battery.capacity": size} and re.search(
        rf"Chosen battery.capacity +{size / kWh:.4g} kWh", text
    )
    assert summary.bill == pytest.approx(plan.costs["utility.purchases"] + plan.costs["utility.sales"])
    assert summary.wear == pytest.approx(0.04 / kWh * summary.discharged["battery"])
    assert summary.charged["battery"] * 0.95**2 == pytest.approx(summary.discharged["battery"])
    assert "battery: power_max 5 kW" in text and "house.power: meter.csv" in text
    assert re.search(rf"Bill, in your favour +{-summary.bill:.2f} €", text)
    assert set(re.findall(r"\d (k?Wh|J)\b", str(summary))) == {"kWh"}
    plan.save(tmp_path / "plan.ox")
    assert ox.read_result(tmp_path / "plan.ox").summary() == summary


def test_rounding_is_no_excursion(plan):
    def shown(share):
        excursion = dataclasses.replace(plan.audit.excursion, value=1.0, unit="W", share=share)
        return str(dataclasses.replace(plan.audit, excursion=excursion))

    assert "excursion: none" in shown(1e-9) and "excursion: 1 W" in shown(2e-6)


def test_a_table_in_everyday_units(plan, tmp_path):
    plan.to_csv(tmp_path / "plan.csv", units="everyday")
    table, frame = pd.read_csv(tmp_path / "plan.csv"), plan.to_frame()
    for column, factor in ("battery.power [kW]", 1e-3), ("battery.soc [%]", 100), ("utility.buy [/kWh]", kWh):
        assert list(table[column]) == pytest.approx(list(frame[column.split()[0]] * factor), abs=1e-3)
    with pytest.raises(ox.DataError, match="'si' or 'everyday'"):
        plan.to_csv(tmp_path / "plan.csv", units="kW")
