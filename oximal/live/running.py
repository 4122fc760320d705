"""The threads and the server that keep a service going, from its start to its end."""

from __future__ import annotations

import contextlib
import logging
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import uvicorn

from oximal.errors import DataError
from oximal.live import demo
from oximal.live.links.home_assistant import HomeAssistantLink
from oximal.live.links.mqtt import MqttLink
from oximal.live.service import Service
from oximal.live.site import Site, SiteClock
from oximal.live.store import Store
from oximal.live.supervision import notify, watchdog_period
from oximal.live.web.app import make_app
from oximal.live.web.guard import Token

log = logging.getLogger(__name__)
# Seconds of the site's time between looks at its files, and at whether it is a feed's turn.
_REFRESH = 60.0
# A busy thread hands over this often, in seconds, so that a request does not queue behind several.
_SWITCH = 1e-3


@contextlib.contextmanager
def opened(scenario: Path | None, folder: Path, clock: SiteClock | None = None) -> Iterator[Service]:
    """A service with its links, which are released at the end. Without a scenario it is the demo."""
    now = clock.now() if clock else time.time()
    site = Site.read(scenario or demo.SCENARIO, folder / "feeds", now)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder {folder}: {error.strerror}. Give another with --state.") from None
    with contextlib.closing(Store(folder / ("state.sqlite" if scenario else "demo.sqlite"))) as store:
        # The demo's clock runs ahead, so it goes on from where it was.
        reached = max([now, *(time for time, _ in store.latest().values())])
        clock = clock or (SiteClock() if scenario else SiteClock.fast(reached, demo.SPEED))
        with contextlib.closing(Service(site, store, clock)) as service:
            if site.live.home_assistant:
                service.links.append(HomeAssistantLink(service, site.live.home_assistant))
            if site.live.mqtt:
                service.links.append(MqttLink(service, site.live.mqtt))
            if scenario is None:
                service.links.append(demo.SimulatedHome(service))
            yield service


@contextlib.contextmanager
def running(service: Service) -> Iterator[None]:
    """Corrections, replans, feeds and each polled link have a thread, so that none waits for another."""
    stop, live, speed = threading.Event(), service.site.live, service.clock.speed

    def repeat(task: Callable[[], None], seconds: float, wake: threading.Event = stop) -> None:
        def loop() -> None:
            while not stop.is_set():
                began = time.monotonic()
                try:
                    task()
                except Exception:  # set-points then expire, and the watchdog goes unfed
                    if not stop.is_set():
                        log.exception("A fault in Oximal. The service goes on.")
                wake.wait(max(began + seconds - time.monotonic(), 0))

        threading.Thread(target=loop, daemon=True).start()

    def correct() -> None:
        service.correct()
        notify("WATCHDOG=1")

    def replan() -> None:
        service.wake.clear()
        service.replan()
        service.keep_house()

    for link in service.links:
        if poll := getattr(link, "poll", None):
            repeat(poll, live.correct_every / speed)
    repeat(correct, min(live.correct_every / speed, watchdog_period()))
    repeat(replan, _REFRESH / speed, service.wake)
    repeat(service.refresh, min(_REFRESH, live.every) / speed)
    try:
        yield
    finally:
        stop.set()
        service.wake.set()


def _listening(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError, ValueError) as error:
        cause = str(getattr(error, "strerror", None) or error).partition(" (")[0]
        raise DataError(f"Cannot listen on {host}, port {port}: {cause}. Give another --host or --port.") from None


def serve(scenario: Path | None, host: str, port: int, folder: Path, clock: SiteClock | None = None) -> None:
    """Run until SIGTERM or Ctrl-C."""
    sys.setswitchinterval(_SWITCH)
    with _listening(host, port) as listener, opened(scenario, folder, clock) as service:
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        token = Token(folder)
        quiet = {"log_config": None, "access_log": False, "server_header": False, "lifespan": "off", "ws": "none"}
        server = uvicorn.Server(uvicorn.Config(make_app(service, token), timeout_graceful_shutdown=2, **quiet))  # type: ignore[arg-type]

        def stop(*_: object) -> None:
            server.should_exit = True

        # The server catches these while it runs, and passes them on afterwards. Devices must be released first.
        for number in (signal.SIGTERM, signal.SIGINT, *([signal.SIGHUP] if hasattr(signal, "SIGHUP") else [])):
            if signal.getsignal(number) is not signal.SIG_IGN or number is signal.SIGTERM:
                signal.signal(number, stop)
        address = f"[{host}]" if ":" in host else host
        log.info(
            "Serving http://%s:%d in the mode %s. The token is in %s.",
            address,
            listener.getsockname()[1],
            service.mode,
            token.place,
        )
        if host not in ("127.0.0.1", "localhost", "::1"):
            log.warning("Other computers can reach this address, and it is not encrypted. Put a TLS proxy before it.")
        service.correct()
        with running(service):
            notify("READY=1")
            server.run([listener])
            notify("STOPPING=1")
    log.info("Stopped. The devices are released.")
