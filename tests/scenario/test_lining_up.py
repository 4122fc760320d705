"""Times by name, repeated profiles, several files, and slips in a scenario."""

from pathlib import Path

import pandas as pd
import pytest

import oximal as ox

BERLIN = 'tz = "Europe/Berlin"'


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("today", "2025-03-29 00:00"),
        ("tomorrow 07:00", "2025-03-30 07:00"),
        ("tomorrow + 1 day", "2025-03-31 00:00"),
        ("now", "2025-03-29 23:30"),
        ("now + 24h", "2025-03-31 00:30"),
        ("2025/06/02", "2025-06-02"),
        ("2 Jun 2025", "2025-06-02"),
        ("June 2, 2025 2:00 pm", "2025-06-02 14:00"),
        ("02.06.2025 14:00", "2025-06-02 14:00"),
    ],
)
def test_times_as_people_write_them(write, text, meant):
    path = write(top=BERLIN, power=f'{{ values = [1, 2], unit = "kW", start = "{text}", step = "1h" }}')
    scenario = ox.read_scenario(path, now="2025-03-29T22:30Z")
    assert scenario.grid["house"].power.start == pd.Timestamp(meant, tz="Europe/Berlin")


def test_last_years_files_plan_tomorrow(read):
    for half, (first, last) in enumerate([("2021-01-01", "2021-07-01"), ("2021-07-01", "2022-01-01")]):
        days = pd.date_range(first, last, freq="D", inclusive="left")
        pd.Series(100.0 * days.month, days, name="W").rename_axis("date").to_csv(f"load-{half}.csv")
    Path("price.csv").write_text("time,ct/kWh\n2021-03-01 00:00,10\n2021-03-01 12:00,30\n")
    scenario = read(
        '[plan]\nstart = "tomorrow"\nend = "tomorrow + 1 day"',
        top=BERLIN,
        power='{ file = "load-*.csv", repeat = "year" }',
        buy='{ file = ["price.csv"], repeat = true }',
    )
    plan = scenario.plan()
    assert plan.start.date() == pd.Timestamp.now("Europe/Berlin").date() + pd.Timedelta(days=1)
    noon = plan.start.replace(hour=12)
    assert (plan["house.power"](noon), plan["utility.buy"](noon)) == pytest.approx((100 * noon.month, 0.3 / ox.kWh))
    assert plan.summary().sources["house.power"] == ("load-0.csv", "load-1.csv") and len(scenario.files) == 4


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"more": '[plan]\nstart = "today"'}, "needs a zone"),
        ({"swap": {"power_max": "max_power"}}, "Did you mean 'power_max'"),
        ({"swap": {"power_max": "peak_power"}}, "Choose from"),
        ({"swap": {'power_max = "1 kW"': 'bus = "home"  # as = before'}}, "given a second time"),
        ({"more": ".".join(["a"] * 30_000) + " = 1"}, "over a hundred parts"),
        ({"more": '[plan]\nstart = "1900-01-01"\nend = "2199-01-01"', "power": '"1 kW"', "buy": "0"}, "over 200 years"),
        (
            {"more": '[plan]\nstart = "1900-01-01"\nend = "2199-01-01"', "buy": '{ daily = { "07:00" = 0 } }'},
            "1900 to 2199",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_slips_get_advice_that_helps(read, parts, message):
    with pytest.raises(ox.DataError, match=message):
        read(**parts).plan()
