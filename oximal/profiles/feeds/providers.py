"""What to ask each service for, and how to read its reply."""

from __future__ import annotations

import inspect
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias
from urllib.parse import quote

import numpy as np
import pandas as pd

from oximal.profiles.clock import Clock, is_number
from oximal.profiles.feeds.web import FeedError, Server
from oximal.profiles.profile import Profile
from oximal.profiles.reading.reader import read_reply
from oximal.profiles.weather import array_power
from oximal.units import MWh, kW, kWh

Stamp: TypeAlias = pd.Timestamp
_HOUR, _QUARTER = 3600.0, 900.0
_MOST_PAGES, _PAGE = 100, 10_000
# The names that Home Assistant's integrations give to the value in a list of forecasts.
_VALUE_NAMES = ("value", "price", "price_per_kwh", "value_inc_vat", "pv_estimate")


@dataclass(frozen=True)
class Provider:
    """`fetch(server, first, last, **options)` gives the pieces of a span, at most `every` so many seconds."""

    base: str
    fetch: Callable[..., Iterator[Profile]]
    every: float = _HOUR
    secret: str = ""

    @property
    def options(self) -> dict[str, bool]:
        """Its options, and whether each is needed."""
        own = inspect.signature(self.fetch).parameters.values()
        return {p.name: p.default is p.empty for p in own if p.kind is p.KEYWORD_ONLY and p.name != "token"}


def _prices(rows: Iterable[tuple[float, float, Any]], per: float = MWh) -> Iterator[Profile]:
    """Rows of start, end and price, in seconds since 1970. A time without a price is NaN."""
    known = sorted({start: (start, end, price) for start, end, price in rows if price is not None}.values())
    if not known:
        return
    if not all(is_number(cell) and np.isfinite(cell) for row in known for cell in row):
        raise ValueError("a time or a price is no number")
    starts, ends, prices = np.array(known, float).T
    if (ends <= starts).any():
        raise ValueError("an interval ends before it starts")
    knots = np.union1d(starts, ends)
    row = starts.searchsorted(knots[:-1], "right") - 1
    values = np.where(knots[:-1] < ends[row], prices[row] / per, np.nan)
    origin = pd.Timestamp(knots[0], unit="s", tz="UTC").as_unit("ns")
    yield Profile(knots - knots[0], values[:, None], Clock(origin.value, origin.tz), unit="/J")


def _seconds(text: str) -> float:
    return pd.Timestamp(text).timestamp()  # which takes a naive stamp as UTC


def _iso(time: Stamp) -> str:
    return f"{time.tz_convert('UTC'):%Y-%m-%dT%H:%MZ}"


def _energy_charts(server: Server, first: Stamp, last: Stamp, *, zone: str) -> Iterator[Profile]:
    reply = json.loads(server.get("/price", bzn=zone, start=_iso(first), end=_iso(last)))
    starts = np.array(reply["unix_seconds"], float)
    lengths = np.minimum(np.diff(starts), _HOUR)
    yield from _prices(
        zip(starts, starts + np.r_[lengths, lengths[-1:] if len(lengths) else _QUARTER], reply["price"], strict=True)
    )


