"""The service against a real broker and a home that talks only MQTT."""

import contextlib
import json
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from live_site import START, Home, connected, scenario, step
from loopback import until

import oximal as ox
from oximal.live.health import checks

CONTROL = 'mode = "control"\ncorrect_every = "1 min"\nvalid_for = "2 min"\nstale_after = "3 min"'


@pytest.fixture
def site(start, broker):
    with contextlib.ExitStack() as stack:

        def site(live=CONTROL, soc=0.5):
            service = start(live=live, broker=broker)
            home = stack.enter_context(contextlib.closing(Home(broker, service.clock.now, soc)))
            connected(service, home)
            return service, home

        yield site


def test_a_day_across_a_clock_change_costs_what_a_simulation_does(site):
    service, home = site(CONTROL + "\nhistory = []")  # so that both have the same forecasts
    data = ox.synthetic_home(pd.Timestamp(START, unit="s", tz="Europe/Berlin"), "25h", "5min", clouds=0.6)
    data["pv_w"] *= 0.5
    run = ox.simulate(service.site.planner(), actual={"house.power": data.load_w, "roof.available": data.pv_w})
    rule = ox.simulate(
        ox.SelfConsumption(service.site.scenario.grid), actual={"house.power": data.load_w, "roof.available": data.pv_w}
    )
    cost, charges = 0.0, []
    for minute in range(25 * 60):
        home.load, home.sun = data.load_w.iloc[minute // 5], data.pv_w.iloc[minute // 5]
        step(service, home)
        bought = home.load - home.sun - home.watts
        cost += 60 * bought * run["utility.buy" if bought > 0 else "utility.sell"](60.0 * minute)
        charges.append(home.soc)
    turnover = run.costs["utility.purchases"] - run.costs["utility.sales"]
    assert abs(cost - run.cost) < 0.02 * turnover and home.soc == pytest.approx(run["battery.soc"](run.end), abs=0.01)
    assert min(charges) >= 0.1 and 0.94 < max(charges) <= 0.95 + 1e-6
    assert not any(retained for *_, retained in home.commands) and service.counts["replans ok"] >= 100
    service.correct()
    service.keep_house()
    worth = (
        (home.soc - rule["battery.soc"](rule.end))
        * 10
        * (run["utility.buy"].to_series("1h").mean() * ox.kWh + 0.05)
        / 2
    )
    assert service.store.saving() == (START, pytest.approx(rule.cost - cost + worth, abs=0.05 * turnover))


def test_it_only_advises_until_it_is_switched_and_a_retained_command_switches_nothing(site, broker):
    with contextlib.closing(Home(broker, float)) as earlier:
        earlier.client.publish("oximal/mode/set", "control", qos=1, retain=True).wait_for_publish()
    service, home = site(CONTROL.replace('"control"', '"advise"'))
    step(service, home)
    assert not home.commands and json.loads(home.seen["oximal/setpoints"])["mode"] == "advise"
    config = json.loads(home.seen["homeassistant/sensor/oximal/battery_power/config"])
    until(lambda: home.seen.get(config["state_topic"]) == str(round(service.decision.setpoints["battery.power"], 3)))
    home.client.publish("oximal/mode/set", "control")
    until(lambda: service.correct() or home.command)
    home.client.publish("oximal/mode/set", "advise")
    until(lambda: home.command is None)


def test_a_stuck_charge_passes_no_limit_and_control_comes_back(site):
    service, home = site(soc=0.2)
    home.shown_soc, home.load = 0.2, 3000.0
    for _ in range(40):
        step(service, home)
    assert 0.1 < home.soc < 0.17 and "stuck at 20%" in service.decision.message and home.command is None
    home.shown_soc, home.watts = None, 0.0
    connected(service, home)
    until(lambda: service.correct() or home.command)
    home.shown_soc = home.soc = 0.115  # so near its floor that the limit comes before the sensor is found out
    dear = pd.Series(2 / ox.kWh, [service.site.stamp(service.clock.time + seconds) for seconds in (0, 300)])
    service.post_forecasts({"utility.buy": ox.Profile.steps(dear)})
    for _ in range(10):
        step(service, home)
    assert 0.1 <= home.soc < 0.105


@pytest.mark.parametrize("payload", ["", "unavailable", '{"state": {"percent": 6553.5, "charging": 0}}', b"\xff\xfe"])
def test_an_absurd_or_stale_reading_releases_the_device(site, payload):
    service, home = site()
    step(service, home)
    home.client.publish("home/battery", payload)
    until(lambda: service.correct() or home.command is None)
    assert (service.decision.status, service.decision.setpoints) == ("no_reading", {"battery.power": 0})
    connected(service, home)
    for _ in range(5):
        step(service, home, reporting=False)
    until(lambda: home.command is None)
    assert "older than 3 min" in service.decision.message


def test_a_broker_that_stops_and_comes_back(site, broker):
    service, home = site(soc=0.13)
    home.load = 3000.0
    step(service, home)
    broker.stop()
    until(service.links[0].fault)
    for _ in range(30):
        step(service, home, reporting=False)
    assert home.soc >= 0.1 and home.watts == 0 and not checks(service)[0].ok
    broker.start()
    home.commands.clear()
    connected(service, home)
    until(lambda: service.correct() or any(command for _, command, _ in home.commands))
    assert all(command is None or command[1] > time for time, command, _ in home.commands)


def test_writes_are_rationed_and_a_device_that_does_not_follow_is_noticed(site):
    service, home = site('mode = "control"')
    home.live = lambda *_: None
    for k in range(130):
        home.load = 1000.0 + 500 * (k % 2) * (k < 60)
        step(service, home, 1.0)
    times = np.array([time for time, command, _ in home.commands if command]) - START
    assert np.diff(times).min() >= 5 and np.diff(times).max() == 30  # it is said again at half its lifetime
    assert "battery.power does not follow: it is 0 W, not 1 kW." in [check.remark for check in checks(service)]


def test_tls_and_a_password(start, broker, tmp_path, monkeypatch):
    if not (shutil.which("openssl") and shutil.which("mosquitto_passwd")):
        pytest.skip("there is no openssl or no mosquitto_passwd")
    certificate = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out ca -subj /CN=test"
    )
    for command in (
        f"{certificate} -addext subjectAltName=IP:127.0.0.1",
        "mosquitto_passwd -b -c users owner open-sesame",
    ):
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    broker.stop()
    broker.settings = f"certfile {tmp_path}/ca\nkeyfile {tmp_path}/key\npassword_file {tmp_path}/users"
    broker.start()

    def started(keys, password):
        monkeypatch.setenv("OXIMAL_MQTT_PASSWORD", password)
        path = scenario(tmp_path, broker=broker)
        path.write_text(path.read_text() + f'username = "owner"\n{keys}')
        return start(path)

    for keys, password, cause in (
        ("tls = true", "open-sesame", "not trusted"),
        ('ca_file = "ca"', "a-wrong-one", "refused"),
    ):
        link = started(keys, password).links[0]
        until(lambda link=link, cause=cause: cause in link.fault())
    service = started('ca_file = "ca"', "open-sesame")
    with contextlib.closing(Home(broker, float, ca=tmp_path / "ca", user=("owner", "open-sesame"))) as home:
        connected(service, home)
    assert service.decision.measured["house.power"] == 1000
