"""A scenario for the service, a home that talks only MQTT, and the service as a process of its own."""

import contextlib
import http.client
import json
import os
import re
import subprocess
import sys
import time
from datetime import datetime
from types import SimpleNamespace

import paho.mqtt.client as mqtt
import pandas as pd
import pytest
from loopback import until

from oximal.live import running

TOKEN = "the-token-of-these-tests"
START = pd.Timestamp("2025-10-26", tz="Europe/Berlin").timestamp()  # a day of 25 hours
SITE = """format = 1
tz = "Europe/Berlin"
objectives = [{ type = "Cost" }]
constraints = [{ type = "Final", quantity = "battery.soc", min = "50%" }]
planner = { horizon = "24h", step = "15min" }
[components]
home = { type = "Parallel", voltage = "380 V" }
house = { type = "Load", bus = "home", power = LOAD }
roof = { type = "PV", bus = "home", available = SUN }
utility = { type = "GridTie", bus = "home", buy = BUY, sell = "5 ct/kWh", import_max = "6 kW" }
[components.battery]
type = "Storage"
bus = "home"
capacity = "10 kWh"
soc_min = "10%"
soc_max = "95%"
power_max = "4 kW"
efficiency = "95%"
"""
PARTS = {
    "LOAD": '{ unit = "W", daily = { "06:30" = 900, "09:00" = 500, "17:00" = 1800, "23:00" = 300 } }',
    "SUN": '{ unit = "kW", daily = { "09:00" = 1, "11:00" = 2, "15:00" = 0.5, "17:00" = 0 } }',
    "BUY": '{ unit = "ct/kWh", daily = { "00:00" = 50, "04:00" = 12, "06:00" = 30, "17:00" = 45 } }',
}
MQTT = """
[live.mqtt]
host = "127.0.0.1"
port = PORT
discovery = true
read."battery.soc" = { topic = "home/battery", path = "state.percent", unit = "%" }
read."battery.power" = { topic = "home/battery", path = "state.charging", unit = "kW", sign = -1 }
read."house.power" = [{ topic = "home/phase1", unit = "W" }, { topic = "home/phase2", unit = "W" }]
read."roof.available" = { topic = "home/sun", unit = "W" }
write."battery.power" = { topic = "home/battery/set", unit = "kW", sign = -1 }
"""


def scenario(folder, live="", broker=None, **parts):
    text = SITE
    for name, value in (PARTS | parts).items():
        text = text.replace(name, value)
    text += f"[live]\n{live}\n" + (MQTT.replace("PORT", str(broker.port)) if broker else "")
    (folder / "site.toml").write_text(text, encoding="utf-8")
    return folder / "site.toml"


@pytest.fixture
def start(tmp_path):
    """Starts a service without its threads, on a clock that the test moves. Starting another stops the first."""
    stack, clock = contextlib.ExitStack(), SimpleNamespace(time=START, speed=1.0)
    clock.now = lambda: clock.time

    def start(path=None, **options):
        stack.close()
        return stack.enter_context(running.opened(path or scenario(tmp_path, **options), tmp_path / "state", clock))

    with stack:
        yield start


class Home:
    """A battery that obeys its last command until that expires or is taken back, and otherwise rests."""

    def __init__(self, broker, now, soc=0.5, **login):
        self.now, self.soc, self.watts, self.load, self.sun = now, soc, 0.0, 1000.0, 0.0
        self.command, self.commands, self.seen, self.shown_soc = None, [], {}, None
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
        self.client.on_connect = lambda client, *_: client.subscribe("#")
        self.client.on_subscribe = lambda *_: self.seen.update(subscribed=True)
        self.client.on_message = self._received
        self.client.reconnect_delay_set(1, 1)
        if login:
            self.client.tls_set(login["ca"])
            self.client.username_pw_set(*login["user"])
        self.client.connect("127.0.0.1", broker.port)
        self.client.socket().setsockopt(6, 1, 1)  # TCP_NODELAY
        self.client.loop_start()
        until(lambda: self.seen.get("subscribed"))

    def _received(self, _, __, message):
        if message.topic == "home/battery/set":
            command = json.loads(message.payload)
            until = command["value"] is not None and datetime.fromisoformat(command["valid_until"]).timestamp()
            self.command = (-1000 * command["value"], until) if until else None
            self.commands.append((self.now(), self.command, message.retain))
        self.seen[message.topic] = message.payload.decode(errors="replace")

    def report(self):
        state = {"percent": 100 * (self.shown_soc or self.soc), "charging": -self.watts / 1000}
        payloads = {"battery": json.dumps({"state": state}), "phase1": 0.25 * self.load, "phase2": 0.75 * self.load}
        for topic, payload in (payloads | {"sun": self.sun}).items():
            self.client.publish(f"home/{topic}", payload)

    def live(self, first, seconds):
        """It has no protection of its own, so that a limit that the service passes shows."""
        watts, expiry = self.command or (0.0, first)
        self.watts = watts * min(max(expiry - first, 0), seconds) / seconds
        self.soc -= (self.watts / 0.95 if self.watts > 0 else self.watts * 0.95) * seconds / 36e6

    def close(self):
        self.client.disconnect()
        self.client.loop_stop()


def step(service, home, seconds=60.0, reporting=True):
    """One turn of what the service's threads do, with the home's messages going through the broker."""
    now = service.clock.now()
    if reporting:
        home.report()
        until(lambda: (own := service.readings.latest.get("roof.available")) and own.time == now)
    service.replan()
    service.correct()
    service.keep_house()
    if reporting:
        until(
            lambda: (
                json.loads(home.seen.get("oximal/setpoints", "{}")).get("time") == service.site.stamp(now).isoformat()
            )
        )
        until(lambda: sum(command is not None for _, command, _ in home.commands) >= service.counts["writes"])
    home.live(now, seconds)
    service.clock.time += seconds


def connected(service, home):
    """Waits until readings arrive, and under control until the device's own connection stands."""

    def arrived():
        home.report()
        time.sleep(0.02)
        service.replan()
        service.correct()
        return service.decision.planned and not service.links[0].fault()

    until(arrived)


class Process:
    """`oximal serve` on a free port."""

    def __init__(self, folder, *arguments, command=(sys.executable, "-m", "oximal"), **environment):
        self.log = folder / f"log-{time.monotonic_ns()}"
        with open(self.log, "w") as log:
            self.process = subprocess.Popen(
                [*map(str, command), "serve", *map(str, arguments), "--port", "0"],
                cwd=folder,
                stdout=log,
                stderr=log,
                env=os.environ | {"OXIMAL_TOKEN": TOKEN} | environment,
            )
        found = until(
            lambda: re.search(r"127.0.0.1:(\d+)", self.log.read_text()) or self.process.poll() is not None, 60
        )
        assert found is not True, self.log.read_text()
        self.port = int(found[1])

    def ask(self, path, body=None, token=TOKEN, method=None, **headers):
        headers = {name.replace("_", "-"): value for name, value in headers.items()}
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port, 60)) as connection:
            body = json.dumps(body) if isinstance(body, dict | list) else body
            headers |= {"Authorization": f"Bearer {token}"} if token else {}
            connection.request(method or ("GET" if body is None else "POST"), path, body, headers)
            reply = connection.getresponse()
            text = reply.read().decode()
        parsed = json.loads(text) if "json" in reply.getheader("content-type", "") else None
        return SimpleNamespace(status=reply.status, text=text, json=parsed, headers=reply.headers)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