def _awattar(server: Server, first: Stamp, last: Stamp) -> Iterator[Profile]:
    reply = json.loads(server.get("/v1/marketdata", start=first.value // 10**6, end=last.value // 10**6))
    yield from _prices((r["start_timestamp"] / 1e3, r["end_timestamp"] / 1e3, r["marketprice"]) for r in reply["data"])


def _nord_pool(
    server: Server, first: Stamp, last: Stamp, *, area: str, currency: str = "EUR", resolution: int | None = None
) -> Iterator[Profile]:
    """A request for each day of Central European time. One that is not published yet is empty."""
    for day in pd.date_range(*(t.tz_convert("Europe/Brussels").date() for t in (first, last - pd.Timedelta(1, "s")))):
        asked = {"date": f"{day:%Y-%m-%d}", "market": "DayAhead", "currency": currency}
        if resolution:
            body = server.get("/api/DayAheadPriceIndices", **asked, resolutionInMinutes=resolution, indexNames=area)
        else:
            body = server.get("/api/DayAheadPrices", **asked, deliveryArea=area)
        entries = json.loads(body)["multiIndexEntries" if resolution else "multiAreaEntries"] if body else ()
        yield from _prices(
            (_seconds(e["deliveryStart"]), _seconds(e["deliveryEnd"]), e["entryPerArea"][area]) for e in entries
        )


def _entsoe(server: Server, first: Stamp, last: Stamp, *, zone: str, token: str) -> Iterator[Profile]:
    """A month at a time, which keeps each reply under the hundred documents of a page."""
    edges = [*pd.date_range(first, last, freq="30D", inclusive="left").tz_convert("UTC"), last.tz_convert("UTC")]
    for start, end in zip(edges, edges[1:], strict=False):
        period = {"periodStart": f"{start:%Y%m%d%H%M}", "periodEnd": f"{end:%Y%m%d%H%M}"}
        body = server.get("/api", securityToken=token, documentType="A44", in_Domain=zone, out_Domain=zone, **period)
        if b"No matching data found" not in body:
            yield read_reply(body, "ENTSO-E's reply", tz="UTC")


def _energi_data_service(
    server: Server, first: Stamp, last: Stamp, *, area: str, currency: str = "EUR"
) -> Iterator[Profile]:
    start, end = (f"{t.tz_convert('Europe/Copenhagen'):%Y-%m-%dT%H:%M}" for t in (first, last))
    asked = {"start": start, "end": end, "filter": json.dumps({"PriceArea": [area]}), "sort": "TimeUTC asc"}
    for page in range(_MOST_PAGES):
        records = json.loads(server.get("/dataset/DayAheadPrices", **asked, limit=_PAGE, offset=page * _PAGE))[
            "records"
        ]
        own = ((_seconds(r["TimeUTC"]), r[f"DayAheadPrice{currency}"]) for r in records if r["PriceArea"] == area)
        yield from _prices((time, time + _QUARTER, price) for time, price in own)
        if len(records) < _PAGE:
            return


def _octopus(server: Server, first: Stamp, last: Stamp, *, product: str, region: str) -> Iterator[Profile]:
    """Pence with VAT become pounds. A rate without an end lasts for all that was asked."""
    tariff = quote(f"E-1R-{product}-{region}", "")
    path = f"/v1/products/{quote(product, '')}/electricity-tariffs/{tariff}/standard-unit-rates/"
    body = server.get(path, period_from=_iso(first), period_to=_iso(last), page_size=1500)
    for _ in range(_MOST_PAGES):
        reply = json.loads(body)
        rates = (rate for rate in reply["results"] if rate.get("payment_method") != "NON_DIRECT_DEBIT")
        rows = ((_seconds(r["valid_from"]), _seconds(r["valid_to"] or _iso(last)), r["value_inc_vat"]) for r in rates)
        yield from _prices(rows, per=100 * kWh)
        if (following := server.below(reply.get("next") or "")) is None:
            return
        body = server.get(following)


def _open_meteo(
    server: Server, first: Stamp, last: Stamp, *, latitude: float, longitude: float,
    rating: float | None = None, tilt: float = 0.0, azimuth: float = 180.0, losses: float = 0.14,
) -> Iterator[Profile]:  # fmt: skip
    """The power of an array; without a rating, the irradiance on the ground."""
    days = {
        "start_date": f"{first.tz_convert('UTC'):%Y-%m-%d}",
        "end_date": f"{last.tz_convert('UTC') + pd.Timedelta(1, 'h'):%Y-%m-%d}",
    }
    hourly = "shortwave_radiation,diffuse_radiation,temperature_2m,wind_speed_10m"
    body = server.get(
        "/v1/forecast", latitude=latitude, longitude=longitude, hourly=hourly, timeformat="unixtime", **days
    )
    if rating is None:
        yield read_reply(body, "Open-Meteo's reply", "shortwave_radiation", tz="UTC")
    else:
        yield array_power(body, "Open-Meteo's reply", rating=rating, tilt=tilt, azimuth=azimuth, losses=losses)


def _forecast_solar(
    server: Server,
    first: Stamp,
    last: Stamp,
    *,
    latitude: float,
    longitude: float,
    rating: float,
    tilt: float,
    azimuth: float,
) -> Iterator[Profile]:
    """It has today and tomorrow, whatever is asked, and counts its azimuth from the south."""
    place = "/".join(f"{float(value):g}" for value in (latitude, longitude, tilt, azimuth - 180, rating / kW))
    reply = json.loads(server.get(f"/estimate/{place}", time="iso8601"))["result"]
    ends = [_seconds(time) for time in reply["watt_hours_period"]]
    # The first stamp is a sunrise, and only opens the series. The nights before and after are added.
    opening, closing = (pd.Timestamp(list(reply["watt_hours_period"])[k]) for k in (0, -1))
    if opening.tz is None:
        raise ValueError("its times have no offset")
    edges = np.r_[opening.normalize().timestamp(), ends, (closing.normalize() + pd.Timedelta(1, "D")).timestamp()]
    joules = 3600 * np.array([0, *list(reply["watt_hours_period"].values())[1:], 0], float)
    lasting = np.diff(edges) > 0
    series = pd.Series(
        joules[lasting] / np.diff(edges)[lasting], pd.to_datetime(edges[:-1][lasting], unit="s", utc=True)
    )
    steps = Profile.steps(series, end=pd.Timestamp(edges[-1], unit="s", tz="UTC"))
    yield Profile(steps.knots, steps.values, steps.clock, unit="W")


def _home_assistant(
    server: Server,
    first: Stamp,
    last: Stamp,
    *,
    entity: str,
    attributes: Sequence[str],
    unit: str,
    column: str | None = None,
) -> Iterator[Profile]:
    """Lists of times and values in an entity's attributes, such as today's and tomorrow's prices."""
    found = json.loads(server.get(f"/api/states/{quote(entity, '')}"))["attributes"]
    names = [attributes] if isinstance(attributes, str) else attributes
    if not found.keys() & set(names):
        raise FeedError(f"{entity} has no attribute {names[0]!r}. It has {', '.join(map(repr, list(found)[:20]))}.")
    if records := [record for name in names for record in found.get(name) or ()]:
        column = column or next((name for name in _VALUE_NAMES if name in records[0]), None)
        known = [record for record in records if column is None or record[column] is not None]
        yield read_reply(json.dumps(known).encode(), entity, column, unit=unit, tz="UTC", stamps="start")


PROVIDERS = {
    "energy-charts": Provider("https://api.energy-charts.info", _energy_charts),
    "awattar": Provider("https://api.awattar.de", _awattar),
    "nord-pool": Provider("https://dataportal-api.nordpoolgroup.com", _nord_pool),
    "entsoe": Provider("https://web-api.tp.entsoe.eu", _entsoe, secret="OXIMAL_ENTSOE_TOKEN"),
    "energi-data-service": Provider("https://api.energidataservice.dk", _energi_data_service),
    "octopus": Provider("https://api.octopus.energy", _octopus),
    "open-meteo": Provider("https://api.open-meteo.com", _open_meteo),
    "forecast-solar": Provider("https://api.forecast.solar", _forecast_solar),
    "home-assistant": Provider("", _home_assistant, _QUARTER, "OXIMAL_HOME_ASSISTANT_TOKEN"),
}
