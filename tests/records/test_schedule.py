"""Each reason in a schedule is checked against the plan's own trajectories."""

import re

import day_ahead
import numpy as np
import pandas as pd
import pytest
import smart_home
from hypothesis import given, settings
from hypothesis import strategies as st

import oximal as ox
from oximal import kW, kWh
from oximal.records.schedule.actions import in_words
from oximal.records.wording import aligned

PRICE = r"(-?\d+\.\d+)"


def check_home(plan):
    """For a home with one battery, on quarter-hours. A price is what the bill would be without the battery."""
    frame, table = plan.to_frame(), plan.schedule()
    power, buy, sell = frame["battery.power"], frame["utility.buy"] * kWh, frame["utility.sell"] * kWh
    wasted = frame["roof.available"] - frame["roof.power"]
    low = np.minimum(sell, np.where((wasted > 1) | (sell < 0), 0, sell))

    def during(row):
        return (frame.index >= row.start) & (frame.index < row.end)

    def check_price(text, rows, exact):
        busy = rows & (power.abs() > 1)
        assert low[busy].min() - 0.006 <= float(text) <= buy[busy].max() + 0.006
        if exact and (wasted[busy] < 1).all() and (sell[busy] >= 0).all():
            flow = frame["utility.power"][busy]
            bills = [(net * np.where(net > 0, buy[busy], sell[busy])).sum() for net in (flow + power[busy], flow)]
            assert float(text) == pytest.approx((bills[0] - bills[1]) / power[busy].sum(), abs=0.006)

    for row in table.itertuples():
        rows, (reason, _, ending) = during(row), row.reason.partition("; ")
        assert row.power == pytest.approx(frame[f"{row.device}.power"][rows].mean(), abs=1e-6)
        if row.action == "is curtailed":
            cost = float(re.fullmatch(f"since selling would cost {PRICE}", reason)[1])
            assert cost == pytest.approx(-np.average(sell[rows], weights=wasted[rows].clip(0)), abs=0.006)
            amount, unit = ending.split()[:2]
            assert float(amount) * (1000 if unit == "kWh" else 1) == pytest.approx(
                wasted[rows].sum() / 4, abs=0.5, rel=1e-3
            )
            continue
        assert (power[rows] * (-1 if row.action == "charges" else 1) > -2).all()
        if ending:
            assert plan["battery.soc"](row.end) == pytest.approx({"until full": 1, "until 10%": 0.1}[ending], abs=1e-3)
        if trade := re.fullmatch(rf"since power at {PRICE} now replaces power at {PRICE} from (\d\d:\d\d)", reason):
            later = table[(table.action == "discharges") & (table.start >= row.end)]
            assert trade[3] in list(later.start.dt.strftime("%H:%M"))
            check_price(trade[1], rows, exact=False)
            check_price(trade[2], (frame.index >= row.end) & (power > 0), exact=False)
            assert (float(trade[2]) - 0.04) * 0.95**2 >= float(trade[1]) - 0.011  # it pays, after losses and wear
        elif goal := re.fullmatch(rf"to have 50% at 00:00, with power at {PRICE}", reason):
            check_price(goal[1], rows, exact=True)
        else:
            use = re.fullmatch(f"since it (replaces power at|is mostly sold, and worth) {PRICE}", reason)
            check_price(use[2], rows, exact=True)
            sold = np.minimum(frame["utility.exported"], power)[rows].clip(0).sum() / power[rows].sum()
            assert (sold > 0.5) == ("sold" in use[1])
    listed = np.any([during(row) for row in table[table.device == "battery"].itertuples()], axis=0)
    assert power[~listed].abs().max() < 2 or listed.all()


def test_the_reference_day_fits_one_screen_and_its_reasons_hold(shared):
    data = pd.read_csv(shared / "cases" / "day_ahead.csv", index_col=0, parse_dates=True)
    plan = ox.plan(day_ahead.home(data), ox.Cost(), constraints=day_ahead.PARK)
    check_home(plan)
    lines = aligned(in_words(plan, 100)[0])
    assert 3 < len(lines) <= 20 and max(map(len, lines)) <= 120


