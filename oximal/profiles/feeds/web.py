"""GET requests that stay below one base address, and end on time."""

from __future__ import annotations

import contextlib
import email.utils
import http.client
import json
import socket
import ssl
import threading
import time
import urllib.parse
import urllib.request
from collections.abc import Mapping
from dataclasses import dataclass, field

import pandas as pd

import oximal
from oximal.credentials import redacted
from oximal.errors import DataError

TIMEOUT = 20.0
MOST_BYTES = 32 * 2**20
_LOOPBACK = ("localhost", "127.0.0.1", "::1")


class FeedError(DataError):
    """A service gave no usable answer. `wait` is the seconds for which it asked to be left alone."""

    def __init__(self, message: str, wait: float = 0.0) -> None:
        super().__init__(redacted(message))
        self.wait = wait


@dataclass(frozen=True)
class Server:
    """The address below which all requests go. Redirects are not followed."""

    base: str
    timeout: float = TIMEOUT
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        try:
            parts = urllib.parse.urlsplit(self.base)
            sound = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
        except (ValueError, TypeError, AttributeError):
            sound = False
        if not sound or "@" in parts.netloc or parts.query or parts.fragment or not self.base.isprintable():
            raise DataError(
                "url is not a plain address. Give one such as 'https://host/path', with no password or query."
            )

    def below(self, address: str) -> str | None:
        """The rest of an address that lies below the base; None for any other."""
        rest = address.removeprefix(self.base.rstrip("/"))
        inside = rest != address and rest.startswith("/") and ".." not in urllib.parse.unquote(rest.partition("?")[0])
        return rest if inside else None

    def get(self, path: str, **query: object) -> bytes:
        """The body of a successful reply, which may be empty."""
        parts = urllib.parse.urlsplit(self.base)
        target = parts.path.rstrip("/") + path + ("?" + urllib.parse.urlencode(query) if query else "")
        connection, prefix = self._connection(parts)
        began, timer = time.monotonic(), None
        try:
            connection.connect()
            # A time-out on the socket alone would let a server that sends a byte now and then go on for ever.
            timer = threading.Timer(max(began + self.timeout - time.monotonic(), 0), _cut, [connection.sock])
            timer.start()
            connection.request(
                "GET", prefix + target, headers={"User-Agent": f"oximal/{oximal.__version__}", **self.headers}
            )
            reply = connection.getresponse()
            body = reply.read(MOST_BYTES + 1)
            if time.monotonic() >= began + self.timeout or (reply.length and len(body) <= MOST_BYTES):
                raise OSError("the reply was cut short")
        except (OSError, http.client.HTTPException, ValueError) as error:
            late = time.monotonic() >= began + self.timeout
            cause = f"no whole reply within {self.timeout:g} s" if late else getattr(error, "strerror", None) or error
            raise FeedError(f"{parts.hostname} did not answer ({str(cause)[:100]}).") from None
        finally:
            if timer:
                timer.cancel()
            connection.close()
        if len(body) > MOST_BYTES:
            raise FeedError(f"{parts.hostname} sent more than {MOST_BYTES // 2**20} MiB.")
        if not 200 <= reply.status < 300:
            said = " ".join(redacted(body[:2000].decode(errors="replace")).split())[:200]
            wait = _wait(reply.getheader("Retry-After", ""), body)
            raise FeedError(f"{parts.hostname} answered {reply.status}{': ' * bool(said)}{said}", wait)
        return body

    def _connection(self, parts: urllib.parse.SplitResult) -> tuple[http.client.HTTPConnection, str]:
        """A connection, through the environment's proxy if it has one; and what such a proxy needs before a path."""
        host = parts.hostname or ""
        direct = host in _LOOPBACK or urllib.request.proxy_bypass(host)
        proxy = None if direct else urllib.request.getproxies().get(parts.scheme)
        via = urllib.parse.urlsplit(proxy if "://" in proxy else f"http://{proxy}") if proxy else parts
        if parts.scheme == "http":
            return http.client.HTTPConnection(
                via.hostname or "", via.port, self.timeout
            ), f"http://{parts.netloc}" * bool(proxy)
        secure = http.client.HTTPSConnection(
            via.hostname or "", via.port, timeout=self.timeout, context=ssl.create_default_context()
        )
        if proxy:
            secure.set_tunnel(host, parts.port)
        return secure, ""


def _cut(connection: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def _wait(header: str, body: bytes) -> float:
    """The seconds of a Retry-After, which may be a date. Forecast.Solar puts that date in its body."""
    if header.strip().isdecimal():
        return float(header.strip()[:9])
    with contextlib.suppress(ValueError, TypeError):
        return email.utils.parsedate_to_datetime(header).timestamp() - time.time()
    with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
        return pd.Timestamp(json.loads(body)["message"]["ratelimit"]["retry-at"]).timestamp() - time.time()
    return 0.0
