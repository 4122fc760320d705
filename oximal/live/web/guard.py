"""Who may ask, how often and how much: checked before any route sees a request."""

from __future__ import annotations

import hashlib
import hmac
import os
import secrets
import time
from collections.abc import Callable
from pathlib import Path

import anyio
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from oximal.credentials import remembered, secret
from oximal.errors import DataError

COOKIE_SECONDS = 30 * 86400
MOST_BYTES, _BODY_SECONDS = 2**20, 10
OPEN = ("/healthz", "/login")
_HEADERS = [
    (
        b"content-security-policy",
        b"default-src 'none'; img-src data:; style-src 'unsafe-inline'; form-action 'self'; frame-ancestors 'none'",
    ),
    (b"x-content-type-options", b"nosniff"),
    (b"referrer-policy", b"same-origin"),
    (b"cache-control", b"no-store"),
]


def cookie_name(request: Request) -> str:
    """Browsers share cookies between a host's ports, so two services there need two names."""
    port = request.headers.get("host", "").rpartition(":")[2]
    return f"oximal{port}" if port.isascii() and port.isdecimal() else "oximal"


class Token:
    """The secret that opens the service. A page's cookie is signed with it, and does not reveal it."""

    def __init__(self, folder: Path) -> None:
        self.place, value = "OXIMAL_TOKEN", secret("OXIMAL_TOKEN")
        if not value:
            self.place, path = str(folder / "token"), folder / "token"
            try:
                if not path.exists() or not path.read_text(encoding="utf-8").strip():
                    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "w") as file:
                        file.write(secrets.token_urlsafe(32))
                value = remembered(path.read_text(encoding="utf-8").strip())
            except (OSError, ValueError):
                raise DataError(f"Cannot use {path}. Check its permissions, or set OXIMAL_TOKEN.") from None
        self._digest = hashlib.sha256(value.encode()).digest()

    def is_right(self, given: str) -> bool:
        """In constant time, whatever the lengths."""
        return hmac.compare_digest(hashlib.sha256(given.encode(errors="replace")).digest(), self._digest)

    def cookie(self, expires: int) -> str:
        return f"{expires}.{hmac.new(self._digest, f'page until {expires}'.encode(), 'sha256').hexdigest()}"

    def signed(self, cookie: str) -> bool:
        expires = cookie.partition(".")[0]
        if not (cookie.isascii() and expires.isdecimal() and len(expires) < 12):
            return False
        return hmac.compare_digest(cookie, self.cookie(int(expires))) and int(expires) > time.time()


class Allowance:
    """So many requests at once, and then so many a second."""

    def __init__(self, burst: float, rate: float) -> None:
        self._burst, self._rate, self._left, self._time = burst, rate, burst, time.monotonic()

    def take(self) -> bool:
        before, self._time = self._time, time.monotonic()
        self._left = min(self._left + (self._time - before) * self._rate, self._burst)
        allowed = self._left >= 1
        self._left -= allowed
        return allowed


def refusal(status: int, cause: str) -> Response:
    headers = {401: {"WWW-Authenticate": "Bearer"}, 429: {"Retry-After": "1"}}.get(status)
    return JSONResponse({"detail": cause.encode(errors="replace").decode()}, status, headers)


class Guard:
    """Strangers have an allowance of their own, so that they cannot use up the owner's."""

    def __init__(self, app: ASGIApp, token: Token, sign_in: Callable[[], str]) -> None:
        self._app, self._token, self._sign_in = app, token, sign_in
        self._strangers, self._reads, self._changes = Allowance(200, 5), Allowance(2000, 1000), Allowance(200, 50)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return

        async def sent(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message.get("headers", ()), *_HEADERS]
            await send(message)

        request = Request(scope, receive)
        refused = self._refusal(request)
        body = b"" if refused else await _body(request)
        if isinstance(body, Response):
            refused, body = body, b""
        unread = [{"type": "http.request", "body": body}]

        async def replayed() -> Message:
            return unread.pop() if unread else await receive()

        await (refused or self._app)(scope, replayed, sent)

    def _refusal(self, request: Request) -> Response | None:
        path, headers, changing = request.scope["path"], request.headers, request.method not in ("GET", "HEAD")
        if path == "/healthz" and not changing:
            return None
        scheme, _, given = headers.get("authorization", "").partition(" ")
        bearer = scheme.lower() == "bearer" and self._token.is_right(given.strip())
        known = bearer or self._token.signed(request.cookies.get(cookie_name(request), ""))
        if not (self._strangers if not known else self._changes if changing else self._reads).take():
            return refusal(429, "Too many requests. Wait a second.")
        if not known and path not in OPEN:
            if path == "/":
                return HTMLResponse(self._sign_in(), 401, {"WWW-Authenticate": "Bearer"})
            return refusal(401, "Give the token, as in 'Authorization: Bearer TOKEN'.")
        # A browser names the site that a change comes from. Only with a cookie does it send one on another's behalf.
        origin = headers.get("origin")
        foreign = origin.partition("://")[2] != headers.get("host") if origin else not bearer and path not in OPEN
        if changing and (foreign or headers.get("sec-fetch-site") in ("cross-site", "same-site")):
            return refusal(403, "A change must come from the service's own page, or carry the token.")
        return None


async def _body(request: Request) -> bytes | Response:
    body = bytearray()
    try:
        with anyio.fail_after(_BODY_SECONDS):
            async for chunk in request.stream():
                if len(body := body + chunk) > MOST_BYTES:
                    return refusal(413, f"The body is over {MOST_BYTES // 2**20} MiB. Send less at a time.")
    except (TimeoutError, ClientDisconnect):
        return refusal(408, "The body did not arrive in time.")
    return bytes(body)
