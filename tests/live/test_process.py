"""`oximal serve` as a process: its API, its page, and its ends."""

import contextlib
import html
import http.client
import json
import random
import re
import signal
import socket
import threading
import time
from datetime import datetime

import psutil
import pytest
from browser import dumped
from live_site import TOKEN, Home, Process, scenario
from loopback import until

NAME = "<script>alert(1)</script>"
GUARDED = [
    *(("GET", f"/api/v1/{name}") for name in ("setpoints", "plan", "history", "health", "nothing")),
    *(("POST", f"/api/v1/{name}") for name in ("measurements", "forecasts", "replan", "mode")),
    *(("GET", path) for path in ("/", "/metrics", "/openapi.json", "/healthz/../metrics")),
    ("POST", "/mode"),
]


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    path = scenario(folder, 'stale_after = "1h"\nevery = "1000 days"')
    path.write_text(
        path.read_text().replace("roof = ", f'"{NAME}" = ').replace("format = 1", 'format = 1\ncurrency = "<i>"')
    )
    with Process(folder, path) as own:
        assert own.ask("/api/v1/measurements", {"battery.soc": 0.43}).status == 200
        assert own.ask("/api/v1/replan", "").json["source"] == "new_plan"
        yield own


def cookie(server):
    reply = server.ask("/login", f"token={TOKEN}", None)
    assert reply.status == 303 and re.search("(?i)httponly.*samesite=strict", reply.headers["set-cookie"])
    return reply.headers["set-cookie"].partition(";")[0]


def test_every_route_but_two_needs_the_token(server):
    schema = server.ask("/openapi.json").json["paths"]
    assert {(method.upper(), path) for path in schema for method in schema[path]} - {("GET", "/healthz")} <= set(
        GUARDED
    )
    forged = f"oximal{server.port}=9999999999." + "0" * 64
    for method, path in GUARDED:
        for token, headers in (None, {}), (TOKEN + "x", {}), ("ü", {"Cookie": forged}):
            assert server.ask(path, None, token, method, **headers).status == 401, path
    assert server.ask("/healthz", token=None).text == "ok" and server.ask("/login", "token=x", None).status == 401
    assert server.ask("/metrics", token=None, Cookie=cookie(server)).status == 200


def test_no_other_site_can_change_anything(server):
    own, signed = f"http://127.0.0.1:{server.port}", cookie(server)
    for headers in (
        {},
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Origin": own, "Sec_Fetch_Site": "same-site"},
    ):
        assert server.ask("/mode", "mode=control", None, Cookie=signed, **headers).status == 403
    assert server.ask("/api/v1/setpoints").json["mode"] == "advise"
    assert server.ask("/mode", "mode=control", None, Cookie=signed, Origin=own).status == 303
    assert server.ask("/api/v1/setpoints").json["mode"] == "control"
    assert server.ask("/api/v1/mode", {"mode": "advise"}).json == {"mode": "advise"}


def test_bad_bodies_change_nothing(server):
    def state():
        plan = server.ask("/api/v1/replan", "") and server.ask("/api/v1/plan").json
        return server.ask("/api/v1/history").json["measured"], min(plan["values"]["utility.buy"])

    now, before = datetime.now().astimezone(), state()
    times = [now.isoformat(), now.replace(year=now.year + 4).isoformat()]
    good = {"times": times, "values": [0]}
    bodies = {
        "measurements": [
            *("", "{", "[1]", "{}", '{"battery.soc": NaN}', "[" * 99_999, b"\xff", '{"\\ud800": 1}', " " * 2**21),
            *({"house.power": 5, "battery.soc": value} for value in (43, -1, "0.4", None, True, [0.4], 10**400)),
            *({"battery.soc": 0.9, name: 1e12} for name in ("house.power", "nothing", NAME)),
        ],
        "forecasts": [
            {"utility.buy": good, "nothing": good},
            {"utility.buy": good, f"{NAME}.available": good | {"values": [-5000]}},
            *(
                {"utility.buy": good | change}
                for change in ({"times": times[::-1]}, {"times": ["2026-01-01", "2026-01-02"]})
            ),
            *({"utility.buy": good | {"values": values}} for values in ([], [0, 0, 0], [None], [0.30], 5)),
            {"utility.buy": [1]},
        ],
        "mode": [{"mode": "on"}, {"mode": ["control"]}],
    }
    for route, listed in bodies.items():
        for body in listed:
            with contextlib.suppress(ConnectionError):  # it may hang up on a body that is too long
                reply = server.ask(f"/api/v1/{route}", body)
                assert reply.status in (413, 422) and reply.json["detail"], str(body)[:99]
    assert server.ask("/api/v1/history?hours=-1").status == 422 and state() == before


