"""Oximal's side of the benchmark cases. As a program, it times one of them in a process of its own."""

from __future__ import annotations

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import oximal as ox

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "examples"))
from day_ahead import PARK, home
from two_houses import read_data, two_houses

# EMHASS's two loads, by their watts, with the hours for which each must run on every day.
ON_OFF_LOADS = {"boiler": (3000.0, 4.0), "pump": (750.0, 2.0)}


class Cases:
    """The data, from a folder or else synthetic, and each case's plan."""

    def __init__(self, folder: Path | None) -> None:
        self.houses = read_data(folder and folder / "two_houses.csv")
        if folder is None:
            self.week, day = ox.synthetic_home(length="9D", clouds=0.7), ox.synthetic_home(clouds=0.7)
            # Export then costs money around noon, which makes it pay to waste a surplus.
            self.day = day.assign(buy_per_kwh=day.buy_per_kwh - 0.05, sell_per_kwh=day.sell_per_kwh - 0.05)
            self.ordinary = day.assign(sell_per_kwh=day.sell_per_kwh.clip(0.02))
        else:
            self.day, self.week = (
                pd.read_csv(folder / name, index_col=0, parse_dates=True) for name in ("day_ahead.csv", "week.csv")
            )
            days = (day for _, day in self.week.groupby(self.week.index.date))
            self.ordinary = next(day for day in days if day.sell_per_kwh.min() > 0)

    def two_houses(self, step: float) -> ox.Plan:
        return ox.plan(two_houses(self.houses), ox.HoldCharge(0.9), step=step)

    def day_ahead(self, data: pd.DataFrame | None = None) -> ox.Plan:
        return ox.plan(home(self.day if data is None else data), ox.Cost(), constraints=PARK)

    def ordinary_street(self, homes: int) -> ox.Plan:
        return plan_street(homes, self.ordinary)

    def negative_street(self, homes: int) -> ox.Plan:
        return plan_street(homes, self.day)


def plan_street(homes: int, data: pd.DataFrame) -> ox.Plan:
    """Homes with PV and batteries of their own sizes, each behind a lossy converter on a 750 V line with one meter."""
    random, rating = np.random.default_rng(0), 3 * ox.kW * homes
    prices = {"buy": data.buy_per_kwh / ox.kWh, "sell": data.sell_per_kwh / ox.kWh}
    battery = {"soc_min": 0.1, "power_max": 5 * ox.kW, "efficiency": 0.95, "wear_cost": 0.04 / ox.kWh}
    parts = [
        ox.Parallel("line", voltage=750),
        ox.GridTie("meter", "line", import_max=rating, export_max=rating, **prices),
    ]
    for k in range(homes):
        bus, demand = f"home{k}", random.uniform(0.7, 1.4) * np.roll(data.load_w, random.integers(-8, 9))
        parts += [
            ox.Parallel(bus, voltage=380),
            ox.Series(f"converter{k}", "line", bus, resistance=0.1, current_min=-40, current_max=40),
            ox.Load(f"house{k}", bus, power=pd.Series(demand, data.index)),
            ox.PV(f"roof{k}", bus, available=random.uniform(0.3, 1.3) * data.pv_w),
            ox.Storage(f"battery{k}", bus, capacity=random.uniform(5, 15) * ox.kWh, **battery),
        ]
    parked = [ox.Final(f"battery{k}.soc", min=0.5) for k in range(homes)]
    return ox.plan(ox.Microgrid(parts), ox.Cost(), constraints=parked)


def emhass_home(data: pd.DataFrame) -> ox.Planner:
    """The home of EMHASS's default settings, for the first day of half-hourly data. Only spare sun may be exported."""
    day = {"start": data.index[0], "end": data.index[48]}
    prices = {"buy": data.buy_per_kwh / ox.kWh, "sell": data.sell_per_kwh / ox.kWh}
    battery = {"soc": 0.6, "soc_min": 0.3, "soc_max": 0.9, "power_max": 1 * ox.kW, "efficiency": 0.95}
    grid = ox.Microgrid(
        ox.Parallel("home", voltage=380),
        ox.PV("roof", "home", available=data.pv_w),
        ox.Load("house", "home", power=data.load_w),
        ox.Storage("battery", "home", capacity=5 * ox.kWh, **battery),
        ox.GridTie("utility", "home", import_max=9e3, export_max=(data.pv_w - data.load_w).clip(0, 9e3), **prices),
        [
            ox.FlexibleLoad(name, "home", energy=watts * hours * 3600, power_max=watts, power_min=watts, **day)
            for name, (watts, hours) in ON_OFF_LOADS.items()
        ],
    )
    return ox.Planner(grid, ox.Cost(), constraints=ox.Final("battery.soc", 0.6), horizon="24h", step="30min")


def peak_memory() -> int:
    """In bytes. On Linux `getrusage` would count the peak of the process that started this one, too."""
    if sys.platform == "darwin":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])


def main(folder: str, name: str, *sizes: str) -> None:
    """Prints JSON: the seconds, the peak memory in bytes, the objective, and the first buses' prices a kWh."""
    cases = Cases(Path(folder) if folder else None)
    cases.day_ahead()  # loading the libraries is not timed
    ox.plan(two_houses(cases.houses.head(30)), ox.HoldCharge(0.9))
    began = time.perf_counter()
    plan = getattr(cases, name)(*map(json.loads, sizes))
    seconds = time.perf_counter() - began
    peak = peak_memory()
    priced = [name for name, unit in plan.units.items() if name.endswith(".price") and unit == "/J"][:3]
    print(json.dumps([seconds, peak, plan.objective, [(plan[name].values * ox.kWh).tolist() for name in priced]]))


if __name__ == "__main__":
    main(*sys.argv[1:])
