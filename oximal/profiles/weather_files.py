"""The formats of weather files, each as rows of irradiance, temperature and wind."""

from __future__ import annotations

import datetime
import io
import json
import re
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from oximal.errors import DataError
from oximal.profiles.reading.files import to_utf8
from oximal.profiles.reading.zones import zone_in_name

_HOUR = pd.Timedelta(hours=1)
# What weather can be. The formats mark a missing value with a number outside, such as 9999 or -9900.
_POSSIBLE = {"ghi": (-50, 2000), "dni": (-50, 2000), "dhi": (-50, 2000), "temp_air": (-90, 70), "wind_speed": (0, 90)}
# For a file without them: 20 °C, and 1 m/s.
_MILD, _BREEZE = 20.0, 1.0
_SPEEDS = {"": 1.0, "m/s": 1.0, "km/h": 1 / 3.6, "mp/h": 0.44704, "mph": 0.44704, "kn": 0.51444}
_LOW_SUN, _SOLAR_CONSTANT = 0.065, 1361.0  # the least cosine of the zenith to divide by; W/m2
_PVGIS_NAMES = {"G(h)": "ghi", "Gb(n)": "dni", "Gd(h)": "dhi", "T2m": "temp_air", "WS10m": "wind_speed"}


@dataclass(frozen=True)
class Weather:
    """Rows of weather, indexed by the start of their interval.

    `sampled` is how long after that start the irradiance was observed; None if it is the interval's mean.
    """

    rows: pd.DataFrame
    latitude: float
    longitude: float
    step: pd.Timedelta = _HOUR
    sampled: pd.Timedelta | None = None
    zone: datetime.tzinfo | None = None  # to show them in, if not that of the rows


def read_rows(pvlib: ModuleType, data: bytes, path: str) -> Weather:
    text = to_utf8(data, path).decode().replace("\r", "").strip() + "\n"
    head = text[:5000]
    if head.startswith("LOCATION,"):
        kind, reader = "EPW", _epw
    elif "Date (MM/DD/YYYY),Time (HH:MM)" in head:
        kind, reader = "TMY3", _tmy3
    elif head.startswith("Source,"):
        kind, reader = "NSRDB", _nsrdb
    elif "time(UTC)" in head:
        kind, reader = "PVGIS", _pvgis
    elif "utc_offset_seconds" in head:
        kind, reader = "Open-Meteo", _open_meteo
    else:
        raise DataError(
            f"{path} is not an EPW, TMY3, NSRDB, PVGIS typical-year or Open-Meteo file. Give one as it was downloaded; "
            "for a file that already holds PV power, use read_profile."
        )
    try:
        weather = reader(pvlib, text)
        rows = weather.rows[list(_POSSIBLE)].astype(float)
        if rows.empty or rows.index.hasnans or not (abs(weather.latitude) <= 90 and abs(weather.longitude) <= 180):
            raise ValueError("it lacks rows, times or a place on Earth")
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise DataError(
            f"{path} is damaged or incomplete for the {kind} format ({error}). Download it again, with global, "
            "direct and diffuse irradiance, air temperature and wind speed."
        ) from None
    return replace(weather, rows=rows)


def _epw(pvlib: ModuleType, text: str) -> Weather:
    rows, site = pvlib.iotools.read_epw(io.StringIO(text))  # pvlib moves the stamps to the hours' starts
    weather = Weather(rows, site["latitude"], site["longitude"])
    if (offset := _field(text, "Irradiance Time Offset")) is None:
        return weather
    # PVGIS writes samples, and counts their offset from the hour's end. Its rows may be in UTC though the header
    # names the local zone, so the sun decides.
    local = replace(weather, sampled=(1 + offset) * _HOUR)
    utc = replace(local, rows=rows.tz_localize(None).tz_localize("UTC"))
    return max(
        utc, local, key=lambda one: sun_position(pvlib, one)["elevation"].to_numpy() @ rows["ghi"].to_numpy(float)
    )


def _tmy3(pvlib: ModuleType, text: str) -> Weather:
    rows, site = pvlib.iotools.read_tmy3(io.StringIO(text))
    # The stamps end their hours. pvlib's index cannot be moved back, as it puts 28 February 24:00 on 1 March.
    ends = pd.to_datetime(rows["Date (MM/DD/YYYY)"], format="%m/%d/%Y") + pd.to_timedelta(rows["Time (HH:MM)"] + ":00")
    rows.index = pd.DatetimeIndex(ends - _HOUR).tz_localize(rows.index.tz)
    return Weather(rows, site["latitude"], site["longitude"])


def _nsrdb(pvlib: ModuleType, text: str) -> Weather:
    rows, site = pvlib.iotools.read_nsrdb_psm4(io.StringIO(text))
    step = pd.Series(rows.index[1:] - rows.index[:-1]).mode().iloc[0]
    if not pd.Timedelta(0) < step <= _HOUR:
        raise ValueError(f"its rows are {step} apart")
    starts = rows.index.floor(step)
    return Weather(rows.set_axis(starts), site["latitude"], site["longitude"], step, rows.index[0] - starts[0])


def _pvgis(pvlib: ModuleType, text: str) -> Weather:
    if text.startswith("{"):
        rows, about = pvlib.iotools.read_pvgis_tmy(io.StringIO(text), pvgis_format="json")
        site = about["inputs"]["location"]
        latitude, longitude, offset = site["latitude"], site["longitude"], site.get("irradiance_time_offset")
    else:  # pvlib's own reader takes whole years only
        lines = re.findall(r"(?m)^(?:time\(UTC\)|\d{8}:\d{4}),.*", text)
        rows = pd.read_csv(io.StringIO("\n".join(lines)), index_col=0).rename(columns=_PVGIS_NAMES)
        rows.index = pd.to_datetime(rows.index, format="%Y%m%d:%H%M", utc=True)
        latitude, longitude = _field(text, "Latitude"), _field(text, "Longitude")
        offset = _field(text, "Irradiance Time Offset")
    starts = rows.index.floor("h")
    sampled = rows.index[0] - starts[0] + (offset or 0.0) * _HOUR
    return Weather(rows.set_axis(starts), latitude, longitude, sampled=sampled)


