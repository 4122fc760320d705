"""The service's decisions, on a clock that the test moves."""

import json
import shutil
import sqlite3
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
from installed import ROOT, blocks
from live_site import START, scenario
from loopback import until

import oximal as ox
from oximal.live import store
from oximal.live.health import checks
from oximal.live.site import Site
from oximal.live.web.bodies import forecast

SAMPLE = Path(__file__).parents[1] / "samples" / "state-v1.sqlite"


def turn(service, seconds=0, **readings):
    service.clock.time += seconds
    service.measure({"battery.soc": 0.5, **readings})
    service.refresh()
    service.replan()
    service.correct()
    return service.valid()


def test_set_points_expire_and_a_restart_keeps_plan_mode_and_forecasts(start):
    service = start()
    service.correct()
    assert (service.valid().status, service.valid().setpoints) == ("no_reading", {"battery.power": 0})
    steps = {"times": ["2025-10-26T00:00+02:00", "2025-10-26T01:00+02:00"], "values": [0.01 / ox.kWh]}
    service.post_forecasts({"utility.buy": forecast(service, "utility.buy", steps)})
    service.switch("control")
    assert turn(service).setpoints["battery.power"] == pytest.approx(-4000, abs=1)
    service.clock.time += 60
    assert service.valid() is None
    again = start()
    again.correct()
    assert (again.mode, again.valid().source) == ("control", "last_plan")
    assert turn(again).setpoints["battery.power"] == pytest.approx(-4000, abs=1)
    assert start(live='mode = "control"').mode == "control" and start(live='mode = "advise"').mode == "advise"


def test_it_replans_on_its_period_and_on_a_trigger(start):
    service = start()
    turn(service)
    for seconds, soc in (60, 0.499), (10, 0.8), (1, 0.801), (800, 0.78), (29, 0.779):
        turn(service, seconds, **{"battery.soc": soc})
    found = [(time - START, reason) for time, reason, *_ in service.store.replans(9)]
    assert found == [(0, "start"), (71, "battery.soc deviates"), (900, "period")]


def test_a_feed_in_trouble(start, web):
    hours = [int(START) + 3600 * k for k in range(-24, 24)]
    good = json.dumps({"unix_seconds": hours, "price": [100 + 300 * (k % 24 > 16) for k in range(48)]})
    buy = f'{{ feed = "energy-charts", zone = "DE-LU", url = "{web.url}", timeout = "0.3 s", offset = "10 ct/kWh" }}'
    web.reply = lambda *_: (500, "<b>down</b>", {})
    service = start(BUY=buy)
    decision = turn(service)
    assert (decision.status, decision.source) == ("bad_input", "rule") and "answered 500" in decision.message
    web.reply = lambda *_: good
    assert turn(service, 61).source == "new_plan"
    assert service.plan["utility.buy"](service.plan.start) == pytest.approx(0.2 / ox.kWh)
    for reply in (429, "", {"Retry-After": "60"}), (500, "", {}), "garbage", "", None:
        web.reply, before = lambda *_, reply=reply: reply, len(web.asked)
        assert turn(service, 6 * 3600).status == "ok" and len(web.asked) == before + 1
        assert [check.kind for check in checks(service) if not check.ok] == ["feed"]
    service = start(BUY=buy)  # by now the prices have run out, and their last day stands in
    assert turn(service).status == "ok" and service.plan["utility.buy"].max() == pytest.approx(0.5 / ox.kWh)
    web.reply = lambda *_: good
    turn(service, 3600)
    assert all(check.ok for check in checks(service))


def test_a_hung_or_killed_solver_stops_no_set_points(start):
    service = start(live='deadline = "3 s"')
    turn(service)
    hung = psutil.Process(service.solver.process.pid)
    hung.suspend()
    waiting = threading.Thread(target=service.replan, args=["request"])
    waiting.start()
    service.clock.time += 30
    service.correct()
    assert waiting.is_alive() and service.valid().time == START + 30
    waiting.join()
    assert (service.valid().status, service.valid().source) == ("late", "last_plan") and not hung.is_running()
    assert turn(service, 61).status == "ok"
    service.solver.process.kill()
    until(lambda: service.solver.process.poll() is not None)
    assert turn(service, 900).source == "new_plan"


def test_load_is_forecast_from_its_own_history_by_the_wall_clock(start):
    service = start()
    past = pd.date_range("2025-10-20", "2025-10-26", freq="15min", tz="Europe/Berlin", inclusive="left")
    service.store.add_past("house.power", {int(t.timestamp()): 100.0 * t.hour + t.day for t in past if t.hour != 5})
    turn(service)
    load = service.plan["house.power"]
    assert [load(f"2025-10-26 {hour}:10") for hour in (5, 12)] == pytest.approx([300, 1222.5])


