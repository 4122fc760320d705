"""Grids and checks that many tests share."""

import numpy as np
import pandas as pd

import oximal as ox

PARK = [ox.Final("battery.soc", 0.5)]


def hourly(*values, step=ox.hour):
    """Steps on a clock of seconds."""
    return ox.Profile.steps(pd.Series(values, index=step * np.arange(len(values)), dtype=float), end=step * len(values))


def one_bus(*components):
    return ox.Microgrid(ox.Parallel("home", voltage=380), *components)


def home(data, **battery):
    settings = {"capacity": 10 * ox.kWh, "soc": 0.5, "soc_min": 0.1, "power_max": 5 * ox.kW, "efficiency": 0.95}
    settings |= {"wear_cost": 0.04 / ox.kWh} | battery
    buy, sell = data.buy_per_kwh / ox.kWh, data.sell_per_kwh / ox.kWh
    return one_bus(
        ox.PV("roof", bus="home", available=data.pv_w),
        ox.Load("house", bus="home", power=data.load_w),
        ox.Storage("battery", bus="home", **settings),
        ox.GridTie("utility", bus="home", buy=buy, sell=sell, import_max=15 * ox.kW, export_max=15 * ox.kW),
    )


def village(shape=ox.Profile.steps, step="1h"):
    """A synthetic day of an island with PV, a battery and two diesels that may be off."""
    data = ox.synthetic_home(step=step, clouds=0.6, seed=3)
    seconds = (data.index - data.index[0]).total_seconds()
    load, sun = (shape(pd.Series(10 * column.to_numpy(), seconds)) for column in (data.load_w, data.pv_w / 3))
    units = [
        ox.Generator(
            name, "home", 0.3 * most, most, cost=ox.Curve(2e-8 * most, 0.25 / ox.kWh), start_cost=0.4, min_up="1h"
        )
        for name, most in (("small", 8e3), ("large", 14e3))
    ]
    return one_bus(
        ox.Load("village", "home", load, shed_cost=2 / ox.kWh),
        ox.PV("field", "home", sun),
        ox.Storage("battery", "home", capacity=12 * ox.kWh, power_max=6 * ox.kW, efficiency=0.95),
        units,
    )


def houses(pv, load1, load2, *, soc=0.9, volts=1.0, watts=1.0):
    """The two-house grid, with its voltages and powers multiplied and its impedances changed to match."""
    smooth, ohms = ox.Profile.smooth, volts**2 / watts
    parts = [
        ox.Series(
            "pv",
            110 * volts,
            "line",
            0.121 * ohms,
            1e-3 * ohms,
            current_min=0,
            current_max=smooth(pv) * watts / (110 * volts),
        ),
        ox.Parallel("line", voltage=200 * volts, resistance=160 * ohms),
    ]
    for k, (load, capacity) in enumerate([(load1, 3 * ox.MJ), (load2, 4 * ox.MJ)], 1):
        parts += [
            ox.Series(f"feeder{k}", "line", f"house{k}", resistance=0.05 * ohms, inductance=1e-3 * ohms),
            ox.Parallel(f"house{k}", voltage=220 * volts, resistance=193.6 * ohms),
            ox.Load(f"load{k}", bus=f"house{k}", power=smooth(load) * watts),
            ox.Storage(f"battery{k}", bus=f"house{k}", capacity=capacity * watts, soc=soc),
        ]
    return ox.Microgrid(parts)


def morning(**options):
    """Two houses for two synthetic hours, in which PV goes from too little to enough."""
    one, two = (ox.synthetic_home("2025-05-01 07:30", "125min", "5min", seed=seed) for seed in (1, 2))
    return houses(one.pv_w, one.load_w, two.load_w, **options)


def read_case(shared, name):
    return pd.read_csv(shared / "cases" / f"{name}.csv", index_col=0, parse_dates=True)


def nodes(result):
    """The ends of a result's intervals, as numbers that its trajectories take."""
    times = result.times
    return (times - times[0]).total_seconds().to_numpy() if isinstance(times, pd.DatetimeIndex) else times.to_numpy()


def dense(result, each=20):
    """So many times in every interval, with its start, and a moment before its end."""
    edges = nodes(result)
    return (edges[:-1, None] + np.diff(edges)[:, None] * np.linspace(0, 1 - 1e-7, each)).ravel()


def running_integral(function, result):
    """The integral of a function of time up to each node, by a ten-point Gauss rule."""
    edges = nodes(result)
    x, w = np.polynomial.legendre.leggauss(10)
    values = function((edges[:-1, None] + np.diff(edges)[:, None] * (x + 1) / 2).ravel()).reshape(-1, 10)
    return np.r_[0, np.cumsum(values @ w / 2 * np.diff(edges))]
