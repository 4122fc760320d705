"""What the service tells whoever runs it: its log, and systemd's notifications."""

from __future__ import annotations

import contextlib
import logging
import os
import socket
from collections.abc import Callable

from oximal.credentials import redacted


def notify(message: str) -> None:
    """Tell systemd, if that is what started the service."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as own:
            own.setblocking(False)
            own.sendto(message.encode(), "\0" + address[1:] if address.startswith("@") else address)


def watchdog_period() -> float:
    """The seconds within which to tell systemd that the service is alive."""
    microseconds = os.environ.get("WATCHDOG_USEC", "")
    return int(microseconds) / 2e6 if microseconds.isdecimal() and int(microseconds) else float("inf")


def start_logging(harmless: Callable[[str], str]) -> None:
    """One line for each event on standard error, without secrets, and without anything that a terminal would obey."""

    class Plain(logging.Formatter):
        def format(self, record: logging.LogRecord) -> str:
            lines = redacted(super().format(record)).strip().split("\n")
            return "\n    ".join(map(harmless, lines))

    handler = logging.StreamHandler()
    handler.setFormatter(Plain("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("oximal").setLevel(logging.INFO)
