"""From `oximal init` to the two answers."""

from pathlib import Path

import pandas as pd
import pytest

import oximal as ox


def test_the_starter_runs_on_the_users_files_once_its_lines_are_uncommented(oximal):
    assert oximal("init").code == 0 and "made-up figures" in oximal("plan").out
    day = ox.synthetic_home("2025-06-02")
    (day.load_w / 4000).rename("Consumption (kWh)").to_csv("meter.csv")
    day.pv_w.rename("AC System Output (W)").to_csv("pv.csv")
    day.sell_per_kwh.rename("Price (EUR/kWh)").to_csv("prices.csv")
    Path("scenario.toml").write_text(Path("scenario.toml").read_text("utf-8").replace("\n# Yours: ", "\n"), "utf-8")
    done = oximal("simulate")
    assert done.code == 0 and "made-up" not in done.out and "house.power: meter.csv" in done.out
    assert ox.read_result("run.ox").summary().consumed == pytest.approx(day.load_w.sum() * 900)
    assert "now replaces power at" in oximal("plan").out


def test_savings_are_printed_and_written(oximal):
    oximal("init")
    flags = "--purchase", "400/kWh", "--csv", "s.csv", "--csv-units", "everyday", "--report", "s.html"
    done = oximal("savings", "--vary", "battery.capacity=0,10kWh", "--end", "2025-06-04", *flags)
    table = pd.read_csv("s.csv")
    assert done.code == 0 and list(table["battery.capacity [kWh]"]) == [0, 10] and list(table.purchase) == [0, 4000]
    assert table.cost[0] == pytest.approx(2 * 1.234)  # the starter's day without a battery, by hand
    assert all(f"{table.saving[1]:.2f}" in text for text in (done.out, Path("s.html").read_text("utf-8")))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--vary", "battery.capacity=0,5"], "without a unit"),
        (["--vary", "battery"], "Write it as in"),
        (["--vary", "battery.max_power=1kW"], "Did you mean 'power_max'"),
        (["--vary", "battery.bus=home"], "not one number"),
        (["--vary", "battery.capacity=0,5kWh", "--purchase", "400/kW"], "price of energy"),
        (["--vary", "battery.capacity=0,5kWh", "--report", "scenario.toml"], "would overwrite"),
    ],
)
def test_bad_flags(oximal, flags, message):
    oximal("init")
    done = oximal("savings", *flags)
    assert done.code == 2 and message in done.err
