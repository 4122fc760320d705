"""One feed: when to ask it, how long to leave it alone after a failure, and what it last gave."""

from __future__ import annotations

import contextlib
import functools
import hashlib
import inspect
import json
import os
import time
import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from oximal.credentials import redacted, secret
from oximal.errors import DataError, ModelError, OximalError, OximalWarning, suggest
from oximal.files import write_atomically
from oximal.profiles.clock import Clock, Duration, Time, duration, is_number
from oximal.profiles.feeds.providers import PROVIDERS
from oximal.profiles.feeds.web import TIMEOUT, FeedError, Server
from oximal.profiles.profile import Profile, from_sources, on_clock
from oximal.profiles.spans import overlay
from oximal.profiles.weather import import_pvlib

_CACHE_FORMAT = 1
# After a failure, seconds to wait: the first time, at most, and at most if the service itself asks for more.
_FIRST_WAIT, _LONGEST_WAIT, _LONGEST_ASKED = 60.0, 3600.0, 7 * 86400.0
_GARBAGE = (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError, ArithmeticError)
_RANGES = {"latitude": (-90, 90), "longitude": (-180, 180), "tilt": (0, 90), "azimuth": (0, 360), "losses": (0, 1)}
_RANGES |= {"rating": (1, 10**10), "resolution": (15, 60)}


@dataclass(frozen=True)
class Standing:
    """How a feed has answered: the span of its last success, and its next turn, in seconds since 1970."""

    first: float = 0.0
    last: float = 0.0
    not_before: float = 0.0
    failures: int = 0
    error: str = ""


def default_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "oximal"


class Feed:
    """Keeps its `profile` and `standing` in a file, so that a restart neither loses data nor asks too often."""

    def __init__(
        self, name: str, options: Mapping[str, Any], url: str | None, timeout: float, cache: str | os.PathLike[str]
    ) -> None:
        if not isinstance(name, str) or name not in PROVIDERS:
            raise DataError(f"There is no feed {name!r}. {suggest(name, PROVIDERS)}")
        self.name, self._provider, self._options = name, PROVIDERS[name], dict(options)
        _check_options(name, self._provider.options, options)
        if name == "open-meteo" and "rating" in options:
            import_pvlib()
        if not (url or self._provider.base):
            raise DataError(f"The feed {name} needs a url. Give its address.")
        headers = {}
        if variable := self._provider.secret:
            if not (token := secret(variable)):
                raise DataError(
                    f"The feed {name} needs a token. Put it in {variable}, or in a file named by {variable}_FILE."
                )
            if "token" in inspect.signature(self._provider.fetch).parameters:
                self._options["token"] = token
            else:
                headers = {"Authorization": f"Bearer {token}"}
        self._server = Server(url or self._provider.base, timeout, headers)
        self.key = hashlib.sha256(
            json.dumps([name, self._server.base, options], sort_keys=True, default=float).encode()
        ).hexdigest()[:16]
        self._path = Path(cache).expanduser() / f"{name}-{self.key}.json"
        self.profile: Profile | None = None
        self.standing = Standing()
        self._load()

    def refresh(self, first: pd.Timestamp, last: pd.Timestamp, now: float) -> bool:
        """Fetch the span if it is time to. Returns whether there is new data; a failure goes into `standing`."""
        own = self.standing
        covered = own.first <= first.timestamp() and last.timestamp() <= own.last
        if 0 < own.not_before - now <= _LONGEST_ASKED and (own.failures or covered):
            return False
        try:
            self.profile = self._merged(self._fetch(first, last), first)
            self.standing = Standing(first.timestamp(), last.timestamp(), now + self._provider.every)
        except FeedError as error:
            wait = max(min(_FIRST_WAIT * 2 ** min(own.failures, 10), _LONGEST_WAIT), min(error.wait, _LONGEST_ASKED))
            self.standing = replace(own, not_before=now + wait, failures=own.failures + 1, error=str(error))
        self._save()
        return not self.standing.failures

    def _fetch(self, first: pd.Timestamp, last: pd.Timestamp) -> Profile:
        try:
            pieces = list(self._provider.fetch(self._server, first, last, **self._options))
        except FeedError:
            raise
        except (OximalError, *_GARBAGE) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise FeedError(f"Its reply cannot be read ({redacted(str(cause))[:300]}).") from None
        if not pieces:
            raise FeedError("It has nothing for that time yet.")
        return from_sources(functools.reduce(overlay, pieces), [self.name], pieces[0].unit)

    def _merged(self, new: Profile, first: pd.Timestamp) -> Profile:
        """The new data, and the old where it is still wanted."""
        old, clock = self.profile, new.clock or Clock()
        if old is not None and old.start <= new.end and old.end >= new.start:
            new = from_sources(overlay(old, new, min(clock.second(first), new.knots[0])), new.sources, new.unit)
        return on_clock(new, clock.moved(new.knots[0]))

    def _load(self) -> None:
        with contextlib.suppress(OSError, *_GARBAGE):  # a cache that cannot be read is as good as none
            saved = json.loads(self._path.read_bytes())
            if saved["format"] == _CACHE_FORMAT:
                if data := saved["profile"]:
                    knots, values = np.array(data["knots"], float), np.array(data["values"], float)
                    clock = Clock.starting(pd.Timestamp(data["origin_ns"], tz="UTC"))
                    self.profile = Profile(
                        knots, values.reshape(len(knots) - 1, 1), clock, unit=data["unit"], sources=(self.name,)
                    )
                self.standing = Standing(**saved["standing"])

    def _save(self) -> None:
        data = None
        if (own := self.profile) is not None:
            values = [None if np.isnan(value) else value for value in own.values[:, 0].tolist()]
            data = {
                "origin_ns": (own.clock or Clock()).origin,
                "unit": own.unit,
                "knots": own.knots.tolist(),
                "values": values,
            }
        with contextlib.suppress(OSError, DataError):  # the data is in hand, even if the disk is full
            self._path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(
                self._path,
                json.dumps({"format": _CACHE_FORMAT, "standing": asdict(self.standing), "profile": data}).encode(),
            )

    def needed(self, first: pd.Timestamp, last: pd.Timestamp) -> Profile:
        """The data, fetched now if need be. If that fails, what it gave before, with a warning."""
        self.refresh(first, last, time.time())
        if self.standing.failures:
            wait = max(self.standing.not_before - time.time(), 0)
            cause = self.standing.error.rstrip(".")
            message = f"The feed {self.name} failed. {cause}. It can be asked again in {wait:.0f} s."
            if self.profile is None:
                raise DataError(message)
            warnings.warn(f"{message} Its earlier data is used.", OximalWarning, stacklevel=3)
        return self.profile or Profile.constant(0)


