"""Real exports and public series, against answers worked out apart from the reader."""

import json

import numpy as np
import pandas as pd
import pytest

from oximal.errors import DataError
from oximal.profiles.reading import read_profile
from oximal.units import MWh, kWh


@pytest.mark.filterwarnings("ignore:.*out of line with its neighbours")
def test_every_export_gives_its_answer(shared):
    folder = shared / "data" / "exports"
    answers = json.loads((folder / "answers.json").read_text(encoding="utf-8"))
    assert answers
    for answer in answers:
        path, call = folder / answer["file"], answer["call"]
        if "registers" in answer.get("may_refuse", ""):
            with pytest.raises(DataError, match="share each stamp.*where={'Register': 'Offtake Night'}"):
                read_profile(path, **call)
            call = {**call, "where": {"Register": "Offtake*"}}
        profile = read_profile(path, **call)
        series = profile.to_series()
        assert len(series) == answer.get("intervals", len(series)), path.name
        if "kwh" in answer:  # the answers are rounded to four decimals
            assert (profile.unit, profile.integral() / kWh) == ("W", pytest.approx(answer["kwh"], abs=5e-5, rel=1e-12))
        else:
            assert (profile.unit, series.sum() * MWh) == ("/J", pytest.approx(answer["price_sum_per_mwh"], abs=5e-5))


@pytest.mark.filterwarnings("ignore:.*are one instant in Europe/Vienna")
@pytest.mark.filterwarnings("error")
def test_every_hard_export_gives_its_answer_at_the_right_time(shared):
    folder = shared / "data" / "hard-exports"
    for answer in json.loads((folder / "answers.json").read_text(encoding="utf-8")):
        path, call = folder / answer["file"], answer["call"]
        if "tz='+01:00'" in answer.get("may_refuse", ""):
            with pytest.raises(DataError, match=r"tz='\+01:00'"):
                read_profile(path, **call)
            call = {**call, "tz": "+01:00"}
        profile = read_profile(path, **call)
        series = profile.to_series()
        found = {"intervals": len(series), "kwh": profile.integral() / kWh, "price_sum_per_mwh": series.sum() * MWh}
        found["wh_per_m2"] = profile.integral() / 3600
        for key in found.keys() & answer:
            assert found[key] == pytest.approx(answer[key], abs=1e-6), (path.name, key)
        assert profile.start == pd.Timestamp(answer.get("start", profile.start)), path.name
        for time, watts in answer.get("watts_at", {}).items():
            assert profile(time) == pytest.approx(watts), path.name


def test_a_real_year_of_prices_moves_to_a_year_with_other_clock_changes(shared):
    path, column = shared / "data/series/price_smard_dayahead_2024.csv", "Deutschland/Luxemburg"
    own = read_profile(path, column, tz="Europe/Berlin").to_series()
    moved = read_profile(path, column, tz="Europe/Berlin", year=2025).to_series()
    assert list(moved) == list(own.drop(own["2024-02-29":"2024-02-29"].index)) and len(moved) == 8760
    assert all(moved[f"2025-{day} 18:00"] == own[f"2024-{day} 18:00"] for day in ("01-05", "07-05", "12-05"))


def test_recorded_replies_are_read_as_files(shared):
    folder = shared / "data" / "feeds"
    first, second = (read_profile(folder / "entsoe.xml", sheet=s).to_series() for s in (None, "sequence 2"))
    assert (len(first), first.sum() * MWh, second.sum() * MWh) == pytest.approx((192, 19797.06, 19590.55))
    assert read_profile(folder / "energy_charts.json").to_series().sum() * MWh == pytest.approx(9995.35)
    light = read_profile(folder / "open_meteo.json", "shortwave_radiation")
    assert (light.start, light.integral() / 3600) == (pd.Timestamp("2026-03-01T22:00Z"), pytest.approx(9487.3))
    solar = read_profile(folder / "forecast_solar.json", "watt_hours_period")
    assert (len(solar.values), solar.integral() / 3600) == (32, pytest.approx(11998))
    assert solar.start == pd.Timestamp("2024-04-26T04:20:17Z")