def test_a_changed_file_is_read_again_and_a_broken_one_changes_nothing(start, tmp_path):
    prices = tmp_path / "prices.csv"
    prices.write_text("time,ct/kWh\n2025-10-26,20\n2025-10-27,20\n")
    service = start(BUY='{ file = "prices.csv" }')
    turn(service)
    for text in ("time,ct/kWh\n2025-10-26,35\n2025-10-27,35\n", "half writ"):
        prices.write_text(text)
        turn(service, 1)
        assert service.plan["utility.buy"].min() == pytest.approx(0.35 / ox.kWh)
    assert [check.name for check in checks(service) if not check.ok] == ["utility.buy"]


def test_many_devices_and_a_bill(start, tmp_path):
    path = scenario(tmp_path, 'mode = "control"')
    devices = """
car = { type = "Vehicle", bus = "home", capacity = "40 kWh", charge_max = "3 kW", soc = "60%", departure_soc = "70%", plugged = { daily = { "08:00" = 0, "18:00" = 1 } } }
dryer = { type = "Appliance", bus = "home", stages = [["1h", "2 kW"]], start = "2025-10-26 03:00", end = "2025-10-26 07:00", repeat = "1 day" }
[components.battery]"""  # noqa: E501
    bill = '"6 kW", demand_charge = "1 /kW", demand_interval = "15min", billing_period = "month"'
    text = path.read_text().replace("\n[components.battery]", devices).replace('"6 kW"', bill)
    path.write_text(text.replace('step = "15min"', 'step = "1h"'))
    service, soc, done = start(path), 0.5, {"car.power": 0.0, "dryer.on": 0.0}
    for _ in range(9 * 12):
        setpoints = turn(service, **{"battery.soc": soc}).setpoints
        service.keep_house()
        soc -= setpoints["battery.power"] / 0.95 ** np.sign(setpoints["battery.power"]) / 12e4
        done = {name: total + setpoints[name] / 12 for name, total in done.items()}
        service.clock.time += 300
    assert done["dryer.on"] == pytest.approx(1) and done["car.power"] <= -3999
    assert set(service.counts) == {"readings", "replans ok"}


def test_home_assistants_states_and_history(start, web, monkeypatch):
    states = {"sensor.soc": ("43", "%"), "sensor.load": ("1.5", "kW")}

    def reply(path, query):
        if "history" in path:
            return json.dumps(
                [
                    [
                        {"state": v, "last_changed": f"2025-10-25T{t}:00+02:00"}
                        for t, v in (("00:00", "0.7"), ("12:00", "unavailable"))
                    ]
                ]
            )
        state, unit = states[path.rpartition("/")[2]]
        return json.dumps({"state": state, "attributes": {"unit_of_measurement": unit}})

    monkeypatch.setenv("OXIMAL_HOME_ASSISTANT_TOKEN", "a-long-lived-token")
    reads = '"battery.soc" = { entity = "sensor.soc" }, "house.power" = { entity = "sensor.load" }'
    web.reply, service = reply, start(live=f'home_assistant = {{ url = "{web.url}", read = {{ {reads} }} }}')
    service.links[0].poll()
    service.replan()
    assert service.valid().measured == {"battery.soc": pytest.approx(0.43), "house.power": 1500}
    assert [service.plan["house.power"](f"2025-10-26 {hour}:10") for hour in (10, 13)] == pytest.approx([700, 500])
    assert web.asked[0][2]["Authorization"] == "Bearer a-long-lived-token"
    for states["sensor.soc"], cause in (("unavailable", "%"), "has no number"), (("43", "V"), "its unit is 'V'"):
        service.links[0].poll()
        service.correct()
        assert cause in service.valid().message


def test_a_full_disk_refuses_readings_but_stops_no_set_points(start):
    service = start()
    turn(service)
    service.store._db.execute("PRAGMA query_only = ON")
    with pytest.raises(store.StoreError):
        service.measure({"battery.soc": 0.9})
    service.clock.time += 30
    service.correct()
    assert service.valid().measured == {"battery.soc": 0.5} and "state" in service.faults


