import pytest
from grids import hourly, one_bus

import oximal as ox
from oximal import kW, kWh


def test_an_array_with_a_rating_is_harvested():
    grid = one_bus(
        ox.Load("load", "home", hourly(5 * kW)),
        ox.PV("array", "home", hourly(0.5), rating=4 * kW),
        ox.Generator("diesel", "home", power_max=10 * kW),
        ox.Storage("battery", "home", capacity=kWh),
    )
    run = ox.simulate(ox.FilterSplit(grid, "60s"), every="10min")
    assert [run[f"{name}.power"].integral() / kWh for name in ("array", "diesel")] == pytest.approx([2, 3])