def _check_options(name: str, known: Mapping[str, bool], given: Mapping[str, Any]) -> None:
    for key, value in given.items():
        if key not in known:
            raise DataError(f"The feed {name} has no option {key!r}. {suggest(key, known)}")
        if key in _RANGES:
            if not (is_number(value) and _RANGES[key][0] <= value <= _RANGES[key][1]):
                raise ModelError(f"{key} is {value!r}. Give a number from {_RANGES[key][0]} to {_RANGES[key][1]}.")
        elif not (texts := value if isinstance(value, list | tuple) and key == "attributes" else [value]) or not all(
            isinstance(text, str) for text in texts
        ):
            raise DataError(f"{key} is {value!r}. Give text.")
    if missing := [key for key, needed in known.items() if needed and key not in given]:
        raise DataError(f"The feed {name} needs {' and '.join(missing)}. Add what is missing.")


def read_feed(
    name: str,
    *,
    start: Time = None,
    end: Time = None,
    url: str | None = None,
    timeout: Duration = TIMEOUT,
    cache: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Profile:
    """Prices in money a joule, or PV power in W, from a service such as "energy-charts". The manual lists them.

    Args:
        start, end: zone-aware times; by default from yesterday until the day after tomorrow, as far as it has data.
        url: the base address in place of the service's own. No request leaves it.
        timeout: for each request.
        cache: the folder that keeps replies, so that a service is asked once an hour at most for the same data.
        options: the service's own, such as zone="DE-LU".

    Raises:
        DataError: if the service fails and has given nothing before.
    """
    feed = Feed(name, options, url, duration(timeout, "timeout"), default_cache() if cache is None else cache)
    return feed.needed(*asked_span(start, end, pd.Timestamp.now("UTC")))


def asked_span(start: Time, end: Time, now: pd.Timestamp) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The span to ask for. By default it is the same all day, so that one reply serves for an hour."""
    if any(time is not None and Clock.starting(time).tz is None for time in (start, end)):
        raise DataError("A feed needs times with a zone, such as '2025-06-01T00:00+02:00'. Give them one.")
    today = now.tz_convert("UTC").normalize()
    first = today - pd.Timedelta(1, "D") if start is None else pd.Timestamp(start)
    last = max(first, today) + pd.Timedelta(3, "D") if end is None else pd.Timestamp(end)
    if last <= first:
        raise DataError(f"The feed's span ends at {last}, not after its start at {first}. Correct it.")
    return first.tz_convert("UTC"), last.tz_convert("UTC")
