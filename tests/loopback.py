"""Servers that tests start for themselves on loopback: a web server with scripted replies, and mosquitto."""

import contextlib
import http.server
import os
import shutil
import socket
import subprocess
import threading
import time
from urllib.parse import parse_qsl, urlsplit

import pytest


def until(condition, seconds=30):
    """Waits for a condition to give something true, and returns that."""
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "it did not come about in time"
        time.sleep(0.001 if time.monotonic() < deadline - seconds + 0.1 else 0.02)
    return found


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as own:
        return own.getsockname()[1]


class Web:
    """`reply(path, query)` gives a body, or a status, body and headers, or None to keep silent."""

    def __init__(self):
        self.asked, self.reply, web = [], lambda path, query: b"", self

        class Handler(http.server.BaseHTTPRequestHandler):
            def do_GET(self):
                parts = urlsplit(self.path)
                web.asked.append((parts.path, dict(parse_qsl(parts.query)), dict(self.headers)))
                if (found := web.reply(*web.asked[-1][:2])) is None:
                    self.rfile.read()  # until the client gives up
                    return
                status, body, headers = found if isinstance(found, tuple) else (200, found, {})
                self.send_response(status)
                for header in headers.items():
                    self.send_header(*header)
                self.end_headers()
                with contextlib.suppress(OSError):
                    for chunk in [body] if isinstance(body, bytes | str) else body:
                        self.wfile.write(chunk.encode() if isinstance(chunk, str) else chunk)

            def log_message(self, *_):
                pass

        self.server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server.server_port}"
        threading.Thread(target=self.server.serve_forever, args=(0.01,), daemon=True).start()


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    own = Web()
    yield own
    own.server.shutdown()
    own.server.server_close()


class Mosquitto:
    def __init__(self, folder):
        self.program = shutil.which("mosquitto", path=os.environ["PATH"] + os.pathsep + "/usr/sbin")
        self.port, self.config, self.process = free_port(), folder / "mosquitto.conf", None
        self.settings = "allow_anonymous true"

    def start(self):
        stay_root = "user root" if os.geteuid() == 0 else ""
        self.config.write_text(f"listener {self.port} 127.0.0.1\nset_tcp_nodelay true\n{stay_root}\n{self.settings}\n")
        self.process = subprocess.Popen([self.program, "-c", self.config], stderr=subprocess.DEVNULL)

        def listening():
            with socket.socket() as probe:
                return not probe.connect_ex(("127.0.0.1", self.port))

        until(listening)

    def stop(self):
        self.process.kill()
        self.process.wait()


@pytest.fixture
def broker(tmp_path):
    own = Mosquitto(tmp_path)
    if own.program is None:
        pytest.skip("there is no mosquitto")
    own.start()
    yield own
    own.stop()
