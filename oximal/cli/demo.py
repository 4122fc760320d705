"""`oximal demo`: two plans on synthetic data."""

from __future__ import annotations

import io
import os
from dataclasses import replace
from pathlib import Path

import matplotlib as mpl

import oximal as ox
from oximal.cli.commands import say_schedule
from oximal.cli.terminal import harmless, say, working
from oximal.files import write_atomically


def two_houses() -> ox.Plan:
    """The grid of Young et al., section V, from 07:00 to 16:00, with both batteries held near 90%."""
    days = [ox.synthetic_home("2025-05-01 07:00", "545min", "5min", clouds=0.2, seed=seed) for seed in (5, 7)]
    # The loads are scaled down, because these small batteries could not carry two whole homes through the morning.
    smooth = ox.Profile.smooth
    parts: list[ox.Component] = [
        ox.Series("pv", 110, "line", 0.121, inductance=1e-3, current_min=0, current_max=smooth(days[0].pv_w) / 110),
        ox.Parallel("line", voltage=200, resistance=160),
    ]
    for k, (day, capacity) in enumerate(zip(days, (3 * ox.MJ, 4 * ox.MJ), strict=True), 1):
        parts += [
            ox.Series(f"feeder{k}", "line", f"house{k}", resistance=0.05, inductance=1e-3),
            ox.Parallel(f"house{k}", voltage=220, resistance=193.6),
            ox.Load(f"load{k}", bus=f"house{k}", power=0.6 * smooth(day.load_w)),
            ox.Storage(f"battery{k}", bus=f"house{k}", capacity=capacity, soc=0.9),
        ]
    return ox.plan(ox.Microgrid(parts), ox.HoldCharge(0.9), step="15s")


def day_ahead() -> ox.Plan:
    """A home on a dynamic tariff, at least cost, with its battery left as it was found."""
    day = ox.synthetic_home()
    buy, sell, most = day.buy_per_kwh / ox.kWh, day.sell_per_kwh / ox.kWh, 15 * ox.kW
    wear = 0.04 / ox.kWh
    home = ox.Microgrid(
        ox.Parallel("home", voltage=380),
        ox.PV("roof", bus="home", available=day.pv_w),
        ox.Load("house", bus="home", power=day.load_w),
        ox.Storage(
            "battery", "home", capacity=10 * ox.kWh, soc_min=0.1, power_max=5 * ox.kW, efficiency=0.95, wear_cost=wear
        ),
        ox.GridTie("utility", bus="home", buy=buy, sell=sell, import_max=most, export_max=most),
    )
    return ox.plan(home, ox.Cost(), constraints=[ox.Final("battery.soc", 0.5)])


CASES = {
    "two-houses": ("Two houses that share a PV array, keeping their batteries near 90%", two_houses),
    "day-ahead": ("A home's day ahead at least cost", day_ahead),
}


def demo(folder: Path) -> None:
    try:
        Path(os.path.expanduser(folder)).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ox.DataError(f"Cannot make the folder {folder}: {error.strerror}. Give another with --out.") from None
    mpl.use("Agg")  # no window is wanted, and there may be no screen
    for name, (title, make) in CASES.items():
        picture, page, saved = (folder / f"{name}.{suffix}" for suffix in ("png", "html", "ox"))
        say(f"{title} (synthetic data)")
        with working("Planning and drawing"):
            plan, image = make(), io.BytesIO()
            plan = replace(plan, notes=(*plan.notes, "The profiles are synthetic."))
            figure = plan.plot()
            figure.suptitle(f"{title} (synthetic data)")
            figure.savefig(image, format="png", dpi=130)
            write_atomically(picture, image.getvalue())
            plan.report(page)
            plan.save(saved)
        say(plan)
        say_schedule(plan)
        say(harmless(f"Wrote {picture}, {page}, {saved}.") + "\n")
    say("Open a page in a browser. To plan a site of your own, start with `oximal init`.")
