import json
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oximal as ox
from oximal.profiles.feeds.feed import Feed

pytestmark = pytest.mark.filterwarnings("error::oximal.errors.OximalWarning")
FIRST, LAST = pd.Timestamp("2026-03-01T23:00Z"), pd.Timestamp("2026-03-02T23:00Z")
T = int(FIRST.timestamp())
ROOF = {"latitude": 52, "longitude": 4, "rating": 5000, "tilt": 30, "azimuth": 135}
CHARTS = json.dumps({"unix_seconds": [T, T + 900], "price": [80, -4]})


def read(web, name, **options):
    return ox.read_feed(name, url=web.url, **{"start": FIRST, "end": LAST, **options})


RECORDINGS = {
    "energy_charts.json": ("energy-charts", {"zone": "DE-LU"}),
    "awattar.json": ("awattar", {}),
    "nordpool.json": ("nord-pool", {"area": "SE3"}),
    "nordpool_indices_15min.json": ("nord-pool", {"area": "FI", "resolution": 15}),
    "nordpool_indices_unpublished.json": ("nord-pool", {"area": "FI", "resolution": 60}),
    "entsoe.xml": ("entsoe", {"zone": "10Y1001A1001A82H"}),
    "octopus_agile.json": ("octopus", {"product": "AGILE-FLEX-22-11-25", "region": "J"}),
    "energi_data_service.json": ("energi-data-service", {"area": "DK2"}),
    "open_meteo.json": ("open-meteo", {"latitude": 50, "longitude": 10}),
    "forecast_solar.json": ("forecast-solar", ROOF),
    "forecast_solar_429.json": ("forecast-solar", ROOF | {"tilt": 20}),
}


def test_every_recording_gives_its_answer(shared, web, monkeypatch):
    monkeypatch.setenv("OXIMAL_ENTSOE_TOKEN", "a-token-for-entsoe")
    folder = shared / "data" / "feeds"
    for answer in json.loads((folder / "answers.json").read_text(encoding="utf-8")):
        (name, options), file = RECORDINGS[answer["file"]], answer["file"]
        web.reply = lambda *_, file=file: (429 if "429" in file else 200, (folder / file).read_bytes(), {})
        if not answer["count"]:
            with pytest.raises(ox.DataError, match="answered 429" if "429" in file else "nothing for that time yet"):
                read(web, name, **options)
            continue
        profile = read(web, name, **options)
        series = profile.to_series()
        if name == "forecast-solar":  # it is filled up to whole days
            assert series.iloc[0] == series.iloc[-1] == 0
            series, total = series.iloc[1:-1], profile.integral() / 3600
        else:
            total = series.sum() * {"EUR/MWh": ox.MWh, "W/m2": 1}.get(answer["unit"], 100 * ox.kWh)
            assert set(np.diff(profile.knots)) == {answer["step_seconds"]}, file
        assert (len(series), total) == (answer["count"], pytest.approx(answer["sum"])), file
        assert series.index[0] == pd.Timestamp(answer["first_interval_start_utc"]), file


def iso(seconds):
    return f"{pd.Timestamp(T + seconds, unit='s'):%FT%T}Z"


ROWS = [(0, 80), (900, -4)]
ENTSOE = (
    "<Publication_MarketDocument><TimeSeries><currency_Unit.name>EUR</currency_Unit.name><Period>"
    f"<start>{iso(0)}</start><end>{iso(1800)}</end><resolution>PT15M</resolution>"
    + "".join(f"<Point><position>{t // 900 + 1}</position><price.amount>{v}</price.amount></Point>" for t, v in ROWS)
    + "</Period></TimeSeries></Publication_MarketDocument>"
)
PRICES = {
    "energy-charts": ({"zone": "NL"}, {"bzn": "NL", "start": "2026-03-01T23:00Z"}, json.loads(CHARTS)),
    "awattar": (
        {},
        {"start": f"{T}000"},
        {
            "data": [
                {"start_timestamp": (T + t) * 1000, "end_timestamp": (T + t + 900) * 1000, "marketprice": v}
                for t, v in ROWS
            ]
        },
    ),
    "nord-pool": (
        {"area": "NO1"},
        {"date": "2026-03-02", "deliveryArea": "NO1"},
        {
            "multiAreaEntries": [
                {"deliveryStart": iso(t), "deliveryEnd": iso(t + 900), "entryPerArea": {"NO1": v}} for t, v in ROWS
            ]
        },
    ),
    "entsoe": ({"zone": "10Y"}, {"periodStart": "202603012300", "securityToken": "a-token-for-entsoe"}, ENTSOE),
    "energi-data-service": (
        {"area": "DK1"},
        {"start": "2026-03-02T00:00"},
        {"records": [{"TimeUTC": iso(t)[:-1], "PriceArea": "DK1", "DayAheadPriceEUR": v} for t, v in ROWS]},
    ),
    "octopus": (
        {"product": "AGILE", "region": "C"},
        {"period_from": "2026-03-01T23:00Z"},
        {"results": [{"valid_from": iso(t), "valid_to": iso(t + 900), "value_inc_vat": v / 10} for t, v in ROWS[::-1]]},
    ),
    "home-assistant": (
        {"entity": "sensor.spot", "attributes": ["today", "tomorrow"], "unit": "/MWh"},
        {},
        {
            "attributes": {
                "today": [{"start": iso(t), "end": iso(t + 900), "value": v} for t, v in ROWS],
                "tomorrow": None,
            }
        },
    ),
}


