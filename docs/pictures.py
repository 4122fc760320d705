"""Draws the manual's pictures from synthetic data: `make pictures`."""

import sys
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pandas as pd

import oximal as ox
from oximal import kW, kWh

PARK = [ox.Final("battery.soc", 0.5)]


def home(data: pd.DataFrame) -> ox.Microgrid:
    battery = {"soc_min": 0.1, "power_max": 5 * kW, "efficiency": 0.95, "wear_cost": 0.04 / kWh}
    return ox.Microgrid(
        ox.Parallel("home", voltage=380),
        ox.PV("roof", bus="home", available=data.pv_w),
        ox.Load("house", bus="home", power=data.load_w),
        ox.Storage("battery", bus="home", capacity=10 * kWh, **battery),
        ox.GridTie("utility", bus="home", buy=data.buy_per_kwh / kWh, sell=data.sell_per_kwh / kWh),
        currency="€",
    )


def main(folder: Path) -> None:
    mpl.use("Agg")
    year = ox.synthetic_home("2025-01-01", "365D", "1h", clouds=0.6)
    year["pv_w"] *= 0.62 - 0.38 * np.cos(2 * np.pi * (year.index.day_of_year + 10) / 365)
    sizes = {"battery.capacity": [0, 5 * kWh, 10 * kWh, 15 * kWh]}
    days, cloudier = (ox.synthetic_home(length="2D", step="30min", clouds=c, seed=k) for k, c in enumerate((0.2, 0.7)))
    planner = ox.Planner(home(days), ox.Cost(), constraints=PARK, horizon="24h", step="30min")
    actual = {"roof.available": cloudier.pv_w, "house.power": cloudier.load_w}
    figures = {
        "day-ahead": ox.plan(home(ox.synthetic_home()), ox.Cost(), constraints=PARK).plot(),
        "savings": ox.savings(home(year), ox.Cost(), sizes, constraints=PARK, workers=1).chart(),
        "replanning": ox.simulate(planner, actual=actual, end="2025-05-02").plot(),
        "circuit": home(days).draw(),
    }
    figures["day-ahead"].set_size_inches(10, 5.4)
    folder.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=90, metadata={"Software": None})


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).with_suffix(""))
