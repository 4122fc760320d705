"""A home with a hybrid inverter, a heat pump, a car and a dishwasher, on a dynamic tariff.

It plans one day. With --days it then runs in closed loop, with PV, load and weather that differ from their forecasts.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import oximal as ox
from oximal import kW, kWh

PARK = [ox.Final("battery.soc", min=0.5), ox.Final("heating.temperature", min=20.5)]


def synthetic_data(days: int, seed: int = 0) -> pd.DataFrame:
    """Spring days from noon on."""
    data = ox.synthetic_home("2025-03-10 12:00", f"{days}D", "15min", clouds=0.5, seed=seed)
    hours = (data.index.hour + data.index.minute / 60).to_numpy()
    weather = np.random.default_rng(seed).normal(0, 1.5, days + 1)[np.arange(len(data)) // 96]
    return data.assign(ambient_c=6 + 4 * np.sin(2 * np.pi * (hours - 9) / 24) + weather)


def smart_home(data: pd.DataFrame) -> ox.Microgrid:
    times, day = data.index, data.index[0].normalize()
    away = pd.Series((times.day_of_week < 5) & (times.hour >= 8) & (times.hour < 17), times)
    dishes = {"start": day + pd.Timedelta("20h"), "end": day + pd.Timedelta("31h"), "repeat": "1D"}
    room = {"temperature_min": 20, "temperature_max": 23, "conductance": 150, "ambient": data.ambient_c}
    trips = {"plugged": 1.0 - away, "driving": 1.2 * kW, "departure_soc": 0.8}
    return ox.Microgrid(
        ox.Parallel("dc", voltage=400),
        ox.PV("roof", bus="dc", available=data.pv_w),
        ox.Storage(
            "battery", "dc", capacity=10 * kWh, soc_min=0.1, power_max=5 * kW, efficiency=0.97, wear_cost=0.03 / kWh
        ),
        ox.Converter("inverter", "dc", "house", efficiency=0.97, power_max=6 * kW),
        ox.Parallel("house", voltage=230),
        ox.Load("household", bus="house", power=data.load_w),
        ox.HeatStore("heating", "house", 2.5 * kW, 8 * kWh, 21, cop=3.5, power_min=0.6 * kW, **room),
        ox.Vehicle("car", "house", 60 * kWh, 11 * kW, soc=0.65, charge_min=4.14 * kW, efficiency=0.92, **trips),
        ox.Appliance("dishwasher", "house", [("30min", 2 * kW), ("1h", 150), ("15min", 1.8 * kW)], **dishes),
        ox.GridTie("utility", "house", data.buy_per_kwh / kWh, data.sell_per_kwh / kWh, 17 * kW, 6 * kW),
    )


def closed_loop(expected: pd.DataFrame, metered: pd.DataFrame, days: float) -> ox.Run:
    planner = ox.Planner(smart_home(expected), ox.Cost(), constraints=PARK, horizon="24h", step="15min")
    actual = {"roof.available": metered.pv_w, "household.power": metered.load_w, "heating.ambient": metered.ambient_c}
    return ox.simulate(planner, actual=actual, end=expected.index[0] + pd.Timedelta(days=days))


def main(argv: Sequence[str] | None = None) -> tuple[ox.Plan, ox.Run | None]:
    parser = argparse.ArgumentParser(description=__doc__)
    columns = "time, pv_w, load_w, buy_per_kwh, sell_per_kwh and ambient_c"
    parser.add_argument("--data", type=Path, help=f"a CSV with {columns}; by default synthetic")
    parser.add_argument("--days", type=float, default=0, help="of closed loop; the data must last a day longer")
    parser.add_argument("--out", type=Path, default=Path("output"))
    arguments = parser.parse_args(argv)
    if arguments.data:
        expected = pd.read_csv(arguments.data, index_col=0, parse_dates=True)
        metered = expected.shift(freq="-1D").reindex(expected.index).fillna(expected)  # each day brings the next one's
    else:
        expected, metered = (synthetic_data(int(arguments.days) + 2, seed) for seed in (0, 1))

    end, run = expected.index[0] + pd.Timedelta("24h"), None
    plan = ox.plan(smart_home(expected), ox.Cost(), constraints=PARK, end=end, step="15min")
    print(f"A day on {'given' if arguments.data else 'synthetic'} data\n{plan}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    plan.report(arguments.out / "smart_home.html")
    if arguments.days:
        print(run := closed_loop(expected, metered, arguments.days))
        run.report(arguments.out / "smart_home_run.html")
    print(f"The reports are in {arguments.out}/")
    return plan, run


if __name__ == "__main__":
    main()