@pytest.mark.parametrize("name", PRICES)
def test_each_price_feed_asks_rightly_and_survives_garbage(web, monkeypatch, tmp_path, name):
    for variable in ("OXIMAL_ENTSOE_TOKEN", "OXIMAL_HOME_ASSISTANT_TOKEN"):
        monkeypatch.setenv(variable, "a-token-for-entsoe")
    options, query, reply = PRICES[name]
    good = reply if isinstance(reply, str) else json.dumps(reply)
    web.reply = lambda *_: good
    prices = read(web, name, **options)
    assert (prices.start, list(prices.to_series() * ox.MWh)) == (FIRST, pytest.approx([80, -4]))
    assert len(web.asked) == 1 and query.items() <= web.asked[0][1].items()
    broken = ["", "<html>", "[]", "null", b"\xff\x00", good[:-9], good.replace("-4", '"x"').replace("-0.4", "NaN")]
    for k, body in enumerate([*broken, (403, "wrong a-token-for-entsoe", {})]):
        web.reply = lambda *_, body=body: body
        with pytest.raises(ox.DataError, match="failed") as refused:
            read(web, name, cache=tmp_path / str(k), **options)
        assert "a-token" not in str(refused.value)
    assert not any("a-token" in path.read_text() for path in tmp_path.rglob("*.json"))


def test_solar_feeds_place_their_energy_before_its_stamp(web):
    stamps = ["2026-03-02T07:30:00+01:00", "2026-03-02T08:00:00+01:00", "2026-03-02T09:00:00+01:00"]
    web.reply = lambda *_: json.dumps({"result": {"watt_hours_period": dict(zip(stamps, [0, 100, 600], strict=True))}})
    power = read(web, "forecast-solar", **ROOF)
    assert web.asked[0][0] == "/estimate/52/4/30/-45/5" and (power.start, power.end) == (FIRST, LAST)
    assert [power(f"2026-03-02T{time}+01:00") for time in ("07:00", "07:45", "08:30")] == [0, 200, 600]
    hourly = {"time": [T + 3600 * k for k in range(24)], "shortwave_radiation": [400 * (k == 12) for k in range(24)]}
    web.reply = lambda *_: json.dumps({"latitude": 52, "longitude": 4, "utc_offset_seconds": 0, "hourly": hourly})
    power = read(web, "open-meteo", **ROOF)
    assert 1500 < power("2026-03-02T11:30+01:00") == power.max() < 5000


@pytest.mark.parametrize("elsewhere", ["/other/page", "/base-two/page", "/base/../page", "@localhost/base/page"])
def test_paging_and_redirects_never_leave_the_base(web, elsewhere):
    def page(time, following):
        rate = {"valid_from": iso(time), "valid_to": iso(time + 900), "value_inc_vat": 20}
        return json.dumps({"results": [rate], "next": web.url + following})

    web.reply = lambda path, query: page(0, elsewhere) if query.get("page") else page(900, "/base/rates?page=2")
    prices = ox.read_feed("octopus", url=f"{web.url}/base", product="A", region="C", start=FIRST, end=LAST)
    assert (len(prices.values), len(web.asked)) == (2, 2)
    web.reply = lambda *_: (302, "", {"Location": f"{web.url}/other"})
    with pytest.raises(ox.DataError, match="302"):
        read(web, "awattar")
    assert len(web.asked) == 3