@settings(max_examples=10)
@given(seed=st.integers(0, 999), clouds=st.floats(0, 1))
def test_the_reasons_hold_on_other_days(seed, clouds):
    data = ox.synthetic_home(seed=seed, clouds=clouds)
    check_home(ox.plan(day_ahead.home(data), ox.Cost(), constraints=day_ahead.PARK))


def hours(*values):
    return pd.Series(values, pd.date_range("2025-06-02 16:00", periods=len(values), freq="h"), float)


def site(*parts, load=(0, 0, 2, 2)):
    return ox.Microgrid(ox.Parallel("home", 380), ox.Load("house", "home", hours(*load) * kW), *parts)


BATTERY = ox.Storage("battery", "home", capacity=4 * kWh, soc=0, power_max=2 * kW, efficiency=0.99)


def test_a_trade_in_closed_form():
    tie = ox.GridTie("utility", "home", buy=hours(0.12, 0.12, 0.34, 0.34) / kWh)
    table = ox.plan(site(BATTERY, tie), ox.Cost()).schedule()
    assert list(table) == ["start", "end", "device", "action", "power", "reason"]
    assert list(table.power) == pytest.approx([-2000, 2000 * 0.99**2])
    assert list(table.reason) == [
        "since power at 0.12 now replaces power at 0.34 from 18:00",
        "since it replaces power at 0.34; until empty",
    ]


@pytest.mark.parametrize(
    ("tie", "action", "reason"),
    [
        ({"import_max": 1.5 * kW}, "discharges", "to keep to utility.import_max"),
        ({"import_max": 1.5 * kW}, "charges", "to keep to utility.import_max from 18:00, with power at 0.20"),
        ({"demand_charge": 10 / kW}, "discharges", "to hold the billed peak at 1.01 kW"),
        ({}, "rests", "since no difference in price pays"),
    ],
)
def test_limits_are_reasons_at_a_flat_price(tie, action, reason):
    table = ox.plan(site(BATTERY, ox.GridTie("utility", "home", buy=0.2 / kWh, **tie)), ox.Cost()).schedule()
    assert table[table.action == action].reason.item().startswith(reason)


def test_a_generator_shedding_a_run_and_an_objective_without_money():
    diesel = ox.Generator("diesel", "home", power_max=1 * kW, cost=0.25 / kWh)
    tie = ox.GridTie("utility", "home", buy=hours(0.1, 0.1, 0.1, 0.4) / kWh)
    row = ox.plan(site(diesel, tie), ox.Cost()).schedule().iloc[0]
    assert (row.start.hour, row.reason) == (19, "since its power at 0.25 replaces power at 0.40")
    island = site(diesel).replace("house", shed_cost=2 / kWh)
    assert "2 kWh unserved" in ox.plan(island, ox.Cost()).schedule().set_index("action").reason["sheds"]
    full = site(BATTERY, tie).replace("battery", soc=1)
    assert ox.simulate(ox.SelfConsumption(full)).schedule().reason[0].startswith("it replaces power at 0.25")
    assert ox.plan(full, ox.Track("utility.power")).schedule().reason[0].startswith("as the objective asks")


def test_a_home_with_many_devices():
    grid = smart_home.smart_home(smart_home.synthetic_data(1))
    plan = ox.plan(grid, ox.Cost(), constraints=smart_home.PARK, step="30min")
    table = plan.schedule()
    assert table[table.device == "car"].reason.iloc[-1].startswith("to have 80% at 08:00")
    assert table[table.device == "dishwasher"].reason.item().count("by 07:00") == 1
    for device, rows in table.groupby("device"):
        if device != "roof":
            energy = (rows.power * (rows.end - rows.start).dt.total_seconds()).sum()
            assert energy == pytest.approx(plan[f"{device}.power"].integral(), abs=0.02 * kWh)
