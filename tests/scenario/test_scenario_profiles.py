from pathlib import Path

import pandas as pd
import pytest

import oximal as ox

BERLIN = 'tz = "Europe/Berlin"'
TARIFF = (
    '{ unit = "ct/kWh", daily = { "02:30" = 10, "07:00" = 30, "22:00" = 20 }, weekend = { "02:30" = 5, "12:00" = 8 } }'
)
SPAN = '[plan]\nstart = "2025-03-01"\nend = "2025-03-02"'


def test_a_daily_tariff_follows_the_wall_clock(read):
    buy = read(SPAN, top=BERLIN, power='"1 kW"', buy=TARIFF).grid["utility"].buy
    cents = {
        "2025-03-28 06:59": 10,
        "2025-03-28 07:00": 30,
        "2025-03-29 01:00": 20,  # Friday's last price lasts into Saturday
        "2025-03-30 01:59": 8,
        "2025-03-30 03:00": 5,  # 02:30 is skipped
        "2025-03-31 07:00": 30,
        "2025-10-26 02:29+02:00": 8,
        "2025-10-26 02:30+02:00": 5,
        "2025-10-26 02:15+01:00": 5,
    }
    assert {time: round(buy(time) * ox.kWh * 100, 9) for time in cents} == cents


def test_daily_profiles_leave_the_span_to_the_data(read):
    plan = read(buy=TARIFF).plan()
    assert (plan.start, plan.end) == (pd.Timestamp("2025-06-02 10:00"), pd.Timestamp("2025-06-02 14:00"))
    assert plan.cost == pytest.approx(0.3 * (6 - 2), abs=1e-6)


def test_daily_profiles_alone_have_no_span_and_no_horizon(read):
    scenario = read(power='"1 kW"', buy=TARIFF)
    for call in (scenario.plan, scenario.simulate, lambda: scenario.plan(start=0, end=3600)):
        with pytest.raises(ox.DataError, match="start and end"):
            call()
    with pytest.raises(ox.DataError, match="horizon"):
        scenario.planner()


def test_a_daily_profile_does_not_guess_its_zone(read):
    with pytest.raises(ox.DataError, match="need a zone"):
        read(buy=TARIFF, swap={"10:00": "10:00Z"})


def test_elapsed_time_pulses_and_shapes(read):
    base = '{ values = ["1 kW", "2 kW"], times = ["0 s", "2h"], shape = "linear" }'
    power = f'{{ pulses = "0.5 kW", start = "10min", width = "1min", every = "5min", count = 2, offset = {base} }}'
    grid = read(power=power, buy='{ daily = { "00:00" = "0.1 /kWh", "01:00" = "0.2 /kWh" } }').grid
    assert grid["house"].power([0, 900, 3600]) == pytest.approx([1000, 1625, 1500])
    assert grid["utility"].buy([3599, 3600, 86400]) * ox.kWh == pytest.approx([0.1, 0.2, 0.1])


def test_a_file_with_options_scale_shift_and_a_fee(read):
    Path("spot.csv").write_text(
        "time;area;price\n01/06/2025 11:00;N;80\n01/06/2025 11:00;S;1\n01/06/2025 12:00;N;-20\n"
    )
    options = 'file = "spot.csv", unit = "/MWh", where = { area = "N" }, stamps = "end", tz = "UTC", shift = "1 day"'
    with pytest.raises(ox.DataError, match="dayfirst=true"):
        read(top=BERLIN, buy=f"{{ {options} }}")
    buy = (
        read(top=BERLIN, buy=f'{{ {options}, dayfirst = true, scale = 1.5, offset = "10 ct/kWh" }}').grid["utility"].buy
    )
    assert buy(["2025-06-02 12:00", "2025-06-02 13:00"]) * ox.kWh == pytest.approx([0.22, 0.07])


def test_scale_and_per_change_the_kind(read):
    data = ox.synthetic_home("2025-06-02 10:00", "4h", "1h")
    data.to_csv("day.csv")
    more = '[components.pv]\ntype = "Series"\nsource = "110 V"\nsink = "home"\n'
    more += 'current_max = { file = "day.csv", column = "pv_w", shape = "smooth", per = "110 V" }'
    pv = read(more).grid["pv"]
    assert pv.source == 110
    assert pv.current_max([100, 5000]) == pytest.approx(ox.Profile.smooth(data.pv_w)([100, 5000]) / 110)
    with pytest.raises(ox.DataError, match="gives a power, but must be a current"):
        read(more, swap={', per = "110 V"': ""})


def test_a_clock_change_in_the_wrong_zone_points_to_tz(read):
    Path("m.csv").write_text("time,W\n" + "".join(f"2025-03-30 0{h}:00,5\n" for h in (0, 1, 3, 4, 5)))
    with pytest.raises(ox.DataError, match="set tz at the top"):
        read(top='tz = "UTC"', power='{ file = "m.csv" }')


def test_weather(read):
    pytest.importorskip("pvlib")
    Path("weather.csv").write_text(
        "Source,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\nNSRDB,39.74,-105.18,-7,1820,-7\n"
        "Year,Month,Day,Hour,Minute,GHI,DNI,DHI,Temperature,Wind Speed\n"
        "2023,6,1,10,30,900,880,110,21,2\n2023,6,1,11,30,960,900,110,23,2\n"
    )
    options = 'rating = "5 kW", tilt = "30°", azimuth = 170, losses = "10%", temperature_coefficient = "-0.4 %/K"'
    made = read(top=BERLIN, power=f'{{ weather = "weather.csv", year = 2025, {options} }}').grid["house"].power
    expected = ox.read_weather(
        "weather.csv", rating=5e3, tilt=30, azimuth=170, losses=0.1, temperature_coefficient=-0.004, year=2025
    )
    assert made.start == expected.start
    assert made.values == pytest.approx(expected.values)