@pytest.mark.parametrize(
    "reply", [lambda *_: None, lambda *_: (200, (time.sleep(0.05) or " " for _ in range(999)), {})]
)
def test_a_silent_or_dripping_server_is_given_up(web, reply):
    web.reply = reply
    with pytest.raises(ox.DataError, match="no whole reply within 0.3 s"):
        read(web, "awattar", timeout=0.3)


def test_back_off_and_data_outlive_a_restart(web, tmp_path):
    def asked(seconds, reply):
        web.reply, before = lambda *_: reply, len(web.asked)
        feed = Feed("energy-charts", {"zone": "NL"}, web.url, 5, tmp_path)
        feed.refresh(FIRST, LAST, T + seconds)
        assert feed.profile.max() == pytest.approx(80 / ox.MWh)
        return len(web.asked) > before

    error, busy = (500, "", {}), (429, "", {"Retry-After": "7200"})
    turns = [(0, CHARTS), (3599, error), (3600, error), (3659, error), (3660, error), (3779, error), (3780, busy)]
    assert [asked(*turn) for turn in turns] == [True, False, True, False, True, False, True]
    assert [asked(3780 + seconds, CHARTS) for seconds in (7199, 7200)] == [False, True]


@pytest.mark.parametrize("where", ["header", "body"])
def test_a_retry_may_be_set_by_date(web, tmp_path, where):
    then = pd.Timestamp.now("UTC") + pd.Timedelta(hours=5)
    body = json.dumps({"message": {"ratelimit": {"retry-at": then.isoformat()}}}) * (where == "body")
    web.reply = lambda *_: (429, body, {"Retry-After": f"{then:%a, %d %b %Y %T} GMT"} if where == "header" else {})
    feed = Feed("forecast-solar", ROOF, web.url, 5, tmp_path)
    feed.refresh(FIRST, LAST, time.time())
    assert feed.standing.not_before == pytest.approx(then.timestamp(), abs=30)


def test_a_scenario_plans_on_a_feed(web, tmp_path):
    web.reply = lambda *_: CHARTS
    path = Path(tmp_path / "site.toml")
    path.write_text(f"""format = 1
tz = "Europe/Berlin"
objectives = [{{ type = "Cost" }}]
plan = {{ start = "2026-03-02 00:00", end = "2026-03-02 00:30" }}
components.home = {{ type = "Parallel", voltage = "48 V" }}
components.lamp = {{ type = "Load", bus = "home", power = "4 kW" }}
[components.mains]
type = "GridTie"
bus = "home"
buy = {{ feed = "energy-charts", zone = "NL", url = "{web.url}", scale = 2, offset = "10 ct/kWh" }}
""")
    plan = ox.read_scenario(path).plan()
    assert plan.cost == pytest.approx(0.26 + 0.092) and plan.summary().sources == {"mains.buy": ("energy-charts",)}
    ox.read_scenario(path)
    assert [query["end"] for _, query, _ in web.asked] == ["2026-03-01T23:30Z"]


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("nordpool", {}, "Did you mean 'nord-pool'"),
        ("nord-pool", {}, "needs area"),
        ("awattar", {"zone": "AT"}, "no option 'zone'"),
        ("entsoe", {"zone": "10Y"}, "OXIMAL_ENTSOE_TOKEN"),
        ("awattar", {"start": "2026-03-02"}, "with a zone"),
        ("forecast-solar", ROOF | {"azimuth": -45}, "0 to 360"),
    ],
)
def test_bad_options_are_refused_before_any_request(web, monkeypatch, name, options, cause):
    monkeypatch.delenv("OXIMAL_ENTSOE_TOKEN", raising=False)
    with pytest.raises(ox.OximalError, match=cause):
        read(web, name, **options)
    assert not web.asked


def test_a_span_may_end_at_another_offset(web, monkeypatch):
    monkeypatch.setenv("OXIMAL_ENTSOE_TOKEN", "a-token-for-entsoe")
    options, _, reply = PRICES["entsoe"]
    web.reply = lambda *_: reply
    prices = read(web, "entsoe", start="2026-03-02T00:00+01:00", end="2026-03-03T01:00+02:00", **options)
    assert prices.start == FIRST
