"""Available PV power from a weather file, through pvlib."""

from __future__ import annotations

import calendar
import datetime
import math
import os
from types import ModuleType

import numpy as np
import pandas as pd

from oximal.errors import DataError, ModelError, OximalError
from oximal.profiles.clock import is_number
from oximal.profiles.profile import Profile
from oximal.profiles.reading.files import read_bytes
from oximal.profiles.reading.options import check_year
from oximal.profiles.reading.zones import as_zone
from oximal.profiles.weather_files import check_weather, read_rows, sun_position

_ALBEDO = 0.2


def read_weather(
    path: str | os.PathLike[str],
    *,
    rating: float,
    tilt: float,
    azimuth: float,
    year: int | None = None,
    tz: str | datetime.tzinfo | None = None,
    losses: float = 0.14,
    temperature_coefficient: float = -0.0037,
) -> Profile:
    """The DC power available from a fixed PV array, from an EPW, TMY3, NSRDB, PVGIS or Open-Meteo file.

        P = rating * G / (1000 W/m2) * (1 + temperature_coefficient * (T - 25 C)) * (1 - losses)

    This is the PVWatts model. G is the irradiance on the array (Perez sky, ground albedo 0.2) less what the glass
    reflects of the beam, and T the cell temperature on an open rack (Sandia model). Needs the `solar` extra.

    Args:
        path: the weather file.
        rating: the array's DC power at standard test conditions, in W.
        tilt: degrees from the horizontal.
        azimuth: degrees clockwise from north, so 180 faces south.
        year: the year to put the data in, which a typical year needs. A lacking 29 February repeats the 28th.
        tz: the zone in which to show the result; by default the file's own. It moves no instant.
        losses: the fraction lost to soiling, shade, mismatch and wiring.
        temperature_coefficient: the relative change of power per kelvin.

    Returns:
        A step profile in W with zone-aware stamps, never negative.
    """
    _check("rating", rating, 1e-9, math.inf, "a positive power in W, such as 5 * ox.kW")
    _check("tilt", tilt, 0, 90, "0 to 90 degrees from the horizontal")
    _check("azimuth", azimuth, 0, 360, "0 to 360 degrees clockwise from north, so that south is 180")
    _check("losses", losses, 0, 1, "a fraction from 0 to 1, such as 0.14")
    _check("temperature_coefficient", temperature_coefficient, -0.02, 0.02, "a fraction per kelvin, such as -0.0037")
    check_year(year)
    array = {"rating": rating, "tilt": tilt, "azimuth": azimuth, "losses": losses}
    zone = as_zone(tz)
    return array_power(read_bytes(path), str(path), year=year, zone=zone, coefficient=temperature_coefficient, **array)


def array_power(
    data: bytes,
    name: str,
    *,
    rating: float,
    tilt: float,
    azimuth: float,
    losses: float,
    coefficient: float = -0.0037,
    year: int | None = None,
    zone: datetime.tzinfo | None = None,
) -> Profile:
    """`read_weather` for a file's contents."""
    pvlib = import_pvlib()
    weather = read_rows(pvlib, data, name)
    sun, zone = sun_position(pvlib, weather), zone or weather.zone
    check_weather(weather, sun, name)
    irradiance, temperature = _on_array(pvlib, weather.rows, sun, tilt, azimuth)
    power = pvlib.pvsystem.pvwatts_dc(irradiance, temperature, rating, coefficient) * (1 - losses)
    series = _one_span(pd.Series(np.maximum(power, 0.0), weather.rows.index), weather.step, year, name)
    if weather.sampled is not None:  # samples stand for the middle of their interval only once moved there
        rows = np.arange(len(series))
        series[:] = np.interp(rows + 0.5, rows + weather.sampled / weather.step, series)
    series = series.tz_convert(zone) if zone else series
    steps = Profile.steps(series, end=series.index[-1] + weather.step)
    return Profile(steps.knots, steps.values, steps.clock, unit="W", sources=(os.path.basename(name),))


def _check(name: str, value: float, low: float, high: float, wanted: str) -> None:
    if not (is_number(value) and math.isfinite(value) and low <= value <= high):
        raise ModelError(f"{name} is {value!r}. Give {wanted}.")


def import_pvlib() -> ModuleType:
    try:
        import pvlib
    except ImportError as error:
        raise OximalError(
            "PV power from weather needs pvlib. Install the solar extra: pip install 'oximal[solar]'."
        ) from error
    return pvlib


def _on_array(
    pvlib: ModuleType, rows: pd.DataFrame, sun: pd.DataFrame, tilt: float, azimuth: float
) -> tuple[np.ndarray, np.ndarray]:
    """The irradiance that reaches the cells, and their temperature."""
    angles = (tilt, azimuth, sun["apparent_zenith"].to_numpy(), sun["azimuth"].to_numpy())
    dni, ghi, dhi = (rows[name].clip(lower=0).to_numpy() for name in ("dni", "ghi", "dhi"))
    up = angles[2] < 90
    above_air = pvlib.irradiance.get_extra_radiation(sun.index).to_numpy()
    with np.errstate(invalid="ignore", divide="ignore"):  # the Perez sky is undefined without sun or diffuse light
        sky = pvlib.irradiance.get_sky_diffuse(*angles, dni, ghi, dhi, dni_extra=above_air, model="perez")
    sky = np.where(up & (dhi > 0), sky, pvlib.irradiance.isotropic(tilt, dhi))
    diffuse = sky + pvlib.irradiance.get_ground_diffuse(tilt, ghi, _ALBEDO)
    beam = pvlib.irradiance.beam_component(*angles, dni * up)
    rack = pvlib.temperature.TEMPERATURE_MODEL_PARAMETERS["sapm"]["open_rack_glass_polymer"]
    cells = pvlib.temperature.sapm_cell(beam + diffuse, rows["temp_air"], rows["wind_speed"], **rack)
    return beam * pvlib.iam.physical(pvlib.irradiance.aoi(*angles)) + diffuse, cells.to_numpy()


def _one_span(series: pd.Series, step: pd.Timedelta, year: int | None, name: str) -> pd.Series:
    """The rows one after another without a hole, in `year` if that is given."""
    if year is not None:
        if not calendar.isleap(year):
            series = series[~((series.index.month == 2) & (series.index.day == 29))]
        series = series.set_axis(pd.DatetimeIndex([stamp.replace(year=year) for stamp in series.index]))
    stamps, day = series.index, pd.Timedelta(days=1)
    for row in np.flatnonzero(stamps[1:] - stamps[:-1] == day + step)[::-1] + 1:
        if (stamps[row] - step).strftime("%m-%d") == "02-29" and row >= day // step:
            again = series.iloc[row - day // step : row]
            series = pd.concat([series.iloc[:row], again.set_axis(again.index + day), series.iloc[row:]])
    stamps = series.index
    if series.empty:
        raise DataError(f"{name} holds only 29 February. Give a leap year as year=.")
    if (breaks := np.flatnonzero(stamps[1:] - stamps[:-1] != step)).size:
        before, after = stamps[breaks[0]], stamps[breaks[0] + 1]
        if year is None and before.year != after.year:
            raise DataError(f"{name} is a typical year, made of months from several. Give one, as in year=2025.")
        raise DataError(
            f"{name} goes from {before} to {after}, though its step is {step.total_seconds():g} s. Give a file with "
            "one row for each step, and with year= at most one calendar year."
        )
    return series
