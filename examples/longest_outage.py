"""The longest outage that a home with PV and a battery can ride through, from the evening on.

The plan chooses its own end. The battery starts at 90% and keeps a tenth of its charge.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

import oximal as ox
from oximal import kW, kWh


def island(data: pd.DataFrame, capacity: float, served: float) -> ox.Microgrid:
    return ox.Microgrid(
        ox.Parallel("home", voltage=380),
        ox.PV("roof", bus="home", available=data.pv_w),
        ox.Load("house", bus="home", power=served * data.load_w),
        ox.Storage("battery", bus="home", capacity=capacity, soc=0.9, soc_min=0.1, power_max=5 * kW, efficiency=0.95),
    )


def main(argv: Sequence[str] | None = None) -> dict[float, ox.Plan]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a CSV with time, pv_w and load_w; by default synthetic")
    parser.add_argument("--capacity", type=float, default=10, help="the battery's, in kWh")
    parser.add_argument("--out", type=Path, default=Path("output"))
    arguments = parser.parse_args(argv)
    if arguments.data:
        data = pd.read_csv(arguments.data, index_col=0, parse_dates=True)
    else:
        data = ox.synthetic_home("2025-11-10 17:00", "4D", "30min", clouds=0.9)
        data["pv_w"] /= 4  # a dark week

    end, plans = ox.Free(data.index[0], data.index[-1]), {}
    print(f"An outage from {data.index[0]}, on {'given' if arguments.data else 'synthetic'} data")
    for served in (1.0, 0.75, 0.5):
        plans[served] = plan = ox.plan(island(data, arguments.capacity * kWh, served), -ox.Elapsed(), end=end)
        print(
            f"With {served:.0%} of the load it can last {-plan.objective / ox.hour:.2f} h, until {plan.end:%A %H:%M}."
        )
    arguments.out.mkdir(parents=True, exist_ok=True)
    plans[0.75].plot().savefig(arguments.out / "longest_outage.png", dpi=90)
    print(f"The figure is in {arguments.out}/")
    return plans


if __name__ == "__main__":
    main()