def test_set_points_plan_history_and_metrics(server):
    answer = server.ask("/api/v1/setpoints").json
    assert set(answer) == set(server.ask("/openapi.json").json["components"]["schemas"]["Setpoints"]["properties"])
    assert 0 < datetime.fromisoformat(answer["valid_until"]).timestamp() - time.time() <= 60
    plan = server.ask("/api/v1/plan").json
    assert plan["values"]["battery.soc"][0] == pytest.approx(0.43, abs=0.005) and plan["schedule"][0]["reason"]
    assert server.ask("/api/v1/history").json["measured"][0]["value"] == 0.43
    # Between readings the charge moves on by what was commanded.
    charge = re.search(r'oximal_measured{name="battery.soc"} (\S+)', server.ask("/metrics").text)
    assert float(charge[1]) == pytest.approx(0.43, abs=0.005)
    assert TOKEN not in server.log.read_text() + server.ask("/").text


def test_the_page_in_chromium(server, tmp_path):
    page = server.ask("/")
    assert "default-src 'none'" in page.headers["content-security-policy"] and not re.search(
        "<script|https?:", page.text
    )
    (tmp_path / "page.html").write_text(re.sub("<meta http-equiv=.refresh.*", "", page.text), encoding="utf-8")
    (tmp_path / "probe.html").write_text(
        """<pre id="found"></pre><iframe src="page.html" width="1100"></iframe><iframe src="page.html" width="360"></iframe>
        <script>onload = () => found.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(frame => {
          const page = frame.contentDocument, root = page.documentElement;
          const drawn = [...page.querySelectorAll("path.planned")].map(path => path.getBoundingClientRect().width);
          return [page.body.innerText, page.scripts.length, root.scrollWidth - root.clientWidth, Math.min(...drawn)];
        }))</script>"""  # noqa: E501
    )
    found = re.search(r'<pre id="found">(.+?)</pre>', dumped((tmp_path / "probe.html").as_uri(), tmp_path))
    for text, scripts, overflow, narrowest in json.loads(html.unescape(found[1])):
        assert scripts == overflow == 0 and narrowest > 150
        assert all(words in text for words in (NAME, "43%", "Schedule", "Saved today", "Health"))
    assert 'type="password"' in dumped(f"http://127.0.0.1:{server.port}/", tmp_path)


def test_strangers_are_slowed_down_and_the_owner_is_not(tmp_path):
    with Process(tmp_path, "--demo", OXIMAL_TOKEN="") as demo:
        made = tmp_path / "scenario.state" / "token"
        token = made.read_text()
        assert made.stat().st_mode & 0o777 == 0o600 and token not in demo.log.read_text()
        assert {demo.ask("/metrics", token="guess").status for _ in range(400)} == {401, 429}
        until(lambda: demo.ask("/api/v1/setpoints", token=token).json.get("source") == "new_plan", 60)


def test_exit_and_sigkill_release_the_device_and_lose_no_reading(tmp_path, broker):
    path = scenario(tmp_path, 'mode = "control"\ncorrect_every = "0.1 s"\nvalid_for = "2 s"', broker)
    acknowledged, chance = [], random.Random(0)
    with (
        contextlib.closing(Home(broker, time.time)) as home,
        socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd,
    ):
        systemd.bind(name := f"\0oximal-test-{broker.port}")
        for ending in (signal.SIGKILL, signal.SIGKILL, signal.SIGKILL, signal.SIGTERM):
            with Process(tmp_path, path, NOTIFY_SOCKET="@" + name[1:]) as served:
                kept = [row["value"] for row in served.ask("/api/v1/history").json["measured"]]
                assert set(acknowledged) <= set(kept)
                until(lambda: home.report() or time.sleep(0.05) or home.command, 60)
                children = psutil.Process(served.process.pid).children()
                threading.Timer(chance.uniform(0.05, 0.6), served.process.send_signal, [ending]).start()
                with contextlib.suppress(OSError, http.client.HTTPException):
                    while True:
                        value = 2000.0 + len(acknowledged)
                        acknowledged += [value] * (
                            served.ask("/api/v1/measurements", {"utility.power": value}).status == 200
                        )
                assert served.process.wait(30) == (0 if ending == signal.SIGTERM else -9)
                until(lambda: home.command is None and home.seen["oximal/availability"] == "offline")
                until(lambda own=children: not any(c.is_running() and c.status() != "zombie" for c in own))
        assert len(acknowledged) > 3 and "Traceback" not in served.log.read_text()
        assert {systemd.recv(99) for _ in range(3)} == {b"READY=1", b"WATCHDOG=1"}


def test_a_service_that_stands_still_serves_nothing_expired(tmp_path):
    with Process(tmp_path, scenario(tmp_path, 'correct_every = "0.2 s"\nvalid_for = "0.5 s"')) as served:
        until(lambda: served.ask("/healthz").status == 200)
        served.process.send_signal(signal.SIGSTOP)
        time.sleep(0.7)
        woken = time.time()
        served.process.send_signal(signal.SIGCONT)
        reply = served.ask("/api/v1/setpoints")
        assert reply.status == 503 or datetime.fromisoformat(reply.json["valid_until"]).timestamp() > woken
