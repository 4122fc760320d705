"""A scenario as the service needs it."""

from __future__ import annotations

import datetime
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import pandas as pd

from oximal.circuits.dae.system import Dae
from oximal.control.planner.planner import Planner
from oximal.errors import DataError
from oximal.live.settings import STEP, Live, read_live, stores
from oximal.profiles.calendar import on_the_wall
from oximal.profiles.clock import Clock
from oximal.profiles.feeds.feed import Feed
from oximal.profiles.profile import Profile
from oximal.scenario.scenario import Origins, Scenario, load_scenario, parts_of

_HORIZON, _EXTEND, _CHARGE_TRIGGER = 86400.0, 86400.0, 0.05
# The share of the deadline that a replan may plan to use; the rest is for handing it over.
_SOLVING_SHARE = 0.8


@dataclass(frozen=True)
class SiteClock:
    """The site's time in seconds since 1970, which passes `speed` times as fast as real time."""

    now: Callable[[], float] = time.time
    speed: float = 1.0

    @classmethod
    def fast(cls, start: float, speed: float) -> SiteClock:
        began = time.monotonic()
        return cls(lambda: start + speed * (time.monotonic() - began), speed)


@dataclass(frozen=True)
class Site:
    """In `scenario`, zero stands in for each of the `feeds`, so that the service starts whether or not they answer."""

    scenario: Scenario
    dae: Dae
    zone: datetime.tzinfo
    live: Live
    origins: Origins
    feeds: dict[str, Feed]

    @classmethod
    def read(cls, path: Path, cache: Path, now: float) -> Site:
        feeds: dict[str, Feed] = {}

        def note(feed: Feed, *_: pd.Timestamp) -> None:
            feeds.setdefault(feed.key, feed)

        scenario = load_scenario(path, pd.Timestamp(int(now), unit="s", tz="UTC"), note, cache)
        dae, zone, planner, origins = parts_of(scenario)
        if zone is None:
            raise DataError(
                f'{path}: a service needs to know its zone. Put tz = "Europe/Berlin" or the like at the top.'
            )
        fed = {feed.name for feed in feeds.values()}
        others = [(f"A scenario's {n}", p) for _, each in planner.get("scenarios", ()) for n, p in each.items()]
        for name, profile in (*dae.profiles().items(), *((n, p) for n, p in others if isinstance(p, Profile))):
            if profile.clock and profile.clock.tz is None:
                raise DataError(
                    f"{path}: {name} is in elapsed time, which a service cannot follow. Give it time stamps."
                )
            if fed & set(profile.sources) and name not in origins.inputs:
                raise DataError(f"{path}: {name} has a feed, which the service refreshes only in a component. Move it.")
        try:
            return cls(scenario, dae, zone, read_live(origins.live, dae, planner, path.parent), origins, feeds)
        except DataError as error:
            raise DataError(f"{path}: {error}") from None

    @property
    def horizon(self) -> float:
        return parts_of(self.scenario)[2].get("horizon", _HORIZON)

    @property
    def clock(self) -> Clock:
        """The clock on which seconds count from 1970."""
        return Clock(0, self.zone)

    def stamp(self, seconds: float) -> pd.Timestamp:
        return pd.Timestamp(round(seconds * 1000), unit="ms", tz=self.zone)

    def midnight(self, seconds: float) -> float:
        """The start of the local day that a time is in."""
        return float(on_the_wall(self.clock, pd.DatetimeIndex([self.stamp(seconds).tz_localize(None).normalize()]))[0])

    @cached_property
    def shown(self) -> list[str]:
        """The quantities that people follow: devices' powers and stores' charges."""
        devices = [name for name, role in self.dae.roles.items() if role not in ("bus", "branch")]
        return [name for each in devices for name in (f"{each}.power", f"{each}.soc") if name in self.dae.units]

    def planner(self) -> Planner:
        own = parts_of(self.scenario)[2]
        triggers = {f"{name}.soc": _CHARGE_TRIGGER for name in stores(self.dae)}
        limit = min(own.get("time_limit", self.live.deadline), _SOLVING_SHARE * self.live.deadline)
        defaults = {"horizon": _HORIZON, "step": STEP, "extend": _EXTEND, "triggers": triggers}
        return self.scenario.planner(**{**defaults, **own, "time_limit": limit})