def test_the_state_is_bounded_versioned_and_not_shared(tmp_path, monkeypatch):
    shutil.copy(SAMPLE, tmp_path / "state")
    own = store.Store(tmp_path / "state")
    assert own.latest()["battery.soc"] == (START + 60, 0.43) and own.means(0)["measured", "battery.soc"] == {START: 0.5}
    with pytest.raises(ox.DataError, match="Another service"):
        store.Store(tmp_path / "state")
    monkeypatch.setattr(store, "MOST_SAMPLES", 2)
    own.prune(START)
    assert len(own.samples(0, 99)) == 2
    own.prune(START + 401 * 86400)
    assert not own.samples(0, 99) and not own.means(0)
    own.close()
    sqlite3.connect(tmp_path / "state").execute("PRAGMA user_version = 2").connection.close()
    (tmp_path / "other").write_text("not a database, but somebody's notes")
    for name, cause in ("state", "Upgrade Oximal"), ("other", "Move it away"):
        with pytest.raises(ox.DataError, match=cause):
            store.Store(tmp_path / name)


def test_the_sample_state_resumes(start, tmp_path):
    (tmp_path / "state").mkdir()
    shutil.copy(SAMPLE, tmp_path / "state" / "state.sqlite")
    service = start()
    service.clock.time += 90
    service.correct()
    assert (service.mode, service.valid().source) == ("control", "last_plan")


@pytest.mark.parametrize(
    ("live", "cause"),
    [
        ('valid_for = "5 s"', "twice"),
        ('mode = "auto"', "'advise', 'control'"),
        ('needs = ["batery.soc"]', "Did you mean 'battery.soc'"),
        ('mqtt = { host = "h", password = "x" }', "OXIMAL_MQTT_PASSWORD"),
        ('mqtt = { host = "h", read = { "house.power" = { topic = "a" } } }', "lacks 'unit'"),
        ('mqtt = { host = "h", read = { "house.power" = { topic = "a/#", unit = "W" } } }', "one whole topic"),
        ('mqtt = { host = "h", read = { "house.power" = { topic = "a", unit = "kWh" } } }', "a power"),
        ('mqtt = { host = "h", write = { "house.power" = { topic = "a" } } }', "not a set-point"),
        ('mqtt = { host = "h", write = { "roof.power" = { topic = "a", payload = "$value" } } }', "needs a release"),
        ('home_assistant = { url = "file:///etc" }', "plain address"),
    ],
)
def test_mistakes_in_the_live_table(start, tmp_path, live, cause):
    with pytest.raises(ox.DataError, match=cause):
        start(live=live)
    assert not (tmp_path / "state").exists()


def test_the_manuals_recipes_and_unit_are_sound(tmp_path, monkeypatch):
    monkeypatch.setenv("OXIMAL_HOME_ASSISTANT_TOKEN", "a-long-lived-token")
    page = ROOT / "docs" / "live.md"
    assert blocks(page, "ini") == [(ROOT / "oximal" / "live" / "oximal.service").read_text()]
    recipes = [text for text in blocks(page, "text") if text.startswith("[")]
    for recipe in recipes:
        text = (ROOT / "oximal" / "cli" / "starter.toml").read_text(encoding="utf-8")
        for table in recipe.split("\n\n"):
            title = table.partition("\n")[0]
            text = text.replace(title, table) if title in text else text + table
        (tmp_path / "site.toml").write_text(text, encoding="utf-8")
        site = Site.read(tmp_path / "site.toml", tmp_path, START)  # which contacts nothing
        assert site.feeds or site.live.mqtt.write
    assert len(recipes) == 3


def test_two_arrays_may_add_their_feeds_and_a_planner_need_not_name_a_horizon(tmp_path):
    def array(azimuth, more=""):
        place = f'latitude = 52, longitude = 4, rating = "3 kW", tilt = "30°", azimuth = {azimuth}'
        return f'{{ feed = "forecast-solar", url = "http://127.0.0.1:9", {place}{more} }}'

    path = scenario(tmp_path, SUN=array(90, f", offset = {array(270)}"))
    path.write_text(path.read_text(encoding="utf-8").replace('horizon = "24h", ', ""), encoding="utf-8")
    site = Site.read(path, tmp_path, START)
    assert len(site.feeds) == 2 and site.planner().every == 900


def test_a_feed_that_would_never_be_refreshed_is_refused(tmp_path):
    path, feed = scenario(tmp_path), '{ feed = "awattar", url = "http://127.0.0.1:9" }'
    others = f'step = "15min", scenarios = [{{ weight = 1, forecast = {{ "utility.buy" = {feed} }} }}]'
    path.write_text(path.read_text().replace('step = "15min"', others))
    with pytest.raises(ox.DataError, match="only in a component"):
        Site.read(path, tmp_path, START)