W, BERLIN = {"unit": "W"}, {"tz": "Europe/Berlin"}
SERIES = [
    # file, column, options, to SI, first stamp, seconds a row, arguments for pandas
    ("ghi_cloudy_midc_2018-10-14.txt", "Global PSP [W/m^2]", {}, 1, "2018-10-14", 60, {}),
    ("ghi_mostlyclear_midc_golden_2022-01-20.csv", "Global CMP22 (vent/cor) [W/m^2]", {}, 1,
     "2022-01-20T07:00Z", 60, {}),
    ("load_ideal_house65_2018-04-14_9d.csv", "Aggregate", W, 1, "2018-04-14", 60, {}),
    ("load_refit_house20_2014-05-16_14d.csv", "Aggregate", W, 1, "2014-05-16", 60, {}),
    ("load_ukdale_house2_2013-07-01_14d.csv", "Aggregate", W, 1, "2013-07-01", 60, {}),
    ("load_uci_sceaux_2007-01-01_10d.txt", "Global_active_power", {"unit": "kW"}, 1e3, "2007-01-01", 60, {"sep": ";"}),
    ("price_entsoe_fi_15min_2025-10.csv", "Day-ahead Price (EUR/MWh)", {}, 1 / MWh, "2025-09-30T22:00Z", 900, {}),
    ("price_smard_dayahead_2024.csv", "Deutschland/Luxemburg [€/MWh] Originalauflösungen", BERLIN, 1 / MWh,
     "2023-12-31T23:00Z", 3600, {"sep": ";", "decimal": ",", "thousands": "."}),
    ("pv_ac_serf_east_2022-03-18_2d.csv", "ac_power__752", W, 1, "2022-03-18T11:33Z", 60, {}),
    ("pv_albuquerque_sam_5kw.csv", "pv_dc_w", {}, 1, "2023-01-01", 3600, {}),
    ("ship_ferry_tycho_brahe_1s.csv", "Effekt EM Thruster Total (kW)", {}, 1e3, "2021-04-09T22:00Z", 1, {}),
    ("ship_gunnerus_total_1s_derived.csv", "total_genset_kw", {}, 1e3, "2024-09-10T06:26:33Z", 1, {}),
    ("weather_nsrdb_psm4.csv", "GHI", {"unit": "W/m2", "tz": "-07:00"}, 1, "2023-05-01T07:00Z", 1800, {"skiprows": 2}),
    ("weather_pvgis_tmy.csv", "G(h)", {"unit": "W/m2", "year": 2023}, 1, "2023-04-30T00:00Z", 3600,
     {"skiprows": 17, "nrows": 72}),
]  # fmt: skip


@pytest.mark.parametrize("case", SERIES, ids=lambda case: case[0])
def test_series_equal_a_reading_told_the_layout(shared, case):
    name, column, options, scale, start, step, layout = case
    path = shared / "data" / "series" / name
    expected = pd.read_csv(path, **layout)[column].to_numpy() * scale
    profile = read_profile(path, column, **options)
    assert profile.start == pd.Timestamp(start)
    np.testing.assert_array_equal(profile.knots, step * np.arange(len(expected) + 1))
    np.testing.assert_allclose(profile.values[:, 0], expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("weather_albuquerque_tmy3.epw", {}, "read_weather"),
        ("weather_pvgis_tmy.csv", {"column": "G(h)", "unit": "W/m2"}, "typical year.*year="),
        ("price_smard_dayahead_2024.csv", {"column": "Belgien"}, "tz="),
        ("pv_ac_serf_east_2022-03-18_2d.csv", {}, "unit="),
    ],
)
def test_series_that_leave_something_open_are_refused(shared, name, options, cause):
    with pytest.raises(DataError, match=cause):
        read_profile(shared / "data" / "series" / name, **options)
