"""The real Home Assistant, in a network namespace that has only loopback."""

import contextlib
import json
import os
import subprocess
import sys
import time
import urllib.error
import urllib.request

import pytest
from live_site import Home, Process, scenario
from loopback import free_port, until

pytestmark = pytest.mark.slow


@pytest.fixture
def trial(shared):
    return shared / "trials" / "home-assistant"


def test_in_a_namespace_of_its_own(trial, tmp_path):
    """HOME_ASSISTANT_PYTHON may name an interpreter that has it already."""
    if subprocess.run("unshare -n ip link set lo up", shell=True, capture_output=True).returncode:
        pytest.skip("a network namespace cannot be made here")
    if not (python := os.environ.get("HOME_ASSISTANT_PYTHON")):
        python = tmp_path / "ha" / "bin" / "python"
        subprocess.run([sys.executable, "-m", "venv", tmp_path / "ha"], check=True)
        subprocess.run(
            [python, "-m", "pip", "install", "-q", "--no-deps", "-r", trial / "ha-requirements.txt"], check=True
        )
    inner = [sys.executable, "-m", "pytest", "-q", "-m", "slow", f"{__file__}::test_entities_and_the_mode_switch"]
    command = ["unshare", "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh", *inner]
    done = subprocess.run(
        command, env=os.environ | {"ISOLATED_HOME_ASSISTANT": str(python)}, capture_output=True, text=True
    )
    assert "1 passed" in done.stdout, done.stdout + done.stderr


@pytest.mark.skipif("ISOLATED_HOME_ASSISTANT" not in os.environ, reason="the test above runs it in a namespace")
def test_entities_and_the_mode_switch(trial, broker, tmp_path):
    port, token = free_port(), tmp_path / "config" / "token"

    def rest(path, body=None):
        headers = {"Authorization": f"Bearer {token.read_text()}"}
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}/api/{path}", body and json.dumps(body).encode(), headers
        )
        with contextlib.suppress(urllib.error.URLError):
            return json.load(urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=10))

    def state(entity):
        home.report()
        time.sleep(0.1)
        return (rest(f"states/{entity}") or {}).get("state")

    arguments = trial / "ha_start.py", token.parent, str(port), str(broker.port)
    with contextlib.ExitStack() as stack:
        assistant = stack.enter_context(subprocess.Popen([os.environ["ISOLATED_HOME_ASSISTANT"], *arguments]))
        stack.callback(assistant.kill)
        home = stack.enter_context(contextlib.closing(Home(broker, time.time)))
        until(lambda: home.seen.get("homeassistant/status") == "online", 120)
        hours = [time.strftime("%FT%H:00Z", time.gmtime(time.time() + 3600 * k)) for k in range(-1, 30)]
        rest(
            "states/sensor.spot", {"state": "1", "attributes": {"prices": [{"time": t, "price": 0.37} for t in hours]}}
        )
        rest("states/sensor.grid", {"state": "1.25", "attributes": {"unit_of_measurement": "kW"}})
        url = f'url = "http://127.0.0.1:{port}"'
        live = 'correct_every = "0.5 s"\nvalid_for = "4 s"\n'
        live += f'home_assistant = {{ {url}, read = {{ "utility.power" = {{ entity = "sensor.grid" }} }} }}'
        buy = f'{{ feed = "home-assistant", {url}, entity = "sensor.spot", attributes = ["prices"], unit = "/kWh" }}'
        path = scenario(tmp_path, live, broker, BUY=buy)
        served = stack.enter_context(Process(tmp_path, path, OXIMAL_HOME_ASSISTANT_TOKEN=token.read_text()))

        setpoint = "sensor.oximal_utility_power_set_point"
        until(
            lambda: state("sensor.oximal_status") == "ok" and state(setpoint) not in (None, "unknown", "unavailable"),
            60,
        )
        assert served.ask("/api/v1/plan").json["values"]["utility.buy"][0] == pytest.approx(0.37 / 3.6e6)
        assert 'oximal_measured{name="utility.power"} 1250' in served.ask("/metrics").text
        home.load = 9000.0
        until(lambda: float(state(setpoint)) >= 5000)
        assert state("select.oximal_mode") == "advise" and not home.commands
        rest("services/select/select_option", {"entity_id": "select.oximal_mode", "option": "control"})
        until(lambda: state("select.oximal_mode") == "control" and home.command)
        served.process.kill()
        until(lambda: state(setpoint) == state("select.oximal_mode") == "unavailable" and home.command is None)
