"""Readings and their history from Home Assistant's REST API."""

from __future__ import annotations

import contextlib
import json
import logging
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from oximal.credentials import secret
from oximal.errors import DataError
from oximal.live.forecasts import HISTORY_DAYS
from oximal.live.links.values import Parts, number_in
from oximal.live.service import Decision, Service
from oximal.live.settings import HomeAssistant, Source, factor_of
from oximal.live.store import SLOT
from oximal.profiles.calendar import DAY
from oximal.profiles.feeds.web import FeedError, Server

log = logging.getLogger(__name__)
# Six days of changes are slow to give, above all while Home Assistant is starting.
_HISTORY_TRIES = 5
_TOKEN = "OXIMAL_HOME_ASSISTANT_TOKEN"
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, RecursionError)


class HomeAssistantLink:
    """It only reads. `poll` waits for the network, and so has a thread of its own."""

    name = "Home Assistant"

    def __init__(self, service: Service, settings: HomeAssistant) -> None:
        if not (token := secret(_TOKEN)):
            raise DataError(f"[live.home_assistant] needs a long-lived access token. Put it in {_TOKEN}.")
        self._service, self._read, self._parts = service, settings.read, Parts(service, settings.read)
        self._server = Server(settings.url, 10.0, {"Authorization": f"Bearer {token}"})
        self._fault, self._factors = "It has not answered yet.", dict[Source, float]()
        self._history_tries = _HISTORY_TRIES
        self._without_history = [name for name in service.site.live.history if name in settings.read]

    def fault(self) -> str:
        return self._fault

    def act(self, decision: Decision, control: bool) -> None:
        pass

    def close(self) -> None:
        pass

    def poll(self) -> None:
        faults = []
        for name, sources in self._read.items():
            for part, source in enumerate(sources):
                try:
                    self._parts.take(name, part, self._state(name, source))
                except FeedError as error:  # the last reading holds until it is stale
                    faults.append(f"{source.address}: {error}")
                except DataError as error:
                    self._parts.refuse(name, part, f"{source.address}: {error}")
        self._fault = " ".join(faults[:1])
        for name in [name for name in self._without_history if all(s in self._factors for s in self._read[name])]:
            try:
                self._service.store.add_past(name, self._history(name))
                self._service.want("new history")
            except (DataError, *_MALFORMED) as error:
                log.warning("Home Assistant gave no history of %s, so the service gathers its own. %s", name, error)
                self._history_tries -= 1
                if isinstance(error, FeedError) and self._history_tries > 0:
                    continue
            self._without_history.remove(name)

    def _get(self, path: str, **query: object) -> Any:
        try:
            return json.loads(self._server.get(path, **query))
        except (ValueError, RecursionError):
            raise FeedError("Its reply is not JSON.") from None

    def _state(self, name: str, source: Source) -> float:
        reply = self._get(f"/api/states/{quote(source.address, '')}")
        try:
            value, stated = number_in(str(reply["state"])), str(reply["attributes"].get("unit_of_measurement") or "")
        except _MALFORMED:
            raise FeedError("Its reply is not a state.") from None
        if (factor := source.factor or factor_of(stated, self._service.readings.units[name])) is None:
            raise DataError(f"its unit is {stated!r}. Give the right one as unit.")
        self._factors[source] = factor * source.sign
        return value * self._factors[source]

    def _history(self, name: str) -> dict[int, float]:
        """The mean of each whole slot of the last days, from the changes that Home Assistant has recorded."""
        service, end = self._service, self._service.clock.now() // SLOT * SLOT
        times, total = np.arange(end - HISTORY_DAYS * DAY, end, 10.0), 0.0
        first, last = (service.site.stamp(time).tz_convert("UTC").isoformat() for time in (times[0], end))
        for source in self._read[name]:
            asked = {"filter_entity_id": source.address, "end_time": last, "minimal_response": "", "no_attributes": ""}
            changes = self._get(f"/api/history/period/{quote(first, '')}", **asked)[0]
            since = pd.to_datetime([change["last_changed"] for change in changes], utc=True, format="ISO8601")
            states = pd.to_numeric(pd.Series([change["state"] for change in changes]), errors="coerce").to_numpy(float)
            rows = (since.as_unit("ms").asi8 / 1000).searchsorted(times, "right")
            total = total + np.r_[np.nan, states][rows] * self._factors[source]
        means = pd.Series(total).groupby((times // SLOT * SLOT).astype(int)).mean().dropna()
        possible = {}
        for slot, mean in means.items():
            with contextlib.suppress(DataError):
                possible[int(slot)] = service.readings.checked(name, mean)
        return possible
