"""PV power from weather files, on one clear sky written in each format."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

from oximal.errors import DataError, ModelError, OximalError
from oximal.profiles.weather import read_weather

pvlib = pytest.importorskip("pvlib")

ARRAY = {"rating": 5000, "tilt": 30, "azimuth": 180}
LATITUDE, LONGITUDE, AHEAD = 40.0, 30.0, 2  # on its zone's meridian
ZONE = "Etc/GMT-2"
HOURS = pd.date_range("2019-06-12", periods=48, freq="h", tz=ZONE)  # days on which the sun is highest at noon
HALF = pd.Timedelta("30min")


def sky(times):
    """Global, direct and diffuse irradiance at these instants."""
    height = np.sin(np.radians(pvlib.solarposition.get_solarposition(times, LATITUDE, LONGITUDE)["elevation"])).clip(0)
    return np.column_stack([900 * height**1.5 + 100 * height, 900 * height**0.5, 100 * height]).round(1).tolist()


def epw(hours=HOURS, comment="", sampled=HALF):
    head = f"LOCATION,Town,,,,0,{LATITUDE},{LONGITUDE},{AHEAD},0\n" + "NOTE\n" * 5
    rows = (
        f"{t.year},{t.month},{t.day},{t.hour + 1},0,?,20,0,0,0,0,0,0,{g},{b},{d},0,0,0,0,0,2" + ",0" * 13
        for t, (g, b, d) in zip(hours, sky(hours + sampled), strict=True)
    )
    return head + f"COMMENTS 2,{comment}\nDATA PERIODS,1\n" + "\n".join(rows)


def tmy3(hours=HOURS):
    head = f"1,Town,XX,{AHEAD},{LATITUDE},{LONGITUDE},0\nDate (MM/DD/YYYY),Time (HH:MM),"
    head += "GHI (W/m^2),DNI (W/m^2),DHI (W/m^2),Dry-bulb (C),Wspd (m/s)\n"
    rows = zip(hours, sky(hours + HALF), strict=True)
    return head + "\n".join(f"{t:%m/%d/%Y},{t.hour + 1:02}:00,{g},{b},{d},20,2" for t, (g, b, d) in rows)


def nsrdb(times):
    head = "Source,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\n"
    head += f"NSRDB,{LATITUDE},{LONGITUDE},{AHEAD},0,{AHEAD}\n"
    head += "Year,Month,Day,Hour,Minute,GHI,DNI,DHI,Temperature,Wind Speed\n"
    rows = zip(times, sky(times), strict=True)
    return head + "\n".join(f"{t:%Y,%m,%d,%H,%M},{g},{b},{d},20,2" for t, (g, b, d) in rows)


def pvgis_rows():
    rows = zip(HOURS.tz_convert("UTC"), sky(HOURS + HALF / 2), strict=True)
    names = ["time(UTC)", "G(h)", "Gb(n)", "Gd(h)", "T2m", "WS10m"]
    return pd.DataFrame([[f"{t:%Y%m%d:%H%M}", *light, 20, 2] for t, light in rows], columns=names)


def pvgis_csv():
    head = f"Latitude (decimal degrees): {LATITUDE}\nLongitude (decimal degrees): {LONGITUDE}\n"
    return head + "Irradiance Time Offset (h): 0.25\n" + pvgis_rows().to_csv(index=False) + "\nT2m: temperature\n"


def pvgis_json():
    site = {"latitude": LATITUDE, "longitude": LONGITUDE, "irradiance_time_offset": 0.25}
    outputs = {"months_selected": [], "tmy_hourly": pvgis_rows().to_dict("records")}
    return json.dumps({"inputs": {"location": site}, "outputs": outputs, "meta": {"inputs": {}}})


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "weather").write_text(text, encoding="utf-8-sig", newline="\r\n")
        return read_weather(tmp_path / "weather", **ARRAY | options)

    return read


FORMATS = {
    "EPW": epw,
    "TMY3": tmy3,
    "NSRDB hourly": lambda: nsrdb(HOURS + HALF),
    "NSRDB half-hourly": lambda: nsrdb(pd.date_range(HOURS[0], periods=96, freq="30min")),
    "PVGIS CSV": pvgis_csv,
    "PVGIS JSON": pvgis_json,
    "PVGIS EPW in UTC": lambda: epw(HOURS.tz_convert("UTC"), "Irradiance Time Offset (h):-0.75", HALF / 2),
    "PVGIS EPW in local time": lambda: epw(HOURS, "Irradiance Time Offset (h):-0.75", HALF / 2),
}


@pytest.mark.parametrize("name", FORMATS)
def test_every_format_centres_the_day_on_solar_noon(read, name):
    profile = read(FORMATS[name]())
    assert (profile.unit, profile.start, profile.end) == ("W", HOURS[0], HOURS[-1] + 2 * HALF)
    assert profile.min() == 0
    middles = (profile.knots[:-1] + profile.knots[1:]) / 2 % 86_400
    assert np.average(middles, weights=profile.values[:, 0]) == pytest.approx(12 * 3600, abs=120)
    assert profile.integral() == pytest.approx(read(epw()).integral(), rel=0.01)


def test_power_under_an_overcast_sky_follows_the_equation(read):
    lines = tmy3(HOURS[11:13]).split("\n")
    text = "\n".join([*lines[:2], *(line[:16] + ",400,0,400,20,2" for line in lines[2:])])
    cells = 20 + 400 * np.exp(-3.56 - 0.075 * 2) + 3 * 0.4  # the Sandia model for an open rack
    expected = 5000 * 0.4 * (1 - 0.004 * (cells - 25)) * 0.9
    assert read(text, tilt=0, losses=0.1, temperature_coefficient=-0.004)(0) == pytest.approx(expected)


def test_east_yields_in_the_morning_and_tz_moves_nothing(read):
    east, west = read(epw(), azimuth=90), read(epw(), azimuth=270, tz="Europe/Athens")
    assert east("2019-06-12 08:30") == pytest.approx(west("2019-06-12 16:30"), rel=0.01)
    assert east("2019-06-12 08:30") > 2 * east("2019-06-12 15:30")


@pytest.mark.parametrize("write", [epw, tmy3])
def test_typical_years_and_leap_days(read, write):
    february, march = (pd.date_range(day, periods=24, freq="h", tz=ZONE) for day in ("1996-02-28", "1987-03-01"))
    text = write(february.append(march))
    with pytest.raises(DataError, match="typical year.*year="):
        read(text)
    usual, leap = (read(text, year=year).to_series() for year in (2025, 2028))
    assert (len(usual), len(leap), leap.index[0]) == (48, 72, pd.Timestamp("2028-02-28", tz=ZONE))
    np.testing.assert_array_equal(leap, [*usual[:24], *usual])
    assert len(read(write(pd.date_range(february[0], periods=72, freq="h")), year=2025).values) == 48


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda: "time,pv_w\n2025-01-01,0", "read_profile"),
        (lambda: epw().replace(",?,20,", ",?,99.9,", 1), "temp_air is 99.9"),
        (lambda: epw().replace(f"{LONGITUDE},", "-30,", 1), "sunshine at night"),
        (lambda: epw(HOURS.delete(5)), "goes from 2019-06-12 04:00"),
        (lambda: epw()[:30], "damaged"),
        (lambda: nsrdb(HOURS).replace("DNI", "Other"), "damaged or incomplete.*dni"),
        (lambda: pvgis_csv().replace("Latitude", "Place"), "damaged"),
    ],
)
def test_bad_files(read, write, cause):
    with pytest.raises(DataError, match=cause):
        read(write())


@pytest.mark.parametrize("option", [{"rating": 0}, {"tilt": 120}, {"azimuth": -45}, {"losses": 14}, {"rating": "5 kW"}])
def test_bad_arrays(read, option):
    with pytest.raises(ModelError, match=next(iter(option))):
        read("", **option)


def test_the_extra_is_named_when_pvlib_is_missing(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pvlib", None)
    with pytest.raises(OximalError, match=r"oximal\[solar\]"):
        read("")


def test_a_year_agrees_with_sam(shared):
    series = shared / "data" / "series"
    sam = pd.read_csv(series / "pv_albuquerque_sam_5kw.csv", index_col=0, parse_dates=True)["pv_dc_w"]
    profile = read_weather(series / "weather_albuquerque_tmy3.epw", rating=5000, tilt=35, azimuth=180, year=2023)
    ours = profile.to_series().tz_localize(None)
    assert list(ours.index) == list(sam.index)
    # SAM also models row shading and another cell temperature, so a few percent is all that can be asked.
    assert ours.sum() == pytest.approx(sam.sum(), rel=0.03)
    np.testing.assert_allclose(ours.resample("MS").sum(), sam.resample("MS").sum(), rtol=0.05)
    early, aligned, late = ((ours.shift(hours) - sam).std() for hours in (-1, 0, 1))
    assert aligned < min(early, late) / 2


@pytest.mark.parametrize(
    ("name", "start"), [("weather_nsrdb_psm4.csv", "2023-05-01T07:00Z"), ("weather_pvgis_tmy.csv", "2023-04-30T00:00Z")]
)
def test_downloaded_files(shared, name, start):
    profile = read_weather(shared / "data" / "series" / name, year=2023, **ARRAY)
    assert (profile.start, profile.end - profile.start) == (pd.Timestamp(start), pd.Timedelta(days=3))
    assert profile.min() == 0 and 2500 < profile.max() < 5000


@pytest.mark.parametrize("form", ["local", "unixtime", "global only", "csv"])
def test_an_open_meteo_forecast_is_centred_on_noon(tmp_path, form):
    import pvlib

    ends = pd.date_range("2026-06-13T00:00Z", periods=24, freq="h")
    sky = pvlib.location.Location(50, 0).get_clearsky(ends - pd.Timedelta("30min"), linke_turbidity=3).round(1)
    times = [int(t.timestamp()) if form == "unixtime" else f"{t + pd.Timedelta('1h'):%FT%R}" for t in ends]
    hourly = {"time": times, "shortwave_radiation": list(sky.ghi)}
    hourly |= {} if form == "global only" else {"diffuse_radiation": list(sky.dhi), "temperature_2m": [20] * 24}
    site = {"latitude": 50, "longitude": 0, "utc_offset_seconds": 3600, "timezone": "Europe/London"}
    text = json.dumps(site | {"hourly": hourly})
    if form == "csv":
        table = pd.DataFrame(hourly).rename(columns=lambda name: f"{name} (W/m²)" if "radiation" in name else name)
        text = pd.DataFrame([site]).to_csv(index=False) + "\n" + table.to_csv(index=False)
    (tmp_path / "forecast").write_text(text, encoding="utf-8")
    power = read_weather(tmp_path / "forecast", rating=1000, tilt=0, azimuth=180, losses=0, temperature_coefficient=0)
    series = power.to_series()
    centre = np.average((series.index - ends[0]) / pd.Timedelta("1h") + 0.5, weights=series)
    assert centre == pytest.approx(12, abs=0.05)  # at Greenwich, on a day when the sundial is right
    assert 0.94 < series.sum() / sky.ghi.sum() < 1  # the glass reflects the rest