def _open_meteo(pvlib: ModuleType, text: str) -> Weather:
    """Radiation is the mean of the interval before its stamp. Only the global radiation is needed."""
    site, table, units = _open_meteo_table(text)
    ahead, times = pd.Timedelta(seconds=float(site["utc_offset_seconds"])), table.pop("time")
    zone = zone_in_name(str(site.get("timezone"))) or datetime.timezone(ahead)
    if pd.api.types.is_numeric_dtype(times):
        ends = pd.to_datetime(times.to_numpy(), unit="s", utc=True)
    elif len(np.unique(np.diff(wall := pd.DatetimeIndex(times)))) == 1:  # one offset, even across a clock change
        ends = (wall - ahead).tz_localize("UTC")
    else:
        ends = wall.tz_localize(zone, ambiguous="infer").tz_convert("UTC")
    step = ends[1] - ends[0]
    table = table.astype(float).set_axis(ends - step)
    if "shortwave_radiation" not in table:
        table["shortwave_radiation"] = table["direct_radiation"] + table["diffuse_radiation"]
    known = table["shortwave_radiation"].dropna().index  # a forecast ends in nulls
    table = table.loc[known[0] : known[-1]]

    def column(*names: str, default: float) -> tuple[pd.Series, str]:
        name = next((name for name in names if name in table), None)
        values = pd.Series(default, table.index) if name is None else table[name]
        return (values + values.shift().fillna(values)) / 2, units.get(name, "")  # instants, as the intervals' means

    warmth, scale = column("temperature_2m", default=_MILD)
    wind, speed = column("wind_speed_10m", "windspeed_10m", default=_BREEZE)
    rows = pd.DataFrame({"ghi": table["shortwave_radiation"], "wind_speed": wind * _SPEEDS[speed]})
    rows["temp_air"] = (warmth - 32) / 1.8 if "F" in scale else warmth
    weather = Weather(rows, float(site["latitude"]), float(site["longitude"]), step, zone=zone)
    zenith = sun_position(pvlib, weather)["apparent_zenith"].to_numpy()
    if "diffuse_radiation" in table:
        rows["dhi"] = table["diffuse_radiation"]
    elif "direct_radiation" in table:
        rows["dhi"] = rows["ghi"] - table["direct_radiation"]
    else:
        rows["dhi"] = pvlib.irradiance.erbs(rows["ghi"].to_numpy(), zenith, rows.index.day_of_year.to_numpy())["dhi"]
    beam = (rows["ghi"] - rows["dhi"]) / np.maximum(np.cos(np.radians(zenith)), _LOW_SUN)
    rows["dni"] = table.get("direct_normal_irradiance", beam.clip(0, _SOLAR_CONSTANT))
    return weather


def _open_meteo_table(text: str) -> tuple[dict[str, Any], pd.DataFrame, dict[str | None, str]]:
    """The site, the finest table that has radiation, and its units, from JSON or CSV."""
    if text.startswith("{"):
        site = json.loads(text)
        key = "minutely_15" if any("radiation" in name for name in site.get("minutely_15", ())) else "hourly"
        return site, pd.DataFrame(site[key]), site.get(f"{key}_units", {})
    about, *blocks = (pd.read_csv(io.StringIO(block)) for block in text.split("\n\n"))
    table = next((block for block in blocks if "(W/m" in "".join(block)), blocks[0])
    units: dict[str | None, str] = {name.partition(" (")[0]: name.partition(" (")[2][:-1] for name in table}
    return about.iloc[0].to_dict(), table.set_axis(list(units), axis=1), units


def _field(text: str, name: str) -> float | None:
    match = re.search(rf"{name} \(.*?\):\s*(-?[\d.]+)", text[:5000])
    return float(match[1]) if match else None


def sun_position(pvlib: ModuleType, weather: Weather) -> pd.DataFrame:
    """The sun's position when each row was sampled, or else in the middle of the sunlit part of its interval."""

    def position(times: pd.DatetimeIndex) -> pd.DataFrame:
        return pvlib.solarposition.get_solarposition(times, weather.latitude, weather.longitude)

    starts = weather.rows.index
    if weather.sampled is not None:
        return position(starts + weather.sampled)
    first, last = (position(times)["apparent_elevation"].to_numpy() for times in (starts, starts + weather.step))
    crossing = np.divide(first, first - last, out=np.zeros(len(first)), where=first * last < 0)
    middle = np.where((first > 0) & (last < 0), crossing, 1 + crossing) / 2
    return position(starts + pd.to_timedelta(np.round(middle * weather.step.total_seconds()), unit="s"))


def check_weather(weather: Weather, sun: pd.DataFrame, name: str) -> None:
    for column, (low, high) in _POSSIBLE.items():
        values = weather.rows[column]
        if not (wrong := values[~values.between(low, high)]).empty:
            raise DataError(
                f"{name}: {column} is {wrong.iloc[0]:g} in the interval from {wrong.index[0]}, which is missing or "
                f"impossible ({len(wrong)} such rows). Fill in those values, or use another file."
            )
    light = weather.rows["ghi"].clip(lower=0).to_numpy()
    if light[sun["apparent_elevation"].to_numpy() < -3].sum() > 0.02 * light.sum():
        raise DataError(f"{name} has sunshine at night. Correct the time zone, latitude or longitude in its header.")
